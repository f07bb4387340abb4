//! Escalation: the move from the table into notes, and what policies need to know to choose one.

use std::sync::Arc;

use super::acquire::{Blocked, Goal, Step};
use super::claim::Claim;
use super::entry::{Entry, Form};
use super::held::Held;
use super::journal::Record;
use super::run::Run;
use super::{Asker, Counter};
use crate::mode::Mode;
use crate::sync::Map;
use crate::table::{Manner, Node, NodeId, Refusal};

/// One transaction's lock on a resource that it has locked below.
pub(crate) struct Holding {
    pub node: Arc<Node>,
    pub mode: Mode,
    /// The mode that escalation would give it.
    pub escalated: Mode,
    /// Whether the word's counters include it.
    pub counted: bool,
    pub semi: bool,
    /// Its budgeted locks on children, and on all descendants.
    pub children: usize,
    pub descendants: usize,
}

impl Held<'_> {
    /// Turns the locks below an escalated entry, which was `before`, into notes.
    pub(super) fn absorb(&mut self, top: usize, before: Entry) {
        self.own.run = Run::NONE;
        let Some(root) = self
            .entry(top)
            .is_inner()
            .then(|| self.own.claims.at(top))
            .flatten()
        else {
            return;
        };
        let mut inside = Map::from_iter([(root, ())]);
        let mut taken = Vec::new();
        self.sweep(|held, at, parent, _, claim| {
            if parent.is_some_and(|parent| inside.contains_key(&parent)) {
                inside.extend(claim.map(|claim| (claim, ())));
                taken.extend((held.entry(at).form() != Form::Implied).then_some((at, parent)));
            }
        });
        self.cache.count(
            Counter::Escalations,
            usize::from(!taken.is_empty() || before != self.entry(top)),
        );
        let forget = self.own.implied + taken.len() > self.env.note_limit;
        let mut buffer = Vec::new();
        for &(at, parent) in taken.iter().rev() {
            let old = self.entry(at);
            let new = if forget && !old.is_inner() {
                self.unindex(at);
                Entry::EMPTY
            } else if old.form().is_note() {
                old.placed(old.slot(), Form::Implied)
            } else {
                self.flag_notes(parent.map(|parent| &*self.own.claims[parent].node));
                let name = self.slot(old).name(&mut buffer);
                let note = self.own.local.take(name).into_id();
                old.placed(note, Form::Implied)
            };
            self.own.log.set(at, new);
            self.account(parent, old, new);
            self.let_go(at, old, new);
        }
        if forget && !taken.is_empty() {
            // What was forgotten may be older than any savepoint, so no rollback may undo this.
            let coarse = self.entry(top).escalation();
            self.own.log.set(top, self.entry(top).made_lossy(coarse));
            for record in &mut self.own.journal.records {
                match record {
                    Record::Change(at, earlier) if *at == top && !earlier.is_empty() => {
                        *earlier = earlier.made_lossy(coarse)
                    }
                    _ => {}
                }
            }
            self.pop_holes();
        }
    }

    /// Escalates the transaction's locks under `node` if that needs no wait. With `semi`, the locks
    /// below stay where they are.
    pub(crate) fn try_escalate(&mut self, node: &Node, semi: bool) -> Result<(), Blocked> {
        self.catch_up(|_| false);
        let refused = Refusal::Conflict.into();
        let claim = self.own.claims.of(node.id()).ok_or(refused)?;
        let &Claim {
            entry: Some(at),
            parent,
            ..
        } = &self.own.claims[claim]
        else {
            return Err(refused);
        };
        let old = self.entry(at);
        let waits_here = |step: Step| {
            step.at == Some(at)
                || self
                    .own
                    .claims
                    .upwards(step.parent)
                    .any(|above| above == claim)
        };
        if self
            .own
            .pending
            .is_some_and(|pending| waits_here(pending.0))
            || (semi && old.escalation() != Mode::N && !old.is_semi())
        {
            return Err(refused);
        }
        let step = Step {
            at: Some(at),
            new: old.with_escalation(old.base().escalated(), semi),
            claim: Some(claim),
            parent,
        };
        let context = self.context_of(parent);
        let mut asker = Asker::new(self.cache.number, Manner::Polite);
        // A policy's choice is not the transaction's to undo.
        let records = std::mem::take(&mut self.own.journal.records);
        let granted = self.step(step, node.address(), context, &mut asker);
        self.own.journal.records = records;
        granted?;
        if semi {
            self.cache
                .count(Counter::SemiEscalations, usize::from(!old.is_semi()));
        } else {
            self.absorb(at, old);
        }
        Ok(())
    }

    /// Takes back the semi-escalation of `node`.
    pub(crate) fn undo_semi_escalation(&mut self, node: NodeId) {
        let Some(at) = self
            .own
            .claims
            .of(node)
            .and_then(|claim| self.own.claims[claim].entry)
        else {
            return;
        };
        self.catch_up(|step| step.at == Some(at));
        let old = self.entry(at);
        if old.is_semi() {
            self.own
                .changes
                .push((at, old, old.with_escalation(Mode::N, false)));
            self.weaken_or_retain();
        }
    }

    /// The transaction's locks on resources that it has locked below, parents first.
    pub(crate) fn holdings(&mut self) -> Vec<Holding> {
        self.catch_up(|_| false);
        let active = self.own.claims.active.clone();
        if !self.env.metered {
            active
                .iter()
                .for_each(|&claim| self.own.claims[claim].budgeted = 0);
            self.sweep(|held, at, parent, _, _| {
                let budgeted = usize::from(held.entry(at).is_budgeted());
                parent
                    .into_iter()
                    .for_each(|parent| held.own.claims[parent].budgeted += budgeted);
            });
        }
        let mut below = Map::default();
        let describe = |&claim| {
            let Claim {
                node,
                parent,
                entry,
                budgeted,
                ..
            } = &self.own.claims[claim];
            let entry = self.entry_or_empty(*entry);
            let descendants = budgeted + below.get(&claim).unwrap_or(&0);
            parent
                .iter()
                .for_each(|&parent| *below.entry(parent).or_default() += descendants);
            Holding {
                node: Arc::clone(node),
                mode: entry.mode(),
                escalated: entry.mode().join(entry.base().escalated()),
                counted: entry.form() == Form::Counted,
                semi: entry.is_semi(),
                children: *budgeted,
                descendants,
            }
        };
        let mut holdings: Vec<_> = active.iter().rev().map(describe).collect();
        holdings.reverse();
        holdings
    }

    /// The next file that the immortal transaction must escalate before `goal`, and the mode to
    /// take there first.
    pub(crate) fn next_file(&mut self, goal: Goal<'_>) -> Option<(Arc<Node>, Mode)> {
        let claims = &self.own.claims;
        if let Some(&file) = claims
            .active
            .iter()
            .rev()
            .find(|&&claim| claims[claim].budgeted > 0)
        {
            return Some((Arc::clone(&claims[file].node), Mode::N));
        }
        let needed = !self.modes(goal.address).1.includes(goal.mode);
        goal.address
            .parent
            .filter(|_| needed)
            .map(|parent| (Arc::clone(parent), goal.mode.intention()))
    }
}
