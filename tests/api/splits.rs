//! The copy that a split makes of a gap lock, where its holder has or wants more than that.

use grainlock::{Error, Escalation, Gap, LockManager, Lockable, Mode, Resource, Result};

use crate::support::{both, plain, several, waits};

/// The request goes on from the start after its wait, and may then find the page by a shortcut.
#[test]
fn a_copy_that_waited_to_become_an_ancestor_outlasts_its_original() {
    for (was_a_parent, by_handle) in [(false, false), (false, true), (true, false), (true, true)] {
        plain(|locks, table| {
            let [mut holder, mut reader, mut rival] = several(locks);
            let page = by_handle.then(|| table.child(15));
            let (chained, below) = (table.key(15).key(1), page.as_ref().map(|it| it.key(1)));
            let row: &(dyn Lockable + Sync) = below.as_ref().map_or(&chained, |it| it);
            holder
                .lock(table.key(10), Mode::N.with_gap(Gap::S))
                .unwrap();
            if was_a_parent {
                let start = holder.savepoint();
                holder.lock(row, Mode::S).unwrap();
                holder.rollback(&start).unwrap();
            }
            locks.split(table.key(10), table.key(15)).unwrap();
            reader.lock(table.key(15), Mode::S).unwrap();
            let request = waits(holder.lock_async(row, Mode::X));
            drop(reader);
            request.result().unwrap();
            holder.unlock(table.key(10)).unwrap();
            assert_eq!(holder.held(table.key(15)), Mode::SIX.with_gap(Gap::S));
            assert_eq!(rival.try_lock(table.key(15), Mode::S), Err(Error::Busy));
            assert_eq!(rival.try_lock(row, Mode::S), Err(Error::Busy));
        });
    }
}

#[test]
fn a_copy_that_publishes_an_implied_lock_needs_only_that_the_budget_has_room() {
    const BUDGET: usize = 1024;
    both(LockManager::builder().budget(BUDGET), |locks, table| {
        let other = locks.resource("other");
        let [mut idle, mut holder, mut filler] = several(locks);
        let gap = Mode::N.with_gap(Gap::X);
        holder.lock(table, Mode::S).unwrap();
        holder.lock(table.key(10), gap).unwrap();
        holder.lock(table.key(15), Mode::S).unwrap();
        // It keeps what is left of its lease.
        idle.lock(other.key("idle"), Mode::X).unwrap();
        for used in 3..BUDGET {
            locks.split(table.key(10), table.key(15)).unwrap();
            holder.unlock(table.key(15)).unwrap();
            holder.lock(table.key(15), Mode::S).unwrap();
            filler.lock(other.key(used), Mode::X).unwrap();
        }
        assert_eq!(locks.usage().counted, BUDGET);
        assert_eq!(locks.split(table.key(10), table.key(15)), Err(Error::Busy));
        assert_eq!(holder.held(table.key(15)), Mode::S);
    });
}

#[test]
fn a_refused_copy_leaves_an_implied_lock_free() {
    both(LockManager::builder().budget(100), |locks, table| {
        let [mut holder, mut reader] = several(locks);
        holder.lock(table, Mode::S).unwrap();
        holder
            .lock(table.key(10), Mode::N.with_gap(Gap::X))
            .unwrap();
        holder.lock(table.key(15), Mode::S).unwrap();
        reader.lock(table.key(10), Mode::S).unwrap();
        let before = locks.usage();
        assert_eq!(locks.merge(table.key(15), table.key(10)), Err(Error::Busy));
        assert_eq!(locks.usage(), before);
    });
}

/// Its wait has ended with no lock, so neither a counter nor a queue shows it.
#[test]
fn a_waiter_whose_grant_was_handed_back_is_told_of_a_change() {
    for is_merge in [false, true] {
        both(LockManager::builder().budget(2), |locks, index| {
            let [mut holder, mut waiter, mut spender] = several(locks);
            let gap = Mode::N.with_gap(Gap::X);
            holder.lock(index.key(10), gap).unwrap();
            let request = waits(waiter.lock_async(index.key(10), gap));
            drop(holder);
            (0..2).for_each(|root| spender.lock(locks.resource(root), Mode::X).unwrap());
            locks.files();
            drop(spender);
            match is_merge {
                false => locks.split(index.key(10), index.key(15)).unwrap(),
                true => locks.merge(index.key(5), index.key(10)).unwrap(),
            }
            assert!(matches!(request.result(), Err(Error::GapChanged { .. })));
        });
    }
}

