//! Selective relief: what is done when all who hold the budget are blocked.
//!
//! **Invariant: a transaction that holds no budget never puts relief off.** It may be idle for any
//! length of time, and no lock is ever taken from it. That goes for the immortal transaction, and
//! for those in its way, too. Everything here runs under the governor's latch, in a view.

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

    /// A holder's files in which all who hold what is in the way of its escalation wait, each with those waits.
    fn forcible(
        &self,
        env: &Env,
        waits: &mut Waits<'_>,
        cache: u32,
    ) -> Vec<(SlotId, Vec<Waiting>)> {
        let files: Vec<_> = (self.shares.iter())
            .filter(|share| share.cache == cache)
            .filter_map(|share| Some((share.slot?, share.escalated)))
            .collect();
        if files.is_empty() {
            return Vec::new();
        }
        let holders = holders::of_all(env, files.iter().map(|&(slot, _)| slot));
        let with_rivals = |(slot, mode)| {
            let rivals = (holders[&slot].iter())
                .filter(|holder| holder.cache.number != cache && !holder.mode.compatible(mode))
                .map(|rival| Some((Arc::clone(&rival.cache), wait_of(waits, &rival.cache)?)));
            Some((slot, rivals.collect::<Option<_>>()?))
        };
        files.into_iter().filter_map(with_rivals).collect()
    }

    /// The fewest blocked transactions after whose end a policy could escalate one of a holder's files.
    /// The immortal is not among them.
    fn obstacles(
        &self,
        env: &Env,
        waits: &mut Waits<'_>,
        cache: u32,
        immortal: u32,
    ) -> Vec<Waiting> {
        let mut files = self.forcible(env, waits, cache);
        let waiters = (!files.is_empty()).then(|| env.registry.waiters());
        for (rival, waiter) in waiters.into_iter().flatten() {
            let file = (files.iter_mut()).find(|(slot, _)| waiter.spot == Spot::Queue(*slot));
            if let Some((_, rivals)) = file.filter(|_| waits.is_waiting(&waiter)) {
                rivals.push((rival, waiter));
            }
        }
        (files.into_iter().map(|(_, rivals)| rivals))
            .filter(|rivals| rivals.iter().all(|(rival, _)| rival.number != immortal))
            .min_by_key(Vec::len)
            .unwrap_or_default()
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
    let immortals = (env.registry).select(|cache| cache.is_alerted(alert::IMMORTAL));
    let Some(immortal) = immortals.first() else {
        return elect(env, waits, stuck);
    };
    if let Some(waiter) = wait_of(waits, immortal) {
        if waiter.spot == Spot::Budget && !shortage.forcible(env, waits, immortal.number).is_empty()
        {
            // It was excused that escalation for the sake of a transaction that no longer runs there.
            return waits.finish(&waiter, Outcome::Retry);
        }
        // Someone may have come into its way since its wait began.
        let holders = holders::of_all(env, waiter.spot.slot().into_iter())
            .into_values()
            .next();
        deadlock::judge_by(
            waits,
            immortal,
            &waiter,
            policy,
            &holders.unwrap_or_default(),
        );
    }
    (shortage.stuck(env, waits))
        .is_none_or(|stuck| sacrifice(env, waits, shortage, stuck, immortal))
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
/// running, or waits for someone who is. The youngest holder gives way to the first in need, or if
/// there is no other, those who keep that one from escalating.
fn sacrifice(
    env: &Env,
    waits: &mut Waits<'_>,
    shortage: &Shortage,
    stuck: Vec<Waiting>,
    immortal: &Cache,
) -> bool {
    let needy = (wait_of(waits, immortal).filter(|waiter| waiter.spot == Spot::Budget))
        .or_else(|| Some(oldest_starved(env, waits)?.1));
    let Some(needy) = needy else {
        return false;
    };
    let number = needy.who.cache;
    let victim = (stuck.into_iter())
        .filter(|(cache, _)| ![number, immortal.number].contains(&cache.number))
        .max_by_key(|(_, waiter)| waiter.who);
    if shortage.holders == [number] && shortage.shares.is_empty() {
        let resource = needy.target.clone();
        waits.finish(&needy, Error::Exhausted { resource });
        return true;
    }
    let victims = match victim {
        Some(victim) => vec![victim],
        None => shortage.obstacles(env, waits, number, immortal.number),
    };
    for (cache, victim) in &victims {
        deadlock::wound(waits, cache, victim.who, AbortCause::Relief);
    }
    !victims.is_empty()
}

/// Lets the immortal transaction go on without an escalation, if all that is in the way is the
/// intention locks of transactions with no budget to give. Returns whether it still waits for one.
pub(super) fn review_detour(env: &Env, waits: &mut Waits<'_>) -> bool {
    let immortals = (env.registry).waiters_among(|cache| cache.is_alerted(alert::IMMORTAL));
    let mut waiters = immortals.into_iter().map(|(_, waiter)| waiter);
    let Some(waiter) = waiters.find(|waiter| waiter.is_detour && waits.is_waiting(waiter)) else {
        return false;
    };
    let Spot::Queue(slot) = waiter.spot else {
        return true;
    };
    let is_pointless = waits.at_waiter(&waiter, |latched, _| {
        let in_the_way = latched.holders().others(waiter.from) & waiter.to.conflicts();
        in_the_way & (part::S | part::U | part::X) == 0 && {
            let holders = holders::of_all(env, std::iter::once(slot));
            (holders::blockers(latched, &holders[&slot], &waiter, false).iter())
                .all(|blocker| blocker.cache.budgeted(env.table.reclaimer()) == 0)
        }
    });
    is_pointless != Some(true) || !waits.finish(&waiter, Outcome::Admitted)
}
