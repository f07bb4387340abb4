//! Isolation levels, as the durations of locks.

use crate::config::Request;
use crate::mode::{Gap, Mode};

/// The four SQL isolation levels and Gray's degree 0. A long lock lasts until the transaction
/// ends, and a short one while the operation needs it.
///
/// | Level | Writes | Records read | Gaps scanned |
/// |---|---|---|---|
/// | `Degree0` | short | none | none |
/// | `ReadUncommitted` | long | none | none |
/// | `ReadCommitted` | long | short | short |
/// | `RepeatableRead` | long | long | short |
/// | `Serializable` | long | long | long |
///
/// A record that is read for update is locked as a write is. The operations of one transaction may
/// use different levels, except that `Degree0` must be used for all or none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Isolation {
    /// Never overwrites what a higher level has yet to commit. Its own writes are final at once,
    /// and **must not be undone**.
    Degree0,
    /// No dirty writes.
    ReadUncommitted,
    /// No dirty reads either, of deletions too.
    ReadCommitted,
    /// A record that was read does not change, but new ones may appear.
    RepeatableRead,
    /// No phantoms.
    #[default]
    Serializable,
}

/// The locks that one operation takes on a key.
#[derive(Clone, Copy)]
pub(super) struct Rule {
    /// What is needed on a key and its gap while they are looked at; N for dirty reads.
    pub needed: Mode,
    /// The part of it that is kept to the end.
    pub kept: Mode,
}

impl Isolation {
    /// The rule for reading in `mode`, which is S or X.
    pub(super) fn rule(self, mode: Mode) -> Rule {
        let (gap, locked_from, kept_from) = match mode {
            Mode::X => (Gap::X, Isolation::Degree0, Isolation::ReadUncommitted),
            _ => (Gap::S, Isolation::ReadCommitted, Isolation::RepeatableRead),
        };
        let needed = match self >= locked_from {
            true => mode.with_gap(gap),
            false => Mode::N,
        };
        let kept = match self {
            Isolation::Serializable => needed,
            _ if self >= kept_from => mode,
            _ => Mode::N,
        };
        Rule { needed, kept }
    }

    /// A writer's request for `mode`.
    pub(super) fn writing(self, mode: Mode) -> Request {
        match self {
            Isolation::Degree0 => Request::new(mode).short(),
            _ => Request::new(mode),
        }
    }
}

impl Rule {
    pub(super) fn keeps_records(self) -> bool {
        self.kept != Mode::N
    }

    pub(super) fn keeps_gaps(self) -> bool {
        self.kept.gap() != Gap::N
    }

    /// The lock on the first key past a range. Its record stays free for updates (R2).
    pub(super) fn gap(self) -> Mode {
        Mode::N.with_gap(self.needed.gap())
    }

    /// The lock that keeps writers out of a partition while its keys are discovered.
    pub(super) fn cover(self) -> Mode {
        Mode::S.join(self.needed.intention())
    }
}
