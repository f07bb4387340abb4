//! What one thread brings to the table, and what it still owes when it leaves.

use std::mem::ManuallyDrop;
use std::sync::Arc;
use std::task::Waker;

use smallvec::SmallVec;

use super::cells::Track;
use super::forecast::Forecast;
use super::kept::Kept;
use super::name::Name;
use super::pool::Pool;
use super::slot::Owned;
use super::waiter::Waiter;
use crate::sync::{Block, Lane, Reclaimer, SMALL, contained};

/// A cache hands its garbage on in batches of this many bytes.
const BATCH_BYTES: usize = if SMALL { 1 } else { 16 * 1024 };

/// Inserts away from home grow common as the table fills. Each tells the table of this many slots
/// that were made for notes.
const DISCLOSED: u64 = 16;

/// Memory that is out of reach for new readers. It is dropped only by the reclaimer.
#[derive(Default)]
struct Garbage {
    blocks: Vec<Block>,
    others: Vec<Box<dyn Send>>,
    bytes: usize,
}

/// Its user gives it to `Table::dismiss` in the end; otherwise its memory leaks.
#[derive(Default)]
#[repr(C)]
pub(crate) struct Local {
    pub pool: Pool,
    /// Which lane of a cell it writes.
    pub track: Track,
    /// The next of a range of values that no empty link has ever had.
    pub(super) vacancy: u64,
    /// Its cache's number if holders should be easy to find, or else 0. Deadlock prevention wants that, and so
    /// does a search beside a crowd, which it assumes from joining one until its next review.
    pub signature: u32,
    has_errands: bool,
    pub forecast: Forecast,
    pub(super) kept: Kept,
    /// Counts its intention locks that needed a read-modify-write.
    pub(super) intentions: u32,
    garbage: ManuallyDrop<Garbage>,
    errands: Errands,
    /// Set when an upgrade was granted ahead of waiters, which may now wait for it.
    pub overtook: bool,
    /// The record of its last wait, whose memory the next may use.
    pub last_wait: Option<Arc<Waiter>>,
}

/// A step seldom wakes more than one.
type Wakers = SmallVec<[Waker; 1]>;

/// What must be done outside every latch and glance. Dropping it calls the wakers.
#[derive(Default)]
pub(crate) struct Errands {
    wakers: Wakers,
    garbage: Vec<ManuallyDrop<Garbage>>,
    /// Whether the memory should come back at once.
    is_urgent: bool,
}

impl Local {
    pub(crate) fn of_cache(lane: Lane, signature: u32) -> Local {
        Local {
            track: lane.into(),
            signature,
            ..Local::default()
        }
    }

    /// A slot with this name, to be linked.
    #[inline(always)]
    pub(super) fn take(&mut self, name: Name<'_>) -> Owned {
        self.has_errands |= self.pool.stock_for(name);
        self.pool.take(name).expect("the pool was stocked")
    }

    /// Hears of an insert away from home.
    #[inline(always)]
    pub(super) fn hear_of_crowding(&mut self) {
        if self.pool.disclose(DISCLOSED) {
            self.has_errands = true;
        }
    }

    /// As `Pool::isolate`.
    pub(super) fn isolate(&mut self, name: Name<'_>) {
        self.has_errands |= self.pool.isolate(name);
    }

    /// Takes back a slot that nobody else could lock in its last life.
    #[inline(always)]
    pub(crate) fn recycle(&mut self, slot: Owned) {
        self.pool.put(slot);
    }

    #[cold]
    pub(super) fn give_up(&mut self, slot: Owned) {
        self.has_errands = true;
        self.pool
            .give_up(slot)
            .into_iter()
            .for_each(|slab| self.discard_block(slab));
    }

    /// Drops a block once no thread can be reading it.
    pub(crate) fn discard_block(&mut self, block: Block) {
        self.weigh(size_of_val(&*block));
        self.garbage.blocks.push(block);
    }

    /// Drops `memory` once no thread can be reading it.
    pub(crate) fn discard(&mut self, memory: Box<dyn Send>, bytes: usize) {
        self.weigh(bytes);
        self.garbage.others.push(memory);
    }

    fn weigh(&mut self, bytes: usize) {
        self.garbage.bytes += bytes;
        self.has_errands |= self.garbage.bytes >= BATCH_BYTES;
    }

    /// Gives up the spare slots and the garbage. If `urgent`, they are freed as soon as can be.
    pub(crate) fn give_back(&mut self, urgent: bool) {
        let garbage = &mut *self.garbage;
        self.pool.clear(|slab, bytes| {
            garbage.blocks.push(slab);
            garbage.bytes += bytes;
        });
        self.hand_on_garbage();
        self.errands.is_urgent |= urgent;
        self.has_errands = true;
    }

    /// Has the reclaimer look again at garbage that was held up.
    pub(crate) fn urge(&mut self) {
        self.errands.is_urgent = true;
        self.has_errands = true;
    }

    fn hand_on_garbage(&mut self) {
        if self.garbage.bytes > 0 {
            self.errands.garbage.push(std::mem::take(&mut self.garbage));
        }
    }

    pub(crate) fn take_wakers(&mut self) -> Wakers {
        std::mem::take(&mut self.errands.wakers)
    }

    pub(crate) fn wake(&mut self, waker: Waker) {
        self.errands.wakers.push(waker);
        self.has_errands = true;
    }

    /// Whether `Table::errands` has anything to do.
    #[inline(always)]
    pub(crate) fn has_errands(&self) -> bool {
        self.has_errands
    }

    pub(super) fn take_errands(&mut self) -> Errands {
        // Garbage goes along with any that is going, since a pool that shrinks may shrink the table.
        if self.garbage.bytes >= BATCH_BYTES
            || !self.errands.garbage.is_empty()
            || self.errands.is_urgent
        {
            self.hand_on_garbage();
        }
        self.has_errands = false;
        std::mem::take(&mut self.errands)
    }

    /// Takes over what a visit to another cache left to do.
    pub(crate) fn adopt(&mut self, mut errands: Errands) {
        self.errands.wakers.append(&mut errands.wakers);
        self.errands.garbage.append(&mut errands.garbage);
        self.errands.is_urgent |= errands.is_urgent;
        self.has_errands = true;
    }

    /// As `take_errands`, with all its garbage, unless there is nothing to do.
    pub(super) fn take_last_errands(&mut self) -> Option<Errands> {
        let has_any = self.has_errands || self.garbage.bytes > 0;
        self.hand_on_garbage();
        has_any.then(|| self.take_errands())
    }
}

impl Errands {
    pub(super) fn run(mut self, reclaimer: &Reclaimer) {
        self.wake();
        for garbage in self.garbage.drain(..).map(ManuallyDrop::into_inner) {
            let bytes = garbage.bytes;
            reclaimer.retire(garbage, bytes);
        }
        if self.is_urgent {
            reclaimer.flush();
        }
    }

    fn wake(&mut self) {
        // A waker is another task's code. Its panic must not cost other waiters their wake-up, or fail
        // the call that released a lock.
        for waker in self.wakers.drain(..) {
            contained(|| waker.wake());
        }
    }
}

impl Drop for Errands {
    #[inline]
    fn drop(&mut self) {
        if !self.wakers.is_empty() {
            self.wake();
        }
    }
}
