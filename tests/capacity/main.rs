//! Scripts and marathons that cross every threshold of `thresholds.rs`, in both directions.
//!
//! | Variable | Meaning | Default |
//! |---|---|---|
//! | `GRAINLOCK_CAPACITY_SEEDS` | the seeds of each family of scripts, as `a..b` | one tour of the list |
//! | `GRAINLOCK_LONG` | if set, twenty tours, and the slow thresholds too | |
//! | `GRAINLOCK_SHRINK_SECONDS` | how long a failing script is shrunk | 20 |
//! | `GRAINLOCK_TRACE` | if set, each step is printed before it is made | |

#![allow(
    clippy::incompatible_msrv,
    reason = "only the library builds with the oldest Rust"
)]

mod crossings;
mod gauge;
mod host;
mod marathons;
mod scripts;
mod suite;
mod thresholds;
