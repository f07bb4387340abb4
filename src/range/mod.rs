//! Locks on ranges of ordered keys.
//!
//! [`Index`] is for an engine that owns its B-tree: it locks keys, gaps, separator ranges and key
//! prefixes, as in Graefe's "Hierarchical Locking in B-tree Indexes".
//!
//! [`Table`] is for an ordered store that knows nothing of locks: it gives its reads, scans and
//! writes the SQL isolation levels, as in Lomet and Mokbel's "Locking Key Ranges with Unbundled
//! Transaction Services".

mod access;
mod escalate;
mod gap;
mod index;
mod label;
mod name;
mod plan;
mod prefix;
mod separator;
mod store;

pub use access::{Access, Between, Grain, Target};
pub use escalate::Deescalation;
pub use gap::GapOwner;
pub use index::Index;
pub use label::{Label, Method};
pub use plan::{Attempt, Blocked};
pub use separator::Separator;
pub use store::{
    Filter, Isolation, Partitioning, Protocol, Records, Repartitioned, Scan, ScanStream, Store,
    Table, TableError,
};
