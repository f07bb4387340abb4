//! Which entries have a short part, so that releasing short locks reads only those.
//!
//! **Invariant: every entry that has a short part is among the positions.** Others may be too.
//!
//! **Invariant: the log is not compacted while there is a [`Run`],** which knows its entries by position.

use crate::cache::entry::Entry;
use crate::cache::log::{LogWriter, Position};
use crate::mode::Mode;

#[derive(Default)]
pub(super) struct Shorts {
    positions: Vec<Position>,
    run: Run,
}

/// Short locks on many children of one handle, of which the first few may be made long later.
#[derive(Default)]
pub(in crate::cache) struct Run {
    mode: Mode,
    positions: Vec<Position>,
    /// How many have been made long.
    kept: usize,
}

impl Shorts {
    /// Hears that an entry has gained a short part.
    #[inline(always)]
    pub(super) fn add(&mut self, at: Position) {
        self.positions.push(at);
    }

    /// Takes the entries that have a short part, and ends the run. The caller drops that part of each.
    pub(super) fn take(&mut self, log: &LogWriter, mut take: impl FnMut(Position, Entry)) {
        for &at in self.positions.iter().filter(|&&at| at < log.len()) {
            let entry = log.get(at);
            if entry.short() != Mode::N {
                take(at, entry);
            }
        }
        self.clear();
    }

    /// Whether any of the positions is wanted.
    pub(super) fn has(&self, is_wanted: impl Fn(Position) -> bool) -> bool {
        self.positions.iter().copied().any(is_wanted)
    }

    pub(super) fn run(&mut self) -> &mut Run {
        &mut self.run
    }

    pub(super) fn has_run(&self) -> bool {
        !self.run.positions.is_empty()
    }

    pub(super) fn size(&self) -> usize {
        self.positions.len()
    }

    /// Lists them again, for a log whose entries have moved.
    pub(super) fn start_over(&mut self, log: &LogWriter) {
        self.clear();
        (self.positions).extend((0..log.len()).filter(|&at| log.get(at).short() != Mode::N));
    }

    pub(super) fn clear(&mut self) {
        self.positions.clear();
        self.run.start(Mode::N);
    }
}

impl Run {
    /// Starts over, with locks in this mode.
    pub(crate) fn start(&mut self, mode: Mode) {
        self.mode = mode;
        self.positions.clear();
        self.kept = 0;
    }

    #[inline(always)]
    pub(crate) fn add(&mut self, at: Position) {
        self.positions.push(at);
    }

    /// The first of its locks that is still short, which the caller makes long.
    #[inline(always)]
    pub(crate) fn keep_next(&mut self) -> (Position, Mode) {
        self.kept += 1;
        (self.positions[self.kept - 1], self.mode)
    }
}
