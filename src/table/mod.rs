//! The shared table: who may hold what, by anonymous counters.
//!
//! Latches are taken in this order: the governor, caches (by number), the wait latch, then the
//! registry or the nodes. Nothing here takes the wait latch for a word that is not wide, except to
//! queue a waiter or to widen a full counter.

mod buckets;
mod cells;
mod grant;
mod local;
mod name;
mod node;
mod queue;
mod slot;
mod waits;
mod word;

use buckets::Buckets;
pub(crate) use buckets::GROUP;
pub(crate) use cells::{CELLS, Cells};
pub(crate) use grant::{Asker, Manner, Refusal};
pub(crate) use local::{Local, POOL_SLOTS, Wakes};
pub(crate) use name::{CustomHash, Hashing, Name, NodeId, custom_hash};
pub use node::Address;
pub(crate) use node::{Node, Nodes};
pub(crate) use slot::{Slot, SlotId};
pub(crate) use waits::{Identity, Latched, Outcome, Spot, Ticket, WaitCounts, Waiter, Waits};
pub(crate) use word::{Change, Counts};

use crate::sync::Ordering::SeqCst;
use crate::sync::{AtomicU64, Mutex, Padded, Reclaimer, label};

/// `P` is what a waiter's record says about who is waiting.
pub(crate) struct Table<P> {
    buckets: Buckets,
    pub cells: Cells,
    waits: Padded<Mutex<Waits<P>>>,
    /// How many waiters asked for a gap. It changes under the wait latch.
    gap_waiters: Padded<AtomicU64>,
}

impl<P> Table<P> {
    pub(crate) fn new(
        cores: usize,
        cell_rows: usize,
        hashing: Hashing,
        reclaimer: Reclaimer,
    ) -> Table<P> {
        Table {
            buckets: Buckets::new(cores, hashing, reclaimer),
            cells: Cells::new(cell_rows),
            waits: Padded(Mutex::new(Waits::new())),
            gap_waiters: Padded(AtomicU64::new(0)),
        }
    }

    /// Names the wait latch for a checker, once the table is where it stays.
    pub(crate) fn label(&self) {
        label(
            std::ptr::from_ref(&self.waits).addr() as u64,
            size_of_val(&self.waits),
            "wait latch",
        );
    }

    #[inline]
    pub(crate) fn hashing(&self) -> &Hashing {
        &self.buckets.hashing
    }

    #[inline]
    pub(crate) fn reclaimer(&self) -> &Reclaimer {
        &self.buckets.reclaimer
    }

    #[inline]
    pub(crate) fn prefetch(&self, hash: u64) {
        self.buckets.prefetch(hash);
    }

    /// Makes inserting up to `GROUP` names into a large table cheaper.
    pub(crate) fn warm_hashes(&self, hashes: impl Iterator<Item = u64>) {
        self.buckets.warm_hashes(hashes);
    }

    /// Makes removing up to `GROUP` slots from a large table cheaper.
    pub(crate) fn warm_slots<'s>(&self, slots: impl Iterator<Item = Slot<'s>>) {
        self.buckets.warm_slots(slots);
    }

    /// Whether the name has a slot. If the caller holds a lock on it in the table, it has.
    pub(crate) fn contains(&self, name: Name<'_>, hash: u64) -> bool {
        self.buckets.may_contain(hash)
            && self
                .buckets
                .find(name, hash, &self.reclaimer().enter())
                .is_some()
    }

    /// The slot that a resource has now.
    pub(crate) fn slot_of(&self, address: Address<'_>) -> Option<SlotId> {
        self.buckets
            .find(address.name(), address.hash(), &self.reclaimer().enter())
            .map(|(slot, _)| slot.id())
    }

    /// The counters of a resource, which leave out the holders in cells.
    pub(crate) fn counts(
        &self,
        latched: &Latched<'_, P>,
        address: Address<'_>,
    ) -> (Counts, Option<SlotId>) {
        let guard = self.reclaimer().enter();
        match self.buckets.find(address.name(), address.hash(), &guard) {
            None => (Counts::default(), None),
            Some((slot, word)) if word.is_wide() => {
                (latched.queues[&slot.id()].counts.clone(), Some(slot.id()))
            }
            Some((slot, word)) => (word.widened().1, Some(slot.id())),
        }
    }

    pub(crate) fn has_gap_waiters(&self) -> bool {
        // SeqCst pairs with the updates in `Latched`.
        self.gap_waiters.load(SeqCst) != 0
    }

    /// Counts the slots and the overflow blocks.
    pub(crate) fn census(&self) -> (usize, usize) {
        self.buckets.census()
    }
}
