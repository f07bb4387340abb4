//! Pushing down a cover while its owner runs.

use grainlock_loom_tests::*;

use crate::Scene;

/// The transaction covers `a`, and has noted a write of its row 1.
fn covered() -> (Scene, Transaction) {
    let s = Scene::with(LockManager::builder().granularity(Granularity::Dynamic));
    let owner = s.locks.holding(0, s.a.key(1), Mode::X);
    assert_eq!(s.locks.stats().covers, 1);
    assert_eq!(s.locks.published(&s.a), 0);
    (s, owner)
}

fn append() {
    let (s, mut one) = covered();
    let mut two = s.locks.on(1);
    let ((owner, one), (visitor, two), _) = race(
        &s,
        move |s| (s.attempt(&mut one, s.a.key(2), Mode::X), one),
        move |s| (s.attempt(&mut two, s.a.key(2), Mode::X), two),
    );
    assert_ne!(owner, visitor);
    assert_eq!(s.locks.published(&s.a), 2);
    let stats = s.locks.stats();
    assert_eq!(stats.push_downs, 1);
    sometimes("the append is pushed down", owner && stats.noted == 2);
    sometimes("the append comes after", stats.noted == 1);
    drop((one, two));
    s.locks.assert_empty();
}

#[test]
fn push_down_against_append() {
    Model::preemptions(2).check(append);
}

#[test]
fn push_down_against_append_without_membarrier() {
    Model::preemptions(1).unbiased().check(append);
}

#[test]
fn push_down_against_end() {
    Model::preemptions(1).both_ways().check(|| {
        let (s, one) = covered();
        let mut two = s.locks.on(1);
        let ((), seen, _) = race(
            &s,
            move |s| {
                s.data.write();
                drop(one);
            },
            move |s| s.access(&mut two, &s.a, Mode::S),
        );
        assert_eq!(seen, 1);
        let stats = s.locks.stats();
        assert!(stats.waits <= stats.push_downs && stats.push_downs <= 1);
        sometimes("it waits for the owner", stats.waits == 1);
        sometimes("the cover is idle first", stats.push_downs == 0);
        s.locks.assert_empty();
    });
}

#[test]
fn push_down_against_push_down() {
    Model::preemptions(1).check(|| {
        let (s, owner) = covered();
        let (mut one, mut two) = s.pair();
        let (first, second, _) = race(
            &s,
            move |s| s.attempt(&mut one, s.a.key(1), Mode::S),
            move |s| s.attempt(&mut two, s.a.key(1), Mode::S),
        );
        assert!(!first && !second);
        assert_eq!(s.locks.published(&s.a), 1);
        sometimes("pushed down once", s.locks.stats().push_downs == 1);
        drop(owner);
        s.locks.assert_empty();
    });
}

#[test]
fn push_down_against_the_next_transaction() {
    Model::preemptions(1).check(|| {
        let (s, one) = covered();
        drop(one);
        let mut two = s.locks.on(1);
        let ((owner, one), (visitor, two), _) = race(
            &s,
            |s| {
                let mut next = s.locks.on(0);
                (s.attempt(&mut next, s.a.key(2), Mode::X), next)
            },
            move |s| (s.attempt(&mut two, s.a.key(2), Mode::X), two),
        );
        assert_ne!(owner, visitor);
        let stats = s.locks.stats();
        let kept = stats.covers == 1 && stats.noted == 2;
        sometimes("the next transaction uses the cover", kept);
        sometimes("the visitor comes first", visitor);
        assert!(!s.locks.refuses(s.a.key(1), Mode::X));
        drop((one, two));
        s.locks.assert_empty();
    });
}

/// A note that is released while it is pushed down must leave nothing in the table.
#[test]
fn push_down_against_unlock() {
    Model::preemptions(1).both_ways().check(|| {
        let (s, mut one) = covered();
        let mut two = s.locks.on(1);
        let (one, seen, _) = race(
            &s,
            move |s| {
                s.data.write();
                one.unlock(s.a.key(1)).unwrap();
                one
            },
            move |s| s.access(&mut two, s.a.key(1), Mode::X),
        );
        assert_eq!(seen, 2);
        assert_eq!(s.locks.published(&s.a), 0);
        assert!(s.locks.refuses(&s.a, Mode::S));
        let stats = s.locks.stats();
        assert_eq!(stats.push_downs, 1);
        sometimes("it waits for the published note", stats.waits == 1);
        sometimes("the note is gone first", stats.waits == 0);
        drop(one);
        s.locks.assert_empty();
    });
}

/// Core 0 has left its cover of `a` idle.
fn idle() -> Scene {
    let (s, owner) = covered();
    drop(owner);
    s
}

#[test]
fn resumed_cover_against_a_grant() {
    Model::preemptions(2).check(|| {
        let s = idle();
        let (mut one, mut two) = s.pair();
        let ((file, two), (row, one), _) = race(
            &s,
            move |s| (s.attempt(&mut two, &s.a, Mode::S), two),
            move |s| (s.attempt(&mut one, s.a.key(1), Mode::X), one),
        );
        assert_ne!(row, file);
        let stats = s.locks.stats();
        assert_eq!(stats.covers, 1);
        sometimes("the cover is resumed", row && stats.noted == 2);
        sometimes("the grant ends the idle cover", file);
        assert_eq!(s.locks.refuses(s.a.key(1), Mode::S), row);
        drop((one, two));
        s.locks.assert_empty();
    });
}

/// The owner resumes its cover and leaves it again, while another wants the same row.
#[test]
fn push_down_against_a_passing_cover() {
    Model::preemptions(1).both_ways().check(|| {
        let s = idle();
        let (mut one, mut two) = s.pair();
        let (owner, (visitor, two), _) = race(
            &s,
            move |s| s.attempt(&mut one, s.a.key(1), Mode::X),
            move |s| (s.attempt(&mut two, s.a.key(1), Mode::X), two),
        );
        let stats = s.locks.stats();
        let noted = stats.noted > 1;
        sometimes("the owner ends unseen", noted && stats.push_downs == 0);
        sometimes("its note is pushed down", noted && !visitor);
        sometimes("the visitor ends the idle cover", !noted);
        assert!(owner || visitor);
        assert_eq!(s.data.read(), u32::from(owner) + u32::from(visitor));
        drop(two);
        s.locks.assert_empty();
    });
}

#[test]
#[ignore = "slow"]
fn two_coverers() {
    Model::preemptions(2).check(|| {
        let s = Scene::with(LockManager::builder());
        // This also binds the handle, a race that has its own models.
        s.locks.set_granularity(&s.a, Granularity::Dynamic).unwrap();
        let (mut one, mut two) = s.pair();
        let ((first, one), (second, two), _) = race(
            &s,
            move |s| (s.attempt(&mut one, s.a.key(1), Mode::X), one),
            move |s| (s.attempt(&mut two, s.a.key(1), Mode::X), two),
        );
        assert_ne!(first, second);
        assert_eq!(s.locks.stats().covers, 1);
        sometimes("the first wins", first);
        sometimes("the second wins", second);
        drop((one, two));
        s.locks.assert_empty();
    });
}
