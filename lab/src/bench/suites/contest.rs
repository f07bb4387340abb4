//! Systems side by side on one shape: what the suites of shapes and of mixtures share.

use anyhow::Result;
use grainlock_shapes::Workload;

use super::Suite;
use super::case::{self, Seating};
use crate::bench::machine::Machine;
use crate::bench::progress::Progress;
use crate::bench::replay::Replay;
use crate::bench::report::{Report, Subject, figure, percent, ratio};
use crate::bench::samples::Samples;
use crate::bench::systems::Kind;
use crate::bench::{Args, name};
use crate::table::Table;

const THREADS: [usize; 2] = [1, 2];

/// A workload on one set of threads, with each system's nanoseconds a lock.
pub struct Contest {
    pub workload: Workload,
    pub seating: Seating,
    times: Vec<(Kind, Samples)>,
}

impl Contest {
    /// The speed of `ours` against `other`, if both ran: the median of the rounds' ratios.
    pub fn speed(&self, ours: Kind, other: Kind) -> Option<f64> {
        self.speeds(ours, other).map(|speeds| speeds.median())
    }

    /// The same in each round.
    pub fn speeds(&self, ours: Kind, other: Kind) -> Option<Samples> {
        let time = |system| self.times.iter().find(|(kind, _)| *kind == system);
        Some(time(other)?.1.over(&time(ours)?.1))
    }

    /// The first system's speed against each of the others.
    pub fn ratios(&self) -> impl Iterator<Item = Samples> {
        let first = &self.times[0].1;
        (self.times[1..].iter()).map(|(_, time)| time.over(first))
    }

    /// Adds its figures to the JSON and CSV.
    pub fn record(&self, suite: Suite, report: &mut Report<'_>) {
        for (system, time) in &self.times {
            let subject = Subject {
                suite: name(suite),
                case: self.workload.name.clone(),
                system: Some(name(*system)),
                threads: self.seating.threads,
                placement: self.seating.pinned(),
                size: Some(self.workload.shape.rows),
            };
            report.record(&subject, "ns_per_lock", time.clone());
            report.record(&subject, "ratio", time.over(&self.times[0].1));
        }
    }
}

/// Measures every workload on every set of threads. The systems take turns within a round, and a
/// different one starts each round.
pub fn run(
    suite: Suite,
    args: &Args,
    machine: &Machine,
    workloads: &[Workload],
    systems: &[Kind],
    rounds: usize,
) -> Result<Vec<Contest>> {
    let seatings = case::seatings(args, machine, &THREADS);
    let mut progress = Progress::new(suite, workloads.len() * seatings.len());
    let mut contests = Vec::new();
    for workload in workloads {
        for seating in &seatings {
            progress.step(&workload.name);
            let replay = Replay {
                shape: workload.shape,
                threads: seating.threads,
                cpus: &seating.cpus,
                length: args.length(),
            };
            let sample = replay.prepare(systems)?;
            let mut times: Vec<_> = systems
                .iter()
                .map(|&kind| (kind, Samples::default()))
                .collect();
            for round in 0..rounds {
                for turn in 0..systems.len() {
                    let index = (round + turn) % systems.len();
                    times[index].1.push(sample(index)?);
                }
            }
            contests.push(Contest {
                workload: workload.clone(),
                seating: seating.clone(),
                times,
            });
        }
    }
    Ok(contests)
}

/// The geometric mean of the speeds of `ours` against `other`, if both ran.
pub fn mean<'a>(
    contests: impl IntoIterator<Item = &'a Contest>,
    ours: Kind,
    other: Kind,
) -> Option<f64> {
    let logs = contests
        .into_iter()
        .map(|c| c.speed(ours, other).map(f64::ln));
    let logs = logs.collect::<Option<Vec<_>>>()?;
    Some((logs.iter().sum::<f64>() / logs.len() as f64).exp())
}

/// A row for each of `shown`, and one for the geometric means of `all`, which it also records.
pub fn table(
    suite: Suite,
    systems: &[Kind],
    shown: &[&Contest],
    all: &[Contest],
    report: &mut Report<'_>,
) -> Table {
    let columns = ["case", "threads", "placement", "ns/lock", "spread"].map(String::from);
    let others = systems[1..].iter().copied().map(name);
    let mut table = Table::new(
        columns
            .into_iter()
            .chain(others)
            .chain(["transactions".into()]),
    );
    for contest in shown {
        let time = &contest.times[0].1;
        let mut cells = vec![
            contest.workload.name.clone(),
            contest.seating.threads.to_string(),
            contest
                .seating
                .pinned()
                .unwrap_or_else(|| "unpinned".into()),
            figure(time.median()),
            percent(time.spread()),
        ];
        cells.extend(contest.ratios().map(|ratios| ratio(&ratios)));
        cells.push(format!("of {}", contest.workload.shape));
        table.row(cells);
    }
    let mut cells = ["geometric mean", "", "", "", ""]
        .map(String::from)
        .to_vec();
    for &other in &systems[1..] {
        let subject = Subject {
            suite: name(suite),
            case: "geometric-mean".into(),
            system: Some(name(other)),
            threads: all.iter().map(|c| c.seating.threads).max().unwrap_or(0),
            placement: None,
            size: None,
        };
        let mean = mean(all, systems[0], other).unwrap_or(f64::NAN);
        cells.push(figure(report.record(&subject, "mean_ratio", mean)) + "x");
    }
    table.row(cells);
    table
}

/// The contests that targets are about: one thread and two, in the first placement.
pub fn judged(contests: &[Contest]) -> Vec<&Contest> {
    let is_judged = |contest: &&Contest| {
        THREADS.contains(&contest.seating.threads)
            && contest.seating.placement == contests[0].seating.placement
    };
    contests.iter().filter(is_judged).collect()
}
