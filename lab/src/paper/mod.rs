//! `grainlock-lab paper`: published studies, repeated on the real lock manager.

use std::process::ExitCode;

/// Arguments of `grainlock-lab paper`.
#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(subcommand)]
    study: Study,
}

#[derive(Debug, clap::Subcommand)]
enum Study {}

/// Runs the chosen study.
pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    match args.study {}
}
