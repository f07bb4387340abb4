//! Attempts at a request: the ways into [`Held::lock`].
//!
//! A first attempt passes nobody and queues nowhere. If it stops short, the request is in progress,
//! and the journal can undo what it took. For a plain key below a handle it is made of the steps of
//! `lock`, arranged so that no value has to outlive a call.

use super::Asker;
use super::ancestors::Place;
use super::entry::Entry;
use super::held::{Blocked, Held};
use crate::key::{Flat, Raw};
use crate::mode::Mode;
use crate::sync::aside;
use crate::table::{Address, Declined, Lead, Manner, Node};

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

/// The number of an ancestor that has no handle, or none. Each is compiled for itself.
pub(crate) trait Between: Copy {
    fn number(self) -> Option<u64>;
}

impl Between for () {
    #[inline(always)]
    fn number(self) -> Option<u64> {
        None
    }
}

impl Between for u64 {
    #[inline(always)]
    fn number(self) -> Option<u64> {
        Some(self)
    }
}

/// The last step of a first attempt. It fits one register.
#[derive(Clone, Copy)]
struct Last {
    hash: u32,
    parent: Place,
    mode: Mode,
    /// Whether the journal has heard that the attempt began.
    is_begun: bool,
}

impl Held<'_> {
    /// A first attempt at a long lock on a child of a handle, or of what is `between` below that.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn lock_below_at_once<'k>(
        &mut self,
        base: &'k Node,
        between: impl Between,
        key: impl Into<Raw<'k>> + Copy,
        mode: Mode,
    ) -> bool {
        if self.env.is_special && (self.env.table.hashing().is_custom() || !self.has_easy_credit())
        {
            aside();
            return self.spell_out(base, between, key, mode);
        }
        let is_child = between.number().is_none();
        let Some(parent) = is_child.then(|| self.recall(base, mode, false)).flatten() else {
            aside();
            return self.walk_at_once(base, between, key, mode);
        };
        let last = Last {
            hash: self.env.table.hashing().seeded(base.hash, key.into()),
            parent,
            mode,
            is_begun: false,
        };
        self.take_at_once(last, key)
    }

    #[inline(never)]
    fn spell_out<'k>(
        &mut self,
        base: &'k Node,
        between: impl Between,
        key: impl Into<Raw<'k>>,
        mode: Mode,
    ) -> bool {
        let between = between.number().map(|page| Flat::Plain(page.into()));
        self.lock_at_once(
            base.address_below(between.as_slice(), key.into()),
            mode,
            false,
        )
    }

    /// Goes on with a first attempt that needs intention locks.
    #[inline(never)]
    fn walk_at_once<'k>(
        &mut self,
        base: &'k Node,
        between: impl Between,
        key: impl Into<Raw<'k>> + Copy,
        mode: Mode,
    ) -> bool {
        if mode == Mode::N {
            aside();
            return true;
        }
        let hashing = self.env.table.hashing();
        let page = between
            .number()
            .map(|page| (page, hashing.seeded(base.hash, page.into())));
        let hash = hashing.seeded(page.map_or(base.hash, |page| page.1), key.into());
        if self.own.local.forecast.expects_insert(hash) {
            self.env.table.now(self.sight).prefetch(hash);
        }
        self.own.journal.begin_attempt(self.own.ledger.len());
        let asker = &mut Asker::new(Manner::Polite);
        let intention = Entry::intention(mode, false);
        let mut reached = match page.and_then(|_| self.recall(base, mode, false)) {
            None => self.descend(base, mode, false, asker),
            recalled => recalled,
        };
        if let (Some(above), Some((page, hash))) = (reached, page) {
            reached = self.intend_hashed(above, page, hash, intention, asker);
        }
        // An implied ancestor that had to be published may have used the credit.
        let Some(parent) = reached.filter(|_| !self.env.metered || self.has_easy_credit()) else {
            self.own.journal.open_request();
            return false;
        };
        let last = Last {
            hash,
            parent,
            mode,
            is_begun: true,
        };
        self.take_at_once(last, key)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn take_at_once<'k>(&mut self, last: Last, key: impl Into<Raw<'k>> + Copy) -> bool {
        let request = Entry::request(last.mode, false);
        match self.take_new(last.parent, key.into(), last.hash, request) {
            Ok(_) => true,
            Err(Declined::Raced) => self.stop_short(last.is_begun),
            Err(Declined::Here(lead)) => self.take_old_at_once(last, key, lead),
        }
    }

    #[inline(never)]
    fn take_old_at_once<'k>(
        &mut self,
        last: Last,
        key: impl Into<Raw<'k>> + Copy,
        lead: Option<Lead<'_>>,
    ) -> bool {
        let request = Entry::request(last.mode, false);
        let asker = &mut Asker::new(Manner::Polite);
        let taken = self.take_old(last.parent, key, last.hash, request, lead, asker);
        taken.is_some() || self.stop_short(last.is_begun)
    }

    /// Ends a first attempt whose last step changed nothing, and returns false.
    #[cold]
    fn stop_short(&mut self, is_begun: bool) -> bool {
        if !is_begun {
            self.own.journal.begin_attempt(self.own.ledger.len());
        }
        self.own.journal.open_request();
        false
    }

    /// Any request's first attempt.
    #[inline(never)]
    pub(crate) fn lock_at_once(&mut self, address: Address<'_>, mode: Mode, short: bool) -> bool {
        self.own.journal.begin_attempt(self.own.ledger.len());
        let locked = self.lock(
            &address,
            mode,
            short,
            false,
            &mut Asker::new(Manner::Polite),
        );
        if locked.is_none() {
            self.own.journal.open_request();
        }
        locked.is_some()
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
