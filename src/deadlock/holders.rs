//! Whom a waiter waits for. Counters are anonymous, so this reads every log.

use std::sync::Arc;

use super::graph::Link;
use crate::cache::{Cache, Env, Latched, Record, Waiter, Waits};
use crate::mode::Mode;
use crate::sync::Map;
use crate::table::{Change, Counts, Identity, Outcome, SlotId, Spot};

pub(crate) struct Holder {
    pub cache: Arc<Cache>,
    pub who: Identity,
    mode: Mode,
}

/// The holders of some slots.
pub(crate) struct Holders(Map<SlotId, Vec<Holder>>);

impl Holders {
    pub(crate) fn of(env: &Env, waits: &Waits, slots: impl Iterator<Item = SlotId>) -> Holders {
        let mut all: Map<_, _> = slots.map(|slot| (slot, Vec::new())).collect();
        for cache in env
            .registry
            .select(|cache| cache.log.len() > 0 || waits.waiters.contains_key(&cache.number))
        {
            let (who, mut held) =
                cache.read(env.table.reclaimer(), |_, Record { entry, .. }, _| {
                    (!entry.form().is_note() && all.contains_key(&entry.slot()))
                        .then(|| (entry.slot(), entry.mode()))
                });
            if let Some(&Waiter {
                spot: Spot::Queue { slot, to, .. },
                outcome: Some(Outcome::Granted),
                ..
            }) = waits.waiters.get(&cache.number)
            {
                held.retain(|&(logged, _)| logged != slot);
                held.push((slot, to));
            }
            for (slot, mode) in held {
                let holder = Holder {
                    cache: Arc::clone(&cache),
                    who,
                    mode,
                };
                if let Some(holders) = all.get_mut(&slot) {
                    holders.push(holder);
                }
            }
        }
        Holders(all)
    }

    /// The caches whose locks on one of the slots conflict with `mode`.
    pub(crate) fn against(&self, slot: SlotId, mode: Mode) -> impl Iterator<Item = u32> {
        (self.0[&slot].iter())
            .filter(move |holder| !holder.mode.compatible(mode))
            .map(|holder| holder.who.cache)
    }

    /// False if the counters or cells show a holder that is between the table and its log.
    pub(super) fn are_complete(&self, latched: &Latched<'_>) -> bool {
        self.0.iter().all(|(slot, holders)| {
            let mut found = Counts::default();
            holders
                .iter()
                .for_each(|holder| found.apply(Change::mode(Mode::N, holder.mode)));
            latched.queued_holders(*slot).accounted_for_by(&found)
        })
    }
}

/// The holders in a waiter's way, then the waiters, nearest first. With `direct`, the list stops
/// at a waiter that itself waits for all the remaining ones.
pub(crate) fn blockers<'a>(
    waits: &'a Waits,
    holders: &'a Holders,
    waiter: &Waiter,
    direct: bool,
) -> Vec<(&'a Arc<Cache>, Identity, Link)> {
    let (Some(slot), wanted) = waiter.wants() else {
        return Vec::new();
    };
    let barred = matches!(waiter.spot, Spot::MetaLock { .. });
    let mut blockers: Vec<_> = holders.0[&slot]
        .iter()
        .filter(|holder| {
            holder.who.cache != waiter.who.cache && (barred || !holder.mode.compatible(wanted))
        })
        .map(|holder| {
            (
                &holder.cache,
                holder.who,
                if barred { Link::Barred } else { Link::Held },
            )
        })
        .collect();
    if let Spot::Queue { rank, .. } = waiter.spot {
        for (_, entrant) in waits.queues[&slot]
            .order
            .range(..rank)
            .rev()
            .filter(|(_, entrant)| !entrant.to.compatible(wanted))
        {
            // One whose held lock conflicts is listed already.
            if entrant.from.compatible(wanted) {
                let ahead = &waits.waiters[&entrant.cache];
                blockers.push((&ahead.party, ahead.who, Link::Queued));
            }
            if direct && entrant.to.includes(wanted) {
                break;
            }
        }
    }
    blockers
}
