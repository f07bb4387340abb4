//! A short walk forwards, which spares a waiter the search among the many who wait for it.
//!
//! **Invariant: the walk clears a wait only if no lasting cycle passes through it.** A path of waits leaves a
//! queue only through a holder that is in some entrant's way, and that waits itself. The walk follows every such
//! holder, or gives up. A cycle would lead it back to the first queue.

use std::sync::Arc;

use super::holders;
use crate::cache::Env;
use crate::mode::Mode;
use crate::table::{Spot, Waiter, Waits};

/// It gives up after so many queues.
const MOST_QUEUES: usize = 16;

/// Whether it is plain that a wait closes no cycle. The wait has been made known and fenced.
pub(super) fn leads_nowhere(env: &Env, waits: &mut Waits<'_>, start: &Waiter) -> bool {
    let is_entrant = |waiter: &Waiter| matches!(waiter.spot, Spot::Queue(_));
    // An upgrader can be in a cycle that never leaves its queue.
    if start.from != Mode::N || !is_entrant(start) {
        return false;
    }
    // One waiter for each further queue that the walk has come to.
    let mut reached = Vec::<Arc<Waiter>>::new();
    for turn in 0..MOST_QUEUES {
        let waiter = turn.checked_sub(1).map_or(start, |turn| &reached[turn]);
        let Some(holders) = holders::at_hand(env, waits, waiter) else {
            return false;
        };
        let further = holders.iter().filter_map(|it| it.cache.desk.glimpse());
        for waiter in further.filter(|it| it.is_waiting()) {
            if waiter.spot == start.spot || !is_entrant(&waiter) {
                return false;
            } else if reached.iter().all(|it| it.spot != waiter.spot) {
                reached.push(waiter);
            }
        }
        if turn == reached.len() {
            return true;
        }
    }
    false
}
