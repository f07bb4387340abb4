//! The calls on one key, each in a blocking and an async form.

use super::data::{Store, TableError};
use super::isolation::{Isolation, RECORD};
use super::locker::{Locker, Step};
use super::point::Write;
use super::table::Table;
use crate::mode::Mode;
use crate::transaction::Transaction;

impl<S: Store> Table<S> {
    /// Reads one record. The lock is on the key, so it protects the record's absence too.
    ///
    /// # Errors
    /// Those of [`Transaction::lock`], and the store's.
    pub fn get(
        &self,
        txn: &mut Transaction,
        isolation: Isolation,
        key: impl AsRef<[u8]>,
    ) -> Result<Option<S::Value>, TableError<S::Error>> {
        let rule = isolation.rule(Mode::S);
        Locker::new(txn).block::<_, S>(|locker| self.try_get(locker, rule, key.as_ref()))
    }

    /// As [`get`](Self::get), with a lock that keeps out all other readers and writers of the record.
    ///
    /// # Errors
    /// As `get`.
    pub fn get_for_update(
        &self,
        txn: &mut Transaction,
        isolation: Isolation,
        key: impl AsRef<[u8]>,
    ) -> Result<Option<S::Value>, TableError<S::Error>> {
        let rule = isolation.rule(RECORD);
        Locker::new(txn).block::<_, S>(|locker| self.try_get(locker, rule, key.as_ref()))
    }

    /// Locks a record and, if it exists, calls `write` with its value to overwrite it. Returns the
    /// old value, for the undo log. `write` must neither add nor remove a key.
    ///
    /// # Errors
    /// Those of [`Transaction::lock`], the store's, and `write`'s.
    pub fn update(
        &self,
        txn: &mut Transaction,
        isolation: Isolation,
        key: impl AsRef<[u8]>,
        write: impl FnOnce(&S, &S::Value) -> Result<(), S::Error>,
    ) -> Result<Option<S::Value>, TableError<S::Error>> {
        let write = &mut Write::new(write);
        Locker::new(txn).block::<_, S>(|it| self.try_update(it, isolation, key.as_ref(), write))
    }

    /// Locks a key and, unless it exists, calls `write` to add it. Returns whether it did.
    ///
    /// It waits for serializable scans of the gap that the key falls into, and for no writer of
    /// another key. A key that exists cannot be deleted until the transaction ends.
    ///
    /// # Errors
    /// As [`update`](Self::update).
    pub fn insert(
        &self,
        txn: &mut Transaction,
        isolation: Isolation,
        key: impl AsRef<[u8]>,
        write: impl FnOnce(&S) -> Result<(), S::Error>,
    ) -> Result<bool, TableError<S::Error>> {
        Locker::new(txn).block::<_, S>(self.inserting(isolation, key, write))
    }

    /// Inserts or updates a record, and returns its old value. `write` gets that too.
    ///
    /// # Errors
    /// As [`update`](Self::update).
    pub fn upsert(
        &self,
        txn: &mut Transaction,
        isolation: Isolation,
        key: impl AsRef<[u8]>,
        write: impl FnOnce(&S, Option<&S::Value>) -> Result<(), S::Error>,
    ) -> Result<Option<S::Value>, TableError<S::Error>> {
        let write = &mut Write::new(write);
        Locker::new(txn)
            .block::<_, S>(|it| self.try_put(it, isolation, (key.as_ref(), true), write))
    }

    /// Locks a key and, if it exists, calls `write` to remove it. Returns the old value.
    ///
    /// Scans that pass the key wait for the outcome, although the store no longer shows it.
    ///
    /// # Errors
    /// As [`update`](Self::update).
    pub fn delete(
        &self,
        txn: &mut Transaction,
        isolation: Isolation,
        key: impl AsRef<[u8]>,
        write: impl FnOnce(&S) -> Result<(), S::Error>,
    ) -> Result<Option<S::Value>, TableError<S::Error>> {
        let write = &mut Write::new(write);
        Locker::new(txn).block::<_, S>(|it| self.try_delete(it, isolation, key.as_ref(), write))
    }

