//! Taking any lock, by a walk down from the root. `run` has the fast path.
//!
//! The walk never waits. It stops with what blocks it, and can be repeated: steps that were taken
//! already change nothing.

use super::claim::{Claim, Context};
use super::entry::{Entry, Form};
use super::held::Held;
use super::resume::Pending;
use super::run::Run;
use super::{Asker, Counter, index};
use crate::mode::Mode;
use crate::sync::Ordering::{Relaxed, SeqCst};
use crate::table::{Address, Change, Node, Refusal};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Long,
    Short,
    /// A long lock, followed by escalation to whatever stands for the locks below.
    Escalate,
}

/// One lock to take.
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
    fn from(refusal: Refusal) -> Blocked {
        Blocked::Refused(refusal)
    }
}

/// One resource on the way, and what its entry is to become.
#[derive(Clone, Copy)]
pub(super) struct Step {
    pub at: Option<usize>,
    pub new: Entry,
    /// The claims on the resource itself, if it is an ancestor, and on its parent.
    pub claim: Option<usize>,
    pub parent: Option<usize>,
}

/// The form in which an entry that is `old` now would hold `mode`.
#[inline]
pub(super) fn form_for(old: Entry, mode: Mode, context: Context) -> Form {
    match old.form() {
        form if !old.is_empty() && form != Form::Implied => form,
        _ if context.implied.includes(mode) => Form::Implied,
        _ if context.covered => Form::Covered,
        _ => Form::Counted,
    }
}

