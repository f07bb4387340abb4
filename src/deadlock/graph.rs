//! The wait graph, walked backwards.
//!
//! Counters do not say who holds a lock, but a log says what its transaction holds. So the search
//! asks who waits for a transaction, not whom it waits for. A new waiter that nobody waits for, the
//! usual case, is cleared after one pass over its own log, and takes no latch. A log that is far longer
//! than the list of caches is not read: each resource that anyone waits for is looked up in it.
//!
//! A search that comes to many waiters first tries the walk in `ahead.rs`.
//!
//! Each queue on the way is copied once. In a view the copies are true at one instant. Otherwise a
//! cycle may be made of waits that never stood together, but none that lasts is missed.

use std::collections::hash_map::Entry;
use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;

use super::ahead;
use crate::cache::{Cache, Env, Position, Record, lookup};
use crate::error::WaitEdge;
use crate::mode::Mode;
use crate::sync::{Map, SMALL};
use crate::table::{
    CROWD, Identity, Latched, Local, Room, Slot, SlotId, Spot, Standing, Waiter, Waits,
};

/// A log is read whole if it has no more entries than this, or than so many for each cache or each wait.
const READ_WHOLE: usize = if SMALL { 6 } else { 4096 };
const FOR_EACH_CACHE: usize = if SMALL { 1 } else { 32 };
const FOR_EACH_WAIT: usize = if SMALL { 2 } else { 256 };

/// Why one transaction waits for another.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Link {
    /// For a lock that it holds.
    Held,
    /// For its turn, behind the other's conflicting request.
    Queued,
    /// For the meta-lock on a file that it holds.
    Barred,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Edges {
    All,
    /// All, except from those who came to the first waiter's queue after it. They search for themselves.
    Earlier,
    Held,
}

#[derive(Clone, Copy)]
pub(super) struct Wait<'c> {
    pub waiter: &'c Cache,
    pub blocker: &'c Cache,
    pub link: Link,
}

/// Each wait's blocker is the next one's waiter.
pub(super) type Cycle<'c> = Vec<Wait<'c>>;

pub(crate) fn edge(waiter: &Waiter, blocker: Identity, link: Link) -> WaitEdge {
    WaitEdge {
        waiter: waiter.who.id,
        waiter_age: waiter.who.age,
        blocker: blocker.id,
        resource: waiter.resource(),
        mode: waiter.to,
        queue_order: link != Link::Held,
    }
}

/// What a transaction holds or wants that others may be waiting for.
#[derive(Clone, Copy)]
struct Obstacle<'g> {
    slot: Slot<'g>,
    mode: Mode,
    /// The rank of a request, which blocks only those behind it.
    rank: Option<u64>,
}

impl Obstacle<'_> {
    /// How it blocks one who waits at its slot.
    fn blocks(self, rank: Option<u64>, to: Mode, edges: Edges) -> Option<Link> {
        match (self.rank, rank) {
            (None, None) if edges != Edges::Held => Some(Link::Barred),
            _ if to.compatible(self.mode) => None,
            (None, Some(_)) => Some(Link::Held),
            (Some(ahead), Some(rank)) if ahead < rank => Some(Link::Queued),
            _ => None,
        }
    }
}

/// Who may wait for an obstacle.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Behind {
    Nobody,
    Copied,
    Crowd,
}

/// The copies that one search has made.
struct Search<'w, 'g> {
    env: &'w Env,
    waits: &'w mut Waits<'g>,
    edges: Edges,
    queues: Map<SlotId, Vec<Standing<'g>>>,
    /// For a queue and a mode, the place from which its conflicting entrants were reported. It makes
    /// a search linear: each queue is walked once for each mode.
    reported: Map<(SlotId, Mode), usize>,
}

impl<'w, 'g> Search<'w, 'g> {
    fn new(env: &'w Env, waits: &'w mut Waits<'g>, edges: Edges) -> Search<'w, 'g> {
        Search {
            env,
            waits,
            edges,
            queues: Map::default(),
            reported: Map::default(),
        }
    }

    fn queue(&mut self, slot: Slot<'g>) -> &[Standing<'g>] {
        let mut copy = || self.waits.at(slot, |latched, _| latched.standings());
        (self.queues.entry(slot.id())).or_insert_with(|| copy().unwrap_or_default())
    }

