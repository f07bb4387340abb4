//! `grainlock-lab engine`: a transactional key-value engine over fjall, under YCSB and TPC-C.

mod driver;
mod kv;
mod locking;
mod long_scan;
mod peers;
mod profile;
mod report;
mod storage;
mod tpcc;
mod ycsb;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::{ValueEnum, value_parser};
use grainlock::Granularity;
use grainlock::range::Protocol;

pub use kv::{Abort, Engine, Record, TableId, Txn, Work};
pub use locking::Locking;
pub use peers::{Optimistic, Serial};
pub use storage::{FjallStore, Storage};

use crate::bench::{distinct, name};
use crate::output::{self, Out};
use crate::tell;
use driver::{Measured, Workload};
use report::{Report, Run};
use tpcc::Tpcc;
use ycsb::{Mix, Ycsb};

/// Arguments of `grainlock-lab engine`.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// What to run.
    #[arg(long, value_delimiter = ',')]
    #[arg(default_value = "ycsb-a,ycsb-b,ycsb-e,new-order,tpcc,long-scan")]
    workloads: Vec<Kind>,
    /// The engines to run it on.
    #[arg(
        long,
        value_delimiter = ',',
        default_value = "fine,dynamic,mutex,optimistic"
    )]
    systems: Vec<System>,
    /// Numbers of client threads.
    #[arg(long, value_delimiter = ',', default_value = "1,2")]
    #[arg(value_parser = value_parser!(u16).range(1..=1024))]
    threads: Vec<u16>,
    /// Seconds to measure each case for, after a fifth as long of warming up.
    #[arg(long, default_value = "2", value_parser = seconds)]
    seconds: Duration,
    /// The rounds into which that time is divided. The systems take turns in each.
    #[arg(long, default_value_t = 10, value_parser = value_parser!(u32).range(1..=10_000))]
    rounds: u32,
    /// The scan protocol.
    #[arg(long, default_value = "speculative")]
    protocol: ProtocolName,
    /// TPC-C's warehouses. Clients take them in turn as their home.
    #[arg(long, default_value_t = 2, value_parser = value_parser!(u32).range(1..=1000))]
    warehouses: u32,
    /// Divide the sizes of the tables by this, for a quick run.
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u32).range(1..))]
    shrink: u32,
    /// The seed of the clients' choices.
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Where to make each database's folder, which is removed afterwards unless the run is
    /// interrupted [default: the system's temporary folder].
    #[arg(long)]
    data: Option<PathBuf>,
    /// Also print the project's own goals, and whether each is met.
    #[arg(long)]
    targets: bool,
    /// Where to write engine.csv.
    #[arg(long, default_value = "lab-out")]
    out: PathBuf,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
enum Kind {
    /// Half reads, half updates.
    YcsbA,
    /// 95% reads, 5% updates.
    YcsbB,
    /// 95% short scans, 5% inserts.
    YcsbE,
    /// TPC-C's New-Order alone.
    NewOrder,
    /// TPC-C's Payment alone.
    Payment,
    /// New-Order and Payment, 45 to 43.
    Tpcc,
    /// The locking time of a scan of 10,000 records, by partitions and by keys.
    LongScan,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum System {
    /// grainlock with fine granularity.
    Fine,
    /// grainlock with dynamic granularity.
    Dynamic,
    /// One mutex around every transaction.
    Mutex,
    /// fjall's optimistic transactions.
    Optimistic,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum ProtocolName {
    Speculative,
    TableCover,
    PartitionCover,
}

fn seconds(text: &str) -> Result<Duration, String> {
    match text.parse::<f64>() {
        Ok(seconds) if seconds > 0.0 && seconds <= 86_400.0 => Ok(Duration::from_secs_f64(seconds)),
        _ => Err("expected a number above 0 and up to 86400".into()),
    }
}

impl System {
    fn is_ours(self) -> bool {
        matches!(self, System::Fine | System::Dynamic)
    }

    fn open(self, storage: &Storage, protocol: Protocol) -> Result<Box<dyn Engine + '_>> {
        Ok(match self {
            System::Fine => Box::new(Locking::new(storage, Granularity::Fine, protocol)?),
            System::Dynamic => Box::new(Locking::new(storage, Granularity::Dynamic, protocol)?),
            System::Mutex => Box::new(Serial::new(storage)),
            System::Optimistic => Box::new(Optimistic::new(storage)),
        })
    }
}

impl Args {
    /// `None` for the long scan, which needs no engine.
    fn workload(&self, kind: Kind) -> Result<Option<Box<dyn Workload>>> {
        let tpcc = |new_orders| Box::new(Tpcc::new(self.warehouses, self.shrink, new_orders));
        Ok(Some(match kind {
            Kind::YcsbA => Box::new(Ycsb::new(Mix::A, self.shrink)?),
            Kind::YcsbB => Box::new(Ycsb::new(Mix::B, self.shrink)?),
            Kind::YcsbE => Box::new(Ycsb::new(Mix::E, self.shrink)?),
            Kind::NewOrder => tpcc(1.0),
            Kind::Payment => tpcc(0.0),
            Kind::Tpcc => tpcc(45.0 / 88.0),
            Kind::LongScan => return Ok(None),
        }))
    }

