//! A cache's latch and its log.

use checker::site::Action;
use grainlock_loom_tests::*;

use crate::{Scene, cell_changes};

/// Loom watches every access to what the latch guards. Two entries through the mutex restore the bias.
#[test]
fn visitor_against_a_biased_owner() {
    Model::preemptions(2).check(|| {
        let s = Scene::new();
        // A survey visits only the caches that hold something.
        let mut one = s.locks.holding(0, &s.a, Mode::S);
        let ((), (), race) = race(
            &s,
            move |_| (0..4).for_each(|_| one.release_short()),
            |s| (0..2).for_each(|_| drop(s.locks.files())),
        );
        sometimes("it waits", race.steps("latch.rs", Action::Wait) > 0);
        // The owner enters five times, with a light fence each.
        let heavy = race.steps("latch.rs", Action::Fence).saturating_sub(5);
        sometimes("the bias is restored and revoked again", heavy == 2);
    });
}

#[test]
fn trim_against_a_new_transaction() {
    Model::preemptions(2).check(|| {
        let s = Scene::with(LockManager::builder());
        s.heat(0);
        let (one, (), race) = race(
            &s,
            |s| s.locks.holding(0, s.a.key(1), Mode::X),
            |s| s.locks.trim(),
        );
        assert!(s.locks.refuses(&s.a, Mode::S));
        assert_eq!(cell_changes(&race), 1);
        sometimes("the cache is used again", race.allocated("cache") == 0);
        sometimes("the cache is swept away", race.allocated("cache") == 1);
        drop(one);
        s.locks.assert_empty();
    });
}

/// Each lock in a snapshot, as `transaction path mode`.
fn listed(s: Scene) -> Vec<String> {
    let describe =
        |lock: &LockInfo| format!("{} {} {}", lock.transaction, lock.resource, lock.mode);
    s.locks.snapshot().locks.iter().map(describe).collect()
}

/// Whether a snapshot's reading was spoilt, so that it took the latch for another.
fn has_visited(race: &Race) -> bool {
    race.steps_in("latch.rs", "visit", Action::Latch) > 0
}

fn numbered(s: &Scene, id: u64) -> Transaction {
    checker::run::move_to(0);
    s.locks.begin_with(TransactionOptions::new().id(id))
}

#[test]
fn log_reader_against_growth() {
    Model::preemptions(2).check(|| {
        let s = Scene::with(LockManager::builder());
        let mut one = numbered(&s, 1);
        one.lock(&s.a, Mode::X).unwrap();
        one.lock(&s.b, Mode::S).unwrap();
        let (_one, seen, race) = race(
            &s,
            move |s| {
                one.lock(&s.c, Mode::U).unwrap();
                one
            },
            listed,
        );
        assert_eq!(race.allocated("log"), 1);
        assert!(
            seen.len() >= 2 && seen == ["1 a X", "1 b S", "1 c U"][..seen.len()],
            "{seen:?}"
        );
        sometimes("it reads again", has_visited(&race));
    });
}

#[test]
fn log_reader_against_slot_reuse() {
    Model::preemptions(2).check(|| {
        let s = Scene::with(LockManager::builder());
        let mut one = numbered(&s, 1);
        one.lock(&s.a, Mode::X).unwrap();
        let (_one, seen, race) = race(
            &s,
            move |s| {
                one.unlock(&s.a).unwrap();
                one.lock(&s.b, Mode::S).unwrap();
                one
            },
            listed,
        );
        assert_eq!(race.allocated("slot"), 0);
        assert!(
            seen.iter().all(|lock| lock == "1 a X" || lock == "1 b S"),
            "{seen:?}"
        );
        sometimes("the new lock", seen == ["1 b S"]);
    });
}

/// The transaction moves to a third thread, whose new name for the slot has no fence of the first's before it.
#[test]
fn log_reader_against_slot_reuse_by_a_third_thread() {
    Model::preemptions(1).both_ways().check(|| {
        let s = Scene::with(colliding());
        let mut one = numbered(&s, 1);
        one.lock(&s.a, Mode::X).unwrap();
        let replace = move |s: Scene| {
            one.unlock(&s.a).unwrap();
            elsewhere(move || one.lock(&s.b, Mode::S).map(|()| one).unwrap())
        };
        let (_one, seen, race) = race(&s, replace, listed);
        assert_eq!(race.allocated("slot"), 0);
        let real = ["1 a X", "1 b S"];
        assert!(seen.iter().all(|lock| real.contains(&&**lock)), "{seen:?}");
        sometimes("the old lock", seen == ["1 a X"]);
        sometimes("the new lock", seen == ["1 b S"]);
    });
}

