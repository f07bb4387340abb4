//! The terms on which an attempt at a lock meets others, and what is left of one that stops.

use super::log::{Position, Record};
use crate::table::{Manner, Refusal, Want};

/// How the present attempt treats others. Between calls they are those of a first attempt.
pub(super) struct Terms {
    pub manner: Manner,
    pub queueing: Option<Queueing>,
}

impl Terms {
    pub(super) const FIRST: Terms = Terms {
        manner: Manner::Polite,
        queueing: None,
    };
}

/// What a [`Ticket`](crate::table::Ticket) is made of, other than the desk.
pub(crate) struct Queueing {
    pub want: Want,
    pub party: usize,
    pub limit: usize,
}

/// Why an attempt stopped.
#[derive(Clone, Copy)]
pub(crate) enum Blocked {
    Refused(Refusal),
    /// The escalation policy must have its say first.
    Policy,
    /// The budget seems to be used up.
    Budget,
    /// Another thread came between, and the attempt should be made again.
    Raced,
}

impl From<Refusal> for Blocked {
    fn from(refusal: Refusal) -> Blocked {
        Blocked::Refused(refusal)
    }
}

/// An entry whose lock is being waited for.
#[derive(Clone, Copy)]
pub(super) struct Pending {
    /// Its position, unless it is new.
    pub at: Option<Position>,
    pub record: Record,
}
