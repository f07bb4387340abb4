//! Every constant at which the library changes its behaviour, and how a caller sees it crossed.
//!
//! This is the only file of the capacity tests that knows the core. The scripts, the marathons and
//! the threaded stress take their sizes from it, and fail if a line was not crossed both ways.

use grainlock::{Gap, MAX_DEPTH, MAX_KEY_LEN, Mode};

use crate::gauge::Gauge::{self, *};

pub struct Threshold {
    /// The constant, or what changes.
    pub name: &'static str,
    /// The last reading at which the native build behaves as it does at small sizes, if a test
    /// can get there.
    pub real: Option<usize>,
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
        real: Some(real),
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

    const fn only_small(mut self, small: usize) -> Threshold {
        self.real = None;
        self.small(small)
    }

    const fn slow(mut self) -> Threshold {
        self.slow = true;
        self
    }
}

#[rustfmt::skip]
pub const THRESHOLDS: &[Threshold] = &[
    // One transaction's locks.
    at("cache/holder.rs AHEAD", 8, &[LocksAtEnd]).small(8),
    at("cache/holder.rs FAR", 64 - 1, &[LocksAtEnd]),
    at("cache/ledger/mod.rs CLUTTER", 32, &[Unlocked]).small(3),
    at("cache/log.rs FIRST_CAPACITY", 32, &[Locks, LocksAtEnd]).small(2),
    at("cache/log.rs grow: by halves", 1 << 20, &[LocksAtEnd]).slow(),
    at("table/trail.rs LOW", 1 << 11, &[Locks]).small(1 << 3),
    at("table/trail.rs NO_POSITION", 1 << 25, &[Locks, LocksAtEnd]).only_small(6),
    at("cache/reveal.rs AHEAD", 8, &[Unpublished]).small(8),
    at("cache/ledger/index.rs FIRST_ITEMS, an eighth full", 16, &[Unpublished]).small(1),
    at("cache/ledger/index.rs room_in: a quarter full", 64, &[Unpublished]).small(64),
    at("cache/ledger/index.rs: grown several times", 512, &[Unpublished]),
    at("cache/ledger/index.rs room_in: half full", 1 << 11, &[Unpublished]).small(4),
    at("cache/ledger/index.rs room_in: three quarters full", 1 << 16, &[Unpublished]).small(12).slow(),
    at("cache/ledger/index.rs LAST_STAMP", (1 << 24) - 1, &[Streak]).only_small(6),
    at("cache/ledger/journal.rs Items, inline", 2, &[Upgrades]).small(2),
    at("cache/ledger/journal.rs: the levels and histories that are kept", 256, &[Savepoints]).small(256),
    at("transfer/concerned.rs READ_WITHOUT_LATCH", 256, &[LocksAtSplit]).small(16),
    at("deadlock/graph.rs READ_WHOLE", 4096, &[Locks]).small(6),
    at("deadlock/holders.rs SHORT_LOG", 64, &[Locks]).small(3),
    at("transaction/batch.rs PREFETCHED", 256, &[Batch]),
    at("sync/latch.rs QUIET_ENTRIES", 512, &[CallsBetweenVisits]).small(2),

    // Names.
    at("table/name.rs class: 0, in bytes", 8, &[KeyLength]).small(8),
    at("table/name.rs class: 1", 40, &[KeyLength]).small(40),
    at("table/pool.rs stock: a slab for each slot", 488, &[KeyLength]),
    at("key/encoded.rs Encoded, inline, less the rest of the tuple", 256 - 16, &[TupleLength]).small(256 - 16),
    at("table/address.rs keys, inline", 8, &[Depth]).small(8),
    at("table/address.rs ancestors_below, inline, and the row", 8 + 1, &[Depth]),
    at("table/address.rs Room, inline, and the last key", 15 + 1, &[ChainedKeys]).small(15 + 1),
    at("cache/lock.rs NEAR, the highest ancestor and the row", 4 + 2, &[Depth]).small(1 + 2),
    at("key/mod.rs MAX_KEY_LEN", MAX_KEY_LEN, &[LongestKey]),
    at("key/mod.rs MAX_DEPTH", MAX_DEPTH, &[LongestPath]),

    // Handles and covers.
    at("table/node.rs EAGER", 1024, &[Handles]).small(16),
    at("table/node.rs USES", 64 - 1, &[HandleUses]).small(2 - 1),
    at("cache/ledger/index.rs FIRST_ITEMS, in parents", 16, &[RepeatedParents, ParentsAtEnd]).small(2),
    at("table/lineage.rs Implied::LEN", 4096, &[ParentsAtEnd]).only_small(2),
    at("table/lineage.rs Shifts::LEN", 1024, &[ParentsAtEnd]).small(2),
    at("table/anchor.rs HOT", 4, &[Streak]).small(1),
    at("table/anchor.rs LEAST_PATIENCE, of table/hot.rs SAMPLING", 4 * 31, &[Streak]).small(4),
    at("table/anchor.rs MOST_PATIENCE, by doubling", 5, &[Unbiasings]).small(5),
    at("table/anchor.rs WORTHWHILE", 64, &[Streak]).small(64),
    // One transaction in 2^k tries, so at most 2^k - 1 lie between two covers.
    at("table/anchor.rs SHORTEST_REST", (1 << 2) - 1, &[CoverRest]).small((1 << 2) - 1),
    at("table/anchor.rs LONGEST_REST, which is never exceeded, less cache/covers.rs SKIP", (1 << 14) - 1 - 64, &[CoverRest]),

    // What a cache keeps.
    at("table/pool.rs FIRST_SLAB to LARGEST_SLAB, in slots", 7 + 15 + 31 + 63, &[LocksAtEnd]).small(1),
    at("cache/thrift.rs TRIFLE_ENTRIES", 256, &[ParentsAtEnd, LocksAtEnd]),
    at("cache/thrift.rs BURST_ENTRIES", 4096, &[Undone, Locks]).small(8),
    at("cache/thrift.rs BURST_ENTRIES, at the end", 4096, &[LocksAtEnd]).small(8),
    at("cache/thrift.rs TRIFLE_BYTES", 8 * 1024, &[KeyBytesAtEnd]).small(16),
    at("cache/thrift.rs BURST_BYTES", 128 * 1024, &[KeyBytesAtEnd]).small(256),
    at("cache/thrift.rs WINDOW", 64, &[Streak]).small(8),
    at("cache/thrift.rs: the two windows in which a burst recurs", 2 * 64 - 1, &[Lull]).small(2 * 8 - 1),
    at("table/local.rs BATCH_BYTES", 16 * 1024, &[KeyBytesAtEnd]).small(1),
    at("sync/glance.rs BATCH_BYTES, sync/block.rs LARGE", 64 * 1024, &[KeyBytesAtEnd]),
    at("cache/owner.rs IDS", 1 << 16, &[Begun]).small(4),

    // Many transactions.
    at("sync/shelves.rs FIRST_DEPTH, and the near lanes", 10 + 8, &[Open]).small(1 + 1),
    at("sync/lane.rs NEAR", 8, &[Open, Holders(Mode::IX)]).small(1),
    at("sync/lane.rs OWN", 968, &[Open, Holders(Mode::IX)]).small(3),
    at("sync/shelves.rs TENDING", 128, &[Streak]).small(8),
    at("table/word.rs CROWDS: cells on one core", 511, &[Holders(Mode::IX), Holders(Mode::IS), Holders(Mode::S)]),
    at("table/word.rs WIDTHS: IS", 1023, &[Holders(Mode::IS)]).small(1 + 2),
    at("table/word.rs WIDTHS: IX", 1023, &[Holders(Mode::IX)]).small(1 + 2),
    at("table/word.rs WIDTHS: S", 1023, &[Holders(Mode::S)]).small(1),
    at("table/word.rs WIDTHS: gap S", 63, &[Holders(Mode::N.with_gap(Gap::S))]).small(1),
    at("table/word.rs WIDE, without waiters", 0, &[Overflowed]).small(0),
    at("table/queue.rs KEPT_ROOM", 8, &[Waiters]),
    at("table/word.rs QUEUED, sync/native.rs SPIN_ROUNDS", 0, &[Waiters]).small(0),

    // The table. It shrinks as the same gauges fall.
    at("table/buckets: a bucket spills, under the default hash", 0, &[Blocks]).small(0),
    at("table/buckets/layout.rs LINKS", 7, &[Colliding]).small(2),
    at("table/buckets/spill.rs LEAF", 7 + 32, &[Colliding]).small(2 + 2),
    at("table/buckets/spill.rs: a branch of branches", 7 + 4 * 32, &[Colliding]).small(2 + 4 * 2),
    at("table/buckets/resize.rs: a spill moves, with more links than are inline", 7 << 8, &[Colliding]).small(16),
    at("table/buckets/sizing.rs capacity of the least array, CHUNK", 3 << 8, &[LocksAtEnd, Locks]).small(8),
    at("table/buckets/sizing.rs capacity: fuller from order 13", 3 << 10, &[LocksAtEnd]),
    at("table/buckets/resize.rs destination: from order 16; sizing.rs STEP, MOST_KEPT", 7 << 14, &[Slots]).small(4 << 5),
    at("table/buckets/sizing.rs capacity: fuller from order 20", 11 << 18, &[Slots]).slow(),
    at("table/buckets/mod.rs VACANCIES", 1 << 20, &[Lives]).small(4).slow(),
    at("table/word.rs LAST_GENERATION, by reuse", (1 << 11) - 1, &[Lives]).small(5),
    at("table/word.rs LAST_GENERATION, by reopening", (1 << 11) - 1, &[Reopenings]).only_small(5),

    // The budget and the notes.
    at("cache/budget.rs lease, granularity/governor.rs SURVEYS_PER_BUDGET", 255, &[Budget]),
    at("cache/budget.rs lease: the largest, on two cores", 64 * 16 * 2, &[Budget]),
    at("cache/budget.rs allowance: three quarters", 75, &[BudgetPercent]).small(75),
    at("cache/budget.rs is_past_threshold", 80, &[BudgetPercent]).small(80),
    at("the budget is used up", 99, &[BudgetPercent]).small(99),
    at("config.rs note_limit, as set", 0, &[Forgotten]).small(0),
    at("config.rs note_limit, by default", 1 << 20, &[Notes]).slow(),
];

