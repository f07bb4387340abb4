//! The command line.

use std::path::PathBuf;

use clap::value_parser;
use grainlock_machine::model::{Config, Latencies, MAX_CORES, NANOSECOND};

use super::{Experiment, System, Workload};
use crate::bench::distinct;

const DEFAULT: Config = Config::new(64, 4);

/// Options of `coherence`.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The workloads, which are those of `bench`
    #[arg(
        long,
        value_delimiter = ',',
        default_value = "intention,own-table,rows"
    )]
    workloads: Vec<Workload>,
    /// The systems [default: those that suit each workload]
    #[arg(long, value_delimiter = ',')]
    systems: Vec<System>,
    /// The numbers of cores, from 2 to 256
    #[arg(long, value_delimiter = ',', default_value = "2,4,16,64,256",
        value_parser = value_parser!(u16).range(2..=MAX_CORES as i64))]
    cores: Vec<u16>,
    /// The sockets among which the cores are divided evenly; with fewer cores, each has its own
    #[arg(long, default_value_t = DEFAULT.sockets as u16,
        value_parser = value_parser!(u16).range(1..=MAX_CORES as i64))]
    pub(super) sockets: u16,
    /// Transactions for each core, to warm up and again to measure [default: 128, or 4096 in all
    /// if that is more; 16 times that for single]
    #[arg(long, value_parser = value_parser!(u64).range(1..=1_000_000))]
    transactions: Option<u64>,
    /// Seeds the schedule and the keys
    #[arg(long, default_value_t = DEFAULT.seed)]
    pub(super) seed: u64,
    /// Nanoseconds for a load or store on a line that the core has
    #[arg(long, default_value_t = nanoseconds(DEFAULT.latencies.hit), value_parser = latency)]
    pub(super) hit_ns: f64,
    /// Nanoseconds for an atomic operation, on top of any transfer
    #[arg(long, default_value_t = nanoseconds(DEFAULT.latencies.atomic), value_parser = latency)]
    pub(super) atomic_ns: f64,
    /// Nanoseconds for a transfer within a socket
    #[arg(long, default_value_t = nanoseconds(DEFAULT.latencies.local), value_parser = latency)]
    pub(super) local_ns: f64,
    /// Nanoseconds for a transfer between sockets
    #[arg(long, default_value_t = nanoseconds(DEFAULT.latencies.remote), value_parser = latency)]
    pub(super) remote_ns: f64,
    /// Let all cores allocate from one heap, as under an allocator without thread caches
    #[arg(long)]
    pub(super) shared_heap: bool,
    /// Also count writes that bypass the shim, such as reference counts; slow beyond a few cores
    #[arg(long)]
    audit: bool,
    /// How many of each run's hottest lines to list
    #[arg(long, default_value_t = 1)]
    pub(super) lines: usize,
    /// Compare the model's ranking on two cores with timings of two real threads, which differ
    /// from run to run
    #[arg(long, conflicts_with_all = ["cores", "sockets", "lines", "out"])]
    pub(super) against_threads: bool,
    /// The directory for the CSV file and the plots
    #[arg(long, default_value = "lab-out")]
    pub(super) out: PathBuf,
}

fn nanoseconds(time: u64) -> f64 {
    time as f64 / NANOSECOND as f64
}

fn latency(text: &str) -> Result<f64, &'static str> {
    (text.parse().ok())
        .filter(|time| (0.01..=10_000.0).contains(time))
        .ok_or("expected a number of nanoseconds from 0.01 to 10000")
}

impl Args {
    pub(super) fn workloads(&self) -> Vec<Workload> {
        distinct(&self.workloads)
    }

    pub(super) fn systems(&self, default: &[System]) -> Vec<System> {
        distinct(if self.systems.is_empty() {
            default
        } else {
            &self.systems
        })
    }

    pub(super) fn cores(&self) -> Vec<usize> {
        let mut cores: Vec<_> = distinct(&self.cores).into_iter().map(usize::from).collect();
        cores.sort_unstable();
        cores
    }

    pub(super) fn experiment(
        &self,
        workload: Workload,
        system: System,
        cores: usize,
    ) -> Experiment {
        let time = |nanoseconds: f64| (nanoseconds * NANOSECOND as f64).round() as u64;
        let machine = Config {
            latencies: Latencies {
                hit: time(self.hit_ns),
                atomic: time(self.atomic_ns),
                local: time(self.local_ns),
                remote: time(self.remote_ns),
            },
            seed: self.seed,
            shared_heap: self.shared_heap,
            audit: self.audit,
            ..Config::new(cores, cores.min(self.sockets.into()))
        };
        let mut experiment = Experiment::new(workload, system, machine);
        experiment.transactions = self.transactions.unwrap_or(experiment.transactions);
        experiment
    }
}
