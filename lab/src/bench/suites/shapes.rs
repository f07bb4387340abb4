//! Speed on each named shape of transaction.

use anyhow::Result;
use grainlock_shapes::{Pages, Workload};

use super::Suite;
use super::contest::{self, Contest};
use super::speed_targets::threads;
use crate::bench::machine::Machine;
use crate::bench::report::{Bound, Report, Section, Target};
use crate::bench::systems::Kind::{self, *};
use crate::bench::{Args, name};
use crate::plot::Plot;

/// The least geometric mean of grainlock's speed against each peer.
const MEANS: [(Kind, f64); 2] = [(MutexMap, 1.1), (NoxuTxn, 2.75)];
/// The least speed of dynamic granularity against fine, on every shape.
const DYNAMIC: f64 = 0.9;
/// Shapes in one plot, so that their names fit.
const PLOTTED: usize = 5;

pub fn run(args: &Args, machine: &Machine, report: &mut Report<'_>) -> Result<()> {
    let suite = Suite::Shapes;
    let systems = args.systems(&[Grainlock, Dynamic, MutexMap, NoxuTxn]);
    let contests = contest::run(
        suite,
        args,
        machine,
        &args.shapes(),
        &systems,
        args.rounds(5),
    )?;
    for contest in &contests {
        contest.record(suite, report);
    }
    let shown: Vec<_> = contests.iter().collect();
    let table = contest::table(suite, &systems, &shown, &contests, report);
    let judged = contest::judged(&contests);
    report.sections.push(Section {
        title: name(suite),
        caption: format!(
            "The time of {}, and its speed against each other system; under 1 it loses.",
            name(systems[0])
        ),
        table,
        plots: plots(&judged, &systems),
    });
    report
        .targets
        .extend(judged.iter().flat_map(|contest| targets(contest)));
    report.targets.extend(means(&judged));
    Ok(())
}

fn targets(contest: &Contest) -> impl Iterator<Item = Target> {
    let Workload {
        name: case,
        least,
        shape,
    } = &contest.workload;
    // noxu-txn locks no pages, and a handle for each costs more than its whole lock.
    let ahead = (shape.pages != Pages::Handles).then_some((Grainlock, NoxuTxn, 1.0));
    let goals = [
        Some((Grainlock, MutexMap, *least)),
        ahead,
        Some((Dynamic, Grainlock, DYNAMIC)),
    ];
    goals
        .into_iter()
        .flatten()
        .filter_map(move |(ours, other, least)| {
            let what = format!(
                "shape {case}, {}: speed of {} against {}",
                threads(contest.seating.threads),
                name(ours),
                name(other),
            );
            Some(Target::new(
                what,
                Bound::AtLeast(least),
                contest.speed(ours, other)?,
            ))
        })
}

/// The means are judged only if every named shape ran, on one thread and on two.
fn means(judged: &[&Contest]) -> Vec<Target> {
    let of = |workload| {
        judged
            .iter()
            .copied()
            .filter(move |c| c.workload == workload)
    };
    let named: Vec<_> = Workload::named().flat_map(of).collect();
    if named.len() != 2 * Workload::named().count() {
        return Vec::new();
    }
    let target = |(other, least)| {
        let what = format!(
            "shapes: geometric mean speed of grainlock against {}",
            name(other)
        );
        let mean = contest::mean(named.iter().copied(), Grainlock, other)?;
        Some(Target::new(what, Bound::AtLeast(least), mean))
    };
    MEANS.into_iter().filter_map(target).collect()
}

fn plots(contests: &[&Contest], systems: &[Kind]) -> Vec<Plot> {
    if systems.len() < 2 {
        return Vec::new();
    }
    let mut sorted = contests.to_vec();
    sorted.sort_by_key(|contest| contest.seating.threads);
    let plot = |contests: &[&Contest]| {
        let title = format!("shapes, {}", threads(contests[0].seating.threads));
        let label = format!("speed of {} against each", name(systems[0]));
        let bars = Plot::bars(
            &title,
            &label,
            contests.iter().map(|c| c.workload.name.clone()),
        );
        systems[1..].iter().fold(bars, |bars, &other| {
            bars.values(
                &name(other),
                contests.iter().filter_map(|c| c.speed(systems[0], other)),
            )
        })
    };
    (sorted.chunk_by(|a, b| a.seating.threads == b.seating.threads))
        .flat_map(|contests| contests.chunks(PLOTTED))
        .map(plot)
        .collect()
}
