//! The flags of `grainlock-lab bench`, and the choices that follow from them.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use clap::ValueEnum;
use grainlock_shapes::{self as shapes, NAMED};

use super::driver::Length;
use super::machine::Placement;
use super::suites::Suite;
use super::systems::Kind;
use super::workload::{Rows, Shape, Workload};
use super::{distinct, replay};

const MIXTURES: u32 = 20;
const SEED: u64 = 1;

/// Arguments of `grainlock-lab bench`.
#[derive(Debug, clap::Args)]
#[command(allow_negative_numbers = true)]
pub struct Args {
    /// Parts to run [default: all; or those whose workloads, shapes or mixtures a flag chooses; or
    /// else only throughput if a flag chooses systems, threads or a transaction count]
    #[arg(long, value_delimiter = ',', value_name = "LIST")]
    suites: Vec<Suite>,
    /// Workloads of the throughput and latency suites [default: all but custom]
    #[arg(long, value_delimiter = ',', value_name = "LIST")]
    workloads: Vec<Workload>,
    #[arg(long, value_delimiter = ',', value_name = "LIST", help = shapes_help())]
    shapes: Vec<shapes::Workload>,
    /// How many mixtures the mixtures suite draws [default: 20]
    #[arg(long, value_name = "N", value_parser = within(1..=100_000u32))]
    mixtures: Option<u32>,
    /// Seed of those mixtures [default: 1]
    #[arg(long, value_name = "N", value_parser = within(0..=u64::MAX))]
    seed: Option<u64>,
    /// Systems to measure; ratios are against the first [default: depends on the workload]
    #[arg(long, value_delimiter = ',', value_name = "LIST")]
    systems: Vec<Kind>,
    /// Thread counts [default: depends on the workload, up to twice the CPUs]
    #[arg(long, value_delimiter = ',', value_name = "LIST", value_parser = within(1..=4096usize))]
    threads: Vec<usize>,
    /// Where threads are pinned; targets are judged on the first
    #[arg(
        long,
        value_delimiter = ',',
        value_name = "LIST",
        default_value = "compact"
    )]
    placement: Vec<Placement>,
    /// Samples of each figure [default: up to 5, by suite; 1 with --transactions]
    #[arg(long, value_name = "N", value_parser = within(1..=1000usize))]
    rounds: Option<usize>,
    /// Length of one sample, such as 30ms or 2s
    #[arg(long, value_name = "TIME", default_value = "10ms", value_parser = duration)]
    duration: Duration,
    /// Run exactly N transactions a thread, with no warm-up: for perf and callgrind
    #[arg(long, value_name = "N", conflicts_with = "duration")]
    #[arg(value_parser = within(1..=1_000_000_000_000u64))]
    transactions: Option<u64>,
    /// Zipfian exponent of the custom workload, from 0 (uniform) to 4 [default: 0]
    #[arg(long, value_parser = within(0.0..=4.0))]
    skew: Option<f64>,
    /// Share of exclusive locks in the custom workload, from 0 to 1 [default: 1]
    #[arg(long, value_name = "RATIO", value_parser = within(0.0..=1.0))]
    write_ratio: Option<f64>,
    /// Locks in a transaction of the custom workload [default: 16]
    #[arg(long, value_name = "N", value_parser = within(1..=1_000_000usize))]
    transaction_size: Option<usize>,
    /// Divide the sizes of the memory and scale suites by N; their targets are then not judged
    #[arg(long, value_name = "N", default_value = "1", value_parser = within(1..=1000usize))]
    pub(super) shrink: usize,
    /// Also show the project's own targets beside what was measured
    #[arg(long)]
    pub(super) targets: bool,
    /// Print JSON in place of the tables
    #[arg(long)]
    pub(super) json: bool,
    /// Directory for bench.json, bench.csv, bench.html and bench-plots/
    #[arg(long, value_name = "DIR", default_value = "lab-out")]
    pub(super) out: PathBuf,
}

impl Args {
    /// Rejects combinations that would silently measure something other than what was asked.
    pub(super) fn check(&self) -> Result<()> {
        if let Some(absence) = self.systems.iter().find_map(|kind| kind.absence()) {
            bail!(absence);
        }
        ensure!(
            !self.is_customised() || self.workloads(&[]).contains(&Workload::Custom),
            "--skew, --write-ratio and --transaction-size shape the custom workload, \
             which --workloads does not list"
        );
        let runs = |suite| self.suites().contains(&suite);
        ensure!(
            self.workloads(&[]).is_empty() || runs(Suite::Throughput) || runs(Suite::Latency),
            "only the throughput and latency suites run workloads, and --suites lists neither"
        );
        ensure!(
            self.shapes.is_empty() || runs(Suite::Shapes),
            "--shapes is for the shapes suite, which --suites does not list"
        );
        ensure!(
            !self.chooses_mixtures() || runs(Suite::Mixtures),
            "--mixtures and --seed are for the mixtures suite, which --suites does not list"
        );
        for &system in &self.systems {
            ensure!(
                replay::can_play(system) || !(runs(Suite::Shapes) || runs(Suite::Mixtures)),
                "{} cannot run shapes or mixtures, since it keeps nobody out",
                super::name(system)
            );
        }
        Ok(())
    }