// No test crosses these:
//
// - A link's vacant values, cache numbers (2^32), ids and statistics (2^64) would take days or more
//   to run out. `MOST_ORDER`, `MOST_CELL_BYTES` and the real `NO_POSITION` need gigabytes or many cores.
// - A word's pins (15) last only for a call, but for one that all handles share, so they need as many
//   threads inside one call. A group with more than four spills needs a hash that is chosen for it.
// - A spill's leaf is longer than `LEAF` only for keys that collide under the strong hash.
// - The least array is larger only past eight cores, and `ADDRESS_BITS` needs another kind of heap.
// - The annexes of `sync/lane.rs` need bursts that recur on a biased resource, which `tests/api/many_open.rs` has.
// - `KEPT`, `JOINS` and `REPEATS` of `table/kept.rs`, and `TAGS` of `table/forecast.rs`, are crossed in `tests/api/hot_rows.rs` instead.
// - The lulls of `table/buckets/sizing.rs` are crossed by its own tests and in `tests/memory` instead.
// - `Badge::BITS` of `table/trail.rs` is crossed in `tests/api/many_open.rs` instead.
// - `GUESSES` of `cache/ancestors.rs` is crossed in `tests/api/pages.rs` instead.
// - `SAMPLING` of `table/handle.rs` needs two cores, which `tests/api/threads.rs` uses, and `TWINS` many.
// - `JUDGING_ROUNDS`, `AWAITING_ROUNDS`, `HEAT_WINDOW`, `transaction/patience.rs` and `prospects.rs`, the shelf's `IDLE` and the timer's `LINGER` depend on
//   time, not on size. So does `HOT` natively, where it counts moves between cores.
// - `CROWD` of `table/queue.rs` and `MOST_QUEUES` of `deadlock/ahead.rs` are crossed in `tests/api/deadlocks.rs` instead.
// - `REVIEWS` of `table/kept.rs` is crossed in the growth tests instead.
// - `TINY` and `TINY_WINDOWS` of `cache/covers.rs` are crossed in `tests/api/covers.rs` instead.
// - `STAGGER` of `cache/covers.rs` matters only on many cores, as in `lab/tests/coherence.rs`.
// - The constants of `range/` and `path.rs` are above the core, and decide no grant.
