//! A cache's spare slots, which come from slabs in classes of doubling size.
//!
//! A slot goes to the pool of whoever released it last, so it may outlive its slab's first owner.
//!
//! **Invariant: a slab's first word counts its slots that have not been given up.** A slot that is
//! given up is never used again, and whoever gives up the last one retires the slab.

use super::name::{Name, SlotId};
use super::slot::Owned;
use crate::sync::Ordering::Relaxed;
use crate::sync::{AtomicU64, Block, SMALL, shares};

/// More than enough for the longest key.
const CLASSES: usize = 16;
/// The sizes of a slab of small slots, in fours of words. They double, so a small cache stays small.
const FIRST_SLAB: usize = if SMALL { 2 } else { 8 };
const LARGEST_SLAB: usize = if SMALL { 2 } else { 64 };

const fn bytes(class: usize) -> usize {
    32 << class
}

/// Where a class is among the spare slots. The usual ones are beside the other fields that a lock writes.
const fn list(class: usize) -> usize {
    !class % CLASSES
}

#[repr(C)]
pub(crate) struct Pool {
    next_slab: usize,
    /// Slots made, less those given up, that the table has not been told of.
    unreported: i64,
    /// The first spare slot of each class, from the largest to the smallest.
    spare: [SlotId; CLASSES],
    bytes: usize,
    /// The least that `bytes` has been since `take_unused`, at the times when it was looked at.
    least: usize,
    /// Slots that were made for notes. They need no buckets, so the table is not told of them until
    /// this pool's slots are linked.
    withheld: u64,
}

impl Default for Pool {
    fn default() -> Pool {
        Pool {
            spare: [SlotId::NONE; CLASSES],
            bytes: 0,
            least: 0,
            next_slab: FIRST_SLAB,
            unreported: 0,
            withheld: 0,
        }
    }
}

impl Pool {
    /// Makes sure of a spare slot for a name. Returns whether a slab had to be made.
    #[inline(always)]
    pub(super) fn stock_for(&mut self, name: Name<'_>) -> bool {
        let slots = self.stock_if_empty(name.class());
        self.unreported += slots as i64;
        slots > 0
    }

    /// As `take`, for a note, and making a slab if need be.
    #[inline(always)]
    pub(crate) fn take_note(&mut self, name: Name<'_>) -> Owned {
        self.withheld += self.stock_if_empty(name.class()) as u64;
        self.take(name).expect("the pool was stocked")
    }

    /// Returns the number of new slots.
    #[inline(always)]
    fn stock_if_empty(&mut self, class: usize) -> usize {
        match self.spare[list(class)] {
            SlotId::NONE => self.stock(class),
            _ => 0,
        }
    }

    /// Stops withholding up to so many slots. Returns whether there were any.
    #[inline(always)]
    pub(super) fn disclose(&mut self, most: u64) -> bool {
        let has_any = self.withheld > 0;
        if has_any {
            let slots = self.withheld.min(most);
            self.withheld -= slots;
            self.unreported += slots as i64;
        }
        has_any
    }

    /// Makes the next slot for a name one that shares its line with no other. Returns whether a
    /// slab had to be made.
    pub(super) fn isolate(&mut self, name: Name<'_>) -> bool {
        if name.class() > 0 {
            return false;
        }
        let slots = self.stock_if_empty(1);
        self.unreported += slots as i64;
        // SAFETY: a pool owns its slots (S1). This one has room for every name of the smaller class.
        let slot = unsafe { self.spare[list(1)].into_owned() };
        self.spare[list(1)] = slot.next();
        self.bytes -= bytes(1);
        self.put_in(0, slot);
        slots > 0
    }

    /// A spare slot, with this name.
    #[inline(always)]
    pub(crate) fn take(&mut self, name: Name<'_>) -> Option<Owned> {
        let class = name.class();
        if self.spare[list(class)] == SlotId::NONE {
            return None;
        }
        // SAFETY: a pool owns its slots (S1), and this one leaves it.
        let mut slot = unsafe { self.spare[list(class)].into_owned() };
        let next = slot.next();
        // An engine's own work drives spare slots out of the processor's cache.
        next.prefetch();
        self.spare[list(class)] = next;
        self.bytes -= bytes(class);
        // SAFETY: it was pooled in the name's class.
        unsafe { slot.rename(name) };
        Some(slot)
    }

