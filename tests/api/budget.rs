//! The lock budget, and the policies that are not adaptive.

use grainlock::{
    Builder, Error, Escalation, Gap, LockManager, Misuse, Mode, Request, Resource, Result,
    Transaction, Wait,
};

use crate::support::*;

fn budget(locks: usize) -> Builder {
    LockManager::builder().budget(locks)
}

fn is_exhausted(result: Result<()>) -> bool {
    matches!(result, Err(Error::Exhausted { .. }))
}

#[test]
fn settings_that_cannot_work_are_refused() {
    let without_budget = |policy| LockManager::builder().escalation(policy);
    for builder in [
        budget(0),
        without_budget(Escalation::Global),
        without_budget(Escalation::Adaptive),
    ] {
        assert!(matches!(misuse(builder.build()), Misuse::Invalid(_)));
    }
    both(
        budget(usize::MAX).escalation(Escalation::Adaptive),
        |locks, table| {
            locks.begin().lock(table.key(1), Mode::X).unwrap();
            assert_eq!(locks.stats().escalations, 0);
        },
    );
}

#[test]
fn only_new_direct_locks_count() {
    both(budget(2), |locks, table| {
        let mut txn = begin(locks, 1);
        let other = locks.resource("other");
        txn.lock(table.key(1), Mode::S).unwrap();
        txn.lock(&other, Mode::X).unwrap();
        let before = holdings(locks, 1);
        assert!(is_exhausted(
            txn.lock(locks.resource("db").child("u").key(1), Mode::X)
        ));
        assert_eq!(holdings(locks, 1), before);
        txn.lock(table.key(1), Mode::X).unwrap();
        txn.lock(other.key("implied"), Mode::X).unwrap();
        assert_eq!(locks.usage().counted, 2);
        txn.unlock(table.key(1)).unwrap();
        assert!(is_exhausted(
            txn.lock_all([2, 3].map(|k| (table.key(k), Mode::X)), Wait::Never)
        ));
        txn.lock(table.key(4), Mode::X).unwrap();
    });
}

#[test]
fn unused_shares_are_reclaimed_before_anyone_is_refused() {
    both(budget(5000), |locks, table| {
        let holders: Vec<_> = std::thread::scope(|scope| {
            let take_one = |row: i32| {
                let mut txn = locks.begin();
                txn.lock(table.key(-row), Mode::X).unwrap();
                txn
            };
            let threads: Vec<_> = (1..=20)
                .map(|row| scope.spawn(move || take_one(row)))
                .collect();
            threads
                .into_iter()
                .map(|thread| thread.join().unwrap())
                .collect()
        });
        let mut txn = locks.begin();
        let taken = (0..6000)
            .take_while(|&row| txn.lock(table.key(row), Mode::X).is_ok())
            .count();
        assert_eq!((taken + holders.len(), locks.usage().counted), (5000, 5000));
    });
}

/// Runs `scan`, which notes 700 rows under S on the table and gives that up, when 60 idle caches
/// have leased parts of a budget of 1,000.
fn assert_leases_are_reclaimed(scan: impl Fn(&mut Transaction, &Resource)) {
    for idle in [0, 60] {
        both(budget(1000), |locks, table| {
            let mut earlier: Vec<_> = (0..idle).map(|_| locks.begin()).collect();
            for (row, txn) in earlier.iter_mut().enumerate() {
                txn.lock(table.key(row), Mode::S).unwrap();
            }
            drop(earlier);
            assert_eq!(locks.usage().counted, 0);
            let [mut txn, mut writer] = several(locks);
            scan(&mut txn, table);
            let outcome = (txn.held(table), locks.usage().counted);
            assert_eq!(outcome, (Mode::IS, 700), "with {idle} idle caches");
            assert_eq!(writer.try_lock(table.key(699), Mode::X), Err(Error::Busy));
            writer.try_lock(table.key(700), Mode::X).unwrap();
        });
    }
}

