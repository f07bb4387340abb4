//! Lock-freedom: one thread is suspended after each of its atomic steps in turn, and another
//! thread's operations on the same bucket must finish meanwhile. Neither may take a mutex or wait.
//!
//! The second thread's work runs in the first's place, as a signal handler would, so the first
//! cannot move until it is done.

use std::cell::RefCell;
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
    /// Keys that the second thread locks and releases, which grows and shrinks the chain.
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

/// Suspends `work` after `step` steps, with `crowd` other keys in the chain. Returns `None` if it
/// has fewer, and otherwise whether a block was allocated by the time it was suspended.
fn suspend(crowd: u64, step: usize, prepare: Work, work: Work, rival: Work) -> Option<bool> {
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
    let second = Rc::new(RefCell::new((Some(locks.on(1)), false)));

    run::forget();
    let theirs = Rc::clone(&second);
    let their_bucket = bucket.clone();
    run::interrupt(step, move || {
        let (txn, grown) = &mut *theirs.borrow_mut();
        *grown = run::allocations().contains(&"overflow bucket");
        rival(&their_bucket, txn);
    });
    work(&bucket, &mut first);
    let suspended = !run::withdraw();
    for site in run::trace() {
        let blocks = matches!(site.action, Action::Latch | Action::Wait);
        assert!(!blocks, "not lock-free: {site}, suspended at step {step}");
    }

    let (second, grown) = second.take();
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
    suspended.then_some(grown)
}

/// Every step against every rival: at home, displaced, and in the first two levels of overflow.
/// Returns how many suspensions came after `work` had allocated a block.
fn at_every_step(prepare: Work, work: Work) -> usize {
    let mut grown = Vec::new();
    for crowd in 0..5 {
        for rival in RIVALS {
            let before = grown.len();
            grown.extend((1..).map_while(|step| suspend(crowd, step, prepare, work, rival)));
            assert!(grown.len() > before + 4, "too few steps were seen");
        }
    }
    println!("{} suspensions", grown.len());
    grown.iter().filter(|&&grown| grown).count()
}

#[test]
fn acquire_and_growth() {
    assert!(at_every_step(nothing, read) > 0, "the chain never grew");
    assert!(at_every_step(nothing, write) > 0, "the chain never grew");
}

#[test]
fn upgrade() {
    at_every_step(read, write);
}

#[test]
fn release_and_shrinking() {
    at_every_step(write, unlock);
    at_every_step(read, end);
}

fn write_row(bucket: &Bucket, txn: &mut Option<Transaction>) {
    attempt(txn, bucket.key.key(1), Mode::X);
}

/// The core's next intention lock on the key goes into a cell.
fn heat(bucket: &Bucket, txn: &mut Option<Transaction>) {
    write_row(bucket, txn);
    end(bucket, txn);
    *txn = Some(bucket.locks.on(0));
}

#[test]
fn intention_locks() {
    at_every_step(nothing, write_row);
    at_every_step(heat, write_row);
    at_every_step(heat, read);
}

#[test]
fn release_of_a_cell() {
    let prepare: Work = |bucket, txn| {
        heat(bucket, txn);
        write_row(bucket, txn);
    };
    at_every_step(prepare, end);
}

/// A second reader fills the counter and takes the wait latch, which the test must notice.
#[test]
#[should_panic(expected = "not lock-free")]
fn a_mutex_is_noticed() {
    suspend(0, 1, read, unlock, read);
}