    fn standing(&mut self, cache: &Cache, slot: Slot<'g>) -> Option<Standing<'g>> {
        let mut queue = self.queue(slot).iter().rev();
        queue
            .find(|it| it.party.address() == cache.address())
            .copied()
    }

    /// A transaction's locks at which others may wait, in the order of its log.
    fn held(&mut self, cache: &Cache) -> Vec<Obstacle<'g>> {
        let held = |_, Record { entry, .. }, slot: Slot<'g>| {
            let mode = entry.mode();
            let rank = None;
            (!entry.form().is_note() && slot.is_queued()).then_some(Obstacle { slot, mode, rank })
        };
        let env = self.env;
        let sight = self.waits.sight;
        let read = |range| cache.read_in(sight, range, held).1;
        let len = cache.log.len();
        let is_long = || {
            len > READ_WHOLE
                && len > FOR_EACH_CACHE * env.registry.len()
                && len > FOR_EACH_WAIT * env.registry.waiting()
        };
        // A view cannot wait for a cache's latch, whose holder may want one of its queues.
        let Some(local) = self.waits.unlatched().filter(|_| is_long()) else {
            return read(0..Position::MAX);
        };
        let others = (env.registry).waiters_among(|it| it.number != cache.number);
        let awaited: Vec<_> = (others.iter())
            .filter(|(_, waiter)| waiter.spot != Spot::Budget)
            .map(|(_, waiter)| waiter.resource())
            .collect();
        if awaited.is_empty() {
            return Vec::new();
        }
        cache.visit(env).run(local, |txn| {
            let position = |path| lookup::position(txn, Room::default().at(path));
            let positions: BTreeSet<_> = awaited.iter().filter_map(position).collect();
            positions
                .into_iter()
                .flat_map(|at| read(at..at + 1))
                .collect()
        })
    }

    fn obstacles(&mut self, cache: &Cache, standing: Option<Standing<'g>>) -> Vec<Obstacle<'g>> {
        let mut obstacles = self.held(cache);
        let request = standing.filter(|it| it.rank.is_some() && self.edges != Edges::Held);
        obstacles.extend(request.map(|it| Obstacle {
            slot: it.slot,
            mode: it.to,
            rank: it.rank,
        }));
        obstacles
    }

    /// Copies an obstacle's queue, unless that is a crowd.
    fn approach(&mut self, Obstacle { slot, mode, .. }: Obstacle<'g>) -> Behind {
        let Entry::Vacant(place) = self.queues.entry(slot.id()) else {
            return Behind::Copied;
        };
        let look = |latched: &mut Latched<'g>, _: &mut Local| match latched.crowd() {
            None => Ok(latched.standings()),
            Some(opposed) if opposed & mode.parts() == 0 => Err(Behind::Nobody),
            Some(_) => Err(Behind::Crowd),
        };
        match self.waits.at(slot, look).unwrap_or(Ok(Vec::new())) {
            Ok(standings) => {
                place.insert(standings);
                Behind::Copied
            }
            Err(behind) => behind,
        }
    }

    /// The part of `places` that was not reported for this mode before.
    fn fresh(&mut self, slot: SlotId, mode: Mode, places: Range<usize>) -> Range<usize> {
        let known = self.reported.entry((slot, mode)).or_insert(places.end);
        let end = std::mem::replace(known, places.start.min(*known));
        places.start.min(end)..end
    }

    /// Shows `found` the waiters that an obstacle blocks, except those reported before.
    fn report(&mut self, obstacle: Obstacle<'g>, mut found: impl FnMut(Standing<'g>, Link)) {
        let slot = obstacle.slot.id();
        let queue = self.queue(obstacle.slot);
        let len = queue.len();
        let ranked = queue.partition_point(|it| it.rank.is_some());
        let behind = queue[..ranked].partition_point(|it| it.rank <= obstacle.rank);
        let entrants = self.fresh(slot, obstacle.mode, behind..ranked);
        let held_back = match obstacle.rank {
            None => self.fresh(slot, Mode::N, ranked..len),
            Some(_) => 0..0,
        };
        let queue = &self.queues[&slot];
        for &standing in queue[entrants].iter().chain(&queue[held_back]) {
            if let Some(link) = obstacle.blocks(standing.rank, standing.to, self.edges) {
                found(standing, link);
            }
        }
    }
}