/// A note's slot is reused without passing through the table. All hashes are equal, since a snapshot
/// would otherwise drop a torn name for its wrong hash.
#[test]
fn log_reader_against_note_reuse() {
    Model::preemptions(2).check(|| {
        let s = Scene::with(colliding());
        let mut one = numbered(&s, 1);
        one.lock(&s.a, Mode::X).unwrap();
        one.lock(s.a.key(1), Mode::X).unwrap();
        let (_one, seen, race) = race(
            &s,
            move |s| {
                one.unlock(s.a.key(1)).unwrap();
                one.lock(s.a.key(2), Mode::S).unwrap();
                one
            },
            listed,
        );
        assert_eq!(race.allocated("slot"), 0);
        let real = ["1 a X", "1 a/1 X", "1 a/2 S"];
        assert!(seen.iter().all(|lock| real.contains(&&**lock)), "{seen:?}");
        sometimes("the new lock", seen == ["1 a X", "1 a/2 S"]);
    });
}

/// The lock leaves its slot and comes back to it, so that its entry ends as it began.
fn a_lock_returns_to_its_slot() {
    let s = Scene::with(LockManager::builder());
    let mut one = numbered(&s, 1);
    one.lock(s.a.key(1), Mode::S).unwrap();
    s.there_and_back(&mut one);
    let moves = move |s: Scene| {
        s.there_and_back(&mut one);
        one
    };
    let (_one, seen, race) = race(&s, moves, listed);
    assert_eq!(seen[1..], ["1 a/1 S"]);
    sometimes("it reads again", has_visited(&race));
}

#[test]
#[ignore = "slow"]
fn log_reader_against_a_lock_that_returns_to_its_slot() {
    (Model::preemptions(3).without_stale_loads()).check(a_lock_returns_to_its_slot);
}

#[test]
fn log_reader_against_a_lock_that_returns_with_stale_loads() {
    (Model::preemptions(1).both_ways()).check(a_lock_returns_to_its_slot);
}

/// A manager in which `a`, its child and `b` are bound, so that their locks take no slot and give
/// none back. The fences of that would stand in for those of the log.
fn bound() -> (Scene, Resource) {
    let s = Scene::with(colliding());
    let child = s.a.child(1);
    for resource in [&child, &s.b] {
        s.locks
            .set_granularity(resource, Granularity::Fine)
            .unwrap();
    }
    (s, child)
}

/// A root takes the place of a child, whose entry must not be read with the root's parent.
#[test]
fn log_reader_against_a_position_that_is_used_again() {
    Model::preemptions(1).check(|| {
        let (s, child) = bound();
        let mut one = numbered(&s, 1);
        one.lock(&child, Mode::X).unwrap();
        let replace = move |s: Scene| {
            one.unlock(&child).unwrap();
            one.lock(&s.b, Mode::X).unwrap();
            (one, child)
        };
        let (_one, seen, _) = race(&s, replace, listed);
        let real = ["1 a IX", "1 a/1 X", "1 b X"];
        assert!(seen.iter().all(|lock| real.contains(&&**lock)), "{seen:?}");
        sometimes("the new lock", seen == ["1 a IX", "1 b X"]);
    });
}

/// The last transaction's locks must not be read with the next one's id.
#[test]
fn log_reader_against_a_new_id() {
    Model::preemptions(1).check(|| {
        let (s, _child) = bound();
        let mut one = numbered(&s, 1);
        one.lock(&s.b, Mode::X).unwrap();
        let begin_again = move |s: Scene| {
            drop(one);
            numbered(&s, 2)
        };
        let (_two, seen, _) = race(&s, begin_again, listed);
        assert!(seen.iter().all(|lock| lock == "1 b X"), "{seen:?}");
        sometimes("the old lock", !seen.is_empty());
        sometimes("it has gone", seen.is_empty());
    });
}

