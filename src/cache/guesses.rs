//! Guessing where the log has an ancestor that is named by its key, such as a page.
//!
//! A right guess saves a look in the table, at a bucket that other cores may be using. Each guess is
//! checked against the log, so a wrong one only costs time, and none ever has to be cleared.

use super::log::Position;
use crate::sync::SMALL;

const GUESSES: usize = if SMALL { 2 } else { 128 };

/// Positions by hash, each mixed with that hash. For another hash it comes out past the log's end.
pub(super) struct Guesses([u32; GUESSES]);

impl Default for Guesses {
    fn default() -> Guesses {
        Guesses([0; GUESSES])
    }
}

impl Guesses {
    #[inline(always)]
    pub(super) fn add(&mut self, hash: u32, at: Position) {
        self.0[hash as usize % GUESSES] = hash ^ at;
    }

    /// A position that has yet to be checked.
    #[inline(always)]
    pub(super) fn of(&self, hash: u32) -> Position {
        self.0[hash as usize % GUESSES] ^ hash
    }
}
