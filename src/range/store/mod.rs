//! Key-range locking over an ordered store that knows nothing of locks, after Lomet and Mokbel,
//! "Locking Key Ranges with Unbundled Transaction Services".
//!
//! A gap belongs to the key after it in its partition, and the last gap to the partition's sentinel.
//! The protocols rest on these rules, and on those of the partition's board:
//!
//! - R1. Whoever changes a record holds SIX on its key, and whoever may make the key appear or vanish,
//!   by an undo too, holds X. So IS on a key *pins* it, and still lets its record be changed.
//! - R2. Only serializable scans keep gap locks, and they pin the keys that name them.
//! - R3. An inserter marks its key, and then waits until nobody else holds the gap that it falls
//!   into. The mark is its intention on that gap: other writers ignore it, and scans wait for the key.
//! - R4. A transaction that inserts into its own gap locks the new key's gap too. One that deletes
//!   the key of its own gap leaves a ghost that still ends that gap.
//! - R5. A partition is replaced only under X, so nobody holds a lock in it then. Whoever is
//!   granted a lock in a partition checks that it is still current.
//!
//! No protocol waits. Each stops at a lock that it cannot get, and `locker` waits for that, blocking
//! or suspending, and runs the protocol again.

mod batch;
mod calls;
mod data;
mod isolation;
mod layout;
mod locker;
mod partitioning;
mod point;
mod scan;
mod span;
mod speculate;
mod stream;
mod table;
mod walk;

pub use data::{Filter, Records, Store, TableError};
pub use isolation::Isolation;
pub use partitioning::{Partitioning, Repartitioned};
pub use scan::Scan;
pub use stream::ScanStream;
pub use table::{Protocol, Table};
