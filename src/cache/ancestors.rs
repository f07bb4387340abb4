//! The scopes of the handles that a transaction has lately locked below.
//!
//! **Invariant: a scope that is recalled says nothing false.** This is only a memo, so that a lock
//! need not walk down from the root. All of it is forgotten when an ancestor's entry changes other
//! than by a stronger intention, and none of it outlives the transaction.

use super::scope::Scope;
use crate::sync::{SMALL, aside};

/// Anchors are numbered in turn, so as many as this that were bound together never share a place.
const PLACES: usize = if SMALL { 2 } else { 64 };
/// A scope whose place is taken tries this many others. Each is far from the last, and so from the
/// places of its neighbours.
const DETOURS: usize = if SMALL { 1 } else { 4 };
const STRIDE: usize = if SMALL { 1 } else { 27 };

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
        self.search(id).ok().map(|place| Place(place as u8))
    }

    /// An id's place. If it has none, the first that is free for it, or else its last.
    #[inline(always)]
    fn search(&self, id: u64) -> Result<usize, usize> {
        let first = id as usize % PLACES;
        if !self.is_valid(first) {
            return Err(first);
        } else if self.places[first].0 == id {
            return Ok(first);
        }
        aside();
        let mut place = first;
        for _ in 0..DETOURS {
            place = (place + STRIDE) % PLACES;
            if !self.is_valid(place) {
                break;
            } else if self.places[place].0 == id {
                return Ok(place);
            }
        }
        Err(place)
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
        let (Ok(place) | Err(place)) = self.search(id);
        self.places[place] = (id, scope);
        self.valid |= 1 << place;
        Place(place as u8)
    }

    #[inline(always)]
    pub(super) fn forget(&mut self) {
        self.valid = 0;
    }
}
