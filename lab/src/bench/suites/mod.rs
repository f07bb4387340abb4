//! The parts of the benchmark.

mod case;
mod contest;
mod hand_over;
mod latency;
mod memory;
mod mixtures;
mod probe;
mod scale;
mod scenarios;
mod shapes;
mod speed_targets;
mod summary;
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
    /// Speed on each shape of transaction that engines run
    Shapes,
    /// The worst speeds over seeded mixtures of those shapes
    Mixtures,
}

impl Suite {
    fn rounds(self, args: &Args) -> usize {
        args.rounds(match self {
            Self::Throughput | Self::Shapes => 5,
            Self::Latency | Self::HandOver | Self::Mixtures => 3,
            Self::Memory | Self::Scale | Self::Probe => 1,
        })
    }

    pub fn run(self, args: &Args, machine: &Machine, report: &mut Report<'_>) -> Result<()> {
        let named = args.systems(&[]);
        if matches!(self, Self::HandOver | Self::Memory)
            && !named.is_empty()
            && !named.iter().any(|it| it.excludes())
        {
            let suite = super::name(self);
            (report.notices).push(format!(
                "The {suite} suite was left out: no system in --systems keeps anybody out."
            ));
            return Ok(());
        } else if self == Self::Scale && !named.is_empty() {
            (report.notices)
                .push("The scale suite measures only grainlock, whatever --systems lists.".into());
        }
        if self != Self::Probe {
            (report.rounds).push(format!("{} {}", super::name(self), self.rounds(args)));
        }
        match self {
            Self::Throughput => throughput::run(args, machine, report),
            Self::Latency => latency::run(args, machine, report),
            Self::HandOver => hand_over::run(args, machine, report),
            Self::Memory => memory::run(args, report),
            Self::Scale => scale::run(args, machine, report),
            Self::Probe => probe::run(machine, report),
            Self::Shapes => shapes::run(args, machine, report),
            Self::Mixtures => mixtures::run(args, machine, report),
        }
    }
}
