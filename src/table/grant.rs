//! Granting and releasing by compare-and-swap, as far as that needs no queue.

use super::Table;
use super::address::Address;
use super::buckets::{Declined, Found, Homeless, Insertion, Sweep};
use super::local::Local;
use super::name::{Name, SlotId};
use super::slot::{Owned, Slot};
use super::trail::Trail;
use super::waiter::Ticket;
use super::word::{Change, Word};
use crate::mode::Mode;
use crate::sync::Ordering::{Relaxed, SeqCst};
use crate::sync::{Sight, pause, rarely};

/// How a request treats holders and waiters.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Manner {
    /// By the queue rules.
    Fair,
    /// By the queue rules, but past a meta-lock.
    Admitted,
    /// Refused if anyone waits.
    Polite,
    /// Ahead of every waiter.
    First,
    /// Unchecked: the lock is already held in another form, or is being weakened.
    Forced,
}

/// How a request is made.
pub(crate) struct Asker<'a, 't> {
    pub manner: Manner,
    /// What it needs in order to queue. Without one, a conflict is a refusal.
    pub ticket: Option<&'a mut Ticket<'t>>,
}

impl Asker<'_, '_> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn new(manner: Manner) -> Self {
        Asker {
            manner,
            ticket: None,
        }
    }
}

/// A cover, as one who meets it knows it.
#[derive(Clone, Copy)]
pub(crate) struct Cover {
    pub slot: SlotId,
    /// The number of the cache to visit. It can be stale.
    pub cache: u32,
}

#[derive(Clone, Copy)]
pub(crate) enum Refusal {
    /// A holder is in the way, and nobody waits.
    Conflict,
    /// A holder or a waiter is in the way, at a word that has a queue.
    Behind,
    /// The asker is polite, at a word that has a queue. By the queue rules it might be granted.
    Deferred,
    /// The ticket was used: the asker now waits.
    Queued,
    /// It would have to wait, and the ticket's limit forbids that.
    Full,
    Covered(Cover),
}

/// `Err(None)` when the slot is no longer the one that was found.
pub(crate) type Verdict = Result<(), Option<Refusal>>;

/// One thread's access to the table, for the length of a glance.
pub(crate) struct Access<'a, 'g> {
    pub(super) table: &'g Table,
    pub(super) local: &'a mut Local,
    pub(super) sight: Sight<'g>,
}

impl Slot<'_> {
    /// Makes a change if the word is still `word`, and its counters alone allow that.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn grant(self, word: Word, change: Change) -> bool {
        matches!(word.granted(change), Some(new) if self.swap(word, new).is_ok())
    }

    /// As `grant`, for a slot that the caller keeps.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn grant_now(self, change: Change) -> bool {
        // Relaxed: the CAS decides.
        self.grant(self.load(Relaxed), change)
    }
}

impl Table {
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn access<'a, 'g>(
        &'g self,
        local: &'a mut Local,
        sight: Sight<'g>,
    ) -> Access<'a, 'g> {
        Access {
            table: self,
            local,
            sight,
        }
    }
}

