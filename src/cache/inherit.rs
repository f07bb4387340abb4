//! Copying a lock to a sibling, as splits and merges do, so that it lives as long as the original.

use super::entry::Entry;
use super::held::Held;
use super::locate::Located;
use super::log::Position;
use super::terms::Blocked;
use crate::mode::{Gap, Mode};
use crate::table::{Address, Manner, Refusal, SlotId};

/// A copy that is held, and has yet to be confirmed or taken back.
pub(crate) struct Inherited {
    from: Position,
    /// The copy's position, and the entry that was there, unless nothing was copied.
    to: Option<(Position, Entry)>,
    pub mode: Mode,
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

impl Held<'_> {
    /// Takes on `to` what `map` makes of the lock on `from`, if there is one. It never waits.
    /// The queue of `to` is frozen, since the transaction may be in it with a mode that is now stale.
    pub(crate) fn inherit(
        &mut self,
        (from, to): (Address<'_>, Address<'_>),
        map: &dyn Fn(Mode) -> Option<Mode>,
        remove: bool,
    ) -> Result<Option<Inherited>, Blocked> {
        self.catch_up(|_| false);
        let Located {
            above: parent,
            at: Some(from),
            ..
        } = self.locate(&from)
        else {
            return Ok(None);
        };
        let original = self.entry(from);
        let busy = Blocked::from(Refusal::Conflict);
        let mode = with_copy(Entry::EMPTY, original, map).ok_or(busy)?.mode();
        let has_children =
            remove && original.is_inner() && self.own.ledger.families().0.of(from).is_some();
        if has_children || (remove && original.is_lossy()) {
            return Err(busy);
        }
        if mode == Mode::N {
            return Ok(Some(Inherited {
                from,
                to: None,
                mode,
            }));
        }
        let salt = to.salt(self.env.table.hashing());
        let hash = self.env.table.hashing().of(salt, to.key);
        let parent = self.announce(parent, salt);
        let at = self.find(parent, to.key, hash);
        let old = self.entry_or_empty(at);
        let new = with_copy(old, original, map).ok_or(busy)?;
        let at = self.persist_as(Manner::First, |held| match at {
            Some(at) => held.raise(at, new, parent.context()).map(|()| at),
            None => held.take_anyhow(parent, to.key, hash, new),
        });
        Ok(Some(Inherited {
            from,
            to: Some((at?, old)),
            mode,
        }))
    }

    pub(crate) fn disinherit(&mut self, inherited: &Inherited) {
        if let Some((at, old)) = inherited.to {
            // A note that the copy published stays so, and a wait that began from the note is stale.
            self.catch_up(|pending| old.form().is_note() && pending.at == Some(at));
            self.own.changes.push((at, self.entry(at).restored(old)));
            self.weaken(false);
        }
    }

    /// Gives the copy the original's history, and with `remove` releases the original. If the
    /// copy `follows`, it is weakened along with the original's gap. `frozen` is the slot of `to`
    /// if it has a queue.
    pub(crate) fn confirm(
        &mut self,
        inherited: &Inherited,
        map: &dyn Fn(Mode) -> Option<Mode>,
        remove: bool,
        follows: bool,
        frozen: Option<SlotId>,
    ) {
        let from = inherited.from;
        // A wait for either entry would outlast the entry that it was planned from.
        let copy = inherited.to.and(frozen);
        self.catch_up(|pending| {
            (remove && pending.at == Some(from)) || Some(pending.record.entry.slot()) == copy
        });
        if let Some((to, own)) = inherited.to {
            let original = self.entry(from);
            self.own.copies.detach(to);
            if follows && own.is_empty() && !remove && original.mode().gap() != Gap::N {
                self.own.copies.add(from, to);
            }
            let now = self.entry(to);
            let combine = |own, original| with_copy(own, original, map).unwrap_or(now);
            self.own
                .journal
                .inherit(self.own.ledger.len(), (to, own), (from, original), combine);
        }
        if remove {
            self.own.changes.push((from, Entry::EMPTY));
            self.weaken(false);
        }
        if self.own.pending.is_none() && self.own.journal.request().is_none() {
            self.tidy();
        }
    }
}
