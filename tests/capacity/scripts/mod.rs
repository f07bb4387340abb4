//! Large scripts: how they are made, run, judged and shrunk.
//!
//! `tests/model` judges queues and deadlocks exactly, at a cost for each step that grows with all
//! that is held. Here a step costs what it touches.

mod audit;
mod case;
mod driver;
mod episodes;
mod generate;
mod holdings;
mod judge;
mod ledger;
mod meter;
mod naming;
mod outcome;
mod plan;
mod pressure;
mod run;
mod script;
mod shrink;
mod tally;
mod tree;
mod watchdog;
mod wear;

// The stress test and the fuzzer each use a part of these.
#[allow(unused_imports)]
pub use {
    case::{Case, assert_empty, guarded},
    generate::Generator,
    naming::{Named, Way},
    plan::{Episode, Plan, tour_length},
    run::Run,
    script::Rules,
    tally::Shadow,
    watchdog::Watchdog,
};
