//! One word under the latch of its queue. Waits on different resources share nothing here.
//!
//! **Invariant: a queue is live exactly while its word is queued, and then locks are granted only
//! here.** The two change together under the latch, and the flag keeps the slot.
//!
//! **Invariant: when the latch is free, no waiter in the queue could be granted,** except after a
//! release whose thread is about to take the latch, or in a queue that is about to thaw. A release
//! changes the word or its cell without the latch, and takes that only if it was nearly the last. A
//! waiter reads the counters after the word is queued, so it sees each release or is seen by it.
//!
//! The word shows some of what its waiters want, so a refusal seldom needs the latch. That is brought
//! up to date before any waiter learns its outcome.

use std::iter::once;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use super::Table;
use super::grant::{Access, Asker, Manner, Refusal, Verdict};
use super::hot::drain;
use super::local::Local;
use super::name::SlotId;
use super::queue::{CROWD, Entrant, Granted, Queue};
use super::slot::Slot;
use super::tally::Event;
use super::waiter::{Outcome, Spot, Ticket, Waiter};
use super::word::{Change, Counts, Word};
use crate::mode::Mode;
use crate::sync::Ordering::{Relaxed, SeqCst};
use crate::sync::{Sight, Turn, snooze, written};

/// The cache of a transaction that was in a queue at some time in the glance `'g`.
#[derive(Clone, Copy)]
pub(crate) struct Party<'g>(usize, #[allow(dead_code)] Sight<'g>);

impl Party<'_> {
    /// What its ticket said.
    pub(crate) fn address(self) -> usize {
        self.0
    }
}

/// A waiter's place, copied out of its queue.
#[derive(Clone, Copy)]
pub(crate) struct Standing<'g> {
    pub party: Party<'g>,
    pub slot: Slot<'g>,
    /// `None` if it waits for the meta-lock.
    pub rank: Option<u64>,
    pub to: Mode,
}

pub(crate) struct Latched<'g> {
    table: &'g Table,
    pub(super) slot: Slot<'g>,
    queue: Turn<'g, Queue>,
    sight: Sight<'g>,
}

impl Deref for Latched<'_> {
    type Target = Queue;

    fn deref(&self) -> &Queue {
        &self.queue
    }
}

impl DerefMut for Latched<'_> {
    fn deref_mut(&mut self) -> &mut Queue {
        &mut self.queue
    }
}

impl Table {
    /// Latches a slot's queue, unless it has none at some time during the call.
    pub(super) fn latch<'g>(&'g self, slot: Slot<'g>, sight: Sight<'g>) -> Option<Latched<'g>> {
        let anchor = slot.is_queued().then(|| slot.anchor())??;
        let latched = Latched {
            table: self,
            slot,
            queue: anchor.queue().enter(),
            sight,
        };
        latched.is_live.then_some(latched)
    }
}

impl<'g> Access<'_, 'g> {
    /// Latches a slot's queue, and starts it if need be, unless `check` objects to the word. That
    /// must tell if a slot which the caller does not keep has gone.
    pub(super) fn queue_at(
        &mut self,
        slot: Slot<'g>,
        check: impl Fn(Word) -> Verdict,
    ) -> Result<Latched<'g>, Option<Refusal>> {
        let mut round = 0u32;
        let anchor = loop {
            let word = slot.load(SeqCst);
            check(word)?;
            if let Some(anchor) = slot.anchor() {
                break anchor;
            } else if word
                .changed(Change::PIN)
                .is_some_and(|it| slot.swap(word, it).is_ok())
            {
                self.table.anchor_of(slot);
                self.force(slot, Change::UNPIN);
            } else {
                // If the pins are used up, each who has one is about to make the anchor.
                snooze(round);
                round = round.saturating_add(1);
            }
        };
        let mut queue = anchor.queue().enter();
        // An anchor that is read between two words of one life is of that life.
        slot.confirm();
        let mut word = slot.load(SeqCst);
        check(word)?;
        while !queue.is_live {
            match slot.swap(word, word.queued()) {
                Ok(()) => queue.start(),
                Err(actual) => word = check(actual).map(|()| actual)?,
            }
        }
        Ok(Latched {
            table: self.table,
            slot,
            queue,
            sight: self.sight,
        })
    }
}

