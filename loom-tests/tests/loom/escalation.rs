//! The budget, and escalation of another thread's transaction.

use checker::site::Action;
use grainlock_loom_tests::*;

use crate::Scene;

fn budgeted(budget: usize, escalation: Escalation) -> Scene {
    Scene::with(LockManager::builder().budget(budget).escalation(escalation))
}

#[test]
fn two_takers_of_the_last_unit() {
    Model::preemptions(2).check(|| {
        let s = budgeted(1, Escalation::None);
        let (mut one, mut two) = s.pair();
        let ((first, one), (second, two), _) = race(
            &s,
            move |s| (one.lock(&s.a, Mode::X), one),
            move |s| (two.lock(&s.b, Mode::X), two),
        );
        sometimes("the first wins", first.is_ok());
        sometimes("the second wins", second.is_ok());
        assert_ne!(first.is_ok(), second.is_ok());
        assert!(matches!(first.and(second), Err(Error::Exhausted { .. })));
        drop((one, two));
        s.locks.assert_empty();
    });
}

/// One cache has leased a unit that it has not used. Either it uses it, or the other gets it.
#[test]
fn reclaiming_credit_against_its_use() {
    Model::preemptions(2).check(|| {
        let s = budgeted(5, Escalation::None);
        let (mut one, mut two) = s.pair();
        one.lock(s.a.key(0), Mode::X).unwrap();
        (0..3).for_each(|key| two.lock(s.b.key(key), Mode::X).unwrap());
        let ((first, one), (second, two), _) = race(
            &s,
            move |s| (one.lock(s.a.key(1), Mode::X).is_ok(), one),
            move |s| (two.lock(s.b.key(3), Mode::X).is_ok(), two),
        );
        assert_ne!(first, second);
        assert_eq!(s.locks.usage().counted, 5);
        sometimes("used", first);
        sometimes("reclaimed", second);
        drop((one, two));
        s.locks.assert_empty();
    });
}

/// The first to come leases both units, and returns one as its call ends. The other must find that
/// one, in the lessee's cache or back in the budget.
#[test]
fn a_request_against_a_lease_of_the_last_unit() {
    Model::preemptions(2).both_ways().check(|| {
        let s = budgeted(2, Escalation::None);
        let (mut one, mut two) = s.pair();
        let ((first, one), (second, two), race) = race(
            &s,
            move |s| (one.lock(&s.a, Mode::X), one),
            move |s| (two.lock(&s.b, Mode::X), two),
        );
        assert_eq!((first, second), (Ok(()), Ok(())));
        let is_visited = race.steps("latch.rs", Action::Latch) > 1;
        sometimes("the lessee is visited", is_visited);
        sometimes("it is not", !is_visited);
        drop((one, two));
        s.locks.assert_empty();
    });
}

/// Six implied locks are published while another transaction takes one, and that uses the budget up.
fn publishing_against_a_new_lease(idle: usize, publish: fn(&mut Transaction, &Resource)) {
    Model::preemptions(1).both_ways().check(move || {
        let s = budgeted(7 + idle, Escalation::None);
        let (mut one, mut two) = s.pair();
        one.lock_with(&s.a, Request::new(Mode::S).short()).unwrap();
        (0..6).for_each(|key| one.lock(s.a.key(key), Mode::S).unwrap());
        let mut lessees: Vec<_> = (0..idle).map(|_| s.locks.begin()).collect();
        for (key, txn) in lessees.iter_mut().enumerate() {
            txn.lock(s.b.key(key), Mode::X).unwrap();
        }
        let (one, (result, two), race) = race(
            &s,
            move |s| {
                publish(&mut one, &s.a);
                one
            },
            move |s| (two.lock(s.b.key(9), Mode::X), two),
        );
        assert_eq!((one.held(&s.a), result), (Mode::IS, Ok(())));
        assert_eq!(s.locks.usage().counted, 7 + idle);
        let is_visited = race.steps("latch.rs", Action::Latch) > 1;
        sometimes("a lessee is visited", is_visited);
        drop((one, two, lessees));
        s.locks.assert_empty();
    });
}

