//! How links, buckets and arrays of buckets are laid out in memory.

use std::marker::PhantomData;

use crate::sync::Ordering::SeqCst;
use crate::sync::{ADDRESS_BITS, AtomicU64, Block, SMALL, Sight};
use crate::table::name::SlotId;

pub(super) const LINKS: usize = if SMALL { 2 } else { 7 };
const BUCKET_WORDS: usize = LINKS + 1;
/// An array's header keeps its buckets aligned.
const HEADER_WORDS: usize = BUCKET_WORDS.next_multiple_of(4);
const HEADER_BYTES: u64 = (HEADER_WORDS * size_of::<AtomicU64>()) as u64;

/// A word of a bucket.
///
/// | Bits  | Taken link | Vacant link | Last word |
/// |-------|------------|-------------|-----------|
/// | 0     | 1 | 0 | 1 if there is a spill |
/// | 1     | frozen | frozen | frozen |
/// | 2     | shared: others may have locked the slot | 0 | moved: the next array has the whole group |
/// | 3–47  | the slot | a value that the link never had before | the spill |
/// | 48–63 | the high half of the hash | more of that value | all ones, if there is a spill |
///
/// A word is zero only until it is first written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Link(pub u64);

impl Link {
    const TAKEN: u64 = 1;
    pub(super) const FROZEN: u64 = 2;
    const SHARED: u64 = 4;
    pub(super) const MOVED: u64 = 4;
    /// The difference between one vacant value and the next.
    pub(super) const VACANCY: u64 = 8;
    const ADDRESS: u64 = (1 << ADDRESS_BITS) - 8;
    const TAG: u64 = !0 << ADDRESS_BITS | Link::TAKEN;

    #[inline(always)]
    pub(super) fn to(address: u64, hash: u32) -> Link {
        Link(u64::from(hash >> 16) << ADDRESS_BITS | address | Link::TAKEN)
    }

    #[inline(always)]
    pub(super) fn has_tag_of(self, hash: u32) -> bool {
        self.0 & Link::TAG == Link::to(0, hash).0
    }

    /// The hash's high half, in its place.
    pub(super) fn high_hash(self) -> u32 {
        (self.0 >> ADDRESS_BITS << 16) as u32
    }

    #[inline(always)]
    pub(super) fn address(self) -> u64 {
        self.0 & Link::ADDRESS
    }

    #[inline(always)]
    pub(super) fn slot(self) -> SlotId {
        SlotId(self.address())
    }

    #[inline(always)]
    pub(super) fn is_taken(self) -> bool {
        self.0 & Link::TAKEN != 0
    }

    #[inline(always)]
    pub(super) fn is_frozen(self) -> bool {
        self.0 & Link::FROZEN != 0
    }

    /// Whether it is neither taken nor frozen.
    #[inline(always)]
    pub(super) fn is_vacant(self) -> bool {
        self.0 & (Link::TAKEN | Link::FROZEN) == 0
    }

    #[inline(always)]
    pub(super) fn shared(self) -> Link {
        Link(self.0 | Link::SHARED)
    }
}

/// The link that a name tries first.
#[inline(always)]
pub(super) fn home(hash: u32) -> usize {
    ((hash >> 16) as usize * LINKS) >> 16
}

/// One cache line.
#[repr(C)]
#[cfg_attr(not(grainlock_shim), repr(align(16)))]
pub(in crate::table) struct Bucket {
    pub links: [AtomicU64; LINKS],
    pub spill: AtomicU64,
}

impl Bucket {
    /// Whether any word is frozen. Freezing begins with the first link.
    pub(super) fn is_freezing(&self) -> bool {
        Link(self.links[0].load(SeqCst)).is_frozen()
    }

    /// A name's home link, and what it holds.
    #[inline(always)]
    pub(super) fn home(&self, hash: u32) -> (&AtomicU64, Link) {
        let link = &self.links[home(hash)];
        (link, Link(link.load(SeqCst)))
    }

