//! Covers, and the one move that takes notes into the table.
//!
//! A cover says that no other transaction holds a lock at or below a resource, so the locks below
//! can be noted privately. It is no lock: whoever meets one pushes it down, and goes on.
//!
//! **Invariant: while a note is covered, any other transaction that could conflict with it must
//! pass the covered word first.** Publishing is forced and does not stop at another cache's cover.
//! That cover is then idle, or held for reading beside the publisher's reads, and its owner loses
//! it the next time it raises its own lock there, which it must do before it can write.

use super::acquire::{Blocked, form_for};
use super::claim::{Claim, Context};
use super::entry::Form;
use super::held::{Held, LARGE};
use super::run::Run;
use super::{Asker, Counter};
use crate::table::{GROUP, Manner, Refusal, SlotId};

/// The fewest and most transactions for which a cache does without a cover after a conflict.
const SHORTEST_REST: u32 = 4;
const LONGEST_REST: u32 = 16 * 1024;
/// A cover that served this many transactions has paid for being pushed down.
const WORTHWHILE: u32 = 64;

/// A claim's cover, and its record of whether one pays.
#[derive(Default)]
pub(super) struct Cover {
    pub is_held: bool,
    /// Transactions served since it was taken.
    served: u32,
    /// Transactions until the next attempt, and what that was last set to.
    rest: u32,
    last_rest: u32,
}

impl Cover {
    /// Whether the next transaction should not even try for it.
    #[inline]
    pub(super) fn is_resting(&self) -> bool {
        self.rest > 0
    }

    /// Counts a transaction that the cover served, or that went without it while it rests.
    #[inline]
    pub(super) fn pass(&mut self) {
        if self.is_held {
            self.served = self.served.saturating_add(1);
        } else {
            self.rest -= 1;
        }
    }

    pub(super) fn back_off(&mut self) {
        let rest = if std::mem::take(&mut self.served) >= WORTHWHILE {
            self.last_rest / 8
        } else {
            self.last_rest * 4
        };
        self.last_rest = rest.clamp(SHORTEST_REST, LONGEST_REST);
        self.rest = self.last_rest;
    }
}

impl Held<'_> {
    /// Decides, as a transaction first comes to a resource, whether to try for a cover there.
    #[inline]
    pub(super) fn should_cover(&mut self, claim: usize, may_cover: bool) -> Result<bool, Blocked> {
        let Claim { cover, pinned, .. } = &mut self.own.claims[claim];
        match (cover.is_held, may_cover, *pinned) {
            (true, false, Some(slot)) => {
                return Err(Refusal::Covered(slot, self.cache.number).into());
            }

            (false, false, _) => {}
            _ if cover.is_held || cover.is_resting() => cover.pass(),
            _ if self
                .pinned(&self.own.claims[claim])
                .is_none_or(|slot| self.env.table.looks_free(slot)) =>
            {
                return Ok(true);
            }
            _ => self.own.claims[claim].cover.back_off(),
        }
        Ok(false)
    }

    /// Covers the resource of a counted entry, if nobody else holds it.
    pub(super) fn try_cover(&mut self, claim: usize, at: usize) {
        if self.pin(claim, at).is_some_and(|slot| {
            self.env
                .table
                .cover(slot, self.entry(at).mode(), self.cache.number)
        }) {
            self.own.claims[claim].cover.is_held = true;
            self.cache.count(Counter::Covers, 1);
        } else {
            self.own.claims[claim].cover.back_off();
        }
    }

    /// Gives up the cover on `slot`, if this cache has it. Children with locks below them become
    /// covers in turn, unless theirs were pushed down lately; the other notes are published.
    pub(crate) fn push_down(&mut self, slot: SlotId) -> bool {
        let Some(claim) = self
            .own
            .claims
            .pinning(slot)
            .filter(|&claim| self.own.claims[claim].cover.is_held)
        else {
            return false;
        };
        self.own.claims[claim].cover.is_held = false;
        self.own.claims[claim].cover.back_off();
        self.cache.count(Counter::PushDowns, 1);
        if self.own.claims[claim].has_children {
            self.reform(true);
        }
        self.pinned(&self.own.claims[claim])
            .into_iter()
            .for_each(|slot| self.env.table.uncover(slot));
        true
    }

    /// Shows `visit` each entry with its parent's claim and its context, parents before children,
    /// and the claim on the entry's own resource if it has one.
    pub(super) fn sweep(
        &mut self,
        mut visit: impl FnMut(&mut Self, usize, Option<usize>, Context, Option<usize>),
    ) {
        let context = |held: &Self, claim: Option<usize>| {
            claim
                .map(|claim| held.own.claims[claim].context)
                .unwrap_or_default()
        };
        for turn in 0..self.own.claims.active.len() {
            let claim = self.own.claims.active[turn];
            let &Claim { parent, entry, .. } = &self.own.claims[claim];
            if let Some(at) = entry.filter(|&at| !self.entry(at).is_empty()) {
                visit(self, at, parent, context(self, parent), Some(claim));
            }
            self.own.claims[claim].context = self.context_below(claim, context(self, parent));
        }
        for at in 0..self.own.log.len() {
            let entry = self.entry(at);
            if !entry.is_empty() && !entry.is_inner() {
                let parent = self.parent_of(entry);
                visit(self, at, parent, context(self, parent), None);
            }
        }
    }

    /// Moves every note that has lost what hid it into the form that it needs now. There must be
    /// credit for those that the budget will count.
    pub(super) fn reform(&mut self, cover_children: bool) {
        self.own.run = Run::NONE;
        let mut buffer = Vec::new();
        let mut warmed = LARGE;
        self.sweep(|held, at, parent, context, claim| {
            let old = held.entry(at);
            let form = match old.form() {
                Form::Covered if !context.covered => Form::Counted,
                _ => form_for(old, old.mode(), context),
            };
            if form == old.form() {
                return;
            }
            let mut new = old.placed(old.slot(), form);
            if form == Form::Counted {
                let salt = parent.map_or(0, |parent| held.own.claims[parent].node.hash);
                if at >= warmed {
                    warmed = held.own.log.len().min(at + GROUP);
                    // The next notes most likely have the same parent.
                    let notes = (at..warmed)
                        .map(|at| held.entry(at))
                        .filter(|entry| entry.form().is_note());
                    held.env.table.warm_hashes(notes.map(|note| {
                        held.env
                            .table
                            .hashing()
                            .table(salt, held.slot(note).name(&mut buffer).key)
                    }));
                }
                let name = held.slot(old).name(&mut buffer);
                let hash = held.env.table.hashing().table(salt, name.key);
                let mut asker = Asker::new(held.cache.number, Manner::Forced);
                let Ok(slot) =
                    held.env
                        .table
                        .acquire(&mut held.own.local, name, hash, old.mode(), &mut asker)
                else {
                    unreachable!("a forced grant is not refused")
                };
                new = old.placed(slot, form);
            }
            held.own.log.set(at, new);
            held.account(parent, old, new);
            if form == Form::Counted {
                held.recycle_note(old);
                let wanted = |&claim: &usize| {
                    let Claim { cover, node, .. } = &held.own.claims[claim];
                    cover_children
                        && !cover.is_held
                        && !cover.is_resting()
                        && node.granularity(true).1
                };
                claim
                    .filter(wanted)
                    .into_iter()
                    .for_each(|claim| held.try_cover(claim, at));
            }
        });
    }
}
