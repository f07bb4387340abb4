//! One timeout for several requests.

use std::time::Instant;

use crate::config::Wait;
use crate::sync::now;

/// A wait that requests share if it is [`Wait::For`]. Any other applies to each.
pub(crate) struct Allowance {
    wait: Wait,
    began: Option<Instant>,
}

impl Allowance {
    pub(crate) fn new(wait: Wait) -> Allowance {
        let began = matches!(wait, Wait::For(_)).then(now).flatten();
        Allowance { wait, began }
    }

    /// The wait of the next request.
    pub(crate) fn left(&self) -> Wait {
        match (self.wait, self.began) {
            (Wait::For(timeout), Some(began)) => Wait::For(timeout.saturating_sub(began.elapsed())),
            (wait, _) => wait,
        }
    }
}
