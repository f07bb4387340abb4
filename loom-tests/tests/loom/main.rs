//! Loom models of the real source, through the public interface.

mod annexes;
mod bias;
mod caches;
mod cells;
mod covers;
mod cycles;
mod escalation;
mod gaps;
mod glances;
mod handles;
mod index;
mod queues;
mod ranges;
mod readers;
mod resizing;
mod shelves;
mod slabs;
mod table;
mod waits;

use checker::site::Action;
use grainlock_loom_tests::*;

/// How often a lock entered a cell, changed in it or left it.
fn cell_changes(race: &Race) -> usize {
    race.steps_in("cells.rs", "change", Action::Update)
        + race.steps_in("cells.rs", "order", Action::Update)
}

/// How many slots were released by taking their links back.
fn taken_back(race: &Race) -> usize {
    let swaps = |action| race.steps_in("buckets/mod.rs", "take_back", action);
    swaps(Action::Update) - swaps(Action::Failure)
}

/// A manager whose keys all collide, three root resources, and data for locks to guard.
#[derive(Clone)]
struct Scene {
    locks: World,
    a: Resource,
    b: Resource,
    c: Resource,
    data: Data,
}

impl Scene {
    fn new() -> Scene {
        Scene::with(colliding())
    }

    fn with(settings: Builder) -> Scene {
        let locks = World::new(settings);
        let [a, b, c] = ["a", "b", "c"].map(|key| locks.resource(key));
        let data = Data::default();
        Scene {
            locks,
            a,
            b,
            c,
            data,
        }
    }

    /// A transaction on each core. The first is the older.
    fn pair(&self) -> (Transaction, Transaction) {
        (self.locks.on(0), self.locks.on(1))
    }

    /// Makes `a` hot, so that the next intention lock on it goes into a cell.
    fn heat(&self, core: usize) {
        drop(self.locks.holding(core, self.a.key(0), Mode::S));
    }

    /// Makes `a` biased, so that a core's first cache enters its cell with plain stores.
    fn bias(&self, core: usize) {
        (0..4).for_each(|_| self.heat(core));
    }

    /// Turns a transaction's locks below `a` into notes, and publishes them again.
    fn there_and_back(&self, txn: &mut Transaction) {
        txn.escalate(&self.a).unwrap();
        txn.deescalate(&self.a).unwrap();
    }

    /// Races IX on `a` against S on it, of which at most one is granted. No row follows the intention
    /// lock, since its CAS would stand in for a missing fence.
    fn enter_against_reader(
        &self,
        mut one: Transaction,
        mut two: Transaction,
    ) -> ((bool, Transaction), (bool, Transaction), Race) {
        let (entered, read, race) = race(
            self,
            move |s| (one.try_lock(&s.a, Mode::IX).is_ok(), one),
            move |s| (s.attempt(&mut two, &s.a, Mode::S), two),
        );
        assert!(!(entered.0 && read.0));
        (entered, read, race)
    }

    /// Waits for the lock, and uses the data as its mode allows.
    #[track_caller]
    fn access(&self, txn: &mut Transaction, resource: impl Lockable, mode: Mode) -> u32 {
        txn.lock(resource, mode).unwrap();
        self.touch(mode)
    }

    /// As `access`, but gives up if the lock is busy.
    #[track_caller]
    fn attempt(&self, txn: &mut Transaction, resource: impl Lockable, mode: Mode) -> bool {
        match txn.try_lock(resource, mode) {
            Ok(()) => self.touch(mode),
            Err(Error::Busy) => return false,
            Err(error) => panic!("{error}"),
        };
        true
    }

    #[track_caller]
    fn touch(&self, mode: Mode) -> u32 {
        if mode == Mode::X {
            self.data.write();
        }
        self.data.read()
    }
}
