//! The data component: what the protocols need from a store.

use std::borrow::Borrow;
use std::collections::BTreeMap;
use std::convert::Infallible;
use std::fmt;
use std::ops::Bound;
use std::sync::{Arc, PoisonError, RwLock};

use super::span::{Span, is_before, successor};
use crate::error::{Error, Misuse};

/// Records of the store `S`, in the order in which they were asked for.
pub type Records<S> = Vec<(<S as Store>::Key, <S as Store>::Value)>;

/// Says whether a scan wants the record with this key and value.
pub type Filter<'a, S> = dyn Fn(&[u8], &<S as Store>::Value) -> bool + 'a;

pub(super) type Record<S> = (<S as Store>::Key, <S as Store>::Value);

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

    /// As [`read`](Self::read), but the last `limit` records, in descending order. `None`, which is
    /// the default, says that the store cannot read backwards.
    fn read_rev(
        &self,
        from: &[u8],
        to: Option<&[u8]>,
        limit: usize,
    ) -> Option<Result<Records<Self>, Self::Error>> {
        let _ = (from, to, limit);
        None
    }

    /// As [`read`](Self::read), or with `backwards` as [`read_rev`](Self::read_rev), for a store
    /// that can skip the records that `filter` refuses. Those do not count towards `limit`. With
    /// `None`, which is the default, the table reads them all and filters them itself.
    fn read_filtered(
        &self,
        from: &[u8],
        to: Option<&[u8]>,
        limit: usize,
        backwards: bool,
        filter: &Filter<'_, Self>,
    ) -> Option<Result<Records<Self>, Self::Error>> {
        let _ = (from, to, limit, backwards, filter);
        None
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
        Ok(select(self, Span { from, to }, limit, false, |_, _| true))
    }

    fn read_rev(
        &self,
        from: &[u8],
        to: Option<&[u8]>,
        limit: usize,
    ) -> Option<Result<Vec<(K, V)>, Infallible>> {
        Some(Ok(select(self, Span { from, to }, limit, true, |_, _| {
            true
        })))
    }

    fn read_filtered(
        &self,
        from: &[u8],
        to: Option<&[u8]>,
        limit: usize,
        backwards: bool,
        filter: &Filter<'_, Self>,
    ) -> Option<Result<Vec<(K, V)>, Infallible>> {
        Some(Ok(select(
            self,
            Span { from, to },
            limit,
            backwards,
            filter,
        )))
    }

    fn get(&self, key: &[u8]) -> Result<Option<V>, Infallible> {
        Ok(RwLock::read(self)
            .unwrap_or_else(PoisonError::into_inner)
            .get(key)
            .cloned())
    }
}

fn select<K: Borrow<[u8]> + Clone + Ord, V: Clone>(
    map: &RwLock<BTreeMap<K, V>>,
    Span { from, to }: Span<'_>,
    limit: usize,
    backwards: bool,
    filter: impl Fn(&[u8], &V) -> bool,
) -> Vec<(K, V)> {
    let end = to.map_or(Bound::Unbounded, |to| Bound::Excluded(to.max(from)));
    let map = map.read().unwrap_or_else(PoisonError::into_inner);
    let records = (map.range::<[u8], _>((Bound::Included(from), end)))
        .filter(|&(key, value)| filter(key.borrow(), value))
        .map(|(key, value)| (key.clone(), value.clone()));
    match backwards {
        true => records.rev().take(limit).collect(),
        false => records.take(limit).collect(),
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

    fn read_rev(
        &self,
        from: &[u8],
        to: Option<&[u8]>,
        limit: usize,
    ) -> Option<Result<Records<S>, S::Error>> {
        (**self).read_rev(from, to, limit)
    }

    fn read_filtered(
        &self,
        from: &[u8],
        to: Option<&[u8]>,
        limit: usize,
        backwards: bool,
        filter: &Filter<'_, S>,
    ) -> Option<Result<Records<S>, S::Error>> {
        (**self).read_filtered(from, to, limit, backwards, filter)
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

/// [`Store::read`] or [`Store::read_rev`] for any span.
pub(super) fn read<S: Store>(
    store: &S,
    span: Span<'_>,
    backwards: bool,
    limit: usize,
) -> Outcome<Records<S>, S> {
    let answer = match backwards {
        _ if span.is_empty() => Ok(Vec::new()),
        false => store.read(span.from, span.to, limit),
        true => (store.read_rev(span.from, span.to, limit)).ok_or_else(|| {
            TableError::invalid("the store cannot read backwards: implement `Store::read_rev`")
        })?,
    };
    checked::<S>(answer, span, backwards, limit)
}

/// [`Store::read_filtered`] for a span that is not empty.
pub(super) fn read_filtered<S: Store>(
    store: &S,
    span: Span<'_>,
    backwards: bool,
    limit: usize,
    filter: &Filter<'_, S>,
) -> Option<Outcome<Records<S>, S>> {
    let answer = store.read_filtered(span.from, span.to, limit, backwards, filter)?;
    Some(checked::<S>(answer, span, backwards, limit))
}

/// The first key from `from` up to, but without, `to`.
pub(super) fn next_key<S: Store>(
    store: &S,
    from: &[u8],
    to: Option<&[u8]>,
) -> Outcome<Option<S::Key>, S> {
    let mut found = read(store, Span { from, to }, false, 1)?;
    Ok(found.pop().map(|(key, _)| key))
}

/// Refuses an answer that would turn a scan round.
fn checked<S: Store>(
    answer: Result<Records<S>, S::Error>,
    span: Span<'_>,
    backwards: bool,
    limit: usize,
) -> Outcome<Records<S>, S> {
    let records = answer.map_err(TableError::Store)?;
    let ends = (records.first().zip(records.last())).map(|(first, last)| match backwards {
        true => (last.0.as_ref(), first.0.as_ref()),
        false => (first.0.as_ref(), last.0.as_ref()),
    });
    let in_range =
        ends.is_none_or(|(low, high)| span.from <= low && low <= high && is_before(high, span.to));
    if in_range && records.len() <= limit {
        Ok(records)
    } else {
        Err(TableError::invalid(
            "the store returned records that were not asked for, or out of order",
        ))
    }
}
