//! Rows below a coarse lock of the transaction's own.

use grainlock::{Error, LockManager, Mode, Resource};

use crate::support::{ConstantHash, both, holdings, plain, several};

fn is_refused(locks: &LockManager, table: &Resource, row: u64, mode: Mode) -> bool {
    locks.begin().try_lock(table.key(row), mode) == Err(Error::Busy)
}

#[test]
fn a_row_that_was_locked_before_the_table_is_not_noted_too() {
    let test = |locks: &LockManager, table: &Resource| {
        // Enough rows that some are away from home, or in a spill. Another reader had the odd ones first.
        let [mut other, mut txn] = several(locks);
        for row in 0..60 {
            if row % 2 == 1 {
                other.lock(table.key(row), Mode::S).unwrap();
            }
            txn.lock(table.key(row), Mode::S).unwrap();
        }
        txn.lock(table, Mode::S).unwrap();
        for row in (0..90).chain(0..90) {
            txn.lock(table.key(row), Mode::S).unwrap();
        }
        drop(other);
        txn.downgrade(table, Mode::IS).unwrap();
        assert_eq!(holdings(locks, 2).len(), 92);
        for row in 0..90 {
            assert!(is_refused(locks, table, row, Mode::X), "{row}");
            txn.unlock(table.key(row)).unwrap();
            assert!(!is_refused(locks, table, row, Mode::X), "{row}");
        }
    };
    plain(test);
    both(LockManager::builder().hasher(ConstantHash::default()), test);
}

#[test]
fn a_write_below_a_read_lock_is_seen_by_others() {
    plain(|locks, table| {
        let [mut reader, mut txn] = several(locks);
        reader.lock(table.key(1), Mode::S).unwrap();
        txn.lock(table, Mode::S).unwrap();
        assert_eq!(txn.try_lock(table.key(1), Mode::X), Err(Error::Busy));
        // One row is new, one is noted first, and one is written twice.
        for (row, mode) in [(2, Mode::X), (3, Mode::S), (3, Mode::X), (2, Mode::X)] {
            txn.lock(table.key(row), mode).unwrap();
            assert_eq!(is_refused(locks, table, row, Mode::S), mode == Mode::X);
        }
        assert_eq!((txn.held(table), txn.lock_count()), (Mode::SIX, 4));
    });
}

#[test]
fn the_budget_counts_the_writes_and_not_the_reads() {
    both(LockManager::builder().budget(1000), |locks, table| {
        let mut txn = locks.begin();
        txn.lock(table, Mode::SIX).unwrap();
        let before = locks.usage().counted;
        for row in 0..50 {
            let mode = if row % 5 == 0 { Mode::X } else { Mode::S };
            txn.lock(table.key(row), mode).unwrap();
        }
        assert_eq!(locks.usage().counted - before, 10);
    });
}

#[test]
fn notes_stop_exactly_at_their_limit() {
    both(LockManager::builder().note_limit(10), |locks, table| {
        for rows in [10, 11] {
            let mut txn = locks.begin();
            txn.lock(table, Mode::S).unwrap();
            for row in 0..rows {
                txn.lock(table.key(row), Mode::S).unwrap();
            }
            match txn.downgrade(table, Mode::IS) {
                Ok(()) => assert_eq!(rows, 10),
                Err(error) => assert!(rows == 11 && matches!(error, Error::NotesDropped { .. })),
            }
        }
    });
}

#[test]
fn a_row_in_a_spill_is_not_noted_too() {
    let locks = LockManager::new();
    let table = locks.resource("t");
    let mut txn = locks.begin();
    let mut rows = 0;
    while locks.usage().overflow_blocks < 3 {
        for row in rows..rows + 1000 {
            txn.lock(table.key(row), Mode::S).unwrap();
        }
        rows += 1000;
    }
    txn.lock(&table, Mode::S).unwrap();
    for row in 0..rows {
        txn.lock(table.key(row), Mode::S).unwrap();
    }
    assert_eq!(txn.lock_count(), rows + 1);
}
