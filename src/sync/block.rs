//! Zeroed atomic words on cache lines of their own, whose address can be packed into a word.

use std::alloc::{self, Layout};
use std::ops::Deref;

use super::{AtomicU64, label, packable};

/// A line, unless the experiment without padding is running. Slots need half of it anyway.
const ALIGNMENT: usize = if cfg!(grainlock_unpadded) { 32 } else { 64 };
/// A larger block is aligned by hand. The allocator then hands out untouched pages, where it would
/// otherwise clear them all at once.
const LARGE: usize = 64 * 1024;

pub(crate) struct Block {
    address: u64,
    words: usize,
}

/// The allocation for a block. A large one keeps its own address just before the words.
fn layout(words: usize) -> (Layout, bool) {
    let bytes = words * size_of::<AtomicU64>();
    let layout = match bytes {
        ..LARGE => Layout::from_size_align(bytes.next_multiple_of(ALIGNMENT), ALIGNMENT),
        _ => Layout::from_size_align(bytes + 128, align_of::<usize>()),
    };
    (layout.expect("a block fits in memory"), bytes >= LARGE)
}

impl Block {
    /// `structure` is its name in a checker's reports.
    pub(crate) fn new(words: usize, structure: &'static str) -> Block {
        assert!(words > 0);
        let (layout, large) = layout(words);
        // SAFETY: the layout is not empty. A large one has room for a pointer and the alignment
        // before the words. Zero is a valid atomic, except for a checker's, which is written.
        let first = unsafe {
            let mut memory = alloc::alloc_zeroed(layout);
            if memory.is_null() {
                alloc::handle_alloc_error(layout);
            }
            if large {
                #[cfg(not(grainlock_shim))]
                super::platform::ask_for_huge_pages(memory, layout.size());
                let allocation = memory;
                memory = memory.add(64 - memory.addr() % 64);
                memory.cast::<*mut u8>().sub(1).write(allocation);
            }
            let first = memory.cast::<AtomicU64>();
            if cfg!(grainlock_shim) {
                (0..words).for_each(|at| first.add(at).write(AtomicU64::new(0)));
            }
            first
        };
        let address = packable(first);
        label(address, words * size_of::<AtomicU64>(), structure);
        Block { address, words }
    }

    #[inline]
    pub(crate) fn address(&self) -> u64 {
        self.address
    }

    /// Gives up ownership, for [`from_address`](Self::from_address) to take again.
    pub(crate) fn into_address(self) -> u64 {
        std::mem::ManuallyDrop::new(self).address
    }

    /// # Safety
    /// The address is from `into_address` on a block of this many words, and is used so only once.
    pub(crate) unsafe fn from_address(address: u64, words: usize) -> Block {
        Block { address, words }
    }

    /// The word at an index, for one who does not own the block.
    ///
    /// # Safety
    /// The word is in a block that is not dropped for `'a`.
    #[inline(always)]
    pub(crate) unsafe fn word<'a>(address: u64, index: usize) -> &'a AtomicU64 {
        // SAFETY: the caller's promise.
        unsafe { &*Block::first(address).add(index) }
    }

    #[inline(always)]
    pub(crate) fn first(address: u64) -> *mut AtomicU64 {
        std::ptr::with_exposed_provenance_mut(address as usize)
    }
}

impl Deref for Block {
    type Target = [AtomicU64];

    #[inline(always)]
    fn deref(&self) -> &[AtomicU64] {
        // SAFETY: `new` initialised these words, and they last until the drop.
        unsafe { std::slice::from_raw_parts(Block::first(self.address), self.words) }
    }
}

impl Drop for Block {
    fn drop(&mut self) {
        let (layout, large) = layout(self.words);
        let first = Block::first(self.address);
        // SAFETY: this undoes `new`, and the block is not used again.
        unsafe {
            std::ptr::slice_from_raw_parts_mut(first, self.words).drop_in_place();
            let memory = match large {
                true => first.cast::<*mut u8>().sub(1).read(),
                false => first.cast(),
            };
            alloc::dealloc(memory, layout);
        }
    }
}
