//! Percentiles of a transaction's time. Apart from the throughput suite, since reading the clock
//! costs as much as a lock.

use std::time::{Duration, Instant};

use anyhow::Result;
use hdrhistogram::Histogram;

use super::Suite;
use super::case::{self, COLUMNS, Case};
use crate::bench::driver::Observer;
use crate::bench::keys::{Key, Row};
use crate::bench::machine::Machine;
use crate::bench::report::{Report, Section, Subject, figure};
use crate::bench::samples::Samples;
use crate::bench::systems::{Body, Kind, Session};
use crate::bench::workload::Workload;
use crate::bench::{Args, name};
use crate::plot::Plot;
use crate::table::Table;

/// Names and quantiles.
pub const PERCENTILES: [(&str, f64); 4] =
    [("p50", 0.5), ("p99", 0.99), ("p99.9", 0.999), ("max", 1.0)];

/// Times to two significant digits. All memory is allocated up front.
pub struct Latencies(Histogram<u64>);

impl Default for Latencies {
    fn default() -> Self {
        const HOUR: u64 = 3_600_000_000_000;
        Self(Histogram::new_with_max(HOUR, 2).expect("the bounds are valid"))
    }
}

impl Latencies {
    pub fn record(&mut self, time: Duration) {
        self.0.saturating_record(time.as_nanos() as u64);
    }

    pub fn merge(&mut self, other: &Self) {
        self.0 += &other.0;
    }

    pub fn count(&self) -> u64 {
        self.0.len()
    }

    /// The quantile in microseconds; NaN if nothing was recorded.
    pub fn micros(&self, quantile: f64) -> f64 {
        match self.0.is_empty() {
            true => f64::NAN,
            false => self.0.value_at_quantile(quantile) as f64 / 1e3,
        }
    }
}

/// The times of one system, over all rounds and within each.
#[derive(Default)]
pub struct Percentiles {
    pub all: Latencies,
    rounds: [Samples; PERCENTILES.len()],
}

impl Percentiles {
    /// Adds a round, given the times of each of its threads.
    pub fn add<'a>(&mut self, threads: impl IntoIterator<Item = &'a Latencies>) {
        let mut round = Latencies::default();
        threads.into_iter().for_each(|times| round.merge(times));
        for (samples, (_, quantile)) in self.rounds.iter_mut().zip(PERCENTILES) {
            samples.push(round.micros(quantile));
        }
        self.all.merge(&round);
    }

    /// Records each of [`PERCENTILES`] in the report, and returns them.
    pub fn report(&self, subject: &Subject, report: &mut Report<'_>) -> [f64; PERCENTILES.len()] {
        PERCENTILES.map(|(name, quantile)| {
            report.record(subject, &format!("{name}_us"), self.all.micros(quantile))
        })
    }

    /// Adds them to a [`percentile_plot`].
    pub fn draw(&self, plot: Plot, system: Kind) -> Plot {
        case::bars(plot, system, &self.rounds)
    }
}

impl Observer for Latencies {
    fn transact<K: Key>(
        &mut self,
        session: &mut dyn Session<K>,
        table: usize,
        rows: &[Row<K>],
        body: Body<'_>,
    ) -> Result<()> {
        let start = Instant::now();
        session.transact(table, rows, body)?;
        self.record(start.elapsed());
        Ok(())
    }
}

/// An empty plot of the percentiles in `case`.
pub fn percentile_plot<T>(case: &Case<T>, what: &str) -> Plot {
    let threads = super::speed_targets::threads(case.threads);
    let title = format!("{what}: {}, {threads}", name(case.workload));
    Plot::bars(&title, "microseconds", PERCENTILES.map(|(name, _)| name)).log_y()
}

pub fn run(args: &Args, machine: &Machine, report: &mut Report<'_>) -> Result<()> {
    use Kind::*;
    let systems = args.systems(&[Grainlock, Dynamic, MutexMap, NoxuTxn, LockDb, BerkeleyDb]);
    let threads = [machine.cpus.all().len()];
    let mut cases: Vec<Case<Percentiles>> = Vec::new();
    for workload in args.workloads(&[Workload::Rows, Workload::ZipfWrite]) {
        cases.extend(Case::sweep(args, machine, workload, &threads, &systems));
    }
    case::interleave(
        Suite::Latency,
        args,
        Suite::Latency.rounds(args),
        &mut cases,
        |trial, all| {
            let shares = trial.run(Latencies::default)?.shares;
            all.add(shares.iter().map(|share| &share.observer));
            Ok(())
        },
    )?;

    let percentiles: [&str; PERCENTILES.len()] = PERCENTILES.map(|(name, _)| name);
    let mut table = Table::new(["workload"].iter().chain(&COLUMNS).chain(&percentiles));
    let mut plots = Vec::new();
    for case in &cases {
        let mut plot = percentile_plot(case, "transaction time");
        for (system, latencies) in &case.results {
            let subject = case.subject(Suite::Latency, *system);
            let micros: [f64; PERCENTILES.len()] = latencies.report(&subject, report);
            let cells = [subject.case].into_iter().chain(case.cells(*system));
            table.row(cells.chain(micros.map(figure)));
            plot = latencies.draw(plot, *system);
        }
        plots.push(plot);
    }
    report.sections.push(Section {
        title: name(Suite::Latency),
        caption: "Microseconds from a transaction's begin to the end of its release.".into(),
        table,
        plots,
    });
    Ok(())
}
