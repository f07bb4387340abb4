//! The async forms: waiting without a thread, and being dropped.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use futures_core::FusedStream;
use grainlock::range::Isolation::{RepeatableRead, Serializable};
use grainlock::range::Protocol::{PartitionCover, Speculative};
use grainlock::range::{Partitioning, TableError};
use grainlock::{Error, LockManager, Mode, Wait};

use crate::support::{Db, Map, PROTOCOLS, block_on, is_blocked, next_of};

const PATIENCE: Duration = Duration::from_secs(60);

fn poll<F: Future>(future: F) -> Poll<F::Output> {
    pin!(future).poll(&mut Context::from_waker(Waker::noop()))
}

#[test]
fn a_call_that_is_dropped_while_it_waits_leaves_nothing() {
    for protocol in PROTOCOLS {
        let db = Db::new(&LockManager::new(), protocol, &[10, 30], &[20]);
        let mut holder = db.begin(Serializable);
        holder.scan_for_update(5..35).unwrap();
        let table = &db.table;
        let txn = &mut db.locks.begin();
        let level = Serializable;
        assert!(poll(table.get_async(txn, level, [10])).is_pending());
        assert!(poll(table.get_for_update_async(txn, level, [10])).is_pending());
        assert!(poll(table.update_async(txn, level, [10], |_, _| panic!())).is_pending());
        assert!(poll(table.delete_async(txn, level, [10], |_| panic!())).is_pending());
        assert!(poll(table.insert_async(txn, level, [15], |_| panic!())).is_pending());
        assert!(poll(table.upsert_async(txn, level, [15], |_, _| panic!())).is_pending());
        assert!(
            poll(
                table
                    .scan_rev(txn, level, ..)
                    .within(..&[11][..])
                    .next_async()
            )
            .is_pending()
        );
        assert!(poll(next_of(&mut table.scan(txn, level, ..).into_stream())).is_pending());
        assert_eq!(
            (txn.lock_count(), db.locks.snapshot().waiters.len()),
            (0, 0)
        );
        assert_eq!(holder.insert(15, 0), Ok(true));
    }
}

#[test]
fn a_scan_loses_no_record_when_its_wait_is_dropped() {
    for protocol in PROTOCOLS {
        let db = Db::new(&LockManager::new(), protocol, &[10, 20, 30], &[15]);
        let mut writer = db.begin(Serializable);
        writer.delete(20).unwrap();
        let [mut one, mut two] = [(); 2].map(|()| db.begin_waiting(Serializable, PATIENCE));
        let mut scan = one.cursor(.., false);
        let mut stream = two.cursor(.., false).into_stream();
        let mut rows = [Vec::new(), Vec::new()];
        while let Poll::Ready(row) = poll(scan.next_async()) {
            rows[0].push(row.unwrap().unwrap().0.0);
        }
        while let Poll::Ready(row) = poll(next_of(&mut stream)) {
            rows[1].push(row.unwrap().unwrap().0.0);
        }
        writer.abort();
        rows[0].extend(scan.map(|row| row.unwrap().0.0));
        while let Some(row) = block_on(next_of(&mut stream)) {
            rows[1].push(row.unwrap().0.0);
        }
        assert_eq!(rows, [[10, 20, 30]; 2]);
        assert!(stream.is_terminated());
    }
}

/// Some are granted the key and others the gap, and each needs both.
#[test]
fn inserters_of_one_key_do_not_trade_locks_for_ever() {
    for (for_gap, for_key) in [(1, 2), (2, 2), (4, 4)] {
        let db = Db::new(&LockManager::new(), PROTOCOLS[0], &[1, 10, 20], &[]);
        let mut guard = db.begin(Serializable);
        guard.scan(..=1).unwrap();
        let mut reader = db.begin(Serializable);
        reader.scan(12..18).unwrap();
        let insert = || async {
            let txn = &mut db.locks.begin();
            let insert = (db.table).insert_async(txn, Serializable, [15], |it| it.set(15, Some(0)));
            insert.await.unwrap()
        };
        let mut tasks = Vec::new();
        for turn in 0..for_gap + for_key {
            if turn == for_gap {
                reader.get(15).unwrap();
            }
            tasks.push(Box::pin(insert()));
            assert!(poll(&mut tasks[turn]).is_pending());
        }
        drop(reader);
        let mut added = 0;
        for _ in 0..50 {
            tasks.retain_mut(|task| poll(task).map(|it| added += u32::from(it)).is_pending());
        }
        assert_eq!((tasks.len(), added), (0, 1));
    }
}

#[test]
fn a_stream_ends_after_a_timeout() {
    let db = Db::new(&LockManager::new(), PartitionCover, &[10], &[]);
    let mut writer = db.begin(Serializable);
    writer.update(10, 0).unwrap();
    let mut txn = db.begin_waiting(Serializable, Duration::from_millis(5));
    let mut stream = txn.cursor(.., false).into_stream();
    let first = block_on(next_of(&mut stream));
    assert!(matches!(
        first,
        Some(Err(TableError::Lock(Error::Timeout { .. })))
    ));
    assert!(block_on(next_of(&mut stream)).is_none());
}

