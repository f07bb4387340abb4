//! Taking a lock, from top to bottom.
//!
//! [`Held::lock`] sees to the budget, finds the scope of the parent, and takes the resource there.
//! The scope is remembered from an earlier lock, or comes of taking each ancestor in the same way.
//!
//! Nothing here waits. A step that cannot go on returns `None` and keeps the reason. An attempt can
//! be repeated, since steps that were taken already change nothing.
//!
//! The long steps are inlined only in optimised builds, since others would be slow to compile.

use std::ops::ControlFlow::{self, Break, Continue};

use super::Asker;
use super::ancestors::Place;
use super::entry::{Entry, Form};
use super::held::{Blocked, Held, Located, Pending};
use super::log::{Position, Record};
use super::scope::{Contexts, Scope};
use super::shared::Counter;
use crate::key::{Flat, Raw};
use crate::mode::Mode;
use crate::table::{
    Address, Anchor, Change, Coverer, Covering, Insertion, Manner, NO_POSITION, Name, Node,
    Refusal, SlotId,
};

/// The walk to a handle recurses no deeper than this.
const RECURSION: usize = 16;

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

impl Held<'_> {
    /// A request's first attempt, on a child of a handle or on what is `between` below that. It is
    /// `lock` for the usual requests, arranged so that one which needs no call pays for none.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn lock_below_at_once<'k>(
        &mut self,
        base: &'k Node,
        between: Option<u64>,
        key: impl Into<Raw<'k>> + Copy,
        mode: Mode,
    ) -> bool {
        let request = Entry::request(mode, false);
        let hashing = self.env.table.hashing();
        let salt = between.map_or(Some(base.hash), |page| {
            hashing.quickly(base.hash, page.into())
        });
        let hash = salt.and_then(
            #[cfg_attr(not(debug_assertions), inline(always))]
            |salt| hashing.quickly(salt, key.into()),
        );
        let Some(hash) = hash.filter(|_| !self.env.metered || self.has_easy_credit()) else {
            return self.apart(move |held| {
                let between = between.map(|page| Flat::Plain(page.into()));
                held.lock_at_once(
                    base.address_below(between.as_slice(), key.into()),
                    mode,
                    false,
                )
            });
        };
        let (parent, is_begun) = match self.recall(base, mode, false).filter(|_| between.is_none())
        {
            Some(parent) => (parent, false),
            None if mode == Mode::N => return true,
            None => {
                // Under a cover the bucket is not needed, and fetching it would take it from another core.
                if !self.env.dynamic {
                    self.env.table.now(self.sight).prefetch(hash);
                }
                match self.again().reach_at_once(base, between, mode) {
                    Some(parent) => (parent, true),
                    None => return false,
                }
            }
        };
        self.take_new(parent, key.into(), hash, request).is_some()
            || self.apart(move |held| {
                let taken = held.at_once(
                    is_begun,
                    #[cfg_attr(not(debug_assertions), inline(always))]
                    |held, asker| {
                        held.take_keyed(
                            parent,
                            key.into(),
                            hash,
                            Entry::request(mode, false),
                            asker,
                        )
                    },
                );
                taken.is_some()
            })
    }

    /// `reach` as the start of a first attempt.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn reach_at_once(&mut self, base: &Node, between: Option<u64>, mode: Mode) -> Option<Place> {
        self.at_once(
            false,
            #[cfg_attr(not(debug_assertions), inline(always))]
            |held, asker| {
                let recalled = between.and_then(|_| held.recall(base, mode, false));
                let mut place =
                    recalled.or_else(|| held.descend(base, mode.intention(), false, asker))?;
                if let Some(page) = between {
                    place = held.intend_number(place, page, mode, asker)?;
                }
                // An implied ancestor that had to be published may have used the credit.
                (!held.env.metered || held.has_easy_credit()).then_some(place)
            },
        )
    }

    /// Any request's first attempt.
    #[inline(never)]
    pub(crate) fn lock_at_once(&mut self, address: Address<'_>, mode: Mode, short: bool) -> bool {
        let locked = self.at_once(
            false,
            #[cfg_attr(not(debug_assertions), inline(always))]
            |held, asker| held.lock(&address, mode, short, false, asker),
        );
        locked.is_some()
    }

    /// Makes a part of a first attempt, which passes nobody. If it fails, the request is in progress.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn at_once<T>(
        &mut self,
        is_begun: bool,
        part: impl FnOnce(&mut Self, &mut Asker<'_, '_>) -> Option<T>,
    ) -> Option<T> {
        if !is_begun {
            self.own.journal.begin_attempt(self.own.ledger.len());
        }
        let done = part(self, &mut Asker::new(Manner::Polite));
        if done.is_none() {
            self.own.journal.open_request();
        }
        done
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

    /// Takes as much of a lock and its intention locks as can be had now. `heard` says that the
    /// escalation policy has had its say.
    #[inline(never)]
    fn lock(
        &mut self,
        &address: &Address<'_>,
        mode: Mode,
        short: bool,
        heard: bool,
        asker: &mut Asker<'_, '_>,
    ) -> Option<()> {
        if mode == Mode::N {
            return Some(());
        }
        let request = Entry::request(mode, short);
        if self.env.metered && !self.has_easy_credit() {
            self.apart(move |held| held.secure_budget(address, request, heard))?;
        }
        let parent = self.reach(address, mode, short, asker)?;
        if self.env.metered && self.own.credit.spare() == 0 {
            // An implied ancestor that had to be published may have used the credit.
            self.apart(move |held| held.secure_budget(address, request, true))?;
        }
        // An intention lock on a handle is a use as a parent.
        let anchor = address.node.and_then(|node| {
            node.anchor()
                .or_else(|| Mode::IX.includes(mode).then(|| self.count_use(node))?)
        });
        match address.node.zip(anchor) {
            Some((node, anchor)) => {
                self.apart(move |held| held.take_bound(parent, node, anchor, request, asker))
            }
            None => self.take(parent, address.key, request, asker),
        }
        .map(drop)
    }

    /// Whether there is credit, and no policy that could have a say.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn has_easy_credit(&self) -> bool {
        self.own.credit.spare() > 0
            && self.own.credit.used() < self.env.file_limit as u64
            && !self.is_pressed()
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn is_pressed(&self) -> bool {
        self.own.credit.used() >= self.env.transaction_limit as u64
            || (self.env.governed && self.env.budget.is_pressed())
    }

    /// Gets credit for the lock, if it will need any, before an intention lock is taken for it:
    /// a transaction that waits for budget must not make files unescalatable.
    fn secure_budget(&mut self, address: Address<'_>, request: Entry, heard: bool) -> Option<()> {
        let Located {
            above,
            is_parent,
            at,
        } = self.locate(address);
        let old = self.entry_or_empty(at);
        let new = old.granted(request);
        if old.is_budgeted()
            || !new.is_asked()
            || above.context.form(old, new.mode()) == Form::Implied
        {
            return Some(());
        }
        let limit = self.env.file_limit;
        let is_file_full = self.own.credit.used() >= limit as u64 && address.depth() > 1 && {
            let family = self
                .own
                .ledger
                .families()
                .0
                .of(above.at)
                .filter(|_| is_parent);
            family.map_or(0, |family| family.budgeted) >= limit
        };
        match () {
            () if !heard && (is_file_full || self.is_pressed()) => self.stop(Blocked::Policy),
            () if self.purse().borrow(1) => Some(()),
            () => self.stop(Blocked::Budget),
        }
    }

    /// The scope of the parent, once every ancestor has the intention lock that `mode` needs.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn reach(
        &mut self,
        address: Address<'_>,
        mode: Mode,
        short: bool,
        asker: &mut Asker<'_, '_>,
    ) -> Option<Place> {
        let depth = || address.base.map_or(0, |base| base.depth);
        let mut place = match address.base {
            Some(base) => self
                .recall(base, mode, short)
                .or_else(|| self.descend(base, mode.intention(), short, asker))?,
            None => Place::ROOT,
        };
        for (turn, key) in address.between().enumerate() {
            asker.waits_at(|| depth() + turn + 1);
            place = self.intend_keyed(place, key, Entry::intention(mode, short), asker)?;
        }
        asker.waits_at(|| address.depth());
        Some(place)
    }

    /// The scope of a handle, if it has the intention locks for a request below it.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn recall(&self, node: &Node, mode: Mode, short: bool) -> Option<Place> {
        self.own
            .ledger
            .recall(node.id())
            .filter(|&place| self.scope(place).allows(mode, short))
    }

    /// Takes an intention lock on a handle, after those of its ancestors that lack one.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn descend(
        &mut self,
        node: &Node,
        mode: Mode,
        short: bool,
        asker: &mut Asker<'_, '_>,
    ) -> Option<Place> {
        match (short, mode) {
            (false, Mode::IX) if node.depth <= RECURSION => self.descend_near::<true>(node, asker),
            (false, _) if node.depth <= RECURSION => self.descend_near::<false>(node, asker),
            _ => self.descend_far(node, mode, short, asker),
        }
    }

    #[inline(never)]
    fn descend_near<const WRITES: bool>(
        &mut self,
        node: &Node,
        asker: &mut Asker<'_, '_>,
    ) -> Option<Place> {
        let mode = if WRITES { Mode::IX } else { Mode::IS };
        let above = match node.parent() {
            None => Place::ROOT,
            Some(parent) => self
                .recall(parent, mode, false)
                .or_else(|| self.descend_near::<WRITES>(parent, asker))?,
        };
        self.intend_handle(above, node, Entry::intention(mode, false), asker)
    }

    #[inline(never)]
    fn descend_far(
        &mut self,
        node: &Node,
        mode: Mode,
        short: bool,
        asker: &mut Asker<'_, '_>,
    ) -> Option<Place> {
        let (known, missing) = node
            .address_of(Raw::Natural(0))
            .ancestors_below(|node| self.recall(node, mode, short));
        let intend =
            |above, node| self.intend_handle(above, node, Entry::intention(mode, short), asker);
        missing
            .into_iter()
            .rev()
            .try_fold(known.unwrap_or(Place::ROOT), intend)
    }

    /// Takes the intention lock on one ancestor, and remembers its scope if it is bound.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn intend_handle(
        &mut self,
        above: Place,
        node: &Node,
        intention: Entry,
        asker: &mut Asker<'_, '_>,
    ) -> Option<Place> {
        asker.waits_at(|| node.depth);
        let Some(anchor) = node.anchor().or_else(|| self.count_use(node)) else {
            return self.intend_keyed(above, node.key.raw(), intention, asker);
        };
        let at = self.take_bound(above, node, anchor, intention, asker)?;
        let above = self.scope(above);
        let scope = above.below(
            at,
            self.entry(at),
            node.hash,
            anchor.granularity(above.dynamic).0,
        );
        Some(self.own.ledger.keep(Some(anchor.id), scope))
    }

    /// Takes the intention lock on an ancestor that has no bound handle.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn intend_keyed(
        &mut self,
        above: Place,
        key: Raw<'_>,
        intention: Entry,
        asker: &mut Asker<'_, '_>,
    ) -> Option<Place> {
        match key {
            Raw::Natural(number) if intention.is_only_long() => {
                self.intend_number(above, number, intention.long(), asker)
            }
            _ => self.apart(move |held| {
                held.take(above, key, intention, asker)
                    .map(|at| held.pass(above, at))
            }),
        }
    }

    #[inline(never)]
    fn intend_number(
        &mut self,
        above: Place,
        number: u64,
        mode: Mode,
        asker: &mut Asker<'_, '_>,
    ) -> Option<Place> {
        let at = self.take(
            above,
            Raw::Natural(number),
            Entry::intention(mode, false),
            asker,
        )?;
        Some(self.pass(above, at))
    }

    /// The scope of an ancestor that has no anchor.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn pass(&mut self, above: Place, at: Position) -> Place {
        let above = self.scope(above);
        let Record { entry, hash, .. } = self.own.ledger.record(at);
        let scope = above.below(at, entry, hash, above.dynamic);
        self.own.ledger.keep(None, scope)
    }

    /// Counts a use of an unbound handle as a parent, and binds it once that pays.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn count_use<'n>(&mut self, node: &'n Node) -> Option<&'n Anchor> {
        node.is_worth_binding(self.env.table.anchors())
            .then(|| self.rarely(|held| held.table().bind(node)))
    }

    /// Takes or strengthens the lock on a child of a scope, and returns the position of its entry.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn take(
        &mut self,
        parent: Place,
        key: Raw<'_>,
        request: Entry,
        asker: &mut Asker<'_, '_>,
    ) -> Option<Position> {
        let hashing = self.env.table.hashing();
        let salt = self.scope(parent).hash;
        // Apart, so that the usual kind of key is a constant.
        let Raw::Natural(number) = key else {
            return self.take_other(parent, &key, hashing.of(salt, key), request, asker);
        };
        let hash = hashing.of(salt, Raw::Natural(number));
        self.take_new(parent, Raw::Natural(number), hash, request)
            .or_else(|| self.take_other(parent, &key, hash, request, asker))
    }

    /// Takes a lock on a child that nobody holds, if that needs no call. Otherwise it changes nothing.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn take_new(
        &mut self,
        parent: Place,
        key: Raw<'_>,
        hash: u32,
        request: Entry,
    ) -> Option<Position> {
        let &Scope { slot, context, .. } = self.scope(parent);
        if !self.own.ledger.has_room() {
            None
        } else if !context.hides() {
            let position = self.own.ledger.len();
            let slot = self.table().insert_at_home(
                Name {
                    parent: slot,
                    key,
                    hash,
                },
                request.mode(),
                position,
            )?;
            Some(self.log(parent, hash, request.inserted(slot)))
        } else if context.is_only_covered() && !self.own.ledger.may_list(hash) {
            let slot = self.own.local.pool.take(Name {
                parent: SlotId::NONE,
                key,
                hash,
            })?;
            Some(self.note(parent, hash, request.placed(slot.into_id(), Form::Covered)))
        } else {
            None
        }
    }

    #[inline(never)]
    fn take_other(
        &mut self,
        parent: Place,
        key: &Raw<'_>,
        hash: u32,
        request: Entry,
        asker: &mut Asker<'_, '_>,
    ) -> Option<Position> {
        self.take_keyed(parent, *key, hash, request, asker)
    }

    /// As `take`, whoever holds the child.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn take_keyed(
        &mut self,
        parent: Place,
        key: Raw<'_>,
        hash: u32,
        request: Entry,
        asker: &mut Asker<'_, '_>,
    ) -> Option<Position> {
        if self.scope(parent).context.hides()
            && let Break(taken) = self.take_hidden(parent, key, hash, request, asker)
        {
            return taken;
        }
        let name = Name {
            parent: self.scope(parent).slot,
            key,
            hash,
        };
        let position = self.own.ledger.len();
        let entry = match self.table().insert(name, request.mode(), position) {
            Insertion::Inserted(slot) if position < NO_POSITION => request.inserted(slot),
            Insertion::Inserted(slot) => request.placed(slot, Form::Counted),
            Insertion::Raced => return self.stop(Blocked::Raced),
            Insertion::Found(found) => {
                if let Some(at) =
                    self.own_entry(parent, || key, hash, found.slot.id(), found.position)
                {
                    return self.strengthen(at, parent, request, asker);
                }
                let entry = request.placed(found.slot.id(), Form::Counted);
                if let Err(refusal) =
                    self.table()
                        .join(found, name, Change::mode(Mode::N, request.mode()), asker)
                {
                    return self.refused(refusal, None, self.record(parent, hash, entry));
                }
                entry
            }
        };
        Some(self.log(parent, hash, entry))
    }

    /// Takes or strengthens a lock below a cover or a coarse lock, unless it is a first lock that
    /// belongs in the table. A note past the limit is forgotten, and its implier must then stay.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn take_hidden(
        &mut self,
        parent: Place,
        key: Raw<'_>,
        hash: u32,
        request: Entry,
        asker: &mut Asker<'_, '_>,
    ) -> ControlFlow<Option<Position>> {
        if let Some(at) = self.find(parent, key, hash) {
            return Break(self.strengthen(at, parent, request, asker));
        }
        let form = self
            .scope(parent)
            .context
            .form(Entry::EMPTY, request.mode());
        if !form.is_note() {
            return Continue(());
        } else if form == Form::Implied
            && request.is_asked()
            && self.own.ledger.implied() >= self.env.note_limit
        {
            return Break(Some(
                self.rarely(move |held| held.forget_note(parent, request.mode())),
            ));
        }
        let slot = self.own.local.take(Name {
            parent: SlotId::NONE,
            key,
            hash,
        });
        Break(Some(self.note(
            parent,
            hash,
            request.placed(slot.into_id(), form),
        )))
    }

    /// The transaction's entry on a slot that is in the table.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn own_entry<'k>(
        &mut self,
        parent: Place,
        key: impl FnOnce() -> Raw<'k>,
        hash: u32,
        slot: SlotId,
        position: Position,
    ) -> Option<Position> {
        let ledger = &mut self.own.ledger;
        match ledger.inserted(slot, position) {
            None if ledger.may_list(hash) => ledger.listed(
                self.env.table.hashing(),
                ledger.scope(parent).at,
                key(),
                hash,
            ),
            inserted => inserted,
        }
    }

    /// As `take`, for a bound handle, which needs no look-up. A first intention lock goes under a
    /// cover if it may, or else into a cell if the resource is hot.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn take_bound(
        &mut self,
        parent: Place,
        node: &Node,
        anchor: &Anchor,
        request: Entry,
        asker: &mut Asker<'_, '_>,
    ) -> Option<Position> {
        let hash = node.hash;
        if self.scope(parent).context.hides() {
            let key = node.key.raw();
            let asker = &mut *asker;
            if let Break(taken) =
                self.apart(move |held| held.take_hidden(parent, key, hash, request, asker))
            {
                return taken;
            }
        }
        if let Some(at) = self.own_entry(
            parent,
            || node.key.raw(),
            hash,
            anchor.slot,
            anchor.origin().position,
        ) {
            return self.strengthen(at, parent, request, asker);
        }
        // SAFETY: the handle keeps it (S2).
        let slot = unsafe { anchor.slot.get() };
        let mode = request.mode();
        let counted = request.placed(slot.id(), Form::Counted);
        let core = self.cache.core;
        let entry = if !request.is_inner() && !Mode::IX.includes(mode) {
            self.table()
                .raise(slot, Change::mode(Mode::N, mode), asker)
                .map(|()| counted)
        } else if anchor.granularity(self.scope(parent).dynamic).1
            && self.cover(anchor, Change::mode(Mode::N, mode))
        {
            Ok(counted.with_cover(true))
        } else {
            let in_cell = self.table().intend(slot, anchor, core, mode, asker);
            in_cell.map(|in_cell| {
                if in_cell {
                    request.placed(slot.id(), Form::Cell)
                } else {
                    counted
                }
            })
        };
        match entry {
            Ok(entry) => Some(self.log(parent, hash, entry)),
            Err(refusal) => self.refused(Some(refusal), None, self.record(parent, hash, counted)),
        }
    }

    /// Makes a change to the lock on a slot that is kept, and covers it, if nobody else holds it.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn cover(&mut self, anchor: &Anchor, change: Change) -> bool {
        let by = Coverer {
            cache: self.cache.number,
            turn: self.cache.turn(),
        };
        // SAFETY: the caller's handle or entry keeps it (S2).
        let covering = self
            .table()
            .cover(unsafe { anchor.slot.get() }, anchor, change, by);
        if covering == Covering::Taken {
            self.cache.count(Counter::Covers, 1);
        }
        covering != Covering::Refused
    }

    /// Logs a first lock that stays private.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn note(&mut self, parent: Place, hash: u32, note: Entry) -> Position {
        self.env.noted.add(self.scope(parent).hash);
        self.cache.count(Counter::Noted, 1);
        self.log(parent, hash, note)
    }

    fn forget_note(&mut self, parent: Place, mode: Mode) -> Position {
        let log = &self.own.ledger;
        let implier = Contexts::default()
            .below(log, self.scope(parent).at, |at| log.get(at))
            .implier;
        let old = self.entry(implier);
        let new = old.made_lossy(mode.intention().escalated());
        if new != old {
            self.own.journal.record(implier, old);
            self.set(implier, new);
        }
        implier
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn record(&self, parent: Place, hash: u32, entry: Entry) -> Record {
        Record {
            entry,
            parent: self.scope(parent).at,
            hash,
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn log(&mut self, parent: Place, hash: u32, entry: Entry) -> Position {
        self.append(self.record(parent, hash, entry))
    }

    /// Keeps what the entry is to become, if a refusal is the start of a wait. There is none if the
    /// slot has gone.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn refused<T>(
        &mut self,
        refusal: Option<Refusal>,
        at: Option<Position>,
        record: Record,
    ) -> Option<T> {
        if let Some(Refusal::Queued) = refusal {
            self.own.pending = Some(Pending { at, record });
        }
        self.stop(refusal.map_or(Blocked::Raced, Blocked::Refused))
    }
}
