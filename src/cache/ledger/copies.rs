//! The copies that splits made of gap locks, while nothing else needs them.
//!
//! **Invariant: a copy is listed under its original exactly while it is to be weakened with that.**
//! So no listed copy is inner or was asked for, and releasing one strands nothing.

use std::collections::BTreeSet;

use crate::cache::log::Position;
use crate::sync::{Map, aside, rarely};

/// Most transactions have none.
#[derive(Default)]
pub(in crate::cache) struct Copies(Option<Box<Pairs>>);

/// Each copy's original, and the same pairs by original.
#[derive(Default)]
struct Pairs {
    originals: Map<Position, Position>,
    by_original: BTreeSet<(Position, Position)>,
}

impl Pairs {
    fn remove(&mut self, copy: Position) {
        if let Some(original) = self.originals.remove(&copy) {
            self.by_original.remove(&(original, copy));
        }
    }
}

impl Copies {
    pub(crate) fn add(&mut self, original: Position, copy: Position) {
        let pairs = self.0.get_or_insert_default();
        pairs.originals.insert(copy, original);
        pairs.by_original.insert((original, copy));
    }

    #[inline(always)]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    pub(crate) fn of(&self, original: Position) -> impl Iterator<Item = Position> {
        let range = (original, 0)..=(original, Position::MAX);
        (self.0.iter())
            .flat_map(move |pairs| pairs.by_original.range(range.clone()).map(|pair| pair.1))
    }

    /// Hears that an entry is needed for its own sake.
    #[inline(always)]
    pub(crate) fn detach(&mut self, copy: Position) {
        if let Some(pairs) = &mut self.0 {
            aside();
            pairs.remove(copy);
        }
    }

    /// Hears that an entry has become a hole.
    #[inline(always)]
    pub(super) fn forget(&mut self, at: Position) {
        if self.0.is_some() {
            rarely(|| {
                let gone: Vec<_> = self.of(at).collect();
                gone.into_iter()
                    .chain([at])
                    .for_each(|copy| self.detach(copy));
            });
        }
    }

    /// Follows the log as it is closed up. `before` counts the entries before each old position.
    pub(super) fn compact(&mut self, before: &[Position]) {
        for (original, copy) in self
            .0
            .take()
            .into_iter()
            .flat_map(|pairs| pairs.by_original)
        {
            self.add(before[original as usize], before[copy as usize]);
        }
    }
}
