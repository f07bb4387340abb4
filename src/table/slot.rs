//! Slots: a word and the exact name that it belongs to.
//!
//! Ownership rules, which `SAFETY` comments cite as S1 to S4:
//!
//! 1. A slot with a dead word has one *owner*: whoever allocated it, took it from its own pool,
//!    or made the word dead. Only the owner writes the name, unlinks the slot or gives it up.
//! 2. A slot with a live word is kept by each holder, pin and queue that the word counts.
//! 3. Memory is freed only through the reclaimer, so a slot stays readable under a guard that was
//!    entered before its address was read from a bucket or a log.
//! 4. Such a reader may see the slot reused. Only pooled slots are reused, for names that fit them,
//!    every field is atomic, and each life has a new generation, which never wraps.

use std::alloc::{self, Layout};
use std::marker::PhantomData;

use super::name::{Name, NodeId, Shape};
use super::word::Word;
use crate::sync::Ordering::{self, Acquire, Relaxed, Release, SeqCst};
use crate::sync::{AtomicU32, AtomicU64, fence, label, packable, store_contended};

/// The key words of a pooled slot, which with its header fills one cache line.
pub(super) const POOLED_WORDS: usize = 4;
const POOLED: u32 = 1 << 31;

/// The key's words follow the header.
#[repr(C)]
struct Header {
    word: AtomicU64,
    shape: AtomicU64,
    /// Where the slot is linked. It belongs to `buckets`.
    place: AtomicU64,
    /// The number of the cache whose cover this is, or 0.
    coverer: AtomicU32,
    /// How many key words there is room for, and `POOLED`. It never changes.
    room: u32,
}

/// A slot's address as plain data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct SlotId(pub u64);

/// A slot that is readable for `'a`.
#[derive(Clone, Copy)]
pub(crate) struct Slot<'a>(SlotId, PhantomData<&'a Header>);

/// A slot with a dead word, in the hands of its owner (S1).
#[must_use]
pub(crate) struct Owned(SlotId);

fn layout(room: u32) -> Layout {
    let size = size_of::<Header>() + (room & !POOLED) as usize * size_of::<AtomicU64>();
    let padded = room & POOLED != 0 && !cfg!(grainlock_unpadded);
    Layout::from_size_align(size, if padded { 64 } else { align_of::<Header>() })
        .expect("keys are bounded")
}

impl SlotId {
    /// # Safety
    /// For as long as the result is used, the caller owns the slot (S1), keeps it (S2), or holds
    /// a guard that protects it (S3).
    #[inline]
    pub(crate) unsafe fn get<'a>(self) -> Slot<'a> {
        Slot(self, PhantomData)
    }

    /// # Safety
    /// The caller is the slot's owner (S1), and no other `Owned` stands for it.
    #[inline]
    pub(crate) unsafe fn into_owned(self) -> Owned {
        Owned(self)
    }

    #[inline]
    fn header(self) -> *mut Header {
        std::ptr::with_exposed_provenance_mut(self.0 as usize)
    }

    #[inline]
    fn key_word(self, at: usize) -> *mut AtomicU64 {
        self.header()
            .wrapping_add(1)
            .cast::<AtomicU64>()
            .wrapping_add(at)
    }
}

impl Owned {
    /// Allocates a slot for the pool, or one of exactly `words` key words that is used once.
    pub(super) fn allocate(words: Option<usize>) -> Owned {
        let room = words.map_or(POOLED | POOLED_WORDS as u32, |words| words as u32);
        let layout = layout(room);
        // SAFETY: the layout is never empty.
        let memory = unsafe { alloc::alloc(layout) };
        if memory.is_null() {
            alloc::handle_alloc_error(layout);
        }
        let id = SlotId(packable(memory));
        label(id.0, layout.size(), "slot");
        let zero = || AtomicU64::new(0);
        // SAFETY: the allocation is aligned for the header and has room for it and these words.
        unsafe {
            let word = AtomicU64::new(Word::NEW.0);
            id.header().write(Header {
                word,
                shape: zero(),
                place: zero(),
                coverer: AtomicU32::new(0),
                room,
            });
            (0..(room & !POOLED) as usize).for_each(|at| id.key_word(at).write(zero()));
        }
        Owned(id)
    }

