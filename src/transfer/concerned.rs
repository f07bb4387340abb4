//! Whose locks a transfer concerns.
//!
//! **Invariant: a transfer visits every cache whose lock it concerns, if that is held throughout.** The table has a
//! sign of each such lock. A cover names its cache. Counters do not, so their holder is only guessed, and the
//! guess stands if the caches that are visited, and so stopped, account for those counters. Otherwise the transfer
//! reads every log.

use std::sync::Arc;

use super::Transfer;
use crate::cache::{Cache, Position, Record};
use crate::mode::{Mode, part};
use crate::sync::{SMALL, Sight};
use crate::table::{Change, Counts, Lineage, Sighting, Slot, SlotId, Waits};

/// A longer log is searched through its index, under its latch, instead of being read.
const READ_WITHOUT_LATCH: usize = if SMALL { 16 } else { 256 };

/// What the caches that are being visited have in the counters on the path.
#[derive(Default)]
pub(super) struct Visited {
    pub caches: Vec<u32>,
    pub counted: Vec<(SlotId, Mode)>,
}

impl Visited {
    /// The parts that others hold at a slot.
    fn others_at(&self, sighting: &Sighting) -> u8 {
        let mut counts = Counts::default();
        for &(_, mode) in self.counted.iter().filter(|it| it.0 == sighting.slot) {
            counts.apply(Change::mode(Mode::N, mode));
        }
        sighting.counts.beyond(&counts)
    }
}

impl Transfer<'_> {
    /// The further caches that the table points to, by number. There are none exactly if it shows that nobody else is
    /// concerned, and it is `None` if anyone may be.
    pub(super) fn suspects(
        &self,
        waits: &mut Waits<'_>,
        lineage: &Lineage,
        visited: &Visited,
    ) -> Option<Vec<Arc<Cache>>> {
        if waits.table.has_waiters_short_of_gaps() || (self.remove && !waits.is_unawaited(self.to))
        {
            return None;
        }
        let registry = &self.env.registry;
        let is_new = |cache: &Arc<Cache>| !visited.caches.contains(&cache.number);
        let coverers = (lineage.coverers.iter()).filter_map(|&number| registry.get(number));
        let mut suspects: Vec<_> = coverers.filter(is_new).collect();
        suspects.retain(|cache| self.may_hold(cache));
        let coarse = (lineage.coarse.iter())
            .filter(|it| visited.others_at(it) & part::COARSE != 0)
            .map(|it| (it, part::COARSE));
        let own = (lineage.own.iter())
            .filter(|it| self.may_concern(visited.others_at(it)))
            .map(|it| (it, u8::MAX));
        for (sighting, parts) in coarse.chain(own) {
            let signers = sighting.suspects().filter_map(|it| registry.get(it));
            let inserters = registry.inserters(waits.sight, sighting.slot, sighting.trail);
            // A visit is dear, so it makes no guess that is bound to leave a holder out.
            let mut guesses = (inserters.into_iter().chain(signers)).filter(is_new);
            let is_single = sighting.counts.are_single(parts);
            suspects.push(guesses.find(|it| is_single && it.log.len() > 0)?);
        }
        suspects.sort_by_key(|cache| cache.number);
        suspects.dedup_by_key(|cache| cache.number);
        Some(suspects)
    }

    /// Whether a holder of some of these parts of `from` may be concerned. One with an intention lock may wait below.
    fn may_concern(&self, parts: u8) -> bool {
        let may_be_held = |mode: &Mode| *mode != Mode::N && mode.parts() & !parts == 0;
        parts & (part::IS | part::IX) != 0
            || (Mode::ALL.into_iter().filter(may_be_held)).any(|mode| self.concerns(mode))
    }

    pub(super) fn concerns(&self, mode: Mode) -> bool {
        self.remove || (self.map)(mode) != Some(Mode::N)
    }

    fn may_hold(&self, cache: &Cache) -> bool {
        let may_be_it =
            |record: Record| record.hash == self.hash && self.concerns(record.entry.mode());
        cache.log.len() > READ_WITHOUT_LATCH
            || cache.count_where(self.env.table.reclaimer(), may_be_it) > 0
    }

    /// The caches that may hold `from`, and those that wait for it: while they are visited, a
    /// grant cannot slip from their record into their log unseen.
    pub(super) fn search_all(&self, coarse: &[Sighting]) -> Vec<Arc<Cache>> {
        let waiters = self.env.registry.waiters();
        let from = (!waiters.is_empty()).then(|| self.from.path());
        let wanting = (waiters.iter()).filter(|(_, waiter)| {
            (from.iter()).any(|from| waiter.target.segments().starts_with(from.segments()))
        });
        let waiting: Vec<_> = wanting.map(|(cache, _)| cache.number).collect();
        let is_waiting = |cache: &Cache| waiting.binary_search(&cache.number).is_ok();
        let mut caches = (self.env.registry).select(|it| it.log.len() > 0 || is_waiting(it));
        for ancestor in coarse {
            sign_for_holder(Sight::of(&self.env.table.glance()), &caches, ancestor);
        }
        caches.retain(|cache| is_waiting(cache) || self.may_hold(cache));
        caches
    }
}

/// Leaves the number of an ancestor's one coarse holder there, so that the next transfer need not search.
fn sign_for_holder(sight: Sight<'_>, caches: &[Arc<Cache>], ancestor: &Sighting) {
    let signs = |cache: &Arc<Cache>| {
        let sign = |_, Record { entry, .. }, slot: Slot<'_>| {
            let is_it = entry.slot() == ancestor.slot && entry.mode().parts() & part::COARSE != 0;
            is_it.then(|| slot.sign(cache.number))
        };
        let first = 0..READ_WITHOUT_LATCH as Position;
        !cache.read_in(sight, first, sign).1.is_empty()
    };
    if ancestor.counts.are_single(part::COARSE) {
        _ = caches.iter().any(signs);
    }
}
