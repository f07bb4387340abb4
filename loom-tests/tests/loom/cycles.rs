//! Cycles that close across queues, and searches that race with the end of a wait on their path.

use std::task::Poll;

use checker::site::Action;
use grainlock_loom_tests::*;

use crate::Scene;

/// How often the view latch was taken.
fn views(race: &Race) -> usize {
    race.steps_in("table/waits.rs", "viewed", Action::Latch)
}

/// Whether a request that closes a cycle survives it.
fn survives(s: &Scene, mut txn: Transaction, resource: &Resource) -> bool {
    match txn.lock(resource, Mode::X) {
        Ok(()) => s.data.write(),
        Err(Error::Deadlock { .. }) => return false,
        Err(error) => panic!("{error}"),
    }
    true
}

fn cycle(policy: DeadlockPolicy) {
    cycle_after(policy, 0);
}

/// The older transaction has so many other locks.
fn cycle_after(policy: DeadlockPolicy, others: u64) {
    let s = Scene::with(colliding().deadlock(policy));
    let (mut one, mut two) = s.pair();
    (0..others).for_each(|root| one.lock(s.locks.resource(root), Mode::X).unwrap());
    one.lock(&s.a, Mode::X).unwrap();
    two.lock(&s.b, Mode::X).unwrap();
    let (older, younger, _) = race(
        &s,
        move |s| survives(&s, one, &s.b),
        move |s| survives(&s, two, &s.a),
    );
    assert_eq!((older, younger), (true, false));
    sometimes("both wait", s.locks.stats().waits == 2);
    s.locks.assert_empty();
}

#[test]
fn two_threads_close_a_cycle() {
    Model::preemptions(1)
        .both_ways()
        .check(|| cycle(DeadlockPolicy::Detect));
}

/// Its locks are found from the desks of those who wait, and not from its log.
#[test]
#[ignore = "slow"]
fn two_threads_close_a_cycle_through_a_long_log() {
    Model::preemptions(1)
        .both_ways()
        .check(|| cycle_after(DeadlockPolicy::Detect, 6));
}

/// A crowd waits for each of the two, so each walks forwards first. The first to wait may be cleared by that.
#[test]
#[ignore = "slow"]
fn two_threads_close_a_cycle_ahead_of_crowds() {
    Model::preemptions(1).both_ways().check(|| {
        let s = Scene::with(LockManager::builder());
        let one = s.locks.holding(0, &s.a, Mode::X);
        let two = s.locks.holding(1, &s.b, Mode::X);
        let mut crowd = [&s.a, &s.a, &s.b, &s.b].map(|resource| {
            let (mut txn, resource) = (s.locks.on(0), resource.clone());
            Task::new(async move { txn.lock_async(&resource, Mode::X).await })
        });
        assert!(crowd.iter_mut().all(|task| task.poll().is_pending()));
        let ask = |mut txn: Transaction, resource: Resource| {
            let mut request = Task::new(async move { txn.lock_async(&resource, Mode::X).await });
            (request.poll(), request)
        };
        let (_one, _two, race) = race(&s, move |s| ask(one, s.b), move |s| ask(two, s.a));
        assert_eq!(s.locks.stats().deadlocks, 1);
        let walks = race.steps_in("registry.rs", "inserters", Action::Latch);
        sometimes("it walks", walks > 0);
    });
}

#[test]
#[ignore = "slow"]
fn two_threads_close_a_cycle_under_wound_wait() {
    Model::preemptions(1)
        .both_ways()
        .without_stale_loads()
        .check(|| cycle(DeadlockPolicy::WoundWait));
}

#[test]
fn two_upgraders() {
    Model::preemptions(1).both_ways().check(|| {
        let s = Scene::new();
        let (mut one, mut two) = s.pair();
        one.lock(&s.a, Mode::S).unwrap();
        two.lock(&s.a, Mode::S).unwrap();
        let (older, younger, _) = race(
            &s,
            move |s| survives(&s, one, &s.a),
            move |s| s.data.read() == 0 && survives(&s, two, &s.a),
        );
        assert_eq!((older, younger), (true, false));
        sometimes("a deadlock", s.locks.stats().deadlocks == 1);
        s.locks.assert_empty();
    });
}

/// A wound that comes as its target ends must not hit the cache's next transaction.
#[test]
#[ignore = "slow"]
fn wound_against_end() {
    Model::preemptions(2).without_stale_loads().check(|| {
        let s = Scene::with(colliding().deadlock(DeadlockPolicy::WoundWait));
        s.heat(1);
        let (mut one, mut two) = s.pair();
        two.lock(s.a.key(1), Mode::X).unwrap();
        race(
            &s,
            move |s| one.lock(&s.a, Mode::X).unwrap(),
            move |_| drop(two),
        );
        s.locks.on(1).lock(&s.b, Mode::X).unwrap();
        sometimes("it waits", s.locks.stats().waits == 1);
        s.locks.assert_empty();
    });
}

