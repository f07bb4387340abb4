//! Giving locks up: one at a time, by undoing, or all at the end.

use super::acquire::form_for;
use super::entry::{Entry, Form};
use super::held::{Held, LARGE};
use super::run::Run;
use super::{Counter, Private};
use crate::error::Misuse;
use crate::mode::Mode;
use crate::sync::Ordering::{Relaxed, Release, SeqCst};
use crate::sync::fence;
use crate::table::{Address, Change, GROUP};

/// How to weaken one lock.
#[derive(Clone, Copy)]
pub(crate) enum Lowering {
    To(Mode),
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

impl Held<'_> {
    pub(crate) fn lower(&mut self, address: Address<'_>, lowering: Lowering) -> Result<(), Stuck> {
        let at = self.locate(address);
        let old = self.entry_or_empty(at);
        let (at, new) = match (lowering, at) {
            (Lowering::Deescalated, None) => return Ok(()),
            (_, None) => return Err(Stuck::Misuse(Misuse::NotHeld)),
            (Lowering::Deescalated, Some(at)) => (at, old.with_escalation(Mode::N, false)),
            (Lowering::WithoutShort, Some(at)) => (at, old.with_short(Mode::N)),
            (Lowering::To(mode), _) if !old.mode().includes(mode) => {
                return Err(Stuck::Misuse(Misuse::NotADowngrade));
            }
            (Lowering::To(mode), _) if old.mode() == mode => return Ok(()),
            (Lowering::To(mode), Some(at)) => (at, downgraded(old, mode)),
        };
        let mut new = new.normalised();
        if old.is_lossy() && new.escalation() != old.escalation() {
            return Err(Stuck::NotesDropped);
        }
        if self
            .children(at)
            .any(|child| !new.base().includes(child.mode().intention()))
        {
            return Err(Stuck::Misuse(Misuse::WouldStrand));
        }
        if let Lowering::WithoutShort = lowering {
            // A rollback may yet take the long part, so short locks below keep their short intention.
            let shorts = self
                .children(at)
                .map(Entry::short)
                .filter(|&short| short != Mode::N);
            let forgotten = if old.is_lossy() { Mode::IX } else { Mode::N };
            let needed = shorts.fold(forgotten, |needed, short| needed.join(short.intention()));
            new = new.with_short(old.short().meet(needed));
        }
        self.own.changes.push((at, old, new));
        // The copies that splits made of a gap lock go with it.
        let mut next = 0;
        while let Some(&(from, _, lowered)) = self.own.changes.get(next) {
            let most = Entry::EMPTY
                .with_long(lowered.long().gap().over_key_and_gap())
                .with_short(lowered.short().gap().over_key_and_gap());
            for &(_, heir) in self
                .own
                .heirs
                .iter()
                .filter(|&&(original, _)| original == from)
            {
                self.own.changes.push((
                    heir,
                    self.own.log.get(heir),
                    self.own.log.get(heir).restored(most),
                ));
            }
            next += 1;
        }
        if self.weaken(true) {
            Ok(())
        } else {
            Err(Stuck::Budget)
        }
    }

    pub(crate) fn release_short(&mut self) {
        let own: &mut Private = self.own;
        for at in own.shorts.drain(..).filter(|&at| at < own.log.len()) {
            own.changes.push((
                at,
                own.log.get(at),
                own.log.get(at).with_short(Mode::N).normalised(),
            ));
        }
        self.weaken_or_retain();
    }

    /// Applies `changes`. A coarse lock whose notes do not fit the budget stays, as an escalation.
    pub(super) fn weaken_or_retain(&mut self) {
        self.weaken(false);
    }

