//! The fast path: a further lock under the same parent, into an empty root bucket.

use checker::run::{self, Engine, Machine};
use checker::site::Action;
use grainlock_loom_tests::*;

use crate::Scene;

/// A transaction on each core that is in a run under `file`, with room in its log and a spare slot.
/// They hold the two rows after `row`.
fn running(locks: &World, file: &Resource, row: usize) -> [Transaction; 2] {
    [0, 1].map(|core| {
        let mut earlier = locks.holding(core, file.key(row + 1 + core), Mode::X);
        earlier.lock(file.key("spare"), Mode::X).unwrap();
        drop(earlier);
        locks.holding(core, file.key(row + 1 + core), Mode::X)
    })
}

/// Whether `row` has a root bucket to itself. The fast path needs the default hasher, so the only
/// way to know is to try: no other path links a slot without comparing tags or searching.
fn takes_the_fast_path(row: usize) -> bool {
    run::begin(Engine::Stepper, Machine::default());
    let locks = World::new(LockManager::builder());
    let file = locks.resource("a");
    let [mut one, _two] = running(&locks, &file, row);
    run::forget();
    one.lock(file.key(row), Mode::X).unwrap();
    let loads: Vec<_> = run::trace()
        .into_iter()
        .filter(|site| site.file().starts_with("table/buckets") && site.action == Action::Load)
        .collect();
    // The home link, then both links and the overflow pointer in one sweep.
    loads.len() == 4 && loads[1..].iter().all(|site| *site == loads[1])
}

#[test]
fn two_runs_insert_one_key() {
    let row = (0..256).find(|&row| takes_the_fast_path(row));
    let row = row.expect("some row takes the fast path");
    Model::preemptions(2).check(move || {
        let s = Scene::with(LockManager::builder());
        let [mut one, mut two] = running(&s.locks, &s.a, row);
        let ((first, one), (second, two), race) = race(
            &s,
            move |s| (s.attempt(&mut one, s.a.key(row), Mode::X), one),
            move |s| (s.attempt(&mut two, s.a.key(row), Mode::X), two),
        );
        assert_ne!(first, second);
        let lost = race.steps("buckets/mod.rs", Action::Failure) > 0;
        sometimes("both find the bucket empty", lost);
        drop((one, two));
        s.locks.assert_empty();
    });
}
