//! One line's entry in the MESI directory. Caches never evict, so a copy goes only when another
//! core writes.
//!
//! | Holders | State in a holder | A read by another core | A write by any core |
//! |---|---|---|---|
//! | none | | from memory | from memory |
//! | one | Modified or Exclusive | transfer; both are Shared | the holder hits; else a transfer |
//! | several | Shared | transfer from the nearest | one transfer invalidates all the others |
//!
//! Modified and Exclusive differ only in the write-back, which moves nothing between cores.

use std::ops::Range;

use super::config::MAX_CORES;

/// Bytes in a line.
pub const LINE: usize = 64;
/// False sharing is judged by words of this many bytes.
pub(super) const WORD: usize = 8;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Cores([u64; MAX_CORES / 64]);

impl Cores {
    pub fn set(&mut self, core: usize, member: bool) {
        let word = &mut self.0[core / 64];
        *word = *word & !(1 << (core % 64)) | u64::from(member) << (core % 64);
    }

    fn has(&self, core: usize) -> bool {
        self.0[core / 64] >> (core % 64) & 1 != 0
    }

    fn without(mut self, core: usize) -> Self {
        self.set(core, false);
        self
    }

    fn within(self, other: Self) -> Self {
        Self(std::array::from_fn(|at| self.0[at] & other.0[at]))
    }

    fn is_empty(self) -> bool {
        self == Self::default()
    }

    fn len(self) -> u32 {
        self.0.iter().map(|word| word.count_ones()).sum()
    }

    /// Whether, among these holders, an access by `core` involves another.
    fn disturbed_by(self, core: usize, write: bool) -> bool {
        (write || !self.has(core)) && !self.without(core).is_empty()
    }

    fn admit(&mut self, core: usize, write: bool) {
        if write {
            *self = Self::default();
        }
        self.set(core, true);
    }
}

/// Who answers a miss.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Source {
    Memory,
    Socket,
    OtherSocket,
}

#[derive(Default)]
pub(super) struct Line {
    holders: Cores,
    /// The holders that each word would have if it were a line of its own.
    words: [Cores; LINE / WORD],
    /// The cores whose latest transfer has not yet been needed for any word.
    pub unjustified: Cores,
    /// The core that the line last went to, and when it is free to move again.
    pub receiver: usize,
    pub free_at: u64,
}

impl Line {
    pub fn hits(&self, core: usize, write: bool) -> bool {
        self.holders.has(core) && !self.holders.disturbed_by(core, write)
    }

    /// Whether a miss keeps other misses waiting. Only copies of a Shared line travel side by side.
    pub fn serialises(&self, write: bool) -> bool {
        write || self.holders.len() < 2
    }

    /// Serves a miss by `core`, whose socket has the cores `socket`.
    pub fn fetch(&mut self, core: usize, write: bool, socket: Cores) -> Source {
        let others = self.holders.without(core);
        let near = others.within(socket);
        self.holders.admit(core, write);
        self.unjustified.set(core, !others.is_empty());
        if others.is_empty() {
            Source::Memory
        } else if near == others || (!write && !near.is_empty()) {
            Source::Socket
        } else {
            Source::OtherSocket
        }
    }

    /// Records the use of some words. True if that shows the core's latest transfer to be true sharing.
    pub fn use_words(&mut self, core: usize, write: bool, words: Range<usize>) -> bool {
        let mut shared = false;
        for holders in &mut self.words[words] {
            shared |= holders.disturbed_by(core, write);
            holders.admit(core, write);
        }
        let justified = shared && self.unjustified.has(core);
        if justified {
            self.unjustified.set(core, false);
        }
        justified
    }
}
