//! Granting and releasing by compare-and-swap, for words that are not wide.

use super::Table;
use super::local::Local;
use super::name::Name;
use super::slot::{Slot, SlotId};
use super::waits::Ticket;
use super::word::{Change, Word};
use crate::mode::Mode;
use crate::sync::Ordering::{Acquire, Relaxed, SeqCst};
use crate::sync::fence;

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

/// Who is asking, and how.
pub(crate) struct Asker<'a, 't, P> {
    /// The number of its cache.
    pub cache: u32,
    pub manner: Manner,
    /// What it needs in order to queue. Without one, a conflict is a refusal.
    pub ticket: Option<&'a mut Ticket<'t, P>>,
}

impl<P> Asker<'_, '_, P> {
    #[inline]
    pub(crate) fn new(cache: u32, manner: Manner) -> Self {
        Asker {
            cache,
            manner,
            ticket: None,
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Refusal {
    Conflict,

    /// The ticket was used: the asker now waits on this slot.
    Queued(SlotId),
    /// A cache covers the resource. Its number is 0 while the cover is coming or going.
    Covered(SlotId, u32),
}

/// `Err(None)` when the slot is no longer the one that was found.
pub(super) type Verdict = Result<(), Option<Refusal>>;

impl<P> Table<P> {
    /// Grants a lock on a name that has no slot. `salt` is the parent's hash. With `LEAN` it gives
    /// up unless the name can go to its home link.
    #[inline(always)]
    pub(crate) fn acquire_fresh<const LEAN: bool>(
        &self,
        local: &mut Local,
        name: Name<'_>,
        salt: u64,
        mode: Mode,
    ) -> Option<SlotId> {
        if LEAN {
            return self.buckets.insert_at_home::<true>(
                local,
                name,
                self.hashing().table_inline(salt, name.key)?,
                mode,
            );
        }
        let hash = self.hashing().table(salt, name.key);
        self.buckets
            .insert_at_home::<false>(local, name, hash, mode)
            .or_else(|| self.buckets.insert_unless_tagged(local, name, hash, mode))
    }

    /// Grants `mode` to an asker that holds nothing on the name in the table.
    pub(crate) fn acquire(
        &self,
        local: &mut Local,
        name: Name<'_>,
        hash: u64,
        mode: Mode,
        asker: &mut Asker<'_, '_, P>,
    ) -> Result<SlotId, Refusal> {
        if let Some(slot) = self
            .buckets
            .insert_at_home::<false>(local, name, hash, mode)
        {
            return Ok(slot);
        }
        let guard = self.reclaimer().enter();
        loop {
            let (slot, word) = match self.buckets.insert(local, name, hash, mode, &guard) {
                Ok(inserted) => return Ok(inserted),
                Err(found) => found,
            };
            match self.attempt(local, slot, Some(word), Change::mode(Mode::N, mode), asker) {
                Ok(()) => return Ok(slot.id()),
                Err(Some(refusal)) => return Err(refusal),
                Err(None) => {}
            }
        }
    }

    /// Strengthens the asker's lock on a slot that it keeps.
    #[inline]
    pub(crate) fn raise(
        &self,
        local: &mut Local,
        slot: Slot<'_>,
        change: Change,
        asker: &mut Asker<'_, '_, P>,
    ) -> Result<(), Refusal> {
        self.attempt(local, slot, None, change, asker)
            .map_err(|refusal| refusal.expect("a kept slot stays"))
    }

    /// Makes a change that cannot be refused to a slot that the caller keeps. If that was the last
    /// thing to keep it, the slot is gone afterwards.
    pub(crate) fn force(&self, local: &mut Local, slot: Slot<'_>, change: Change) {
        let granted = self
            .raise(local, slot, change, &mut Asker::new(0, Manner::Forced))
            .is_ok();
        debug_assert!(granted);
    }

    /// Releases a counted lock.
    #[inline(always)]
    pub(crate) fn release(&self, local: &mut Local, slot: Slot<'_>, mode: Mode) {
        // Relaxed: the CAS decides.
        let word = slot.load(Relaxed);
        if word.is_last(mode) && slot.swap(word, word.killed()).is_ok() {
            // SAFETY: this thread made the word dead (S1).
            self.buckets
                .remove(local, unsafe { slot.id().into_owned() }, word);
        } else {
            self.release_shared(local, slot, mode);
        }
    }

    /// As `release`, for a lock that is probably not the last thing to keep its slot.
    #[inline(never)]
    pub(crate) fn release_shared(&self, local: &mut Local, slot: Slot<'_>, mode: Mode) {
        // Relaxed: the CAS decides.
        let word = slot.load(Relaxed);
        if !word
            .without(mode)
            .is_some_and(|less| !less.is_dead() && slot.swap(word, less).is_ok())
        {
            self.force(local, slot, Change::mode(mode, Mode::N));
        }
    }

    /// `found` is the word with which a slot that the asker does not keep was found.
    fn attempt(
        &self,
        local: &mut Local,
        slot: Slot<'_>,
        found: Option<Word>,
        change: Change,
        asker: &mut Asker<'_, '_, P>,
    ) -> Verdict {
        let mut word = found.unwrap_or_else(|| slot.load(SeqCst));
        loop {
            screen(slot, found, word, change, asker)?;
            if word.is_wide() {
                break;
            }
            // `None` if a counter is full. A conflict comes first, since X against X looks like that too.
            let mut new = word.changed(change);
            if asker.manner != Manner::Forced {
                let mut admitted = word.admits(change.from, change.to);
                // No cell can hold IX beside an S or U holder; one that seems to is backing off.
                let cells_matter = !change.to.compatible(if word.admits(Mode::N, Mode::IX) {
                    Mode::IX
                } else {
                    Mode::IS
                });
                if admitted && word.has_cells() && cells_matter {
                    if word.is_open() {
                        let closed = word.closed_for(change.to);
                        word = slot.swap(word, closed).err().unwrap_or(closed);
                        continue;
                    }
                    let held = self.cells.scan(slot.id(), change.to);
                    admitted = held.compatible(change.to);
                    if held == Mode::N {
                        new = new.map(Word::without_cells);
                    } else if !admitted {
                        screen(slot, found, slot.load(SeqCst), change, asker)?;
                    }
                }
                if !admitted && asker.ticket.is_none() {
                    return Err(Some(Refusal::Conflict));
                } else if !admitted {
                    break;
                }
            }
            let Some(new) = new else { break };
            match slot.swap(word, new) {
                Err(actual) => word = actual,
                Ok(()) => {
                    if new.is_dead() {
                        // SAFETY: this thread made the word dead (S1).
                        self.buckets
                            .remove(local, unsafe { slot.id().into_owned() }, new);
                    }
                    return Ok(());
                }
            }
        }
        self.latch(local).attempt(slot, found, change, asker)
    }

    /// Takes or strengthens an intention lock in a cell of `row`, if the slot is open.
    #[inline]
    pub(crate) fn enter_cell(
        &self,
        local: &mut Local,
        (row, cell): (usize, usize),
        slot: Slot<'_>,
        change: Change,
    ) -> bool {
        // Relaxed: only the load after the store counts.
        if !slot.load(Relaxed).is_open() {
            return false;
        }
        self.cells.row(row).fill(cell, slot.id(), change.to);
        // SeqCst pairs with the CAS that closes the word.
        let entered = slot.load(SeqCst).is_open();
        if !entered {
            self.lower_cell(local, (row, cell), slot, change.from);
        }
        entered
    }

    /// Weakens or releases an intention lock in a cell.
    pub(crate) fn lower_cell(
        &self,
        local: &mut Local,
        (row, cell): (usize, usize),
        slot: Slot<'_>,
        to: Mode,
    ) {
        self.cells.row(row).lower(cell, slot.id(), to);
        // Pairs with the CAS that sets `WAITERS`: this thread sees the flag, or the waiter sees the cell.
        fence(SeqCst);
        self.wake_after_cell(local, slot);
    }

    /// Grants what a lowered cell allows. A `SeqCst` fence stands between the store and this call.
    #[inline]
    pub(crate) fn wake_after_cell(&self, local: &mut Local, slot: Slot<'_>) {
        // Acquire pairs with the CAS that clears `WAITERS`, for an alert raised while it was set.
        if slot.load(Acquire).has_waiters() {
            self.latch(local).regrant(slot.id());
        }
    }

    /// Lets intention locks on a slot that the caller keeps go into cells, if its holders allow.
    pub(crate) fn open(&self, local: &mut Local, slot: Slot<'_>) {
        let word = slot.load(SeqCst);
        match word.opened() {
            Some(_) if word.is_wide() => self.latch(local).open(slot),
            // A lost race leaves the slot closed, and the caller tries again later.
            Some(open) if word.admits(Mode::N, Mode::IX) => drop(slot.swap(word, open)),
            _ => {}
        }
    }

    /// Whether nobody seems to hold the slot. It writes nothing, so a busy slot's line stays shared.
    pub(crate) fn looks_free(&self, slot: Slot<'_>) -> bool {
        // Relaxed: a hint.
        let word = slot.load(Relaxed);
        word.is_sole(Mode::N)
            && (!word.has_cells() || self.cells.scan(slot.id(), Mode::X) == Mode::N)
    }

    /// Covers a slot that the caller has pinned, if its own counted lock `own` is the only one.
    pub(crate) fn cover(&self, slot: Slot<'_>, own: Mode, cache: u32) -> bool {
        let seen = slot.load(SeqCst);
        let closed = seen.closed_for(Mode::X);
        let covered = seen.is_sole(own)
            && !seen.is_covered()
            && (!seen.is_open() || slot.swap(seen, closed).is_ok())
            && (!seen.has_cells() || self.cells.scan(slot.id(), Mode::X) == Mode::N)
            && slot
                .swap(closed, closed.without_cells().with_cover(true))
                .is_ok();
        if covered {
            // Relaxed: others only use the number to find the latch, and check again under it.
            slot.coverer().store(cache, Relaxed);
        }
        covered
    }

    /// Ends the caller's cover. Whatever it noted below has been published.
    pub(crate) fn uncover(&self, slot: Slot<'_>) {
        // Relaxed: the CAS orders it before the next coverer's store.
        slot.coverer().store(0, Relaxed);
        slot.update(|word| word.with_cover(false));
    }
}

impl Slot<'_> {
    /// Takes a lock on a slot that the caller covers, if nobody holds it.
    #[inline]
    pub(crate) fn enter_own_cover(self, mode: Mode) -> bool {
        // Relaxed: the CAS decides.
        let word = self.load(Relaxed);
        word.is_sole(Mode::N) && self.swap(word, word.with_first(mode)).is_ok()
    }
}

/// Turns back a request whose slot has gone, or is covered by anyone but a sole holder that is the asker.
#[inline]
pub(super) fn screen<P>(
    slot: Slot<'_>,
    found: Option<Word>,
    word: Word,
    change: Change,
    asker: &Asker<'_, '_, P>,
) -> Verdict {
    if found.is_some_and(|found| word.is_dead() || !word.same_generation(found)) {
        return Err(None);
    }
    if word.is_covered() && asker.manner != Manner::Forced {
        // Relaxed: the number equals the asker's only if the asker's own cache wrote it.
        let coverer = slot.coverer().load(Relaxed);
        if coverer != asker.cache || !word.is_sole(change.from) {
            return Err(Some(Refusal::Covered(slot.id(), coverer)));
        }
    }
    Ok(())
}