#[test]
fn repartitioning_can_wait_as_a_task() {
    let db = Db::new(&LockManager::new(), PartitionCover, &[10], &[]);
    let mut reader = db.begin(Serializable);
    reader.get(10).unwrap();
    let cuts = Partitioning::fixed([[5]]);
    assert!(poll(db.table.repartition_async(&cuts, Wait::Forever)).is_pending());
    let mut work = pin!(db.table.repartition_async(&cuts, Wait::Forever));
    assert!(poll(&mut work).is_pending());
    drop(reader);
    assert_eq!(block_on(work).unwrap().splits, 1);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_thousand_tasks_wait_on_two_threads() {
    let db = Arc::new(Db::new(&LockManager::new(), PartitionCover, &[], &[]));
    let mut holder = db.locks.begin();
    assert_eq!(db.table.scan(&mut holder, Serializable, ..).count(), 0);
    let task = |turn: u32| {
        let db = Arc::clone(&db);
        tokio::spawn(async move {
            let key = (turn % 100) as u8;
            let add = |map: &Map, old: Option<&u32>| map.set(key, Some(old.unwrap_or(&0) + 1));
            let mut txn = db.locks.begin();
            db.table
                .upsert_async(&mut txn, Serializable, [key], add)
                .await
                .unwrap();
            let bounds = [key];
            let scan = db.table.scan(&mut txn, Serializable, ..);
            let mut own = scan.within(&bounds[..]..=&bounds[..]).into_stream();
            assert!(next_of(&mut own).await.unwrap().is_ok());
        })
    };
    let tasks: Vec<_> = (0..1000).map(task).collect();
    while db.locks.stats().waits < 1000 {
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
    drop(holder);
    for task in tasks {
        task.await.unwrap();
    }
    assert_eq!(db.rows(..), Vec::from_iter((0..100).map(|key| (key, 10))));
}

#[test]
fn a_lock_on_its_bound_does_not_stand_for_a_backward_scans_fence() {
    let locks = LockManager::new();
    let db = Db::new(&locks, Speculative, &[10, 90], &[]);
    let mut holder = db.begin(Serializable);
    let mut txn = db.begin_waiting(Serializable, PATIENCE);
    holder.update(10, 0).unwrap();
    // A failed insert can leave such a lock on a key that is not in the store.
    (txn.locks
        .lock(locks.resource("t").key(&[50u8]), Mode::S.implied()))
    .unwrap();
    let start = txn.locks.savepoint();
    txn.backwards = true;
    let mut scan = txn.cursor(..50, false);
    assert!(poll(scan.next_async()).is_pending());
    scan.transaction().rollback(&start).unwrap();
    drop(holder);
    assert_eq!(scan.count(), 1);
    assert!(is_blocked(&db.begin(Serializable).insert(30, 0)));
}

/// The dropped call has passed a partition, or a record that does not match.
#[test]
fn a_rollback_after_a_dropped_call_leaves_no_hole_in_a_scan() {
    for (protocol, backwards) in PROTOCOLS.into_iter().flat_map(|p| [(p, false), (p, true)]) {
        let db = Db::new(&LockManager::new(), protocol, &[10, 25, 35, 50], &[20, 40]);
        let [first, last] = if backwards { [50, 10] } else { [10, 50] };
        let mut txn = db.begin_waiting(Serializable, PATIENCE);
        txn.backwards = backwards;
        let mut scan = (txn.cursor(.., false)).matching(|key, _| key[0] % 10 == 0);
        assert_eq!(scan.next().unwrap().unwrap().0.0, first);
        let point = scan.transaction().savepoint();
        let mut holder = db.begin(Serializable);
        holder.put(last, 0).unwrap();
        assert!(poll(scan.next_async()).is_pending());
        scan.transaction().rollback(&point).unwrap();
        drop(holder);
        assert_eq!(scan.count(), 1);
        assert!((0..60).all(|key| db.is_protected(key)), "{protocol:?}");
    }
}

#[test]
fn a_scan_sees_its_own_write_before_the_key_at_which_a_call_was_dropped() {
    let db = Db::new(&LockManager::new(), PartitionCover, &[10, 50], &[]);
    let mut holder = db.begin(Serializable);
    holder.put(50, 0).unwrap();
    let mut txn = db.begin_waiting(RepeatableRead, PATIENCE);
    let mut scan = txn.cursor(.., false);
    scan.next();
    assert!(poll(scan.next_async()).is_pending());
    let write = |map: &Map| map.set(30, Some(0));
    (db.table
        .insert(scan.transaction(), RepeatableRead, [30], write))
    .unwrap();
    drop(holder);
    assert!(scan.map(|row| row.unwrap().0.0).eq([30, 50]));
}
