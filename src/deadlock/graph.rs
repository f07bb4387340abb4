//! The wait graph, walked backwards.
//!
//! Counters do not say who holds a lock, but a log says what its transaction holds. So the search
//! asks who waits for a transaction, not whom it waits for. A new waiter that nobody waits for, the
//! usual case, is cleared after one pass over its own log.

use std::collections::VecDeque;

use crate::cache::{Cache, Env, Record, Waiter, Waits};
use crate::error::WaitEdge;
use crate::mode::Mode;
use crate::sync::Map;
use crate::table::{Identity, SlotId, Spot};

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
    Held,
}

#[derive(Clone, Copy)]
pub(super) struct Wait {
    pub waiter: u32,
    pub blocker: u32,
    pub link: Link,
}

/// Each wait's blocker is the next one's waiter.
pub(super) type Cycle = Vec<Wait>;

pub(crate) fn edge(waiter: &Waiter, blocker: Identity, link: Link) -> WaitEdge {
    WaitEdge {
        waiter: waiter.who.id,
        waiter_age: waiter.who.age,
        blocker: blocker.id,
        resource: waiter.resource(),
        mode: waiter.wants().1,
        queue_order: link != Link::Held,
    }
}

/// For a queue and a mode, the rank from which its conflicting waiters were already reported.
/// It makes a search linear: each queue is walked once for each mode.
#[derive(Default)]
struct Reported(Map<(SlotId, Mode), i64>);

/// What a transaction holds or wants that others may be waiting for.
struct Obstacle {
    slot: SlotId,
    mode: Mode,
    /// The first rank that it can block.
    from: i64,
    link: Link,
}

fn obstacles(env: &Env, waits: &Waits, cache: &Cache, edges: Edges) -> Vec<Obstacle> {
    let mut obstacles = cache
        .read(env.table.reclaimer(), |_, Record { entry, .. }, _| {
            let awaited = !entry.form().is_note() && waits.queues.contains_key(&entry.slot());
            awaited.then(|| Obstacle {
                slot: entry.slot(),
                mode: entry.mode(),
                from: i64::MIN,
                link: Link::Held,
            })
        })
        .1;
    if let (
        Edges::All,
        Some(&Waiter {
            spot: Spot::Queue { slot, rank, to, .. },
            ..
        }),
    ) = (edges, waits.waiting(cache.number))
    {
        obstacles.push(Obstacle {
            slot,
            mode: to,
            from: rank + 1,
            link: Link::Queued,
        });
    }
    obstacles
}

impl Obstacle {
    fn blocks(&self, spot: Spot, edges: Edges) -> Option<Link> {
        match spot {
            Spot::Queue { slot, rank, to, .. }
                if slot == self.slot && rank >= self.from && !to.compatible(self.mode) =>
            {
                Some(self.link)
            }
            Spot::MetaLock { slot, .. }
                if slot == self.slot && self.link == Link::Held && edges == Edges::All =>
            {
                Some(Link::Barred)
            }
            _ => None,
        }
    }

    /// Shows `found` the waiters that it blocks, except those reported before.
    fn report(
        &self,
        waits: &Waits,
        edges: Edges,
        reported: &mut Reported,
        mut found: impl FnMut(u32, Link),
    ) {
        let queue = &waits.queues[&self.slot];
        let mut fresh = |mode, from: i64| {
            let known = reported.0.entry((self.slot, mode)).or_insert(i64::MAX);
            let until = std::mem::replace(known, from.min(*known));
            from.min(until)..until
        };
        if queue
            .order
            .last_key_value()
            .is_some_and(|(&last, _)| last >= self.from)
        {
            let blocked = queue
                .order
                .range(fresh(self.mode, self.from))
                .filter(|(_, entrant)| !entrant.to.compatible(self.mode));
            blocked.for_each(|(_, entrant)| found(entrant.cache, self.link));
        }
        if edges == Edges::All
            && self.link == Link::Held
            && !queue.held_back.is_empty()
            && !fresh(Mode::N, i64::MIN).is_empty()
        {
            queue
                .held_back
                .iter()
                .for_each(|&cache| found(cache, Link::Barred));
        }
    }
}

/// The transactions that wait directly for this one, by a held lock or by queue order.
pub(super) fn waiters_for(env: &Env, waits: &Waits, cache: &Cache, edges: Edges) -> Vec<u32> {
    let mut waiters = Vec::new();
    for obstacle in obstacles(env, waits, cache, edges) {
        obstacle.report(waits, edges, &mut Reported::default(), |waiter, link| {
            waiters.extend((waiter != cache.number && link != Link::Barred).then_some(waiter));
        });
    }
    waiters
}

/// A shortest cycle through `start`, beginning with its wait.
pub(super) fn find_cycle(env: &Env, waits: &Waits, start: u32, edges: Edges) -> Option<Cycle> {
    let spot = waits.waiting(start)?.spot;
    // For each transaction that waits for `start`, its first step on the way there.
    let mut steps = Map::default();
    let mut reported = Reported::default();
    let mut frontier = VecDeque::new();
    let mut blocker = start;
    loop {
        for obstacle in obstacles(env, waits, &waits.waiters[&blocker].party, edges) {
            if let Some(link) = obstacle.blocks(spot, edges).filter(|_| blocker != start) {
                let first = Wait {
                    waiter: start,
                    blocker,
                    link,
                };
                return Some(
                    std::iter::successors(Some(first), |wait| steps.get(&wait.blocker).copied())
                        .collect(),
                );
            }
            obstacle.report(waits, edges, &mut reported, |waiter, link| {
                if waiter != start && !steps.contains_key(&waiter) {
                    steps.insert(
                        waiter,
                        Wait {
                            waiter,
                            blocker,
                            link,
                        },
                    );
                    frontier.push_back(waiter);
                }
            });
        }
        blocker = frontier.pop_front()?;
    }
}
