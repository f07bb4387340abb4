//! A reader's side of a board.

use std::ops::Bound::{Excluded, Included, Unbounded};

use super::{Board, Event, Extent, KEPT_ROOM, Key, Marks};
use crate::sync::Ordering::{Relaxed, SeqCst};
use crate::sync::fence;

/// The time from before a read of the store until its keys are locked.
pub(crate) struct Watch<'b> {
    board: &'b Board,
    /// `None` once it has ended.
    start: Option<u64>,
}

/// Which marks a reader cares about.
pub(crate) struct Search<'a> {
    pub from: &'a [u8],
    pub to: Option<&'a [u8]>,
    pub backwards: bool,
    /// The number of the reader's cache. Its own marks do not count.
    pub reader: u32,
    pub with_inserts: bool,
    /// Whether the reader had locked a key before its watch. A mark there is one whose lock was given
    /// up by hand.
    pub is_locked: &'a dyn Fn(&[u8]) -> bool,
}

/// What happened during a watch.
pub(crate) struct Verdict {
    /// Whether no writer settled from the search's first key to its last, which counts too (B2).
    pub is_quiet: bool,
    /// The nearest key that was marked at any time (B1).
    pub mark: Option<Key>,
}

impl Board {
    pub(crate) fn watch(&self) -> Watch<'_> {
        let mut marks = self.marks.lock();
        let start = marks.forgotten + marks.events.len() as u64;
        marks.watches.push(start);
        // Relaxed: it is written under the latch, and ordered by the fence.
        self.watches.store(marks.watches.len() as u64, Relaxed);
        drop(marks);
        // Pairs with the fence in `settle`.
        fence(SeqCst);
        Watch {
            board: self,
            start: Some(start),
        }
    }
}

impl Watch<'_> {
    pub(crate) fn end(mut self, search: &Search<'_>) -> Verdict {
        let marks = &mut *self.board.marks.lock();
        let start = self.start.expect("a watch ends once");
        let read = Extent::between(search.from, search.to);
        let is_stale = |event: &Event| matches!(event, Event::Settled(it) if it.meets(read));
        let verdict = Verdict {
            is_quiet: !marks.since(start).any(is_stale),
            mark: marks.nearest(start, search),
        };
        self.leave(marks);
        verdict
    }

    fn leave(&mut self, marks: &mut Marks) {
        let start = self.start.take();
        if let Some(at) = marks.watches.iter().position(|&it| Some(it) == start) {
            marks.watches.swap_remove(at);
        }
        // Relaxed, as in `watch`.
        (self.board.watches).store(marks.watches.len() as u64, Relaxed);
        let needless = (marks.watches.iter().min())
            .map_or(marks.events.len(), |it| (it - marks.forgotten) as usize);
        marks.events.drain(..needless);
        marks.forgotten += needless as u64;
        if marks.events.is_empty() {
            marks.events.shrink_to(KEPT_ROOM);
        }
    }
}

impl Drop for Watch<'_> {
    fn drop(&mut self) {
        if self.start.is_some() {
            self.leave(&mut self.board.marks.lock());
        }
    }
}

impl Marks {
    fn since(&self, start: u64) -> impl Iterator<Item = &Event> {
        self.events.range((start - self.forgotten) as usize..)
    }

    fn nearest(&self, start: u64, search: &Search<'_>) -> Option<Key> {
        let Search { from, to, .. } = *search;
        let counts = |key: &&Key| {
            from <= &key[..] && to.is_none_or(|to| &key[..] < to) && !(search.is_locked)(key)
        };
        let bounds = (
            Included(from),
            to.map_or(Unbounded, |to| Excluded(to.max(from))),
        );
        let ghosts = (self.ghosts.iter())
            .filter(|&(&set, _)| set != search.reader)
            .filter_map(|(_, set)| {
                let mut keys = (set.range::<[u8], _>(bounds))
                    .filter_map(|(key, &(owner, _))| (owner != search.reader).then_some(key));
                match search.backwards {
                    true => keys.rfind(counts),
                    false => keys.find(counts),
                }
            });
        let inserts = self.inserts.iter().filter(|_| search.with_inserts);
        let unmarked = self.since(start).filter_map(|event| match event {
            Event::Unmarked { key, is_insert } if search.with_inserts || !is_insert => Some(key),
            _ => None,
        });
        let all = ghosts.chain(inserts.chain(unmarked).filter(counts));
        match search.backwards {
            true => all.max().cloned(),
            false => all.min().cloned(),
        }
    }
}
