//! The lock managers under test, behind one interface.
//!
//! Only grainlock locks the two ancestors of a row. The peers lock the rows alone.

#[cfg(berkeley_db)]
mod berkeley;
mod floor;
mod lock_db;
mod mutex_map;
mod noxu;
mod ours;
#[cfg(rocksdb)]
mod rocks;
mod spin;

use anyhow::{Context, Result};
use grainlock::{Builder, Escalation, Granularity, LockManager, Reclamation};

pub use self::lock_db::LockDb;
use super::keys::{Key, Row};
#[cfg(berkeley_db)]
pub use berkeley::Berkeley;
pub use mutex_map::MutexMap;
pub use noxu::Noxu;
#[cfg(rocksdb)]
pub use rocks::Rocks;
pub use spin::Spin;

/// A system that the benchmark can measure.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Kind {
    /// The default configuration: fine granularity, no budget
    Grainlock,
    /// grainlock with dynamic granularity
    Dynamic,
    /// grainlock with adaptive escalation and a budget that is never reached
    Adaptive,
    /// grainlock reclaiming memory through seize
    Seize,
    /// grainlock reclaiming memory through crossbeam-epoch
    CrossbeamEpoch,
    /// Two atomic operations on one of 65,536 hashed words; stores no key and never waits
    Floor,
    /// A private floor for each thread: how far the machine itself scales
    ShareNothing,
    /// 1,024 hash maps, each under a mutex; no hierarchy, queue or deadlock detection
    MutexMap,
    /// The noxu-txn crate, which also counts each lock in one global word
    NoxuTxn,
    /// The lock-db crate, with its default number of shards
    LockDb,
    /// The lock-db crate with one shard, which can be faster on one thread
    LockDbUnsharded,
    /// Berkeley DB with 256 partitions, if it was installed when the lab was built
    BerkeleyDb,
    /// Berkeley DB with one partition, which can be faster on one thread
    BerkeleyDbUnsharded,
    /// grainlock without membarrier, as on systems other than Linux
    Portable,
    /// The same maps as mutex-map under spin latches, which are released by a plain store
    SpinMap,
    /// The locks of RocksDB's pessimistic transactions, if it was installed when the lab was built
    Rocksdb,
}

/// What sort of thing a system is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    Ours,
    Variant,
    Manager,
    Baseline,
}

impl Family {
    pub fn name(self) -> &'static str {
        match self {
            Self::Ours => "grainlock",
            Self::Variant => "variant of grainlock",
            Self::Manager => "lock manager",
            Self::Baseline => "bare baseline",
        }
    }
}

/// The load that a system is about to get, so that peers can be sized for it.
#[derive(Clone, Copy, Debug)]
pub struct Capacity {
    pub threads: usize,
    /// Locks in one transaction.
    pub rows: usize,
}

impl Capacity {
    fn locks(self) -> usize {
        self.threads * self.rows
    }
}

impl Kind {
    pub fn is_available(self) -> bool {
        self.absence().is_none()
    }

    /// Why it cannot be measured, if it cannot.
    pub fn absence(self) -> Option<String> {
        let (name, package) = match self {
            _ if self.is_berkeley_db() && !cfg!(berkeley_db) => ("Berkeley DB", "libdb5.3-dev"),
            Self::Rocksdb if !cfg!(rocksdb) => ("RocksDB", "librocksdb-dev"),
            _ => return None,
        };
        Some(format!(
            "{name} is absent from this build: install {package}, \
             run `cargo clean --release -p grainlock-lab` and build again"
        ))
    }

    pub fn family(self) -> Family {
        match self {
            Self::Grainlock => Family::Ours,
            Self::Floor | Self::ShareNothing | Self::MutexMap | Self::SpinMap => Family::Baseline,
            _ if self.is_ours() => Family::Variant,
            _ => Family::Manager,
        }
    }

    pub fn is_berkeley_db(self) -> bool {
        matches!(self, Self::BerkeleyDb | Self::BerkeleyDbUnsharded)
    }

    /// Whether a conflicting request waits. The two controls only pay for memory traffic.
    pub fn excludes(self) -> bool {
        !matches!(self, Self::Floor | Self::ShareNothing)
    }

    /// Whether it is grainlock, in any configuration.
    pub fn is_ours(self) -> bool {
        self.builder(Capacity {
            threads: 1,
            rows: 1,
        })
        .is_some()
    }

    /// grainlock's configuration, or `None` for a peer.
    pub fn builder(self, capacity: Capacity) -> Option<Builder> {
        let builder = LockManager::builder();
        Some(match self {
            Self::Grainlock => builder,
            Self::Dynamic => builder.granularity(Granularity::Dynamic),
            Self::Adaptive => {
                let budget = (4 * capacity.locks()).max(1_000_000);
                builder.escalation(Escalation::Adaptive).budget(budget)
            }
            Self::Portable => builder.membarrier(false),
            Self::Seize => builder.reclamation(Reclamation::Seize),
            Self::CrossbeamEpoch => builder.reclamation(Reclamation::CrossbeamEpoch),
            _ => return None,
        })
    }

