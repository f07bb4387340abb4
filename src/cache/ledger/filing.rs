//! The hash under which the index has an entry.
//!
//! That is the hash of its path, unless the manager has a custom one. A poor one would make the index
//! slow, so then it is the *private* hash, which the path would have had without.
//!
//! **Invariant: `known` has the private hashes of the log's first entries, holes aside.**

use std::cell::RefCell;

use crate::cache::log::{LogWriter, Position, ROOT};
use crate::key::Raw;
use crate::sync::rarely;
use crate::table::Seeded;

/// Most managers need nothing here.
pub(super) struct Filing(Option<Box<RefCell<Private>>>);

struct Private {
    seeded: Seeded,
    known: Vec<u32>,
    buffer: Vec<u8>,
}

impl Private {
    /// Each entry is hashed once, from its parent's hash and its own key.
    fn hash(&mut self, log: &LogWriter, at: Position) -> u32 {
        while at != ROOT && self.known.len() <= at as usize {
            let next = self.known.len() as Position;
            let record = log.record(next);
            let hash = (!record.entry.is_empty()).then(|| {
                let salt = self.known.get(record.parent as usize).copied();
                (self.seeded).of(salt.unwrap_or(0), log.slot(next).key(&mut self.buffer))
            });
            self.known.push(hash.unwrap_or(0));
        }
        self.known.get(at as usize).copied().unwrap_or(0)
    }
}

impl Filing {
    pub(super) fn new(private: Option<Seeded>) -> Filing {
        Filing(private.map(|seeded| {
            Box::new(RefCell::new(Private {
                seeded,
                known: Vec::new(),
                buffer: Vec::new(),
            }))
        }))
    }

    /// Whether entries are filed under the hash that the log has.
    #[inline(always)]
    pub(super) fn is_plain(&self) -> bool {
        self.0.is_none()
    }

    #[inline(always)]
    pub(super) fn of(&self, log: &LogWriter, at: Position) -> u32 {
        match &self.0 {
            None => log.record(at).hash,
            Some(private) => rarely(move || private.borrow_mut().hash(log, at)),
        }
    }

    /// As `of`, for a child that need not have an entry, given the hash of its path.
    #[inline(always)]
    pub(super) fn of_child(&self, log: &LogWriter, at: Position, key: Raw<'_>, hash: u32) -> u32 {
        self.0.as_ref().map_or(hash, |private| {
            let salt = self.of(log, at);
            private.borrow().seeded.of(salt, key)
        })
    }

    /// Hears that the entries from a position on have gone or moved.
    #[inline(always)]
    pub(super) fn truncate(&mut self, len: Position) {
        if let Some(private) = &mut self.0 {
            private.get_mut().known.truncate(len as usize);
        }
    }

    /// Gives back the memory of an empty log.
    pub(super) fn shrink(&mut self) {
        *self = Filing::new(self.0.take().map(|private| private.into_inner().seeded));
    }
}
