//! Buckets, spills, slots and the packed word.

use checker::site::Action;
use grainlock_loom_tests::*;

use crate::{Scene, taken_back};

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
#[ignore = "slow"]
fn two_inserters_displaced() {
    Model::preemptions(2).check(|| drop(inserters(1)));
}

#[test]
#[ignore = "slow"]
fn two_inserters_spilling() {
    Model::preemptions(2).check(|| {
        let race = inserters(2);
        sometimes("one loses the spill", lost_spills(&race) > 0);
    });
}

#[test]
fn two_inserters_branching_a_spill() {
    Model::preemptions(1).check(|| {
        let race = inserters(4);
        sometimes("one loses the spill", lost_spills(&race) > 0);
    });
}

fn lost_spills(race: &Race) -> usize {
    race.steps_in("buckets/mod.rs", "edit_spill", Action::Failure)
}

/// Neither edit may undo the other.
#[test]
fn spill_gains_one_key_and_loses_another() {
    Model::preemptions(2).check(|| {
        let s = Scene::new();
        let crowd = crowd(&s, 2);
        let (mut one, mut two) = s.pair();
        one.lock(&s.b, Mode::X).unwrap();
        let ((), two, race) = race(
            &s,
            move |_| drop(one),
            move |s| {
                two.try_lock(&s.a, Mode::X).unwrap();
                two
            },
        );
        assert_eq!(s.locks.usage().slots, 3);
        assert!(s.locks.refuses(&s.a, Mode::S));
        assert!(!s.locks.refuses(&s.b, Mode::X));
        sometimes("one loses the spill", lost_spills(&race) > 0);
        drop((two, crowd));
        s.locks.assert_empty();
    });
}

/// One inserter finds the bucket full, and the other finds a link that has just been freed.
#[test]
fn spilling_inserter_against_one_in_the_bucket() {
    Model::preemptions(1).both_ways().check(|| {
        let s = Scene::new();
        let crowd = crowd(&s, 1);
        let (mut one, mut two) = s.pair();
        two.lock(&s.b, Mode::X).unwrap();
        let ((second, two), (first, one), race) = race(
            &s,
            move |s| {
                two.unlock(&s.b).unwrap();
                (s.attempt(&mut two, &s.a, Mode::X), two)
            },
            move |s| (s.attempt(&mut one, &s.a, Mode::X), one),
        );
        assert_ne!(first, second);
        assert_eq!(s.locks.usage().slots, 2);
        let spilled = race.allocated("spill") > 0;
        sometimes("the spilled slot wins", spilled && first);
        sometimes("it is withdrawn", spilled && second);
        drop((one, two, crowd));
        s.locks.assert_empty();
    });
}

