//! The items of the library's `sync/native.rs`, for virtual cores.

mod atomic;
mod blocking;
mod reclaim;

use std::sync::atomic::Ordering::SeqCst;

pub use atomic::*;
pub use blocking::*;
pub use reclaim::*;

use crate::model::{NANOSECOND, pause, step};

/// What a system call that involves other cores costs its caller.
const SYSTEM_CALL: u64 = 2000 * NANOSECOND;
/// One spin-loop hint.
const SPIN: u64 = 20 * NANOSECOND;

/// A hint moves its line as any atomic does.
pub type Hint = AtomicU64;
/// As [`Hint`].
pub type SmallHint = AtomicU32;

/// Capacities are those that ship.
pub const SMALL: bool = false;

/// Hashes are seeded alike in every run.
pub const REPEATABLE: bool = true;

/// How far [`clock`] advances in a millisecond.
pub const MILLISECOND: u64 = 1_000_000 * NANOSECOND;

/// How many rounds of [`snooze`] a blocking request tries before it joins a queue.
pub const SPIN_ROUNDS: u32 = 10;

/// How long a blocked thread may stay awake, by the [`clock`], for each core of the machine.
pub const PATIENCE: u64 = MILLISECOND / 512;

/// Whether intention locks may be held in per-core cells.
pub fn cells_enabled() -> bool {
    step::config().cells
}

/// How many cores the machine has.
pub fn cores() -> usize {
    step::config().cores
}

pub use {cores as core_limit, cores as cores_in_use};

/// The running core.
pub fn current_core() -> usize {
    step::here().0
}

/// The running core's virtual time.
pub fn clock() -> u64 {
    step::here().1
}

/// Names a range of memory in reports, until it is freed.
pub fn label(address: u64, bytes: usize, structure: &'static str) {
    step::name(address as usize, bytes, structure);
}

/// The machine is like Linux, which has `membarrier`.
pub fn asymmetric_fences() -> bool {
    true
}

/// The cheap half of an asymmetric fence, which is free.
pub fn light_fence() {
    std::sync::atomic::fence(SeqCst);
}

/// The dear half of an asymmetric fence. The cores that it interrupts are not charged.
pub fn heavy_fence() {
    fence(SeqCst);
    pause(SYSTEM_CALL);
}

/// Waits about as long as the native back end does: it spins, then yields, then sleeps.
///
/// # Panics
/// After five virtual seconds of waiting for one step of another core.
pub fn snooze(round: u32) {
    assert!(round < 100_000, "a virtual core spins without end");
    pause(match round {
        0..6 => (2 << round) * SPIN,
        6..64 => SYSTEM_CALL / 4,
        _ => 50_000 * NANOSECOND,
    });
}
