//! Giving locks up: one at a time, by undoing, or all at the end.

use super::entry::{Entry, Form};
use super::held::{Held, Private};
use super::journal::{Journal, Mark};
use super::log::{Position, Record};
use super::thrift::Stock;
use crate::error::Misuse;
use crate::mode::Mode;
use crate::sync::SMALL;
use crate::table::{Access, Address, Change, Local, Sweep};

/// Locks are released in groups of this size, each while the next one's buckets and slots are fetched.
const AHEAD: Position = 8;
/// The buckets of fewer locks than this are still in the processor's cache.
const FAR: Position = 64;
/// So much stale bookkeeping is never worth tidying.
const CLUTTER: usize = if SMALL { 3 } else { 32 };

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
    /// Releases everything, children first, and readies the cache for its next transaction. No wait is
    /// pending, and the budget counts none of its locks.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn end(&mut self) {
        self.own.local.pool.sound();
        let len = self.own.ledger.close();
        let near = match len {
            ..=FAR => len,
            _ => self.release_far(len),
        };
        self.release_range(0..near);
        self.own.journal.clear();
        self.own.copies.clear();
        self.own.thrift.observe(len);
        if self.own.thrift.is_due(self.cache.turn(), self.stock()) {
            self.review();
        }
        self.cache.end();
    }

    /// Releases all but the first few locks of a closed log, and returns how many are left.
    #[inline(never)]
    fn release_far(&mut self, len: Position) -> Position {
        let now = self.table_now();
        let mut left = len;
        while left > FAR {
            let start = left - AHEAD;
            let later = self.own.ledger.backwards(start - AHEAD..start);
            for later in later {
                now.prefetch(later.hash);
                later.entry.slot().prefetch();
            }
            self.release_range(start..left);
            left = start;
        }
        left
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn release_range(&mut self, range: std::ops::Range<Position>) {
        let Private { ledger, local, .. } = &mut self.own;
        let mut table = self.env.table.access(local, self.sight);
        let sweep = table.sweep();
        for record in ledger.backwards(range) {
            let_go(&mut table, sweep, record);
        }
    }

    /// Gives the table back the difference between two entries, after the log has the new one.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn give_back(&mut self, old: Record, new: Entry) {
        if new.is_empty() || (new.form().is_note() && !old.entry.form().is_note()) {
            let sweep = self.table().sweep();
            return let_go(&mut self.table(), sweep, old);
        }
        let change = Change::mode(old.entry.mode(), new.mode());
        // SAFETY: the new entry keeps it (C2), if it is used.
        let slot = unsafe { old.entry.slot().get() };
        match old.entry.form() {
            Form::Cell if change.from != change.to => self.table().lower_cell(slot, change),
            Form::Counted if change.from != change.to => self.table().force(slot, change),
            _ => {}
        }
    }

    /// Gives up the slot of a note that is no longer in the log.
    pub(super) fn recycle_note(&mut self, note: Entry) {
        // SAFETY: the note owned its slot (C2), and nothing else refers to it now.
        self.table().recycle(unsafe { note.slot().into_owned() });
    }

    pub(crate) fn lower(&mut self, address: &Address<'_>, lowering: Lowering) -> Result<(), Stuck> {
        let at = self.locate(address).at;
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
            (Lowering::To(mode), Some(at)) => (at, old.downgraded(mode)),
        };
        let mut new = new.normalised();
        if old.is_lossy() && new.escalation() != old.escalation() {
            return Err(Stuck::NotesDropped);
        }
        let family = old
            .is_inner()
            .then(|| self.own.ledger.families().0.of(at))
            .flatten();
        if family.is_some_and(|family| !new.base().includes(family.intention())) {
            return Err(Stuck::Misuse(Misuse::WouldStrand));
        }
        if let Lowering::WithoutShort = lowering {
            // A rollback may yet take the long part, so short locks below keep their short intention.
            let needed = if old.is_lossy() {
                Mode::IX
            } else {
                family.map_or(Mode::N, |family| family.short_intention())
            };
            new = new.with_short(old.short().meet(needed));
        }
        self.own.changes.push((at, new));
        if !self.own.copies.is_empty() {
            self.lower_copies();
        }
        if self.weaken(true) {
            Ok(())
        } else {
            Err(Stuck::Budget)
        }
    }

    /// Adds to the changes the copies that splits made of their gaps, and the copies of those.
    #[cold]
    fn lower_copies(&mut self) {
        let gaps =
            |entry: Entry| [entry.long(), entry.short()].map(|part| part.gap().over_key_and_gap());
        let own = &mut self.own;
        let mut next = 0;
        while let Some(&(original, lowered)) = own.changes.get(next) {
            debug_assert!(next == 0 || !own.ledger.get(original).is_inner());
            let [long, short] = gaps(lowered);
            if [long, short] != gaps(own.ledger.get(original)) {
                let most = Entry::EMPTY.with_long(long).with_short(short);
                own.changes.extend(
                    own.copies
                        .of(original)
                        .map(|copy| (copy, own.ledger.get(copy).restored(most))),
                );
            }
            next += 1;
        }
    }

    pub(crate) fn release_short(&mut self) {
        let Private {
            ledger, changes, ..
        } = &mut self.own;
        ledger.take_shorts(|at, entry| changes.push((at, entry.with_short(Mode::N).normalised())));
        self.weaken(false);
    }

    pub(crate) fn begin_request(&mut self) {
        self.own.journal.begin_attempt(self.own.ledger.len());
        self.own.journal.open_request();
    }

    pub(crate) fn commit_request(&mut self) {
        if let Some(level) = self.own.journal.request() {
            self.own.journal.release(level);
        }
    }

    /// Gives up whatever the request in progress took. It must not be waiting.
    pub(crate) fn undo_request(&mut self) {
        if let Some(level) = self.own.journal.request() {
            self.undo(level);
            self.own.journal.release(level);
        }
    }

    pub(crate) fn savepoint(&mut self) -> Mark {
        self.own.journal.savepoint(self.own.ledger.len())
    }

    pub(crate) fn has_savepoint(&self, mark: &Mark) -> bool {
        self.own.journal.level_of(mark).is_some()
    }

    /// False if the savepoint is not one of this transaction's.
    pub(crate) fn rollback(&mut self, mark: &Mark) -> bool {
        self.own
            .journal
            .level_of(mark)
            .map(|level| self.undo(level))
            .is_some()
    }

    /// False if the savepoint is not one of this transaction's.
    pub(crate) fn release_savepoint(&mut self, mark: &Mark) -> bool {
        self.own
            .journal
            .level_of(mark)
            .map(|level| self.own.journal.release(level))
            .is_some()
    }

    fn undo(&mut self, level: usize) {
        let own = &mut self.own;
        let limit = |at, most| own.changes.push((at, own.ledger.get(at).restored(most)));
        own.journal.undo(level, own.ledger.len(), limit);
        self.weaken(false);
    }

    /// Drops the holes at the end of the log, after locks were released.
    pub(super) fn pop_holes(&mut self) {
        self.own.thrift.observe(self.own.ledger.len());
        self.own.ledger.pop_holes();
        self.own.journal.truncate(self.own.ledger.len());
    }

    /// Keeps the log and its bookkeeping in proportion to the locks held. No request is in progress.
    #[inline]
    pub(crate) fn tidy(&mut self) {
        // What is not stale is at most a few items for each lock.
        if self.own.ledger.clutter() + self.own.journal.clutter()
            > 4 * self.own.ledger.locks() + CLUTTER
            && !self.own.ledger.has_run()
        {
            let before = self.own.ledger.compact();
            self.own.journal.compact(&before);
            self.own.copies.compact(&before);
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn stock(&self) -> Stock {
        Stock {
            spare_bytes: self.own.local.pool.bytes(),
            log_capacity: self.own.ledger.capacity(),
        }
    }

    #[cold]
    fn review(&mut self) {
        self.own.local.forecast.review();
        self.own.venture.review(self.own.thrift.peak());
        let stock = self.stock();
        if self.own.thrift.gives_back(self.cache.turn(), stock, || {
            self.own.local.pool.take_unused()
        }) {
            self.own.ledger.shrink(&mut self.own.local);
            self.own.changes = Vec::new();
            self.own.journal = Journal::default();
            self.own.local.give_back(stock.is_burst());
        } else if self.env.table.reclaimer().is_overdue() {
            self.own.local.urge();
        }
        self.cache
            .set_hoarding(self.own.thrift.keeps_bursts(), &self.env.hoarders);
    }

    /// Gives up what an idle cache keeps, for the table to dismiss.
    pub(super) fn dismantle(&mut self) -> Local {
        self.cache.set_hoarding(false, &self.env.hoarders);
        self.return_all_credit();
        std::mem::take(&mut self.own.local)
    }
}

/// Releases the lock of an entry that is no longer in the log.
#[cfg_attr(not(debug_assertions), inline(always))]
fn let_go(table: &mut Access<'_, '_>, sweep: Sweep<'_>, Record { entry, hash, .. }: Record) {
    // SAFETY: the entry keeps its slot (C2) until this release. No link leads to that of a hole.
    let slot = unsafe { entry.slot().get() };
    if !entry.is_listed() && (table.take_back(slot, hash, sweep) || entry.is_empty()) {
        return;
    }
    if entry.is_in_cell() {
        table.leave_cell(slot, move || entry.mode());
    } else if entry.form().is_note() {
        // SAFETY: the note owned its slot (C2), and nothing else refers to it now.
        table.recycle(unsafe { slot.id().into_owned() });
    } else if entry.is_cover() {
        table.release_cover(slot, entry.mode());
    } else {
        table.release(slot, entry.mode());
    }
}
