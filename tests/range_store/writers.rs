//! Writers among themselves, what a waiting one holds, and how often each reads the store.

use std::sync::atomic::{AtomicU8, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use grainlock::range::Isolation::{ReadCommitted, Serializable};
use grainlock::range::Protocol::{PartitionCover, Speculative};
use grainlock::{DeadlockPolicy, LockManager, Mode};

use crate::support::{Db, LEVELS, PROTOCOLS, Txn, is_blocked, reads};

const PATIENCE: Duration = Duration::from_secs(60);

fn until_waiting(db: &Db, count: usize) {
    while db.locks.snapshot().waiters.len() < count {
        thread::sleep(Duration::from_millis(1));
    }
}

/// A scanner elsewhere makes every inserter look at its gap.
fn guard(db: &Db) -> Txn<'_> {
    let mut reader = db.begin(Serializable);
    reader.scan(0..=1).unwrap();
    reader
}

#[test]
fn inserts_into_one_gap_pass_each_other_in_mid_write() {
    for (protocol, level) in PROTOCOLS.into_iter().flat_map(|p| LEVELS.map(|l| (p, l))) {
        let db = Db::new(&LockManager::new(), protocol, &[1, 50], &[]);
        let _guard = guard(&db);
        let mut first = db.begin(level);
        let added = db.table.insert(&mut first.locks, level, [20], |map| {
            for key in [10, 30] {
                assert_eq!(db.begin(level).insert(key, 0), Ok(true));
            }
            assert_eq!(db.begin(level).delete(50), Ok(true));
            assert!(is_blocked(&db.begin(Serializable).scan(15..25)));
            map.set(20, Some(0))
        });
        assert_eq!(added, Ok(true));
    }
}

#[test]
fn threads_that_append_from_one_counter_never_wait() {
    for protocol in PROTOCOLS {
        let locks = LockManager::builder().deadlock(DeadlockPolicy::WaitDie);
        let db = Db::new(&locks.build().unwrap(), protocol, &[1], &[]);
        let _guard = guard(&db);
        let next = AtomicU8::new(2);
        let append = || {
            for _ in 0..10 {
                let mut txn = db.begin(ReadCommitted);
                for key in [(); 3].map(|()| next.fetch_add(1, SeqCst)) {
                    let added = db
                        .table
                        .insert(&mut txn.locks, ReadCommitted, [key], |map| {
                            thread::sleep(Duration::from_micros(50));
                            map.set(key, Some(0))
                        });
                    assert_eq!(added, Ok(true));
                }
            }
        };
        thread::scope(|scope| (0..8).for_each(|_| drop(scope.spawn(append))));
        assert_eq!((db.rows(..).len(), db.locks.stats().waits), (241, 0));
    }
}

#[test]
fn a_scanner_keeps_the_use_of_its_range_while_writers_wait_for_it() {
    for protocol in PROTOCOLS {
        let db = Db::new(&LockManager::new(), protocol, &[10, 30, 40], &[25]);
        let mut reader = db.begin_waiting(Serializable, PATIENCE);
        let rows = reader.scan(5..45).unwrap();
        thread::scope(|scope| {
            let begin = || db.begin_waiting(Serializable, PATIENCE);
            let insert = scope.spawn(move || begin().insert(20, 0));
            let delete = scope.spawn(move || begin().delete(30));
            let update = scope.spawn(move || begin().update(40, 0));
            until_waiting(&db, 3);
            assert_eq!(reader.get(20), Ok(None));
            assert_eq!(reader.scan(5..45).as_ref(), Ok(&rows));
            reader.backwards = true;
            assert_eq!(reader.scan_for_update(5..45).as_ref(), Ok(&rows));
            assert_eq!(reader.insert(20, 1), Ok(true));
            assert_eq!(reader.delete(30), Ok(true));
            drop(reader);
            let outcomes = [insert, delete, update].map(|it| it.join().unwrap());
            assert_eq!(outcomes, [Ok(false), Ok(false), Ok(true)]);
        });
    }
}

#[test]
fn a_scan_that_waits_holds_only_what_it_has_yielded() {
    let db = Db::new(&LockManager::new(), Speculative, &[10, 20, 30, 40], &[]);
    let mut writer = db.begin(Serializable);
    writer.delete(20).unwrap();
    thread::scope(|scope| {
        let scan = scope.spawn(|| db.begin_waiting(Serializable, PATIENCE).scan(..));
        until_waiting(&db, 1);
        assert_eq!(db.held(), "S/S 10, X 20");
        assert_eq!(writer.insert(15, 0), Ok(true));
        writer.abort();
        assert_eq!(scan.join().unwrap(), Ok(db.rows(..)));
    });
}

