//! A cache's private state, and the bookkeeping that every change to an entry goes through.

use super::claim::{Claim, Claims, Context};
use super::entry::{Entry, Form};
use super::index::Index;
use super::journal::Journal;
use super::log::LogWriter;
use super::resume::Pending;
use super::run::Run;
use super::standby::Standby;
use super::{Cache, Counter, Env};
use crate::mode::Mode;
use crate::sync::Ordering::SeqCst;
use crate::table::{Address, Local, Node, POOL_SLOTS, Slot};

/// With more locks than this the table outgrows the processor's cache, and look-ups are prepared for.
pub(super) const LARGE: usize = 16 * 1024;

pub(super) struct Private {
    pub run: Run,
    pub standby: Standby,
    pub log: LogWriter,
    pub local: Local,
    pub journal: Journal,
    pub claims: Claims,
    pub index: Index,
    pub holes: usize,
    /// How many entries are implied.
    pub implied: usize,
    /// How many entries are budgeted, and the budget leased but not used. Kept only when metered.
    pub budgeted: usize,
    pub credit: u64,
    /// The cells in use, as a set of bits.
    pub cells: u32,
    /// Whether a root resource was locked other than through a claim.
    pub has_roots: bool,
    /// Positions that may have a short part.
    pub shorts: Vec<usize>,
    /// Pairs of a gap lock's position and that of a copy which a split made and nothing else needs.
    pub heirs: Vec<(usize, usize)>,
    pub pending: Option<Pending>,
    /// The claims on the ancestors of the resource being locked, nearest first.
    pub chain: Vec<usize>,
    pub changes: Vec<(usize, Entry, Entry)>,
    pub scratch: Vec<u8>,
}

impl Private {
    pub(super) fn new(log: LogWriter) -> Private {
        Private {
            run: Run::NONE,
            standby: Standby::Off,
            log,
            local: Local::default(),
            journal: Journal::default(),
            claims: Claims::default(),
            index: Index::default(),
            holes: 0,
            implied: 0,
            budgeted: 0,
            credit: 0,
            cells: 0,
            has_roots: false,
            shorts: Vec::new(),
            heirs: Vec::new(),
            pending: None,
            chain: Vec::new(),
            changes: Vec::new(),
            scratch: Vec::new(),
        }
    }
}

/// A cache under its latch.
pub(crate) struct Held<'a> {
    pub(super) env: &'a Env,
    pub(super) cache: &'a Cache,
    pub(super) own: &'a mut Private,
}

impl<'a> Held<'a> {
    #[inline]
    pub(super) fn entry(&self, at: usize) -> Entry {
        self.own.log.get(at)
    }

    #[inline]
    pub(super) fn entry_or_empty(&self, at: Option<usize>) -> Entry {
        at.map_or(Entry::EMPTY, |at| self.entry(at))
    }