#[test]
fn release_short_reclaims_unused_shares_before_it_keeps_a_coarse_lock() {
    assert_leases_are_reclaimed(|txn, table| {
        txn.lock_with(table, Request::new(Mode::S).short()).unwrap();
        (0..700).for_each(|row| txn.lock(table.key(row), Mode::S).unwrap());
        txn.release_short();
    });
}

#[test]
fn rollback_reclaims_unused_shares_before_it_keeps_a_coarse_lock() {
    // The rows are noted under a short lock, so that no request for them takes the shares back.
    assert_leases_are_reclaimed(|txn, table| {
        txn.lock_with(table, Request::new(Mode::S).short()).unwrap();
        (0..700).for_each(|row| txn.lock(table.key(row), Mode::S).unwrap());
        let statement = txn.savepoint();
        txn.lock(table, Mode::S).unwrap();
        txn.release_short();
        txn.rollback(&statement).unwrap();
    });
}

#[test]
fn a_deescalation_that_does_not_fit_changes_nothing() {
    both(budget(3), |locks, table| {
        let [mut txn, mut other] = several(locks);
        txn.lock(table.key(0), Mode::S).unwrap();
        txn.escalate(table).unwrap();
        assert_eq!(locks.usage().counted, 0);
        (1..3).for_each(|row| txn.lock(table.key(row), Mode::S).unwrap());
        other.lock(table.key(9), Mode::S).unwrap();
        assert!(is_exhausted(txn.deescalate(table)));
        assert_eq!((txn.held(table), locks.usage().counted), (Mode::S, 1));
        drop(other);
        txn.deescalate(table).unwrap();
        assert_eq!((txn.held(table), locks.usage().counted), (Mode::IS, 3));
    });
}

#[test]
fn past_the_note_limit_locks_stay_protected_and_cannot_come_back() {
    both(LockManager::builder().note_limit(50), |locks, table| {
        for (rows, fits) in [(40, true), (5000, false)] {
            let [mut txn, mut other] = several(locks);
            txn.lock(table.key(0), Mode::X).unwrap();
            txn.escalate(table).unwrap();
            for _repeat in 0..3 {
                (1..rows).for_each(|row| txn.lock(table.key(row), Mode::X).unwrap());
            }
            assert!(txn.lock_count() < 100, "{} are noted", txn.lock_count());
            match txn.deescalate(table) {
                Ok(()) => assert!(fits),
                Err(error) => assert!(!fits && matches!(error, Error::NotesDropped { .. })),
            }
            assert_eq!(
                other.try_lock(table.key(rows - 1), Mode::S),
                Err(Error::Busy)
            );
            assert_eq!(other.try_lock(table.key(rows), Mode::S).is_ok(), fits);
        }
    });
}

#[test]
fn per_file_escalates_past_its_limit_and_never_waits() {
    both(
        LockManager::builder().escalation(Escalation::PerFile(3)),
        |locks, table| {
            let [mut txn, mut other] = several(locks);
            other.lock(table.key(99), Mode::S).unwrap();
            (0..10).for_each(|row| txn.try_lock(table.key(row), Mode::X).unwrap());
            assert_eq!(txn.held(table), Mode::IX);
            drop(other);
            txn.lock(table.key(10), Mode::X).unwrap();
            assert_eq!((txn.held(table), locks.published(table)), (Mode::X, 0));
        },
    );
}

#[test]
fn a_policy_escalates_a_hot_file_no_harder_than_a_cold_one() {
    for earlier in [0, 1, 10] {
        let builder = LockManager::builder().escalation(Escalation::PerFile(3));
        both(builder, |locks, table| {
            (0..earlier).for_each(|row| locks.begin().lock(table.key(row), Mode::S).unwrap());
            let mut txn = locks.begin();
            (1..=3).for_each(|row| txn.lock(table.key(row), Mode::S).unwrap());
            txn.lock(table.key(4), Mode::X).unwrap();
            assert_eq!(txn.held(table), Mode::SIX, "after {earlier} transactions");
            let mut reader = locks.begin();
            assert_eq!(reader.try_lock(table.key(4), Mode::S), Err(Error::Busy));
            reader.try_lock(table.key(100), Mode::S).unwrap();
        });
    }
}