    fn is_customised(&self) -> bool {
        self.skew.is_some() || self.write_ratio.is_some() || self.transaction_size.is_some()
    }

    fn chooses_mixtures(&self) -> bool {
        self.mixtures.is_some() || self.seed.is_some()
    }

    pub(super) fn suites(&self) -> Vec<Suite> {
        let implied: Vec<_> = [
            (!self.workloads(&[]).is_empty()).then_some(Suite::Throughput),
            (!self.shapes.is_empty()).then_some(Suite::Shapes),
            self.chooses_mixtures().then_some(Suite::Mixtures),
        ]
        .into_iter()
        .flatten()
        .collect();
        let everything =
            self.systems.is_empty() && self.threads.is_empty() && self.transactions.is_none();
        let default = match everything {
            true => chosen(&implied, Suite::value_variants()),
            false => chosen(&implied, &[Suite::Throughput]),
        };
        chosen(&self.suites, &default)
    }

    pub(super) fn shapes(&self) -> Vec<shapes::Workload> {
        chosen(&self.shapes, &shapes::Workload::named().collect::<Vec<_>>())
    }

    pub(super) fn mixtures(&self) -> Vec<shapes::Workload> {
        let draw = |number| shapes::mixture(self.seed.unwrap_or(SEED), number);
        (1..=self.mixtures.unwrap_or(MIXTURES)).map(draw).collect()
    }

    pub(super) fn workloads(&self, default: &[Workload]) -> Vec<Workload> {
        match self.is_customised() {
            true => chosen(&self.workloads, &[Workload::Custom]),
            false => chosen(&self.workloads, default),
        }
    }

    pub(super) fn systems(&self, default: &[Kind]) -> Vec<Kind> {
        let mut systems = chosen(&self.systems, default);
        systems.retain(|kind| kind.is_available());
        systems
    }

    pub(super) fn threads(&self, default: &[usize]) -> Vec<usize> {
        let mut threads = chosen(&self.threads, default);
        threads.sort_unstable();
        threads
    }

    pub(super) fn placements(&self) -> Vec<Placement> {
        chosen(&self.placement, &[Placement::Compact])
    }

    pub(super) fn shape(&self, workload: Workload) -> Shape {
        let skew = self.skew.filter(|&skew| skew > 0.0);
        workload.shape(Shape {
            size: self.transaction_size.unwrap_or(Shape::ROWS.size),
            rows: skew.map_or(Rows::Uniform, Rows::Zipfian),
            write_ratio: self.write_ratio.unwrap_or(Shape::ROWS.write_ratio),
            ..Shape::ROWS
        })
    }

    pub(super) fn rounds(&self, default: usize) -> usize {
        let counted = self.transactions.map(|_| 1);
        self.rounds.or(counted).unwrap_or(default)
    }

    pub(super) fn length(&self) -> Length {
        (self.transactions).map_or(Length::Time(self.duration), Length::Transactions)
    }
}

fn shapes_help() -> String {
    let names: Vec<_> = NAMED.iter().map(|(name, ..)| *name).collect();
    format!(
        "Cases of the shapes suite: {}, or mixture-SEED-NUMBER [default: all that have names]",
        names.join(", ")
    )
}

/// What was given, or else the default, without repeats.
fn chosen<T: Clone + PartialEq>(given: &[T], default: &[T]) -> Vec<T> {
    distinct(if given.is_empty() { default } else { given })
}

fn within<T>(range: RangeInclusive<T>) -> impl Fn(&str) -> Result<T, String> + Clone
where
    T: Clone + Display + FromStr + PartialOrd,
{
    let whole = if "0.5".parse::<T>().is_ok() {
        ""
    } else {
        "whole "
    };
    move |text| {
        let low = range.start();
        let high = range.end();
        let value = text.trim().parse().ok();
        (value.filter(|value| range.contains(value)))
            .ok_or_else(|| format!("expected a {whole}number from {low} to {high}"))
    }
}

fn duration(text: &str) -> Result<Duration, &'static str> {
    let in_unit =
        |(unit, seconds)| Some(text.strip_suffix(unit)?.trim().parse::<f64>().ok()? * seconds);
    ([("ms", 1e-3), ("s", 1.0)].into_iter().find_map(in_unit))
        .filter(|seconds| (1e-3..=3600.0).contains(seconds))
        .map(Duration::from_secs_f64)
        .ok_or("expected a time from 1ms to 3600s, with its unit: 30ms, 1.5s")
}
