//! Looking into a live manager.

mod files;
mod graph;
mod snapshot;
mod stats;

pub use files::{FileInfo, Files};
pub use graph::WaitGraph;
pub use snapshot::{LockInfo, Snapshot, WaitReason, WaiterInfo};
pub use stats::{Stats, Usage};
