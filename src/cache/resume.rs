//! The end of a wait: moving a grant from the waiter's record into its log.

use std::task::Waker;

use super::Waiter;
use super::held::{Held, Pending};
use crate::error::Error;
use crate::mode::Mode;
use crate::table::{Change, Outcome};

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
        let number = self.cache.number;
        let mut latched = self.env.table.latch(&mut self.own.local);
        if let Some(waiter) = latched
            .waiters
            .get_mut(&number)
            .filter(|waiter| waiter.outcome.is_none())
        {
            std::mem::swap(&mut waiter.waker, waker);
            let Some(error) = give_up else {
                return Resumed::Waiting;
            };
            latched.counts.timeouts += u64::from(matches!(error, Error::Timeout { .. }));
            latched.finish(number, Outcome::Failed(error));
        }
        // The record outlives the move into the log, so that a split always finds one or the other.
        if let Some(Waiter {
            outcome: Some(Outcome::Granted),
            ..
        }) = latched.waiters.get(&number)
        {
            drop(latched);
            self.own
                .pending
                .into_iter()
                .for_each(|pending| self.accept(pending));
            latched = self.env.table.latch(&mut self.own.local);
        }
        let waiter = latched.collect(number);
        drop(latched);
        self.own.pending = None;
        let Some(Waiter {
            outcome,
            misled,
            target,
            ..
        }) = waiter
        else {
            return Resumed::Continue { admitted: false };
        };
        match outcome {
            Some(Outcome::Failed(error)) => Resumed::Failed(error),
            _ if misled => Resumed::Failed(Error::GapChanged { resource: target }),
            outcome => Resumed::Continue {
                admitted: matches!(outcome, Some(Outcome::Admitted)),
            },
        }
    }

    /// Records a granted step. A waiter holds no budget, so the grant is handed back if none is left.
    fn accept(&mut self, Pending { at, record }: Pending) {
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
        let (Some(pending), number) = (self.own.pending, self.cache.number) else {
            return;
        };
        let mut latched = self.env.table.latch(&mut self.own.local);
        if interrupt(pending) {
            latched.finish(number, Outcome::Retry);
        }
        let Some(outcome) = latched
            .waiters
            .get_mut(&number)
            .and_then(|waiter| waiter.outcome.as_mut())
        else {
            return;
        };
        let granted = matches!(outcome, Outcome::Granted);
        if granted {
            *outcome = Outcome::Retry;
        }
        drop(latched);
        self.own.pending = None;
        if granted {
            self.accept(pending);
        }
    }
}
