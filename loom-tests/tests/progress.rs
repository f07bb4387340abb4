//! Lock-freedom: one thread is suspended after each of its atomic steps in turn, and another
//! thread's operations on the same bucket must finish meanwhile. Neither may take a mutex or wait.
//!
//! The second thread's work runs in the first's place, as a signal handler would, so the first
//! cannot move until it is done.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::ops::Range;
use std::rc::Rc;

use checker::run::{self, Engine, Machine};
use checker::site::Action;
use grainlock_loom_tests::*;

/// All keys collide. Counters have one bit here and a full one may take a latch, so the two threads
/// share a resource only in different modes.
#[derive(Clone)]
struct Bucket {
    locks: World,
    key: Resource,
    /// Keys that the second thread locks and releases, which makes and removes spills, and may grow the table.
    others: [Resource; 5],
}

type Work = fn(&Bucket, &mut Option<Transaction>);

fn attempt(txn: &mut Option<Transaction>, resource: impl Lockable, mode: Mode) {
    let result = txn.as_mut().unwrap().try_lock(resource, mode);
    assert!(matches!(result, Ok(()) | Err(Error::Busy)), "{result:?}");
}

fn nothing(_: &Bucket, _: &mut Option<Transaction>) {}

fn read(bucket: &Bucket, txn: &mut Option<Transaction>) {
    attempt(txn, &bucket.key, Mode::S);
}

fn write(bucket: &Bucket, txn: &mut Option<Transaction>) {
    attempt(txn, &bucket.key, Mode::X);
}

fn unlock(bucket: &Bucket, txn: &mut Option<Transaction>) {
    txn.as_mut().unwrap().unlock(&bucket.key).unwrap();
}

fn end(_: &Bucket, txn: &mut Option<Transaction>) {
    *txn = None;
}

/// Grants, upgrades and releases other keys.
fn churn(bucket: &Bucket, txn: &mut Option<Transaction>) {
    let txn = txn.as_mut().unwrap();
    for mode in [Mode::S, Mode::X] {
        for key in &bucket.others {
            txn.lock(key, mode).unwrap();
        }
    }
    bucket
        .others
        .iter()
        .for_each(|key| txn.unlock(key).unwrap());
}

/// What the second thread does, in one run each.
const RIVALS: [Work; 5] = [
    churn,
    write,
    |bucket, txn| attempt(txn, &bucket.key, Mode::U),
    |bucket, txn| {
        attempt(txn, bucket.key.key(2), Mode::S);
        churn(bucket, txn);
    },
    |bucket, txn| {
        attempt(txn, &bucket.key, Mode::U);
        write(bucket, txn);
        end(bucket, txn);
    },
];

/// The functions in which a thread was suspended, and the structures that it had allocated by then.
type Reached = BTreeSet<&'static str>;

/// Suspends `work` after `step` steps, with `crowd` other keys in the bucket. Returns `None` if it
/// has fewer.
fn suspend(crowd: u64, step: usize, prepare: Work, work: Work, rival: Work) -> Option<Reached> {
    run::begin(Engine::Stepper, Machine::default());
    let locks = World::new(colliding());
    let bucket = Bucket {
        key: locks.resource("key"),
        others: ["a", "b", "c", "d", "e"].map(|key| locks.resource(key)),
        locks: locks.clone(),
    };
    let mut bystander = locks.on(1);
    (0..crowd).for_each(|key| bystander.lock(locks.resource(key), Mode::X).unwrap());
    let mut first = Some(locks.on(0));
    prepare(&bucket, &mut first);
    let second = Rc::new(RefCell::new((Some(locks.on(1)), Reached::new())));

    run::forget();
    let theirs = Rc::clone(&second);
    let their_bucket = bucket.clone();
    run::interrupt(step, move || {
        let (txn, reached) = &mut *theirs.borrow_mut();
        reached.extend(run::allocations());
        reached.extend(run::trace().last().map(function_of));
        rival(&their_bucket, txn);
    });
    work(&bucket, &mut first);
    let suspended = !run::withdraw();
    for site in run::trace() {
        let blocks = matches!(site.action, Action::Latch | Action::Wait);
        assert!(!blocks, "not lock-free: {site}, suspended at step {step}");
    }

    let (second, reached) = second.take();
    let held =
        |txn: &Option<Transaction>| txn.as_ref().map_or(Mode::N, |txn| txn.held(&bucket.key));
    let mine = held(&first);
    let theirs = held(&second);
    assert!(
        mine.compatible(theirs),
        "{mine} and {theirs} at step {step}"
    );
    assert_eq!(
        locks.refuses(&bucket.key, Mode::X),
        mine.join(theirs) != Mode::N
    );
    drop((first, second, bystander));
    locks.assert_empty();
    drop((locks, bucket));
    run::end();
    suspended.then_some(reached)
}

