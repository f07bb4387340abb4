//! Lasting cancellation, what a timeout tells, wait times, and the limit on a queue.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use grainlock::{DeadlockPolicy, Error, LockManager, Mode, Request, Result, Wait};

use crate::escalation::adaptive;
use crate::support::*;

const BRIEF: Duration = Duration::from_millis(5);

#[track_caller]
fn assert_cancelled(result: Result<()>) {
    assert!(matches!(result, Err(Error::Cancelled { .. })), "{result:?}");
}

/// The request passes a waiter that it does not conflict with, whenever the cancellation comes.
#[test]
fn a_lasting_cancellation_never_fails_a_request_that_needs_no_wait() {
    plain(|locks, table| {
        let [mut reader, mut writer] = several(locks);
        reader.lock(table, Mode::S).unwrap();
        let _waiting = waits(writer.lock_async(table, Mode::IX));
        let victim = Mutex::new(reader.canceller());
        let is_done = AtomicBool::new(false);
        thread::scope(|scope| {
            scope.spawn(|| {
                while !is_done.load(Relaxed) {
                    let canceller = victim.lock().unwrap().clone();
                    canceller.cancel_all();
                }
            });
            let result = (0..20_000).try_for_each(|_| {
                let mut txn = locks.begin();
                *victim.lock().unwrap() = txn.canceller();
                txn.lock(table, Mode::IS)
            });
            is_done.store(true, Relaxed);
            assert_eq!(result, Ok(()));
        });
    });
}

#[test]
fn a_lasting_cancellation_fails_the_present_wait_and_all_later_ones() {
    plain(|locks, table| {
        let [mut holder, mut txn] = several(locks);
        holder.lock(table.key(1), Mode::X).unwrap();
        let start = txn.savepoint();
        let canceller = txn.canceller();
        let read = waits(txn.lock_async(table.key(1), Mode::S));
        canceller.cancel_all();
        assert_cancelled(read.result());
        txn.rollback(&start).unwrap();
        assert_cancelled(txn.lock(table.key(1), Mode::S));
        assert_eq!(txn.lock_count(), 0);
        assert_eq!(txn.try_lock(table.key(1), Mode::S), Err(Error::Busy));
        txn.lock(table.key(2), Mode::X).unwrap();
        assert_cancelled(txn.escalate(table));
    });
}

#[test]
fn a_lasting_cancellation_between_two_waits_of_one_request_is_not_lost() {
    plain(|locks, table| {
        let [mut scanner, mut txn] = several(locks);
        scanner.lock(table.key(1), Mode::S).unwrap();
        scanner.escalate(table).unwrap();
        let canceller = txn.canceller();
        let write = waits(txn.lock_async(table.key(1), Mode::X));
        scanner.deescalate(table).unwrap();
        assert!(
            !canceller.cancel(),
            "it has the table, and is not yet at the row"
        );
        canceller.cancel_all();
        assert_cancelled(write.result());
        assert_eq!(txn.lock_count(), 0);
    });
}

#[test]
fn a_lasting_cancellation_spares_the_next_transaction() {
    plain(|locks, table| {
        let mut holder = begin(locks, 1);
        holder.lock(table.key(1), Mode::X).unwrap();
        for early in [true, false] {
            let txn = begin(locks, 2);
            let canceller = txn.canceller();
            if early {
                canceller.cancel_all();
            }
            drop(txn);
            let mut next = begin(locks, 2);
            let mut read = waits(next.lock_async(table.key(1), Mode::S));
            canceller.cancel_all();
            assert!(read.poll().is_pending());
        }
    });
}

#[test]
fn a_lasting_cancellation_ends_a_wait_for_budget() {
    both(adaptive(1), |locks, table| {
        let [mut holder, mut txn] = several(locks);
        holder.lock(locks.resource("root"), Mode::X).unwrap();
        let canceller = txn.canceller();
        let write = waits(txn.lock_async(table.key(1), Mode::X));
        canceller.cancel_all();
        assert_cancelled(write.result());
        assert_cancelled(txn.lock(table.key(1), Mode::X));
    });
}

#[track_caller]
fn blame(result: Result<()>) -> (String, String, Vec<u64>) {
    match result {
        Err(Error::Timeout {
            resource,
            awaited,
            holders,
            ..
        }) => (resource.to_string(), awaited.to_string(), holders.into()),
        other => panic!("expected a timeout, got {other:?}"),
    }
}

#[test]
fn a_timeout_names_the_ancestor_that_it_waited_on_and_the_holders_in_its_way() {
    for timeout in [Duration::ZERO, BRIEF] {
        plain(|locks, table| {
            let [mut first, mut bystander, mut second, mut txn] = several(locks);
            second.lock(table, Mode::S).unwrap();
            bystander.lock(table.key(9), Mode::S).unwrap();
            first.lock(table, Mode::S).unwrap();
            let result = txn.lock_timeout(table.key(7).key(1), Mode::X, timeout);
            assert_eq!(
                result.clone().unwrap_err().to_string(),
                "timed out waiting for db/t/7/1 at db/t, held by T1, T3"
            );
            assert_eq!(
                blame(result),
                ("db/t/7/1".into(), "db/t".into(), vec![1, 3])
            );
            assert_eq!(locks.stats().timeouts, 1);
            assert!(!timeout.is_zero() || locks.stats().waits == 0);
        });
    }
}

