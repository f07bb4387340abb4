//! In the steady state no shape allocates for each lock, unless it makes a handle for each.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use grainlock::Granularity;
use grainlock_shapes::{Pages, Workload, steady_state};

/// Leaves room for slabs and for tables that double, and none for a block a transaction of 16 rows.
const MOST_PER_LOCK: f64 = 0.01;

thread_local! {
    static ALLOCATIONS: Cell<u64> = const { Cell::new(0) };
}

struct Counting;

// SAFETY: every call goes to `System` unchanged, `alloc_zeroed` and `realloc` by way of `alloc`.
// `ALLOCATIONS` has a constant initialiser and no destructor, so using it does not allocate.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller's contract is `System`'s.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller's contract is `System`'s.
        unsafe { System.dealloc(block, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

fn allocations_per_lock(workload: &Workload, granularity: Granularity) -> f64 {
    let mut allocations = 0;
    let locks = steady_state(&workload.shape, granularity, |play| {
        let before = ALLOCATIONS.get();
        play()?;
        allocations = ALLOCATIONS.get() - before;
        Ok(())
    });
    allocations as f64 / locks.unwrap() as f64
}

fn no_shape_allocates(granularity: Granularity) {
    // Pools belong to a CPU, and a thread that migrated would fill a second set.
    if let Some(&core) = core_affinity::get_core_ids().unwrap_or_default().first() {
        core_affinity::set_for_current(core);
    }
    let offenders: Vec<_> = Workload::named()
        .filter(|workload| workload.shape.pages != Pages::Handles)
        .map(|workload| (allocations_per_lock(&workload, granularity), workload.name))
        .filter(|&(rate, _)| rate > MOST_PER_LOCK)
        .map(|(rate, name)| format!("{name} {rate:.3}"))
        .collect();
    assert!(
        offenders.is_empty(),
        "allocations a lock: {}",
        offenders.join(", ")
    );
}

#[test]
#[ignore = "slow"]
fn no_shape_allocates_under_fine() {
    no_shape_allocates(Granularity::Fine);
}

#[test]
#[ignore = "slow"]
fn no_shape_allocates_under_dynamic() {
    no_shape_allocates(Granularity::Dynamic);
}
