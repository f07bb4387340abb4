//! A scan's way through its range, one partition after another.
//!
//! Each batch is read under short locks. A record's long lock is taken only as it is passed, so
//! stopping at any point needs nothing but the release of the short ones.

use std::borrow::Cow;
use std::ops::Range;
use std::vec::IntoIter;

use super::batch::{Batch, Query};
use super::data::{Record, Store};
use super::isolation::Rule;
use super::layout::{Name, Part};
use super::locker::{Locker, Step, Stop};
use super::span::{Rest, Span, is_before};
use super::speculate::{self, Locked, Round};
use super::table::{Protocol, Table};
use crate::board::Extent;
use crate::config::{Request, Wait};
use crate::mode::Mode;

const FIRST_BATCH: usize = 16;
const LARGEST_BATCH: usize = 256;

type Matcher<'a, S> = Box<dyn Fn(&[u8], &<S as Store>::Value) -> bool + Send + Sync + 'a>;

/// How the records of a partition are kept still while they are read.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Manner {
    /// They are not.
    Dirty,
    Speculative,
    /// By a short lock on the partition. They get locks of their own.
    Covered,
    /// By a lock on the partition that stays.
    Whole,
}

/// The key by which a backward scan has locked the gap at the upper end of the rest.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Anchor {
    /// The first key at or above that end.
    Fence,
    /// The last key that it has passed, which is that end.
    Passed,
}

/// The partition that the scan is in, and what it has read there and not yet passed.
struct Visit<'a, S: Store> {
    partition: Part<'a>,
    manner: Manner,
    ready: IntoIter<Record<S>>,
    is_last: bool,
    fence: Option<Option<S::Key>>,
    is_filtered: bool,
    /// When so many are ready, the next is in the transaction's run.
    run: Range<usize>,
}

impl<S: Store> Visit<'_, S> {
    /// Keeps the next record's lock if that is in the run, and says whether it was. It does so only
    /// once, since a panic can keep the record from being passed.
    #[inline]
    fn keep_of_run(&mut self, locker: &mut Locker<'_>) -> bool {
        let left = self.ready.len();
        let is_in_run = left > 0 && self.run.contains(&left);
        if is_in_run {
            self.run.end = left;
            locker.txn.keep_of_run();
        }
        is_in_run
    }
}

/// Where a scan was after its last record, while it has gone on from there without yielding another.
/// A call that is dropped or panics leaves it so, and a rollback may then take what it has locked since.
#[derive(Default)]
struct Bookmark {
    is_set: bool,
    rest: Rest,
    anchor: Option<Anchor>,
}

pub(super) struct Walk<'a, S: Store> {
    pub table: &'a Table<S>,
    rule: Rule,
    rest: Rest,
    visit: Option<Visit<'a, S>>,
    anchor: Option<Anchor>,
    bookmark: Bookmark,
    /// How often the transaction had undone writes when it was lent, if it has been since the last batch.
    lent_at: Option<u64>,
    /// Whether the store has answered, so that the scan is known to be possible.
    has_read: bool,
    batch: usize,
    largest_batch: usize,
    /// What the last read fell short of its batch by. The next partition supplies only that, so a
    /// scan that stops after one batch reads no more.
    shortfall: usize,
    filter: Option<Matcher<'a, S>>,
}

impl<'a, S: Store> Walk<'a, S> {
    pub(super) fn new(table: &'a Table<S>, rule: Rule, rest: Rest) -> Self {
        Walk {
            table,
            rule,
            rest,
            visit: None,
            anchor: None,
            bookmark: Bookmark::default(),
            lent_at: None,
            has_read: false,
            batch: FIRST_BATCH,
            largest_batch: LARGEST_BATCH,
            shortfall: 0,
            filter: None,
        }
    }

    pub(super) fn set_batch(&mut self, records: usize) {
        self.batch = records.max(1);
        self.largest_batch = self.batch;
    }

    pub(super) fn narrow(&mut self, span: Span<'_>) {
        self.rewind();
        self.rest.narrow(span);
        self.anchor = None;
    }

    pub(super) fn add_filter(
        &mut self,
        filter: impl Fn(&[u8], &S::Value) -> bool + Send + Sync + 'a,
    ) {
        self.visit = None;
        self.filter = Some(match self.filter.take() {
            Some(earlier) => Box::new(move |key, value| earlier(key, value) && filter(key, value)),
            None => Box::new(filter),
        });
    }

    /// Forgets what was read ahead, and reads little at first, since this may well happen again.
    pub(super) fn pause(&mut self, locker: &mut Locker<'_>) {
        self.rewind();
        self.lent_at.get_or_insert(locker.txn.stakes().undos());
        self.batch = 1;
        self.shortfall = 0;
    }

    /// Comes before each step that passes keys and yields no record.
    fn set_bookmark(&mut self) {
        if !std::mem::replace(&mut self.bookmark.is_set, true) {
            self.bookmark.rest.copy_from(&self.rest);
            self.bookmark.anchor = self.anchor;
        }
    }

