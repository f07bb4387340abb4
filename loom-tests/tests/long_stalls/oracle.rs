//! Bounds on what each thread holds, and what follows from them for grants and refusals.

use grainlock_loom_tests::*;

use crate::history::History;
use crate::tree::{Modes, NONE, Tree, count};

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
}

pub struct Oracle {
    threads: Vec<Thread>,
    pub history: History,
}

impl Oracle {
    pub fn new(threads: usize) -> Oracle {
        let thread = Thread {
            bounds: Bounds::NONE,
            needs: NONE,
            is_excused: false,
        };
        Oracle {
            threads: vec![thread; threads],
            history: History::default(),
        }
    }

    /// Fails if a thread's new bounds conflict with another's.
    pub fn record(&mut self, tree: &Tree, me: usize, bounds: Bounds) {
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
        self.threads[me].is_excused
    }
}
