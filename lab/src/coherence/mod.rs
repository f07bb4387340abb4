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

use std::fs;
use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::{Context, Result};

pub use args::Args;
pub use experiment::{Experiment, Outcome, Workload};
pub use grainlock_machine::model::{Allocator, Config};
pub use systems::System;

/// Runs the model. [`Allocator`] must be the global allocator.
pub fn run(args: Args) -> Result<ExitCode> {
    match print(&args, &mut io::stdout()) {
        Err(error) if !is_broken_pipe(&error) => Err(error),
        _ => Ok(ExitCode::SUCCESS),
    }
}

fn is_broken_pipe(error: &anyhow::Error) -> bool {
    (error.downcast_ref::<io::Error>())
        .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}

fn print(args: &Args, out: &mut impl Write) -> Result<()> {
    if args.against_threads {
        return ranking::compare(args, out);
    }
    fs::create_dir_all(&args.out)
        .with_context(|| format!("cannot create the directory {}", args.out.display()))?;
    write!(out, "{}", report::preamble(args))?;
    let mut all = Vec::new();
    for workload in args.workloads() {
        let mut outcomes = Vec::new();
        for cores in args.cores() {
            for system in args.systems(workload.systems()) {
                outcomes.push(args.experiment(workload, system, cores).run()?);
            }
        }
        write!(out, "{}", report::section(workload, &outcomes, args.lines))?;
        report::plot(workload, &outcomes, &args.out)?;
        all.append(&mut outcomes);
    }
    report::save(&all, &args.out.join("coherence.csv"))?;
    eprintln!(
        "wrote coherence.csv and a plot of each workload to {}",
        args.out.display()
    );
    Ok(())
}
