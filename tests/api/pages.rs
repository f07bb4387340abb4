//! Rows below one page in a row. A transaction remembers its last page, and must not trust that for
//! longer than it is true.

use grainlock::{Error, LockManager, Mode, Request, Resource, Transaction, Wait};

use crate::support::{holdings, plain, several};

fn is_refused(locks: &LockManager, table: &Resource, page: u64, mode: Mode) -> bool {
    locks.begin().try_lock(table.key(page), mode) == Err(Error::Busy)
}

#[test]
fn a_page_of_one_table_is_not_that_of_another() {
    plain(|locks, table| {
        // Past a manager's first thousand, a new handle is not bound at once.
        for crowd in [0, 1100] {
            for number in 0..crowd {
                let parent = table.child(("crowd", number));
                locks.begin().lock(parent.key(0), Mode::S).unwrap();
            }
            let tables = [table.child("a"), table.child("b")];
            let mut txn = locks.begin();
            for (row, table) in tables.iter().cycle().take(4).enumerate() {
                txn.lock(table.key(7).key(row), Mode::X).unwrap();
                assert_eq!(txn.held(table.key(7).key(row)), Mode::X);
                assert!(is_refused(locks, table, 7, Mode::S));
            }
        }
    });
}

#[test]
fn a_page_that_was_given_up_is_locked_again() {
    let ways: [fn(&mut Transaction, &Resource); 4] = [
        |txn, table| {
            let start = txn.savepoint();
            txn.lock(table.key(7).key(1), Mode::X).unwrap();
            txn.rollback(&start).unwrap();
        },
        |txn, table| {
            txn.lock(table.key(7).key(1), Mode::X).unwrap();
            txn.unlock(table.key(7).key(1)).unwrap();
            txn.unlock(table.key(7)).unwrap();
        },
        |txn, table| {
            txn.lock(table.key(7).key(1), Mode::X).unwrap();
            txn.downgrade(table.key(7).key(1), Mode::S).unwrap();
            txn.downgrade(table.key(7), Mode::IS).unwrap();
        },
        |txn, table| {
            let batch = [1, 9].map(|row| (table.key(7).key(row), Mode::X));
            assert_eq!(txn.lock_all(batch, Wait::Never), Err(Error::Busy));
        },
    ];
    plain(|locks, table| {
        for give_up in ways {
            let [mut reader, mut txn] = several(locks);
            reader.lock(table.key(7).key(9), Mode::S).unwrap();
            txn.lock(table.key(8), Mode::X).unwrap();
            give_up(&mut txn, table);
            assert!(!is_refused(locks, table, 7, Mode::S));
            txn.lock(table.key(7).key(2), Mode::X).unwrap();
            assert!(is_refused(locks, table, 7, Mode::S));
        }
    });
}

#[test]
fn a_page_does_not_outlast_its_transaction() {
    plain(|locks, table| {
        for row in 0..600 {
            let mut txn = locks.begin();
            txn.lock(table.key(7).key(row), Mode::X).unwrap();
            assert_eq!((txn.lock_count(), txn.held(table.key(7))), (4, Mode::IX));
        }
    });
}

#[test]
fn a_page_is_strengthened_and_outlasts_a_look_at_another() {
    plain(|locks, table| {
        let [mut txn] = several(locks);
        let short = Request::new(Mode::X).short();
        txn.lock(table.key(8).key(1), Mode::S).unwrap();
        txn.lock(table.key(7).key(1), Mode::S).unwrap();
        txn.lock_with(table.key(7).key(2), short).unwrap();
        txn.lock(table.key(7).key(3), Mode::X).unwrap();
        assert_eq!(txn.held(table.key(8).key(1)), Mode::S);
        txn.lock(table.key(7).key(4), Mode::S).unwrap();
        txn.release_short();
        let expected = [
            "IX db",
            "IX db/t",
            "IX db/t/7",
            "S db/t/7/1",
            "X db/t/7/3",
            "S db/t/7/4",
            "IS db/t/8",
            "S db/t/8/1",
        ];
        assert_eq!(holdings(locks, 1), expected);
    });
}
