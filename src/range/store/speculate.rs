//! The speculative visit: reading a batch first, and locking it afterwards.
//!
//! A record is *certified* once it is locked, is known to be in the store as it was read, and no
//! key can be missing before it. Marks show what may be missing (B1). If a writer has settled among
//! the keys meanwhile (B2), only a record that was locked before the read is known, so the batch is read again.

use std::collections::BTreeSet;

use super::batch::{Batch, Query};
use super::data::Store;
use super::isolation::Rule;
use super::layout::Name;
use super::locker::{Locker, Need, Step, Stop};
use super::span::{Rest, is_before};
use crate::board::{Key, Search, Verdict};
use crate::config::Request;

/// The keys that earlier rounds for this batch have locked.
pub(super) type Locked = BTreeSet<Key>;

pub(super) enum Round<S: Store> {
    /// The first records of the span, or that it has none, or a backward scan's fence.
    Certified(Batch<S>),
    /// The span has no record before this key, if one is given. The next round may find more.
    Again(Option<Key>, Option<Need>),
}

/// Runs one round, in a partition that the caller holds.
pub(super) fn round<S: Store>(
    store: &S,
    locker: &mut Locker<'_>,
    (query, rest): (Query<'_>, &Rest),
    rule: Rule,
    locked: &mut Locked,
) -> Step<Round<S>, S> {
    let Query {
        partition,
        span,
        backwards,
        ..
    } = query;
    let watch = partition.board.watch();
    let mut batch = query.run(store, None)?;
    let fence = (batch.fence.as_ref()).map(|key| key.as_ref().map(AsRef::as_ref));
    let records: Vec<_> = batch.records.iter().map(|(key, _)| key.as_ref()).collect();
    let before = usize::from(backwards && fence.is_some());
    let count = records.len() + usize::from(fence.is_some());
    // In the order of the scan. `None` is the sentinel.
    let key_at = |turn: usize| match records.get(turn.wrapping_sub(before)) {
        Some(&key) => Some(key),
        None => fence.flatten(),
    };
    let is_inside = |key: &[u8]| is_before(key, span.to);
    let lock = |locker: &mut Locker<'_>, key: Option<&[u8]>| {
        let mode = match key {
            Some(key) if is_inside(key) => Rule::on(rule.needed, key, span),
            _ => rule.fence(),
        };
        match locker.lock(partition, Name::of(key), Request::new(mode).short()) {
            Ok(()) => Ok(None),
            Err(Stop::Wait(need)) => Ok(Some(need)),
            Err(failure) => Err(failure),
        }
    };
    let mut granted = 0;
    let mut need = None;
    // The first lock on a record takes the intention locks for a run. The last may need no gap.
    let run_end = records.len() - usize::from(records.last() == Some(&span.from));
    while granted < count && need.is_none() {
        need = lock(locker, key_at(granted))?;
        granted += usize::from(need.is_none());
        if need.is_none() && granted == before + 1 {
            let run = records.get(1..run_end).unwrap_or_default();
            batch.run = locker.lock_run(partition, run, rule.needed);
            granted += batch.run;
        }
    }

    let last = records.last().copied().filter(|_| !batch.is_last);
    let Verdict { is_quiet, mark } = watch.end(&Search {
        from: last.filter(|_| backwards).unwrap_or(span.from),
        to: match fence {
            Some(fence) => fence.or(partition.end.as_deref()),
            None => last.filter(|_| !backwards).or(span.to),
        },
        backwards,
        reader: locker.txn.cache_number(),
        with_inserts: rule.keeps_gaps(),
        is_locked: &|key| locked.contains(key),
    });
    let is_clear = |key: Option<&[u8]>| match (&mark, key.filter(|key| is_inside(key))) {
        (None, _) => true,
        (Some(mark), Some(key)) => rest.precedes(key, mark),
        (Some(mark), None) => backwards && is_inside(mark),
    };
    let is_known = |key: Option<&[u8]>| is_quiet || key.is_none_or(|key| locked.contains(key));
    let certified = match mark.is_none() && is_quiet {
        true => granted,
        false => ((0..granted).map(key_at))
            .take_while(|&key| is_clear(key) && is_known(key))
            .count(),
    };

    let is_whole = certified == count && mark.is_none();
    if certified == 0 && !is_whole {
        locked.extend((0..granted).filter_map(key_at).map(Key::from_slice));
        let first = (count > 0).then(|| key_at(0)).filter(|&key| is_clear(key));
        return Ok(match (first, mark) {
            (None, Some(mark)) => {
                let mut need = lock(locker, Some(&mark))?;
                if let Some(need) = need.as_mut().filter(|_| granted > 0) {
                    // It is the guesses that have used up the budget.
                    (need.is_for_budget, need.keeps_shorts) = (false, false);
                }
                locked.insert(mark.clone());
                Round::Again(Some(mark), need)
            }
            (first, _) => Round::Again(
                first.flatten().map(Key::from_slice),
                need.filter(|_| granted == 0),
            ),
        });
    }
    if !is_whole {
        batch.records.truncate(certified - before);
        batch.fence = batch.fence.filter(|_| backwards);
        batch.is_last = false;
    }
    Ok(Round::Certified(batch))
}
