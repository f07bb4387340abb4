//! Taking a lock, from top to bottom.
//!
//! [`Held::lock`] sees to the budget, finds the scope of the parent, and takes the resource there.
//! The scope is remembered from an earlier lock, or comes of taking each ancestor in the same way.
//! `take.rs` goes on where these steps decline, and `raise.rs` strengthens a lock that is held.
//!
//! Nothing here waits. A step that cannot go on returns `None` and keeps the reason. An attempt can
//! be repeated, since steps that were taken already change nothing.
//!
//! The long steps are inlined only in optimised builds, since others would be slow to compile.

use arrayvec::ArrayVec;

use super::Asker;
use super::ancestors::{Hook, Place};
use super::entry::{Entry, Form};
use super::held::{Blocked, Held};
use super::log::{Position, Record, Room};
use super::scope::Scope;
use crate::key::Raw;
use crate::mode::Mode;
use crate::sync::{SMALL, aside};
use crate::table::{Address, Anchor, Change, Declined, Found, Homeless, Lead, Name, Node, SlotId};

/// The most ancestors of a handle that a plain descent has room for.
const NEAR: usize = if SMALL { 2 } else { 16 };

impl<'a> Held<'a> {
    /// Takes as much of a lock and its intention locks as can be had now. `heard` says that the
    /// escalation policy has had its say.
    #[inline(never)]
    pub(super) fn lock(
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
            Some((node, anchor)) => self.take_bound(parent, node, anchor, request, asker),
            None => {
                let hash = self.hash_below(parent, address.key);
                self.take(parent, address.key, hash, request, asker)
            }
        }
        .map(drop)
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
            Some(base) => match self.recall(base, mode, short) {
                Some(recalled) => recalled,
                None => self.descend::<false>(base, mode, short, asker)?,
            },
            None => Place::ROOT,
        };
        for (turn, key) in address.between().enumerate() {
            asker.waits_at(|| depth() + turn + 1);
            let hash = self.hash_below(place, key);
            place = self.intend_keyed(place, key, hash, Entry::intention(mode, short), asker)?;
        }
        asker.waits_at(|| address.depth());
        Some(place)
    }

    /// The scope of a handle, if it has the intention locks for a request below it.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn recall(&self, node: &Node, mode: Mode, short: bool) -> Option<Place> {
        let place = self.own.ledger.recall(node.id())?;
        self.scope(place).allows(mode, short).then_some(place)
    }

    /// As `recall`, for a long lock below a numbered child of the handle.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn recall_page(&mut self, node: &Node, page: u64, mode: Mode) -> Option<Place> {
        let place = self.own.ledger.ancestors().find_page(node.id(), page)?;
        self.scope(place).allows(mode, false).then_some(place)
    }

    /// Takes the intention locks for `mode` on a handle and on those of its ancestors that lack one.
    /// `IN_LANES` says what to expect, and changes only the cost.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn descend<const IN_LANES: bool>(
        &mut self,
        base: &Node,
        mode: Mode,
        short: bool,
        asker: &mut Asker<'_, '_>,
    ) -> Option<Place> {
        let intention = Entry::intention(mode, short);
        let mut below = ArrayVec::<_, NEAR>::new();
        let mut node = base;
        while let Some(parent) = node.parent() {
            if below.try_push(node).is_err() {
                return self.descend_far(base, mode, short, asker);
            }
            node = parent;
        }
        let mut above = Place::ROOT;
        loop {
            let found = node
                .anchor()
                .map(|anchor| (anchor, self.own.ledger.ancestors().find(anchor.id())));
            let plainly = match found {
                Some((_, Ok(held))) if self.scope(held).allows(mode, short) => Some(held),
                Some((anchor, Ok(weaker))) => {
                    asker.waits_at(|| node.depth);
                    aside();
                    Some(self.intend_again(above, weaker, anchor, intention, asker)?)
                }
                Some((anchor, Err(free))) => {
                    self.intend_new::<IN_LANES>(above, (node, anchor), free, intention)
                }
                _ => None,
            };
            above = match plainly {
                Some(place) => place,
                None => {
                    aside();
                    self.intend_anyhow(above, node, intention, asker)?
                }
            };
            let Some(next) = below.pop() else {
                return Some(above);
            };
            node = next;
        }
    }

    #[cold]
    fn descend_far(
        &mut self,
        base: &Node,
        mode: Mode,
        short: bool,
        asker: &mut Asker<'_, '_>,
    ) -> Option<Place> {
        let (known, missing) = base
            .address_of(Raw::Natural(0))
            .ancestors_below(|node| self.recall(node, mode, short));
        let intend =
            |above, node| self.intend_anyhow(above, node, Entry::intention(mode, short), asker);
        missing
            .into_iter()
            .rev()
            .try_fold(known.unwrap_or(Place::ROOT), intend)
    }

    /// Takes the intention lock on one ancestor, and remembers its scope if it is bound.
    #[inline(never)]
    fn intend_anyhow(
        &mut self,
        above: Place,
        node: &Node,
        intention: Entry,
        asker: &mut Asker<'_, '_>,
    ) -> Option<Place> {
        asker.waits_at(|| node.depth);
        let Some(anchor) = node.anchor().or_else(|| self.count_use(node)) else {
            return self.intend_keyed(above, node.key.raw(), node.hash, intention, asker);
        };
        if let Err(free) = self.own.ledger.ancestors().find(anchor.id()) {
            let intention = intention.as_intention();
            if let Some(place) = self.intend_new::<false>(above, (node, anchor), free, intention) {
                return Some(place);
            }
        }
        let at = self.take_bound(above, node, anchor, intention, asker)?;
        Some(self.remember(above, at, anchor))
    }

    /// Strengthens the intention lock on a bound handle whose scope is remembered.
    #[inline(never)]
    fn intend_again(
        &mut self,
        above: Place,
        weaker: Place,
        anchor: &Anchor,
        intention: Entry,
        asker: &mut Asker<'_, '_>,
    ) -> Option<Place> {
        let at = self.scope(weaker).at;
        let old = self.entry(at);
        let writing = Entry::intention(Mode::X, false);
        // Apart, so that the usual entries are constants.
        match old.as_reading_cell().filter(|_| intention == writing) {
            Some(old) => self.strengthen_from(at, old, above, writing, asker),
            None => self.apart(move |held| held.strengthen(at, above, intention, asker)),
        }?;
        Some(self.remember(above, at, anchor))
    }

    /// Keeps the scope of an ancestor that has an anchor.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn remember(&mut self, above: Place, at: Position, anchor: &Anchor) -> Place {
        let above = self.scope(above);
        let dynamic = anchor.granularity(above.is_dynamic()).0;
        let scope = above
            .below(at, self.entry(at), anchor.hash)
            .with_dynamic(dynamic);
        self.own.ledger.ancestors().renew(anchor.id(), scope)
    }

    /// Takes a first intention lock on a bound handle, if nothing is in the way. With `IN_LANE` it
    /// declines unless plain stores to the cache's lane are enough.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn intend_new<const IN_LANE: bool>(
        &mut self,
        above: Place,
        (node, anchor): (&Node, &Anchor),
        free: Hook,
        intention: Entry,
    ) -> Option<Place> {
        let scope = *self.scope(above);
        if IN_LANE && (scope.is_dynamic() || scope.context().hides() || anchor.has_granularity()) {
            aside();
            return None;
        }
        let slot = anchor.slot;
        let room = (self.own.ledger.room_for(slot, anchor.origin())?, free);
        let change = Change::mode(Mode::N, intention.intended());
        // Each branch logs for itself, so that its form is a constant.
        if IN_LANE {
            self.table()
                .intend_in_lane(slot, anchor, change.to)
                .then_some(())?;
            let scope = *self.scope(above);
            return Some(self.log_ancestor(
                room,
                scope,
                anchor,
                intention,
                (anchor.slot, Form::Cell),
            ));
        }
        let (dynamic, may_cover) = anchor.granularity(scope.is_dynamic());
        let scope = scope.with_dynamic(dynamic);
        let by = self.cache.number;
        if scope.context().hides() {
            let note = self.slot_for_note(above, node.key.raw(), anchor.hash)?;
            Some(self.log_ancestor(room, scope, anchor, intention, (note, Form::Covered)))
        } else if may_cover && self.table().resume_cover(anchor, change, by) {
            self.own.venture.hear_of_resumed();
            let cover = intention.with_cover(true);
            Some(self.log_ancestor(room, scope, anchor, cover, (slot, Form::Counted)))
        } else if !may_cover || anchor.is_resting(self.turn_to_cover()) {
            let form = Form::published(self.table().intend_plainly(anchor, change.to)?);
            Some(self.log_ancestor(room, scope, anchor, intention, (slot, form)))
        } else {
            None
        }
    }

    /// Logs a first lock on a bound handle, and remembers its scope.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn log_ancestor(
        &mut self,
        (room, free): (Room, Hook),
        above: Scope,
        anchor: &Anchor,
        entry: Entry,
        (slot, form): (SlotId, Form),
    ) -> Place {
        let hash = anchor.hash;
        let record = Record {
            entry: entry.placed(slot, form),
            parent: above.at,
            hash,
        };
        let at = self.own.ledger.append_in(room, record);
        let scope = above.below_slot(at, slot, entry, hash);
        self.own.ledger.ancestors().keep(free, anchor.id(), scope)
    }

    /// Takes the intention lock on an ancestor that has no bound handle.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn intend_keyed(
        &mut self,
        above: Place,
        key: Raw<'_>,
        hash: u32,
        intention: Entry,
        asker: &mut Asker<'_, '_>,
    ) -> Option<Place> {
        match key {
            Raw::Natural(number) if intention.is_only_long() => {
                self.intend_hashed(above, number, hash, intention.as_long_intention(), asker)
            }
            _ => self.apart(move |held| {
                held.take(above, key, hash, intention, asker)
                    .map(|at| held.pass(above, at))
            }),
        }
    }

    /// As `intend_keyed`, for a long lock on a number.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn intend_hashed(
        &mut self,
        above: Place,
        number: u64,
        hash: u32,
        intention: Entry,
        asker: &mut Asker<'_, '_>,
    ) -> Option<Place> {
        match self.take_new(above, number.into(), hash, intention) {
            Ok((at, slot)) => {
                let scope = self.scope(above).below_slot(at, slot, intention, hash);
                Some(self.own.ledger.ancestors().pass(scope))
            }
            Err(declined) => {
                self.intend_old_number(above, number, hash, intention, declined, asker)
            }
        }
    }

    #[inline(never)]
    fn intend_old_number(
        &mut self,
        above: Place,
        number: u64,
        hash: u32,
        intention: Entry,
        declined: Declined<'_>,
        asker: &mut Asker<'_, '_>,
    ) -> Option<Place> {
        let intention = intention.as_long_intention();
        let at = self.take_declined(above, number, hash, intention, declined, asker)?;
        Some(self.pass(above, at))
    }

    /// The scope of an ancestor that has no anchor.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn pass(&mut self, above: Place, at: Position) -> Place {
        let above = self.scope(above);
        let Record { entry, hash, .. } = self.own.ledger.record(at);
        let scope = above.below(at, entry, hash);
        self.own.ledger.ancestors().pass(scope)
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
        hash: u32,
        request: Entry,
        asker: &mut Asker<'_, '_>,
    ) -> Option<Position> {
        match self.take_new(parent, key, hash, request) {
            Ok((at, _)) => {
                self.count_first(request);
                Some(at)
            }
            Err(declined) => self
                .apart(move |held| held.take_declined(parent, key, hash, request, declined, asker)),
        }
    }

    /// Goes on after `take_new` has declined.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn take_declined<'k>(
        &mut self,
        parent: Place,
        key: impl Into<Raw<'k>> + Copy,
        hash: u32,
        request: Entry,
        declined: Declined<'_>,
        asker: &mut Asker<'_, '_>,
    ) -> Option<Position> {
        match declined {
            Declined::Raced => self.stop(Blocked::Raced),
            Declined::Away(slot) => self.take_away(parent, hash, request, slot),
            Declined::Here(lead) => self.take_old(parent, key, hash, request, lead, asker),
        }
    }

    /// Links a new slot whose home is taken.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn take_away(
        &mut self,
        parent: Place,
        hash: u32,
        request: Entry,
        slot: Homeless,
    ) -> Option<Position> {
        match self.table().displace(slot, hash) {
            Some(slot) => Some(self.log(parent, hash, request.inserted(slot))),
            None => self.stop(Blocked::Raced),
        }
    }

    /// Takes a lock on a child that nobody holds, if that needs no call. Otherwise it changes nothing,
    /// and may have a lead to the child's slot. The caller counts the lock against the budget.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn take_new(
        &mut self,
        parent: Place,
        key: Raw<'_>,
        hash: u32,
        request: Entry,
    ) -> Result<(Position, SlotId), Declined<'a>> {
        let Some(room) = self.own.ledger.room() else {
            return Declined::here(None);
        };
        if !self.scope(parent).context().hides() {
            let name = self.name(parent, key, hash);
            let position = self.own.ledger.len();
            let slot = (self.table()).insert_plainly(name, request.mode(), position)?;
            return Ok((
                self.log_in(room, parent, hash, request.inserted(slot)),
                slot,
            ));
        } else if self.own.ledger.may_list(hash) {
            return Declined::here(None);
        }
        let Some(slot) = self.slot_for_note(parent, key, hash) else {
            return Declined::here(None);
        };
        let note = request.placed(slot, Form::Covered);
        Ok((self.log_in(room, parent, hash, note), slot))
    }

    /// The slot for a first lock under a cover, if that needs no call.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn slot_for_note(&mut self, parent: Place, key: Raw<'_>, hash: u32) -> Option<SlotId> {
        if !self.scope(parent).context().is_only_covered() {
            return None;
        }
        let slot = self.own.local.pool.take(Name::of_note(key, hash))?;
        self.count_note(parent);
        Some(slot.into_id())
    }

    /// Joins the holders of a slot that the transaction did not insert, if it has the name and nothing
    /// is in the way.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn join(
        &mut self,
        parent: Place,
        name: Name<'_>,
        found: Found<'_>,
        request: Entry,
    ) -> Option<Position> {
        let room = self
            .own
            .ledger
            .room()
            .filter(|_| !self.own.ledger.may_list(name.hash))?;
        let in_cell = self.table().join_plainly(found, name, request.mode())?;
        let entry = request.placed(found.slot.id(), Form::published(in_cell));
        self.count_first(entry);
        Some(self.log_in(room, parent, name.hash, entry))
    }

    /// As `take`, after `take_new` has declined. A lead usually ends at the child's slot.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn take_old<'k>(
        &mut self,
        parent: Place,
        key: impl Into<Raw<'k>> + Copy,
        hash: u32,
        request: Entry,
        lead: Option<Lead<'_>>,
        asker: &mut Asker<'_, '_>,
    ) -> Option<Position> {
        let name = self.name(parent, key.into(), hash);
        if let Some(found) = lead.and_then(
            #[inline(always)]
            |lead| lead.follow(name, &self.own.local.forecast),
        ) {
            if let Some(at) = self.own.ledger.inserted(found.slot.id(), found.position) {
                return self.strengthen(at, parent, request, asker);
            } else if let Some(at) = self.join(parent, name, found, request) {
                return Some(at);
            }
        }
        aside();
        match self.scope(parent).context().hides() {
            true => self.take_hidden(parent, key, hash, request, asker),
            false => self.take_in_table(parent, key, hash, request, asker),
        }
    }
}
