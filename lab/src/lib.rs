//! Benchmarks, schedule replay and experiments, all written on grainlock's public interface.

pub mod bench;
pub mod btree;
pub mod coherence;
pub mod engine;
pub mod history;
pub mod paper;
pub mod plot;
pub mod replay;
pub mod sim;
pub mod table;
