//! Thresholds that are too far away for a script. Each is passed by a plain loop, in which a rival
//! must be refused at every turn.
//!
//! They use a root of their own, so other threads may use the manager meanwhile.

use grainlock::{Error, Granularity, LockManager, Lockable, Mode, Resource};

use crate::crossings::Crossings;
use crate::gauge::Gauge;
use crate::host::between_steps;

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
        Gauge::Lives | Gauge::Reopenings | Gauge::Notes => {
            for count in [1, value + 40, 1] {
                match gauge {
                    Gauge::Lives => lives(locks, &root, count),
                    Gauge::Reopenings => reopenings(locks, &root.child(count), count),
                    _ => notes(locks, &root, count, count <= value),
                }
                read(count);
            }
        }
        _ => unreachable!("{gauge:?} is for scripts"),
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
    for row in 0..8 * value + 2000 {
        let mut txn = locks.begin();
        txn.try_lock(root.key(row), Mode::X).unwrap();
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
            txn = locks.begin();
            txn.try_lock(root.key(row), Mode::X).unwrap();
        }
        // The rival has no lock on the way, so it tries for no cover of its own.
        assert_eq!(rival.try_lock(root, Mode::S), Err(Error::Busy));
        covers = locks.stats().covers;
        assert!(locks.published(root) == 1 && txn.held(root) == Mode::IX);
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

fn reopenings(locks: &LockManager, table: &Resource, count: usize) {
    for _ in 0..count {
        for row in 0..8 {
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
