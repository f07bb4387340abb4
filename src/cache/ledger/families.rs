//! What is below each entry, so that no call reads the whole log to find out.
//!
//! **Invariant: the families sum up exactly the entries before `counted`.** Taking a lock does not
//! touch them. They catch up when they are asked, so each entry is counted once.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::ops::Bound::{Excluded, Unbounded};

use crate::cache::entry::{Entry, Form};
use crate::cache::log::{LogWriter, Position, ROOT};
use crate::mode::Mode;
use crate::sync::Map;

/// The children of one entry.
#[derive(Default)]
pub(in crate::cache) struct Family {
    /// Those that are not implied, and perhaps positions that no longer are such children.
    unimplied: Vec<Position>,
    /// How many need IS and how many IX, in all and for their short parts.
    needing: [usize; 2],
    needing_briefly: [usize; 2],
    pub budgeted: usize,
    /// The number of those with which it is ranked, and whether that may be stale.
    ranked: usize,
    is_unranked: bool,
}

fn strongest(needing: [usize; 2]) -> Mode {
    match needing {
        [0, 0] => Mode::N,
        [_, 0] => Mode::IS,
        _ => Mode::IX,
    }
}

impl Family {
    /// The intention lock that the children need.
    pub(crate) fn intention(&self) -> Mode {
        strongest(self.needing)
    }

    /// The intention lock that their short parts need.
    pub(crate) fn short_intention(&self) -> Mode {
        strongest(self.needing_briefly)
    }

    fn count(&mut self, child: Entry, step: isize) {
        let add = |count: &mut usize| *count = count.wrapping_add_signed(step);
        for (needing, mode) in [
            (&mut self.needing, child.mode()),
            (&mut self.needing_briefly, child.short()),
        ] {
            if mode != Mode::N {
                add(&mut needing[usize::from(mode.writes())]);
            }
        }
        if child.is_budgeted() {
            add(&mut self.budgeted);
        }
    }
}

/// A file's budgeted children and its position. The largest file is the least.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Rank(Reverse<usize>, pub Position);

impl Rank {
    pub(super) fn locks(self) -> usize {
        self.0.0
    }
}

#[derive(Default)]
pub(in crate::cache) struct Families {
    counted: Position,
    families: Map<Position, Family>,
    /// The entries that have budgeted children, and those that are semi-escalated.
    files: BTreeSet<Position>,
    semi_escalated: BTreeSet<Position>,
    /// The files by size, but for those that have changed since.
    ranking: BTreeSet<Rank>,
    unranked: Vec<Position>,
    /// The total length of the lists of children.
    size: usize,
}

fn is_unimplied(entry: Entry) -> bool {
    !entry.is_empty() && entry.form() != Form::Implied
}

fn include(set: &mut BTreeSet<Position>, at: Position, is_in: bool) {
    _ = if is_in {
        set.insert(at)
    } else {
        set.remove(&at)
    };
}

impl Families {
    /// Hears that an entry is about to change.
    #[inline(always)]
    pub(super) fn hear(&mut self, log: &LogWriter, at: Position, old: Entry, new: Entry) {
        if at < self.counted {
            self.count(at, log.record(at).parent, old, new);
        }
    }

    fn count(&mut self, at: Position, parent: Position, old: Entry, new: Entry) {
        if old.is_semi() != new.is_semi() {
            include(&mut self.semi_escalated, at, new.is_semi());
        }
        let is_gone = new.is_empty() && old.is_inner();
        if let Some(family) = is_gone.then(|| self.families.remove(&at)).flatten() {
            self.size -= family.unimplied.len();
            self.ranking.remove(&Rank(Reverse(family.ranked), at));
        }
        if parent == ROOT {
            return;
        }
        let family = self.families.entry(parent).or_default();
        let was_file = family.budgeted > 0;
        family.count(old, -1);
        family.count(new, 1);
        if is_unimplied(new) && !is_unimplied(old) {
            family.unimplied.push(at);
            self.size += 1;
        }
        if family.budgeted != family.ranked && !std::mem::replace(&mut family.is_unranked, true) {
            self.unranked.push(parent);
        }
        if was_file != (family.budgeted > 0) {
            include(&mut self.files, parent, !was_file);
        }
    }

    /// Makes the answers below true of the whole log.
    pub(super) fn catch_up(&mut self, log: &LogWriter) {
        for at in std::mem::replace(&mut self.counted, log.len())..log.len() {
            let record = log.record(at);
            if !record.entry.is_empty() {
                self.count(at, record.parent, Entry::EMPTY, record.entry);
            }
        }
    }

    /// The children of an entry that has any.
    pub(crate) fn of(&self, at: Position) -> Option<&Family> {
        self.families
            .get(&at)
            .filter(|family| family.intention() != Mode::N)
    }

    /// The entries that have children.
    pub(crate) fn parents(&self) -> impl Iterator<Item = Position> {
        self.families
            .keys()
            .copied()
            .filter(|&at| self.of(at).is_some())
    }

    pub(crate) fn files(&self) -> &BTreeSet<Position> {
        &self.files
    }

    /// The files, largest first, from the start or after one.
    pub(crate) fn by_size(&mut self, after: Option<Rank>) -> impl Iterator<Item = Rank> {
        for at in self.unranked.drain(..) {
            if let Some(family) = self.families.get_mut(&at) {
                self.ranking.remove(&Rank(Reverse(family.ranked), at));
                self.ranking
                    .extend((family.budgeted > 0).then_some(Rank(Reverse(family.budgeted), at)));
                family.ranked = family.budgeted;
                family.is_unranked = false;
            }
        }
        self.ranking
            .range((after.map_or(Unbounded, Excluded), Unbounded))
            .copied()
    }

    pub(crate) fn semi_escalated(&self) -> &BTreeSet<Position> {
        &self.semi_escalated
    }

    /// The descendants that are not implied, parents first. The caller makes them all implied.
    pub(crate) fn take_unimplied(&mut self, log: &LogWriter, top: Position) -> Vec<Position> {
        let mut found = Vec::new();
        let mut parents = vec![top];
        while let Some(parent) = parents.pop() {
            let family = self.families.get_mut(&parent);
            let children = family
                .map(|family| std::mem::take(&mut family.unimplied))
                .unwrap_or_default();
            self.size -= children.len();
            for at in children.into_iter().filter(|&at| at < log.len()) {
                let record = log.record(at);
                if record.parent == parent && is_unimplied(record.entry) {
                    found.push(at);
                    parents.extend(record.entry.is_inner().then_some(at));
                }
            }
        }
        found.sort_unstable();
        found.dedup();
        found
    }

    pub(super) fn size(&self) -> usize {
        self.size + self.unranked.len()
    }

    pub(super) fn truncate(&mut self, len: Position) {
        self.counted = self.counted.min(len);
    }

    pub(super) fn clear(&mut self) {
        if self.counted > 0 {
            *self = Families::default();
        }
    }
}
