//! Binding and unbinding handles, and the ancestors of chained keys, which have no handle.

use checker::run;
use checker::site::Action;
use grainlock_loom_tests::*;

use crate::{Scene, cell_changes, taken_back};

/// A scene, and the only handle of "file", which is bound and hot.
fn hot_file() -> (Scene, Resource) {
    let s = Scene::with(LockManager::builder());
    let file = s.locks.resource("file");
    drop(s.locks.holding(0, file.key(0), Mode::S));
    (s, file)
}

/// Checks that no lock is left, and that no pin kept the anchor of "file" beyond its handles.
fn assert_unbound(s: &Scene) {
    s.locks.assert_empty();
    run::forget();
    drop(s.locks.holding(0, s.locks.resource("file").key(0), Mode::S));
    assert!(run::allocations().contains(&"anchor"), "it is still bound");
}

/// Two intention locks, each through a handle that is not bound yet, must meet in one slot.
fn binders(handles: fn(&World) -> [Resource; 2]) -> Race {
    let s = Scene::with(LockManager::builder());
    let [mine, yours] = handles(&s.locks);
    let (one, two) = s.pair();
    let intend = |mut txn: Transaction, handle: Resource, mode| {
        txn.try_lock(&handle, mode).unwrap();
        (txn, handle)
    };
    let ((mut one, mine), (mut two, yours), race) = race(
        &(),
        move |()| intend(one, mine, Mode::IX),
        move |()| intend(two, yours, Mode::IS),
    );
    assert_eq!(s.locks.usage().slots, 1);
    one.try_lock(mine.key(1), Mode::X).unwrap();
    assert_eq!(two.try_lock(yours.key(1), Mode::S), Err(Error::Busy));
    sometimes("both make an anchor", race.allocated("anchor") == 2);
    sometimes("both make cells", race.allocated("cells") == 2);
    drop((one, two, mine, yours));
    assert_unbound(&s);
    race
}

#[test]
#[ignore = "slow"]
fn two_threads_bind_one_handle() {
    Model::preemptions(1).check(|| {
        let race = binders(|locks| {
            let file = locks.resource("file");
            [file.clone(), file]
        });
        sometimes("one loses", race.steps("node.rs", Action::Failure) == 1);
    });
}

#[test]
fn two_threads_bind_two_handles() {
    Model::preemptions(1).check(|| {
        binders(|locks| [locks.resource("file"), locks.resource("file")]);
    });
}

/// A transaction knows the file through one handle. It meets the file's id on a second one, which
/// another thread is binding, and must then name its row by the file's slot.
#[test]
fn recalling_a_handle_that_is_being_bound() {
    Model::preemptions(1).both_ways().check(|| {
        let (s, file) = hot_file();
        let mut one = s.locks.holding(0, file.key(1), Mode::X);
        // With room in the log and a spare slot, the row is inserted by the first attempt.
        one.lock(file.key(3), Mode::X).unwrap();
        one.lock(file.key(4), Mode::X).unwrap();
        one.unlock(file.key(4)).unwrap();
        let mut two = s.locks.on(1);
        let mine = s.locks.resource("file");
        let yours = mine.clone();
        let (one, two, race) = race(
            &(),
            move |()| {
                one.try_lock(mine.key(2), Mode::X).unwrap();
                (one, mine)
            },
            move |()| {
                two.try_lock(&yours, Mode::IS).unwrap();
                (two, yours)
            },
        );
        assert!(s.locks.refuses(file.key(2), Mode::S));
        let bindings = race.steps_in("node.rs", "bind", Action::Store);
        sometimes("only the other thread binds it", bindings == 2);
        drop((one, two, file));
        assert_unbound(&s);
    });
}

