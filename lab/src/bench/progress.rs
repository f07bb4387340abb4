//! Progress on standard error: one line rewritten on a terminal, a line a quarter elsewhere.

use std::io::{self, IsTerminal};

use super::suites::Suite;
use crate::tell;

pub struct Progress {
    suite: String,
    done: usize,
    total: usize,
    terminal: bool,
}

impl Progress {
    pub fn new(suite: Suite, total: usize) -> Self {
        Self {
            suite: super::name(suite),
            done: 0,
            total: total.max(1),
            terminal: io::stderr().is_terminal(),
        }
    }

    /// Announces the next step.
    pub fn step(&mut self, what: &str) {
        let percent = 100 * self.done / self.total;
        let quarter = |done| 4 * done / self.total;
        if self.terminal {
            tell!("\r\x1b[K{} {percent:>3}% {what}", self.suite);
        } else if self.done == 0 || quarter(self.done) > quarter(self.done - 1) {
            tell!("{} {percent:>3}%\n", self.suite);
        }
        self.done += 1;
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.terminal {
            tell!("\r\x1b[K");
        }
    }
}