#[test]
fn a_timeout_behind_a_waiter_names_the_holders_that_keep_that_waiting() {
    plain(|locks, table| {
        let [mut reader, mut writer, mut txn] = several(locks);
        reader.lock(table.key(1), Mode::S).unwrap();
        let _write = waits(writer.lock_async(table.key(1), Mode::X));
        let request = Request::new(Mode::S).wait(Wait::For(BRIEF));
        let read = waits(txn.lock_async(table.key(1), request));
        assert_eq!(blame(read.result_in_time()).2, [1]);
    });
}

#[test]
fn holders_are_found_wherever_their_logs_have_the_lock() {
    for policy in [DeadlockPolicy::Detect, DeadlockPolicy::WaitDie] {
        for later_locks in [0, 62, 63, 64, 1000] {
            both(LockManager::builder().deadlock(policy), |locks, table| {
                let mut txn = begin(locks, 0);
                let mut readers = several::<10>(locks);
                for reader in &mut readers {
                    reader.lock(table.key(-1), Mode::S).unwrap();
                    (0..later_locks).for_each(|row| reader.lock(table.key(row), Mode::S).unwrap());
                }
                let all: Vec<_> = (1..=10).collect();
                let result = txn.lock_timeout(table.key(-1), Mode::X, Duration::ZERO);
                assert!(
                    result
                        .clone()
                        .unwrap_err()
                        .to_string()
                        .ends_with("T8 and 2 more")
                );
                assert_eq!(blame(result).2, all);
                let _write = waits(txn.lock_async(table.key(-1), Mode::X));
                assert_eq!(locks.blockers(0), all);
            });
        }
    }
}

#[test]
fn waiters_and_statistics_show_the_time_waited() {
    plain(|locks, table| {
        let [mut holder, mut txn] = several(locks);
        holder.lock(table.key(1), Mode::X).unwrap();
        let read = waits(txn.lock_async(table.key(1), Mode::S));
        let before = locks.snapshot();
        thread::sleep(BRIEF);
        let after = locks.snapshot();
        assert!(after.waiters[0].waited >= before.waiters[0].waited + BRIEF);
        assert_eq!(before, after, "time alone makes no snapshot differ");
        assert_eq!(locks.stats().wait_time, Duration::ZERO);
        drop(holder);
        read.result().unwrap();
        assert!(locks.stats().wait_time >= after.waiters[0].waited);
    });
}

#[test]
fn a_request_past_the_queue_limit_fails_and_changes_nothing() {
    both(LockManager::builder().queue_limit(2), |locks, table| {
        let [mut holder, mut first, mut second, mut late] = several(locks);
        holder.lock(table, Mode::X).unwrap();
        let first_read = waits(first.lock_async(table.key(1), Mode::S));
        let second_read = waits(second.lock_async(table, Mode::S));
        let error = late.lock(table.key(2), Mode::S).unwrap_err();
        assert!(matches!(&error, Error::QueueFull { awaited, .. } if *awaited == table.path()));
        assert_eq!(
            error.to_string(),
            "cannot wait for db/t/2: the queue of db/t is full"
        );
        assert_eq!((late.lock_count(), locks.stats().waits), (0, 2));
        drop(first_read);
        let late_read = waits(late.lock_async(table.key(2), Mode::S));
        drop(holder);
        second_read.result().unwrap();
        late_read.result().unwrap();
    });
}

/// Its look at the queue's length must neither turn it away nor cost it its turn.
#[test]
fn a_blocking_request_takes_the_last_place_under_the_queue_limit() {
    both(LockManager::builder().queue_limit(2), |locks, table| {
        let [mut holder, mut first, mut second, mut late] = several(locks);
        holder.lock(table.key(1), Mode::X).unwrap();
        let read = waits(first.lock_async(table.key(1), Mode::S));
        std::thread::scope(|scope| {
            let blocked = scope.spawn(|| second.lock(table.key(1), Mode::S));
            while locks.stats().waits < 2 && !blocked.is_finished() {
                std::thread::yield_now();
            }
            let refusal = late.lock(table.key(1), Mode::X);
            assert!(matches!(refusal, Err(Error::QueueFull { .. })));
            drop(holder);
            assert_eq!(blocked.join().unwrap(), Ok(()));
        });
        read.result().unwrap();
    });
}

#[test]
fn a_queue_limit_of_zero_turns_every_wait_away() {
    both(LockManager::builder().queue_limit(0), |locks, table| {
        let [mut holder, mut other] = several(locks);
        holder.lock(table.key(1), Mode::X).unwrap();
        let refusal = other.lock(table.key(1), Mode::S);
        assert!(matches!(refusal, Err(Error::QueueFull { .. })));
        assert_eq!((other.lock_count(), locks.stats().waits), (0, 0));
    });
}

#[test]
fn a_full_queue_still_lets_through_what_need_not_wait() {
    both(LockManager::builder().queue_limit(1), |locks, table| {
        let [mut writer, mut scanner, mut reader] = several(locks);
        writer.lock(table.key(1), Mode::X).unwrap();
        let _scan = waits(scanner.lock_async(table, Mode::S));
        reader.lock(table.key(2), Mode::S).unwrap();
        writer.lock(table, Mode::SIX).unwrap();
    });
}
