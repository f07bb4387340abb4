//! The hash under which the index has an entry.
//!
//! That is the hash of its path, unless the manager has a custom one. A poor one would make the index
//! slow, so then it is the hash that the path would have had without.
//!
//! **Invariant: the parent that is remembered is still at its position.**

use std::cell::Cell;

use super::log::{LogWriter, Position, ROOT};
use crate::key::Raw;
use crate::sync::rarely;
use crate::table::Seeded;

pub(super) struct Filing {
    /// The last parent whose hash was worked out, and that hash.
    parent: Cell<(Position, u32)>,
    private: Option<Seeded>,
    buffer: Cell<Vec<u8>>,
}

impl Filing {
    pub(super) fn new(private: Option<Seeded>) -> Filing {
        Filing {
            parent: Cell::new((ROOT, 0)),
            private,
            buffer: Cell::default(),
        }
    }

    /// Whether entries are filed under the hash that the log has.
    #[inline(always)]
    pub(super) fn is_plain(&self) -> bool {
        self.private.is_none()
    }

    #[inline(always)]
    pub(super) fn of(&self, log: &LogWriter, at: Position) -> u32 {
        let record = log.record(at);
        self.private.as_ref().map_or(record.hash, |private| {
            rarely(move || self.below(private, self.salt(private, log, record.parent), log, at))
        })
    }

    /// As `of`, for a child that need not have an entry, given the hash of its path.
    #[inline(always)]
    pub(super) fn of_child(&self, log: &LogWriter, at: Position, key: Raw<'_>, hash: u32) -> u32 {
        (self.private.as_ref()).map_or(hash, |private| private.of(self.salt(private, log, at), key))
    }

    fn salt(&self, private: &Seeded, log: &LogWriter, parent: Position) -> u32 {
        if self.parent.get().0 != parent {
            let path: smallvec::SmallVec<[_; 8]> = log.upwards(parent).collect();
            let salt = (path.iter().rev()).fold(0, |salt, &at| self.below(private, salt, log, at));
            self.parent.set((parent, salt));
        }
        self.parent.get().1
    }

    fn below(&self, private: &Seeded, salt: u32, log: &LogWriter, at: Position) -> u32 {
        let mut buffer = self.buffer.take();
        let hash = private.of(salt, log.slot(at).key(&mut buffer));
        self.buffer.set(buffer);
        hash
    }

    /// Hears that a position may come to have another entry.
    #[inline(always)]
    pub(super) fn forget(&mut self) {
        self.parent.set((ROOT, 0));
    }
}
