//! Savepoints, early release, short locks and batches. The model tests combine them.

use std::panic::{AssertUnwindSafe, catch_unwind};

use grainlock::{Error, Gap, Lockable, Misuse, Mode, Request, Wait};

use crate::support::*;

#[test]
fn a_rollback_undoes_upgrades_and_wakes_those_whom_they_blocked() {
    plain(|locks, table| {
        let [mut txn, mut reader] = several(locks);
        txn.lock(table.key(1), Mode::S).unwrap();
        let savepoint = txn.savepoint();
        txn.lock(table.key(1), Mode::X).unwrap();
        txn.lock(table.key(2), Mode::X).unwrap();
        let read = waits(reader.lock_async(table, Mode::S));
        txn.rollback(&savepoint).unwrap();
        assert_eq!(holdings(locks, 1), ["IS db", "IS db/t", "S db/t/1"]);
        read.result().unwrap();
    });
}

#[test]
fn only_live_savepoints_of_the_transaction_are_accepted() {
    plain(|locks, table| {
        let ended = locks.begin().savepoint();
        let [mut txn, mut other] = several(locks);
        let first = txn.savepoint();
        let foreign = other.savepoint();
        let passed = txn.savepoint();
        txn.rollback(&first).unwrap();
        let released = txn.savepoint();
        txn.release_savepoint(released.clone()).unwrap();
        let _same_place = txn.savepoint();
        txn.lock(table.key(1), Mode::X).unwrap();
        for dead in [ended, foreign, passed, released] {
            assert_eq!(misuse(txn.rollback(&dead)), Misuse::UnknownSavepoint);
            assert_eq!(
                misuse(txn.release_savepoint(dead)),
                Misuse::UnknownSavepoint
            );
        }
        assert_eq!(txn.held(table.key(1)), Mode::X);
        txn.rollback(&first).unwrap();
        assert_eq!(txn.lock_count(), 0);
    });
}

#[test]
fn a_wrong_release_names_its_cause_and_changes_nothing() {
    plain(|locks, table| {
        let mut txn = begin(locks, 1);
        txn.lock(table.key(1), Mode::U).unwrap();
        assert_eq!(misuse(txn.unlock(table.key(2))), Misuse::NotHeld);
        assert_eq!(
            misuse(txn.downgrade(table.key(1), Mode::X)),
            Misuse::NotADowngrade
        );
        assert_eq!(misuse(txn.downgrade(table, Mode::IS)), Misuse::WouldStrand);
        let message = txn.unlock(table).unwrap_err().to_string();
        assert_eq!(message, "db/t: a lock below still needs this one");
        assert_eq!(holdings(locks, 1), ["IX db", "IX db/t", "U db/t/1"]);
    });
}

#[test]
fn downgrading_an_ancestor_publishes_what_it_implied() {
    plain(|locks, table| {
        let [mut txn, mut other] = several(locks);
        txn.lock(table, Mode::X).unwrap();
        txn.lock(table.key(1), Mode::X).unwrap();
        assert_eq!(locks.published(table), 0);
        txn.downgrade(table, Mode::IX).unwrap();
        assert_eq!(other.try_lock(table.key(1), Mode::S), Err(Error::Busy));
        assert_eq!(other.try_lock(table.key(2), Mode::X), Ok(()));
    });
}

#[test]
fn a_short_lock_leaves_the_long_one_in_either_order() {
    let short = Request::new(Mode::X).short();
    let long = Request::new(Mode::S);
    plain(|locks, table| {
        for requests in [[short, long], [long, short]] {
            let mut txn = begin(locks, 1);
            for request in requests {
                txn.lock_with(table.key(1), request).unwrap();
            }
            txn.unlock_short(table.key(1)).unwrap();
            assert_eq!(holdings(locks, 1), ["IX db", "IX db/t", "S db/t/1"]);
            txn.release_short();
            assert_eq!(holdings(locks, 1), ["IS db", "IS db/t", "S db/t/1"]);
        }
    });
}

#[test]
fn a_downgrade_makes_nothing_long_that_was_only_short() {
    plain(|locks, table| {
        let pairs = Mode::ALL
            .into_iter()
            .flat_map(|long| Mode::ALL.map(|short| (long, short)));
        for (long, short) in pairs {
            let weaker = Mode::ALL
                .into_iter()
                .filter(|&to| long.join(short).includes(to));
            for to in weaker.filter(|&to| to != Mode::N) {
                let mut txn = locks.begin();
                txn.lock(table.key(1), long).unwrap();
                txn.lock_with(table.key(1), Request::new(short).short())
                    .unwrap();
                txn.downgrade(table.key(1), to).unwrap();
                assert_eq!(txn.held(table.key(1)), to);
                txn.release_short();
                // Neither IX nor S includes U, so one of them must become it.
                let most = match long.node() == Mode::IX && to.node() == Mode::U {
                    true => Mode::U.with_gap(long.gap()),
                    false => long,
                };
                let left = txn.held(table.key(1));
                assert!(
                    most.includes(left),
                    "{long} and short {short} to {to}: {left}"
                );
            }
        }
    });
}

