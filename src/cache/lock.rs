//! Taking a lock, from top to bottom.
//!
//! [`Held::lock`] sees to the budget, finds the scope of the parent, and takes the resource there.
//! The scope is remembered from an earlier lock, or comes of taking each ancestor in the same way.
//!
//! Nothing here waits. An attempt stops with what blocks it, and can be repeated: steps that were
//! taken already change nothing.

use super::Asker;
use super::entry::{Entry, Form};
use super::held::{Held, Located, Pending};
use super::log::{Position, Record};
use super::scope::{Context, Intentions, Scope};
use super::shared::Counter;
use crate::key::Raw;
use crate::mode::Mode;
use crate::table::{
    Address, Anchor, Change, Coverer, Covering, Found, Manner, NO_POSITION, Name, Node, Refusal,
    SlotId,
};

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

#[derive(Clone, Copy)]
pub(crate) enum Blocked {
    Refused(Refusal),
    /// The escalation policy must have its say first.
    Policy,
    /// The budget seems to be used up.
    Budget,
}

impl From<Refusal> for Blocked {
    #[inline(always)]
    fn from(refusal: Refusal) -> Blocked {
        Blocked::Refused(refusal)
    }
}

/// A child of a scope.
#[derive(Clone, Copy)]
pub(super) struct Child<'a> {
    pub key: Raw<'a>,
    pub hash: u32,
    /// Its anchor, if it is named by a bound handle, which then keeps its slot.
    pub anchor: Option<&'a Anchor>,
}

/// What a request makes of the entry that it finds, which may be empty.
pub(super) trait Want: Fn(Entry) -> Entry + Copy {}

impl<F: Fn(Entry) -> Entry + Copy> Want for F {}

type Taken = Result<Position, Blocked>;

