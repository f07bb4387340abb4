//! Backward scans, filters, bounds, and writes in mid-scan.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::RwLock;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use grainlock::range::Isolation::{ReadCommitted, ReadUncommitted, RepeatableRead, Serializable};
use grainlock::range::Protocol::{PartitionCover, Speculative};
use grainlock::range::{Partitioning, Store, Table, TableError};
use grainlock::{Error, Gap, LockManager, Mode, Wait};

use crate::support::{
    Broken, Db, LEVELS, Map, PROTOCOLS, at_each_step, block_on, interrupt, is_blocked, next_of,
    reads,
};

const KEYS: [u8; 10] = [5, 12, 15, 20, 26, 33, 40, 51, 57, 65];
const BOUNDARIES: [u8; 5] = [10, 20, 30, 40, 50];

#[test]
fn the_last_ten_of_many_rows_take_few_locks() {
    for protocol in PROTOCOLS {
        let locks = LockManager::new();
        let map: BTreeMap<_, _> = (0..100_000u32).map(|n| (n.to_be_bytes(), n)).collect();
        let table = Table::new(&locks, locks.resource("t"), RwLock::new(map), protocol).unwrap();
        let mut txn = locks.begin();
        let scan = table.scan_rev(&mut txn, Serializable, [0, 0, 0, 1]..);
        let rows = scan.take(10).map(|row| row.unwrap().1);
        assert!(rows.eq((99_990..100_000).rev()));
        assert_eq!(
            txn.lock_count(),
            12 + usize::from(protocol == PartitionCover)
        );
    }
}

#[test]
fn a_backward_scan_that_stops_early_protects_what_it_yielded() {
    for protocol in PROTOCOLS {
        for count in 1..=6 {
            let db = Db::new(&LockManager::new(), protocol, &KEYS, &BOUNDARIES);
            let mut txn = db.begin(Serializable);
            txn.backwards = true;
            let last = txn.open(14..55, false, 4).take(count).last();
            assert!((last.unwrap().unwrap().0..55).all(|key| db.is_protected(key)));
            assert!(!db.is_protected(12) && !db.is_protected(58));
        }
    }
}

#[test]
fn a_store_that_cannot_read_backwards_says_so_and_nothing_is_locked() {
    struct Forwards;
    impl Store for Forwards {
        type Key = [u8; 1];
        type Value = ();
        type Error = Broken;
        fn read(&self, _: &[u8], _: Option<&[u8]>, _: usize) -> Result<Vec<([u8; 1], ())>, Broken> {
            Ok(Vec::new())
        }
    }
    for (protocol, level) in PROTOCOLS.into_iter().flat_map(|p| LEVELS.map(|l| (p, l))) {
        let locks = LockManager::new();
        let table = Table::new(&locks, locks.resource("t"), Forwards, protocol).unwrap();
        let mut txn = locks.begin();
        let all: Vec<_> = table.scan_rev(&mut txn, level, ..).collect();
        let [Err(TableError::Lock(error @ Error::Misuse { .. }))] = &all[..] else {
            panic!("{all:?}")
        };
        assert!(error.to_string().contains("Store::read_rev"));
        assert_eq!(txn.lock_count(), 0);
        assert_eq!(
            table
                .scan(&mut txn, level, ..)
                .matching(|_, _| true)
                .count(),
            0
        );
    }
}

#[test]
fn a_scan_reads_twice_only_after_a_writer_has_finished() {
    let db: &Db = Box::leak(Db::new(&LockManager::new(), Speculative, &KEYS, &[]).into());
    let mut open = db.begin(Serializable);
    open.update(65, 0).unwrap();
    open.delete(57).unwrap();
    let scan = || reads(|| db.begin(RepeatableRead).collect(..30, false, 8).unwrap());
    assert_eq!(scan(), (1, 5));
    let write = || _ = db.begin(Serializable).update(51, 0).unwrap();
    let mut reader = db.begin(RepeatableRead);
    let rows = at_each_step(write, || reader.collect(..30, false, 8));
    assert_eq!(rows, Ok(db.rows(..30)));
}

