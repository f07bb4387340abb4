//! Buckets, slots and the packed word.

use checker::site::Action;
use grainlock_loom_tests::*;

use crate::Scene;

/// A transaction that fills the first links of the chain with keys of its own.
fn crowd(s: &Scene, keys: u64) -> Transaction {
    let mut txn = s.locks.on(0);
    for key in 0..keys {
        txn.lock(s.locks.resource(key), Mode::X).unwrap();
    }
    txn
}

/// Both ask for `a` behind `keys` other keys, and keep what they get.
fn inserters(keys: u64) -> Race {
    let s = Scene::new();
    let crowd = crowd(&s, keys);
    let (mut one, mut two) = s.pair();
    let ((first, one), (second, two), race) = race(
        &s,
        move |s| (s.attempt(&mut one, &s.a, Mode::X), one),
        move |s| (s.attempt(&mut two, &s.a, Mode::X), two),
    );
    assert_ne!(first, second);
    assert_eq!(s.locks.usage().slots as u64, keys + 1);
    sometimes("the first wins", first);
    sometimes("the second wins", second);
    sometimes("both fill a slot", race.allocated("slot") == 2);
    drop((one, two, crowd));
    s.locks.assert_empty();
    race
}

#[test]
fn two_inserters_at_home() {
    Model::preemptions(3).check(|| drop(inserters(0)));
}

#[test]
fn two_inserters_displaced() {
    Model::preemptions(2).check(|| drop(inserters(1)));
}

#[test]
fn two_inserters_growing() {
    Model::preemptions(1).check(|| {
        let blocks = inserters(2).allocated("overflow bucket");
        sometimes("both grow the bucket", blocks == 2);
    });
}

#[test]
fn home_inserter_against_displaced() {
    Model::preemptions(2).check(|| {
        let s = Scene::new();
        let (mut one, mut two) = s.pair();
        two.lock(&s.b, Mode::X).unwrap();
        let ((first, one), (second, two), race) = race(
            &s,
            move |s| (s.attempt(&mut one, &s.a, Mode::X), one),
            move |s| {
                two.unlock(&s.b).unwrap();
                (s.attempt(&mut two, &s.a, Mode::X), two)
            },
        );
        assert_ne!(first, second);
        assert_eq!(s.locks.usage().slots, 1);
        sometimes("a loser had a slot", second && race.allocated("slot") == 1);
        drop((one, two));
        s.locks.assert_empty();
    });
}

/// A third thread frees the home link, so neither inserter learns of the other through it.
#[test]
fn two_inserters_while_the_home_is_freed() {
    Model::preemptions(1).check(|| {
        let s = Scene::new();
        let occupant = crowd(&s, 1);
        let (mut one, mut two) = s.pair();
        let ((first, one), (), (second, two), race) = race3(
            &s,
            move |s| (s.attempt(&mut one, &s.a, Mode::X), one),
            move |_| drop(occupant),
            move |s| (s.attempt(&mut two, &s.a, Mode::X), two),
        );
        assert_ne!(first, second);
        sometimes("both fill a slot", race.allocated("slot") == 2);
        drop((one, two));
        s.locks.assert_empty();
    });
}

/// Between one inserter's look at the empty home link and its swap, another takes that link for
/// `b`, puts `a` beside it and frees it again. Only the link's version shows that.
#[test]
fn home_inserter_against_a_link_that_was_taken_and_freed() {
    Model::preemptions(1).check(|| {
        let s = Scene::new();
        let (mut one, mut two) = s.pair();
        let ((second, two), (first, one), race) = race(
            &s,
            move |s| {
                two.lock(&s.b, Mode::X).unwrap();
                let granted = s.attempt(&mut two, &s.a, Mode::X);
                two.unlock(&s.b).unwrap();
                (granted, two)
            },
            move |s| (s.attempt(&mut one, &s.a, Mode::X), one),
        );
        assert_ne!(first, second);
        assert_eq!(s.locks.usage().slots, 1);
        sometimes("the first wins", first);
        sometimes(
            "the first loses with a slot",
            second && race.allocated("slot") == 3,
        );
        drop((one, two));
        s.locks.assert_empty();
    });
}

/// The writer of `a`, behind `keys` other keys, leaves while another arrives.
fn hand_over(keys: u64) -> Race {
    let s = Scene::new();
    let crowd = crowd(&s, keys);
    let (mut one, mut two) = s.pair();
    one.lock(&s.a, Mode::X).unwrap();
    let ((), (granted, two), race) = race(
        &s,
        move |s| {
            s.data.write();
            drop(one);
        },
        move |s| (s.attempt(&mut two, &s.a, Mode::X), two),
    );
    assert_eq!(s.locks.refuses(&s.a, Mode::S), granted);
    sometimes("granted", granted);
    sometimes("refused", !granted);
    drop((two, crowd));
    s.locks.assert_empty();
    race
}

#[test]
fn insert_against_removal() {
    Model::preemptions(2).check(|| drop(hand_over(0)));
}

#[test]
fn insert_against_shrinking() {
    Model::preemptions(2).check(|| {
        let race = hand_over(2);
        let blocks = race.allocated("overflow bucket");
        sometimes("the block is replaced", blocks == 1);
        sometimes(
            "the block is kept",
            blocks == 0 && race.allocated("slot") == 1,
        );
    });
}

