//! The `grainlock-lab` command.

use std::process::ExitCode;

use clap::{Parser, Subcommand};
use grainlock_lab as lab;

#[global_allocator]
static ALLOCATOR: lab::coherence::Allocator<lab::bench::CountingAllocator> =
    lab::coherence::Allocator(lab::bench::CountingAllocator);

/// Benchmarks, schedule replay and experiments for grainlock.
#[derive(Parser)]
#[command(name = "grainlock-lab", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Measure grainlock beside its peers on this machine.
    Bench(Box<lab::bench::Args>),
    /// Count cache-line transfers on 2 to 256 modelled cores.
    Coherence(lab::coherence::Args),
    /// Run YCSB and TPC-C on a transactional engine over fjall.
    Engine(lab::engine::Args),
    /// Repeat a paper's study on the real lock manager.
    Paper(lab::paper::Args),
    /// Run `.locks` schedules on the real lock manager and check their outcomes.
    Replay(lab::replay::Args),
}

fn main() -> ExitCode {
    let outcome = match Cli::parse().command {
        Command::Bench(args) => lab::bench::run(*args),
        Command::Coherence(args) => lab::coherence::run(args),
        Command::Engine(args) => lab::engine::run(args),
        Command::Paper(args) => lab::paper::run(args),
        Command::Replay(args) => lab::replay::run(args),
    };
    outcome.unwrap_or_else(|error| {
        lab::tell!("error: {error:#}\n");
        ExitCode::from(2)
    })
}
