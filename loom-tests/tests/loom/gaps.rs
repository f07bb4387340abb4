//! Splits and merges against the holders of a gap.

use checker::site::Action;
use grainlock_loom_tests::*;

use crate::Scene;

fn gap() -> Mode {
    Mode::N.with_gap(Gap::S)
}

/// A reader of the gap after key 10 does `act` while key 15 is put into that gap.
fn split(granularity: Granularity, act: fn(&Scene, Transaction) -> Option<Transaction>) {
    let s = Scene::with(LockManager::builder().granularity(granularity));
    let one = s.locks.holding(0, s.a.key(10), gap());
    let (one, (), race) = race(
        &s,
        move |s| act(&s, one),
        |s| s.locks.split(s.a.key(10), s.a.key(15)).unwrap(),
    );
    let held = one
        .as_ref()
        .is_some_and(|one| one.held(s.a.key(10)) == gap());
    assert_eq!(s.locks.refuses(s.a.key(15), Mode::X), held);
    sometimes("a copy is made", race.allocated("slot") > 0);
    sometimes("it visits", race.steps("latch.rs", Action::Latch) > 0);
    drop(one);
    s.locks.assert_empty();
}

#[test]
fn split_against_end() {
    Model::preemptions(2).check(|| split(Granularity::Fine, |_, _| None));
}

#[test]
fn split_against_end_under_a_cover() {
    Model::preemptions(2).check(|| split(Granularity::Dynamic, |_, _| None));
}

#[test]
fn split_against_unlock() {
    Model::preemptions(2).check(|| {
        split(Granularity::Fine, |s, mut txn| {
            txn.unlock(s.a.key(10)).unwrap();
            Some(txn)
        });
    });
}

/// The gap lock leaves the table for a note while the split looks for it. Another holds `beside` on the key.
fn escalation(beside: Mode) {
    let s = Scene::with(LockManager::builder());
    let mut one = s.locks.holding(0, s.a.key(10), gap());
    let other = s.locks.holding(1, s.a.key(10), beside);
    let (mut one, (), _) = race(
        &s,
        move |s| {
            one.escalate(&s.a).unwrap();
            one
        },
        |s| s.locks.split(s.a.key(10), s.a.key(15)).unwrap(),
    );
    drop(other);
    sometimes("both are notes", s.locks.published(&s.a) == 0);
    one.deescalate(&s.a).unwrap();
    assert!(s.locks.refuses(s.a.key(15), Mode::X), "the copy was lost");
    drop(one);
    s.locks.assert_empty();
}

#[test]
#[ignore = "slow"]
fn split_against_escalation() {
    Model::preemptions(2).check(|| escalation(Mode::N));
}

/// The key keeps its slot, so only its counters show that the gap lock has left.
#[test]
#[ignore = "slow"]
fn split_against_escalation_beside_a_reader_of_the_key() {
    Model::preemptions(2).check(|| escalation(Mode::S));
}

/// The gap lock leaves its slot and comes back to it, so that its entry ends as it began. If a handle
/// `is_bound` to the key, the split reads every log.
fn there_and_back(is_bound: bool) {
    let s = Scene::with(LockManager::builder());
    let key = s.a.child(10);
    if is_bound {
        drop(s.locks.holding(0, &key, Mode::IS));
    }
    let mut one = s.locks.holding(0, s.a.key(10), gap());
    s.there_and_back(&mut one);
    let (one, (), race) = race(
        &s,
        move |s| {
            s.there_and_back(&mut one);
            one
        },
        |s| s.locks.split(s.a.key(10), s.a.key(15)).unwrap(),
    );
    assert!(s.locks.refuses(s.a.key(15), Mode::X), "no copy was made");
    sometimes("it visits", race.steps("latch.rs", Action::Latch) > 0);
    drop((one, key));
}

#[test]
#[ignore = "slow"]
fn split_against_a_lock_that_returns_to_its_slot() {
    (Model::preemptions(3).without_stale_loads()).check(|| there_and_back(true));
}

#[test]
#[ignore = "slow"]
fn split_against_a_lock_that_returns_to_the_table() {
    (Model::preemptions(2).without_stale_loads()).check(|| there_and_back(false));
}

