//! Whom a waiter waits for. Counters are anonymous, so holders are found by their logs.
//!
//! The search for one resource's holders ends once they account for its counters. It first asks
//! the caches that held it lately and its inserter, and otherwise takes a few steps for each transaction, however many
//! locks that has. It then leaves a *roster* with the queue, so that the others who wait there need not.

use std::ops::Range;
use std::sync::Arc;

use super::graph::Link;
use crate::cache::{Cache, Env, Position, Record, lookup};
use crate::mode::Mode;
use crate::sync::{Map, SMALL, Sight};
use crate::table::{
    Change, Counts, Identity, Latched, Local, Room, Roster, Sighting, SlotId, Spot, Table, Waiter,
    Waits, Want,
};

/// A longer log is searched through its index, under its latch, instead of being read.
const SHORT_LOG: Position = if SMALL { 3 } else { 64 };

#[derive(Clone)]
pub(crate) struct Holder {
    pub cache: Arc<Cache>,
    pub who: Identity,
    pub mode: Mode,
    /// Where it has logged the lock, unless it has yet to.
    at: Option<Position>,
}

/// The grant that a cache has not collected, if there is one.
fn grant_of(cache: &Arc<Cache>) -> Option<(SlotId, Holder)> {
    let waiter = cache.desk.glimpse().filter(|waiter| waiter.is_granted())?;
    let holder = Holder {
        cache: Arc::clone(cache),
        who: waiter.who,
        mode: waiter.to,
        at: None,
    };
    Some((waiter.spot.slot()?, holder))
}

/// A cache's lock on a slot, if it is on its desk or in a range of its log.
fn probe(
    table: &Table,
    cache: &Arc<Cache>,
    slot: SlotId,
    range: Range<Position>,
) -> Option<Holder> {
    // In this order: a grant enters the log before it leaves the desk.
    if let Some((_, holder)) = grant_of(cache).filter(|grant| grant.0 == slot) {
        return Some(holder);
    }
    let is_it = |at, Record { entry, .. }, _| {
        (entry.slot() == slot && !entry.form().is_note()).then(|| (at, entry.mode()))
    };
    let glance = table.glance();
    let (who, mut found) = cache.read_in(Sight::of(&glance), range, is_it);
    found.pop().map(|(at, mode)| Holder {
        cache: Arc::clone(cache),
        who,
        mode,
        at: Some(at),
    })
}

fn only(at: Position) -> Range<Position> {
    at..at.saturating_add(1)
}

/// The last entries of a log, which are all of a short one.
fn latest(cache: &Cache) -> Range<Position> {
    (cache.log.len() as Position).saturating_sub(SHORT_LOG)..Position::MAX
}

fn likely(cache: &Cache, at: Option<Position>) -> Range<Position> {
    at.map_or_else(|| latest(cache), only)
}

/// Whether some holders and the one who wants more are all who hold any of `parts`.
fn are_all(holders: &[Holder], want: &Want, counts: &Counts, parts: u8) -> bool {
    let mut found = Counts::default();
    for mode in holders.iter().map(|holder| holder.mode).chain([want.from]) {
        found.apply(Change::mode(Mode::N, mode));
    }
    counts.beyond(&found) & parts == 0
}

/// Those of some holders that still hold a slot, unless their entries have moved. While its queue is
/// latched they may leave, but nobody joins them.
fn confirmed(table: &Table, holders: &[Holder], slot: SlotId) -> Vec<Holder> {
    let again = |Holder { cache, at, .. }: &Holder| probe(table, cache, slot, likely(cache, *at));
    holders.iter().filter_map(again).collect()
}

/// Where a search looks, cheapest first.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Look {
    Suspects,
    /// Where the last search that went further found them.
    Roster,
    /// Where the slot's trail says: in the caches with the badge that it shows, and then in all.
    Badge,
    Trail,
    Latest,
    /// It finds every lock that stays, however the logs change.
    Everywhere,
}

impl Look {
    /// The suspects come twice, since a busy lock may change hands during the first look.
    const ALL: [Look; 7] = {
        use Look::*;
        [Suspects, Suspects, Roster, Badge, Trail, Latest, Everywhere]
    };

    fn is_possible(self, sighting: &Sighting) -> bool {
        match self {
            Look::Suspects => sighting.suspects().next().is_some(),
            Look::Roster => sighting.roster.is_some(),
            _ => true,
        }
    }

