//! For every pair of calls, the second waits exactly when the table in `notes/ranges.md` says so.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::ops::RangeBounds;

use grainlock::range::Isolation::{self, *};
use grainlock::range::Protocol::{self, *};
use grainlock::{LockManager, Mode};

use crate::support::{Db, LEVELS, Txn, is_blocked};

const KEYS: [u8; 4] = [2, 4, 6, 9];
const BOUNDARIES: [u8; 2] = [4, 8];
const RANGES: [Range; 8] = [
    (Unbounded, Unbounded),
    (Included(1), Included(2)),
    (Included(2), Excluded(4)),
    (Included(3), Excluded(6)),
    (Included(4), Excluded(8)),
    (Included(5), Included(5)),
    (Included(6), Included(7)),
    (Excluded(6), Unbounded),
];

type Range = (Bound<u8>, Bound<u8>);
type Keys = BTreeSet<u8>;
/// A partition's number, and the key above the gap, if it has one.
type Gap = (usize, Option<u8>);

#[derive(Clone, Copy, Debug)]
enum Call {
    Get(u8),
    GetForUpdate(u8),
    Update(u8),
    Insert(u8),
    Upsert(u8),
    Delete(u8),
    Scan(Range, bool),
}

impl Call {
    fn all() -> impl Iterator<Item = Call> + Clone {
        use Call::*;
        let points = [Get, Update, Insert, Delete].into_iter();
        let points = points.flat_map(|call| [1, 2, 3, 4, 5, 6, 7, 9].map(call));
        let scans = RANGES.map(|it| [Scan(it, false), Scan(it, true)]);
        let others = [GetForUpdate(5), GetForUpdate(6), Upsert(5), Upsert(6)];
        points.chain(scans.into_iter().flatten()).chain(others)
    }

    fn waits(self, txn: &mut Txn) -> bool {
        match self {
            Call::Get(key) => is_blocked(&txn.get(key)),
            Call::GetForUpdate(key) => is_blocked(&txn.get_for_update(key)),
            Call::Update(key) => is_blocked(&txn.update(key, 0)),
            Call::Insert(key) => is_blocked(&txn.insert(key, 0)),
            Call::Upsert(key) => is_blocked(&txn.put(key, 0)),
            Call::Delete(key) => is_blocked(&txn.delete(key)),
            Call::Scan(range, exclusive) => is_blocked(&txn.collect(range, exclusive, 2)),
        }
    }

    /// Its row or column in the table.
    fn heading(self, stored: &Keys) -> &'static str {
        match self {
            Call::Get(_) => "get",
            Call::Insert(key) if stored.contains(&key) => "duplicate",
            Call::Upsert(key) if stored.contains(&key) => "update",
            Call::GetForUpdate(_) | Call::Update(_) => "update",
            Call::Insert(_) | Call::Upsert(_) => "insert",
            Call::Delete(_) => "delete",
            Call::Scan(_, false) => "scan",
            Call::Scan(_, true) => "scan_for_update",
        }
    }
}

/// The manual's cells, by row and column.
fn manual() -> BTreeMap<(&'static str, &'static str), &'static str> {
    let page = include_str!("../../notes/ranges.md");
    let lines = page.lines().skip_while(|it| !it.starts_with("| First |"));
    let rows: Vec<Vec<_>> = (lines.take_while(|line| !line.is_empty()))
        .map(|line| {
            line.split('|')
                .map(|it| it.trim_matches([' ', '`']))
                .collect()
        })
        .collect();
    let cells = |row: &Vec<&'static str>| {
        let cell = |at: usize| ((row[1], rows[0][at]), row[at]);
        (2..row.len()).map(cell).collect::<Vec<_>>()
    };
    rows[2..].iter().flat_map(cells).collect()
}

/// What the manual's words mean for one call.
struct Reach {
    heading: &'static str,
    key: Option<u8>,
    records: Keys,
    fences: Keys,
    gaps: BTreeSet<Gap>,
    /// The gap that the key falls into.
    gap: Option<Gap>,
    /// For each partition, the mode that it needs there and the mode that it keeps.
    partitions: BTreeMap<usize, (Mode, Mode)>,
}

