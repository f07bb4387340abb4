//! What a run found, as text, JSON, CSV and HTML.

mod html;
mod target;

use std::path::Path;
use std::{env, fmt, fs};

use anyhow::{Context, Result};
use clap::ValueEnum;
use serde::Serialize;

use super::machine::Machine;
use super::samples::Samples;
use super::systems::{BERKELEY_ABSENT, Kind};
use crate::plot::Plot;
use crate::table::Table;
pub use target::{Bound, Target};

#[derive(Serialize)]
pub struct Report<'a> {
    version: &'static str,
    arguments: Vec<String>,
    machine: &'a Machine,
    /// What the reader must know about this run before trusting a figure.
    pub notices: Vec<String>,
    pub targets: Vec<Target>,
    records: Vec<Record>,
    #[serde(skip)]
    pub sections: Vec<Section>,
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
    pub fn new(machine: &'a Machine) -> Self {
        let mut notices = Vec::new();
        if cfg!(debug_assertions) {
            notices
                .push("This is a debug build, so its timings mean nothing: use --release".into());
        }
        if !Kind::BerkeleyDb.is_available() {
            notices.push(BERKELEY_ABSENT.into());
        }
        if !machine.can_pin {
            notices.push("Threads cannot be pinned here, so the scheduler places them".into());
        }
        if let Some(reason) = &machine.no_counters {
            notices.push(format!("No hardware counters: {reason}"));
        }
        let arguments = env::args_os().skip(1);
        Self {
            version: env!("CARGO_PKG_VERSION"),
            arguments: arguments.map(|a| a.to_string_lossy().into()).collect(),
            machine,
            notices,
            targets: Vec::new(),
            records: Vec::new(),
            sections: Vec::new(),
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
            ("bench.html", html::render(self)?.into()),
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
        for notice in &self.notices {
            writeln!(f, "{notice}.")?;
        }
        for section in self.sections.iter().chain(&target::section(&self.targets)) {
            writeln!(f, "\n== {}", section.title)?;
            write!(f, "{}\n\n{}", section.caption, section.table)?;
        }
        Ok(())
    }
}

/// The plot with each system in the colour that it has in every other.
fn coloured(plot: &Plot) -> Plot {
    let systems = Kind::value_variants().iter().copied().map(super::name);
    plot.clone().palette(systems)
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
