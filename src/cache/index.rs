//! Finding a transaction's own entry by name.
//!
//! Nothing here is kept up to date by the fast path for published locks. A short log is searched,
//! a long one is indexed when first needed, and a filter spares most new notes either.

use hashbrown::HashTable;

use super::held::Held;
use crate::sync::SMALL;
use crate::table::Name;

/// Logs up to this long are searched from the end.
pub(super) const SEARCHED: usize = if SMALL { 3 } else { 24 };
const FILTER_WORDS: usize = 16;

#[derive(Default)]
pub(super) struct Index {
    /// The low half of the hash, and the position, of each entry before `indexed`.
    table: HashTable<(u32, u32)>,
    indexed: usize,
    /// Two bits for the name of each entry before `filtered`, and of each child of a noted run's parent.
    filter: [u64; FILTER_WORDS],
    filtered: usize,
    filter_used: bool,
}

fn widen(hash: u32) -> u64 {
    u64::from(hash) * ((1 << 32) + 1)
}

impl Index {
    /// Adds a name to the filter, and says whether it is certainly new.
    #[inline]
    pub(super) fn admit(&mut self, hash: u64) -> bool {
        let word = &mut self.filter[(hash >> 12) as usize % FILTER_WORDS];
        let bits = 1 << (hash % 64) | 1 << ((hash >> 6) % 64);
        let new = *word & bits != bits;
        *word |= bits;
        new
    }

    #[inline]
    pub(super) fn use_filter(&mut self) {
        self.filter_used = true;
    }

    /// Records that the entries from `start` to `end` were admitted.
    #[inline]
    pub(super) fn admitted(&mut self, start: usize, end: usize) {
        if self.filtered == start {
            self.filtered = end;
        }
    }

    pub(super) fn truncate(&mut self, len: usize) {
        self.indexed = self.indexed.min(len);
        self.filtered = self.filtered.min(len);
    }

    #[inline]
    pub(super) fn clear(&mut self) {
        if std::mem::take(&mut self.filter_used) {
            (self.filter, self.filtered) = ([0; FILTER_WORDS], 0);
        }
        if self.indexed > 0 {
            self.indexed = 0;
            self.table.clear();
            self.table.shrink_to(4096, |&(hash, _)| widen(hash));
        }
    }
}

impl Held<'_> {
    fn hash_at(&mut self, at: usize) -> u64 {
        let name = self.slot(self.entry(at)).name(&mut self.own.scratch);
        self.env.table.hashing().private(name)
    }

    /// The position of the entry with this name.
    pub(super) fn find(&mut self, name: Name<'_>) -> Option<usize> {
        let len = self.own.log.len();
        if len <= SEARCHED {
            return (0..len)
                .rev()
                .find(|&at| !self.entry(at).is_empty() && self.slot(self.entry(at)).is(name));
        }
        for at in self.own.index.indexed..len {
            if !self.entry(at).is_empty() {
                let hash = self.hash_at(at) as u32;
                self.own
                    .index
                    .table
                    .insert_unique(widen(hash), (hash, at as u32), |&(hash, _)| widen(hash));
            }
        }
        self.own.index.indexed = len;
        let wanted = self.env.table.hashing().private(name) as u32;
        let is_it = |&(hash, at): &(u32, u32)| {
            hash == wanted && self.slot(self.entry(at as usize)).is(name)
        };
        self.own
            .index
            .table
            .find(widen(wanted), is_it)
            .map(|&(_, at)| at as usize)
    }

    /// Forgets an entry that is about to become a hole.
    pub(super) fn unindex(&mut self, at: usize) {
        if at < self.own.index.indexed {
            let hash = self.hash_at(at) as u32;
            if let Ok(filed) = self
                .own
                .index
                .table
                .find_entry(widen(hash), |&filed| filed == (hash, at as u32))
            {
                filed.remove();
            }
        }
    }

    /// Brings the filter up to date.
    pub(super) fn fill_filter(&mut self) {
        for at in self.own.index.filtered..self.own.log.len() {
            if !self.entry(at).is_empty() {
                let hash = self.hash_at(at);
                self.own.index.admit(hash);
            }
        }
        self.own.index.filtered = self.own.log.len();
    }
}
