//! Bytes and time a lock while one transaction holds millions.

use std::time::Instant;

use anyhow::Result;

use super::{Suite, case};
use crate::bench::keys::{Access, GOLDEN, Row};
use crate::bench::machine::Footprint;
use crate::bench::progress::Progress;
use crate::bench::report::{Bound, Report, Section, Subject, Target, count, figure, percent};
use crate::bench::samples::Samples;
use crate::bench::systems::{Body, Capacity, Kind};
use crate::bench::{Args, name};
use crate::plot::Plot;
use crate::table::Table;

const SIZES: [usize; 2] = [1_000_000, 10_000_000];

/// Each figure is per lock.
#[derive(Default)]
struct Cost {
    /// Nanoseconds to acquire and release.
    time: Samples,
    allocated: Samples,
    resident: Samples,
    /// Bytes still allocated after the release.
    kept: Samples,
}

fn measure(system: Kind, rows: &[Row<u64>], cost: &mut Cost) -> Result<()> {
    let before = Footprint::baseline();
    let system = system.open(Capacity {
        threads: 1,
        rows: rows.len(),
    })?;
    let mut session = system.session(0)?;
    let mut holding = before;
    let start = Instant::now();
    session.transact(0, rows, Body::new(&mut || holding = Footprint::now()))?;
    let elapsed = start.elapsed();
    let after = Footprint::now();
    let locks = rows.len() as f64;
    cost.time.push(elapsed.as_nanos() as f64 / locks);
    cost.allocated
        .push((holding.allocated - before.allocated) / locks);
    cost.resident
        .push((holding.resident - before.resident) / locks);
    cost.kept.push((after.allocated - before.allocated) / locks);
    Ok(())
}

pub fn run(args: &Args, report: &mut Report<'_>) -> Result<()> {
    let sizes = SIZES.map(|size| size / args.shrink);
    let rows: Vec<_> = (0..sizes[1] as u64)
        .map(|row| Row {
            key: row.wrapping_mul(GOLDEN),
            access: Access::Write,
        })
        .collect();
    let mut results: Vec<(Kind, [Cost; 2])> = (args
        .systems(&[Kind::Grainlock, Kind::Dynamic, Kind::MutexMap])
        .into_iter())
    .filter(|system| system.excludes())
    .map(|system| (system, Default::default()))
    .collect();
    let steps = Suite::Memory.rounds(args) * results.len() * sizes.len();
    let mut progress = Progress::new(Suite::Memory, steps);
    for _ in 0..Suite::Memory.rounds(args) {
        for (system, costs) in &mut results {
            for (size, cost) in sizes.into_iter().zip(costs) {
                progress.step(&format!("{} {} locks", name(*system), count(size)));
                measure(*system, &rows[..size], cost)?;
            }
        }
    }

    let mut table = Table::new([
        "system",
        "locks",
        "ns/lock",
        "spread",
        "allocated",
        "resident",
        "kept",
    ]);
    let groups = sizes.map(|size| format!("{} locks", count(size)));
    let mut plot = Plot::bars("memory", "bytes a lock", groups);
    for (system, costs) in &results {
        for (size, cost) in sizes.into_iter().zip(costs) {
            let subject = Subject {
                suite: name(Suite::Memory),
                case: "held".into(),
                system: Some(name(*system)),
                threads: 1,
                placement: None,
                size: Some(size),
            };
            let mut record = |metric, samples: &Samples| {
                figure(report.record(&subject, metric, samples.clone()))
            };
            // Berkeley DB calls `malloc` itself, which the counting allocator does not see.
            let unknown = Cost::default();
            let counted = if system.is_berkeley_db() {
                &unknown
            } else {
                cost
            };
            table.row([
                name(*system),
                count(size),
                record("ns_per_lock", &cost.time),
                percent(cost.time.spread()),
                record("allocated_bytes_per_lock", &counted.allocated),
                record("resident_bytes_per_lock", &cost.resident),
                record("kept_bytes_per_lock", &counted.kept),
            ]);
        }
        plot = case::bars(plot, *system, costs.iter().map(Cost::bytes));
        if *system == Kind::Grainlock && args.shrink == 1 {
            report.targets.extend(targets(costs));
        }
    }
    report.sections.push(Section {
        title: name(Suite::Memory),
        caption: "One transaction on a fresh manager. Bytes a lock: asked of the allocator and \
                  resident\nwhile all are held, and still allocated after the release."
            .into(),
        table,
        plots: vec![plot],
    });
    Ok(())
}

impl Cost {
    /// The larger of the two measures of memory.
    fn bytes(&self) -> &Samples {
        match self.resident.median() > self.allocated.median() {
            true => &self.resident,
            false => &self.allocated,
        }
    }
}

fn targets([small, large]: &[Cost; 2]) -> [Target; 3] {
    let [few, many] = SIZES.map(count);
    let bytes = |most| {
        let what = format!("{many} locks: bytes a lock");
        Target::new(what, Bound::AtMost(most), large.bytes().median())
    };
    let time = Target::new(
        format!("{many} locks: time a lock against {few}"),
        Bound::AtMost(2.0),
        large.time.over(&small.time).median(),
    );
    [bytes(96.0), time, bytes(48.0).stretch(true)]
}
