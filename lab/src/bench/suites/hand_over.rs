//! One hot row: how long it stays idle between holders, and whether any thread starves.
//!
//! Each holder yields its CPU once. Otherwise a thread could spend its whole time slice alone with
//! the row, nobody would queue, and the figures would describe the scheduler.

use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use crossbeam_utils::CachePadded;

use super::Suite;
use super::case::{self, COLUMNS, Case};
use super::latency::{self, Latencies, PERCENTILES, Percentiles};
use crate::bench::driver::{Length, Observer, Trial};
use crate::bench::keys::{Key, Row};
use crate::bench::machine::Machine;
use crate::bench::report::{Bound, Report, Section, Target, figure, percent, ratio};
use crate::bench::samples::Samples;
use crate::bench::systems::{Body, Kind, Session};
use crate::bench::workload::{CROWD, Workload};
use crate::bench::{Args, name};
use crate::table::Table;

/// Samples are this many times longer than others, so that a crowd has many turns.
const LENGTH_FACTOR: u32 = 4;
/// A thread that gets less than this part of an equal share counts as starved.
const STARVED: f64 = 0.25;

/// Watches one thread take the row.
struct Watch<'a> {
    origin: Instant,
    /// When the row's latest holder was about to release it, in nanoseconds from `origin`.
    released: &'a AtomicU64,
    hand_overs: Latencies,
    waits: Latencies,
}

impl Observer for Watch<'_> {
    fn transact<K: Key>(
        &mut self,
        session: &mut dyn Session<K>,
        table: usize,
        rows: &[Row<K>],
        _: Body<'_>,
    ) -> Result<()> {
        let now = || self.origin.elapsed().as_nanos() as u64;
        let asked = now();
        let mut granted = 0;
        let mut released = 0;
        let mut hold = || {
            granted = now();
            thread::yield_now();
            // Relaxed: the lock under test orders its holders.
            released = self.released.swap(now(), Ordering::Relaxed);
        };
        session.transact(table, rows, Body::new(&mut hold))?;
        let until_granted = |from| Duration::from_nanos(granted.saturating_sub(from));
        self.waits.record(until_granted(asked));
        // Otherwise the row was released before this thread wanted it, and nothing was handed over.
        if released > asked {
            self.hand_overs.record(until_granted(released));
        }
        Ok(())
    }
}

#[derive(Default)]
struct Fairness {
    hand_overs: Percentiles,
    waits: Latencies,
    /// The grants of the thread that got fewest, over the mean.
    least_share: Samples,
    grants_per_ms: Samples,
}

fn measure(mut trial: Trial<'_>, fairness: &mut Fairness) -> Result<()> {
    if let Length::Time(duration) = &mut trial.length {
        *duration *= LENGTH_FACTOR;
    }
    let origin = Instant::now();
    let released = CachePadded::default();
    let sample = trial.run(|| Watch {
        origin,
        released: &released,
        hand_overs: Latencies::default(),
        waits: Latencies::default(),
    })?;
    (fairness.hand_overs).add(sample.shares.iter().map(|it| &it.observer.hand_overs));
    let mut least = u64::MAX;
    for share in &sample.shares {
        fairness.waits.merge(&share.observer.waits);
        least = least.min(share.transactions);
    }
    let millis = sample.elapsed.as_secs_f64() * 1e3;
    fairness.grants_per_ms.push(sample.locks as f64 / millis);
    let mean = sample.locks as f64 / trial.threads as f64;
    fairness.least_share.push(least as f64 / mean);
    Ok(())
}

pub fn run(args: &Args, machine: &Machine, report: &mut Report<'_>) -> Result<()> {
    let mut systems = args.systems(&Workload::HotRow.systems());
    systems.retain(|system| system.excludes());
    let mut cases = Case::sweep(args, machine, Workload::HotRow, &[2, CROWD], &systems);
    case::interleave(
        Suite::HandOver,
        args,
        Suite::HandOver.rounds(args),
        &mut cases,
        measure,
    )?;

    let percentiles: [&str; PERCENTILES.len()] = PERCENTILES.map(|(name, _)| name);
    let others = [
        "grants/ms",
        "spread",
        "ratio",
        "handed over",
        "longest wait",
        "least share",
    ];
    let mut table = Table::new(COLUMNS.iter().chain(&percentiles).chain(&others));
    let mut plots = Vec::new();
    for case in &cases {
        let mut plot = latency::percentile_plot(case, "hand-over");
        let (first, ours) = &case.results[0];
        for (system, fairness) in &case.results {
            let subject = case.subject(Suite::HandOver, *system);
            let micros: [f64; PERCENTILES.len()] = fairness.hand_overs.report(&subject, report);
            let handed = fairness.hand_overs.all.count() as f64 / fairness.waits.count() as f64;
            let longest = fairness.waits.micros(1.0);
            let least = report.record(&subject, "least_share", fairness.least_share.clone());
            let mut cells = case.cells(*system);
            cells.extend(micros.map(figure));
            cells.extend([
                figure(report.record(&subject, "grants_per_ms", fairness.grants_per_ms.clone())),
                percent(fairness.grants_per_ms.spread()),
                match system == first {
                    true => "-".into(),
                    false => ratio(&ours.grants_per_ms.over(&fairness.grants_per_ms)),
                },
                figure(100.0 * report.record(&subject, "handed_over", handed)) + "%",
                figure(report.record(&subject, "longest_wait_us", longest)),
                figure(least),
            ]);
            table.row(cells);
            plot = fairness.hand_overs.draw(plot, *system);
        }
        plots.push(plot);
    }
    // With a fixed count every thread gets the same share.
    let timed = matches!(args.length(), Length::Time(_));
    if let Some(crowd) = cases.iter().find(|case| timed && case.threads == CROWD) {
        report.targets.extend(targets(crowd));
    }
    report.sections.push(Section {
        title: name(Suite::HandOver),
        caption:
            "Microseconds from one holder's release of a hot row until a waiter runs with it.\n\
                  Holders yield, so that a queue forms. Least share: the fewest grants a thread got, over the mean."
                .into(),
        table,
        plots,
    });
    Ok(())
}

fn targets(crowd: &Case<Fairness>) -> Vec<Target> {
    let Some(ours) = crowd.result(Kind::Grainlock) else {
        return Vec::new();
    };
    let target = |what: &str, least, measured: &Samples| {
        let name = format!("hand-over, {CROWD} threads: {what}");
        Target::new(name, Bound::AtLeast(least), measured.median())
    };
    let queueing = [Kind::NoxuTxn, Kind::BerkeleyDb, Kind::BerkeleyDbUnsharded];
    let speeds = queueing.into_iter().filter_map(|peer| {
        let speed = ours.grants_per_ms.over(&crowd.result(peer)?.grants_per_ms);
        Some(target(
            &format!("speed of grainlock against {}", name(peer)),
            1.0,
            &speed,
        ))
    });
    let share = target("least share of the grants", STARVED, &ours.least_share);
    speeds.chain([share]).collect()
}
