//! The queue of one resource, and the rules for joining and leaving it.
//!
//! An entrant's *rank* is its index plus the rank of the first place. One that leaves from the
//! middle leaves a hole, so that no other rank changes.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use smallvec::SmallVec;

use super::waiter::Waiter;
use super::word::{Change, Counts};
use crate::mode::Mode;
use crate::sync::{SMALL, written};

/// The rank of a new queue's first place. Ranks move away from it by one for each wait.
const MIDDLE: u64 = 1 << 62;
/// A queue keeps room for this many entrants while it is empty.
const KEPT_ROOM: usize = 8;

/// More waiters than this are a *crowd*, which is slow to search among.
pub(crate) const CROWD: usize = if SMALL { 1 } else { 16 };

/// A waiter as its queue sees it. The copies spare a walk the lines of the records.
pub(crate) struct Entrant {
    pub waiter: Arc<Waiter>,
    pub(super) party: usize,
    pub from: Mode,
    pub to: Mode,
}

/// The entrants that one release lets in.
pub(super) type Granted = SmallVec<[Entrant; 2]>;

/// The holders that a search has found: the number of each one's cache, and the place in its log if it had one.
/// It only tells the next search where to look.
pub(crate) type Roster = Arc<Vec<(u32, Option<u32>)>>;

/// The modes that entrants want, and how many want each.
#[derive(Clone, Default)]
struct Wanted(SmallVec<[(Mode, u32); 2]>);

impl Wanted {
    fn add(&mut self, mode: Mode) {
        match self.0.iter_mut().find(|wanted| wanted.0 == mode) {
            Some((_, count)) => *count += 1,
            None => self.0.push((mode, 1)),
        }
    }

    fn remove(&mut self, mode: Mode) {
        self.0.retain(|(wanted, count)| {
            *count -= u32::from(*wanted == mode);
            *count > 0
        });
    }

    fn modes(&self) -> impl Iterator<Item = Mode> {
        self.0.iter().map(|wanted| wanted.0)
    }
}

/// With its latch it fits a pair of lines.
#[derive(Default)]
pub(crate) struct Queue {
    /// Whether its word is queued. Otherwise it is empty, and waits for the next use.
    pub(super) is_live: bool,
    /// The counters of a wide word.
    pub(super) wide: Option<Box<Counts>>,
    order: VecDeque<Option<Entrant>>,
    first: u64,
    holes: u32,
    wanted: Wanted,
    /// How many entrants hold something already.
    upgraders: u32,
    /// The number of a cache that was a holder lately, or 0.
    pub suspect: u32,
    pub(super) roster: Option<Roster>,
    /// How many threads are holding up grants here for a split or merge.
    pub(super) frozen: u16,
    /// Whether a meta-lock keeps out transactions that do not hold the resource yet.
    pub(super) barred: bool,
    pub(super) held_back: HeldBack,
}

/// Those that wait for the meta-lock to go, by cache. They have no rank. Few queues have any, so it is one word.
#[derive(Default)]
#[allow(clippy::box_collection)]
pub(super) struct HeldBack(Option<Box<BTreeMap<u32, Entrant>>>);

impl HeldBack {
    pub(super) fn add(&mut self, entrant: Entrant) {
        (self.0.get_or_insert_default()).insert(entrant.waiter.who.cache, entrant);
    }

    pub(super) fn remove(&mut self, waiter: &Waiter) -> Option<Entrant> {
        self.0.as_mut()?.remove(&waiter.who.cache)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Entrant> {
        self.0.iter().flat_map(|all| all.values())
    }

    pub(super) fn take(&mut self) -> impl Iterator<Item = Entrant> + use<> {
        self.0.take().into_iter().flat_map(|all| all.into_values())
    }

    fn len(&self) -> usize {
        self.0.as_ref().map_or(0, |all| all.len())
    }
}

impl Queue {
    pub(super) fn start(&mut self) {
        self.is_live = true;
        self.first = MIDDLE;
    }

    pub(super) fn stop(&mut self) {
        self.is_live = false;
        self.wide = None;
        self.suspect = 0;
        self.roster = None;
    }

    pub(super) fn is_idle(&self) -> bool {
        self.order.is_empty() && !self.barred && self.frozen == 0
    }

    /// How many wait here, for the meta-lock too.
    pub(super) fn len(&self) -> usize {
        self.order.len() - self.holes as usize + self.held_back.len()
    }

    /// The parts that the entrants want.
    pub(super) fn wanted(&self) -> u8 {
        (self.wanted.modes()).fold(0, |parts, mode| parts | mode.parts())
    }

    /// If a crowd waits, the parts that are in the way of any of it.
    pub(crate) fn crowd(&self) -> Option<u8> {
        (self.len() > CROWD).then(|| match self.held_back.len() {
            0 => self.conflicts(),
            _ => u8::MAX,
        })
    }

    /// The parts that are in the way of any entrant.
    pub(crate) fn conflicts(&self) -> u8 {
        (self.wanted.modes()).fold(0, |parts, mode| parts | mode.conflicts())
    }