impl<'g> Latched<'g> {
    pub(crate) fn slot(&self) -> SlotId {
        self.slot.id()
    }

    pub(crate) fn party(&self, entrant: &Entrant) -> Party<'g> {
        Party(entrant.party, self.sight)
    }

    /// Those who wait here: the entrants in order, and then those behind the meta-lock.
    pub(crate) fn standings(&self) -> Vec<Standing<'g>> {
        let standing = |rank, entrant: &Entrant| Standing {
            party: self.party(entrant),
            slot: self.slot,
            rank,
            to: entrant.to,
        };
        let mut all = Vec::with_capacity(self.len());
        all.extend(self.entrants().map(|it| standing(Some(it.0), it.1)));
        all.extend(self.held_back.iter().map(|it| standing(None, it)));
        all
    }

    /// Every holder, those in cells too.
    pub(crate) fn holders(&self) -> Counts {
        self.slot.with_cells(self.counts())
    }

    /// The counted holders. Some may leave at any time, but none comes.
    fn counts(&self) -> Counts {
        match self.wide.as_deref() {
            Some(counts) => counts.clone(),
            // SeqCst pairs with the CAS that releases a lock.
            None => self.slot.load(SeqCst).counts(),
        }
    }

    /// Changes the counters, and moves them out of the word if one would be full.
    fn apply(&mut self, changes: impl Iterator<Item = Change> + Clone) {
        // Relaxed: the CAS decides, and only the latch's holder widens the word.
        let mut word = self.slot.load(Relaxed);
        while !word.is_wide() {
            let changed = changes.clone().try_fold(word, Word::changed);
            match self.slot.swap(word, changed.unwrap_or(word.widened())) {
                Err(actual) => word = actual,
                Ok(()) if changed.is_some() => return,
                Ok(()) => {
                    self.wide = Some(Box::new(word.counts()));
                    break;
                }
            }
        }
        let counts = self
            .queue
            .wide
            .as_deref_mut()
            .expect("a wide word has its counters here");
        written(counts);
        for change in changes {
            self.slot.adjust(|word| word.closed_for(change.to));
            counts.apply(change);
        }
    }

    pub(super) fn attempt(
        &mut self,
        local: &mut Local,
        change: Change,
        asker: &mut Asker<'_, '_>,
    ) -> Result<(), Refusal> {
        if asker.manner == Manner::Forced {
            self.apply(once(change));
            self.regrant(local);
            return Ok(());
        }
        // A waiter closes the word before the scan, so that a cell cleared after the scan calls `regrant`.
        let word = self.slot.adjust(|word| match asker.ticket {
            Some(_) => word.closed(),
            None => word.closed_for(change.to),
        });
        let (before, ahead) = match asker.manner {
            Manner::First => (self.entrants().next().map(|(rank, _)| rank), 0),
            Manner::Polite if self.wanted() != 0 => (None, u8::MAX),
            _ => self.place_for(change.from),
        };
        let barred = self.barred
            && matches!(asker.manner, Manner::Fair | Manner::Polite)
            && change.from == Mode::N
            && change.to.node() != Mode::N;
        let conflicts = change.to.conflicts();
        let result = if !barred
            && conflicts & (self.counts().others(change.from) | ahead) == 0
            && conflicts
                & self
                    .slot
                    .in_cells_against(word, conflicts, |held| held & conflicts != 0)
                == 0
        {
            self.apply(once(change));
            local.overtook |= before.is_some();
            Ok(())
        } else {
            Err(match &mut asker.ticket {
                Some(ticket) => self.enrol(local, ticket, change, before, barred),
                None if asker.manner == Manner::Polite => Refusal::Deferred,
                None => Refusal::Behind,
            })
        };
        self.settle(local);
        result
    }

    fn enrol(
        &mut self,
        local: &mut Local,
        ticket: &mut Ticket<'_>,
        Change { from, to, .. }: Change,
        before: Option<u64>,
        barred: bool,
    ) -> Refusal {
        let want = &mut *ticket.want;
        (want.from, want.to) = (from, to);
        want.spot = match barred {
            true => Spot::MetaLock(self.slot.id()),
            false => Spot::Queue(self.slot.id()),
        };
        want.company = self.len();
        if want.company >= ticket.limit {
            return Refusal::Full;
        }
        if want.company >= CROWD {
            local.signature = want.who.cache;
        }
        let waiter = Waiter::new(want.clone(), before.is_some(), local.last_wait.take());
        let entrant = Entrant {
            waiter: Arc::clone(&waiter),
            party: ticket.party,
            from,
            to,
        };
        match barred {
            true => self.held_back.add(entrant),
            false => self.insert(entrant, before),
        }
        self.advertise();
        self.table.begin_wait(waiter, ticket.desk);
        Refusal::Queued
    }

    /// Ends the wait of one that waits here without a grant, and grants what that allows.
    pub(crate) fn finish(&mut self, local: &mut Local, waiter: &Waiter, outcome: Outcome) {
        let entrant = match waiter.spot {
            Spot::Queue(_) => Some(self.remove(waiter.rank())),
            _ => self.held_back.remove(waiter),
        };
        self.conclude(local, entrant.map(|entrant| (entrant, outcome)));
    }

    /// Grants all that the queue rules now allow.
    pub(super) fn regrant(&mut self, local: &mut Local) {
        self.conclude(local, None);
    }

    /// As `regrant`, and tells some who have left the queue their outcomes.
    fn conclude(&mut self, local: &mut Local, left: impl IntoIterator<Item = (Entrant, Outcome)>) {
        let mut granted = Granted::new();
        if self.wanted() != 0 && self.frozen == 0 {
            let word = self.slot.load(SeqCst);
            let is_enough = |held| self.is_decided_by(held, word.cell_parts());
            let in_cells = self
                .slot
                .in_cells_against(word, self.conflicts(), is_enough);
            let counts = self.counts();
            granted = self.grant(counts, in_cells);
        }
        if !granted.is_empty() {
            granted[1..].iter().for_each(|it| it.waiter.prefetch());
            self.apply(granted.iter().map(|it| Change::mode(it.from, it.to)));
        }
        if let Some(last) = granted.last().filter(|_| local.signature != 0) {
            self.suspect = last.waiter.who.cache;
        }
        self.advertise();
        let granted = granted.into_iter().map(|it| (it, Outcome::Granted));
        for (entrant, outcome) in left.into_iter().chain(granted) {
            self.table.end_wait(local, &entrant.waiter, outcome);
        }
        self.settle(local);
    }

    fn advertise(&self) {
        let wanted = self.wanted();
        self.slot.adjust(|word| word.with_wanted(wanted));
    }

    /// Stops the queue once nobody waits and the counters fit the word. Only `is_live` may be
    /// relied on afterwards.
    fn settle(&mut self, local: &mut Local) {
        if !self.is_idle() {
            return;
        }
        drain(self.slot, Mode::X);
        let word = (self.slot).adjust(|word| word.unqueued(self.wide.as_deref()).unwrap_or(word));
        if !word.is_queued() {
            if self.suspect != 0 {
                self.slot.sign(self.suspect);
            }
            self.stop();
            (self.table.access(local, self.sight)).bury_if_dead(self.slot, word);
        }
    }

    /// Opens a wide word, unless anyone waits.
    pub(super) fn open(&mut self, ceiling: Mode) {
        if let Some(counts) = self.wide.as_deref().filter(|_| self.is_idle()) {
            (self.slot).adjust(|word| word.opened(counts, ceiling).unwrap_or(word));
        }
    }

    /// Moves a waiter to just before another, and grants what that allows.
    pub(crate) fn move_ahead(&mut self, local: &mut Local, waiter: &Waiter, of: &Waiter) {
        let entrant = self.remove(waiter.rank());
        self.insert(entrant, Some(of.rank()));
        self.regrant(local);
    }

    /// Sets the meta-lock, and returns whether it is new.
    pub(super) fn bar(&mut self) -> bool {
        let is_new = !std::mem::replace(&mut self.barred, true);
        if is_new {
            self.slot.adjust(Word::closed);
            self.table.count(Event::MetaLock, 1);
        }
        is_new
    }

    pub(super) fn unbar(&mut self, local: &mut Local) {
        self.barred = false;
        let held_back = self.held_back.take();
        self.conclude(local, held_back.map(|it| (it, Outcome::Retry)));
    }
}
