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
    Model::preemptions(1).check(|| {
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
        assert_eq!(stats.push_downs, 1);
        sometimes("it waits for the owner", stats.waits == 1);
        sometimes("it does not wait", stats.waits == 0);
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

#[test]
fn two_coverers() {
    Model::preemptions(2).check(|| {
        let s = Scene::with(LockManager::builder().granularity(Granularity::Dynamic));
        let (mut one, mut two) = s.pair();
        let ((first, one), (second, two), _) = race(
            &s,
            move |s| (s.attempt(&mut one, s.a.key(1), Mode::X), one),
            move |s| (s.attempt(&mut two, s.a.key(1), Mode::X), two),
        );
        assert_ne!(first, second);
        let covers = s.locks.stats().covers;
        sometimes("one covers", covers == 1);
        sometimes("neither covers", covers == 0);
        drop((one, two));
        s.locks.assert_empty();
    });
}
