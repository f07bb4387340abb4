//! Waits as a whole: their start and end, and the way from one queue to the next.
//!
//! [`Waits`] latches one queue at a time. In a *view* it holds the manager's one view latch, and
//! keeps each queue that it has latched until the view ends, so all that it has seen of them is
//! true at one instant. Only a deadlock that seems to be there, the budget and introspection need that.
//!
//! **Invariant: outside a view, nobody who has a queue's latch waits for another queue, a cache or
//! the view latch.** A view may therefore latch queues in any order.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Table;
use super::address::Address;
use super::grant::{Access, Manner, screen};
use super::latched::Latched;
use super::local::Local;
use super::name::SlotId;
use super::queue::Roster;
use super::slot::Slot;
use super::tally::Event;
use super::trail::Trail;
use super::waiter::{Desk, Identity, Mail, Outcome, Spot, Waiter, Want};
use super::word::{Change, Counts, Word};
use crate::sync::Ordering::{Relaxed, SeqCst};
use crate::sync::{Map, MutexGuard, Sight, fence};

/// What the view latch guards.
#[derive(Default)]
pub(crate) struct Commons {
    /// Those that wait for budget, oldest first.
    pub starved: BTreeMap<Identity, Arc<Waiter>>,
    /// The slots that are meta-locked.
    pub barred: Vec<SlotId>,
}

/// The holders of a resource, and what is known about where to find them.
pub(crate) struct Sighting {
    pub slot: SlotId,
    pub counts: Counts,
    pub trail: Trail,
    /// The numbers of caches that held it lately, or 0.
    suspects: [u32; 2],
    pub roster: Option<Roster>,
}

impl Sighting {
    /// That of a slot without a queue.
    pub(super) fn of(slot: Slot<'_>, counts: Counts) -> Sighting {
        Sighting {
            slot: slot.id(),
            counts,
            trail: slot.origin().trail,
            suspects: [0, slot.anchor().map_or(0, |it| it.signature())],
            roster: None,
        }
    }

    /// The numbers of caches that held it lately.
    pub(crate) fn suspects(&self) -> impl Iterator<Item = u32> + use<> {
        self.suspects.into_iter().filter(|&number| number != 0)
    }
}

/// A queue that grants nothing until it is thawed.
pub(crate) struct Frozen(SlotId);

impl Frozen {
    pub(crate) fn slot(&self) -> SlotId {
        self.0
    }
}

struct View<'g> {
    latched: Map<SlotId, Latched<'g>>,
    commons: MutexGuard<'g, Commons>,
}

pub(crate) struct Waits<'g> {
    pub table: &'g Table,
    pub sight: Sight<'g>,
    local: &'g mut Local,
    view: Option<View<'g>>,
}

