//! What memory is kept, and when it comes back.

use std::pin::pin;
use std::task::{Context, Waker};

use grainlock::{Error, Granularity, LockManager, Mode, Request, Resource, Transaction};

use crate::{BYTES, each};

/// Runs a burst, which returns the bytes in use at its peak, and then a little ordinary work.
#[track_caller]
fn assert_given_back(locks: &LockManager, table: &Resource, burst: impl FnOnce() -> isize) {
    let before = BYTES.get();
    let peak = burst() - before;
    for number in 0..300 {
        locks.begin().lock(table.key(number), Mode::X).unwrap();
    }
    let kept = BYTES.get() - before;
    assert!(
        peak > 1_000_000 && kept < peak / 5,
        "{kept} of {peak} bytes are kept"
    );
}

#[test]
fn a_burst_of_locks_is_given_back() {
    each(LockManager::builder(), |locks, table| {
        assert_given_back(locks, table, || {
            let mut txn = locks.begin();
            (0..60_000).for_each(|row| txn.lock(table.key(row), Mode::X).unwrap());
            BYTES.get()
        });
        assert_eq!(locks.usage().overflow_blocks, 0);
    });
}

#[test]
fn a_burst_of_long_keys_and_inner_resources_is_given_back() {
    each(LockManager::builder(), |locks, table| {
        assert_given_back(locks, table, || {
            let mut txn = locks.begin();
            (0..10_000).for_each(|n| txn.lock(table.child(n).key([7; 200]), Mode::X).unwrap());
            BYTES.get()
        });
    });
}

/// Runs a burst, which returns the bytes in use at its peak, and then a thousand small transactions.
/// Less than a megabyte may stay, however large the burst, and without `trim`.
#[track_caller]
fn assert_little_is_kept(locks: &LockManager, table: &Resource, burst: impl FnOnce() -> isize) {
    const LITTLE: isize = 1 << 20;
    let before = BYTES.get();
    let peak = burst() - before;
    for number in 0..1000 {
        locks.begin().lock(table.key(number), Mode::X).unwrap();
    }
    let kept = BYTES.get() - before;
    assert!(peak > LITTLE, "a burst of {peak} bytes shows nothing");
    assert!(kept < LITTLE, "{kept} of {peak} bytes are kept");
}

/// Takes so many locks that an index of them is not little, and upgrades one, which needs it.
fn fill_index(txn: &mut Transaction, table: &Resource, request: Request) -> isize {
    (0..250_000).for_each(|row| txn.lock_with(table.key(row), request).unwrap());
    txn.lock_with(table.key(0), Request::new(Mode::X).short())
        .unwrap();
    BYTES.get()
}

#[test]
#[ignore = "slow"]
fn a_burst_that_was_rolled_back_is_given_back() {
    each(LockManager::builder(), |locks, table| {
        assert_little_is_kept(locks, table, || {
            let mut txn = locks.begin();
            let start = txn.savepoint();
            let peak = fill_index(&mut txn, table, Request::new(Mode::S));
            txn.rollback(&start).unwrap();
            peak
        });
    });
}

#[test]
#[ignore = "slow"]
fn a_burst_of_short_locks_is_given_back() {
    each(LockManager::builder(), |locks, table| {
        assert_little_is_kept(locks, table, || {
            let mut txn = locks.begin();
            let peak = fill_index(&mut txn, table, Request::new(Mode::S).short());
            txn.release_short();
            peak
        });
    });
}

#[test]
fn a_burst_of_open_transactions_is_given_back() {
    each(LockManager::builder(), |locks, table| {
        assert_little_is_kept(locks, table, || {
            let mut open: Vec<_> = (0..5000).map(|_| locks.begin()).collect();
            for (row, txn) in open.iter_mut().enumerate() {
                txn.lock(table.key(row), Mode::X).unwrap();
            }
            BYTES.get()
        });
    });
}

