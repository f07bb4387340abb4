//! The many ways to name one resource. The model and the threaded stress use them too.

use fastrand::Rng;
use grainlock::{LockManager, Lockable, Resource, Segment};

/// The most keys that a [`Named`] can chain.
const LONGEST_CHAIN: usize = 18;

/// A handle, and the keys that are chained below it.
pub struct Named {
    pub base: Resource,
    pub keys: Vec<Segment>,
}

impl Named {
    pub fn lockable(&self) -> Box<dyn Lockable + Sync + '_> {
        let mut keys = self.keys.iter();
        // Each length of chain is a type of its own.
        macro_rules! chain {
            ($name:expr;) => {{
                assert!(keys.next().is_none(), "the chain is too long");
                Box::new($name)
            }};
            ($name:expr; $_link:tt $($rest:tt)*) => {{
                let name = $name;
                match keys.next() {
                    None => Box::new(name),
                    Some(key) => chain!(name.key(key); $($rest)*),
                }
            }};
        }
        chain!(&self.base; 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18)
    }
}

/// How a path is divided: long-lived handles, then handles made for one call, then chained keys.
#[derive(Clone, Copy)]
pub struct Way {
    /// The segments that a long-lived handle stands for, and which of two such handles it is.
    pub kept: usize,
    pub twin: bool,
    pub chained: usize,
}

impl Way {
    /// One key below a long-lived handle.
    pub fn usual(depth: usize) -> Way {
        let chained = usize::from(depth > 1);
        Way {
            kept: depth - chained,
            twin: false,
            chained,
        }
    }

    /// The usual way half of the time, so that handles are bound and covers are taken.
    pub fn any(random: &mut Rng, depth: usize) -> Way {
        if random.bool() {
            return Way::usual(depth);
        }
        let chained = random.usize(..depth.min(LONGEST_CHAIN + 1));
        let handles = depth - chained;
        Way {
            kept: match random.bool() {
                true => handles,
                false => random.usize(..handles),
            },
            twin: random.u8(..3) == 0,
            chained,
        }
    }

    /// `kept` is the long-lived handle, and `rest` the keys below it.
    pub fn name(
        self,
        locks: &LockManager,
        kept: Option<Resource>,
        mut rest: Vec<Segment>,
    ) -> Named {
        let keys = rest.split_off(rest.len() - self.chained);
        let mut fresh = rest.iter();
        let top = kept.unwrap_or_else(|| locks.resource(fresh.next().unwrap()));
        let base = fresh.fold(top, |parent, key| parent.child(key));
        Named { base, keys }
    }
}
