//! The worst speeds over seeded mixtures of the shapes' features.

use anyhow::Result;

use super::Suite;
use super::contest::{self, Contest};
use crate::bench::machine::Machine;
use crate::bench::report::{Bound, Report, Section, Target};
use crate::bench::systems::Kind::{self, *};
use crate::bench::{Args, name};

/// Cases shown for each system that the first is compared with.
const WORST: usize = 5;

pub fn run(args: &Args, machine: &Machine, report: &mut Report<'_>) -> Result<()> {
    let suite = Suite::Mixtures;
    let systems = args.systems(&[Grainlock, MutexMap, NoxuTxn]);
    let contests = contest::run(
        suite,
        args,
        machine,
        &args.mixtures(),
        &systems,
        Suite::Mixtures.rounds(args),
    )?;
    for contest in &contests {
        contest.record(suite, report);
    }
    let shown = shown(&contests, &systems);
    let table = contest::table(suite, &systems, &shown, &contests, report);
    report.sections.push(Section {
        title: name(suite),
        caption: format!(
            "The time of {}, and its speed against each other system: the worst {} of {} cases,\n\
             and the mean of all. `--shapes CASE` runs one again.",
            name(systems[0]),
            shown.len(),
            contests.len(),
        ),
        table,
        plots: Vec::new(),
    });
    let judged = contest::judged(&contests);
    report.targets.extend(
        [MutexMap, NoxuTxn]
            .into_iter()
            .filter_map(|peer| target(&judged, peer)),
    );
    Ok(())
}

/// The contests in which both ran, from the worst for `ours` to the best.
fn ranked<'a>(
    contests: impl IntoIterator<Item = &'a Contest>,
    ours: Kind,
    other: Kind,
) -> Vec<(f64, &'a Contest)> {
    let rated = contests
        .into_iter()
        .filter_map(|c| Some((c.speed(ours, other)?, c)));
    let mut ranked: Vec<_> = rated.collect();
    ranked.sort_by(|a, b| a.0.total_cmp(&b.0));
    ranked
}

/// The worst cases against each other system, or every case if there is no other.
fn shown<'a>(contests: &'a [Contest], systems: &[Kind]) -> Vec<&'a Contest> {
    if systems.len() < 2 {
        return contests.iter().collect();
    }
    let mut shown = Vec::<&Contest>::new();
    for &other in &systems[1..] {
        for (_, contest) in ranked(contests, systems[0], other).into_iter().take(WORST) {
            if !shown.iter().any(|&seen| std::ptr::eq(seen, contest)) {
                shown.push(contest);
            }
        }
    }
    shown
}

fn target(judged: &[&Contest], peer: Kind) -> Option<Target> {
    let (speed, worst) = *ranked(judged.iter().copied(), Grainlock, peer).first()?;
    let least = if peer == MutexMap {
        worst.workload.least
    } else {
        1.0
    };
    let what = format!("mixtures: worst speed of grainlock against {}", name(peer));
    Some(Target::new(what, Bound::AtLeast(least), speed))
}
