//! The exact locks that each protocol holds, starting with Figure 2 of the paper: five partitions
//! from 10 to 60 meet the range 14..55.

use std::ops::Bound::{Excluded, Included, Unbounded};
use std::ops::RangeBounds;

use grainlock::range::Isolation::{self, *};
use grainlock::range::Protocol::{self, *};
use grainlock::{Granularity, LockManager, Mode};

use crate::support::{Db, LEVELS, PROTOCOLS, is_blocked};

const BOUNDARIES: [u8; 6] = [10, 20, 30, 40, 50, 60];
const FULL: [u8; 13] = [5, 12, 15, 18, 22, 26, 33, 44, 51, 53, 57, 59, 65];

fn db(protocol: Protocol, keys: &[u8]) -> Db {
    Db::new(&LockManager::new(), protocol, keys, &BOUNDARIES)
}

/// The locks after a whole scan, which depend on neither the batch, the granularity nor the direction.
#[track_caller]
fn after(
    (protocol, level, exclusive): (Protocol, Isolation, bool),
    keys: &[u8],
    range: impl RangeBounds<u8> + Clone,
    expected: &str,
) {
    for granularity in [Granularity::Fine, Granularity::Dynamic] {
        let locks = LockManager::builder().granularity(granularity).build();
        let db = Db::new(&locks.unwrap(), protocol, keys, &BOUNDARIES);
        for batch in [1, 2, 3, usize::MAX] {
            for backwards in [false, true] {
                let mut txn = db.begin(level);
                txn.backwards = backwards;
                let rows = txn.collect(range.clone(), exclusive, batch);
                assert_eq!(rows.unwrap(), db.rows(range.clone()));
                assert_eq!(db.held(), expected, "{granularity:?} {batch} {backwards}");
            }
        }
    }
}

const SHARED: (Protocol, Isolation, bool) = (PartitionCover, Serializable, false);

#[test]
fn panels_b_to_e() {
    let db = db(PartitionCover, &FULL);
    let mut txn = db.begin(Serializable);
    let mut scan = txn.open(14..55, false, 1).map(|row| row.unwrap().0);
    assert_eq!(db.held(), "");
    assert_eq!(scan.nth(1), Some(18));
    assert_eq!(db.held(), "S P10, S/S 15, S/S 18");
    assert_eq!(scan.nth(1), Some(26));
    let first = "IS P10, S/S 15, S/S 18, IS/S end, S P20";
    assert_eq!(db.held(), first);
    assert_eq!(scan.nth(2), Some(51));
    assert_eq!(db.held(), format!("{first}, S P30, S P40, S P50, S/S 51"));
    assert_eq!((scan.next(), scan.next()), (Some(53), None));
    let all = format!("{first}, S P30, S P40, IS P50, S/S 51, S/S 53, IS/S 57");
    assert_eq!(db.held(), all);
    after(SHARED, &FULL, 14..55, &all);
}

#[test]
fn panel_f_empty_first_and_internal_partitions_and_no_key_past_the_range() {
    after(
        SHARED,
        &[5, 12, 22, 26, 44, 51, 53, 65],
        14..55,
        "IS P10, IS/S end, S P20, S P30, S P40, IS P50, S/S 51, S/S 53, IS/S end",
    );
}

#[test]
fn exclusive_scan() {
    let mode = (PartitionCover, Serializable, true);
    let first = "IX P10, SIX/X 15, SIX/X 18, IS/X end, X P20, X P30, X P40";
    let last = "IX P50, SIX/X 51, SIX/X 53, IS/X 57";
    after(mode, &FULL, 14..55, &format!("{first}, {last}"));
    after(
        mode,
        &[15, 65],
        14..25,
        "IX P10, SIX/X 15, IS/X end, IX P20, IS/X end",
    );
}

#[test]
fn boundary_partitions_keep_only_their_keys_and_last_gaps() {
    let inner = "IS/S end, S P20, S P30, IS P40";
    let check = |keys, last| {
        after(
            SHARED,
            keys,
            14..45,
            &format!("IS P10, S/S 15, {inner}, {last}"),
        )
    };
    check(&[15, 33], "IS/S end");
    check(&[15, 42], "S/S 42, IS/S end");
    check(&[15, 47], "IS/S 47");
    check(&[15, 55], "IS/S end");
    after(SHARED, &[], 14..45, &format!("IS P10, {inner}, IS/S end"));
}

#[test]
fn ranges_in_one_partition_and_on_boundaries() {
    after(SHARED, &FULL, 13..17, "IS P10, S/S 15, IS/S 18");
    after(SHARED, &FULL, 13..14, "IS P10, IS/S 15");
    after(SHARED, &FULL, 16..19, "IS P10, S/S 18, IS/S end");
    after(SHARED, &FULL, 16..20, "IS P10, S/S 18, IS/S end");
    after(SHARED, &FULL, 20..40, "S P20, S P30");
    after(SHARED, &FULL, 20..=30, "S P20, IS P30, IS/S 33");
    after(SHARED, &FULL, 13..=15, "IS P10, S/S 15");
    after(SHARED, &FULL, 15..=18, "IS P10, S 15, S/S 18");
    after(SHARED, &[15], 14..30, "IS P10, S/S 15, IS/S end, S P20");
}