#[test]
fn per_transaction_escalates_the_largest_file() {
    both(
        LockManager::builder().escalation(Escalation::PerTransaction(5)),
        |locks, large| {
            let mut txn = locks.begin();
            let small = locks.resource("db").child("small");
            (0..4).for_each(|row| txn.lock(large.key(row), Mode::S).unwrap());
            txn.lock(small.key(0), Mode::S).unwrap();
            assert_eq!(locks.stats().escalations, 0);
            txn.lock(small.key(1), Mode::S).unwrap();
            assert_eq!((txn.held(large), txn.held(&small)), (Mode::S, Mode::IS));
        },
    );
}

#[test]
fn global_escalates_another_transactions_file() {
    both(budget(10).escalation(Escalation::Global), |locks, large| {
        let [mut owner, mut txn] = several(locks);
        let small = locks.resource("db").child("small");
        (0..7).for_each(|row| owner.lock(large.key(row), Mode::X).unwrap());
        assert_eq!(locks.stats().escalations, 0);
        (0..4).for_each(|row| txn.lock(small.key(row), Mode::X).unwrap());
        assert_eq!((owner.held(large), txn.held(&small)), (Mode::X, Mode::IX));
        assert_eq!(locks.usage().counted, 4);
    });
}

#[test]
fn global_escalates_at_the_same_lock_whatever_came_before() {
    for earlier in [0, 1, 2, 3, 60] {
        both(
            budget(1000).escalation(Escalation::Global),
            |locks, table| {
                let mut past = locks.begin();
                let mut rival = locks.begin();
                rival.lock(table.key(-1), Mode::X).unwrap();
                (0..800 + earlier).for_each(|row| past.lock(table.key(row), Mode::X).unwrap());
                drop((past, rival));
                let mut lessees: Vec<_> = (0..earlier).map(|_| locks.begin()).collect();
                for txn in &mut lessees {
                    txn.lock(table.key(0), Mode::S).unwrap();
                }
                drop(lessees);
                let mut txn = locks.begin();
                let escalating = (0..1000).find(|&row| {
                    txn.lock(table.key(row), Mode::X).unwrap();
                    txn.held(table) == Mode::X
                });
                assert_eq!(escalating, Some(800), "after {earlier}");
            },
        );
    }
}

/// Otherwise its intention lock on the page would keep the reader from escalating, unless a cover
/// there happened to stop it first.
#[test]
fn a_request_that_publishes_an_ancestor_gets_more_budget_before_it_goes_on() {
    both(
        budget(2).escalation(Escalation::Adaptive),
        |locks, table| {
            let page = table.child(2);
            let [mut txn, mut reader] = several(locks);
            reader.lock(page.key(0), Mode::S).unwrap();
            txn.lock(table, Mode::S).unwrap();
            assert_eq!(txn.try_lock(page.key(1), Mode::X), Err(Error::Busy));
            assert_eq!(reader.held(&page), Mode::S);
        },
    );
}

