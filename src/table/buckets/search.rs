//! Looking for a name in one bucket, and making sure of what was found.

use super::layout::{Bucket, Link};
use super::spill::Spill;
use crate::sync::Ordering::{Acquire, Relaxed, SeqCst};
use crate::sync::{AtomicU64, apart, rarely};
use crate::table::forecast::Forecast;
use crate::table::name::{Hashing, Name, SlotId};
use crate::table::slot::Slot;
use crate::table::trail::Trail;
use crate::table::word::Word;

/// A slot that seemed to be live and to have the name. That is certain only for one who keeps it.
#[derive(Clone, Copy)]
pub(crate) struct Found<'g> {
    pub slot: Slot<'g>,
    pub trail: Trail,
    /// The word of the bucket that led to it, its value, and its value once the slot is shared.
    link: &'g AtomicU64,
    seen: Link,
    shared: Link,
}

pub(super) enum Search<'g> {
    Found(Found<'g>),
    Absent,
    /// The bucket is being moved.
    Frozen,
}

/// What a search does about tentative slots.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Searcher {
    /// It passes them by.
    Reader,
    /// It kills them, except for its own.
    Inserter(SlotId),
}

/// The word of a live slot that has the name, and its trail.
#[cfg_attr(not(debug_assertions), inline(always))]
fn look(slot: Slot<'_>, name: Name<'_>) -> Option<(Word, Trail)> {
    // Acquire pairs with the Release in `Owned::set`, and with the CAS of the last holder.
    let word = slot.load(Acquire);
    let origin = slot.origin();
    let matches = !word.is_dead() && origin.hash == name.hash && slot.is(name);
    // A mismatch may mean that the name's last holder has just left, and the caller must then see
    // what that holder did.
    slot.confirm();
    matches.then_some((word, origin.trail))
}

/// Whether the slot is committed and has the name, and if so its trail.
#[cfg_attr(not(debug_assertions), inline(always))]
fn examine(slot: Slot<'_>, name: Name<'_>, searcher: Searcher) -> Option<Trail> {
    loop {
        let (word, trail) = look(slot, name)?;
        if !word.is_tentative() {
            return Some(trail);
        }
        // A killed slot still belongs to its inserter, whose commit fails.
        if searcher == Searcher::Reader || slot.swap(word, word.killed()).is_ok() {
            return None;
        }
    }
}

impl<'g> Found<'g> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn at(link: &'g AtomicU64, seen: Link, slot: Slot<'g>, trail: Trail) -> Found<'g> {
        Found {
            slot,
            trail,
            link,
            seen,
            shared: seen.shared(),
        }
    }
}

/// A link that had the tag of a name.
#[derive(Clone, Copy)]
pub(crate) struct Lead<'g>(pub(super) &'g AtomicU64);

impl<'g> Lead<'g> {
    /// The slot that it leads to now. It may be dead, tentative or another name's, which misleads
    /// neither `Slot::is` nor `Found::share`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn follow(self, hash: u32, forecast: &Forecast) -> Option<Found<'g>> {
        let seen = Link(self.0.load(SeqCst));
        if !seen.is_taken() || seen.is_frozen() {
            return None;
        }
        // SAFETY: the link was current in this glance (S3).
        let slot = unsafe { seen.slot().get() };
        let slot = if seen == seen.shared() && !forecast.is_contended(hash) {
            slot.fetched()
        } else {
            slot
        };
        Some(Found::at(self.0, seen, slot, slot.origin().trail))
    }
}

impl Bucket {
    /// Reads the links and then the last word. `Absent` is the verdict only if the group had not
    /// been moved by the end.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn search<'g>(
        &'g self,
        name: Name<'_>,
        searcher: Searcher,
        hashing: &Hashing,
    ) -> Search<'g> {
        let own = match searcher {
            Searcher::Reader => SlotId::NONE,
            Searcher::Inserter(own) => own,
        };
        let mut tagged = self.tagged(name.hash);
        while let Some(link) = self.first_of(tagged) {
            tagged &= tagged - 1;
            let seen = Link(link.load(SeqCst));
            if !seen.has_tag_of(name.hash) || seen.slot() == own {
                continue;
            } else if seen.is_frozen() {
                return Search::Frozen;
            }
            // SAFETY: the link was current in this glance (S3).
            let slot = unsafe { seen.slot().get() };
            if let Some(trail) = apart(move || examine(slot, name, searcher)) {
                return Search::Found(Found::at(link, seen, slot, trail));
            }
        }
        match self.last() {
            last if last.is_vacant() => Search::Absent,
            last => rarely(move || self.search_spill(last, name, (searcher, own), hashing)),
        }
    }

    /// Whether a slot that the caller has linked as tentative is the only live one for its name. It
    /// kills other tentative ones.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn has_only(&self, slot: Slot<'_>, hash: u32, hashing: &Hashing) -> bool {
        // Without a spill, the slot's own link is among those with the tag.
        (self.tagged(hash).is_power_of_two() && self.last().is_vacant())
            || rarely(move || {
                let searcher = Searcher::Inserter(slot.id());
                let mut buffer = Vec::new();
                let search = self.search(slot.name(&mut buffer), searcher, hashing);
                matches!(search, Search::Absent)
            })
    }

    #[cold]
    fn search_spill<'g>(
        &'g self,
        seen: Link,
        name: Name<'_>,
        (searcher, own): (Searcher, SlotId),
        hashing: &Hashing,
    ) -> Search<'g> {
        // SAFETY: the word was read in this glance, and a group is frozen before it is moved.
        let Some(spill) = (!seen.is_frozen())
            .then(|| unsafe { Spill::at(seen) })
            .flatten()
        else {
            return Search::Frozen;
        };
        let links = spill
            .leaf(|| hashing.strong(name))
            .iter()
            .map(|spilled| spilled.link);
        links
            .filter(|link| link.has_tag_of(name.hash) && link.slot() != own)
            .find_map(|link| {
                // SAFETY: the link was current in this glance (S3).
                let slot = unsafe { link.slot().get() };
                let trail = examine(slot, name, searcher)?;
                // A spilled slot is shared from the start.
                Some(Found {
                    slot,
                    trail,
                    link: &self.spill,
                    seen,
                    shared: seen,
                })
            })
            .map_or(Search::Absent, Search::Found)
    }
}

impl Found<'_> {
    /// Whether the slot does have the name.
    pub(crate) fn is_certain(self, name: Name<'_>) -> bool {
        self.share(name).is_some()
    }

    /// Makes the slot's present life end only through its word, and returns that word if the life
    /// has the name. Until the generation changes, a CAS on the word then locks that name.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(in crate::table) fn share(self, name: Name<'_>) -> Option<Word> {
        if self.seen != self.shared {
            // The load below tells whether this, or another thread's, had its effect. SeqCst keeps
            // every write of a link in the one order that inserters rely on.
            _ = self
                .link
                .compare_exchange(self.seen.0, self.shared.0, SeqCst, Relaxed);
        }
        // Acquire pairs with the Release in `Owned::set`.
        let before = self.slot.load(Acquire);
        // A life that is linked as shared between two loads of one generation lasts to the second.
        let matches = self.link.load(SeqCst) == self.shared.0
            && self.slot.is(name)
            && self.slot.origin().hash == name.hash;
        self.slot.confirm();
        let word = self.slot.load(SeqCst);
        (matches && word.same_generation(before) && !word.is_dead() && !word.is_tentative())
            .then_some(word)
    }
}
