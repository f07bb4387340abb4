//! Writers against readers that are counted in the cells of a row that no handle keeps.

use checker::site::Action;
use grainlock_loom_tests::*;

use crate::{Scene, cell_changes};

/// A scene in which core 0's idle cache keeps `a` open to readers.
fn hot() -> Scene {
    let s = Scene::with(LockManager::builder());
    let first = s.locks.holding(1, &s.a, Mode::N.with_gap(Gap::S));
    (0..15).for_each(|_| drop(s.locks.holding(0, &s.a, Mode::S)));
    drop(first);
    s
}

fn cell_steps(race: &Race) -> usize {
    race.steps_in("cells.rs", "set", Action::Store) + cell_changes(race)
}

fn writer_against_reader() {
    let s = hot();
    let (mut one, mut two) = s.pair();
    let (_, _, race) = race(
        &s,
        move |s| s.access(&mut one, &s.a, Mode::S),
        move |s| s.access(&mut two, &s.a, Mode::X),
    );
    let waits = s.locks.stats().waits;
    sometimes("one waits for a cell", cell_steps(&race) > 0 && waits == 1);
    sometimes(
        "a cell is left in time",
        cell_steps(&race) > 0 && waits == 0,
    );
    s.locks.assert_empty();
}

#[test]
#[ignore = "slow"]
fn writer_against_a_passing_reader() {
    Model::preemptions(1)
        .both_ways()
        .check(writer_against_reader);
    Model::preemptions(2)
        .without_stale_loads()
        .check(writer_against_reader);
}

#[test]
fn writer_against_a_passing_reader_without_bias() {
    Model::preemptions(1)
        .both_ways()
        .unbiased()
        .check(writer_against_reader);
}

/// Another transaction has the core's own lane, so the reader is counted in the common one.
#[test]
fn writer_against_a_reader_in_the_common_lane() {
    Model::preemptions(1).both_ways().check(|| {
        let s = hot();
        let own_lane = s.locks.on(0);
        let (mut reader, mut writer) = s.pair();
        let (read, wrote, race) = race(
            &s,
            move |s| s.attempt(&mut reader, &s.a, Mode::S),
            move |s| s.attempt(&mut writer, &s.a, Mode::X),
        );
        let passed = race.steps_in("cells.rs", "change", Action::Update) == 2;
        sometimes("both have their turn", passed && read && wrote);
        sometimes("the writer meets the reader", passed && read && !wrote);
        drop(own_lane);
        s.locks.assert_empty();
    });
}

/// The keeper goes, and the slot may die and stand for another name, while a reader enters.
#[test]
#[ignore = "slow"]
fn reader_against_the_end_of_the_keeping() {
    Model::preemptions(2)
        .both_ways()
        .without_stale_loads()
        .check(|| {
            let s = hot();
            let mut reader = s.locks.on(1);
            let ((), reader, race) = race(
                &s,
                move |s| s.locks.trim(),
                move |s| {
                    reader.try_lock(&s.a, Mode::S).unwrap();
                    reader
                },
            );
            assert!(s.locks.refuses(&s.a, Mode::X));
            sometimes("it enters", cell_steps(&race) == 1);
            sometimes("it backs off", cell_steps(&race) > 2);
            sometimes("it comes too late", cell_steps(&race) == 0);
            drop(reader);
            s.locks.assert_empty();
        });
}

/// A reader in a common lane goes down to IS, which is counted in another word.
#[test]
#[ignore = "slow"]
fn writer_against_a_downgrade() {
    Model::preemptions(2).both_ways().check(|| {
        let s = hot();
        let own_lane = s.locks.on(0);
        let mut reader = s.locks.holding(0, &s.a, Mode::S);
        let mut writer = s.locks.on(1);
        let lower = move |s: Scene| {
            reader.downgrade(&s.a, Mode::IS).unwrap();
            reader
        };
        let (reader, wrote, race) = race(&s, lower, move |s| s.attempt(&mut writer, &s.a, Mode::X));
        assert!(!wrote);
        sometimes("two words change", cell_changes(&race) == 2);
        drop((reader, own_lane));
        s.locks.assert_empty();
    });
}

/// Cells that are open to readers take IS too, and do not count an IX that stands in its place.
#[test]
#[ignore = "slow"]
fn writer_against_an_intention_that_grows() {
    Model::preemptions(2).without_stale_loads().check(|| {
        let s = Scene::with(LockManager::builder());
        s.heat(0);
        s.locks.on(0).lock(&s.a, Mode::X).unwrap();
        let first = s.locks.holding(1, &s.a, Mode::N.with_gap(Gap::S));
        (0..15).for_each(|_| drop(s.locks.holding(0, &s.a, Mode::S)));
        drop(first);
        let mut reader = s.locks.holding(0, s.a.key(1), Mode::S);
        let mut writer = s.locks.on(1);
        let grow = move |s: Scene| {
            reader.lock(s.a.key(2), Mode::X).unwrap();
            reader
        };
        let (reader, wrote, race) = race(&s, grow, move |s| s.attempt(&mut writer, &s.a, Mode::X));
        assert!(!wrote);
        sometimes("it leaves the cell", cell_steps(&race) > 0);
        drop(reader);
        s.locks.assert_empty();
    });
}
