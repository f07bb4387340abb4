//! An intruder between every two steps of each protocol. Nobody waits here: a transaction that
//! would wait fails, which is as safe.

use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;

use grainlock::LockManager;
use grainlock::range::Isolation::{ReadCommitted, Serializable};
use grainlock::range::Protocol;

use crate::support::{Db, Outcome, Rows, Txn, at_each_step, interrupt, is_blocked, step};

/// Partitions start at 4, 6 and 8, and the one at 6 is empty.
const KEYS: [u8; 4] = [2, 4, 9, 11];
const BOUNDARIES: [u8; 3] = [4, 6, 8];
const RANGES: [Range<u8>; 3] = [1..10, 5..8, 10..13];

#[derive(Clone, Copy, Debug)]
enum Write {
    Update(u8),
    /// Deletes the key if it is there, and inserts it if not.
    Toggle(u8),
}

impl Write {
    fn all() -> impl Iterator<Item = Write> {
        let toggles = [1, 2, 3, 4, 5, 7, 8, 9, 10, 11, 12].map(Write::Toggle);
        toggles.into_iter().chain([2, 9].map(Write::Update))
    }

    fn run(self, txn: &mut Txn) -> Outcome<bool> {
        match self {
            Write::Update(key) => txn.update(key, 1),
            Write::Toggle(key) if KEYS.contains(&key) => txn.delete(key),
            Write::Toggle(key) => txn.insert(key, 1),
        }
    }
}

/// When a writer ends, relative to the step.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Fate {
    WritesAndCommits,
    WritesAndAbortsLater,
    WroteEarlierAndAborts,
}

/// It is leaked so that an intruder can borrow it.
fn db(protocol: Protocol) -> &'static Db {
    Box::leak(Db::new(&LockManager::new(), protocol, &KEYS, &BOUNDARIES).into())
}

/// Calls `trial` for step 0, 1 and so on until it runs out, and returns how many there were.
fn at_every_step(db: &Db, mut trial: impl FnMut(usize) -> Option<()>) -> usize {
    (0..)
        .take_while(|&at| {
            db.load(&KEYS);
            trial(at).is_some()
        })
        .count()
}

fn assert_stable(db: &Db, rows: &Rows, range: &Range<u8>, case: &dyn Fn() -> String) {
    assert_eq!(*rows, db.rows(range.clone()), "{}", case());
    let open = range.clone().find(|&key| !db.is_protected(key));
    assert_eq!(open, None, "{}", case());
}

fn writers_against_scans(protocol: Protocol) {
    let db = db(protocol);
    let mut finished = 0;
    let mut changed = 0;
    let fates = [
        Fate::WritesAndCommits,
        Fate::WritesAndAbortsLater,
        Fate::WroteEarlierAndAborts,
    ];
    let scans = [
        (0, Serializable, false, 2),
        (0, Serializable, true, 1),
        (0, ReadCommitted, false, 2),
        (1, Serializable, false, 1),
        (2, Serializable, false, 2),
    ];
    let scans = scans.into_iter().flat_map(|it| [(it, false), (it, true)]);
    for ((range, level, exclusive, batch), backwards) in scans {
        let range = &RANGES[range];
        for (write, fate) in Write::all().flat_map(|write| fates.map(|fate| (write, fate))) {
            // A committed write may come before or after a scan that keeps no locks.
            if level == ReadCommitted && fate == Fate::WritesAndCommits {
                continue;
            }
            let steps = at_every_step(db, |at| {
                let before = db.rows(range.clone());
                let writer = Rc::new(RefCell::new(Some(db.begin(Serializable))));
                if fate == Fate::WroteEarlierAndAborts {
                    write.run(writer.borrow_mut().as_mut().unwrap()).unwrap();
                }
                let shared = writer.clone();
                let intruder = move || {
                    let mut txn = shared.take().unwrap();
                    match fate {
                        Fate::WroteEarlierAndAborts => txn.abort(),
                        _ if is_blocked(&write.run(&mut txn)) => txn.abort(),
                        Fate::WritesAndCommits => drop(txn),
                        Fate::WritesAndAbortsLater => *shared.borrow_mut() = Some(txn),
                    }
                };
                let mut reader = db.begin(level);
                reader.backwards = backwards;
                let rows = interrupt(at, intruder, || {
                    reader.collect(range.clone(), exclusive, batch)
                })?;
                if let Some(writer) = writer.take() {
                    writer.abort();
                }
                if !is_blocked(&rows) {
                    let rows = rows.unwrap();
                    let case = || {
                        format!(
                            "{range:?} {level:?} {exclusive} {backwards} {write:?} {fate:?} at {at}"
                        )
                    };
                    match level {
                        Serializable => assert_stable(db, &rows, range, &case),
                        _ => assert_eq!(rows, before, "{}", case()),
                    }
                    finished += 1;
                    changed += usize::from(rows != before);
                } else {
                    assert_ne!(fate, Fate::WritesAndCommits);
                }
                Some(())
            });
            assert!(steps >= 2);
        }
    }
    assert!(finished > 1000 && changed > 20, "{finished} {changed}");
}

#[test]
#[ignore = "slow"]
fn writers_against_speculative_scans() {
    writers_against_scans(Protocol::Speculative);
}

#[test]
#[ignore = "slow"]
fn writers_against_table_covers() {
    writers_against_scans(Protocol::TableCover);
}

#[test]
#[ignore = "slow"]
fn writers_against_partition_covers() {
    writers_against_scans(Protocol::PartitionCover);
}