    /// Whether `grant` gives the same result for the parts `held` as with any more that are `possible`.
    pub(super) fn is_decided_by(&self, held: u8, possible: u8) -> bool {
        let first = self.entrants().next().map(|(_, first)| first.to);
        let blocked = first.filter(|first| first.conflicts() & held != 0);
        let wall = held | blocked.map_or(0, Mode::parts);
        (self.wanted.modes())
            .all(|mode| mode.conflicts() & wall != 0 || mode.conflicts() & possible == 0)
    }

    /// The entrants in order, with their ranks.
    pub(crate) fn entrants(&self) -> impl Iterator<Item = (u64, &Entrant)> {
        let places = (self.first..).zip(&self.order);
        places.filter_map(|(rank, place)| Some((rank, place.as_ref()?)))
    }

    /// The entrants ahead of a rank, nearest first.
    pub(crate) fn ahead_of(&self, rank: u64) -> impl Iterator<Item = &Entrant> {
        self.order.range(..self.index(rank)).rev().flatten()
    }

    fn index(&self, rank: u64) -> usize {
        (rank - self.first) as usize
    }

    /// Where a holder of `held` would stand: the rank of the first entrant that conflicts with it,
    /// or `None` for the tail, and the parts that the entrants before that place want.
    pub(super) fn place_for(&self, held: Mode) -> (Option<u64>, u8) {
        let wanted = self.wanted();
        let mut ahead = 0;
        if held.conflicts() & wanted != 0 {
            for (rank, entrant) in self.entrants() {
                if !entrant.to.compatible(held) {
                    return (Some(rank), ahead);
                }
                ahead |= entrant.to.parts();
            }
        }
        (None, wanted)
    }

    /// Puts an entrant just before the rank `before`, or at the tail.
    pub(super) fn insert(&mut self, entrant: Entrant, before: Option<u64>) {
        self.wanted.add(entrant.to);
        self.upgraders += u32::from(entrant.from != Mode::N);
        let at = before.map_or(self.order.len(), |rank| self.index(rank));
        self.order.insert(at, Some(entrant));
        self.first -= u64::from(before.is_some());
        self.renumber(if before.is_some() { 0 } else { at }..at + 1);
    }

    fn renumber(&self, places: std::ops::Range<usize>) {
        for at in places {
            written(&self.order[at]);
            if let Some(entrant) = &self.order[at] {
                entrant.waiter.set_rank(self.first + at as u64);
            }
        }
    }

    pub(super) fn remove(&mut self, rank: u64) -> Entrant {
        let entrant = self.take(self.index(rank));
        self.tidy();
        entrant
    }

    fn take(&mut self, at: usize) -> Entrant {
        written(&self.order[at]);
        let entrant = self.order[at].take().expect("a waiter knows its rank");
        self.holes += 1;
        self.wanted.remove(entrant.to);
        self.upgraders -= u32::from(entrant.from != Mode::N);
        entrant
    }

    /// Leaves no hole at either end, and no more holes than entrants.
    fn tidy(&mut self) {
        while let Some(None) = self.order.front() {
            self.order.pop_front();
            self.first += 1;
            self.holes -= 1;
        }
        while let Some(None) = self.order.back() {
            self.order.pop_back();
            self.holes -= 1;
        }
        if self.holes as usize > self.order.len() / 2 {
            self.order.retain(Option::is_some);
            self.holes = 0;
            self.renumber(0..self.order.len());
        }
        if self.order.capacity() > KEPT_ROOM.max(8 * self.order.len()) {
            self.order.shrink_to(KEPT_ROOM.max(2 * self.order.len()));
        }
    }

    /// Grants each entrant that is compatible with every other holder and every entrant still ahead
    /// of it, and returns them. The caller counts them in. `in_cells` are the parts held
    /// outside the counters, or as many as `is_decided_by` accepts, which must follow the rule here.
    pub(super) fn grant(&mut self, mut counts: Counts, in_cells: u8) -> Granted {
        let mut left = self.wanted.clone();
        let mut upgraders = self.upgraders;
        let mut blocked = in_cells;
        let mut granted = Granted::new();
        for at in 0..self.order.len() {
            // Stopping once nobody further back can pass keeps a long queue's releases cheap.
            let held = counts.others(Mode::N);
            let wall = |mode: Mode| match upgraders {
                0 => blocked | held,
                _ => blocked | (held & !mode.parts_within()),
            };
            if left.modes().all(|mode| mode.conflicts() & wall(mode) != 0) {
                break;
            }
            let Some(&Entrant { from, to, .. }) = self.order[at].as_ref() else {
                continue;
            };
            if to.conflicts() & (blocked | counts.others(from)) == 0 {
                counts.apply(Change::mode(from, to));
                granted.push(self.take(at));
            } else {
                blocked |= to.parts();
            }
            left.remove(to);
            upgraders -= u32::from(from != Mode::N);
        }
        self.tidy();
        granted
    }
}

// Other systems have larger mutexes.
#[cfg(target_os = "linux")]
const _: () = assert!(size_of::<crate::sync::Turnstile<Queue>>() <= 128 || crate::sync::SMALL);
