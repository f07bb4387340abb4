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

use super::Asker;
use super::ancestors::Place;
use super::entry::{Entry, Form};
use super::held::{Blocked, Held};
use super::log::{Position, Record, Room};
use super::scope::Scope;
use crate::key::Raw;
use crate::mode::Mode;
use crate::sync::aside;
use crate::table::{Address, Anchor, Change, Declined, Lead, Name, Node, SlotId};

/// The walk to a handle that is no deeper than this keeps no list of its ancestors.
const NEAR: usize = 16;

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
                let hash = self
                    .env
                    .table
                    .hashing()
                    .of(self.scope(parent).hash, address.key);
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
            Some(base) => self
                .recall(base, mode, short)
                .or_else(|| self.descend(base, mode, short, asker))?,
            None => Place::ROOT,
        };
        for (turn, key) in address.between().enumerate() {
            asker.waits_at(|| depth() + turn + 1);
            let hash = self.env.table.hashing().of(self.scope(place).hash, key);
            place = self.intend_keyed(place, key, hash, Entry::intention(mode, short), asker)?;
        }
        asker.waits_at(|| address.depth());
        Some(place)
    }

    /// The scope of a handle, if it has the intention locks for a request below it.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn recall(&self, node: &Node, mode: Mode, short: bool) -> Option<Place> {
        self.own
            .ledger
            .recall(node.id())
            .filter(|&place| self.scope(place).allows(mode, short))
    }

    /// Takes the intention locks for `mode` on a handle and on those of its ancestors that lack one.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn descend(
        &mut self,
        base: &Node,
        mode: Mode,
        short: bool,
        asker: &mut Asker<'_, '_>,
    ) -> Option<Place> {
        if base.depth > NEAR {
            aside();
            return self.descend_far(base, mode, short, asker);
        }
        let mut node = base;
        let mut place = Place::ROOT;
        while let Some(parent) = node.parent() {
            if let Some(recalled) = self.recall(parent, mode, short) {
                place = recalled;
                break;
            }
            node = parent;
        }
        let intention = Entry::intention(mode, short);
        loop {
            place = self.intend_handle(place, node, intention, asker)?;
            if std::ptr::eq(node, base) {
                return Some(place);
            }
            node = base.ancestor_below(node);
        }
    }

    #[inline(never)]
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
        let anchor = node.anchor().filter(|_| intention.is_only_long());
        if let Some(anchor) = anchor {
            if let Some(place) = self.intend_in_lane(above, anchor, intention) {
                return Some(place);
            }
            aside();
            if let Some(weaker) = self.own.ledger.recall(anchor.id()) {
                asker.waits_at(|| node.depth);
                return self.intend_again(above, weaker, anchor, intention, asker);
            } else if let Some(place) = self.intend_new(above, node, anchor, intention) {
                return Some(place);
            }
        }
        self.intend_old(above, node, intention, asker)
    }

    /// Takes a first long intention lock on a bound handle, if plain stores are enough.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn intend_in_lane(&mut self, above: Place, anchor: &Anchor, intention: Entry) -> Option<Place> {
        let scope = self.scope(above);
        let may_cover = || scope.is_dynamic() && !anchor.is_resting(self.turn_to_cover());
        if scope.context().hides() || anchor.has_granularity() || may_cover() {
            aside();
            return None;
        }
        let intention = intention.as_long_intention();
        let slot = anchor.slot;
        let origin = anchor.origin();
        let room = self.own.ledger.room_for(slot, origin)?;
        if !self.table().intend_in_lane(slot, anchor, intention.long()) {
            aside();
            return None;
        }
        let above = *self.scope(above);
        Some(self.log_ancestor(
            room,
            above,
            anchor,
            origin.hash,
            intention,
            (slot, Form::Cell),
        ))
    }

    /// As `intend_in_lane`, in any form, if nothing is in the way.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn intend_new(
        &mut self,
        above: Place,
        node: &Node,
        anchor: &Anchor,
        intention: Entry,
    ) -> Option<Place> {
        let origin = anchor.origin();
        let hash = origin.hash;
        let room = self.own.ledger.room_for(anchor.slot, origin)?;
        let intention = intention.as_long_intention();
        let scope = self.scope(above);
        let (dynamic, may_cover) = anchor.granularity(scope.is_dynamic());
        let scope = scope.with_dynamic(dynamic);
        let change = Change::mode(Mode::N, intention.base());
        let by = self.cache.number;
        // Each branch logs for itself, so that its form is a constant.
        if scope.context().hides() {
            let place = (
                self.slot_for_note(above, node.key.raw(), hash)?,
                Form::Covered,
            );
            Some(self.log_ancestor(room, scope, anchor, hash, intention, place))
        } else if may_cover && self.table().resume_cover(anchor, change, by) {
            self.own.venture.hear_of_resumed();
            let place = (anchor.slot, Form::Counted);
            Some(self.log_ancestor(room, scope, anchor, hash, intention.with_cover(true), place))
        } else if !may_cover || anchor.is_resting(self.turn_to_cover()) {
            let in_cell = self.table().intend_plainly(anchor, change.to)?;
            let place = (anchor.slot, Form::published(in_cell));
            Some(self.log_ancestor(room, scope, anchor, hash, intention, place))
        } else {
            None
        }
    }

    /// Logs a first lock on a bound handle, and remembers its scope. The hash is the anchor's, which a
    /// caller has read already.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn log_ancestor(
        &mut self,
        room: Room,
        above: Scope,
        anchor: &Anchor,
        hash: u32,
        entry: Entry,
        (slot, form): (SlotId, Form),
    ) -> Place {
        let record = Record {
            entry: entry.placed(slot, form),
            parent: above.at,
            hash,
        };
        let at = self.own.ledger.append_in(room, record);
        let scope = above.below_slot(at, slot, entry, hash);
        self.own.ledger.keep(Some(anchor.id()), scope)
    }

    /// Strengthens a long intention lock on a bound handle, whose scope is remembered.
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
        self.strengthen(at, above, intention.as_long_intention(), asker)?;
        Some(self.remember(above, at, anchor))
    }

    /// As `intend_handle`, whatever is in the way.
    #[inline(never)]
    fn intend_old(
        &mut self,
        above: Place,
        node: &Node,
        intention: Entry,
        asker: &mut Asker<'_, '_>,
    ) -> Option<Place> {
        asker.waits_at(|| node.depth);
        match node.anchor().or_else(|| self.count_use(node)) {
            None => self.intend_keyed(above, node.key.raw(), node.hash, intention, asker),
            Some(anchor) => {
                let at = self.take_bound(above, node, anchor, intention, asker)?;
                Some(self.remember(above, at, anchor))
            }
        }
    }

    /// The scope of an ancestor that has an anchor.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn remember(&mut self, above: Place, at: Position, anchor: &Anchor) -> Place {
        let above = self.scope(above);
        let dynamic = anchor.granularity(above.is_dynamic()).0;
        let scope = above.below(at, self.entry(at), anchor.hash);
        (self.own.ledger).keep(Some(anchor.id()), scope.with_dynamic(dynamic))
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
                Some(self.own.ledger.keep(None, scope))
            }
            Err(Declined::Raced) => self.stop(Blocked::Raced),
            Err(Declined::Here(lead)) => {
                self.intend_old_number(above, number, hash, intention, lead, asker)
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
        lead: Option<Lead<'_>>,
        asker: &mut Asker<'_, '_>,
    ) -> Option<Place> {
        let at = self.take_old(
            above,
            number,
            hash,
            intention.as_long_intention(),
            lead,
            asker,
        )?;
        Some(self.pass(above, at))
    }

    /// The scope of an ancestor that has no anchor.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn pass(&mut self, above: Place, at: Position) -> Place {
        let above = self.scope(above);
        let Record { entry, hash, .. } = self.own.ledger.record(at);
        let scope = above.below(at, entry, hash);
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
        hash: u32,
        request: Entry,
        asker: &mut Asker<'_, '_>,
    ) -> Option<Position> {
        match self.take_new(parent, key, hash, request) {
            Ok((at, _)) => Some(at),
            Err(Declined::Raced) => self.stop(Blocked::Raced),
            Err(Declined::Here(lead)) => {
                self.apart(move |held| held.take_old(parent, key, hash, request, lead, asker))
            }
        }
    }

    /// Takes a lock on a child that nobody holds, if that needs no call. Otherwise it changes nothing,
    /// and may have a lead to the child's slot.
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
            let slot = (self.table()).insert_plainly(name, request.mode(), room.position())?;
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
        if let Some((found, word)) = lead.and_then(
            #[inline(always)]
            |lead| lead.follow(name, &self.own.local.forecast),
        ) {
            if let Some(at) = self.own.ledger.inserted(found.slot.id(), found.position) {
                return self.strengthen(at, parent, request, asker);
            } else if let (Some(word), Some(room), false) =
                (word, self.own.ledger.room(), self.own.ledger.may_list(hash))
            {
                if let Some(in_cell) = self.table().join_plainly(found.slot, word, request.mode()) {
                    let entry = request.placed(found.slot.id(), Form::published(in_cell));
                    return Some(self.log_in(room, parent, hash, entry));
                }
            }
        }
        aside();
        match self.scope(parent).context().hides() {
            true => self.take_hidden(parent, key, hash, request, asker),
            false => self.take_in_table(parent, key, hash, request, asker),
        }
    }
}