#[test]
fn a_writer_that_finishes_elsewhere_costs_a_scan_no_second_read() {
    let db: &Db = Box::leak(Db::new(&LockManager::new(), Speculative, &KEYS, &[]).into());
    let most_reads = |keys: &[u8]| {
        let counts = (0..).map_while(|at| {
            let mut writer = db.begin(Serializable);
            keys.iter()
                .for_each(|&key| _ = writer.update(key, 0).unwrap());
            let mut reader = db.begin(RepeatableRead);
            let mut rows = None;
            let scan = || reader.collect(10..30, false, 8);
            let (count, _) = reads(|| rows = interrupt(at, move || drop(writer), scan));
            assert_eq!(rows?, Ok(db.rows(10..30)));
            Some(count)
        });
        counts.max()
    };
    assert_eq!(most_reads(&[5]), Some(1));
    assert_eq!(most_reads(&[33, 65]), Some(1));
    assert_eq!(most_reads(&[5, 65]), Some(2));
}

/// Each new row comes before the one that the scan is waiting for.
#[test]
fn a_backward_scan_is_not_starved_by_appends() {
    for level in [ReadCommitted, Serializable] {
        let db: &Db = Box::leak(Db::new(&LockManager::new(), Speculative, &[1], &[]).into());
        let mut next = 1u8;
        let append = move || {
            next = next.checked_add(1).expect("the scan is starved");
            is_blocked(&db.begin(ReadCommitted).insert(next, 0));
        };
        let mut reader = db.begin(level);
        reader.backwards = true;
        let top = at_each_step(append, || reader.open(.., false, 1).next());
        assert!(matches!(top, Some(Ok(_))), "{top:?}");
    }
}

#[test]
fn a_filter_reaches_the_store_only_where_records_need_no_locks() {
    for (protocol, level, returned) in [
        (Speculative, Serializable, 8),
        (PartitionCover, Serializable, 5),
        (PartitionCover, RepeatableRead, 7),
        (Speculative, ReadUncommitted, 2),
    ] {
        for backwards in [false, true] {
            let db = Db::new(&LockManager::new(), protocol, &KEYS, &BOUNDARIES);
            let mut txn = db.begin(level);
            txn.backwards = backwards;
            let scan = txn.cursor(11..55, false).matching(|key, _| key[0] % 3 == 0);
            let scan = scan.matching(|_, &value| value < 200 || value == 330);
            let scan = scan.matching(|key, _| key != [12]);
            let mut rows = Vec::new();
            let (_, seen) = reads(|| rows.extend(scan.map(|row| row.unwrap().0.0)));
            rows.sort();
            assert_eq!(
                (rows, seen),
                (vec![15, 33], returned),
                "{protocol:?} {level:?}"
            );
            let protected: Vec<_> = (11..55).filter(|&key| db.is_protected(key)).collect();
            match level {
                Serializable => assert_eq!(protected.len(), 44),
                RepeatableRead => assert_eq!(protected, [15, 33]),
                _ => assert_eq!(protected, []),
            }
        }
    }
}

#[test]
fn slices_narrow_a_range() {
    let db = Db::new(&LockManager::new(), Speculative, &KEYS, &[]);
    let mut txn = db.begin(Serializable);
    let scan = txn.cursor(13.., false).within(&[5][..]..&[26, 1][..]);
    assert!(scan.map(|row| row.unwrap().0.0).eq([15, 20, 26]));
    assert_eq!(txn.cursor(..20, false).within(&[30][..]..).count(), 0);
    assert_eq!(db.held(), "S/S 15, S/S 20, S/S 26, IS/S 33");
}

