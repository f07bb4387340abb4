//! A manager under test.

use std::hash::{BuildHasherDefault, Hasher};
use std::ops::Deref;

use checker::run;

use crate::{Builder, Error, LockManager, Lockable, Mode, Resource, Transaction, Usage};

#[derive(Default)]
struct Constant;

impl Hasher for Constant {
    fn write(&mut self, _bytes: &[u8]) {}

    fn finish(&self) -> u64 {
        0
    }
}

/// Settings under which every key has the same bucket, home and tag. The first key takes the home
/// link, the second is displaced, the next two fill a spill's leaf, and a fifth makes it branch.
pub fn colliding() -> Builder {
    LockManager::builder().hasher(BuildHasherDefault::<Constant>::default())
}

/// The slots for which the first array, of two buckets, has room.
pub const FIRST_CAPACITY: usize = 8;

/// Keeps the last number that it is given.
#[derive(Default)]
struct Placing(u64);

impl Hasher for Placing {
    fn write(&mut self, _bytes: &[u8]) {
        self.0 = 0;
    }

    fn write_u64(&mut self, number: u64) {
        self.0 = number;
    }

    fn finish(&self) -> u64 {
        // The inverse of the factor by which the library spreads a custom hash.
        (self.0 << 32).wrapping_mul(0xf1de_83e1_9937_733d)
    }
}

/// Settings under which a number's hash is its low 32 bits, under any parent, and a string's is 0.
/// The lowest bits choose the bucket, and the highest the home.
pub fn placed() -> Builder {
    LockManager::builder().hasher(BuildHasherDefault::<Placing>::default())
}

/// A manager, with short ways to set it up and to check it.
#[derive(Clone)]
pub struct World(LockManager);

impl World {
    /// Builds the manager.
    pub fn new(settings: Builder) -> World {
        World(settings.build().expect("valid settings"))
    }

    /// Begins a transaction on a core.
    pub fn on(&self, core: usize) -> Transaction {
        run::move_to(core);
        self.begin()
    }

    /// Begins a transaction that holds a lock.
    pub fn holding(&self, core: usize, resource: impl Lockable, mode: Mode) -> Transaction {
        let mut txn = self.on(core);
        txn.try_lock(resource, mode).expect("the lock is free");
        txn
    }

    /// Locks fresh keys until the set-up has made this many slots, and returns the keys.
    pub fn fill(&self, txn: &mut Transaction, slots: usize) -> Vec<Resource> {
        let made = || {
            run::allocations()
                .iter()
                .filter(|&&it| it == "slot")
                .count()
        };
        let mut keys = Vec::new();
        while made() < slots {
            // Under `placed` they take both homes of each bucket in turn.
            let number = keys.len() as u64;
            let key = self.resource(1 << 40 | number << 31 | (number / 2));
            txn.try_lock(&key, Mode::X).expect("the key is fresh");
            keys.push(key);
        }
        assert_eq!(made(), slots);
        keys
    }

    /// As `fill`, but leaves the slots spare in the transaction's pool, with any resizing finished.
    pub fn stock(&self, txn: &mut Transaction, slots: usize) {
        for key in self.fill(txn, slots).iter().rev() {
            txn.unlock(key).expect("it is held");
        }
        self.usage();
    }

    /// Whether a new transaction is refused the lock.
    pub fn refuses(&self, resource: impl Lockable, mode: Mode) -> bool {
        match self.on(0).try_lock(resource, mode) {
            Ok(()) => false,
            Err(Error::Busy) => true,
            Err(error) => panic!("{error}"),
        }
    }

    /// Checks that nothing is left once every transaction has ended.
    pub fn assert_empty(&self) {
        self.trim();
        assert_eq!(self.usage(), Usage::default());
    }
}

impl Deref for World {
    type Target = LockManager;

    fn deref(&self) -> &LockManager {
        &self.0
    }
}
