//! Caches: what each transaction holds, kept in memory that is private to one core.
//!
//! Rules, which `SAFETY` comments cite as C1 to C3:
//!
//! 1. A cache has one [`Owner`], used by one transaction at a time. Other threads read its log
//!    freely, and change anything only as visitors, under its latch.
//! 2. Each entry in the log keeps its slot (counted, or pinned by its claim) or owns it (a note).
//! 3. A claim keeps the slot that it has pinned.

mod acquire;
mod budget;
mod claim;
mod cover;
mod entry;
mod escalate;
mod held;
mod hot;
mod index;
mod inherit;
mod journal;
mod log;
mod registry;
mod release;
mod resume;
mod run;
mod standby;

use std::sync::Arc;

pub(crate) use acquire::{Blocked, Goal, Kind};
pub(crate) use budget::Budget;
pub(crate) use entry::{Entry, Form};
pub(crate) use escalate::Holding;
pub(crate) use held::Held;
use held::Private;
pub(crate) use journal::Mark;
use log::Log;
pub(crate) use registry::Registry;
pub(crate) use release::{Lowering, Stuck};
pub(crate) use resume::Resumed;

use crate::error::AbortCause;
use crate::key::Key;
use crate::mode::Mode;
use crate::sync::Ordering::{Acquire, Relaxed, Release, SeqCst};
use crate::sync::{
    AtomicBool, AtomicU32, AtomicU64, Latch, LatchGuard, Padded, label, packable, snooze,
};
use crate::table::{self, Identity, Node, Nodes, Slot, Wakes};

pub(crate) type Table = table::Table<Arc<Cache>>;
pub(crate) type Latched<'a> = table::Latched<'a, Arc<Cache>>;
pub(crate) type Waits = table::Waits<Arc<Cache>>;
pub(crate) type Waiter = table::Waiter<Arc<Cache>>;
pub(crate) type Asker<'a, 't> = table::Asker<'a, 't, Arc<Cache>>;

/// What all caches of one manager share.
pub(crate) struct Env {
    pub table: Table,
    pub nodes: Arc<Nodes>,
    pub registry: Registry,
    pub budget: Budget,
    /// Whether budgeted locks are counted as they come and go.
    pub metered: bool,
    /// Whether the governor hears of requests made while the budget is pressed.
    pub governed: bool,
    /// The budgeted locks, in one file and in all, at which a transaction is asked to escalate.
    pub file_limit: usize,
    pub transaction_limit: usize,
    pub note_limit: usize,
    /// Whether covers are taken where no subtree says otherwise.
    pub dynamic: bool,
    /// How many transactions have had a cache without a row, for their ids.
    pub rowless: Padded<AtomicU64>,
}

#[derive(Clone, Copy)]
pub(crate) enum Counter {
    Transactions,
    Locks,
    Noted,
    Covers,
    PushDowns,
    Escalations,
    SemiEscalations,
}

type Tally = [u64; Counter::SemiEscalations as usize + 1];

/// What another thread can tell a running transaction.
pub(crate) mod alert {
    pub const WOUNDED: u32 = 1;
    pub const RELIEVED: u32 = 2;
    pub const IMMORTAL: u32 = 4;
}

pub(crate) struct Cache {
    pub number: u32,
    /// Its row of cells. Only caches with a place on a shelf have one, or outlive a transaction.
    pub row: Option<usize>,
    pub log: Log,
    /// Others write it under the wait latch, and only while the transaction holds or awaits a lock.
    pub alerts: AtomicU32,
    /// Set while the cache may have unused budget.
    has_credit: AtomicBool,
    /// Odd while a transaction has the cache.
    serial: AtomicU64,
    id: AtomicU64,
    age: AtomicU64,
    counters: [AtomicU64; Counter::SemiEscalations as usize + 1],
    /// Twice the position from which the log is not counted yet, plus 1 if those are notes.
    unsettled: AtomicU64,
    private: Padded<Latch<Private>>,
}

impl Cache {
    /// The present transaction. The result is torn if that ends meanwhile.
    #[inline]
    pub(crate) fn identity(&self) -> Identity {
        // Each Acquire pairs with a Release in `Owner::begin`: the serial publishes the id and the age,
        // and whoever sees a later transaction's id or age then sees that the serial moved.
        let serial = self.serial.load(Acquire);
        Identity {
            age: self.age.load(Acquire),
            id: self.id.load(Acquire),
            cache: self.number,
            serial,
        }
    }

