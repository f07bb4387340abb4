//! Ends the process if a script hangs inside the manager, since a test that never returns prints
//! nothing.

use std::io::Write;
use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::time::Duration;

use crate::crossings::is_long_run;

/// It watches until it is dropped.
pub struct Watchdog {
    _alive: Sender<()>,
}

impl Watchdog {
    pub fn over(what: String) -> Watchdog {
        let limit = Duration::from_secs(if is_long_run() { 3600 } else { 120 });
        let (alive, dropped) = channel();
        std::thread::spawn(move || {
            if dropped.recv_timeout(limit) == Err(RecvTimeoutError::Timeout) {
                // Past the test's capture.
                let _ = writeln!(
                    std::io::stderr(),
                    "hang: {what}; GRAINLOCK_TRACE=1 with --nocapture prints the steps"
                );
                std::process::abort();
            }
        });
        Watchdog { _alive: alive }
    }
}
