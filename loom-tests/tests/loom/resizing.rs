//! Growing and shrinking the table while it is in use.

use checker::site::Action;
use grainlock_loom_tests::*;

use crate::Scene;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Resizing {
    /// From two buckets to four.
    Growth,
    /// From four buckets to two, which happens only with at most one slot left.
    Shrinking,
}

use Resizing::{Growth, Shrinking};

/// `a` changes its bucket either way.
fn scene() -> Scene {
    let mut s = Scene::with(placed());
    s.a = s.locks.resource(2);
    s
}

/// What a mover needs. Making it comes before the rest of the set-up, and `arm` after.
struct Mover {
    resizing: Resizing,
    txn: Transaction,
    /// Its spare slots fill the first array.
    ballast: Transaction,
}

impl Mover {
    fn new(s: &Scene, resizing: Resizing) -> Mover {
        let (mut txn, ballast) = s.pair();
        if resizing == Shrinking {
            s.locks.stock(&mut txn, FIRST_CAPACITY + 1);
        }
        Mover {
            resizing,
            txn,
            ballast,
        }
    }

    fn arm(&mut self, s: &Scene) {
        if self.resizing == Growth {
            s.locks.stock(&mut self.ballast, FIRST_CAPACITY);
        }
    }

    /// Each new slot moves one of the two groups. The end of a burst gives up its slots and moves both.
    fn run(mut self, s: &Scene) -> Transaction {
        if self.resizing == Growth {
            for key in [1, 3] {
                self.txn.try_lock(s.locks.resource(key), Mode::X).unwrap();
            }
        }
        drop(self.txn);
        self.ballast
    }
}

/// Notes the paths that every model here must reach.
fn resized(race: &Race) {
    // Two for each chunk, and then the replacement.
    let replaced = race.steps_in("resize.rs", "help", Action::Update) > 4;
    sometimes("the array is replaced", replaced);
    let marks = race.steps_in("resize.rs", "move_group", Action::Update);
    sometimes("both move one group", marks > 2);
}

/// Locks keys of `a`'s hash, for `a` to come behind them.
fn crowd(s: &Scene, keys: u64) -> Transaction {
    let mut txn = s.locks.on(0);
    for key in 0..keys {
        txn.lock(s.locks.resource((4 + key) << 32 | 2), Mode::X)
            .unwrap();
    }
    txn
}

/// Both ask for `a`, one of them after it has resized the table.
fn insert(resizing: Resizing, keys: u64, has_spare: bool) -> Race {
    let s = scene();
    let mut mover = Mover::new(&s, resizing);
    let crowd = crowd(&s, keys);
    let mut one = s.locks.on(0);
    if has_spare {
        one.lock(&s.a, Mode::X).unwrap();
        one.unlock(&s.a).unwrap();
    }
    mover.arm(&s);
    let ((first, one), (second, two), race) = race(
        &s,
        move |s| (s.attempt(&mut one, &s.a, Mode::X), one),
        move |s| {
            let mut two = mover.run(&s);
            (s.attempt(&mut two, &s.a, Mode::X), two)
        },
    );
    assert_ne!(first, second);
    assert_eq!(s.locks.usage().slots as u64, keys + 1);
    assert!(s.locks.refuses(&s.a, Mode::S));
    sometimes("the inserter wins", first);
    sometimes("the mover wins", second);
    resized(&race);
    drop((one, two, crowd));
    s.locks.assert_empty();
    race
}

#[test]
fn growth_against_insert() {
    Model::preemptions(1)
        .both_ways()
        .check(|| drop(insert(Growth, 0, true)));
}

#[test]
fn growth_against_a_displaced_insert() {
    Model::preemptions(1)
        .both_ways()
        .check(|| drop(insert(Growth, 1, true)));
}

#[test]
fn growth_against_a_spilled_insert() {
    Model::preemptions(1)
        .both_ways()
        .check(|| drop(insert(Growth, 2, true)));
}

#[test]
fn shrinking_against_insert() {
    Model::preemptions(1)
        .both_ways()
        .check(|| drop(insert(Shrinking, 0, true)));
}

/// Each makes a slot for which there is no room.
#[test]
fn two_movers() {
    Model::preemptions(1).both_ways().check(|| {
        let race = insert(Growth, 1, false);
        sometimes("both make an array", race.allocated("bucket") == 2);
        let again = race.steps_in("resize.rs", "help", Action::Load) > 0;
        sometimes("one goes over the other's chunk", again);
    });
}

/// The first mover is suspended with the group of `a`. The second moves its own and then that one, and
/// the third replaces the array. Only the count of checked groups tells it of the copy of `a`.
#[test]
fn two_helpers_finish_for_a_suspended_mover() {
    Model::preemptions(1).check(|| {
        let s = scene();
        let (mut first, mut ballast) = s.pair();
        let (mut second, mut third) = s.pair();
        third.lock(&s.a, Mode::X).unwrap();
        s.locks.stock(&mut ballast, FIRST_CAPACITY);
        // A look-up that meets a frozen bucket helps once.
        let help =
            |s: &Scene, txn: &Transaction| assert_eq!(txn.held(s.locks.resource(1)), Mode::N);
        let (second, third, first, race) = race3(
            &s,
            move |s| {
                second.try_lock(s.locks.resource(4), Mode::X).unwrap();
                help(&s, &second);
                second
            },
            move |s| {
                help(&s, &third);
                assert_eq!(third.held(&s.a), Mode::X);
                third
            },
            // As the last thread, it is not the one that loom returns to first.
            move |s| {
                elsewhere(move || first.try_lock(s.locks.resource(6), Mode::X).map(|()| first))
            },
        );
        let checks = race.steps_in("resize.rs", "help", Action::Load);
        sometimes("both groups are checked", checks >= 2);
        drop((first.unwrap(), second, third, ballast));
        s.locks.assert_empty();
    });
}

