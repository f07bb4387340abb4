//! Waiters and wide words, all under one latch, so that deadlock search sees one instant.
//!
//! **Invariant: when the latch is free, no waiter in a queue could be granted,** except for a cell
//! whose owner is about to take the latch, or a queue that is about to thaw.
//! A word is wide exactly when it has a queue, and while it is wide its counters change only here.
//! A waiter's record is removed only by its own transaction, so an outcome is never lost: whoever
//! gives up a wait first learns whether it was granted.

use std::collections::BTreeSet;
use std::ops::{Deref, DerefMut};
use std::task::Waker;

use super::Table;
use super::address::Address;
use super::grant::{Access, Asker, Manner, Refusal, Verdict, screen};
use super::hot::drain;
use super::local::Local;
use super::name::SlotId;
use super::queue::{Entrant, Queue};
use super::slot::Slot;
use super::word::{Change, Counts, Word};
use crate::error::Error;
use crate::mode::{Gap, Mode};
use crate::path::Path;
use crate::sync::Ordering::SeqCst;
use crate::sync::{Glance, Map, MutexGuard, Sight, shrink};

/// Who a transaction is. Of two transactions, the lesser is the older.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Identity {
    pub age: u64,
    pub id: u64,
    pub cache: u32,
    /// Which of its cache's transactions it is.
    pub serial: u64,
}

/// What a waiter waits for.
#[derive(Clone, Copy)]
pub(crate) enum Spot {
    Queue { slot: SlotId, rank: i64, to: Mode },
    MetaLock { slot: SlotId, to: Mode },
    Budget,
}

pub(crate) enum Outcome {
    /// The counters include the lock, and the waiter's log does not yet.
    Granted,
    /// The request should try again.
    Retry,
    /// As `Retry`, and the meta-lock will let it pass. The immortal transaction may skip its detour.
    Admitted,
    Failed(Error),
}

pub(crate) struct Waiter<P> {
    pub party: P,
    pub who: Identity,
    pub priority: i32,
    /// What the caller asked for.
    pub target: Path,
    pub asked: Mode,
    /// How many of the target's segments name the resource that it waits on.
    pub depth: usize,
    pub spot: Spot,
    /// `None` while it waits.
    pub outcome: Option<Outcome>,
    /// Whether a split or merge changed its range, whatever the outcome.
    pub misled: bool,
    /// Whether it waits for an escalation that selective relief imposed, and its request can do without.
    pub is_detour: bool,
    pub waker: Option<Waker>,
}

impl<P> Waiter<P> {
    pub(crate) fn resource(&self) -> Path {
        Path(self.target.segments()[..self.depth].into())
    }

    /// Its rank in its queue. Those outside a queue come last.
    pub(crate) fn rank(&self) -> i64 {
        if let Spot::Queue { rank, .. } = self.spot {
            rank
        } else {
            i64::MAX
        }
    }

    /// The slot that it waits on, if any, and the mode that it needs.
    pub(crate) fn wants(&self) -> (Option<SlotId>, Mode) {
        match self.spot {
            Spot::Queue { slot, to, .. } | Spot::MetaLock { slot, to } => (Some(slot), to),
            Spot::Budget => (None, self.asked),
        }
    }
}

/// Permission to queue once.
pub(crate) struct Ticket<'a, P> {
    pub waiter: Option<Waiter<P>>,
    /// Runs as the wait begins, before the latch is released.
    pub on_wait: &'a mut dyn FnMut(&mut Latched<'_, P>),
}

#[derive(Clone, Copy, Default)]
pub(crate) struct WaitCounts {
    pub waits: u64,
    pub wakeups: u64,
    pub deadlocks: u64,
    pub timeouts: u64,
    pub reorderings: u64,
    pub meta_locks: u64,
    pub reliefs: u64,
}

pub(crate) struct Waits<P> {
    pub queues: Map<SlotId, Queue>,
    /// By cache number.
    pub waiters: Map<u32, Waiter<P>>,
    /// Those that wait for budget, oldest first.
    pub starved: BTreeSet<Identity>,
    /// The slots that are meta-locked.
    pub barred: Vec<SlotId>,
    pub counts: WaitCounts,
}

