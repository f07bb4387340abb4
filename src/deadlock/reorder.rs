//! Dissolving cycles that exist only through the order of queues.
//!
//! By now the waits for held locks form no cycle, so each waiter has a *height*: the longest chain
//! of such waits that ends at it. Heights rise along those waits, so somewhere in a cycle a waiter
//! is queued behind a lower one, and it is moved ahead of that one. Each move makes its queue's
//! sequence of heights lexicographically greater, so the moves come to an end.

use super::graph::{Edges, Link, Wait, find_cycle, waiters_for};
use crate::cache::{Env, Latched, Waits};
use crate::sync::Map;
use crate::table::Outcome;

pub(super) fn untangle(env: &Env, latched: &mut Latched<'_>, start: u32) {
    // A move adds waits for the one who moved, so any new cycle passes through it.
    let mut suspects = vec![start];
    while let Some(&suspect) = suspects.last() {
        let Some(cycle) = find_cycle(env, latched, suspect, Edges::All) else {
            suspects.pop();
            continue;
        };
        latched.counts.reorderings += 1;
        if let Some(barred) = cycle.iter().find(|wait| wait.link == Link::Barred) {
            latched.finish(barred.waiter, Outcome::Admitted);
            continue;
        }
        let mut heights = Map::default();
        let mut height = |cache| height(env, latched, cache, &mut heights);
        let Some(&Wait {
            waiter, blocker, ..
        }) = cycle
            .iter()
            .rev()
            .find(|wait| wait.link == Link::Queued && height(wait.waiter) > height(wait.blocker))
        else {
            // Unreachable by the argument above; aborting is the safe way out of a cycle.
            super::abort_one(env, latched, cycle, super::Victim::Youngest);
            continue;
        };
        latched.move_ahead(waiter, blocker);
        suspects.push(waiter);
    }
}

fn height(env: &Env, waits: &Waits, cache: u32, heights: &mut Map<u32, usize>) -> usize {
    // A transaction is on the stack first without and then with the list of its waiters.
    let mut stack: Vec<(u32, Option<Vec<u32>>)> = vec![(cache, None)];
    while let Some((cache, waiters)) = stack.pop() {
        if let Some(waiters) = waiters {
            heights.insert(
                cache,
                waiters
                    .iter()
                    .map(|waiter| heights[waiter] + 1)
                    .max()
                    .unwrap_or(0),
            );
        } else if let std::collections::hash_map::Entry::Vacant(unknown) = heights.entry(cache) {
            unknown.insert(0);
            let waiters = waiters_for(env, waits, &waits.waiters[&cache].party, Edges::Held);
            stack.push((cache, Some(waiters.clone())));
            stack.extend(waiters.into_iter().map(|waiter| (waiter, None)));
        }
    }
    heights[&cache]
}