    pub(crate) fn has_credit(&self) -> bool {
        // SeqCst pairs with the store in `Held::expect_credit`.
        self.has_credit.load(SeqCst)
    }

    /// Whether any of the `alert` bits is set.
    #[inline]
    pub(crate) fn is_alerted(&self, bits: u32) -> bool {
        // Relaxed: a transaction that misses an alert sees it under the wait latch before it waits.
        self.alerts.load(Relaxed) & bits != 0
    }

    /// Why the transaction's requests fail, if it was wounded.
    #[inline]
    pub(crate) fn doom(&self) -> Option<AbortCause> {
        let cause = || {
            if self.is_alerted(alert::RELIEVED) {
                AbortCause::Relief
            } else {
                AbortCause::Wounded
            }
        };
        self.is_alerted(alert::WOUNDED | alert::RELIEVED)
            .then(cause)
    }

    /// Only the latch's holder counts, so no read-modify-write is needed.
    #[inline]
    fn count(&self, counter: Counter, amount: usize) {
        let counter = &self.counters[counter as usize];
        // Relaxed: statistics.
        counter.store(counter.load(Relaxed).wrapping_add(amount as u64), Relaxed);
    }

    fn add_to(&self, tally: &mut Tally) {
        // Relaxed: statistics.
        tally
            .iter_mut()
            .zip(&self.counters)
            .for_each(|(sum, counter)| *sum = sum.wrapping_add(counter.load(Relaxed)));
        let unsettled = self.unsettled.load(Relaxed);
        let run = (self.log.len() as u64).saturating_sub(unsettled >> 1);
        for (counter, amount) in [
            (Counter::Locks, run),
            (Counter::Noted, run * (unsettled & 1)),
        ] {
            tally[counter as usize] = tally[counter as usize].wrapping_add(amount);
        }
    }

    /// The present transaction and what `read` makes of its entries, without stopping it.
    pub(crate) fn read<T>(
        &self,
        env: &Env,
        mut read: impl FnMut(Entry, Slot<'_>) -> Option<T>,
    ) -> (Identity, Vec<T>) {
        let mut round = 0;
        loop {
            let guard = env.table.reclaimer().enter();
            let who = self.identity();
            let results = self.log.read(&guard, &mut read);
            drop(guard);
            match results {
                // That transaction has ended, and the next began after this call did.
                _ if self.identity().serial != who.serial => return (who, Vec::new()),
                Some(results) => return (who, results),
                None => snooze(round),
            }
            round = round.saturating_add(1);
        }
    }

    /// How many of the present transaction's locks the budget counts, without stopping it.
    pub(crate) fn budgeted(&self, env: &Env) -> usize {
        self.read(env, |entry, _| entry.is_budgeted().then_some(()))
            .1
            .len()
    }

    /// Takes the latch as a visitor. Several caches are visited together only in order of number.
    pub(crate) fn visit<'a>(&'a self, env: &'a Env) -> Visit<'a> {
        Visit {
            env,
            cache: self,
            private: self.private.visit(),
        }
    }
}

/// Another thread's hold on a cache.
pub(crate) struct Visit<'a> {
    env: &'a Env,
    cache: &'a Cache,
    private: LatchGuard<'a, Private>,
}

impl Visit<'_> {
    /// Runs `work`, and adds the wakers that it leaves to `wakes`.
    pub(crate) fn run<R>(&mut self, wakes: &mut Wakes, work: impl FnOnce(&mut Held<'_>) -> R) -> R {
        let mut held = Held {
            env: self.env,
            cache: self.cache,
            own: &mut self.private,
        };
        held.settle();
        let result = work(&mut held);
        held.return_surplus();
        wakes.absorb(&mut held.own.local.wakes);
        result
    }
}

/// The right to use a cache as its owner (C1).
pub(crate) struct Owner(Arc<Cache>);

impl Owner {
    pub(crate) fn new(env: &Env, core: usize, shelved: bool) -> Owner {
        let cache = env.registry.add(core, |number| {
            let (log, writer) = Log::new();
            Cache {
                number,
                row: shelved.then(|| env.table.cells.assign()),
                log,
                alerts: AtomicU32::new(0),
                has_credit: AtomicBool::new(false),
                serial: AtomicU64::new(0),
                id: AtomicU64::new(0),
                age: AtomicU64::new(0),
                counters: std::array::from_fn(|_| AtomicU64::new(0)),
                unsettled: AtomicU64::new(u64::MAX),
                private: Padded(Latch::new(Private::new(writer))),
            }
        });
        label(packable(Arc::as_ptr(&cache)), size_of::<Cache>(), "cache");
        Owner(cache)
    }

