//! A manager under test.

use std::hash::{BuildHasherDefault, Hasher};
use std::ops::Deref;

use checker::run;

use crate::{Builder, Error, LockManager, Lockable, Mode, Transaction, Usage};

#[derive(Default)]
struct Constant;

impl Hasher for Constant {
    fn write(&mut self, _bytes: &[u8]) {}

    fn finish(&self) -> u64 {
        0
    }
}

/// Settings under which every key has the same home, tag and route. The first key takes the home
/// link, the second is displaced in the root bucket, and every two more need an overflow block.
pub fn colliding() -> Builder {
    LockManager::builder().hasher(BuildHasherDefault::<Constant>::default())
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
