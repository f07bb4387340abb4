//! Further lanes, whose room in a cell is made while others read it.

use checker::site::Action;
use grainlock_loom_tests::*;

use crate::{Scene, cell_changes};

/// A biased resource, a transaction that keeps core 0's near lane, and one with a further lane.
fn further() -> (Scene, Transaction, Transaction) {
    let s = Scene::with(LockManager::builder());
    s.bias(0);
    let near = s.locks.on(0);
    drop(s.locks.on(0));
    let further = s.locks.on(0);
    (s, near, further)
}

/// The first lock goes into the common lane, and makes the annex for the next.
fn make_annex(s: &Scene, txn: &mut Transaction) {
    if txn.try_lock(&s.a, Mode::IS).is_ok() {
        txn.unlock(&s.a).unwrap();
    }
}

fn plain_changes(race: &Race) -> usize {
    race.steps_in("cells.rs", "set", Action::Store)
        - race.steps_in("cells.rs", "order", Action::Update)
}

#[test]
fn strong_lock_against_a_new_annex() {
    Model::preemptions(1).both_ways().check(|| {
        let (s, near, mut one) = further();
        let mut two = s.locks.on(1);
        let enter = move |s: Scene| {
            make_annex(&s, &mut one);
            (one.try_lock(&s.a, Mode::IX).is_ok(), one)
        };
        let ((row, one), (file, two), race) = race(&s, enter, move |s| {
            (s.attempt(&mut two, &s.a, Mode::S), two)
        });
        assert!(!(row && file));
        sometimes("the scan finds the annex", row && plain_changes(&race) == 1);
        sometimes("the strong lock comes first", file);
        drop((near, one, two));
        s.locks.assert_empty();
    });
}

#[test]
fn strong_lock_against_entering_an_annex() {
    Model::preemptions(2).both_ways().check(|| {
        let (s, near, mut one) = further();
        make_annex(&s, &mut one);
        let two = s.locks.on(1);
        let ((row, one), (file, two), race) = s.enter_against_reader(one, two);
        sometimes("the scan finds the lane", row && plain_changes(&race) == 1);
        sometimes("the lane backs off", file && cell_changes(&race) == 2);
        drop((near, one, two));
        s.locks.assert_empty();
    });
}

/// The lock that made the annex is itself in the common lane, and must change and end there.
#[test]
#[ignore = "slow"]
fn a_lock_stays_in_the_common_lane() {
    Model::preemptions(2).check(|| {
        let (s, near, mut one) = further();
        one.lock(&s.a, Mode::IS).unwrap();
        let mut two = s.locks.on(1);
        let write_and_leave = move |s: Scene| {
            if one.try_lock(&s.a, Mode::IX).is_ok() {
                s.data.write();
            }
        };
        let ((), file, race) = race(&s, write_and_leave, move |s| {
            s.attempt(&mut two, &s.a, Mode::S)
        });
        assert_eq!(race.steps_in("cells.rs", "set", Action::Store), 0);
        sometimes("it has left", file && cell_changes(&race) == 2);
        sometimes("it is still there", !file);
        drop(near);
        s.locks.assert_empty();
    });
}

/// One finds the annex that the other has just made, and must see all of it.
#[test]
fn two_lanes_of_a_new_annex() {
    Model::preemptions(1).both_ways().check(|| {
        let (s, near, mut one) = further();
        drop(s.locks.on(0));
        let mut two = s.locks.on(0);
        let (one, two, race) = race(
            &s,
            move |s| one.lock(&s.a, Mode::IS).map(|()| one).unwrap(),
            move |s| two.lock(&s.a, Mode::IX).map(|()| two).unwrap(),
        );
        assert!(s.locks.refuses(&s.a, Mode::S));
        sometimes("one enters the other's annex", plain_changes(&race) == 1);
        drop((near, one, two));
        s.locks.assert_empty();
    });
}
