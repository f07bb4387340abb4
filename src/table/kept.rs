//! Keeping a contended resource in place, though no handle names it.
//!
//! A cache that waits for a resource, or keeps joining its holders, binds it as a handle would. The
//! slot, its queue and its cells then outlast each holder, and nobody races to link it again. A
//! cache keeps a few resources, and lets the oldest go. Now and then it lets go of all that have neither cells nor waiters,
//! since a split at a slot with an anchor reads every transaction. This changes cost and never outcomes.
//!
//! A kept slot does not keep its parent. Nobody holds it while nobody holds the parent, so it may as
//! well stand for the child of whichever resource has the parent's slot next.

use std::collections::VecDeque;

use super::anchor::Anchor;
use super::forecast::Fate;
use super::grant::{Access, Asker, Manner, Refusal};
use super::node::Binding;
use super::slot::Slot;
use super::word::{Change, Word};
use crate::mode::Mode;
use crate::sync::Ordering::Relaxed;
use crate::sync::{SMALL, aside, packable};

/// The resources that a cache keeps.
const KEPT: usize = if SMALL { 2 } else { 32 };
/// One in this many of a cache's joins is a sample. It is a prime, so that each row of a recurring
/// transaction has its turn.
const JOINS: u32 = if SMALL { 3 } else { 31 };
/// A resource is first kept once so many of the last `RECENT` samples have fallen on it. One that is
/// joined less often would not stay kept, and its anchor would only slow down each look-up.
const REPEATS: usize = if SMALL { 0 } else { 2 };
const RECENT: usize = 8;
/// A cache lets its idle resources go once in so many of its reviews.
const REVIEWS: u32 = if SMALL { 4 } else { 16 };

#[derive(Default)]
pub(super) struct Kept {
    /// The addresses of anchors that count it as a handle, oldest first.
    anchors: VecDeque<u64>,
    joins: u32,
    reviews: u32,
    /// The hashes of the last samples, latest first.
    recent: [u32; RECENT],
}

impl Kept {
    /// Hears of a sample, and returns how many of the last had its hash.
    fn sample(&mut self, hash: u32) -> usize {
        let repeats = self.recent.iter().filter(|&&it| it == hash).count();
        self.recent.rotate_right(1);
        self.recent[0] = hash;
        repeats
    }

    /// Gives up the oldest binding, if there are more than `most`.
    pub(super) fn take_past(&mut self, most: usize) -> Option<Binding> {
        let anchor = (self.anchors.len() > most).then(|| self.anchors.pop_front())??;
        Some(Binding(std::ptr::with_exposed_provenance(anchor as usize)))
    }
}

impl Access<'_, '_> {
    /// Hears that the caller has joined a slot whose word was `word`, with a read-modify-write.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn count_join(&mut self, slot: Slot<'_>, word: Word, mode: Mode) {
        self.local.kept.joins += 1;
        self.local.forecast.hear_of(Fate::Joined);
        if self.local.kept.joins >= JOINS || word.crowds() | u64::from(self.local.signature) != 0 {
            aside();
            self.rarely(move |access| access.sample_join(slot, word, mode));
        }
    }

    /// A resource that several samples fall on is kept, and further ones open its cells.
    fn sample_join(&mut self, slot: Slot<'_>, word: Word, mode: Mode) {
        let ceiling = mode.ceiling();
        if ceiling.is_none() {
            slot.sign(self.local.signature);
        }
        let is_crowded = !SMALL && word.is_crowded();
        if self.local.kept.joins < JOINS && !is_crowded {
            return;
        }
        self.local.kept.joins = 0;
        let hash = slot.origin().hash;
        let is_hot = self.local.kept.sample(hash) >= REPEATS || slot.anchor().is_some();
        let is_known = self.local.forecast.is_contended(hash);
        self.local.forecast.hear_of_contended(hash);
        let Some(ceiling) = ceiling.filter(|_| (is_known && is_hot) || is_crowded) else {
            return;
        };
        let Ok(anchor) = self.keep_unless_kept(slot, None) else {
            return;
        };
        // Whoever opens a word must have a handle of its own.
        if (is_crowded || anchor.sample()) && self.keep(slot, None).is_ok() {
            self.open_and_bias(slot, anchor, ceiling);
        }
    }

    /// Hears of a review. A resource that is still contended is kept again by its next waiter.
    pub(super) fn review_kept(&mut self) {
        let kept = &mut self.local.kept;
        kept.reviews = (kept.reviews + 1) % REVIEWS;
        if kept.reviews != 0 {
            return;
        }
        for _ in 0..kept.anchors.len() {
            let Some(oldest) = self.local.kept.take_past(0) else {
                break;
            };
            // SAFETY: the binding keeps the anchor and its slot (S2). Relaxed: a hint.
            let word = unsafe { (*oldest.0).slot.get() }.load(Relaxed);
            match word.has_cells() || word.is_queued() {
                true => self.local.kept.anchors.push_back(packable(oldest.0)),
                false => self.unbind(oldest),
            }
        }
    }

    /// As `keep`, unless a handle or another cache does so.
    pub(super) fn keep_unless_kept<'g>(
        &mut self,
        slot: Slot<'g>,
        found: Option<Word>,
    ) -> Result<&'g Anchor, Option<Refusal>> {
        match slot.anchor().filter(|anchor| anchor.has_handles()) {
            Some(anchor) => Ok(anchor),
            None => self.keep(slot, found),
        }
    }

    /// Binds a slot, unless it is no longer the one that was found. The caller has no queue's latch.
    fn keep<'g>(
        &mut self,
        slot: Slot<'g>,
        found: Option<Word>,
    ) -> Result<&'g Anchor, Option<Refusal>> {
        let is_mine = |anchor: &&Anchor| self.local.kept.anchors.contains(&packable(*anchor));
        if let Some(anchor) = slot.anchor().filter(is_mine) {
            return Ok(anchor);
        }
        self.attempt(slot, found, Change::PIN, &mut Asker::new(Manner::Forced))?;
        let anchor = self.add_handle(slot);
        self.local.kept.anchors.push_back(packable(anchor));
        if let Some(oldest) = self.local.kept.take_past(KEPT) {
            self.unbind(oldest);
        }
        Ok(anchor)
    }
}
