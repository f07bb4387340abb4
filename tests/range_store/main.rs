//! Range locking over a store: `grainlock::range::Table`.

mod failures;
mod figure_2;
mod hermitage;
mod injection;
mod partitioning;
mod scans;
mod support;
mod tasks;
mod waits;
mod writers;
