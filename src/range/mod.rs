//! Locks on ranges of ordered keys.
//!
//! [`Index`] is for an engine that owns its B-tree: it locks keys, gaps, separator ranges and key
//! prefixes, as in Graefe's "Hierarchical Locking in B-tree Indexes".

mod access;
mod escalate;
mod gap;
mod index;
mod label;
mod name;
mod plan;
mod prefix;
mod separator;

pub use access::{Access, Between, Grain, Target};
pub use escalate::Deescalation;
pub use gap::GapOwner;
pub use index::Index;
pub use label::{Label, Method};
pub use plan::{Attempt, Blocked};
pub use separator::Separator;
