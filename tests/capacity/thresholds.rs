//! Every constant at which the library changes its behaviour, and how a caller sees it crossed.
//!
//! This is the only file of the capacity tests that knows the core. The scripts, the marathons and
//! the threaded stress take their sizes from it, and fail if a line was not crossed both ways.

use grainlock::{Gap, MAX_DEPTH, MAX_KEY_LEN, Mode};

use crate::gauge::Gauge::{self, *};

/// Whether outcomes under a budget or an escalation policy must be the same on a fresh and on a
/// worn manager, and under both granularities. Safety is checked there either way.
pub const HISTORY_IS_COMPARED_UNDER_A_BUDGET: bool = false;

pub struct Threshold {
    /// The constant, or what changes.
    pub name: &'static str,
    /// The last reading at which the native build behaves as it does at small sizes.
    pub real: usize,
    /// The same for the shimmed build, if the tests cross it there.
    pub small: Option<usize>,
    /// Each must rise past the value and come back. A test aims at the first.
    pub gauges: &'static [Gauge],
    /// Whether the real value is left to the run with `GRAINLOCK_LONG`.
    pub slow: bool,
}

const fn at(name: &'static str, real: usize, gauges: &'static [Gauge]) -> Threshold {
    Threshold {
        name,
        real,
        small: None,
        gauges,
        slow: false,
    }
}

impl Threshold {
    const fn small(mut self, small: usize) -> Threshold {
        self.small = Some(small);
        self
    }

    const fn slow(mut self) -> Threshold {
        self.slow = true;
        self
    }
}

#[rustfmt::skip]
pub const THRESHOLDS: &[Threshold] = &[
    // One transaction's locks.
    at("cache/index.rs SEARCHED", 24, &[Locks, LocksAtEnd]).small(3),
    at("cache/journal.rs tidy: holes that start a compaction", 24, &[Unlocked]).small(3),
    at("cache/log.rs FIRST_CAPACITY", 32, &[Locks, LocksAtEnd]).small(2),
    at("cache/index.rs FILTER_WORDS, in bits", 1024, &[Unpublished]),
    at("table/local.rs POOL_SLOTS", 1024, &[Locks, LocksAtEnd]).small(2),
    at("cache/log.rs KEPT_CAPACITY", 4096, &[LocksAtEnd]).small(4),
    at("cache: the 4,096 that index, journal and changes shrink to", 4096, &[Undone, Locks]),
    at("cache/held.rs LARGE, table/buckets/scan.rs GROUP", 16 * 1024 + 32, &[Unpublished, LocksAtEnd]),
    at("cache/log.rs grow: by halves", 1 << 20, &[LocksAtEnd]).slow(),
    at("transfer.rs READ_WITHOUT_LATCH", 256, &[LocksAtSplit]),
    at("transaction/mod.rs PREFETCHED", 256, &[Batch]),
    at("sync/latch.rs QUIET_ENTRIES", 512, &[CallsBetweenVisits]).small(2),

    // Names.
    at("table/slot.rs POOLED_WORDS, in bytes", 32, &[KeyLength]).small(32),
    at("table/local.rs BATCH_BYTES", 32 * 1024, &[KeyBytesAtEnd]).small(1),
    at("cache/run.rs SHORTCUT_DEPTH, and the row", 8 + 1, &[Depth]).small(8 + 1),
    at("key.rs MAX_KEY_LEN", MAX_KEY_LEN, &[LongestKey]),
    at("key.rs MAX_DEPTH", MAX_DEPTH, &[LongestPath]),

    // What a cache remembers.
    at("table/cells.rs CELLS", 16, &[RepeatedParents]).small(2),
    at("table/node.rs SHARDS", 32, &[ParentsAtEnd]).small(1),
    at("cache/claim.rs KEPT", 256, &[ParentsAtEnd]).small(4),
    at("cache/hot.rs HOT", 4, &[Streak]).small(1),
    at("cache/cover.rs WORTHWHILE", 64, &[Streak]).small(64),
    at("cache/cover.rs SHORTEST_REST", 4, &[CoverRest]).small(4),
    at("cache/cover.rs LONGEST_REST, which is never exceeded", 16 * 1024 - 1, &[CoverRest]),

    // Many transactions.
    at("sync/shelf.rs PLACES", 64, &[Open]).small(2),
    // The pooled caches of two cores may use cells, and only the others the counter.
    at("table/word.rs WIDTHS: IS", 63 + 2 * 64, &[Holders(Mode::IS)]).small(1 + 2),
    at("table/word.rs WIDTHS: IX", 63 + 2 * 64, &[Holders(Mode::IX)]).small(1 + 2),
    at("table/word.rs WIDTHS: S", 127, &[Holders(Mode::S)]).small(1),
    at("table/word.rs WIDTHS: gap S", 31, &[Holders(Mode::N.with_gap(Gap::S))]).small(1),
    // Under `Dynamic` each new cache pins a parent as it tries to cover it.
    at("table/word.rs WIDTHS: pins", 127, &[Holders(Mode::IX)]).small(3),
    at("table/word.rs WIDE, without waiters", 0, &[Overflowed]).small(0),
    at("table/word.rs WAITERS, sync/native.rs SPIN_ROUNDS", 0, &[Waiters]).small(0),

    // The table.
    at("table/buckets: a root bucket is full, under the default hash", 0, &[Blocks]).small(0),
    at("table/buckets/layout.rs LINKS", 7, &[Colliding]).small(2),
    at("table/buckets/layout.rs WIDE_LEVELS", 7 * (1 + 3), &[Colliding]),
    at("table/buckets/layout.rs CHEAP_LEVELS", 7 * (1 + 6), &[Colliding]).small(2 * (1 + 6)),
    at("table/word.rs LAST_GENERATION, by reuse", 1 << 24, &[Lives]).small(5).slow(),
    at("table/word.rs LAST_GENERATION, by reopening", 1 << 24, &[Reopenings]).small(5).slow(),

    // The budget and the notes.
    at("cache/budget.rs lease, granularity/governor.rs SURVEYS_PER_BUDGET", 255, &[Budget]),
    at("cache/budget.rs lease: the largest, on two cores", 64 * 16 * 2, &[Budget]),
    at("cache/budget.rs allowance: half", 50, &[BudgetPercent]).small(50),
    at("cache/budget.rs is_past_threshold", 80, &[BudgetPercent]).small(80),
    at("the budget is used up", 99, &[BudgetPercent]).small(99),
    at("config.rs note_limit, as set", 0, &[Forgotten]).small(0),
    at("config.rs note_limit, by default", 1 << 20, &[Notes]).slow(),
];

// No test crosses these:
//
// - A link's version (2^42 uses), cache numbers (2^32), ids and statistics (2^64) would take days
//   or more. `cache/registry.rs` and `cache/mod.rs` test the arithmetic of numbers and ids.
// - `ROUTE_LEVELS` needs keys that collide under the strong hash, whose seed is secret.
// - `Place::ROOTS` needs 512 cores, and `ADDRESS_BITS` another kind of heap.
// - `JUDGING_ROUNDS` and the timer's `LINGER` depend on time, not on size.
// - The constants of `range/` and `path.rs` are above the core, and decide no grant.