    fn protocol(&self) -> Protocol {
        match self.protocol {
            ProtocolName::Speculative => Protocol::Speculative,
            ProtocolName::TableCover => Protocol::TableCover,
            ProtocolName::PartitionCover => Protocol::PartitionCover,
        }
    }

    /// Loads a fresh database for each system, measures them in turns, and checks them.
    fn case(
        &self,
        (kind, workload): (Kind, &dyn Workload),
        threads: usize,
        report: &mut Report,
    ) -> Result<()> {
        tell!("{}, threads {threads}\n", name(kind));
        let case = |system| format!("{} on {}, threads {threads}", name(kind), name(system));
        let parent = self.data.clone().unwrap_or_else(std::env::temp_dir);
        let load = |_| {
            let storage = Storage::create(&parent, workload.tables())?;
            workload.load(&storage).map(|()| storage)
        };
        let storages = self.systems.iter().map(load).collect::<Result<Vec<_>>>()?;
        let mut entrants = Vec::new();
        for (&system, storage) in self.systems.iter().zip(&storages) {
            let engine = system.open(storage, self.protocol())?;
            let mut seeds = fastrand::Rng::with_seed(self.seed);
            let mut measure = move |duration| {
                driver::measure(&*engine, workload, threads, duration, &mut seeds)
                    .with_context(|| case(system))
            };
            let warm_up = measure(self.seconds / 5)?;
            let run = Run {
                workload: kind,
                system,
                threads,
                measured: Measured::new()?,
                rounds: Vec::new(),
            };
            entrants.push((run, measure, warm_up.marks));
        }
        for round in 0..self.rounds as usize {
            for turn in 0..self.systems.len() {
                let (run, measure, _) = &mut entrants[(round + turn) % self.systems.len()];
                let measured = measure(self.seconds / self.rounds)?;
                run.rounds.push(measured.throughput());
                run.measured.add(&measured)?;
            }
        }
        for ((run, _, marks), storage) in entrants.into_iter().zip(&storages) {
            if let Err(violation) = workload.check(storage, marks + run.measured.marks) {
                (report.violations).push(format!("{}: {violation:#}", case(run.system)));
            }
            report.runs.push(run);
        }
        Ok(())
    }
}

/// Runs every case. It fails if a database ends inconsistent; a missed target is only a result.
pub fn run(mut args: Args) -> Result<ExitCode> {
    args.workloads = distinct(&args.workloads);
    args.systems = distinct(&args.systems);
    args.threads = distinct(&args.threads);
    output::prepare(&args.out)?;
    let mut report = Report {
        shows_targets: args.targets,
        ..Report::default()
    };
    for &kind in &args.workloads {
        let Some(workload) = args.workload(kind)? else {
            let rounds = (args.seconds.as_secs_f64() * 250.0).ceil().max(1.0) as usize;
            let mut random = fastrand::Rng::with_seed(args.seed);
            report.long_scan = Some(long_scan::measure(rounds, &mut random)?);
            continue;
        };
        for &threads in &args.threads {
            args.case((kind, &*workload), threads.into(), &mut report)?;
        }
    }
    let printed = Out.write_all(report.to_string().as_bytes());
    let path = args.out.join("engine.csv");
    (report.save_csv(&path)).with_context(|| format!("cannot write {}", path.display()))?;
    printed?;
    Ok(ExitCode::from(u8::from(!report.violations.is_empty())))
}
