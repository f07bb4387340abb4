//! Finding a *listed* entry by name: one whose slot does not record its position, because it is a
//! note, was joined with others, or has moved.
//!
//! **Invariant: the filter has the bits of each listed entry, the settled filter those of each before
//! its position, and the table has each before `indexed`.** Most look-ups end at the filter, a short log is searched, and a long one is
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
    filter: Filter,
    indexed: Position,
    /// The filter for the entries before some position, to which a log that is cut goes back.
    settled: (Position, Filter),
    /// A private hash and a position.
    table: HashTable<(u32, Position)>,
    buffer: Vec<u8>,
}

#[inline(always)]
fn widen(hash: u32) -> u64 {
    u64::from(hash) * ((1 << 32) + 1)
}

#[derive(Clone, Copy, Default)]
struct Filter([u64; FILTER_WORDS]);

impl Filter {
    /// A word, and two bits in it. With one, a table in 500 would always be mistaken for its database.
    #[inline(always)]
    fn bits(hash: u32) -> (usize, [u32; 2]) {
        let word = (hash >> 29) as usize % FILTER_WORDS;
        (word, [hash % 64, (hash >> 16) % 64])
    }

    #[inline(always)]
    fn admit(&mut self, hash: u32) {
        let (word, [first, second]) = Filter::bits(hash);
        self.0[word] |= 1 << first | 1 << second;
    }
}

impl Index {
    /// Hears of a new listed entry with this hash.
    #[inline(always)]
    pub(super) fn admit(&mut self, hash: u32) {
        self.filter.admit(hash);
    }

    /// False if no listed entry has this hash.
    #[inline(always)]
    pub(super) fn may_have(&self, hash: u32) -> bool {
        let (word, [first, second]) = Filter::bits(hash);
        self.filter.0[word] & 1 << first != 0 && {
            aside();
            self.filter.0[word] & 1 << second != 0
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
        let hash = log.record(at).hash;
        self.filter.admit(hash);
        self.settled.1.admit(hash);
        if at < self.indexed {
            self.insert(log, hashing, at);
        }
    }

    #[inline(always)]
    pub(super) fn has_seen(&self, at: Position) -> bool {
        at < self.indexed
    }

    /// Hears that a listed entry is about to become a hole.
    pub(super) fn remove(&mut self, log: &LogWriter, hashing: &Hashing, at: Position) {
        if self.has_seen(at) {
            let hash = self.private_hash(log, hashing, at);
            if let Ok(filed) = self
                .table
                .find_entry(widen(hash), |&filed| filed == (hash, at))
            {
                filed.remove();
            }
        }
    }

    /// Hears that the log has lost the holes at its end. What came and went since the last time
    /// leaves the filter, or a resource that is locked briefly again and again would always seem held.
    pub(super) fn truncate(&mut self, log: &LogWriter) {
        self.indexed = self.indexed.min(log.len());
        let (len, filter) = &mut self.settled;
        for at in std::mem::replace(len, log.len())..log.len() {
            let record = log.record(at);
            if record.entry.is_listed() {
                filter.admit(record.hash);
            }
        }
        self.filter = *filter;
    }

    /// As `clear`, if entries have only been admitted since that was called.
    #[inline(always)]
    pub(super) fn clear_filter(&mut self) {
        self.filter = Filter::default();
    }

    pub(super) fn clear(&mut self) {
        self.clear_filter();
        self.indexed = 0;
        self.settled = Default::default();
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
