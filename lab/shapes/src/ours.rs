//! grainlock, through its public blocking interface.

use anyhow::Result;
use grainlock::{LockManager, Mode, Resource, Transaction};

use crate::{Access, Key, Manager, Pages, Row, Shape};

/// A lock manager with a handle for each table of a shape, and one for the bystander's.
pub struct Ours {
    locks: LockManager,
    tables: Vec<Resource>,
    pages: Pages,
}

impl Ours {
    /// Makes the handles.
    pub fn new(locks: LockManager, shape: &Shape) -> Self {
        let database = locks.resource("db");
        let handle = |table: u32| match shape.depth {
            ..=1 => locks.resource(table),
            2 => database.child(table),
            3 => database.child(table).child("index"),
            4.. => database.child(table % 4).child(table).child("index"),
        };
        Self {
            tables: (0..=shape.tables).map(handle).collect(),
            pages: shape.pages,
            locks,
        }
    }
}

impl<K: Key> Manager<K> for Ours {
    type Locker = Option<Transaction>;

    fn locker(&self, _: usize) -> Self::Locker {
        None
    }

    #[inline(always)]
    fn lock(&self, locker: &mut Self::Locker, row: &Row<K>, access: Access) -> Result<()> {
        let txn = locker.get_or_insert_with(|| self.locks.begin());
        let table = &self.tables[row.table as usize];
        let mode = match access {
            Access::Read => Mode::S,
            Access::Write | Access::Upgrade => Mode::X,
        };
        match self.pages {
            Pages::None => txn.lock(table.key(&row.key), mode)?,
            Pages::Handles => txn.lock(table.child(row.page()).key(&row.key), mode)?,
            Pages::Chained => txn.lock(table.key(row.page()).key(&row.key), mode)?,
        }
        Ok(())
    }

    #[inline(always)]
    fn end(&self, locker: &mut Self::Locker) -> Result<()> {
        *locker = None;
        Ok(())
    }
}
