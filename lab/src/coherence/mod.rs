//! `grainlock-lab coherence`: the library's own source on virtual cores, beside two peers.
//!
//! The machine is the package in `lab/coherence/machine`. The workloads are those of `bench`.
//! `notes/coherence.md` gives the method.

mod args;
mod experiment;
mod peers;
mod ranking;
mod report;
mod systems;

use std::io::Write;
use std::process::ExitCode;

use anyhow::Result;

pub use args::Args;
pub use experiment::{Experiment, Outcome, Workload};
pub use grainlock_machine::model::{Allocator, Config};
pub use systems::System;

use crate::output::{self, Out};
use crate::tell;

/// Runs the model. [`Allocator`] must be the global allocator.
pub fn run(args: Args) -> Result<ExitCode> {
    if args.against_threads {
        return ranking::compare(&args, &mut Out).map(|()| ExitCode::SUCCESS);
    }
    output::prepare(&args.out)?;
    write!(Out, "{}", report::preamble(&args))?;
    let mut all = Vec::new();
    for workload in args.workloads() {
        let mut outcomes = Vec::new();
        for cores in args.cores() {
            for system in args.systems(workload.systems()) {
                outcomes.push(args.experiment(workload, system, cores).run()?);
            }
        }
        write!(Out, "{}", report::section(workload, &outcomes, args.lines))?;
        report::plot(workload, &outcomes, &args.out)?;
        all.append(&mut outcomes);
    }
    report::save(&all, &args.out.join("coherence.csv"))?;
    tell!(
        "wrote coherence.csv and a plot of each workload to {}\n",
        args.out.display()
    );
    Ok(ExitCode::SUCCESS)
}
