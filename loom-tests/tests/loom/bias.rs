//! Strong locks against intention locks that enter and leave cells with a light fence alone.

use checker::site::Action;
use grainlock_loom_tests::*;

use crate::{Scene, cell_changes};

fn biased() -> Scene {
    let s = Scene::with(LockManager::builder());
    s.bias(0);
    s
}

/// How often a cell was written with no full fence after it.
fn plain_changes(race: &Race) -> usize {
    race.steps_in("cells.rs", "set", Action::Store) - cell_changes(race)
}

fn heavy_fences(race: &Race) -> usize {
    race.steps_in("hot.rs", "in_cells", Action::Fence)
}

#[test]
fn strong_lock_against_entering() {
    Model::preemptions(2).both_ways().check(|| {
        let s = biased();
        let (one, two) = s.pair();
        let ((row, one), (file, two), race) = s.enter_against_reader(one, two);
        sometimes("the scan finds the cell", row && plain_changes(&race) == 1);
        sometimes("the cell backs off", file && cell_changes(&race) == 2);
        drop((one, two));
        s.locks.assert_empty();
    });
}

/// The strong locker must see what was written under the cell, and must be woken.
#[test]
#[ignore = "slow"]
fn waiter_against_leaving() {
    Model::preemptions(2).check(|| {
        let s = biased();
        let (mut one, mut two) = s.pair();
        one.lock(s.a.key(1), Mode::X).unwrap();
        let leave = move |s: Scene| {
            s.data.write();
            drop(one);
        };
        let ((), seen, race) = race(&s, leave, move |s| s.access(&mut two, &s.a, Mode::S));
        assert_eq!(seen, 1);
        sometimes("it leaves plainly", plain_changes(&race) == 1);
        sometimes("it waits for the cell", s.locks.stats().waits == 1);
        s.locks.assert_empty();
    });
}

/// One who enters a lane with plain stores must see what the last strong holder wrote.
#[test]
fn entering_sees_an_earlier_writer() {
    Model::preemptions(0).both_ways().check(|| {
        let s = Scene::with(LockManager::builder());
        s.heat(0);
        let (mut one, mut two) = s.pair();
        one.lock(&s.a, Mode::X).unwrap();
        let write = move |s: Scene| {
            s.data.write();
            drop(one);
            s.bias(0);
        };
        let read = move |s: Scene| (s.attempt(&mut two, &s.a, Mode::IS), two);
        let ((), (is_granted, two), race) = race(&s, write, read);
        // Three of the writer's own changes are plain, once the word is biased.
        let is_plain = plain_changes(&race) == 3 + 1;
        sometimes("it enters plainly", is_granted && is_plain);
        drop(two);
        s.locks.assert_empty();
    });
}

/// The writer comes and goes between the first look at the word and the store to the lane.
#[test]
#[ignore = "slow"]
fn entering_sees_a_writer_that_passed_meanwhile() {
    Model::preemptions(2).check(|| {
        let s = biased();
        let mut two = s.locks.on(1);
        let write = |s: Scene| {
            let wrote = s.attempt(&mut s.locks.on(0), &s.a, Mode::X);
            // A second bias takes twice as long to come.
            (0..2).for_each(|_| s.bias(0));
            wrote
        };
        let read = move |s: Scene| (s.attempt(&mut two, &s.a, Mode::IS), two);
        let (wrote, (is_granted, two), race) = race(&s, write, read);
        let is_biased_again = plain_changes(&race) > 1;
        sometimes(
            "both have their turn",
            wrote && is_granted && is_biased_again,
        );
        drop(two);
        s.locks.assert_empty();
    });
}

/// One who finds the word biased writes to its lane without asking whether there are cells.
#[test]
fn entering_sees_cells_that_were_just_made() {
    Model::preemptions(0).both_ways().check(|| {
        let s = Scene::with(LockManager::builder());
        let mut two = s.locks.on(1);
        let read = move |s: Scene| (s.attempt(&mut two, s.a.key(1), Mode::S), two);
        let ((), (is_granted, two), race) = race(&s, |s| s.bias(0), read);
        assert!(is_granted && s.locks.refuses(&s.a, Mode::X));
        sometimes("it enters plainly", plain_changes(&race) % 2 == 1);
        drop(two);
        s.locks.assert_empty();
    });
}

