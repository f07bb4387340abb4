//! What one transaction was granted and has not given up, by the documented rules.

use std::collections::BTreeMap;

use grainlock::{Gap, Mode};

use super::tree::{Place, Tree};

/// The strongest mode that both include.
fn meet(a: Mode, b: Mode) -> Mode {
    match (a.includes(b), b.includes(a)) {
        (true, _) => b,
        (_, true) => a,
        _ => (Mode::ALL.into_iter())
            .filter(|&mode| a.includes(mode) && b.includes(mode))
            .fold(Mode::N, Mode::join),
    }
}

/// What a split gives the holder of `mode` on the new key.
fn split_copy(mode: Mode) -> Mode {
    match mode.gap() {
        Gap::N => Mode::N,
        Gap::S => Mode::S.with_gap(Gap::S),
        Gap::X => Mode::X.with_gap(Gap::X),
    }
}

#[derive(Clone, Copy, PartialEq)]
pub struct Parts {
    pub long: Mode,
    pub short: Mode,
    pub escalation: Mode,
}

impl Parts {
    const NONE: Parts = Parts {
        long: Mode::N,
        short: Mode::N,
        escalation: Mode::N,
    };

    pub fn mode(self) -> Mode {
        self.long.join(self.short).join(self.escalation)
    }

    pub fn limited(self, most: Mode) -> Parts {
        Parts {
            long: meet(self.long, most),
            short: meet(self.short, most),
            escalation: meet(self.escalation, most).implied().node(),
        }
    }
}

/// A lock that a split made.
struct Heir {
    original: Place,
    copy: Place,
    /// Whether the transaction has since got more there. The rules then let it outlast the original.
    tangled: bool,
}

#[derive(Default)]
pub struct Holdings {
    pub now: BTreeMap<Place, Parts>,
    /// For each savepoint, what was held then on the places that changed before the next.
    saved: Vec<BTreeMap<Place, Parts>>,
    shorts: Vec<Place>,
    heirs: Vec<Heir>,
    /// Each place whose mode has changed, from what and to what. The ledger takes them.
    pub changes: Vec<(Place, Mode, Mode)>,
}

impl Holdings {
    pub fn parts(&self, place: Place) -> Parts {
        *self.now.get(&place).unwrap_or(&Parts::NONE)
    }

    pub fn held(&self, place: Place) -> Mode {
        self.parts(place).mode()
    }

    pub fn savepoints(&self) -> usize {
        self.saved.len()
    }

    fn set(&mut self, place: Place, new: Parts) {
        let old = if new == Parts::NONE {
            self.heirs
                .retain(|heir| heir.original != place && heir.copy != place);
            self.now.remove(&place)
        } else {
            self.now.insert(place, new)
        };
        let old = old.unwrap_or(Parts::NONE);
        if old.short == Mode::N && new.short != Mode::N {
            self.shorts.push(place);
        }
        if old.mode() != new.mode() {
            self.changes.push((place, old.mode(), new.mode()));
        }
    }

    fn tangle(&mut self, place: Place) {
        for heir in &mut self.heirs {
            heir.tangled |= heir.copy == place;
        }
    }

    fn raise(&mut self, place: Place, change: impl Fn(&mut Parts)) {
        let old = self.parts(place);
        let mut new = old;
        change(&mut new);
        self.tangle(place);
        if new != old {
            if let Some(saved) = self.saved.last_mut() {
                saved.entry(place).or_insert(old);
            }
            self.set(place, new);
        }
    }

    pub fn grant(&mut self, tree: &Tree, place: Place, mode: Mode, short: bool) {
        let mut add = |place, mode| {
            self.raise(place, |parts| match short {
                true => parts.short = parts.short.join(mode),
                false => parts.long = parts.long.join(mode),
            });
        };
        add(place, mode);
        let intention = mode.intention();
        tree.ancestors(place)
            .for_each(|above| add(above, intention));
    }

    /// The mode that an escalation asks for, if it asks for any.
    pub fn escalated(&self, place: Place) -> Option<Mode> {
        let held = self.held(place);
        (held.node() != Mode::N).then(|| [Mode::S, Mode::X][usize::from(held.includes(Mode::IX))])
    }

    pub fn escalate(&mut self, tree: &Tree, place: Place) {
        if let Some(mode) = self.escalated(place) {
            self.grant(tree, place, mode.intention(), false);
            self.raise(place, |parts| {
                parts.escalation = parts.escalation.join(mode)
            });
        }
    }

