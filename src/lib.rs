//! A hierarchical lock manager for storage engines.
//!
//! ```
//! use grainlock::{Error, LockManager, Mode};
//!
//! let locks = LockManager::new();
//! let orders = locks.resource("shop").child("orders");
//!
//! let mut txn = locks.begin();
//! txn.lock(orders.key(42u64), Mode::X)?; // takes IX on shop and orders by itself
//!
//! let mut other = locks.begin();
//! assert_eq!(other.try_lock(orders.key(42u64), Mode::S), Err(Error::Busy));
//!
//! drop(txn); // releases everything
//! other.try_lock(orders.key(42u64), Mode::S)?;
//! # Ok::<(), Error>(())
//! ```
//!
//! Start with [`LockManager`], [`Resource`], [`Transaction`] and [`Mode`]. [`Builder`] has the
//! settings for deadlocks, timeouts, granularity and the lock budget. [`range`] locks key ranges in
//! B-trees and ordered stores, and [`graph`] locks resources that have several parents.
//!
//! # What is lock-free
//!
//! With [`Granularity::Fine`], on a resource with no waiters: granting, upgrading, refusing a
//! `try_lock`, releasing and growing the table take no mutex and never wait for another thread,
//! even one suspended between any two of its steps (the system allocator aside). A wait queue, a
//! full counter and the hand-over of a cover may use a short latch. So may a transaction whose
//! locks another thread has lately changed or surveyed, by a split, a merge, the budget,
//! [`LockManager::files`] or a search for the holders of a resource. Nothing waits for the holder of
//! a cover to make its next call. The first use of a core, making a cache for `begin`, and giving
//! up a surplus one after its transaction has released everything, take a short latch.
//!
//! # Features
//!
//! | Feature | Effect |
//! |---|---|
//! | `crossbeam-epoch` (default), `seize` | The [`Reclamation`] back ends. At least one is needed. |
//! | `tracing` | Debug events with the target `grainlock`, on slow paths only. |

mod board;
mod cache;
mod config;
mod deadlock;
mod error;
mod granularity;
pub mod graph;
mod inspect;
mod key;
mod manager;
mod mode;
mod path;
pub mod range;
mod resource;
mod sync;
mod table;
mod trace;
mod transaction;
mod transfer;

pub use config::{Builder, Request, TransactionOptions, Wait};
pub use deadlock::{DeadlockPolicy, Victim};
pub use error::{AbortCause, Error, Misuse, Result, WaitEdge};
pub use granularity::{Escalation, FileState, Granularity};
pub use inspect::{
    FileInfo, Files, LockInfo, Snapshot, Stats, Usage, WaitGraph, WaitReason, WaiterInfo,
};
pub use key::{AsKey, Key, KeyParts, MAX_DEPTH, MAX_KEY_LEN};
pub use manager::LockManager;
pub use mode::{Gap, Mode, ParseModeError};
pub use path::{Path, Segment};
pub use resource::{Child, Descendant, Lockable, Resource};
pub use sync::Reclamation;
pub use transaction::{Canceller, Savepoint, Transaction};

/// Runs the README's example.
#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;