impl<P> Waits<P> {
    pub(super) fn new() -> Waits<P> {
        Waits {
            queues: Map::default(),
            waiters: Map::default(),
            starved: BTreeSet::new(),
            barred: Vec::new(),
            counts: WaitCounts::default(),
        }
    }

    /// The record of a cache that is still waiting.
    pub(crate) fn waiting(&self, cache: u32) -> Option<&Waiter<P>> {
        self.waiters
            .get(&cache)
            .filter(|waiter| waiter.outcome.is_none())
    }

    pub(crate) fn all_waiting(&self) -> impl Iterator<Item = &Waiter<P>> {
        self.waiters
            .values()
            .filter(|waiter| waiter.outcome.is_none())
    }

    fn queue(&mut self, slot: SlotId) -> &mut Queue {
        self.queues.get_mut(&slot).expect("a wide word has a queue")
    }

    /// Gives an entrant a rank, and tells the records of all whose rank changed.
    fn rank(&mut self, slot: SlotId, entrant: Entrant, before: Option<i64>) {
        let queue = self.queues.get_mut(&slot).expect("a wide word has a queue");
        queue.insert(entrant, before, |cache, new| {
            if let Some(Waiter {
                spot: Spot::Queue { rank, .. },
                ..
            }) = self.waiters.get_mut(&cache)
            {
                *rank = new;
            }
        });
    }
}

/// The wait latch, held.
pub(crate) struct Latched<'a, P> {
    pub table: &'a Table<P>,
    waits: MutexGuard<'a, Waits<P>>,
    pub local: &'a mut Local,
    glance: Glance,
}

impl<P> Deref for Latched<'_, P> {
    type Target = Waits<P>;

    fn deref(&self) -> &Waits<P> {
        &self.waits
    }
}

impl<P> DerefMut for Latched<'_, P> {
    fn deref_mut(&mut self) -> &mut Waits<P> {
        &mut self.waits
    }
}

impl<P> Table<P> {
    #[cold]
    pub(crate) fn latch<'a>(&'a self, local: &'a mut Local) -> Latched<'a, P> {
        Latched {
            table: self,
            waits: self.waits.lock(),
            local,
            glance: Glance::new(),
        }
    }

    /// Runs `work` under the latch for a thread that has no cache at hand, and then calls the wakers.
    pub(crate) fn with_latch<R>(&self, work: impl FnOnce(&mut Latched<'_, P>) -> R) -> R {
        let mut local = Local::default();
        let result = work(&mut self.latch(&mut local));
        self.dismiss(local);
        result
    }
}

impl<'a, P> Latched<'a, P> {
    /// The slot of a queue, until that queue is settled.
    fn slot(&self, slot: SlotId) -> Slot<'a> {
        assert!(self.queues.contains_key(&slot));
        // SAFETY: the queue keeps the slot (S2), and only this thread can remove the queue.
        unsafe { slot.get() }
    }

    /// Moves a word's counters into a queue, unless `check` objects to the word.
    fn widen(&mut self, slot: Slot<'_>, check: impl Fn(Word) -> Verdict) -> Verdict {
        let mut word = slot.load(SeqCst);
        loop {
            check(word)?;
            if word.is_wide() {
                return Ok(());
            }
            let (wide, counts) = word.widened();
            match slot.swap(word, wide) {
                Err(actual) => word = actual,
                Ok(()) => {
                    self.queues.insert(slot.id(), Queue::new(counts));
                    return Ok(());
                }
            }
        }
    }

    fn access(&mut self) -> Access<'_, '_, P> {
        self.table.access(self.local, Sight::of(&self.glance))
    }

    /// The slot of a resource that has one, and the word that it was found with.
    fn find(&mut self, address: Address<'_>) -> Option<(Slot<'a>, Word)> {
        let mut access = self.access();
        let name = access.resolve(address)?;
        let (slot, word) = access.find_shared(name)?;
        // SAFETY: it is used only while `self` and its glance last (S3).
        Some((unsafe { slot.id().get() }, word))
    }

    /// The holders of a resource in the table, and its slot.
    pub(crate) fn holders(&mut self, address: Address<'_>) -> (Counts, Option<SlotId>) {
        match self.find(address) {
            Some((slot, word)) => (self.holders_of(slot, word), Some(slot.id())),
            None => (Counts::default(), None),
        }
    }

    /// The holders of a slot that has a queue.
    pub(crate) fn queued_holders(&self, slot: SlotId) -> Counts {
        self.holders_at(self.slot(slot))
    }

