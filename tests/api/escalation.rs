//! The model and the adaptive policy of "A Formal Approach to Lock Escalation".

use std::task::Poll;
use std::time::Duration;

use grainlock::{
    AbortCause, Builder, Error, Escalation, FileInfo, FileState, LockManager, Mode, Resource,
    Transaction, WaitReason,
};

use crate::support::*;

fn adaptive(budget: usize) -> Builder {
    LockManager::builder()
        .budget(budget)
        .escalation(Escalation::Adaptive)
}

fn info(locks: &LockManager, file: &Resource) -> FileInfo {
    (locks.files().files.into_iter())
        .find(|info| info.resource == file.path())
        .unwrap()
}

fn reasons(locks: &LockManager) -> Vec<WaitReason> {
    locks
        .snapshot()
        .waiters
        .iter()
        .map(|waiter| waiter.reason)
        .collect()
}

/// Transactions 1 and 2, which write `rows` rows of one file between them, so that neither can
/// escalate.
fn crowd(locks: &LockManager, file: &Resource, rows: usize) -> [Transaction; 2] {
    let mut writers = several(locks);
    (0..rows).for_each(|row| writers[row % 2].try_lock(file.key(row), Mode::X).unwrap());
    writers
}

#[test]
fn a_file_goes_through_the_five_states() {
    both(LockManager::builder().budget(100), |locks, file| {
        let state = || (locks.file_state(file), locks.files().unescalatable);
        assert_eq!(state(), (FileState::Free, 0));
        let [mut first, mut second] = several(locks);
        first.lock(file.key(1), Mode::S).unwrap();
        second.lock(file.key(2), Mode::S).unwrap();
        assert_eq!(state(), (FileState::UnsafeEscalatable, 0));
        let reading = second.savepoint();
        second.lock(file.key(3), Mode::X).unwrap();
        assert_eq!(state(), (FileState::Unescalatable, 3));
        second.rollback(&reading).unwrap();
        first.escalate(file).unwrap();
        assert_eq!(state(), (FileState::SafeEscalatable, 0));
        assert_eq!(info(locks, file).locks, 1);
        second.escalate(file).unwrap();
        assert_eq!(state(), (FileState::FullyEscalated, 0));
    });
}

#[test]
fn pressure_semi_escalates_a_file_until_it_falls() {
    both(adaptive(20), |locks, crowded| {
        let quiet = locks.resource("db").child("quiet");
        let mut reader = begin(locks, 3);
        let mut writer = begin(locks, 4);
        reader.lock(quiet.key(1), Mode::S).unwrap();
        let writers = crowd(locks, crowded, 18);
        assert!(info(locks, &quiet).semi_escalated && locks.stats().semi_escalations > 0);
        assert_eq!(
            (reader.held(&quiet), info(locks, &quiet).locks),
            (Mode::S, 1)
        );
        assert_eq!(locks.file_state(&quiet), FileState::SafeEscalatable);
        let write = waits(writer.lock_async(quiet.key(2), Mode::X));
        drop(writers);
        write.result().unwrap();
        assert_eq!(reader.held(&quiet), Mode::IS);
        assert_eq!(writer.try_lock(quiet.key(1), Mode::X), Err(Error::Busy));
    });
}

#[test]
fn a_meta_lock_that_keeps_coming_back_starves_nobody() {
    both(adaptive(20), |locks, file| {
        let mut writers = crowd(locks, file, 18);
        let mut newcomer = begin(locks, 3);
        let mut read = waits(newcomer.lock_async(file.key(60), Mode::S));
        let liftings = (1..50).find(|_| {
            drop(std::mem::replace(&mut writers, several(locks)));
            (0..18).for_each(|row| writers[row % 2].try_lock(file.key(row), Mode::X).unwrap());
            assert!(info(locks, file).meta_locked);
            read.poll() == Poll::Ready(Ok(()))
        });
        assert_eq!(liftings, Some(16));
    });
}

