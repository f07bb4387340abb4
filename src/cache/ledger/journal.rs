//! What a transaction held at each savepoint, and before the request in progress.
//!
//! Each of those is a *level*, and the clock advances when one is made.
//!
//! **Invariant: at a level, an entry was the meet of what it is now and of each item of its history
//! from that level's time on.** Entries that are appended have no items. They are in a range of
//! *births* instead, which stands for an empty item, so a first lock records nothing. A history only
//! ascends, so it is never longer than a chain of modes.

use std::collections::BinaryHeap;
use std::ops::Range;
use std::sync::Arc;

use smallvec::SmallVec;

use crate::cache::entry::Entry;
use crate::cache::log::Position;
use crate::mode::Mode;
use crate::sync::{Map, aside};

/// A savepoint: its level, and the time and the journal in which that was made.
#[derive(Clone, Debug)]
pub(crate) struct Mark {
    level: usize,
    time: u64,
    journal: Arc<()>,
}

struct Level {
    time: u64,
    /// Otherwise it is a savepoint.
    is_request: bool,
}

/// Times in order, each with what the entry was then at most.
type Items = SmallVec<[(u64, Entry); 2]>;

/// What an entry was at a time.
fn as_of(time: u64, now: Entry, items: &Items) -> Entry {
    let since = items.iter().filter(|item| item.0 >= time);
    since.fold(now, |entry, item| entry.restored(item.1))
}

#[derive(Default)]
struct History {
    items: Items,
    /// Whether the items tell of its birth too, as they do for a split's copy.
    is_whole: bool,
}

/// What every transaction touches comes first.
#[derive(Default)]
#[repr(C)]
pub(in crate::cache) struct Journal {
    /// What the ancestors that the present attempt at a lock has strengthened were, and the log's
    /// length as it began.
    trail: Vec<(Position, Entry)>,
    attempted_at: Position,
    /// Entries from here on were born at the present time.
    since: Position,
    levels: Vec<Level>,
    /// Marks know it by this address. Its clock never goes back.
    identity: Option<Arc<()>>,
    clock: u64,
    births: Vec<(u64, Range<Position>)>,
    histories: Map<Position, History>,
    /// The time and position of each item, and perhaps of some that are gone.
    timeline: BinaryHeap<(u64, Position)>,
    /// Its length when it last had none of those.
    tidied: usize,
}

impl Journal {
    /// Hears what an entry was before it was strengthened.
    #[inline(always)]
    pub(super) fn record(&mut self, at: Position, old: Entry) {
        if !self.levels.is_empty() && at < self.since {
            aside();
            self.add(at, self.clock, old);
        }
    }

    /// Adds an item that is no earlier than the entry's others.
    fn add(&mut self, at: Position, time: u64, entry: Entry) {
        let items = &mut self.histories.entry(at).or_default().items;
        let entry = entry.bare();
        items
            .iter_mut()
            .for_each(|item| item.1 = item.1.restored(entry));
        if items.last().is_none_or(|last| last.0 < time) {
            items.push((time, entry));
            self.timeline.push((time, at));
        }
        // Of two equal items the later says more.
        items.reverse();
        items.dedup_by_key(|item| item.1);
        items.reverse();
    }

    /// Begins an attempt at a lock, which needs no level unless it stops short.
    #[inline(always)]
    pub(super) fn begin_attempt(&mut self, len: Position) {
        self.attempted_at = len;
        self.trail.clear();
    }

    #[inline(always)]
    pub(super) fn record_in_attempt(&mut self, at: Position, old: Entry) {
        self.trail.push((at, old));
    }

    /// Makes a level of where the last attempt began, unless that is part of a request in progress.
    #[cold]
    pub(crate) fn open_request(&mut self) {
        if self.request().is_some() {
            return;
        }
        self.open(self.attempted_at, true);
        while let Some((at, old)) = self.trail.pop() {
            self.record(at, old);
        }
    }