/// Those that wait directly for a transaction, by a held lock or by queue order.
pub(super) fn waiters_for<'g>(
    env: &Env,
    waits: &mut Waits<'g>,
    cache: &Cache,
    edges: Edges,
) -> Vec<Standing<'g>> {
    let home =
        (cache.desk.glimpse().filter(|_| edges != Edges::Held)).and_then(|it| waits.slot_of(&it));
    let mut search = Search::new(env, waits, edges);
    let standing = home.and_then(|home| search.standing(cache, home));
    let mut waiters = Vec::new();
    for obstacle in search.obstacles(cache, standing) {
        if search.approach(obstacle) == Behind::Nobody {
            continue;
        }
        search.reported.clear();
        search.report(obstacle, |standing, link| {
            let is_other = standing.party.address() != cache.address();
            waiters.extend((is_other && link != Link::Barred).then_some(standing));
        });
    }
    waiters
}

/// A shortest cycle through the wait of `start`, beginning with that. In a view, its queue is latched.
pub(super) fn find_cycle<'c, 'g: 'c>(
    env: &Env,
    waits: &mut Waits<'g>,
    start: &'c Cache,
    waiter: &Waiter,
    edges: Edges,
) -> Option<Cycle<'c>> {
    find_cycle_that(env, waits, start, waiter, edges, |_, _| true)
}

/// As `find_cycle`, but it goes on past each that `stops` declines. It does not notice waits that have ended since.
pub(super) fn find_cycle_that<'c, 'g: 'c>(
    env: &Env,
    waits: &mut Waits<'g>,
    start: &'c Cache,
    waiter: &Waiter,
    edges: Edges,
    mut stops: impl FnMut(&mut Waits<'g>, &Cycle<'c>) -> bool,
) -> Option<Cycle<'c>> {
    let home = waits.slot_of(waiter)?;
    let mut search = Search::new(env, waits, edges);
    // Its own queue is copied only if the search leads there.
    let mut own = None;
    let mut own_standing =
        |search: &mut Search<'_, 'g>| *own.get_or_insert_with(|| search.standing(start, home));
    // For each transaction that waits for `start`, its first step on the way there.
    let mut steps = Map::default();
    let mut frontier = VecDeque::new();
    let mut blocker = start;
    let mut standing = match edges {
        Edges::All => own_standing(&mut search),
        Edges::Earlier if waiter.overtakes => own_standing(&mut search),
        _ => None,
    };
    let mut may_walk = true;
    while waiter.is_waiting() {
        for obstacle in search.obstacles(blocker, standing) {
            if obstacle.slot.id() == home.id() && !std::ptr::eq(blocker, start) {
                let rank = match obstacle.rank {
                    None => matches!(waiter.spot, Spot::Queue(_)).then_some(0),
                    Some(_) => own_standing(&mut search)?.rank,
                };
                if let Some(link) = obstacle.blocks(rank, waiter.to, edges) {
                    let first = Wait {
                        waiter: start,
                        blocker,
                        link,
                    };
                    let next = |wait: &Wait<'c>| steps.get(&wait.blocker.address()).copied();
                    let cycle = std::iter::successors(Some(first), next).collect();
                    if stops(search.waits, &cycle) {
                        return Some(cycle);
                    }
                }
            }
            let behind = search.approach(obstacle);
            if behind == Behind::Nobody {
                continue;
            } else if may_walk && (behind == Behind::Crowd || steps.len() > CROWD) {
                may_walk = false;
                if ahead::leads_nowhere(env, search.waits, waiter) {
                    return None;
                }
            }
            search.report(obstacle, |standing, link| {
                let address = standing.party.address();
                if address != start.address() && !steps.contains_key(&address) {
                    let waiter = Cache::of(standing.party);
                    steps.insert(
                        address,
                        Wait {
                            waiter,
                            blocker,
                            link,
                        },
                    );
                    frontier.push_back(standing);
                }
            });
        }
        standing = frontier.pop_front();
        blocker = Cache::of(standing?.party);
    }
    None
}
