//! Victims, prevention, and stale edges. The schedules and the model tests have the queue rules.

use grainlock::{
    AbortCause, DeadlockPolicy, Error, LockManager, Mode, Transaction, TransactionOptions, Victim,
};

use crate::support::*;

#[test]
fn the_error_describes_the_cycle() {
    plain(|locks, table| {
        let [mut old, mut young] = several(locks);
        old.lock(table.key("a"), Mode::X).unwrap();
        young.lock(table.key("b"), Mode::X).unwrap();
        let survivor = waits(old.lock_async(table.key("b"), Mode::S));
        assert_eq!(
            young.lock(table.key("a"), Mode::X).unwrap_err().to_string(),
            "deadlock on db/t/a: chosen as the victim of a cycle; \
             T2 waits for X on db/t/a, held by T1; T1 waits for S on db/t/b, held by T2"
        );
        assert!(!survivor.is_woken(), "the victim keeps its locks");
        drop(young);
        survivor.result().unwrap();
        assert_eq!(locks.stats().deadlocks, 1);
    });
}

#[test]
fn each_policy_picks_its_own_victim() {
    use Victim::*;
    for (policy, victim) in [
        (FewestLocks, 0),
        (LowestPriority, 1),
        (Requester, 2),
        (Youngest, 3),
    ] {
        both(LockManager::builder().victim(policy), |locks, table| {
            let mut txns = [0, 1, 2, 3].map(|who| {
                let options = TransactionOptions::new()
                    .age(who)
                    .priority(-i32::from(who == 1));
                let mut txn = locks.begin_with(options);
                txn.lock(table.key(who), Mode::X).unwrap();
                if who != 0 {
                    txn.lock(table.key(who + 10), Mode::X).unwrap();
                }
                txn
            });
            let [t0, t1, t2, t3] = &mut txns;
            let mut others = vec![
                (0, waits(t0.lock_async(table.key(1), Mode::X))),
                (1, waits(t1.lock_async(table.key(2), Mode::X))),
                (3, waits(t3.lock_async(table.key(0), Mode::X))),
            ];
            if victim == 2 {
                assert_eq!(
                    abort_cause(t2.lock(table.key(3), Mode::X)),
                    AbortCause::Cycle
                );
            } else {
                others.push((2, waits(t2.lock_async(table.key(3), Mode::X))));
            }
            for (who, request) in others.iter_mut() {
                assert_eq!(
                    request.is_woken(),
                    *who == victim,
                    "T{who} under {policy:?}"
                );
            }
        });
    }
}

#[test]
fn a_retry_that_keeps_its_age_is_not_the_victim_again() {
    plain(|locks, table| {
        let age = locks.begin().age();
        std::thread::sleep(std::time::Duration::from_millis(20));
        let mut newcomer = locks.begin();
        let mut retry = locks.begin_with(TransactionOptions::new().age(age));
        retry.lock(table.key(1), Mode::X).unwrap();
        newcomer.lock(table.key(2), Mode::X).unwrap();
        let loser = waits(newcomer.lock_async(table.key(1), Mode::X));
        let _winner = waits(retry.lock_async(table.key(2), Mode::X));
        assert_eq!(abort_cause(loser.result()), AbortCause::Cycle);
    });
}

#[test]
fn of_two_begun_on_one_thread_the_later_is_younger() {
    plain(|locks, table| {
        for _ in 0..200 {
            let mut old = locks.begin();
            let mut young = locks.begin();
            old.lock(table.key(1), Mode::S).unwrap();
            young.lock(table.key(1), Mode::S).unwrap();
            let _upgrade = waits(old.lock_async(table.key(1), Mode::X));
            let result = young.lock_timeout(table.key(1), Mode::X, PATIENCE / 100);
            assert_eq!(abort_cause(result), AbortCause::Cycle);
        }
    });
}

#[test]
fn under_wait_die_only_the_older_waits() {
    both(
        LockManager::builder().deadlock(DeadlockPolicy::WaitDie),
        |locks, table| {
            let [mut old, mut holder, mut young] = several(locks);
            holder.lock(table.key(1), Mode::X).unwrap();
            assert_eq!(
                abort_cause(young.lock(table.key(1), Mode::S)),
                AbortCause::Died
            );
            let read = waits(old.lock_async(table.key(1), Mode::S));
            drop(holder);
            read.result().unwrap();
        },
    );
}

