//! Tables, plots and the CSV file. Every figure in them is modelled.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::panic::Location;
use std::path::Path;

use anyhow::{Context, Result};
use grainlock_machine::model::{Counts, LINE};

use super::{Args, Outcome, System, Workload};
use crate::bench::name;
use crate::plot::Plot;
use crate::table::Table;

pub fn preamble(args: &Args) -> String {
    format!(
        "Modelled, not measured: MESI with {LINE}-byte lines, up to {} sockets, {}, seed {}.\n\
         A hit takes {} ns and an atomic operation {} ns; a transfer takes {} ns within a socket \
         and {} ns between.\n\
         Counts are per lock asked for, in steady state.\n",
        args.sockets,
        if args.shared_heap {
            "one heap"
        } else {
            "a heap for each core"
        },
        args.seed,
        args.hit_ns,
        args.atomic_ns,
        args.local_ns,
        args.remote_ns,
    )
}

fn per_lock(outcome: &Outcome, count: u64) -> String {
    match outcome.per_lock(count) {
        0.0 => "0".into(),
        ..0.001 => "<0.001".into(),
        share => format!("{share:.3}"),
    }
}

fn percent(outcome: &Outcome, transfers: u64) -> String {
    let all = outcome.report.counts.transfers.max(1);
    format!("{:.2}%", 100.0 * transfers as f64 / all as f64)
}

/// The library is compiled by way of a path with `..` in it.
fn site(site: &Location<'_>) -> String {
    let file = site.file().rsplit("../").next().unwrap_or_default();
    format!("{file}:{}", site.line())
}

fn heading(outcome: &Outcome) -> [String; 2] {
    [
        outcome.experiment.machine.cores.to_string(),
        name(outcome.experiment.system),
    ]
}

fn totals(outcomes: &[Outcome]) -> Table {
    let mut table = Table::new([
        "cores",
        "system",
        "atomics",
        "transfers",
        "cross-socket",
        "false sharing",
        "hottest line",
        "modelled M locks/s",
    ]);
    for outcome in outcomes {
        let Counts {
            atomics,
            transfers,
            cross_socket,
            false_sharing,
            ..
        } = outcome.report.counts;
        let counts =
            [atomics, transfers, cross_socket, false_sharing].map(|count| per_lock(outcome, count));
        let rest = [
            percent(outcome, outcome.report.hottest()),
            format!("{:.1}", outcome.throughput()),
        ];
        table.row(heading(outcome).into_iter().chain(counts).chain(rest));
    }
    table
}

fn structures(outcomes: &[Outcome]) -> Table {
    let mut table = Table::new(["cores", "system", "transfers by structure"]);
    for outcome in outcomes
        .iter()
        .filter(|outcome| !outcome.report.lines.is_empty())
    {
        let mut sums = BTreeMap::new();
        for line in &outcome.report.lines {
            *sums.entry(line.structure).or_default() += line.transfers;
        }
        let mut sums: Vec<_> = sums.into_iter().collect();
        sums.sort_by_key(|&(_, transfers)| std::cmp::Reverse(transfers));
        let parts: Vec<_> = (sums.into_iter())
            .map(|(structure, transfers)| format!("{structure} {}", per_lock(outcome, transfers)))
            .collect();
        table.row(heading(outcome).into_iter().chain([parts.join(", ")]));
    }
    table
}

fn hottest(outcomes: &[Outcome], lines: usize) -> Table {
    let mut table = Table::new([
        "cores",
        "system",
        "hottest lines",
        "moves",
        "share",
        "moved most often at",
    ]);
    for outcome in outcomes {
        for line in outcome.report.lines.iter().take(lines) {
            table.row(heading(outcome).into_iter().chain([
                format!("{} #{}", line.structure, line.line),
                line.transfers.to_string(),
                percent(outcome, line.transfers),
                site(line.site),
            ]));
        }
    }
    table
}

/// All that is printed about one workload.
pub fn section(workload: Workload, outcomes: &[Outcome], lines: usize) -> String {
    let mut text = format!("\n{}: {}\n", name(workload), workload.shape());
    for table in [
        totals(outcomes),
        structures(outcomes),
        hottest(outcomes, lines),
    ] {
        if !table.rows().is_empty() {
            _ = write!(text, "\n{table}");
        }
    }
    text
}

/// Draws one workload's throughput against the cores.
pub fn plot(workload: Workload, outcomes: &[Outcome], directory: &Path) -> Result<()> {
    let title = format!("Modelled throughput: {}", workload.shape());
    let mut plot = Plot::lines(&title, "virtual cores", "modelled million locks a second")
        .log_x()
        .log_y();
    let fewest =
        |a: &Outcome, b: &Outcome| a.experiment.machine.cores == b.experiment.machine.cores;
    for first in outcomes.chunk_by(fewest).next().unwrap_or_default() {
        let system = first.experiment.system;
        let points = (outcomes.iter())
            .filter(|outcome| outcome.experiment.system == system)
            .map(|outcome| {
                (
                    outcome.experiment.machine.cores as f64,
                    outcome.throughput(),
                )
            });
        plot = match system {
            System::Fine | System::Dynamic => plot.series(&name(system), points),
            // The variants often lie right on top of those.
            _ => plot.dashed(&name(system), points),
        };
    }
    plot.save(&directory.join(format!("coherence-{}.svg", name(workload))))
}

#[derive(serde::Serialize)]
struct Record {
    workload: String,
    system: String,
    cores: usize,
    sockets: usize,
    locks: u64,
    atomics: u64,
    transfers: u64,
    cross_socket: u64,
    false_sharing: u64,
    cold_misses: u64,
    hottest_line: u64,
    modelled_million_locks_per_second: f64,
}

/// Writes the exact counts.
pub fn save(outcomes: &[Outcome], path: &Path) -> Result<()> {
    let write = || -> Result<()> {
        let mut file = csv::Writer::from_path(path)?;
        for outcome @ Outcome { experiment, report } in outcomes {
            file.serialize(Record {
                workload: name(experiment.workload),
                system: name(experiment.system),
                cores: experiment.machine.cores,
                sockets: experiment.machine.sockets,
                locks: outcome.locks(),
                atomics: report.counts.atomics,
                transfers: report.counts.transfers,
                cross_socket: report.counts.cross_socket,
                false_sharing: report.counts.false_sharing,
                cold_misses: report.counts.cold_misses,
                hottest_line: report.hottest(),
                modelled_million_locks_per_second: outcome.throughput(),
            })?;
        }
        Ok(file.flush()?)
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}
