//! Core-to-core latency: two pinned threads pass one cache line back and forth.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};
use std::{panic, thread};

use anyhow::Result;
use crossbeam_utils::CachePadded;

use super::Suite;
use crate::bench::machine::{self, Machine};
use crate::bench::name;
use crate::bench::progress::Progress;
use crate::bench::report::{Report, Section, Subject, figure, percent};
use crate::bench::samples::Samples;
use crate::plot::Plot;
use crate::table::Table;

const ROUND_TRIPS: u64 = 200;
const BATCHES: usize = 51;
/// On a busy machine the two threads may seldom run at once.
const PATIENCE: Duration = Duration::from_millis(500);
/// Either thread stores this when it leaves. The ball is otherwise odd when served and even when
/// returned. It publishes nothing, so all its accesses are relaxed.
const GONE: u64 = u64::MAX;

/// Nanoseconds for the line to move one way, for each batch of round trips.
fn ping_pong(from: usize, to: usize) -> Result<Samples> {
    let ball: CachePadded<AtomicU64> = CachePadded::default();
    // Moves the ball on from `turn`, or returns false if the other thread has left.
    let hit = |turn| loop {
        match ball.compare_exchange(turn, turn + 1, Ordering::Relaxed, Ordering::Relaxed) {
            Ok(_) => return true,
            Err(GONE) => return false,
            Err(_) => {}
        }
    };
    let play = |cpu, first_turn| {
        let pinned = machine::pin(cpu);
        let mut turns = (first_turn..).step_by(2);
        let mut samples = Samples::default();
        let begun = Instant::now();
        'game: for _ in 0..if pinned.is_ok() { BATCHES } else { 0 } {
            let start = Instant::now();
            for (stroke, turn) in turns.by_ref().take(ROUND_TRIPS as usize).enumerate() {
                if !hit(turn) || (stroke % 64 == 63 && begun.elapsed() > PATIENCE) {
                    break 'game;
                }
            }
            samples.push(start.elapsed().as_nanos() as f64 / (2 * ROUND_TRIPS) as f64);
        }
        ball.store(GONE, Ordering::Relaxed);
        pinned.map(|()| samples)
    };
    thread::scope(|scope| {
        let [server, returner] = [(from, 0), (to, 1)]
            .map(|(cpu, first_turn)| scope.spawn(move || play(cpu, first_turn)))
            .map(|player| player.join().unwrap_or_else(|e| panic::resume_unwind(e)));
        returner.and(server)
    })
}

pub fn run(machine: &Machine, report: &mut Report<'_>) -> Result<()> {
    let (first, others) = match machine.cpus.all() {
        [first, others @ ..] if machine.can_pin && !others.is_empty() => (*first, others),
        _ => {
            let notice = "No core-to-core latency: it needs threads pinned to two CPUs";
            report.notices.push(notice.into());
            return Ok(());
        }
    };
    let mut progress = Progress::new(Suite::Probe, others.len());
    let mut relations = BTreeMap::new();
    for other in others {
        let case = format!("cpu{}-cpu{}", first.id, other.id);
        progress.step(&case);
        let subject = Subject {
            suite: name(Suite::Probe),
            case,
            system: None,
            threads: 2,
            placement: Some(first.relation(*other).into()),
            size: None,
        };
        let times = ping_pong(first.id, other.id)?;
        let points: &mut Vec<_> = relations.entry(first.relation(*other)).or_default();
        points.push((other.id as f64, times.quartiles()));
        report.record(&subject, "one_way_ns", times);
    }
    let mut table = Table::new(["other CPU", "pairs", "ns", "spread"]);
    let mut plot = Plot::lines("core-to-core latency", "other CPU", "nanoseconds");
    for (relation, points) in relations {
        let times: Samples = points.iter().map(|&(_, [_, median, _])| median).collect();
        table.row([
            relation.into(),
            points.len().to_string(),
            figure(times.median()),
            percent(times.spread()),
        ]);
        plot = plot.spread(relation, false, points);
    }
    report.sections.push(Section {
        title: name(Suite::Probe),
        caption: format!(
            "The time for a cache line to move between CPU {} and each other CPU, one way.",
            first.id
        ),
        table,
        plots: (others.len() > 1).then_some(plot).into_iter().collect(),
    });
    Ok(())
}
