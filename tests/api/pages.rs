//! Rows below pages. A cache guesses where its transaction has a page, and must not trust a guess
//! that was made for another page or transaction.

use grainlock::{Error, LockManager, Mode, Request, Resource, Transaction, Wait};

use crate::support::{ConstantHash, both, holdings, plain, several};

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

/// With one hash for all keys, every guess is for the last ancestor that was taken.
fn with_any_hash(test: impl Fn(&LockManager, &Resource)) {
    plain(&test);
    both(LockManager::builder().hasher(ConstantHash::default()), test);
}

#[test]
fn each_row_is_below_its_own_page_however_many_there_are() {
    with_any_hash(|locks, table| {
        for pages in [2u64, 127, 128, 129, 300] {
            let mut txn = locks.begin();
            for (row, mode) in [(0, Mode::S), (1, Mode::X), (2, Mode::S)] {
                for page in (0..pages).filter(|page| mode == Mode::S || page % 3 == 0) {
                    txn.lock(table.key(page).key(row), mode).unwrap();
                }
            }
            let written = pages.div_ceil(3);
            assert_eq!(txn.lock_count(), (2 + 3 * pages + written) as usize);
            for page in 0..pages {
                let is_written = page % 3 == 0;
                assert_eq!(is_refused(locks, table, page, Mode::S), is_written);
                assert!(is_refused(locks, table, page, Mode::X));
                assert_eq!(txn.held(table.key(page).key(1)) == Mode::X, is_written);
            }
        }
    });
}

#[test]
fn one_key_at_two_levels_is_two_pages() {
    with_any_hash(|locks, table| {
        let [mut txn] = several(locks);
        txn.lock(table.key(7).key(7).key(1), Mode::X).unwrap();
        txn.lock(table.key(7).key(2), Mode::X).unwrap();
        txn.lock(table.key("7").key(7).key(3), Mode::S).unwrap();
        let mut held = holdings(locks, 1);
        held.sort();
        assert_eq!(held.len(), 9, "{held:?}");
        assert!(held.contains(&"X db/t/7/7/1".into()) && held.contains(&"X db/t/7/2".into()));
        assert_eq!(txn.held(table.key("7").key(7)), Mode::IS);
        assert_eq!(txn.held(table.key(7).key(7).key(3)), Mode::N);
    });
}

#[test]
fn a_row_that_is_where_the_page_was_is_not_taken_for_it() {
    with_any_hash(|locks, table| {
        for key in [7, 8] {
            locks.begin().lock(table.key(7).key(1), Mode::X).unwrap();
            let mut txn = locks.begin();
            txn.lock(table.key(key), Mode::S).unwrap();
            txn.lock(table.key(7).key(1), Mode::X).unwrap();
            let expected = if key == 7 { Mode::SIX } else { Mode::IX };
            assert_eq!(txn.held(table.key(7)), expected);
            assert!(is_refused(locks, table, 7, Mode::S));
        }
    });
}

#[test]
fn a_page_is_found_after_the_log_has_closed_its_holes() {
    with_any_hash(|locks, table| {
        let mut txn = locks.begin();
        for row in 100..300 {
            txn.lock(table.key(row), Mode::X).unwrap();
        }
        txn.lock(table.key(7).key(1), Mode::S).unwrap();
        for row in 100..300 {
            txn.unlock(table.key(row)).unwrap();
        }
        for row in 300..500 {
            txn.lock(table.key(row), Mode::X).unwrap();
        }
        txn.lock(table.key(7).key(2), Mode::X).unwrap();
        assert_eq!((txn.lock_count(), txn.held(table.key(7))), (205, Mode::IX));
        assert_eq!(txn.held(table.key(7).key(1)), Mode::S);
        assert!(is_refused(locks, table, 7, Mode::S));
    });
}

#[test]
fn a_page_that_was_locked_for_itself_learns_of_its_row() {
    with_any_hash(|locks, table| {
        locks.begin().lock(table.key(7).key(1), Mode::X).unwrap();
        let mut txn = locks.begin();
        txn.lock(table.key(7), Mode::IX).unwrap();
        txn.lock(table.key(7).key(1), Mode::X).unwrap();
        assert!(matches!(
            txn.unlock(table.key(7)),
            Err(Error::Misuse { .. })
        ));
        assert!(is_refused(locks, table, 7, Mode::S));
    });
}
