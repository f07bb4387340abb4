//! Strong locks against intention locks that are held in per-core cells.

use grainlock_loom_tests::*;

use crate::{Scene, cell_changes};

#[test]
fn strong_lock_against_entering_a_cell() {
    Model::preemptions(2).check(|| {
        let s = Scene::new();
        s.heat(0);
        let (mut one, mut two) = s.pair();
        let ((row, one), (file, two), race) = race(
            &s,
            move |s| (s.attempt(&mut one, s.a.key(1), Mode::X), one),
            move |s| (s.attempt(&mut two, &s.a, Mode::S), two),
        );
        assert!(!(row && file));
        let changes = cell_changes(&race);
        sometimes("the scan finds the cell", row && changes == 1);
        sometimes("the cell backs off", file && changes == 2);
        drop((one, two));
        s.locks.assert_empty();
    });
}

/// The strong locker must see what was written under the cell, and must be woken.
fn leaving(leave: fn(Transaction, &Savepoint) -> Option<Transaction>) {
    let s = Scene::with(LockManager::builder());
    s.heat(0);
    let (mut one, mut two) = s.pair();
    let start = one.savepoint();
    one.lock(s.a.key(1), Mode::X).unwrap();
    let (one, seen, race) = race(
        &s,
        move |s| {
            s.data.write();
            leave(one, &start)
        },
        move |s| s.access(&mut two, &s.a, Mode::S),
    );
    assert_eq!(seen, 1);
    assert_eq!(cell_changes(&race), 1);
    sometimes("it waits for the cell", s.locks.stats().waits == 1);
    drop(one);
    s.locks.assert_empty();
}

#[test]
#[ignore = "slow"]
fn strong_lock_against_the_end_of_a_cell_holder() {
    Model::preemptions(2).check(|| leaving(|_, _| None));
}

#[test]
#[ignore = "slow"]
fn strong_lock_against_a_cell_rolled_back() {
    Model::preemptions(2).check(|| {
        leaving(|mut txn, start| {
            txn.rollback(start).unwrap();
            Some(txn)
        });
    });
}

/// The data shows a wrong grant, and a lost wake-up leaves a thread blocked.
#[test]
fn waiter_against_a_passing_cell() {
    Model::preemptions(1).both_ways().check(|| {
        let s = Scene::with(LockManager::builder());
        s.heat(0);
        let (mut one, mut two) = s.pair();
        let (_, seen, race) = race(
            &s,
            move |s| s.access(&mut one, s.a.key(1), Mode::X),
            move |s| s.access(&mut two, &s.a, Mode::S),
        );
        let waited = s.locks.stats().waits > 0;
        let entered = cell_changes(&race) > 0;
        sometimes("it waits for the cell", waited && entered && seen == 1);
        sometimes("the cell's holder waits", waited && seen == 0);
        assert_eq!(s.data.read(), 1);
        s.locks.assert_empty();
    });
}

/// The waiter may see a cell that is about to back off, and must then be woken.
#[test]
#[ignore = "slow"]
fn waiter_against_a_cell_that_backs_off() {
    Model::preemptions(2).check(|| {
        let s = Scene::with(LockManager::builder());
        s.heat(0);
        let (mut one, mut two) = s.pair();
        let (_, row, race) = race(
            &s,
            move |s| s.access(&mut two, &s.a, Mode::S),
            move |s| s.attempt(&mut one, s.a.key(1), Mode::X),
        );
        let backed_off = !row && cell_changes(&race) == 2;
        sometimes("the cell backs off", backed_off);
        sometimes("it waits", s.locks.stats().waits == 1);
        s.locks.assert_empty();
    });
}

#[test]
fn strong_lock_against_an_upgrade_in_a_cell() {
    Model::preemptions(2).check(|| {
        let s = Scene::with(LockManager::builder());
        s.heat(0);
        let (mut one, mut two) = s.pair();
        one.lock(s.a.key(1), Mode::S).unwrap();
        let ((file, two), (row, one), race) = race(
            &s,
            move |s| (s.attempt(&mut two, &s.a, Mode::S), two),
            move |s| (s.attempt(&mut one, s.a.key(1), Mode::X), one),
        );
        assert!(!(row && file));
        let changes = cell_changes(&race);
        sometimes("the scan finds the upgrade", row && changes == 1);
        sometimes("the upgrade backs off", changes == 3);
        sometimes("the lock moves to the word", file && changes == 1);
        drop(two);
        assert!(s.locks.refuses(&s.a, Mode::X));
        assert_eq!(s.locks.refuses(&s.a, Mode::S), row);
        drop(one);
        s.locks.assert_empty();
    });
}

