//! What calls cost, in steps and in bytes.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use checker::run;

thread_local! {
    static ALLOCATED: Cell<i64> = const { Cell::new(0) };
    static LIVE: Cell<i64> = const { Cell::new(0) };
    static PEAK: Cell<i64> = const { Cell::new(0) };
}

struct Counting;

// SAFETY: every call is passed on to `System`, and the counters neither allocate nor panic.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATED.set(ALLOCATED.get() + layout.size() as i64);
        LIVE.set(LIVE.get() + layout.size() as i64);
        PEAK.set(PEAK.get().max(LIVE.get()));
        // SAFETY: the caller's contract is `System`'s.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        LIVE.set(LIVE.get() - layout.size() as i64);
        // SAFETY: as above.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// The cost of some calls, without what was done between them.
#[derive(Default)]
pub struct Cost {
    /// The steps of each call.
    pub steps: Vec<i64>,
    /// The bytes that each call allocated, whether or not it freed them.
    pub allocated: Vec<i64>,
    /// The most bytes that the calls had added to the heap at any moment.
    pub peak: i64,
    live: i64,
}

impl Cost {
    /// Makes a call, and adds its cost.
    pub fn add<R>(&mut self, call: impl FnOnce() -> R) -> R {
        let count = || run::count().expect("steps are counted") as i64;
        let steps = count();
        let allocated = ALLOCATED.get();
        let live = LIVE.get();
        PEAK.set(live);
        let result = call();
        self.peak = self.peak.max(self.live + PEAK.get() - live);
        self.live += LIVE.get() - live;
        // Last, since pushing allocates.
        self.allocated.push(ALLOCATED.get() - allocated);
        self.steps.push(count() - steps);
        result
    }
}
