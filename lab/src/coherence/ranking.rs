//! Checks the order in which the model puts the systems against two real threads.

use std::io::Write;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::{Args, System, Workload};
use crate::bench::driver::{Length, Trial};
use crate::bench::machine::{Machine, Placement};
use crate::bench::name;
use crate::bench::samples::Samples;
use crate::bench::systems::Kind;
use crate::table::Table;
use crate::tell;

const THREADS: usize = 2;
const ROUNDS: usize = 9;
const SAMPLE: Duration = Duration::from_millis(100);
/// Real throughputs within this factor of each other are not ranked.
const TIE: f64 = 1.1;

/// The system in `bench`, if it exists outside the model.
fn real(system: System) -> Result<Kind> {
    match system {
        System::Fine => Some(Kind::Grainlock),
        System::Dynamic => Some(Kind::Dynamic),
        System::Floor => Some(Kind::Floor),
        System::MutexMap => Some(Kind::MutexMap),
        _ => None,
    }
    .with_context(|| {
        format!(
            "{} exists only in the model, so it cannot be timed",
            name(system)
        )
    })
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Verdict {
    Agrees,
    Disagrees,
    Tie,
}

/// Judges one pair of systems by the ratio of their throughputs in the model and on real threads.
fn judge(modelled: f64, measured: f64) -> Verdict {
    if (1.0 / TIE..=TIE).contains(&measured) {
        Verdict::Tie
    } else if modelled.total_cmp(&1.0) == measured.total_cmp(&1.0) {
        Verdict::Agrees
    } else {
        Verdict::Disagrees
    }
}

/// Millions of locks a second for each system, in interleaved rounds.
fn time(workload: Workload, kinds: &[Kind], cpus: &[usize], seed: u64) -> Result<Vec<Samples>> {
    let mut all = vec![Samples::default(); kinds.len()];
    for _ in 0..ROUNDS {
        for (&system, samples) in kinds.iter().zip(&mut all) {
            let trial = Trial {
                system,
                shape: workload.shape(),
                threads: THREADS,
                cpus,
                length: Length::Time(SAMPLE),
                seed,
                count_hardware: false,
            };
            let sample = trial.run(|| ())?;
            samples.push(sample.locks as f64 / sample.elapsed.as_secs_f64() / 1e6);
        }
    }
    Ok(all)
}

pub fn compare(args: &Args, out: &mut impl Write) -> Result<()> {
    let systems = args.systems(&[
        System::Fine,
        System::Dynamic,
        System::Floor,
        System::MutexMap,
    ]);
    let kinds: Vec<_> = systems.iter().copied().map(real).collect::<Result<_>>()?;
    ensure!(systems.len() >= 2, "a ranking needs at least two systems");
    let host = Machine::detect();
    ensure!(
        host.cpus.all().len() >= THREADS,
        "timing two threads needs two CPUs"
    );
    if cfg!(debug_assertions) {
        tell!("warning: this is a debug build, whose timings mean nothing; use --release\n");
    }
    let cpus = host.place(THREADS, Placement::Compact);
    writeln!(
        out,
        "Two modelled cores on one socket against two threads on {}.",
        host.model
    )?;

    let mut speeds = Table::new([
        "workload",
        "system",
        "modelled M locks/s",
        "measured M locks/s",
        "spread",
    ]);
    let mut pairs = Table::new([
        "workload",
        "pair",
        "modelled ratio",
        "measured ratio",
        "verdict",
    ]);
    let mut verdicts = Vec::new();
    for workload in args.workloads() {
        let measured = time(workload, &kinds, &cpus, args.seed)?;
        let mut modelled = Vec::new();
        for (b, &system) in systems.iter().enumerate() {
            let mut experiment = args.experiment(workload, system, THREADS);
            experiment.machine.sockets = 1;
            modelled.push(experiment.run()?.throughput());
            speeds.row([
                name(workload),
                name(system),
                format!("{:.1}", modelled[b]),
                format!("{:.1}", measured[b].median()),
                format!("{:.0}%", 100.0 * measured[b].spread()),
            ]);
            for a in 0..b {
                let ratios = [
                    modelled[a] / modelled[b],
                    measured[a].over(&measured[b]).median(),
                ];
                let verdict = judge(ratios[0], ratios[1]);
                verdicts.push(verdict);
                pairs.row([
                    name(workload),
                    format!("{} / {}", name(systems[a]), name(system)),
                    format!("{:.2}", ratios[0]),
                    format!("{:.2}", ratios[1]),
                    format!("{verdict:?}").to_lowercase(),
                ]);
            }
        }
    }
    let [agree, disagree, tie] =
        [Verdict::Agrees, Verdict::Disagrees, Verdict::Tie].map(|wanted| {
            verdicts
                .iter()
                .filter(|&&verdict| verdict == wanted)
                .count()
        });
    writeln!(
        out,
        "\n{speeds}\n{pairs}\nPairs in the same order: {agree}. In another order: {disagree}. \
         Measured within a factor of {TIE}: {tie}."
    )?;
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_clear_measurement_confirms_or_refutes() {
        assert_eq!(judge(3.0, 1.5), Verdict::Agrees);
        assert_eq!(judge(0.9, 0.2), Verdict::Agrees);
        assert_eq!(judge(1.01, 0.5), Verdict::Disagrees);
        assert_eq!(judge(1.0, 0.5), Verdict::Disagrees);
        assert_eq!(judge(5.0, 0.95), Verdict::Tie);
    }
}
