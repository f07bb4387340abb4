//! The systems in the model, behind one interface.

use std::rc::Rc;

use anyhow::Result;

use super::peers::{Floor, MutexMap};
use crate::bench::keys::{Access, Row};

/// A system that the model can run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
#[non_exhaustive]
pub enum System {
    /// grainlock in its default configuration, which takes no covers
    Fine,
    /// As fine, without padding
    FineUnpadded,
    /// As fine, without per-core intention locks
    FineNoCells,
    /// grainlock with dynamic granularity, which takes covers
    Dynamic,
    /// As dynamic, without padding
    DynamicUnpadded,
    /// As dynamic, without per-core intention locks
    DynamicNoCells,
    /// Two atomic operations on one of 65,536 hashed words; stores no key and never waits
    Floor,
    /// 1,024 hash maps, each under a mutex
    MutexMap,
}

/// A lock manager that all virtual cores share.
pub(super) trait Transact {
    /// Begins, locks `rows` of `table` in order, runs `work` and releases everything.
    fn transact(&self, table: usize, rows: &[Row<u64>], work: &dyn Fn());
}

impl<F: Fn(usize, &[Row<u64>], &dyn Fn())> Transact for F {
    fn transact(&self, table: usize, rows: &[Row<u64>], work: &dyn Fn()) {
        self(table, rows, work);
    }
}

/// Opens a manager from one of the two builds of the library, whose types are unrelated.
macro_rules! ours {
    ($build:ident, $granularity:ident, $tables:expr) => {{
        use $build::{Granularity, LockManager, Mode};
        let locks = LockManager::builder()
            .granularity(Granularity::$granularity)
            .build()?;
        let database = locks.resource("db");
        let tables: Vec<_> = (0..$tables as u64)
            .map(|table| database.child(table))
            .collect();
        Rc::new(move |table: usize, rows: &[Row<u64>], work: &dyn Fn()| {
            let table = &tables[table];
            let mut transaction = locks.begin();
            for row in rows {
                match row.access {
                    Access::Write => transaction.lock(table.key(row.key), Mode::X),
                    Access::Read => transaction.lock(table.key(row.key), Mode::S),
                    Access::Intend => transaction.lock(table, Mode::IX),
                }
                .expect("rows in ascending order cannot deadlock");
            }
            work();
        })
    }};
}

impl System {
    pub(super) fn has_cells(self) -> bool {
        !matches!(self, Self::FineNoCells | Self::DynamicNoCells)
    }

    /// Builds a fresh instance with this many tables.
    pub(super) fn open(self, tables: usize) -> Result<Rc<dyn Transact>> {
        Ok(match self {
            Self::Fine | Self::FineNoCells => ours!(grainlock_padded, Fine, tables),
            Self::Dynamic | Self::DynamicNoCells => ours!(grainlock_padded, Dynamic, tables),
            Self::FineUnpadded => ours!(grainlock_unpadded, Fine, tables),
            Self::DynamicUnpadded => ours!(grainlock_unpadded, Dynamic, tables),
            Self::Floor => Rc::new(Floor::new()),
            Self::MutexMap => Rc::new(MutexMap::new()),
        })
    }
}
