//! Discrete-event simulation in virtual time.
//!
//! Simulated clients are ordinary futures, so they can wait on the real lock manager through its
//! async interface. Lock calls take no virtual time; only a [`Server`] or a sleep does.
//!
//! ```
//! use std::time::Duration;
//! use grainlock_lab::sim::{Server, Simulation};
//!
//! let mut simulation = Simulation::new();
//! let disk = Server::new(&simulation.clock());
//! for _ in 0..3 {
//!     let disk = disk.clone();
//!     simulation.spawn(async move {
//!         disk.serve(Duration::from_secs(60)).await;
//!         Ok(())
//!     });
//! }
//! simulation.run_while(|_| true)?;
//! assert_eq!(simulation.clock().now(), Duration::from_secs(180));
//! # anyhow::Ok(())
//! ```

mod clock;
mod executor;
mod sweep;

pub use clock::{Clock, Server};
pub use executor::Simulation;
pub use sweep::sweep;

use grainlock::{Builder, LockManager};

/// A manager's builder with a fixed hash seed, so that runs repeat.
pub fn manager() -> Builder {
    LockManager::builder().hasher(foldhash::fast::FixedState::default())
}

/// Draws from the exponential distribution with this mean.
pub fn exponential(random: &mut fastrand::Rng, mean: f64) -> f64 {
    -mean * (1.0 - random.f64()).ln()
}
