//! The shelves on which caches lie between transactions.

use std::hash::{BuildHasher, DefaultHasher};
use std::sync::Arc;

use checker::site::Action;
use grainlock_loom_tests::*;

use crate::Scene;

#[test]
fn two_threads_share_a_shelf() {
    Model::preemptions(2).check(|| {
        let s = Scene::new();
        drop(s.locks.on(0));
        let id = |s: Scene| s.locks.on(0).id();
        let (first, second, race) = race(&s, id, id);
        assert_ne!(first, second);
        sometimes("one cache serves both", race.allocated("cache") == 0);
        sometimes("a second is made", race.allocated("cache") == 1);
    });
}

/// Whichever comes last dismantles the cache, which gives its spare slot to the reclaimer.
fn end_against_drop() -> Race {
    let Scene { locks, a, .. } = Scene::new();
    let one = locks.holding(0, &a, Mode::X);
    let ((), (), race) = race(&(), move |()| drop(one), move |()| drop(locks));
    assert_eq!(checker::run::retired(), 1);
    let picked = race.steps_in("shelf.rs", "pick", Action::Update) == 1;
    sometimes("the shelf is closed first", !picked);
    sometimes("the cache is back first", picked);
    race
}

#[test]
fn end_against_the_managers_drop() {
    Model::preemptions(3).check(|| {
        let race = end_against_drop();
        let fenced = race.steps_in("fences.rs", "heavy", Action::Fence) > 0;
        let picked = race.steps_in("shelf.rs", "pick", Action::Update) == 1;
        sometimes("it comes back during the closing", fenced && picked);
    });
}

#[test]
fn end_against_the_managers_drop_without_membarrier() {
    Model::preemptions(3)
        .unbiased()
        .check(|| drop(end_against_drop()));
}

/// The lane of a cache that is swept away passes to the next, and only one has it at a time.
#[test]
#[ignore = "slow"]
fn a_lane_changes_hands() {
    Model::preemptions(1).both_ways().check(|| {
        let s = Scene::with(LockManager::builder());
        s.bias(0);
        let hold = |s: Scene| s.locks.holding(0, s.a.key(1), Mode::S);
        let sweep_and_hold = move |s: Scene| {
            s.locks.trim();
            hold(s)
        };
        let (one, two, race) = race(&s, hold, sweep_and_hold);
        sometimes("the lane is taken anew", race.allocated("cache") == 2);
        drop(one);
        assert!(s.locks.refuses(&s.a, Mode::X));
        drop(two);
        s.locks.assert_empty();
    });
}

/// A hasher that lasts as long as its manager or any cache of it, and so shows one that was lost.
#[derive(Clone, Default)]
struct Witness(Arc<()>);

impl BuildHasher for Witness {
    type Hasher = DefaultHasher;

    fn build_hasher(&self) -> DefaultHasher {
        DefaultHasher::new()
    }
}

/// What a model checks at its end, and the transactions that stay open until then.
struct Rest(Witness, Vec<Transaction>);

impl Rest {
    fn assert_all_dropped(self) {
        drop(self.1);
        assert_eq!(Arc::strong_count(&self.0.0), 1, "a cache was lost");
    }
}

/// Five transactions on a core whose shelf is empty, and has room for all their caches. The first has
/// the near lane, and the second a further one.
fn deep_shelf() -> (World, [Transaction; 5], Witness) {
    let witness = Witness::default();
    let locks = World::new(LockManager::builder().hasher(witness.clone()));
    let burst = || [(); 5].map(|()| locks.on(0));
    drop(burst());
    let open = burst();
    (locks, open, witness)
}

/// As `deep_shelf`, with two caches on the stack and none in a lane's place. Of the two transactions,
/// the first has the near lane and the second none.
fn stacked() -> (World, [Transaction; 2], Rest) {
    let (locks, [near, further, three, four, five], witness) = deep_shelf();
    drop((three, four));
    (locks, [near, five], Rest(witness, vec![further]))
}

/// Begins a transaction and enters its cache, which loom watches.
fn take(locks: World) -> Transaction {
    let mut txn = locks.on(0);
    txn.release_short();
    txn
}