impl<'g> Access<'_, 'g> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn rarely<R>(&mut self, work: impl FnOnce(&mut Access<'_, 'g>) -> R) -> R {
        let mut again = self.table.access(self.local, self.sight);
        rarely(move || work(&mut again))
    }

    /// As `insert`, if that needs only a spare slot and one look at the bucket.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn insert_plainly(
        &mut self,
        name: Name<'_>,
        mode: Mode,
        trail: Trail,
    ) -> Result<SlotId, Declined<'g>> {
        self.table.buckets.insert_plainly(
            self.local,
            name,
            Change::mode(Mode::N, mode),
            trail,
            self.sight,
        )
    }

    /// Links the slot that `insert_plainly` has named, unless another thread comes between.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn displace(&mut self, slot: Homeless, hash: u32) -> Option<SlotId> {
        let buckets = &self.table.buckets;
        buckets.displace(self.local, buckets.now(self.sight).bucket(hash), hash, slot)
    }

    /// Grants a lock on a name that has no slot, to be logged where `trail` says, or finds its slot.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn insert(&mut self, name: Name<'_>, mode: Mode, trail: Trail) -> Insertion<'g> {
        let first = Change::mode(Mode::N, mode);
        self.table
            .buckets
            .insert(self.local, name, first, trail, self.sight)
    }

    /// A slot that seems to have the name. There is one if the name has a slot throughout.
    #[inline]
    pub(crate) fn find(&mut self, name: Name<'_>) -> Option<Found<'g>> {
        self.table.buckets.find(self.local, name, self.sight)
    }

    /// The slot that a name has, and the word with which `attempt` can tell that it still does.
    pub(super) fn find_shared(&mut self, name: Name<'_>) -> Option<(Slot<'g>, Word)> {
        loop {
            let found = self.find(name)?;
            if let Some(word) = found.share(name) {
                return Some((found.slot, word));
            }
        }
    }

    /// Whether it is plain that the table has no holder of a resource in the way of `mode`.
    pub(crate) fn shows_free(&mut self, address: Address<'_>, mode: Mode) -> bool {
        let found = self.resolve(address).and_then(|it| self.find_shared(it));
        found.is_none_or(|(_, word)| {
            !word.is_wide() && !word.has_cells() && word.admits(Mode::N, mode)
        })
    }

    /// Makes a change for an asker that does not keep the slot.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn join(
        &mut self,
        found: Found<'_>,
        name: Name<'_>,
        change: Change,
        asker: &mut Asker<'_, '_>,
    ) -> Verdict {
        let word = found.share(name).ok_or(None)?;
        if found.slot.grant(word, change) {
            return Ok(());
        }
        self.rarely(move |access| access.attempt(found.slot, Some(word), change, asker))
    }

    /// Takes a first lock on a slot that was found, if it has the name and its counters alone or a cell
    /// allow that. Returns whether it is in a cell.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn join_plainly(
        &mut self,
        found: Found<'_>,
        name: Name<'_>,
        mode: Mode,
    ) -> Option<bool> {
        self.join_shared(found.slot, found.share(name)?, mode)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn join_shared(&mut self, slot: Slot<'_>, word: Word, mode: Mode) -> Option<bool> {
        if slot.grant(word, Change::mode(Mode::N, mode)) {
            self.count_join(slot, word, mode);
            return Some(false);
        }
        let mut again = self.table.access(self.local, self.sight);
        (word.is_open_to(mode) && again.join_in_cell(slot, word, mode)).then_some(true)
    }

    /// As `join_plainly`, whatever is in the way.
    pub(crate) fn join_anyhow(
        &mut self,
        found: Found<'_>,
        name: Name<'_>,
        mode: Mode,
        asker: &mut Asker<'_, '_>,
    ) -> Result<bool, Option<Refusal>> {
        let word = found.share(name).ok_or(None)?;
        if let Some(in_cell) = self.join_shared(found.slot, word, mode) {
            return Ok(in_cell);
        }
        self.local.forecast.hear_of_contended(name.hash);
        self.attempt(found.slot, Some(word), Change::mode(Mode::N, mode), asker)?;
        self.count_join(found.slot, word, mode);
        Ok(false)
    }

    /// Makes a change that cannot be refused, whether the name has a slot or not.
    pub(crate) fn force_in(&mut self, name: Name<'_>, first: Change, trail: Trail) -> SlotId {
        let mut round = 0u32;
        loop {
            match self
                .table
                .buckets
                .insert(self.local, name, first, trail, self.sight)
            {
                Insertion::Inserted(slot) => return slot,
                Insertion::Found(found)
                    if self
                        .join(found, name, first, &mut Asker::new(Manner::Forced))
                        .is_ok() =>
                {
                    return found.slot.id();
                }
                _ => pause(round),
            }
            round = round.saturating_add(1);
        }
    }

    /// Strengthens the asker's lock, which may be none, on a slot that it keeps.
    pub(crate) fn raise(
        &mut self,
        slot: Slot<'_>,
        change: Change,
        asker: &mut Asker<'_, '_>,
    ) -> Result<(), Refusal> {
        self.attempt(slot, None, change, asker)
            .map_err(|refusal| refusal.expect("a kept slot stays"))
    }

    /// Makes a change that cannot be refused to a slot that the caller keeps. If that was the last
    /// thing to keep it, the slot is gone afterwards.
    pub(crate) fn force(&mut self, slot: Slot<'_>, change: Change) {
        let verdict = self.attempt(slot, None, change, &mut Asker::new(Manner::Forced));
        debug_assert!(verdict.is_ok());
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn sweep(&mut self) -> Sweep<'g> {
        self.table.buckets.sweep(self.local, self.sight)
    }

    /// Releases a lock on a slot that the caller inserted with this hash, unless others have met it.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn take_back(&mut self, slot: Slot<'_>, hash: u32, sweep: Sweep<'_>) -> bool {
        self.table
            .buckets
            .take_back(self.local, slot.id(), hash, sweep)
    }

    /// Takes back the slot of a note.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn recycle(&mut self, slot: Owned) {
        self.local.recycle(slot);
    }

    /// Releases any counted lock.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn release(&mut self, slot: Slot<'_>, mode: Mode) {
        // Relaxed: the CAS decides.
        let word = slot.load(Relaxed);
        match word.without(mode) {
            Some(less) if slot.swap(word, less).is_ok() => self.bury_if_dead(slot, less),
            _ => self.rarely(move |access| access.force(slot, Change::mode(mode, Mode::N))),
        }
    }

    /// `word` is what the caller has just made the slot's word.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn bury_if_dead(&mut self, slot: Slot<'_>, word: Word) {
        if word.is_dead() {
            // SAFETY: this thread made the word dead (S1).
            self.table.bury(
                self.local,
                unsafe { slot.id().into_owned() },
                word,
                self.sight,
            );
        }
    }

    /// `found` is the word with which a slot that the asker does not keep was found.
    #[inline(never)]
    pub(super) fn attempt(
        &mut self,
        slot: Slot<'_>,
        found: Option<Word>,
        change: Change,
        asker: &mut Asker<'_, '_>,
    ) -> Verdict {
        self.attempt_beside(None, slot, found, change, asker)
    }

    /// `in_cells` is what `seal` returned for this change, if the caller has sealed the cells.
    fn attempt_beside(
        &mut self,
        in_cells: Option<u8>,
        slot: Slot<'_>,
        found: Option<Word>,
        change: Change,
        asker: &mut Asker<'_, '_>,
    ) -> Verdict {
        let mut word = slot.load(SeqCst);
        loop {
            screen(slot, found, word, change, asker.manner)?;
            if word.is_queued() {
                let is_forced = asker.manner == Manner::Forced;
                if !is_forced && asker.ticket.is_none() && is_refused(word, change, asker.manner) {
                    return Err(Some(Refusal::Behind));
                } else if !is_forced || word.is_wide() || !change.from.includes(change.to) {
                    break;
                }
            }
            if asker.manner != Manner::Forced {
                let conflicts = change.to.conflicts();
                let mut admitted = word.admits(change.from, change.to);
                if admitted && word.has_cells() && conflicts & word.possible_in_cells() != 0 {
                    let Some(held) = in_cells else {
                        return self.with_pin(slot, found, |access| {
                            let held = access.seal(slot, change.to);
                            access.attempt_beside(Some(held), slot, None, change, asker)
                        })?;
                    };
                    admitted = conflicts & held == 0;
                }
                if !admitted && asker.ticket.is_none() {
                    return Err(Some(Refusal::Conflict));
                } else if !admitted {
                    break;
                }
            }
            // `None` if a counter is full. A conflict comes first, since X against X looks like that too.
            let Some(new) = word.changed(change) else {
                break;
            };
            match slot.swap(word, new) {
                Err(actual) => word = actual,
                Ok(()) => {
                    self.bury_if_dead(slot, new);
                    if new.may_admit_after(change) {
                        if let Some(mut latched) = self.table.latch(slot, self.sight) {
                            latched.regrant(self.local);
                        }
                    }
                    return Ok(());
                }
            }
        }
        if asker.ticket.is_some() {
            self.keep_unless_kept(slot, found)?;
        }
        let check = |word| screen(slot, found, word, change, asker.manner);
        let mut latched = self
            .table
            .access(self.local, self.sight)
            .queue_at(slot, check)?;
        latched.attempt(self.local, change, asker).map_err(Some)
    }

    /// Runs `work` while the slot has one more pin, unless it is no longer the one that was found.
    #[cold]
    pub(super) fn with_pin<R>(
        &mut self,
        slot: Slot<'_>,
        found: Option<Word>,
        work: impl FnOnce(&mut Self) -> R,
    ) -> Result<R, Option<Refusal>> {
        self.attempt(slot, found, Change::PIN, &mut Asker::new(Manner::Forced))?;
        let result = work(self);
        self.force(slot, Change::UNPIN);
        Ok(result)
    }
}

/// Whether what a queued word shows is enough to refuse a request.
fn is_refused(word: Word, change: Change, manner: Manner) -> bool {
    (!word.is_wide() && !word.admits(change.from, change.to))
        || (manner != Manner::First && change.from == Mode::N && word.is_wanted_against(change.to))
}

/// Turns back a request whose slot has gone, or is covered unless the asker is its only holder.
#[inline]
pub(super) fn screen(
    slot: Slot<'_>,
    found: Option<Word>,
    word: Word,
    change: Change,
    manner: Manner,
) -> Verdict {
    if found.is_some_and(|found| word.is_dead() || !word.same_generation(found)) {
        return Err(None);
    }
    if word.is_covered() && manner != Manner::Forced && !word.is_sole(change.from) {
        // Only a slot that was not kept can have lost its anchor since.
        let anchor = slot.anchor().ok_or(None)?;
        return Err(Some(Refusal::Covered(Cover {
            slot: slot.id(),
            cache: anchor.coverer(),
        })));
    }
    Ok(())
}
