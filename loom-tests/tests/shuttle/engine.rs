//! A toy database, and a ledger of who may read and write what that knows nothing of the manager.

use std::collections::BTreeSet;
use std::sync::Mutex;

use fastrand::Rng;
use grainlock_loom_tests::*;

pub const TABLES: usize = 2;

/// Savepoints, short locks, async requests, cancellation and explicit escalation are always in use.
#[derive(Clone, Copy)]
pub struct Features {
    pub dynamic: bool,
    /// The policies to choose from, under a tight budget. With none there is no budget.
    pub policies: &'static [Escalation],
    pub gaps: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Item {
    Table(usize),
    Row(usize, u8),
    /// A value in the index, whether or not it is a key now.
    Value(u8),
}

impl Item {
    fn overlaps(self, other: Item) -> bool {
        match (self, other) {
            (Item::Table(a), Item::Row(b, _)) | (Item::Row(a, _), Item::Table(b)) => a == b,
            _ => self == other,
        }
    }
}

/// It enters the ledger after its lock is granted, and leaves before the lock does.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Right {
    pub worker: usize,
    pub item: Item,
    pub writes: bool,
    /// How many savepoints the transaction had.
    pub depth: usize,
}

pub struct Database {
    pub locks: World,
    pub features: Features,
    pub tables: [Resource; TABLES],
    pub index: Resource,
    /// The keys of the index, under its latch. Key 0 stays, and a gap belongs to the key before it.
    pub keys: shuttle::sync::Mutex<BTreeSet<u8>>,
    /// The standard mutexes are invisible to shuttle, and never held across a step.
    pub cancellers: Mutex<Vec<Canceller>>,
    ledger: Mutex<Vec<Right>>,
    pub policy: Option<Escalation>,
    budget: Option<usize>,
}

impl Database {
    pub fn new(features: Features, rng: &mut Rng) -> Database {
        use DeadlockPolicy::{Detect, WaitDie, WoundWait};
        let mut settings = if rng.bool() {
            colliding()
        } else {
            LockManager::builder()
        };
        settings = settings.deadlock([Detect, Detect, WaitDie, WoundWait][rng.usize(..4)]);
        if features.dynamic {
            settings = settings.granularity(Granularity::Dynamic);
        }
        let policy = rng.choice(features.policies).copied();
        let budget = policy.map(|_| rng.usize(2..=8));
        if let Some((policy, budget)) = policy.zip(budget) {
            settings = settings.budget(budget).escalation(policy);
        }
        let locks = World::new(settings);
        let root = locks.resource("db");
        Database {
            tables: std::array::from_fn(|table| root.child(table)),
            index: root.child("index"),
            keys: shuttle::sync::Mutex::new(BTreeSet::from([0, 3])),
            cancellers: Mutex::default(),
            ledger: Mutex::default(),
            locks,
            features,
            policy,
            budget,
        }
    }

    pub fn grant(&self, new: Right) {
        let mut ledger = self.ledger.lock().unwrap();
        let clash = ledger.iter().copied().find(|old| {
            old.worker != new.worker && old.item.overlaps(new.item) && (old.writes || new.writes)
        });
        ledger.push(new);
        drop(ledger);
        assert_eq!(clash, None, "{new:?} was granted");
    }

    pub fn revoke(&self, worker: usize, gone: impl Fn(&Right) -> bool) {
        let mut ledger = self.ledger.lock().unwrap();
        ledger.retain(|right| right.worker != worker || !gone(right));
    }

    pub fn weaken(&self, worker: usize, item: Item) {
        for right in self.ledger.lock().unwrap().iter_mut() {
            right.writes &= (right.worker, right.item) != (worker, item);
        }
    }

    /// No lock is left, and the budget is neither smaller nor larger than it was.
    pub fn assert_idle(&self) {
        assert_eq!(self.locks.snapshot().locks, []);
        if let Some(budget) = self.budget {
            let mut txn = self.locks.on(0);
            let mut take = |key| txn.try_lock(self.locks.resource(key), Mode::X);
            (0..budget).for_each(|key| take(key).unwrap());
            assert!(matches!(take(budget), Err(Error::Exhausted { .. })));
        }
        self.locks.assert_empty();
    }
}