/// The new handle's second transaction enters a cell if the first could open the word.
#[test]
fn binding_against_unbinding() {
    Model::preemptions(1).both_ways().check(|| {
        let (s, old) = hot_file();
        let ((), (one, new), race) = race(
            &s,
            move |_| drop(old),
            |s| {
                let new = s.locks.resource("file");
                drop(s.locks.holding(0, new.key(1), Mode::S));
                (s.locks.holding(0, new.key(1), Mode::X), new)
            },
        );
        assert!(s.locks.refuses(s.locks.resource("file"), Mode::S));
        assert!(s.locks.refuses(s.locks.resource("file").key(1), Mode::S));
        let kept = race.allocated("anchor") == 0;
        sometimes("the slot dies first", !kept);
        sometimes("the word stays open", kept && cell_changes(&race) == 3);
        sometimes("it is sealed meanwhile", kept && cell_changes(&race) == 0);
        drop((one, new));
        assert_unbound(&s);
    });
}

/// As `hot_file`, after two cores have made children of it, so that each further core gets a twin.
fn file_for_twins() -> (Scene, Resource) {
    let (s, file) = hot_file();
    for core in 0..2 {
        run::move_to(core);
        drop(file.child(0));
    }
    (s, file)
}

/// Each thread has the last reference but one to the file, and its page outlasts that.
#[test]
fn two_threads_make_the_twin_of_one_core() {
    Model::preemptions(1).check(|| {
        let (s, file) = file_for_twins();
        let make = |file: Resource| {
            run::move_to(1);
            file.child(7)
        };
        let again = file.clone();
        let (mine, yours, race) = race(&(), move |()| make(file), move |()| make(again));
        sometimes("one loses", race.steps("handle.rs", Action::Failure) == 1);
        sometimes(
            "one finds it",
            race.steps("handle.rs", Action::Failure) == 0,
        );
        assert_eq!(mine.parent(), Some(s.locks.resource("file")));
        let one = s.locks.holding(0, mine.key(1), Mode::X);
        assert!(s.locks.refuses(yours.key(1), Mode::S));
        assert!(s.locks.refuses(s.locks.resource("file"), Mode::S));
        drop((one, mine, yours));
        assert_unbound(&s);
    });
}

/// Whoever finds the twin of another thread locks through it at once.
#[test]
fn a_twin_is_whole_when_it_is_found() {
    Model::preemptions(1).both_ways().check(|| {
        let (s, file) = file_for_twins();
        let mut one = s.locks.holding(1, file.key(7), Mode::IX);
        let again = file.clone();
        let (page, (one, other), race) = race(
            &(),
            move |()| {
                run::move_to(1);
                file.child(8)
            },
            move |()| {
                run::move_to(1);
                let page = again.child(7);
                one.try_lock(page.key(1), Mode::X).unwrap();
                (one, page)
            },
        );
        let made = race.steps_in("handle.rs", "make_twin", Action::Update);
        let lost = race.steps("handle.rs", Action::Failure);
        sometimes("one finds it", made == 1 && lost == 0);
        sometimes("one loses", lost == 1);
        assert!(s.locks.refuses(other.key(1), Mode::S));
        drop((one, page, other));
        assert_unbound(&s);
    });
}

#[test]
fn a_twin_outlasts_its_handle_and_keeps_the_file_bound() {
    Model::preemptions(2).both_ways().check(|| {
        let (s, file) = file_for_twins();
        let page = file.child(7);
        let mut one = s.locks.on(0);
        let ((), (one, page), _) = race(
            &(),
            move |()| drop(file),
            move |()| {
                one.try_lock(page.key(1), Mode::X).unwrap();
                (one, page)
            },
        );
        assert!(s.locks.refuses(s.locks.resource("file").key(7), Mode::S));
        drop(one);
        run::forget();
        drop(s.locks.holding(0, s.locks.resource("file").key(0), Mode::S));
        sometimes("it is bound", !run::allocations().contains(&"anchor"));
        drop(page);
        assert_unbound(&s);
    });
}

/// Whether the cells were read more than once. There are two, and each takes three such loads.
fn drained(race: &Race) -> bool {
    race.steps_in("cells.rs", "sums", Action::Load) > 6
}