#[test]
fn a_scan_can_write_each_record_that_it_yields() {
    for (protocol, level) in PROTOCOLS.into_iter().flat_map(|p| LEVELS.map(|l| (p, l))) {
        for (backwards, exclusive) in [(false, false), (false, true), (true, false), (true, true)] {
            let db = Db::new(&LockManager::new(), protocol, &KEYS, &BOUNDARIES);
            let mut txn = db.begin(level);
            txn.backwards = backwards;
            let mut scan = txn.cursor(11..55, exclusive);
            while let Some((key, value)) = scan.next().transpose().unwrap() {
                let txn = scan.transaction();
                let old = match key.0 % 2 {
                    0 => db.table.delete(txn, level, key, |map| map.set(key.0, None)),
                    _ => (db.table).update(txn, level, key, |map, _| map.set(key.0, Some(1))),
                };
                assert_eq!(old, Ok(Some(value)));
            }
            drop(scan);
            assert_eq!(
                db.rows(6..),
                [(15, 1), (33, 1), (51, 1), (57, 570), (65, 650)]
            );
            let open = (11..55).find(|&key| !db.is_protected(key));
            assert_eq!(
                open.is_none(),
                level == Serializable,
                "{protocol:?} {open:?}"
            );
        }
    }
}

#[test]
fn a_scan_sees_its_transactions_writes_ahead_of_it() {
    for (protocol, level) in PROTOCOLS.into_iter().flat_map(|p| LEVELS.map(|l| (p, l))) {
        let db = Db::new(&LockManager::new(), protocol, &[1, 2, 3, 5], &[3]);
        let mut txn = db.begin(level);
        let mut scan = txn.cursor(.., false);
        scan.next();
        let txn = scan.transaction();
        (db.table.delete(txn, level, [2], |map| map.set(2, None))).unwrap();
        (db.table.insert(txn, level, [4], |map| map.set(4, Some(0)))).unwrap();
        assert!(scan.map(|row| row.unwrap().0.0).eq([3, 4, 5]));
    }
}

#[test]
fn a_scan_under_a_table_lock_needs_no_notes() {
    let locks = LockManager::builder().note_limit(0).build().unwrap();
    for protocol in PROTOCOLS {
        let db = Db::new(&locks, protocol, &KEYS, &BOUNDARIES);
        let mut txn = db.begin(Serializable);
        txn.locks.lock(locks.resource("t"), Mode::S).unwrap();
        assert_eq!(txn.scan(7..55), Ok(db.rows(7..55)));
    }
}

#[test]
fn partitions_merge_under_any_budget() {
    let locks = LockManager::builder().budget(1).build().unwrap();
    let keys: Vec<_> = (1..200).collect();
    let db = Db::new(&locks, PartitionCover, &keys, &keys);
    let mut other = locks.begin();
    other.lock(locks.resource("other"), Mode::X).unwrap();
    let done = db
        .table
        .repartition(&Partitioning::by_data(1000), Wait::Never);
    assert_eq!(done.map(|it| (it.merges, it.skipped)), Ok((199, 0)));
}

#[test]
fn a_scan_that_lacks_budget_fails_instead_of_trading_locks() {
    for budget in 1..4 {
        let locks = LockManager::builder().budget(budget).build().unwrap();
        let db = Db::new(&locks, Speculative, &KEYS, &[]);
        let outcome = db.begin(Serializable).scan(..);
        assert!(matches!(
            outcome,
            Err(TableError::Lock(Error::Exhausted { .. }))
        ));
        let outcome = db.begin(ReadCommitted).scan(..);
        assert_eq!(outcome.is_ok(), budget > 1, "{outcome:?}");
    }
}

#[test]
fn a_cover_protocol_falls_back_on_its_cover_when_the_budget_is_used_up() {
    let keys: Vec<_> = (1..100).collect();
    let locks = LockManager::builder().budget(12).build().unwrap();
    for (protocol, level) in PROTOCOLS[1..].iter().flat_map(|&p| LEVELS.map(|l| (p, l))) {
        let db = Db::new(&locks, protocol, &keys, &[40, 50]);
        let mut txn = db.begin(level);
        assert_eq!(txn.scan(3..), Ok(db.rows(3..)), "{protocol:?} {level:?}");
    }
}

#[test]
fn a_scan_locks_the_rest_of_its_range_after_a_rollback_between_records() {
    for (protocol, backwards) in PROTOCOLS.into_iter().flat_map(|p| [(p, false), (p, true)]) {
        let db = Db::new(&LockManager::new(), protocol, &[10, 20, 30], &[]);
        let mut txn = db.begin(Serializable);
        txn.backwards = backwards;
        let start = txn.locks.savepoint();
        let mut scan = txn.cursor(10..=30, false);
        scan.next();
        scan.transaction().rollback(&start).unwrap();
        assert_eq!(scan.count(), 2);
        assert!((11..30).all(|key| db.is_protected(key)), "{protocol:?}");
    }
}