/// The slot of `a`, after `lives` earlier ones, is given up and `b` is locked, while another reads `a`.
fn reuse(lives: u32) -> Race {
    let s = Scene::new();
    let (mut one, mut two) = s.pair();
    for _ in 0..lives {
        one.lock(&s.a, Mode::X).unwrap();
        one.unlock(&s.a).unwrap();
    }
    one.lock(&s.a, Mode::X).unwrap();
    let (one, (granted, two), race) = race(
        &s,
        move |s| {
            s.data.write();
            one.unlock(&s.a).unwrap();
            one.try_lock(&s.b, Mode::IS).unwrap();
            one
        },
        move |s| (s.attempt(&mut two, &s.a, Mode::S), two),
    );
    assert_eq!(s.locks.refuses(&s.a, Mode::X), granted);
    drop(one);
    assert!(!s.locks.refuses(&s.b, Mode::X));
    sometimes("granted", granted);
    drop(two);
    s.locks.assert_empty();
    race
}

#[test]
fn insert_against_slot_reuse() {
    Model::preemptions(2).check(|| {
        sometimes("the slot is reused", reuse(0).allocated("slot") == 0);
    });
}

#[test]
fn insert_against_worn_out_slot() {
    Model::preemptions(2).check(|| {
        assert!(reuse(4).allocated("slot") > 0, "a worn slot was reused");
    });
}

/// A reader that found the slot under its old name must not join it under the new one.
#[test]
fn join_against_slot_reuse() {
    Model::preemptions(2).check(|| {
        let s = Scene::new();
        let (mut one, mut two) = s.pair();
        one.lock(&s.a, Mode::IS).unwrap();
        let (one, two, race) = race(
            &s,
            move |s| {
                one.unlock(&s.a).unwrap();
                one.try_lock(&s.b, Mode::IS).unwrap();
                one
            },
            move |s| {
                two.try_lock(&s.a, Mode::S).unwrap();
                two
            },
        );
        assert!(s.locks.refuses(&s.a, Mode::X));
        assert!(!s.locks.refuses(&s.b, Mode::IX));
        sometimes("the slot is reused", race.allocated("slot") == 1);
        drop((one, two));
        s.locks.assert_empty();
    });
}

/// A reader that sees the slot's new name must not take it for the life in which it found the slot.
#[test]
fn look_up_of_the_next_name() {
    Model::preemptions(2).check(|| {
        let s = Scene::new();
        let (mut one, mut two) = s.pair();
        one.lock(&s.a, Mode::X).unwrap();
        let (one, two, race) = race(
            &s,
            move |s| {
                one.unlock(&s.a).unwrap();
                one.try_lock(&s.b, Mode::IS).unwrap();
                one
            },
            move |s| {
                two.try_lock(&s.b, Mode::S).unwrap();
                two
            },
        );
        assert_eq!(s.locks.usage().slots, 1);
        sometimes("the reused slot is joined", race.allocated("slot") == 0);
        drop((one, two));
        s.locks.assert_empty();
    });
}

#[test]
fn growth_against_look_up() {
    Model::preemptions(1).check(|| {
        let s = Scene::new();
        let mut crowd = crowd(&s, 3);
        crowd.lock(&s.a, Mode::X).unwrap();
        let (mut one, mut two) = s.pair();
        let (one, two, race) = race(
            &s,
            move |s| {
                one.try_lock(&s.b, Mode::IS).unwrap();
                one
            },
            move |s| {
                assert_eq!(two.try_lock(&s.a, Mode::S), Err(Error::Busy));
                two.try_lock(&s.b, Mode::S).unwrap();
                two
            },
        );
        let usage = s.locks.usage();
        assert_eq!((usage.slots, usage.overflow_blocks), (5, 2));
        sometimes(
            "a second level grows",
            race.allocated("overflow bucket") > 0,
        );
        drop((one, two, crowd));
        s.locks.assert_empty();
    });
}

#[test]
fn upgrade_against_reader() {
    Model::preemptions(2).check(|| {
        let s = Scene::new();
        let (mut one, mut two) = s.pair();
        one.lock(&s.a, Mode::U).unwrap();
        let (upgraded, read, _) = race(
            &s,
            move |s| s.attempt(&mut one, &s.a, Mode::X),
            move |s| s.attempt(&mut two, &s.a, Mode::S),
        );
        assert!(upgraded || read);
        sometimes("the upgrade is refused", !upgraded);
        sometimes("the reader is refused", !read);
        s.locks.assert_empty();
    });
}

/// Counters have one bit here, so the second reader widens the word and the first narrows it.
#[test]
fn counter_overflow() {
    Model::preemptions(2).check(|| {
        let s = Scene::new();
        let (mut one, mut two) = s.pair();
        one.lock(&s.a, Mode::S).unwrap();
        let (upgraded, read, race) = race(
            &s,
            move |s| {
                s.data.read();
                s.attempt(&mut one, &s.a, Mode::X)
            },
            move |s| s.attempt(&mut two, &s.a, Mode::S),
        );
        assert!(upgraded || read);
        sometimes("wide", race.steps("waits.rs", Action::Latch) > 1);
        sometimes("a wide word refuses", !upgraded);
        s.locks.assert_empty();
    });
}
