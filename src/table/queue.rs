//! The queue of one wide word, and the rules for joining and leaving it.

use std::collections::{BTreeMap, BTreeSet};

use super::word::{Change, Counts};
use crate::mode::Mode;

/// A waiter as its queue sees it.
#[derive(Clone, Copy)]
pub(crate) struct Entrant {
    pub cache: u32,
    /// What it holds on the resource already.
    pub from: Mode,
    pub to: Mode,
}

#[derive(Default)]
pub(crate) struct Queue {
    pub counts: Counts,
    /// The waiters by rank; the lowest is first.
    pub order: BTreeMap<i64, Entrant>,
    /// How many waiters want each mode.
    wanted: [u32; Mode::CODES],
    /// How many waiters hold something already.
    upgraders: u32,
    /// How many splits and merges are holding up grants here.
    pub(super) frozen: u32,
    /// Whether a meta-lock keeps out transactions that do not hold the resource yet.
    pub barred: bool,
    /// The caches that wait for the meta-lock to go. They have no rank.
    pub held_back: BTreeSet<u32>,
}

impl Queue {
    pub(super) fn new(counts: Counts) -> Queue {
        Queue {
            counts,
            ..Queue::default()
        }
    }

    pub(super) fn is_idle(&self) -> bool {
        self.order.is_empty() && !self.barred && self.frozen == 0
    }

    fn wanted_modes(wanted: &[u32; Mode::CODES]) -> impl Iterator<Item = Mode> {
        Mode::ALL.into_iter().filter(|mode| wanted[mode.code()] > 0)
    }

    /// Where a holder of `held` would stand: the rank of the first waiter that conflicts with it,
    /// or `None` for the tail, and the parts that the waiters before that place want.
    pub(super) fn place_for(&self, held: Mode) -> (Option<i64>, u8) {
        let wanted = Queue::wanted_modes(&self.wanted).fold(0, |parts, mode| parts | mode.parts());
        let mut ahead = 0;
        if held.conflicts() & wanted != 0 {
            for (&rank, entrant) in &self.order {
                if !entrant.to.compatible(held) {
                    return (Some(rank), ahead);
                }
                ahead |= entrant.to.parts();
            }
        }
        (None, wanted)
    }

    /// Puts an entrant just before the rank `before`, or at the tail. `ranked` hears each new rank.
    pub(super) fn insert(
        &mut self,
        entrant: Entrant,
        before: Option<i64>,
        mut ranked: impl FnMut(u32, i64),
    ) {
        self.wanted[entrant.to.code()] += 1;
        self.upgraders += u32::from(entrant.from != Mode::N);
        let tail = self.order.last_key_value().map_or(0, |(rank, _)| rank + 1);
        let mut rank = before.map_or(tail, |rank| rank - 1);
        let mut moving = Some(entrant);
        // Whoever has that rank moves one forward, and so on.
        while let Some(entrant) = moving {
            ranked(entrant.cache, rank);
            moving = self.order.insert(rank, entrant);
            rank -= 1;
        }
    }

    pub(super) fn remove(&mut self, rank: i64) -> Entrant {
        let entrant = self.order.remove(&rank).expect("a waiter knows its rank");
        self.wanted[entrant.to.code()] -= 1;
        self.upgraders -= u32::from(entrant.from != Mode::N);
        entrant
    }

    /// Grants each waiter that is compatible with every other holder and every waiter still ahead
    /// of it, and returns their caches. `in_cells` are the parts held outside the counters.
    pub(super) fn grant(&mut self, in_cells: u8) -> Vec<u32> {
        let mut left = self.wanted;
        let mut upgraders = self.upgraders;
        let mut blocked = in_cells;
        let mut granted = Vec::new();
        for (&rank, entrant) in &self.order {
            // Stopping once nobody further back can pass keeps a long queue's releases cheap.
            let wall = blocked
                | if upgraders == 0 {
                    self.counts.others(Mode::N)
                } else {
                    0
                };
            if Queue::wanted_modes(&left).all(|mode| mode.conflicts() & wall != 0) {
                break;
            }
            if entrant.to.conflicts() & (blocked | self.counts.others(entrant.from)) == 0 {
                self.counts.apply(Change::mode(entrant.from, entrant.to));
                granted.push(rank);
            } else {
                blocked |= entrant.to.parts();
            }
            left[entrant.to.code()] -= 1;
            upgraders -= u32::from(entrant.from != Mode::N);
        }
        granted
            .into_iter()
            .map(|rank| self.remove(rank).cache)
            .collect()
    }
}
