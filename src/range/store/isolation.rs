//! Isolation levels, as the durations of locks.

use super::span::Span;
use crate::config::Request;
use crate::mode::{Gap, Mode};

/// The lock for changing a record. It shares the key only with those who pin it (R1).
pub(super) const RECORD: Mode = Mode::SIX;

/// The four SQL isolation levels and Gray's degree 0. A long lock lasts until the transaction
/// ends, and a short one while the operation needs it.
///
/// | Level | Writes | Records read | Gaps scanned |
/// |---|---|---|---|
/// | `Degree0` | short | none | none |
/// | `ReadUncommitted` | long | none | none |
/// | `ReadCommitted` | long | short | none |
/// | `RepeatableRead` | long | long | none |
/// | `Serializable` | long | long | long |
///
/// A record that is read for update is locked as a write is. The operations of one transaction may
/// use different levels, except that `Degree0` must be used for all or none. An
/// [escalation policy](crate::Escalation) may put a long lock on the table in the place of short ones.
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
    /// The same if it is kept to the end, and otherwise N.
    pub kept: Mode,
}

impl Isolation {
    /// The rule for reading in `mode`, which is S or `RECORD`.
    pub(super) fn rule(self, mode: Mode) -> Rule {
        let (gap, locked_from, kept_from) = match mode {
            RECORD => (Gap::X, Isolation::Degree0, Isolation::ReadUncommitted),
            _ => (Gap::S, Isolation::ReadCommitted, Isolation::RepeatableRead),
        };
        let mode = match self {
            Isolation::Serializable => mode.with_gap(gap),
            _ => mode,
        };
        let from = |level| if self >= level { mode } else { Mode::N };
        Rule {
            needed: from(locked_from),
            kept: from(kept_from),
        }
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

    pub(super) fn writes(self) -> bool {
        self.needed.writes()
    }

    /// The part of `mode` that a key needs. The gap before a span's first possible key is outside it.
    #[inline]
    pub(super) fn on(mode: Mode, key: &[u8], span: Span<'_>) -> Mode {
        if key == span.from { mode.node() } else { mode }
    }

    /// The lock on the first key above a range (R2).
    pub(super) fn fence(self) -> Mode {
        Mode::IS.with_gap(self.needed.gap())
    }

    /// The lock that stands for those on all keys of a partition.
    pub(super) fn whole(self) -> Mode {
        self.needed.escalated()
    }

    /// The lock that keeps writers out of a partition while its keys are discovered.
    pub(super) fn cover(self) -> Mode {
        Mode::S.join(self.needed.intention())
    }
}