impl Held<'_> {
    #[inline]
    pub(super) fn is_over_limit(&self, file: Option<usize>) -> bool {
        self.own.budgeted >= self.env.transaction_limit
            || file.is_some_and(|file| self.own.claims[file].budgeted >= self.env.file_limit)
    }

    /// Takes as much of a lock and its intention locks as can be had now. The address is valid.
    /// `heard` says that the escalation policy has had its say.
    pub(crate) fn advance(
        &mut self,
        goal: Goal<'_>,
        heard: bool,
        asker: &mut Asker<'_, '_>,
    ) -> Result<(), Blocked> {
        self.own.run = Run::NONE;
        let Goal {
            address,
            mut mode,
            kind,
        } = goal;
        if kind == Kind::Escalate {
            let at = self.locate(address);
            mode = mode.join(self.entry_or_empty(at).base().meet(Mode::IX));
        }
        if mode == Mode::N {
            return Ok(());
        }
        let short = kind == Kind::Short;
        let parent = address.parent.map(|parent| self.own.claims.claim(parent));
        if self.env.metered && kind != Kind::Escalate {
            self.secure_budget(goal, parent, heard)?;
        }
        let (context, dynamic) = self.descend(parent, mode.intention(), short, asker)?;

        if let Some(node) = address
            .claimed_for(mode)
            .filter(|_| kind != Kind::Escalate && context.implied == Mode::N)
        {
            let claim = self.own.claims.claim(node);
            let may_cover = node.granularity(dynamic).1;
            return self.intend(
                claim,
                |old| old.joined_directly(mode, short),
                (context, may_cover),
                asker,
            );
        }

        let at = self.find_child(parent, address, context);
        let old = self.entry_or_empty(at);
        let new = match kind {
            Kind::Escalate => old
                .joined(mode, false)
                .with_escalation(old.base().join(mode).escalated(), false),
            _ => old.joined_directly(mode, short),
        };
        if at.is_none()
            && context.implied.includes(new.mode())
            && self.own.implied >= self.env.note_limit
        {
            let implier = self.entry(context.implier);
            self.rewrite(
                context.implier,
                implier.made_lossy(mode.intention().escalated()),
            );
            return Ok(());
        }
        let at = self.step(
            Step {
                at,
                new,
                claim: None,
                parent,
            },
            address,
            context,
            asker,
        )?;
        self.own.heirs.retain(|&(_, heir)| heir != at);
        if kind == Kind::Escalate {
            self.absorb(at, old);
        } else if let Some(parent) = parent {
            self.start_run(parent, context);
        }
        Ok(())
    }

    /// Changes an entry in a way that others cannot see.
    pub(super) fn rewrite(&mut self, at: usize, new: Entry) {
        if new != self.entry(at) {
            self.own.journal.record(at, self.entry(at));
            self.own.log.set(at, new);
        }
    }

    /// Gets credit for the lock, if it will need any, before an intention lock is taken for it:
    /// a transaction that waits for budget must not make files unescalatable.
    fn secure_budget(
        &mut self,
        goal: Goal<'_>,
        parent: Option<usize>,
        heard: bool,
    ) -> Result<(), Blocked> {
        let over_limit = self.is_over_limit(parent);
        if self.own.credit > 0 && !over_limit {
            return Ok(());
        }
        let context = Context {
            implied: self.implied_on(goal.address),
            ..self.context_of(parent)
        };
        let at = self.find_child(parent, goal.address, context);
        let old = self.entry_or_empty(at);
        let new = old.joined_directly(goal.mode, goal.kind == Kind::Short);
        if old.is_budgeted()
            || !new.is_asked()
            || form_for(old, new.mode(), context) == Form::Implied
        {
            Ok(())
        } else if !heard && (over_limit || (self.env.governed && self.env.budget.is_pressed())) {
            Err(Blocked::Policy)
        } else if self.borrow(1) {
            Ok(())
        } else {
            Err(Blocked::Budget)
        }
    }

    /// The position of a child's entry. A long log is indexed only if the child can be in it.
    #[inline]
    fn find_child(
        &mut self,
        parent: Option<usize>,
        address: Address<'_>,
        context: Context,
    ) -> Option<usize> {
        let may_be_noted = context.covered || context.implied != Mode::N;
        let possible = parent.is_none_or(|parent| self.own.claims[parent].has_children)
            && (self.own.log.len() <= index::SEARCHED
                || may_be_noted
                || self.env.table.contains(address.name(), address.hash()));
        if possible { self.locate(address) } else { None }
    }

    /// Takes `intention` on a claim's resource and its ancestors, from the root down. Returns the
    /// context below them, and whether that subtree is dynamic.
    #[inline]
    fn descend(
        &mut self,
        last: Option<usize>,
        intention: Mode,
        short: bool,
        asker: &mut Asker<'_, '_>,
    ) -> Result<(Context, bool), Blocked> {
        self.own.chain.clear();
        self.own.chain.extend(self.own.claims.upwards(last));
        let mut context = Context::default();
        let mut dynamic = self.env.dynamic;
        for (depth, link) in (0..self.own.chain.len()).rev().enumerate() {
            let claim = self.own.chain[link];
            let may_cover;
            (dynamic, may_cover) = self.own.claims[claim].node.granularity(dynamic);
            let at = self.own.claims[claim].entry;
            let old = self.entry_or_empty(at);
            if old.joined(intention, short) != old {
                set_depth(asker, depth + 1);
                self.intend(
                    claim,
                    |old| old.joined(intention, short),
                    (context, may_cover),
                    asker,
                )?;
            }
            context = self.context_below(claim, context);
        }
        set_depth(asker, self.own.chain.len() + 1);
        Ok((context, dynamic))
    }

    /// Takes or strengthens the intention lock on one ancestor.
    #[inline]
    fn intend(
        &mut self,
        claim: usize,
        raise: impl FnOnce(Entry) -> Entry,
        (context, may_cover): (Context, bool),
        asker: &mut Asker<'_, '_>,
    ) -> Result<(), Blocked> {
        let &Claim { parent, entry, .. } = &self.own.claims[claim];
        // SAFETY: the claim keeps its node, and claims are dropped only between requests.
        let node = unsafe { &*std::sync::Arc::as_ptr(&self.own.claims[claim].node) };
        let at = entry.or_else(|| self.find_child(parent, node.address(), context));
        let new = raise(self.entry_or_empty(at)).made_inner();
        let step = Step {
            at,
            new,
            claim: Some(claim),
            parent,
        };
        let in_table = form_for(self.entry_or_empty(at), new.mode(), context) == Form::Counted;
        let covering = entry.is_none() && in_table && self.should_cover(claim, may_cover)?;
        if !covering && self.enter_cell(step, context) {
            return Ok(());
        }
        let at = self
            .step(step, node.address(), context, asker)
            .inspect_err(|blocked| {
                if let Blocked::Refused(Refusal::Covered(..)) = blocked {
                    self.own.claims[claim].cover.back_off();
                }
            })?;
        if covering {
            self.try_cover(claim, at);
        } else if in_table && !self.own.claims[claim].cover.is_held {
            self.warm(claim, at);
        }
        Ok(())
    }

    /// Strengthens one entry, in the table if that is where it belongs, and returns its position.
    pub(super) fn step(
        &mut self,
        step: Step,
        address: Address<'_>,
        context: Context,
        asker: &mut Asker<'_, '_>,
    ) -> Result<usize, Blocked> {
        let mut old = self.entry_or_empty(step.at);
        let mode = step.new.mode();
        let mut form = form_for(old, mode, context);
        if self.env.metered
            && step.new.is_asked()
            && form != Form::Implied
            && !old.is_budgeted()
            && !self.borrow(1)
        {
            return Err(Blocked::Budget);
        }
        if let (Form::Cell, Some(at), true) = (form, step.at, mode != old.mode()) {
            self.leave_cell(at);
            (old, form) = (self.entry(at), Form::Counted);
        }
        let published = !old.is_empty() && !old.form().is_note();
        let slot = match step
            .claim
            .and_then(|claim| self.pinned(&self.own.claims[claim]))
        {
            _ if form.is_note() && old.is_empty() => {
                self.flag_notes(address.parent.map(|parent| &**parent));
                self.cache.count(Counter::Noted, 1);
                Ok(self.own.local.take(address.name()).into_id())
            }
            _ if form.is_note() || (published && mode == old.mode()) => Ok(old.slot()),
            _ if published => {
                let slot = self.slot(old);
                self.env
                    .table
                    .raise(
                        &mut self.own.local,
                        slot,
                        Change::mode(old.mode(), mode),
                        asker,
                    )
                    .map(|()| slot.id())
            }
            Some(slot) => self
                .env
                .table
                .raise(
                    &mut self.own.local,
                    slot,
                    Change::mode(Mode::N, mode),
                    asker,
                )
                .map(|()| slot.id()),
            None => self.env.table.acquire(
                &mut self.own.local,
                address.name(),
                address.hash(),
                mode,
                asker,
            ),
        };
        match slot {
            Ok(slot) => Ok(self.record(Step {
                new: step.new.placed(slot, form),
                ..step
            })),
            Err(refusal) => {
                if let Refusal::Queued(slot) = refusal {
                    self.own.pending = Some(Pending(Step {
                        new: step.new.placed(slot, form),
                        ..step
                    }));
                }
                Err(refusal.into())
            }
        }
    }

    /// Tells splits and merges that the table may not show all locks on a node's children.
    #[inline]
    pub(super) fn flag_notes(&self, parent: Option<&Node>) {
        // SeqCst pairs with the load in `LockManager::transfer`. Relaxed: the flag is never cleared.
        if let Some(parent) = parent.filter(|parent| !parent.has_notes.load(Relaxed)) {
            parent.has_notes.store(true, SeqCst);
        }
    }

    /// Writes a step whose lock is now held into the log, and returns its position.
    #[inline]
    pub(super) fn record(
        &mut self,
        Step {
            at,
            new,
            claim,
            parent,
        }: Step,
    ) -> usize {
        let old = self.entry_or_empty(at);
        let at = match at {
            Some(at) => {
                self.own.log.set(at, new);
                if old.form().is_note() && !new.form().is_note() {
                    self.recycle_note(old);
                }
                at
            }
            None => self.append(new),
        };
        if new != old {
            self.own.journal.record(at, old);
            self.account(parent, old, new);
        }
        if old.short() == Mode::N && new.short() != Mode::N {
            self.own.shorts.push(at);
        }
        match parent {
            Some(parent) => {
                self.own.claims[parent].has_children = true;
                self.own.claims[parent].has_keys |= claim.is_none();
            }
            None => self.own.has_roots |= claim.is_none(),
        }
        if let Some(claim) = claim.filter(|&claim| self.own.claims[claim].entry.is_none()) {
            self.activate(claim, at);
            self.own.heirs.retain(|&(_, heir)| heir != at);
        }
        at
    }

    /// Gives up the slot of a note that is no longer in the log.
    #[inline]
    pub(super) fn recycle_note(&mut self, note: Entry) {
        // SAFETY: the note owned its slot (C2), and nothing else refers to it now.
        self.own.local.recycle(self.env.table.reclaimer(), unsafe {
            note.slot().into_owned()
        });
    }
}

/// Tells a ticket at which depth of its target it would wait.
#[inline]
fn set_depth(asker: &mut Asker<'_, '_>, depth: usize) {
    if let Some(waiter) = asker
        .ticket
        .as_mut()
        .and_then(|ticket| ticket.waiter.as_mut())
    {
        waiter.depth = depth;
    }
}
