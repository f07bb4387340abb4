//! Attempts at a request: the ways into [`Held::lock`].
//!
//! A first attempt passes nobody and queues nowhere. If it stops short, the request is in progress,
//! and the journal can undo what it took. Below a handle it is made of the steps of `lock`. Each of
//! those hands the [`Inside`] on to the next, so that no value has to outlive a call.

use super::Asker;
use super::ancestors::Place;
use super::entry::Entry;
use super::held::{Blocked, Held};
use super::owner::Inside;
use crate::key::Raw;
use crate::mode::Mode;
use crate::sync::aside;
use crate::table::{Address, Declined, Homeless, Lead, Manner, Node, Refusal};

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

/// What sets a first attempt apart, other than its key. Each is compiled for itself.
pub(crate) trait Variant: Copy {
    const IS_SHORT: bool = false;

    /// The number of a parent that has no handle.
    #[inline(always)]
    fn page(self) -> Option<u64> {
        None
    }
}

/// A long lock on a child of a handle.
#[derive(Clone, Copy)]
pub(crate) struct Long;

/// A short one.
#[derive(Clone, Copy)]
pub(crate) struct Short;

/// A long lock below a numbered child of a handle.
#[derive(Clone, Copy)]
pub(crate) struct Paged(pub u64);

impl Variant for Long {}

impl Variant for Short {
    const IS_SHORT: bool = true;
}

impl Variant for Paged {
    #[inline(always)]
    fn page(self) -> Option<u64> {
        Some(self.0)
    }
}

/// A key, whose kind the type may tell.
pub(crate) trait Plain<'k>: Into<Raw<'k>> + Copy {}

impl<'k, K: Into<Raw<'k>> + Copy> Plain<'k> for K {}

