//! Relief: what the adaptive policy does when all who hold the budget are blocked.

use std::task::Poll;

use grainlock::{
    AbortCause, DeadlockPolicy, Error, LockManager, Mode, Resource, Transaction, WaitReason,
};

use crate::escalation::{adaptive, crowd, reasons};
use crate::support::*;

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

/// Transaction 9, which holds X on a root, and no budget.
fn owner_of(locks: &LockManager, root: &Resource) -> Transaction {
    let mut txn = begin(locks, 9);
    txn.lock(root.key(0), Mode::X).unwrap();
    txn.escalate(root).unwrap();
    txn
}

/// Writes rows of a file until it has six.
fn use_up(txn: &mut Transaction, file: &Resource) {
    (0..6).for_each(|row| txn.try_lock(file.key(row), Mode::X).unwrap());
}

#[test]
fn an_immortal_with_no_budget_does_not_stall_one_that_holds_it_all() {
    for immortal_waits in [false, true] {
        both(adaptive(6), |locks, file| {
            let shelf = locks.resource("shelf");
            let _idle = owner_of(locks, &shelf);
            let mut immortal = immortal(locks);
            let _read = immortal_waits.then(|| waits(immortal.lock_async(shelf.key(0), Mode::S)));

            let (mut holder, mut rival) = (begin(locks, 3), begin(locks, 4));
            holder.lock(file.key(0), Mode::X).unwrap();
            let doomed = waits(rival.lock_async(file.key(0), Mode::S));
            use_up(&mut holder, file);
            let write = waits(holder.lock_async(file.key(6), Mode::X));
            assert_eq!(abort_cause(doomed.result()), AbortCause::Relief);
            drop(rival);
            write.result().unwrap();
        });
    }
}

#[test]
fn one_that_holds_the_budget_passes_a_queue_beside_an_idle_immortal() {
    both(adaptive(6), |locks, file| {
        let _idle = immortal(locks);
        let (mut holder, mut scanner) = (begin(locks, 3), begin(locks, 4));
        holder.lock(file.key(0), Mode::X).unwrap();
        let scan = waits(scanner.lock_async(file, Mode::S));
        use_up(&mut holder, file);
        holder.lock_timeout(file.key(6), Mode::X, PATIENCE).unwrap();
        drop(holder);
        scan.result().unwrap();
    });
}

#[test]
fn one_that_has_the_budget_in_roots_gets_a_file_beside_an_idle_immortal() {
    both(adaptive(6), |locks, file| {
        let _idle = immortal(locks);
        let mut holder = begin(locks, 3);
        (0..6).for_each(|root| holder.lock(locks.resource(root), Mode::X).unwrap());
        holder.lock_timeout(file.key(0), Mode::X, PATIENCE).unwrap();
        assert_eq!((holder.held(file), locks.stats().reliefs), (Mode::X, 2));
    });
}

#[test]
fn of_two_immortals_only_the_older_wounds_the_other() {
    for policy in [DeadlockPolicy::Detect, DeadlockPolicy::WoundWait] {
        both(adaptive(6).deadlock(policy), |locks, _| {
            let (archive, shelf) = (locks.resource("archive"), locks.resource("shelf"));
            let idle = owner_of(locks, &shelf);
            let mut older = immortal(locks);
            let read = waits(older.lock_async(shelf.key(0), Mode::S));
            let mut younger = begin(locks, 3);
            use_up(&mut younger, &archive);
            // It cannot escalate past the other's intention lock.
            let doomed = waits(younger.lock_async(archive.key(6), Mode::X));
            assert_eq!(locks.stats().reliefs, 2);
            assert!(!read.is_woken() && !doomed.is_woken());
            drop(idle);
            read.result().unwrap();

            let write = waits(older.lock_async(archive.key(0), Mode::X));
            assert_eq!(abort_cause(doomed.result()), AbortCause::Relief);
            drop(younger);
            write.result().unwrap();
        });
    }
}

#[test]
fn an_immortal_that_passes_an_older_one_is_wounded() {
    both(adaptive(6), |locks, _| {
        let shelf = locks.resource("shelf");
        let mut older = immortal(locks);
        let mut younger = begin(locks, 3);
        (0..6).for_each(|root| younger.lock(locks.resource(root), Mode::X).unwrap());
        younger.lock(locks.resource("own").key(0), Mode::X).unwrap();
        (0..6).for_each(|root| younger.unlock(locks.resource(root)).unwrap());
        assert_eq!(locks.stats().reliefs, 2);

        let mut reader = begin(locks, 9);
        reader.lock(&shelf, Mode::S).unwrap();
        let write = waits(older.lock_async(&shelf, Mode::X));
        younger.lock(&shelf, Mode::S).unwrap();
        drop(reader);
        let next = younger.try_lock(locks.resource("next"), Mode::S);
        assert_eq!(abort_cause(next), AbortCause::Relief);
        drop(younger);
        write.result().unwrap();
    });
}

#[test]
fn a_withdrawn_request_keeps_a_grant_that_a_survey_has_logged() {
    both(adaptive(5), |locks, file| {
        let [mut holder, mut txn] = several(locks);
        holder.lock(file.key(0), Mode::X).unwrap();
        let canceller = txn.canceller();
        let write = waits(txn.lock_async(file.key(0), Mode::X));
        drop(holder);
        locks.files();
        canceller.withdrawing(|| write.result()).unwrap();
        assert_eq!(txn.held(file.key(0)), Mode::X);
    });
}

#[test]
fn a_withdrawn_request_sets_off_no_escalation() {
    both(adaptive(3), |locks, file| {
        let other = locks.resource("other");
        let [mut txn, mut scanner, mut writer] = several(locks);
        scanner.lock(file, Mode::S).unwrap();
        let canceller = txn.canceller();
        let write = waits(txn.lock_async(file.key(1), Mode::X));
        drop(scanner);
        (0..3).for_each(|row| writer.lock(other.key(row), Mode::X).unwrap());
        let outcome = canceller.withdrawing(|| write.result());
        assert!(
            matches!(outcome, Err(Error::Cancelled { .. })),
            "{outcome:?}"
        );
        assert_eq!((txn.lock_count(), writer.held(&other)), (0, Mode::IX));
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
