//! Half-open ranges of byte keys.

use std::ops::Bound;

/// The least key above `key`. With it, every range is half open.
pub(super) fn successor(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}

/// Whether `key` lies before an end, where `None` is the end of all keys.
pub(super) fn is_before(key: &[u8], end: Option<&[u8]>) -> bool {
    end.is_none_or(|end| key < end)
}

/// The keys from `from` up to, but without, `to`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Span<'k> {
    pub from: &'k [u8],
    pub to: Option<&'k [u8]>,
}

impl<'k> Span<'k> {
    pub(super) fn is_empty(self) -> bool {
        !is_before(self.from, self.to)
    }

    pub(super) fn meet(self, other: Span<'k>) -> Span<'k> {
        Span {
            // An empty key has no real address, and `memcmp` is slow at one.
            from: match other.from {
                [] => self.from,
                from => self.from.max(from),
            },
            to: [self.to, other.to].into_iter().flatten().min(),
        }
    }

    /// Whether no key can lie between `key` and the end.
    pub(super) fn ends_with(self, key: &[u8]) -> bool {
        self.to.and_then(<[u8]>::split_last) == Some((&0, key))
    }
}

/// The part of a scan's range that it has yet to pass.
#[derive(Default)]
pub(super) struct Rest {
    from: Vec<u8>,
    to: Option<Vec<u8>>,
    pub backwards: bool,
}

impl Rest {
    pub(super) fn new(start: Bound<&[u8]>, end: Bound<&[u8]>, backwards: bool) -> Rest {
        Rest {
            from: match start {
                Bound::Included(key) => key.to_vec(),
                Bound::Excluded(key) => successor(key),
                Bound::Unbounded => Vec::new(),
            },
            to: match end {
                Bound::Included(key) => Some(successor(key)),
                Bound::Excluded(key) => Some(key.to_vec()),
                Bound::Unbounded => None,
            },
            backwards,
        }
    }

    /// Becomes another, in its own memory.
    pub(super) fn copy_from(&mut self, other: &Rest) {
        self.from.clone_from(&other.from);
        self.to.clone_from(&other.to);
        self.backwards = other.backwards;
    }

    pub(super) fn span(&self) -> Span<'_> {
        Span {
            from: &self.from,
            to: self.to.as_deref(),
        }
    }

    pub(super) fn narrow(&mut self, other: Span<'_>) {
        let Span { from, to } = self.span().meet(other);
        (self.from, self.to) = (from.to_vec(), to.map(<[u8]>::to_vec));
    }

    /// Whether the scan comes to `key` before `other`.
    pub(super) fn precedes(&self, key: &[u8], other: &[u8]) -> bool {
        if self.backwards {
            key > other
        } else {
            key < other
        }
    }

    /// Moves the near end to a key, or to just above it.
    #[inline]
    fn move_to(&mut self, key: &[u8], above: bool) {
        let end = match self.backwards {
            true => self.to.get_or_insert_default(),
            false => &mut self.from,
        };
        end.clear();
        end.extend_from_slice(key);
        if above {
            end.push(0);
        }
    }

    /// Passes all that comes before a key.
    pub(super) fn reach(&mut self, key: &[u8]) {
        self.move_to(key, self.backwards);
    }

    /// Passes a key too.
    #[inline]
    pub(super) fn pass(&mut self, key: &[u8]) {
        self.move_to(key, !self.backwards);
    }

    /// Passes a span in which the near end lies.
    pub(super) fn leave(&mut self, span: Span<'_>) {
        match (self.backwards, span.to) {
            (true, _) => self.move_to(span.from, false),
            (false, Some(end)) => self.move_to(end, false),
            (false, None) => self.give_up(),
        }
    }

    pub(super) fn give_up(&mut self) {
        self.to = Some(Vec::new());
    }
}
