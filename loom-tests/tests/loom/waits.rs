//! Waits against releases and cancellations.

use std::task::Poll;

use checker::site::Action;
use grainlock_loom_tests::*;

use crate::Scene;

#[test]
#[ignore = "slow"]
fn release_against_enqueue() {
    Model::preemptions(2).check(|| {
        let s = Scene::new();
        let (mut one, mut two) = s.pair();
        one.lock(&s.a, Mode::X).unwrap();
        let ((), seen, race) = race(
            &s,
            move |s| {
                s.data.write();
                drop(one);
            },
            move |s| s.access(&mut two, &s.a, Mode::S),
        );
        assert_eq!(seen, 1);
        let waits = s.locks.stats().waits;
        sometimes("it waits", waits == 1);
        let latched = race.steps("turnstile.rs", Action::Latch) > 0;
        sometimes("the holder leaves just in time", waits == 0 && latched);
        s.locks.assert_empty();
    });
}

#[test]
fn upgrade_against_release() {
    Model::preemptions(2).check(|| {
        let s = Scene::new();
        let (mut one, mut two) = s.pair();
        one.lock(&s.a, Mode::S).unwrap();
        two.lock(&s.a, Mode::U).unwrap();
        race(
            &s,
            move |s| {
                assert_eq!(s.data.read(), 0);
                drop(one);
            },
            move |s| s.access(&mut two, &s.a, Mode::X),
        );
        sometimes("it waits", s.locks.stats().waits == 1);
        s.locks.assert_empty();
    });
}

#[test]
#[ignore = "slow"]
fn cancel_against_grant() {
    Model::preemptions(2).check(|| {
        let s = Scene::new();
        let (mut one, mut two) = s.pair();
        one.lock(&s.a, Mode::X).unwrap();
        let canceller = two.canceller();
        let ((result, two), cancelled, (), _) = race3(
            &s,
            move |s| (two.lock(&s.a, Mode::X).map(|()| s.data.write()), two),
            move |_| canceller.cancel(),
            move |s| {
                s.data.write();
                drop(one);
            },
        );
        assert_eq!(matches!(result, Err(Error::Cancelled { .. })), cancelled);
        assert_eq!(result.is_ok(), !cancelled);
        assert_eq!(s.locks.refuses(&s.a, Mode::S), !cancelled);
        sometimes("cancelled", cancelled);
        sometimes("granted", !cancelled && s.locks.stats().waits == 1);
        drop(two);
        s.locks.assert_empty();
    });
}

/// A timeout gives up a wait by the same steps. The waiter behind must not be left asleep.
#[test]
#[ignore = "slow"]
fn dropped_future_against_grant() {
    Model::preemptions(1).check(|| {
        let s = Scene::new();
        let (mut one, mut two) = s.pair();
        let mut three = s.locks.on(1);
        one.lock(&s.a, Mode::X).unwrap();
        let ((), (), _) = race(
            &s,
            move |s| {
                s.data.write();
                drop(one);
            },
            move |s| {
                let mut dropped = Task::new(two.lock_async(&s.a, Mode::X));
                if dropped.poll().is_ready() {
                    return;
                }
                let mut behind = Task::new(three.lock_async(&s.a, Mode::S));
                assert!(behind.poll().is_pending());
                drop(dropped);
                behind.finish().unwrap();
                assert_eq!(s.data.read(), 1);
                assert_eq!(two.lock_count(), 0);
            },
        );
        let stats = s.locks.stats();
        sometimes("the dropped request was granted", stats.locks == 3);
        sometimes("it was not", stats.locks == 2 && stats.waits == 2);
        s.locks.assert_empty();
    });
}