#[test]
fn last_handle_against_leaving_a_cell() {
    Model::preemptions(2).both_ways().check(|| {
        let (s, file) = hot_file();
        let one = s.locks.holding(0, file.key(1), Mode::X);
        let ((), (), race) = race(&s, move |_| drop(one), move |_| drop(file));
        assert_eq!(cell_changes(&race), 1);
        sometimes("the holder drains the cells", drained(&race));
        sometimes("only the handle does", !drained(&race));
        assert_unbound(&s);
    });
}

/// Only the cells keep the slot, and one of the two must see both empty.
#[test]
fn two_leave_the_cells_of_a_dropped_handle() {
    Model::preemptions(2).check(|| {
        let (s, file) = hot_file();
        let one = s.locks.holding(0, file.key(1), Mode::X);
        let two = s.locks.holding(1, file.key(2), Mode::S);
        drop(file);
        let ((), (), race) = race(&s, move |_| drop(one), move |_| drop(two));
        assert_eq!(cell_changes(&race), 2);
        sometimes("both drain the cells", drained(&race));
        sometimes("one finds them drained", !drained(&race));
        assert_unbound(&s);
    });
}

/// The waiter comes by name, to a slot that only a cell keeps.
#[test]
fn waiter_against_the_last_cell_of_a_dropped_handle() {
    Model::preemptions(1).both_ways().check(|| {
        let (s, file) = hot_file();
        let one = s.locks.holding(0, file.key(1), Mode::X);
        let mut two = s.locks.on(1);
        drop(file);
        let ((), seen, race) = race(
            &s,
            move |s| {
                s.data.write();
                drop(one);
            },
            move |s| s.access(&mut two, s.locks.resource("file"), Mode::S),
        );
        assert_eq!(seen, 1);
        sometimes("it waits", s.locks.stats().waits == 1);
        sometimes("the slot dies first", race.allocated("slot") == 1);
        assert_unbound(&s);
    });
}

/// A row is named by its page's slot. That slot is reused for another page of the same hash, with
/// a row of the same key, while a reader is on its way down.
#[test]
#[ignore = "slow"]
fn chained_keys_against_reuse_of_the_page() {
    const PAGE: u64 = 1;
    const OTHER_PAGE: u64 = 1 << 32 | PAGE;
    const ROW: u64 = 1 << 31;
    Model::preemptions(1).both_ways().check(|| {
        let s = Scene::with(placed());
        s.heat(0);
        let (mut one, mut two) = s.pair();
        one.lock(s.a.key(PAGE).key(ROW), Mode::X).unwrap();
        let (one, (granted, two), race) = race(
            &s,
            move |s| {
                s.data.write();
                one.unlock(s.a.key(PAGE).key(ROW)).unwrap();
                one.unlock(s.a.key(PAGE)).unwrap();
                one.try_lock(s.a.key(OTHER_PAGE).key(ROW), Mode::X).unwrap();
                one
            },
            move |s| (s.attempt(&mut two, s.a.key(PAGE).key(ROW), Mode::S), two),
        );
        assert!(s.locks.refuses(s.a.key(OTHER_PAGE).key(ROW), Mode::S));
        drop(one);
        assert!(!s.locks.refuses(s.a.key(OTHER_PAGE), Mode::X));
        assert_eq!(s.locks.refuses(s.a.key(PAGE), Mode::X), granted);
        assert_eq!(s.locks.refuses(s.a.child(PAGE).key(ROW), Mode::X), granted);
        let marked = race.steps("search.rs", Action::Update) > 0;
        let reused = taken_back(&race) == 2;
        sometimes("refused", !granted);
        sometimes("the page is joined in time", granted && !reused);
        sometimes(
            "the page that was found is reused",
            granted && marked && reused,
        );
        drop(two);
        s.locks.assert_empty();
    });
}