    /// Applies and empties `changes`, each a position with its entry and what that is to become.
    /// With `strict`, changes nothing and returns false if notes to publish do not fit the budget.
    fn weaken(&mut self, strict: bool) -> bool {
        self.own.run = Run::NONE;
        let mut changes = std::mem::take(&mut self.own.changes);
        changes.retain(|(_, old, new)| old != new);
        // Children first, and one change to each entry.
        changes.sort_unstable_by_key(|&(at, ..)| std::cmp::Reverse(at));
        changes.dedup_by(|(at, _, new), (kept_at, _, kept)| {
            if at == kept_at {
                *kept = kept.restored(*new);
            }
            at == kept_at
        });
        let uncovers = |&(_, old, new): &(usize, Entry, Entry)| {
            old.is_inner() && !new.is_empty() && !new.implied().includes(old.implied())
        };
        let reveals = self.own.implied > 0 && changes.iter().any(uncovers);
        let fits = !reveals || !self.env.metered || self.borrow_for(&changes);
        if fits || !strict {
            for change in changes
                .iter_mut()
                .filter(|change| !fits && uncovers(change))
            {
                let coarse = change.1.implied().node().meet(change.2.base().escalated());
                change.2 = change.2.with_escalation(coarse, false);
            }
            for &(at, old, new) in &changes {
                if new.is_empty() {
                    self.unindex(at);
                }
                self.own.log.set(at, new);
                self.account(self.parent_of(old), old, new);
            }
            // Notes are published before the lock that hid them is weakened.
            if reveals && fits {
                self.reform(false);
            }
            changes
                .iter()
                .for_each(|&(at, old, new)| self.let_go(at, old, new));
            self.pop_holes();
        }
        changes.clear();
        changes.shrink_to(4096);
        self.own.changes = changes;
        fits || !strict
    }

    /// Gets credit for the notes that `changes` would publish.
    fn borrow_for(&mut self, changes: &[(usize, Entry, Entry)]) -> bool {
        let mut needed = 0;
        self.cache.log.toggle_flux();
        changes
            .iter()
            .for_each(|&(at, _, new)| self.own.log.set(at, new));
        self.sweep(|held, at, _, context, _| {
            let entry = held.entry(at);
            needed += u64::from(
                entry.is_asked()
                    && entry.form() == Form::Implied
                    && form_for(entry, entry.mode(), context) != Form::Implied,
            );
        });
        changes
            .iter()
            .for_each(|&(at, old, _)| self.own.log.set(at, old));
        self.cache.log.toggle_flux();
        let freed = changes
            .iter()
            .filter(|(_, old, new)| old.is_budgeted() && !new.is_budgeted())
            .count();
        self.borrow(needed.saturating_sub(freed as u64))
    }

    /// Gives the table back the difference between two entries, after the log has the new one.
    pub(super) fn let_go(&mut self, at: usize, old: Entry, new: Entry) {
        let kept = if new.form().is_note() {
            Mode::N
        } else {
            new.mode()
        };
        match old.form() {
            Form::Covered | Form::Implied if new.is_empty() => self.recycle_note(old),
            Form::Covered | Form::Implied => {}
            _ if kept == old.mode() => {}
            Form::Cell => self.lower_cell(at, self.slot(old), kept),
            Form::Counted => self.let_go_of(old, kept),
        }
        if new.is_empty() {
            self.own.holes += 1;
            self.own
                .heirs
                .retain(|&(original, heir)| original != at && heir != at);
            let claims = &mut self.own.claims;
            if let Some(turn) = old
                .is_inner()
                .then(|| {
                    claims
                        .active
                        .iter()
                        .rposition(|&claim| claims[claim].entry == Some(at))
                })
                .flatten()
            {
                let claim = claims.active.remove(turn);
                claims[claim].deactivate();
            }
        }
    }

    fn let_go_of(&mut self, counted: Entry, kept: Mode) {
        let slot = self.slot(counted);
        self.env.table.force(
            &mut self.own.local,
            slot,
            Change::mode(counted.mode(), kept),
        );
    }

    pub(super) fn pop_holes(&mut self) {
        let len = (0..self.own.log.len())
            .rfind(|&at| !self.entry(at).is_empty())
            .map_or(0, |at| at + 1);
        self.own.holes -= self.own.log.len() - len;
        self.own.log.set_len(&self.cache.log, len);
        self.own.index.truncate(len);
    }

    /// Releases everything and readies the cache for its next transaction. No wait is pending.
    #[inline(always)]
    pub(crate) fn end(&mut self) {
        if !self.end_on_kept_path() {
            self.release_all();
        }
        self.cache.count(Counter::Transactions, 1);
        // Relaxed: whoever alerted this transaction held the wait latch that a release above took.
        if self.cache.is_alerted(u32::MAX) {
            self.cache.alerts.store(0, Relaxed);
        }
        // Release pairs with the Acquire in `Cache::identity`. Only the owner writes the serial.
        self.cache
            .serial
            .store(self.cache.serial.load(Relaxed).wrapping_add(1), Release);
    }

