//! `grainlock-lab paper`: published studies, repeated on the real lock manager.

mod btree;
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
}

/// Runs the chosen study.
pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    match args.study {
        Study::Btree(args) => btree::run(args),
        Study::Ranges(args) => ranges::run(args),
    }
}
