//! Guessing whether a name has a slot already, before its bucket is read.
//!
//! A bucket that will be written is best fetched for writing at once. One that will only be read
//! must not be, since that takes it from every other core. A guess changes cost and never outcomes.

use crate::sync::aside;

/// The hashes that a cache remembers as contended.
const TAGS: usize = 128;

/// What became of a first lock.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Fate {
    Inserted,
    Joined,
    Noted,
}

#[repr(C)]
pub(crate) struct Forecast {
    /// Whether it has met others since the last review but one, and since the last.
    is_wary: bool,
    has_met: bool,
    last: Fate,
    tags: [u16; TAGS],
}

impl Default for Forecast {
    fn default() -> Forecast {
        Forecast {
            is_wary: false,
            has_met: false,
            last: Fate::Inserted,
            tags: [0; TAGS],
        }
    }
}

impl Forecast {
    #[inline(always)]
    pub(crate) fn expects_slot(&self, hash: u32) -> bool {
        self.is_wary && {
            aside();
            self.last == Fate::Joined || self.is_contended(hash)
        }
    }

    /// Whether the bucket will be needed, for one who does not know yet that the lock is not hidden.
    #[inline(always)]
    pub(crate) fn expects_table(&self) -> bool {
        self.last != Fate::Noted
    }

    /// Whether a name with this hash was lately waited for, often joined, or held in a cell.
    #[inline(always)]
    pub(super) fn is_contended(&self, hash: u32) -> bool {
        self.tags[hash as usize % TAGS] == (hash >> 16) as u16
    }

    #[inline(always)]
    pub(super) fn hear_of_contended(&mut self, hash: u32) {
        self.tags[hash as usize % TAGS] = (hash >> 16) as u16;
        self.is_wary = true;
        self.has_met = true;
    }

    #[inline(always)]
    pub(crate) fn hear_of(&mut self, fate: Fate) {
        self.last = fate;
    }

    /// It is called every few transactions.
    pub(crate) fn review(&mut self) {
        self.is_wary = std::mem::take(&mut self.has_met);
    }
}
