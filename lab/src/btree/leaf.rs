//! Leaves, and the keys and gaps of one that a span of keys touches.

use std::ops::Range;

use grainlock::range::{Between, GapOwner, Target};

use super::Key;

/// The keys from `from` up to, but without, `to`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Span {
    /// The first key.
    pub from: Key,
    /// The first key that is outside, if any is.
    pub to: Option<Key>,
}

impl Span {
    /// Every key.
    pub fn all() -> Span {
        Span {
            from: Key::new(),
            to: None,
        }
    }

    /// One key.
    pub fn point(key: &[u8]) -> Span {
        Span {
            from: key.to_vec(),
            to: Some([key, &[0]].concat()),
        }
    }

    /// The keys that start with `prefix`.
    pub fn prefix(prefix: &[u8]) -> Span {
        let last = prefix.iter().rposition(|&byte| byte < u8::MAX);
        Span {
            from: prefix.to_vec(),
            to: last.map(|at| [&prefix[..at], &[prefix[at] + 1]].concat()),
        }
    }

    pub(super) fn ends_after(&self, key: &[u8]) -> bool {
        self.to.as_deref().is_none_or(|to| key < to)
    }

    /// Whether `key` is the last that the span can hold.
    fn ends_at(&self, key: &[u8]) -> bool {
        self.to.as_deref().and_then(|to| to.strip_suffix(&[0])) == Some(key)
    }

    pub(super) fn includes(&self, from: &[u8], to: Option<&[u8]>) -> bool {
        *self.from <= *from
            && self
                .to
                .as_deref()
                .is_none_or(|end| to.is_some_and(|to| to <= end))
    }

    pub(super) fn intersection(&self, other: &Span) -> Span {
        Span {
            from: (&self.from).max(&other.from).clone(),
            to: self.to.iter().chain(&other.to).min().cloned(),
        }
    }

    /// The first key, unless the span is empty.
    pub(super) fn start(&self) -> Option<Key> {
        self.ends_after(&self.from).then(|| self.from.clone())
    }
}

pub(super) struct Entry {
    pub key: Key,
    /// `None` in a ghost.
    pub value: Option<u64>,
}

pub(super) struct Leaf {
    /// The low fence. Unless it is empty it is also the first entry, which is never erased.
    pub low: Key,
    /// The high fence, which is the next leaf's low fence.
    pub high: Option<Key>,
    pub entries: Vec<Entry>,
}

impl Leaf {
    pub(super) fn find(&self, key: &[u8]) -> Result<usize, usize> {
        self.entries
            .binary_search_by(|entry| entry.key.as_slice().cmp(key))
    }

    /// The gap just before the entry at `at`.
    pub(super) fn gap(&self, at: usize) -> Between<'_> {
        Between {
            before: at
                .checked_sub(1)
                .map(|before| self.entries[before].key.as_slice()),
            after: self
                .entries
                .get(at)
                .map(|entry| entry.key.as_slice())
                .or(self.high.as_deref()),
        }
    }

    pub(super) fn positions(&self, span: &Span) -> Range<usize> {
        self.entries.partition_point(|entry| entry.key < span.from)
            ..self
                .entries
                .partition_point(|entry| span.ends_after(&entry.key))
    }

    /// Where the span goes on after this leaf.
    pub(super) fn continuation(&self, span: &Span) -> Option<Key> {
        self.high.clone().filter(|high| span.ends_after(high))
    }

    /// What must be locked to protect the part of `span` that is in this leaf.
    pub(super) fn targets<'a>(
        &'a self,
        span: &'a Span,
        owner: GapOwner,
    ) -> impl Iterator<Item = Target<'a>> {
        let inside = self.positions(span);
        (inside.start..=inside.end).filter_map(move |at| {
            let gap = self.gap(at);
            let outside = (at == 0 && !self.low.is_empty())
                || gap.after == Some(&span.from)
                || gap.before.is_some_and(|before| span.ends_at(before));
            let key = match owner {
                GapOwner::Prior => gap.before.filter(|_| at > inside.start),
                GapOwner::Next => gap.after.filter(|_| at < inside.end),
            };
            match (key, outside) {
                (Some(key), true) => Some(Target::Key(key)),
                (Some(_), false) => Some(Target::KeyAndGap(gap)),
                (None, true) => None,
                (None, false) if span.ends_at(&span.from) => Some(Target::Absent(&span.from, gap)),
                (None, false) => Some(Target::Gap(gap)),
            }
        })
    }

    pub(super) fn is_sound(&self) -> bool {
        let keys = self.entries.iter().map(|entry| &entry.key);
        (self.low.is_empty() || keys.clone().next() == Some(&self.low))
            && keys.chain(&self.high).is_sorted_by(|a, b| a < b)
    }
}
