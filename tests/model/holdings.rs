//! What one transaction holds, in the plainest form: a map, and a copy of it for each savepoint.

use std::collections::{BTreeMap, BTreeSet};

use grainlock::{Gap, Mode};

use super::script::{Place, ancestors, is_below};

/// Why a transaction holds a part of a lock.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Origin {
    Request,
    Escalation,
    /// It is a copy of the gap of this sibling.
    Split(Place),
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Part {
    pub place: Place,
    pub origin: Origin,
    pub short: bool,
}

type Parts = BTreeMap<Part, Mode>;

/// The strongest mode that both include.
pub fn meet(a: Mode, b: Mode) -> Mode {
    (Mode::ALL.into_iter())
        .filter(|&mode| a.includes(mode) && b.includes(mode))
        .fold(Mode::N, Mode::join)
}

/// What a split gives the holder of `mode` on the new key.
pub fn split_copy(mode: Mode) -> Mode {
    match mode.gap() {
        Gap::N => Mode::N,
        Gap::S => Mode::S.with_gap(Gap::S),
        Gap::X => Mode::X.with_gap(Gap::X),
    }
}

pub fn gap_only(mode: Mode) -> Mode {
    Mode::N.with_gap(mode.gap())
}

fn add(parts: &mut Parts, part: Part, mode: Mode) {
    if mode != Mode::N {
        let held = parts.entry(part).or_insert(Mode::N);
        *held = held.join(mode);
    }
}

/// Makes some parts last as if they had been asked for.
fn adopt(parts: &mut Parts, chosen: impl Fn(&Part) -> bool) {
    for (mut part, mode) in std::mem::take(parts) {
        if chosen(&part) {
            part.origin = Origin::Request;
        }
        add(parts, part, mode);
    }
}

