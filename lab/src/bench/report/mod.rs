//! What a run found, as text, JSON, CSV and HTML.

mod html;
mod legend;
pub mod target;

use std::path::Path;
use std::process::Command;
use std::time::SystemTime;
use std::{env, fmt, fs};

use anyhow::{Context, Result};
use clap::ValueEnum;
use serde::Serialize;

use super::machine::Machine;
use super::samples::Samples;
use super::systems::Kind;
use crate::plot::Plot;
use crate::table::Table;
pub use target::{Bound, Target};

#[derive(Serialize)]
pub struct Report<'a> {
    version: &'static str,
    date: String,
    /// That of the checkout that the lab was built in, as it is now.
    commit: Option<String>,
    compiler: &'static str,
    arguments: Vec<String>,
    machine: &'a Machine,
    /// What the reader must know about this run before trusting a figure.
    pub notices: Vec<String>,
    pub targets: Vec<Target>,
    records: Vec<Record>,
    #[serde(skip)]
    pub sections: Vec<Section>,
    /// For each suite, its name and its number of rounds.
    #[serde(skip)]
    pub rounds: Vec<String>,
    #[serde(skip)]
    shows_targets: bool,
}

/// A table for people to read. Plots go to the HTML and to SVG files.
pub struct Section {
    pub title: String,
    pub caption: String,
    pub table: Table,
    pub plots: Vec<Plot>,
}

/// What a figure was measured on.
#[derive(Clone, Debug, Serialize)]
pub struct Subject {
    pub suite: String,
    pub case: String,
    pub system: Option<String>,
    pub threads: usize,
    /// `None` if the threads were not pinned.
    pub placement: Option<String>,
    /// Locks in a transaction, or the size of a scale case.
    pub size: Option<usize>,
}

/// One figure for programs to read.
#[derive(Serialize)]
struct Record {
    #[serde(flatten)]
    subject: Subject,
    metric: String,
    median: f64,
    spread: Option<f64>,
    samples: Samples,
}

impl<'a> Report<'a> {
    pub fn new(machine: &'a Machine, shows_targets: bool) -> Self {
        let mut notices = Vec::new();
        if cfg!(debug_assertions) {
            notices
                .push("This is a debug build, so its timings mean nothing: use --release".into());
        }
        notices.extend(
            [Kind::BerkeleyDb, Kind::Rocksdb]
                .into_iter()
                .filter_map(Kind::absence),
        );
        if !machine.can_pin {
            notices.push("Threads cannot be pinned here, so the scheduler places them".into());
        }
        if let Some(reason) = &machine.no_counters {
            notices.push(format!("No hardware counters: {reason}"));
        }
        let arguments = env::args_os().skip(1);
        Self {
            version: env!("CARGO_PKG_VERSION"),
            date: humantime::format_rfc3339_seconds(SystemTime::now()).to_string(),
            commit: commit(),
            compiler: env!("COMPILER"),
            arguments: arguments.map(|a| a.to_string_lossy().into()).collect(),
            machine,
            notices,
            targets: Vec::new(),
            records: Vec::new(),
            sections: Vec::new(),
            rounds: Vec::new(),
            shows_targets,
        }
    }

    /// Adds a figure to the JSON and CSV, unless it is unknown, and returns its median.
    pub fn record(&mut self, subject: &Subject, metric: &str, samples: impl Into<Samples>) -> f64 {
        let samples = samples.into();
        let median = samples.median();
        if median.is_finite() {
            self.records.push(Record {
                subject: subject.clone(),
                metric: metric.into(),
                median,
                spread: Some(samples.spread()).filter(|spread| spread.is_finite()),
                samples,
            });
        }
        median
    }

    pub fn json(&self) -> Result<String> {
        Ok(serde_json::to_string_pretty(self)? + "\n")
    }

    fn csv(&self) -> Result<Vec<u8>> {
        let mut writer = csv::Writer::from_writer(Vec::new());
        let header = "suite,case,system,threads,placement,size,metric,median,spread";
        writer.write_record(header.split(','))?;
        for record in &self.records {
            let Subject {
                suite,
                case,
                system,
                threads,
                placement,
                size,
            } = &record.subject;
            let Record {
                metric,
                median,
                spread,
                ..
            } = record;
            writer.serialize((
                suite, case, system, threads, placement, size, metric, median, spread,
            ))?;
        }
        Ok(writer.into_inner()?)
    }

