//! fjall as a data component, and the undo log of the engines that write in place.

use std::ops::Bound;
use std::path::Path;

use anyhow::{Context, Result};
use fjall::{
    Guard, Keyspace, KeyspaceCreateOptions, OptimisticTxDatabase, PersistMode, Readable, Slice,
};
use grainlock::range::Store;
use tempfile::TempDir;

use super::kv::{Abort, Record};
use super::profile::{self, Phase};

const CACHE_BYTES: u64 = 512 << 20;

/// A fresh fjall database, whose folder is removed when it is dropped.
///
/// Every engine hands the journal to the operating system once for each commit that wrote.
pub struct Storage {
    pub(super) tables: Vec<FjallStore>,
    pub(super) database: OptimisticTxDatabase,
    _folder: TempDir,
}

impl Storage {
    /// Creates the named tables in a new folder under `parent`.
    pub fn create(parent: &Path, names: &[&str]) -> Result<Storage> {
        let folder = (tempfile::Builder::new().prefix("grainlock-engine-"))
            .tempdir_in(parent)
            .with_context(|| format!("cannot create a folder in {}", parent.display()))?;
        let database = OptimisticTxDatabase::builder(folder.path())
            .cache_size(CACHE_BYTES)
            .manual_journal_persist(true)
            .open()?;
        let options = || KeyspaceCreateOptions::default().manual_journal_persist(true);
        let tables: fjall::Result<_> = (names.iter())
            .map(|name| {
                Ok(FjallStore {
                    keyspace: database.keyspace(name, options)?.as_ref().clone(),
                    database: database.clone(),
                })
            })
            .collect();
        Ok(Storage {
            tables: tables?,
            database,
            _folder: folder,
        })
    }

    /// The tables, in the order of their names. Access through them is outside any transaction.
    pub fn tables(&self) -> &[FjallStore] {
        &self.tables
    }
}

/// One fjall keyspace.
#[derive(Clone)]
pub struct FjallStore {
    pub(super) keyspace: Keyspace,
    database: OptimisticTxDatabase,
}

impl FjallStore {
    /// Writes a record in place, or for `None` removes it.
    pub fn set(&self, key: &[u8], value: Option<Slice>) -> fjall::Result<()> {
        let _phase = profile::enter(Phase::Work);
        match value {
            Some(value) => self.keyspace.insert(key, value),
            None => self.keyspace.remove(key),
        }
    }

    /// Fills an empty table from records in ascending order.
    pub fn load(&self, records: impl IntoIterator<Item = (Vec<u8>, Vec<u8>)>) -> fjall::Result<()> {
        let mut ingestion = self.keyspace.start_ingestion()?;
        (records.into_iter()).try_for_each(|(key, value)| ingestion.write(key, value))?;
        ingestion.finish()
    }

    /// Every record, in order.
    pub fn records(&self) -> impl Iterator<Item = fjall::Result<Record>> + use<> {
        self.keyspace.iter().map(Guard::into_inner)
    }
}

impl Store for FjallStore {
    type Key = Slice;
    type Value = Slice;
    type Error = fjall::Error;

    fn read(&self, from: &[u8], to: Option<&[u8]>, limit: usize) -> fjall::Result<Vec<Record>> {
        let _phase = profile::enter_store();
        // A keyspace's own iterator sees writes made while it runs. A snapshot sees one instant.
        read(&self.database.read_tx(), &self.keyspace, from, to, limit)
    }

    fn read_rev(
        &self,
        from: &[u8],
        to: Option<&[u8]>,
        limit: usize,
    ) -> Option<fjall::Result<Vec<Record>>> {
        let _phase = profile::enter_store();
        let snapshot = self.database.read_tx();
        let records = snapshot.range::<&[u8], _>(&self.keyspace, bounds(from, to));
        Some(records.rev().take(limit).map(Guard::into_inner).collect())
    }

    fn get(&self, key: &[u8]) -> fjall::Result<Option<Slice>> {
        let _phase = profile::enter(Phase::Work);
        self.keyspace.get(key)
    }
}

pub(super) fn bounds<'a>(
    from: &'a [u8],
    to: Option<&'a [u8]>,
) -> (Bound<&'a [u8]>, Bound<&'a [u8]>) {
    let end = to.map_or(Bound::Unbounded, |to| Bound::Excluded(to.max(from)));
    (Bound::Included(from), end)
}

pub(super) fn read(
    view: &impl Readable,
    keyspace: &Keyspace,
    from: &[u8],
    to: Option<&[u8]>,
    limit: usize,
) -> fjall::Result<Vec<Record>> {
    let records = view.range::<&[u8], _>(keyspace, bounds(from, to));
    records.take(limit).map(Guard::into_inner).collect()
}

/// The old values of a transaction's writes. It is in memory, so a crash undoes nothing.
#[derive(Default)]
pub(super) struct UndoLog<'a>(Vec<(&'a FjallStore, Slice, Option<Slice>)>);

impl<'a> UndoLog<'a> {
    pub(super) fn push(&mut self, store: &'a FjallStore, key: &[u8], old: Option<Slice>) {
        self.0.push((store, key.into(), old));
    }

    /// Commits or undoes the writes. Call it before others are let in.
    pub(super) fn finish(&mut self, outcome: Result<(), Abort>) -> Result<(), Abort> {
        let outcome = outcome.and_then(|()| match self.0.first() {
            Some((store, ..)) => Ok(store.database.persist(PersistMode::Buffer)?),
            None => Ok(()),
        });
        if outcome.is_err() {
            (self.0.drain(..).rev()).try_for_each(|(store, key, old)| store.set(&key, old))?;
        }
        outcome
    }
}
