//! An allocator that counts each thread's blocks, and poisons those that are freed.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::{Cell, RefCell};
use std::mem::ManuallyDrop;

/// Further blocks are reused at once.
const MOST_KEPT: usize = 1 << 16;

type Blocks = ManuallyDrop<Vec<(*mut u8, Layout)>>;

thread_local! {
    static LIVE: Cell<isize> = const { Cell::new(0) };
    /// Freed blocks that are kept from reuse, up to its capacity.
    static KEPT: RefCell<Blocks> = const { RefCell::new(ManuallyDrop::new(Vec::new())) };
}

struct Poisoning;

// SAFETY: every block is the system allocator's, and is given back to that at most once.
unsafe impl GlobalAlloc for Poisoning {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        LIVE.set(LIVE.get() + 1);
        // SAFETY: the caller's promise.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        LIVE.set(LIVE.get() - 1);
        // SAFETY: the block has this size, and nobody may use it any more.
        unsafe { block.write_bytes(checker::POISON, layout.size()) };
        let block = std::hint::black_box(block);
        KEPT.with_borrow_mut(|kept| match kept.len() < kept.capacity() {
            true => kept.push((block, layout)),
            // SAFETY: the caller's promise.
            false => unsafe { System.dealloc(block, layout) },
        });
    }
}

#[global_allocator]
static ALLOCATOR: Poisoning = Poisoning;

/// Runs `work`, and returns how many blocks it has left. If it `keeps` the freed ones their poison
/// lasts, and otherwise their addresses come back.
pub fn leaked(keeps: bool, work: impl FnOnce()) -> isize {
    let before = LIVE.get();
    KEPT.set(ManuallyDrop::new(Vec::with_capacity(
        usize::from(keeps) * MOST_KEPT,
    )));
    work();
    for (block, layout) in ManuallyDrop::into_inner(KEPT.take()) {
        // SAFETY: `dealloc` held it back.
        unsafe { System.dealloc(block, layout) };
    }
    LIVE.get() - before
}