    pub(crate) fn savepoint(&mut self, len: Position) -> Mark {
        self.open(len, false);
        Mark {
            level: self.levels.len() - 1,
            time: self.clock,
            journal: Arc::clone(self.identity.get_or_insert_default()),
        }
    }

    fn open(&mut self, len: Position, is_request: bool) {
        self.seal(len);
        self.clock += 1;
        let time = self.clock;
        self.levels.push(Level { time, is_request });
    }

    fn seal(&mut self, len: Position) {
        if !self.levels.is_empty() && self.since < len {
            self.births.push((self.clock, self.since..len));
        }
        self.since = len;
    }

    /// The level of the request in progress.
    pub(crate) fn request(&self) -> Option<usize> {
        (self.levels.last()?.is_request).then(|| self.levels.len() - 1)
    }

    /// Whether the request in progress has strengthened an entry that is older than itself.
    pub(crate) fn has_strengthened(&self, at: Position) -> bool {
        let last = self.histories.get(&at).and_then(|it| it.items.last());
        (self.request().zip(last)).is_some_and(|(level, last)| last.0 >= self.levels[level].time)
    }

    /// The level of a savepoint that is live in this transaction.
    pub(crate) fn level_of(&self, mark: &Mark) -> Option<usize> {
        let is_mine = Arc::ptr_eq(self.identity.as_ref()?, &mark.journal);
        (is_mine && self.levels.get(mark.level)?.time == mark.time).then_some(mark.level)
    }

    /// Drops a level and those after it, and keeps the locks.
    pub(crate) fn release(&mut self, level: usize) {
        self.levels.truncate(level);
        if level == 0 {
            self.births.clear();
            self.timeline.clear();
            self.tidied = 0;
            if self.histories.capacity() > 0 {
                self.histories.clear();
                // Clearing costs time in the capacity.
                self.histories.shrink_to(256);
            }
        }
    }

    /// Whether any position that may have been strengthened since a level is wanted.
    pub(super) fn has_changed(
        &mut self,
        level: usize,
        is_wanted: impl Fn(Position) -> bool,
    ) -> bool {
        let time = self.levels[level].time;
        let next = || (self.timeline.peek()?.0 >= time).then(|| self.timeline.pop())?;
        let items: SmallVec<[_; 8]> = std::iter::from_fn(next).collect();
        self.timeline.extend(&items);
        items.iter().any(|item| is_wanted(item.1))
    }

    /// Goes back to a level, which stays. `limit` hears what entries may be at most.
    pub(super) fn undo(
        &mut self,
        level: usize,
        len: Position,
        mut limit: impl FnMut(Position, Entry),
    ) {
        self.seal(len);
        self.levels.truncate(level + 1);
        let time = self.levels[level].time;
        let kept = self.births.partition_point(|birth| birth.0 < time);
        for (_, born) in self.births.drain(kept..).rev() {
            born.filter(|at| {
                !self
                    .histories
                    .get(at)
                    .is_some_and(|history| history.is_whole)
            })
            .for_each(|at| limit(at, Entry::EMPTY));
        }
        while let Some(&(_, at)) = self.timeline.peek().filter(|item| item.0 >= time) {
            self.timeline.pop();
            let Some(History { items, .. }) = self.histories.get_mut(&at) else {
                continue;
            };
            if let Some(first) = items.iter().position(|item| item.0 >= time) {
                limit(at, items[first].1);
                items.truncate(first);
            }
        }
    }

    /// An entry's history with its birth.
    fn past(&self, at: Position) -> Items {
        let history = self.histories.get(&at);
        let birth = self
            .births
            .get(self.births.partition_point(|birth| birth.1.end <= at));
        let birth = birth.filter(|birth| {
            birth.1.contains(&at) && !history.is_some_and(|history| history.is_whole)
        });
        let items = history
            .iter()
            .flat_map(|history| history.items.iter().copied());
        birth
            .map(|birth| (birth.0, Entry::EMPTY))
            .into_iter()
            .chain(items)
            .collect()
    }