#[test]
fn a_meta_lock_keeps_only_newcomers_out_until_pressure_falls() {
    both(adaptive(20), |locks, file| {
        let [mut first, second] = crowd(locks, file, 18);
        assert!(info(locks, file).meta_locked && locks.stats().meta_locks > 0);
        first.try_lock(file.key(50), Mode::X).unwrap();
        let mut newcomer = begin(locks, 3);
        assert_eq!(newcomer.try_lock(file.key(60), Mode::S), Err(Error::Busy));
        let late = newcomer.lock_timeout(file.key(60), Mode::S, Duration::from_millis(5));
        assert!(matches!(late, Err(Error::Timeout { .. })), "{late:?}");
        let read = waits(newcomer.lock_async(file.key(60), Mode::S));
        assert_eq!(reasons(locks), [WaitReason::MetaLock]);
        drop((first, second));
        read.result().unwrap();
    });
}

#[test]
fn a_cycle_through_a_meta_lock_is_resolved() {
    both(adaptive(20), |locks, file| {
        let mut newcomer = begin(locks, 3);
        let outside = locks.resource("outside");
        newcomer.lock(&outside, Mode::X).unwrap();
        let [mut first, mut second] = crowd(locks, file, 17);
        let _first = waits(first.lock_async(file.key(1), Mode::X));
        let mut barred = waits(newcomer.lock_async(file.key(60), Mode::S));
        assert!(reasons(locks).contains(&WaitReason::MetaLock));
        let _second = waits(second.lock_async(&outside, Mode::S));
        assert!(barred.is_woken() && barred.poll().is_ready());
    });
}

#[test]
fn a_wait_for_budget_ends_by_timeout_cancel_or_release() {
    both(adaptive(6), |locks, file| {
        let [mut first, second] = crowd(locks, file, 6);
        assert!(first.try_lock(file.key(50), Mode::X).is_err());
        let late = first.lock_timeout(file.key(50), Mode::X, Duration::from_millis(5));
        assert!(matches!(late, Err(Error::Timeout { .. })), "{late:?}");
        let canceller = first.canceller();
        let cancelled = waits(first.lock_async(file.key(50), Mode::X));
        assert_eq!(reasons(locks), [WaitReason::Budget]);
        assert!(canceller.cancel());
        assert!(matches!(cancelled.result(), Err(Error::Cancelled { .. })));
        let write = waits(first.lock_async(file.key(50), Mode::X));
        drop(second);
        write.result().unwrap();
        assert_eq!(locks.stats().reliefs, 0);
    });
}

#[test]
fn a_waiter_for_budget_holds_no_intention_lock_for_its_request() {
    for earlier in [0, 1, 10] {
        both(adaptive(2), |locks, escalated| {
            let wanted = locks.resource("other").child("wanted");
            (0..earlier).for_each(|row| locks.begin().lock(wanted.key(row), Mode::X).unwrap());
            let [mut txn, mut spender] = several(locks);
            txn.lock(escalated.key(0), Mode::S).unwrap();
            txn.escalate(escalated).unwrap();
            for root in ["a", "b"] {
                spender.lock(locks.resource(root), Mode::S).unwrap();
            }
            // Implied, so it is granted though no budget is left.
            txn.lock(escalated.key(1), Mode::S).unwrap();
            let before = holdings(locks, 1);
            let write = waits(txn.lock_async(wanted.key(1), Mode::X));
            assert_eq!(reasons(locks), [WaitReason::Budget]);
            assert_eq!(holdings(locks, 1), before, "after {earlier} transactions");
            drop(spender);
            write.result().unwrap();
        });
    }
}