#[test]
fn unlocking_against_a_lease_after_its_reclaim() {
    publishing_against_a_new_lease(2, |txn, file| _ = txn.unlock_short(file));
}

#[test]
fn releasing_short_locks_against_a_new_lease() {
    publishing_against_a_new_lease(0, |txn, _| txn.release_short());
}

/// The holder's locks are its credit while it releases them. Whoever has seen one go can have that.
#[test]
fn publishing_against_the_end_of_the_budgets_holder() {
    Model::preemptions(1).both_ways().check(|| {
        let s = budgeted(4, Escalation::None);
        let (mut one, mut two) = s.pair();
        one.lock_with(&s.a, Request::new(Mode::S).short()).unwrap();
        (0..3).for_each(|key| one.lock(s.a.key(key), Mode::S).unwrap());
        one.lock(&s.b, Mode::S).unwrap();
        two.lock(s.locks.resource("c"), Mode::S).unwrap();
        two.lock(&s.b, Mode::S).unwrap();
        let (_, (is_alone, one), _) = race(
            &s,
            move |_| drop(two),
            move |s| {
                let is_alone = one.try_lock(&s.b, Mode::X).is_ok();
                one.release_short();
                (is_alone, one)
            },
        );
        sometimes("it has seen the end", is_alone);
        assert!(!is_alone || one.held(&s.a) == Mode::IS);
        drop(one);
        s.locks.assert_empty();
    });
}

#[test]
#[ignore = "slow"]
fn budget_hand_over() {
    Model::preemptions(2).check(|| {
        let s = budgeted(1, Escalation::Adaptive);
        let (mut one, mut two) = s.pair();
        one.lock(&s.a, Mode::X).unwrap();
        race(
            &s,
            move |_| drop(one),
            move |s| two.lock(&s.b, Mode::X).unwrap(),
        );
        sometimes("it waits for budget", s.locks.stats().waits == 1);
        s.locks.assert_empty();
    });
}

/// The second transaction finds no budget, and escalates the first's file to get some.
fn escalating(owner: fn(&Scene, Transaction) -> Option<Transaction>) {
    let s = budgeted(2, Escalation::Adaptive);
    let (mut one, mut two) = s.pair();
    (0..2).for_each(|key| one.lock(s.a.key(key), Mode::S).unwrap());
    let (one, two, _) = race(
        &s,
        move |s| owner(&s, one),
        move |s| {
            two.lock(&s.b, Mode::X).unwrap();
            two
        },
    );
    assert!(s.locks.usage().counted <= 2);
    sometimes("escalated", s.locks.stats().escalations > 0);
    drop(two);
    if let Some(one) = one {
        assert_eq!(one.effective(s.a.key(0)).node(), Mode::X);
        assert!(s.locks.refuses(s.a.key(0), Mode::S));
        assert!(s.locks.refuses(s.a.key(1), Mode::X));
    }
    s.locks.assert_empty();
}

#[test]
fn escalation_against_the_owners_upgrade() {
    Model::preemptions(1).check(|| {
        escalating(|s, mut txn| {
            txn.lock(s.a.key(0), Mode::X).unwrap();
            Some(txn)
        });
    });
}

#[test]
fn escalation_against_the_owners_end() {
    Model::preemptions(1).check(|| escalating(|_, _| None));
}

/// Both use up the budget in a file that neither can escalate, and both then block.
#[test]
#[ignore = "slow"]
fn relief_by_the_last_to_block() {
    Model::preemptions(1).check(|| {
        let s = budgeted(2, Escalation::Adaptive);
        let (mut one, mut two) = s.pair();
        one.lock(s.a.key(0), Mode::X).unwrap();
        two.lock(s.a.key(1), Mode::X).unwrap();
        let (older, younger, _) = race(
            &s,
            move |s| one.lock(s.a.key(2), Mode::X),
            move |s| two.lock(s.a.key(3), Mode::X),
        );
        assert_eq!(older, Ok(()));
        let Err(Error::Deadlock { cause, .. }) = younger else {
            panic!("{younger:?}");
        };
        assert_eq!(cause, AbortCause::Relief);
        sometimes("relief", s.locks.stats().reliefs > 0);
        s.locks.assert_empty();
    });
}

