//! Virtual cores that count the cache lines which move between them.
//!
//! The crate's root is a back end for grainlock's synchronisation shim: it has the items of the
//! library's `sync/native.rs`. [`model`] is the machine to which they report their accesses.
//!
//! ```
//! use std::alloc::System;
//! use std::sync::atomic::Ordering::Relaxed;
//!
//! use grainlock_machine::AtomicU64;
//! use grainlock_machine::model::{Allocator, Config, Rounds, simulate};
//!
//! #[global_allocator]
//! static ALLOCATOR: Allocator<System> = Allocator(System);
//!
//! let report = simulate(Config::new(8, 2), |machine| {
//!     let counter = Box::new(AtomicU64::new(0));
//!     machine.run(Rounds::Each(1), move |_| _ = counter.fetch_add(1, Relaxed))
//! })?;
//! assert_eq!(report.counts.transfers, 7); // the first core fetches the line from memory
//! # Ok::<(), anyhow::Error>(())
//! ```

pub mod model;
mod shim;

pub use shim::*;
