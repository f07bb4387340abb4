//! One workload on one system on one machine.

use std::cell::RefCell;
use std::rc::Rc;

use anyhow::{Context, Result};
use crossbeam_utils::CachePadded;
use grainlock_machine::model::{Config, Machine, NANOSECOND, Report, Rounds, pause, simulate};

use super::systems::System;
use crate::bench::keys::Stream;
use crate::bench::name;
use crate::bench::workload::{self, Shape};

/// The workloads of `bench` that the model runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
#[non_exhaustive]
pub enum Workload {
    /// Every transaction takes only an intention lock on the same table
    Intention,
    /// 16 exclusive locks a transaction, each core in its own table
    OwnTable,
    /// 16 exclusive locks on uniform rows of one table
    Rows,
    /// One exclusive lock a transaction
    Single,
    /// As own-table, with 1% of transactions in another core's table
    #[value(name = "visit-1")]
    Visit1,
    /// As own-table, with 10% of transactions in another core's table
    #[value(name = "visit-10")]
    Visit10,
    /// 16 Zipfian rows, 5% written
    ZipfRead,
    /// Every transaction writes the same row
    HotRow,
    /// Every transaction reads the same row
    HotRead,
    /// Each four cores write a row of their own, and hold it for 10 µs
    Groups,
}

impl Workload {
    pub(super) fn shape(self) -> Shape {
        let same = match self {
            Self::Intention => workload::Workload::Intention,
            Self::OwnTable => workload::Workload::OwnTable,
            Self::Rows => workload::Workload::Rows,
            Self::Single => workload::Workload::Single,
            Self::Visit1 => workload::Workload::Visit1,
            Self::Visit10 => workload::Workload::Visit10,
            Self::ZipfRead => workload::Workload::ZipfRead,
            Self::HotRow => workload::Workload::HotRow,
            Self::HotRead => workload::Workload::HotRead,
            Self::Groups => workload::Workload::Groups,
        };
        same.shape(Shape::ROWS)
    }

    /// grainlock as it suits the workload, then with one technique changed at a time, then the peers.
    pub(super) fn systems(self) -> &'static [System] {
        use System::*;
        match self {
            Self::OwnTable | Self::Visit1 | Self::Visit10 => &[
                Dynamic,
                DynamicUnpadded,
                DynamicNoCells,
                Fine,
                Floor,
                MutexMap,
            ],
            _ => &[Fine, FineUnpadded, FineNoCells, Dynamic, Floor, MutexMap],
        }
    }
}

/// A core makes its stream itself, so that the rows lie in its own memory.
type OwnStream = CachePadded<RefCell<Option<Stream<u64>>>>;

/// One run of the model.
#[derive(Clone, Copy, Debug)]
pub struct Experiment {
    /// What the cores do.
    pub workload: Workload,
    /// What they take their locks in.
    pub system: System,
    /// What they run on.
    pub machine: Config,
    /// Transactions for each core, to warm up and again to measure.
    pub transactions: u64,
}

/// What an experiment counted after its warm-up.
#[derive(Clone, Debug)]
pub struct Outcome {
    /// The experiment.
    pub experiment: Experiment,
    /// The machine's counts.
    pub report: Report,
}

impl Experiment {
    /// An experiment long enough to reach a steady state: uniform rows pass over each line
    /// of a table about eight times, and covers settle.
    pub fn new(workload: Workload, system: System, machine: Config) -> Self {
        let factor = if workload == Workload::Single { 16 } else { 1 };
        let transactions = factor * (4096 / machine.cores.max(1)).max(128) as u64;
        Self {
            workload,
            system,
            machine,
            transactions,
        }
    }

    /// Warms the caches up, then measures.
    pub fn run(self) -> Result<Outcome> {
        let config = Config {
            cells: self.system.has_cells(),
            ..self.machine
        };
        let report = simulate(config, |machine| self.drive(machine)).with_context(|| {
            format!(
                "{} on {} with {} cores",
                name(self.system),
                name(self.workload),
                config.cores
            )
        })?;
        Ok(Outcome {
            experiment: self,
            report,
        })
    }

    fn drive(self, machine: &mut Machine) -> Result<Report> {
        let Config { cores, seed, .. } = self.machine;
        let system = self.system.open(cores)?;
        let streams: Rc<[OwnStream]> = (0..cores).map(|_| CachePadded::default()).collect();
        let hold = self.workload.shape().hold.as_nanos() as u64 * NANOSECOND;
        let work = move || {
            if hold > 0 {
                pause(hold);
            }
        };
        let transact = move |core: usize| {
            let mut stream = streams[core].borrow_mut();
            let stream = stream.get_or_insert_with(|| {
                Stream::new(self.workload.shape(), core, cores, seed).expect("the skews are valid")
            });
            let (table, rows) = stream.next_transaction();
            system.transact(table, rows, &work);
        };
        // In parts, or a core could finish warming up before a slower one's writes. In the last it
        // fetches again what those took from it.
        for part in [self.transactions.div_ceil(2), self.transactions / 2, 1] {
            machine.run(Rounds::Each(part), transact.clone())?;
        }
        machine.run(
            Rounds::Total(self.transactions * cores as u64),
            transact.clone(),
        )
    }
}

impl Outcome {
    /// The locks that the workload asked for. Intention locks on their ancestors come on top.
    pub fn locks(&self) -> u64 {
        self.report.counts.rounds * self.experiment.workload.shape().size as u64
    }

    /// Divides a count by the locks.
    pub fn per_lock(&self, count: u64) -> f64 {
        count as f64 / self.locks() as f64
    }

    /// The share of all transfers that the hottest line takes, or 0 if there are none.
    pub fn hottest_share(&self) -> f64 {
        self.report.hottest() as f64 / self.report.counts.transfers.max(1) as f64
    }

    /// Modelled millions of locks a second, over all cores.
    pub fn throughput(&self) -> f64 {
        self.locks() as f64 * (1000 * NANOSECOND) as f64 / self.report.elapsed as f64
    }
}