/// Nor with its age. A snapshot would then take a grant and its entry in the log for the locks of two
/// transactions. Deadlock prevention reads a holder's age by the same steps.
#[test]
fn log_reader_against_a_new_age() {
    Model::preemptions(1).check(|| {
        let (s, _child) = bound();
        let aged = |s: &Scene, age| {
            checker::run::move_to(0);
            s.locks.begin_with(TransactionOptions::new().id(1).age(age))
        };
        let mut one = aged(&s, 1);
        one.lock(&s.b, Mode::IS).unwrap();
        let other = s.locks.holding(1, &s.b, Mode::S);
        let b = s.b.clone();
        let mut upgrade = Box::pin(async move { one.lock_async(&b, Mode::X).await });
        assert!(Task::new(&mut upgrade).poll().is_pending());
        drop(other);
        let begin_again = move |s: Scene| {
            drop(upgrade);
            aged(&s, 2)
        };
        let (_two, seen, _) = race(&s, begin_again, listed);
        assert!(seen.len() <= 1, "{seen:?}");
        sometimes("the grant", seen == ["1 b X"]);
        sometimes("it has gone", seen.is_empty());
    });
}

/// An entry that is cut off must not be counted both in the log and among those that have gone.
#[test]
fn statistics_against_a_log_that_is_cut() {
    Model::preemptions(1).check(|| {
        let (s, _child) = bound();
        let before = s.locks.stats().locks;
        let mut one = numbered(&s, 1);
        one.lock(&s.b, Mode::X).unwrap();
        let unlock = move |s: Scene| {
            one.unlock(&s.b).unwrap();
            one
        };
        let (_one, seen, _) = race(&s, unlock, move |s| s.locks.stats().locks - before);
        assert!(seen <= 1, "{seen}");
        sometimes("it lags", seen == 0);
        assert_eq!(s.locks.stats().locks, before + 1);
    });
}

/// The holes that `unlock` leaves are closed up, which moves a lock that is held throughout.
#[test]
fn log_reader_against_compaction() {
    Model::preemptions(1).both_ways().check(|| {
        let s = Scene::with(LockManager::builder());
        let mut one = numbered(&s, 1);
        let keys = [0, 1, 2, 3, 4, 5, 6, 7].map(|key| s.locks.resource(key));
        keys.iter().for_each(|key| one.lock(key, Mode::X).unwrap());
        one.lock(&s.a, Mode::S).unwrap();
        keys[1..].iter().for_each(|key| one.unlock(key).unwrap());
        let (_one, seen, race) = race(
            &s,
            move |_| {
                one.unlock(&keys[0]).unwrap();
                one
            },
            listed,
        );
        assert!(seen == ["1 a S"] || seen == ["1 0 X", "1 a S"], "{seen:?}");
        sometimes("it reads again", has_visited(&race));
    });
}

#[test]
#[ignore = "slow"]
fn log_reader_against_the_next_transaction() {
    Model::preemptions(2).check(|| {
        let s = Scene::with(LockManager::builder());
        let mut one = numbered(&s, 1);
        one.lock(&s.a, Mode::X).unwrap();
        let (_two, seen, _) = race(
            &s,
            move |s| {
                drop(one);
                let mut two = numbered(&s, 2);
                two.lock(&s.b, Mode::X).unwrap();
                two
            },
            listed,
        );
        assert!(
            seen.iter().all(|lock| lock == "1 a X" || lock == "2 b X"),
            "{seen:?}"
        );
        sometimes("the new lock", seen == ["2 b X"]);
    });
}

/// The holder's entry moves to the front of a log that then is short.
#[test]
fn blockers_against_compaction() {
    Model::preemptions(1).both_ways().check(|| {
        let s = Scene::with(LockManager::builder());
        let mut one = numbered(&s, 1);
        let roots: Vec<_> = (0..12).map(|key| s.locks.resource(key)).collect();
        for root in roots.iter().chain([&s.a]) {
            one.lock(root, Mode::X).unwrap();
        }
        (roots[..11].iter()).for_each(|root| one.unlock(root).unwrap());
        let mut two = numbered(&s, 2);
        let mut wait = Task::new(two.lock_async(&s.a, Mode::X));
        assert!(wait.poll().is_pending());
        let unlock = move |_| one.unlock(&roots[11]).map(|()| one).unwrap();
        let (one, found, race) = race(&s, unlock, |s| s.locks.blockers(2));
        assert_eq!(found, [1]);
        let waits = race.steps("cache/shared.rs", Action::Wait);
        sometimes("it meets the compaction", waits > 0);
        drop(one);
        wait.finish().unwrap();
    });
}