/// One transaction opens the word if it may, and the next asks for a row.
fn open_and_enter(s: Scene) -> (bool, Transaction) {
    s.locks.on(0).try_lock(s.a.key(1), Mode::S).unwrap();
    let mut one = s.locks.on(0);
    (s.attempt(&mut one, s.a.key(1), Mode::X), one)
}

/// Between a strong locker's scan and its CAS, only its pin keeps the word from being opened again.
#[test]
fn strong_lock_against_reopening() {
    Model::preemptions(1).both_ways().check(|| {
        let s = Scene::with(LockManager::builder());
        s.heat(0);
        let mut two = s.locks.on(1);
        let ((row, one), (file, two), race) = race(&s, open_and_enter, move |s| {
            (s.attempt(&mut two, &s.a, Mode::S), two)
        });
        assert!(!(row && file));
        let changes = cell_changes(&race);
        sometimes("the pin keeps it closed", row && changes == 0);
        sometimes("both enter a cell", row && changes == 3);
        assert_eq!(s.locks.refuses(&s.a, Mode::S), row);
        drop((one, two));
        s.locks.assert_empty();
    });
}

/// The last to leave a closed word finds the cells empty, and must not clear the flag of a later holder.
#[test]
fn draining_against_reopening() {
    Model::preemptions(1).both_ways().check(|| {
        let s = Scene::with(LockManager::builder());
        s.heat(0);
        let leaver = s.locks.holding(1, s.a.key(2), Mode::S);
        assert!(s.locks.refuses(&s.a, Mode::X));
        let ((row, one), (), race) = race(&s, open_and_enter, move |_| drop(leaver));
        assert!(row && s.locks.refuses(&s.a, Mode::S));
        sometimes("the pin keeps it closed", cell_changes(&race) == 1);
        sometimes("it is opened again", cell_changes(&race) == 2);
        drop(one);
        s.locks.assert_empty();
    });
}

/// The handle was not bound, and had no cells, when the strong request began.
#[test]
fn strong_lock_against_new_cells() {
    Model::preemptions(1).both_ways().check(|| {
        let s = Scene::with(LockManager::builder());
        let mut two = s.locks.on(1);
        let ((row, one), (file, two), race) = race(&s, open_and_enter, move |s| {
            (s.attempt(&mut two, &s.a, Mode::S), two)
        });
        assert_ne!(row, file);
        sometimes("the scan finds the cell", row && cell_changes(&race) == 1);
        sometimes("the strong lock comes first", file);
        drop((one, two));
        s.locks.assert_empty();
    });
}

/// Both make cells, and the loser enters the winner's.
#[test]
#[ignore = "slow"]
fn two_threads_make_the_cells() {
    Model::preemptions(1).both_ways().check(|| {
        let s = Scene::with(LockManager::builder());
        let twice = |core| {
            move |s: Scene| {
                s.heat(core);
                s.locks.holding(core, &s.a, Mode::IX)
            }
        };
        let (one, two, race) = race(&s, twice(0), twice(1));
        sometimes("both make them", race.allocated("cells") == 2);
        drop(one);
        assert!(s.locks.refuses(&s.a, Mode::S));
        drop(two);
        s.locks.assert_empty();
    });
}

/// One opens the word to cells that the other has just made, and must see all of them. No row is
/// locked, since its fences would stand in.
#[test]
fn two_threads_make_and_open_cells() {
    Model::preemptions(1).check(|| {
        let s = Scene::with(LockManager::builder());
        s.locks.set_granularity(&s.a, Granularity::Fine).unwrap();
        let (mut one, mut two) = s.pair();
        let mut three = s.locks.on(0);
        let open_and_enter = move |s: Scene| {
            one.lock(&s.a, Mode::IX).unwrap();
            three.lock(&s.a, Mode::IX).unwrap();
            (one, three)
        };
        let (others, two, race) = race(&s, open_and_enter, move |s| {
            two.lock(&s.a, Mode::IS).map(|()| two).unwrap()
        });
        assert!(s.locks.refuses(&s.a, Mode::S));
        sometimes("one makes them", race.allocated("cells") == 1);
        drop((others, two));
        s.locks.assert_empty();
    });
}
