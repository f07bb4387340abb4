//! What one thread brings to the table: spare slots, garbage, and wakers that it owes a call.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::task::Waker;

use super::name::Name;
use super::slot::{Owned, POOLED_WORDS};
use super::word::Word;
use crate::sync::{Reclaimer, SMALL};

/// The most spare slots that a cache keeps, and so the most locks that it takes without allocating.
pub(crate) const POOL_SLOTS: usize = if SMALL { 2 } else { 1024 };
/// Garbage is retired in batches of this many bytes.
const BATCH_BYTES: usize = if SMALL { 1 } else { 32 * 1024 };

/// Memory that is out of reach for new readers. It is dropped only by the reclaimer.
#[derive(Default)]
struct Garbage {
    slots: Vec<Owned>,
    others: Vec<Box<dyn Send>>,
    bytes: usize,
}

impl Drop for Garbage {
    fn drop(&mut self) {
        // SAFETY: the reclaimer has waited for every reader (S3).
        self.slots.drain(..).for_each(|slot| unsafe { slot.free() });
    }
}

/// Its user calls [`clear`](Self::clear) before dropping it; otherwise its memory leaks.
#[derive(Default)]
pub(crate) struct Local {
    pool: Vec<Owned>,
    garbage: std::mem::ManuallyDrop<Garbage>,
    /// Whether the transaction holds so many locks that new slots are made compact, for one use.
    pub bursting: bool,
    /// Set when an upgrade was granted ahead of waiters, which may now wait for it.
    pub overtook: bool,
    pub wakes: Wakes,
}

impl Local {
    /// Whether `take` would not allocate.
    #[inline(always)]
    pub(crate) fn has_spare_for(&self, name: Name<'_>) -> bool {
        name.words() <= POOLED_WORDS && !self.pool.is_empty()
    }

    /// A slot from the pool, with a dead word and this name.
    #[inline(always)]
    pub(crate) fn take_spare(&mut self, name: Name<'_>) -> Option<Owned> {
        let mut slot = (name.words() <= POOLED_WORDS).then(|| self.pool.pop())??;
        // SAFETY: the slot is pooled, and the name fits a pooled slot.
        unsafe { slot.rename(name) };
        Some(slot)
    }

    /// A slot with a dead word and this name.
    #[inline(always)]
    pub(crate) fn take(&mut self, name: Name<'_>) -> Owned {
        self.take_spare(name).unwrap_or_else(|| self.allocate(name))
    }

    #[inline(never)]
    fn allocate(&self, name: Name<'_>) -> Owned {
        let pooled = name.words() <= POOLED_WORDS && !self.bursting;
        let mut slot = Owned::allocate((!pooled).then_some(name.words()));
        // SAFETY: the slot is pooled and the name fits, or it was made to measure.
        unsafe { slot.rename(name) };
        slot
    }

    /// Takes back an unlinked slot.
    #[inline(always)]
    pub(crate) fn recycle(&mut self, reclaimer: &Reclaimer, slot: Owned) {
        let word = slot.word();
        self.recycle_as(reclaimer, slot, word);
    }

    /// As `recycle`, given the slot's word. Loading a word just after a CAS on it stalls for about
    /// as long as the CAS took.
    #[inline(always)]
    pub(super) fn recycle_as(&mut self, reclaimer: &Reclaimer, slot: Owned, word: Word) {
        if self.pool.len() < self.pool.capacity() && slot.is_pooled() && !word.is_worn_out() {
            self.pool.push(slot);
        } else {
            self.overflow(reclaimer, slot);
        }
    }

    #[cold]
    fn overflow(&mut self, reclaimer: &Reclaimer, slot: Owned) {
        if self.pool.len() < POOL_SLOTS && slot.is_pooled() && !slot.word().is_worn_out() {
            self.pool
                .reserve_exact(self.pool.len().max(16).min(POOL_SLOTS - self.pool.len()));
            return self.pool.push(slot);
        }
        let bytes = slot.bytes();
        self.garbage.slots.push(slot);
        self.weigh(reclaimer, bytes);
    }

    /// Drops `memory` once no thread can be reading it.
    pub(crate) fn discard(&mut self, reclaimer: &Reclaimer, memory: Box<dyn Send>, bytes: usize) {
        self.garbage.others.push(memory);
        self.weigh(reclaimer, bytes);
    }

    fn weigh(&mut self, reclaimer: &Reclaimer, bytes: usize) {
        self.garbage.bytes += bytes;
        if self.garbage.bytes >= BATCH_BYTES {
            self.retire(reclaimer);
        }
    }

    /// Hands the garbage to the reclaimer.
    pub(crate) fn retire(&mut self, reclaimer: &Reclaimer) {
        if !self.garbage.slots.is_empty() || !self.garbage.others.is_empty() {
            reclaimer.retire(std::mem::take(&mut *self.garbage));
        }
    }

    /// Gives up all memory.
    pub(crate) fn clear(&mut self, reclaimer: &Reclaimer) {
        self.garbage.slots.extend(std::mem::take(&mut self.pool));
        self.retire(reclaimer);
    }
}

/// Wakers collected under a latch. Dropping them calls them, which is done outside every latch.
#[derive(Default)]
pub(crate) struct Wakes(Vec<Waker>);

impl Wakes {
    pub(crate) fn push(&mut self, waker: Waker) {
        self.0.push(waker);
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn absorb(&mut self, other: &mut Wakes) {
        self.0.extend(std::mem::take(&mut other.0));
    }
}

impl Drop for Wakes {
    fn drop(&mut self) {
        // A waker is another task's code. Its panic, which the panic hook has reported, must not
        // cost other waiters their wake-up or fail the call that released a lock.
        self.0
            .drain(..)
            .for_each(|waker| drop(catch_unwind(AssertUnwindSafe(|| waker.wake()))));
    }
}