#[test]
fn the_last_to_block_sets_off_relief_and_the_victim_keeps_its_locks() {
    both(adaptive(6), |locks, file| {
        let [mut oldest, mut victim] = crowd(locks, file, 6);
        let mut immortal = waits(oldest.lock_async(file.key(50), Mode::X));
        assert_eq!(locks.stats().reliefs, 0);
        let doomed = waits(victim.lock_async(file.key(51), Mode::X));
        assert_eq!((locks.stats().reliefs, immortal.poll()), (1, Poll::Pending));
        assert_eq!(abort_cause(doomed.result()), AbortCause::Relief);
        assert_eq!(victim.held(file.key(1)), Mode::X);
        assert!(!immortal.is_woken());
        drop(victim);
        immortal.result().unwrap();
        (100..200).for_each(|row| oldest.try_lock(file.key(row), Mode::X).unwrap());
    });
}

#[test]
fn a_higher_level_is_escalated_when_no_file_can_be() {
    both(adaptive(4), |locks, _| {
        let db = locks.resource("db");
        let mut txn = locks.begin();
        (0..50).for_each(|table| txn.try_lock(db.key(table), Mode::X).unwrap());
        assert_eq!(txn.held(&db), Mode::X);
    });
}

/// Transaction 9, which has read a row of `file` and let it go. It holds IS there, and no budget.
fn bystander(locks: &LockManager, file: &Resource) -> Transaction {
    let mut txn = begin(locks, 9);
    txn.lock(file.key(999), Mode::S).unwrap();
    txn.unlock(file.key(999)).unwrap();
    txn
}

/// Two writers use up a budget of 6 and both ask for more. The younger must give way to the older.
fn assert_relief_comes(locks: &LockManager, file: &Resource) {
    let [mut oldest, mut victim] = crowd(locks, file, 6);
    let mut served = waits(oldest.lock_async(file.key(50), Mode::X));
    let mut doomed = Waiting::new(victim.lock_async(file.key(51), Mode::X));
    let verdict = doomed.poll();
    assert_eq!(served.poll(), Poll::Pending);
    let result = match verdict {
        Poll::Ready(result) => {
            drop(doomed);
            result
        }
        Poll::Pending => doomed.result(),
    };
    assert_eq!(abort_cause(result), AbortCause::Relief);
    drop(victim);
    served.result().unwrap();
}

#[test]
fn an_idle_transaction_with_no_budget_does_not_stall_relief() {
    both(adaptive(6), |locks, file| {
        let log = locks.resource("archive").child("log");
        let mut idle = bystander(locks, &log);
        assert_relief_comes(locks, file);
        idle.lock(log.key(1), Mode::X).unwrap();
        idle.escalate(&log).unwrap();
        assert_relief_comes(locks, file);
        idle.lock(log.key(2), Mode::X).unwrap();
        assert_eq!(locks.stats().reliefs, 2);
    });
}

#[test]
fn an_idle_intention_lock_on_the_crowded_file_does_not_stall_relief() {
    both(adaptive(6), |locks, file| {
        let _idle = bystander(locks, file);
        assert_relief_comes(locks, file);
    });
}

#[test]
fn an_immortal_that_cannot_escalate_one_file_goes_on_in_others() {
    both(adaptive(2), |locks, file| {
        let idle = bystander(locks, file);
        let other = locks.resource("db").child("other");
        let mut txn = begin(locks, 1);
        (0..2).for_each(|row| txn.lock(file.key(row), Mode::X).unwrap());
        txn.lock_timeout(other.key(0), Mode::X, PATIENCE).unwrap();
        assert_eq!((txn.held(file), txn.held(&other)), (Mode::IX, Mode::X));
        let write = waits(txn.lock_async(file.key(2), Mode::X));
        assert_eq!(reasons(locks), [WaitReason::Budget]);
        drop(idle);
        write.result().unwrap();
    });
}

#[test]
fn a_cancelled_immortal_still_gets_what_needs_no_wait() {
    both(adaptive(2), |locks, file| {
        let _idle = bystander(locks, file);
        let other = locks.resource("db").child("other");
        let mut txn = begin(locks, 1);
        (0..2).for_each(|row| txn.lock(file.key(row), Mode::X).unwrap());
        txn.lock_timeout(other.key(0), Mode::X, PATIENCE).unwrap();
        txn.canceller().cancel_all();
        txn.lock(file.key(0), Mode::X).unwrap();
        txn.lock(other.key(1), Mode::X).unwrap();
    });
}

