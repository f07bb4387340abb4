//! A transaction that takes the path which the last one on its core left on standby.

use checker::run::{self, Engine, Machine};
use checker::site::{Action, Site};
use grainlock_loom_tests::*;

use crate::Scene;

/// Core 0 keeps its path to `a`: a cell if `Fine`, its own cover if `Dynamic`.
fn standing_by(granularity: Granularity) -> Scene {
    let s = Scene::with(LockManager::builder().granularity(granularity));
    s.heat(0);
    s.heat(0);
    s
}

/// The accesses to the log that a transaction makes only if it begins and ends on the kept path.
/// They are found by running one with the path, and one that drops it by looking at its cache.
fn marks_of_the_kept_path(granularity: Granularity) -> &'static [Site] {
    let [mut kept, dropped] = [false, true].map(|drops| {
        run::begin(Engine::Stepper, Machine::default());
        let locks = World::new(LockManager::builder().granularity(granularity));
        let file = locks.resource("a");
        for _ in 0..2 {
            drop(locks.holding(0, file.key(0), Mode::S));
        }
        let mut txn = locks.on(0);
        run::forget();
        if drops {
            assert_eq!(txn.lock_count(), 0);
        }
        txn.lock(file.key(1), Mode::X).unwrap();
        drop(txn);
        run::trace()
    });
    kept.retain(|site| site.file() == "cache/log.rs" && !dropped.contains(site));
    assert!(!kept.is_empty(), "the kept path is never taken");
    kept.leak()
}

fn passed(marks: &[Site]) -> bool {
    run::trace().iter().any(|site| marks.contains(site))
}

/// The data shows a wrong grant, and a lost wake-up leaves a thread blocked.
#[test]
fn strong_lock_against_a_kept_cell() {
    let marks = marks_of_the_kept_path(Granularity::Fine);
    Model::preemptions(2).check(move || {
        let s = standing_by(Granularity::Fine);
        let (mut one, mut two) = s.pair();
        let (_, seen, race) = race(
            &s,
            move |s| s.access(&mut one, s.a.key(1), Mode::X),
            move |s| s.access(&mut two, &s.a, Mode::S),
        );
        let kept = passed(marks);
        let waited = s.locks.stats().waits > 0;
        let entered = race.steps("cells.rs", Action::Store) > 0;
        sometimes("it waits for the kept cell", kept && waited && seen == 1);
        sometimes("the kept cell backs off", !kept && entered && seen == 0);
        assert_eq!(s.data.read(), 1);
        s.locks.assert_empty();
    });
}

#[test]
fn push_down_against_a_kept_cover() {
    let marks = marks_of_the_kept_path(Granularity::Dynamic);
    Model::preemptions(1).check(move || {
        let s = standing_by(Granularity::Dynamic);
        let before = s.locks.stats();
        let (mut one, mut two) = s.pair();
        let (owner, (visitor, two), _) = race(
            &s,
            move |s| s.attempt(&mut one, s.a.key(1), Mode::X),
            move |s| (s.attempt(&mut two, s.a.key(1), Mode::X), two),
        );
        let kept = passed(marks);
        let after = s.locks.stats();
        assert!(after.push_downs > before.push_downs);
        let noted = after.noted > before.noted;
        sometimes("the owner ends on the kept path", kept);
        sometimes("its note is pushed down", noted && !visitor);
        sometimes("the visitor drops the path", !noted);
        assert!(owner || visitor);
        assert_eq!(s.data.read(), u32::from(owner) + u32::from(visitor));
        drop(two);
        s.locks.assert_empty();
    });
}
