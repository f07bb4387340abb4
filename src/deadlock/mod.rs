//! Finding, breaking and preventing deadlocks. Everything here runs under the wait latch.
//!
//! **Invariant: when the latch is free, the waits form no cycle.** An edge into a waiting
//! transaction appears only when a wait begins or a queue is reordered, since a waiting transaction
//! gains no lock that anyone waits for. So a new cycle passes through the waiter in question, and a
//! search from there finds it. The search reads only the logs of waiting transactions, which cannot
//! release anything, so a cycle that it finds is real.

mod graph;
mod holders;
mod prevent;
mod reorder;

pub(crate) use graph::edge;
use graph::{Cycle, Edges};
pub(crate) use holders::{Holders, blockers};
pub(crate) use prevent::{judge, reconsider, wound};

use crate::cache::{Env, Latched, alert};
use crate::error::{AbortCause, Error, WaitEdge};
use crate::table::Outcome;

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
    WoundWait,
}

/// Applies the policy to a wait that has just begun. Returns false if `judge` should run again.
pub(crate) fn begin_wait(
    env: &Env,
    latched: &mut Latched<'_>,
    cache: u32,
    policy: DeadlockPolicy,
    victim: Victim,
) -> bool {
    let judged = judge(env, latched, cache, policy);
    // Prevention leaves no cycles of its own, but meta-locks and the immortal transaction can.
    if graph::find_cycle(env, latched, cache, Edges::All).is_some() {
        while let Some(cycle) = graph::find_cycle(env, latched, cache, Edges::Held) {
            abort_one(env, latched, cycle, victim);
        }
        reorder::untangle(env, latched, cache);
    }
    judged
}

/// Fails a wait with `Error::Deadlock`.
pub(crate) fn abort(
    latched: &mut Latched<'_>,
    cache: u32,
    cause: AbortCause,
    cycle: Vec<WaitEdge>,
) -> bool {
    let Some(waiter) = latched.waiting(cache) else {
        return false;
    };
    let error = Error::Deadlock {
        resource: waiter.target.clone(),
        cause,
        cycle,
    };
    latched.counts.deadlocks += 1;
    latched.finish(cache, Outcome::Failed(error));
    true
}

/// The cycle starts with the requester.
fn abort_one(env: &Env, latched: &mut Latched<'_>, mut cycle: Cycle, victim: Victim) {
    let worthlessness = |&turn: &usize| {
        let waiter = &latched.waiters[&cycle[turn].waiter];
        let worth = match victim {
            Victim::Youngest => 0,
            Victim::Requester => i64::from(turn > 0),
            Victim::FewestLocks => waiter
                .party
                .read(env.table.reclaimer(), |_, _, _| Some(()))
                .1
                .len() as i64,
            Victim::LowestPriority => waiter.priority.into(),
        };
        (
            !waiter.party.is_alerted(alert::IMMORTAL),
            -worth,
            waiter.who,
        )
    };
    let chosen = (0..cycle.len()).max_by_key(worthlessness).unwrap_or(0);
    cycle.rotate_left(chosen);
    let edges = cycle
        .iter()
        .map(|wait| {
            edge(
                &latched.waiters[&wait.waiter],
                latched.waiters[&wait.blocker].who,
                wait.link,
            )
        })
        .collect();
    abort(latched, cycle[0].waiter, AbortCause::Cycle, edges);
}
