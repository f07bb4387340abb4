//! Failing stores, refused locks and misuse.

use std::pin::pin;
use std::task::{Context, Waker};

use grainlock::range::Isolation::Serializable;
use grainlock::range::{Protocol, Store, Table, TableError};
use grainlock::{Error, Escalation, LockManager, MAX_KEY_LEN, Misuse};

use crate::support::{Broken, Db, FAIL_AFTER, LEVELS, PROTOCOLS, is_blocked};

const KEYS: [u8; 9] = [5, 15, 18, 22, 26, 44, 51, 57, 65];
const BOUNDARIES: [u8; 6] = [10, 20, 30, 40, 50, 60];

#[test]
fn a_store_error_in_mid_scan_loses_no_lock_and_leaks_none() {
    for (protocol, level) in PROTOCOLS.into_iter().flat_map(|p| LEVELS.map(|l| (p, l))) {
        let db = Db::new(&LockManager::new(), protocol, &KEYS, &BOUNDARIES);
        for exclusive in [false, true] {
            for calls in 0.. {
                let mut txn = db.begin(level);
                txn.update(65, 650).unwrap();
                FAIL_AFTER.set(Some(calls));
                let mut scan = txn.open(14..55, exclusive, 2);
                let mut rows: Vec<_> = scan.by_ref().collect();
                if FAIL_AFTER.take().is_some() {
                    assert!(calls >= 3);
                    break;
                }
                assert_eq!(rows.pop(), Some(Err(TableError::Store(Broken))));
                assert!(scan.next().is_none());
                let failed = db.held();
                drop(scan);
                txn.locks.release_short();
                assert_eq!(db.held(), failed, "a short lock was left");
                if let (Serializable, Some(Ok((last, _)))) = (level, rows.last()) {
                    assert!((14..=*last).all(|key| db.is_protected(key)));
                }
                drop(txn);
                assert_eq!(db.held(), "");

                // It held what a scan that stops there holds, and at most the partitions that it passed.
                let mut txn = db.begin(level);
                txn.update(65, 650).unwrap();
                txn.open(14..55, exclusive, 2).take(rows.len()).count();
                let stopped = db.held();
                let internal = [
                    "S P20", "S P30", "S P40", "X P20", "X P30", "X P40", "IS/S end", "IS/X end",
                ];
                let expected = |lock: &&str| stopped.contains(lock) || !internal.contains(lock);
                let failed: Vec<_> = failed.split(", ").filter(expected).collect();
                assert_eq!(failed.join(", "), stopped, "{protocol:?} {level:?} {calls}");
            }
        }
        db.locks.trim();
        assert_eq!(db.locks.usage().slots, 0);
    }
}

#[test]
fn a_store_error_in_a_write_leaves_no_short_lock() {
    // An insert keeps its key only from its write on.
    for (key, held) in [(16, ["", "X 16"]), (15, ["X 15", "X 15"])] {
        for (calls, held) in held.into_iter().enumerate() {
            let db = Db::new(&LockManager::new(), Protocol::Speculative, &KEYS, &[]);
            let mut txn = db.begin(Serializable);
            FAIL_AFTER.set(Some(calls));
            let outcome = if key == 16 {
                txn.insert(key, 0)
            } else {
                txn.delete(key)
            };
            assert_eq!(outcome, Err(TableError::Store(Broken)));
            assert_eq!((db.held().as_str(), db.rows(..).len()), (held, KEYS.len()));
        }
    }
}

#[test]
fn a_refused_lock_ends_the_scan_and_its_cover() {
    for protocol in PROTOCOLS {
        let db = Db::new(&LockManager::new(), protocol, &KEYS, &BOUNDARIES);
        let mut writer = db.begin(Serializable);
        let mut reader = db.begin(Serializable);
        writer.update(22, 0).unwrap();
        let mut scan = reader.open(14..55, false, 1);
        assert!(scan.by_ref().any(|row| is_blocked(&row)));
        assert!(scan.next().is_none());
        assert_eq!(db.begin(Serializable).update(12, 0), Ok(false));
        assert_eq!(db.is_protected(19), protocol == Protocol::PartitionCover);
    }
}

