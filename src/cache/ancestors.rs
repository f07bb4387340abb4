//! The scopes of the handles that a transaction has lately locked below, and of its last page.
//!
//! **Invariant: a scope that is recalled says nothing false.** This is only a memo, so that a lock
//! need not walk down from the root. All of it is forgotten when an ancestor's entry changes other
//! than by a stronger intention, and none of it outlives the transaction.
//!
//! Scopes lie side by side in the order of their coming, and a small directory leads to them. So a
//! transaction touches the same few lines as the last did, whichever tables it uses.

use super::scope::Scope;
use crate::sync::{SMALL, aside};
use crate::table::ID_BLOCK;

/// The low bits of an anchor's id choose one. Anchors that were bound together seldom share it.
const HOOKS: usize = if SMALL { 2 } else { ID_BLOCK as usize };
const _: () = assert!(HOOKS + 2 <= 1 << u8::BITS);
/// An id whose hook is taken tries this many others. Each is far from the last, and so from the
/// hooks of its neighbours.
const DETOURS: usize = if SMALL { 1 } else { 4 };
const STRIDE: usize = if SMALL { 1 } else { 27 };
/// No anchor has this id, and none has 0.
const NOBODY: u64 = u64::MAX;

/// Where a scope is, until the next is kept or passed. It counts bytes.
#[derive(Clone, Copy)]
pub(super) struct Place(usize);

impl Place {
    /// For the parent of root resources, and for a scope that has no anchor.
    pub(super) const ROOT: Place = Place::nth(0);
    const PASSING: Place = Place::nth(1);

    #[inline(always)]
    const fn nth(index: u8) -> Place {
        Place(index as usize * size_of::<Memo>())
    }
}

/// A position in the directory.
#[derive(Clone, Copy)]
pub(super) struct Hook(usize);

#[derive(Clone, Copy)]
struct Memo {
    /// Its anchor's id. For the passing scope, that of its parent.
    id: u64,
    scope: Scope,
}

#[repr(C)]
pub(super) struct Ancestors {
    /// For each hook, 0 or the number of a memo that no other hook has.
    directory: [u8; HOOKS],
    /// The last memo in use.
    last: u8,
    /// The number of the passing scope's resource.
    page: u64,
    memos: [Memo; HOOKS + 2],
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
            directory: [0; HOOKS],
            last: 1,
            page: 0,
            memos: [Memo { id: NOBODY, scope }; HOOKS + 2],
        }
    }

    #[inline(always)]
    fn memo(&self, place: Place) -> &Memo {
        // SAFETY: a `Place` is only ever made here, for one of the first two or for one of a hook.
        unsafe { &*self.memos.as_ptr().byte_add(place.0) }
    }

    #[inline(always)]
    fn memo_mut(&mut self, place: Place) -> &mut Memo {
        // SAFETY: as in `memo`.
        unsafe { &mut *self.memos.as_mut_ptr().byte_add(place.0) }
    }

    #[inline(always)]
    fn look(&self, hook: usize, id: u64) -> Result<Place, Hook> {
        let place = Place::nth(self.directory[hook % HOOKS]);
        match self.memo(place).id == id {
            true => Ok(place),
            false => Err(Hook(hook % HOOKS)),
        }
    }

    /// Where the scope of the anchor with this id is, or else the hook on which to keep it.
    #[inline(always)]
    pub(super) fn find(&self, id: u64) -> Result<Place, Hook> {
        match self.directory[id as usize % HOOKS] {
            0 => Err(Hook(id as usize % HOOKS)),
            _ => self.look(id as usize, id).or_else(|_| {
                aside();
                self.look(self.detour(id), id)
            }),
        }
    }

    /// As `find`, for a scope that is likely to be there.
    #[inline(always)]
    pub(super) fn recall(&self, id: u64) -> Option<Place> {
        match self.look(id as usize, id) {
            Ok(place) => Some(place),
            Err(_) => self.find(id).ok(),
        }
    }

    /// The first of an id's further hooks that it has or that is free, or else its last.
    #[inline(never)]
    fn detour(&self, id: u64) -> usize {
        let nth = |turn| (id as usize % HOOKS + turn * STRIDE) % HOOKS;
        (1..DETOURS)
            .map(nth)
            .find(|&hook| self.directory[hook] == 0 || self.look(hook, id).is_ok())
            .unwrap_or(nth(DETOURS))
    }

    /// Keeps the scope of an inner entry with an anchor, on the hook that `find` has just given.
    #[inline(always)]
    pub(super) fn keep(&mut self, Hook(hook): Hook, id: u64, scope: Scope) -> Place {
        let number = &mut self.directory[hook % HOOKS];
        if *number == 0 {
            self.last += 1;
            *number = self.last;
        } else {
            aside();
        }
        let place = Place::nth(*number);
        *self.memo_mut(place) = Memo { id, scope };
        place
    }

    /// As `keep`, whether or not the anchor has a scope here already.
    #[inline(always)]
    pub(super) fn renew(&mut self, id: u64, scope: Scope) -> Place {
        match self.find(id) {
            Ok(place) => {
                self.memo_mut(place).scope = scope;
                place
            }
            Err(hook) => self.keep(hook, id, scope),
        }
    }

    /// Keeps any other scope, until the next.
    #[inline(always)]
    pub(super) fn pass(&mut self, scope: Scope) -> Place {
        *self.memo_mut(Place::PASSING) = Memo { id: NOBODY, scope };
        Place::PASSING
    }

    /// Hears that the scope which was just passed is that of an inner entry, for a numbered child of a
    /// handle. The handle's id is 0 if it has no anchor.
    #[inline(always)]
    pub(super) fn name_passing(&mut self, parent: u64, page: u64) {
        if parent != 0 {
            self.memo_mut(Place::PASSING).id = parent;
            self.page = page;
        }
    }

    /// The passing scope, if it has this name.
    #[inline(always)]
    pub(super) fn find_page(&self, parent: u64, page: u64) -> Option<Place> {
        (self.page == page && self.memo(Place::PASSING).id == parent).then_some(Place::PASSING)
    }

    /// Every `Place` keeps its scope, though none can be found again.
    #[inline(always)]
    pub(super) fn forget(&mut self) {
        self.directory = [0; HOOKS];
        self.last = 1;
        self.memo_mut(Place::PASSING).id = NOBODY;
    }
}
