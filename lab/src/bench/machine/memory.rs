//! How much memory is in use: asked of the allocator, and resident.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::fs;

thread_local! {
    /// Bytes that this thread allocated, less those that it freed.
    static BALANCE: Cell<isize> = const { Cell::new(0) };
}

/// The system allocator with a byte count per thread. That costs one addition on memory that no
/// other thread touches, so it stays on in every workload.
pub struct CountingAllocator;

#[inline]
fn count(bytes: isize) {
    BALANCE.set(BALANCE.get().wrapping_add(bytes));
}

// SAFETY: every call goes to `System` unchanged. `BALANCE` has a constant initialiser and no
// destructor, so using it neither allocates nor panics.
unsafe impl GlobalAlloc for CountingAllocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(layout.size() as isize);
        // SAFETY: the caller's contract is `System`'s.
        unsafe { System.alloc(layout) }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        count(layout.size() as isize);
        // SAFETY: the caller's contract is `System`'s.
        unsafe { System.alloc_zeroed(layout) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        count(size as isize - layout.size() as isize);
        // SAFETY: the caller's contract is `System`'s.
        unsafe { System.realloc(block, layout, size) }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        count(-(layout.size() as isize));
        // SAFETY: the caller's contract is `System`'s.
        unsafe { System.dealloc(block, layout) }
    }
}

/// Memory in use, in bytes. Only differences on one thread mean anything.
#[derive(Clone, Copy, Debug)]
pub struct Footprint {
    /// What this thread has asked of [`CountingAllocator`].
    pub allocated: f64,
    /// The process's resident set, which includes the allocator's overhead; NaN where unknown.
    pub resident: f64,
}

impl Footprint {
    pub fn now() -> Self {
        Self {
            allocated: BALANCE.get() as f64,
            resident: resident_kib().map_or(f64::NAN, |kib| kib * 1024.0),
        }
    }

    /// As `now`, after the allocator has returned its free pages, so that an earlier sample's
    /// memory neither hides this one's growth nor spares it page faults.
    pub fn baseline() -> Self {
        #[cfg(all(target_os = "linux", target_env = "gnu"))]
        {
            unsafe extern "C" {
                safe fn malloc_trim(pad: usize) -> std::ffi::c_int;
            }
            malloc_trim(0);
        }
        Self::now()
    }
}

fn resident_kib() -> Option<f64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find(|line| line.starts_with("VmRSS:"))?;
    line.split_whitespace().nth(1)?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_balance_follows_a_block_through_its_life() {
        let layout = |size| Layout::from_size_align(size, 8).unwrap();
        let start = BALANCE.get();
        // SAFETY: the block is resized and freed with the layout that it has at the time.
        unsafe {
            let block = CountingAllocator.alloc_zeroed(layout(100));
            assert_eq!(BALANCE.get() - start, 100);
            let block = CountingAllocator.realloc(block, layout(100), 40);
            assert_eq!(BALANCE.get() - start, 40);
            CountingAllocator.dealloc(block, layout(40));
        }
        assert_eq!(BALANCE.get(), start);
    }
}