/// The gap lock is a note under a page's S. Its table gets S and the page loses it, while the split goes from
/// the one to the other.
#[test]
#[ignore = "slow"]
fn split_against_a_coarse_lock_that_moves_up() {
    Model::preemptions(2).check(|| {
        let s = Scene::with(LockManager::builder());
        let mut one = s.locks.holding(0, s.a.key(1), Mode::S);
        one.lock(s.a.key(1).key(10), gap()).unwrap();
        let (one, (), race) = race(
            &s,
            move |s| {
                one.lock(&s.a, Mode::S).unwrap();
                one.downgrade(s.a.key(1), Mode::IS).unwrap();
                one
            },
            |s| (s.locks.split(s.a.key(1).key(10), s.a.key(1).key(15))).unwrap(),
        );
        assert_eq!(one.held(s.a.key(1).key(15)).gap(), Gap::S);
        sometimes("it visits", race.steps("latch.rs", Action::Latch) > 0);
        drop(one);
        s.locks.assert_empty();
    });
}

/// The gap lock is published, and its table's S goes, while the split looks for it.
#[test]
#[ignore = "slow"]
fn split_against_de_escalation() {
    Model::preemptions(2).check(|| {
        let s = Scene::with(LockManager::builder());
        let mut one = s.locks.holding(0, s.a.key(10), gap());
        one.escalate(&s.a).unwrap();
        let (one, (), race) = race(
            &s,
            move |s| {
                one.deescalate(&s.a).unwrap();
                one
            },
            |s| s.locks.split(s.a.key(10), s.a.key(15)).unwrap(),
        );
        assert!(s.locks.refuses(s.a.key(15), Mode::X), "no copy was made");
        sometimes("it visits", race.steps("latch.rs", Action::Latch) > 0);
        drop(one);
        s.locks.assert_empty();
    });
}

/// An escalation takes the gap lock from under its page's cover, and another cache covers that page.
#[test]
#[ignore = "slow"]
fn split_against_a_cover_that_changes_hands() {
    Model::preemptions(1).both_ways().check(|| {
        let s = Scene::with(LockManager::builder());
        let page = s.a.child(1);
        (s.locks.set_granularity(&page, Granularity::Dynamic)).unwrap();
        let mut one = s.locks.holding(0, page.key(10), gap());
        // The next cache comes to the turn at which it tries for a resting cover.
        (0..2).for_each(|_| drop(s.locks.holding(0, &s.b, Mode::S)));
        let ((), (one, two), _) = race(
            &(s.clone(), page.clone()),
            |(s, page)| s.locks.split(page.key(10), page.key(15)).unwrap(),
            move |(s, page)| {
                one.escalate(&s.a).unwrap();
                drop(s.locks.holding(0, &page, Mode::IS));
                (one, s.locks.holding(0, &page, Mode::IS))
            },
        );
        sometimes("another covers", s.locks.stats().covers > 1);
        assert_eq!(one.held(page.key(15)).gap(), Gap::S, "the copy was lost");
        drop((one, two));
    });
}

/// The slot leads to its inserter, who takes the gap beside its real holder and gives it up again.
#[test]
#[ignore = "slow"]
fn split_against_an_inserter_that_passes_for_the_holder() {
    Model::preemptions(2).without_stale_loads().check(|| {
        let s = Scene::with(LockManager::builder());
        let mut inserter = s.locks.holding(0, s.a.key(10), Mode::S);
        let holder = s.locks.holding(1, s.a.key(10), gap());
        let (inserter, (), race) = race(
            &s,
            move |s| {
                inserter.lock(s.a.key(10), gap()).unwrap();
                inserter.downgrade(s.a.key(10), Mode::S).unwrap();
                inserter
            },
            |s| s.locks.split(s.a.key(10), s.a.key(15)).unwrap(),
        );
        assert_eq!(holder.held(s.a.key(15)).gap(), Gap::S);
        sometimes("it visits", race.steps("latch.rs", Action::Latch) > 0);
        drop((inserter, holder));
        s.locks.assert_empty();
    });
}

/// The gap lock leaves its note for the table while the split looks for it.
#[test]
fn split_against_push_down() {
    Model::preemptions(1).check(|| {
        let s = Scene::with(LockManager::builder().granularity(Granularity::Dynamic));
        let one = s.locks.holding(0, s.a.key(10), gap());
        let mut two = s.locks.on(1);
        race(
            &s,
            move |s| two.try_lock(s.a.key(20), Mode::S).unwrap(),
            |s| s.locks.split(s.a.key(10), s.a.key(15)).unwrap(),
        );
        sometimes("pushed down", s.locks.stats().push_downs > 0);
        assert!(s.locks.refuses(s.a.key(15), Mode::X), "the copy was lost");
        drop(one);
        s.locks.assert_empty();
    });
}

