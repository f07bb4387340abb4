//! A transaction as a holder of locks: its ledger, and what it has in the table for that.
//!
//! **Invariant: the table is given a lock back only after the log and the desk have ceased to show it.**

use std::ops::Range;
use std::ptr::NonNull;

use super::budget::Credit;
use super::entry::{Entry, Form};
use super::ledger::Ledger;
use super::log::{Position, Record};
use super::scope::{Contexts, Scope};
use super::shared::{Counter, Shared};
use super::site::Site;
use super::thrift::{Stock, Thrift};
use crate::key::Raw;
use crate::mode::Mode;
use crate::sync::{Sight, apart, aside};
use crate::table::{Access, Address, Change, Fate, Local, Name, Now, Sweep};

/// Locks are released in groups of this size, each while the next one's buckets and slots are fetched.
const AHEAD: Position = 8;
/// The buckets of fewer locks than this are still in the processor's cache.
const FAR: Position = 64;

/// Here and in the parts, what every transaction touches is together, on as few lines as can be. An
/// engine's own work drives them out of the processor's cache between two locks.
#[repr(C)]
pub(crate) struct Holder<'a> {
    site: NonNull<Site>,
    shared: NonNull<Shared>,
    pub(super) ledger: Ledger,
    thrift: Thrift,
    pub(super) local: Local,
    sight: Sight<'a>,
}

// SAFETY: the pointers stand for shared references to values that are `Sync`.
unsafe impl Send for Holder<'_>
where
    Ledger: Send,
    Local: Send,
    Site: Sync,
    Shared: Sync,
{
}

impl Holder<'static> {
    /// # Safety
    /// Other than for `is_of`, `local` and its drop, it is used only as a `Holder<'a>` where the site and
    /// `shared` last for `'a`, and in a glance that lasts while anything from the table is used.
    pub(super) unsafe fn new(
        site: &Site,
        shared: NonNull<Shared>,
        ledger: Ledger,
        local: Local,
    ) -> Self {
        Holder {
            site: site.into(),
            shared,
            ledger,
            thrift: Thrift::default(),
            local,
            // SAFETY: the caller's promise.
            sight: unsafe { Sight::promised() },
        }
    }
}

impl<'a> Holder<'a> {
    pub(super) fn is_of(&self, site: &Site) -> bool {
        self.site == site.into()
    }