/// However early it comes, it is not lost: otherwise the request would wait for ever.
#[test]
fn lasting_cancel_against_enqueue() {
    Model::preemptions(2).both_ways().check(|| {
        let s = Scene::new();
        let (mut one, mut two) = s.pair();
        one.lock(&s.a, Mode::X).unwrap();
        let canceller = two.canceller();
        let (result, (), _) = race(
            &s,
            move |s| two.lock(&s.a, Mode::X),
            move |_| canceller.cancel_all(),
        );
        assert!(matches!(result, Err(Error::Cancelled { .. })));
        sometimes("before the wait", s.locks.stats().waits == 0);
        sometimes("during the wait", s.locks.stats().waits == 1);
        drop(one);
        s.locks.assert_empty();
    });
}

#[test]
fn lasting_cancel_against_end() {
    Model::preemptions(2).both_ways().check(|| {
        let s = Scene::new();
        let (mut one, two) = s.pair();
        one.lock(&s.a, Mode::X).unwrap();
        let canceller = two.canceller();
        let restart = move |s: Scene| {
            drop(two);
            s.locks.on(1)
        };
        let (mut next, (), race) = race(&s, restart, move |_| canceller.cancel_all());
        sometimes(
            "the alert is raised",
            race.steps_in("shared.rs", "alert", Action::Update) == 1,
        );
        assert!(
            Task::new(next.lock_async(&s.a, Mode::X))
                .poll()
                .is_pending()
        );
        drop((one, next));
        s.locks.assert_empty();
    });
}

/// Whichever comes first, the request ends in one poll, and the lasting cancellation is not undone.
#[test]
fn withdrawal_against_grant_and_lasting_cancel() {
    Model::preemptions(1).both_ways().check(|| {
        let s = Scene::new();
        let (mut one, mut two) = s.pair();
        one.lock(&s.a, Mode::X).unwrap();
        let canceller = two.canceller();
        let ((), (result, mut two), _) = race(
            &s,
            move |s| {
                s.data.write();
                drop(one);
                canceller.cancel_all();
            },
            move |s| {
                let canceller = two.canceller();
                let mut request = Task::new(two.lock_async(&s.a, Mode::X));
                let result = match request.poll() {
                    Poll::Pending => Some(canceller.withdrawing(|| request.poll())),
                    Poll::Ready(_) => None,
                };
                drop(request);
                if result == Some(Poll::Ready(Ok(()))) {
                    assert_eq!(s.data.read(), 1);
                }
                (result, two)
            },
        );
        if let Some(result) = result {
            let is_granted = result == Poll::Ready(Ok(()));
            assert!(is_granted || matches!(result, Poll::Ready(Err(Error::Cancelled { .. }))));
            assert_eq!(two.lock_count(), usize::from(is_granted));
            sometimes("the grant came first", is_granted);
            sometimes("the withdrawal did", !is_granted);
        }
        let holder = s.locks.holding(0, &s.b, Mode::X);
        let later = Task::new(two.lock_async(&s.b, Mode::X)).poll();
        assert!(matches!(later, Poll::Ready(Err(Error::Cancelled { .. }))));
        drop((two, holder));
        s.locks.assert_empty();
    });
}

/// The one who rouses takes the sleeper's waker, so the grant may find none.
#[test]
fn rousing_against_grant() {
    Model::preemptions(1).without_stale_loads().check(|| {
        let s = Scene::new();
        let (mut one, mut two) = s.pair();
        let (mut three, mut four) = (s.locks.on(1), s.locks.on(1));
        one.lock(&s.a, Mode::X).unwrap();
        let (.., race) = race3(
            &s,
            move |s| {
                let mut company = Task::new(three.lock_async(&s.a, Mode::S));
                if company.poll().is_pending() {
                    assert_eq!(s.access(&mut four, &s.a, Mode::S), 1);
                    company.finish().unwrap();
                }
            },
            move |s| {
                s.data.write();
                drop(one);
            },
            move |s| assert_eq!(s.access(&mut two, &s.a, Mode::S), 1),
        );
        let stats = s.locks.stats();
        let slept = race.steps("patience.rs", Action::Wait);
        sometimes("it sleeps again", slept == 3);
        sometimes(
            "the grant finds it awake",
            stats.waits == 3 && slept > 0 && stats.wakeups < 3,
        );
        s.locks.assert_empty();
    });
}
