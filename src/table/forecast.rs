//! Guessing whether a name has a slot already, before its bucket is read.
//!
//! A bucket that will be written is best fetched for writing at once. One that will only be read
//! must not be, since that takes it from every other core. A guess changes cost and never outcomes.

use crate::sync::aside;

/// The hashes that a cache remembers as contended.
const TAGS: usize = 128;

#[repr(C)]
pub(crate) struct Forecast {
    /// Whether it has met others since the last review but one, and since the last.
    is_wary: bool,
    has_met: bool,
    /// Whether it has joined others since it last inserted.
    is_joining: bool,
    tags: [u16; TAGS],
}

impl Default for Forecast {
    fn default() -> Forecast {
        Forecast {
            is_wary: false,
            has_met: false,
            is_joining: false,
            tags: [0; TAGS],
        }
    }
}

impl Forecast {
    #[inline(always)]
    pub(crate) fn expects_slot(&self, hash: u32) -> bool {
        self.is_wary && {
            aside();
            self.is_joining || self.is_contended(hash)
        }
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
    pub(super) fn hear_of_join(&mut self) {
        self.is_joining = true;
    }

    #[inline(always)]
    pub(super) fn hear_of_insert(&mut self) {
        self.is_joining = false;
    }

    /// It is called every few transactions.
    pub(crate) fn review(&mut self) {
        self.is_wary = std::mem::take(&mut self.has_met);
    }
}