    pub fn save(&self, directory: &Path) -> Result<()> {
        let files = [
            ("bench.json", self.json()?.into()),
            ("bench.csv", self.csv()?),
            (
                "bench.html",
                self.with_sections(|it| html::render(self, it))?.into(),
            ),
        ];
        for section in &self.sections {
            for (index, plot) in section.plots.iter().enumerate() {
                let file = format!("bench-plots/{}-{}.svg", section.title, index + 1);
                coloured(plot).save(&directory.join(file))?;
            }
        }
        files.into_iter().try_for_each(|(name, bytes)| {
            fs::write(directory.join(name), bytes)
                .with_context(|| format!("cannot write {name} in {}", directory.display()))
        })
    }

    /// When and with what it was measured, and in how many rounds.
    fn provenance(&self) -> String {
        format!(
            "{}; commit {}; {}\nRounds: {}",
            self.date,
            self.commit.as_deref().unwrap_or("unknown"),
            self.compiler,
            self.rounds.join(", "),
        )
    }

    /// Runs `show` on what a reader sees: the measurements, any targets, and the legend.
    fn with_sections<R>(&self, show: impl FnOnce(&[&Section]) -> R) -> R {
        let targets = target::section(&self.targets).filter(|_| self.shows_targets);
        let mut sections: Vec<_> = self.sections.iter().chain(&targets).collect();
        let legend = legend::sections(&sections);
        sections.extend(&legend);
        show(&sections)
    }

    fn hardware(&self) -> String {
        let Machine {
            model, os, cpus, ..
        } = self.machine;
        format!("{model}, {os}; {cpus}")
    }
}

impl fmt::Display for Report<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "grainlock {} on {}", self.version, self.hardware())?;
        writeln!(f, "{}", self.provenance())?;
        for notice in &self.notices {
            writeln!(f, "{notice}.")?;
        }
        self.with_sections(|sections| {
            sections.iter().try_for_each(|section| {
                writeln!(f, "\n== {}", section.title)?;
                write!(f, "{}\n\n{}", section.caption, section.table)
            })
        })
    }
}

fn commit() -> Option<String> {
    let mut git = Command::new("git");
    git.args([
        "-C",
        env!("CARGO_MANIFEST_DIR"),
        "describe",
        "--always",
        "--dirty",
    ]);
    let output = git.output().ok().filter(|it| it.status.success())?;
    Some(String::from_utf8_lossy(&output.stdout).trim().into())
}

/// The median of some ratios, marked if it is a tie.
pub fn ratio(ratios: &Samples) -> String {
    let mark = if ratios.is_tie() { "~" } else { "" };
    format!("{mark}{}x", figure(ratios.median()))
}

/// The plot with each system in the colour that it has in every other.
fn coloured(plot: &Plot) -> Plot {
    use Kind::*;
    // Those that are seen most have the colours that differ most.
    let first = [
        Grainlock, MutexMap, NoxuTxn, Rocksdb, BerkeleyDb, LockDb, SpinMap, Floor,
    ];
    let rest = Kind::value_variants()
        .iter()
        .filter(|it| !first.contains(it));
    (plot.clone()).palette(first.iter().chain(rest).copied().map(super::name))
}

/// A figure to about three significant digits, or a dash if it is unknown.
pub fn figure(value: f64) -> String {
    match value.abs() {
        size if !size.is_finite() => "-".into(),
        100.0.. => format!("{value:.0}"),
        10.0.. => format!("{value:.1}"),
        _ => format!("{value:.2}"),
    }
}

/// A share as a whole percentage, or a dash if it is unknown.
pub fn percent(share: f64) -> String {
    match share.is_finite() {
        true => format!("{:.0}%", share * 100.0),
        false => "-".into(),
    }
}

/// A count with its thousands separated.
pub fn count(value: usize) -> String {
    match value {
        0..1000 => value.to_string(),
        _ => format!("{},{:03}", count(value / 1000), value % 1000),
    }
}