    /// Goes back to just after the last record that it yielded.
    fn rewind(&mut self) {
        self.visit = None;
        if std::mem::take(&mut self.bookmark.is_set) {
            std::mem::swap(&mut self.rest, &mut self.bookmark.rest);
            self.anchor = self.bookmark.anchor;
        }
    }

    /// Yields nothing more.
    pub(super) fn give_up(&mut self) {
        self.rewind();
        self.rest.give_up();
    }

    /// As `lock_next`, if that record is in the run and nothing filters it. This cannot stop.
    #[inline]
    pub(super) fn keep_next(&mut self, locker: &mut Locker<'_>) -> bool {
        self.filter.is_none() && (self.visit.as_mut()).is_some_and(|it| it.keep_of_run(locker))
    }

    /// Locks the next record for `pass`, and returns false if there is none. If it stops, it relies
    /// on no short lock any more.
    #[inline]
    pub(super) fn lock_next(&mut self, locker: &mut Locker<'_>) -> Step<bool, S> {
        let next = self.advance(locker);
        match next {
            Ok(true) => {}
            Ok(false) => self.bookmark.is_set = false,
            Err(_) => self.visit = None,
        }
        next
    }

    /// Takes the first record that is ready, to yield it.
    #[inline]
    pub(super) fn pass(&mut self) -> Option<Record<S>> {
        let record = self.skip();
        self.bookmark.is_set = false;
        record
    }

    /// Goes past the first record that is ready.
    #[inline]
    fn skip(&mut self) -> Option<Record<S>> {
        let visit = self.visit.as_mut()?;
        let key = visit.ready.as_slice().first()?.0.as_ref();
        self.rest.pass(key);
        let is_anchor = self.rest.backwards && key != visit.partition.start;
        self.anchor = is_anchor.then_some(Anchor::Passed);
        visit.ready.next()
    }

    /// Locks the next record, and passes it.
    pub(super) fn next(&mut self, locker: &mut Locker<'_>) -> Step<Option<Record<S>>, S> {
        Ok(self.lock_next(locker)?.then(|| self.pass()).flatten())
    }

    #[inline]
    fn advance(&mut self, locker: &mut Locker<'_>) -> Step<bool, S> {
        loop {
            let Some(visit) = self.visit.as_mut().filter(|it| it.ready.len() > 0) else {
                match self.refill(locker)? {
                    true => continue,
                    false => return Ok(false),
                }
            };
            // It stays until it is locked, in case the filter panics.
            let (key, value) = &visit.ready.as_slice()[0];
            let is_wanted = visit.is_filtered
                || (self.filter.as_ref()).is_none_or(|filter| filter(key.as_ref(), value));
            let rule = self.rule;
            if !visit.keep_of_run(locker)
                && matches!(visit.manner, Manner::Speculative | Manner::Covered)
                && (rule.keeps_gaps() || (is_wanted && rule.keeps_records()))
            {
                let key = visit.ready.as_slice()[0].0.as_ref();
                let mode = match key == visit.partition.start {
                    true => rule.kept.node(),
                    false => Rule::on(rule.kept, key, self.rest.span()),
                };
                locker.lock(&visit.partition, Name::Key(key), mode.into())?;
            }
            if is_wanted {
                return Ok(true);
            }
            self.set_bookmark();
            self.skip();
        }
    }

    /// Finishes the last batch and fetches the next, which may be empty. Returns false at the end.
    #[inline(never)]
    fn refill(&mut self, locker: &mut Locker<'_>) -> Step<bool, S> {
        let mut kept = None;
        if let Some(visit) = self.visit.take() {
            if let Some(fence) = &visit.fence {
                let name = Name::of(fence.as_ref());
                locker.lock(&visit.partition, name, self.rule.fence().into())?;
            }
            if visit.is_last {
                self.set_bookmark();
                self.rest.leave(visit.partition.span());
                self.anchor = None;
            }
            match visit.is_last || visit.manner == Manner::Speculative {
                true => locker.release(),
                false => kept = Some((visit.partition, visit.manner)),
            }
        }
        if self.rest.span().is_empty() {
            locker.release();
            return Ok(false);
        }
        let (partition, manner) = match kept {
            Some(kept) => kept,
            None => self.enter(locker)?,
        };
        if let Some(undos) = self.lent_at.take() {
            // A rollback may have taken the anchor's lock, or its key. The fence's key is not kept.
            let passed = (self.rest.span().to).map(|key| partition.resource.key(key));
            let is_intact = self.anchor == Some(Anchor::Passed)
                && locker.txn.stakes().undos() == undos
                && passed.is_some_and(|key| locker.txn.held(key).includes(self.rule.fence()));
            self.anchor = is_intact.then_some(Anchor::Passed);
        }
        let limit = match self.shortfall {
            0 => self.batch,
            shortfall => shortfall,
        };
        let mut batch = self.read(locker, &partition, manner, limit)?;
        self.shortfall = limit - batch.records.len();
        if self.shortfall == 0 {
            self.batch = self.batch.saturating_mul(2).min(self.largest_batch);
        }
        if !std::mem::replace(&mut self.has_read, true) && manner == Manner::Whole {
            locker.lock(&partition, Name::Partition, self.rule.whole().into())?;
        } else if let Some(fence) = batch.fence.take_if(|_| self.rest.backwards) {
            let name = Name::of(fence.as_ref());
            locker.lock(&partition, name, self.rule.fence().into())?;
            self.anchor = Some(Anchor::Fence);
        } else if !self.rule.keeps_records() && !self.rule.writes() {
            // The batch was committed when it was certified, and nothing more is promised.
            locker.release();
        }
        let keeps_all =
            self.rule.keeps_gaps() || (self.rule.keeps_records() && self.filter.is_none());
        let count = batch.records.len();
        self.visit = Some(Visit {
            run: count.saturating_sub(batch.run * usize::from(keeps_all))..count,
            partition,
            manner,
            ready: batch.records.into_iter(),
            is_last: batch.is_last,
            fence: batch.fence,
            is_filtered: batch.is_filtered,
        });
        Ok(true)
    }

