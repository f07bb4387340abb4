//! A whole cache under its latch: requests, savepoints, and the end of a transaction.
//!
//! A request's first attempt passes nobody and queues nowhere. If it stops short, the request is *in
//! progress*, and the journal can undo what it took.

use super::changes::{Changes, Lowering, Stuck};
use super::escalate;
use super::ledger::Mark;
use super::lock::Locker;
use super::requester::{Blocked, Queueing, Terms};
use crate::mode::Mode;
use crate::table::{Address, Manner, Refusal};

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
    /// As `Conflict`, where others wait already.
    Behind,
    /// The request is in progress, and another attempt may get further.
    Blocked,
    /// Something must be seen to first.
    NotMade,
}

/// What a call that cannot fail gives up.
#[derive(Clone, Copy)]
pub(crate) enum Retreat<'a> {
    Shorts,
    Request,
    To(&'a Mark),
}

#[repr(C)]
pub(crate) struct Held<'a> {
    locker: Locker<'a>,
    changes: Changes,
}

extends!(Held, locker: Locker);

impl<'a> Held<'a> {
    pub(super) fn new(locker: Locker<'a>) -> Self {
        let changes = Changes::default();
        Held { locker, changes }
    }

    /// Any request's first attempt.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn lock_at_once(&mut self, address: &Address<'_>, mode: Mode, short: bool) -> Start {
        self.ledger.begin_attempt();
        match self.lock(address, mode, short, false) {
            Some(()) => Start::Granted,
            None => self.stop_short(),
        }
    }

    #[cold]
    pub(super) fn stop_short(&mut self) -> Start {
        self.ledger.journal().open_request();
        match self.blocked() {
            Blocked::Refused(Refusal::Conflict) => Start::Conflict,
            Blocked::Refused(Refusal::Behind) => Start::Behind,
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
        self.ledger.begin_attempt();
        let mut terms = Terms {
            manner,
            queueing: queueing.take(),
        };
        let result = self.persist(&mut terms, |txn| match goal.kind {
            Kind::Escalate => escalate::on_request(txn, goal.address, goal.mode),
            kind => txn.lock(&goal.address, goal.mode, kind == Kind::Short, heard),
        });
        *queueing = terms.queueing;
        if let (Err(Blocked::Budget), Some(Queueing { want, .. })) = (result, queueing) {
            // It is the target that lacks budget, whichever ancestor was asked for last.
            want.depth = want.target.segments().len();
        }
        result
    }

    pub(crate) fn begin_request(&mut self) {
        self.ledger.begin_attempt();
        self.ledger.journal().open_request();
    }

    pub(crate) fn commit_request(&mut self) {
        let journal = self.ledger.journal();
        if let Some(level) = journal.request() {
            journal.release(level);
        }
    }

    /// Gives up whatever the request in progress took. It must not be waiting.
    pub(crate) fn undo_request(&mut self) {
        if let Some(level) = self.ledger.journal().request() {
            self.changes.undo(&mut self.locker, level);
            self.ledger.journal().release(level);
        }
        self.ledger.tidy();
    }

    pub(crate) fn lower(&mut self, address: &Address<'_>, lowering: Lowering) -> Result<(), Stuck> {
        let at = self.locate(address).at;
        self.changes.lower(&mut self.locker, at, lowering)?;
        self.ledger.tidy();
        Ok(())
    }

    /// Whether it may publish more notes than the budget has ample room for.
    pub(crate) fn may_lack_budget(&mut self, retreat: Retreat<'_>) -> bool {
        if self
            .site()
            .budget
            .is_ample_for(self.ledger.implied() as u64)
        {
            return false;
        }
        let level = match retreat {
            Retreat::Shorts => return self.ledger.has_implier_at_stake(None),
            Retreat::Request => self.ledger.journal().request(),
            Retreat::To(mark) => self.ledger.journal().level_of(mark),
        };
        level.is_some() && self.ledger.has_implier_at_stake(level)
    }

    pub(crate) fn release_short(&mut self) {
        self.changes.release_short(&mut self.locker);
        self.ledger.tidy();
    }

    pub(crate) fn savepoint(&mut self) -> Mark {
        let len = self.ledger.len();
        self.ledger.journal().savepoint(len)
    }

    pub(crate) fn has_savepoint(&mut self, mark: &Mark) -> bool {
        self.ledger.journal().level_of(mark).is_some()
    }

    /// `None` if the savepoint is not one of this transaction's.
    pub(crate) fn rollback(&mut self, mark: &Mark) -> Option<()> {
        let level = self.ledger.journal().level_of(mark)?;
        self.changes.undo(&mut self.locker, level);
        self.ledger.tidy();
        Some(())
    }

    /// `None` if the savepoint is not one of this transaction's.
    pub(crate) fn release_savepoint(&mut self, mark: &Mark) -> Option<()> {
        let journal = self.ledger.journal();
        journal.release(journal.level_of(mark)?);
        self.ledger.tidy();
        Some(())
    }

    /// Releases everything, and readies the cache for its next transaction. No wait is pending, and
    /// the budget counts none of its locks.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn end(&mut self) {
        if self.release_all() {
            self.review_all();
        }
        self.shared().end();
    }

    #[cold]
    fn review_all(&mut self) {
        self.site().table.count_review();
        self.review_covers();
        if self.review_memory() {
            self.changes = Changes::default();
        }
    }
}
