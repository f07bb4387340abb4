//! The scopes of the handles that a transaction has lately locked below.
//!
//! **Invariant: a scope that is recalled says nothing false.** This is only a memo, so that a lock
//! need not walk down from the root. All of it is forgotten when an ancestor's entry changes other
//! than by a stronger intention, and none of it outlives the transaction.

use super::scope::Scope;
use crate::sync::SMALL;

/// Anchors are numbered in turn, so as many as this that were bound together never share a place.
const PLACES: usize = if SMALL { 2 } else { 64 };
/// A scope whose first place is taken goes to another, far from those of its neighbours.
const SECOND: usize = PLACES / 2;

/// Where a scope is, until the next is put there.
#[derive(Clone, Copy)]
pub(super) struct Place(u8);

impl Place {
    /// For the parent of root resources, and for a scope that has no anchor.
    pub(super) const ROOT: Place = Place(PLACES as u8);
    const PASSING: Place = Place(PLACES as u8 + 1);
}

pub(super) struct Ancestors {
    /// The places that are in use, as a set of bits.
    valid: u64,
    places: [(u64, Scope); PLACES + 2],
}

impl std::ops::Index<Place> for Ancestors {
    type Output = Scope;

    #[inline(always)]
    fn index(&self, place: Place) -> &Scope {
        // SAFETY: a `Place` is only ever made here, for one of these.
        unsafe { &self.places.get_unchecked(usize::from(place.0)).1 }
    }
}

impl Ancestors {
    pub(super) fn new(root: Scope) -> Ancestors {
        Ancestors {
            valid: 0,
            places: [(0, root); PLACES + 2],
        }
    }

    /// The scope of the anchor with this id. No anchor has the id 0.
    #[inline(always)]
    pub(super) fn recall(&self, id: u64) -> Option<Place> {
        let first = id as usize % PLACES;
        if !self.is_valid(first) {
            None
        } else if self.places[first].0 == id {
            Some(Place(first as u8))
        } else {
            let second = first ^ SECOND;
            (self.is_valid(second) && self.places[second].0 == id).then_some(Place(second as u8))
        }
    }

    #[inline(always)]
    fn is_valid(&self, place: usize) -> bool {
        self.valid >> place & 1 != 0
    }

    /// Keeps a scope, for good if it is that of an inner entry with an anchor.
    #[inline(always)]
    pub(super) fn keep(&mut self, id: Option<u64>, scope: Scope) -> Place {
        let Some(id) = id else {
            self.places[usize::from(Place::PASSING.0)].1 = scope;
            return Place::PASSING;
        };
        let mut place = id as usize % PLACES;
        if self.is_valid(place) && self.places[place].0 != id {
            place ^= SECOND;
        }
        self.places[place] = (id, scope);
        self.valid |= 1 << place;
        Place(place as u8)
    }

    #[inline(always)]
    pub(super) fn forget(&mut self) {
        self.valid = 0;
    }
}
