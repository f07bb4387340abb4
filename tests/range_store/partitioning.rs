//! The partitioning schemes, and changing partitions under running transactions.

use std::pin::pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use grainlock::range::Isolation::Serializable;
use grainlock::range::{Partitioning, Protocol, TableError};
use grainlock::{Error, LockManager, Wait};

use crate::support::{Broken, Db, FAIL_AFTER};

fn db(keys: &[u8], boundaries: &[u8]) -> Db {
    Db::new(
        &LockManager::new(),
        Protocol::PartitionCover,
        keys,
        boundaries,
    )
}

fn starts(db: &Db) -> Vec<u8> {
    let partitions = db.table.partitions();
    partitions[1..].iter().map(|(start, _)| start[0]).collect()
}

fn apply(db: &Db, partitioning: Partitioning) -> (usize, usize, usize) {
    let done = db.table.repartition(&partitioning, Wait::Never).unwrap();
    (done.splits, done.merges, done.skipped)
}

#[test]
fn fixed_boundaries_come_in_any_order() {
    let db = db(&[], &[]);
    let fixed = Partitioning::fixed([&[9][..], &[], &[3], &[9]]);
    assert_eq!(apply(&db, fixed.clone()), (2, 0, 0));
    assert_eq!(apply(&db, fixed), (0, 0, 0));
    assert_eq!(starts(&db), [3, 9]);
}

#[test]
fn space_is_halved_and_merged_by_record_count() {
    let db = db(&[1, 2, 17, 18, 200], &[]);
    assert_eq!(apply(&db, Partitioning::by_space(2)), (4, 0, 0));
    assert_eq!(starts(&db), [16, 32, 64, 128]);
    db.load(&[1, 17, 130, 200, 210]);
    assert_eq!(apply(&db, Partitioning::by_space(2)), (1, 3, 0));
    assert_eq!(starts(&db), [128, 192]);
}

#[test]
fn halving_ends_on_keys_that_no_bit_tells_apart() {
    let locks = LockManager::new();
    let map = std::sync::RwLock::new([(vec![1], ()), (vec![1, 0], ())].into());
    let table =
        grainlock::range::Table::new(&locks, locks.resource("t"), map, Protocol::PartitionCover)
            .unwrap();
    let done = table.repartition(&Partitioning::by_space(1), Wait::Never);
    assert_eq!(done.unwrap().splits, 512);
    assert_eq!(table.scan(&mut locks.begin(), Serializable, ..).count(), 2);
}

#[test]
fn data_and_histograms_give_even_partitions() {
    let db = db(&[1, 2, 3, 4, 100, 101, 250], &[]);
    apply(&db, Partitioning::by_data(2));
    assert_eq!(starts(&db), [3, 100, 250]);
    let buckets = [
        ([40], 10),
        ([0], 30),
        ([10], 10),
        ([20], 0),
        ([30], 10),
        ([50], 30),
    ];
    apply(&db, Partitioning::from_histogram(buckets, 3));
    assert_eq!(starts(&db), [10, 50]);
    let heaviest = [10, 20, 30].map(|start| ([start], u64::MAX));
    apply(&db, Partitioning::from_histogram(heaviest, usize::MAX));
    assert_eq!(starts(&db), [20, 30]);
    apply(&db, Partitioning::from_histogram([([5], 0)], 3));
    assert_eq!(starts(&db), []);
}

#[test]
fn bad_requests_change_nothing() {
    let db = db(&[1, 2, 3], &[2]);
    let refused = |db: &Db, partitioning| {
        let outcome = db.table.repartition(&partitioning, Wait::Never);
        assert!(matches!(
            outcome,
            Err(TableError::Lock(Error::Misuse { .. }))
        ));
    };
    refused(&db, Partitioning::by_space(0));
    refused(&db, Partitioning::by_data(0));
    refused(&db, Partitioning::from_histogram([([1], 1)], 0));
    FAIL_AFTER.set(Some(1));
    let outcome = db.table.repartition(&Partitioning::by_data(1), Wait::Never);
    assert_eq!(outcome, Err(TableError::Store(Broken)));
    assert_eq!(starts(&db), [2]);
    let flat = Db::new(&LockManager::new(), Protocol::TableCover, &[], &[]);
    refused(&flat, Partitioning::by_data(1));
}

#[test]
fn only_unused_partitions_change_and_gaps_end_with_them() {
    let db = db(&[5, 25, 45], &[10, 20, 30, 40]);
    let mut reader = db.begin(Serializable);
    reader.scan(22..=25).unwrap();
    assert_eq!(apply(&db, Partitioning::fixed([[15], [23]])), (1, 2, 3));
    assert_eq!(starts(&db), [15, 20, 30]);
    assert!((6..=25).all(|key| db.is_protected(key) == (key >= 20)));
    drop(reader);
    assert_eq!(apply(&db, Partitioning::fixed([[15], [23]])), (1, 2, 0));
}

#[test]
fn whoever_waited_for_a_replaced_partition_locks_its_successor() {
    let db = db(&[5, 15], &[]);
    let until_waiting = |count| {
        while db.locks.snapshot().waiters.len() < count {
            std::thread::sleep(Duration::from_millis(1));
        }
    };
    let mut holder = db.begin(Serializable);
    holder.get(5).unwrap();
    std::thread::scope(|scope| {
        let splitter =
            scope.spawn(|| (db.table).repartition(&Partitioning::fixed([[10]]), Wait::Forever));
        until_waiting(1);
        let begin = || db.begin_waiting(Serializable, Duration::from_secs(60));
        let mut writer = begin();
        let mut reader = begin();
        let writer = scope.spawn(move || writer.update(15, 0).map(|_| writer));
        until_waiting(2);
        let reader = scope.spawn(move || reader.scan(..10).map(|_| reader));
        until_waiting(3);
        drop(holder);
        assert_eq!(splitter.join().unwrap().unwrap().splits, 1);
        let _open = [writer, reader].map(|thread| thread.join().unwrap().unwrap());
        assert_eq!(db.held(), "S P0, IX P10, SIX 15");
    });
}

#[test]
fn a_merge_has_one_timeout_and_an_id_of_its_own() {
    let db = db(&[5, 15], &[10]);
    let [first, _second] = [5, 15].map(|key| {
        let mut reader = db.begin(Serializable);
        reader.get(key).unwrap();
        reader
    });
    let (whole, timeout) = (Partitioning::fixed([[0; 0]]), Duration::from_millis(500));
    let mut merge = pin!(db.table.repartition_async(&whole, Wait::For(timeout)));
    let mut context = Context::from_waker(Waker::noop());
    assert!(merge.as_mut().poll(&mut context).is_pending());
    assert!(db.locks.snapshot().waiters[0].transaction >= 1 << 63);
    std::thread::sleep(timeout);
    drop(first);
    let merged = merge.poll(&mut context).map(|done| done.unwrap().skipped);
    assert_eq!(merged, Poll::Ready(1));
}