    /// What undoing the request in progress would leave of an entry.
    pub(super) fn before_request(&self, at: Position, now: Entry) -> Entry {
        match self.request() {
            None => now,
            Some(_) if at >= self.since => Entry::EMPTY,
            Some(level) => as_of(self.levels[level].time, now, &self.past(at)),
        }
    }

    /// Gives `to` the history of a copy: at each time, `combine` of what it was itself and of what
    /// `from` was. Each is given with the entry that it had just before the copy.
    pub(crate) fn inherit(
        &mut self,
        len: Position,
        to: (Position, Entry),
        from: (Position, Entry),
        combine: impl Fn(Entry, Entry) -> Entry,
    ) {
        if self.levels.is_empty() {
            return;
        }
        self.seal(len);
        let pasts = [to, from].map(|(at, now)| (now, self.past(at)));
        let mut times: Vec<_> = pasts
            .iter()
            .flat_map(|(_, items)| items)
            .map(|item| item.0)
            .collect();
        times.sort_unstable();
        self.histories.insert(
            to.0,
            History {
                items: Items::new(),
                is_whole: true,
            },
        );
        for time in times {
            let [own, original] = (pasts.each_ref()).map(|(now, items)| as_of(time, *now, items));
            self.add(to.0, time, combine(own, original));
        }
    }

    /// Keeps every rollback from taking `coarse` off an entry, unless it takes the whole entry.
    pub(crate) fn make_lossy(&mut self, at: Position, coarse: Mode) {
        self.items_of(at)
            .for_each(|item| *item = item.made_lossy(coarse));
    }

    /// Keeps every rollback from taking an entry's escalation, unless it takes the intention lock for that.
    /// One that is not `is_earned` also goes with the coarse lock that allowed it.
    pub(crate) fn backdate_escalation(&mut self, at: Position, entry: Entry, is_earned: bool) {
        let coarse = entry.escalation();
        self.items_of(at)
            .filter(|item| item.base().escalated().includes(coarse))
            .filter(|item| is_earned || item.base().includes(coarse))
            .for_each(|item| *item = item.with_escalation(coarse, entry.is_semi()));
    }

    /// What an entry has been, while it existed.
    fn items_of(&mut self, at: Position) -> impl Iterator<Item = &mut Entry> {
        let items = (self.histories.get_mut(&at).into_iter()).flat_map(|it| &mut it.items);
        items.map(|item| &mut item.1).filter(|it| !it.is_empty())
    }

    /// Hears that an entry has become a hole.
    #[inline]
    pub(super) fn forget(&mut self, at: Position) {
        if !self.histories.is_empty() {
            self.histories.remove(&at);
        }
    }

    /// Hears that the log has lost the holes at its end.
    pub(super) fn truncate(&mut self, len: Position) {
        self.since = self.since.min(len);
        while self.births.last().is_some_and(|birth| birth.1.start >= len) {
            self.births.pop();
        }
        if let Some((_, last)) = self.births.last_mut() {
            last.end = last.end.min(len);
        }
    }

    /// How much of its memory may be stale.
    pub(super) fn clutter(&self) -> usize {
        self.timeline.len().saturating_sub(2 * self.tidied)
    }

    /// Follows the log as it is closed up. `before` counts the entries before each old position.
    pub(super) fn compact(&mut self, before: &[Position]) {
        let moved = |at: Position| before[(at as usize).min(before.len() - 1)];
        self.since = moved(self.since);
        self.births
            .iter_mut()
            .for_each(|(_, born)| *born = moved(born.start)..moved(born.end));
        self.births.retain(|(_, born)| !born.is_empty());
        let histories = std::mem::take(&mut self.histories).into_iter();
        self.histories = histories
            .map(|(at, history)| (moved(at), history))
            .collect();
        let items = self
            .histories
            .iter()
            .flat_map(|(&at, history)| history.items.iter().map(move |item| (item.0, at)));
        self.timeline = items.collect();
        self.tidied = self.timeline.len();
    }

    pub(super) fn clear(&mut self) {
        if !self.levels.is_empty() {
            self.release(0);
            self.levels.shrink_to(256);
        }
    }
}