fn joined(parts: &Parts, wanted: impl Fn(&Part) -> bool) -> Mode {
    (parts.iter())
        .filter(|(part, _)| wanted(part))
        .fold(Mode::N, |all, (_, &mode)| all.join(mode))
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Holdings {
    now: Parts,
    /// One for each savepoint, and last one for the request in progress.
    saved: Vec<Parts>,
    /// Where it has asked for a lock, or has had a merged gap or a second copy.
    asked: BTreeSet<Place>,
}

impl Holdings {
    pub fn held(&self, place: &[u8]) -> Mode {
        joined(&self.now, |part| part.place == place)
    }

    pub fn effective(&self, place: &[u8]) -> Mode {
        ancestors(place).fold(self.held(place), |mode, above| {
            mode.join(self.held(above).implied())
        })
    }

    pub fn locks(&self) -> BTreeMap<Place, Mode> {
        let mut locks = BTreeMap::new();
        for (part, &mode) in &self.now {
            let held = locks.entry(part.place.clone()).or_insert(Mode::N);
            *held = held.join(mode);
        }
        locks
    }

    pub fn add(&mut self, part: Part, mode: Mode) {
        // An escalation goes by way of a long intention lock, which stays after it.
        if part.origin == Origin::Escalation {
            let origin = Origin::Request;
            add(
                &mut self.now,
                Part {
                    origin,
                    ..part.clone()
                },
                mode.intention(),
            );
        }
        self.asked.insert(part.place.clone());
        // A short lock that an earlier long one includes cannot outlast that, and so adds nothing.
        let long = Part {
            short: false,
            ..part.clone()
        };
        if !part.short || !self.now.get(&long).is_some_and(|it| it.includes(mode)) {
            add(&mut self.now, part, mode);
        }
    }

    pub fn save(&mut self) {
        self.saved.push(self.now.clone());
    }

    pub fn rollback(&mut self, savepoint: usize) {
        self.saved.truncate(savepoint + 1);
        self.now = self.saved[savepoint].clone();
    }

    pub fn forget(&mut self, savepoint: usize) {
        self.saved.truncate(savepoint);
    }

    /// Ends the request in progress, which began with `save`.
    pub fn conclude(&mut self, keep: bool) {
        let before = self.saved.pop().unwrap();
        if !keep {
            self.now = before;
        }
    }

    /// Whether a lock below `place` needs more than `mode` there.
    pub fn strands(&self, place: &[u8], mode: Mode) -> bool {
        (self.now.iter())
            .any(|(part, held)| is_below(&part.place, place) && !mode.includes(held.intention()))
    }

    /// What stays on `place` without the parts that `goes` picks.
    pub fn without(&self, place: &[u8], goes: impl Fn(&Part) -> bool) -> Mode {
        joined(&self.now, |part| part.place == place && !goes(part))
    }

    /// Leaves no more than `most` on `place`.
    pub fn limit(&mut self, place: &[u8], most: Mode) {
        self.weaken(|part, mode| match part.place == place {
            true => meet(mode, most),
            false => mode,
        });
    }

    pub fn downgrade(&mut self, place: &[u8], to: Mode) {
        let writes = self.without(place, |part| part.short).includes(Mode::IX);
        let here = |parts: &Parts| {
            let parts = parts.iter().filter(|(part, _)| part.place == place);
            parts
                .map(|(part, &mode)| (part.clone(), mode))
                .collect::<Parts>()
        };
        let is_unchanged: Vec<_> = (self.saved.iter())
            .map(|it| here(it) == here(&self.now))
            .collect();
        self.limit(place, to);
        // An escalation is S or X, or nothing.
        self.weaken(
            |part, mode| match part.place == place && part.origin == Origin::Escalation {
                true => mode.implied().node(),
                false => mode,
            },
        );
        // No part may include the new mode alone: U is in S with IX, and in neither.
        if self.held(place) != to {
            let part = Part {
                place: place.to_vec(),
                origin: Origin::Request,
                short: !writes,
            };
            for (saved, _) in self.saved.iter_mut().zip(is_unchanged).filter(|it| it.1) {
                add(saved, part.clone(), to.node());
            }
            self.add(part, to.node());
        }
    }

    /// Short locks below keep their short intention lock, since a rollback may yet take the long one.
    pub fn unlock_short(&mut self, place: &[u8]) {
        let needed = (self.now.iter())
            .filter(|(part, _)| part.short && is_below(&part.place, place))
            .fold(Mode::N, |needed, (_, mode)| needed.join(mode.intention()));
        self.weaken(|part, mode| match part.place == place && part.short {
            true => meet(mode, needed),
            false => mode,
        });
    }

    pub fn remove(&mut self, goes: impl Fn(&Part) -> bool) {
        self.weaken(|part, mode| if goes(part) { Mode::N } else { mode });
    }

    /// A rollback takes nothing back, so the savepoints weaken too. Copies follow their originals.
    fn weaken(&mut self, new: impl Fn(&Part, Mode) -> Mode) {
        for parts in self.saved.iter_mut().chain([&mut self.now]) {
            parts
                .iter_mut()
                .for_each(|(part, mode)| *mode = new(part, *mode));
            loop {
                let before = parts.clone();
                for (part, mode) in parts.iter_mut() {
                    if let Origin::Split(old) = &part.origin {
                        let original = joined(&before, |other| {
                            other.place == *old && other.short == part.short
                        });
                        *mode = meet(*mode, split_copy(original));
                    }
                }
                if *parts == before {
                    break;
                }
            }
            parts.retain(|_, mode| *mode != Mode::N);
        }
    }

    /// A copy that is all there is on its key weakens with its original. One that shares the key
    /// with another lock of the transaction may stay instead. These are the ways that can go.
    pub fn with_copies_kept(&self) -> Vec<Holdings> {
        let is_copy = |part: &Part| matches!(part.origin, Origin::Split(_));
        let mut ways = vec![self.clone()];
        for place in &self.asked {
            for level in 0..=self.saved.len() {
                let parts = self.saved.get(level).unwrap_or(&self.now);
                if !parts
                    .keys()
                    .any(|part| part.place == *place && is_copy(part))
                {
                    continue;
                }
                let mut kept = ways.clone();
                kept.truncate(64);
                for way in &mut kept {
                    for parts in way.saved.iter_mut().chain([&mut way.now]).skip(level) {
                        adopt(parts, |part| part.place == *place && is_copy(part));
                    }
                }
                kept.retain(|way| !ways.contains(way));
                ways.extend(kept);
            }
        }
        ways
    }

    pub fn split(&mut self, old: &[u8], new: &[u8]) {
        if self.held(new) != Mode::N {
            self.asked.insert(new.to_vec());
        }
        for parts in self.saved.iter_mut().chain([&mut self.now]) {
            for (part, mode) in parts.clone() {
                if part.place == old {
                    let copy = Part {
                        place: new.to_vec(),
                        origin: Origin::Split(old.to_vec()),
                        short: part.short,
                    };
                    add(parts, copy, split_copy(mode));
                }
            }
        }
    }

    pub fn merge(&mut self, keep: &[u8], gone: &[u8]) {
        self.asked.insert(keep.to_vec());
        for parts in self.saved.iter_mut().chain([&mut self.now]) {
            for (mut part, mode) in std::mem::take(parts) {
                if part.place == gone {
                    (part.place, part.origin) = (keep.to_vec(), Origin::Request);
                } else if part.origin == Origin::Split(gone.to_vec()) {
                    part.origin = Origin::Request;
                }
                add(parts, part, mode);
            }
        }
    }
}
