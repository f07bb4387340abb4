//! Whose locks a transfer concerns.
//!
//! **Invariant: a transfer visits every cache whose lock it concerns, if that is held throughout.** The table has a
//! sign of each such lock. A cover names its cache. Counters do not, so their holder is only guessed, and the
//! guess stands if the caches that are visited, and so stopped, account for those counters. Otherwise the transfer
//! reads every log.

use std::sync::Arc;

use super::Transfer;
use crate::cache::{Cache, Record, Visit, lookup};
use crate::mode::{Mode, part};
use crate::sync::{SMALL, Sight};
use crate::table::{Change, Counts, Lineage, Local, Sighting};

/// A longer log is searched through its index, under its latch, instead of being read.
const READ_WITHOUT_LATCH: usize = if SMALL { 16 } else { 256 };

/// The parts that others hold beside some holders.
fn beside(sighting: &Sighting, holders: impl IntoIterator<Item = Mode>) -> u8 {
    let mut counts = Counts::default();
    (holders.into_iter()).for_each(|mode| counts.apply(Change::mode(Mode::N, mode)));
    sighting.counts.beyond(&counts)
}

fn is_coarse(parts: u8) -> bool {
    parts & part::COARSE != 0
}

impl Transfer<'_> {
    /// The signs on the path to `from`, unless anyone may be concerned.
    pub(super) fn lineage(&self, local: &mut Local) -> Option<Lineage> {
        self.env.table.waits(local, |waits| {
            let lineage = waits.lineage(self.from)?;
            let is_unawaited = !self.remove || waits.is_unawaited(self.to);
            (is_unawaited && !waits.table.has_strays()).then_some(lineage)
        })
    }

    /// The caches that the signs point to, by number, unless they are bound to leave a holder out. If there are
    /// none, nobody is concerned.
    pub(super) fn suspects(&self, lineage: &Lineage) -> Option<Vec<Arc<Cache>>> {
        let mut suspects: Vec<_> = self.coverers(lineage).collect();
        for ancestor in &lineage.coarse {
            let signer = || {
                let number = ancestor.suspects().last()?;
                let is_alone = ancestor.counts.are_single(part::COARSE);
                (self.env.registry.get(number)).filter(|it| is_alone && it.log.len() > 0)
            };
            if is_coarse(beside(ancestor, None)) {
                suspects.push(self.inserter(ancestor, is_coarse).or_else(signer)?);
            }
        }
        let may_concern = |parts| self.may_concern(parts);
        if let Some(own) = (lineage.own.as_ref()).filter(|it| may_concern(beside(it, None))) {
            suspects.push(self.inserter(own, may_concern)?);
        }
        suspects.sort_by_key(|cache| cache.number);
        suspects.dedup_by_key(|cache| cache.number);
        Some(suspects)
    }

    fn coverers(&self, lineage: &Lineage) -> impl Iterator<Item = Arc<Cache>> {
        (lineage.coverers.iter())
            .filter_map(|&number| self.env.registry.get(number))
            .filter(|cache| self.may_have(cache, self.may_be_it()))
    }

    /// The inserter of a slot, if nothing that `matters` seems to be held beside its lock.
    fn inserter(&self, sighting: &Sighting, matters: impl Fn(u8) -> bool) -> Option<Arc<Cache>> {
        let glance = self.env.table.glance();
        let sight = Sight::of(&glance);
        let inserters = (self.env.registry).inserters(sight, sighting.slot, sighting.trail);
        inserters.into_iter().find(|cache| {
            let at = cache.follow(sighting.trail);
            let mode = |_, record: Record, _| Some(record.entry.mode());
            !matters(beside(sighting, cache.read_in(sight, at..at + 1, mode).1))
        })
    }

    /// Whether the table shows that nobody is concerned but some caches that are being visited.
    pub(super) fn are_all(
        &self,
        caches: &[Arc<Cache>],
        visits: &mut [Visit<'_>],
        local: &mut Local,
    ) -> bool {
        let counted: Vec<_> = (visits.iter_mut())
            .flat_map(|visit| visit.run(local, |held| lookup::counted(held, self.from)))
            .collect();
        let others = |sighting: &Sighting| {
            let here = counted.iter().filter(|(slot, _)| *slot == sighting.slot);
            beside(sighting, here.map(|&(_, mode)| mode))
        };
        let is_visited = |cache: Arc<Cache>| caches.iter().any(|it| it.number == cache.number);
        self.lineage(local).is_some_and(|lineage| {
            self.coverers(&lineage).all(is_visited)
                && !lineage.coarse.iter().map(others).any(is_coarse)
                && !(lineage.own.iter().map(others)).any(|parts| self.may_concern(parts))
        })
    }

    /// Whether a holder of some of these parts of `from` may be concerned. One with an intention lock may wait below.
    fn may_concern(&self, parts: u8) -> bool {
        let mut modes = Mode::made_of(parts).filter(|&mode| mode != Mode::N);
        parts & (part::IS | part::IX) != 0 || modes.any(|mode| self.concerns(mode))
    }

    pub(super) fn concerns(&self, mode: Mode) -> bool {
        self.remove || (self.map)(mode) != Some(Mode::N)
    }

    /// A test that is false for a record which is surely not for a lock on `from` that is concerned.
    fn may_be_it(&self) -> impl Fn(Record) -> bool {
        let hash = self.from.hash(self.env.table.hashing());
        move |record| record.hash == hash && self.concerns(record.entry.mode())
    }

    fn may_have(&self, cache: &Cache, is_wanted: impl Fn(Record) -> bool) -> bool {
        cache.log.len() > READ_WITHOUT_LATCH
            || cache.count_where(self.env.table.reclaimer(), is_wanted) > 0
    }

    /// The caches that may hold `from`, and those that wait for it: while they are visited, a
    /// grant cannot slip from their record into their log unseen. It adds the one holder of each `coarse`
    /// ancestor, who can then sign there.
    pub(super) fn search_all(&self, coarse: &[Sighting]) -> Vec<Arc<Cache>> {
        let waiters = self.env.registry.waiters();
        let from = (!waiters.is_empty()).then(|| self.from.path());
        let wanting =
            (waiters.iter()).filter(|(_, waiter)| from.iter().any(|from| waiter.is_for(from)));
        let waiting: Vec<_> = wanting.map(|(cache, _)| cache.number).collect();
        let is_waiting = |cache: &Cache| waiting.binary_search(&cache.number).is_ok();
        let mut caches = (self.env.registry).select(|it| it.log.len() > 0 || is_waiting(it));
        let would_sign = |Record { entry, .. }| {
            let is_at =
                |it: &Sighting| it.slot == entry.slot() && it.counts.are_single(part::COARSE);
            is_coarse(entry.mode().parts()) && coarse.iter().any(is_at)
        };
        let may_be_it = self.may_be_it();
        let is_wanted = |record| may_be_it(record) || would_sign(record);
        caches.retain(|cache| is_waiting(cache) || self.may_have(cache, is_wanted));
        caches
    }
}