    /// The slot of one of this cache's entries, until that lock is released.
    #[inline]
    pub(super) fn slot(&self, entry: Entry) -> Slot<'a> {
        debug_assert!(!entry.is_empty());
        // SAFETY: the entry keeps or owns its slot (C2), and only the latch's holder can end that.
        unsafe { entry.slot().get() }
    }

    /// The slot that one of this cache's claims has pinned, until it is unpinned.
    #[inline]
    pub(super) fn pinned(&self, claim: &Claim) -> Option<Slot<'a>> {
        // SAFETY: the claim keeps it (C3), and only the latch's holder can end that.
        claim.pinned.map(|slot| unsafe { slot.get() })
    }

    /// The claim on an entry's parent.
    #[inline]
    pub(super) fn parent_of(&self, entry: Entry) -> Option<usize> {
        self.own.claims.of(self.slot(entry).parent())
    }

    /// `above` with the effect of a claim's own entry and cover.
    #[inline]
    pub(super) fn context_below(&self, claim: usize, above: Context) -> Context {
        let claim = &self.own.claims[claim];
        let Some(at) = claim.entry else { return above };
        let implied = self.entry(at).implied();
        let covered = above.covered || claim.cover.is_held;
        if above.implied.includes(implied) {
            Context { covered, ..above }
        } else {
            Context {
                implied,
                implier: at,
                covered,
            }
        }
    }

    /// The context in which a claim's children are locked.
    pub(super) fn context_of(&self, claim: Option<usize>) -> Context {
        self.own
            .claims
            .upwards(claim)
            .fold(Context::default(), |context, claim| {
                self.context_below(claim, context)
            })
    }

    /// Appends an entry whose lock is held.
    #[inline]
    pub(super) fn append(&mut self, entry: Entry) -> usize {
        if self.own.log.is_full() {
            self.grow();
        }
        self.cache.count(Counter::Locks, 1);
        self.own.log.push(&self.cache.log, entry)
    }

    #[cold]
    fn grow(&mut self) {
        self.own.log.grow(
            &self.cache.log,
            &mut self.own.local,
            self.env.table.reclaimer(),
        );
        self.own.local.bursting = self.own.log.len() >= POOL_SLOTS;
    }

    /// Updates the counts for an entry's change. A newly budgeted lock uses credit, which must be there.
    #[inline]
    pub(super) fn account(&mut self, parent: Option<usize>, old: Entry, new: Entry) {
        self.own.implied = self.own.implied + usize::from(new.form() == Form::Implied)
            - usize::from(old.form() == Form::Implied);
        if self.env.metered && old.is_budgeted() != new.is_budgeted() {
            let step = if new.is_budgeted() { 1 } else { -1 };
            self.expect_credit();
            self.own.budgeted = self.own.budgeted.wrapping_add_signed(step);
            self.own.credit = self.own.credit.wrapping_add_signed(-step as i64);
            if let Some(parent) = parent {
                self.own.claims[parent].budgeted =
                    self.own.claims[parent].budgeted.wrapping_add_signed(step);
            }
        }
    }

    /// Flags the cache before it gains credit, so that the budget is never out of sight.
    #[inline]
    pub(super) fn expect_credit(&self) {
        if !self.cache.has_credit() {
            // SeqCst pairs with the load in `Cache::has_credit`: who misses the budget finds it here.
            self.cache.has_credit.store(true, SeqCst);
        }
    }

    /// Makes sure of credit for `needed` more budgeted locks.
    pub(super) fn borrow(&mut self, needed: u64) -> bool {
        if needed > self.own.credit {
            self.expect_credit();
            self.own.credit += self.env.budget.take(needed - self.own.credit).unwrap_or(0);
        }
        needed <= self.own.credit
    }

    /// Returns the credit that the cache may not keep.
    #[inline]
    pub(super) fn return_surplus(&mut self) {
        if self.env.metered
            && (self.own.credit == 0 || self.env.budget.surplus(self.own.credit) > 0)
        {
            self.settle();
            self.return_credit(self.env.budget.surplus(self.own.credit));
        }
    }

    /// Returns all unused budget.
    pub(crate) fn return_all_credit(&mut self) {
        self.return_credit(self.own.credit);
    }

    fn return_credit(&mut self, amount: u64) {
        if amount > 0 {
            self.own.credit -= amount;
            self.env.budget.give(amount);
        }
        if self.own.credit == 0 && self.cache.has_credit() && self.env.budget.surplus(1) > 0 {
            // SeqCst, as in `expect_credit`.
            self.cache.has_credit.store(false, SeqCst);
        }
    }

    /// The position of the entry for a resource.
    pub(super) fn locate(&mut self, address: Address<'_>) -> Option<usize> {
        self.find(address.name())
    }

    /// The mode recorded on a resource, and that together with what its ancestors imply.
    pub(crate) fn modes(&mut self, address: Address<'_>) -> (Mode, Mode) {
        let at = self.locate(address);
        let held = self.entry_or_empty(at).mode();
        (held, held.join(self.implied_on(address)))
    }

    pub(crate) fn lock_count(&self) -> usize {
        self.own.log.len() - self.own.holes
    }

    /// What the transaction's locks on a resource's ancestors imply. One that was locked by key or
    /// handle, and has nothing below it yet, is not known to its claim.
    pub(super) fn implied_on(&mut self, address: Address<'_>) -> Mode {
        address.ancestors().fold(Mode::N, |implied, node| {
            let claim = |node: &Node| {
                self.own
                    .claims
                    .of(node.id())
                    .map(|claim| &self.own.claims[claim])
            };
            let by_key = node.parent.as_ref().map_or(self.own.has_roots, |parent| {
                claim(parent).is_some_and(|parent| parent.has_keys)
            });
            let at = claim(node).and_then(|claim| claim.entry);
            let at = at.or_else(|| by_key.then(|| self.locate(node.address()))?);
            implied.join(self.entry_or_empty(at).implied())
        })
    }

    /// The entries of the children of the resource whose entry is at `at`.
    pub(super) fn children(&self, at: usize) -> impl Iterator<Item = Entry> {
        let claim = if self.entry(at).is_inner() {
            self.own.claims.at(at)
        } else {
            None
        };
        let node = claim.map(|claim| self.own.claims[claim].node.id());
        (at + 1..if node.is_some() {
            self.own.log.len()
        } else {
            0
        })
            .map(|at| self.entry(at))
            .filter(move |&entry| !entry.is_empty() && Some(self.slot(entry).parent()) == node)
    }

    /// Whether an upgrade has overtaken waiters since this was last asked.
    #[inline]
    pub(crate) fn take_overtook(&mut self) -> bool {
        std::mem::take(&mut self.own.local.overtook)
    }
}
