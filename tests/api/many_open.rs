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

/// A slot has room for only 13 bits of its inserter's number, and for those only beside a position under 2,048.
#[test]
fn the_holder_of_a_row_is_found_whatever_its_number_and_the_length_of_its_log() {
    let locks = LockManager::new();
    let table = locks.resource("table");
    let mut all: Vec<_> = (0..9000).map(|_| locks.begin()).collect();
    let mut held = Vec::new();
    for (number, txn) in all.iter_mut().enumerate() {
        let rows = if number % 4000 == 7 { 5000 } else { 1 };
        for row in 0..rows {
            txn.lock(table.key((number, row)), Mode::X).unwrap();
            if (number % 100 == 0 || row > 0) && row % 100 == 0 {
                held.push(((number, row), txn.id()));
            }
        }
    }
    let mut asker = locks.begin();
    let id = asker.id();
    for (row, holder) in held {
        let _request = waits(asker.lock_async(table.key(row), Mode::S));
        assert_eq!(locks.blockers(id), [holder], "{row:?}");
    }
}