/// Transaction 1, elected on a budget of 6. It has escalated a file of its own, and holds no budget.
fn immortal(locks: &LockManager) -> Transaction {
    let log = locks.resource("archive").child("log");
    let [mut immortal, mut victim] = crowd(locks, &log, 6);
    let mut elected = waits(immortal.lock_async(log.key(50), Mode::X));
    let doomed = waits(victim.lock_async(log.key(51), Mode::X));
    assert_eq!(elected.poll(), Poll::Pending);
    assert_eq!(abort_cause(doomed.result()), AbortCause::Relief);
    drop(victim);
    elected.result().unwrap();
    assert_eq!(locks.usage().counted, 0);
    immortal
}

#[test]
fn an_idle_immortal_does_not_stall_relief() {
    both(adaptive(6), |locks, file| {
        let _idle = immortal(locks);
        assert_relief_comes(locks, file);
    });
}

#[test]
fn an_immortal_with_no_budget_does_not_stall_one_that_holds_it_all() {
    for (immortal_waits, rival_scans) in [(false, false), (false, true), (true, false)] {
        both(adaptive(6), |locks, file| {
            let shelf = locks.resource("shelf");
            let mut idle = begin(locks, 9);
            idle.lock(shelf.key(0), Mode::X).unwrap();
            idle.escalate(&shelf).unwrap();
            let mut immortal = immortal(locks);
            let _read = immortal_waits.then(|| waits(immortal.lock_async(shelf.key(0), Mode::S)));

            let (mut holder, mut rival) = (begin(locks, 3), begin(locks, 4));
            holder.lock(file.key(0), Mode::X).unwrap();
            let wanted = if rival_scans { file } else { &file.child(0) };
            let doomed = waits(rival.lock_async(wanted, Mode::S));
            (1..6).for_each(|row| holder.try_lock(file.key(row), Mode::X).unwrap());
            let write = waits(holder.lock_async(file.key(6), Mode::X));
            assert_eq!(abort_cause(doomed.result()), AbortCause::Relief);
            drop(rival);
            write.result().unwrap();
        });
    }
}

#[test]
fn one_that_has_the_budget_in_roots_does_not_wait_for_an_idle_immortal() {
    both(adaptive(6), |locks, file| {
        let _idle = immortal(locks);
        let mut holder = begin(locks, 3);
        (0..6).for_each(|root| holder.lock(locks.resource(root), Mode::X).unwrap());
        let refused = holder.lock_timeout(file.key(0), Mode::X, PATIENCE);
        assert!(
            matches!(refused, Err(Error::Exhausted { .. })),
            "{refused:?}"
        );
    });
}

#[test]
fn the_immortal_does_not_give_way_to_one_that_holds_the_budget() {
    both(adaptive(6), |locks, _| {
        let (archive, shelf) = (locks.resource("archive"), locks.resource("shelf"));
        let mut idle = begin(locks, 9);
        idle.lock(shelf.key(0), Mode::X).unwrap();
        idle.escalate(&shelf).unwrap();
        let mut immortal = immortal(locks);
        let read = waits(immortal.lock_async(shelf.key(0), Mode::S));
        let mut holder = begin(locks, 3);
        (0..6).for_each(|row| holder.try_lock(archive.key(row), Mode::X).unwrap());
        let write = waits(holder.lock_async(archive.key(6), Mode::X));
        assert!(!read.is_woken());
        drop(idle);
        read.result().unwrap();
        drop(immortal);
        write.result().unwrap();
    });
}

