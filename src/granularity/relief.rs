//! Selective relief: what is done when all who hold the budget are blocked.
//!
//! **Invariant: a transaction that holds no budget never puts relief off.** It may be idle for any
//! length of time, and no lock is ever taken from it. That goes for the immortal transaction, and
//! for those in its way, too. Everything here runs under the governor's latch and the wait latch.

use std::sync::Arc;

use super::survey::Survey;
use crate::cache::{Env, Latched, Waiter, alert};
use crate::deadlock::{self, DeadlockPolicy, Holders};
use crate::error::{AbortCause, Error};
use crate::mode::{Mode, part};
use crate::sync::Ordering::Relaxed;
use crate::table::{Outcome, SlotId, Spot};

/// The whole budget is in locks that could not be escalated.
pub(super) struct Shortage {
    /// The caches that have those locks.
    holders: Vec<u32>,
    /// Each holder's share in each file. The rest of the budget is in locks on root resources.
    shares: Vec<Share>,
}

struct Share {
    cache: u32,
    /// The file's slot, unless it is under a cover, and the mode that escalation needs there.
    slot: Option<SlotId>,
    escalated: Mode,
}

impl Shortage {
    pub(super) fn of(survey: Survey) -> Shortage {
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
        }
    }

    /// Whether a holder has a file in which all who are in the way of its escalation wait.
    fn can_be_forced(&self, env: &Env, latched: &Latched<'_>, cache: u32) -> bool {
        let files: Vec<_> = (self.shares.iter())
            .filter(|share| share.cache == cache)
            .filter_map(|share| Some((share.slot?, share.escalated)))
            .collect();
        !files.is_empty() && {
            let holders = Holders::of(env, latched, files.iter().map(|&(slot, _)| slot));
            files.iter().any(|&(slot, mode)| {
                (holders.against(slot, mode)).all(|rival| latched.waiting(rival).is_some())
            })
        }
    }

    fn is_stuck(&self, latched: &Latched<'_>) -> bool {
        !latched.starved.is_empty()
            && (self.holders.iter()).all(|&holder| latched.waiting(holder).is_some())
    }

    fn waiting<'a>(&'a self, latched: &'a Latched<'_>) -> impl Iterator<Item = &'a Waiter> {
        (self.holders.iter()).filter_map(|&holder| latched.waiting(holder))
    }
}

/// Step B. Returns whether it came to relief.
pub(super) fn relieve(
    env: &Env,
    latched: &mut Latched<'_>,
    shortage: &Shortage,
    policy: DeadlockPolicy,
) -> bool {
    if !shortage.is_stuck(latched) {
        return false;
    }
    let immortals = env
        .registry
        .select(|cache| cache.is_alerted(alert::IMMORTAL));
    let Some(immortal) = immortals.first() else {
        return elect(latched, shortage);
    };
    let is_starved = (latched.starved.iter()).any(|who| who.cache == immortal.number);
    if is_starved && shortage.can_be_forced(env, latched, immortal.number) {
        // It was excused that escalation for the sake of a transaction that no longer runs there.
        latched.finish(immortal.number, Outcome::Retry);
        return true;
    }
    // Someone may have come into its way since its wait began.
    deadlock::judge(env, latched, immortal.number, policy);
    !shortage.is_stuck(latched) || sacrifice(latched, shortage, immortal.number)
}

/// Makes the oldest that holds or wants budget immortal. It then escalates its files itself, and
/// wounds whoever is in the way.
fn elect(latched: &mut Latched<'_>, shortage: &Shortage) -> bool {
    let holders = shortage.waiting(latched).map(|waiter| waiter.who);
    let Some(oldest) = holders.chain(latched.starved.first().copied()).min() else {
        return false;
    };
    // Relaxed: alerts are written under the wait latch.
    (latched.waiters[&oldest.cache].party.alerts).fetch_or(alert::IMMORTAL, Relaxed);
    latched.counts.reliefs += 1;
    latched.finish(oldest.cache, Outcome::Retry);
    true
}

/// There is an immortal transaction, and yet no budget comes free: it wants a root resource, or is
/// running, or waits for someone who is. The youngest holder gives way to the first in need.
fn sacrifice(latched: &mut Latched<'_>, shortage: &Shortage, immortal: u32) -> bool {
    let is_starved = |waiter: &&Waiter| matches!(waiter.spot, Spot::Budget);
    let needy = (latched.waiting(immortal).filter(is_starved))
        .or_else(|| latched.waiting(latched.starved.first()?.cache));
    let Some(needy) = needy else {
        return false;
    };
    let number = needy.who.cache;
    let victim = shortage
        .waiting(latched)
        .filter(|waiter| ![number, immortal].contains(&waiter.who.cache))
        .max_by_key(|waiter| waiter.who)
        .map(|waiter| Arc::clone(&waiter.party));
    let has_all_in_roots = shortage.holders == [number] && shortage.shares.is_empty();
    match victim {
        Some(victim) => deadlock::wound(latched, &victim, AbortCause::Relief),
        None if has_all_in_roots && (number == immortal || needy.target.segments().len() == 1) => {
            let resource = needy.target.clone();
            latched.finish(number, Outcome::Failed(Error::Exhausted { resource }));
        }
        None => return false,
    }
    true
}

/// Lets the immortal transaction go on without an escalation, if all that is in the way is the
/// intention locks of transactions with no budget to give. Returns whether it still waits for one.
pub(super) fn review_detour(env: &Env, latched: &mut Latched<'_>) -> bool {
    let Some(waiter) = latched.all_waiting().find(|waiter| waiter.is_detour) else {
        return false;
    };
    let Spot::Queue { slot, rank, .. } = waiter.spot else {
        return true;
    };
    let number = waiter.who.cache;
    let held = latched.queues[&slot].order[&rank].from;
    let is_pointless =
        latched.queued_holders(slot).others(held) & (part::S | part::U | part::X) == 0 && {
            let holders = Holders::of(env, latched, std::iter::once(slot));
            deadlock::blockers(latched, &holders, waiter, false)
                .iter()
                .all(|(cache, ..)| cache.budgeted(env.table.reclaimer()) == 0)
        };
    if is_pointless {
        latched.finish(number, Outcome::Admitted);
    }
    !is_pointless
}
