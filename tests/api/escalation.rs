//! The model and the adaptive policy of "A Formal Approach to Lock Escalation".

use std::task::Poll;
use std::time::Duration;

use grainlock::{
    Builder, Error, Escalation, FileInfo, FileState, Gap, LockManager, Mode, Request, Resource,
    Transaction, Wait, WaitReason,
};

use crate::support::*;

pub(crate) fn adaptive(budget: usize) -> Builder {
    LockManager::builder()
        .budget(budget)
        .escalation(Escalation::Adaptive)
}

fn global(budget: usize) -> Builder {
    LockManager::builder()
        .budget(budget)
        .escalation(Escalation::Global)
}

fn info(locks: &LockManager, file: &Resource) -> FileInfo {
    (locks.files().files.into_iter())
        .find(|info| info.resource == file.path())
        .unwrap()
}

pub(crate) fn reasons(locks: &LockManager) -> Vec<WaitReason> {
    locks
        .snapshot()
        .waiters
        .iter()
        .map(|waiter| waiter.reason)
        .collect()
}

/// Transactions 1 and 2, which write `rows` rows of one file between them, so that neither can
/// escalate.
pub(crate) fn crowd(locks: &LockManager, file: &Resource, rows: usize) -> [Transaction; 2] {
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
fn a_rollback_undoes_an_escalation_of_a_semi_escalated_file() {
    both(adaptive(20), |locks, crowded| {
        let quiet = locks.resource("db").child("quiet");
        let mut reader = begin(locks, 3);
        reader.lock(quiet.key(1), Mode::S).unwrap();
        let writers = crowd(locks, crowded, 18);
        assert!(info(locks, &quiet).semi_escalated);
        let point = reader.savepoint();
        reader.escalate(&quiet).unwrap();
        reader.rollback(&point).unwrap();
        drop(writers);
        assert_eq!(reader.held(&quiet), Mode::IS);
        assert_eq!(reader.held(quiet.key(1)), Mode::S);
    });
}

#[test]
fn a_rollback_undoes_an_escalation_that_waited_on_a_semi_escalated_file() {
    both(adaptive(20), |locks, crowded| {
        let quiet = locks.resource("db").child("quiet");
        let mut first = begin(locks, 3);
        let mut second = begin(locks, 4);
        first.lock(quiet.key(1), Mode::S).unwrap();
        second.lock(&quiet, Mode::IS).unwrap();
        let writers = crowd(locks, crowded, 17);
        assert!(info(locks, &quiet).semi_escalated);
        first.lock(quiet.key(1), Mode::X).unwrap();
        let point = first.savepoint();
        let escalation = waits(first.escalate_async(&quiet, Wait::Forever));
        drop(second);
        escalation.result().unwrap();
        assert_eq!(first.held(&quiet), Mode::X);
        first.rollback(&point).unwrap();
        drop(writers);
        assert_eq!(first.held(&quiet), Mode::IX);
        assert_eq!(first.held(quiet.key(1)), Mode::X);
    });
}

#[test]
fn a_policys_escalation_outlasts_a_failed_request_that_strengthened_the_file() {
    let per_file = LockManager::builder().escalation(Escalation::PerFile(1));
    for (builder, rows) in [(adaptive(40), 37), (per_file, 0)] {
        both(builder, |locks, crowded| {
            let [quiet, taken] = ["quiet", "taken"].map(|name| locks.resource(name));
            let mut reader = begin(locks, 3);
            let mut holder = begin(locks, 4);
            reader.lock(quiet.key(1), Mode::S).unwrap();
            holder.lock(&taken, Mode::X).unwrap();
            let writers = crowd(locks, crowded, rows);
            assert_eq!(info(locks, &quiet).semi_escalated, rows > 0);
            let batch = [
                (quiet.clone(), Mode::N.with_gap(Gap::S)),
                (quiet.child(2), Mode::S),
                (taken, Mode::S),
            ];
            assert_eq!(reader.lock_all(batch, Wait::Never), Err(Error::Busy));
            drop(writers);
            assert_eq!(
                (locks.stats().escalations, reader.held(&quiet)),
                (1, Mode::S)
            );
        });
    }
}

#[test]
fn a_rollback_keeps_a_policys_escalation_unless_it_takes_the_intention_lock() {
    for (first, left) in [(Mode::X, Mode::X), (Mode::S, Mode::IS)] {
        both(
            LockManager::builder().escalation(Escalation::PerFile(2)),
            |locks, file| {
                let mut txn = locks.begin();
                txn.lock(file.key(1), first).unwrap();
                let point = txn.savepoint();
                txn.lock(file, Mode::N.with_gap(Gap::S)).unwrap();
                (2..4).for_each(|row| txn.lock(file.key(row), Mode::X).unwrap());
                assert_eq!(txn.held(file).node(), Mode::X);
                txn.rollback(&point).unwrap();
                assert_eq!((txn.held(file), txn.held(file.key(1))), (left, first));
            },
        );
    }
}

#[test]
fn a_policys_escalation_goes_with_the_coarse_lock_that_let_it_pass_a_waiter() {
    both(global(10), |locks, file| {
        let [mut reader, mut writer, mut other] = several(locks);
        (0..5).for_each(|row| reader.lock(file.key(row), Mode::S).unwrap());
        let point = reader.savepoint();
        reader.lock(file, Mode::S).unwrap();
        let write = waits(writer.lock_async(file.key(9), Mode::X));
        (0..4).for_each(|root| other.lock(locks.resource(root), Mode::X).unwrap());
        assert_eq!(locks.stats().escalations, 1);
        drop(other);
        reader.rollback(&point).unwrap();
        assert_eq!(
            (reader.held(file), reader.held(file.key(0))),
            (Mode::IS, Mode::S)
        );
        write.result().unwrap();
    });
}

#[test]
fn a_weaker_semi_escalation_does_not_make_a_stronger_escalation_stay() {
    both(adaptive(20), |locks, crowded| {
        // A root, so that the policy has no level above it to choose.
        let file = &locks.resource("file");
        let [mut holder, mut reader, mut passer, mut one, mut many] = several(locks);
        holder.lock(file.key(1), Mode::S).unwrap();
        one.lock(crowded.key(100), Mode::X).unwrap();
        (0..17).for_each(|row| many.lock(crowded.key(row), Mode::X).unwrap());
        // Its IS keeps the policy from raising the semi-escalation.
        passer.lock(file.key(5), Mode::S).unwrap();
        holder.lock(file.key(1), Mode::X).unwrap();
        many.unlock(crowded.key(16)).unwrap();
        assert_eq!(holder.held(file), Mode::SIX);
        let point = holder.savepoint();
        let coarse = waits(holder.lock_async(file, Mode::X));
        drop(passer);
        coarse.result().unwrap();
        let read = waits(reader.lock_async(file.key(9), Mode::S));
        (0..18).for_each(|row| many.try_lock(crowded.key(row), Mode::X).unwrap());
        assert_eq!(locks.stats().escalations, 1);
        drop((one, many));
        holder.rollback(&point).unwrap();
        assert_eq!(holder.held(file), Mode::IX);
        read.result().unwrap();
    });
}

#[test]
fn a_rollback_keeps_a_policys_escalation_if_the_coarse_lock_stays() {
    both(global(10), |locks, _| {
        let file = &locks.resource("file");
        let [mut reader, mut other] = several(locks);
        (0..5).for_each(|row| reader.lock(file.key(row), Mode::S).unwrap());
        (reader.lock_with(file, Request::new(Mode::S).short())).unwrap();
        let point = reader.savepoint();
        reader.lock(file, Mode::IS.with_gap(Gap::S)).unwrap();
        (0..4).for_each(|root| other.lock(locks.resource(root), Mode::X).unwrap());
        assert_eq!(locks.stats().escalations, 1);
        drop(other);
        reader.rollback(&point).unwrap();
        reader.release_short();
        assert_eq!(reader.held(file), Mode::S);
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
fn a_higher_level_is_escalated_when_no_file_can_be() {
    both(adaptive(4), |locks, _| {
        let db = locks.resource("db");
        let mut txn = locks.begin();
        (0..50).for_each(|table| txn.try_lock(db.key(table), Mode::X).unwrap());
        assert_eq!(txn.held(&db), Mode::X);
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
