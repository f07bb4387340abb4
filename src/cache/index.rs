//! Finding a *listed* entry by name: one whose slot does not record its position, because it is a
//! note, was joined with others, or has moved.
//!
//! **Invariant: the filter has the bits of each listed entry, and the table has each listed entry
//! before `indexed`.** Most look-ups end at the filter, a short log is searched, and a long one is
//! indexed when it is first needed.

use hashbrown::HashTable;

use super::log::{LogWriter, Position, Record};
use crate::key::Raw;
use crate::sync::{SMALL, aside};
use crate::table::Hashing;

/// Logs up to this long are searched from the end.
const SEARCHED: Position = if SMALL { 3 } else { 32 };
const FILTER_WORDS: usize = if SMALL { 1 } else { 8 };

#[derive(Default)]
#[repr(C)]
pub(super) struct Index {
    filter: [u64; FILTER_WORDS],
    indexed: Position,
    /// A private hash and a position.
    table: HashTable<(u32, Position)>,
    buffer: Vec<u8>,
}

#[inline(always)]
fn widen(hash: u32) -> u64 {
    u64::from(hash) * ((1 << 32) + 1)
}

/// A word of the filter, and two bits in it. With one, a table in 500 would always be mistaken for
/// its database.
#[inline(always)]
fn bits(hash: u32) -> (usize, [u32; 2]) {
    let word = (hash >> 29) as usize % FILTER_WORDS;
    (word, [hash % 64, (hash >> 16) % 64])
}

impl Index {
    /// Hears of a new listed entry with this hash.
    #[inline(always)]
    pub(super) fn admit(&mut self, hash: u32) {
        let (word, [first, second]) = bits(hash);
        self.filter[word] |= 1 << first | 1 << second;
    }

    /// False if no listed entry has this hash.
    #[inline(always)]
    pub(super) fn may_have(&self, hash: u32) -> bool {
        let (word, [first, second]) = bits(hash);
        self.filter[word] & 1 << first != 0 && {
            aside();
            self.filter[word] & 1 << second != 0
        }
    }

    /// The position of the listed entry with this parent and key. It may find another entry too.
    #[inline(always)]
    pub(super) fn find(
        &mut self,
        log: &LogWriter,
        hashing: &Hashing,
        parent: Position,
        key: Raw<'_>,
        hash: u32,
    ) -> Option<Position> {
        if !self.may_have(hash) {
            return None;
        }
        let is_it = |at: Position| {
            let record = log.record(at);
            record.hash == hash
                && record.parent == parent
                && !record.entry.is_empty()
                && log.slot(at).has_key(key)
        };
        if log.len() <= SEARCHED {
            return (0..log.len()).rfind(|&at| is_it(at));
        }
        for at in std::mem::replace(&mut self.indexed, log.len())..log.len() {
            if log.get(at).is_listed() {
                self.insert(log, hashing, at);
            }
        }
        let wanted = hashing.private(parent, key, hash);
        let found = self
            .table
            .find(widen(wanted), |&(hash, at)| hash == wanted && is_it(at));
        found.map(|&(_, at)| at)
    }

    #[inline(always)]
    fn private_hash(&mut self, log: &LogWriter, hashing: &Hashing, at: Position) -> u32 {
        let Record { parent, hash, .. } = log.record(at);
        match hashing.is_custom() {
            true => hashing.private(parent, log.slot(at).key(&mut self.buffer), hash),
            false => hash,
        }
    }

    #[inline(always)]
    fn insert(&mut self, log: &LogWriter, hashing: &Hashing, at: Position) {
        let hash = self.private_hash(log, hashing, at);
        self.table
            .insert_unique(widen(hash), (hash, at), |&(hash, _)| widen(hash));
    }

    /// Hears that an entry is about to become listed.
    pub(super) fn add(&mut self, log: &LogWriter, hashing: &Hashing, at: Position) {
        self.admit(log.record(at).hash);
        if at < self.indexed {
            self.insert(log, hashing, at);
        }
    }

    /// Hears that a listed entry is about to become a hole.
    pub(super) fn remove(&mut self, log: &LogWriter, hashing: &Hashing, at: Position) {
        if at < self.indexed {
            let hash = self.private_hash(log, hashing, at);
            if let Ok(filed) = self
                .table
                .find_entry(widen(hash), |&filed| filed == (hash, at))
            {
                filed.remove();
            }
        }
    }

    pub(super) fn truncate(&mut self, len: Position) {
        self.indexed = self.indexed.min(len);
    }

    /// As `clear`, if `find` has not been called since that was.
    #[inline(always)]
    pub(super) fn clear_filter(&mut self) {
        self.filter = [0; FILTER_WORDS];
    }

    pub(super) fn clear(&mut self) {
        self.clear_filter();
        self.indexed = 0;
        if self.table.is_empty() {
            return;
        }
        // Clearing costs time in the capacity, so that stays in proportion to the last use.
        if self.table.capacity() > 1024 + 32 * self.table.len() {
            self.table = HashTable::new();
        }
        self.table.clear();
    }
}
