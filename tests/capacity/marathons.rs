//! Thresholds that are too far away for a script. Each is passed by a plain loop, in which a rival
//! must be refused at every turn.
//!
//! They use a root of their own, so other threads may use the manager meanwhile.

use grainlock::{Error, Granularity, LockManager, Lockable, Mode, Resource, Segment};

use crate::crossings::{Crossings, largest};
use crate::gauge::Gauge;
use crate::host::between_steps;
use crate::scripts::Named;

/// Takes `gauge` past `value` and back. The manager has no budget, and the default note limit.
pub fn run(locks: &LockManager, gauge: Gauge, value: usize, crossings: &mut Crossings) {
    let root = locks.resource(format!("{gauge:?} {value}"));
    let mut read = |reading| crossings.read(gauge, reading);
    match gauge {
        Gauge::LongestKey | Gauge::LongestPath => {
            for size in [value, value + 1, value] {
                let resource = match gauge {
                    Gauge::LongestKey => root.child(vec![7; size]),
                    _ => (1..size).fold(root.clone(), |parent, key| parent.child(key)),
                };
                name_at_the_limit(locks, &root, &resource, size <= value);
                read(size);
            }
        }
        Gauge::CoverRest => cover_rests(locks, &root, value, read),
        Gauge::Lives | Gauge::Reopenings | Gauge::Unbiasings | Gauge::Notes => {
            for count in [1, value + 40, 1] {
                match gauge {
                    Gauge::Lives => lives(locks, &root, count),
                    Gauge::Reopenings => reopenings(locks, &root.child(count), count, 8),
                    Gauge::Unbiasings => reopenings(locks, &root.child(count), count, 2 * 64 * 31),
                    _ => notes(locks, &root, count, count <= value),
                }
                read(count);
            }
        }
        _ => {
            for count in [1, value + 1, value.min(200)] {
                match gauge {
                    Gauge::ChainedKeys => chain(locks, &root, count),
                    Gauge::Handles => drop(handles(locks, &root, count)),
                    Gauge::HandleUses => handle_uses(locks, &root, count),
                    Gauge::Savepoints => savepoints(locks, &root, count),
                    Gauge::Upgrades => upgrades(locks, &root, count),
                    Gauge::Slots => slots(locks, &root, count),
                    Gauge::Lull => lull(locks, &root, count),
                    Gauge::Begun => begun(locks, count),
                    _ => unreachable!("{gauge:?} is for scripts"),
                }
                read(count);
            }
        }
    }
}

#[track_caller]
fn assert_refused(locks: &LockManager, resource: impl Lockable, mode: Mode) {
    assert_eq!(locks.begin().try_lock(resource, mode), Err(Error::Busy));
    between_steps();
}

fn name_at_the_limit(locks: &LockManager, root: &Resource, resource: &Resource, fits: bool) {
    let mut txn = locks.begin();
    let result = txn.try_lock(resource, Mode::X);
    if fits {
        assert_eq!(result, Ok(()));
        assert_refused(locks, resource, Mode::S);
        assert_refused(locks, root, Mode::S);
    } else {
        assert!(matches!(result, Err(Error::Misuse { .. })));
        assert_eq!(txn.lock_count(), 0);
    }
}

/// Pushes each cover down at once until the cache rests for longer than `value`, and then lets
/// covers serve until it rests for less.
fn cover_rests(locks: &LockManager, root: &Resource, value: usize, mut read: impl FnMut(usize)) {
    locks.set_granularity(root, Granularity::Dynamic).unwrap();
    let mut rival = locks.begin();
    let mut rest = 0;
    let mut rising = true;
    let mut covers = locks.stats().covers;
    // A cache that runs only smaller transactions stops taking covers.
    let begin = |row: usize| {
        let mut txn = locks.begin();
        (row..row + 4).for_each(|row| txn.try_lock(root.key(row), Mode::X).unwrap());
        txn
    };
    for row in 0..8 * value + 2000 {
        let mut txn = begin(row);
        between_steps();
        if locks.stats().covers == covers {
            rest += 1;
            continue;
        }
        read(rest);
        if !rising && rest <= value {
            return;
        }
        rising &= rest <= value;
        for _ in 0..if rising { 0 } else { 200 } {
            drop(txn);
            txn = begin(row);
        }
        // The rival has no lock on the way, so it tries for no cover of its own.
        assert_eq!(rival.try_lock(root, Mode::S), Err(Error::Busy));
        covers = locks.stats().covers;
        assert!(locks.published(root) == 4 && txn.held(root) == Mode::IX);
        rest = 0;
    }
}

fn lives(locks: &LockManager, root: &Resource, count: usize) {
    let mut txn = locks.begin();
    for _ in 0..count {
        txn.try_lock(root.key(0), Mode::X).unwrap();
        assert_refused(locks, root.key(0), Mode::S);
        txn.unlock(root.key(0)).unwrap();
    }
}

fn reopenings(locks: &LockManager, table: &Resource, count: usize, uses: usize) {
    for _ in 0..count {
        for row in 0..uses {
            locks.begin().try_lock(table.key(row), Mode::X).unwrap();
        }
        let mut writer = locks.begin();
        writer.try_lock(table.key(0), Mode::X).unwrap();
        assert_refused(locks, table, Mode::S);
        drop(writer);
        let mut reader = locks.begin();
        reader.try_lock(table, Mode::S).unwrap();
        assert_refused(locks, table.key(0), Mode::X);
    }
}

