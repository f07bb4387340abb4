//! Makes a failing script smaller, for a limited time, and prints it.

use std::cell::Cell;
use std::fmt::Write;
use std::sync::Once;
use std::time::{Duration, Instant};

use super::case::{Case, Failure};
use super::script::Step;
use crate::crossings::Crossings;

/// A longer script goes to a file, and only the steps that lead to the failure are printed.
const PRINTED: usize = 400;

thread_local!(static SHRINKING: Cell<bool> = const { Cell::new(false) });

/// Keeps the panics of the attempts out of the output.
fn hush(on: bool) {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let hook = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            if !SHRINKING.get() {
                hook(panic);
            }
        }));
    });
    SHRINKING.set(on);
}

impl Failure {
    /// Keeps the change if the script still fails.
    fn attempt(&mut self, change: impl FnOnce(&mut Case)) -> bool {
        let mut case = self.case.clone();
        change(&mut case);
        let result = case.check(None, &mut Crossings::default());
        result.map_err(|failure| *self = *failure).is_err()
    }

    fn shrink(&mut self, deadline: Instant) {
        let granularity = self.granularity;
        let reached = self.outcomes.len() + 1;
        self.attempt(|case| case.granularities = vec![granularity]);
        self.attempt(|case| case.steps.truncate(reached));
        self.attempt(|case| case.wear = 0);
        let mut stride = self.case.steps.len().div_ceil(2);
        while stride > 0 && Instant::now() < deadline {
            let before = self.case.steps.len();
            // Audits are spaced by steps, so leaving any out would move them off the fault.
            if before < 2000 && !self.case.thorough {
                self.attempt(|case| case.thorough = true);
            }
            let mut end = before;
            while end > 0 && Instant::now() < deadline {
                let start = end.saturating_sub(stride);
                self.attempt(|case| {
                    case.steps.drain(start..end);
                    case.steps.push(Step::Audit);
                    case.steps
                        .dedup_by(|a, b| matches!((a, b), (Step::Audit, Step::Audit)));
                });
                end = start.min(self.case.steps.len());
            }
            if stride > 1 || self.case.steps.len() == before {
                stride /= 2;
            }
        }
    }

    pub fn report(mut self: Box<Self>) -> String {
        let seconds = std::env::var("GRAINLOCK_SHRINK_SECONDS").map_or(20, |seconds| {
            (seconds.parse()).expect("GRAINLOCK_SHRINK_SECONDS must be a whole number")
        });
        let mut text = format!("at step {}: {}\n", self.outcomes.len(), self.message);
        if seconds > 0 {
            hush(true);
            self.shrink(Instant::now() + Duration::from_secs(seconds));
            hush(false);
        }
        let lines = self.lines();
        writeln!(text, "# {:?}", self.case.rules).unwrap();
        writeln!(text, "# {:?}, nosy: {}", self.granularity, self.nosy).unwrap();
        if self.worn {
            let wear = self.case.wear;
            writeln!(
                text,
                "# after one pass of this script and {wear} other transactions"
            )
            .unwrap();
        }
        let failed = lines.iter().position(|line| line.ends_with("=> FAILED"));
        let end = failed
            .filter(|_| lines.len() > PRINTED)
            .map_or(lines.len(), |at| at + 1);
        let start = end.saturating_sub(PRINTED);
        if lines.len() > PRINTED {
            let name = format!("grainlock-{}-{}.script", std::process::id(), self.case.seed);
            let file = std::env::temp_dir().join(name);
            match std::fs::write(&file, text.clone() + &lines.join("\n")) {
                Ok(()) => writeln!(
                    text,
                    "# all {} lines are in {}",
                    lines.len(),
                    file.display()
                ),
                Err(error) => writeln!(text, "# the other lines could not be saved: {error}"),
            }
            .unwrap();
        }
        format!(
            "{text}{}\nFAILED: {}",
            lines[start..end].join("\n"),
            self.message
        )
    }

    fn lines(&self) -> Vec<String> {
        let mut lines = Vec::new();
        for (at, step) in self.case.steps.iter().enumerate() {
            let mut line = step.show(&self.case.tree);
            match self.outcomes.get(at) {
                Some(outcome) => {
                    let Some(reply) = &outcome.reply else {
                        continue;
                    };
                    write!(line, " => {reply:?}").unwrap();
                    for (who, reply) in &outcome.woken {
                        write!(line, ", T{who} {reply:?}").unwrap();
                    }
                }
                None if at == self.outcomes.len() => line += " => FAILED",
                // The rest matters only as the history of the second pass.
                None if !self.worn => break,
                None => {}
            }
            lines.push(line);
        }
        lines
    }
}