#[test]
fn a_backward_scan_does_not_trust_the_gap_of_a_key_that_was_undone() {
    for protocol in PROTOCOLS {
        let db = Db::new(&LockManager::new(), protocol, &[10, 50], &[]);
        let mut txn = db.begin(Serializable);
        txn.backwards = true;
        // An insert and a delete under an escalation leave such a lock on a key that is absent.
        let key = db.table.partitions()[0].1.child([30u8]);
        txn.locks.lock(key, Mode::X.with_gap(Gap::S)).unwrap();
        let start = txn.locks.savepoint();
        txn.insert(30, 0).unwrap();
        let mut scan = txn.cursor(10..40, false);
        scan.next();
        let lent = scan.transaction();
        db.table.store().set(30, None).unwrap();
        lent.rollback(&start).unwrap();
        assert_eq!(scan.count(), 1);
        assert!((11..30).all(|key| db.is_protected(key)), "{protocol:?}");
    }
}

#[test]
fn a_backward_scan_that_deletes_its_records_stays_in_its_range() {
    for protocol in PROTOCOLS {
        let db = Db::new(&LockManager::new(), protocol, &[10, 20, 30, 90], &[]);
        let mut txn = db.begin(Serializable);
        txn.backwards = true;
        let mut scan = txn.cursor(10..=30, true);
        while let Some((key, _)) = scan.next().transpose().unwrap() {
            let delete = |map: &Map| map.set(key.0, None);
            (db.table
                .delete(scan.transaction(), Serializable, key, delete))
            .unwrap();
        }
        for key in 10..=90 {
            assert_eq!(db.is_protected(key), key <= 30, "{protocol:?} {key}");
        }
    }
}

#[test]
fn a_filter_that_panics_loses_no_record() {
    let db = Db::new(&LockManager::new(), Speculative, &[10, 20], &[]);
    let mut txn = db.begin(Serializable);
    let is_first = AtomicBool::new(true);
    let filter = |_: &[u8], _: &u32| !is_first.swap(false, SeqCst) || panic!("on purpose");
    let mut scan = txn.cursor(.., false).matching(filter);
    assert!(catch_unwind(AssertUnwindSafe(|| scan.next())).is_err());
    assert!(catch_unwind(|| format!("{scan:?}")).is_ok());
    assert_eq!(scan.count(), 2);
}

#[test]
fn a_stream_goes_on_after_a_panic_of_its_filter() {
    let db = Db::new(&LockManager::new(), Speculative, &[10, 20], &[]);
    let mut txn = db.begin(Serializable);
    let is_first = AtomicBool::new(true);
    let filter = |_: &[u8], _: &u32| !is_first.swap(false, SeqCst) || panic!("on purpose");
    let mut stream = txn.cursor(.., false).matching(filter).into_stream();
    let mut next = || block_on(next_of(&mut stream));
    assert!(catch_unwind(AssertUnwindSafe(&mut next)).is_err());
    assert_eq!(std::iter::from_fn(next).count(), 2);
}

/// The store or a key panics at each step of a call in turn.
#[test]
fn a_scan_goes_on_after_a_panic_at_any_step() {
    for case in 0..32 {
        let [backwards, filters, rolls_back] = [1, 2, 4].map(|bit| case & bit != 0);
        let yielded = case / 8;
        for protocol in PROTOCOLS {
            let db = Db::new(&LockManager::new(), protocol, &KEYS[..5], &[14]);
            let steps = (0..).take_while(|&at| {
                let mut txn = db.begin(Serializable);
                txn.backwards = backwards;
                let mut scan = txn.cursor(.., false);
                if filters {
                    scan = scan.matching(|key, _| key != [15]);
                }
                assert_eq!(scan.by_ref().take(yielded).count(), yielded);
                let start = rolls_back.then(|| scan.transaction().savepoint());
                let next = || catch_unwind(AssertUnwindSafe(|| scan.next()));
                let Some(outcome) = interrupt(at, || resume_unwind(Box::new(())), next) else {
                    return false;
                };
                assert!(outcome.is_err());
                start.inspect(|start| scan.transaction().rollback(start).unwrap());
                assert_eq!(yielded + scan.count(), 5 - usize::from(filters));
                assert!(
                    [0, 8, 13, 17, 23, 30]
                        .iter()
                        .all(|&key| db.is_protected(key))
                );
                true
            });
            assert!(steps.count() > 0);
        }
    }
}

