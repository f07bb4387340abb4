//! Finding, breaking and preventing deadlocks.
//!
//! **Invariant: every cycle of waits passes through a waiter whose search has yet to find it.** An
//! edge into a waiting transaction appears only when a wait begins or a queue is reordered, since a
//! waiting transaction gains no lock that anyone waits for. Each wait is made known, then fenced, and
//! then searched from, so the last wait of a cycle sees all the others.
//!
//! **Invariant: nobody is aborted for a cycle that was not seen in a view.** The first search latches
//! one queue at a time. If it finds a cycle, a second one looks in a view. That makes its cycle
//! only of transactions that it keeps waiting, which cannot release anything, so the cycle is real.

mod ahead;
mod graph;
pub(crate) mod holders;
mod prevent;
mod reorder;

use std::collections::BTreeSet;
use std::sync::Arc;

pub(crate) use graph::edge;
use graph::{Cycle, Edges, Wait, find_cycle, find_cycle_that};
pub(crate) use prevent::{judge, judge_by, reconsider, wound};

use crate::cache::{Cache, Env};
use crate::error::{AbortCause, Error, WaitEdge};
use crate::table::{Event, Local, Outcome, Waiter, Waits};

/// Which member of a cycle gives way. Ties go against the youngest.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Victim {
    /// The youngest. A retried transaction that keeps its age therefore cannot starve.
    #[default]
    Youngest,
    /// The one whose request closed the cycle.
    Requester,
    /// The one that holds the fewest locks.
    FewestLocks,
    /// The one with the lowest [priority](crate::TransactionOptions::priority).
    LowestPriority,
}

/// How deadlocks are dealt with.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum DeadlockPolicy {
    /// Anyone may wait, and a cycle is broken when the wait that closes it begins.
    #[default]
    Detect,
    /// A transaction fails instead of waiting for an older one.
    WaitDie,
    /// A transaction that an older one waits for is wounded: its present or next request fails.
    /// A wound does not reach into other managers, so this prevents no deadlock between them.
    WoundWait,
}

/// A manager's two settings.
#[derive(Clone, Copy)]
pub(crate) struct Rules {
    pub policy: DeadlockPolicy,
    pub victim: Victim,
}

/// Applies the rules to a wait that has just begun. Returns false if `judge` should run again.
pub(crate) fn begin_wait(
    env: &Env,
    local: &mut Local,
    cache: &Cache,
    waiter: &Waiter,
    rules: Rules,
) -> bool {
    let judged = judge(env, local, cache, waiter, rules.policy);
    // Prevention leaves no cycles of its own, but meta-locks and the immortal transaction can.
    env.table
        .waits(local, |waits| resolve(env, waits, cache, waiter, rules));
    judged
}

/// Ends every cycle through a wait.
pub(crate) fn resolve(
    env: &Env,
    waits: &mut Waits<'_>,
    cache: &Cache,
    waiter: &Waiter,
    rules: Rules,
) {
    let edges = if waiter.is_cleared() {
        Edges::All
    } else {
        Edges::Earlier
    };
    if find_cycle(env, waits, cache, waiter, edges).is_some() {
        waits.viewed(|waits| {
            if waits.is_waiting(waiter) {
                prevent::judge_cycles(env, waits, cache, waiter, rules.policy);
                break_cycles(env, waits, cache, rules.victim);
                reorder::untangle(env, waits, cache, rules.victim);
            }
        });
    }
    waiter.clear();
}

/// Fails a wait with `Error::Deadlock`. Returns false if it had ended.
pub(crate) fn abort(waits: &mut Waits<'_>, waiter: &Waiter, cause: AbortCause) -> bool {
    abort_if(waits, waiter, Vec::new(), || Some(cause))
}

/// As `abort`, if there is a cause while the wait cannot end otherwise.
fn abort_if(
    waits: &mut Waits<'_>,
    waiter: &Waiter,
    cycle: Vec<WaitEdge>,
    cause: impl FnOnce() -> Option<AbortCause>,
) -> bool {
    let table = waits.table;
    waits.finish_by(waiter, || {
        let cause = cause()?;
        let resource = waiter.target.clone();
        table.count(Event::Deadlock, 1);
        Some(Outcome::from(Error::Deadlock {
            resource,
            cause,
            cycle,
        }))
    })
}

/// The record of a transaction that the caller's view keeps waiting.
fn record_of(cache: &Cache) -> Arc<Waiter> {
    cache.desk.get().expect("a waiter's record is on its desk")
}

/// Aborts victims until no cycle of waits for held locks passes through a transaction.
fn break_cycles(env: &Env, waits: &mut Waits<'_>, cache: &Cache, victim: Victim) {
    let Some(waiter) = cache.desk.get().filter(|waiter| waits.is_waiting(waiter)) else {
        return;
    };
    loop {
        // One search serves for many victims, as long as each closed its own cycle and is in no later one.
        // Until then it comes to the cycles in the order that fresh searches would.
        let mut victims = BTreeSet::new();
        find_cycle_that(env, waits, cache, &waiter, Edges::Held, |waits, cycle| {
            if (cycle.iter()).any(|wait| victims.contains(&wait.waiter.number)) {
                return true;
            }
            let chosen = abort_one(env, waits, cycle.clone(), victim);
            victims.insert(chosen);
            chosen != cycle[0].blocker.number
        });
        if victims.is_empty() {
            return;
        }
    }
}

/// The cycle starts with the one who found it. Returns the number of the victim's cache.
fn abort_one(env: &Env, waits: &mut Waits<'_>, mut cycle: Cycle<'_>, victim: Victim) -> u32 {
    let mut waiters: Vec<_> = cycle.iter().map(|wait| record_of(wait.waiter)).collect();
    // Another may have closed it, and be searching too.
    let requester = (0..cycle.len())
        .filter(|&turn| turn == 0 || !waiters[turn].is_cleared())
        .max_by_key(|&turn| waiters[turn].began);
    let worthlessness = |&turn: &usize| {
        let Wait { waiter: cache, .. } = cycle[turn];
        let worth = match victim {
            // Among immortals only age counts.
            _ if cache.is_immortal() => 0,
            Victim::Youngest => 0,
            Victim::Requester => i64::from(Some(turn) != requester),
            Victim::FewestLocks => cache.count_where(env.table.reclaimer(), |_| true) as i64,
            Victim::LowestPriority => waiters[turn].priority.into(),
        };
        (!cache.is_immortal(), -worth, waiters[turn].who)
    };
    let chosen = (0..cycle.len()).max_by_key(worthlessness).unwrap_or(0);
    cycle.rotate_left(chosen);
    waiters.rotate_left(chosen);
    let edges = (cycle.iter().enumerate())
        .map(|(turn, wait)| {
            edge(
                &waiters[turn],
                waiters[(turn + 1) % cycle.len()].who,
                wait.link,
            )
        })
        .collect();
    abort_if(waits, &waiters[0], edges, || Some(AbortCause::Cycle));
    waiters[0].who.cache
}
