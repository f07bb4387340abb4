//! A cache under its latch, and the few steps that all its operations share.

use std::mem::offset_of;

use super::Env;
use super::budget::{Credit, Purse};
use super::copies::Copies;
use super::entry::Entry;
use super::guesses::Guesses;
use super::journal::Journal;
use super::ledger::Ledger;
use super::log::{Position, Record};
use super::scope::Scope;
use super::shared::Shared;
use super::terms::{Blocked, Pending, Terms};
use super::thrift::Thrift;
use super::venture::Venture;
use crate::mode::Mode;
use crate::sync::{Lane, Sight, apart, aside, pause, rarely};
use crate::table::{Access, Address, Local, Name, Now, Refusal};

/// Here and in the parts, what every transaction touches is together, on as few lines as can be. An
/// engine's own work drives them out of the processor's cache between two locks.
#[repr(C)]
pub(super) struct Private {
    pub ledger: Ledger,
    /// The parent of root resources.
    pub root: Scope,
    pub venture: Venture,
    pub local: Local,
    pub journal: Journal,
    pub copies: Copies,
    pub thrift: Thrift,
    pub credit: Credit,
    pub terms: Terms,
    pub pending: Option<Pending>,
    pub has_waited: bool,
    /// Why the last step that returned `None` stopped.
    pub blocked: Blocked,
    /// Space for a list of entries and what they are to become.
    pub changes: Vec<(Position, Entry)>,
    pub guesses: Guesses,
}

impl Private {
    pub(super) fn new(env: &Env, lane: Lane, number: u32) -> Private {
        Private {
            local: Local::of_cache(lane, if env.signs { number } else { 0 }),
            ledger: Ledger::new(env.table.hashing().private()),
            root: Scope::root(env.dynamic),
            terms: Terms::FIRST,
            journal: Journal::default(),
            copies: Copies::default(),
            credit: Credit::default(),
            thrift: Thrift::default(),
            venture: Venture::new(env.rank_of(lane.core)),
            pending: None,
            has_waited: false,
            blocked: Blocked::Raced,
            changes: Vec::new(),
            guesses: Guesses::default(),
        }
    }
}

/// A cache under its latch, in a glance. It is a view of the cache's [`Interior`], so that one
/// register leads to all that a lock needs.
#[repr(C)]
pub(crate) struct Held<'a> {
    pub(super) env: &'a Env,
    pub(super) cache: &'a Shared,
    pub(super) own: Private,
    pub(super) sight: Sight<'a>,
}

/// What a cache's latch guards. It is laid out as [`Held`], and may outlive its manager.
#[repr(C)]
pub(super) struct Interior {
    env: *const Env,
    cache: *const Shared,
    pub own: Private,
}

// SAFETY: the pointers stand for shared references to values that are `Sync`.
unsafe impl Send for Interior
where
    Private: Send,
    Env: Sync,
    Shared: Sync,
{
}

impl Interior {
    /// # Safety
    /// `cache` is valid wherever the result is used.
    pub(super) unsafe fn new(env: &Env, cache: *const Shared, own: Private) -> Interior {
        Interior { env, cache, own }
    }

    pub(super) fn is_of(&self, env: &Env) -> bool {
        std::ptr::eq(self.env, env)
    }

    /// # Safety
    /// Its manager lasts for `'a`, and the glance for as long as anything from the table is used.
    #[inline(always)]
    pub(super) unsafe fn hold<'a>(&mut self, _sight: Sight<'_>) -> &mut Held<'a> {
        const {
            assert!(size_of::<Held>() == size_of::<Interior>());
            assert!(offset_of!(Held, cache) == offset_of!(Interior, cache));
            assert!(offset_of!(Held, own) == offset_of!(Interior, own));
        }
        // SAFETY: the two have one layout, and both pointers are valid for `'a`.
        unsafe { &mut *std::ptr::from_mut(self).cast() }
    }
}

impl<'a> Held<'a> {
    #[inline(always)]
    pub(super) fn apart<R>(&mut self, work: impl FnOnce(&mut Self) -> R) -> R {
        apart(move || work(self))
    }

    #[inline(always)]
    pub(super) fn rarely<R>(&mut self, work: impl FnOnce(&mut Self) -> R) -> R {
        rarely(move || work(self))
    }

    /// Ends a step, and keeps the reason.
    #[inline(always)]
    pub(super) fn stop<T>(&mut self, blocked: Blocked) -> Option<T> {
        self.own.blocked = blocked;
        None
    }