    /// The holders of a slot that the caller keeps.
    pub(crate) fn holders_at(&self, slot: Slot<'_>) -> Counts {
        // SeqCst pairs with the update of the word that releases a lock.
        self.holders_of(slot, slot.load(SeqCst))
    }

    fn holders_of(&self, slot: Slot<'_>, word: Word) -> Counts {
        let queue = self.queues.get(&slot.id());
        let mut counts = queue.map_or_else(|| word.widened().1, |queue| queue.counts.clone());
        for (readers, writers) in slot
            .anchor()
            .iter()
            .flat_map(|anchor| anchor.cells.counts())
        {
            counts.add_intentions(readers, writers);
        }
        counts
    }

    pub(super) fn attempt(
        &mut self,
        slot: Slot<'_>,
        found: Option<Word>,
        change: Change,
        asker: &mut Asker<'_, '_, P>,
    ) -> Verdict {
        self.widen(slot, |word| screen(slot, found, word, change, asker.manner))?;
        let id = slot.id();
        if asker.manner == Manner::Forced {
            slot.update(|word| word.closed_for(change.to));
            self.queue(id).counts.apply(change);
            self.regrant(id);
            return Ok(());
        }
        // `WAITERS` goes up before the scan, so that a cell cleared after the scan calls `regrant`.
        let queueing = asker.ticket.is_some();
        let word = slot.update(|word| {
            if queueing {
                word.with_waiters(true)
            } else {
                word.closed_for(change.to)
            }
        });
        let in_cells = if change.to.compatible(Mode::IX) {
            0
        } else {
            slot.in_cells(word).parts()
        };
        let queue = self.queue(id);
        let (before, ahead) = match asker.manner {
            Manner::First => (queue.order.keys().next().copied(), 0),
            Manner::Polite if !queue.order.is_empty() => (None, u8::MAX),
            _ => queue.place_for(change.from),
        };
        let barred = queue.barred
            && matches!(asker.manner, Manner::Fair | Manner::Polite)
            && change.from == Mode::N
            && change.to.node() != Mode::N;
        if !barred
            && change.to.conflicts() & (queue.counts.others(change.from) | in_cells | ahead) == 0
        {
            queue.counts.apply(change);
            self.local.overtook |= before.is_some();
            self.settle(id);
            return Ok(());
        }
        let Some((mut waiter, ticket)) = asker
            .ticket
            .as_mut()
            .and_then(|ticket| Some((ticket.waiter.take()?, ticket)))
        else {
            self.settle(id);
            return Err(Some(Refusal::Conflict));
        };
        let cache = waiter.who.cache;
        if barred {
            queue.held_back.insert(cache);
            waiter.spot = Spot::MetaLock {
                slot: id,
                to: change.to,
            };
            self.enrol(waiter);
        } else {
            waiter.spot = Spot::Queue {
                slot: id,
                rank: 0,
                to: change.to,
            };
            self.enrol(waiter);
            self.rank(
                id,
                Entrant {
                    cache,
                    from: change.from,
                    to: change.to,
                },
                before,
            );
        }
        (ticket.on_wait)(self);
        Err(Some(Refusal::Queued))
    }

    /// Files a waiter's record. One that waits for budget needs nothing more.
    pub(crate) fn enrol(&mut self, waiter: Waiter<P>) {
        self.counts.waits += 1;
        if let Spot::Budget = waiter.spot {
            self.starved.insert(waiter.who);
        }
        if waiter.asked.gap() != Gap::N {
            // SeqCst pairs with the load in `has_gap_waiters`.
            self.table.gap_waiters.fetch_add(1, SeqCst);
        }
        self.waiters.insert(waiter.who.cache, waiter);
    }

    /// Removes the caller's own record, which has an outcome.
    pub(crate) fn collect(&mut self, cache: u32) -> Option<Waiter<P>> {
        let waiter = self.waiters.remove(&cache)?;
        shrink(&mut self.waiters);
        if waiter.asked.gap() != Gap::N {
            // SeqCst pairs with the load in `has_gap_waiters`.
            self.table.gap_waiters.fetch_sub(1, SeqCst);
        }
        Some(waiter)
    }

