//! `grainlock-lab paper`: published studies, repeated on the real lock manager.

mod btree;
mod escalation;
mod granularity;
mod ranges;

use std::path::Path;
use std::process::ExitCode;

use anyhow::Context;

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

/// Creates a study's output directory, so that a bad one is reported before the runs.
fn prepare(out: &Path) -> anyhow::Result<()> {
    std::fs::create_dir_all(out).with_context(|| format!("cannot create {}", out.display()))
}
