//! `grainlock-lab paper`: published studies, repeated on the real lock manager.

mod btree;
mod escalation;
mod granularity;
mod ranges;

use std::process::ExitCode;

/// Arguments of `grainlock-lab paper`.
#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(subcommand)]
    study: Study,
}

#[derive(Debug, clap::Subcommand)]
enum Study {
    /// Key, index, separator and prefix locking in a B-tree (Graefe).
    Btree(btree::Args),
    /// Speculative, table and partition locking of key ranges (Lomet and Mokbel).
    Ranges(ranges::Args),
    /// Response time against load for fine, coarse and dynamic granularity, in virtual time.
    Granularity(granularity::Args),
    /// Five escalation policies under a lock budget, in virtual time.
    Escalation(escalation::Args),
}

/// Runs the chosen study.
pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    match args.study {
        Study::Btree(args) => btree::run(args),
        Study::Ranges(args) => ranges::run(args),
        Study::Granularity(args) => granularity::run(args),
        Study::Escalation(args) => escalation::run(args),
    }
}
