//! Key-range locking over an ordered store that knows nothing of locks, after Lomet and Mokbel,
//! "Locking Key Ranges with Unbundled Transaction Services".
//!
//! A gap belongs to the key after it, in whichever partition that lies, and the last gap to a
//! sentinel. The protocols rest on four rules:
//!
//! - R1. Whoever writes a record holds X on its key, so a cover on its partition keeps them out.
//! - R2. Whoever may make a key appear or vanish, by an undo too, holds X on its gap as well. So
//!   any lock on a gap pins the key that names it.
//! - R3. A key appears or vanishes only under X on the gap of the next key. An inserter holds that
//!   while it writes, and a deleter to its end, in place of the record that others no longer see.
//! - R4. A partition is replaced only under X, so nobody holds a lock in it then. Whoever is
//!   granted a lock in a partition checks that it is still current.

mod cover;
mod data;
mod isolation;
mod layout;
mod partitioning;
mod scan;
mod speculate;
mod table;
mod write;

pub use data::{Records, Store, TableError};
pub use isolation::Isolation;
pub use partitioning::{Partitioning, Repartitioned};
pub use scan::Scan;
pub use table::{Protocol, Table};