/// A request that was queued before the split is told, or has the copy.
#[test]
fn split_against_a_grant() {
    Model::preemptions(1).check(|| {
        let s = Scene::with(LockManager::builder());
        let one = s.locks.holding(0, s.a.key(10), Mode::N.with_gap(Gap::X));
        let mut two = s.locks.on(1);
        let key = s.a.child(10);
        let mut request = Task::new(async move { (two.lock_async(key, gap()).await, two) });
        assert!(request.poll().is_pending());
        let ((result, two), (), _) = race(
            &s,
            move |_| {
                drop(one);
                request.finish()
            },
            |s| s.locks.split(s.a.key(10), s.a.key(15)).unwrap(),
        );
        assert!(matches!(result, Ok(()) | Err(Error::GapChanged { .. })));
        assert_eq!(s.locks.refuses(s.a.key(15), Mode::X), result.is_ok());
        sometimes("granted", result.is_ok());
        sometimes("told", result.is_err());
        drop(two);
        s.locks.assert_empty();
    });
}

/// The gap's holder waits for another, who asks for the new key. If that one waited for the copy,
/// they would be in a cycle, so its search sees the copy or the split sees its wait.
#[test]
fn split_against_a_wait_that_would_close_a_cycle() {
    Model::preemptions(1).both_ways().check(|| {
        let s = Scene::with(LockManager::builder());
        let mut holder = s.locks.holding(0, s.a.key(10), gap());
        let mut asker = s.locks.holding(1, &s.b, Mode::X);
        asker.lock(&s.a, Mode::IX).unwrap();
        let mut held_up = Task::new(holder.lock_async(&s.b, Mode::X));
        assert!(held_up.poll().is_pending());
        let (asked, split, _) = race(
            &s,
            move |s| (asker.lock(s.a.key(15), Mode::X), asker),
            |s| s.locks.split(s.a.key(10), s.a.key(15)),
        );
        assert_eq!(asked.0.is_ok(), split == Err(Error::Busy));
        let is_told = matches!(asked.0, Err(Error::GapChanged { .. }));
        sometimes("the split sees the wait", is_told);
        let is_victim = matches!(asked.0, Err(Error::Deadlock { .. }));
        sometimes("the search sees the copy", is_victim);
        drop(asked);
        held_up.finish().unwrap();
        drop(holder);
        s.locks.assert_empty();
    });
}

#[test]
fn merge_against_rollback() {
    Model::preemptions(2).check(|| {
        let s = Scene::with(LockManager::builder());
        let mut one = s.locks.on(0);
        let start = one.savepoint();
        one.lock(s.a.key(15), gap()).unwrap();
        let (one, (), race) = race(
            &s,
            move |_| {
                one.rollback(&start).unwrap();
                one
            },
            |s| s.locks.merge(s.a.key(10), s.a.key(15)).unwrap(),
        );
        assert_eq!(one.lock_count(), 0);
        sometimes("the lock moves first", race.allocated("slot") > 0);
        drop(one);
        s.locks.assert_empty();
    });
}

/// The first holder's copy would be in the way of one that it waits for, and the second's lock cannot be moved.
#[test]
fn a_refused_merge_closes_no_cycle() {
    Model::preemptions(1).both_ways().check(|| {
        let s = Scene::with(LockManager::builder());
        let mut first = s.locks.holding(0, s.a.key(15), gap());
        let second = s.locks.holding(0, s.a.key(15), Mode::S);
        let mut asker = s.locks.holding(1, &s.b, Mode::X);
        asker.lock(&s.a, Mode::IX).unwrap();
        let mut wait = Task::new(first.lock_async(&s.b, Mode::X));
        assert!(wait.poll().is_pending());
        let ((asked, asker), merged, race) = race(
            &s,
            move |s| (asker.lock(s.a.key(10), Mode::N.with_gap(Gap::X)), asker),
            |s| s.locks.merge(s.a.key(10), s.a.key(15)),
        );
        assert_eq!((asked, merged), (Ok(()), Err(Error::Busy)));
        sometimes("it visits", race.steps("latch.rs", Action::Latch) > 0);
        drop(asker);
        wait.finish().unwrap();
        drop((first, second));
    });
}
