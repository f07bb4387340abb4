//! Attempts at a request.
//!
//! A first attempt passes nobody and queues nowhere. If it stops short, the request is in progress,
//! and the journal can undo what it took.

use super::held::{Held, Private};
use super::log::Position;
use super::terms::{Blocked, Queueing};
use crate::mode::Mode;
use crate::table::{Access, Address, Asker, Manner, Refusal, Ticket};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Long,
    Short,
    /// A long lock, followed by escalation to whatever stands for the locks below.
    Escalate,
}

/// One lock to take. The address is valid.
#[derive(Clone, Copy)]
pub(crate) struct Goal<'a> {
    pub address: Address<'a>,
    pub mode: Mode,
    pub kind: Kind,
}

/// How far a request's first attempt came.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Start {
    Granted,
    /// The request is in progress. A holder is in its way, as one would be in that of any attempt.
    Conflict,
    /// The request is in progress, and another attempt may get further.
    Blocked,
    /// Something must be seen to first.
    NotMade,
}

impl<'a> Held<'a> {
    /// Any request's first attempt.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn lock_at_once(&mut self, address: Address<'_>, mode: Mode, short: bool) -> Start {
        self.own.journal.begin_attempt(self.own.ledger.len());
        match self.lock(address, mode, short, false) {
            Some(()) => Start::Granted,
            None => self.stop_short(),
        }
    }

    #[cold]
    pub(super) fn stop_short(&mut self) -> Start {
        self.own.journal.open_request();
        match self.own.blocked {
            Blocked::Refused(Refusal::Conflict) => Start::Conflict,
            _ => Start::Blocked,
        }
    }

    /// Any other attempt. The table tells `queueing` where it waits, or would have to.
    #[inline(never)]
    pub(crate) fn advance(
        &mut self,
        goal: Goal<'_>,
        heard: bool,
        manner: Manner,
        queueing: &mut Option<Queueing>,
    ) -> Result<(), Blocked> {
        self.own.journal.begin_attempt(self.own.ledger.len());
        self.own.terms.queueing = queueing.take();
        let result = self.persist_as(manner, |held| match goal.kind {
            Kind::Escalate => held.escalate(goal.address, goal.mode),
            kind => held.lock(goal.address, goal.mode, kind == Kind::Short, heard),
        });
        *queueing = self.own.terms.queueing.take();
        if let (Err(Blocked::Budget), Some(Queueing { want, .. })) = (result, queueing) {
            // It is the target that lacks budget, whichever ancestor was asked for last.
            want.depth = want.target.segments().len();
        }
        result
    }

    /// As `persist`, in another manner.
    pub(super) fn persist_as<T>(
        &mut self,
        manner: Manner,
        step: impl FnMut(&mut Self) -> Option<T>,
    ) -> Result<T, Blocked> {
        let before = std::mem::replace(&mut self.own.terms.manner, manner);
        let result = self.persist(step);
        self.own.terms.manner = before;
        result
    }

    /// Asks the table for a lock on a child of `parent`, on the present terms.
    pub(super) fn ask<T, E>(
        &mut self,
        parent: Position,
        request: impl FnOnce(&mut Access<'_, 'a>, &mut Asker<'_, '_>) -> Result<T, E>,
    ) -> Result<T, E> {
        let Private {
            ledger,
            local,
            terms,
            ..
        } = &mut self.own;
        let table = &mut self.env.table.access(local, self.sight);
        let manner = terms.manner;
        let Some(Queueing { want, party, limit }) = &mut terms.queueing else {
            return request(table, &mut Asker::new(manner));
        };
        want.depth = ledger.upwards(parent).count() + 1;
        let mut ticket = Ticket {
            want,
            desk: &self.cache.desk,
            party: *party,
            limit: *limit,
        };
        let ticket = Some(&mut ticket);
        request(table, &mut Asker { manner, ticket })
    }
}
