//! Copying a lock to a sibling, as splits and merges do, so that it lives as long as the original.

use super::ancestors::Located;
use super::entry::Entry;
use super::holder::Holder;
use super::lock::Locker;
use super::log::Position;
use super::requester::{Blocked, Requester, Terms};
use super::scope::Scope;
use super::{changes, lookup, raise};
use crate::key::Raw;
use crate::mode::{Gap, Mode};
use crate::table::{Address, Change, Manner, Refusal, SlotId};

/// A copy that is planned, then taken, and then confirmed or taken back, all in one visit.
pub(crate) struct Inherited {
    from: Position,
    /// It is `None` if there is nothing to copy.
    plan: Option<Plan>,
    /// The copy's position and the entry that was there, once it is taken.
    to: Option<(Position, Entry)>,
    pub mode: Mode,
}

#[derive(Clone, Copy)]
struct Plan {
    parent: Scope,
    hash: u32,
    at: Option<Position>,
    old: Entry,
    new: Entry,
}

/// `own` with the modes that `map` makes of the two durations of `original`.
fn with_copy(own: Entry, original: Entry, map: &dyn Fn(Mode) -> Option<Mode>) -> Option<Entry> {
    let copy = |mode| {
        // The ancestors' intention locks are those of the original.
        if mode == Mode::N {
            Some(mode)
        } else {
            map(mode).filter(|copy| mode.writes() || !copy.writes())
        }
    };
    let long = copy(
        original
            .long()
            .join(original.escalation().meet(original.long().escalated())),
    )?;
    let short = if original.short() == Mode::N {
        Mode::N
    } else {
        copy(original.mode())?
    };
    // The short part is kept even where the long one hides it, since a rollback may take that.
    Some(own.joined(long, false).with_short(own.short().join(short)))
}

impl Inherited {
    /// Works out what `map` makes of the lock on `from`, if there is one, for `to`.
    /// The queue of `to` is frozen, since the transaction may be in it with a mode that is now stale.
    pub(crate) fn plan(
        txn: &mut Locker<'_>,
        (from, to): (Address<'_>, Address<'_>),
        map: &dyn Fn(Mode) -> Option<Mode>,
        remove: bool,
    ) -> Result<Option<Inherited>, Blocked> {
        // Logging a grant takes its budget, and whether a bystander is visited depends on history.
        if let Some(waiter) = txn.pending().and_then(|_| txn.shared().desk.get()) {
            let held = lookup::modes(txn, from).0;
            let is_concerned = held != Mode::N && (remove || map(held) != Some(Mode::N));
            if !is_concerned && !waiter.is_for(&from.path()) {
                return Ok(None);
            }
        }
        txn.catch_up(|_| false);
        let Located {
            above: parent, at, ..
        } = txn.locate(&from);
        let Some(from) = at else { return Ok(None) };
        let original = txn.entry(from);
        let busy = Blocked::from(Refusal::Conflict);
        let mode = with_copy(Entry::EMPTY, original, map).ok_or(busy)?.mode();
        let has_children =
            remove && original.is_inner() && txn.ledger.families().0.of(from).is_some();
        if has_children || (remove && original.is_lossy()) {
            return Err(busy);
        }
        let mut plan = None;
        if mode != Mode::N {
            let hash = to.hash(txn.site().table.hashing());
            let at = txn.find(parent, to.key, hash);
            let old = txn.entry_or_empty(at);
            let new = with_copy(old, original, map).ok_or(busy)?;
            plan = Some(Plan {
                parent,
                hash,
                at,
                old,
                new,
            });
        }
        Ok(Some(Inherited {
            from,
            plan,
            to: None,
            mode,
        }))
    }

    /// What taking it changes in the table, if anything.
    pub(crate) fn change(&self) -> Option<Change> {
        let Plan {
            parent, old, new, ..
        } = self.plan?;
        let is_published = !parent.context().form(old, new.mode()).is_note();
        let from = old.published();
        (is_published && from != new.mode()).then(|| Change::mode(from, new.mode()))
    }

    /// Takes the copy on the sibling with this key. It never waits.
    pub(crate) fn take(&mut self, txn: &mut Locker<'_>, key: Raw<'_>) -> Result<(), Blocked> {
        let Some(plan) = self.plan else { return Ok(()) };
        let at = txn.persist(&mut Terms::of(Manner::First), |txn| match plan.at {
            Some(at) => raise::raise_to(txn, at, plan.new, plan.parent).map(|()| at),
            None => txn.take_anyhow(plan.parent, key, plan.hash, plan.new),
        })?;
        self.to = Some((at, plan.old));
        Ok(())
    }

    /// Leaves the entry as it was, in its form too, so that a wait which began from it goes on.
    pub(crate) fn take_back(&self, holder: &mut Holder<'_>) {
        if let Some((at, old)) = self.to {
            let now = match old.form().is_note() {
                true => holder.hidden(at, old.form(), &mut Vec::new()),
                false => holder.entry(at),
            };
            changes::weaken(holder, at, now.restored(old));
        }
    }

    /// Gives the copy the original's history, and with `remove` releases the original. If the
    /// copy `follows`, it is weakened along with the original's gap. `frozen` is the slot of `to`
    /// if it has a queue.
    pub(crate) fn confirm(
        &self,
        txn: &mut Requester<'_>,
        map: &dyn Fn(Mode) -> Option<Mode>,
        remove: bool,
        follows: bool,
        frozen: Option<SlotId>,
    ) {
        let from = self.from;
        // A wait for either entry would outlast the entry that it was planned from.
        let copy = self.to.and(frozen);
        txn.catch_up(|pending| {
            (remove && pending.at == Some(from)) || Some(pending.record.entry.slot()) == copy
        });
        if let Some((to, own)) = self.to {
            let original = txn.entry(from);
            txn.ledger.detach(to);
            if follows && own.is_empty() && !remove && original.mode().gap() != Gap::N {
                txn.ledger.attach(from, to);
            }
            let now = txn.entry(to);
            let combine = |own, original| with_copy(own, original, map).unwrap_or(now);
            let len = txn.ledger.len();
            (txn.ledger.journal()).inherit(len, (to, own), (from, original), combine);
        }
        if remove {
            changes::weaken(txn, from, Entry::EMPTY);
        }
        if txn.pending().is_none() && !txn.ledger.has_request() {
            txn.ledger.tidy();
        }
    }
}
