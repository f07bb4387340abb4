//! Strong locks against intention locks that are held in per-core cells.

use checker::site::Action;
use grainlock_loom_tests::*;

use crate::Scene;

#[test]
fn strong_lock_against_entering_a_cell() {
    Model::preemptions(2).check(|| {
        // With the row in the file's bucket, loom also preempts before the fence of the row's insert.
        let s = Scene::new();
        s.heat(0);
        let (mut one, mut two) = s.pair();
        let ((row, one), (file, two), race) = race(
            &s,
            move |s| (s.attempt(&mut one, s.a.key(1), Mode::X), one),
            move |s| (s.attempt(&mut two, &s.a, Mode::S), two),
        );
        assert!(!(row && file));
        let stores = race.steps("cells.rs", Action::Store);
        sometimes("the scan finds the cell", row && stores == 1);
        sometimes("the cell backs off", file && stores == 2);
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
    assert_eq!(race.steps("cells.rs", Action::Store), 1);
    sometimes("it waits for the cell", s.locks.stats().waits == 1);
    drop(one);
    s.locks.assert_empty();
}

#[test]
fn strong_lock_against_the_end_of_a_cell_holder() {
    Model::preemptions(2).check(|| leaving(|_, _| None));
}

#[test]
fn strong_lock_against_a_cell_rolled_back() {
    Model::preemptions(2).check(|| {
        leaving(|mut txn, start| {
            txn.rollback(start).unwrap();
            Some(txn)
        });
    });
}

/// Between a strong locker's scan and its CAS, the word is opened again and a cell is entered.
#[test]
fn strong_lock_against_reopening() {
    Model::preemptions(1).check(|| {
        let s = Scene::with(LockManager::builder());
        s.heat(0);
        let mut two = s.locks.on(1);
        let ((row, one), (file, two), race) = race(
            &s,
            |s| {
                s.locks.on(0).try_lock(s.a.key(1), Mode::S).unwrap();
                let mut one = s.locks.on(0);
                (s.attempt(&mut one, s.a.key(1), Mode::X), one)
            },
            move |s| (s.attempt(&mut two, &s.a, Mode::S), two),
        );
        assert!(!(row && file));
        let stores = race.steps("cells.rs", Action::Store);
        sometimes("only the second enters a cell", row && stores == 1);
        drop((one, two));
        s.locks.assert_empty();
    });
}

/// The cell is in a row that did not exist when the strong request began.
#[test]
fn strong_lock_against_a_new_cache() {
    Model::preemptions(1).check(|| {
        let s = Scene::with(LockManager::builder());
        let mut two = s.locks.on(1);
        let ((row, one), (file, two), race) = race(
            &s,
            |s| {
                s.locks.on(0).try_lock(s.a.key(1), Mode::S).unwrap();
                let mut one = s.locks.on(0);
                (s.attempt(&mut one, s.a.key(1), Mode::X), one)
            },
            move |s| (s.attempt(&mut two, &s.a, Mode::S), two),
        );
        assert_ne!(row, file);
        let stores = race.steps("cells.rs", Action::Store);
        sometimes("the scan finds the cell", row && stores == 1);
        drop((one, two));
        s.locks.assert_empty();
    });
}

/// A slot that can no longer be opened still counts its intention locks.
#[test]
fn strong_lock_against_a_worn_out_word() {
    Model::preemptions(2).check(|| {
        let s = Scene::with(LockManager::builder());
        for _ in 0..5 {
            s.heat(0);
            drop(s.locks.holding(1, &s.a, Mode::X));
        }
        let (mut one, mut two) = s.pair();
        let (row, file, race) = race(
            &s,
            move |s| s.attempt(&mut one, s.a.key(1), Mode::X),
            move |s| s.attempt(&mut two, &s.a, Mode::S),
        );
        assert!(row || file);
        assert_eq!(race.steps("cells.rs", Action::Store), 0);
        sometimes("the strong lock is refused", !file);
        s.locks.assert_empty();
    });
}