    #[inline(always)]
    pub(super) fn put(&mut self, slot: Owned) {
        match slot.shape() {
            // Apart, so that the usual class is a constant.
            shape if shape.is_small() => self.put_in(0, slot),
            shape => self.put_in(shape.class(), slot),
        }
    }

    #[inline(always)]
    fn put_in(&mut self, class: usize, mut slot: Owned) {
        slot.set_next(self.spare[list(class)]);
        self.spare[list(class)] = slot.into_id();
        self.bytes += bytes(class);
    }

    /// Makes a slab, and returns the number of its slots.
    #[cold]
    fn stock(&mut self, class: usize) -> usize {
        let size = 1 << class;
        // Slots of a line or more start on a line.
        let first = size.min(2);
        let count = (self.next_slab.saturating_sub(first) / size).max(1);
        self.next_slab = (2 * self.next_slab).min(LARGEST_SLAB);
        let slab = Block::new(4 * (first + count * size), "slot");
        // Relaxed: each slot is handed on with a release of its own.
        slab[0].store(count as u64, Relaxed);
        slab[1].store(slab.len() as u64, Relaxed);
        let slab = slab.into_address();
        for slot in (0..count).rev() {
            // SAFETY: the slab is new, and has room for this many of the class.
            self.put_in(class, unsafe { Owned::carve(slab, first + slot * size) });
        }
        self.least = 0;
        count
    }

    /// Gives a slot up for good. Returns its slab, for the reclaimer, if it was the last.
    pub(super) fn give_up(&mut self, slot: Owned) -> Option<Block> {
        self.leave_slab(slot.slab(), 1)
    }

    fn leave_slab(&mut self, slab: u64, slots: u64) -> Option<Block> {
        self.disclose(slots);
        self.unreported -= slots as i64;
        // SAFETY: by the invariant the slab lasts until its count is zero, and then it is this thread's.
        unsafe {
            let words = Block::word(slab, 1).load(Relaxed) as usize;
            let is_last = shares::give_up(Block::word(slab, 0), slots);
            is_last.then(|| Block::from_address(slab, words))
        }
    }

    /// Gives up every spare slot, and shows `retire` the slabs that this empties.
    pub(super) fn clear(&mut self, mut retire: impl FnMut(Block, usize)) {
        let mut spare = std::mem::replace(
            self,
            Pool {
                unreported: self.unreported + self.withheld as i64,
                ..Pool::default()
            },
        )
        .spare
        .into_iter();
        let mut next = SlotId::NONE;
        let mut slabs = std::iter::from_fn(|| {
            while next == SlotId::NONE {
                next = spare.next()?;
            }
            // SAFETY: the pool owned it (S1).
            let slot = unsafe { next.into_owned() };
            next = slot.next();
            Some(slot.slab())
        })
        .peekable();
        while let Some(slab) = slabs.next() {
            let slots = 1 + std::iter::from_fn(|| slabs.next_if_eq(&slab)).count();
            if let Some(slab) = self.leave_slab(slab, slots as u64) {
                let bytes = slab.len() * size_of::<AtomicU64>();
                retire(slab, bytes);
            }
        }
    }

    pub(super) fn take_unreported(&mut self) -> i64 {
        std::mem::take(&mut self.unreported)
    }

    /// The memory in spare slots.
    #[inline(always)]
    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    /// Whether it has more than so many spare slots. It may have to count that many.
    #[cold]
    pub(crate) fn has_over(&self, slots: usize) -> bool {
        let some = |slot| (slot != SlotId::NONE).then_some(slot);
        // SAFETY: a pool owns its slots (S1), and only their links are read.
        let next = move |slot: &SlotId| some(unsafe { slot.into_owned() }.next());
        let lists = (self.spare.iter()).map(|&first| std::iter::successors(some(first), next));
        self.bytes / bytes(0) > slots && lists.flatten().nth(slots).is_some()
    }

    /// Notes how little is spare. It is called before slots come back.
    #[inline(always)]
    pub(crate) fn sound(&mut self) {
        self.least = self.least.min(self.bytes);
    }

    /// The memory that has not been drawn on since this was last called.
    pub(crate) fn take_unused(&mut self) -> usize {
        std::mem::replace(&mut self.least, self.bytes).min(self.bytes)
    }
}
