//! Many transactions open on one thread, again and again, so that each kind of lane has a holder.

use grainlock::{Error, LockManager, Mode, Resource, Transaction};

use crate::support::waits;

/// On each side of the near lanes, of each annex and of the last own lane.
const OPEN: [usize; 12] = [8, 9, 72, 73, 200, 201, 456, 457, 968, 969, 970, 1100];

/// Enough bursts for the caches to be kept, the table to be biased and its annexes to be made.
fn holders(locks: &LockManager, table: &Resource, open: usize, mode: Mode) -> Vec<Transaction> {
    let burst = || {
        let hold = |row| {
            let mut txn = locks.begin();
            txn.lock(table.key(row), mode).unwrap();
            txn
        };
        (0..open).map(hold).collect::<Vec<_>>()
    };
    // Each cache samples one lock in 31.
    (0..40).for_each(|_| drop(burst()));
    burst()
}

#[test]
fn a_table_lock_sees_the_last_holder_in_any_lane() {
    for open in OPEN {
        let locks = LockManager::new();
        let table = locks.resource("db").child("table");
        let mut rival = locks.begin();
        // The rival has the first lane.
        let mut writers = holders(&locks, &table, open - 1, Mode::X);
        let last = writers.pop();
        drop(writers);
        assert_eq!(rival.try_lock(&table, Mode::S), Err(Error::Busy), "{open}");
        drop(last);
        assert_eq!(rival.try_lock(&table, Mode::X), Ok(()), "{open}");
    }
}

#[test]
fn holders_in_any_lane_upgrade_downgrade_and_wake_a_waiter() {
    let locks = LockManager::new();
    let table = locks.resource("db").child("table");
    let mut all = holders(&locks, &table, 1100, Mode::S);
    for txn in &mut all {
        txn.lock(&table, Mode::IX).unwrap();
    }
    let mut reader = locks.begin();
    let id = reader.id();
    let mut read = waits(reader.lock_async(&table, Mode::S));
    assert_eq!(locks.blockers(id).len(), all.len());
    for txn in all.iter_mut().rev() {
        assert!(read.poll().is_pending());
        txn.downgrade(&table, Mode::IS).unwrap();
    }
    read.result().unwrap();
    for txn in all {
        assert_eq!(reader.try_lock(&table, Mode::X), Err(Error::Busy));
        drop(txn);
    }
    reader.try_lock(&table, Mode::X).unwrap();
}
