//! Wait-die, wound-wait, and the immortal transaction's right of way.
//!
//! Both policies let waits point only one way in age. A wait is judged when it begins, against
//! holders and earlier waiters alike. An upgrade that goes ahead of waiters makes them wait for it,
//! so those waits are judged then as well.

use std::cmp::Reverse;

use super::graph::{Edges, Link, find_cycle, waiters_for};
use super::holders::{self, Holder, blockers};
use super::{DeadlockPolicy, abort, abort_if, record_of};
use crate::cache::{Cache, Env, alert};
use crate::error::AbortCause;
use crate::table::{Identity, Local, Spot, Waiter, Waits};

/// Makes a transaction's present or next request fail.
pub(crate) fn wound(waits: &mut Waits<'_>, cache: &Cache, who: Identity, cause: AbortCause) {
    cache.alert(who, alert_for(cause));
    abort_if_doomed(waits, cache);
}

fn alert_for(cause: AbortCause) -> u64 {
    match cause {
        AbortCause::Relief => alert::RELIEVED,
        _ => alert::WOUNDED,
    }
}

fn abort_if_doomed(waits: &mut Waits<'_>, cache: &Cache) {
    if let Some(waiter) = cache.desk.get().filter(|_| cache.doom().is_some()) {
        // It may have rolled back and recovered before this wait.
        abort_if(waits, &waiter, Vec::new(), || cache.doom());
    }
}

/// Judges a wait. Returns false if a holder could not be identified yet. The caller has no cache's
/// latch, and is in no view.
pub(crate) fn judge(
    env: &Env,
    local: &mut Local,
    cache: &Cache,
    waiter: &Waiter,
    policy: DeadlockPolicy,
) -> bool {
    if policy == DeadlockPolicy::Detect && !cache.has_alerts() {
        return true;
    }
    let needs_holders = matches!(waiter.spot, Spot::Queue(_))
        && waiter.is_waiting()
        && (policy != DeadlockPolicy::Detect || cache.is_immortal());
    let holders = match needs_holders {
        true => holders::find(env, local, waiter, waiter.to.conflicts()),
        false => Vec::new(),
    };
    (env.table).waits(local, |waits| {
        judge_by(env, waits, cache, waiter, policy, &holders)
    })
}

/// As `judge`, given those who held the waiter's resource a moment ago.
pub(crate) fn judge_by(
    env: &Env,
    waits: &mut Waits<'_>,
    cache: &Cache,
    waiter: &Waiter,
    policy: DeadlockPolicy,
    holders: &[Holder],
) -> bool {
    if !waiter.is_waiting() {
        return true;
    }
    let immortal = cache.is_immortal();
    if policy == DeadlockPolicy::WoundWait && !immortal {
        reconsider(env, waits, cache, waiter.who, policy);
    }
    abort_if_doomed(waits, cache);
    if !matches!(waiter.spot, Spot::Queue(_)) || (policy == DeadlockPolicy::Detect && !immortal) {
        return true;
    }
    let dies = policy == DeadlockPolicy::WaitDie && !immortal;
    let cause = if immortal {
        AbortCause::Relief
    } else {
        AbortCause::Wounded
    };
    let table = waits.table;
    let mut confirmed = Vec::new();
    let confirmed = &mut confirmed;
    let verdict = waits.at_waiter(waiter, move |latched, _| {
        let complete;
        (*confirmed, complete) =
            holders::check(table, latched, holders, waiter, waiter.to.conflicts());
        let confirmed: &[Holder] = confirmed;
        latched.suspect = confirmed.first().map_or(latched.suspect, |it| it.who.cache);
        let mut wrong = blockers(latched, confirmed, waiter, false);
        wrong.retain(|blocker| match dies {
            true => blocker.who < waiter.who,
            false => {
                cache.outranks(blocker.cache)
                    || (blocker.who > waiter.who && !blocker.cache.is_immortal())
            }
        });
        // Under the latch, so that the waiter still waits. A holder that leaves at this very moment
        // is wounded all the same.
        for blocker in wrong.iter().filter(|_| !dies) {
            blocker.cache.alert(blocker.who, alert_for(cause));
        }
        (complete, wrong)
    });
    let Some((complete, mut wrong)) = verdict else {
        return true;
    };
    if !dies {
        // From the back of each queue that they wait in, so that none is granted only to be wounded.
        wrong.sort_by_cached_key(|it| Reverse(it.cache.desk.get().map(|waiter| waiter.rank())));
        wrong.iter().for_each(|it| abort_if_doomed(waits, it.cache));
    } else if wrong.is_empty() {
        // Those behind it that came later judge their own waits.
        if waiter.overtakes || waiter.is_cleared() {
            reconsider(env, waits, cache, waiter.who, policy);
        }
    } else {
        abort(waits, waiter, AbortCause::Died);
    }
    complete
}

/// Judges the waits for one transaction, which may wound it.
pub(crate) fn reconsider(
    env: &Env,
    waits: &mut Waits<'_>,
    cache: &Cache,
    me: Identity,
    policy: DeadlockPolicy,
) {
    for standing in waiters_for(env, waits, cache, Edges::All).into_iter().rev() {
        let other = Cache::of(standing.party);
        let is_same = |waiter: &Waiter| {
            waiter.is_waiting()
                && waiter.spot == Spot::Queue(standing.slot.id())
                && waiter.to == standing.to
        };
        let Some(waiter) = other.desk.get().filter(|waiter| is_same(waiter)) else {
            continue;
        };
        if other.outranks(cache) {
            wound(waits, cache, me, AbortCause::Relief);
        } else if !other.is_immortal() {
            enforce(waits, &waiter, (cache, me), policy);
        }
    }
}

/// Ends a wait that points the wrong way in age, and returns whether it did so.
fn enforce(
    waits: &mut Waits<'_>,
    waiter: &Waiter,
    (blocker, who): (&Cache, Identity),
    policy: DeadlockPolicy,
) -> bool {
    match policy {
        DeadlockPolicy::WaitDie if waiter.who > who => abort(waits, waiter, AbortCause::Died),
        DeadlockPolicy::WoundWait if waiter.who < who && !blocker.is_immortal() => {
            wound(waits, blocker, who, AbortCause::Wounded);
            true
        }
        _ => false,
    }
}

/// Ends the cycles through a wait that stand only because another of their waits has yet to be
/// judged, as that judgement would. The caller's view keeps the waiter waiting.
pub(super) fn judge_cycles(
    env: &Env,
    waits: &mut Waits<'_>,
    cache: &Cache,
    waiter: &Waiter,
    policy: DeadlockPolicy,
) {
    if policy == DeadlockPolicy::Detect {
        return;
    }
    while let Some(cycle) = find_cycle(env, waits, cache, waiter, Edges::All) {
        let is_by_age =
            (cycle.iter()).all(|wait| wait.link != Link::Barred && !wait.waiter.is_immortal());
        let is_ended = is_by_age
            && cycle.iter().any(|wait| {
                let blocker = (wait.blocker, record_of(wait.blocker).who);
                enforce(waits, &record_of(wait.waiter), blocker, policy)
            });
        if !is_ended {
            return;
        }
    }
}
