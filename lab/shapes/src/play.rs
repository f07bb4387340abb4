//! Makes a script's requests of any lock manager.

use anyhow::Result;

use crate::{Access, Key, Request, Row, Shape};

/// A lock manager that can play shapes.
///
/// Each implementation inlines `lock` and `end`, so that none pays for a call of the trait's own.
pub trait Manager<K>: Sync {
    /// Runs one transaction after another, and keeps its buffers in between.
    type Locker;

    /// An idle locker. No two that exist together have the same `id`.
    fn locker(&self, id: usize) -> Self::Locker;

    /// Takes a lock, and first begins a transaction if the locker is idle.
    fn lock(&self, locker: &mut Self::Locker, row: &Row<K>, access: Access) -> Result<()>;

    /// Releases all that the locker holds.
    fn end(&self, locker: &mut Self::Locker) -> Result<()>;
}

/// A manager in which a bystander holds the shape's popular rows and standing locks.
pub struct Stage<K, M: Manager<K>> {
    _bystander: M::Locker,
    manager: M,
}

impl<K: Key, M: Manager<K>> Stage<K, M> {
    /// Takes the bystander's locks.
    pub fn new(manager: M, shape: &Shape) -> Result<Self> {
        let mut bystander = manager.locker(0);
        let popular = (0..shape.tables).map(|table| (table, shape.popular()));
        for (table, rows) in popular.chain([(shape.tables, shape.standing)]) {
            for key in (0..rows).map(K::new) {
                manager.lock(&mut bystander, &Row { table, key }, Access::Read)?;
            }
        }
        Ok(Self {
            _bystander: bystander,
            manager,
        })
    }

    /// The manager, for players to share.
    pub fn manager(&self) -> &M {
        &self.manager
    }
}

/// The open transactions of one thread.
pub struct Player<'a, K, M: Manager<K>> {
    manager: &'a M,
    open: Vec<M::Locker>,
}

impl<'a, K: Key, M: Manager<K>> Player<'a, K, M> {
    /// The player of thread number `thread`.
    pub fn new(manager: &'a M, shape: &Shape, thread: usize) -> Self {
        let count = usize::from(shape.open);
        let ids = (1..=count).map(|number| thread * count + number);
        Self {
            manager,
            open: ids.map(|id| manager.locker(id)).collect(),
        }
    }

    /// Makes the requests of one batch, and ends its transactions.
    pub fn play(&mut self, batch: &[Request<K>]) -> Result<()> {
        for request in batch {
            let locker = &mut self.open[usize::from(request.transaction)];
            self.manager.lock(locker, &request.row, request.access)?;
        }
        (self.open.iter_mut()).try_for_each(|locker| self.manager.end(locker))
    }
}
