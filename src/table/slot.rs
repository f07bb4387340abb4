//! Slots: a word and the exact name that it belongs to.
//!
//! Ownership rules, which `SAFETY` comments cite as S1 to S4:
//!
//! 1. A slot has one *owner* while nobody else can lock it: whoever took it from a pool, made its
//!    word dead, or took back a link that was never shared. Only the owner names it or gives it up.
//! 2. A linked slot is kept by each holder, pin and queue that its word counts, and by its cells.
//! 3. Memory is freed only through the reclaimer, so a slot and its anchor stay readable in a glance
//!    or under a guard that began before its address was read from a link or a log, or while it was kept.
//! 4. Such a reader may see the slot reused, but only for names of the same class. Every field is
//!    atomic, and a life that others could lock is followed by a new generation, which never wraps.

use std::marker::PhantomData;

use super::anchor::Anchor;
use super::name::{Name, Shape, SlotId};
use super::trail::Trail;
use super::word::{Change, Word};
use crate::key::Raw;
use crate::sync::Ordering::{self, Acquire, Relaxed, Release, SeqCst};
use crate::sync::{
    AtomicU64, Block, fence, fetched_for_writing, packable, prefetch_write, store_contended,
};

// A slot's words, in order. In a pool, the first word of the key links it to the next.
const WORD: usize = 0;
const SHAPE: usize = 1;
const MARKS: usize = 2;
const KEY: usize = 3;

/// `hash << 32 | trail << 7 | offset << 1`, or once there is an anchor, which then has the hash
/// and the trail, `anchor << 1 | offset << 1 | 1`. The offset into its slab never changes.
#[derive(Clone, Copy)]
struct Marks(u64);

impl Marks {
    const OFFSET: u64 = 63 << 1;
    const TRACE: u32 = u32::BITS - Trail::BITS;

    #[inline(always)]
    fn anchor(self) -> Option<*mut Anchor> {
        (self.0 & 1 != 0)
            .then(|| std::ptr::with_exposed_provenance_mut((self.0 >> 7 << 6) as usize))
    }

    #[inline(always)]
    fn origin(self) -> Origin {
        Origin {
            hash: (self.0 >> 32) as u32,
            trail: Trail(self.0 as u32 >> Marks::TRACE),
        }
    }
}

/// What a slot's inserter recorded in it.
#[derive(Clone, Copy)]
pub(crate) struct Origin {
    pub hash: u32,
    pub trail: Trail,
}

/// A slot that is readable for `'a`.
#[derive(Clone, Copy)]
pub(crate) struct Slot<'a>(SlotId, PhantomData<&'a AtomicU64>);

/// A slot in the hands of its owner (S1).
#[must_use]
pub(crate) struct Owned(SlotId);

impl SlotId {
    /// Starts fetching a slot, if there is one.
    #[inline(always)]
    pub(crate) fn prefetch(self) {
        prefetch_write(std::ptr::without_provenance::<u8>(self.0 as usize));
    }

    /// # Safety
    /// For as long as the result is used, the caller owns the slot (S1), keeps it (S2), or is
    /// protected from its being freed (S3).
    #[inline(always)]
    pub(crate) unsafe fn get<'a>(self) -> Slot<'a> {
        Slot(self, PhantomData)
    }

    /// # Safety
    /// The caller is the slot's owner (S1), and no other `Owned` stands for it.
    #[inline(always)]
    pub(crate) unsafe fn into_owned(self) -> Owned {
        Owned(self)
    }
}

impl Owned {
    /// Makes a slot of a slab's zeroed words. `offset` counts fours of words.
    ///
    /// # Safety
    /// The slab has room there for the class in which the slot will be pooled, and it is not in use.
    pub(super) unsafe fn carve(slab: u64, offset: usize) -> Owned {
        let slot = Owned(SlotId(slab + (4 * offset * size_of::<AtomicU64>()) as u64));
        // Relaxed: nobody else knows the slot yet.
        slot.slot()
            .field(MARKS)
            .store((offset as u64) << 1, Relaxed);
        slot
    }

    /// The address of its slab.
    pub(super) fn slab(&self) -> u64 {
        let offset = (self.slot().marks().0 & Marks::OFFSET) >> 1;
        self.0.0 - 4 * offset * size_of::<AtomicU64>() as u64
    }