#[test]
fn an_immortal_is_excused_if_only_the_intention_in_an_idle_six_is_in_its_way() {
    both(adaptive(4), |locks, file| {
        let read = locks.resource("read");
        let mut idle = bystander(locks, &read);
        idle.lock(read.key(0), Mode::S).unwrap();
        idle.escalate(&read).unwrap();
        idle.lock(read.key(1), Mode::X).unwrap();
        idle.unlock(read.key(1)).unwrap();
        assert_eq!(idle.held(&read), Mode::SIX);
        let [mut oldest, mut victim] = crowd(locks, file, 3);
        oldest.lock(read.key(2), Mode::S).unwrap();
        let mut served = waits(oldest.lock_async(file.key(50), Mode::X));
        let doomed = waits(victim.lock_async(file.key(51), Mode::X));
        assert_eq!(served.poll(), Poll::Pending);
        assert_eq!(abort_cause(doomed.result()), AbortCause::Relief);
        drop(victim);
        served.result().unwrap();
    });
}

#[test]
fn relief_comes_when_a_holder_is_blocked_by_an_idle_transaction() {
    for blocked_is_older in [false, true] {
        both(adaptive(6), |locks, file| {
            let log = locks.resource("log");
            let mut idle = begin(locks, 9);
            idle.lock(log.key(0), Mode::S).unwrap();
            idle.escalate(&log).unwrap();
            let mut blocked = begin(locks, if blocked_is_older { 1 } else { 3 });
            let mut starved = begin(locks, 2);
            blocked.lock(&log, Mode::S).unwrap();
            blocked.lock(file.key(0), Mode::X).unwrap();
            (1..5).for_each(|row| starved.lock(file.key(row), Mode::X).unwrap());
            let mut write = waits(starved.lock_async(file.key(50), Mode::X));
            // An upgrade needs no budget, so it waits for the lock.
            let mut upgrade = waits(blocked.lock_async(&log, Mode::X));
            assert_eq!(locks.stats().reliefs, 1);
            if blocked_is_older {
                assert_eq!(abort_cause(write.result()), AbortCause::Relief);
                drop(starved);
                assert_eq!(upgrade.poll(), Poll::Pending);
                drop(idle);
                upgrade.result().unwrap();
            } else {
                assert_eq!(write.poll(), Poll::Pending);
                assert_eq!(abort_cause(upgrade.result()), AbortCause::Relief);
                drop(blocked);
                write.result().unwrap();
            }
        });
    }
}

#[test]
fn relief_comes_when_the_last_running_holder_gives_its_budget_to_a_blocked_one() {
    both(adaptive(3), |locks, file| {
        let [mut first, mut second, mut third] = several(locks);
        for (row, txn) in [&mut first, &mut second, &mut third]
            .into_iter()
            .enumerate()
        {
            txn.lock(file.key(row), Mode::X).unwrap();
        }
        let served = waits(first.lock_async(file.key(50), Mode::X));
        let doomed = waits(second.lock_async(file.key(51), Mode::X));
        third.unlock(file.key(2)).unwrap();
        served.result().unwrap();
        let mut served = waits(first.lock_async(file.key(52), Mode::X));
        assert_eq!(abort_cause(doomed.result()), AbortCause::Relief);
        assert_eq!(served.poll(), Poll::Pending);
        drop(second);
        served.result().unwrap();
    });
}

#[test]
fn a_meta_lock_outlasts_its_files_crowd_but_not_its_locks() {
    both(adaptive(40), |locks, crowded| {
        let small = locks.resource("db").child("small");
        let mut stayer = begin(locks, 3);
        let mut leaver = begin(locks, 4);
        let mut newcomer = begin(locks, 5);
        stayer.lock(small.key(1), Mode::S).unwrap();
        leaver.lock(small.key(2), Mode::X).unwrap();
        let _writers = crowd(locks, crowded, 35);
        let read = waits(newcomer.lock_async(small.key(3), Mode::S));
        drop(leaver);
        assert_eq!(locks.file_state(&small), FileState::UnsafeEscalatable);
        assert!(info(locks, &small).meta_locked && !read.is_woken());
        drop(stayer);
        read.result().unwrap();
    });
}