#[test]
fn a_waiter_whose_meta_lock_was_lifted_is_told_of_a_split() {
    both(crate::escalation::adaptive(20), |locks, _| {
        let db = locks.resource("db");
        let file = db.child(10);
        let [one, two, mut waiter] = several(locks);
        let mut writers = [one, two];
        (0..18).for_each(|row| writers[row % 2].try_lock(file.key(row), Mode::X).unwrap());
        assert!(locks.files().files.iter().any(|file| file.meta_locked));
        let request = waits(waiter.lock_async(&file, Mode::S.with_gap(Gap::S)));
        drop(writers);
        locks.split(&file, db.key(15)).unwrap();
        assert!(matches!(request.result(), Err(Error::GapChanged { .. })));
    });
}

#[test]
fn a_split_charges_an_uncollected_grant_under_either_granularity() {
    both(LockManager::builder().budget(2), |locks, index| {
        let [mut holder, mut waiter, mut spender] = several(locks);
        holder.lock(index.key(10), Mode::X).unwrap();
        let request = waits(waiter.lock_async(index.key(10), Mode::X));
        drop(holder);
        locks.split(index.key(10), index.key(15)).unwrap();
        spender.lock(locks.resource(1), Mode::X).unwrap();
        let second = spender.try_lock(locks.resource(2), Mode::X);
        assert!(matches!(second, Err(Error::Exhausted { .. })));
        request.result().unwrap();
    });
}

const RESHAPES: [fn(&LockManager, &Resource) -> Result<()>; 2] = [
    |locks, index| locks.split(index.key(10), index.key(15)),
    |locks, index| locks.merge(index.key(5), index.key(10)),
];

/// Its grant is logged and then noted or forgotten, so that the key has no slot left to show the wait.
#[test]
fn a_waiter_is_told_after_a_policy_has_taken_its_grant_out_of_the_table() {
    for (reshape, notes) in RESHAPES.into_iter().flat_map(|it| [(it, 1), (it, 100)]) {
        let settings = LockManager::builder().budget(20).note_limit(notes);
        both(settings.escalation(Escalation::Global), |locks, index| {
            let [mut holder, mut waiter, mut third] = several(locks);
            // While a handle is bound to the key, no waiter keeps its slot.
            let key = index.child(10);
            holder.lock(&key, Mode::IS.with_gap(Gap::X)).unwrap();
            holder.lock(key.key(0), Mode::IS).unwrap();
            (100..112).for_each(|key| waiter.lock(index.key(key), Mode::S).unwrap());
            let request = waits(waiter.lock_async(index.key(10), Mode::N.with_gap(Gap::S)));
            drop((holder, key));
            let other = locks.resource("other");
            (0..6).for_each(|key| third.lock(other.key(key), Mode::S).unwrap());
            assert_eq!(locks.stats().escalations, 1);
            // After this one, a call goes straight to the holder of the index.
            locks.split(index.key(1), index.key(2)).unwrap();
            reshape(locks, index).unwrap();
            assert!(matches!(request.result(), Err(Error::GapChanged { .. })));
        });
    }
}

#[test]
fn a_waiter_whose_grant_was_handed_back_is_told_after_the_slot_has_gone() {
    for reshape in RESHAPES {
        both(LockManager::builder().budget(2), |locks, index| {
            let gap = Mode::N.with_gap(Gap::X);
            let [mut holder, mut waiter, mut spender, mut keeper] = several(locks);
            holder.lock(index.key(10), gap).unwrap();
            // The first to wait keeps the slot, until its cache goes.
            drop(waits(keeper.lock_async(index.key(10), gap)));
            let request = waits(waiter.lock_async(index.key(10), gap));
            drop(holder);
            (0..2).for_each(|key| spender.lock(locks.resource(key), Mode::X).unwrap());
            locks.files();
            drop((spender, keeper));
            locks.trim();
            reshape(locks, index).unwrap();
            assert!(matches!(request.result(), Err(Error::GapChanged { .. })));
        });
    }
}

/// The waiter's S on the index could hide a note on the key, so the split visits it.
#[test]
fn a_split_leaves_the_uncollected_grant_of_a_bystander_alone() {
    both(LockManager::builder().budget(3), |locks, index| {
        let other = locks.resource("other");
        let [mut holder, mut waiter, mut spender, mut rival] = several(locks);
        waiter.lock(index, Mode::S).unwrap();
        waiter.lock(index.key(1), Mode::S).unwrap();
        holder.lock(other.key(1), Mode::X).unwrap();
        let request = waits(waiter.lock_async(other.key(1), Mode::X));
        drop(holder);
        (0..2).for_each(|key| spender.lock(locks.resource(key), Mode::X).unwrap());
        locks.split(index.key(10), index.key(15)).unwrap();
        drop(spender);
        assert_eq!(rival.try_lock(other.key(1), Mode::X), Err(Error::Busy));
        request.result().unwrap();
    });
}