fn notes(locks: &LockManager, root: &Resource, count: usize, fit: bool) {
    let mut txn = locks.begin();
    txn.try_lock(root, Mode::IX).unwrap();
    txn.escalate(root).unwrap();
    for row in 0..count {
        txn.try_lock(root.key(row), Mode::X).unwrap();
    }
    match txn.deescalate(root) {
        Ok(()) => assert!(fit),
        Err(error) => assert!(!fit && matches!(error, Error::NotesDropped { .. })),
    }
    for row in 0..count {
        assert_refused(locks, root.key(row), Mode::S);
    }
}

fn chain(locks: &LockManager, root: &Resource, count: usize) {
    let keys = (0..count as i128).map(Segment::Int).collect::<Vec<_>>();
    let handle = (keys.iter()).fold(root.clone(), |parent, key| parent.child(key));
    let base = root.clone();
    let named = Named { base, keys };
    let mut txn = locks.begin();
    txn.try_lock(&*named.lockable(), Mode::X).unwrap();
    assert_eq!(txn.lock_count(), count + 1);
    std::iter::successors(Some(handle), Resource::parent)
        .for_each(|it| assert_refused(locks, it, Mode::S));
}

/// Locks a row below each of `count` new handles, and returns those.
fn handles(locks: &LockManager, root: &Resource, count: usize) -> Vec<Resource> {
    let pages = (0..count).map(|page| root.child(page)).collect::<Vec<_>>();
    let mut txn = locks.begin();
    for page in &pages {
        txn.try_lock(page.key(0), Mode::X).unwrap();
        between_steps();
    }
    for page in 0..count {
        assert_refused(locks, root.key(page), Mode::S);
        assert_refused(locks, root.key(page).key(0), Mode::S);
    }
    pages
}

/// A late handle is bound while locks are held below it, and is dropped before they are released.
fn handle_uses(locks: &LockManager, root: &Resource, count: usize) {
    let _early = handles(locks, root, largest(Gauge::Handles));
    let late = root.child("late");
    let mut holders = (0..count).map(|_| locks.begin()).collect::<Vec<_>>();
    for (row, txn) in holders.iter_mut().enumerate() {
        txn.try_lock(late.key(row), Mode::X).unwrap();
    }
    drop(late);
    while let Some(txn) = holders.pop() {
        assert_refused(locks, root.key("late"), Mode::S);
        assert_refused(locks, root.key("late").key(holders.len()), Mode::S);
        assert_eq!(txn.held(root.key("late")), Mode::IX);
    }
    assert_eq!(locks.begin().try_lock(root.key("late"), Mode::X), Ok(()));
}

fn savepoints(locks: &LockManager, root: &Resource, count: usize) {
    let mut txn = locks.begin();
    let mut marks = Vec::new();
    for row in 0..count {
        txn.try_lock(root.key(row), Mode::S).unwrap();
        marks.push(txn.savepoint());
        txn.try_lock(root.key(row), Mode::X).unwrap();
        between_steps();
    }
    for (row, mark) in marks.iter().enumerate().rev() {
        assert_refused(locks, root.key(row), Mode::S);
        txn.rollback(mark).unwrap();
        assert_eq!(txn.held(root.key(row)), Mode::S);
        assert_eq!(txn.lock_count(), row + 2);
    }
}

fn upgrades(locks: &LockManager, root: &Resource, count: usize) {
    let modes = &[Mode::IS, Mode::S, Mode::U, Mode::X][..=count];
    let mut txn = locks.begin();
    let mut marks = Vec::new();
    for &mode in modes {
        txn.try_lock(root.key(0), mode).unwrap();
        marks.push(txn.savepoint());
    }
    for (mark, &mode) in marks.iter().zip(modes).rev() {
        txn.rollback(mark).unwrap();
        assert_eq!(txn.held(root.key(0)), mode);
        assert_refused(locks, root.key(0), Mode::X);
    }
}

/// One transaction's locks must stay in sight as another makes the table grow and shrink.
fn slots(locks: &LockManager, root: &Resource, count: usize) {
    let mut few = locks.begin();
    let mut many = locks.begin();
    // The intention lock of a third keeps both from covering the root.
    let mut third = locks.begin();
    third.try_lock(root, Mode::IX).unwrap();
    third.try_lock(root.key("third"), Mode::X).unwrap();
    // The margin lets the resizing finish.
    let rows = 0..count + count / 16;
    for row in rows.clone() {
        let txn = if row % 64 == 0 { &mut few } else { &mut many };
        txn.try_lock(root.key(row), Mode::X).unwrap();
        between_steps();
    }
    (rows.clone().step_by(61)).for_each(|row| assert_refused(locks, root.key(row), Mode::S));
    drop(many);
    locks.trim();
    (rows.step_by(64)).for_each(|row| assert_refused(locks, root.key(row), Mode::S));
}

fn lull(locks: &LockManager, root: &Resource, count: usize) {
    let burst = largest(Gauge::Undone) + 1;
    let mut rival = locks.begin();
    for size in std::iter::repeat_n(1, count).chain([burst]) {
        let mut txn = locks.begin();
        for row in 0..size {
            txn.try_lock(root.key(row), Mode::X).unwrap();
            between_steps();
        }
        for row in [0, size / 2, size - 1] {
            assert_eq!(rival.try_lock(root.key(row), Mode::S), Err(Error::Busy));
        }
    }
}

fn begun(locks: &LockManager, count: usize) {
    // Each has a cache of its own, and so a range of ids.
    let first = locks.begin();
    let mut ids = vec![locks.begin().id(), first.id()];
    let open = [locks.begin(), locks.begin()];
    ids.extend(open.iter().map(|txn| txn.id()));
    drop(first);
    for _ in 0..count {
        ids.push(locks.begin().id());
        between_steps();
    }
    ids.sort_unstable();
    assert!(ids.is_sorted_by(|a, b| a < b), "an id was given twice");
}
