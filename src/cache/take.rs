//! Taking a lock when the usual steps of `lock.rs` have declined: below something that hides it, by a
//! bound handle, or with others in the way.
//!
//! As there, nothing waits: a step that cannot go on returns `None` and keeps the reason.

use std::ops::ControlFlow::{self, Break, Continue};

use super::Asker;
use super::ancestors::Place;
use super::entry::{Entry, Form};
use super::held::{Blocked, Held, Pending};
use super::log::{Position, Record, Room};
use super::scope::Contexts;
use super::shared::Counter;
use crate::key::Raw;
use crate::mode::Mode;
use crate::table::{
    Anchor, Change, Coverer, Covering, Fate, Found, Insertion, NO_POSITION, Name, Node, Refusal,
    SlotId,
};

impl Held<'_> {
    /// As `take`, below a cover or a coarse lock.
    #[inline(never)]
    pub(super) fn take_hidden<'k>(
        &mut self,
        parent: Place,
        key: impl Into<Raw<'k>> + Copy,
        hash: u32,
        request: Entry,
        asker: &mut Asker<'_, '_>,
    ) -> Option<Position> {
        match self.take_privately(parent, key.into(), hash, request, asker) {
            Break(taken) => taken,
            Continue(()) => self.take_in_table(parent, key, hash, request, asker),
        }
    }

    /// As `take`, for a lock that belongs in the table, whatever is in the way.
    #[inline(never)]
    pub(super) fn take_in_table<'k>(
        &mut self,
        parent: Place,
        key: impl Into<Raw<'k>> + Copy,
        hash: u32,
        request: Entry,
        asker: &mut Asker<'_, '_>,
    ) -> Option<Position> {
        let key = key.into();
        let name = self.name(parent, key, hash);
        let position = self.own.ledger.len();
        let entry = match self.table().insert(name, request.mode(), position) {
            Insertion::Inserted(slot) if position < NO_POSITION => request.inserted(slot),
            Insertion::Inserted(slot) => request.placed(slot, Form::Counted),
            Insertion::Raced => return self.stop(Blocked::Raced),
            Insertion::Found(found) => return self.take_found(parent, name, found, request, asker),
        };
        Some(self.log(parent, hash, entry))
    }

    /// Strengthens the transaction's lock on a slot that is in the table, or joins its holders.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn take_found(
        &mut self,
        parent: Place,
        name: Name<'_>,
        found: Found<'_>,
        request: Entry,
        asker: &mut Asker<'_, '_>,
    ) -> Option<Position> {
        let Name { key, hash, .. } = name;
        if let Some(at) = self.own_entry(parent, || key, hash, found.slot.id(), found.position) {
            return self.strengthen(at, parent, request, asker);
        }
        let placed = |in_cell| request.placed(found.slot.id(), Form::published(in_cell));
        match self.table().join_anyhow(found, name, request.mode(), asker) {
            Ok(in_cell) => Some(self.log(parent, hash, placed(in_cell))),
            Err(refusal) => self.refused(refusal, None, self.record(parent, hash, placed(false))),
        }
    }

    /// Takes or strengthens a lock below a cover or a coarse lock, unless it is a first lock that
    /// belongs in the table. A note past the limit is forgotten, and its implier must then stay.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn take_privately(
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
            .context()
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
        let slot = self
            .own
            .local
            .pool
            .take_note(Name::of_note(key, hash))
            .into_id();
        self.count_note(parent);
        Break(Some(self.log(parent, hash, request.placed(slot, form))))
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
    #[inline(never)]
    pub(super) fn take_bound(
        &mut self,
        parent: Place,
        node: &Node,
        anchor: &Anchor,
        request: Entry,
        asker: &mut Asker<'_, '_>,
    ) -> Option<Position> {
        let hash = node.hash;
        if let Some(known) = self.own.ledger.recall(anchor.id()) {
            return self.strengthen(self.scope(known).at, parent, request, asker);
        }
        if self.scope(parent).context().hides() {
            let key = node.key.raw();
            let asker = &mut *asker;
            if let Break(taken) =
                self.apart(move |held| held.take_privately(parent, key, hash, request, asker))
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
        let mode = request.mode();
        let placed = |in_cell| request.placed(anchor.slot, Form::published(in_cell));
        let counted = placed(false);
        let entry = if !request.is_inner() && !Mode::IX.includes(mode) {
            self.table().hold(anchor, mode, asker).map(placed)
        } else if anchor.granularity(self.scope(parent).is_dynamic()).1
            && self.cover(anchor, Change::mode(Mode::N, mode))
        {
            Ok(counted.with_cover(true))
        } else {
            self.table().intend(anchor, mode, asker).map(placed)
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
            turn: self.turn_to_cover(),
        };
        // SAFETY: the caller's handle or entry keeps it (S2).
        let covering = self
            .table()
            .cover(unsafe { anchor.slot.get() }, anchor, change, by);
        if covering == Covering::Taken {
            self.cache.count(Counter::Covers, 1);
            self.own.venture.hear_of_new(self.cache.turn());
        } else if covering == Covering::Resumed {
            self.own.venture.hear_of_resumed();
        }
        covering != Covering::Refused
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn turn_to_cover(&self) -> u64 {
        self.own.venture.turn(self.cache.turn())
    }

    /// Hears of a first lock that stays private, before it is logged.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn count_note(&mut self, parent: Place) {
        self.env.noted.add(self.scope(parent).hash);
        self.cache.count(Counter::Noted, 1);
        self.own.local.forecast.hear_of(Fate::Noted);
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
    pub(super) fn log(&mut self, parent: Place, hash: u32, entry: Entry) -> Position {
        self.append(self.record(parent, hash, entry))
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn log_in(
        &mut self,
        room: Room,
        parent: Place,
        hash: u32,
        entry: Entry,
    ) -> Position {
        let record = self.record(parent, hash, entry);
        self.own.ledger.append_in(room, record)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn name<'k>(&self, parent: Place, key: Raw<'k>, hash: u32) -> Name<'k> {
        Name {
            parent: self.scope(parent).slot,
            key,
            hash,
        }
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
            self.own.has_waited = true;
        }
        self.stop(refusal.map_or(Blocked::Raced, Blocked::Refused))
    }
}