    #[inline(always)]
    pub(crate) fn slot(&self) -> Slot<'_> {
        Slot(self.0, PhantomData)
    }

    /// Gives up the token, for the address to be kept in a link or a log.
    #[inline(always)]
    pub(crate) fn into_id(self) -> SlotId {
        self.0
    }

    /// The shape of its last name.
    #[inline(always)]
    pub(super) fn shape(&self) -> Shape {
        self.slot().shape()
    }

    #[inline(always)]
    pub(super) fn next(&self) -> SlotId {
        // Relaxed: the owner wrote it.
        SlotId(self.slot().field(KEY).load(Relaxed))
    }

    #[inline(always)]
    pub(super) fn set_next(&mut self, next: SlotId) {
        // As in `rename`.
        fence(Release);
        self.slot().field(KEY).store(next.0, Relaxed);
    }

    /// # Safety
    /// The slot is of the name's class (S4).
    #[inline(always)]
    pub(super) unsafe fn rename(&mut self, name: Name<'_>) {
        // Pairs with the fence in `Slot::confirm`: a reader that sees any of the new name also
        // sees how the last life ended. The stores are published by the Release in `set`.
        fence(Release);
        let slot = self.slot();
        slot.field(SHAPE).store(name.shape().0, Relaxed);
        name.key.all_words(|at, word| {
            // SAFETY: the class has room for the key.
            unsafe { Block::word(self.0.0, KEY + at) }.store(word, Relaxed);
            true
        });
    }

    /// Records the origin of a slot that has just been renamed, and returns its first word.
    #[inline(always)]
    pub(super) fn prepare(&mut self, hash: u32, trail: Trail, first: Change) -> Word {
        let marks = self.slot().field(MARKS);
        let origin = u64::from(hash) << 32 | u64::from(trail.0 << Marks::TRACE);
        // Relaxed: as in `rename`.
        marks.store(marks.load(Relaxed) & Marks::OFFSET | origin, Relaxed);
        // Relaxed: the owner wrote it last.
        self.slot().load(Relaxed).reborn(first)
    }

    /// Writes the word while the slot is unlinked.
    #[inline(always)]
    pub(super) fn set(&mut self, word: Word) {
        // Release pairs with the Acquires in `look` and `Found::share`.
        store_contended(self.slot().field(WORD), word.0, Release);
    }

    /// Takes the anchor away. Readers may still be in it.
    #[inline(always)]
    pub(super) fn detach(&mut self) -> Option<Detached> {
        let marks = self.slot().marks();
        let anchor = marks.anchor()?;
        // As in `rename`.
        fence(Release);
        store_contended(self.slot().field(MARKS), marks.0 & Marks::OFFSET, Relaxed);
        Some(Detached(anchor))
    }
}

/// An anchor that no new reader can find. Only the reclaimer drops it.
pub(super) struct Detached(*mut Anchor);

// SAFETY: it is a box of an `Anchor`, which is atomics, plain numbers and a latched queue.
unsafe impl Send for Detached {}

impl Detached {
    pub(super) fn get(&self) -> &Anchor {
        // SAFETY: it is freed only by the drop.
        unsafe { &*self.0 }
    }
}

impl Drop for Detached {
    fn drop(&mut self) {
        // SAFETY: `attach` boxed it, and the reclaimer has waited for every reader (S3).
        drop(unsafe { Box::from_raw(self.0) });
    }
}