/// Suspends `work` at every step, against every rival, and checks that it got to all of `paths`.
fn among(crowds: Range<u64>, prepare: Work, work: Work, paths: &[&str]) {
    let mut all = Vec::new();
    for crowd in crowds {
        for rival in RIVALS {
            let before = all.len();
            all.extend((1..).map_while(|step| suspend(crowd, step, prepare, work, rival)));
            assert!(all.len() > before + 4, "too few steps were seen");
        }
    }
    println!("{} suspensions", all.len());
    let reached: Reached = all.into_iter().flatten().collect();
    for path in paths {
        assert!(reached.contains(path), "{path} is not among {reached:?}");
    }
}

/// With the key at home, displaced, in a spill's leaf, and in a spill that branches.
fn at_every_step(prepare: Work, work: Work, paths: &[&str]) {
    among(0..5, prepare, work, paths);
}

#[test]
fn acquire_and_spilling() {
    at_every_step(nothing, read, &["spill", "edit_spill"]);
    at_every_step(nothing, write, &["spill", "edit_spill"]);
}

#[test]
fn upgrade() {
    at_every_step(read, write, &["swap"]);
}

#[test]
fn release() {
    at_every_step(write, unlock, &["take_back", "edit_spill"]);
    at_every_step(read, end, &["take_back", "edit_spill"]);
}

/// Every stage of a resizing.
const MOVING: [&str; 6] = ["bucket", "step", "freeze", "fill", "move_group", "help"];

#[test]
fn growing_the_table() {
    let prepare: Work = |bucket, txn| {
        read(bucket, txn);
        bucket.locks.fill(txn.as_mut().unwrap(), FIRST_CAPACITY);
    };
    // Each new slot moves one of the two groups.
    let grow: Work = |bucket, txn| {
        for key in ["one more", "another"] {
            attempt(txn, bucket.locks.resource(key), Mode::X);
        }
    };
    among(0..1, prepare, grow, &MOVING);
    among(2..3, prepare, grow, &MOVING);
}

/// The end of a burst gives up its slots, and the table shrinks if at most one is left.
#[test]
fn shrinking_the_table() {
    let prepare: Work = |bucket, txn| {
        let slots = FIRST_CAPACITY + 2;
        bucket.locks.stock(txn.as_mut().unwrap(), slots);
    };
    among(0..2, prepare, end, &MOVING);
}

fn write_row(bucket: &Bucket, txn: &mut Option<Transaction>) {
    attempt(txn, bucket.key.key(1), Mode::X);
}

/// The next intention lock on the key goes into a cell.
fn heat(bucket: &Bucket, txn: &mut Option<Transaction>) {
    write_row(bucket, txn);
    end(bucket, txn);
    *txn = Some(bucket.locks.on(0));
}

#[test]
fn intention_locks() {
    at_every_step(nothing, write_row, &["bind", "anchor", "cells"]);
    at_every_step(heat, write_row, &["order"]);
    at_every_step(heat, read, &["sums"]);
}

#[test]
fn upgrade_in_a_cell() {
    let prepare: Work = |bucket, txn| {
        heat(bucket, txn);
        attempt(txn, bucket.key.key(1), Mode::S);
    };
    among(0..3, prepare, write_row, &["order"]);
}

/// A handle of the thread's own is bound, and is dropped while a cell still holds a lock.
#[test]
fn binding_and_unbinding() {
    let work: Work = |bucket, txn| {
        let handle = bucket.locks.resource("key");
        let start = txn.as_mut().unwrap().savepoint();
        attempt(txn, handle.key(1), Mode::X);
        txn.as_mut().unwrap().rollback(&start).unwrap();
        attempt(txn, handle.key(1), Mode::X);
        drop(handle);
        end(bucket, txn);
    };
    let paths = ["bind", "order", "remove_handle", "sums", "detach"];
    among(0..3, nothing, work, &paths);
}

#[test]
fn release_of_a_cell() {
    let prepare: Work = |bucket, txn| {
        heat(bucket, txn);
        write_row(bucket, txn);
    };
    at_every_step(prepare, end, &["order"]);
}

/// A second reader fills the counter and takes the wait latch, which the test must notice.
#[test]
#[should_panic(expected = "not lock-free")]
fn a_mutex_is_noticed() {
    suspend(0, 1, read, unlock, read);
}
