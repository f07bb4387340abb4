//! The parts of the benchmark.

mod case;
mod hand_over;
mod latency;
mod memory;
mod probe;
mod scale;
mod scenarios;
mod speed_targets;
mod throughput;

use anyhow::Result;

use super::Args;
use super::machine::Machine;
use super::report::Report;

/// A part of the benchmark.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Suite {
    /// Time a lock for each workload, system and thread count
    Throughput,
    /// Percentiles of a transaction's time
    Latency,
    /// Hand-over latency and starvation on one hot row
    HandOver,
    /// Bytes and time a lock with one and ten million held
    Memory,
    /// Long queues, large wait graphs, many tasks and large push-downs
    Scale,
    /// Core-to-core latency of the machine
    Probe,
}

impl Suite {
    pub fn run(self, args: &Args, machine: &Machine, report: &mut Report<'_>) -> Result<()> {
        match self {
            Self::Throughput => throughput::run(args, machine, report),
            Self::Latency => latency::run(args, machine, report),
            Self::HandOver => hand_over::run(args, machine, report),
            Self::Memory => memory::run(args, report),
            Self::Scale => scale::run(args, machine, report),
            Self::Probe => probe::run(machine, report),
        }
    }
}