#[test]
fn bursts_in_a_row_are_given_back() {
    each(LockManager::builder(), |locks, table| {
        assert_little_is_kept(locks, table, || {
            let burst = |round| {
                let mut txn = locks.begin();
                (0..60_000)
                    .for_each(|row| txn.lock(table.key(round * 60_000 + row), Mode::X).unwrap());
                BYTES.get()
            };
            (0..4).map(burst).max().unwrap()
        });
    });
}

#[test]
fn the_table_waits_for_bursts_that_recur_until_they_stop() {
    /// The buckets for 20,000 rows take a megabyte.
    const HALF_OF_THEM: isize = 1 << 19;
    each(LockManager::builder(), |locks, table| {
        // Rows under a cover need no buckets.
        locks.set_granularity(table, Granularity::Fine).unwrap();
        let before = BYTES.get();
        let is_kept_after = |transactions| {
            for number in 0..transactions {
                locks.begin().lock(table.key(number), Mode::X).unwrap();
            }
            BYTES.get() - before > HALF_OF_THEM
        };
        let cycle = || {
            let mut txn = locks.begin();
            (0..20_000).for_each(|row| txn.lock(table.key(row), Mode::X).unwrap());
            drop(txn);
            is_kept_after(600)
        };
        assert_eq!([(); 4].map(|()| cycle()), [false, false, true, true]);
        assert!(!is_kept_after(3000));
        assert!(cycle());
        locks.trim();
        assert!(!is_kept_after(0));
    });
}

#[test]
fn a_burst_of_very_long_keys_is_given_back() {
    for (length, count) in [(4000, 1000), (grainlock::MAX_KEY_LEN, 100)] {
        each(LockManager::builder(), |locks, table| {
            assert_little_is_kept(locks, table, || {
                let mut txn = locks.begin();
                let mut key = vec![0; length];
                for number in 0..count {
                    key[..4].copy_from_slice(&u32::to_le_bytes(number));
                    txn.lock(table.key(&key[..]), Mode::X).unwrap();
                }
                BYTES.get()
            });
        });
    }
}

#[test]
fn a_queue_that_stays_in_use_does_not_keep_its_peak_memory() {
    each(LockManager::builder(), |locks, table| {
        let mut holder = locks.begin();
        let mut stays = locks.begin();
        let mut context = Context::from_waker(Waker::noop());
        holder.lock(table.key("hot"), Mode::X).unwrap();
        let mut stays = pin!(stays.lock_async(table.key("hot"), Mode::S));
        assert!(stays.as_mut().poll(&mut context).is_pending());
        assert_given_back(locks, table, || {
            let join = |_| {
                let mut txn = locks.begin();
                let mut request =
                    Box::pin(async move { txn.lock_async(table.key("hot"), Mode::S).await });
                assert!(request.as_mut().poll(&mut context).is_pending());
                request
            };
            let _queue: Vec<_> = (0..5000).map(join).collect();
            BYTES.get()
        });
    });
}

#[test]
#[ignore = "slow"]
fn a_dropped_manager_frees_everything() {
    each(LockManager::builder(), |_, _| {
        let cycle = || {
            let locks = LockManager::builder()
                .granularity(Granularity::Dynamic)
                .build()
                .unwrap();
            let table = locks.resource("db").child("t");
            let mut txns = [locks.begin(), locks.begin()];
            (0..200).for_each(|n| txns[n % 2].lock(table.key([n as u8; 99]), Mode::X).unwrap());
        };
        // The back end's own queue now and then gains or loses a node, so levels are medians.
        let level = || {
            let mut levels = [(); 5].map(|()| {
                cycle();
                BYTES.get()
            });
            levels.sort_unstable();
            levels[2]
        };
        let before = level();
        (0..10).for_each(|_| cycle());
        let leaked = level() - before;
        assert!(leaked <= 0, "{leaked} bytes leaked");
    });
}

const NOTES: u64 = 15_000;

