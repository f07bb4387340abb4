//! The scopes of the handles that a transaction has lately locked below.
//!
//! **Invariant: a scope that is recalled says nothing false.** This is only a memo, so that a lock
//! need not walk down from the root. All of it is forgotten when an ancestor's entry changes other
//! than by a stronger intention, and none of it outlives the transaction.

use super::scope::Scope;
use crate::sync::SMALL;

/// Anchors are numbered in turn, so as many as this that were bound together never share a place.
const PLACES: usize = if SMALL { 2 } else { 32 };

pub(super) struct Ancestors {
    /// The places that are in use, as a set of bits.
    valid: u32,
    places: [(u64, Scope); PLACES],
}

impl Default for Ancestors {
    fn default() -> Ancestors {
        Ancestors {
            valid: 0,
            places: [(0, Scope::root(false)); PLACES],
        }
    }
}

impl Ancestors {
    /// The scope of the anchor with this id. No anchor has the id 0.
    #[inline(always)]
    pub(super) fn recall(&self, id: u64) -> Option<&Scope> {
        let place = id as usize % PLACES;
        let (known, scope) = &self.places[place];
        (self.valid >> place & 1 != 0 && *known == id).then_some(scope)
    }

    #[inline(always)]
    pub(super) fn remember(&mut self, id: u64, scope: Scope) {
        let place = id as usize % PLACES;
        self.places[place] = (id, scope);
        self.valid |= 1 << place;
    }

    #[inline(always)]
    pub(super) fn forget(&mut self) {
        self.valid = 0;
    }
}
