//! Time a lock, for each workload, system and thread count.

use anyhow::Result;
use clap::ValueEnum;

use super::case::{self, COLUMNS, Case};
use super::{Suite, speed_targets};
use crate::bench::driver::Trial;
use crate::bench::machine::{Counts, EVENTS, Machine};
use crate::bench::report::{Report, Section, figure, percent, ratio};
use crate::bench::samples::Samples;
use crate::bench::systems::{Family, Kind};
use crate::bench::workload::Workload;
use crate::bench::{Args, name};
use crate::plot::Plot;
use crate::table::Table;

#[derive(Default)]
pub struct Speed {
    /// Nanoseconds a lock on each thread.
    pub time: Samples,
    /// Hardware events a lock.
    events: [Samples; EVENTS.len()],
}

impl Speed {
    /// Millions of locks a second, on all `threads` together.
    fn rate(&self, threads: usize) -> Samples {
        self.time.map(|time| threads as f64 * 1e3 / time)
    }
}

pub fn run(args: &Args, machine: &Machine, report: &mut Report<'_>) -> Result<()> {
    let mut all = Workload::value_variants().to_vec();
    all.retain(|&workload| workload != Workload::Custom);
    let mut cases = Vec::new();
    for workload in args.workloads(&all) {
        let threads = workload.threads(machine.cpus.all().len());
        let systems = args.systems(&workload.systems());
        cases.extend(Case::sweep(args, machine, workload, &threads, &systems));
    }
    let count_hardware = machine.no_counters.is_none();
    case::interleave(
        Suite::Throughput,
        args,
        Suite::Throughput.rounds(args),
        &mut cases,
        |trial, speed| {
            measure(
                Trial {
                    count_hardware,
                    ..trial
                },
                speed,
            )
        },
    )?;
    for cases in cases.chunk_by(|a, b| a.workload == b.workload) {
        describe(cases, count_hardware, report);
    }
    report.targets.extend(speed_targets::judge(&cases));
    Ok(())
}

fn measure(trial: Trial<'_>, speed: &mut Speed) -> Result<()> {
    let sample = trial.run(|| ())?;
    let locks = sample.locks as f64;
    let busy = sample.elapsed.as_nanos() as f64 * trial.threads as f64;
    speed.time.push(busy / locks);
    let counts: Option<Vec<Counts>> = sample.shares.iter().map(|share| share.counts).collect();
    if let Some(counts) = counts {
        for (event, samples) in speed.events.iter_mut().enumerate() {
            samples.push(counts.iter().map(|counts| counts[event]).sum::<f64>() / locks);
        }
    }
    Ok(())
}

/// Reports the cases of one workload.
fn describe(cases: &[Case<Speed>], count_hardware: bool, report: &mut Report<'_>) {
    let events: &[&str] = if count_hardware { &EVENTS } else { &[] };
    let figures = ["ns/lock", "spread", "Mlocks/s", "ratio"];
    let mut table = Table::new(COLUMNS.iter().chain(&figures).chain(events));
    for case in cases {
        let first = &case.results[0].1.time;
        for (system, speed) in &case.results {
            let subject = case.subject(Suite::Throughput, *system);
            let mut record =
                |metric: &str, samples| figure(report.record(&subject, metric, samples));
            let mut cells = case.cells(*system);
            cells.extend([
                record("ns_per_lock", speed.time.clone()),
                percent(speed.time.spread()),
                record("million_locks_per_second", speed.rate(case.threads)),
            ]);
            let ratios = speed.time.over(first);
            record("ratio", ratios.clone());
            cells.push(match *system == case.results[0].0 {
                true => "-".into(),
                false => ratio(&ratios),
            });
            for (event, samples) in events.iter().zip(&speed.events) {
                cells.push(record(&format!("{event}_per_lock"), samples.clone()));
            }
            table.row(cells);
        }
    }
    report.sections.push(Section {
        title: name(cases[0].workload),
        caption: format!(
            "A transaction: {}.\nRatio: the speed of {} against that system; under 1 it loses.",
            cases[0].shape,
            name(cases[0].results[0].0),
        ),
        table,
        plots: (cases.chunk_by(|a, b| a.placement == b.placement))
            .flat_map(|cases| {
                let peers = plot(cases, "", |it| !it.is_ours());
                peers
                    .into_iter()
                    .chain(plot(cases, ": variants", Kind::is_ours))
            })
            .collect(),
    });
}

/// Plots the first system and any `wanted` others on one workload and placement: lines for a sweep,
/// bars for one or two counts.
fn plot(cases: &[Case<Speed>], suffix: &str, wanted: fn(Kind) -> bool) -> Option<Plot> {
    let title = format!(
        "{}, {}{suffix}",
        name(cases[0].workload),
        name(cases[0].placement)
    );
    let y_label = "million locks a second";
    let mut plot = match cases.len() > 2 {
        true => Plot::lines(&title, "threads", y_label).log_x().log_y(),
        false => Plot::bars(
            &title,
            y_label,
            cases.iter().map(|c| speed_targets::threads(c.threads)),
        ),
    };
    let systems = cases[0].results.iter().map(|result| result.0).enumerate();
    let shown: Vec<_> = systems
        .filter(|&(index, it)| index == 0 || wanted(it))
        .collect();
    for &(index, system) in &shown {
        let points = cases.iter().enumerate().map(|(at, case)| {
            let x = if cases.len() > 2 { case.threads } else { at };
            (
                x as f64,
                case.results[index].1.rate(case.threads).quartiles(),
            )
        });
        plot = plot.spread(&name(system), system.family() == Family::Baseline, points);
    }
    (shown.len() > 1 || (suffix.is_empty() && cases[0].results.len() == 1)).then_some(plot)
}
