//! The end of a wait: moving a grant from the waiter's record into its log.

use std::task::Waker;

use super::held::Held;
use super::terms::Pending;
use crate::error::Error;
use crate::mode::Mode;
use crate::table::{Change, Event, Outcome, Waiter};

pub(crate) enum Resumed {
    Waiting,
    /// The request should go on; `admitted` lets it past a meta-lock.
    Continue {
        admitted: bool,
    },
    Failed(Error),
}

impl Held<'_> {
    /// Looks at the transaction's wait. If it goes on, it gets the waker in `waker`, or else ends
    /// with the error from `give_up`. Any waker left in `waker` is for the caller to drop unlatched.
    pub(crate) fn resume(&mut self, waker: &mut Option<Waker>, give_up: Option<Error>) -> Resumed {
        let table = &self.env.table;
        let Some(waiter) = self.cache.desk.get() else {
            return Resumed::Continue { admitted: false };
        };
        if waiter.leave(waker) {
            let Some(error) = give_up else {
                return Resumed::Waiting;
            };
            let is_timeout = matches!(error, Error::Timeout { .. });
            if table.waits(&mut self.own.local, |waits| waits.finish(&waiter, error)) {
                table.count(Event::Timeout, is_timeout.into());
            }
        }
        // The record outlives the move into the log, so that others always find one or the other.
        if let Some(pending) = self.own.pending.take().filter(|_| waiter.is_granted()) {
            self.accept(pending, &waiter);
        }
        table.collect(&waiter, &self.cache.desk);
        let mut mail = waiter.mail();
        match mail.outcome.replace(Outcome::Retry) {
            Some(Outcome::Failed(error)) => Resumed::Failed(*error),
            _ if mail.misled => Resumed::Failed(Error::GapChanged {
                resource: waiter.target.clone(),
            }),
            outcome => Resumed::Continue {
                admitted: matches!(outcome, Some(Outcome::Admitted)),
            },
        }
    }

    /// Records a granted step. A waiter holds no budget, so the grant is handed back if none is left.
    fn accept(&mut self, Pending { at, record }: Pending, waiter: &Waiter) {
        // The grant may have come before the waits for it were judged.
        self.own.local.overtook |= waiter.overtakes;
        let old = self.entry_or_empty(at);
        let new = record.entry;
        if self.env.metered && new.is_budgeted() && !old.is_budgeted() && !self.purse().borrow(1) {
            let before = if old.form().is_note() {
                Mode::N
            } else {
                old.mode()
            };
            // SAFETY: the grant keeps it (S2).
            let slot = unsafe { new.slot().get() };
            self.table().force(slot, Change::mode(new.mode(), before));
        } else if let Some(at) = at {
            self.set(at, new);
            // The request will find nothing left to strengthen here, and may pass the entry by.
            self.own.copies.detach(at);
            if old.form().is_note() {
                self.recycle_note(old);
            }
        } else {
            self.append(record);
        }
    }

    /// For a visitor: brings the log up to date with a wait that has ended, after ending it first
    /// if `interrupt` says so of its step. The request goes on from the start when it wakes.
    pub(super) fn catch_up(&mut self, interrupt: impl FnOnce(Pending) -> bool) {
        let Some((pending, waiter)) =
            (self.own.pending).and_then(|it| Some((it, self.cache.desk.get()?)))
        else {
            return;
        };
        if interrupt(pending) {
            (self.env.table).waits(&mut self.own.local, |waits| {
                waits.finish(&waiter, Outcome::Retry)
            });
        }
        if waiter.is_waiting() {
            return;
        }
        self.own.pending = None;
        if waiter.is_granted() {
            self.accept(pending, &waiter);
            waiter.mail().outcome = Some(Outcome::Retry);
        }
    }
}