fn reach(call: Call, level: Isolation, protocol: Protocol, keys: (&Keys, &Keys)) -> Reach {
    let (stored, existing) = keys;
    let cuts = if protocol == PartitionCover {
        &BOUNDARIES[..]
    } else {
        &[]
    };
    let partition = |key: u8| cuts.partition_point(|&cut| cut <= key);
    let above = |key: u8, keys: &Keys| {
        let next = keys.range(key..).next().copied();
        (
            partition(key),
            next.filter(|&it| partition(it) == partition(key)),
        )
    };
    let heading = call.heading(stored);
    let writes = !["get", "scan", "duplicate"].contains(&heading);
    let intention = if writes { Mode::IX } else { Mode::IS };
    let mut reach = Reach {
        heading,
        key: None,
        records: Keys::new(),
        fences: Keys::new(),
        gaps: BTreeSet::new(),
        gap: None,
        partitions: BTreeMap::new(),
    };
    match call {
        Call::Get(key)
        | Call::GetForUpdate(key)
        | Call::Update(key)
        | Call::Insert(key)
        | Call::Upsert(key)
        | Call::Delete(key) => {
            (reach.key, reach.gap) = (Some(key), Some(above(key, stored)));
            (reach.partitions).insert(partition(key), (intention, intention));
        }
        Call::Scan(range, _) => {
            reach.records = existing.range(range).copied().collect();
            // Twice a key, and one more for the longer keys just above it.
            let doubled = (range.0.map(|it| 2 * it), range.1.map(|it| 2 * it));
            let points: Vec<_> = (0..22u8).filter(|it| doubled.contains(it)).collect();
            for &point in &points {
                let at = partition(point / 2);
                let is_record = point % 2 == 0 && existing.contains(&(point / 2));
                if !is_record && level == Serializable {
                    let next = above(point.div_ceil(2), existing);
                    let gap = (at, next.1.filter(|_| next.0 == at));
                    reach.fences.extend(gap.1);
                    reach.gaps.insert(gap);
                }
                let is_whole = protocol == PartitionCover
                    && (0..22).all(|it| partition(it / 2) != at || points.contains(&it));
                let modes = match (level, protocol) {
                    (Serializable, Speculative) => (intention, intention),
                    (Serializable, _) if is_whole && writes => (Mode::X, Mode::X),
                    (Serializable, _) if is_whole => (Mode::S, Mode::S),
                    (Serializable, _) => (Mode::S.join(intention), intention),
                    _ if is_record => (intention, intention),
                    _ => (Mode::IS, Mode::N),
                };
                let old = reach.partitions.entry(at).or_default();
                *old = (old.0.join(modes.0), old.1.join(modes.1));
            }
        }
    }
    reach
}

fn meets(word: &str, first: &Reach, second: &Reach) -> bool {
    let key = first.key.or(second.key);
    let scan = if first.key.is_some() { second } else { first };
    let is_record = key.is_some_and(|key| scan.records.contains(&key));
    match word {
        "" => false,
        "key" => first.key == second.key,
        "record" => is_record,
        "fence" => is_record || scan.fences.contains(&key.unwrap()),
        "gap" => first.gaps.contains(&second.gap.unwrap()),
        "overlap" => {
            !first.records.is_disjoint(&second.records) || !first.gaps.is_disjoint(&second.gaps)
        }
        _ => panic!("the manual says `{word}`"),
    }
}

fn check(protocol: Protocol) {
    let manual = manual();
    let db = Db::new(&LockManager::new(), protocol, &KEYS, &BOUNDARIES);
    let stored = || db.rows(..).into_iter().map(|row| row.0).collect::<Keys>();
    let before = stored();
    let mixed = [(Serializable, ReadCommitted), (ReadCommitted, Serializable)];
    let mut counts = [0; 2];
    for (early, late) in LEVELS.map(|it| (it, it)).into_iter().chain(mixed) {
        for (row, first) in Call::all().enumerate() {
            db.load(&KEYS);
            let mut holder = db.begin(early);
            holder.backwards = row % 4 < 2;
            assert!(!first.waits(&mut holder));
            let held = reach(first, early, protocol, (&before, &before));
            let from = manual[&(held.heading, "Keeps its locks from")];
            let keeps = LEVELS
                .iter()
                .any(|it| format!("{it:?}") == from && *it <= early);
            let after = stored();
            let existing = &before | &after;
            for (column, second) in Call::all().enumerate() {
                let asked = reach(second, late, protocol, (&after, &existing));
                let locks = late >= ReadCommitted || !["get", "scan"].contains(&asked.heading);
                let partitions_clash = asked.partitions.iter().any(|(at, (needed, _))| {
                    (held.partitions.get(at)).is_some_and(|it| !it.1.compatible(*needed))
                });
                let word = manual[&(held.heading, asked.heading)];
                let expected = keeps && locks && (partitions_clash || meets(word, &held, &asked));
                let mut txn = db.begin(late);
                txn.backwards = (row + column / 2) % 2 == 0;
                assert_eq!(
                    second.waits(&mut txn),
                    expected,
                    "{first:?} at {early:?}, then {second:?} at {late:?}"
                );
                db.load(&Vec::from_iter(after.iter().copied()));
                counts[usize::from(expected)] += 1;
            }
        }
    }
    assert!(counts[0] > 10_000 && counts[1] > 1_000, "{counts:?}");
}

#[test]
fn speculative() {
    check(Speculative);
}

#[test]
fn table_cover() {
    check(TableCover);
}

#[test]
fn partition_cover() {
    check(PartitionCover);
}
