//! A holder that asks for more: the terms of its attempt, why that stopped, and its wait.
//!
//! **Invariant: from a request's queueing until its grant is logged or its wait has failed, `pending`
//! says what the entry is to become.** The waiter's record outlives that, so others always find one
//! or the other.

use std::task::Waker;

use super::holder::Holder;
use super::log::{Position, Record};
use crate::error::Error;
use crate::table::{Access, Asker, Change, Event, Manner, Outcome, Refusal, Ticket, Waiter, Want};

/// How an attempt treats others.
pub(super) struct Terms {
    pub manner: Manner,
    pub queueing: Option<Queueing>,
}

impl Terms {
    /// Those of an attempt that queues nowhere.
    pub(super) fn of(manner: Manner) -> Terms {
        let queueing = None;
        Terms { manner, queueing }
    }
}

/// What a [`Ticket`] is made of, other than the desk.
pub(crate) struct Queueing {
    pub want: Want,
    pub party: usize,
    pub limit: usize,
}

/// Why an attempt stopped.
#[derive(Clone, Copy)]
pub(crate) enum Blocked {
    Refused(Refusal),
    /// The escalation policy must have its say first.
    Policy,
    /// The budget seems to be used up.
    Budget,
    /// The attempt should be made again, usually since another thread came between.
    Raced,
}

impl From<Refusal> for Blocked {
    fn from(refusal: Refusal) -> Blocked {
        Blocked::Refused(refusal)
    }
}

/// An entry whose lock is being waited for.
#[derive(Clone, Copy)]
pub(super) struct Pending {
    /// Its position, unless it is new.
    pub at: Option<Position>,
    pub record: Record,
}

pub(crate) enum Resumed {
    Waiting,
    /// It has ended with a grant, for which there is no budget unless other caches return their credit.
    Unfunded,
    /// The lock that was asked for is held and logged, and so are those above it.
    Granted,
    /// The request should go on; `admitted` lets it past a meta-lock.
    Continue {
        admitted: bool,
    },
    Failed(Error),
}

#[repr(C)]
pub(crate) struct Requester<'a> {
    holder: Holder<'a>,
    /// Between calls they are those of a first attempt, which passes nobody and queues nowhere.
    terms: Terms,
    blocked: Blocked,
    pending: Option<Pending>,
    has_waited: bool,
}

extends!(Requester, holder: Holder);

impl<'a> Requester<'a> {
    pub(super) fn new(holder: Holder<'a>) -> Self {
        Requester {
            holder,
            terms: Terms::of(Manner::Polite),
            blocked: Blocked::Raced,
            pending: None,
            has_waited: false,
        }
    }

    pub(super) fn swap_terms(&mut self, terms: &mut Terms) {
        std::mem::swap(&mut self.terms, terms);
    }

    /// Ends a step, and keeps the reason.
    #[inline(always)]
    pub(super) fn stop<T>(&mut self, blocked: Blocked) -> Option<T> {
        self.blocked = blocked;
        None
    }

    /// Why the last step that returned `None` stopped.
    pub(super) fn blocked(&self) -> Blocked {
        self.blocked
    }

    pub(super) fn pending(&self) -> Option<Pending> {
        self.pending
    }

    /// Whether it has ever been in a queue.
    pub(super) fn has_waited(&self) -> bool {
        self.has_waited
    }

    /// Asks the table for the lock of a record, whose entry is at a position unless it is new. The
    /// request fails without a refusal if the slot has gone.
    #[inline]
    pub(super) fn ask<T>(
        &mut self,
        at: Option<Position>,
        record: Record,
        request: impl FnOnce(&mut Access<'_, 'a>, &mut Asker<'_, '_>) -> Result<T, Option<Refusal>>,
    ) -> Option<T> {
        let Terms { manner, queueing } = &mut self.terms;
        let mut ticket = queueing.as_mut().map(|Queueing { want, party, limit }| {
            want.depth = self.holder.ledger.upwards(record.parent).count() + 1;
            Ticket {
                want,
                desk: &self.holder.shared().desk,
                party: *party,
                limit: *limit,
            }
        });
        let mut asker = Asker {
            manner: *manner,
            ticket: ticket.as_mut(),
        };
        let refusal = match request(&mut self.holder.table(), &mut asker) {
            Ok(granted) => return Some(granted),
            Err(refusal) => refusal,
        };
        if let Some(Refusal::Queued) = refusal {
            self.pending = Some(Pending { at, record });
            self.has_waited = true;
        }
        self.stop(refusal.map_or(Blocked::Raced, Blocked::Refused))
    }

