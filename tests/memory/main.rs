//! Allocation, seen through an allocator that counts for each thread.

mod allocations;
mod retention;

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::sync::{Mutex, PoisonError};

use grainlock::{Builder, Granularity, LockManager, Reclamation, Resource};

thread_local! {
    static ALLOCATIONS: Cell<usize> = const { Cell::new(0) };
    static BYTES: Cell<isize> = const { Cell::new(0) };
}

struct Counting;

// SAFETY: every call is passed on to `System`, and the counters neither allocate nor panic.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        BYTES.set(BYTES.get() + layout.size() as isize);
        // SAFETY: the caller's contract is `System`'s.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        BYTES.set(BYTES.get() - layout.size() as isize);
        // SAFETY: as above.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// Runs a test under each granularity and reclamation back end.
fn each(builder: Builder, test: impl Fn(&LockManager, &Resource)) {
    // A back end may free one manager's garbage on another's thread, which would upset the counts.
    static ALONE: Mutex<()> = Mutex::new(());
    let _alone = ALONE.lock().unwrap_or_else(PoisonError::into_inner);
    let back_ends = [
        #[cfg(feature = "crossbeam-epoch")]
        Reclamation::CrossbeamEpoch,
        #[cfg(feature = "seize")]
        Reclamation::Seize,
    ];
    for reclamation in back_ends {
        for granularity in [Granularity::Fine, Granularity::Dynamic] {
            println!("under {granularity:?} with {reclamation:?}");
            let builder = builder
                .clone()
                .granularity(granularity)
                .reclamation(reclamation);
            let locks = builder.build().unwrap();
            test(&locks, &locks.resource("db").child("t"));
        }
    }
}
