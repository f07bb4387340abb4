//! Weakening some of a transaction's locks at once.
//!
//! **Invariant: the list of changes is empty between calls, and each change is no stronger than its
//! entry.** The table gets children back before their parents, and neither until the notes that they hid
//! are published.

use super::entry::{Entry, Form};
use super::holder::Holder;
use super::ledger::{Ledger, Need};
use super::log::{Position, Record};
use super::reveal;
use super::scope::Contexts;
use crate::error::Misuse;
use crate::mode::Mode;

/// How to weaken one lock.
#[derive(Clone, Copy)]
pub(crate) enum Lowering {
    To(Mode),
    /// To the intention of its node part, with the gap that it has by then. A policy may have forgotten the lock.
    ToIntention,
    WithoutShort,
    Deescalated,
}

/// Why a lock stays as it is.
pub(crate) enum Stuck {
    Misuse(Misuse),
    NotesDropped,
    /// The budget seems to have no room for the notes that would be published.
    Budget,
}

/// Entries, and what they are to become.
#[derive(Default)]
pub(super) struct Changes(Vec<(Position, Entry)>);

impl Changes {
    /// Weakens the lock at a position, if there is one, as the transaction asks.
    #[inline(always)]
    pub(super) fn lower(
        &mut self,
        holder: &mut Holder<'_>,
        at: Option<Position>,
        lowering: Lowering,
    ) -> Result<(), Stuck> {
        let old = holder.entry_or_empty(at);
        let (at, new) = match (lowering, at) {
            (Lowering::Deescalated | Lowering::ToIntention, None) => return Ok(()),
            (_, None) => return Err(Stuck::Misuse(Misuse::NotHeld)),
            (Lowering::Deescalated, Some(at)) => (at, old.with_escalation(Mode::N, false)),
            (Lowering::WithoutShort, Some(at)) => (at, old.with_short(Mode::N)),
            (Lowering::ToIntention, _) => {
                let mode = old.mode().node().intention().with_gap(old.mode().gap());
                return self.lower(holder, at, Lowering::To(mode));
            }
            (Lowering::To(mode), _) if !old.mode().includes(mode) => {
                return Err(Stuck::Misuse(Misuse::NotADowngrade));
            }
            (Lowering::To(mode), _) if old.mode() == mode => return Ok(()),
            (Lowering::To(mode), Some(at)) => (at, old.downgraded(mode)),
        };
        let mut new = new.normalised();
        if old.is_lossy() && new.escalation() != old.escalation() {
            return Err(Stuck::NotesDropped);
        }
        let family = (old.is_inner().then(|| holder.ledger.families().0.of(at))).flatten();
        if family.is_some_and(|family| !new.base().includes(family.intention())) {
            return Err(Stuck::Misuse(Misuse::WouldStrand));
        }
        if let Lowering::WithoutShort = lowering {
            // A rollback may yet take the long part, so short locks below keep their short intention.
            let needed = match old.is_lossy() {
                true => Mode::IX,
                false => family.map_or(Mode::N, |family| family.short_intention()),
            };
            new = new.with_short(old.short().meet(needed));
        }
        self.0.push((at, new));
        if !holder.ledger.copies().is_empty() {
            self.add_copies(&holder.ledger);
        }
        self.apply(holder, true).then_some(()).ok_or(Stuck::Budget)
    }

    /// Adds the copies that splits made of the gaps that are weakened, and the copies of those.
    #[cold]
    fn add_copies(&mut self, ledger: &Ledger) {
        let gaps =
            |entry: Entry| [entry.long(), entry.short()].map(|part| part.gap().over_key_and_gap());
        let mut next = 0;
        while let Some(&(original, lowered)) = self.0.get(next) {
            debug_assert!(next == 0 || !ledger.get(original).is_inner());
            let [long, short] = gaps(lowered);
            if [long, short] != gaps(ledger.get(original)) {
                let most = Entry::EMPTY.with_long(long).with_short(short);
                let copies = ledger.copies().of(original);
                (self.0).extend(copies.map(|copy| (copy, ledger.get(copy).restored(most))));
            }
            next += 1;
        }
    }

    pub(super) fn release_short(&mut self, holder: &mut Holder<'_>) {
        let release = |at, entry: Entry| self.0.push((at, entry.with_short(Mode::N).normalised()));
        holder.ledger.take_shorts(release);
        self.apply(holder, false);
    }

    /// Goes back to a level of the journal.
    pub(super) fn undo(&mut self, holder: &mut Holder<'_>, level: usize) {
        holder.ledger.undo(level, |at, new| self.0.push((at, new)));
        self.apply(holder, false);
    }

