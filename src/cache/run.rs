//! The fast path: a *run* of first-time long locks on children of one parent.
//!
//! Everything that could stop such a lock (log space, budget, policy limits, the note limit) is
//! worked out once, as the length to which the log may grow. A lock then only takes its slot and
//! appends its entry. The counts and undo records for a run are *settled* by whoever next enters
//! the cache in any other way.

use std::sync::Arc;

use super::Counter;
use super::acquire::{Goal, Kind, form_for};
use super::claim::{Claim, Context};
use super::entry::{Entry, Form};
use super::held::Held;
use super::standby::Standby;
use crate::key::Key;
use crate::mode::Mode;
use crate::sync::Ordering::Relaxed;
use crate::table::{Change, Name, Node, NodeId};

/// Hierarchies deeper than this always take the general path to a new parent.
const SHORTCUT_DEPTH: usize = 8;

/// The modes that need no more than IS, and than IX, on the parent, as sets of codes.
const READS: u32 = codes(false);
const READS_AND_WRITES: u32 = codes(true);

const fn codes(writes: bool) -> u32 {
    let mut set = 0;
    let mut at = 1;
    while at < Mode::ALL.len() {
        set |= ((writes || !Mode::ALL[at].writes()) as u32) << Mode::ALL[at].code();
        at += 1;
    }
    set
}

#[derive(Clone, Copy)]
pub(super) struct Run {
    parent: NodeId,
    claim: usize,
    /// The codes of the modes that may join the run.
    modes: u32,
    /// An entry in the run's form, without its slot and mode.
    template: Entry,
    /// Entries from here on are not settled, while `limit` is not 0.
    start: usize,
    limit: usize,
}

impl Run {
    pub(super) const NONE: Run = Run {
        parent: NodeId::ROOT,
        claim: 0,
        modes: 0,
        template: Entry::EMPTY,
        start: 0,
        limit: 0,
    };

    /// The parent's claim, if there is a run.
    pub(super) fn claim(&self) -> Option<usize> {
        (self.modes != 0).then_some(self.claim)
    }

    #[inline]
    pub(super) fn is_under(&self, parent: &Node) -> bool {
        self.parent == parent.id()
    }

    #[inline]
    fn accepts(&self, parent: &Node, mode: Mode) -> bool {
        self.is_under(parent) && self.modes >> mode.code() & 1 != 0
    }
}

