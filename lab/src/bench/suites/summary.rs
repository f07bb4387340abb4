//! The first thing in the report: one system against each peer, over all the shapes that ran.

use super::contest::{self, Contest};
use super::speed_targets::threads;
use crate::bench::name;
use crate::bench::report::{Section, figure, ratio};
use crate::bench::samples::Samples;
use crate::bench::systems::{Family, Kind};
use crate::plot::Plot;
use crate::table::Table;

/// The first of `systems` against the others, unless there is nothing to compare.
pub fn section(contests: &[Contest], systems: &[Kind]) -> Option<Section> {
    let (&first, others) = systems.split_first()?;
    let mut others = others.to_vec();
    let order = [
        Family::Manager,
        Family::Baseline,
        Family::Ours,
        Family::Variant,
    ];
    others.sort_by_key(|kind| order.iter().position(|&it| it == kind.family()));
    let mut table = Table::new([
        "against",
        "kind",
        "mean",
        "worst",
        "worst case",
        "wins",
        "ties",
        "losses",
    ]);
    for &other in &others {
        let speeds = contests
            .iter()
            .map(|it| Some((it.speeds(first, other)?, it)));
        let speeds = speeds.collect::<Option<Vec<_>>>()?;
        let (least, worst) =
            (speeds.iter()).min_by(|a, b| a.0.median().total_cmp(&b.0.median()))?;
        let count = |test: fn(&Samples) -> bool| speeds.iter().filter(|it| test(&it.0)).count();
        table.row([
            name(other),
            other.family().name().into(),
            figure(contest::mean(contests, first, other)?) + "x",
            ratio(least),
            format!(
                "{}, {}",
                worst.workload.name,
                threads(worst.seating.threads)
            ),
            count(|it| !it.is_tie() && it.median() > 1.0).to_string(),
            count(Samples::is_tie).to_string(),
            count(|it| !it.is_tie() && it.median() < 1.0).to_string(),
        ]);
    }
    let peers: Vec<_> = others.iter().copied().filter(|it| !it.is_ours()).collect();
    (!others.is_empty()).then(|| Section {
        title: "summary".into(),
        caption: format!(
            "The speed of {} over each peer's, in {} cases: each shape of transaction on each number\n\
             of threads. Over 1 it is faster. The legend at the end defines the systems and columns.",
            name(first),
            contests.len(),
        ),
        table,
        plots: plots("all shapes", contests, first, &peers),
    })
}

/// For each set of threads, a row of dots for each shape.
pub fn plots(title: &str, contests: &[Contest], first: Kind, others: &[Kind]) -> Vec<Plot> {
    let seating = |contest: &Contest| (contest.seating.threads, contest.seating.pinned());
    let mut sorted: Vec<_> = contests.iter().filter(|_| !others.is_empty()).collect();
    sorted.sort_by_key(|contest| seating(contest));
    let plot = |contests: &[&Contest]| {
        let title = format!("{title}, {}", threads(contests[0].seating.threads));
        let label = format!(
            "speed of {0} over the other's; right of the line, {0} is faster",
            name(first)
        );
        let rows = Plot::dots(&title, &label, contests.iter().map(|it| &it.workload.name));
        others.iter().fold(rows, |rows, &other| {
            let speeds = contests.iter().filter_map(|it| it.speeds(first, other));
            let points = (0..).map(f64::from).zip(speeds.map(|it| it.quartiles()));
            rows.spread(&name(other), other.family() == Family::Baseline, points)
        })
    };
    sorted
        .chunk_by(|a, b| seating(a) == seating(b))
        .map(plot)
        .collect()
}