    /// Builds a fresh instance, with one table for each thread.
    pub fn open<K: Key>(self, capacity: Capacity) -> Result<Box<dyn System<K>>> {
        Ok(match self {
            Self::Grainlock
            | Self::Dynamic
            | Self::Adaptive
            | Self::Portable
            | Self::Seize
            | Self::CrossbeamEpoch => {
                let builder = self.builder(capacity).context("no configuration")?;
                Box::new(ours::Ours::new(builder.build()?, capacity))
            }
            Self::Floor => Box::new(floor::Floor::new()),
            Self::ShareNothing => Box::new(floor::ShareNothing),
            Self::MutexMap => Box::new(MutexMap::<_>::new()),
            Self::SpinMap => Box::new(MutexMap::<_, Spin>::new()),
            Self::NoxuTxn => Box::new(Noxu::new()),
            Self::LockDb => Box::new(LockDb::new(capacity)),
            Self::LockDbUnsharded => Box::new(LockDb::unsharded(capacity)),
            #[cfg(berkeley_db)]
            Self::BerkeleyDb => Box::new(Berkeley::open(256, capacity)?),
            #[cfg(berkeley_db)]
            Self::BerkeleyDbUnsharded => Box::new(Berkeley::open(1, capacity)?),
            #[cfg(rocksdb)]
            Self::Rocksdb => Box::new(Rocks::open()?),
            #[cfg(not(all(berkeley_db, rocksdb)))]
            _ => anyhow::bail!(self.absence().unwrap_or_default()),
        })
    }
}

/// A lock manager shared by the threads of one sample.
pub trait System<K>: Sync {
    /// Makes the state that thread number `thread` keeps between transactions.
    fn session(&self, thread: usize) -> Result<Box<dyn Session<K> + '_>>;
}

/// One thread's way into a system.
pub trait Session<K> {
    /// Begins, locks `rows` of `table` in order, runs `body` and releases everything.
    fn transact(&mut self, table: usize, rows: &[Row<K>], body: Body<'_>) -> Result<()>;
}

/// What a transaction does while it holds all its locks.
pub struct Body<'a>(Option<&'a mut dyn FnMut()>);

impl<'a> Body<'a> {
    pub const EMPTY: Self = Self(None);

    pub fn new(body: &'a mut dyn FnMut()) -> Self {
        Self(Some(body))
    }

    #[inline]
    fn run(self) {
        if let Some(body) = self.0 {
            body();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
    use std::thread;

    use clap::ValueEnum;

    use super::*;
    use crate::bench::keys::{Access, WideKey};

    fn lock_managers() -> impl Iterator<Item = Kind> {
        let kinds = Kind::value_variants().iter().copied();
        kinds.filter(|kind| kind.is_available() && kind.excludes())
    }

    fn row<K: Key>(access: Access) -> [Row<K>; 1] {
        let key = K::new(7);
        [Row { key, access }]
    }

    fn writers_lose_no_update<K: Key>(kind: Kind) {
        let threads = 3;
        let rows = 1;
        let system = kind.open::<K>(Capacity { threads, rows }).unwrap();
        let total = AtomicU64::new(0);
        thread::scope(|scope| {
            for thread in 0..threads {
                let system = &system;
                let total = &total;
                scope.spawn(move || {
                    let mut session = system.session(thread).unwrap();
                    let mut add = || {
                        let seen = total.load(Relaxed);
                        thread::sleep(std::time::Duration::from_micros(20));
                        total.store(seen + 1, Relaxed);
                    };
                    for _ in 0..20 {
                        let rows = row(Access::Write);
                        session.transact(0, &rows, Body::new(&mut add)).unwrap();
                    }
                });
            }
        });
        assert_eq!(total.into_inner(), 60, "{kind:?}");
    }

    #[test]
    fn every_lock_manager_excludes_writers() {
        lock_managers().for_each(writers_lose_no_update::<u64>);
        lock_managers().for_each(writers_lose_no_update::<WideKey>);
    }

    #[test]
    fn every_lock_manager_shares_reads_and_intentions() {
        for kind in lock_managers() {
            let threads = 2;
            let rows = 1;
            let system = kind.open::<u64>(Capacity { threads, rows }).unwrap();
            let [mut outer, mut inner] = [0, 1].map(|thread| system.session(thread).unwrap());
            for rows in [Access::Read, Access::Intend].map(row) {
                let mut shared = false;
                let mut nested = || shared = inner.transact(0, &rows, Body::EMPTY).is_ok();
                outer.transact(0, &rows, Body::new(&mut nested)).unwrap();
                assert!(shared, "{kind:?}");
            }
        }
    }
}
