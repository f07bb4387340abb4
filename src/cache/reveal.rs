//! Weakening entries, taking and giving up covers, and the one move that takes their notes into the table.
//!
//! A cover says that no other transaction holds a lock at or below a resource, so the locks below
//! can be noted privately. It is no lock: whoever meets one pushes it down, and goes on.
//!
//! **Invariant: notes are published before what hid them is given up.** While a note is covered,
//! any other transaction that could conflict with it must pass the covered word first. Publishing
//! is forced and does not stop at another cache's cover. That cover is then idle, or held for
//! reading beside the publisher's reads, and its owner loses it the next time it raises its own
//! lock there, which it must do before it can write.

use super::entry::{Entry, Form};
use super::held::Held;
use super::log::{Position, Record};
use super::notes::Need;
use super::scope::Contexts;
use super::shared::Counter;
use crate::table::{Anchor, Change, Coverer, Covering, Manner, SlotId};

/// Publishing starts to fetch the bucket of the note that is this many further on.
const AHEAD: usize = 8;

impl Held<'_> {
    /// Applies and empties the list of changes. If the notes to publish do not fit the budget, a
    /// `strict` call changes nothing and returns false, and any other keeps their coarse locks.
    pub(super) fn weaken(&mut self, strict: bool) -> bool {
        let changes = &mut self.own.changes;
        // One change to each entry, in the order of the log.
        if !changes.is_sorted_by(|a, b| a.0 < b.0) {
            changes.sort_unstable_by_key(|&(at, _)| at);
            changes.dedup_by(|(at, new), (kept_at, kept)| {
                if at == kept_at {
                    *kept = kept.restored(*new);
                }
                at == kept_at
            });
        }
        self.own.local.pool.sound();
        if self.own.ledger.implied() > 0 && !self.expose(strict) {
            return false;
        }
        // Children go first.
        while let Some((at, new)) = self.own.changes.pop() {
            let old = self.own.ledger.record(at);
            if new != old.entry {
                self.replace(at, old.entry, new);
                self.give_back(old, new);
            }
        }
        self.pop_holes();
        true
    }

    /// Makes the changes itself if they expose notes, and publishes those before it gives anything up.
    /// Returns what `weaken` does.
    #[cold]
    fn expose(&mut self, strict: bool) -> bool {
        let mut changes = std::mem::take(&mut self.own.changes);
        let mut exposed = self.exposed_by(&changes);
        if !exposed.is_empty() && self.env.metered && !self.borrow_for(&changes, &exposed) {
            exposed.drain(..).for_each(|at| self.own.ledger.refile(at));
            if strict {
                return false;
            }
            for (at, new) in &mut changes {
                let old = self.entry(*at);
                if exposes(old, *new) {
                    *new = new
                        .with_escalation(old.implied().node().meet(new.base().escalated()), false);
                }
            }
        }
        if !exposed.is_empty() {
            // Each change now keeps the old entry instead.
            for (at, entry) in changes.iter_mut().rev() {
                let new = std::mem::replace(entry, self.entry(*at));
                if new != *entry {
                    self.set(*at, new);
                }
            }
            self.reform(&exposed, false);
            for (at, entry) in changes.drain(..).rev() {
                let now = self.own.ledger.record(at);
                if entry != now.entry {
                    self.give_back(Record { entry, ..now }, now.entry);
                }
            }
        }
        self.own.changes = changes;
        true
    }

    /// Takes out of their files the notes that rely on what the changes give up.
    fn exposed_by(&mut self, changes: &[(Position, Entry)]) -> Vec<Position> {
        let mut exposed = Vec::new();
        for &(at, new) in changes {
            let old = self.entry(at);
            if exposes(old, new) {
                Need::lost(old, new)
                    .for_each(|need| exposed.append(&mut self.own.ledger.notes().take(at, need)));
            }
        }
        self.in_order(exposed)
    }

    /// The positions that are notes, parents first.
    fn in_order(&self, mut positions: Vec<Position>) -> Vec<Position> {
        positions.retain(|&at| at < self.own.ledger.len() && self.entry(at).form().is_note());
        positions.sort_unstable();
        positions.dedup();
        positions
    }

    /// Gets credit for the notes that the changes would publish.
    fn borrow_for(&mut self, changes: &[(Position, Entry)], exposed: &[Position]) -> bool {
        let log = &self.own.ledger;
        let after = |at: Position| {
            changes
                .binary_search_by(|change| change.0.cmp(&at))
                .map_or(log.get(at), |found| changes[found].1)
        };
        let mut contexts = Contexts::default();
        let mut is_published = |&&at: &&Position| {
            let entry = after(at);
            entry.is_asked()
                && entry.form() == Form::Implied
                && contexts
                    .below(log, log.record(at).parent, after)
                    .context
                    .form(entry, entry.mode())
                    != Form::Implied
        };
        let needed = exposed.iter().filter(&mut is_published).count();
        let freed = changes
            .iter()
            .filter(|&&(at, new)| log.get(at).is_budgeted() && !new.is_budgeted())
            .count();
        self.purse().borrow(needed.saturating_sub(freed) as u64)
    }

    /// Makes a change to the lock on a slot that is kept, and covers it, if nobody else holds it.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn cover(&mut self, anchor: &Anchor, change: Change) -> bool {
        let Some(turn) = self.turn_to_cover() else {
            return false;
        };
        let by = Coverer {
            cache: self.cache.number,
            turn,
        };
        let covering = self.table().cover(anchor, change, by);
        if covering == Covering::Taken {
            self.cache.count(Counter::Covers, 1);
            self.own.venture.hear_of_new(self.cache.turn());
        } else if covering == Covering::Resumed {
            self.own.venture.hear_of_resumed();
        }
        covering != Covering::Refused
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn turn_to_cover(&self) -> Option<u64> {
        self.own.venture.turn(self.cache.turn())
    }

    /// Gives up the cover on `slot`, if this cache has it. Children with locks below them become
    /// covers in turn, if they may; the other notes are published.
    pub(crate) fn push_down(&mut self, slot: SlotId) -> bool {
        let notes = self.own.ledger.notes();
        let Some(at) = notes.cover(slot) else {
            return false;
        };
        let hidden = notes.take(at, Need::Cover);
        self.cache.count(Counter::PushDowns, 1);
        self.set(at, self.entry(at).with_cover(false));
        self.reform(&self.in_order(hidden), true);
        self.own.ledger.slot(at).yield_cover();
        true
    }

    /// Moves notes, parents first, into the form that they need now. There must be credit for
    /// those that the budget will count.
    fn reform(&mut self, notes: &[Position], cover_children: bool) {
        let mut contexts = Contexts::default();
        for (turn, &at) in notes.iter().enumerate() {
            let log = &self.own.ledger;
            let old = log.get(at);
            if old.is_empty() {
                continue;
            }
            match contexts
                .below(log, log.record(at).parent, |at| log.get(at))
                .context
                .form(old, old.mode())
            {
                form if form == old.form() => self.own.ledger.refile(at),
                Form::Counted => {
                    if let Some(&later) = notes.get(turn + AHEAD) {
                        self.table_now().prefetch(log.record(later).hash);
                    }
                    self.table().make_room_for_note();
                    let published = self.persist_as(Manner::Forced, |held| held.publish(at, old));
                    debug_assert!(published.is_ok());
                    if cover_children && old.is_inner() {
                        self.cover_in_turn(at);
                    }
                }
                form => self.set(at, old.placed(old.slot(), form)),
            }
        }
    }

    fn cover_in_turn(&mut self, at: Position) {
        let entry = self.entry(at);
        let anchor = self
            .own
            .ledger
            .slot(at)
            .anchor()
            .filter(|anchor| anchor.granularity(true).1);
        if anchor.is_some_and(|anchor| self.cover(anchor, Change::mode(entry.mode(), entry.mode())))
        {
            self.set(at, entry.with_cover(true));
        }
    }
}

/// Whether the change leaves an entry that may have notes below it, and implies less.
fn exposes(old: Entry, new: Entry) -> bool {
    old.is_inner() && !new.is_empty() && !new.implied().includes(old.implied())
}
