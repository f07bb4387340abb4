//! One wide word under the latch of its queue. Waits on different resources share nothing here.
//!
//! **Invariant: when the latch is free, no waiter in the queue could be granted,** except for a cell
//! whose owner is about to take the latch, or a queue that is about to thaw.
//!
//! **Invariant: a queue is live only while its word is wide, and then the counters change only
//! here.** Whoever widens a word thereby keeps its slot, and is the only one who may start the
//! queue. Others who find the word wide wait for that, as they would for the latch.
//!
//! A wide word shows the parts that its waiters want, so a refusal and a search for deadlocks
//! seldom need the latch. That is brought up to date before any waiter learns its outcome.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use super::Table;
use super::anchor::Anchor;
use super::grant::{Asker, Manner, Refusal, Verdict};
use super::hot::drain;
use super::local::Local;
use super::queue::{Entrant, Queue};
use super::slot::Slot;
use super::tally::Event;
use super::waiter::{Outcome, Spot, Ticket, Waiter};
use super::word::{Change, Counts, Word};
use crate::mode::Mode;
use crate::sync::Ordering::SeqCst;
use crate::sync::{MutexGuard, Sight, snooze};

/// The cache of a transaction that was in a queue at some time in the glance `'g`.
#[derive(Clone, Copy)]
pub(crate) struct Party<'g>(usize, #[allow(dead_code)] Sight<'g>);

impl Party<'_> {
    /// What its ticket said.
    pub(crate) fn address(self) -> usize {
        self.0
    }
}

pub(crate) struct Latched<'g> {
    table: &'g Table,
    pub(super) slot: Slot<'g>,
    queue: MutexGuard<'g, Queue>,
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
    /// Latches the queue that a slot has in its present life, if its word is wide.
    pub(super) fn latch<'g>(&'g self, slot: Slot<'g>, sight: Sight<'g>) -> Option<Latched<'g>> {
        let mut round = 0u32;
        // SeqCst pairs with the CASes that widen and narrow the word.
        while slot.load(SeqCst).is_wide() {
            let queue = slot.anchor().and_then(Anchor::queue).map(|it| it.lock());
            if let Some(queue) = queue.filter(|queue| queue.is_live) {
                return Some(Latched {
                    table: self,
                    slot,
                    queue,
                    sight,
                });
            } else if round > 0 {
                snooze(round);
            }
            round = round.saturating_add(1);
        }
        None
    }

    /// As `latch`, but widens the word if need be, unless `check` objects to it.
    pub(super) fn widen<'g>(
        &'g self,
        slot: Slot<'g>,
        sight: Sight<'g>,
        check: impl Fn(Word) -> Verdict,
    ) -> Result<Latched<'g>, Option<Refusal>> {
        loop {
            let latched = self.latch(slot, sight);
            let word = slot.load(SeqCst);
            check(word)?;
            if let Some(latched) = latched {
                return Ok(latched);
            }
            let (wide, counts) = word.widened();
            if !word.is_wide() && slot.swap(word, wide).is_ok() {
                let mut queue = self.anchor_of(slot).make_queue().lock();
                queue.start(counts);
                return Ok(Latched {
                    table: self,
                    slot,
                    queue,
                    sight,
                });
            }
        }
    }
}

impl<'g> Latched<'g> {
    pub(crate) fn party(&self, entrant: &Entrant) -> Party<'g> {
        Party(entrant.party, self.sight)
    }

    /// Every holder, those in cells too.
    pub(crate) fn holders(&self) -> Counts {
        self.slot.with_cells(self.counts.clone())
    }

    pub(super) fn attempt(
        &mut self,
        local: &mut Local,
        change: Change,
        asker: &mut Asker<'_, '_>,
    ) -> Result<(), Refusal> {
        if asker.manner == Manner::Forced {
            self.slot.adjust(|word| word.closed_for(change.to));
            self.counts.apply(change);
            self.regrant(local);
            return Ok(());
        }
        // `WAITERS` goes up before the scan, so that a cell cleared after the scan calls `regrant`.
        let word = self.slot.adjust(|word| match asker.ticket {
            Some(_) => word.with_waiters(true),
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
            && conflicts & (self.counts.others(change.from) | ahead) == 0
            && conflicts & self.slot.in_cells_against(word, conflicts) == 0
        {
            self.counts.apply(change);
            local.overtook |= before.is_some();
            Ok(())
        } else {
            Err(match &mut asker.ticket {
                Some(ticket) => self.enrol(ticket, change, before, barred),
                None => Refusal::Conflict,
            })
        };
        self.settle(local);
        result
    }

    fn enrol(
        &mut self,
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
        if self.len() >= ticket.limit {
            return Refusal::Full;
        }
        let cache = want.who.cache;
        let waiter = Waiter::new(want.clone(), self.len(), before.is_some());
        let entrant = Entrant {
            waiter: Arc::clone(&waiter),
            party: ticket.party,
            from,
            to,
        };
        match barred {
            true => drop(self.held_back.insert(cache, entrant)),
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
            _ => self.held_back.remove(&waiter.who.cache),
        };
        self.conclude(local, entrant.map(|entrant| (entrant, outcome)));
    }

    /// Grants all that the queue rules now allow.
    pub(super) fn regrant(&mut self, local: &mut Local) {
        self.conclude(local, None);
    }

    /// As `regrant`, and tells some who have left the queue their outcomes.
    fn conclude(&mut self, local: &mut Local, left: impl IntoIterator<Item = (Entrant, Outcome)>) {
        let mut granted = Vec::new();
        if self.wanted() != 0 && self.frozen == 0 {
            let word = self.slot.load(SeqCst);
            let in_cells = self.slot.in_cells_against(word, self.conflicts());
            granted = self.grant(in_cells);
        }
        granted.iter().for_each(|entrant| entrant.waiter.prefetch());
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
        let is_barred = !self.held_back.is_empty();
        self.slot.adjust(|word| word.with_wanted(wanted, is_barred));
    }

    /// Gives the word its counters back once nobody waits and they fit. Only `is_live` may be
    /// relied on afterwards.
    fn settle(&mut self, local: &mut Local) {
        if !self.is_idle() {
            return;
        }
        drain(self.slot, Mode::X);
        let word = self.slot.adjust(|word| {
            word.narrowed(&self.counts)
                .unwrap_or(word.with_waiters(false))
        });
        if !word.is_wide() {
            self.stop();
            (self.table.access(local, self.sight)).bury_if_dead(self.slot, word);
        }
    }

    pub(super) fn open(&mut self, ceiling: Mode) {
        (self.slot).adjust(|word| word.opened(&self.counts, ceiling).unwrap_or(word));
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
            self.slot.adjust(|word| word.with_waiters(true));
            self.table.count(Event::MetaLock, 1);
        }
        is_new
    }

    pub(super) fn unbar(&mut self, local: &mut Local) {
        self.barred = false;
        let held_back = std::mem::take(&mut self.held_back).into_values();
        self.conclude(local, held_back.map(|it| (it, Outcome::Retry)));
    }
}