    /// The caches to ask, each with the position to try if there is one.
    fn places(self, env: &Env, sighting: &Sighting) -> Vec<(Arc<Cache>, Option<Position>)> {
        let named = |&(number, at): &_| Some((env.registry.get(number)?, at));
        let glance = env.table.glance();
        let sight = Sight::of(&glance);
        let &Sighting { slot, trail, .. } = sighting;
        let follow = |caches: Vec<Arc<Cache>>| {
            let with_position = |cache: Arc<Cache>| {
                let at = cache.follow(trail);
                (cache, Some(at))
            };
            caches.into_iter().map(with_position).collect()
        };
        match self {
            Look::Suspects => (sighting.suspects())
                .filter_map(|number| named(&(number, None)))
                .collect(),
            Look::Roster => (sighting.roster.iter().flat_map(|it| it.iter()))
                .filter_map(named)
                .collect(),
            Look::Badge => follow(env.registry.inserters(sight, slot, trail)),
            Look::Trail => follow(env.registry.select(|it| it.may_have(sight, slot, trail))),
            Look::Latest | Look::Everywhere => (env.registry.select(may_hold).into_iter())
                .map(|cache| (cache, None))
                .collect(),
        }
    }
}

fn may_hold(cache: &Cache) -> bool {
    cache.desk.is_occupied() || cache.log.len() > 0
}

/// The other transactions that hold any of `parts` where one wants a lock, by cache, and perhaps
/// further holders. One that comes or goes meanwhile may be missed. The caller has no cache's latch,
/// and is in no view.
pub(crate) fn find(env: &Env, local: &mut Local, want: &Want, parts: u8) -> Vec<Holder> {
    let path = want.resource();
    let mut room = Room::default();
    let address = room.at(&path);
    let mut found: Vec<Holder> = Vec::new();
    let mut looks = Look::ALL.into_iter();
    let mut last = Look::Suspects;
    let mut is_stale = false;
    while last != Look::Everywhere {
        let sighting = env.table.waits(local, |waits| waits.sight_of(address));
        let Some(sighting) = sighting.filter(|it| Some(it.slot) == want.spot.slot()) else {
            return Vec::new();
        };
        let slot = sighting.slot;
        found = confirmed(&env.table, &found, slot);
        if are_all(&found, want, &sighting.counts, parts) {
            // A roster has been asked, and most of those on it have left.
            let is_long = |roster: Roster| roster.len() > 2 * found.len();
            is_stale = last >= Look::Roster && sighting.roster.is_some_and(is_long);
            break;
        }
        last = (looks.find(|look| look.is_possible(&sighting))).unwrap_or(Look::Everywhere);
        for (cache, at) in last.places(env, &sighting) {
            let probe = |range| probe(&env.table, &cache, slot, range);
            found.extend(match last {
                _ if cache.number == want.who.cache => None,
                Look::Everywhere if latest(&cache).start > 0 => (cache.visit(env))
                    .run(local, |held| {
                        probe(lookup::position(held, address).map_or(0..0, only))
                    }),
                Look::Everywhere => probe(0..Position::MAX),
                _ => probe(likely(&cache, at)),
            });
        }
        put_in_order(&mut found);
    }
    if is_stale || last > Look::Badge {
        let roster = Arc::new(found.iter().map(|it| (it.who.cache, it.at)).collect());
        (env.table).waits(local, |waits| waits.post(address, roster));
    }
    found
}

/// Every other holder that is in the way of any entrant of a waiter's queue, if the suspects and the inserter
/// are all of them. It takes no cache's latch.
pub(super) fn at_hand(env: &Env, waits: &mut Waits<'_>, waiter: &Waiter) -> Option<Vec<Holder>> {
    let slot = waits.slot_of(waiter)?;
    let sighting = waits.sight_at(slot, || ()).0;
    let mut found: Vec<_> = [Look::Suspects, Look::Badge]
        .into_iter()
        .flat_map(|look| look.places(env, &sighting))
        .filter(|(cache, _)| cache.number != waiter.who.cache)
        .filter_map(|(cache, at)| probe(&env.table, &cache, slot.id(), likely(&cache, at)))
        .collect();
    put_in_order(&mut found);
    waits.at_waiter(waiter, |latched, _| {
        let (mut found, are_all) = check(&env.table, latched, &found, waiter, latched.conflicts());
        found.retain(|it| it.mode.parts() & latched.conflicts() != 0);
        are_all.then_some(found)
    })?
}

