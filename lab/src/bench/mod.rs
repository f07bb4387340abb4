//! `grainlock-lab bench`: grainlock beside its peers, on real threads.
//!
//! A suite (`suites`) has the `driver` run workloads on `systems`, or has `replay` play shapes on
//! them, and adds what it finds to the `report`. `notes/benchmark.md` gives the method.

mod args;
mod crew;
pub(crate) mod driver;
pub(crate) mod keys;
pub(crate) mod machine;
mod progress;
mod replay;
pub(crate) mod report;
pub(crate) mod samples;
mod suites;
pub(crate) mod systems;
pub(crate) mod workload;

use std::io::Write;
use std::process::ExitCode;

use anyhow::Result;
use clap::ValueEnum;

pub use args::Args;
pub use machine::CountingAllocator;
use machine::Machine;
use report::Report;

use crate::output::{self, Out};
use crate::tell;

/// Runs the benchmark. A missed target is a result, not a failure.
///
/// The memory suite needs [`CountingAllocator`] to be the global allocator.
pub fn run(args: Args) -> Result<ExitCode> {
    args.check()?;
    output::prepare(&args.out)?;
    let machine = Machine::detect();
    let mut report = Report::new(&machine, args.targets);
    let measured =
        (args.suites().into_iter()).try_for_each(|suite| suite.run(&args, &machine, &mut report));
    if let Err(error) = &measured {
        report
            .notices
            .push(format!("The run stopped early: {error:#}"));
    }
    let text = match args.json {
        true => report.json()?,
        false => report.to_string(),
    };
    // A long run's results should survive the failure of a later suite, or of either destination.
    let printed = Out.write_all(text.as_bytes());
    report.save(&args.out)?;
    tell!(
        "wrote bench.json, bench.csv and bench.html to {}\n",
        args.out.display()
    );
    printed?;
    measured.map(|()| ExitCode::SUCCESS)
}

/// The name that a value has on the command line, which is also its name in all output.
pub(crate) fn name(value: impl ValueEnum) -> String {
    let value = value.to_possible_value();
    value.map_or_else(String::new, |value| value.get_name().into())
}

/// The values of a flag, without repeats.
pub(crate) fn distinct<T: Clone + PartialEq>(values: &[T]) -> Vec<T> {
    let firsts = (0..values.len()).filter(|&at| !values[..at].contains(&values[at]));
    firsts.map(|at| values[at].clone()).collect()
}