#[test]
fn a_wounded_holder_keeps_its_locks_and_fails_its_next_request() {
    both(
        LockManager::builder().deadlock(DeadlockPolicy::WoundWait),
        |locks, table| {
            let [mut old, mut young] = several(locks);
            let start = young.savepoint();
            young.lock(table.key(1), Mode::X).unwrap();
            let read = waits(old.lock_async(table.key(1), Mode::S));
            assert_eq!(
                abort_cause(young.lock(table.key(2), Mode::X)),
                AbortCause::Wounded
            );
            assert!(!read.is_woken());
            young.rollback(&start).unwrap();
            read.result().unwrap();
            assert_eq!(young.lock(table.key(2), Mode::X), Ok(()));
        },
    );
}

#[test]
fn edges_follow_a_hand_over() {
    plain(|locks, table| {
        let [mut first, mut second, mut third] = several(locks);
        first.lock(table.key(1), Mode::X).unwrap();
        third.lock(table.key(2), Mode::X).unwrap();
        let next = waits(second.lock_async(table.key(1), Mode::X));
        let last = waits(third.lock_async(table.key(1), Mode::X));
        first.unlock(table.key(1)).unwrap();
        next.result().unwrap();
        assert_eq!(locks.blockers(3), [2]);
        // An edge to the former holder would make this a cycle.
        let _waits = waits(first.lock_async(table.key(2), Mode::X));
        assert!(!last.is_woken());
        // And without an edge to the new holder, this one would be missed.
        let _closes = waits(second.lock_async(table.key(2), Mode::X));
        assert_eq!(abort_cause(last.result()), AbortCause::Cycle);
    });
}

#[test]
fn a_reused_transaction_inherits_no_edge_and_no_wound() {
    for policy in [DeadlockPolicy::Detect, DeadlockPolicy::WoundWait] {
        both(LockManager::builder().deadlock(policy), |locks, table| {
            let [mut stays, mut waiter, mut ends] = several(locks);
            stays.lock(table.key(1), Mode::S).unwrap();
            ends.lock(table.key(1), Mode::S).unwrap();
            waiter.lock(table.key(2), Mode::X).unwrap();
            let write = waits(waiter.lock_async(table.key(1), Mode::X));
            drop(ends);
            let mut again = begin(locks, 3);
            again.lock(table.key(3), Mode::X).unwrap();
            let read = waits(again.lock_async(table.key(2), Mode::S));
            assert!(!write.is_woken() && !read.is_woken());
            assert_eq!((locks.blockers(2), locks.stats().deadlocks), (vec![1], 0));
        });
    }
}

#[test]
fn transactions_with_one_id_still_conflict() {
    plain(|locks, table| {
        let mut one = begin(locks, 1);
        let mut twin = begin(locks, 1);
        one.lock(table.key(1), Mode::X).unwrap();
        twin.lock(table.key(2), Mode::X).unwrap();
        assert_eq!(twin.try_lock(table.key(1), Mode::S), Err(Error::Busy));
    });
}

#[test]
fn a_wounded_holder_is_granted_nothing_as_another_fails_ahead_of_it() {
    for ages in [[2, 3], [3, 2]] {
        let builder = LockManager::builder().deadlock(DeadlockPolicy::WoundWait);
        both(builder, |locks, table| {
            let mut oldest = begin(locks, 1);
            // The order of their caches must not matter.
            let mut others = ages.map(|age| begin(locks, age));
            others.sort_by_key(|txn| txn.age());
            let [writer, reader] = &mut others;
            oldest.lock(table.key(1), Mode::S).unwrap();
            writer.lock(table.key(2), Mode::S).unwrap();
            reader.lock(table.key(2), Mode::S).unwrap();
            let write = waits(writer.lock_async(table.key(1), Mode::X));
            let read = waits(reader.lock_async(table.key(1), Mode::S));
            let _request = waits(oldest.lock_async(table.key(2), Mode::X));
            assert_eq!(holdings(locks, 3), ["IS db", "IS db/t", "S db/t/2"]);
            assert_eq!(abort_cause(write.result()), AbortCause::Wounded);
            assert_eq!(abort_cause(read.result()), AbortCause::Wounded);
        });
    }
}

