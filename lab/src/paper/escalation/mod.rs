//! `grainlock-lab paper escalation`: experiments 2 to 4 of "A Formal Approach to Lock
//! Escalation", in virtual time.

mod claims;
mod model;

use std::cmp::Reverse;
use std::collections::HashMap;
use std::fmt::Write;
use std::io::Write as _;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result};

use self::model::{Ending, Outcome, Point, Policy};
use crate::output::{self, Out};
use crate::plot::Plot;
use crate::sim;
use crate::table::Table;

const CLIENTS: [u32; 12] = [1, 2, 4, 8, 16, 32, 64, 128, 256, 512, 1024, 2048];
const BUDGETS: [u32; 5] = [1000, 3000, 10_000, 30_000, 100_000];
const PAPER_COMMITS: u32 = 10_000;

/// Arguments of `grainlock-lab paper escalation`.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// Commits in each run.
    #[arg(long, default_value_t = 500, value_parser = clap::value_parser!(u32).range(1..))]
    commits: u32,
    /// Run the paper's full length, 10,000 commits.
    #[arg(long, conflicts_with = "commits")]
    full: bool,
    /// Run only this experiment.
    #[arg(long, value_parser = clap::value_parser!(u8).range(2..=4))]
    experiment: Option<u8>,
    /// Seed of the workload.
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Directory for the plots and the table of all runs.
    #[arg(long, default_value = "lab-out")]
    out: PathBuf,
}

type Runs = HashMap<Point, Outcome>;

/// One of the paper's figures: curves over a common axis.
struct Figure {
    experiment: u8,
    title: String,
    file: String,
    axis: &'static str,
    x: fn(&Point) -> u32,
    curves: Vec<(String, Vec<Point>)>,
}

/// Something to tabulate and plot for each figure.
struct Measure {
    file: &'static str,
    label: &'static str,
    logarithmic: bool,
    of: fn(&Outcome) -> f64,
}

const MEASURES: [Measure; 3] = [
    Measure {
        file: "throughput",
        label: "commits a second",
        logarithmic: false,
        of: Outcome::throughput,
    },
    Measure {
        file: "aborts",
        label: "aborts per commit",
        logarithmic: true,
        of: Outcome::aborts_per_commit,
    },
    Measure {
        file: "response",
        label: "mean response time, s",
        logarithmic: true,
        of: Outcome::response,
    },
];

/// Runs the experiments, prints their tables and the paper's claims, and writes the plots.
pub fn run(args: Args) -> Result<ExitCode> {
    output::prepare(&args.out)?;
    let commits = if args.full {
        PAPER_COMMITS
    } else {
        args.commits
    };
    writeln!(Out, "Virtual time, {commits} commits a run.")?;
    writeln!(
        Out,
        "halt: no commit for {:?}. *: collapsed, and was cut short.",
        model::HALT
    )?;
    let mut figures = Vec::from(figures());
    figures.retain(|figure| args.experiment.is_none_or(|only| only == figure.experiment));
    let curves = figures.iter().flat_map(|figure| &figure.curves);
    let mut points: Vec<_> = curves.flat_map(|curve| curve.1.iter().copied()).collect();
    // The slowest runs start first, so that no core is left with one at the end.
    points.sort_by_key(|it| Reverse((it.clients, it.policy as u8, it.budget, it.writers)));
    points.dedup();
    let simulate = |&point: &Point| model::simulate(point, commits, args.seed);
    let outcomes = sim::sweep("Escalation", &points, simulate)?;
    let runs: Runs = points.into_iter().zip(outcomes).collect();
    for figure in &figures {
        for measure in &MEASURES {
            write!(
                Out,
                "\n{}: {}\n{}",
                figure.title,
                measure.label,
                figure.table(measure, &runs)
            )?;
            figure.plot(measure, &runs, &args.out)?;
        }
    }
    write!(Out, "\nThe paper's claims\n{}", claims::table(&runs))?;
    let path = args.out.join("escalation.csv");
    std::fs::write(&path, csv(&runs)?)
        .with_context(|| format!("cannot write {}", path.display()))?;
    writeln!(Out, "\nWrote {} and the plots beside it", path.display())?;
    Ok(ExitCode::SUCCESS)
}

/// A policy with one budget, at every number of clients.
fn curve(policy: Policy, budget: u32, writers: u32) -> Vec<Point> {
    CLIENTS
        .map(|clients| Point {
            policy,
            budget,
            clients,
            writers,
        })
        .into()
}