/// Those of some holders that are still at a waiter's queue, and whether they are all who hold any of `parts`.
pub(super) fn check(
    table: &Table,
    latched: &Latched<'_>,
    holders: &[Holder],
    want: &Want,
    parts: u8,
) -> (Vec<Holder>, bool) {
    // The counters come first, or a holder that leaves could stand in for one that was not found.
    let counts = latched.holders();
    let holders = confirmed(table, holders, latched.slot());
    let are_all = are_all(&holders, want, &counts, parts);
    (holders, are_all)
}

/// Leaves one holder for each cache, by number.
fn put_in_order(holders: &mut Vec<Holder>) {
    holders.sort_by_key(|holder| holder.who.cache);
    holders.dedup_by_key(|holder| holder.who.cache);
}

/// Waits for the present step of every transaction, after which each lock that was held before is
/// in a log, on a desk or released. The caller has no latch.
pub(crate) fn await_logs(env: &Env) {
    let running = env.registry.select(|cache| cache.is_running());
    running.iter().for_each(|cache| drop(cache.visit(env)));
}

/// The ids of the holders in the way of a want, or of all others if only waiters are.
pub(crate) fn to_blame(env: &Env, want: &Want) -> Box<[u64]> {
    let holding = |parts| (env.table).with_local(|local| find(env, local, want, parts));
    let mut holders = holding(want.to.conflicts());
    holders.retain(|holder| !holder.mode.compatible(want.to));
    if holders.is_empty() {
        holders = holding(u8::MAX);
    }
    let mut ids: Box<[_]> = holders.iter().map(|holder| holder.who.id).collect();
    ids.sort_unstable();
    ids
}

/// The holders of some slots, from one reading of every log. It takes no cache's latch.
pub(crate) fn of_all(env: &Env, slots: impl Iterator<Item = SlotId>) -> Map<SlotId, Vec<Holder>> {
    let mut all: Map<_, _> = slots.map(|slot| (slot, Vec::new())).collect();
    for cache in env.registry.select(may_hold) {
        let grant = grant_of(&cache);
        let granted = grant.as_ref().map(|grant| grant.0);
        let (who, logged) = cache.read(env.table.reclaimer(), |at, Record { entry, .. }| {
            let is_wanted = all.contains_key(&entry.slot()) && Some(entry.slot()) != granted;
            (is_wanted && !entry.form().is_note()).then_some((at, entry))
        });
        let logged = logged.into_iter().map(|(at, entry)| {
            let holder = Holder {
                cache: Arc::clone(&cache),
                who,
                mode: entry.mode(),
                at: Some(at),
            };
            (entry.slot(), holder)
        });
        for (slot, holder) in logged.chain(grant) {
            all.entry(slot).and_modify(|holders| holders.push(holder));
        }
    }
    all
}

/// A transaction that another waits for.
#[derive(Clone, Copy)]
pub(crate) struct Blocker<'c> {
    pub cache: &'c Cache,
    pub who: Identity,
    pub link: Link,
}

/// The holders in a waiter's way, then the waiters, nearest first. With `direct`, the list stops
/// at a waiter that itself waits for all the remaining ones.
pub(crate) fn blockers<'c, 'g: 'c>(
    latched: &Latched<'g>,
    holders: &'c [Holder],
    waiter: &Waiter,
    direct: bool,
) -> Vec<Blocker<'c>> {
    let barred = matches!(waiter.spot, Spot::MetaLock(_));
    let mut blockers: Vec<_> = (holders.iter())
        .filter(|holder| {
            holder.who.cache != waiter.who.cache && (barred || !holder.mode.compatible(waiter.to))
        })
        .map(|holder| Blocker {
            cache: &holder.cache,
            who: holder.who,
            link: if barred { Link::Barred } else { Link::Held },
        })
        .collect();
    let ahead = (!barred).then(|| latched.ahead_of(waiter.rank()));
    for entrant in (ahead.into_iter().flatten()).filter(|it| !it.to.compatible(waiter.to)) {
        // One whose held lock conflicts is listed already.
        if entrant.from.compatible(waiter.to) {
            blockers.push(Blocker {
                cache: Cache::of(latched.party(entrant)),
                who: entrant.waiter.who,
                link: Link::Queued,
            });
        }
        if direct && entrant.to.includes(waiter.to) {
            break;
        }
    }
    blockers
}