    fn inserting(
        &self,
        isolation: Isolation,
        key: impl AsRef<[u8]>,
        write: impl FnOnce(&S) -> Result<(), S::Error>,
    ) -> impl FnMut(&mut Locker<'_>) -> Step<bool, S> {
        let mut write = Write::new(move |store: &S, _: Option<&S::Value>| write(store));
        move |locker| {
            let old = self.try_put(locker, isolation, (key.as_ref(), false), &mut write)?;
            Ok(old.is_none())
        }
    }
}

/// The async forms suspend the task where the others block the thread, and work on any runtime. The
/// store is still read and written by plain calls.
///
/// # Cancel safety
/// A future waits only before it calls `write`. Dropping it withdraws its request, and has written
/// nothing.
///
/// # Errors
/// Those of the blocking forms.
impl<S: Store> Table<S> {
    /// As [`get`](Self::get), but suspends the task.
    pub async fn get_async(
        &self,
        txn: &mut Transaction,
        isolation: Isolation,
        key: impl AsRef<[u8]>,
    ) -> Result<Option<S::Value>, TableError<S::Error>> {
        let rule = isolation.rule(Mode::S);
        let protocol = move |it: &mut Locker<'_>| self.try_get(it, rule, key.as_ref());
        Locker::new(txn).suspend::<_, S>(protocol).await
    }

    /// As [`get_for_update`](Self::get_for_update), but suspends the task.
    pub async fn get_for_update_async(
        &self,
        txn: &mut Transaction,
        isolation: Isolation,
        key: impl AsRef<[u8]>,
    ) -> Result<Option<S::Value>, TableError<S::Error>> {
        let rule = isolation.rule(RECORD);
        let protocol = move |it: &mut Locker<'_>| self.try_get(it, rule, key.as_ref());
        Locker::new(txn).suspend::<_, S>(protocol).await
    }

    /// As [`update`](Self::update), but suspends the task.
    pub async fn update_async(
        &self,
        txn: &mut Transaction,
        isolation: Isolation,
        key: impl AsRef<[u8]>,
        write: impl FnOnce(&S, &S::Value) -> Result<(), S::Error>,
    ) -> Result<Option<S::Value>, TableError<S::Error>> {
        let write = &mut Write::new(write);
        let protocol =
            move |it: &mut Locker<'_>| self.try_update(it, isolation, key.as_ref(), write);
        Locker::new(txn).suspend::<_, S>(protocol).await
    }

    /// As [`insert`](Self::insert), but suspends the task.
    pub async fn insert_async(
        &self,
        txn: &mut Transaction,
        isolation: Isolation,
        key: impl AsRef<[u8]>,
        write: impl FnOnce(&S) -> Result<(), S::Error>,
    ) -> Result<bool, TableError<S::Error>> {
        let protocol = self.inserting(isolation, key, write);
        Locker::new(txn).suspend::<_, S>(protocol).await
    }

    /// As [`upsert`](Self::upsert), but suspends the task.
    pub async fn upsert_async(
        &self,
        txn: &mut Transaction,
        isolation: Isolation,
        key: impl AsRef<[u8]>,
        write: impl FnOnce(&S, Option<&S::Value>) -> Result<(), S::Error>,
    ) -> Result<Option<S::Value>, TableError<S::Error>> {
        let write = &mut Write::new(write);
        let protocol =
            move |it: &mut Locker<'_>| self.try_put(it, isolation, (key.as_ref(), true), write);
        Locker::new(txn).suspend::<_, S>(protocol).await
    }

    /// As [`delete`](Self::delete), but suspends the task.
    pub async fn delete_async(
        &self,
        txn: &mut Transaction,
        isolation: Isolation,
        key: impl AsRef<[u8]>,
        write: impl FnOnce(&S) -> Result<(), S::Error>,
    ) -> Result<Option<S::Value>, TableError<S::Error>> {
        let write = &mut Write::new(write);
        let protocol =
            move |it: &mut Locker<'_>| self.try_delete(it, isolation, key.as_ref(), write);
        Locker::new(txn).suspend::<_, S>(protocol).await
    }
}