/// An idle intention lock keeps each from escalating the file in which it has the whole budget.
#[test]
#[ignore = "slow"]
fn a_second_election_against_the_first_immortals_end() {
    Model::preemptions(1).without_stale_loads().check(|| {
        let s = budgeted(1, Escalation::Adaptive);
        let (mut one, mut two) = s.pair();
        let idle = bystander(&s, &s.a, Mode::S);
        one.lock(s.a.key(0), Mode::X).unwrap();
        one.lock(s.locks.resource("c").key(0), Mode::X).unwrap();
        one.unlock(s.a.key(0)).unwrap();
        two.lock(s.a.key(0), Mode::X).unwrap();
        let before = s.locks.stats();
        assert_eq!(before.reliefs, 1);
        let ((), (result, after), _) = race(
            &s,
            move |_| drop(one),
            move |s| (two.lock(s.b.key(0), Mode::X), s.locks.stats()),
        );
        sometimes(
            "both are immortal",
            after.transactions == before.transactions,
        );
        sometimes(
            "the first has ended",
            after.transactions > before.transactions,
        );
        assert_eq!((result, s.locks.stats().reliefs), (Ok(()), 2));
        drop(idle);
        s.locks.assert_empty();
    });
}

/// A transaction that has let its lock on a row of `file` go. It keeps the intention lock, and no budget.
fn bystander(s: &Scene, file: &Resource, mode: Mode) -> Transaction {
    let mut txn = s.locks.holding(0, file.key(9), mode);
    txn.unlock(file.key(9)).unwrap();
    txn
}

/// A transaction that uses up a budget of two, with too few locks in `file` to set off a meta-lock.
fn spender(s: &Scene, file: &Resource, mode: Mode) -> Transaction {
    let mut txn = s.locks.holding(1, file.key(0), mode);
    txn.lock(&s.c, Mode::X).unwrap();
    txn
}

/// The file can be escalated before the upgrade and after it, so it can be during it.
#[test]
fn a_survey_against_a_holders_upgrade() {
    Model::preemptions(1).check(|| {
        let s = budgeted(2, Escalation::Adaptive);
        let mut holder = spender(&s, &s.a, Mode::S);
        let mut asker = s.locks.on(0);
        let (holder, result, _) = race(
            &s,
            move |s| {
                holder.lock(s.a.key(0), Mode::X).unwrap();
                holder
            },
            move |s| asker.try_lock(&s.b, Mode::X),
        );
        assert_eq!(result, Ok(()));
        sometimes("escalated before", holder.held(&s.a).node() == Mode::SIX);
        sometimes("escalated after", holder.held(&s.a).node() == Mode::X);
        drop(holder);
        s.locks.assert_empty();
    });
}

/// The bystander's end is the last call for a review, and the holder then stays idle.
#[test]
fn a_review_against_a_holders_upgrade() {
    Model::preemptions(1).check(|| {
        let s = budgeted(2, Escalation::Adaptive);
        let idle = bystander(&s, &s.a, Mode::X);
        let mut holder = spender(&s, &s.a, Mode::S);
        let mut waiter = s.locks.on(0);
        let mut request = Task::new(waiter.lock_async(&s.b, Mode::X));
        assert!(request.poll().is_pending());
        let (holder, (), _) = race(
            &s,
            move |s| {
                holder.lock(s.a.key(0), Mode::X).unwrap();
                holder
            },
            move |_| drop(idle),
        );
        assert!(s.locks.stats().escalations > 0, "the waiter was left");
        sometimes("escalated before", holder.held(&s.a).node() == Mode::SIX);
        sometimes("escalated after", holder.held(&s.a).node() == Mode::X);
        request.finish().unwrap();
        drop((holder, waiter));
        s.locks.assert_empty();
    });
}

