//! Selective relief: what is done when all who hold the budget are blocked.
//!
//! **Invariant: a transaction that holds no budget never puts relief off.** It may be idle for any
//! length of time, and no lock is ever taken from it. That goes for an immortal transaction, and
//! for those in its way, too. So there can be several immortals.
//!
//! **Invariant: an immortal is wounded only for the sake of an older one.** That comes first, so a
//! mortal with no budget waits while immortals hold it all.
//!
//! Everything here runs under the governor's latch, in a view.

use std::sync::Arc;

use super::survey::Survey;
use crate::cache::{Cache, Env, alert};
use crate::deadlock::{self, DeadlockPolicy, holders};
use crate::error::{AbortCause, Error};
use crate::mode::{Mode, part};
use crate::path::Path;
use crate::table::{Event, Outcome, SlotId, Spot, Waiter, Waits};

/// The whole budget is in locks that could not be escalated.
pub(super) struct Shortage {
    /// The caches that have those locks.
    holders: Vec<u32>,
    /// Each holder's share in each file. The rest of the budget is in locks on root resources.
    shares: Vec<Share>,
    /// The escalations that only a queue keeps back, best first. A queue can empty with no release,
    /// so each search tries them again. Only a release can add to them.
    pub candidates: Vec<Candidate>,
}

/// A cache, and a file that its transaction might escalate.
pub(super) type Candidate = (u32, Path);

struct Share {
    cache: u32,
    /// The file's slot, unless it is under a cover, and the mode that escalation needs there.
    slot: Option<SlotId>,
    escalated: Mode,
}

impl Shortage {
    pub(super) fn of(candidates: Vec<Candidate>, survey: Survey) -> Shortage {
        let mut shares = Vec::new();
        for file in &survey.files {
            let holdings = (file.holdings.iter()).filter(|(_, holding)| holding.children > 0);
            shares.extend(holdings.map(|(cache, holding)| Share {
                cache: cache.number,
                slot: file.slot,
                escalated: holding.escalated,
            }));
        }
        Shortage {
            holders: survey.holders,
            shares,
            candidates,
        }
    }

    /// Whether an immortal has a file in which all who are in the way of its escalation wait, and can be wounded.
    fn can_be_forced(&self, env: &Env, waits: &mut Waits<'_>, immortal: &Cache) -> bool {
        let files: Vec<_> = (self.shares.iter())
            .filter(|share| share.cache == immortal.number)
            .filter_map(|share| Some((share.slot?, share.escalated)))
            .collect();
        !files.is_empty() && {
            let holders = holders::of_all(env, files.iter().map(|&(slot, _)| slot));
            files.iter().any(|&(slot, mode)| {
                (holders[&slot]
                    .iter()
                    .filter(|it| it.cache.number != immortal.number && !it.mode.compatible(mode)))
                .all(|rival| {
                    wait_of(waits, &rival.cache).is_some() && immortal.outranks(&rival.cache)
                })
            })
        }
    }

    /// The waits of the holders, if they all wait and someone lacks budget.
    fn stuck(&self, env: &Env, waits: &mut Waits<'_>) -> Option<Vec<Waiting>> {
        if waits.commons().starved.is_empty() {
            return None;
        }
        (self.holders.iter())
            .map(|&holder| waiting(env, waits, holder))
            .collect()
    }
}

type Waiting = (Arc<Cache>, Arc<Waiter>);

/// A transaction's wait, which the view then keeps from ending.
fn wait_of(waits: &mut Waits<'_>, cache: &Cache) -> Option<Arc<Waiter>> {
    cache.desk.get().filter(|waiter| waits.is_waiting(waiter))
}

fn waiting(env: &Env, waits: &mut Waits<'_>, cache: u32) -> Option<Waiting> {
    let cache = env.registry.get(cache)?;
    wait_of(waits, &cache).map(|waiter| (cache, waiter))
}

fn oldest_starved(env: &Env, waits: &mut Waits<'_>) -> Option<Waiting> {
    let cache = waits.commons().starved.keys().next()?.cache;
    waiting(env, waits, cache)
}

