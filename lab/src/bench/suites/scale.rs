//! Whether time stays linear as queues, wait graphs and covers grow.

use std::time::Duration;

use anyhow::{Context, Result};

use super::{Suite, scenarios};
use crate::bench::machine::Machine;
use crate::bench::progress::Progress;
use crate::bench::report::{Bound, Report, Section, Subject, Target, count, figure, percent};
use crate::bench::samples::Samples;
use crate::bench::systems::Kind;
use crate::bench::{Args, name};
use crate::plot::Plot;
use crate::table::Table;

/// The largest growth exponent that counts as linear. Quadratic time gives 2; cache misses alone
/// lift linear time somewhat above 1.
const LINEAR: f64 = 1.3;

struct Scenario {
    name: &'static str,
    /// What the size counts.
    unit: &'static str,
    sizes: [usize; 3],
    system: Kind,
    /// Whether it uses all CPUs. The others run on one thread and must take linear time.
    parallel: bool,
    run: fn(usize) -> Result<Duration>,
}

const SCENARIOS: [Scenario; 5] = [
    Scenario {
        name: "queue",
        unit: "waiters",
        sizes: [2_000, 10_000, 50_000],
        system: Kind::Grainlock,
        parallel: false,
        run: scenarios::queue,
    },
    Scenario {
        name: "chain",
        unit: "waiters",
        sizes: [125, 500, 2_000],
        system: Kind::Grainlock,
        parallel: false,
        run: scenarios::chain,
    },
    Scenario {
        name: "ladder",
        unit: "rungs",
        sizes: [125, 500, 2_000],
        system: Kind::Grainlock,
        parallel: false,
        run: scenarios::ladder,
    },
    Scenario {
        name: "tasks",
        unit: "tasks",
        sizes: [4_000, 20_000, 100_000],
        system: Kind::Grainlock,
        parallel: true,
        run: scenarios::tasks,
    },
    Scenario {
        name: "push-down",
        unit: "locks",
        sizes: [10_000, 100_000, 1_000_000],
        system: Kind::Dynamic,
        parallel: false,
        run: scenarios::push_down,
    },
];

pub fn run(args: &Args, machine: &Machine, report: &mut Report<'_>) -> Result<()> {
    let steps = SCENARIOS.len() * Suite::Scale.rounds(args) * 3;
    let mut progress = Progress::new(Suite::Scale, steps);
    let mut table = Table::new(["case", "size", "of", "ms", "spread", "ns each", "exponent"]);
    let mut plot = Plot::lines("scale", "size", "milliseconds").log_x().log_y();
    for scenario in &SCENARIOS {
        let sizes = scenario.sizes.map(|size| (size / args.shrink).max(2));
        let mut times: [Samples; 3] = Default::default();
        for _ in 0..Suite::Scale.rounds(args) {
            for (size, samples) in sizes.into_iter().zip(&mut times) {
                let what = format!("{}, {} {}", scenario.name, count(size), scenario.unit);
                progress.step(&what);
                samples.push((scenario.run)(size).context(what)?.as_secs_f64() * 1e3);
            }
        }
        let growth = |to: usize| {
            let time = times[to].median() / times[0].median();
            (sizes[to] > sizes[0]).then(|| time.log(sizes[to] as f64 / sizes[0] as f64))
        };
        let mut points = Vec::new();
        for (turn, (size, samples)) in sizes.into_iter().zip(&times).enumerate() {
            let subject = Subject {
                suite: name(Suite::Scale),
                case: scenario.name.into(),
                system: Some(name(scenario.system)),
                threads: if scenario.parallel {
                    machine.cpus.all().len()
                } else {
                    1
                },
                placement: None,
                size: Some(size),
            };
            let millis = report.record(&subject, "ms", samples.clone());
            table.row([
                scenario.name.into(),
                count(size),
                scenario.unit.into(),
                figure(millis),
                percent(samples.spread()),
                figure(millis * 1e6 / size as f64),
                growth(turn).map_or("-".into(), figure),
            ]);
            points.push((size as f64, samples.quartiles()));
        }
        if let Some(exponent) = growth(2).filter(|_| !scenario.parallel && args.shrink == 1) {
            let what = format!(
                "{}, up to {} {}: growth exponent",
                scenario.name,
                count(sizes[2]),
                scenario.unit
            );
            (report.targets).push(Target::new(what, Bound::AtMost(LINEAR), exponent));
        }
        plot = plot.spread(scenario.name, false, points);
    }
    report.sections.push(Section {
        title: name(Suite::Scale),
        caption: "queue: waiters join and drain through one key. chain: the request that closes a \
                  long cycle.\nladder: a search of 2^size paths. tasks: tokio tasks that all hold \
                  locks at once.\npush-down: a transaction arrives under another's cover. Each \
                  case has checked its outcomes."
            .into(),
        table,
        plots: vec![plot],
    });
    Ok(())
}