impl Held<'_> {
    /// A request's first attempt, which passes nobody. If it fails, the request is in progress.
    #[inline(always)]
    pub(crate) fn lock_at_once(&mut self, address: Address<'_>, mode: Mode, short: bool) -> bool {
        let len = self.own.ledger.len();
        let locked = self
            .lock(address, mode, short, false, &mut Asker::new(Manner::Polite))
            .is_ok();
        if !locked {
            self.own.journal.open_request(len);
        }
        locked
    }

    /// Takes as much of a lock and its intention locks as can be had now. `heard` says that the
    /// escalation policy has had its say.
    #[inline(always)]
    pub(super) fn lock(
        &mut self,
        address: Address<'_>,
        mode: Mode,
        short: bool,
        heard: bool,
        asker: &mut Asker<'_, '_>,
    ) -> Result<(), Blocked> {
        if mode == Mode::N {
            return Ok(());
        }
        self.own.journal.begin_attempt();
        if self.env.metered {
            self.again().secure_budget(address, mode, short, heard)?;
        }
        let parent = self.reach(address, mode, short, asker)?;
        if self.env.metered && self.own.credit.spare() == 0 {
            // An implied ancestor that had to be published may have used the credit.
            self.again().secure_budget(address, mode, short, true)?;
        }
        let child = match address.node {
            // An intention lock on a handle is a use as a parent.
            Some(node) if Mode::IX.includes(mode) => self.as_parent(node),
            Some(node) => Child {
                key: address.key,
                hash: node.hash,
                anchor: node.anchor(),
            },
            None => self.keyed(&parent, address.key),
        };
        self.take(
            &parent,
            child,
            move |old: Entry| old.joined_directly(mode, short),
            asker,
        )?;
        Ok(())
    }

    /// Gets credit for the lock, if it will need any, before an intention lock is taken for it:
    /// a transaction that waits for budget must not make files unescalatable.
    #[inline(never)]
    fn secure_budget(
        &mut self,
        address: Address<'_>,
        mode: Mode,
        short: bool,
        heard: bool,
    ) -> Result<(), Blocked> {
        let env = self.env;
        let mut is_pressed = self.own.credit.used() >= env.transaction_limit as u64
            || (env.governed && env.budget.is_pressed());
        let may_fill_file = self.own.credit.used() >= env.file_limit as u64;
        if self.own.credit.spare() > 0 && !is_pressed && !may_fill_file {
            return Ok(());
        }
        let Located {
            above,
            is_parent,
            at,
        } = self.locate(address);
        let old = self.entry_or_empty(at);
        let new = old.joined_directly(mode, short);
        if old.is_budgeted()
            || !new.is_asked()
            || above.context.form(old, new.mode()) == Form::Implied
        {
            return Ok(());
        }
        if may_fill_file && address.depth() > 1 {
            let family = self
                .own
                .ledger
                .families()
                .0
                .of(above.at)
                .filter(|_| is_parent);
            is_pressed |= family.map_or(0, |family| family.budgeted) >= env.file_limit;
        }
        match () {
            () if is_pressed && !heard => Err(Blocked::Policy),
            () if self.purse().borrow(1) => Ok(()),
            () => Err(Blocked::Budget),
        }
    }

    /// The scope of the parent, once every ancestor has the intention lock that `mode` needs.
    #[inline(always)]
    pub(super) fn reach(
        &mut self,
        address: Address<'_>,
        mode: Mode,
        short: bool,
        asker: &mut Asker<'_, '_>,
    ) -> Result<Scope, Blocked> {
        let needed = Intentions::needed_for(mode, short);
        let intention = move |old: Entry| old.joined(mode.intention(), short).made_inner();
        let mut scope = match address.base {
            Some(base) => match self.recall(base, needed) {
                Some(scope) => *scope,
                None => self.again().descend(base, needed, intention, asker)?,
            },
            None => Scope::root(self.env.dynamic),
        };
        let depth = address.base.map_or(0, |base| base.depth);
        for (below, key) in address.between().enumerate() {
            asker.waits_at(depth + below + 1);
            scope = self.intend(&scope, self.keyed(&scope, key), intention, asker)?;
        }
        asker.waits_at(address.depth());
        Ok(scope)
    }

    #[inline(always)]
    fn recall(&self, node: &Node, needed: Intentions) -> Option<&Scope> {
        self.own
            .ledger
            .recall(node.id())
            .filter(|scope| scope.held.include(needed))
    }

    /// Takes an intention lock on a handle and its ancestors, down from the lowest that has one.
    #[inline(never)]
    fn descend(
        &mut self,
        base: &Node,
        needed: Intentions,
        intention: impl Want,
        asker: &mut Asker<'_, '_>,
    ) -> Result<Scope, Blocked> {
        let (known, mut missing) = base
            .address()
            .ancestors_below(|node| self.recall(node, needed).copied());
        let mut scope = known.unwrap_or(Scope::root(self.env.dynamic));
        loop {
            let node = missing.pop().unwrap_or(base);
            asker.waits_at(node.depth);
            let child = self.as_parent(node);
            scope = self.intend(&scope, child, intention, asker)?;
            if let Some(anchor) = child.anchor {
                self.own.ledger.remember(anchor.id, scope);
            }
            if std::ptr::eq(node, base) {
                return Ok(scope);
            }
        }
    }

    /// Takes the intention lock on one ancestor.
    #[inline(always)]
    fn intend(
        &mut self,
        above: &Scope,
        child: Child<'_>,
        intention: impl Want,
        asker: &mut Asker<'_, '_>,
    ) -> Result<Scope, Blocked> {
        let at = self.take(above, child, intention, asker)?;
        let dynamic = child
            .anchor
            .map_or(above.dynamic, |anchor| anchor.granularity(above.dynamic).0);
        Ok(above.below(at, self.own.ledger.record(at), dynamic))
    }

    #[inline(always)]
    pub(super) fn keyed<'k>(&self, parent: &Scope, key: Raw<'k>) -> Child<'k> {
        Child {
            key,
            hash: self.env.table.hashing().of(parent.hash, key),
            anchor: None,
        }
    }

    /// A handle that is used as a parent, which binds it in the end.
    #[inline(always)]
    fn as_parent<'n>(&mut self, node: &'n Node) -> Child<'n> {
        let anchor = node.anchor().or_else(|| {
            node.is_worth_binding(self.env.table.anchors())
                .then(|| self.table().bind(node))
        });
        Child {
            key: node.key.raw(),
            hash: node.hash,
            anchor,
        }
    }

    /// Takes or strengthens the lock on one resource, and returns the position of its entry.
    #[inline(always)]
    pub(super) fn take(
        &mut self,
        parent: &Scope,
        child: Child<'_>,
        want: impl Want,
        asker: &mut Asker<'_, '_>,
    ) -> Taken {
        let first = want(Entry::EMPTY);
        if parent.context.hides() {
            if let Some(at) = self.find(parent, child.key, child.hash) {
                return self.again().strengthen(at, parent.context, want, asker);
            }
            let form = parent.context.form(Entry::EMPTY, first.mode());
            if form.is_note() {
                return Ok(self.note(parent, child, first, form));
            }
        }
        if let Some(anchor) = child.anchor {
            return match self.own_entry(parent, child, anchor.slot, anchor.origin().position) {
                Some(at) => self.again().strengthen(at, parent.context, want, asker),
                None => self.take_bound(parent, child.hash, anchor, first, asker),
            };
        }
        let name = Name {
            parent: parent.slot,
            key: child.key,
            hash: child.hash,
        };
        let record = |entry| Record {
            entry,
            parent: parent.at,
            hash: child.hash,
        };
        let position = self.own.ledger.len();
        loop {
            let found = match self.table().insert(name, first.mode(), position) {
                Ok(slot) if position < NO_POSITION => {
                    return Ok(self.append(record(first.inserted(slot))));
                }
                Ok(slot) => return Ok(self.append(record(first.placed(slot, Form::Counted)))),
                Err(found) => found,
            };
            if let Some(at) = self.own_entry(parent, child, found.slot.id(), found.position) {
                return self.again().strengthen(at, parent.context, want, asker);
            }
            let record = record(first.placed(found.slot.id(), Form::Counted));
            if self.join(found, name, None, record, asker)? {
                return Ok(self.append(record));
            }
        }
    }

    /// The transaction's entry on a slot that is in the table.
    #[inline(always)]
    fn own_entry(
        &mut self,
        parent: &Scope,
        child: Child<'_>,
        slot: SlotId,
        position: Position,
    ) -> Option<Position> {
        let ledger = &mut self.own.ledger;
        ledger
            .inserted(slot, position)
            .or_else(|| ledger.listed(self.env.table.hashing(), parent.at, child.key, child.hash))
    }

    /// Takes a first lock in the table on a slot that others keep. Returns false if that has gone.
    #[inline(always)]
    fn join(
        &mut self,
        found: Found<'_>,
        name: Name<'_>,
        at: Option<Position>,
        record: Record,
        asker: &mut Asker<'_, '_>,
    ) -> Result<bool, Blocked> {
        match self.table().join(
            found,
            name,
            Change::mode(Mode::N, record.entry.mode()),
            asker,
        ) {
            Ok(()) => Ok(true),
            Err(None) => Ok(false),
            Err(Some(refusal)) => Err(self.refused(refusal, at, record)),
        }
    }

    /// Takes a first lock through a bound handle. An intention lock goes under a cover if it may,
    /// or else into a cell if the resource is hot.
    #[inline(always)]
    fn take_bound(
        &mut self,
        parent: &Scope,
        hash: u32,
        anchor: &Anchor,
        first: Entry,
        asker: &mut Asker<'_, '_>,
    ) -> Taken {
        // SAFETY: the handle keeps it (S2).
        let slot = unsafe { anchor.slot.get() };
        let change = Change::mode(Mode::N, first.mode());
        let record = |entry| Record {
            entry,
            parent: parent.at,
            hash,
        };
        let counted = record(first.placed(slot.id(), Form::Counted));
        let is_intention = Mode::IX.includes(change.to);
        let core = self.cache.core;
        if is_intention && anchor.granularity(parent.dynamic).1 && self.cover(anchor, change) {
            return Ok(self.append(record(counted.entry.with_cover(true))));
        }
        if is_intention && self.table().enter_cell(slot, anchor, core, change) {
            return Ok(self.append(record(first.placed(slot.id(), Form::Cell))));
        }
        let is_crowded = slot.is_crowded();
        self.table()
            .raise(slot, change, asker)
            .map_err(|refusal| self.refused(refusal, None, counted))?;
        if is_intention {
            self.table().warm(slot, anchor, core, is_crowded);
        }
        Ok(self.append(counted))
    }

    /// Makes a change to the lock on a slot that is kept, and covers it, if nobody else holds it.
    #[inline(always)]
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

    /// Keeps a first lock private. One past the limit is forgotten, and its implier must then stay.
    #[inline(always)]
    fn note(&mut self, parent: &Scope, child: Child<'_>, first: Entry, form: Form) -> Position {
        if form == Form::Implied
            && first.is_asked()
            && self.own.ledger.implied() >= self.env.note_limit
        {
            return self
                .again()
                .forget_note(parent.context.implier, first.mode());
        }
        self.env.noted.add(parent.hash);
        self.cache.count(Counter::Noted, 1);
        let slot = self.own.local.take(Name {
            parent: SlotId::NONE,
            key: child.key,
            hash: child.hash,
        });
        self.append(Record {
            entry: first.placed(slot.into_id(), form),
            parent: parent.at,
            hash: child.hash,
        })
    }

    #[cold]
    fn forget_note(&mut self, implier: Position, mode: Mode) -> Position {
        let old = self.entry(implier);
        let new = old.made_lossy(mode.intention().escalated());
        if new != old {
            self.own.journal.record(implier, old);
            self.set(implier, new);
        }
        implier
    }

    /// Adds a request to an entry.
    #[inline(never)]
    fn strengthen(
        &mut self,
        at: Position,
        context: Context,
        want: impl Want,
        asker: &mut Asker<'_, '_>,
    ) -> Taken {
        let old = self.entry(at);
        let new = want(old);
        if new != old {
            if new.bare() != old.bare() {
                self.own.journal.record(at, old);
                self.own.journal.record_in_attempt(at, old);
            }
            self.raise(at, new, context, asker)?;
        }
        self.own.copies.detach(at);
        Ok(at)
    }

    /// Makes an entry the stronger `new`, in the table if that is where it belongs.
    #[inline(always)]
    pub(super) fn raise(
        &mut self,
        at: Position,
        mut new: Entry,
        context: Context,
        asker: &mut Asker<'_, '_>,
    ) -> Result<(), Blocked> {
        let Record {
            entry: old,
            parent,
            hash,
        } = self.own.ledger.record(at);
        let slot = self.own.ledger.slot(at);
        let change = Change::mode(old.mode(), new.mode());
        if old.form().is_note() {
            let form = context.form(old, change.to);
            let is_newly_budgeted = new.is_asked() && form != Form::Implied && !old.is_budgeted();
            if self.env.metered && is_newly_budgeted && !self.purse().borrow(1) {
                return Err(Blocked::Budget);
            }
            match form {
                Form::Counted => return self.again().publish(at, new, asker),
                form => new = new.placed(slot.id(), form),
            }
        } else if change.from != change.to {
            if old.form() == Form::Cell {
                let core = self.cache.core;
                let anchor = slot.anchor().filter(|_| change.to == Mode::IX);
                if anchor.is_some_and(|anchor| self.table().enter_cell(slot, anchor, core, change))
                {
                    self.set(at, new);
                    return Ok(());
                }
                self.again().leave_cell(at);
                new = new.placed(slot.id(), Form::Counted);
            }
            let raised = self.table().raise(slot, change, asker);
            raised.map_err(|refusal| {
                self.refused(
                    refusal,
                    Some(at),
                    Record {
                        entry: new,
                        parent,
                        hash,
                    },
                )
            })?;
        }
        self.set(at, new);
        Ok(())
    }

    /// Moves a lock from its cell into the counters.
    #[cold]
    fn leave_cell(&mut self, at: Position) {
        let entry = self.entry(at);
        let slot = self.own.ledger.slot(at);
        let core = self.cache.core;
        self.table()
            .force(slot, Change::mode(Mode::N, entry.mode()));
        self.set(at, entry.placed(slot.id(), Form::Counted));
        self.table()
            .lower_cell(slot, core, Change::mode(entry.mode(), Mode::N));
    }

    /// Turns a note into the lock `new` in the table.
    #[inline(never)]
    pub(super) fn publish(
        &mut self,
        at: Position,
        new: Entry,
        asker: &mut Asker<'_, '_>,
    ) -> Result<(), Blocked> {
        let mut buffer = Vec::new();
        let name = self.name_of(at, &mut buffer);
        let note = self.own.ledger.record(at);
        let record = |slot| Record {
            entry: new.placed(slot, Form::Counted),
            ..note
        };
        let slot = loop {
            match self.table().insert(name, new.mode(), NO_POSITION) {
                Ok(slot) => break slot,
                Err(found)
                    if self.join(found, name, Some(at), record(found.slot.id()), asker)? =>
                {
                    break found.slot.id();
                }
                Err(_) => {}
            }
        };
        self.set(at, record(slot).entry);
        self.recycle_note(note.entry);
        Ok(())
    }

    /// Keeps what the entry is to become, if the refusal is the start of a wait.
    #[inline(always)]
    fn refused(&mut self, refusal: Refusal, at: Option<Position>, record: Record) -> Blocked {
        if let Refusal::Queued = refusal {
            self.own.pending = Some(Pending { at, record });
        }
        refusal.into()
    }

    /// Any attempt but the first. It passes others and queues as the asker says.
    #[inline(never)]
    pub(crate) fn advance(
        &mut self,
        goal: Goal<'_>,
        heard: bool,
        asker: &mut Asker<'_, '_>,
    ) -> Result<(), Blocked> {
        match goal.kind {
            Kind::Escalate => self.escalate(goal.address, goal.mode, asker),
            kind => self.lock(goal.address, goal.mode, kind == Kind::Short, heard, asker),
        }
    }
}