/// A search reads a log of up to 4,096 entries, and looks the awaited resources up in a longer one.
#[test]
fn a_cycle_is_found_through_any_lock_of_a_large_transaction() {
    for (rows, is_large_last) in [(4_000, true), (4_200, true), (4_200, false)] {
        plain(|locks, table| {
            let [mut large, mut reader] = several(locks);
            let theirs = locks.resource("theirs");
            let [own, joined, page, last] = [0, 1, 2, rows].map(|key| table.child(key));
            reader.lock(&joined, Mode::S).unwrap();
            large.lock(&own, Mode::X).unwrap();
            large.lock(&joined, Mode::S).unwrap();
            large.lock(table.key(2).key(0), Mode::X).unwrap();
            (3..=rows).for_each(|row| large.lock(table.key(row), Mode::X).unwrap());
            drop(reader);
            for awaited in [&own, &joined, &page, &last, table] {
                let mut small = begin(locks, 3);
                small.lock(&theirs, Mode::X).unwrap();
                let point = large.savepoint();
                let mut requests = [
                    Waiting::new(large.lock_async(&theirs, Mode::X)),
                    Waiting::new(async move { small.lock_async(awaited, Mode::X).await }),
                ];
                assert!(requests[usize::from(is_large_last)].poll().is_pending());
                _ = requests[usize::from(!is_large_last)].poll();
                drop(requests);
                large.rollback(&point).unwrap();
            }
            assert_eq!(locks.stats().deadlocks, 5);
        });
    }
}

/// Past 16 waiters a search first walks forwards, through at most 16 queues.
#[test]
fn a_chain_ahead_of_a_crowd_is_a_deadlock_exactly_if_it_closes() {
    for crowd in [0, 14, 15, 16, 17, 60] {
        for length in [1, 2, 15, 16, 17, 40] {
            plain(|locks, table| {
                let hold = |row: u64| {
                    let mut txn = begin(locks, row + 1);
                    txn.lock(table.key(row), Mode::X).unwrap();
                    txn
                };
                let ask = |mut txn: Transaction, row: u64| {
                    Waiting::new(async move { txn.lock_async(table.key(row), Mode::X).await })
                };
                let mut chain: Vec<_> = (0..=length).map(hold).collect();
                let ends = (0..crowd).flat_map(|_| [0, length]);
                let mut waiting: Vec<_> = ends.map(|row| ask(locks.begin(), row)).collect();
                let last = chain.pop().unwrap();
                // From the far end, so that the first sees the whole chain ahead of it.
                let links = chain.into_iter().enumerate().rev();
                waiting.extend(links.map(|(row, txn)| ask(txn, row as u64 + 1)));
                assert!(waiting.iter_mut().all(|it| it.poll().is_pending()));
                assert_eq!(locks.stats().deadlocks, 0);
                waiting.push(ask(last, 0));
                assert!(waiting.last_mut().unwrap().poll().is_ready());
                assert_eq!(locks.stats().deadlocks, 1);
            });
        }
    }
}

/// The first victim is in the middle of its cycle. The requester is the youngest of a second cycle, and its
/// abort spares the youngest of a third.
#[test]
fn each_victim_is_chosen_as_by_a_fresh_search() {
    plain(|locks, table| {
        let [mut requester, v1, v2, v3, b, c] = [5, 9, 1, 2, 3, 8].map(|age| begin(locks, age));
        requester.lock(table.key("r"), Mode::X).unwrap();
        let ask = |mut txn: Transaction, held: &'static str, wanted: &'static str| {
            txn.lock(table.key(held), Mode::S).unwrap();
            waits(async move { txn.lock_async(table.key(wanted), Mode::X).await })
        };
        let steps = [
            (v1, "v", "r"),
            (v2, "v", "r"),
            (v3, "w", "r"),
            (b, "x", "v"),
            (c, "x", "w"),
        ];
        let waiting = steps.map(|(txn, held, wanted)| ask(txn, held, wanted));
        assert_eq!(
            abort_cause(requester.lock(table.key("x"), Mode::X)),
            AbortCause::Cycle
        );
        let woken = waiting.each_ref().map(Waiting::is_woken);
        assert_eq!(woken, [true, false, false, false, false]);
    });
}