    #[inline(never)]
    fn release_all(&mut self) {
        self.settle();
        let keeps_path =
            !self.own.log.is_large() && !self.own.claims.are_too_many() && self.has_simple_path();
        let path = if keeps_path {
            self.own.claims.active.len()
        } else {
            0
        };
        let len = self.own.log.len();
        if self.own.budgeted > 0 {
            self.expect_credit();
        }
        self.own.log.close(&self.cache.log);
        let mut left = len;
        while left > LARGE {
            let entries = (left - GROUP..left)
                .map(|at| self.entry(at))
                .filter(|entry| entry.is_plain());
            self.env
                .table
                .warm_slots(entries.map(|entry| self.slot(entry)));
            self.release_entries(left - GROUP..left);
            left -= GROUP;
        }
        self.release_entries(path..left);
        if keeps_path {
            self.stand_by(path);
            for at in 0..path {
                let claim = self.own.claims.active[at];
                (
                    self.own.claims[claim].has_keys,
                    self.own.claims[claim].budgeted,
                ) = (at + 1 == path, 0);
            }
        } else {
            self.release_cells();
            self.detach_claims();
            self.own.run = Run::NONE;
        }

        let own: &mut Private = self.own;
        own.credit += std::mem::take(&mut own.budgeted) as u64;
        (own.holes, own.implied, own.has_roots) = (0, 0, false);
        own.journal.clear();
        own.index.clear();
        own.shorts.clear();
        own.heirs.clear();
        if own.claims.are_too_many() {
            self.evict_claims(false);
        }
        if self.own.log.is_large() {
            self.after_burst();
        }
        self.own.local.bursting = false;
    }

    /// Releases entries of a closed log, children first. Cells are left to `release_cells`.
    #[inline(always)]
    fn release_entries(&mut self, positions: std::ops::Range<usize>) {
        for at in positions.rev() {
            let entry = self.entry(at);
            if entry.is_plain() {
                let slot = self.slot(entry);
                self.env
                    .table
                    .release(&mut self.own.local, slot, entry.long());
            } else if entry.form().is_note() {
                self.recycle_note(entry);
            } else if entry.form() == Form::Counted && !entry.is_empty() {
                self.let_go_of(entry, Mode::N);
            }
        }
    }

    /// Clears the cells, with one fence for all of them.
    #[inline(always)]
    pub(super) fn release_cells(&mut self) {
        let (Some(row), true) = (self.cache.row, self.own.cells != 0) else {
            return;
        };
        self.env.table.cells.row(row).clear(self.own.cells);
        // Pairs with the CAS that sets `WAITERS`: this thread sees the flag, or the waiter sees the cell.
        fence(SeqCst);
        for turn in 0..self.own.claims.active.len() {
            let entry = self.entry_or_empty(self.own.claims[self.own.claims.active[turn]].entry);
            if entry.form() == Form::Cell {
                let slot = self.slot(entry);
                self.env.table.wake_after_cell(&mut self.own.local, slot);
            }
        }
    }

    /// Detaches the claims from a log whose locks are released.
    pub(super) fn detach_claims(&mut self) {
        self.own.cells = 0;
        while let Some(claim) = self.own.claims.active.pop() {
            self.own.claims[claim].deactivate();
        }
    }

    #[cold]
    fn after_burst(&mut self) {
        self.own.log.shrink(
            &self.cache.log,
            &mut self.own.local,
            self.env.table.reclaimer(),
        );
        (self.own.shorts, self.own.heirs) = (Vec::new(), Vec::new());
        self.own.local.retire(self.env.table.reclaimer());
        self.env.table.reclaimer().flush();
    }

    /// Gives up what the cache keeps between transactions, if it is between two.
    pub(crate) fn trim(&mut self) {
        if self.own.log.len() == 0 && self.own.pending.is_none() {
            self.evict_claims(true);
            self.return_all_credit();
            self.own.local.clear(self.env.table.reclaimer());
        }
    }
}

/// `old` weakened so that others see exactly `mode`, which it includes. Each part keeps what it
/// can, since a rollback may yet leave only one of them.
fn downgraded(old: Entry, mode: Mode) -> Entry {
    let kept = old
        .with_escalation(old.escalation().meet(mode.implied().node()), old.is_semi())
        .with_long(old.long().meet(mode))
        .with_short(old.short().meet(mode))
        .normalised();
    match kept.mode() == mode {
        true => kept,
        // No part includes `mode` alone, as when U is cut from IX and S.
        false if old.long().writes() => kept.with_long(mode).placed(old.slot(), old.form()),
        false => kept.with_short(mode).placed(old.slot(), old.form()),
    }
}
