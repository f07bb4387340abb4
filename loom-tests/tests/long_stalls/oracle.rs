//! Bounds on what each thread holds, and what follows from them for grants and refusals.

use grainlock_loom_tests::*;

use crate::drift::{Drift, Merge};
use crate::history::History;
use crate::tree::{Modes, NONE, Tree, count, gap_of};

#[derive(Clone, Copy)]
pub struct Bounds {
    pub transaction: u64,
    pub age: u64,
    pub priority: i32,
    /// What it surely holds until its end, what it surely holds now, and what it may hold or be asking for.
    pub long: Modes,
    pub sure: Modes,
    pub maybe: Modes,
    /// What it may be waiting for.
    pub awaits: Modes,
    /// Whether its request has surely begun its last wait.
    pub is_queued: bool,
}

impl Bounds {
    pub const NONE: Bounds = Bounds {
        transaction: 0,
        age: u64::MAX,
        priority: 0,
        long: NONE,
        sure: NONE,
        maybe: NONE,
        awaits: NONE,
        is_queued: false,
    };
}

#[derive(Clone)]
struct Thread {
    bounds: Bounds,
    /// What its present request adds, and whether anyone may have been in the way of that.
    needs: Modes,
    is_excused: bool,
    drift: Drift,
    /// Whether its present step gives locks up, and the long gap that the present merge must move or leave.
    is_weakening: bool,
    moving: Mode,
    /// Whether its request was queued for the key that a merge removes, and the gaps that were held there.
    was_queued: bool,
    outlasted: Mode,
}

pub struct Oracle {
    threads: Vec<Thread>,
    merge: Option<Merge>,
    pub history: History,
}

impl Oracle {
    pub fn new(threads: usize) -> Oracle {
        let thread = Thread {
            bounds: Bounds::NONE,
            needs: NONE,
            is_excused: false,
            drift: Drift::NONE,
            is_weakening: false,
            moving: Mode::N,
            was_queued: false,
            outlasted: Mode::N,
        };
        Oracle {
            threads: vec![thread; threads],
            merge: None,
            history: History::default(),
        }
    }

    /// Fails if a thread's new bounds conflict with another's.
    pub fn record(&mut self, tree: &Tree, me: usize, mut bounds: Bounds) {
        let drift = &mut self.threads[me].drift;
        if let Some(merge) = self.merge {
            drift.meet(merge, bounds.maybe);
        }
        drift.apply(&mut bounds);
        let has_changed =
            std::mem::replace(&mut self.threads[me].bounds, bounds).sure != bounds.sure;
        for other in (0..self.threads.len()).filter(|&it| it != me) {
            let theirs = self.threads[other].bounds;
            for at in 0..tree.len() {
                if has_changed {
                    let [a, b] = [bounds, theirs].map(|it| tree.effective(&it.sure, at));
                    let path = &tree.paths[at];
                    assert!(a.compatible(b), "{path:?}: {me} has {a}, {other} has {b}");
                }
                self.threads[other].is_excused |=
                    !self.threads[other].needs[at].compatible(bounds.maybe[at]);
                self.threads[me].is_excused |=
                    !self.threads[me].needs[at].compatible(theirs.maybe[at]);
            }
        }
        let all = self.threads.iter().map(|it| it.bounds);
        self.history.instants.push(all.collect());
    }

    /// Hears what a thread would hold after the request that it begins. `record` follows.
    /// Returns what that adds.
    pub fn begin_request(&mut self, me: usize, after: Modes) -> Modes {
        let thread = &mut self.threads[me];
        let is_new = |at: usize| after[at] != thread.bounds.sure[at];
        thread.needs = std::array::from_fn(|at| if is_new(at) { after[at] } else { Mode::N });
        thread.is_excused = false;
        thread.was_queued = false;
        thread.outlasted = Mode::N;
        thread.needs
    }

    /// Hears that a poll of a thread's request was pending.
    pub fn pend(&mut self, tree: &Tree, me: usize) {
        let mut bounds = self.threads[me].bounds;
        bounds.is_queued = count(&bounds.awaits) == 1;
        self.record(tree, me, bounds);
    }

    /// Returns whether the request may be refused.
    pub fn end_request(&mut self, me: usize) -> bool {
        self.threads[me].needs = NONE;
        self.threads[me].is_excused || self.drift(me) != Drift::NONE
    }

    /// Whether a merge has surely removed the key that a thread's request for a mode was waiting for.
    pub fn is_misled(&self, me: usize, mode: Mode) -> bool {
        !self.threads[me].outlasted.compatible(mode)
    }

    pub fn drift(&self, me: usize) -> Drift {
        self.threads[me].drift
    }

    /// Returns the drift of the thread's last step, which it must now account for itself.
    pub fn begin_step(&mut self, me: usize) -> Drift {
        let thread = &mut self.threads[me];
        let drift = std::mem::replace(&mut thread.drift, Drift::NONE);
        if let Some(merge) = self.merge {
            thread.drift.meet(merge, thread.bounds.maybe);
        }
        thread.is_weakening = false;
        drift
    }

    /// Hears that a thread begins to give locks up. `record` follows.
    pub fn begin_weakening(&mut self, me: usize) {
        let thread = &mut self.threads[me];
        thread.drift.give_up();
        thread.is_weakening = true;
        thread.moving = Mode::N;
    }

    /// Returns false if another is under way. That stands for the latch that guards the keys.
    pub fn begin_merge(&mut self, tree: &Tree, merge: Merge) -> bool {
        if self.merge.is_some() {
            return false;
        }
        self.merge = Some(merge);
        for me in 0..self.threads.len() {
            let thread = &mut self.threads[me];
            let bounds = thread.bounds;
            thread.was_queued = bounds.is_queued
                && bounds.awaits[merge.gone] != Mode::N
                && thread.drift == Drift::NONE;
            thread.moving = if thread.is_weakening {
                Mode::N
            } else {
                gap_of(bounds.long[merge.gone])
            };
            self.record(tree, me, bounds);
        }
        true
    }

    pub fn end_merge(&mut self, tree: &Tree, is_merged: bool) {
        let Merge { keep, gone } = self.merge.take().unwrap();
        for me in 0..self.threads.len() {
            let others = (0..self.threads.len()).filter(|&it| it != me);
            let moved = others.fold(Mode::N, |all, it| all.join(self.threads[it].moving));
            let thread = &mut self.threads[me];
            if is_merged && thread.was_queued {
                thread.outlasted = moved;
            }
            let bounds = thread.bounds;
            thread
                .drift
                .give(if is_merged { keep } else { gone }, thread.moving);
            self.record(tree, me, bounds);
        }
    }
}