    /// Repeats a step for as long as it only loses races.
    pub(super) fn persist<T>(
        &mut self,
        mut step: impl FnMut(&mut Self) -> Option<T>,
    ) -> Result<T, Blocked> {
        let mut round = 0u32;
        loop {
            match (step(self), self.own.blocked) {
                (Some(done), _) => return Ok(done),
                // Thins out a crowd of inserters, and parts two that keep killing each other's slots.
                (None, Blocked::Raced) => pause(round),
                (None, blocked) => return Err(blocked),
            }
            round = round.saturating_add(1);
        }
    }

    /// Keeps what the entry is to become, if a refusal is the start of a wait. There is none if the
    /// slot has gone.
    pub(super) fn refused<T>(
        &mut self,
        refusal: Option<Refusal>,
        at: Option<Position>,
        record: Record,
    ) -> Option<T> {
        if let Some(Refusal::Queued) = refusal {
            self.own.pending = Some(Pending { at, record });
            self.own.has_waited = true;
        }
        self.stop(refusal.map_or(Blocked::Raced, Blocked::Refused))
    }

    #[inline(always)]
    pub(super) fn table(&mut self) -> Access<'_, 'a> {
        self.env.table.access(&mut self.own.local, self.sight)
    }

    #[inline(always)]
    pub(super) fn table_now(&self) -> Now<'a> {
        self.env.table.now(self.sight)
    }

    #[inline(always)]
    pub(super) fn purse(&mut self) -> Purse<'_> {
        Purse {
            credit: &mut self.own.credit,
            budget: &self.env.budget,
            flag: &self.cache.creditor,
        }
    }

    #[inline(always)]
    pub(super) fn entry(&self, at: Position) -> Entry {
        self.own.ledger.get(at)
    }

    pub(super) fn entry_or_empty(&self, at: Option<Position>) -> Entry {
        at.map_or(Entry::EMPTY, |at| self.entry(at))
    }

    /// Logs a first lock on a resource, which is held.
    #[inline(always)]
    pub(super) fn append(&mut self, record: Record) -> Position {
        self.count_first(record.entry);
        self.own.ledger.append(record, &mut self.own.local)
    }

    /// Counts a first lock against the budget.
    #[inline(always)]
    pub(super) fn count_first(&mut self, entry: Entry) {
        if entry.is_asked() && self.env.metered {
            aside();
            self.purse().account(Entry::EMPTY, entry);
        }
    }

    /// Changes an entry, after its lock is strengthened or before it is weakened.
    #[inline(always)]
    pub(super) fn set(&mut self, at: Position, new: Entry) {
        self.replace(at, self.entry(at), new);
    }

    /// As `set`, given what the entry is.
    #[inline(always)]
    pub(super) fn replace(&mut self, at: Position, old: Entry, new: Entry) {
        if self.env.metered {
            self.purse().account(old, new);
        }
        if new.is_empty() {
            self.own.journal.forget(at);
            self.own.copies.forget(at);
        }
        self.own.ledger.set(at, old, new);
    }

    /// The name in the table of a note whose parent is published.
    pub(super) fn name_of<'k>(&self, at: Position, buffer: &'k mut Vec<u8>) -> Name<'k>
    where
        'a: 'k,
    {
        let Record { parent, hash, .. } = self.own.ledger.record(at);
        let key = self.own.ledger.slot(at).key(buffer);
        self.own.ledger.name(Scope::new(parent, 0u8), key, hash)
    }

    pub(crate) fn shows_free(&mut self, address: Address<'_>, mode: Mode) -> bool {
        self.table().shows_free(address, mode)
    }

    pub(crate) fn lock_count(&self) -> usize {
        self.own.ledger.locks()
    }

    /// Whether an upgrade has overtaken waiters since this was last asked.
    pub(crate) fn take_overtook(&mut self) -> bool {
        std::mem::take(&mut self.own.local.overtook)
    }

    /// Turns every budgeted lock into credit, as the transaction ends.
    pub(crate) fn refund_all(&mut self) {
        self.purse().refund_all();
    }

    /// Returns all unused budget.
    pub(crate) fn return_all_credit(&mut self) {
        self.purse().return_all();
    }

    /// Whether its notes might fit the budget only with what other caches have leased.
    pub(crate) fn may_lack_credit(&self) -> bool {
        self.env.metered
            && self.own.ledger.implied() as u64 > self.own.credit.spare() + self.env.budget.free()
    }
}