impl<'a> Slot<'a> {
    /// One of the first four words.
    #[inline(always)]
    fn field(self, at: usize) -> &'a AtomicU64 {
        // SAFETY: a `Slot` exists only while it is readable, and every class has four words.
        unsafe { Block::word(self.0.0, at) }
    }

    #[inline(always)]
    pub(crate) fn id(self) -> SlotId {
        self.0
    }

    /// The same slot, on its way to this core for a write.
    #[inline(always)]
    pub(super) fn fetched(self) -> Slot<'a> {
        let word = fetched_for_writing(self.field(WORD));
        Slot(SlotId(std::ptr::from_ref(word).addr() as u64), PhantomData)
    }

    /// A checker takes each caller's ordering for a site of its own.
    #[inline(always)]
    #[cfg_attr(grainlock_shim, track_caller)]
    pub(super) fn load(self, order: Ordering) -> Word {
        Word(self.field(WORD).load(order))
    }

    /// Replaces `seen` with `new`, or returns the word as it is.
    #[inline(always)]
    pub(super) fn swap(self, seen: Word, new: Word) -> Result<(), Word> {
        // Each CAS pairs with the others on this word: a grant acquires what every earlier release
        // published. SeqCst orders a closing or a new waiter against the updates of the cells.
        let swapped = self
            .field(WORD)
            .compare_exchange(seen.0, new.0, SeqCst, SeqCst);
        swapped.map(drop).map_err(Word)
    }

    /// Applies `change` to the word, and returns the result.
    pub(super) fn update(self, change: impl Fn(Word) -> Word) -> Word {
        // Relaxed: the CAS decides.
        let mut word = self.load(Relaxed);
        while let Err(actual) = self.swap(word, change(word)) {
            word = actual;
        }
        change(word)
    }

    /// As `update`, but leaves the line shared if nothing changes.
    pub(super) fn adjust(self, change: impl Fn(Word) -> Word) -> Word {
        // SeqCst stands in for the CAS that is left out, and pairs as that would.
        let mut word = self.load(SeqCst);
        while change(word) != word {
            let Err(actual) = self.swap(word, change(word)) else {
                break;
            };
            word = actual;
        }
        change(word)
    }

    /// False if nobody waits here.
    pub(crate) fn is_queued(self) -> bool {
        // SeqCst pairs with the CASes that give the word a queue and take it away.
        self.load(SeqCst).is_queued()
    }

    /// Orders what follows after the end of every life before the one whose name was just read.
    #[inline(always)]
    pub(crate) fn confirm(self) {
        // Pairs with the fence in `Owned::rename`, and for a log's reader with the stores in `Shared::begin`.
        fence(Acquire);
    }

    #[inline(always)]
    fn marks(self) -> Marks {
        // Acquire pairs with the CAS in `attach`, for the anchor's fields.
        Marks(self.field(MARKS).load(Acquire))
    }

    #[inline(always)]
    pub(crate) fn anchor(self) -> Option<&'a Anchor> {
        // SAFETY: an anchor is readable for as long as its slot is (S3).
        self.marks().anchor().map(|anchor| unsafe { &*anchor })
    }

    /// # Safety
    /// It has one.
    #[inline(always)]
    pub(super) unsafe fn known_anchor(self) -> &'a Anchor {
        // SAFETY: the caller's promise.
        unsafe { self.anchor().unwrap_unchecked() }
    }

    #[inline(always)]
    pub(crate) fn origin(self) -> Origin {
        let marks = self.marks();
        // SAFETY: as in `anchor`.
        marks
            .anchor()
            .map_or(marks.origin(), |anchor| unsafe { &*anchor }.origin())
    }

    /// Tells later searches that a cache holds it, if it has an anchor.
    pub(crate) fn sign(self, cache: u32) {
        self.anchor().into_iter().for_each(|it| it.sign(cache));
    }

    /// The anchor of a slot that the caller keeps, made if there is none.
    pub(super) fn attach(self, make: impl FnOnce(Origin) -> Box<Anchor>) -> &'a Anchor {
        let marks = self.marks();
        if marks.anchor().is_none() {
            let anchor = Box::into_raw(make(marks.origin()));
            let anchored = packable(anchor) << 1 | marks.0 & Marks::OFFSET | 1;
            // Release pairs with the Acquire in `marks`, through which a loser reads the winner's.
            if self
                .field(MARKS)
                .compare_exchange(marks.0, anchored, Release, Relaxed)
                .is_err()
            {
                // SAFETY: it was boxed just now and never shared.
                drop(unsafe { Box::from_raw(anchor) });
            }
        }
        self.anchor().expect("a kept slot keeps its anchor")
    }

    // The name is read with Relaxed: a keeper has acquired it with the word or under its cache's
    // latch, and any other reader confirms it afterwards.

    #[inline(always)]
    fn shape(self) -> Shape {
        Shape(self.field(SHAPE).load(Relaxed))
    }

    /// Whether the slot has this parent and key.
    #[inline(always)]
    pub(crate) fn is(self, name: Name<'_>) -> bool {
        self.matches(self.shape(), name)
    }

    /// Whether the slot has this key, under any parent.
    #[inline(always)]
    pub(crate) fn has_key(self, key: Raw<'_>) -> bool {
        self.matches(self.shape().without_parent(), Name::of_note(key, 0))
    }

    #[inline(always)]
    fn matches(self, shape: Shape, name: Name<'_>) -> bool {
        // SAFETY: every shape that the slot ever has fits it (S4), and the key has this one.
        let is_word = |at, word| unsafe { Block::word(self.0.0, KEY + at) }.load(Relaxed) == word;
        shape == name.shape() && name.key.all_words(is_word)
    }

    /// Copies the key out.
    #[inline]
    pub(crate) fn key(self, buffer: &mut Vec<u8>) -> Raw<'_> {
        // SAFETY: every shape that the slot ever has fits it (S4).
        let word = |at| unsafe { Block::word(self.0.0, KEY + at) }.load(Relaxed);
        self.shape().key(word, buffer)
    }

    /// Copies the name out.
    pub(super) fn name(self, buffer: &mut Vec<u8>) -> Name<'_> {
        Name {
            parent: self.shape().parent(),
            key: self.key(buffer),
            hash: self.origin().hash,
        }
    }
}

impl Anchor {
    #[inline(always)]
    pub(crate) fn origin(&self) -> Origin {
        Origin {
            hash: self.hash,
            trail: self.trail,
        }
    }
}
