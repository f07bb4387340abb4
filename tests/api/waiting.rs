//! Timeouts, cancellation, and the faults of wait queues that other lock managers have shipped.

use std::thread;
use std::time::{Duration, Instant};

use grainlock::{AbortCause, Error, LockManager, Mode, Request, Result, TransactionOptions, Wait};

use crate::support::*;

const BRIEF: Duration = Duration::from_millis(10);

#[track_caller]
fn assert_times_out(request: impl FnOnce() -> Result<()>) {
    let start = Instant::now();
    let error = request().unwrap_err();
    assert!(matches!(error, Error::Timeout { .. }), "{error}");
    assert_eq!(
        error.to_string(),
        "timed out waiting for db/t/1, held by T1"
    );
    assert!(start.elapsed() >= BRIEF, "it gave up early");
}

#[test]
fn timeouts_come_from_the_request_the_transaction_or_the_manager() {
    both(LockManager::builder().timeout(BRIEF), |locks, table| {
        let [mut holder, mut txn] = several(locks);
        let row = table.key(1);
        holder.lock(row, Mode::X).unwrap();
        assert_times_out(|| txn.lock(row, Mode::S));
        // This runtime has no timer of its own.
        let runtime = tokio::runtime::Builder::new_current_thread()
            .build()
            .unwrap();
        assert_times_out(|| runtime.block_on(txn.lock_async(row, Mode::S)));
        let batch = [(table.key(0), Mode::X), (row, Mode::X)];
        assert_times_out(|| txn.lock_all(batch, Wait::Default));
        assert_eq!((txn.lock_count(), locks.stats().timeouts), (0, 3));

        let mut patient = locks.begin_with(TransactionOptions::new().timeout(Duration::MAX));
        assert_times_out(|| patient.lock_timeout(row, Mode::S, BRIEF));
        let own = waits(patient.lock_async(row, Mode::S));
        let forever = waits(txn.lock_async(row, Request::new(Mode::S).wait(Wait::Forever)));
        thread::sleep(3 * BRIEF);
        drop(holder);
        assert_eq!((own.result(), forever.result()), (Ok(()), Ok(())));
    });
}

#[test]
fn a_zero_timeout_still_takes_a_free_lock() {
    plain(|locks, table| {
        let [mut holder, mut txn] = several(locks);
        holder.lock_timeout(table, Mode::X, Duration::ZERO).unwrap();
        let result = txn.lock_timeout(table, Mode::S, Duration::ZERO);
        assert!(matches!(result, Err(Error::Timeout { .. })), "{result:?}");
    });
}

#[test]
fn a_timeout_frees_those_behind() {
    plain(|locks, table| {
        let [mut holder, mut writer, mut reader] = several(locks);
        holder.lock(table.key(1), Mode::S).unwrap();
        let request = Request::new(Mode::X).wait(Wait::For(50 * BRIEF));
        let write = waits(writer.lock_async(table.key(1), request));
        thread::scope(|scope| {
            scope.spawn(|| {
                reader
                    .lock_timeout(table.key(1), Mode::S, PATIENCE)
                    .unwrap()
            });
            assert!(matches!(write.result_in_time(), Err(Error::Timeout { .. })));
        });
    });
}

#[test]
fn another_thread_cancels_a_blocked_request() {
    plain(|locks, table| {
        let [mut holder, mut txn] = several(locks);
        holder.lock(table.key(1), Mode::X).unwrap();
        let canceller = txn.canceller();
        assert!(!canceller.cancel(), "nothing waits yet");
        thread::scope(|scope| {
            let blocked = scope.spawn(|| txn.lock(table.key(1), Mode::S));
            await_waiters(locks, 1);
            assert!(canceller.clone().cancel());
            assert!(matches!(
                blocked.join().unwrap(),
                Err(Error::Cancelled { .. })
            ));
        });
        assert_eq!(txn.lock_count(), 0);
        // The next transaction reuses the cache, and even has the same id and age.
        drop(txn);
        let mut next = begin(locks, 2);
        let read = waits(next.lock_async(table.key(1), Mode::S));
        assert!(!canceller.cancel() && !read.is_woken());
    });
}