    /// The other links, in the order in which a displaced name tries them.
    #[inline(always)]
    pub(super) fn away_from(&self, hash: u32) -> impl Iterator<Item = &AtomicU64> {
        let wrap = |at: usize| at.min(at.wrapping_sub(LINKS));
        (1..LINKS).map(move |turn| &self.links[wrap(home(hash) + turn)])
    }

    /// Reads the links, in any order. The result has a bit for each that was taken and had the
    /// hash's tag, and perhaps for others.
    #[inline(always)]
    pub(super) fn tagged(&self, hash: u32) -> u32 {
        #[cfg(all(
            target_arch = "x86_64",
            not(any(grainlock_shim, grainlock_portable, miri))
        ))]
        return crate::sync::tagged(self, hash) % (1 << LINKS);
        #[cfg(not(all(
            target_arch = "x86_64",
            not(any(grainlock_shim, grainlock_portable, miri))
        )))]
        (0..LINKS).fold(0, |bits, at| {
            bits | u32::from(Link(self.links[at].load(SeqCst)).has_tag_of(hash)) << at
        })
    }

    /// The link of the lowest bit in a result of `tagged`.
    #[inline(always)]
    pub(super) fn first_of(&self, tagged: u32) -> Option<&AtomicU64> {
        self.links.get(tagged.trailing_zeros() as usize)
    }

    /// What the last word holds.
    #[inline(always)]
    pub(super) fn last(&self) -> Link {
        Link(self.spill.load(SeqCst))
    }
}

/// `address | 32 - order`, for 2 to the power of `order` buckets there. A header comes before them.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Array<'g>(u64, PhantomData<&'g Bucket>);

impl<'g> Array<'g> {
    fn words(order: u32) -> usize {
        HEADER_WORDS + (BUCKET_WORDS << order)
    }

    /// A packed array of untouched buckets.
    pub(super) fn allocate(order: u32) -> u64 {
        let header = Block::new(Array::words(order), "bucket").into_address();
        (header + HEADER_BYTES) | u64::from(32 - order)
    }

    /// # Safety
    /// The value is from `allocate`, and the array was not yet retired when the glance began.
    #[inline(always)]
    pub(super) unsafe fn unpack(packed: u64, _sight: Sight<'g>) -> Array<'g> {
        Array(packed, PhantomData)
    }

    pub(super) fn packed(self) -> u64 {
        self.0
    }

    /// # Safety
    /// No new reader can find the array, and this is called once for it.
    pub(super) unsafe fn into_block(self) -> Block {
        // SAFETY: `allocate` gave up this block.
        unsafe { Block::from_address(self.header(), Array::words(self.order())) }
    }

    #[inline(always)]
    pub(super) fn order(self) -> u32 {
        32 - self.0 as u32 % 32
    }

    fn header(self) -> u64 {
        (self.0 & !31) - HEADER_BYTES
    }

    #[inline(always)]
    pub(super) fn len(self) -> usize {
        1 << self.order()
    }

    /// The bucket that the low bits of `hash` choose.
    #[inline(always)]
    pub(super) fn bucket(self, hash: usize) -> &'g Bucket {
        let index = (hash as u32 & u32::MAX.wrapping_shr(self.0 as u32)) as usize;
        // SAFETY: the block has that many buckets' worth of words, and lasts for `'g`.
        unsafe { &*Block::first(self.0 & !31).cast::<Bucket>().add(index) }
    }

    /// 0, or the packed array that is taking over.
    pub(super) fn successor(self) -> &'g AtomicU64 {
        // SAFETY: the header has this word.
        unsafe { Block::word(self.header(), 0) }
    }

    pub(super) fn progress(self) -> Progress<'g> {
        // SAFETY: the header has these words.
        let [handed, moved, checked] =
            [1, 2, 3].map(|at| unsafe { Block::word(self.header(), at) });
        Progress {
            handed,
            moved,
            checked,
        }
    }
}

/// How far the moving of an array has come, in groups.
pub(super) struct Progress<'g> {
    /// The first that has not been handed to a helper, or any number past the last, and how many
    /// their own helper has moved.
    pub handed: &'g AtomicU64,
    pub moved: &'g AtomicU64,
    /// All before this one have been moved, by whomever.
    pub checked: &'g AtomicU64,
}