impl<const METERED: bool> Inside<'_, METERED> {
    /// A first attempt at a lock below a handle. The hash is not a custom one, and a metered cache has
    /// easy credit.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn lock_below<'k, V: Variant>(
        mut self,
        base: &Node,
        variant: V,
        key: impl Plain<'k>,
        mode: Mode,
    ) -> Start {
        let held = self.held();
        let recalled = match variant.page() {
            None => held.recall(base, mode, V::IS_SHORT),
            Some(page) => held.recall_page(base, page, mode),
        };
        let Some(parent) = recalled else {
            aside();
            return match held.own.expects_lanes {
                false => self.walk::<false, V>(base, variant, key, mode),
                true => self.walk::<true, V>(base, variant, key, mode),
            };
        };
        // The handle's hash is there sooner than the scope's.
        let salt = variant
            .page()
            .map_or(base.hash, |_| held.scope(parent).hash);
        let hash = held.env.table.hashing().seeded(salt, key.into());
        self.take::<V>(parent, key, hash, mode, false)
    }

    /// Goes on with a first attempt that needs intention locks, while the key's bucket is fetched.
    #[inline(never)]
    fn walk<'k, const IN_LANES: bool, V: Variant>(
        mut self,
        base: &Node,
        variant: V,
        key: impl Plain<'k>,
        mode: Mode,
    ) -> Start {
        if mode == Mode::N {
            aside();
            return Start::Granted;
        }
        let held = self.held();
        let hashing = held.env.table.hashing();
        let salt = variant
            .page()
            .map_or(base.hash, |page| hashing.seeded(base.hash, page.into()));
        let hash = hashing.seeded(salt, key.into());
        if held.own.local.forecast.expects_insert(hash) {
            held.env.table.now(held.sight).prefetch(hash);
        }
        held.own.journal.begin_attempt(held.own.ledger.len());
        let asker = &mut Asker::new(Manner::Polite);
        let mut reached = match variant
            .page()
            .and_then(|_| held.recall(base, mode, V::IS_SHORT))
        {
            None => held.descend::<IN_LANES>(base, mode, V::IS_SHORT, asker),
            recalled => recalled,
        };
        if let (Some(above), Some(page)) = (reached, variant.page()) {
            reached = held.intend_hashed(above, page, salt, Entry::intention(mode, false), asker);
            if reached.is_some() {
                held.own.ledger.ancestors().name_passing(base.id(), page);
            }
        }
        match reached {
            Some(parent) if !METERED || held.has_easy_credit() => {
                self.take::<V>(parent, key, hash, mode, true)
            }
            // An implied ancestor that had to be published has used the credit.
            Some(_) => self.stop_for(Blocked::Budget, true),
            None => self.stop(true),
        }
    }

    /// The last step. `is_begun` says whether the journal has heard of the attempt.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn take<'k, V: Variant>(
        mut self,
        parent: Place,
        key: impl Plain<'k>,
        hash: u32,
        mode: Mode,
        is_begun: bool,
    ) -> Start {
        let held = self.held();
        let request = Entry::request(mode, V::IS_SHORT);
        match held.take_new(parent, key.into(), hash, request) {
            // This step alone leaves nothing to see to.
            Ok(_) if !METERED && !is_begun => Start::Granted,
            Ok(_) => {
                if METERED {
                    held.count_first(request);
                }
                self.end(true, is_begun)
            }
            Err(Declined::Raced) => self.stop_for(Blocked::Raced, is_begun),
            Err(Declined::Away(slot)) => self.take_away::<V>(parent, hash, mode, slot, is_begun),
            Err(Declined::Here(lead)) => {
                self.take_old::<V>(parent, key, hash, mode, lead, is_begun)
            }
        }
    }

    #[inline(never)]
    fn take_away<V: Variant>(
        mut self,
        parent: Place,
        hash: u32,
        mode: Mode,
        slot: Homeless,
        is_begun: bool,
    ) -> Start {
        let request = Entry::request(mode, V::IS_SHORT);
        let taken = self.held().take_away(parent, hash, request, slot);
        self.end(taken.is_some(), is_begun)
    }

    #[inline(never)]
    fn take_old<'k, V: Variant>(
        mut self,
        parent: Place,
        key: impl Plain<'k>,
        hash: u32,
        mode: Mode,
        lead: Option<Lead<'_>>,
        is_begun: bool,
    ) -> Start {
        let request = Entry::request(mode, V::IS_SHORT);
        let asker = &mut Asker::new(Manner::Polite);
        let taken = self
            .held()
            .take_old(parent, key, hash, request, lead, asker);
        self.end(taken.is_some(), is_begun)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn end(self, is_granted: bool, is_begun: bool) -> Start {
        if !is_granted {
            return self.stop(is_begun);
        }
        self.leave();
        Start::Granted
    }

    #[cold]
    #[inline(never)]
    fn stop_for(mut self, blocked: Blocked, is_begun: bool) -> Start {
        self.held().own.blocked = blocked;
        self.stop(is_begun)
    }

    /// Ends a first attempt whose last step changed nothing, and has kept the reason.
    #[cold]
    #[inline(never)]
    fn stop(mut self, is_begun: bool) -> Start {
        let held = self.held();
        if !is_begun {
            held.own.journal.begin_attempt(held.own.ledger.len());
        }
        let start = held.stop_short();
        self.leave();
        start
    }
}

impl Held<'_> {
    /// Any request's first attempt.
    #[inline(never)]
    pub(crate) fn lock_at_once(&mut self, address: Address<'_>, mode: Mode, short: bool) -> Start {
        self.own.journal.begin_attempt(self.own.ledger.len());
        let asker = &mut Asker::new(Manner::Polite);
        match self.lock(&address, mode, short, false, asker) {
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

    /// Any other attempt. It passes others and queues as the asker says.
    #[inline(never)]
    pub(crate) fn advance(
        &mut self,
        goal: Goal<'_>,
        heard: bool,
        asker: &mut Asker<'_, '_>,
    ) -> Result<(), Blocked> {
        self.own.journal.begin_attempt(self.own.ledger.len());
        self.persist(|held| match goal.kind {
            Kind::Escalate => held.escalate(goal.address, goal.mode, asker),
            kind => held.lock(&goal.address, goal.mode, kind == Kind::Short, heard, asker),
        })
    }
}
