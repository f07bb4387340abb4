//! Wait-die, wound-wait, and the immortal transaction's right of way.
//!
//! Both policies let waits point only one way in age. A wait is judged when it begins, against
//! holders and earlier waiters alike. An upgrade that goes ahead of waiters makes them wait for it,
//! so those waits are judged then as well.

use std::sync::Arc;

use super::graph::{Edges, Link, waiters_for};
use super::holders::{Holders, blockers};
use super::{DeadlockPolicy, abort};
use crate::cache::{Cache, Env, Latched, Waiter, alert};
use crate::error::AbortCause;
use crate::sync::Ordering::Relaxed;
use crate::table::Spot;

/// Makes a transaction's present or next request fail. It holds or awaits a lock with a queue.
pub(crate) fn wound(latched: &mut Latched<'_>, cache: &Cache, cause: AbortCause) {
    // Relaxed: alerts are written under the wait latch.
    cache.alerts.fetch_or(
        if cause == AbortCause::Relief {
            alert::RELIEVED
        } else {
            alert::WOUNDED
        },
        Relaxed,
    );
    abort(latched, cache.number, cause, Vec::new());
}

/// Judges a wait. Returns false if a holder could not be identified yet.
pub(crate) fn judge(
    env: &Env,
    latched: &mut Latched<'_>,
    number: u32,
    policy: DeadlockPolicy,
) -> bool {
    let Some(waiter) = latched.waiting(number) else {
        return true;
    };
    let cache = Arc::clone(&waiter.party);
    let me = waiter.who;
    let immortal = cache.is_alerted(alert::IMMORTAL);
    if policy == DeadlockPolicy::WoundWait && !immortal {
        reconsider(env, latched, &cache, policy);
    }
    if let Some(cause) = cache.doom() {
        abort(latched, number, cause, Vec::new());
    }
    let Some(
        waiter @ &Waiter {
            spot: Spot::Queue { slot, .. },
            ..
        },
    ) = latched.waiting(number)
    else {
        return true;
    };
    if policy == DeadlockPolicy::Detect && !immortal {
        return true;
    }
    let holders = Holders::of(env, latched, std::iter::once(slot));
    let complete = holders.are_complete(latched);
    let blockers: Vec<_> = blockers(latched, &holders, waiter, false)
        .into_iter()
        .map(|(cache, who, link)| (Arc::clone(cache), who, link))
        .collect();
    if policy == DeadlockPolicy::WaitDie && !immortal {
        if blockers.iter().any(|&(_, who, _)| who < me) {
            abort(latched, number, AbortCause::Died, Vec::new());
        } else {
            reconsider(env, latched, &cache, policy);
        }
        return complete;
    }
    // Waiters go first, from the back, so that none is granted only to be wounded.
    for (blocker, who, _) in blockers
        .iter()
        .filter(|b| b.2 == Link::Queued)
        .chain(blockers.iter().filter(|b| b.2 != Link::Queued))
    {
        // Once granted, the queue may be gone, and then nothing keeps a holder from ending.
        if latched.waiting(number).is_none() {
            break;
        } else if immortal {
            wound(latched, blocker, AbortCause::Relief);
        } else if *who > me && !blocker.is_alerted(alert::IMMORTAL) {
            wound(latched, blocker, AbortCause::Wounded);
        }
    }
    complete
}

/// Judges the waits for one transaction, which may wound it.
pub(crate) fn reconsider(
    env: &Env,
    latched: &mut Latched<'_>,
    cache: &Cache,
    policy: DeadlockPolicy,
) {
    let me = cache.identity();
    for number in waiters_for(env, latched, cache, Edges::All)
        .into_iter()
        .rev()
    {
        let Some(waiter) = latched.waiting(number) else {
            continue;
        };
        match policy {
            _ if waiter.party.is_alerted(alert::IMMORTAL) => {
                wound(latched, cache, AbortCause::Relief)
            }
            DeadlockPolicy::WaitDie if waiter.who > me => {
                abort(latched, number, AbortCause::Died, Vec::new());
            }
            DeadlockPolicy::WoundWait if waiter.who < me && !cache.is_alerted(alert::IMMORTAL) => {
                wound(latched, cache, AbortCause::Wounded)
            }
            _ => {}
        }
    }
}