    /// Looks at the transaction's wait. If it goes on, it gets the waker in `waker`, or else ends
    /// with the error from `give_up`. Any waker left in `waker` is for the caller to drop unlatched.
    /// A grant that lacks budget is handed back only if this `is_final`.
    pub(crate) fn resume(
        &mut self,
        waker: &mut Option<Waker>,
        give_up: Option<Error>,
        is_final: bool,
    ) -> Resumed {
        let table = &self.site().table;
        let Some(waiter) = self.shared().desk.get() else {
            return Resumed::Continue { admitted: false };
        };
        if waiter.leave(waker) {
            let Some(error) = give_up else {
                return Resumed::Waiting;
            };
            let is_timeout = matches!(error, Error::Timeout { .. });
            if table.waits(&mut self.local, |waits| waits.finish(&waiter, error)) {
                table.count(Event::Timeout, is_timeout.into());
            }
        }
        let granted = self.pending.filter(|_| waiter.is_granted());
        if !is_final && granted.is_some_and(|pending| !self.fund(pending)) {
            return Resumed::Unfunded;
        }
        self.pending = None;
        let is_logged = granted.is_some_and(|pending| self.accept(pending, &waiter));
        let mut mail = table.collect(&waiter, &self.shared().desk);
        let resumed = match mail.outcome.replace(Outcome::Retry) {
            Some(Outcome::Failed(error)) => Resumed::Failed(*error),
            _ if mail.misled => Resumed::Failed(Error::GapChanged {
                resource: waiter.target.clone(),
            }),
            _ if is_logged && waiter.is_at_target() => Resumed::Granted,
            outcome => Resumed::Continue {
                admitted: matches!(outcome, Some(Outcome::Admitted)),
            },
        };
        drop(mail);
        self.local.last_wait = Some(waiter);
        resumed
    }

    /// Gets the credit for logging a grant. It takes no lease, since a visitor may log many in a row.
    fn fund(&mut self, Pending { at, record }: Pending) -> bool {
        let is_free = !record.entry.is_budgeted() || self.entry_or_empty(at).is_budgeted();
        is_free || self.credit().is_none_or(|credit| credit.borrow(1, false))
    }

    /// Logs a granted step, and says whether it did. A waiter holds no budget, so the grant is handed back if
    /// none is left.
    fn accept(&mut self, pending: Pending, waiter: &Waiter) -> bool {
        let Pending { at, record } = pending;
        // The grant may have come before the waits for it were judged.
        self.local.overtook |= waiter.overtakes;
        let old = self.entry_or_empty(at);
        let new = record.entry;
        if !self.fund(pending) {
            // The desk ceases to show it first, or a search could take it for another holder's lock.
            waiter.mail().outcome = Some(Outcome::Retry);
            // SAFETY: the grant keeps it (S2).
            let slot = unsafe { new.slot().get() };
            self.table()
                .force(slot, Change::mode(new.mode(), old.published()));
            return false;
        } else if let Some(at) = at {
            self.ledger.set(at, new);
            if old.form().is_note() {
                self.recycle_note(old);
            }
        } else {
            self.append(record);
        }
        true
    }

    /// For a visitor: brings the log up to date with a wait that has ended, after ending it first
    /// if `interrupt` says so of its step. The request goes on from the start when it wakes.
    pub(super) fn catch_up(&mut self, interrupt: impl FnOnce(Pending) -> bool) {
        let Some((pending, waiter)) =
            (self.pending).and_then(|it| Some((it, self.shared().desk.get()?)))
        else {
            return;
        };
        if interrupt(pending) {
            let table = &self.site().table;
            table.waits(&mut self.local, |waits| {
                waits.finish(&waiter, Outcome::Retry)
            });
        }
        if waiter.is_waiting() {
            return;
        }
        self.pending = None;
        if waiter.is_granted() {
            self.site().table.count_stray(&waiter);
            self.accept(pending, &waiter);
            waiter.mail().outcome = Some(Outcome::Retry);
        }
    }
}