/// `a` is held throughout. Its holder must find it, and so must another.
fn look_up(resizing: Resizing, keys: u64) {
    let s = scene();
    let mut mover = Mover::new(&s, resizing);
    let crowd = crowd(&s, keys);
    let (mut one, mut two) = s.pair();
    one.lock(&s.a, Mode::X).unwrap();
    mover.arm(&s);
    let (open, ballast, race) = race(
        &s,
        move |s| {
            assert_eq!(one.held(&s.a), Mode::X);
            assert_eq!(two.try_lock(&s.a, Mode::S), Err(Error::Busy));
            (one, two)
        },
        move |s| mover.run(&s),
    );
    assert_eq!(s.locks.usage().slots as u64, keys + 1);
    resized(&race);
    drop((open, ballast, crowd));
    s.locks.assert_empty();
}

#[test]
fn growth_against_look_up() {
    Model::preemptions(1)
        .both_ways()
        .check(|| look_up(Growth, 0));
}

#[test]
fn growth_against_look_up_in_a_spill() {
    Model::preemptions(1)
        .both_ways()
        .check(|| look_up(Growth, 2));
}

#[test]
fn shrinking_against_look_up() {
    Model::preemptions(1)
        .both_ways()
        .check(|| look_up(Shrinking, 0));
}

/// The joiner's mark must reach the new array, or the inserter takes the link back from under it.
fn join(resizing: Resizing) {
    let s = scene();
    let mut mover = Mover::new(&s, resizing);
    let (mut one, mut two) = s.pair();
    one.lock(&s.a, Mode::U).unwrap();
    mover.arm(&s);
    let (two, ballast, race) = race(
        &s,
        move |s| {
            two.try_lock(&s.a, Mode::S).unwrap();
            two
        },
        move |s| mover.run(&s),
    );
    assert_eq!(s.locks.usage().slots, 1);
    drop(one);
    assert!(s.locks.refuses(&s.a, Mode::X));
    let late = race.steps("search.rs", Action::Failure) > 0;
    sometimes("the link is frozen before the mark", late);
    let early = race.steps_in("resize.rs", "freeze", Action::Failure) > 0;
    sometimes("the link is marked as it is frozen", early);
    resized(&race);
    drop((two, ballast));
    s.locks.assert_empty();
}

#[test]
fn growth_against_join() {
    Model::preemptions(1).both_ways().check(|| join(Growth));
}

#[test]
fn shrinking_against_join() {
    Model::preemptions(1).both_ways().check(|| join(Shrinking));
}

/// The writer of `a` leaves, and uses the slot for a key of another bucket. A mover that is late has read the link of
/// `a`, and must not bring it back.
fn release(resizing: Resizing, keys: u64) {
    let s = scene();
    let mut mover = Mover::new(&s, resizing);
    let crowd = crowd(&s, keys);
    let mut one = s.locks.holding(0, &s.a, Mode::X);
    mover.arm(&s);
    let (one, (granted, two), race) = race(
        &s,
        move |s| {
            s.data.write();
            one.unlock(&s.a).unwrap();
            one.try_lock(s.locks.resource(4), Mode::X).unwrap();
            one
        },
        move |s| {
            let mut two = mover.run(&s);
            (s.attempt(&mut two, &s.a, Mode::X), two)
        },
    );
    assert_eq!(s.locks.usage().slots as u64, keys + 1 + u64::from(granted));
    assert_eq!(s.locks.refuses(&s.a, Mode::S), granted);
    assert!(s.locks.refuses(s.locks.resource(4), Mode::S));
    sometimes("granted", granted);
    sometimes("refused", !granted);
    let late = race.steps_in("resize.rs", "fill", Action::Failure) > 0;
    sometimes("a late mover's copy fails", late);
    resized(&race);
    drop((one, two, crowd));
    s.locks.assert_empty();
}

#[test]
fn growth_against_release() {
    Model::preemptions(1)
        .both_ways()
        .check(|| release(Growth, 0));
}

#[test]
fn growth_against_release_from_a_spill() {
    Model::preemptions(1)
        .both_ways()
        .check(|| release(Growth, 2));
}

#[test]
fn shrinking_against_release() {
    Model::preemptions(1)
        .both_ways()
        .check(|| release(Shrinking, 0));
}

/// The slot is released through its word if its link is frozen, and must then be unlinked from the new array.
#[test]
fn growth_against_take_back() {
    Model::preemptions(1).both_ways().check(|| {
        let s = scene();
        let mut mover = Mover::new(&s, Growth);
        let one = s.locks.holding(0, &s.a, Mode::X);
        mover.arm(&s);
        let ((), ballast, race) = race(&s, move |_| drop(one), move |s| mover.run(&s));
        assert_eq!(s.locks.usage().slots, 0);
        let frozen = race.steps_in("buckets/mod.rs", "take_back", Action::Failure) > 0;
        sometimes("the link is frozen just in time", frozen);
        resized(&race);
        drop(ballast);
        s.locks.assert_empty();
    });
}
