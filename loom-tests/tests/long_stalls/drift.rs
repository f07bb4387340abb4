//! What merges do to a thread's locks behind its back.

use grainlock_loom_tests::*;

use crate::oracle::Bounds;
use crate::tree::{MOST, Modes, NONE, gap_of};

#[derive(Clone, Copy)]
pub struct Merge {
    pub keep: usize,
    pub gone: usize,
}

/// The effects of the merges that have overlapped a thread's present step.
#[derive(Clone, Copy, PartialEq)]
pub struct Drift {
    /// The gaps that it may have lost, those that it may have got, and the long ones that it surely has.
    lost: [bool; MOST],
    gained: Modes,
    given: Modes,
}

impl Drift {
    pub const NONE: Drift = Drift {
        lost: [false; MOST],
        gained: NONE,
        given: NONE,
    };

    /// Hears that a merge is under way while the thread may hold some modes.
    pub fn meet(&mut self, Merge { keep, gone }: Merge, maybe: Modes) {
        self.gained[keep] = self.gained[keep].join(gap_of(self.raise(maybe)[gone]));
        self.lost[gone] = true;
        self.given[gone] = Mode::N;
    }

    pub fn give(&mut self, at: usize, gap: Mode) {
        self.given[at] = self.given[at].join(gap);
    }

    /// Hears that the thread may release what it was given.
    pub fn give_up(&mut self) {
        self.given = NONE;
    }

    /// What is surely left of some modes.
    pub fn lower(&self, modes: Modes) -> Modes {
        std::array::from_fn(|at| {
            if self.lost[at] {
                modes[at].node()
            } else {
                modes[at]
            }
        })
    }

    /// As `lower`, with the gaps that were given.
    pub fn shift(&self, modes: Modes) -> Modes {
        join(self.lower(modes), self.given)
    }

    /// The most that some modes can have become.
    pub fn raise(&self, modes: Modes) -> Modes {
        join(modes, self.gained)
    }

    pub fn apply(&self, bounds: &mut Bounds) {
        if *self != Drift::NONE {
            bounds.long = self.shift(bounds.long);
            bounds.sure = self.shift(bounds.sure);
            bounds.maybe = self.raise(bounds.maybe);
        }
    }
}

fn join(a: Modes, b: Modes) -> Modes {
    std::array::from_fn(|at| a[at].join(b[at]))
}