#[test]
#[ignore = "slow"]
fn two_threads_close_a_cycle_under_wait_die() {
    Model::preemptions(1)
        .both_ways()
        .without_stale_loads()
        .check(|| cycle(DeadlockPolicy::WaitDie));
}

/// Transactions in order of age, on alternate cores.
fn by_age<const N: usize>(s: &Scene) -> [Transaction; N] {
    std::array::from_fn(|age| s.locks.on(age % 2))
}

/// The young holder that leaves must not be mistaken for the old one that is not in its log yet. For
/// both to happen in one judgement takes a second preemption, which `GRAINLOCK_DEEPER=1` adds.
#[test]
fn wait_die_against_a_holder_that_comes_and_one_that_goes() {
    Model::preemptions(1).without_stale_loads().check(|| {
        let s = Scene::with(LockManager::builder().deadlock(DeadlockPolicy::WaitDie));
        s.heat(0);
        let [mut old, mut middle, mut young] = by_age(&s);
        young.lock(&s.a, Mode::IS).unwrap();
        // The request outlasts the race, so the old one cannot come after it has been given up.
        let a = s.a.clone();
        let mut request = Box::pin(async move { middle.lock_async(&a, Mode::X).await });
        let (_, (is_waiting, request), (is_held, old), _) = race3(
            &s,
            move |_| drop(young),
            move |_| (Task::new(&mut request).poll().is_pending(), request),
            move |s| (old.try_lock(&s.a, Mode::IS).is_ok(), old),
        );
        let deaths = s.locks.stats().deadlocks;
        assert!(!(is_held && is_waiting && deaths == 0));
        sometimes("it dies", deaths == 1);
        sometimes("it waits for the young one", is_waiting && !is_held);
        drop((request, old));
        s.locks.assert_empty();
    });
}

/// An upgrade goes ahead of a younger waiter, which must die even if a visitor collects the grant.
#[test]
fn wait_die_against_a_visitor_that_collects_an_overtaking_grant() {
    Model::preemptions(1).without_stale_loads().check(|| {
        let s = Scene::with(LockManager::builder().deadlock(DeadlockPolicy::WaitDie));
        let [mut writer, mut upgrader, mut reader, mut holder] = by_age(&s);
        upgrader.lock(&s.a, Mode::S).unwrap();
        holder.lock(&s.a, Mode::N.with_gap(Gap::X)).unwrap();
        let mut write = Task::new(writer.lock_async(&s.a, Mode::X));
        let mut read = Task::new(reader.lock_async(&s.a, Mode::N.with_gap(Gap::S)));
        assert!(write.poll().is_pending() && read.poll().is_pending());
        let leave_and_visit = move |s: Scene| {
            drop(holder);
            s.locks.files();
        };
        let ((), (is_granted, upgrader), race) = race(&s, leave_and_visit, move |s| {
            let mut upgrade = Task::new(upgrader.lock_async(&s.a, Mode::S.with_gap(Gap::X)));
            let is_granted = upgrade.poll() == Poll::Ready(Ok(()));
            drop(upgrade);
            (is_granted, upgrader)
        });
        let has_died = matches!(read.poll(), Poll::Ready(Err(Error::Deadlock { .. })));
        assert!(has_died || !is_granted);
        let has_waited = s.locks.stats().waits == 3;
        sometimes(
            "it is granted",
            is_granted && has_waited && views(&race) > 0,
        );
        drop((write, read));
        drop((writer, upgrader, reader));
        s.locks.assert_empty();
    });
}

/// Three transactions, oldest first, that hold `a`, `b` and `c`.
fn holders(s: &Scene) -> [Transaction; 3] {
    [(0, &s.a), (1, &s.b), (0, &s.c)].map(|(core, it)| s.locks.holding(core, it, Mode::X))
}

#[test]
fn three_threads_close_a_cycle() {
    Model::preemptions(1).check(|| {
        let s = Scene::with(LockManager::builder());
        let [mut one, mut two, mut three] = holders(&s);
        let (first, second, third, race) = race3(
            &s,
            move |s| one.lock(&s.b, Mode::X).is_ok(),
            move |s| two.lock(&s.c, Mode::X).is_ok(),
            move |s| three.lock(&s.a, Mode::X).is_ok(),
        );
        assert_eq!((first, second, third), (true, true, false));
        sometimes("a search pays for a view", views(&race) == 1);
        assert_eq!(s.locks.stats().deadlocks, 1);
        s.locks.assert_empty();
    });
}

