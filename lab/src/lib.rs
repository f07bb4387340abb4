//! Benchmarks, schedule replay and experiments, all written on grainlock's public interface.

// They panic once the reader has gone. `output` has what to use.
#![cfg_attr(not(test), deny(clippy::print_stdout, clippy::print_stderr))]

pub mod bench;
pub mod btree;
pub mod coherence;
pub mod engine;
pub mod history;
pub mod output;
pub mod paper;
pub mod plot;
pub mod replay;
pub mod sim;
pub mod table;
