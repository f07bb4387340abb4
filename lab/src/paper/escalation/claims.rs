//! What the paper says, beside what the runs show.

use super::model::{Ending, Outcome, Point, Policy};
use super::{Runs, budget_curve, curve};
use crate::table::Table;

/// The claims for which the runs were made.
pub fn table(runs: &Runs) -> Table {
    let mut table = Table::new(["claim", "paper", "measured"]);
    let mut claim = |text: &str, paper: &str, measured: Option<String>| {
        if let Some(measured) = measured {
            table.row([text, paper, &measured]);
        }
    };
    let thousand = |policy| outcomes(runs, curve(policy, 1000, 20));
    claim(
        "1,000 locks: none halts at",
        "8 clients",
        thousand(Policy::None).map(|curve| {
            match curve.iter().find(|run| run.1.ending == Ending::Halted) {
                Some((point, _)) => format!("{} clients", point.clients),
                None => "no halt".into(),
            }
        }),
    );
    for (policy, paper) in [
        (Policy::None, "4"),
        (Policy::Letf, "32"),
        (Policy::Let, "64"),
        (Policy::Global, "128"),
    ] {
        claim(
            &format!("{} falls below serial throughput beyond", policy.name()),
            &format!("{paper} clients"),
            thousand(policy).map(|curve| collapse(&curve)),
        );
    }
    claim(
        "adaptive at 2,048 clients, over serial",
        "1.22",
        thousand(Policy::Adaptive).map(|curve| {
            let serial = curve[0].1;
            let last = curve[curve.len() - 1].1;
            let useful = last.useful_throughput() / serial.useful_throughput();
            format!(
                "{:.2} ({useful:.2} by records)",
                last.throughput() / serial.throughput()
            )
        }),
    );
    for (policy, paper) in [
        (Policy::Adaptive, "insensitive"),
        (Policy::Global, "sensitive"),
    ] {
        claim(
            &format!("{} with 1,000 locks, over 100,000", policy.name()),
            paper,
            outcomes(runs, budget_curve(policy)).map(|curve| {
                format!(
                    "{:.2}",
                    curve[0].1.throughput() / curve[curve.len() - 1].1.throughput()
                )
            }),
        );
    }
    for budget in [1000, 10_000] {
        claim(
            &format!("adaptive-{budget} over global-{}", 10 * budget),
            "about 1",
            outcomes(runs, curve(Policy::Adaptive, budget, 20))
                .zip(outcomes(runs, curve(Policy::Global, 10 * budget, 20)))
                .map(|(adaptive, global)| worst_ratio(&adaptive, &global)),
        );
    }
    table
}

type Run<'a> = (Point, &'a Outcome);

/// A whole curve, if all of it was run.
fn outcomes(runs: &Runs, points: Vec<Point>) -> Option<Vec<Run<'_>>> {
    points
        .into_iter()
        .map(|point| Some((point, runs.get(&point)?)))
        .collect()
}

/// The last number of clients before throughput first falls below that of one client.
fn collapse(curve: &[Run<'_>]) -> String {
    let serial = curve[0].1.throughput();
    match curve
        .windows(2)
        .find(|pair| pair[1].1.throughput() < serial)
    {
        Some(pair) => format!("{} clients", pair[0].0.clients),
        None => "never".into(),
    }
}

/// The least ratio of the throughputs of two curves, and where it is.
fn worst_ratio(over: &[Run<'_>], under: &[Run<'_>]) -> String {
    let ratios = (over.iter().zip(under))
        .filter(|(_, under)| under.1.throughput() > 0.0)
        .map(|(over, under)| (over.1.throughput() / under.1.throughput(), over.0.clients));
    match ratios.min_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((ratio, clients)) => format!("at least {ratio:.2} (at {clients} clients)"),
        None => "global always halts".into(),
    }
}