#[test]
fn home_inserter_against_displaced() {
    Model::preemptions(2).both_ways().check(|| {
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

/// Between one inserter's look at the vacant home link and its swap, another takes that link for
/// `b`, puts `a` beside it, and frees it `rounds` times. Only the vacant value shows that.
fn taken_and_freed(rounds: usize, prepare: fn(&Scene, &mut Transaction, &mut Transaction)) {
    let s = Scene::new();
    let (mut one, mut two) = s.pair();
    prepare(&s, &mut one, &mut two);
    let ((second, two), (first, one), race) = race(
        &s,
        move |s| {
            two.lock(&s.b, Mode::X).unwrap();
            let granted = s.attempt(&mut two, &s.a, Mode::X);
            two.unlock(&s.b).unwrap();
            (1..rounds).for_each(|_| pass(&s, &mut two));
            (granted, two)
        },
        move |s| (s.attempt(&mut one, &s.a, Mode::X), one),
    );
    assert_ne!(first, second);
    assert_eq!(s.locks.usage().slots, 1);
    sometimes("the first wins", first);
    let lost = race.steps("buckets/mod.rs", Action::Failure) > 0;
    sometimes("the first loses its swap", second && lost);
    drop((one, two));
    s.locks.assert_empty();
}

/// Leaves the transaction's next vacant value in the home link.
fn pass(s: &Scene, txn: &mut Transaction) {
    txn.lock(&s.b, Mode::X).unwrap();
    txn.unlock(&s.b).unwrap();
}

#[test]
fn home_inserter_against_a_link_that_was_taken_and_freed() {
    Model::preemptions(1).check(|| taken_and_freed(1, |_, _, _| {}));
}

#[test]
fn vacant_value_does_not_recur_in_one_cache() {
    Model::preemptions(1).check(|| taken_and_freed(1, |s, _, two| pass(s, two)));
}

#[test]
fn vacant_value_does_not_recur_in_another_cache() {
    Model::preemptions(1).check(|| taken_and_freed(1, |s, one, _| pass(s, one)));
}

/// A lease has four values here, and the next belongs to the other cache.
#[test]
fn vacant_value_does_not_recur_after_a_lease() {
    Model::preemptions(1).check(|| {
        taken_and_freed(4, |s, one, two| {
            pass(s, two);
            pass(s, one);
        });
    });
}

/// The first, which has X on `a`, writes and ends while the second tries for it.
fn leave_against_arrival(
    s: &Scene,
    one: Transaction,
    mut two: Transaction,
) -> (bool, Transaction, Race) {
    let ((), (granted, two), race) = race(
        s,
        move |s| {
            s.data.write();
            drop(one);
        },
        move |s| (s.attempt(&mut two, &s.a, Mode::X), two),
    );
    (granted, two, race)
}

/// The writer of `a`, behind `keys` other keys, leaves while another arrives.
fn hand_over(keys: u64) -> Race {
    let s = Scene::new();
    let crowd = crowd(&s, keys);
    let (mut one, two) = s.pair();
    one.lock(&s.a, Mode::X).unwrap();
    let (granted, two, race) = leave_against_arrival(&s, one, two);
    assert_eq!(s.locks.refuses(&s.a, Mode::S), granted);
    sometimes("granted", granted);
    sometimes("refused", !granted);
    drop((two, crowd));
    s.locks.assert_empty();
    race
}

#[test]
#[ignore = "slow"]
fn insert_against_removal() {
    Model::preemptions(2).check(|| drop(hand_over(0)));
}

#[test]
fn insert_against_removal_from_a_spill() {
    Model::preemptions(2).check(|| {
        let race = hand_over(2);
        sometimes("a new spill is made", race.allocated("spill") > 0);
        sometimes("one loses the spill", lost_spills(&race) > 0);
    });
}

/// The writer's slot is away from home and loses its anchor, and with that its hash, as it dies.
/// Whoever passes it by for that inserts at home, where nothing orders it after the writer.
#[test]
fn insert_at_home_against_the_end_of_an_anchor_elsewhere() {
    Model::preemptions(1).both_ways().check(|| {
        let mut s = Scene::with(placed());
        s.a = s.locks.resource(2);
        let occupant = s
            .locks
            .holding(0, s.locks.resource(1u64 << 32 | 2), Mode::X);
        let (mut one, two) = s.pair();
        // An intention lock binds the handle, which gives the slot an anchor.
        one.lock(s.locks.resource(2), Mode::IX).unwrap();
        one.lock(&s.a, Mode::X).unwrap();
        drop(occupant);
        let (granted, two, race) = leave_against_arrival(&s, one, two);
        let detached = race.steps_in("slot.rs", "detach", Action::Update) > 0;
        sometimes("granted in a new slot", granted && detached);
        sometimes("refused", !granted);
        drop(two);
        s.locks.assert_empty();
    });
}

/// The inserter takes its link back unless the joiner has marked it, and then both hold the slot.
#[test]
fn take_back_against_a_joiner() {
    Model::preemptions(2).check(|| {
        let s = Scene::new();
        let (mut one, mut two) = s.pair();
        one.lock(&s.a, Mode::U).unwrap();
        let ((), two, race) = race(
            &s,
            move |_| drop(one),
            move |s| {
                two.try_lock(&s.a, Mode::S).unwrap();
                two
            },
        );
        assert_eq!(s.locks.usage().slots, 1);
        assert!(s.locks.refuses(&s.a, Mode::X));
        assert!(!s.locks.refuses(&s.a, Mode::U));
        let joined = race.allocated("slot") == 0;
        let lost = race.steps("buckets/mod.rs", Action::Failure) > 0;
        sometimes("the mark comes just in time", joined && lost);
        let late = race.steps("search.rs", Action::Failure) > 0;
        sometimes("the mark comes too late", !joined && late);
        drop(two);
        s.locks.assert_empty();
    });
}

/// A slot that is taken back keeps its generation, and here returns to its link with the same word.
#[test]
fn joiner_against_an_identical_next_life() {
    Model::preemptions(2).check(|| {
        let s = Scene::new();
        let (mut one, mut two) = s.pair();
        one.lock(&s.a, Mode::U).unwrap();
        let (one, two, race) = race(
            &s,
            move |s| {
                one.unlock(&s.a).unwrap();
                one.try_lock(&s.b, Mode::U).unwrap();
                one
            },
            move |s| {
                two.try_lock(&s.a, Mode::S).unwrap();
                two
            },
        );
        assert_eq!(s.locks.usage().slots, 2);
        let marked =
            race.steps("search.rs", Action::Update) > race.steps("search.rs", Action::Failure);
        let reused = taken_back(&race) == 1;
        sometimes("the next life is marked", marked && reused);
        drop(one);
        assert!(s.locks.refuses(&s.a, Mode::X));
        assert!(!s.locks.refuses(&s.b, Mode::X));
        drop(two);
        s.locks.assert_empty();
    });
}

/// The slot of `a` is given up and `b` is locked, while another reads `a`. It has had `shared`
/// lives that another saw, this one included, and each such life ends a generation.
fn reuse(shared: u32) -> Race {
    let s = Scene::new();
    let (mut one, mut two) = s.pair();
    one.lock(&s.a, Mode::X).unwrap();
    for life in 0..shared {
        if life > 0 {
            one.unlock(&s.a).unwrap();
            one.lock(&s.a, Mode::X).unwrap();
        }
        assert_eq!(two.try_lock(&s.a, Mode::S), Err(Error::Busy));
    }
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
#[ignore = "slow"]
fn insert_against_slot_reuse() {
    Model::preemptions(1).both_ways().check(|| {
        sometimes("the slot is reused", reuse(0).allocated("slot") == 0);
    });
}

#[test]
fn insert_against_worn_out_slot() {
    Model::preemptions(1).both_ways().check(|| {
        assert!(reuse(6).allocated("slot") > 0, "a worn slot was reused");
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
    Model::preemptions(1).both_ways().check(|| {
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
fn branching_against_look_up() {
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
        assert_eq!(usage.slots, 5);
        // A branch and two leaves, or more if the loser's slot made it branch again.
        assert!(matches!(usage.overflow_blocks, 3 | 5), "{usage:?}");
        sometimes("the spill branches", race.allocated("spill") > 0);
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
#[ignore = "slow"]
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
        sometimes("wide", race.steps("turnstile.rs", Action::Latch) > 1);
        sometimes("a wide word refuses", !upgraded);
        s.locks.assert_empty();
    });
}