fn refused_pushes(race: &Race) -> usize {
    race.steps_in("shelf.rs", "push", Action::Failure)
}

#[test]
#[ignore = "slow"]
fn two_takers_from_the_stack() {
    Model::preemptions(3).check(|| {
        let (locks, open, rest) = stacked();
        let (one, two, race) = race(&locks, take, take);
        assert_ne!(one.id(), two.id());
        sometimes("each finds a cache", race.allocated("cache") == 0);
        sometimes("one has the whole stack", race.allocated("cache") == 1);
        drop((one, two, open, locks));
        rest.assert_all_dropped();
    });
}

#[test]
#[ignore = "slow"]
fn push_against_a_taker() {
    Model::preemptions(3).check(|| {
        let (locks, [one, two], rest) = stacked();
        let ((), taken, race) = race(&locks, move |_| drop((one, two)), take);
        assert_eq!(race.allocated("cache"), 0);
        sometimes("the push is tried again", refused_pushes(&race) > 0);
        let pushes = race.steps_in("shelf.rs", "push", Action::Load);
        sometimes("the taker pushes what came meanwhile", pushes == 2);
        let others = [(); 4].map(|()| take(locks.clone()));
        assert!(others.iter().all(|txn| txn.id() != taken.id()));
        drop((taken, others, locks));
        rest.assert_all_dropped();
    });
}

#[test]
fn taker_against_a_sweep() {
    Model::preemptions(1).both_ways().check(|| {
        let (locks, open, rest) = stacked();
        let (taken, (), race) = race(&locks, take, |locks| locks.trim());
        sometimes("the taker comes first", race.allocated("cache") == 0);
        sometimes("the sweep comes first", race.allocated("cache") == 1);
        drop((taken, open, locks));
        rest.assert_all_dropped();
    });
}

#[test]
fn push_against_a_sweep() {
    Model::preemptions(1).both_ways().check(|| {
        let (locks, open, rest) = stacked();
        let ((), (), race) = race(&locks, move |_| drop(open), |locks| locks.trim());
        sometimes("the push is tried again", refused_pushes(&race) > 0);
        drop(locks);
        rest.assert_all_dropped();
    });
}

#[test]
fn push_against_the_managers_drop() {
    Model::preemptions(2).both_ways().check(|| {
        let (locks, open, rest) = stacked();
        let ((), (), race) = race(&(), move |()| drop(open), move |()| drop(locks));
        let pushes = race.steps_in("shelf.rs", "push", Action::Update);
        sometimes(
            "it is back first",
            refused_pushes(&race) == 0 && pushes == 1,
        );
        sometimes("the stack is closed first", pushes == 0);
        sometimes("it is closed during the push", refused_pushes(&race) == 1);
        rest.assert_all_dropped();
    });
}

/// The hint that leads to a further lane may be lost, but never its cache.
#[test]
fn a_further_lane_returns_against_a_taker() {
    Model::preemptions(3).check(|| {
        let (locks, [near, further, others @ ..], witness) = deep_shelf();
        let ((), taken, race) = race(&locks, move |_| drop(further), take);
        sometimes("it is back first", race.allocated("cache") == 0);
        sometimes("the taker comes first", race.allocated("cache") == 1);
        let next = take(locks.clone());
        assert_ne!(taken.id(), next.id());
        drop((near, others, taken, next, locks));
        Rest(witness, Vec::new()).assert_all_dropped();
    });
}

#[test]
fn a_further_lane_returns_against_the_managers_drop() {
    Model::preemptions(2).check(|| {
        let (locks, [near, further, others @ ..], witness) = deep_shelf();
        drop((near, others));
        let ((), (), race) = race(&(), move |()| drop(further), move |()| drop(locks));
        let picked = race.steps_in("shelf.rs", "pick", Action::Update);
        sometimes("the shelf is closed first", picked == 1);
        sometimes("the cache is back first", picked == 2);
        Rest(witness, Vec::new()).assert_all_dropped();
    });
}