impl Table {
    /// The caller has no queue's latch, and calls the wakers that are left in `local`.
    pub(crate) fn waits<R>(&self, local: &mut Local, work: impl FnOnce(&mut Waits<'_>) -> R) -> R {
        let glance = self.glance();
        work(&mut Waits {
            table: self,
            sight: Sight::of(&glance),
            local,
            view: None,
        })
    }

    /// As `waits`, in a view.
    pub(crate) fn view<R>(&self, local: &mut Local, work: impl FnOnce(&mut Waits<'_>) -> R) -> R {
        self.waits(local, |waits| waits.viewed(work))
    }

    /// As `waits`, for a thread that has no cache at hand and holds no latch.
    pub(crate) fn with_waits<R>(&self, work: impl FnOnce(&mut Waits<'_>) -> R) -> R {
        self.with_local(|local| self.waits(local, work))
    }

    /// Makes a wait known, under the latch of its place.
    pub(super) fn begin_wait(&self, waiter: Arc<Waiter>, desk: &Desk) {
        self.count(Event::Wait, 1);
        if waiter.is_short_of_gap() {
            self.count_stray(&waiter);
        }
        desk.set(Some(waiter));
        // Pairs with itself, and with the fence of whoever reads every desk. Of the waits in a
        // cycle, the one whose fence is last sees all the others.
        fence(SeqCst);
    }

    /// Gives a waiter its outcome, under the latch of the place that it has left.
    pub(super) fn end_wait(&self, local: &mut Local, waiter: &Waiter, outcome: Outcome) {
        if matches!(outcome, Outcome::Retry | Outcome::Admitted) && waiter.spot != Spot::Budget {
            self.count_stray(waiter);
        }
        if let Some(waker) = waiter.end(outcome) {
            self.count(Event::Wakeup, 1);
            local.wake(waker);
        }
    }

    /// Takes the caller's own wait, which has ended, off its desk, and returns its mail.
    pub(crate) fn collect<'w>(&self, waiter: &'w Waiter, desk: &Desk) -> MutexGuard<'w, Mail> {
        desk.set(None);
        self.count(Event::Waited, waiter.waited().as_nanos() as u64);
        let mail = waiter.mail();
        if mail.is_stray {
            self.strays.fetch_sub(1, Relaxed);
        }
        mail
    }

    /// Counts a wait as a stray until it is collected. If a slot shows it now, that is still kept.
    pub(crate) fn count_stray(&self, waiter: &Waiter) {
        if !std::mem::replace(&mut waiter.mail().is_stray, true) {
            // Relaxed, here and around: a split need only see the waits that it is ordered after, by its caller's
            // latch or by finding their slot gone.
            self.strays.fetch_add(1, Relaxed);
        }
    }

    /// Whether a split may concern a wait that no slot shows. It is asked after the slots.
    pub(crate) fn has_strays(&self) -> bool {
        self.strays.load(Relaxed) != 0
    }
}

impl<'g> Waits<'g> {
    /// Runs `work` in a view.
    pub(crate) fn viewed<R>(&mut self, work: impl FnOnce(&mut Waits<'g>) -> R) -> R {
        if self.view.is_some() {
            return work(self);
        }
        self.view = Some(View {
            latched: Map::default(),
            commons: self.table.commons.lock(),
        });
        let result = work(self);
        self.view = None;
        result
    }

    /// The thread's own state, unless it is in a view. Between two calls it then has no latch here.
    pub(crate) fn unlatched(&mut self) -> Option<&mut Local> {
        self.view.is_none().then_some(self.local)
    }

    /// The caller is in a view.
    pub(crate) fn commons(&mut self) -> &mut Commons {
        &mut self.view.as_mut().expect("it is in a view").commons
    }

    /// Runs `work` on a slot's queue, if it has one.
    pub(crate) fn at<R>(
        &mut self,
        slot: Slot<'g>,
        work: impl FnOnce(&mut Latched<'g>, &mut Local) -> R,
    ) -> Option<R> {
        let kept = (self.view.as_mut()).and_then(|view| view.latched.remove(&slot.id()));
        let mut latched = kept.or_else(|| self.table.latch(slot, self.sight))?;
        let result = work(&mut latched, self.local);
        if let Some(view) = self.view.as_mut().filter(|_| latched.is_live) {
            view.latched.insert(slot.id(), latched);
        }
        Some(result)
    }

    /// The slot at which a waiter still waits.
    pub(crate) fn slot_of(&self, waiter: &Waiter) -> Option<Slot<'g>> {
        let slot = waiter.spot.slot().filter(|_| waiter.is_waiting())?;
        // SAFETY: the waiter kept it at a time in this glance (S3).
        Some(unsafe { slot.get() })
    }

    /// Runs `work` on a waiter's queue, if it still waits in one.
    pub(crate) fn at_waiter<R>(
        &mut self,
        waiter: &Waiter,
        work: impl FnOnce(&mut Latched<'g>, &mut Local) -> R,
    ) -> Option<R> {
        self.at(self.slot_of(waiter)?, |latched, local| {
            waiter.is_waiting().then(|| work(latched, local))
        })?
    }

    /// Wakes the first of a waiter's queue before its turn, if that one is dozing.
    pub(crate) fn rouse_first(&mut self, behind: &Waiter) {
        self.at_waiter(behind, |latched, local| {
            let first = latched.entrants().next();
            if let Some(waker) = first.and_then(|(_, first)| first.waiter.rouse()) {
                local.wake(waker);
            }
        });
    }

    /// In a view, a true answer stays so until the view itself ends the wait.
    pub(crate) fn is_waiting(&mut self, waiter: &Waiter) -> bool {
        match waiter.spot {
            Spot::Budget => waiter.is_waiting(),
            _ => self.at_waiter(waiter, |_, _| ()).is_some(),
        }
    }

    /// Ends a wait without a grant, and grants what that allows. Returns false if it had ended.
    pub(crate) fn finish(&mut self, waiter: &Waiter, outcome: impl Into<Outcome>) -> bool {
        self.finish_by(waiter, || Some(outcome.into()))
    }

    /// As `finish`, if `decide` finds an outcome while the wait cannot end otherwise.
    pub(crate) fn finish_by(
        &mut self,
        waiter: &Waiter,
        decide: impl FnOnce() -> Option<Outcome>,
    ) -> bool {
        let finished = match waiter.spot {
            Spot::Budget => self.viewed(|waits| {
                let outcome = waiter.is_waiting().then(decide)??;
                waits.commons().starved.remove(&waiter.who);
                waits.table.end_wait(waits.local, waiter, outcome);
                Some(())
            }),
            _ => self
                .at_waiter(waiter, |latched, local| {
                    decide().map(|outcome| latched.finish(local, waiter, outcome))
                })
                .flatten(),
        };
        finished.is_some()
    }

    /// Begins a wait for budget.
    pub(crate) fn starve(&mut self, want: Want, desk: &Desk) {
        let company = usize::MAX;
        let waiter = Waiter::new(Want { company, ..want }, false, None);
        self.viewed(|waits| {
            (waits.commons().starved).insert(waiter.who, Arc::clone(&waiter));
            waits.table.begin_wait(waiter, desk);
        });
    }

    pub(super) fn access(&mut self) -> Access<'_, 'g> {
        self.table.access(self.local, self.sight)
    }

    /// The slot of a resource that has one, and the word that it was found with.
    fn find(&mut self, address: Address<'_>) -> Option<(Slot<'g>, Word)> {
        let mut access = self.access();
        let name = access.resolve(address)?;
        access.find_shared(name)
    }

    /// What the table shows of a resource that has a slot.
    pub(crate) fn sight_of(&mut self, address: Address<'_>) -> Option<Sighting> {
        loop {
            let (slot, found) = self.find(address)?;
            let sighting = self.sight_at(slot, || ()).0;
            // SeqCst pairs with the CAS that ends the slot's life, after which it may be another's.
            if slot.load(SeqCst).same_generation(found) {
                return Some(sighting);
            }
        }
    }

    /// What the table shows of a slot, and what `beside` returns at a time when no waiter there is
    /// being granted.
    pub(crate) fn sight_at<R>(&mut self, slot: Slot<'g>, beside: impl Fn() -> R) -> (Sighting, R) {
        let (counts, suspect, roster, result) = loop {
            let seen = |latched: &mut Latched<'g>, _: &mut Local| {
                (
                    latched.holders(),
                    latched.suspect,
                    latched.roster.clone(),
                    beside(),
                )
            };
            if let Some(seen) = self.at(slot, seen) {
                break seen;
            }
            // SeqCst pairs with the update of the word that releases a lock.
            let word = slot.load(SeqCst);
            if !word.is_queued() {
                break (slot.with_cells(word.counts()), 0, None, beside());
            }
        };
        let mut sighting = Sighting::of(slot, counts);
        sighting.suspects[0] = suspect;
        sighting.roster = roster;
        (sighting, result)
    }

    /// Leaves a roster with a resource's queue, if it has one.
    pub(crate) fn post(&mut self, address: Address<'_>, roster: Roster) {
        if let Some((slot, _)) = self.find(address) {
            self.at(slot, |latched, _| latched.roster = Some(roster));
        }
    }

    /// Grants no waiter of a resource until `thaw`, if it has a queue.
    pub(crate) fn freeze(&mut self, address: Address<'_>) -> Option<Frozen> {
        let (slot, found) = self.find(address)?;
        self.at(slot, |latched, _| {
            slot.load(SeqCst).same_generation(found).then(|| {
                latched.frozen += 1;
                Frozen(slot.id())
            })
        })?
    }

    pub(crate) fn thaw(&mut self, Frozen(slot): Frozen) {
        // SAFETY: a frozen queue keeps its slot (S2).
        self.at(unsafe { slot.get() }, |latched, local| {
            latched.frozen -= 1;
            latched.regrant(local);
        });
    }

    /// Meta-locks a resource that has a slot. The caller is in no view.
    pub(crate) fn bar(&mut self, address: Address<'_>) {
        let Some((slot, found)) = self.find(address) else {
            return;
        };
        let is_it = |word| screen(slot, Some(found), word, Change::PIN, Manner::Forced);
        let mut commons = self.table.commons.lock();
        if (self
            .table
            .access(self.local, self.sight)
            .queue_at(slot, is_it))
        .is_ok_and(|mut latched| latched.bar())
        {
            commons.barred.push(slot.id());
        }
    }

    /// Lifts every meta-lock that `keep` does not ask for. The caller is in a view.
    pub(crate) fn unbar(&mut self, keep: impl Fn(SlotId) -> bool) {
        let barred = &mut self.commons().barred;
        let (kept, lifted): (_, Vec<_>) = barred.iter().copied().partition(|&it| keep(it));
        *barred = kept;
        for slot in lifted {
            // SAFETY: a meta-lock keeps its slot (S2).
            self.at(unsafe { slot.get() }, Latched::unbar);
        }
    }
}