    /// Locks the partition that the scan has come to (R5).
    fn enter(&self, locker: &mut Locker<'_>) -> Step<(Part<'a>, Manner), S> {
        let layout = &self.table.layout;
        let rule = self.rule;
        if rule.needed == Mode::N {
            return Ok((Cow::Borrowed(&layout.table), Manner::Dirty));
        }
        let span = self.rest.span();
        loop {
            let partition = layout.last(|start| match self.rest.backwards {
                true => is_before(start, span.to),
                false => start <= span.from,
            });
            let manner = self.lock(locker, &partition)?;
            if partition.is_current() {
                if rule.keeps_gaps() && manner != Manner::Whole {
                    locker.txn.stakes().guard(&partition.board);
                }
                if rule.writes() {
                    locker.write_in(&partition, Extent::ALL, !rule.keeps_records());
                }
                return Ok((partition, manner));
            }
            // As in `Layout::lock_key`.
            let _ = locker.txn.unlock(&partition.resource);
        }
    }

    fn lock(&self, locker: &mut Locker<'_>, partition: &Part<'_>) -> Step<Manner, S> {
        let short = |mode| Request::new(mode).short();
        let rule = self.rule;
        if rule.keeps_gaps() && self.table.protocol != Protocol::Speculative {
            let is_whole = self.table.layout.is_partitioned
                && self.rest.span().meet(partition.span()) == partition.span();
            let (manner, request) = match is_whole {
                true if self.has_read => (Manner::Whole, rule.whole().into()),
                true => (Manner::Whole, short(rule.whole())),
                false => (Manner::Covered, short(rule.cover())),
            };
            match locker.lock(partition, Name::Partition, request) {
                // Those in the way may be waiting for what the transaction holds there.
                Err(Stop::Wait(_)) if locker.txn.held(&partition.resource) != Mode::N => {}
                result => return result.map(|()| manner),
            }
        }
        // This comes before the read, since one who holds the partition in X may write unannounced.
        locker.lock(partition, Name::Partition, short(Mode::IS))?;
        Ok(Manner::Speculative)
    }

    /// Reads a batch that the short locks keep still.
    fn read(
        &mut self,
        locker: &mut Locker<'_>,
        partition: &Part<'_>,
        manner: Manner,
        limit: usize,
    ) -> Step<Batch<S>, S> {
        let store = &self.table.store;
        let locks_keys = matches!(manner, Manner::Speculative | Manner::Covered);
        let mut locked = Locked::new();
        let mut may_escalate = self.table.protocol != Protocol::Speculative
            && self.rule.keeps_records()
            && !self.rule.writes();
        loop {
            let query = Query {
                partition,
                span: self.rest.span().meet(partition.span()),
                backwards: self.rest.backwards,
                limit,
                wants_fence: locks_keys && self.rule.keeps_gaps() && self.anchor.is_none(),
            };
            if manner != Manner::Speculative {
                // Records that need locks must all be seen.
                let filter = self.filter.as_deref().filter(|_| !locks_keys);
                return Ok(query.run(store, filter.map(|it| it as _))?);
            }
            match speculate::round(store, locker, (query, &self.rest), self.rule, &mut locked)? {
                Round::Certified(batch) => return Ok(batch),
                Round::Again(reached, need) => {
                    // No gap lock stops new keys from coming before it, and perhaps for ever.
                    if let Some(key) = reached.filter(|_| !self.rule.keeps_gaps()) {
                        self.set_bookmark();
                        self.rest.reach(&key);
                    }
                    let Some(need) = need else { continue };
                    // As a cover does, the partition's lock stands in for keys that do not fit.
                    if !(need.is_for_budget
                        && std::mem::take(&mut may_escalate)
                        && (locker.txn.escalate_with(&partition.resource, Wait::Never)).is_ok())
                    {
                        return Err(Stop::Wait(need));
                    }
                }
            }
        }
    }
}