impl Held<'_> {
    /// Adds a lock to the run, if neither the transaction nor, unless it is noted, anyone else holds
    /// the child. Otherwise it changes nothing. With `LEAN` it also gives up sooner than call anything.
    #[inline(always)]
    pub(crate) fn extend_run<const LEAN: bool>(
        &mut self,
        parent: &Node,
        key: Key<'_>,
        mode: Mode,
    ) -> bool {
        let name = Name {
            parent: parent.id(),
            key,
        };
        let own: &mut super::Private = self.own;
        if !own.run.accepts(parent, mode)
            || own.log.len() >= own.run.limit
            || self.cache.is_alerted(u32::MAX)
        {
            return false;
        }
        if LEAN && !own.local.has_spare_for(name) {
            return false;
        }
        let slot = if own.run.template.form().is_note() {
            if !own.index.admit(self.env.table.hashing().private(name)) {
                return false;
            }
            own.local.take(name).into_id()
        } else {
            let Some(slot) =
                self.env
                    .table
                    .acquire_fresh::<LEAN>(&mut own.local, name, parent.hash, mode)
            else {
                return false;
            };
            slot
        };
        own.log
            .push(&self.cache.log, own.run.template.filled(slot, mode));
        true
    }

    /// Brings the cache's bookkeeping up to date, for any use other than extending the run.
    #[inline(always)]
    pub(super) fn settle(&mut self) {
        if self.own.standby != Standby::Off {
            self.leave_standby();
        }
        if self.own.run.limit != 0 {
            self.settle_run();
        }
    }

    /// Stops the run growing. Returns how many locks it has gained, and whether they are notes.
    #[inline]
    pub(super) fn stop_run(&mut self) -> (usize, bool) {
        let taken = self.own.log.len() - self.own.run.start;
        let noted = self.own.run.template.form().is_note();
        self.own.run.limit = 0;
        // Relaxed: statistics.
        self.cache.unsettled.store(u64::MAX, Relaxed);
        self.cache.count(Counter::Locks, taken);
        if noted {
            self.cache.count(Counter::Noted, taken);
        }
        (taken, noted)
    }

    fn settle_run(&mut self) {
        let (taken, noted) = self.stop_run();
        let own: &mut super::Private = self.own;
        let Run {
            start,
            claim,
            template,
            ..
        } = own.run;
        let end = own.log.len();
        if noted {
            own.index.admitted(start, end);
        }
        if template.form() == Form::Implied {
            own.implied += taken;
        } else if self.env.metered {
            own.credit -= taken as u64;
            own.budgeted += taken;
            own.claims[claim].budgeted += taken;
        }
        if !own.journal.records.is_empty() {
            (start..end).for_each(|at| own.journal.record(at, Entry::EMPTY));
        }
    }

    /// Lets a settled run grow again, as far as nothing needs checking.
    #[inline]
    pub(super) fn resume_run(&mut self) {
        let env = self.env;
        let own: &mut super::Private = self.own;
        let room = match own.run.template.form() {
            Form::Implied => env.note_limit.saturating_sub(own.implied),
            _ if env.metered => (own.credit as usize)
                .min(env.transaction_limit.saturating_sub(own.budgeted))
                .min(
                    env.file_limit
                        .saturating_sub(own.claims[own.run.claim].budgeted),
                ),
            _ => usize::MAX,
        };
        own.run.start = own.log.len();
        own.run.limit = own.log.len().saturating_add(room).min(own.log.capacity());
        // Relaxed: statistics.
        self.cache.unsettled.store(
            (own.run.start as u64) << 1 | u64::from(own.run.template.form().is_note()),
            Relaxed,
        );
    }

    /// Lets the last transaction's run serve this one, which holds `intention` on the parent.
    #[inline]
    pub(super) fn restart_run(&mut self, intention: Mode) {
        self.own.run.modes = if intention == Mode::IX {
            READS_AND_WRITES
        } else {
            READS
        };
        if self.own.run.template.form().is_note() {
            self.own.index.use_filter();
        }
        self.resume_run();
    }

    /// Starts a run under a claim whose entry and ancestors are in place.
    #[inline]
    pub(super) fn start_run(&mut self, claim: usize, context: Context) {
        let Claim {
            entry,
            node,
            has_children,
            has_keys,
            ..
        } = &mut self.own.claims[claim];
        *has_keys = true;
        let parent = node.id();
        let had_children = std::mem::replace(has_children, true);
        let long = entry.map_or(Mode::N, |at| self.own.log.get(at).long());
        let form = form_for(Entry::EMPTY, Mode::S, context);
        // Under a lock that implies only reads, a write may have to upgrade a note.
        let modes = match long.includes(Mode::IX) && context.implied.node() != Mode::S {
            true => READS_AND_WRITES,
            false if long.includes(Mode::IS) => READS,
            false => 0,
        };
        self.own.run = Run {
            parent,
            claim,
            modes,
            template: Entry::template(form),
            start: 0,
            limit: 0,
        };
        if form.is_note() {
            self.flag_notes(Some(&self.own.claims[claim].node));
            self.own.index.use_filter();
            if had_children {
                self.fill_filter();
            }
        }
        self.resume_run();
    }

    /// Takes a long lock as part of a run, after whatever intention locks are quick to take.
    /// If it returns false, the general path carries on from the locks that it did take.
    #[inline]
    pub(crate) fn shortcut(&mut self, goal: &Goal<'_>) -> bool {
        let mode = goal.mode;
        if mode == Mode::N || goal.kind != Kind::Long || self.cache.is_alerted(u32::MAX) {
            return false;
        }
        if let Some(node) = goal.address.claimed_for(mode) {
            return !self.env.metered && self.intend_directly(node, mode);
        }
        let Some(parent) = goal.address.parent else {
            return false;
        };
        // Without credit, the general path must see to the budget before any intention lock.
        if self.env.metered && self.own.credit == 0 && self.own.run.template.form() != Form::Implied
        {
            return false;
        }
        if self.own.run.accepts(parent, mode) {
            self.resume_run();
        } else if !self.reach(parent, mode.intention()) {
            return false;
        }
        let taken = self.extend_run::<false>(parent, goal.address.key, mode);
        if !taken {
            self.settle();
        }
        taken
    }

    /// Takes an intention lock that was asked for on a node itself.
    fn intend_directly(&mut self, node: &Arc<Node>, mode: Mode) -> bool {
        let Some(claim) = self.own.claims.of(node.id()) else {
            return false;
        };
        let old = self.entry_or_empty(self.own.claims[claim].entry);
        let Some(at) = self
            .reach(node, mode)
            .then(|| self.own.claims[claim].entry)
            .flatten()
        else {
            return false;
        };
        let asked = old.joined_directly(mode, false).made_inner();
        self.own.log.set(
            at,
            asked.placed(self.entry(at).slot(), self.entry(at).form()),
        );
        true
    }

    /// Starts a run under `parent`, if each ancestor is held already, hot, or under a cover.
    #[inline]
    fn reach(&mut self, parent: &Arc<Node>, intention: Mode) -> bool {
        let Some(last) = self.own.claims.of(parent.id()) else {
            return false;
        };
        let mut chain = [0; SHORTCUT_DEPTH];
        let mut depth = 0;
        for claim in self.own.claims.upwards(Some(last)) {
            let Some(link) = chain.get_mut(depth) else {
                return false;
            };
            (*link, depth) = (claim, depth + 1);
        }
        let mut context = Context::default();
        let mut dynamic = self.env.dynamic;
        for &claim in chain[..depth].iter().rev() {
            let may_cover;
            (dynamic, may_cover) = self.own.claims[claim].node.granularity(dynamic);
            let entry = self.own.claims[claim].entry;
            match entry {
                None if context.implied == Mode::N
                    && self.first_intention(claim, intention, context.covered, may_cover) =>
                {
                    context.covered |= self.own.claims[claim].cover.is_held;
                }
                Some(at)
                    if self.entry(at).long().includes(intention)
                        || self.strengthen_cell(claim, at) =>
                {
                    context = self.context_below(claim, context);
                }
                _ => return false,
            }
        }
        self.start_run(last, context);
        true
    }

    /// Takes the transaction's first lock on an ancestor: as a note, past its own cover, or in a cell.
    #[inline]
    fn first_intention(
        &mut self,
        claim: usize,
        intention: Mode,
        covered: bool,
        may_cover: bool,
    ) -> bool {
        let Claim {
            parent,
            cover,
            node,
            ..
        } = &self.own.claims[claim];
        let parent = *parent;
        let pinned = self.pinned(&self.own.claims[claim]);
        // The resource may have been locked by key already.
        if self.own.log.is_full()
            || parent.map_or(self.own.has_roots, |parent| {
                self.own.claims[parent].has_keys
            })
        {
            return false;
        }
        let first = Change::mode(Mode::N, intention);
        let (slot, form) = match pinned {
            _ if covered => {
                self.flag_notes(node.parent.as_deref());
                self.cache.count(Counter::Noted, 1);
                (
                    self.own.local.take(node.address().name()).into_id(),
                    Form::Covered,
                )
            }
            Some(slot) if cover.is_held && may_cover && slot.enter_own_cover(intention) => {
                (slot.id(), Form::Counted)
            }
            Some(slot)
                if !cover.is_held
                    && (!may_cover || cover.is_resting())
                    && self.fill_cell(claim, None, slot, first) =>
            {
                (slot.id(), Form::Cell)
            }
            _ => return false,
        };
        if !covered && may_cover {
            self.own.claims[claim].cover.pass();
        }
        let at = self.append(
            Entry::EMPTY
                .with_long(intention)
                .made_inner()
                .placed(slot, form),
        );
        self.own.journal.record(at, Entry::EMPTY);
        self.activate(claim, at);
        if let Some(parent) = parent {
            self.own.claims[parent].has_children = true;
        }
        true
    }

    /// Turns a long IS in a cell into IX.
    fn strengthen_cell(&mut self, claim: usize, at: usize) -> bool {
        let old = self.entry(at);
        let cell = self.own.claims[claim].cell;
        let done = old.form() == Form::Cell
            && old.long() == Mode::IS
            && self.fill_cell(
                claim,
                Some(cell),
                self.slot(old),
                Change::mode(old.mode(), Mode::IX),
            );
        if done {
            self.rewrite(at, old.with_long(Mode::IX));
        }
        done
    }
}