#[test]
fn a_batch_takes_all_or_nothing() {
    plain(|locks, table| {
        let [mut holder, mut txn] = several(locks);
        holder.lock(table.key(3), Mode::X).unwrap();
        txn.lock(table.key(1), Mode::S).unwrap();
        let batch = [(3, Mode::S), (2, Mode::S), (1, Mode::X), (2, Mode::X)]
            .map(|(key, mode)| (table.key(key), mode));
        assert_eq!(txn.lock_all(batch, Wait::Never), Err(Error::Busy));
        drop(waits(txn.lock_all_async(batch, Wait::Default)));
        assert_eq!(holdings(locks, 2), ["IS db", "IS db/t", "S db/t/1"]);
        let all = waits(txn.lock_all_async(batch, Wait::Default));
        drop(holder);
        all.result().unwrap();
        assert_eq!(
            holdings(locks, 2)[2..],
            ["X db/t/1", "X db/t/2", "S db/t/3"]
        );
    });
}

#[test]
fn batches_that_list_a_row_in_two_modes_do_not_deadlock() {
    plain(|locks, table| {
        let row = table.child(1);
        for (a, b) in Mode::ALL
            .into_iter()
            .flat_map(|a| Mode::ALL.map(|b| (a, b)))
        {
            if a.compatible(Mode::X.with_gap(Gap::X)) || a.join(b).compatible(a.join(b)) {
                continue;
            }
            let [mut holder, mut first, mut second] = several(locks);
            holder.lock(&row, Mode::X.with_gap(Gap::X)).unwrap();
            let batch: [(&(dyn Lockable + Sync), Mode); 2] = [(&row, a), (&table.key(1), b)];
            let one = waits(first.lock_all_async(batch, Wait::Default));
            let mut two = waits(second.lock_all_async(batch, Wait::Default));
            drop(holder);
            assert!(two.poll().is_pending(), "{a} and {b}");
            assert_eq!(one.result(), Ok(()), "{a} and {b}");
            assert_eq!(first.held(&row), a.join(b));
            drop(first);
            assert_eq!(two.result(), Ok(()), "{a} and {b}");
        }
    });
}

#[test]
fn an_escalation_counts_once_whether_or_not_it_waits() {
    for (must_wait, keeps_row) in [(false, false), (false, true), (true, false), (true, true)] {
        plain(|locks, table| {
            let [mut txn, mut reader] = several(locks);
            txn.lock(table.key(1), Mode::X).unwrap();
            if !keeps_row {
                txn.unlock(table.key(1)).unwrap();
            }
            if must_wait {
                reader.lock(table.key(2), Mode::S).unwrap();
                let request = waits(txn.escalate_async(table, Wait::Forever));
                drop(reader);
                request.result().unwrap();
            }
            txn.escalate(table).unwrap();
            let _statement = txn.savepoint();
            txn.escalate(table).unwrap();
            assert_eq!((txn.held(table), locks.stats().escalations), (Mode::X, 1));
        });
    }
}

#[test]
fn skip_locked_takes_the_first_free_rows() {
    plain(|locks, table| {
        let [mut first, mut second, mut third] = several(locks);
        let jobs = || (0..5).map(|job| (table.key(job), Mode::X));
        assert_eq!(first.lock_available(jobs(), 2), Ok(vec![0, 1]));
        assert_eq!(second.lock_available(jobs(), 9), Ok(vec![2, 3, 4]));
        assert_eq!(third.lock_available(jobs(), 2), Ok(vec![]));
        assert_eq!(third.lock_count(), 0);
    });
}

#[test]
fn a_panic_releases_the_locks() {
    plain(|locks, table| {
        let outcome = catch_unwind(AssertUnwindSafe(|| {
            let mut txn = locks.begin();
            txn.lock(table.key(1), Mode::X).unwrap();
            std::panic::resume_unwind(Box::new("the engine failed"));
        }));
        assert!(outcome.is_err());
        assert_eq!(locks.begin().try_lock(table, Mode::X), Ok(()));
    });
}
