//! The speeds that grainlock is meant to reach, against its peers and against itself.

use super::case::Case;
use super::throughput::Speed;
use crate::bench::name;
use crate::bench::report::{Bound, Target};
use crate::bench::systems::Kind::{self, *};
use crate::bench::workload::CROWD;
use crate::bench::workload::Workload::{self, *};

/// On a workload, the first system's least speed against the second's, at each thread count.
type Goal = (Workload, Kind, Kind, &'static [(usize, f64)]);

const REQUIRED: &[Goal] = &[
    (Rows, Grainlock, Floor, &[(1, 0.4), (2, 0.4)]),
    (Rows, Grainlock, MutexMap, &[(1, 1.3), (2, 1.7)]),
    (Rows, Grainlock, NoxuTxn, &[(1, 3.5), (2, 4.5)]),
    (Rows, Grainlock, LockDb, &[(1, 10.0), (2, 10.0)]),
    (Rows, Grainlock, LockDbUnsharded, &[(1, 10.0), (2, 10.0)]),
    (Rows, Grainlock, BerkeleyDb, &[(1, 15.0), (2, 15.0)]),
    (
        Rows,
        Grainlock,
        BerkeleyDbUnsharded,
        &[(1, 15.0), (2, 15.0)],
    ),
    (Rows, Adaptive, Grainlock, &[(1, 0.85), (2, 0.85)]),
    (HotRow, Grainlock, NoxuTxn, &[(CROWD, 1.0)]),
    (HotRow, Grainlock, BerkeleyDb, &[(CROWD, 1.0)]),
    (HotRow, Grainlock, BerkeleyDbUnsharded, &[(CROWD, 1.0)]),
    (OwnTable, Dynamic, Floor, &[(1, 1.0), (2, 1.2)]),
    (Visit1, Dynamic, Grainlock, &[(2, 1.0)]),
    (Visit10, Dynamic, Grainlock, &[(2, 1.0)]),
    (Rows, Dynamic, Grainlock, &[(1, 0.9), (2, 0.9)]),
    (ZipfRead, Dynamic, Grainlock, &[(1, 0.9), (2, 0.9)]),
    (ZipfWrite, Dynamic, Grainlock, &[(1, 0.9), (2, 0.9)]),
];

const STRETCH: &[Goal] = &[
    (Rows, Grainlock, Floor, &[(1, 0.65), (2, 0.65)]),
    (OwnTable, Dynamic, Floor, &[(1, 2.0), (2, 2.0)]),
];

/// Judges every goal whose two systems were measured.
pub fn judge(cases: &[Case<Speed>]) -> Vec<Target> {
    let mut targets = Vec::new();
    for (goals, stretch) in [(REQUIRED, false), (STRETCH, true)] {
        for &(workload, ours, other, bounds) in goals {
            targets.extend(bounds.iter().filter_map(|&(count, least)| {
                let case = (cases.iter()).find(|c| c.workload == workload && c.threads == count)?;
                let speed = case.result(other)?.time.over(&case.result(ours)?.time);
                let what = format!(
                    "{}, {}: speed of {} against {}",
                    name(workload),
                    threads(count),
                    name(ours),
                    name(other),
                );
                Some(Target::new(what, Bound::AtLeast(least), speed.median()).stretch(stretch))
            }));
        }
    }
    targets
}

pub fn threads(count: usize) -> String {
    format!("{count} thread{}", if count == 1 { "" } else { "s" })
}
