//! `grainlock-lab paper granularity`: the study of "A Dynamic Granularity Locking Protocol for
//! Tree-Structured Databases", in virtual time.

mod model;
mod protocol;

use std::io::Write as _;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Result;

use self::model::{Outcome, Point};
use self::protocol::Protocol;
use crate::output::{self, Out};
use crate::plot::Plot;
use crate::sim;
use crate::table::Table;

const WRITE_PERCENTS: [u32; 3] = [100, 80, 20];
const LOADS: [f64; 10] = [0.01, 2.0, 4.0, 7.0, 10.0, 11.1, 14.0, 16.0, 18.0, 20.0];
/// How many of them get a plot of their own, in which small differences show.
const LIGHT_LOADS: usize = 6;

/// Every response time that the paper's text states: the percentage of writes, the load, and
/// milliseconds for the first three of [`Protocol::ALL`].
const PAPER: [(u32, f64, [f64; 3]); 8] = [
    (100, 0.01, [73.8, 65.6, 64.0]),
    (100, 4.0, [76.0, 67.3, 66.8]),
    (100, 10.0, [125.6, 122.7, 122.0]),
    (100, 20.0, [2192.0, 6810.0, 2522.0]),
    (80, 0.01, [63.0, 54.66, 53.1]),
    (80, 11.1, [95.0, 97.85, 97.16]),
    (20, 0.01, [28.06, 19.78, 18.2]),
    (20, 20.0, [32.11, 25.8, 24.71]),
];

/// Arguments of `grainlock-lab paper granularity`.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// Transactions in each run.
    #[arg(long, default_value_t = 2000, value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    transactions: u32,
    /// Seed of the workload.
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Directory for the plots.
    #[arg(long, default_value = "lab-out")]
    out: PathBuf,
}

/// The runs at one load, in the order of [`Protocol::ALL`].
type Row<'a> = &'a [(Point, Outcome)];

/// Runs the study, prints its tables and writes its plots.
pub fn run(args: Args) -> Result<ExitCode> {
    output::prepare(&args.out)?;
    writeln!(
        Out,
        "Virtual time, {} transactions a run. Load is arrivals a second.",
        args.transactions
    )?;
    for write_percent in WRITE_PERCENTS {
        let point = |load, protocol| Point {
            protocol,
            write_percent,
            load,
            transactions: args.transactions,
            seed: args.seed,
        };
        let points: Vec<_> = (LOADS.into_iter())
            .flat_map(|load| Protocol::ALL.map(|protocol| point(load, protocol)))
            .collect();
        let title = format!("{write_percent}% writes");
        let outcomes = sim::sweep(&title, &points, model::simulate)?;
        let runs: Vec<_> = points.into_iter().zip(outcomes).collect();
        let rows: Vec<_> = runs.chunks(Protocol::ALL.len()).collect();

        write!(
            Out,
            "\n{title}: mean response time in ms\n{}",
            responses(&rows)
        )?;
        if runs.iter().any(|(point, _)| point.is_overloaded()) {
            writeln!(
                Out,
                "* More than the database disk can serve: the mean grows with the run's length."
            )?;
        }
        writeln!(
            Out,
            "\n{title}: per transaction, as fine / coarse / original / ours\n{}",
            causes(&rows)
        )?;
        for (suffix, rows) in [("", &rows[..]), ("-light", &rows[..LIGHT_LOADS])] {
            let file = format!("granularity-{write_percent}{suffix}.svg");
            plot(&title, rows, &args.out.join(file))?;
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn paper(point: &Point) -> Option<[f64; 3]> {
    let stated = |row: &&(u32, f64, [f64; 3])| (row.0, row.1) == (point.write_percent, point.load);
    PAPER.iter().find(stated).map(|row| row.2)
}

fn responses(rows: &[Row<'_>]) -> Table {
    let names = Protocol::ALL.map(Protocol::name);
    let papers = ["paper: fine", "coarse", "original"];
    let mut table = Table::new(["load"].into_iter().chain(names).chain(papers));
    for row in rows {
        let point = &row[0].0;
        let load = format!(
            "{}{}",
            point.load,
            if point.is_overloaded() { "*" } else { "" }
        );
        let measured = row.iter().map(|(_, outcome)| outcome.response_ms);
        let times = measured.chain(paper(point).into_iter().flatten());
        table.row([load].into_iter().chain(times.map(|ms| format!("{ms:.1}"))));
    }
    table
}

fn causes(rows: &[Row<'_>]) -> Table {
    let mut table = Table::new([
        "load",
        "locking ms",
        "waits",
        "deadlocks",
        "push-downs (ours)",
    ]);
    for row in rows {
        let each = |figure: fn(&Outcome) -> f64| {
            let cells = row
                .iter()
                .map(|(_, outcome)| format!("{:.2}", figure(outcome)));
            cells.collect::<Vec<String>>().join(" / ")
        };
        table.row([
            row[0].0.load.to_string(),
            each(|outcome| outcome.overhead_ms),
            each(|outcome| outcome.waits),
            each(|outcome| outcome.deadlocks),
            format!("{:.2}", row[row.len() - 1].1.push_downs),
        ]);
    }
    table
}

fn plot(title: &str, rows: &[Row<'_>], path: &Path) -> Result<()> {
    let mut plot = Plot::lines(title, "arrivals a second", "mean response time, virtual ms");
    if rows
        .iter()
        .flat_map(|row| row.iter())
        .any(|run| run.1.response_ms > 500.0)
    {
        plot = plot.log_y();
    }
    for (column, protocol) in Protocol::ALL.into_iter().enumerate() {
        let points = rows
            .iter()
            .map(|row| (row[column].0.load, row[column].1.response_ms));
        plot = plot.series(protocol.name(), points);
    }
    for (column, protocol) in Protocol::ALL[..3].iter().enumerate() {
        let points = rows
            .iter()
            .filter_map(|row| Some((row[0].0.load, paper(&row[0].0)?[column])));
        plot = plot.dashed(&format!("paper: {}", protocol.name()), points);
    }
    plot.save(path)?;
    writeln!(Out, "Wrote {}", path.display())?;
    Ok(())
}
