//! The shim that all synchronisation passes through, and the primitives built on it.
//!
//! `native` is the back end that ships. A checker compiles this same source with
//! `--cfg grainlock_shim` and supplies a crate named `shim_backend` with the same items.

mod block;
#[cfg(not(grainlock_shim))]
mod glance;
mod lane;
mod latch;
#[cfg(not(grainlock_shim))]
mod native;
#[cfg(not(grainlock_shim))]
mod platform;
#[cfg(not(grainlock_shim))]
mod reclaim;
mod shelf;
#[cfg(not(grainlock_shim))]
mod timer;
mod turnstile;

use std::marker::PhantomData;
use std::ops::Deref;
pub(crate) use std::sync::atomic::Ordering;

pub(crate) use block::Block;
pub(crate) use lane::Lane;
pub(crate) use latch::{Latch, LatchGuard};
#[cfg(not(grainlock_shim))]
pub(crate) use native::*;
#[cfg(not(grainlock_shim))]
pub use reclaim::Reclamation;
pub(crate) use shelf::{Shelved, Shelves, Taken};
#[cfg(grainlock_shim)]
pub use shim_backend::Reclamation;
#[cfg(grainlock_shim)]
pub(crate) use shim_backend::*;
pub(crate) use turnstile::{Turn, Turnstile};

/// Proof that the thread is in a [`Glance`] for `'g`.
#[derive(Clone, Copy)]
pub(crate) struct Sight<'g>(PhantomData<&'g Glance>);

impl Sight<'_> {
    #[inline(always)]
    pub(crate) fn of(_glance: &Glance) -> Sight<'_> {
        Sight(PhantomData)
    }
}

/// A map for keys that the library chooses itself, such as addresses.
pub(crate) type Map<K, V> = std::collections::HashMap<K, V, foldhash::fast::FixedState>;

/// Keeps a value on cache lines of its own. Processors fetch lines in pairs, hence 128 bytes.
#[derive(Default)]
#[cfg_attr(not(grainlock_unpadded), repr(align(128)))]
pub(crate) struct Padded<T>(pub T);

impl<T> Deref for Padded<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.0
    }
}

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

/// Lets a little time pass after a lost race, more with each round. It waits for nobody.
pub(crate) fn pause(round: u32) {
    (0..1u32 << round.min(6)).for_each(|_| std::hint::spin_loop());
}

/// The bits that an address may occupy when it is packed into a word.
pub(crate) const ADDRESS_BITS: u32 = 48;

/// The address of an allocation, for packing into a word.
pub(crate) fn packable<T>(pointer: *const T) -> u64 {
    let address = pointer.expose_provenance() as u64;
    assert!(
        address >> ADDRESS_BITS == 0,
        "grainlock needs heap addresses that fit in 48 bits"
    );
    address
}
