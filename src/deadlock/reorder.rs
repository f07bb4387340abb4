//! Dissolving cycles that exist only through the order of queues. Everything here runs in a view.
//!
//! Once the waits for held locks form no cycle, each waiter has a *height*: the longest chain
//! of such waits that ends at it. Heights rise along those waits, so somewhere in a cycle a waiter
//! is queued behind a lower one, and it is moved ahead of that one. Each move makes its queue's
//! sequence of heights lexicographically greater, so the moves come to an end.

use super::graph::{Edges, Link, Wait, find_cycle, waiters_for};
use super::{Victim, abort_one, break_cycles, record_of};
use crate::cache::{Cache, Env};
use crate::sync::Map;
use crate::table::{Event, Outcome, Waits};

pub(super) fn untangle<'c, 'g: 'c>(
    env: &Env,
    waits: &mut Waits<'g>,
    start: &'c Cache,
    victim: Victim,
) {
    // A move adds waits for the one who moved, so any new cycle passes through it.
    let mut suspects = vec![start];
    while let Some(&suspect) = suspects.last() {
        let waiter = suspect.desk.get().filter(|waiter| waits.is_waiting(waiter));
        let Some(cycle) = waiter.and_then(|it| find_cycle(env, waits, suspect, &it, Edges::All))
        else {
            suspects.pop();
            continue;
        };
        if let Some(barred) = cycle.iter().find(|wait| wait.link == Link::Barred) {
            env.table.count(Event::Reordering, 1);
            waits.finish(&record_of(barred.waiter), Outcome::Admitted);
            continue;
        }
        let mut heights = Map::default();
        if let Some(deadlocked) =
            (cycle.iter()).find_map(|wait| measure(env, waits, wait.waiter, &mut heights).err())
        {
            // The wait that closed that cycle has yet to be searched from.
            break_cycles(env, waits, deadlocked, victim);
            continue;
        }
        let height = |cache: &Cache| heights[&cache.address()];
        let Some(&Wait {
            waiter, blocker, ..
        }) = (cycle.iter().rev())
            .find(|wait| wait.link == Link::Queued && height(wait.waiter) > height(wait.blocker))
        else {
            // Unreachable by the argument above; aborting is the safe way out of a cycle.
            abort_one(env, waits, cycle, victim);
            continue;
        };
        env.table.count(Event::Reordering, 1);
        let moving = record_of(waiter);
        let passed = record_of(blocker);
        waits.at_waiter(&moving, |latched, local| {
            latched.move_ahead(local, &moving, &passed)
        });
        suspects.push(waiter);
    }
}

/// Works out the height of a waiter and of all below it, or finds a member of a cycle among them.
/// A height is `None` while it is being worked out.
fn measure<'c, 'g: 'c>(
    env: &Env,
    waits: &mut Waits<'g>,
    cache: &'c Cache,
    heights: &mut Map<usize, Option<usize>>,
) -> Result<(), &'c Cache> {
    // A transaction is on the stack first without and then with the list of its waiters.
    let mut stack: Vec<(&Cache, Option<Vec<&Cache>>)> = vec![(cache, None)];
    while let Some((cache, waiters)) = stack.pop() {
        match (waiters, heights.get(&cache.address())) {
            (Some(waiters), _) => {
                let below = waiters.iter().filter_map(|it| heights[&it.address()]);
                let height = below.max().map_or(0, |height| height + 1);
                heights.insert(cache.address(), Some(height));
            }
            (None, Some(Some(_))) => {}
            (None, Some(None)) => return Err(cache),
            (None, None) => {
                heights.insert(cache.address(), None);
                let waiters = waiters_for(env, waits, cache, Edges::Held).into_iter();
                let waiters: Vec<_> = waiters.map(|it| Cache::of(it.party)).collect();
                stack.push((cache, Some(waiters.clone())));
                stack.extend(waiters.into_iter().map(|waiter| (waiter, None)));
            }
        }
    }
    Ok(())
}