    /// # Safety
    /// No thread can still read the slot (S3).
    pub(super) unsafe fn free(self) {
        let room = self.slot().header().room;
        // SAFETY: `allocate` made and initialised it with this layout, and the caller is the last user.
        unsafe {
            std::ptr::slice_from_raw_parts_mut(self.0.key_word(0), (room & !POOLED) as usize)
                .drop_in_place();
            self.0.header().drop_in_place();
            alloc::dealloc(self.0.header().cast(), layout(room));
        }
    }

    #[inline]
    pub(crate) fn slot(&self) -> Slot<'_> {
        Slot(self.0, PhantomData)
    }

    /// Gives up the token, for the address to be kept in a bucket or a log.
    #[inline]
    pub(crate) fn into_id(self) -> SlotId {
        self.0
    }

    #[inline]
    pub(super) fn word(&self) -> Word {
        // Relaxed: the owner wrote the word last.
        self.slot().load(Relaxed)
    }

    #[inline]
    pub(super) fn is_pooled(&self) -> bool {
        self.slot().header().room & POOLED != 0
    }

    pub(super) fn bytes(&self) -> usize {
        layout(self.slot().header().room).size()
    }

    /// # Safety
    /// The slot has room for the name (S4).
    #[inline(always)]
    pub(super) unsafe fn rename(&mut self, name: Name<'_>) {
        // Pairs with the fence in `Slot::confirm`: a reader that sees any of the new name also
        // sees that the word died. The stores are published by the Release in `set`.
        fence(Release);
        self.slot().header().shape.store(name.shape().0, Relaxed);
        name.all_words(|at, word| {
            // SAFETY: the caller checked the room.
            unsafe { (*self.0.key_word(at)).store(word, Relaxed) };
            true
        });
    }

    /// Writes the word while the slot is unlinked.
    #[inline]
    pub(super) fn set(&mut self, word: Word) {
        // Release pairs with the Acquire in `Buckets::examine`.
        store_contended(&self.slot().header().word, word.0, Release);
    }
}

impl<'a> Slot<'a> {
    #[inline]
    fn header(self) -> &'a Header {
        // SAFETY: a `Slot` exists only while it is readable.
        unsafe { &*self.0.header() }
    }

    #[inline]
    pub(crate) fn id(self) -> SlotId {
        self.0
    }

    #[inline]
    pub(crate) fn load(self, order: Ordering) -> Word {
        Word(self.header().word.load(order))
    }

    /// Replaces `seen` with `new`, or returns the word as it is.
    #[inline]
    pub(super) fn swap(self, seen: Word, new: Word) -> Result<(), Word> {
        // Each CAS pairs with the others on this word: a grant acquires what every earlier release
        // published. SeqCst orders a closing or a new waiter against the stores to `Cells`.
        self.header()
            .word
            .compare_exchange(seen.0, new.0, SeqCst, SeqCst)
            .map(drop)
            .map_err(Word)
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

    /// The word, read so that it is dead or of a new generation if the name just read was a later one's.
    #[inline]
    pub(crate) fn confirm(self) -> Word {
        // Pairs with the fence in `Owned::rename`.
        fence(Acquire);
        self.load(SeqCst)
    }

    // The name is read with Relaxed: a keeper has acquired it with the word or under its cache's
    // latch, and any other reader confirms it afterwards.

    #[inline]
    fn shape(self) -> Shape {
        Shape(self.header().shape.load(Relaxed))
    }

    #[inline]
    pub(crate) fn parent(self) -> NodeId {
        self.shape().parent()
    }

    #[inline]
    pub(crate) fn is(self, name: Name<'_>) -> bool {
        // SAFETY: every shape that the slot ever has fits it (S4), and the name has this one.
        self.shape() == name.shape()
            && name.all_words(|at, word| unsafe { (*self.0.key_word(at)).load(Relaxed) } == word)
    }

    /// Copies the name out.
    #[inline]
    pub(crate) fn name(self, buffer: &mut Vec<u8>) -> Name<'_> {
        let shape = self.shape();
        // SAFETY: every shape that the slot ever has fits it (S4).
        let word = |at| unsafe { (*self.0.key_word(at)).load(Relaxed) };
        Name {
            parent: shape.parent(),
            key: shape.key(word, buffer),
        }
    }

    #[inline]
    pub(super) fn place(self) -> &'a AtomicU64 {
        &self.header().place
    }

    #[inline]
    pub(super) fn coverer(self) -> &'a AtomicU32 {
        &self.header().coverer
    }
}