#[test]
fn strong_lock_against_an_upgrade() {
    Model::preemptions(2).check(|| {
        let s = biased();
        let (mut one, mut two) = s.pair();
        one.lock(s.a.key(1), Mode::S).unwrap();
        let ((file, two), (row, one), race) = race(
            &s,
            move |s| (s.attempt(&mut two, &s.a, Mode::S), two),
            move |s| (s.attempt(&mut one, s.a.key(1), Mode::X), one),
        );
        assert!(!(row && file));
        sometimes("the scan finds it", row && plain_changes(&race) == 1);
        sometimes("the strong lock comes first", file);
        drop((one, two));
        s.locks.assert_empty();
    });
}

/// The word is open, and is given its bias while a strong locker closes it.
#[test]
fn strong_lock_against_a_new_bias() {
    Model::preemptions(1).both_ways().check(|| {
        let s = Scene::with(LockManager::builder());
        (0..3).for_each(|_| s.heat(0));
        let mut two = s.locks.on(1);
        let bias_and_enter = |s: Scene| {
            s.heat(0);
            let mut one = s.locks.on(0);
            (s.attempt(&mut one, s.a.key(1), Mode::X), one)
        };
        let ((row, one), (file, two), race) = race(&s, bias_and_enter, move |s| {
            (s.attempt(&mut two, &s.a, Mode::S), two)
        });
        assert!(!(row && file));
        sometimes("it is closed first", heavy_fences(&race) == 0);
        sometimes("it is biased first", heavy_fences(&race) > 0 && row);
        drop((one, two));
        s.locks.assert_empty();
    });
}

/// The last handle goes while its holder leaves, and one of them must free the slot.
#[test]
fn unbinding_against_leaving() {
    Model::preemptions(2).check(|| {
        let s = biased();
        let one = s.locks.holding(0, s.a.key(1), Mode::X);
        let Scene { locks, a, .. } = s;
        let ((), (), race) = race(&(), move |()| drop(one), move |()| drop(a));
        sometimes("it leaves plainly", plain_changes(&race) == 1);
        sometimes("it finds the word closed", plain_changes(&race) == 0);
        locks.assert_empty();
    });
}

/// A core's second cache has no lane of its own, and shares the cell with the first.
#[test]
fn a_common_lane_beside_an_own_one() {
    Model::preemptions(2).check(|| {
        let s = biased();
        let mut own = s.locks.on(0);
        let mut common = s.locks.on(0);
        common.lock(s.a.key(2), Mode::S).unwrap();
        let ((row, own), (), race) = race(
            &s,
            move |s| (s.attempt(&mut own, s.a.key(1), Mode::X), own),
            move |_| drop(common),
        );
        assert!(row);
        sometimes(
            "only the common lane is written atomically",
            cell_changes(&race) == 1,
        );
        assert!(s.locks.refuses(&s.a, Mode::S));
        drop(own);
        s.locks.assert_empty();
    });
}

/// No row is released before the cell, since its CAS would stand in for the cell's ordering.
#[test]
fn strong_lock_against_leaving() {
    Model::preemptions(2).check(|| {
        let s = biased();
        let (mut one, mut two) = s.pair();
        one.lock(&s.a, Mode::IX).unwrap();
        let leave = move |s: Scene| {
            s.data.write();
            drop(one);
        };
        let ((), file, race) = race(&s, leave, move |s| s.attempt(&mut two, &s.a, Mode::S));
        sometimes("it has left plainly", file && plain_changes(&race) == 1);
        sometimes("it is still there", !file);
        s.locks.assert_empty();
    });
}

/// The common lane has only its own update to order it.
#[test]
fn strong_lock_against_entering_the_common_lane() {
    Model::preemptions(2).both_ways().check(|| {
        let s = Scene::with(LockManager::builder());
        s.heat(0);
        let own = s.locks.on(0);
        let (one, two) = s.pair();
        let ((row, one), (file, two), race) = s.enter_against_reader(one, two);
        let changes = race.steps_in("cells.rs", "change", Action::Update);
        sometimes("the scan finds the lane", row && changes == 1);
        sometimes("the lane backs off", file && changes == 2);
        drop((own, one, two));
        s.locks.assert_empty();
    });
}
