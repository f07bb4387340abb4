//! The random moves from which episodes are made. Each is run as soon as it is chosen.

use fastrand::Rng;
use grainlock::{Gap, Mode};

use super::run::Run;
use super::script::{Ask, Call, Reply, Step, Who};
use super::tree::{Name, PRIVATE, Place};
use crate::crossings::due;
use crate::gauge::Gauge;

pub const GAP_S: Mode = Mode::N.with_gap(Gap::S);

/// Where an episode's locks fall.
#[derive(Clone, Copy)]
pub struct Shape {
    pub root: u32,
    pub first_table: u32,
    pub tables: u32,
    /// The segments of a row's path, from 2 for a row of the root.
    pub depth: usize,
    pub rows: u32,
    /// The length of the rows' keys, or 0 for numbers.
    pub key_length: usize,
    /// One request in this many is a write.
    pub write_odds: u32,
}

pub struct Generator<'a> {
    pub run: &'a mut Run,
    pub(super) random: Rng,
    pub(super) shape: Shape,
    /// The first of the keys that no other thread uses, and how many of them splits have taken.
    pub(super) private: u32,
    splits: u32,
    /// The value of each threshold that is not slow.
    sizes: Vec<(Gauge, usize)>,
}

impl<'a> Generator<'a> {
    pub fn new(run: &'a mut Run, thread: u32) -> Generator<'a> {
        Generator {
            run,
            random: Rng::with_seed(0),
            shape: Shape {
                root: 0,
                first_table: 0,
                tables: 1,
                depth: 3,
                rows: 1,
                key_length: 0,
                write_odds: 1,
            },
            private: PRIVATE * (thread + 1),
            splits: 0,
            sizes: (due().filter(|(threshold, _)| !threshold.slow))
                .map(|(threshold, value)| (threshold.gauges[0], value))
                .collect(),
        }
    }

    pub(super) fn one_in(&mut self, odds: u32) -> bool {
        self.random.u32(..odds) == 0
    }

    pub(super) fn pick<T: Copy>(&mut self, items: &[T]) -> T {
        items[self.random.usize(..items.len())]
    }

    /// A size at or beside a threshold of the gauge.
    pub(super) fn near(&mut self, gauge: Gauge) -> usize {
        let sizes = self.sizes.iter().filter(|size| size.0 == gauge);
        let sizes = sizes.map(|size| size.1).collect::<Vec<_>>();
        let size = self.random.choice(sizes).unwrap_or(8);
        (size + self.random.usize(..4)).saturating_sub(1).max(1)
    }

    pub(super) fn reshape(&mut self) {
        let deep = self.near(Gauge::Depth).max(2);
        let long = self.near(Gauge::KeyLength).max(4);
        let wide = self.near(Gauge::ParentsAtEnd) as u32;
        self.shape = Shape {
            root: self.pick(&[0, 0, 0, 1]),
            first_table: self.pick(&[0, 0, 1, wide]),
            tables: self.pick(&[1, 1, 2, 5, 20, wide]),
            depth: self.pick(&[2, 3, 3, 3, 3, 3, 3, 4, 4, 4, 5, deep]),
            rows: self.pick(&[3, 12, 200]),
            key_length: self.pick(&[0, 0, 0, 0, 5, 16, long, long, 3 * long]),
            write_odds: self.pick(&[1, 2, 4, 1000]),
        };
    }

    /// The parent of the rows of one of the shape's tables.
    pub(super) fn parent(&mut self, table: u32) -> Place {
        let tree = &mut self.run.tree;
        let mut place = tree.child(None, Name::number(self.shape.root));
        for level in 2..self.shape.depth {
            // Deep paths part at the table and again just above the row.
            let number = match level {
                2 if self.shape.depth == 3 => self.shape.first_table + table,
                2 => (self.shape.first_table + table) % 3,
                _ if level + 1 == self.shape.depth => self.shape.first_table + table,
                _ => 0,
            };
            let length = if number % 5 == 4 {
                self.shape.key_length
            } else {
                0
            };
            place = tree.child(Some(place), Name { number, length });
        }
        place
    }

    pub(super) fn row(&mut self, parent: Place, number: u32) -> Place {
        let length = self.shape.key_length;
        self.run.tree.child(Some(parent), Name { number, length })
    }

    pub(super) fn any_row(&mut self) -> Place {
        let table = self.random.u32(..self.shape.tables);
        let parent = self.parent(table);
        let number = self.random.u32(..self.shape.rows);
        self.row(parent, number)
    }

    /// Mostly the place itself, and else an ancestor.
    fn or_above(&mut self, mut place: Place, odds: u32) -> Place {
        while let Some(parent) = self.run.tree.parent(place).filter(|_| self.one_in(odds)) {
            place = parent;
        }
        place
    }

    /// One of a transaction's locks.
    pub(super) fn held(&mut self, who: Who) -> Option<Place> {
        let places = &self.run.ledger.members.get(who)?.now;
        if places.len() < 64 {
            return self.random.choice(places.keys()).copied();
        }
        let from = self.random.usize(..=*places.last_key_value()?.0);
        places.range(from..).next().map(|(&place, _)| place)
    }

    pub(super) fn lock_count(&self, who: Who) -> usize {
        (self.run.ledger.members.get(who)).map_or(0, |holdings| holdings.now.len())
    }

    pub(super) fn savepoints(&self, who: Who) -> usize {
        (self.run.ledger.members.get(who)).map_or(0, |holdings| holdings.savepoints())
    }

    /// The lowest number from `first` that is not in use.
    pub(super) fn vacant(&self, first: Who) -> Who {
        (first..)
            .find(|&who| !self.run.driver.is_open(who))
            .unwrap()
    }

    pub(super) fn plain_mode(&mut self) -> Mode {
        if self.one_in(self.shape.write_odds) {
            Mode::X
        } else {
            Mode::S
        }
    }

    fn any_mode(&mut self) -> Mode {
        match self.random.u32(..8) {
            0 => self.pick(&Mode::ALL[1..]),
            1 => self.pick(&[
                GAP_S,
                GAP_S,
                Mode::S.with_gap(Gap::S),
                Mode::N.with_gap(Gap::X),
            ]),
            _ => self.plain_mode(),
        }
    }

    pub(super) fn call(&mut self, who: Who, call: Call) -> Option<Reply> {
        self.run.step(Step::By(who, call))
    }

    pub(super) fn lock(&mut self, who: Who, place: Place, mode: Mode) -> bool {
        self.call(who, Call::Lock(Ask::new(place, mode))) == Some(Reply::Ok)
    }

    /// A newcomer tries a place and each ancestor. Unlike introspection, this goes to the table.
    pub(super) fn probe(&mut self, place: Place) {
        let rival = self.vacant(0);
        let path = [place].into_iter().chain(self.run.tree.ancestors(place));
        for place in path.collect::<Vec<_>>() {
            let mode = self.pick(&[Mode::X.with_gap(Gap::X), Mode::X, Mode::S]);
            if self.lock(rival, place, mode) {
                self.call(rival, Call::End);
            }
        }
        self.call(rival, Call::End);
    }

    /// A newcomer tries for some of a transaction's locks.
    pub(super) fn probe_holder(&mut self, who: Who, count: usize) {
        let rival = self.vacant(0);
        for _ in 0..count {
            if let Some(place) = self.held(who) {
                self.lock(rival, place, Mode::X.with_gap(Gap::X));
            }
        }
        self.call(rival, Call::End);
        if let Some(place) = self.held(who) {
            self.probe(place);
        }
    }

    /// Puts a key that was never used into the gap of `old`.
    pub(super) fn split(&mut self, old: Place) -> Option<Place> {
        let parent = self.run.tree.parent(old)?;
        self.splits += 1;
        let new = self.row(parent, self.private + PRIVATE - self.splits);
        self.run.step(Step::Split(old, new));
        Some(new)
    }

    /// Takes a gap, and then splits it, or merges it into a neighbour's.
    fn reshape_gap(&mut self, who: Who, near: Place) {
        let Some(parent) = self.run.tree.parent(near) else {
            return;
        };
        let number = self.private + PRIVATE / 2 + self.random.u32(..50);
        let key = self.row(parent, number);
        let mut ask = Ask::new(key, self.pick(&[GAP_S, GAP_S, Mode::N.with_gap(Gap::X)]));
        ask.short = self.one_in(4);
        self.call(who, Call::Lock(ask));
        let changed = match self.one_in(2) {
            true => self.split(key).unwrap(),
            false => {
                self.run.step(Step::Merge(near, key));
                near
            }
        };
        if self.one_in(3) {
            self.probe(changed);
        }
    }

    /// Any one call, or a few that belong together. With `gentle`, the transaction keeps most of
    /// what it has, and does not wait.
    pub(super) fn stir(&mut self, who: Who, gentle: bool) {
        if self.run.ledger.waiting.contains_key(&who) {
            if self.one_in(4) {
                let call = if self.one_in(2) {
                    Call::Cancel
                } else {
                    Call::End
                };
                self.call(who, call);
            }
            return;
        }
        let row = self.any_row();
        let held = self.held(who).unwrap_or(row);
        let savepoints = self.savepoints(who);
        let savepoint = self.random.usize(..savepoints.max(1));
        let call = match self.random.u32(..64) {
            0..4 if !gentle => Call::End,
            4..7 if savepoints < 6 => Call::Savepoint,
            7..10 if savepoints > 0 && !gentle => Call::Rollback(savepoint),
            10 if savepoints > 0 && !gentle => Call::Forget(savepoint),
            11..13 if !gentle => Call::ReleaseShort,
            13..15 => Call::UnlockShort(held),
            15..20 => Call::Downgrade(held, Mode::N),
            20..23 => Call::Downgrade(
                held,
                self.pick(&[Mode::S, Mode::S, Mode::IS, Mode::IX, GAP_S]),
            ),
            23..25 if !gentle => Call::Escalate(self.run.tree.parent(held).unwrap_or(held)),
            25..28 if !gentle => Call::Deescalate(self.or_above(held, 2)),
            28..30 => {
                let mut places = (0..5).map(|_| self.any_row()).collect::<Vec<_>>();
                places.sort_unstable();
                places.dedup();
                let locks = places
                    .iter()
                    .map(|&place| (place, self.any_mode()))
                    .collect();
                if self.one_in(2) {
                    Call::All(locks)
                } else {
                    Call::Available(locks)
                }
            }
            30..32 => return self.reshape_gap(who, held),
            32 => {
                self.split(held);
                return;
            }
            33 => return self.probe(held),
            34 if self.one_in(8) => {
                let step = [Step::Trim, Step::DropHandles][self.random.usize(..2)].clone();
                return drop(self.run.step(step));
            }
            choice => {
                let place = if choice % 4 == 0 { held } else { row };
                Call::Lock(Ask {
                    place: if gentle {
                        place
                    } else {
                        self.or_above(place, 8)
                    },
                    mode: self.any_mode(),
                    short: self.one_in(5),
                    wait: !gentle && self.one_in(3),
                    handle: self.one_in(8),
                })
            }
        };
        self.call(who, call);
    }
}
