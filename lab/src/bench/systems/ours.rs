//! grainlock, through its public blocking interface.

use anyhow::Result;
use grainlock::{LockManager, Mode, Resource};

use super::{Body, Capacity, Session, System};
use crate::bench::keys::{Access, Key, Row};

pub struct Ours {
    locks: LockManager,
    tables: Vec<Resource>,
}

impl Ours {
    pub fn new(locks: LockManager, capacity: Capacity) -> Self {
        let database = locks.resource("db");
        let tables = (0..capacity.threads as u64)
            .map(|table| database.child(table))
            .collect();
        Self { locks, tables }
    }
}

impl<K: Key> System<K> for Ours {
    fn session(&self, _: usize) -> Result<Box<dyn Session<K> + '_>> {
        Ok(Box::new(self))
    }
}

impl<K: Key> Session<K> for &Ours {
    fn transact(&mut self, table: usize, rows: &[Row<K>], body: Body<'_>) -> Result<()> {
        let table = &self.tables[table];
        let mut transaction = self.locks.begin();
        for row in rows {
            match row.access {
                Access::Write => transaction.lock(table.key(row.key), Mode::X)?,
                Access::Read => transaction.lock(table.key(row.key), Mode::S)?,
                Access::Intend => transaction.lock(table, Mode::IX)?,
            }
        }
        body.run();
        Ok(())
    }
}