/// A transaction with rows noted under its table lock, and the bytes that each took.
fn noted(locks: &LockManager, table: &Resource) -> (Transaction, u64) {
    let mut txn = locks.begin();
    txn.lock(table, Mode::X).unwrap();
    let before = BYTES.get();
    (0..NOTES).for_each(|row| txn.lock(table.key(row), Mode::X).unwrap());
    (txn, (BYTES.get() - before) as u64 / NOTES)
}

#[test]
fn notes_get_buckets_only_when_they_are_published() {
    each(LockManager::builder(), |locks, table| {
        let (mut txn, bytes) = noted(locks, table);
        assert!(bytes < 100, "{bytes} bytes a note");
        txn.downgrade(table, Mode::IX).unwrap();
        assert_eq!(
            locks.begin().try_lock(table.key(7), Mode::S),
            Err(Error::Busy)
        );
        let usage = locks.usage();
        assert!(usage.slots > NOTES as usize);
        assert!(usage.overflow_blocks < 50, "{usage:?}");
    });
}

#[test]
fn slots_that_were_notes_get_buckets_when_they_hold_rows() {
    each(LockManager::builder(), |locks, table| {
        let mut bystander = locks.begin();
        let (mut txn, _) = noted(locks, table);
        let other = locks.resource("other");
        bystander.lock(other.key("bystander"), Mode::X).unwrap();
        (0..NOTES).for_each(|row| txn.unlock(table.key(row)).unwrap());
        (0..NOTES).for_each(|row| txn.lock(other.key(row), Mode::X).unwrap());
        let usage = locks.usage();
        assert!(usage.slots > NOTES as usize);
        assert!(usage.overflow_blocks < 50, "{usage:?}");
    });
}

/// A slot goes to whoever releases it last, while its first holder's cache makes new ones.
#[test]
fn a_transaction_that_outlasts_other_readers_does_not_collect_their_slots() {
    each(LockManager::builder(), |locks, table| {
        for (padding, held) in [(0, 0), (200, 0), (1000, 2000)] {
            let mut cursor = locks.begin();
            (0..held).for_each(|row| cursor.lock(table.key(row), Mode::S).unwrap());
            let before = BYTES.get();
            let mut most = 0;
            for row in 0..30_000 / (1 + padding / 200) {
                let key = format!("{row:padding$}");
                let mut first = locks.begin();
                first.lock(table.key(&key), Mode::S).unwrap();
                cursor.lock(table.key(&key), Mode::S).unwrap();
                drop(first);
                cursor.unlock(table.key(&key)).unwrap();
                most = most.max(BYTES.get() - before);
            }
            assert!(most < 2 << 20, "{most} bytes");
        }
    });
}

#[test]
fn nor_do_two_that_outlast_each_other_on_keys_of_two_sizes() {
    each(LockManager::builder(), |locks, table| {
        let mut pair = [(); 2].map(|()| locks.begin());
        let before = BYTES.get();
        for row in 0..60_000 {
            let key = format!("{row:width$}", width = row % 2 * 40);
            (pair.iter_mut()).for_each(|txn| txn.lock(table.key(&key), Mode::S).unwrap());
            (pair.iter_mut()).for_each(|txn| txn.unlock(table.key(&key)).unwrap());
            pair.reverse();
        }
        let kept = BYTES.get() - before;
        assert!(kept < 2 << 20, "{kept} bytes");
    });
}

#[test]
fn a_delayed_change_keeps_no_transaction_that_has_ended() {
    use grainlock::range::{GapOwner, Index, Method};
    each(LockManager::builder(), |locks, table| {
        let mut index = Index::new(locks, table.clone(), GapOwner::Next).unwrap();
        let before = BYTES.get();
        let mut running: Vec<_> = (0..1000).map(|_| locks.begin()).collect();
        index.add_prefix(1, Method::Delayed).unwrap();
        running.drain(..999);
        locks.trim();
        let kept = BYTES.get() - before;
        assert!(kept < 1 << 18, "{kept} bytes");
        assert!(!index.prefix(1).is_on());
        drop(running);
        assert!(index.prefix(1).is_on());
    });
}