#[test]
fn what_a_forgotten_scan_has_yielded_stays_locked() {
    let db = Db::new(&LockManager::new(), Speculative, &KEYS, &[]);
    let mut txn = db.begin(Serializable);
    txn.get(15).unwrap();
    let start = txn.locks.savepoint();
    let mut scan = txn.cursor(.., false);
    scan.nth(3);
    std::mem::forget(scan);
    let mut other = db.begin(Serializable);
    other.get(99).unwrap();
    assert!(is_blocked(&txn.update(99, 0)));
    drop(other);
    txn.locks.release_short();
    assert_eq!(db.held(), "S/S 5, S/S 12, S/S 15, S/S 20");
    txn.locks.rollback(&start).unwrap();
    assert_eq!(db.held(), "S 15");
}

/// The escalation forgets the scan's locks, whose places in the log then stay empty or go to others.
#[test]
fn an_escalation_after_a_forgotten_scan_changes_no_other_lock() {
    for is_reused in [false, true] {
        let locks = LockManager::builder().note_limit(2).build().unwrap();
        let db = Db::new(&locks, Speculative, &KEYS, &[]);
        let others: Vec<_> = (0..8).map(|key| locks.resource(key)).collect();
        let (before, after) = others.split_at(if is_reused { 0 } else { 8 });
        let mut txn = db.begin(RepeatableRead);
        let mut scan = txn.cursor(.., false);
        scan.nth(3);
        std::mem::forget(scan);
        let txn = &mut txn.locks;
        (before.iter()).for_each(|it| txn.lock(it, Mode::IS).unwrap());
        txn.escalate(locks.resource("t")).unwrap();
        (after.iter()).for_each(|it| txn.lock(it, Mode::IS).unwrap());
        txn.release_short();
        assert!(others.iter().all(|it| txn.held(it) == Mode::IS));
        assert!(KEYS[..4].iter().all(|&key| db.is_protected(key)));
    }
}

/// More than the count of a run's locks that are yet to be made long can hold.
#[test]
fn one_batch_may_be_of_any_size() {
    let locks = LockManager::new();
    let map: BTreeMap<_, _> = (0..70_000u32).map(|n| (n.to_be_bytes(), n)).collect();
    let table = Table::new(&locks, locks.resource("t"), RwLock::new(map), Speculative).unwrap();
    let mut txn = locks.begin();
    let scan = table.scan(&mut txn, RepeatableRead, ..).batch(usize::MAX);
    assert_eq!(
        (scan.take(69_000).count(), txn.lock_count()),
        (69_000, 69_001)
    );
}

/// The guide's recipe for keys.
#[test]
fn encoded_keys_sort_as_their_values() {
    let key = |region: &str, id: i64| storekey::encode_vec(&(region, id)).unwrap();
    let ids = [i64::MIN, -300, -2, -1, 0, 1, 2, 256, i64::MAX];
    let rows = ["", "a", "a\0", "ab", "b"].map(|region| ids.map(|id| (region, id)));
    let map: BTreeMap<_, _> = (rows.as_flattened().iter())
        .map(|&(region, id)| (key(region, id), (region, id)))
        .collect();
    assert!(map.values().eq(rows.as_flattened()));
    let locks = LockManager::new();
    let table = Table::new(&locks, locks.resource("t"), RwLock::new(map), Speculative).unwrap();
    let mut txn = locks.begin();
    let found = table.scan(&mut txn, Serializable, key("a", -2)..key("a", 2));
    assert!(
        found
            .map(|row| row.unwrap().1)
            .eq((-2..2).map(|id| ("a", id)))
    );
}
