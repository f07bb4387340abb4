//! The writers' side, which is the same under every protocol.

use super::data::{Outcome, Store, TableError, read, successor};
use super::isolation::Isolation;
use super::table::Table;
use crate::config::Request;
use crate::mode::{Gap, Mode};
use crate::transaction::Transaction;

const KEY_AND_GAP: Mode = Mode::X.with_gap(Gap::X);
const GAP: Mode = Mode::N.with_gap(Gap::X);

impl<S: Store> Table<S> {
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
        let key = key.as_ref();
        (self.layout).lock_key(txn, Some(key), isolation.writing(Mode::X))?;
        let old = self.store.get(key).and_then(|old| {
            old.map(|old| write(&self.store, &old).map(|()| old))
                .transpose()
        });
        if isolation == Isolation::Degree0 {
            txn.release_short();
        }
        old.map_err(TableError::Store)
    }

    /// Locks a key and, unless it exists, calls `write` to add it. Returns whether it did.
    ///
    /// It waits for whoever has scanned the gap that the key falls into, has deleted from that gap,
    /// or has inserted the key that ends it.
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
        let key = key.as_ref();
        with_short_locks(txn, |txn| {
            (self.layout).lock_key(txn, Some(key), isolation.writing(KEY_AND_GAP))?;
            let next = self.first_key(key)?;
            if bytes(&next) == Some(key) {
                return Ok(false);
            }
            self.lock_gap(txn, key, next)?;
            write(&self.store).map_err(TableError::Store)?;
            Ok(true)
        })
    }

    /// Locks a key and, if it exists, calls `write` to remove it. Returns the old value.
    ///
    /// The gap that the key leaves stays locked, so that scans wait for the outcome.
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
        let key = key.as_ref();
        with_short_locks(txn, |txn| {
            (self.layout).lock_key(txn, Some(key), isolation.writing(KEY_AND_GAP))?;
            let mut found = read(&self.store, key, None, 2)?.into_iter();
            let Some((_, old)) = found.next().filter(|(first, _)| first.as_ref() == key) else {
                return Ok(None);
            };
            let guess = found.next().map(|(next, _)| next);
            let next = self.lock_gap(txn, &successor(key), guess)?;
            (self.layout).lock_key(txn, bytes(&next), isolation.writing(GAP))?;
            write(&self.store).map_err(TableError::Store)?;
            Ok(Some(old))
        })
    }

    /// Takes a short X on the gap of the first key from `from` on (R3), and returns that key.
    /// This is a speculative visit: `guess` was read without a lock.
    fn lock_gap(
        &self,
        txn: &mut Transaction,
        from: &[u8],
        mut guess: Option<S::Key>,
    ) -> Outcome<Option<S::Key>, S> {
        loop {
            (self.layout).lock_key(txn, bytes(&guess), Request::new(GAP).short())?;
            let seen = self.first_key(from)?;
            if bytes(&seen) == bytes(&guess) {
                return Ok(seen);
            }
            guess = seen;
        }
    }

    fn first_key(&self, from: &[u8]) -> Outcome<Option<S::Key>, S> {
        let mut found = read(&self.store, from, None, 1)?;
        Ok(found.pop().map(|(key, _)| key))
    }
}

fn bytes<K: AsRef<[u8]>>(key: &Option<K>) -> Option<&[u8]> {
    key.as_ref().map(K::as_ref)
}

fn with_short_locks<T>(txn: &mut Transaction, work: impl FnOnce(&mut Transaction) -> T) -> T {
    let result = work(txn);
    txn.release_short();
    result
}