/// A waiter holds no budget, so whoever logs its grant must find some.
#[test]
fn a_grant_is_not_handed_back_while_leases_lie_idle() {
    const BUDGET: usize = 1024;
    type Visit = fn(&LockManager, &Resource);
    let visits: [Visit; 4] = [
        |_, _| {},
        |locks, _| drop(locks.files()),
        |locks, table| _ = locks.file_state(table),
        |locks, table| locks.split(table.key(10), table.key(15)).unwrap(),
    ];
    // What is left of a lease depends on the number of cores, so every amount is tried.
    for (visit, left) in visits
        .iter()
        .flat_map(|it| (2..=65).map(move |left| (it, left)))
    {
        both(budget(BUDGET), |locks, table| {
            let other = locks.resource("other");
            let [mut first, mut idle, mut holder, mut late, mut filler] = several(locks);
            idle.lock(table.key(10), Mode::N.with_gap(Gap::S)).unwrap();
            holder.lock(table.key(10), Mode::X).unwrap();
            let mut fill = |rows: std::ops::Range<usize>| {
                rows.for_each(|row| filler.lock(other.key(row), Mode::X).unwrap())
            };
            fill(1..850);
            let mut request = waits(first.lock_async(table.key(10), Mode::X));
            holder.unlock(table.key(10)).unwrap();
            fill(850..BUDGET - left);
            visit(locks, table);
            assert_eq!(late.try_lock(table.key(10), Mode::X), Err(Error::Busy));
            assert_eq!(request.poll(), std::task::Poll::Ready(Ok(())));
        });
    }
}

#[test]
fn per_file_counts_each_file_alone_while_locks_come_and_go_in_others() {
    const LIMIT: usize = 40;
    let builder = LockManager::builder().escalation(Escalation::PerFile(LIMIT));
    both(builder, |locks, table| {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..20 {
            let mut txn = locks.begin();
            let mut files = [0, 1, 2, 3].map(|file| (table.child(file), Vec::new(), false));
            for row in 0..1000 {
                let (file, rows, is_escalated) = &mut files[rng.usize(..4)];
                if !*is_escalated && !rows.is_empty() && rng.u32(..3) == 0 {
                    let row: u32 = rows.swap_remove(rng.usize(..rows.len()));
                    txn.unlock(file.key(row)).unwrap();
                    continue;
                }
                txn.lock(file.key(row), Mode::X).unwrap();
                *is_escalated |= rows.len() == LIMIT;
                rows.push(row);
                assert_eq!(txn.held(&*file) == Mode::X, *is_escalated, "at {row}");
            }
            assert!(files.iter().all(|file| file.2));
        }
    });
}

#[test]
fn a_visitor_logs_as_many_grants_as_fit() {
    const WAITERS: usize = 400;
    both(budget(1024), |locks, table| {
        let mut holder = locks.begin();
        (0..WAITERS).for_each(|row| holder.lock(table.key(row), Mode::X).unwrap());
        let mut waiters: Vec<_> = (0..WAITERS).map(|_| locks.begin()).collect();
        let requests = waiters.iter_mut().enumerate();
        let _requests: Vec<_> = requests
            .map(|(row, txn)| waits(txn.lock_async(table.key(row), Mode::X)))
            .collect();
        drop(holder);
        locks.files();
        assert_eq!(locks.usage().counted, WAITERS);
    });
}

/// A rollback leaves a policy's escalation of a lock that the transaction has not strengthened since.
#[test]
fn a_refused_request_leaves_nothing_for_a_rollback_to_undo() {
    let builder = LockManager::builder().escalation(Escalation::PerFile(4));
    for refused in ["nothing", "the file", "a row"] {
        both(builder.clone(), |locks, table| {
            let [mut txn, mut rival] = several(locks);
            rival.lock(table.key(9), Mode::S).unwrap();
            txn.lock(table.key(0), Mode::S).unwrap();
            let savepoint = txn.savepoint();
            match refused {
                "the file" => assert_eq!(txn.try_lock(table, Mode::X), Err(Error::Busy)),
                "a row" => assert_eq!(txn.try_lock(table.key(9), Mode::X), Err(Error::Busy)),
                _ => {}
            }
            (1..8).for_each(|row| txn.lock(table.key(row), Mode::S).unwrap());
            txn.rollback(&savepoint).unwrap();
            assert_eq!(txn.held(table), Mode::S, "after refusing {refused}");
        });
    }
}