/// Once the bystander's log is empty no survey visits it, and only the governor's fences order its
/// release with the start of the wait.
#[test]
fn a_wait_for_budget_against_the_end_of_a_bystander() {
    Model::preemptions(1).check(|| {
        let s = budgeted(2, Escalation::Adaptive);
        // The first handles are bound at once, and the `SeqCst` accesses of their cells would stand in
        // for the governor's fences. Later ones that are used once are not.
        (0..16).for_each(|root| drop(s.locks.holding(0, s.locks.resource(root).key(0), Mode::S)));
        let idle = bystander(&s, &s.locks.resource("a"), Mode::S);
        let holder = spender(&s, &s.locks.resource("a"), Mode::X);
        let mut waiter = s.locks.on(0);
        race(
            &s,
            move |s| waiter.lock(&s.b, Mode::X).unwrap(),
            move |_| drop(idle),
        );
        sometimes("it waits for budget", s.locks.stats().waits == 1);
        assert_eq!(holder.held(&s.a).node(), Mode::X);
        drop(holder);
        s.locks.assert_empty();
    });
}

/// The last unit goes into an empty log, where it can be escalated. Its holder then stays idle.
#[test]
fn a_survey_against_a_first_lock() {
    Model::preemptions(1).check(|| {
        let s = budgeted(1, Escalation::Adaptive);
        let (mut one, mut two) = s.pair();
        let (one, two, _) = race(
            &s,
            move |s| {
                one.lock(s.a.key(0), Mode::X).unwrap();
                one
            },
            move |s| {
                two.lock(s.b.key(0), Mode::X).unwrap();
                two
            },
        );
        sometimes("the first is escalated", one.held(&s.a).node() == Mode::X);
        sometimes("the second is escalated", two.held(&s.b).node() == Mode::X);
        drop((one, two));
        s.locks.assert_empty();
    });
}

#[test]
fn de_escalation_against_a_reader() {
    Model::preemptions(2).check(|| {
        let s = Scene::with(LockManager::builder());
        let (mut one, mut two) = s.pair();
        one.lock(s.a.key(1), Mode::X).unwrap();
        one.escalate(&s.a).unwrap();
        assert_eq!(s.locks.published(&s.a), 0);
        let (one, (), _) = race(
            &s,
            move |s| {
                s.data.write();
                one.deescalate(&s.a).unwrap();
                one
            },
            move |s| {
                assert_eq!(s.access(&mut two, s.a.key(2), Mode::S), 1);
                assert_eq!(two.try_lock(s.a.key(1), Mode::S), Err(Error::Busy));
            },
        );
        sometimes("it waits for the file", s.locks.stats().waits == 1);
        drop(one);
        s.locks.assert_empty();
    });
}

/// One review finds who keeps the pressure up, while one of those ends. The meta-lock must go.
#[test]
fn a_review_against_the_end_of_the_pressure() {
    Model::preemptions(1).both_ways().check(|| {
        let s = budgeted(10, Escalation::Adaptive);
        let (mut one, mut two) = s.pair();
        two.lock(s.a.key(9), Mode::X).unwrap();
        (0..9).for_each(|key| one.lock(s.a.key(key), Mode::X).unwrap());
        assert_eq!(s.locks.stats().meta_locks, 1);
        let (one, (), race) = race(
            &s,
            move |s| {
                one.unlock(s.a.key(0)).unwrap();
                one
            },
            move |_| drop(two),
        );
        sometimes("both review", race.steps("governor.rs", Action::Latch) > 1);
        assert!(s.locks.files().files.iter().all(|file| !file.meta_locked));
        drop(one);
        s.locks.assert_empty();
    });
}
