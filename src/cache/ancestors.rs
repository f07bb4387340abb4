//! The scopes of the handles that a transaction has lately locked below, and of its last page.
//!
//! **Invariant: a scope that is recalled says nothing false.** This is only a memo, so that a lock
//! need not walk down from the root. All of it is forgotten when an ancestor's entry changes other
//! than by a stronger intention, and none of it outlives the transaction.

use super::scope::Scope;
use crate::sync::{SMALL, aside};
use crate::table::ID_BLOCK;

/// The low bits of an anchor's id choose one. Anchors that were bound together seldom share it.
const PLACES: usize = if SMALL { 2 } else { ID_BLOCK as usize };
/// A scope whose place is taken tries this many others. Each is far from the last, and so from the
/// places of its neighbours.
const DETOURS: usize = if SMALL { 1 } else { 4 };
const STRIDE: usize = if SMALL { 1 } else { 27 };
/// Eras are counted in the top bits of a stamp, which no id reaches. When they wrap, all stamps are wiped.
const ERA: u64 = 1 << if SMALL { 62 } else { 56 };

/// Where a scope is, until the next is put there. It counts bytes.
#[derive(Clone, Copy)]
pub(super) struct Place(usize);

impl Place {
    /// For the parent of root resources, and for a scope that has no anchor.
    pub(super) const ROOT: Place = Place(0);
    const PASSING: Place = Place(size_of::<Memo>());

    /// One of the places for anchors.
    #[inline(always)]
    const fn nth(index: usize) -> Place {
        Place((2 + index) * size_of::<Memo>())
    }
}

#[derive(Clone, Copy)]
struct Memo {
    /// Its anchor's id, and the era in which it was kept.
    stamp: u64,
    scope: Scope,
}

#[repr(C)]
pub(super) struct Ancestors {
    /// It advances when everything is forgotten, and is never 0.
    era: u64,
    /// The number of the passing scope's resource, if that has the stamp of its parent.
    page: u64,
    memos: [Memo; PLACES + 2],
}

impl std::ops::Index<Place> for Ancestors {
    type Output = Scope;

    #[inline(always)]
    fn index(&self, place: Place) -> &Scope {
        &self.memo(place).scope
    }
}

impl Ancestors {
    pub(super) fn new(scope: Scope) -> Ancestors {
        Ancestors {
            era: ERA,
            page: 0,
            memos: [Memo { stamp: 0, scope }; PLACES + 2],
        }
    }

    #[inline(always)]
    fn memo(&self, place: Place) -> &Memo {
        // SAFETY: a `Place` is only ever made here, for one of these.
        unsafe { &*self.memos.as_ptr().byte_add(place.0) }
    }

    #[inline(always)]
    fn memo_mut(&mut self, place: Place) -> &mut Memo {
        // SAFETY: as in `memo`.
        unsafe { &mut *self.memos.as_mut_ptr().byte_add(place.0) }
    }

    #[inline(always)]
    fn stamp(&self, id: u64) -> u64 {
        id | self.era
    }

    /// Where the scope of the anchor with this id is, or else where it would be kept. No anchor has the id 0.
    #[inline(always)]
    pub(super) fn find(&self, id: u64) -> Result<Place, Place> {
        let first = Place::nth(id as usize % PLACES);
        if self.memo(first).stamp == self.stamp(id) {
            return Ok(first);
        } else if self.is_free(first) {
            return Err(first);
        }
        aside();
        let place = self.detour(id);
        if self.memo(place).stamp == self.stamp(id) {
            Ok(place)
        } else {
            Err(place)
        }
    }

    #[inline(always)]
    fn is_free(&self, place: Place) -> bool {
        self.memo(place).stamp < self.era
    }

    /// The first of an id's places that it has or that is free, or else its last.
    #[inline(never)]
    fn detour(&self, id: u64) -> Place {
        let mut index = id as usize % PLACES;
        for _ in 0..DETOURS {
            let place = Place::nth(index);
            if self.is_free(place) || self.memo(place).stamp == self.stamp(id) {
                break;
            }
            index = (index + STRIDE) % PLACES;
        }
        Place::nth(index)
    }

    /// Keeps the scope of an inner entry with an anchor, at the place that `find` has just given.
    #[inline(always)]
    pub(super) fn keep(&mut self, place: Place, id: u64, scope: Scope) -> Place {
        let stamp = self.stamp(id);
        *self.memo_mut(place) = Memo { stamp, scope };
        place
    }

    /// Keeps any other scope, until the next.
    #[inline(always)]
    pub(super) fn pass(&mut self, scope: Scope) -> Place {
        *self.memo_mut(Place::PASSING) = Memo { stamp: 0, scope };
        Place::PASSING
    }

    /// Hears that the scope which was just passed is that of an inner entry, for a numbered child of a
    /// handle. The handle's id is 0 if it has no anchor.
    #[inline(always)]
    pub(super) fn name_passing(&mut self, parent: u64, page: u64) {
        if parent != 0 {
            self.memo_mut(Place::PASSING).stamp = self.stamp(parent);
            self.page = page;
        }
    }

    /// The passing scope, if it has this name.
    #[inline(always)]
    pub(super) fn find_page(&self, parent: u64, page: u64) -> Option<Place> {
        (self.page == page && self.memo(Place::PASSING).stamp == self.stamp(parent))
            .then_some(Place::PASSING)
    }

    #[inline(always)]
    pub(super) fn forget(&mut self) {
        self.era = self.era.wrapping_add(ERA);
        if self.era == 0 {
            self.wipe();
        }
    }

    #[cold]
    fn wipe(&mut self) {
        self.era = ERA;
        self.memos.iter_mut().for_each(|memo| memo.stamp = 0);
    }
}