#[test]
fn an_aborted_waiter_keeps_its_other_locks() {
    plain(|locks, table| {
        let [mut holder, mut txn] = several(locks);
        holder.lock(table.key(1), Mode::X).unwrap();
        txn.lock(table.key(2), Mode::X).unwrap();
        let read = waits(txn.lock_async(table.key(1), Mode::S));
        assert_eq!(
            [1, 9, 2, 2].map(|id| locks.abort_waiter(id)),
            [false, false, true, false]
        );
        assert_eq!(abort_cause(read.result()), AbortCause::Aborted);
        assert_eq!(holder.try_lock(table.key(2), Mode::S), Err(Error::Busy));
    });
}

#[test]
fn a_future_dropped_after_its_grant_passes_the_lock_on() {
    plain(|locks, table| {
        let [mut holder, mut first, mut second] = several(locks);
        holder.lock(table.key(1), Mode::X).unwrap();
        let dropped = waits(first.lock_async(table.key(1), Mode::X));
        let next = waits(second.lock_async(table.key(1), Mode::X));
        drop(holder);
        assert!(dropped.is_woken() && !next.is_woken());
        drop(dropped);
        next.result().unwrap();
        assert_eq!(first.lock_count(), 0);
    });
}

#[test]
fn a_forgotten_future_is_undone_by_the_next_call_or_the_end() {
    plain(|locks, table| {
        let [mut holder, mut goes_on, mut ends] = several(locks);
        holder.lock(table.key(1), Mode::X).unwrap();
        std::mem::forget(waits(goes_on.lock_async(table.key(1), Mode::X)));
        std::mem::forget(waits(ends.lock_async(table.key(1), Mode::X)));
        drop(holder);
        goes_on.lock(table.key(2), Mode::S).unwrap();
        drop(ends);
        assert_eq!(holdings(locks, 2), ["IS db", "IS db/t", "S db/t/2"]);
        assert_eq!(locks.begin().try_lock(table.key(1), Mode::X), Ok(()));
    });
}

#[test]
fn timeouts_that_race_with_grants_swallow_no_wake_up() {
    plain(|locks, table| {
        thread::scope(|scope| {
            for thread in 0..8 {
                scope.spawn(move || {
                    for round in 0..150 {
                        let mut txn = locks.begin();
                        let patient = thread < 2;
                        let limit = if patient {
                            PATIENCE
                        } else {
                            Duration::from_micros(round)
                        };
                        match txn.lock_timeout(table.key(1), Mode::X, limit) {
                            Ok(()) => thread::sleep(Duration::from_micros(20)),
                            Err(Error::Timeout { .. }) if !patient => {
                                assert_eq!(txn.lock_count(), 0)
                            }
                            Err(error) => panic!("{error}"),
                        }
                    }
                });
            }
        });
    });
}

#[test]
fn readers_cannot_starve_a_writer() {
    plain(|locks, table| {
        // Hot ancestors take another path, which must respect the queue too.
        for _ in 0..100 {
            for (row, txn) in several::<2>(locks).iter_mut().enumerate() {
                txn.lock(table.key(row), Mode::S).unwrap();
            }
        }
        for target in [table.child(1), table.clone()] {
            let [mut reader, mut writer, mut late] = several(locks);
            reader.lock(table.key(1), Mode::S).unwrap();
            let write = waits(writer.lock_async(&target, Mode::X));
            assert_eq!(late.try_lock(table.key(1), Mode::S), Err(Error::Busy));
            let read = waits(late.lock_async(table.key(1), Mode::S));
            drop(reader);
            write.result().unwrap();
            assert!(!read.is_woken());
        }
    });
}

#[test]
fn a_release_wakes_only_those_whom_it_grants() {
    plain(|locks, table| {
        let mut holder = locks.begin();
        holder.lock(table.key(1), Mode::X).unwrap();
        let mut txns = several::<6>(locks);
        let modes = [Mode::S, Mode::U, Mode::U, Mode::S, Mode::X, Mode::S];
        let requests: Vec<_> = (txns.iter_mut().zip(modes))
            .map(|(txn, mode)| waits(txn.lock_async(table.key(1), mode)))
            .collect();
        drop(holder);
        let woken: Vec<_> = requests.iter().map(Waiting::is_woken).collect();
        assert_eq!(woken, [true, true, false, true, false, false]);
        assert_eq!(locks.stats().wakeups, 3);
    });
}
