//! The copies that splits made of gap locks, while nothing else needs them.
//!
//! **Invariant: a copy is listed under its original exactly while it is to be weakened with that.**

use std::collections::BTreeSet;

use super::log::Position;
use crate::sync::Map;

#[derive(Default)]
pub(super) struct Copies {
    /// Each copy's original, and the same pairs by original.
    originals: Map<Position, Position>,
    pairs: BTreeSet<(Position, Position)>,
}

impl Copies {
    pub(super) fn add(&mut self, original: Position, copy: Position) {
        self.originals.insert(copy, original);
        self.pairs.insert((original, copy));
    }

    pub(super) fn of(&self, original: Position) -> impl Iterator<Item = Position> {
        self.pairs
            .range((original, 0)..=(original, Position::MAX))
            .map(|pair| pair.1)
    }

    /// Hears that an entry is needed for its own sake.
    #[inline(always)]
    pub(super) fn detach(&mut self, copy: Position) {
        if !self.originals.is_empty() {
            self.remove(copy);
        }
    }

    fn remove(&mut self, copy: Position) {
        if let Some(original) = self.originals.remove(&copy) {
            self.pairs.remove(&(original, copy));
        }
    }

    /// Hears that an entry has become a hole.
    #[inline]
    pub(super) fn forget(&mut self, at: Position) {
        if !self.originals.is_empty() {
            self.remove(at);
            self.of(at)
                .collect::<Vec<_>>()
                .into_iter()
                .for_each(|copy| self.remove(copy));
        }
    }

    /// Follows the log as it is closed up. `before` counts the entries before each old position.
    pub(super) fn compact(&mut self, before: &[Position]) {
        for (original, copy) in std::mem::take(self).pairs {
            self.add(before[original as usize], before[copy as usize]);
        }
    }

    #[inline(always)]
    pub(super) fn clear(&mut self) {
        if self.originals.capacity() > 0 {
            self.start_over();
        }
    }

    #[inline(never)]
    fn start_over(&mut self) {
        *self = Copies::default();
    }
}