#[test]
fn open_and_unbounded_ranges() {
    let open = (Excluded(12), Excluded(18));
    after(SHARED, &FULL, open, "IS P10, S/S 15, IS/S 18");
    after(SHARED, &FULL, ..13, "S P0, IS P10, S/S 12, IS/S 15");
    after(SHARED, &FULL, 58.., "IS P50, S/S 59, IS/S end, S P60");
    after(SHARED, &FULL, (Excluded(65), Unbounded), "IS P60, IS/S end");
    let all = "S P0, S P10, S P20, S P30, S P40, S P50, S P60";
    after(SHARED, &FULL, .., all);
}

#[test]
fn empty_ranges_lock_nothing() {
    for protocol in PROTOCOLS {
        for range in [
            (Included(15), Excluded(15)),
            (Excluded(15), Included(15)),
            (Excluded(15), Excluded(15)),
            (Included(40), Included(15)),
        ] {
            after((protocol, Serializable, true), &FULL, range, "");
        }
    }
}

#[test]
fn the_other_protocols_end_with_key_locks_only() {
    for protocol in [Speculative, TableCover] {
        let shared = (protocol, Serializable, false);
        let exclusive = (protocol, Serializable, true);
        after(shared, &FULL, 14..25, "S/S 15, S/S 18, S/S 22, IS/S 26");
        after(shared, &FULL, 58.., "S/S 59, S/S 65, IS/S end");
        after(shared, &[], .., "IS/S end");
        after(exclusive, &FULL, 14..=20, "SIX/X 15, SIX/X 18, IS/X 22");

        let db = db(protocol, &FULL);
        let mut txn = db.begin(Serializable);
        let mut scan = txn.open(14..25, false, 1);
        scan.next();
        assert_eq!(db.is_protected(65), protocol == TableCover);
        drop(scan);
        assert_eq!(txn.locks.held(db.locks.resource("t")), Mode::IS);
    }
}

#[test]
fn weaker_levels_keep_less() {
    let keys = [15, 22, 33, 37];
    for protocol in PROTOCOLS {
        let (shared, exclusive) = match protocol {
            PartitionCover => (
                "IS P10, S 15, IS P20, S 22, IS P30, S 33",
                "IX P10, SIX 15, IX P20, SIX 22, IX P30, SIX 33",
            ),
            _ => ("S 15, S 22, S 33", "SIX 15, SIX 22, SIX 33"),
        };
        for (level, shared, exclusive) in [
            (Degree0, "", ""),
            (ReadUncommitted, "", exclusive),
            (ReadCommitted, "", exclusive),
            (RepeatableRead, shared, exclusive),
        ] {
            after((protocol, level, false), &keys, 14..35, shared);
            after((protocol, level, true), &keys, 14..35, exclusive);
        }
    }
}

#[test]
fn a_scan_that_stops_early_protects_what_it_yielded() {
    for protocol in PROTOCOLS {
        for count in 1..=8 {
            let db = db(protocol, &FULL);
            let mut txn = db.begin(Serializable);
            let last = txn.open(14..55, false, 4).take(count).last();
            let last = last.unwrap().unwrap().0;
            assert!((14..=last).all(|key| db.is_protected(key)));
            assert!(!db.is_protected(12) && !db.is_protected(54));
            if count == 1 {
                let partition = if protocol == PartitionCover {
                    "IS P10, "
                } else {
                    ""
                };
                assert_eq!(db.held(), format!("{partition}S/S 15"));
            }
        }
    }
}

#[test]
fn writers_hold_only_their_keys() {
    for level in LEVELS {
        let db = db(PartitionCover, &FULL);
        let check = |write: &dyn Fn(&mut crate::support::Txn) -> bool, expected| {
            let mut txn = db.begin(level);
            assert!(write(&mut txn));
            assert_eq!(db.held(), if level == Degree0 { "" } else { expected });
            db.load(&FULL);
        };
        check(&|txn| txn.update(18, 0).unwrap(), "IX P10, SIX 18");
        check(&|txn| txn.insert(19, 0).unwrap(), "IX P10, X 19");
        check(&|txn| txn.delete(18).unwrap(), "IX P10, X 18");
        check(&|txn| txn.delete(65).unwrap(), "IX P60, X 65");
        check(&|txn| !txn.update(19, 0).unwrap(), "IX P10, SIX 19");
        check(&|txn| !txn.insert(18, 0).unwrap(), "IS P10, IS 18");
        check(&|txn| !txn.delete(19).unwrap(), "IX P10, X 19");
    }
}

#[test]
fn the_key_past_a_range_can_be_updated_but_not_deleted() {
    for protocol in PROTOCOLS {
        let db = db(protocol, &FULL);
        let mut reader = db.begin(Serializable);
        reader.scan(14..55).unwrap();
        assert_eq!(db.begin(Serializable).update(57, 0), Ok(true));
        assert!(is_blocked(&db.begin(Serializable).delete(57)));
    }
}

#[test]
fn a_scanners_own_writes_leave_no_hole() {
    for protocol in PROTOCOLS {
        for key in 12..=59 {
            let db = db(protocol, &FULL);
            let mut txn = db.begin(Serializable);
            txn.scan(14..55).unwrap();
            let before = txn.locks.savepoint();
            assert!(txn.delete(key).unwrap() || txn.insert(key, 0).unwrap());
            assert!((14..55).all(|key| db.is_protected(key)), "{key}");
            txn.undo();
            txn.locks.rollback(&before).unwrap();
            assert!((14..55).all(|key| db.is_protected(key)), "{key} undone");
        }
    }
}
