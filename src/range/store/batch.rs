//! One read of a scan, with the key that ends its last gap.

use super::data::{Filter, Outcome, Records, Store, next_key, read, read_filtered};
use super::layout::Partition;
use super::span::Span;

/// What a scan asks of the store.
#[derive(Clone, Copy)]
pub(super) struct Query<'q> {
    pub partition: &'q Partition,
    /// What is left of the range in the partition.
    pub span: Span<'q>,
    pub backwards: bool,
    pub limit: usize,
    /// Whether the gap at the span's upper end has yet to be locked.
    pub wants_fence: bool,
}

pub(super) struct Batch<S: Store> {
    /// In the order of the scan.
    pub records: Records<S>,
    /// Whether the span has no others.
    pub is_last: bool,
    /// The *fence*, if the batch touches the upper end: the next key above the span, or `None` for
    /// the sentinel. A backward scan locks it before the records, and a forward one after them.
    pub fence: Option<Option<S::Key>>,
    /// Whether the store has left out the records that do not match.
    pub is_filtered: bool,
    /// How many records after the first are the transaction's run of short locks.
    pub run: usize,
}

impl Query<'_> {
    pub(super) fn run<S: Store>(
        self,
        store: &S,
        filter: Option<&Filter<'_, S>>,
    ) -> Outcome<Batch<S>, S> {
        let Query {
            span,
            backwards,
            limit,
            ..
        } = self;
        let filtered = filter.and_then(|it| read_filtered(store, span, backwards, limit, it));
        let is_filtered = filtered.is_some();
        let records = filtered.unwrap_or_else(|| read(store, span, backwards, limit))?;
        let highest = if backwards {
            records.first()
        } else {
            records.last()
        };
        let has_top_gap = highest.is_none_or(|(key, _)| !span.ends_with(key.as_ref()));
        let is_last = records.len() < limit
            || match backwards {
                true => (records.last()).is_some_and(|(key, _)| key.as_ref() == span.from),
                false => !has_top_gap,
            };
        let fence = match span.to {
            _ if !(self.wants_fence && has_top_gap && (backwards || is_last)) => None,
            Some(to) => Some(next_key(store, to, self.partition.end.as_deref())?),
            None => Some(None),
        };
        Ok(Batch {
            records,
            is_last,
            fence,
            is_filtered,
            run: 0,
        })
    }
}