    /// Makes the changes. If the notes to publish do not fit the budget, a `strict` call makes none
    /// and returns false, and any other keeps their coarse locks.
    fn apply(&mut self, holder: &mut Holder<'_>, strict: bool) -> bool {
        // One change to each entry, in the order of the log.
        if !self.0.is_sorted_by(|a, b| a.0 < b.0) {
            self.0.sort_unstable_by_key(|&(at, _)| at);
            self.0.dedup_by(|(at, new), (kept_at, kept)| {
                if at == kept_at {
                    *kept = kept.restored(*new);
                }
                at == kept_at
            });
        }
        holder.local.pool.sound();
        if holder.ledger.implied() > 0 && !self.expose(holder, strict) {
            self.0.clear();
            return false;
        }
        while let Some((at, new)) = self.0.pop() {
            let old = holder.ledger.record(at);
            if new != old.entry {
                holder.ledger.replace(at, old.entry, new);
                holder.give_back(old, new);
            }
        }
        holder.pop_holes();
        true
    }

    /// Makes the changes itself if they expose notes, and publishes those before it gives anything up.
    /// Returns what `apply` does.
    #[cold]
    fn expose(&mut self, holder: &mut Holder<'_>, strict: bool) -> bool {
        // A note that a higher lock implies too is not exposed, and only that lock will show it.
        let is_shift = |&&(at, new): &&(Position, Entry)| exposes(holder.entry(at), new);
        (self.0.iter().filter(is_shift)).for_each(|&(at, _)| holder.shift(at));
        let exposed = self.take_exposed(holder);
        if exposed.is_empty() {
            return true;
        } else if holder.site().metered && !holder.borrow(self.cost(&holder.ledger, &exposed)) {
            exposed.into_iter().for_each(|at| holder.ledger.refile(at));
            for (at, new) in &mut self.0 {
                let old = holder.entry(*at);
                if exposes(old, *new) {
                    *new = new
                        .with_escalation(old.implied().node().meet(new.base().escalated()), false);
                }
            }
            return !strict;
        }
        // Each change now keeps the old entry instead.
        for (at, entry) in self.0.iter_mut().rev() {
            let new = std::mem::replace(entry, holder.entry(*at));
            if new != *entry {
                holder.ledger.set(*at, new);
            }
        }
        reveal::reform(holder, &exposed, |_, _| {});
        while let Some((at, entry)) = self.0.pop() {
            let now = holder.ledger.record(at);
            if entry != now.entry {
                holder.give_back(Record { entry, ..now }, now.entry);
            }
        }
        true
    }

    /// Takes out of their files the notes that rely on what the changes give up.
    fn take_exposed(&self, holder: &mut Holder<'_>) -> Vec<Position> {
        let mut exposed = Vec::new();
        for &(at, new) in &self.0 {
            let old = holder.entry(at);
            for need in Need::lost(old, new).filter(|_| exposes(old, new)) {
                exposed.append(&mut holder.ledger.notes().take(at, need));
            }
        }
        reveal::in_order(holder, exposed)
    }

    /// How many more locks the budget would count after the changes.
    fn cost(&self, log: &Ledger, exposed: &[Position]) -> u64 {
        let after = |at: Position| {
            let found = self.0.binary_search_by(|change| change.0.cmp(&at));
            found.map_or(log.get(at), |found| self.0[found].1)
        };
        let mut contexts = Contexts::default();
        let is_published = |&&at: &&Position| {
            let entry = after(at);
            entry.is_asked() && entry.form() == Form::Implied && {
                let hiders = contexts.below(log, log.record(at).parent, after);
                hiders.context.form(entry, entry.mode()) != Form::Implied
            }
        };
        let needed = exposed.iter().filter(is_published).count();
        let is_freed =
            |&&(at, new): &&(Position, Entry)| log.get(at).is_budgeted() && !new.is_budgeted();
        needed.saturating_sub(self.0.iter().filter(is_freed).count()) as u64
    }
}

/// Makes one entry the weaker `new`, for a visitor.
pub(super) fn weaken(holder: &mut Holder<'_>, at: Position, new: Entry) {
    Changes(vec![(at, new)]).apply(holder, false);
}

/// Whether the change leaves an entry that may have notes below it, and implies less.
fn exposes(old: Entry, new: Entry) -> bool {
    old.is_inner() && !new.is_empty() && !new.implied().includes(old.implied())
}
