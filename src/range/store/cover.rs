//! The two cover protocols. The table cover is the case of one partition that is never kept.

use std::sync::Arc;

use super::data::{Outcome, Records, Store, is_before};
use super::layout::Partition;
use super::scan::Cursor;
use crate::config::Request;
use crate::error::{Error, Result};

#[derive(Default)]
pub(super) struct Covering {
    current: Option<Visit>,
    /// The first boundary partition, once it has been read. Its cover is all that protects the
    /// keys after its last record, until the gap of a later key is locked.
    behind: Option<Arc<Partition>>,
    /// What the last read fell short of its batch by. The next partition supplies only that, so a
    /// scan that stops after one batch reads no more.
    shortfall: usize,
}

struct Visit {
    partition: Arc<Partition>,
    /// Whether it is locked for good. If not, it has a short cover and its records are locked.
    is_internal: bool,
    is_exhausted: bool,
}

impl Covering {
    /// Reads one batch, or returns `None` once the end of the range is protected.
    pub(super) fn advance<S: Store>(
        &mut self,
        cursor: &mut Cursor<'_, S>,
    ) -> Outcome<Option<Records<S>>, S> {
        let visit = match self.current.take() {
            None => enter(cursor)?,
            Some(visit) if !visit.is_exhausted => visit,
            Some(visit) => match &visit.partition.end {
                Some(end) if is_before(end, cursor.to.as_deref()) => {
                    cursor.from.clone_from(end);
                    if !cursor.rule.keeps_gaps() {
                        cursor.txn.release_short();
                    } else if !visit.is_internal {
                        self.behind = Some(visit.partition);
                    }
                    enter(cursor)?
                }
                _ => return self.finish(cursor, visit).map(|()| None),
            },
        };
        cursor.locks_records =
            cursor.rule.keeps_records() && (!visit.is_internal || self.behind.is_some());
        let ends = [visit.partition.end.as_deref(), cursor.to.as_deref()];
        let limit = match self.shortfall {
            0 => cursor.batch,
            shortfall => shortfall,
        };
        let records = cursor.read(ends.into_iter().flatten().min(), limit)?;
        self.shortfall = limit - records.len();
        self.current = Some(Visit {
            is_exhausted: self.shortfall > 0,
            ..visit
        });
        Ok(Some(records))
    }

    /// Takes the long lock on a record of the current partition.
    pub(super) fn keep<S>(&mut self, cursor: &mut Cursor<'_, S>, key: &[u8]) -> Result<()> {
        let Some(visit) = &self.current else {
            unreachable!("records come from a partition")
        };
        (cursor.txn).lock(visit.partition.resource.key(key), cursor.rule.kept)?;
        cursor.locks_records = !visit.is_internal;
        self.demote_behind(cursor)
    }

    fn demote_behind<S>(&mut self, cursor: &mut Cursor<'_, S>) -> Result<()> {
        let Some(partition) = self.behind.take() else {
            return Ok(());
        };
        (cursor.txn).lock(&partition.resource, cursor.rule.kept.intention())?;
        match cursor.txn.unlock_short(&partition.resource) {
            // Its keys cannot be published, so the cover stays in their place.
            Err(Error::Exhausted { .. } | Error::NotesDropped { .. }) => Ok(()),
            result => result,
        }
    }

    /// Protects the range after its last record: by the next key's gap if the last partition has
    /// such a key, and otherwise by keeping the covers.
    fn finish<S: Store>(&mut self, cursor: &mut Cursor<'_, S>, last: Visit) -> Outcome<(), S> {
        let layout = &cursor.table.layout;
        let rule = cursor.rule;
        if !rule.keeps_gaps() {
            return Ok(());
        }
        if !last.is_internal {
            match cursor.key_past_range(last.partition.end.as_deref())? {
                Some(key) => {
                    (cursor.txn).lock(last.partition.resource.key(key.as_ref()), rule.gap())?;
                    self.demote_behind(cursor)?;
                }
                None if layout.is_partitioned => {
                    cursor.txn.lock(&last.partition.resource, rule.cover())?;
                }
                None => layout.lock_key(cursor.txn, None, rule.gap().into())?,
            }
        }
        if let Some(partition) = self.behind.take() {
            cursor.txn.lock(&partition.resource, rule.cover())?;
        }
        Ok(())
    }
}

/// Locks the partition that the cursor is in.
fn enter<S>(cursor: &mut Cursor<'_, S>) -> Result<Visit> {
    let layout = &cursor.table.layout;
    let rule = cursor.rule;
    let mut is_internal = false;
    let partition = layout.lock_in(cursor.txn, &cursor.from, |txn, partition| {
        let ends_in_range = (cursor.to.as_ref())
            .is_none_or(|to| partition.end.as_ref().is_some_and(|end| end <= to));
        is_internal = layout.is_partitioned
            && rule.keeps_gaps()
            && partition.start == cursor.from
            && ends_in_range;
        let request = match is_internal {
            true => Request::new(rule.kept.node()),
            false => Request::new(rule.cover()).short(),
        };
        txn.lock_with(&partition.resource, request)
    })?;
    Ok(Visit {
        partition,
        is_internal,
        is_exhausted: false,
    })
}