/// A policy with 512 clients, at every budget.
fn budget_curve(policy: Policy) -> Vec<Point> {
    BUDGETS
        .map(|budget| Point {
            policy,
            budget,
            clients: 512,
            writers: 20,
        })
        .into()
}

fn figures() -> [Figure; 4] {
    let by_clients = |writers| Figure {
        experiment: 2,
        title: format!("Experiment 2, 1,000 locks, {writers}% writers"),
        file: format!("2-writers-{writers}"),
        axis: "clients",
        x: |point| point.clients,
        curves: Policy::ALL
            .map(|policy| (policy.name().into(), curve(policy, 1000, writers)))
            .into(),
    };
    let by_budget = Figure {
        experiment: 3,
        title: "Experiment 3, 512 clients, 20% writers".into(),
        file: "3".into(),
        axis: "locks",
        x: |point| point.budget,
        curves: Policy::ALL
            .map(|policy| (policy.name().into(), budget_curve(policy)))
            .into(),
    };
    let rivals = [
        (Policy::Adaptive, 1000),
        (Policy::Global, 10_000),
        (Policy::Adaptive, 10_000),
        (Policy::Global, 100_000),
    ];
    let tenth = Figure {
        experiment: 4,
        title: "Experiment 4, 20% writers".into(),
        file: "4".into(),
        curves: rivals
            .map(|(policy, budget)| {
                (
                    format!("{}-{budget}", policy.name()),
                    curve(policy, budget, 20),
                )
            })
            .into(),
        ..by_clients(20)
    };
    [by_clients(20), by_clients(80), by_budget, tenth]
}

impl Figure {
    fn table(&self, measure: &Measure, runs: &Runs) -> Table {
        let names = self.curves.iter().map(|curve| curve.0.as_str());
        let mut table = Table::new([self.axis].into_iter().chain(names));
        for (row, point) in self.curves[0].1.iter().enumerate() {
            let cells = self.curves.iter().map(|curve| {
                let outcome: &Outcome = &runs[&curve.1[row]];
                match outcome.ending {
                    Ending::Completed => format!("{:.2}", (measure.of)(outcome)),
                    Ending::CutShort if outcome.totals.commits == 0 => "-*".into(),
                    Ending::CutShort => format!("{:.2}*", (measure.of)(outcome)),
                    Ending::Halted => "halt".into(),
                }
            });
            table.row([(self.x)(point).to_string()].into_iter().chain(cells));
        }
        table
    }

    fn plot(&self, measure: &Measure, runs: &Runs, out: &Path) -> Result<()> {
        let mut plot = Plot::lines(&self.title, self.axis, measure.label).log_x();
        if measure.logarithmic {
            plot = plot.log_y();
        }
        for (name, points) in &self.curves {
            let place = |point| (f64::from((self.x)(point)), (measure.of)(&runs[point]));
            plot = plot.series(name, points.iter().map(place));
        }
        plot.save(&out.join(format!("escalation-{}-{}.svg", self.file, measure.file)))
    }
}

fn csv(runs: &Runs) -> Result<String> {
    let mut text: String = "writers,budget,policy,clients,ending,seconds,commits,aborts,throughput,\
        useful_throughput,response,waits,deadlocks,escalations,semi_escalations,meta_locks,reliefs\n"
        .into();
    let mut sorted: Vec<_> = runs.iter().collect();
    sorted.sort_by_key(|(point, _)| {
        (
            point.writers,
            point.budget,
            point.policy as u8,
            point.clients,
        )
    });
    for (point, outcome) in sorted {
        let Outcome {
            ending,
            elapsed,
            totals,
            stats,
        } = outcome;
        writeln!(
            text,
            "{},{},{},{},{ending:?},{:.1},{},{},{:.3},{:.3},{:.2},{},{},{},{},{},{}",
            point.writers,
            point.budget,
            point.policy.name(),
            point.clients,
            elapsed.as_secs_f64(),
            totals.commits,
            totals.aborts,
            outcome.throughput(),
            outcome.useful_throughput(),
            outcome.response(),
            stats.waits,
            stats.deadlocks,
            stats.escalations,
            stats.semi_escalations,
            stats.meta_locks,
            stats.reliefs,
        )?;
    }
    Ok(text)
}
