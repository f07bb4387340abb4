//! Writers against readers that are counted in the cells of a row that no handle keeps.

use checker::site::Action;
use grainlock_loom_tests::*;

use crate::{Scene, cell_changes};

fn heat_for_readers(s: &Scene) {
    let first = s.locks.holding(1, &s.a, Mode::N.with_gap(Gap::S));
    (0..15).for_each(|_| drop(s.locks.holding(0, &s.a, Mode::S)));
    drop(first);
}

/// A scene in which core 0's idle cache keeps `a` open to readers.
fn hot() -> Scene {
    let s = Scene::with(LockManager::builder());
    heat_for_readers(&s);
    s
}

/// As `hot`, and the handle of `a` is bound, so that intention locks use its cells too.
fn hot_and_bound() -> Scene {
    let s = Scene::with(LockManager::builder());
    s.heat(0);
    s.locks.on(0).lock(&s.a, Mode::X).unwrap();
    heat_for_readers(&s);
    s
}

fn cell_steps(race: &Race) -> usize {
    race.steps_in("cells.rs", "set", Action::Store) + cell_changes(race)
}

fn tries_ceiling(race: &Race) -> bool {
    race.steps_in("hot.rs", "change_ceiling", Action::Load) > 0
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

/// Cells that are open to readers take IS too, so an IX may stand in its place for a moment.
#[test]
#[ignore = "slow"]
fn writer_against_an_intention_that_grows() {
    Model::preemptions(2).without_stale_loads().check(|| {
        let s = hot_and_bound();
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

#[test]
fn writers_get_the_cells_back_beside_a_long_reader() {
    Model::preemptions(0).check(|| {
        let s = hot_and_bound();
        let long = s.locks.holding(1, s.a.key(1), Mode::S);
        drop(s.locks.holding(0, s.a.key(2), Mode::X));
        let ((), (), race) = race(&s, |_| (), |s| drop(s.locks.holding(0, &s.a, Mode::IX)));
        sometimes("it enters a cell", cell_steps(&race) > 0);
        drop(long);
        s.locks.assert_empty();
    });
}

/// The cells are open to readers, and have one long IS. An IX changes their ceiling, unless a reader has entered.
fn change_of_ceiling(mode: Mode, rival: Mode) {
    let s = hot_and_bound();
    let long = s.locks.holding(1, &s.a, Mode::IS);
    let (mut reader, mut writer) = s.pair();
    let (read, wrote, race) = race(
        &s,
        move |s| (reader.try_lock(&s.a, mode).is_ok(), reader),
        move |s| (writer.try_lock(&s.a, Mode::IX).is_ok(), writer),
    );
    assert!(mode.compatible(Mode::IX) || !(read.0 && wrote.0));
    sometimes("the ceiling is tried", tries_ceiling(&race));
    drop(wrote);
    assert_eq!(s.locks.refuses(&s.a, rival), read.0);
    assert!(s.locks.refuses(&s.a, Mode::X));
    drop((read, long));
    s.locks.assert_empty();
}

#[test]
#[ignore = "slow"]
fn reader_against_a_change_of_ceiling() {
    let model = || Model::preemptions(2).without_stale_loads().both_ways();
    let gap = |gap| Mode::N.with_gap(gap);
    model().check(|| change_of_ceiling(Mode::S, Mode::IX));
    model().check(move || change_of_ceiling(gap(Gap::S), gap(Gap::X)));
}

/// An IS in a cell is about to become IX. Meanwhile the cells are opened to readers, who pass over an IX.
#[test]
#[ignore = "slow"]
fn an_intention_that_grows_against_a_change_of_ceiling() {
    Model::preemptions(2).without_stale_loads().check(|| {
        let s = Scene::with(LockManager::builder());
        s.heat(0);
        let mut grower = s.locks.holding(0, &s.a, Mode::IS);
        // The next join is the one that opens the cells to readers.
        (0..8).for_each(|_| drop(s.locks.holding(1, &s.a, Mode::N.with_gap(Gap::S))));
        let mut reader = s.locks.on(1);
        let mut writer = s.locks.on(1);
        let (_, (wrote, _), grower, race) = race3(
            &s,
            move |s| {
                if reader.try_lock(&s.a, Mode::S).is_ok() {
                    reader.unlock(&s.a).unwrap();
                }
                reader
            },
            move |s| (writer.try_lock(&s.a, Mode::X).is_ok(), writer),
            move |s| {
                if grower.try_lock(&s.a, Mode::IX).is_ok() {
                    grower.downgrade(&s.a, Mode::IS).unwrap();
                }
                grower
            },
        );
        assert!(!wrote);
        sometimes("the ceiling is tried", tries_ceiling(&race));
        drop(grower);
    });
}
