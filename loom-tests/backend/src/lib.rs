//! The items of `src/sync/native.rs`, under the control of a checker.
//!
//! The checker is chosen at run time by [`run::begin`], so the library is compiled once for loom,
//! shuttle and the other tests. All of them run a whole execution on one thread of the system,
//! which is why the state of an execution is thread-local.

// The items at the root are documented where the library defines them.
#![allow(missing_docs, clippy::new_without_default)]

mod atomic;
mod blocking;
mod reclaim;
pub mod run;
pub mod site;

use std::task::Waker;
use std::time::Instant;

pub use atomic::{
    AtomicBool, AtomicU8, AtomicU32, AtomicU64, UnsafeCell, fence, heavy_fence, light_fence,
    store_contended,
};
pub use blocking::{Mutex, MutexGuard, Parker, RwLock, snooze};
pub use reclaim::{Glance, Guard, Outermost, POISON, Reclaimer, Reclamation};

pub type Hint = std::sync::atomic::AtomicU64;
pub type SmallHint = std::sync::atomic::AtomicU32;

pub const SMALL: bool = true;
pub const REPEATABLE: bool = true;
/// The clock only counts its readings, so idle caches are swept after a few hundred transactions.
pub const MILLISECOND: u64 = 4;
/// Spinning only repeats a refused attempt, and a yield would hide the race with the release.
pub const SPIN_ROUNDS: u32 = 0;
pub const PATIENCE: u64 = 0;

pub fn cells_enabled() -> bool {
    true
}

pub fn asymmetric_fences() -> bool {
    run::with(|run| run.machine.asymmetric_fences)
}

pub fn cores() -> usize {
    run::with(|run| run.machine.cores)
}

pub use {cores as core_limit, cores as cores_in_use};

pub fn current_core() -> usize {
    run::with(|run| run.core)
}

pub fn clock() -> u64 {
    run::with(|run| {
        run.clock += 1;
        run.clock
    })
}

pub fn written<T>(_place: &T) {}

pub fn prefetch_read<T>(_line: *const T) {}

pub fn prefetch_write<T>(_line: *const T) {}

pub fn label(_address: u64, _bytes: usize, structure: &'static str) {
    if run::count().is_none() && run::engine() != run::Engine::Coroutines {
        run::with(|run| run.allocations.push(structure));
    }
}

/// Time does not pass under a checker: a timeout is modelled as a racing cancellation.
pub struct Alarm;

impl Alarm {
    pub fn set(_deadline: Instant, _waker: Waker) -> Option<Alarm> {
        Some(Alarm)
    }
}
