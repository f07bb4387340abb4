//! Copying a lock to a sibling, as splits and merges do, so that it lives as long as the original.

use super::Asker;
use super::acquire::{Blocked, Step};
use super::entry::Entry;
use super::held::Held;
use super::journal::Record;
use super::run::Run;
use crate::mode::{Gap, Mode};
use crate::table::{Address, Manner, Refusal, SlotId};

/// A copy that is held, and has yet to be confirmed or taken back.
pub(crate) struct Inherited {
    from: usize,
    /// The copy's position, and the entry that was there, unless nothing was copied.
    to: Option<(usize, Entry)>,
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
        let Some(original) = self.locate(from) else {
            return Ok(None);
        };
        let parent = self.parent_of(self.entry(original));
        let at = self.locate(to);
        let busy = Refusal::Conflict.into();
        let mode = with_copy(Entry::EMPTY, self.entry(original), map)
            .ok_or(busy)?
            .mode();
        if remove && (self.children(original).next().is_some() || self.entry(original).is_lossy()) {
            return Err(busy);
        }
        self.own.run = Run::NONE;
        if mode == Mode::N {
            return Ok(Some(Inherited {
                from: original,
                to: None,
                mode,
            }));
        }
        let old = self.entry_or_empty(at);
        let new = with_copy(old, self.entry(original), map).ok_or(busy)?;
        let context = self.context_of(parent);
        let mut asker = Asker::new(self.cache.number, Manner::First);
        let records = std::mem::take(&mut self.own.journal.records);
        let at = self.step(
            Step {
                at,
                new,
                claim: None,
                parent,
            },
            to,
            context,
            &mut asker,
        );
        self.own.journal.records = records;
        Ok(Some(Inherited {
            from: original,
            to: Some((at?, old)),
            mode,
        }))
    }

    pub(crate) fn disinherit(&mut self, inherited: &Inherited) {
        if let Some((at, old)) = inherited.to {
            self.own
                .changes
                .push((at, self.entry(at), self.entry(at).restored(old)));
            self.weaken_or_retain();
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
        self.catch_up(|step| (remove && step.at == Some(from)) || Some(step.new.slot()) == copy);
        if let Some((to, mut own)) = inherited.to {
            self.own.heirs.retain(|&(_, heir)| heir != to);
            if follows && own.is_empty() && !remove && self.entry(from).mode().gap() != Gap::N {
                self.own.heirs.push((from, to));
            }
            // Going back in time, wherever either entry changed, the copy was the join of both.
            let mut original = self.entry(from);
            let now = self.entry(to);
            let mut records = Vec::new();
            for record in self.own.journal.records.drain(..).rev() {
                match record {
                    Record::Change(at, earlier) if at == to => own = own.restored(earlier),
                    Record::Change(at, earlier) if at == from => {
                        original = original.restored(earlier);
                        records.push(record);
                    }
                    _ => {
                        records.push(record);
                        continue;
                    }
                }
                records.push(Record::Change(
                    to,
                    with_copy(own, original, map).unwrap_or(now),
                ));
            }
            records.reverse();
            self.own.journal.records = records;
        }
        if remove {
            self.own
                .changes
                .push((from, self.entry(from), Entry::EMPTY));
            self.weaken_or_retain();
        }
    }
}