/// The third waits for the first already, and the first for the second unless `leave` has ended
/// that. The second then asks for what the third has. It gives way only if the cycle stood.
fn search_against(leave: fn(&Scene, Canceller)) {
    let s = Scene::with(LockManager::builder().victim(Victim::Requester));
    let [mut one, mut two, mut three] = holders(&s);
    let canceller = one.canceller();
    let mut first = Task::new(one.lock_async(&s.b, Mode::X));
    let mut third = Task::new(three.lock_async(&s.a, Mode::X));
    assert!(first.poll().is_pending() && third.poll().is_pending());
    let close = move |s: Scene| {
        let verdict = Task::new(two.lock_async(&s.c, Mode::X)).poll();
        (verdict, two)
    };
    let ((), (verdict, two), race) = race(&s, move |s| leave(&s, canceller), close);
    let is_victim = matches!(verdict, Poll::Ready(Err(Error::Deadlock { .. })));
    assert!(is_victim || verdict.is_pending());
    assert_eq!(s.locks.stats().deadlocks, u64::from(is_victim));
    sometimes("the cycle stood", is_victim);
    sometimes("the view finds it gone", !is_victim && views(&race) == 1);
    sometimes("no view is needed", views(&race) == 0);
    drop((first, third));
    drop((one, two, three));
    s.locks.assert_empty();
}

/// A timeout ends a wait by the same steps.
#[test]
fn search_against_a_wait_that_is_given_up() {
    Model::preemptions(2)
        .both_ways()
        .check(|| search_against(|_, it| assert!(it.cancel())));
}

/// The first waits for the third's `c`. The third releases that and then waits for the second, while
/// the second begins to wait for the first. The three waits never stand together.
#[test]
#[ignore = "slow"]
fn search_against_a_release_and_a_grant_on_its_path() {
    Model::preemptions(2).both_ways().check(|| {
        let s = Scene::with(LockManager::builder().victim(Victim::Requester));
        let [mut one, mut two, mut three] = holders(&s);
        let mut first = Task::new(one.lock_async(&s.c, Mode::X));
        assert!(first.poll().is_pending());
        let release = move |s: Scene| {
            three.unlock(&s.c).unwrap();
            assert!(
                Task::new(three.lock_async(&s.b, Mode::X))
                    .poll()
                    .is_pending()
            );
            three
        };
        let search = move |s: Scene| {
            assert!(Task::new(two.lock_async(&s.a, Mode::X)).poll().is_pending());
            two
        };
        let (three, two, race) = race(&s, release, search);
        first.finish().unwrap();
        let copies = race.steps("turnstile.rs", Action::Latch);
        sometimes("a search copies a queue", copies > 5);
        drop((one, two, three));
        s.locks.assert_empty();
    });
}

#[test]
#[ignore = "slow"]
fn threads_that_lock_in_one_order_see_no_deadlock() {
    Model::preemptions(1).check(|| {
        let s = Scene::with(LockManager::builder());
        let (mut one, mut two) = s.pair();
        let third = s.locks.holding(0, &s.b, Mode::X);
        let in_order = |s: &Scene, txn: &mut Transaction| {
            txn.lock(&s.a, Mode::X).unwrap();
            s.access(txn, &s.b, Mode::X);
        };
        let (.., race) = race3(
            &s,
            move |_| drop(third),
            move |s| in_order(&s, &mut one),
            move |s| in_order(&s, &mut two),
        );
        assert_eq!((s.data.read(), views(&race)), (2, 0));
        sometimes("a chain of waits", s.locks.stats().waits == 2);
        s.locks.assert_empty();
    });
}

/// A grant that lacks budget is on its way from the counters and from its desk. The walk must not take it for the
/// lock of the other reader, who waits.
#[test]
#[ignore = "slow"]
fn a_cycle_closes_while_a_grant_is_handed_back() {
    Model::preemptions(1)
        .both_ways()
        .without_stale_loads()
        .check(|| {
            let locks = World::new(LockManager::builder().budget(6));
            let table = locks.resource("t");
            let [a, b] = [1, 2].map(|row| table.child(row));
            let start = |mut txn: Transaction, row: &Resource, mode| {
                let row = row.clone();
                let mut task = Task::new(async move { (txn.lock_async(&row, mode).await, txn) });
                (task.poll(), task)
            };
            let ask = |txn, row, mode| {
                let (poll, task) = start(txn, row, mode);
                assert!(poll.is_pending());
                task
            };
            let granted = |mut task: Task<_>| match task.poll() {
                Poll::Ready((Ok(()), txn)) => txn,
                _ => panic!("not granted"),
            };
            let closer = locks.holding(1, &b, Mode::X);
            let mut filler = locks.on(1);
            // A writer that has waited in a crowd lets two readers in, and leaves the last as the suspect.
            let first = locks.holding(0, &a, Mode::X);
            let [crowd, writer, reader, mut unfunded] =
                [Mode::X, Mode::X, Mode::S, Mode::S].map(|mode| ask(locks.on(0), &a, mode));
            drop((crowd, first));
            drop(granted(writer));
            let _waiting = [granted(reader), locks.on(0)].map(|txn| ask(txn, &b, Mode::X));
            assert!((10..30).any(|row| filler.try_lock(table.key(row), Mode::X).is_err()));
            let ((poll, _unfunded), _closer, _) = race(
                &a,
                move |_| (unfunded.poll(), unfunded),
                move |a| {
                    drop(filler);
                    start(closer, &a, Mode::X)
                },
            );
            sometimes(
                "it is handed back",
                !matches!(poll, Poll::Ready((Ok(()), _))),
            );
            assert_eq!(locks.stats().deadlocks, 1);
        });
}