#[test]
fn a_waiting_insert_is_not_overtaken_by_later_scans() {
    let db = Db::new(&LockManager::new(), Speculative, &[10, 30], &[]);
    let mut reader = db.begin(Serializable);
    reader.scan(15..25).unwrap();
    thread::scope(|scope| {
        let insert = scope.spawn(|| db.begin_waiting(Serializable, PATIENCE).insert(20, 0));
        until_waiting(&db, 1);
        assert!(is_blocked(&db.begin(Serializable).scan(15..25)));
        assert_eq!(db.begin(ReadCommitted).scan(..), Ok(db.rows(..)));
        drop(reader);
        assert_eq!(insert.join().unwrap(), Ok(true));
    });
}

#[test]
fn a_writer_reads_for_its_gap_only_beside_a_serializable_scanner_of_its_partition() {
    let db = Db::new(&LockManager::new(), PartitionCover, &[1, 50, 60], &[40]);
    let insert = |key| reads(|| db.begin(Serializable).insert(key, 0).unwrap()).0;
    assert_eq!(insert(10), 1);
    let mut weak = db.begin(grainlock::range::Isolation::RepeatableRead);
    weak.scan(0..5).unwrap();
    assert_eq!(insert(11), 1);
    let reader = guard(&db);
    assert_eq!((insert(12), insert(55)), (2, 1));
    assert_eq!(reads(|| db.begin(Serializable).delete(12).unwrap()).0, 1);
    drop(reader);
    assert_eq!(insert(13), 1);
}

#[test]
fn an_upsert_returns_what_it_replaced() {
    let db = Db::new(&LockManager::new(), Speculative, &[1], &[]);
    let mut txn = db.locks.begin();
    let mut add = |key| {
        let write = |map: &crate::support::Map, old: Option<&u32>| {
            map.set(key, Some(old.unwrap_or(&0) + 1))
        };
        db.table.upsert(&mut txn, Serializable, [key], write)
    };
    assert_eq!(
        [add(1), add(2), add(2)],
        [Ok(Some(10)), Ok(None), Ok(Some(1))]
    );
    assert_eq!(db.held(), "SIX 1, X 2");
}

/// More deletions than share the common set of ghosts, under nested savepoints.
#[test]
fn scans_meet_exactly_the_deletions_that_may_yet_be_undone() {
    let keys: Vec<_> = (0..200).collect();
    let db = Db::new(&LockManager::new(), Speculative, &keys, &[]);
    let waits_at = |key| is_blocked(&db.begin(ReadCommitted).scan(key..=key));
    let mut txn = db.begin(ReadCommitted);
    let mut savepoints = Vec::new();
    for key in 0..150 {
        if key % 50 == 0 {
            savepoints.push(txn.locks.savepoint());
        }
        txn.delete(key).unwrap();
    }
    assert_eq!(txn.scan(..), Ok(db.rows(150..)));
    assert!(txn.locks.rollback(&db.locks.begin().savepoint()).is_err());
    for (end, savepoint) in [150, 100, 50].into_iter().zip(savepoints.iter().rev()) {
        assert!((0..200).all(|key| waits_at(key) == (key < end)), "{end}");
        (end - 50..end).for_each(|key| db.table.store().set(key, Some(0)).unwrap());
        txn.locks.rollback(savepoint).unwrap();
    }
    assert_eq!(db.begin(Serializable).scan(..).unwrap().len(), 200);
}

/// More partitions than a cache remembers.
#[test]
fn a_transaction_may_write_in_any_number_of_partitions() {
    let keys: Vec<_> = (1..200).collect();
    let db = Db::new(&LockManager::new(), PartitionCover, &keys, &keys);
    for count in [3, 64, 65, 199, 3] {
        db.load(&keys);
        let mut txn = db.begin(Serializable);
        (1..=count).for_each(|key| assert_eq!(txn.delete(key), Ok(true)));
        assert!(is_blocked(&db.begin(ReadCommitted).scan(count..)));
        drop(txn);
        assert_eq!(db.begin(ReadCommitted).scan(..), Ok(db.rows(count + 1..)));
    }
}

#[test]
fn a_deleters_lock_that_was_given_up_by_hand_holds_up_no_scan() {
    let db = Db::new(&LockManager::new(), Speculative, &[1, 2, 3, 4], &[]);
    let mut txn = db.begin(Serializable);
    for key in [2, 3] {
        txn.delete(key).unwrap();
        txn.locks.unlock(db.locks.resource("t").key([key])).unwrap();
    }
    assert_eq!(db.begin(Serializable).scan(..), Ok(vec![(1, 10), (4, 40)]));
}

#[test]
fn a_loader_that_holds_the_table_is_waited_for_before_anything_is_read() {
    for protocol in PROTOCOLS {
        let db = Db::new(&LockManager::new(), protocol, &[], &[]);
        let mut loader = db.locks.begin();
        loader.lock(db.locks.resource("t"), Mode::X).unwrap();
        let mut reader = db.begin(ReadCommitted);
        assert_eq!(reads(|| assert!(is_blocked(&reader.scan(..)))), (0, 0));
    }
}
