//! The data component: what the protocols need from a store.

use std::borrow::Borrow;
use std::collections::BTreeMap;
use std::convert::Infallible;
use std::fmt;
use std::ops::Bound;
use std::sync::{Arc, PoisonError, RwLock};

use crate::error::{Error, Misuse};

/// Records of the store `S`, in ascending order of key.
pub type Records<S> = Vec<(<S as Store>::Key, <S as Store>::Value)>;

/// An ordered key-value store, as far as a [`Table`](super::Table) reads it.
///
/// Keys are ordered as bytes. Writes are made in place: a read sees every write that has returned,
/// committed or not. It is implemented for a `BTreeMap` behind a `std::sync::RwLock`, with byte
/// keys such as `Vec<u8>` or `[u8; N]`.
pub trait Store {
    /// A key as the store returns it.
    type Key: AsRef<[u8]>;
    /// A value. The protocols never look at it.
    type Value;
    /// Why a read or write failed.
    type Error;

    /// The first `limit` records from `from` up to, but without, `to`; fewer only if there are no
    /// more. `from` is below `to`, and `limit` is at least 1.
    ///
    /// One call must see the store at one instant, through a latch or a snapshot.
    ///
    /// # Errors
    /// The store's own.
    fn read(
        &self,
        from: &[u8],
        to: Option<&[u8]>,
        limit: usize,
    ) -> Result<Records<Self>, Self::Error>;

    /// The value of one key. Override it if the store has a faster way than [`read`](Self::read).
    ///
    /// # Errors
    /// The store's own.
    fn get(&self, key: &[u8]) -> Result<Option<Self::Value>, Self::Error> {
        let mut found = self.read(key, Some(&successor(key)), 1)?;
        Ok(found.pop().map(|(_, value)| value))
    }
}

impl<K, V> Store for RwLock<BTreeMap<K, V>>
where
    K: AsRef<[u8]> + Borrow<[u8]> + Clone + Ord,
    V: Clone,
{
    type Key = K;
    type Value = V;
    type Error = Infallible;

    fn read(
        &self,
        from: &[u8],
        to: Option<&[u8]>,
        limit: usize,
    ) -> Result<Vec<(K, V)>, Infallible> {
        let end = to.map_or(Bound::Unbounded, |to| Bound::Excluded(to.max(from)));
        Ok(RwLock::read(self)
            .unwrap_or_else(PoisonError::into_inner)
            .range::<[u8], _>((Bound::Included(from), end))
            .take(limit)
            .map(|(key, value)| (key.clone(), value.clone()))
            .collect())
    }

    fn get(&self, key: &[u8]) -> Result<Option<V>, Infallible> {
        Ok(RwLock::read(self)
            .unwrap_or_else(PoisonError::into_inner)
            .get(key)
            .cloned())
    }
}

impl<S: Store + ?Sized> Store for Arc<S> {
    type Key = S::Key;
    type Value = S::Value;
    type Error = S::Error;

    fn read(&self, from: &[u8], to: Option<&[u8]>, limit: usize) -> Result<Records<S>, S::Error> {
        (**self).read(from, to, limit)
    }

    fn get(&self, key: &[u8]) -> Result<Option<S::Value>, S::Error> {
        (**self).get(key)
    }
}

/// Why a call on a [`Table`](super::Table) failed.
///
/// The transaction keeps every long lock that it had, and no short one. It may also keep the locks
/// that the call took on the keys that it was asked for.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum TableError<E> {
    /// A lock was not granted, or the call was wrong.
    Lock(Error),
    /// The store failed.
    Store(E),
}

impl<E> TableError<E> {
    /// Whether this is [`Error::Deadlock`]: undo the transaction's writes, end it, and retry.
    pub fn is_deadlock(&self) -> bool {
        matches!(self, TableError::Lock(Error::Deadlock { .. }))
    }

    pub(super) fn invalid(reason: &'static str) -> Self {
        Error::misuse(None, Misuse::Invalid(reason)).into()
    }
}

impl<E> From<Error> for TableError<E> {
    fn from(error: Error) -> Self {
        TableError::Lock(error)
    }
}

impl<E: fmt::Display> fmt::Display for TableError<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            TableError::Lock(error) => error.fmt(f),
            TableError::Store(error) => write!(f, "the store failed: {error}"),
        }
    }
}

impl<E: std::error::Error> std::error::Error for TableError<E> {}

pub(super) type Outcome<T, S> = Result<T, TableError<<S as Store>::Error>>;

/// The least key above `key`. With it, every range is half open.
pub(super) fn successor(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}

/// Whether `key` lies before an end, where `None` is the end of all keys.
pub(super) fn is_before(key: &[u8], end: Option<&[u8]>) -> bool {
    end.is_none_or(|end| key < end)
}

/// [`Store::read`] for any range. It refuses an answer that would send a scan backwards.
pub(super) fn read<S: Store>(
    store: &S,
    from: &[u8],
    to: Option<&[u8]>,
    limit: usize,
) -> Outcome<Records<S>, S> {
    if !is_before(from, to) {
        return Ok(Vec::new());
    }
    let records = store.read(from, to, limit).map_err(TableError::Store)?;
    let ends = (records.first().zip(records.last()))
        .map(|(first, last)| (first.0.as_ref(), last.0.as_ref()));
    let in_range =
        ends.is_none_or(|(first, last)| from <= first && first <= last && is_before(last, to));
    if in_range && records.len() <= limit {
        Ok(records)
    } else {
        Err(TableError::invalid(
            "the store returned records that were not asked for, or out of order",
        ))
    }
}
