//! The machine under the benchmark.

mod counters;
mod memory;
mod topology;

use std::{env, fs, thread};

use anyhow::{Result, ensure};
use core_affinity::CoreId;

pub use counters::{Counters, Counts, EVENTS};
pub use memory::{CountingAllocator, Footprint};
pub use topology::{Placement, Topology};

/// What was found out about the machine before the run.
#[derive(Debug, serde::Serialize)]
pub struct Machine {
    pub model: String,
    pub os: &'static str,
    /// The CPUs that this process may use.
    pub cpus: Topology,
    pub can_pin: bool,
    /// Why there are no hardware counters, if there are none.
    pub no_counters: Option<String>,
}

impl Machine {
    /// Must run on a thread that was never pinned: the CPUs come from its affinity mask.
    pub fn detect() -> Self {
        let mut allowed: Vec<_> = (core_affinity::get_core_ids().into_iter().flatten())
            .map(|core| core.id)
            .collect();
        if allowed.is_empty() {
            allowed.extend(0..thread::available_parallelism().map_or(1, usize::from));
        }
        let first = allowed[0];
        Self {
            model: cpu_model().unwrap_or_else(|| env::consts::ARCH.into()),
            os: env::consts::OS,
            cpus: Topology::read("/sys/devices/system".as_ref(), &allowed),
            can_pin: (thread::spawn(move || pin(first)).join()).is_ok_and(|pinned| pinned.is_ok()),
            no_counters: Counters::open().err().map(|error| error.to_string()),
        }
    }

    /// The CPU of each of `threads` threads, or none if they outnumber the CPUs or cannot be pinned.
    pub fn place(&self, threads: usize, placement: Placement) -> Vec<usize> {
        let order = self.cpus.order(placement);
        let cpus = order.get(..threads).filter(|_| self.can_pin);
        cpus.unwrap_or_default().to_vec()
    }
}

/// Pins the calling thread.
pub fn pin(cpu: usize) -> Result<()> {
    let pinned = core_affinity::set_for_current(CoreId { id: cpu });
    ensure!(pinned, "cannot pin a thread to CPU {cpu}");
    Ok(())
}

fn cpu_model() -> Option<String> {
    let info = fs::read_to_string("/proc/cpuinfo").ok()?;
    let line = info.lines().find(|line| line.starts_with("model name"))?;
    Some(line.split_once(':')?.1.trim().into())
}
