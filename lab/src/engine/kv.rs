//! The interface between workloads and engines.

use fjall::Slice;
use grainlock::range::TableError;

/// A table's position among those that the engine was opened with.
pub type TableId = usize;

/// A key and its value.
pub type Record = (Slice, Slice);

/// Why a transaction did not commit. Its writes have been undone.
#[derive(Debug)]
pub enum Abort {
    /// It lost a deadlock or a validation, and may be tried again.
    Conflict,
    /// It asked to be rolled back.
    Rollback,
    /// Something is broken.
    Failed(anyhow::Error),
}

impl From<fjall::Error> for Abort {
    fn from(error: fjall::Error) -> Abort {
        Abort::Failed(error.into())
    }
}

impl From<TableError<fjall::Error>> for Abort {
    fn from(error: TableError<fjall::Error>) -> Abort {
        match error.is_deadlock() {
            true => Abort::Conflict,
            false => Abort::Failed(error.into()),
        }
    }
}

/// A serializable transaction.
pub trait Txn {
    /// Reads a record.
    fn get(&mut self, table: TableId, key: &[u8]) -> Result<Option<Slice>, Abort>;

    /// Edits a copy of a record, if it exists, and writes it back. Returns the old value.
    fn update(
        &mut self,
        table: TableId,
        key: &[u8],
        edit: &dyn Fn(&mut [u8]),
    ) -> Result<Option<Slice>, Abort>;

    /// Adds a record unless its key exists, and returns whether it did.
    fn insert(&mut self, table: TableId, key: &[u8], value: &[u8]) -> Result<bool, Abort>;

    /// Removes a record, and returns whether it was there.
    fn delete(&mut self, table: TableId, key: &[u8]) -> Result<bool, Abort>;

    /// Reads up to `limit` records from `from` up to, but without, `to`.
    fn scan(
        &mut self,
        table: TableId,
        from: &[u8],
        to: Option<&[u8]>,
        limit: usize,
    ) -> Result<Vec<Record>, Abort>;
}

/// The body of a transaction. It runs once for each attempt.
pub type Work<'a> = dyn Fn(&mut dyn Txn) -> Result<(), Abort> + 'a;

/// A transactional key-value engine.
pub trait Engine: Sync {
    /// Makes one attempt, and commits if `work` succeeds. Start `age` as `None` and pass it to
    /// every retry: an engine that has ages keeps the first one there.
    fn attempt(&self, age: &mut Option<u64>, work: &Work<'_>) -> Result<(), Abort>;
}

/// `old` after `edit`.
pub(super) fn edited(old: &[u8], edit: &dyn Fn(&mut [u8])) -> Slice {
    let mut new = old.to_vec();
    edit(&mut new);
    new.into()
}