#[test]
fn adaptive_prefers_a_safe_file_and_global_the_largest() {
    for (policy, budget) in [(Escalation::Adaptive, 8), (Escalation::Global, 10)] {
        both(adaptive(budget).escalation(policy), |locks, large| {
            let safe = locks.resource("db").child("safe");
            let [mut scanner, mut reader, mut writer] = several(locks);
            scanner.lock(safe.key(0), Mode::S).unwrap();
            scanner.escalate(&safe).unwrap();
            (0..2).for_each(|row| reader.lock(safe.key(row), Mode::S).unwrap());
            (0..7).for_each(|row| writer.try_lock(large.key(row), Mode::X).unwrap());
            let expected = match policy {
                Escalation::Adaptive => (Mode::S, Mode::IX),
                _ => (Mode::IS, Mode::X),
            };
            assert_eq!((reader.held(&safe), writer.held(large)), expected);
        });
    }
}

#[test]
fn the_oldest_of_equal_holders_is_semi_escalated_whichever_cache_it_has() {
    for ages in [[3, 4], [4, 3]] {
        both(adaptive(20), |locks, crowded| {
            let quiet = locks.resource("db").child("quiet");
            let mut readers = ages.map(|age| begin(locks, age));
            for reader in &mut readers {
                reader.lock(quiet.key(1), Mode::S).unwrap();
            }
            let _writers = crowd(locks, crowded, 18);
            let semi = readers.each_ref().map(|txn| txn.held(&quiet) == Mode::S);
            assert_eq!(semi, ages.map(|age| age == 3));
        });
    }
}

#[test]
fn an_excused_immortal_escalates_past_a_waiter_once_the_idle_transaction_ends() {
    both(adaptive(2), |locks, file| {
        let idle = bystander(locks, file);
        let [mut immortal, mut scanner] = several(locks);
        immortal.lock(file.key(0), Mode::X).unwrap();
        let scan = waits(scanner.lock_async(file, Mode::S));
        immortal.lock(file.key(1), Mode::X).unwrap();
        let write = waits(immortal.lock_async(file.key(2), Mode::X));
        drop(idle);
        write.result().unwrap();
        drop(immortal);
        scan.result().unwrap();
    });
}

#[test]
fn an_excused_immortal_wounds_again_one_that_recovers_and_waits() {
    both(adaptive(2), |locks, file| {
        let mut rival = bystander(locks, file);
        let statement = rival.savepoint();
        let mut immortal = begin(locks, 1);
        (0..2).for_each(|row| immortal.lock(file.key(row), Mode::X).unwrap());
        let mut write = waits(immortal.lock_async(file.key(2), Mode::X));
        rival.rollback(&statement).unwrap();
        let read = waits(rival.lock_async(file.key(3), Mode::S));
        assert_eq!(write.poll(), Poll::Pending);
        assert_eq!(abort_cause(read.result()), AbortCause::Relief);
        drop(rival);
        write.result().unwrap();
    });
}

#[test]
fn an_immortal_is_excused_once_a_hand_over_has_escalated_its_rival() {
    both(adaptive(4), |locks, file| {
        let [other, third] = ["other", "third"].map(|key| locks.resource("db").child(key));
        let [mut immortal, mut rival, mut leaver, mut starved] = several(locks);
        for (txn, table, mode) in [(&mut rival, file, Mode::S), (&mut leaver, &other, Mode::X)] {
            txn.lock(table.key(9), mode).unwrap();
            txn.unlock(table.key(9)).unwrap();
        }
        for row in 0..2 {
            immortal.lock(file.key(row), Mode::X).unwrap();
            rival.lock(other.key(row), Mode::S).unwrap();
        }
        let mut write = waits(immortal.lock_async(file.key(2), Mode::X));
        let read = waits(rival.lock_async(other.key(2), Mode::S));
        assert_eq!(write.poll(), Poll::Pending);
        assert_eq!(abort_cause(read.result()), AbortCause::Relief);
        let fed = waits(starved.lock_async(third.key(0), Mode::S));
        drop(leaver);
        fed.result().unwrap();
        write.result().unwrap();
    });
}
