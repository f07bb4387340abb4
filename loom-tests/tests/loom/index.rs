//! The calls of a B-tree's index against what may run beside them under other latches, or none.

use std::sync::Arc;

use checker::site::Action;
use grainlock_loom_tests::range::*;
use grainlock_loom_tests::*;

use crate::Scene;

fn is_granted(attempt: Result<Attempt>) -> bool {
    matches!(attempt.unwrap(), Attempt::Granted(_))
}

fn between(before: &'static [u8], after: &'static [u8]) -> Between<'static> {
    Between {
        before: Some(before),
        after: Some(after),
    }
}

fn halves(label: &Label) -> [Separator<'_>; 2] {
    [
        Separator::new(label, 1, b"", Some(b"m")),
        Separator::new(label, 1, b"m", None),
    ]
}

/// The first holder's IS fits beside the outsider's S, and the second's IX does not.
#[test]
fn a_merge_of_ranges_that_conflict_shows_no_copy() {
    Model::preemptions(1).both_ways().check(|| {
        let s = Scene::with(LockManager::builder());
        let index = Index::new(&s.locks, s.a.clone(), GapOwner::Prior).unwrap();
        let label = Label::on();
        let holding = |access: Access<'_>, range| {
            let mut txn = s.locks.on(0);
            assert!(is_granted(index.try_lock(&mut txn, access.under(&[range]))));
            txn
        };
        let [left, right] = halves(&label);
        let whole = Access::read(Target::Key(b"a")).grain(Grain::Separator(1));
        let _holders = [
            holding(Access::read(Target::Key(b"x")), right),
            holding(Access::write(Target::Key(b"y")), right),
            holding(whole, left),
        ];
        let count = |s: Scene| s.locks.snapshot().locks.len();
        let before = count(s.clone());
        let (seen, merged, race) = race(&s, count, move |_| {
            let [left, right] = halves(&label);
            index.merge_ranges(left, right)
        });
        assert_eq!((seen, merged), (before, Err(Error::Busy)));
        sometimes("it visits", race.steps("latch.rs", Action::Latch) > 0);
    });
}

/// An index with a ghost, and what comes of erasing that while `act` runs.
fn erase(
    s: &Scene,
    index: Index,
    mut txn: Transaction,
    act: fn(&Scene, &mut Transaction),
) -> Result<(), Error> {
    let act = move |s: Scene| {
        act(&s, &mut txn);
        txn
    };
    race(s, act, move |_| {
        index.erase_key(b"k", between(b"a", b"z"), &[])
    })
    .1
}

/// The deleter's lock on the ghost goes into a lock on the index, and is forgotten.
#[test]
fn erasing_against_an_escalation_that_forgets() {
    Model::preemptions(1).both_ways().check(|| {
        let s = Scene::with(LockManager::builder().note_limit(0));
        let index = Index::new(&s.locks, s.a.clone(), GapOwner::Prior).unwrap();
        let mut deleter = s.locks.on(0);
        assert!(is_granted(
            index.try_lock(&mut deleter, Access::write(Target::Key(b"k")))
        ));
        let erased = erase(&s, index, deleter, |s, txn| {
            let escalated = txn.escalate_with(&s.a, Wait::Never);
            sometimes("it escalates", escalated.is_ok());
            sometimes("the eraser is in its way", escalated.is_err());
        });
        assert_eq!(erased, Err(Error::Busy));
    });
}

#[test]
fn erasing_against_a_wound() {
    Model::preemptions(1)
        .both_ways()
        .without_stale_loads()
        .check(|| {
            let s = Scene::with(LockManager::builder().deadlock(DeadlockPolicy::WoundWait));
            let mut index = Index::new(&s.locks, s.a.clone(), GapOwner::Prior).unwrap();
            index.add_prefix(1, Method::Immediate).unwrap();
            let erased = erase(&s, index, s.locks.on(0), |s, txn| {
                txn.lock(&s.a, Mode::X).unwrap()
            });
            assert!(matches!(erased, Ok(()) | Err(Error::Busy)), "{erased:?}");
            sometimes("it waits for the eraser", s.locks.stats().waits > 0);
        });
}

const AA1: Target<'_> = Target::Key(b"aa1");

/// The leaves are `[aa1]` and `[aa2 ba1 last]`. A reader has locked `aa1` and an absent key by a prefix.
/// It does `act` in the first leaf, while erasing `ba1` hands that key's gap to the prefix of `aa1`.
fn against_a_new_gap(
    len: u16,
    [absent, last]: [&'static [u8]; 2],
    act: fn(&Index, &mut Transaction),
) {
    let s = Scene::with(LockManager::builder());
    let mut index = Index::new(&s.locks, s.a.clone(), GapOwner::Prior).unwrap();
    (1..=len).for_each(|len| index.add_prefix(len, Method::Immediate).unwrap());
    let mut reader = s.locks.on(0);
    for target in [AA1, Target::Absent(absent, between(b"ba1", last))] {
        let access = Access::read(target).grain(Grain::Prefix(len));
        assert!(is_granted(index.try_lock(&mut reader, access)));
    }
    let index = Arc::new(index);
    let act = move |index: Arc<Index>| {
        act(&index, &mut reader);
        reader
    };
    let erase = move |index: Arc<Index>| index.erase_key(b"ba1", between(b"aa2", last), &[]);
    let (_reader, erased, _) = race(&index, act, erase);
    sometimes("it is erased", erased.is_ok());
    let before = if erased.is_ok() { b"aa2" } else { b"ba1" };
    index.insert_key(absent, between(before, last)).unwrap();
    let write = index.try_lock(&mut s.locks.on(1), Access::write(Target::Key(absent)));
    assert!(!is_granted(write), "a phantom");
}

#[test]
fn the_end_of_a_deescalation_against_a_new_gap() {
    Model::preemptions(1)
        .both_ways()
        .without_stale_loads()
        .check(|| {
            against_a_new_gap(1, [b"cc1", b"dd1"], |index, txn| {
                let mut finer = index.deescalate(txn, Grain::Prefix(1), b"a").unwrap();
                finer.keep(Access::read(AA1)).unwrap();
                finer.finish().unwrap();
            });
        });
}

#[test]
fn an_escalation_against_a_new_gap() {
    Model::preemptions(1)
        .both_ways()
        .without_stale_loads()
        .check(|| {
            against_a_new_gap(2, [b"bc1", b"bd1"], |index, txn| {
                let coarser = Access::read(AA1).grain(Grain::Prefix(1));
                assert!(is_granted(index.escalate(txn, coarser)));
            });
        });
}