/// Step B. Returns whether it came to relief.
pub(super) fn relieve(
    env: &Env,
    waits: &mut Waits<'_>,
    shortage: &Shortage,
    policy: DeadlockPolicy,
) -> bool {
    let Some(stuck) = shortage.stuck(env, waits) else {
        return false;
    };
    let mut immortals = (env.registry).select(|cache| cache.is_immortal());
    if immortals.is_empty() {
        return elect(env, waits, stuck);
    }
    immortals.sort_by_cached_key(|cache| cache.identity());
    let mut starved = None;
    for immortal in immortals {
        let Some(waiter) = wait_of(waits, &immortal) else {
            continue;
        };
        if waiter.spot == Spot::Budget && shortage.can_be_forced(env, waits, &immortal) {
            // It was excused that escalation for the sake of a transaction that no longer runs there.
            return waits.finish(&waiter, Outcome::Retry);
        }
        // Someone may have come into its way since its wait began.
        let holders = holders::of_all(env, waiter.spot.slot().into_iter())
            .into_values()
            .next();
        deadlock::judge_by(
            env,
            waits,
            &immortal,
            &waiter,
            policy,
            &holders.unwrap_or_default(),
        );
        if waiter.spot == Spot::Budget && waiter.is_waiting() {
            starved.get_or_insert((immortal, waiter));
        }
    }
    let Some(stuck) = shortage.stuck(env, waits) else {
        return true;
    };
    (starved.or_else(|| oldest_starved(env, waits)))
        .is_some_and(|needy| sacrifice(env, waits, shortage, stuck, needy))
}

/// Makes the oldest that holds or wants budget immortal. It then escalates its files itself, and
/// wounds whoever is in the way.
fn elect(env: &Env, waits: &mut Waits<'_>, stuck: Vec<Waiting>) -> bool {
    let candidates = stuck.into_iter().chain(oldest_starved(env, waits));
    let Some((cache, oldest)) = candidates.min_by_key(|(_, waiter)| waiter.who) else {
        return false;
    };
    cache.alert(oldest.who, alert::IMMORTAL);
    env.table.count(Event::Relief, 1);
    waits.finish(&oldest, Outcome::Retry)
}

/// There is an immortal transaction, and yet no budget comes free: it wants a root resource, or is
/// running, or waits for someone who is. The youngest holder gives way to the first in need. If no
/// other can, and the one in need holds budget, it becomes immortal too.
fn sacrifice(
    env: &Env,
    waits: &mut Waits<'_>,
    shortage: &Shortage,
    stuck: Vec<Waiting>,
    (cache, needy): Waiting,
) -> bool {
    let victim = (stuck.into_iter())
        .filter(|(it, _)| it.number != cache.number && (!it.is_immortal() || cache.outranks(it)))
        .max_by_key(|(it, waiter)| (!it.is_immortal(), waiter.who));
    let has_all_in_roots = shortage.holders == [cache.number] && shortage.shares.is_empty();
    match victim {
        Some((cache, victim)) => deadlock::wound(waits, &cache, victim.who, AbortCause::Relief),
        None if has_all_in_roots && (cache.is_immortal() || needy.target.segments().len() == 1) => {
            let resource = needy.target.clone();
            waits.finish(&needy, Error::Exhausted { resource });
        }
        None if !cache.is_immortal() && shortage.holders.contains(&cache.number) => {
            return elect(env, waits, vec![(cache, needy)]);
        }
        None => return false,
    }
    true
}

/// Lets each immortal transaction go on without an escalation, if all that is in the way is the
/// intention locks of transactions with no budget to give. Returns whether any still waits for one.
pub(super) fn review_detours(env: &Env, waits: &mut Waits<'_>) -> bool {
    let mut is_any_left = false;
    for (_, waiter) in (env.registry).waiters_among(|cache| cache.is_immortal()) {
        if waiter.is_detour && waits.is_waiting(&waiter) {
            is_any_left |=
                !(is_pointless(env, waits, &waiter) && waits.finish(&waiter, Outcome::Admitted));
        }
    }
    is_any_left
}

fn is_pointless(env: &Env, waits: &mut Waits<'_>, detour: &Waiter) -> bool {
    let Spot::Queue(slot) = detour.spot else {
        return false;
    };
    let is_pointless = waits.at_waiter(detour, |latched, _| {
        let in_the_way = latched.holders().others(detour.from) & detour.to.conflicts();
        in_the_way & (part::S | part::U | part::X) == 0 && {
            let holders = holders::of_all(env, std::iter::once(slot));
            (holders::blockers(latched, &holders[&slot], detour, false).iter())
                .all(|blocker| blocker.cache.budgeted(env.table.reclaimer()) == 0)
        }
    });
    is_pointless == Some(true)
}