    #[inline(always)]
    pub(super) fn site(&self) -> &'a Site {
        // SAFETY: as `new` was promised.
        unsafe { self.site.as_ref() }
    }

    #[inline(always)]
    pub(super) fn shared(&self) -> &'a Shared {
        // SAFETY: as `new` was promised.
        unsafe { self.shared.as_ref() }
    }

    #[inline(always)]
    pub(super) fn table(&mut self) -> Access<'_, 'a> {
        self.site().table.access(&mut self.local, self.sight)
    }

    #[inline(always)]
    pub(super) fn table_now(&self) -> Now<'a> {
        self.site().table.now(self.sight)
    }

    #[inline(always)]
    pub(super) fn entry(&self, at: Position) -> Entry {
        self.ledger.get(at)
    }

    pub(super) fn entry_or_empty(&self, at: Option<Position>) -> Entry {
        at.map_or(Entry::EMPTY, |at| self.entry(at))
    }

    pub(crate) fn lock_count(&self) -> usize {
        self.ledger.locks()
    }

    /// Whether an upgrade has overtaken waiters since this was last asked.
    pub(crate) fn take_overtook(&mut self) -> bool {
        std::mem::take(&mut self.local.overtook)
    }

    pub(crate) fn shows_free(&mut self, address: Address<'_>, mode: Mode) -> bool {
        self.table().shows_free(address, mode)
    }

    /// Its share of the budget, in a manager that is metered.
    #[inline(always)]
    pub(super) fn credit(&mut self) -> Option<&mut Credit> {
        self.ledger.credit.as_mut()
    }

    /// Makes sure of credit for `needed` more budgeted locks.
    pub(super) fn borrow(&mut self, needed: u64) -> bool {
        self.credit()
            .is_none_or(|credit| credit.borrow(needed, true))
    }

    /// How many of its locks the budget counts, in a manager that is metered.
    pub(crate) fn budgeted(&self) -> u64 {
        self.ledger.credit.as_ref().map_or(0, Credit::used)
    }

    /// Turns every budgeted lock into credit, as the transaction ends.
    pub(crate) fn refund_all(&mut self) {
        self.credit().into_iter().for_each(Credit::refund_all);
    }

    /// Returns all unused budget.
    pub(crate) fn return_all_credit(&mut self) {
        self.credit().into_iter().for_each(Credit::return_all);
    }

    /// The position of the entry for a child.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn find(&mut self, parent: Scope, key: Raw<'_>, hash: u32) -> Option<Position> {
        let ledger = &self.ledger;
        let listed = (ledger.may_list(hash)).then(|| ledger.listed(parent.at(), key, hash));
        let listed = listed.flatten();
        if listed.is_some()
            || parent.context().is_covered()
            || (parent.context().hides() && self.entry(parent.at()).form().is_note())
        {
            return listed;
        }
        let name = ledger.name(parent, key, hash);
        let lead = self.table_now().lead(hash);
        let found = lead.and_then(|lead| lead.follow(hash, &self.local.forecast));
        let own = found.and_then(|found| {
            let at = ledger.inserted(found.slot.id(), found.trail)?;
            found.slot.is(name).then_some(at)
        });
        own.or_else(|| apart(move || self.search(parent, key, hash)))
    }

    /// As `find`, for an entry that is not listed, wherever in its bucket it is.
    fn search(&mut self, parent: Scope, key: Raw<'_>, hash: u32) -> Option<Position> {
        let name = self.ledger.name(parent, key, hash);
        loop {
            let found = self.table().find(name)?;
            let at = self.ledger.inserted(found.slot.id(), found.trail);
            // Another's slot may have seemed to match while it was being reused.
            if at.is_some() || found.is_certain(name) {
                return at;
            }
        }
    }

    /// Logs a first lock on a resource, which is held.
    #[inline(always)]
    pub(super) fn append(&mut self, record: Record) -> Position {
        self.ledger.append(record, &mut self.local)
    }

    /// Lets splits know before a child of an entry becomes a note in this form.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn announce(&self, parent: Position, form: Form) {
        if form == Form::Implied {
            self.site()
                .table
                .implied
                .add(self.ledger.record(parent).hash);
        }
    }

    /// The entry for a first lock that its parent's scope keeps private.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn note(&mut self, parent: Scope, key: Raw<'_>, hash: u32, request: Entry) -> Entry {
        let form = parent.context().form(Entry::EMPTY, request.mode());
        self.announce(parent.at(), form);
        self.count_note();
        let slot = self.local.pool.take_note(Name::of_note(key, hash));
        request.placed(slot.into_id(), form)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn count_note(&mut self) {
        self.shared().count(Counter::Noted, 1);
        self.local.forecast.hear_of(Fate::Noted);
    }

    /// Forgets a first lock that is implied, if it would be a note past the limit. Its implier must
    /// then stay.
    pub(super) fn forgets(&mut self, parent: Scope, request: Entry) -> bool {
        let forgets = request.is_asked()
            && self.ledger.implied() >= self.site().note_limit
            && parent.context().form(Entry::EMPTY, request.mode()) == Form::Implied;
        if forgets {
            let log = &self.ledger;
            let at = (Contexts::default().below(log, parent.at(), |at| log.get(at))).implier;
            let old = self.entry(at);
            let new = old.made_lossy(request.mode().intention().escalated());
            if new != old {
                self.ledger.record_change(at, old, false);
                self.ledger.set(at, new);
            }
        }
        forgets
    }

    /// Tells splits that what shows of the locks below an entry is about to move up to it, or from it to an ancestor.
    pub(super) fn shift(&self, at: Position) {
        self.site().table.shifts.count(self.ledger.record(at).hash);
    }

    /// What an entry is to become as a note in this form. One that is in the table gets a slot of its own.
    pub(super) fn hidden(&mut self, at: Position, form: Form, buffer: &mut Vec<u8>) -> Entry {
        let Record {
            entry,
            parent,
            hash,
        } = self.ledger.record(at);
        self.announce(parent, form);
        if entry.form().is_note() {
            return entry.placed(entry.slot(), form);
        }
        let name = Name::of_note(self.ledger.slot(at).key(buffer), hash);
        entry.placed(self.local.pool.take_note(name).into_id(), form)
    }

    /// Gives up the slot of a note that is no longer in the log.
    pub(super) fn recycle_note(&mut self, note: Entry) {
        // SAFETY: the note owned its slot (C2), and nothing else refers to it now.
        self.table().recycle(unsafe { note.slot().into_owned() });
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

    /// Drops the holes at the end of the log, and any glut of slots, after locks were released.
    #[inline(always)]
    pub(super) fn pop_holes(&mut self) {
        self.thrift.observe(self.ledger.len());
        self.ledger.pop_holes();
        let room = self.ledger.capacity() as usize - self.ledger.locks();
        if self.thrift.is_glut(&self.local.pool, room) {
            self.local.give_back(true);
        }
    }

    /// Releases everything, children first. No wait is pending, and the budget counts none of its
    /// locks. Returns whether a review is due.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn release_all(&mut self) -> bool {
        self.local.pool.sound();
        let len = self.ledger.close();
        let near = match len {
            ..=FAR => len,
            _ => {
                aside();
                self.release_far(len)
            }
        };
        self.release_range(0..near);
        self.thrift.observe(len);
        self.thrift.is_due(self.shared().turn(), self.stock())
    }

    /// Releases all but the first few locks of a closed log, and returns how many are left.
    #[inline(never)]
    fn release_far(&mut self, len: Position) -> Position {
        let now = self.table_now();
        let mut left = len;
        while left > FAR {
            let start = left - AHEAD;
            for later in self.ledger.backwards(start - AHEAD..start) {
                now.prefetch(later.hash);
                later.entry.slot().prefetch();
            }
            self.release_range(start..left);
            left = start;
        }
        left
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn release_range(&mut self, range: Range<Position>) {
        let mut table = self.site().table.access(&mut self.local, self.sight);
        let sweep = table.sweep();
        for record in self.ledger.backwards(range) {
            let_go(&mut table, sweep, record);
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn stock(&self) -> Stock {
        Stock {
            spare_bytes: self.local.pool.bytes(),
            log_capacity: self.ledger.capacity(),
        }
    }

    /// The longest that the log has been since the last review.
    pub(super) fn peak(&self) -> Position {
        self.thrift.peak()
    }

    /// Gives its spare memory back if that has gone unused, and says whether it did.
    pub(super) fn review_memory(&mut self) -> bool {
        self.local.forecast.review();
        self.local.last_wait = None;
        if !self.site().signs {
            self.local.signature = 0;
        }
        self.table().tick();
        let stock = self.stock();
        let turn = self.shared().turn();
        let gives_back = (self.thrift).gives_back(turn, stock, || self.local.pool.take_unused());
        if gives_back {
            self.ledger.shrink(&mut self.local);
            self.local.give_back(stock.is_burst());
        } else if self.site().table.reclaimer().is_overdue() {
            self.local.urge();
        }
        (self.shared()).set_hoarding(self.thrift.keeps_bursts(), &self.site().hoarders);
        gives_back
    }

    /// Gives up what an idle cache keeps, for the table to dismiss.
    pub(super) fn dismantle(&mut self) -> Local {
        self.shared().set_hoarding(false, &self.site().hoarders);
        self.return_all_credit();
        std::mem::take(&mut self.local)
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
