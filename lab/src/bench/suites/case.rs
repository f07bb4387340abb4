//! Interleaves systems: the loop that every multi-threaded suite shares.

use anyhow::Result;

use super::Suite;
use crate::bench::driver::Trial;
use crate::bench::machine::{Machine, Placement};
use crate::bench::progress::Progress;
use crate::bench::report::Subject;
use crate::bench::samples::Samples;
use crate::bench::systems::{Family, Kind};
use crate::bench::workload::{Shape, Workload};
use crate::bench::{Args, name};
use crate::plot::Plot;

/// A number of threads, and where they run.
#[derive(Clone)]
pub struct Seating {
    pub threads: usize,
    pub placement: Placement,
    /// Empty if the threads are not pinned.
    pub cpus: Vec<usize>,
}

impl Seating {
    /// The name of the placement, if the threads are pinned.
    pub fn pinned(&self) -> Option<String> {
        (!self.cpus.is_empty()).then(|| name(self.placement))
    }
}

/// Each thread count in each placement. A placement that chooses the same CPUs as an earlier one
/// is left out.
pub fn seatings(args: &Args, machine: &Machine, default_threads: &[usize]) -> Vec<Seating> {
    let mut seatings = Vec::<Seating>::new();
    for placement in args.placements() {
        for threads in args.threads(default_threads) {
            let mut cpus = machine.place(threads, placement);
            cpus.sort_unstable();
            if !(seatings.iter()).any(|seen| seen.threads == threads && seen.cpus == cpus) {
                seatings.push(Seating {
                    threads,
                    placement,
                    cpus,
                });
            }
        }
    }
    seatings
}

/// A workload on one set of threads, with a result `T` for each system.
pub struct Case<T> {
    pub workload: Workload,
    pub shape: Shape,
    pub threads: usize,
    pub placement: Placement,
    cpus: Vec<usize>,
    pub results: Vec<(Kind, T)>,
}

impl<T: Default> Case<T> {
    /// The cases of `workload`, one for each of the [`seatings`].
    pub fn sweep(
        args: &Args,
        machine: &Machine,
        workload: Workload,
        default_threads: &[usize],
        systems: &[Kind],
    ) -> Vec<Self> {
        let case = |seating: Seating| Self {
            workload,
            shape: args.shape(workload),
            threads: seating.threads,
            placement: seating.placement,
            cpus: seating.cpus,
            results: systems.iter().map(|&kind| (kind, T::default())).collect(),
        };
        seatings(args, machine, default_threads)
            .into_iter()
            .map(case)
            .collect()
    }
}

impl<T> Case<T> {
    pub fn is_pinned(&self) -> bool {
        !self.cpus.is_empty()
    }

    pub fn result(&self, system: Kind) -> Option<&T> {
        let found = self.results.iter().find(|(kind, _)| *kind == system);
        found.map(|(_, result)| result)
    }

    /// The cells that start a table's row, under [`COLUMNS`].
    pub fn cells(&self, system: Kind) -> Vec<String> {
        let placement = match self.is_pinned() {
            true => name(self.placement),
            false => "unpinned".into(),
        };
        vec![self.threads.to_string(), placement, name(system)]
    }

    pub fn subject(&self, suite: Suite, system: Kind) -> Subject {
        Subject {
            suite: name(suite),
            case: name(self.workload),
            system: Some(name(system)),
            threads: self.threads,
            placement: self.is_pinned().then(|| name(self.placement)),
            size: Some(self.shape.size),
        }
    }
}

/// The headers of [`Case::cells`].
pub const COLUMNS: [&str; 3] = ["threads", "placement", "system"];

/// Has `measure` take one sample of every system in every case, `rounds` times over.
///
/// The systems of a case run back to back on the same keys, and a different one starts each round.
pub fn interleave<T>(
    suite: Suite,
    args: &Args,
    rounds: usize,
    cases: &mut [Case<T>],
    mut measure: impl FnMut(Trial<'_>, &mut T) -> Result<()>,
) -> Result<()> {
    let samples: usize = cases.iter().map(|case| case.results.len()).sum();
    let mut progress = Progress::new(suite, rounds * samples);
    for round in 0..rounds {
        for case in &mut *cases {
            let systems = case.results.len();
            for turn in 0..systems {
                let (system, result) = &mut case.results[(round + turn) % systems];
                progress.step(&format!("{} {}", name(case.workload), name(*system)));
                let trial = Trial {
                    system: *system,
                    shape: case.shape,
                    threads: case.threads,
                    cpus: &case.cpus,
                    length: args.length(),
                    seed: round as u64,
                    count_hardware: false,
                };
                measure(trial, result)?;
            }
        }
    }
    Ok(())
}

/// Adds a system's bars to a plot, one for each group, with the spread of its rounds.
pub fn bars<'a>(plot: Plot, system: Kind, groups: impl IntoIterator<Item = &'a Samples>) -> Plot {
    let bars = (0..)
        .map(f64::from)
        .zip(groups.into_iter().map(Samples::quartiles));
    plot.spread(&name(system), system.family() == Family::Baseline, bars)
}
