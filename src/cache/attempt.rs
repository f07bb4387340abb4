//! Attempts at a request: the two ways into [`Held::lock`], and the terms on which it meets others.
//!
//! A first attempt passes nobody and queues nowhere. If it stops short, the request is in progress,
//! and the journal can undo what it took.

use super::entry::Entry;
use super::held::{Blocked, Held, Private};
use super::index::Needs;
use super::log::Position;
use super::owner::Inside;
use super::scope::Scope;
use crate::key::Spelled;
use crate::mode::Mode;
use crate::sync::{aside, rarely};
use crate::table::{Access, Address, Asker, Manner, Node, Refusal, Ticket, Want};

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

/// What a [`Ticket`] is made of, other than the desk.
pub(crate) struct Queueing {
    pub want: Want,
    pub party: usize,
    pub limit: usize,
}

/// How the present attempt treats others. Between calls they are those of a first attempt.
pub(super) struct Terms {
    manner: Manner,
    queueing: Option<Queueing>,
}

impl Terms {
    pub(super) const FIRST: Terms = Terms {
        manner: Manner::Polite,
        queueing: None,
    };
}

impl Inside<'_> {
    /// A first attempt below a handle, in a manager that has neither a meter nor a custom hash. If
    /// the parent has its intention lock, `Held::take` is all that is left of `Held::lock`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn lock_below<'k, const SHORT: bool>(
        mut self,
        base: &'k Node,
        key: impl Spelled<'k>,
        mode: Mode,
    ) -> Start {
        let held = self.held();
        let recalled = held
            .own
            .ledger
            .recall(base, Needs::for_request(mode, SHORT));
        let Some(parent) = recalled.filter(|_| mode != Mode::N) else {
            aside();
            return match base.id() {
                0 if !SHORT => self.walk_unbound(base, key, mode),
                _ => self.walk::<SHORT>(base, key, mode),
            };
        };
        let hash = held.env.table.hashing().seeded.of(base.hash, key.into());
        let taken = held.take::<false>(parent, key.into(), hash, Entry::request(mode, SHORT));
        self.end(taken.is_some(), false)
    }

    /// Goes on with a first attempt that needs intention locks, while the key's bucket is fetched.
    #[inline(never)]
    fn walk<'k, const SHORT: bool>(
        self,
        base: &'k Node,
        key: impl Spelled<'k>,
        mode: Mode,
    ) -> Start {
        self.lock_after(
            base.hash,
            key,
            mode,
            SHORT,
            #[inline(always)]
            |held| held.descend(base, Entry::intention(mode, SHORT)),
        )
    }

    /// As `walk`, for a handle that is not bound. Until binding pays, it is only a page's number.
    #[inline(never)]
    fn walk_unbound<'k>(mut self, base: &'k Node, key: impl Spelled<'k>, mode: Mode) -> Start {
        match base.as_page(self.held().env.table.anchors()) {
            Some((above, page)) => self.lock_on_page(above, page, key, mode),
            None => self.walk::<false>(base, key, mode),
        }
    }

    /// As `lock_below`, for a long lock below a numbered child of the handle.
    #[inline(never)]
    pub(crate) fn lock_on_page<'k>(
        mut self,
        base: &'k Node,
        page: u64,
        key: impl Spelled<'k>,
        mode: Mode,
    ) -> Start {
        let salt = (self.held().env.table.hashing().seeded).of(base.hash, page.into());
        self.lock_after(
            salt,
            key,
            mode,
            false,
            #[inline(always)]
            |held| {
                let above = held.scope_of(base, mode, false)?;
                held.intend_keyed(above, page.into(), salt, Entry::intention(mode, false))
            },
        )
    }

    /// Takes a lock in the scope that `reach` comes to, which is that of a resource with the hash `salt`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn lock_after<'k>(
        mut self,
        salt: u32,
        key: impl Spelled<'k>,
        mode: Mode,
        short: bool,
        reach: impl FnOnce(&mut Held<'_>) -> Option<Scope>,
    ) -> Start {
        if mode == Mode::N {
            aside();
            return Start::Granted;
        }
        let held = self.held();
        let hash = held.env.table.hashing().seeded.of(salt, key.into());
        held.fetch_ahead(hash);
        held.own.journal.begin_attempt(held.own.ledger.len());
        let taken = match reach(held) {
            Some(parent) => {
                held.take::<false>(parent, key.into(), hash, Entry::request(mode, short))
            }
            None => None,
        };
        self.end(taken.is_some(), true)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn end(mut self, is_granted: bool, is_begun: bool) -> Start {
        if is_granted {
            self.leave();
            return Start::Granted;
        }
        rarely(move || {
            let held = self.held();
            if !is_begun {
                held.own.journal.begin_attempt(held.own.ledger.len());
            }
            let start = held.stop_short();
            self.leave();
            start
        })
    }
}

impl<'a> Held<'a> {
    /// A request's first attempt, in any manager.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn lock_at_once(&mut self, address: Address<'_>, mode: Mode, short: bool) -> Start {
        self.own.journal.begin_attempt(self.own.ledger.len());
        match self.lock(address, mode, short, false) {
            Some(()) => Start::Granted,
            None => self.stop_short(),
        }
    }

    #[cold]
    fn stop_short(&mut self) -> Start {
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
        let whole = std::mem::replace(&mut want.depth, ledger.upwards(parent).count() + 1);
        let ticket = Some(&mut Ticket {
            want,
            desk: &self.cache.desk,
            party: *party,
            limit: *limit,
        });
        request(table, &mut Asker { manner, ticket }).inspect(|_| want.depth = whole)
    }
}