    #[inline]
    pub(crate) fn cache(&self) -> &Arc<Cache> {
        &self.0
    }

    /// Starts a transaction.
    #[inline]
    pub(crate) fn begin(&mut self, env: &Env, id: Option<u64>, age: u64) {
        let cache: &Cache = &self.0;
        // Relaxed: only the owner writes these, and `rowless` orders nothing.
        let serial = cache.serial.load(Relaxed);
        let id = id.unwrap_or_else(|| match cache.row {
            Some(row) => transaction_id(serial / 2, row, env.table.cells.len()),
            None => transaction_id(
                env.rowless.fetch_add(1, Relaxed),
                env.table.cells.len(),
                env.table.cells.len(),
            ),
        });
        // Each Release pairs with an Acquire in `identity`.
        cache.id.store(id, Release);
        cache.age.store(age, Release);
        cache.serial.store(serial.wrapping_add(1), Release);
    }

    /// Adds a lock to the present run, if that takes no latch, allocation or second look.
    #[inline(always)]
    pub(crate) fn extend_run(
        &mut self,
        env: &Env,
        parent: &Node,
        key: Key<'_>,
        mode: Mode,
    ) -> bool {
        let cache: &Cache = &self.0;
        // SAFETY: this is the cache's only `Owner` (C1), and it is borrowed until the guard drops.
        let Some(mut own) = (unsafe { cache.private.try_own() }) else {
            return false;
        };
        Held {
            env,
            cache,
            own: &mut own,
        }
        .extend_run::<true>(parent, key, mode)
    }

    /// Runs `work` under the latch, and afterwards calls the wakers that it leaves.
    #[inline(always)]
    pub(crate) fn enter<R>(&mut self, env: &Env, work: impl FnOnce(&mut Held<'_>) -> R) -> R {
        self.enter_unsettled(
            env,
            #[inline(always)]
            |held| {
                held.settle();
                work(held)
            },
        )
    }

    /// As `enter`, for `Held::take_kept_path` and `Held::end`, which settle only if they must.
    #[inline(always)]
    pub(crate) fn enter_unsettled<R>(
        &mut self,
        env: &Env,
        work: impl FnOnce(&mut Held<'_>) -> R,
    ) -> R {
        // SAFETY: this is the cache's only `Owner` (C1), and it is borrowed until the guard drops.
        let mut private = unsafe { self.0.private.own() };
        let mut held = Held {
            env,
            cache: &self.0,
            own: &mut private,
        };

        let result = work(&mut held);
        held.return_surplus();
        if !held.own.local.wakes.is_empty() {
            let wakes = std::mem::take(&mut held.own.local.wakes);
            drop(private);
            drop(wakes);
        }
        result
    }

    /// Runs `work`, which changes no lock, through a shared reference.
    pub(crate) fn peek<R>(&self, env: &Env, work: impl FnOnce(&mut Held<'_>) -> R) -> R {
        // SAFETY: this is the cache's only `Owner` (C1), and while it is shared nobody is in `own`.
        let mut private = unsafe { self.0.private.share() };
        let mut held = Held {
            env,
            cache: &self.0,
            own: &mut private,
        };
        held.settle();
        work(&mut held)
    }

    /// Gives up everything that the idle cache keeps, for good.
    pub(crate) fn dismantle(&mut self, env: &Env) {
        self.enter(env, |held| held.trim());
        env.registry.remove(&self.0);
    }
}

/// Ids are dealt out without a shared counter: each row has its own residue, and caches without
/// one share the last. They repeat only after 2^64 have been used.
#[inline]
fn transaction_id(count: u64, row: usize, rows: usize) -> u64 {
    count
        .wrapping_mul(rows as u64 + 1)
        .wrapping_add(row as u64 + 1)
}

#[cfg(all(test, not(grainlock_shim)))]
mod tests {
    #[test]
    fn ids_of_different_rows_differ_across_the_wrap() {
        let turn = u64::MAX / 129;
        let ids: std::collections::BTreeSet<_> = (turn - 2..turn + 2)
            .flat_map(|count| (0..=128).map(move |row| super::transaction_id(count, row, 128)))
            .collect();
        assert_eq!(ids.len(), 4 * 129);
    }
}