    /// A rollback takes nothing back, so the savepoints weaken too.
    fn weaken(&mut self, place: Place, change: impl Fn(&mut Parts)) {
        for saved in &mut self.saved {
            saved.entry(place).and_modify(&change);
        }
        let mut parts = self.parts(place);
        change(&mut parts);
        self.set(place, parts);
    }

    fn weaken_with_copies(&mut self, place: Place, change: &dyn Fn(&mut Parts)) {
        let copies = self.heirs.iter().filter(|heir| heir.original == place);
        let copies = copies.map(|heir| heir.copy).collect::<Vec<_>>();
        self.weaken(place, change);
        let original = self.parts(place);
        for copy in copies {
            self.weaken_with_copies(copy, &|parts| {
                parts.long = meet(parts.long, split_copy(original.long));
                parts.short = meet(parts.short, split_copy(original.short));
            });
        }
    }

    /// Whether the rules leave open what weakening this lock does to its copies.
    pub fn has_tangled_copy(&self, place: Place) -> bool {
        (self.heirs.iter()).any(|heir| {
            heir.original == place && (heir.tangled || self.has_tangled_copy(heir.copy))
        })
    }

    /// The intention lock that some part of the children's locks needs.
    pub fn needed(&self, tree: &Tree, place: Place, part: fn(Parts) -> Mode) -> Mode {
        if tree.nodes[place].is_leaf() {
            return Mode::N;
        }
        (self.now.range(place..))
            .filter(|&(&child, &parts)| tree.parent(child) == Some(place) && part(parts) != Mode::N)
            .fold(Mode::N, |all, (_, &parts)| {
                all.join(part(parts).intention())
            })
    }

    pub fn downgrade(&mut self, place: Place, to: Mode) {
        self.weaken_with_copies(place, &|parts| *parts = parts.limited(to));
    }

    pub fn deescalate(&mut self, place: Place) {
        self.weaken_with_copies(place, &|parts| parts.escalation = Mode::N);
    }

    /// Short locks below keep their short intention lock, since a rollback may yet take the long one.
    pub fn unlock_short(&mut self, tree: &Tree, place: Place) {
        let needed = self.needed(tree, place, |parts| parts.short);
        self.weaken_with_copies(place, &|parts| parts.short = meet(parts.short, needed));
    }

    pub fn release_short(&mut self) {
        for place in std::mem::take(&mut self.shorts) {
            self.weaken(place, |parts| parts.short = Mode::N);
        }
    }

    pub fn save(&mut self) {
        self.saved.push(BTreeMap::new());
    }

    pub fn rollback(&mut self, savepoint: usize) {
        for saved in self.saved.split_off(savepoint).into_iter().rev() {
            (saved.into_iter()).for_each(|(place, parts)| self.set(place, parts));
        }
        self.save();
    }

    pub fn forget(&mut self, savepoint: usize) {
        let forgotten = self.saved.split_off(savepoint);
        if let Some(earlier) = self.saved.last_mut() {
            for (place, parts) in forgotten.into_iter().flatten() {
                earlier.entry(place).or_insert(parts);
            }
        }
    }

    pub fn end(&mut self) {
        let changes = self
            .now
            .iter()
            .map(|(&place, parts)| (place, parts.mode(), Mode::N));
        *self = Holdings {
            changes: changes.collect(),
            ..Holdings::default()
        };
    }

    /// Adds `copy` of the lock on `from` to that on `to`, now and at every savepoint.
    fn inherit(&mut self, from: Place, to: Place, copy: fn(Mode) -> Mode) {
        let joined = |own: Parts, original: Parts| Parts {
            long: own.long.join(copy(original.long)),
            short: own.short.join(copy(original.short)),
            ..own
        };
        let mut original = self.parts(from);
        let mut own = self.parts(to);
        self.set(to, joined(own, original));
        for saved in self.saved.iter_mut().rev() {
            original = *saved.get(&from).unwrap_or(&original);
            own = *saved.get(&to).unwrap_or(&own);
            saved.insert(to, joined(own, original));
        }
    }

    /// Nothing is held on `new`.
    pub fn split(&mut self, old: Place, new: Place) {
        if self.held(old).gap() != Gap::N {
            self.inherit(old, new, split_copy);
            self.heirs.push(Heir {
                original: old,
                copy: new,
                tangled: false,
            });
        }
    }

    pub fn merge(&mut self, keep: Place, gone: Place) {
        self.tangle(keep);
        self.inherit(gone, keep, |mode| Mode::N.with_gap(mode.gap()));
        self.weaken(gone, |parts| *parts = Parts::NONE);
    }
}
