//! A few resources, and the many ways to name each of them.

use std::sync::Mutex;

use fastrand::Rng;
use grainlock_loom_tests::*;

pub const MOST: usize = 14;
/// Keys of two sizes of slot.
pub const WORDS: [&str; 4] = ["a", "b-0123456789", "c", "d-0123456789"];

/// A mode for each resource.
pub type Modes = [Mode; MOST];
pub const NONE: Modes = [Mode::N; MOST];

pub fn gap_of(mode: Mode) -> Mode {
    Mode::N.with_gap(mode.gap())
}

/// How many resources have a lock.
pub fn count(modes: &Modes) -> usize {
    modes.iter().filter(|&&it| it != Mode::N).count()
}

pub struct Tree {
    pub locks: World,
    pub paths: Vec<Vec<usize>>,
    names: Vec<Path>,
    parents: Vec<Option<usize>>,
    /// Whether keys are words or numbers.
    pub has_words: bool,
    /// The handles that threads share, and how many uses in eight take those. No step is taken under the mutex.
    handles: Mutex<Vec<Option<Resource>>>,
    sharing: u32,
}

/// Runs some code with a name for a resource: a handle, and up to two chained keys.
macro_rules! named {
    ($tree:expr, $rng:expr, $at:expr, $name:ident => $code:expr) => {{
        let (base, keys) = $tree.base($rng, $at);
        let word = |key: usize| $crate::tree::WORDS[key];
        match (keys, $tree.has_words) {
            (&[a], false) => named!($name = base.key(a), $code),
            (&[a], true) => named!($name = base.key(word(a)), $code),
            (&[a, b], false) => named!($name = base.key(a).key(b), $code),
            (&[a, b], true) => named!($name = base.key(word(a)).key(word(b)), $code),
            _ => named!($name = &base, $code),
        }
    }};
    ($name:ident = $value:expr, $code:expr) => {{
        let $name = $value;
        $code
    }};
}

impl Tree {
    pub fn new(locks: World, size: usize, depth: usize, rng: &mut Rng) -> Tree {
        let mut paths = Vec::<Vec<usize>>::new();
        let mut parents = Vec::new();
        for _ in 0..2 * size {
            let parent = rng.usize(..=paths.len()).checked_sub(1);
            let parent = parent.filter(|&it| paths[it].len() < depth);
            let mut path = parent.map_or(Vec::new(), |it| paths[it].clone());
            path.push(rng.usize(..WORDS.len()).min(rng.usize(..WORDS.len())));
            if !paths.contains(&path) && paths.len() < size {
                paths.push(path);
                parents.push(parent);
            }
        }
        let mut tree = Tree {
            locks,
            names: Vec::new(),
            handles: Mutex::new(vec![None; paths.len()]),
            paths,
            parents,
            has_words: rng.u32(..4) == 0,
            sharing: rng.choice([0, 0, 4, 7, 8]).unwrap(),
        };
        tree.names = (0..tree.len())
            .map(|at| tree.handle(rng, at).path())
            .collect();
        (0..tree.len()).for_each(|at| tree.share(at, None));
        tree
    }

    pub fn len(&self) -> usize {
        self.paths.len()
    }

    pub fn find(&self, path: &Path) -> usize {
        self.names.iter().position(|it| it == path).unwrap()
    }

    pub fn is_leaf(&self, at: usize) -> bool {
        !self.parents.contains(&Some(at))
    }

    pub fn siblings(&self, at: usize) -> impl Iterator<Item = usize> {
        (0..self.len()).filter(move |&it| it != at && self.parents[it] == self.parents[at])
    }

    pub fn ancestors(&self, at: usize) -> impl Iterator<Item = usize> {
        std::iter::successors(self.parents[at], |&at| self.parents[at])
    }

    pub fn handle(&self, rng: &mut Rng, at: usize) -> Resource {
        let is_shared = rng.u32(..8) < self.sharing;
        let shared = is_shared.then(|| self.handles.lock().unwrap()[at].clone());
        shared.flatten().unwrap_or_else(|| {
            let handle = match *self.paths[at].last().unwrap() {
                key if self.has_words => self.sibling(rng, at, WORDS[key]),
                key => self.sibling(rng, at, key),
            };
            if is_shared {
                self.share(at, Some(handle.clone()));
            }
            handle
        })
    }

    /// A new handle under a resource's parent.
    pub fn sibling(&self, rng: &mut Rng, at: usize, key: impl AsKey) -> Resource {
        match self.parents[at] {
            Some(parent) => self.handle(rng, parent).child(key),
            None => self.locks.resource(key),
        }
    }

    pub fn share(&self, at: usize, handle: Option<Resource>) {
        let old = std::mem::replace(&mut self.handles.lock().unwrap()[at], handle);
        drop(old);
    }

    /// A handle to a resource or one of its two nearest ancestors, and the keys that lead down from that.
    pub fn base(&self, rng: &mut Rng, at: usize) -> (Resource, &[usize]) {
        let above = self.ancestors(at).take(rng.choice([0, 1, 1, 2]).unwrap());
        let base = above.last().unwrap_or(at);
        let keys = &self.paths[at][self.paths[base].len()..];
        (self.handle(rng, base), keys)
    }

    /// Some modes with a further lock and its intention locks.
    pub fn with(&self, mut modes: Modes, at: usize, mode: Mode) -> Modes {
        modes[at] = modes[at].join(mode);
        for above in self.ancestors(at) {
            modes[above] = modes[above].join(mode.intention());
        }
        modes
    }

    pub fn effective(&self, modes: &Modes, at: usize) -> Mode {
        let implied = self.ancestors(at).map(|above| modes[above].implied());
        implied.fold(modes[at], Mode::join)
    }
}
