//! The shape and speed of the machine.

use anyhow::{Result, ensure};

/// The most cores that a machine can have.
pub const MAX_CORES: usize = 256;

/// Virtual time is counted in picoseconds.
pub const NANOSECOND: u64 = 1000;

/// What each step costs, in picoseconds.
#[derive(Clone, Copy, Debug)]
pub struct Latencies {
    /// A load or store on a line that the core has.
    pub hit: u64,
    /// A read-modify-write or a full fence, on top of any transfer.
    pub atomic: u64,
    /// A transfer within a socket, or a line's first fetch from memory.
    pub local: u64,
    /// A transfer between sockets.
    pub remote: u64,
}

/// One machine.
#[derive(Clone, Copy, Debug)]
pub struct Config {
    /// From 1 to [`MAX_CORES`].
    pub cores: usize,
    /// The cores are divided among these in consecutive runs, as evenly as they go.
    pub sockets: usize,
    /// The cost of each step.
    pub latencies: Latencies,
    /// Seeds the schedule.
    pub seed: u64,
    /// Whether all cores allocate from one heap, so that their small blocks are neighbours.
    pub shared_heap: bool,
    /// Whether the heap is compared with a copy at every step, to find the writes that bypass the
    /// shim. Each step then takes time in proportion to the heap.
    pub audit: bool,
    /// What the shim's `cells_enabled` answers.
    pub cells: bool,
}

impl Config {
    /// A machine with the default latencies, a heap for each core, and seed 1.
    pub const fn new(cores: usize, sockets: usize) -> Self {
        Self {
            cores,
            sockets,
            latencies: Latencies {
                hit: NANOSECOND / 2,
                atomic: 5 * NANOSECOND,
                local: 40 * NANOSECOND,
                remote: 120 * NANOSECOND,
            },
            seed: 1,
            shared_heap: false,
            audit: false,
            cells: true,
        }
    }

    pub(super) fn check(&self) -> Result<()> {
        ensure!(
            (1..=MAX_CORES).contains(&self.cores),
            "a machine has 1 to {MAX_CORES} cores, not {}",
            self.cores
        );
        ensure!(
            (1..=self.cores).contains(&self.sockets),
            "{} cores cannot fill {} sockets",
            self.cores,
            self.sockets
        );
        ensure!(self.latencies.hit > 0, "a hit must take some time");
        Ok(())
    }

    pub(super) fn socket(&self, core: usize) -> usize {
        core * self.sockets / self.cores
    }
}
