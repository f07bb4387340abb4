//! A queue's start against its end, and releases that pass its latch by.

use checker::site::Action;
use grainlock_loom_tests::*;

use crate::Scene;

/// The last waiter leaves, and with it the queue, while another comes.
#[test]
fn a_start_against_the_end_of_the_queue() {
    Model::preemptions(1).both_ways().check(|| {
        let s = Scene::with(LockManager::builder());
        let (mut one, mut two) = s.pair();
        let mut three = s.locks.on(0);
        one.lock(&s.a, Mode::X).unwrap();
        let canceller = two.canceller();
        let mut leaving = Task::new(two.lock_async(&s.a, Mode::X));
        assert!(leaving.poll().is_pending());
        let leave = move |s: Scene| {
            assert!(canceller.cancel());
            s.data.write();
            drop(one);
        };
        let ((), seen, _) = race(&s, leave, move |s| s.access(&mut three, &s.a, Mode::S));
        assert_eq!(seen, 1);
        sometimes("it waits", s.locks.stats().waits == 2);
        sometimes("it need not", s.locks.stats().waits == 1);
        drop(leaving);
        drop(two);
        s.locks.assert_empty();
    });
}

/// Both make the anchor and the queue, and only one of each may be used.
#[test]
fn two_first_waiters() {
    Model::preemptions(1)
        .both_ways()
        .without_stale_loads()
        .check(|| {
            let s = Scene::with(LockManager::builder());
            let holder = s.locks.holding(0, &s.a, Mode::X);
            let (mut one, mut two) = s.pair();
            let (first, second, race) = race(
                &s,
                move |s| s.access(&mut one, &s.a, Mode::X),
                move |s| {
                    let mut write = Task::new(two.lock_async(&s.a, Mode::X));
                    assert!(write.poll().is_pending());
                    drop(holder);
                    write.finish().unwrap();
                    s.touch(Mode::X)
                },
            );
            assert_eq!(first + second, 3);
            sometimes("two anchors", race.allocated("anchor") == 2);
            sometimes("two queues", race.allocated("queue") == 2);
            s.locks.assert_empty();
        });
}

/// One who loses the race to make the queue must see all of the winner's. A stale load makes it try.
#[test]
fn two_makers_of_a_queue() {
    Model::preemptions(1).check(|| {
        let s = Scene::with(LockManager::builder());
        s.heat(0);
        let holder = s.locks.holding(0, &s.a, Mode::X);
        let (one, two) = s.pair();
        let wait = |mut txn: Transaction| {
            move |s: Scene| {
                let mut request = Box::pin(async move { txn.lock_async(&s.a, Mode::X).await });
                assert!(Task::new(&mut request).poll().is_pending());
                request
            }
        };
        let (first, second, race) = race(&s, wait(one), wait(two));
        sometimes("two queues", race.allocated("queue") == 2);
        drop((first, second, holder));
        s.locks.assert_empty();
    });
}

/// A full counter needs a queue but keeps nothing in place, so the slot may die under it.
#[test]
#[ignore = "slow"]
fn a_start_against_the_death_of_the_slot() {
    Model::preemptions(2)
        .both_ways()
        .without_stale_loads()
        .check(|| {
            let s = Scene::new();
            let (mut one, mut two) = s.pair();
            one.lock(&s.a, Mode::S).unwrap();
            let reuse = move |s: Scene| {
                one.unlock(&s.a).unwrap();
                one.lock(&s.b, Mode::X).unwrap();
                one
            };
            let join = move |s: Scene| {
                two.try_lock(&s.a, Mode::S).unwrap();
                two
            };
            let (one, two, race) = race(&s, reuse, join);
            assert!(s.locks.refuses(&s.a, Mode::X) && s.locks.refuses(&s.b, Mode::IS));
            sometimes("it widens", race.allocated("queue") == 1);
            sometimes("it is too late", race.allocated("anchor") == 0);
            drop((one, two));
            s.locks.assert_empty();
        });
}

/// Each may think that the other is the last. The waiter must be woken, and see what both read.
#[test]
fn two_releases_against_each_other() {
    Model::preemptions(2).check(|| {
        let s = Scene::new();
        let one = s.locks.holding(0, &s.a, Mode::S);
        let two = s.locks.holding(1, &s.a, Mode::IS);
        let mut three = s.locks.on(0);
        let mut write = Task::new(three.lock_async(&s.a, Mode::X));
        assert!(write.poll().is_pending());
        let (.., race) = race(&s, move |_| drop(one), move |_| drop(two));
        write.finish().unwrap();
        let latches = race.steps("turnstile.rs", Action::Latch);
        sometimes("one grants for both", latches == 1);
        sometimes("both look", latches == 2);
        drop(three);
        s.locks.assert_empty();
    });
}
