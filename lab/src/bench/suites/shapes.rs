//! Speed on each named shape of transaction.

use anyhow::Result;
use grainlock_shapes::{Pages, Workload};

use super::contest::{self, Contest};
use super::speed_targets::threads;
use super::{Suite, summary};
use crate::bench::machine::Machine;
use crate::bench::report::{Bound, Report, Section, Target};
use crate::bench::systems::Kind::{self, *};
use crate::bench::{Args, name};

/// The least geometric mean of one system's speed against another's.
const MEANS: [(Kind, Kind, f64); 3] = [
    (Grainlock, MutexMap, 1.1),
    (Grainlock, NoxuTxn, 2.75),
    (Portable, Grainlock, 0.8),
];
/// The least speed of dynamic granularity against fine, on every shape.
const DYNAMIC: f64 = 0.9;

pub fn run(args: &Args, machine: &Machine, report: &mut Report<'_>) -> Result<()> {
    let suite = Suite::Shapes;
    let systems = args.systems(&[
        Grainlock,
        Dynamic,
        Portable,
        MutexMap,
        SpinMap,
        NoxuTxn,
        LockDbUnsharded,
        LockDb,
        BerkeleyDbUnsharded,
        BerkeleyDb,
        Rocksdb,
    ]);
    let contests = contest::run(
        suite,
        args,
        machine,
        &args.shapes(),
        &systems,
        Suite::Shapes.rounds(args),
    )?;
    for contest in &contests {
        contest.record(suite, report);
    }
    let shown: Vec<_> = contests.iter().collect();
    let table = contest::table(suite, &systems, &shown, &contests, report);
    let judged = contest::judged(&contests);
    let variants: Vec<_> = systems[1..]
        .iter()
        .copied()
        .filter(|it| it.is_ours())
        .collect();
    report.sections.push(Section {
        title: name(suite),
        caption: format!(
            "The time of {}, and its speed against each other system; under 1 it loses.",
            name(systems[0])
        ),
        table,
        plots: summary::plots("variants", &contests, systems[0], &variants),
    });
    report
        .sections
        .splice(..0, summary::section(&contests, &systems));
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
    let target = |(ours, other, least)| {
        let what = format!(
            "shapes: geometric mean speed of {} against {}",
            name(ours),
            name(other)
        );
        let mean = contest::mean(named.iter().copied(), ours, other)?;
        Some(Target::new(what, Bound::AtLeast(least), mean))
    };
    MEANS.into_iter().filter_map(target).collect()
}
