//! The shim that all synchronisation passes through, and the primitives built on it.
//!
//! `native` is the back end that ships. A checker compiles this same source with
//! `--cfg grainlock_shim` and supplies a crate named `shim_backend` with the same items.

mod block;
mod fences;
#[cfg(not(grainlock_shim))]
mod glance;
mod lane;
mod latch;
#[cfg(not(grainlock_shim))]
mod native;
mod once_box;
mod per_core;
#[cfg(not(grainlock_shim))]
mod platform;
#[cfg(not(grainlock_shim))]
mod presence;
#[cfg(not(grainlock_shim))]
mod reclaim;
pub(crate) mod shares;
mod shelf;
mod shelves;
#[cfg(not(grainlock_shim))]
mod timer;
mod turnstile;
mod witness;

use std::marker::PhantomData;
use std::panic::{AssertUnwindSafe, catch_unwind};
pub(crate) use std::sync::atomic::Ordering;

pub(crate) use block::Block;
#[cfg(not(grainlock_unpadded))]
pub(crate) use crossbeam_utils::CachePadded as Padded;
pub(crate) use fences::Fences;
pub(crate) use lane::Lane;
pub(crate) use latch::{BiasGuard, Latch, LatchGuard};
#[cfg(not(grainlock_shim))]
pub(crate) use native::*;
pub(crate) use once_box::OnceBox;
pub(crate) use per_core::PerCore;
#[cfg(not(grainlock_shim))]
pub use reclaim::Reclamation;
pub(crate) use shelves::{Shelved, Shelves, Taken};
#[cfg(grainlock_shim)]
pub use shim_backend::Reclamation;
#[cfg(grainlock_shim)]
pub(crate) use shim_backend::*;
pub(crate) use turnstile::{Turn, Turnstile};
pub(crate) use witness::Witness;

/// Proof that the thread is in a [`Glance`] for `'g`.
#[derive(Clone, Copy)]
pub(crate) struct Sight<'g>(PhantomData<&'g Glance>);

impl Sight<'_> {
    #[inline(always)]
    pub(crate) fn of(_glance: &Glance) -> Sight<'_> {
        Sight(PhantomData)
    }

    #[inline(always)]
    pub(crate) fn of_outermost(_glance: &Outermost) -> Sight<'_> {
        Sight(PhantomData)
    }

    /// # Safety
    /// It is used only in a glance, and so is whatever is read with it.
    pub(crate) unsafe fn promised() -> Self {
        Sight(PhantomData)
    }
}

/// A map for keys that the library chooses itself, such as addresses.
pub(crate) type Map<K, V> = std::collections::HashMap<K, V, foldhash::fast::FixedState>;
pub(crate) type Set<K> = std::collections::HashSet<K, foldhash::fast::FixedState>;

#[cfg(grainlock_unpadded)]
mod unpadded;
#[cfg(grainlock_unpadded)]
pub(crate) use unpadded::Padded;

/// Starts fetching a line for writing, and returns it for the loads that precede the write.
#[inline(always)]
pub(crate) fn fetched_for_writing<T>(line: &T) -> &T {
    prefetch_write(line);
    #[cfg(not(grainlock_shim))]
    let line = platform::delayed(line);
    line
}

/// Runs `work` in a function of its own. What it captures by `move` is copied only if it runs, so the
/// caller's values can stay in registers, where a plain call would keep them all in memory.
#[inline(always)]
pub(crate) fn apart<R>(work: impl FnOnce() -> R) -> R {
    #[inline(never)]
    fn call<R>(work: impl FnOnce() -> R) -> (R,) {
        (work(),)
    }
    call(work).0
}

/// As [`apart`], for work that is seldom done.
#[inline(always)]
pub(crate) fn rarely<R>(work: impl FnOnce() -> R) -> R {
    #[cold]
    #[inline(never)]
    fn call<R>(work: impl FnOnce() -> R) -> (R,) {
        (work(),)
    }
    call(work).0
}

/// Marks a branch that should not cost the others any registers. Without it the compiler takes a
/// path with many tests to be a rare one.
#[cold]
#[inline]
pub(crate) fn aside() {}

/// Runs a caller's code where a panic would leave locks in disorder. The panic hook has reported any.
pub(crate) fn contained<R>(work: impl FnOnce() -> R) -> Option<R> {
    // Dropping the payload is the caller's code too. A second one is leaked, since there may be no last.
    let dispose = |payload| std::mem::forget(catch_unwind(AssertUnwindSafe(|| drop(payload))));
    catch_unwind(AssertUnwindSafe(work)).map_err(dispose).ok()
}

/// Lets a little time pass after a lost race, more with each round. It waits for nobody.
pub(crate) fn pause(round: u32) {
    let backoff = crossbeam_utils::Backoff::new();
    (0..round.clamp(1, 6)).for_each(|_| backoff.spin());
}

/// A round of [`snooze`] that is short, and keeps the core.
pub(crate) const NAP: u32 = 3;

/// The bits that an address may occupy when it is packed into a word.
pub(crate) const ADDRESS_BITS: u32 = 48;

/// Whether the heap's addresses are too wide to pack, as they are with tags in their top byte.
pub(crate) fn has_wide_addresses() -> bool {
    // A tag may be 0 by chance.
    let probes: [_; 8] = std::array::from_fn(|_| std::hint::black_box(Box::new(0u64)));
    (probes.iter()).any(|probe| (&raw const **probe).addr() as u64 >> ADDRESS_BITS != 0)
}

/// The time, unless the target has no clock.
pub(crate) fn now() -> Option<std::time::Instant> {
    let has_clock = !cfg!(all(target_family = "wasm", target_os = "unknown"));
    has_clock.then(std::time::Instant::now)
}

/// The address of an allocation, for packing into a word.
pub(crate) fn packable<T>(pointer: *const T) -> u64 {
    let address = pointer.expose_provenance() as u64;
    assert!(
        address >> ADDRESS_BITS == 0,
        "grainlock needs heap addresses that fit in 48 bits"
    );
    address
}
