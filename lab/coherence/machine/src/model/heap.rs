//! The machine's heap: real memory at a fixed address, handed out in an order that depends only on
//! the schedule. Neither the system allocator nor address randomisation decides what shares a line,
//! or what a hash of an address comes to.

use std::alloc::{GlobalAlloc, Layout};
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};

use anyhow::{Result, ensure};

use super::state;

/// Low enough for a 39-bit address space, and far from where kernels put anything themselves.
pub(super) const BASE: usize = 0x20_0000_0000;
const SIZE: usize = 1 << 29;
/// A core takes memory for small blocks in pieces of this size.
const CHUNK: usize = 4096;
/// The smallest size and alignment, as in common allocators.
const GRAIN: usize = 16;

/// Blocks that are not yet freed. The memory is used again only once there are none.
static LIVE: AtomicUsize = AtomicUsize::new(0);
static MAPPED: OnceLock<bool> = OnceLock::new();
static IN_USE: Mutex<()> = Mutex::new(());

/// Whether an address lies in the machine's heap.
#[inline]
pub(super) fn contains(address: usize) -> bool {
    address.wrapping_sub(BASE) < SIZE && MAPPED.get() == Some(&true)
}

pub(super) fn live_blocks() -> usize {
    // Acquire pairs with the Release in `dealloc`.
    LIVE.load(Ordering::Acquire)
}

#[cfg(unix)]
fn map() -> bool {
    let access = libc::PROT_READ | libc::PROT_WRITE;
    let flags = libc::MAP_PRIVATE | libc::MAP_ANON;
    let hint = std::ptr::without_provenance_mut(BASE);
    // SAFETY: without `MAP_FIXED` the address is a hint, and no existing mapping is replaced.
    unsafe { libc::mmap(hint, SIZE, access, flags, -1, 0) }.expose_provenance() == BASE
}

#[cfg(not(unix))]
fn map() -> bool {
    false
}

/// What a core allocates from: the rest of its chunk, and the blocks that it freed, by shape.
#[derive(Clone, Default)]
struct Arena {
    chunk: Range<usize>,
    freed: BTreeMap<(usize, usize), Vec<usize>>,
}

pub(super) struct Heap {
    top: usize,
    arenas: Vec<Arena>,
    /// The end and the name of each labelled range, by its start.
    labels: BTreeMap<usize, (usize, &'static str)>,
    _exclusive: MutexGuard<'static, ()>,
}

fn shape(layout: Layout) -> (usize, usize) {
    (
        layout.size().next_multiple_of(GRAIN),
        layout.align().max(GRAIN),
    )
}

impl Heap {
    /// Waits until no other machine has the heap, and empties it.
    pub fn take(arenas: usize) -> Result<Self> {
        let exclusive = IN_USE.lock().unwrap_or_else(PoisonError::into_inner);
        ensure!(
            *MAPPED.get_or_init(map),
            "this system will not map the model's heap at {BASE:#x}"
        );
        ensure!(
            live_blocks() == 0,
            "an earlier simulation left memory in use"
        );
        Ok(Self {
            top: BASE,
            arenas: vec![Arena::default(); arenas],
            labels: BTreeMap::new(),
            _exclusive: exclusive,
        })
    }

    /// The bytes from [`BASE`] that have ever been handed out.
    pub fn extent(&self) -> usize {
        self.top - BASE
    }

    fn arena(&mut self, core: usize) -> &mut Arena {
        let count = self.arenas.len();
        &mut self.arenas[core % count]
    }

    fn allocate(&mut self, core: usize, layout: Layout) -> Option<usize> {
        let (size, align) = shape(layout);
        let arena = self.arena(core);
        if let Some(address) = arena.freed.get_mut(&(size, align)).and_then(Vec::pop) {
            return Some(address);
        }
        let mut start = arena.chunk.start.next_multiple_of(align);
        let mut end = arena.chunk.end;
        if start + size > end {
            start = self.top.next_multiple_of(align);
            end = (start + size).next_multiple_of(CHUNK);
            self.top = Some(end).filter(|&end| end <= BASE + SIZE)?;
        }
        self.arena(core).chunk = start + size..end;
        Some(start)
    }

    fn free(&mut self, core: usize, address: usize, layout: Layout) {
        while let Some((&start, _)) = self.labels.range(address..address + layout.size()).next() {
            self.labels.remove(&start);
        }
        (self.arena(core).freed.entry(shape(layout)).or_default()).push(address);
    }

    /// Names a range. A label inside an earlier one splits that in two.
    pub fn label(&mut self, range: Range<usize>, structure: &'static str) {
        if let Some((_, &outer)) = self.labels.range(..range.end).next_back()
            && outer.0 > range.end
        {
            self.labels.insert(range.end, outer);
        }
        self.labels.insert(range.start, (range.end, structure));
    }

    pub fn structure(&self, address: usize) -> &'static str {
        match self.labels.range(..=address).next_back() {
            Some((_, &(end, structure))) if address < end => structure,
            _ => "unlabelled",
        }
    }
}

impl Drop for Heap {
    /// Wipes the memory: an audit misses a write of the value that an earlier machine left there.
    fn drop(&mut self) {
        if live_blocks() == 0 {
            // SAFETY: this much is mapped, no block is in use, and no other machine has the heap.
            unsafe {
                std::ptr::with_exposed_provenance_mut::<u8>(BASE).write_bytes(0, self.extent())
            };
        }
    }
}

/// The global allocator of a program that simulates. It serves the code inside a simulation from
/// the machine's heap, and passes every other call on to `A`.
pub struct Allocator<A>(pub A);

#[inline]
fn simulated(layout: Layout) -> Option<*mut u8> {
    // What a panic allocates outlives the simulation.
    if !state::is_present() || std::thread::panicking() {
        return None;
    }
    let address = state::with(|state| state.heap.allocate(state.core(), layout))?;
    // Relaxed: it is read by this thread, or after `IN_USE` has changed hands.
    LIVE.fetch_add(usize::from(address.is_some()), Ordering::Relaxed);
    Some(std::ptr::with_exposed_provenance_mut(address.unwrap_or(0)))
}

// SAFETY: a block of the heap fits its layout and is handed out again only after it was freed, or
// once all were. Every block goes back to where its address says that it came from.
unsafe impl<A: GlobalAlloc> GlobalAlloc for Allocator<A> {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises are passed on.
        simulated(layout).unwrap_or_else(|| unsafe { self.0.alloc(layout) })
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises are passed on, and a new block has this size.
        unsafe {
            match simulated(layout) {
                None => self.0.alloc_zeroed(layout),
                Some(block) if block.is_null() => block,
                Some(block) => {
                    block.write_bytes(0, layout.size());
                    block
                }
            }
        }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        if !contains(block.addr()) {
            // SAFETY: the caller's promises are passed on.
            return unsafe { self.0.dealloc(block, layout) };
        }
        state::with(|state| state.heap.free(state.core(), block.addr(), layout));
        // Release pairs with the Acquire in `live_blocks`.
        LIVE.fetch_sub(1, Ordering::Release);
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller promises a live block of this layout and a valid new size.
        unsafe {
            if !contains(block.addr()) {
                return self.0.realloc(block, layout, size);
            }
            let moved = self.alloc(Layout::from_size_align_unchecked(size, layout.align()));
            if !moved.is_null() {
                moved.copy_from_nonoverlapping(block, layout.size().min(size));
                self.dealloc(block, layout);
            }
            moved
        }
    }
}