/// A second writer moves the gap under the first, and then a scan tries to lock it.
#[test]
fn a_writer_and_a_scan_against_writers() {
    for protocol in crate::support::PROTOCOLS {
        let db = db(protocol);
        let mut both = 0;
        for write in [3, 4, 5, 11, 12].map(Write::Toggle) {
            for (other, range) in [4, 7, 9, 13]
                .into_iter()
                .flat_map(|key| [3..4, 4..6, 10..13].map(|range| (Write::Toggle(key), range)))
            {
                at_every_step(db, |at| {
                    let seen = Rc::new(RefCell::new(None));
                    let shared = seen.clone();
                    let scanned = range.clone();
                    let intruder = move || {
                        is_blocked(&other.run(&mut db.begin(Serializable)));
                        let mut reader = db.begin(Serializable);
                        let rows = reader.scan(scanned);
                        if !is_blocked(&rows) {
                            *shared.borrow_mut() = Some((reader, rows.unwrap()));
                        }
                    };
                    let mut writer = db.begin(Serializable);
                    let wrote = interrupt(at, intruder, || {
                        step();
                        write.run(&mut writer)
                    })?;
                    if let Some((_reader, rows)) = seen.take() {
                        let case = || format!("{protocol:?} {write:?} {other:?} {range:?} at {at}");
                        both += usize::from(!is_blocked(&wrote));
                        assert_eq!(rows, db.rows(range.clone()), "{}", case());
                        writer.abort();
                        assert_stable(db, &rows, &range, &case);
                    }
                    Some(())
                });
            }
        }
        assert!(both > 0);
    }
}

#[test]
fn repartitioning_against_scans() {
    let db = db(Protocol::PartitionCover);
    for (range, backwards) in RANGES.iter().flat_map(|it| [(it, false), (it, true)]) {
        for boundaries in [&[][..], &[3, 5, 7, 10], &[4, 8], &[4, 6, 7, 8, 9]] {
            at_every_step(db, |at| {
                assert_eq!(db.cut(&BOUNDARIES), 0);
                let mut reader = db.begin(Serializable);
                reader.backwards = backwards;
                let intruder = move || _ = db.cut(boundaries);
                let rows = interrupt(at, intruder, || reader.scan(range.clone()))?;
                db.cut(boundaries);
                let case = || format!("{range:?} {boundaries:?} at {at}");
                assert_stable(db, &rows.unwrap(), range, &case);
                Some(())
            });
        }
    }
}

/// A scanner has moved the end of its own gap, by a write that it undoes while another inserts there.
#[test]
fn an_insert_against_the_rollback_of_the_gaps_holder() {
    for protocol in crate::support::PROTOCOLS {
        let db = db(protocol);
        if protocol == Protocol::PartitionCover {
            db.cut(&[]);
        }
        for write in [7, 9].map(Write::Toggle) {
            let steps = at_every_step(db, |at| {
                let mut reader = db.begin(Serializable);
                reader.scan(5..9).unwrap();
                let start = reader.locks.savepoint();
                write.run(&mut reader).unwrap();
                let reader = Rc::new(RefCell::new(reader));
                let shared = reader.clone();
                let intruder = move || {
                    shared.borrow_mut().undo();
                    shared.borrow_mut().locks.rollback(&start).unwrap();
                };
                let mut writer = db.begin(Serializable);
                let wrote = interrupt(at, intruder, || writer.insert(5, 0))?;
                assert!(is_blocked(&wrote), "{protocol:?} {write:?} at {at}");
                Some(())
            });
            assert!(steps >= 4);
        }
    }
}

#[test]
fn an_insert_against_the_deletion_of_the_key_that_ends_its_gap() {
    let db = db(Protocol::Speculative);
    let steps = at_every_step(db, |at| {
        let mut reader = db.begin(Serializable);
        reader.scan(5..9).unwrap();
        let reader = Rc::new(RefCell::new(reader));
        let shared = reader.clone();
        let intruder = move || assert!(Write::Toggle(9).run(&mut shared.borrow_mut()).unwrap());
        let mut writer = db.begin(Serializable);
        let wrote = interrupt(at, intruder, || writer.insert(5, 0))?;
        assert!(is_blocked(&wrote), "at {at}");
        Some(())
    });
    assert!(steps >= 4);
}

/// The key is gone only while the scan reads, and its deleter has ended before the scan locks anything.
#[test]
fn a_deletion_that_is_undone_within_one_read_is_not_seen() {
    for (level, backwards) in [ReadCommitted, Serializable].map(|it| (it, it == Serializable)) {
        let db = db(Protocol::Speculative);
        for write in [4, 5]
            .map(Write::Toggle)
            .into_iter()
            .chain([Write::Update(4)])
        {
            let mut reader = db.begin(level);
            reader.backwards = backwards;
            let before = db.rows(..);
            let mut writer = None;
            let mut steps = 0;
            let intruder = move || {
                steps += 1;
                match steps {
                    1 => assert!(write.run(writer.insert(db.begin(Serializable))).unwrap()),
                    2 => writer.take().unwrap().abort(),
                    _ => {}
                }
            };
            let mut scan = reader.open(.., false, 8);
            let rows = at_each_step(intruder, || scan.by_ref().collect::<Outcome<Rows>>());
            let mut rows = rows.unwrap();
            rows.sort();
            assert_eq!(rows, before, "{level:?} {write:?}");
        }
    }
}
