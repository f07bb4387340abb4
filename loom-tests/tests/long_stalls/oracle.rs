//! Bounds on what each thread holds, and what follows from them for grants, refusals and reports.

use grainlock_loom_tests::*;

use crate::tree::{Modes, NONE, Tree};

#[derive(Clone, Copy)]
pub struct Bounds {
    pub transaction: u64,
    /// What it surely holds until its end, what it surely holds now, and what it may hold or be asking for.
    pub long: Modes,
    pub sure: Modes,
    pub maybe: Modes,
}

impl Bounds {
    pub const NONE: Bounds = Bounds {
        transaction: 0,
        long: NONE,
        sure: NONE,
        maybe: NONE,
    };
}

#[derive(Clone)]
struct Thread {
    bounds: Bounds,
    /// What its present request adds, and whether anyone may have been in the way of that.
    needs: Modes,
    is_excused: bool,
    /// Each thread's transaction when this one began to watch, and the long locks that it has held since.
    watched: Vec<(u64, Modes)>,
}

pub struct Oracle(Vec<Thread>);

impl Oracle {
    pub fn new(threads: usize) -> Oracle {
        let thread = Thread {
            bounds: Bounds::NONE,
            needs: NONE,
            is_excused: false,
            watched: Vec::new(),
        };
        Oracle(vec![thread; threads])
    }

    /// Fails if a thread's new bounds conflict with another's.
    pub fn record(&mut self, tree: &Tree, me: usize, bounds: Bounds) {
        let has_changed = std::mem::replace(&mut self.0[me].bounds, bounds).sure != bounds.sure;
        for other in (0..self.0.len()).filter(|&it| it != me) {
            let theirs = self.0[other].bounds;
            for at in 0..tree.len() {
                if has_changed {
                    let [a, b] = [bounds, theirs].map(|it| tree.effective(&it.sure, at));
                    let path = &tree.paths[at];
                    assert!(a.compatible(b), "{path:?}: {me} has {a}, {other} has {b}");
                }
                self.0[other].is_excused |= !self.0[other].needs[at].compatible(bounds.maybe[at]);
                self.0[me].is_excused |= !self.0[me].needs[at].compatible(theirs.maybe[at]);
            }
        }
        for (_, lasting) in self.0.iter_mut().filter_map(|it| it.watched.get_mut(me)) {
            let is_kept = |at: usize| bounds.long[at].includes(lasting[at]);
            *lasting = std::array::from_fn(|at| if is_kept(at) { lasting[at] } else { Mode::N });
        }
    }

    /// Hears what a thread would hold after the request that it begins. `record` follows.
    pub fn begin_request(&mut self, me: usize, after: Modes) {
        let thread = &mut self.0[me];
        let is_new = |at: usize| after[at] != thread.bounds.sure[at];
        thread.needs = std::array::from_fn(|at| if is_new(at) { after[at] } else { Mode::N });
        thread.is_excused = false;
    }

    /// Returns whether the request may be refused.
    pub fn end_request(&mut self, me: usize) -> bool {
        self.0[me].needs = NONE;
        self.0[me].is_excused
    }

    pub fn begin_watch(&mut self, me: usize) {
        let all = self.0.iter().map(|it| it.bounds);
        self.0[me].watched = all.map(|it| (it.transaction, it.long)).collect();
    }

    /// The transactions, each with the locks that it has held throughout.
    pub fn end_watch(&mut self, me: usize) -> Vec<(u64, Modes)> {
        std::mem::take(&mut self.0[me].watched)
    }
}