    /// Ends a wait without a grant, and grants what that allows. Does nothing if it has ended.
    pub(crate) fn finish(&mut self, cache: u32, outcome: Outcome) {
        let Some(&Waiter { spot, who, .. }) = self.waiting(cache) else {
            return;
        };
        self.notify(cache, outcome);
        match spot {
            Spot::Queue { slot, rank, .. } => {
                self.queue(slot).remove(rank);
                self.regrant(slot);
            }
            Spot::MetaLock { slot, .. } => drop(self.queue(slot).held_back.remove(&cache)),
            Spot::Budget => drop(self.starved.remove(&who)),
        }
    }

    fn notify(&mut self, cache: u32, outcome: Outcome) {
        let waits: &mut Waits<P> = &mut self.waits;
        let waiter = waits
            .waiters
            .get_mut(&cache)
            .expect("a waiter has a record");
        waiter.outcome = Some(outcome);
        if let Some(waker) = waiter.waker.take() {
            waits.counts.wakeups += 1;
            self.local.wake(waker);
        }
    }

    /// Grants all that the queue rules now allow on a slot. Returns false if it has no queue.
    pub(super) fn regrant(&mut self, id: SlotId) -> bool {
        let Some(queue) = self.queues.get(&id) else {
            return false;
        };
        if !queue.order.is_empty() && queue.frozen == 0 {
            let slot = self.slot(id);
            let in_cells = slot.in_cells(slot.load(SeqCst)).parts();
            for cache in self.queue(id).grant(in_cells) {
                self.notify(cache, Outcome::Granted);
            }
        }
        self.settle(id);
        true
    }

    /// Gives the word its counters back once nobody waits and they fit.
    fn settle(&mut self, id: SlotId) {
        let slot = self.slot(id);
        let queue = &self.queues[&id];
        if !queue.is_idle() {
            return;
        }
        drain(slot);
        let word = slot.update(|word| {
            word.narrowed(&queue.counts)
                .unwrap_or(word.with_waiters(false))
        });
        if !word.is_wide() {
            self.queues.remove(&id);
            shrink(&mut self.queues);
        }
        self.access().bury_if_dead(slot, word);
    }

    pub(super) fn open(&mut self, slot: Slot<'_>) {
        if let Some(queue) = self.queues.get(&slot.id()) {
            slot.update(|word| word.opened(&queue.counts).unwrap_or(word));
        }
    }

    /// Moves a waiter to just before another in the same queue, and grants what that allows.
    pub(crate) fn move_ahead(&mut self, cache: u32, of: u32) {
        if let (Spot::Queue { slot, rank, .. }, Spot::Queue { rank: before, .. }) =
            (self.waiters[&cache].spot, self.waiters[&of].spot)
        {
            let entrant = self.queue(slot).remove(rank);
            self.rank(slot, entrant, Some(before));
            self.regrant(slot);
        }
    }

    /// Grants no waiter of a resource until `thaw`, if it has a queue.
    pub(crate) fn freeze(&mut self, address: Address<'_>) -> Option<SlotId> {
        let slot = self.find(address)?.0.id();
        self.queues.get_mut(&slot)?.frozen += 1;
        Some(slot)
    }

    pub(crate) fn thaw(&mut self, slot: SlotId) {
        self.queue(slot).frozen -= 1;
        self.regrant(slot);
    }

    /// Meta-locks a resource that has a slot.
    pub(crate) fn bar(&mut self, address: Address<'_>) {
        let Some((slot, found)) = self.find(address) else {
            return;
        };
        if self
            .widen(slot, |word| {
                screen(slot, Some(found), word, Change::PIN, Manner::Forced)
            })
            .is_ok()
            && !std::mem::replace(&mut self.queue(slot.id()).barred, true)
        {
            slot.update(|word| word.with_waiters(true));
            self.barred.push(slot.id());
            self.counts.meta_locks += 1;
        }
    }

    /// Lifts every meta-lock that `keep` does not ask for.
    pub(crate) fn unbar(&mut self, keep: impl Fn(SlotId) -> bool) {
        let lifted: Vec<_> = self.barred.extract_if(.., |slot| !keep(*slot)).collect();
        for slot in lifted {
            self.queue(slot).barred = false;
            for cache in std::mem::take(&mut self.queue(slot).held_back) {
                self.notify(cache, Outcome::Retry);
            }
            self.settle(slot);
        }
    }
}
