//! The large cases, at sizes that suit a debug build. The benchmark times them at full size.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use grainlock::{AbortCause, Error, LockManager, Mode};

use crate::support::*;

#[test]
#[ignore = "slow"]
fn more_holders_than_a_counter_can_count() {
    let locks = LockManager::new();
    let table = locks.resource("t");
    let mode = Mode::S.with_gap(grainlock::Gap::S);
    let mut holders: Vec<_> = (0..200_000).map(|_| locks.begin()).collect();
    holders
        .iter_mut()
        .for_each(|txn| txn.try_lock(table.key(1), mode).unwrap());
    let [mut updater, mut writer] = several(&locks);
    assert_eq!(
        updater.try_lock(table.key(1), Mode::U),
        Ok(()),
        "a counter carried"
    );
    drop(updater);
    let write = waits(writer.lock_async(table.key(1), Mode::X));
    // Leaving from both ends mixes those whom the word counts with those whom it does not.
    let last = holders.swap_remove(100_000);
    holders.drain(..50_000);
    while holders.pop().is_some() {}
    assert!(!write.is_woken());
    drop(last);
    write.result().unwrap();
    drop(writer);
    assert_empty(&locks);
}

#[test]
fn a_long_queue_drains_in_order_with_one_wake_up_each() {
    const WAITERS: usize = 5000;
    let locks = LockManager::new();
    let row = locks.resource("t").child(1);
    let mut holder = locks.begin();
    holder.lock(&row, Mode::X).unwrap();
    let join = |_| {
        let mut txn = locks.begin();
        let row = &row;
        waits(async move { txn.lock_async(row, Mode::X).await })
    };
    let queue: Vec<_> = (0..WAITERS).map(join).collect();
    assert_eq!(
        locks
            .wait_graph()
            .edges
            .iter()
            .filter(|e| e.queue_order)
            .count(),
        WAITERS - 1
    );
    drop(holder);
    queue
        .into_iter()
        .for_each(|request| request.result().unwrap());
    assert_eq!(locks.stats().wakeups, WAITERS as u64);
    assert_empty(&locks);
}

#[test]
fn a_long_chain_is_no_deadlock_until_it_closes() {
    const LENGTH: u64 = 2000;
    plain(|locks, table| {
        let mut chain: Vec<_> = (0..=LENGTH).map(|number| begin(locks, number)).collect();
        chain
            .iter_mut()
            .for_each(|txn| txn.lock(table.key(txn.id()), Mode::X).unwrap());
        let mut youngest = chain.pop().unwrap();
        let _links: Vec<_> = (chain.iter_mut().rev())
            .map(|txn| waits(txn.lock_async(table.key(txn.id() + 1), Mode::X)))
            .collect();
        assert_eq!(locks.stats().deadlocks, 0);
        let Err(Error::Deadlock { cause, cycle, .. }) = youngest.lock(table.key(0), Mode::X) else {
            panic!("the cycle was missed");
        };
        assert_eq!((cause, cycle.len() as u64), (AbortCause::Cycle, LENGTH + 1));
    });
}

/// Both transactions of each layer wait for both of the next, which makes 2^80 paths.
#[test]
fn a_graph_with_exponentially_many_paths_is_searched() {
    const LAYERS: u64 = 80;
    plain(|locks, table| {
        for downwards in [true, false] {
            let mut txns: Vec<_> = (0..2 * LAYERS + 1)
                .map(|number| begin(locks, number))
                .collect();
            txns.iter_mut()
                .for_each(|txn| txn.lock(table.key(txn.id() / 2), Mode::S).unwrap());
            let mut last = txns.pop().unwrap();
            if !downwards {
                txns.reverse();
            }
            let requests: Vec<_> = (txns.iter_mut())
                .map(|txn| waits(txn.lock_async(table.key(txn.id() / 2 + 1), Mode::IX)))
                .collect();
            assert_eq!(
                abort_cause(last.lock(table.key(0), Mode::X)),
                AbortCause::Cycle
            );
            assert!(!requests.iter().any(Waiting::is_woken));
        }
    });
}

#[test]
fn many_tokio_tasks_wait_at_once() {
    const TASKS: u64 = 2000;
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(4)
        .build()
        .unwrap();
    plain(|locks, table| {
        let counters: Arc<[AtomicU64; 8]> = Arc::default();
        let mut gate = locks.begin();
        gate.lock(table, Mode::X).unwrap();
        let spawn = |task| {
            let mut txn = locks.begin();
            let table = table.clone();
            let counters = Arc::clone(&counters);
            runtime.spawn(async move {
                txn.lock_async(table.key(task % 8), Mode::X).await.unwrap();
                let counter = &counters[task as usize % 8];
                let value = counter.load(Relaxed);
                tokio::task::yield_now().await;
                counter.store(value + 1, Relaxed);
            })
        };
        let tasks: Vec<_> = (0..TASKS).map(spawn).collect();
        await_waiters(locks, TASKS as usize);
        drop(gate);
        tasks
            .into_iter()
            .for_each(|task| runtime.block_on(task).unwrap());
        assert_eq!(
            counters
                .iter()
                .map(|counter| counter.load(Relaxed))
                .sum::<u64>(),
            TASKS
        );
    });
}

#[test]
fn a_grown_table_and_a_large_push_down_lose_no_lock() {
    const ROWS: usize = 10_000;
    plain(|locks, table| {
        let [mut holder, mut other] = several(locks);
        (0..ROWS).for_each(|row| holder.lock(table.key(2 * row), Mode::X).unwrap());
        for key in 0..2 * ROWS {
            assert_eq!(
                other.try_lock(table.key(key), Mode::S).is_ok(),
                key % 2 == 1,
                "{key}"
            );
        }
    });
}

#[test]
fn intention_locks_outlive_a_transaction_with_very_many_parents() {
    // The thread may move to another core, and so to another cache.
    for _ in 0..5 {
        let locks = LockManager::new();
        let db = locks.resource("db");
        let tables: Vec<_> = (0..300).map(|table| db.child(table)).collect();
        for row in 0..10 {
            locks.begin().lock(tables[0].key(row), Mode::X).unwrap();
        }
        let mut wide = locks.begin();
        for table in &tables {
            wide.lock(table.key(1), Mode::X).unwrap();
        }
        drop(wide);
        for table in &tables {
            let [mut writer, mut other] = several(&locks);
            writer.lock(table.key(7), Mode::X).unwrap();
            assert_eq!(writer.held(&db), Mode::IX);
            assert_eq!(other.try_lock(&db, Mode::X), Err(Error::Busy));
        }
    }
}