#[test]
fn a_cover_stays_when_its_keys_cannot_be_published() {
    let tight = [
        LockManager::builder().note_limit(1),
        LockManager::builder()
            .budget(12)
            .escalation(Escalation::None),
        LockManager::builder().escalation(Escalation::PerFile(2)),
    ];
    let keys: Vec<_> = (1..60).step_by(2).collect();
    for builder in tight {
        let locks = builder.build().unwrap();
        for protocol in [Protocol::TableCover, Protocol::PartitionCover] {
            let db = Db::new(&locks, protocol, &keys, &[40, 50]);
            let mut reader = db.begin(Serializable);
            assert_eq!(reader.scan(4..56), Ok(db.rows(4..56)));
            assert!((4..56).all(|key| db.is_protected(key)));
        }
    }
}

#[test]
fn misuse_is_an_error() {
    let cause = |error| match error {
        TableError::Lock(Error::Misuse { cause, .. }) => cause,
        other => panic!("{other:?}"),
    };
    for protocol in PROTOCOLS {
        let db = Db::new(&LockManager::new(), protocol, &KEYS, &BOUNDARIES);
        let mut foreign = LockManager::new().begin();
        let first = db.table.scan(&mut foreign, Serializable, ..).next();
        assert_eq!(cause(first.unwrap().unwrap_err()), Misuse::ForeignResource);
        let long = vec![0; MAX_KEY_LEN + 1];
        let refused = (db.table).insert(&mut db.locks.begin(), Serializable, long, |_| panic!());
        assert_eq!(cause(refused.unwrap_err()), Misuse::KeyTooLong);
    }
}

#[test]
fn a_store_that_ignores_the_range_is_reported() {
    struct Stuck;
    impl Store for Stuck {
        type Key = [u8; 1];
        type Value = ();
        type Error = Broken;
        fn read(&self, _: &[u8], _: Option<&[u8]>, _: usize) -> Result<Vec<([u8; 1], ())>, Broken> {
            Ok(vec![([7], ())])
        }
    }
    for protocol in PROTOCOLS {
        let locks = LockManager::new();
        let table = Table::new(&locks, locks.resource("t"), Stuck, protocol).unwrap();
        let last = table
            .scan(&mut locks.begin(), Serializable, ..)
            .batch(1)
            .last();
        assert!(matches!(
            last,
            Some(Err(TableError::Lock(Error::Misuse { .. })))
        ));
    }
}

#[test]
fn a_table_refuses_a_resource_of_another_manager() {
    for protocol in PROTOCOLS {
        let map = std::sync::RwLock::new(std::collections::BTreeMap::from([([1], ())]));
        let foreign = LockManager::new().resource("t");
        assert!(matches!(
            Table::new(&LockManager::new(), foreign, map, protocol),
            Err(Error::Misuse {
                cause: Misuse::ForeignResource,
                ..
            })
        ));
    }
}

#[test]
fn an_insert_that_cannot_have_its_own_gap_keeps_no_lock() {
    let db = Db::new(&LockManager::new(), Protocol::Speculative, &[5, 9], &[]);
    let mut deleter = db.begin(Serializable);
    deleter.scan(2..4).unwrap();
    let mut other = db.locks.begin();
    let mut passer = pin!((db.table).insert_async(&mut other, Serializable, [3], |_| Ok(())));
    assert!(
        (passer
            .as_mut()
            .poll(&mut Context::from_waker(Waker::noop())))
        .is_pending()
    );
    deleter.delete(5).unwrap();
    // This grants the gap of 5 to one that has yet to run.
    drop(deleter);

    let mut txn = db.begin(Serializable);
    txn.scan(4..8).unwrap();
    let before = db.held();
    assert!(is_blocked(&txn.insert(5, 0)));
    assert_eq!(db.held(), before);
}
