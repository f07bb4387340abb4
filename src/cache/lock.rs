//! Taking a lock, from top to bottom.
//!
//! [`Held::lock`] sees to the budget, finds the scope of the parent, and takes the resource there.
//! The scope is recalled from an earlier lock, or comes of taking each ancestor in the same way: by
//! its anchor if it has a bound handle, and otherwise by its key. `raise.rs` strengthens a lock that
//! is held.
//!
//! Nothing here waits. A step that cannot go on returns `None` and keeps the reason. An attempt can
//! be repeated, since steps that were taken already change nothing.
//!
//! The usual steps are inlined, so that what a caller knows of its request is a constant in them.
//! That is only so in optimised builds, since others would be slow to compile.

use super::entry::{Entry, Form};
use super::held::{Blocked, Held};
use super::index::Needs;
use super::log::Position;
use super::scope::Scope;
use super::shared::Counter;
use crate::key::{Raw, Spelled};
use crate::mode::Mode;
use crate::sync::{SMALL, aside};
use crate::table::{
    Address, Anchor, Change, Declined, Fate, Found, Homeless, Insertion, Lead, NO_POSITION, Name,
    Node,
};

/// The deepest handle whose ancestors are taken by recursion.
const NEAR: usize = if SMALL { 2 } else { 16 };

impl<'a> Held<'a> {
    /// Takes as much of a lock and its intention locks as can be had now. `heard` says that the
    /// escalation policy has had its say.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn lock(
        &mut self,
        address: Address<'_>,
        mode: Mode,
        short: bool,
        heard: bool,
    ) -> Option<()> {
        if mode == Mode::N {
            aside();
            return Some(());
        }
        let request = Entry::request(mode, short);
        if self.env.metered && !self.has_easy_credit() {
            self.apart(move |held| held.secure_budget(address, request, heard))?;
        }
        let (parent, hash) = self.reach(address, mode, short)?;
        if self.env.metered && self.own.credit.spare() == 0 {
            // An implied ancestor that had to be published may have used the credit.
            self.apart(move |held| held.secure_budget(address, request, true))?;
        }
        // An intention lock on a handle is a use as a parent.
        let bound = address.node.filter(|node| node.is_for_binding(mode));
        match bound.and_then(|node| Some((node, self.anchor_of(node)?))) {
            Some((node, anchor)) => self.take_bound(parent, node, anchor, request).map(drop),
            None => self
                .take::<true>(parent, address.key, hash, request)
                .map(drop),
        }
    }

    /// Takes the intention locks for a request. Returns the scope of the parent, and the hash of the
    /// resource.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn reach(
        &mut self,
        address: Address<'_>,
        mode: Mode,
        short: bool,
    ) -> Option<(Scope, u32)> {
        let hashing = self.env.table.hashing();
        let (mut scope, mut salt) = match address.base {
            Some(base) => (self.scope_of(base, mode, short)?, base.hash),
            None => (self.own.root, 0),
        };
        for key in address.between() {
            salt = hashing.of(salt, key);
            scope = self.intend_keyed(scope, key, salt, Entry::intention(mode, short))?;
        }
        Some((scope, hashing.of(salt, address.key)))
    }

    /// The scope of a handle, once it has the intention lock for a request below it.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn scope_of(&mut self, node: &Node, mode: Mode, short: bool) -> Option<Scope> {
        match self
            .own
            .ledger
            .recall(node, Needs::for_request(mode, short))
        {
            Some(recalled) => Some(recalled),
            None => self.descend_higher(node, Entry::intention(mode, short)),
        }
    }

    /// Starts fetching the bucket of a resource whose ancestors have yet to be taken.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn fetch_ahead(&self, hash: u32) {
        if self.own.local.forecast.expects_insert(hash) {
            self.env.table.now(self.sight).prefetch(hash);
        }
    }

    /// Takes an intention lock on a handle and on those of its ancestors that lack it, highest first.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn descend(&mut self, node: &Node, intention: Entry) -> Option<Scope> {
        let above = match node.parent() {
            None => self.own.root,
            Some(parent) => match self.own.ledger.recall(parent, Needs::of(intention)) {
                Some(recalled) => recalled,
                None => self.descend_higher(parent, intention)?,
            },
        };
        self.intend(above, node, intention)
    }

    #[inline(never)]
    fn descend_higher(&mut self, node: &Node, intention: Entry) -> Option<Scope> {
        match node.depth <= NEAR {
            true => self.descend(node, intention.as_intention()),
            false => self.descend_far(node, intention),
        }
    }

    /// As `descend`, without recursion.
    #[cold]
    #[inline(never)]
    fn descend_far(&mut self, node: &Node, intention: Entry) -> Option<Scope> {
        let recall = |node| self.own.ledger.recall(node, Needs::of(intention));
        let (known, below) = node.address().ancestors_below(recall);
        let mut nodes = below.into_iter().rev().chain([node]);
        nodes.try_fold(known.unwrap_or(self.own.root), |above, node| {
            self.intend(above, node, intention)
        })
    }

    /// Takes the intention lock on one ancestor that has a handle. A first lock on a hot one is a
    /// plain store to the cache's lane.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn intend(&mut self, above: Scope, node: &Node, intention: Entry) -> Option<Scope> {
        let Some(anchor) = node.anchor() else {
            return self.intend_unbound(above, node, intention);
        };
        let is_usual = intention.is_only_long() && above.is_fine() && !anchor.has_granularity();
        if let Some(room) = is_usual
            .then(|| self.own.ledger.room_for(node, anchor))
            .flatten()
        {
            let intention = intention.as_long_intention();
            if let Some(entry) = self.table().intend_in_lane(anchor, intention.mode()) {
                if !entry {
                    return self.rarely(move |held| {
                        held.table().back_off(anchor, intention.mode());
                        held.take_bound(above, node, anchor, intention)
                    });
                }
                let scope = above.below(self.own.ledger.len(), intention);
                let record = above.record(node.hash, intention.placed(anchor.slot, Form::Cell));
                self.own
                    .ledger
                    .append_bound(room, record, (node, anchor), scope);
                return Some(scope);
            }
        }
        aside();
        match self.own.ledger.recall(node, Needs::of(Entry::EMPTY)) {
            Some(weaker) => self.strengthen_bound(weaker.at(), above, node, intention),
            None => self.take_bound(above, node, anchor, intention),
        }
    }

    /// The anchor of a handle that is used as a parent. It is bound once that pays.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn anchor_of<'n>(&mut self, node: &'n Node) -> Option<&'n Anchor> {
        node.anchor().or_else(|| {
            node.is_worth_binding(self.env.table.anchors())
                .then(|| self.rarely(|held| held.table().bind(node)))
        })
    }

    #[inline(never)]
    fn intend_unbound(&mut self, above: Scope, node: &Node, intention: Entry) -> Option<Scope> {
        match self.anchor_of(node) {
            Some(anchor) => self.take_bound(above, node, anchor, intention),
            None => self.intend_keyed(above, node.key.raw(), node.hash, intention.as_intention()),
        }
    }

    /// Takes the intention lock on an ancestor that has no bound handle, such as a page.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn intend_keyed(
        &mut self,
        above: Scope,
        key: Raw<'_>,
        hash: u32,
        intention: Entry,
    ) -> Option<Scope> {
        if let Some(scope) = self.own.ledger.recall_page(above, key, hash, intention) {
            return Some(scope);
        }
        let next = self.own.ledger.len();
        let scope = match self.take::<false>(above, key, hash, intention)? {
            at if at == next => self.open(above, at, intention, hash),
            at => self.open(above, at, self.entry(at), hash),
        };
        self.own.ledger.remember_page(scope);
        Some(scope)
    }

    /// The scope of an entry, for locks to be taken in.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn open(&self, above: Scope, at: Position, entry: Entry, hash: u32) -> Scope {
        let scope = above.below(at, entry);
        if scope.context().is_covered() {
            self.env.noted.add(hash);
        }
        scope
    }

    /// Takes or strengthens the lock on a bound handle, which needs no look-up in the table. A first
    /// intention lock goes under a cover if it may, or else into a cell if the resource is hot.
    #[inline(never)]
    fn take_bound(
        &mut self,
        parent: Scope,
        node: &Node,
        anchor: &Anchor,
        request: Entry,
    ) -> Option<Scope> {
        let room = match self.own.ledger.room_for(node, anchor) {
            Some(room) => room,
            None => match self.own.ledger.bound(parent, node, anchor) {
                Some(at) => return self.strengthen_bound(at, parent, node, request),
                None => self.own.ledger.make_room_for(node, &mut self.own.local),
            },
        };
        let request = request.as_request();
        let mode = request.requested();
        let (is_dynamic, may_cover) = anchor.granularity(parent.is_dynamic());
        let is_weak = Mode::IX.includes(mode);
        let placed = |in_cell| request.placed(anchor.slot, Form::published(in_cell));
        let entry = if parent.context().keeps_private(mode) {
            if self.forgets(parent, request) {
                return Some(parent);
            }
            self.note(parent, node.key.raw(), node.hash, request)
        } else if is_weak && may_cover && self.cover(anchor, Change::mode(Mode::N, mode)) {
            placed(false).with_cover(true)
        } else if let Some(in_cell) = is_weak
            .then(|| self.table().intend_plainly(anchor, mode))
            .flatten()
        {
            placed(in_cell)
        } else {
            self.apart(move |held| {
                let taken = held.ask(parent.at(), |table, asker| match is_weak {
                    true => table.intend(anchor, mode, asker),
                    false => table.hold(anchor, mode, asker),
                });
                let record = parent.record(node.hash, placed(false));
                (taken.map(placed)).map_or_else(|it| held.refused(Some(it), None, record), Some)
            })?
        };
        let at = self.own.ledger.len();
        let scope = self
            .open(parent, at, entry, node.hash)
            .with_dynamic(is_dynamic);
        self.count_first(entry);
        let record = parent.record(node.hash, entry);
        self.own
            .ledger
            .append_bound(room, record, (node, anchor), scope);
        Some(scope)
    }

    /// Takes or strengthens the lock on a child of a scope, and returns the position of its entry.
    /// Without `METERED` it is known that no budget counts it.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn take<const METERED: bool>(
        &mut self,
        parent: Scope,
        key: Raw<'_>,
        hash: u32,
        request: Entry,
    ) -> Option<Position> {
        let parent = parent.for_children();
        match key {
            Raw::Natural(number) => self.take_as::<METERED>(parent, number, hash, request),
            key => self.take_as::<METERED>(parent, key, hash, request),
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn take_as<'k, const METERED: bool>(
        &mut self,
        parent: Scope,
        key: impl Spelled<'k>,
        hash: u32,
        request: Entry,
    ) -> Option<Position> {
        match self.take_new(parent, key.into(), hash, request) {
            Ok(at) => {
                if METERED {
                    self.count_first(request);
                }
                Some(at)
            }
            Err(Declined::Here(lead)) => match request.as_long() {
                Some(long) => self.take_old(parent, key, hash, long, lead),
                None => self.take_old(parent, key, hash, request, lead),
            },
            Err(Declined::Away(slot)) => self.take_away(parent, hash, request, slot),
            Err(Declined::Raced) => self.stop(Blocked::Raced),
        }
    }

    /// Links a new slot whose home is taken.
    #[inline(never)]
    fn take_away(
        &mut self,
        parent: Scope,
        hash: u32,
        request: Entry,
        slot: Homeless,
    ) -> Option<Position> {
        match self.table().displace(slot, hash) {
            Some(slot) => {
                Some(self.append(parent.record(hash, request.as_request().inserted(slot))))
            }
            None => self.stop(Blocked::Raced),
        }
    }

    /// Takes a lock on a child that nobody holds, if that needs no call. Otherwise it changes nothing,
    /// and may have a lead to the child's slot.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn take_new(
        &mut self,
        parent: Scope,
        key: Raw<'_>,
        hash: u32,
        request: Entry,
    ) -> Result<Position, Declined<'a>> {
        if parent.context().hides() {
            let room = self.own.ledger.room_to_list(hash);
            let room = room.filter(|_| parent.context().is_only_covered());
            let pool = &mut self.own.local.pool;
            let Some((room, slot)) = room.and_then(
                #[inline(always)]
                |room| Some((room, pool.take(Name::of_note(key, hash))?)),
            ) else {
                return Declined::here(None);
            };
            self.count_note();
            let note = parent.record(hash, request.placed(slot.into_id(), Form::Covered));
            return Ok(self.own.ledger.append_listed(room, note));
        }
        let Some(room) = self.own.ledger.room() else {
            return Declined::here(None);
        };
        let position = self.own.ledger.len();
        let name = self.own.ledger.name(parent, key, hash);
        let slot = (self.table()).insert_plainly(name, request.requested(), position)?;
        let record = parent.record(hash, request.inserted(slot));
        Ok(self.own.ledger.append_inserted(room, record))
    }

    /// Goes on after `take_new` has declined. A lead usually ends at the child's slot, which the
    /// transaction has inserted itself or can join.
    #[inline(never)]
    fn take_old<'k>(
        &mut self,
        parent: Scope,
        key: impl Spelled<'k>,
        hash: u32,
        request: impl Into<Entry>,
        lead: Option<Lead<'_>>,
    ) -> Option<Position> {
        let request = request.into().as_request();
        let name = self.own.ledger.name(parent, key.into(), hash);
        let found = lead.and_then(
            #[inline(always)]
            |lead| lead.follow(name, &self.own.local.forecast),
        );
        if let Some(found) = found {
            if let Some(at) = self.own.ledger.inserted(found.slot.id(), found.position) {
                return self.strengthen(at, parent, request);
            } else if let Some(room) = self.own.ledger.room_to_list(hash) {
                if let Some(in_cell) = self.table().join_plainly(found, name, request.requested()) {
                    let entry = request.placed(found.slot.id(), Form::published(in_cell));
                    self.count_first(entry);
                    return Some((self.own.ledger).append_listed(room, parent.record(hash, entry)));
                }
            }
        }
        aside();
        self.take_anyhow(parent, key.into(), hash, request)
    }

    /// As `take`, whatever hides the child or is in its way.
    #[inline(never)]
    pub(super) fn take_anyhow(
        &mut self,
        parent: Scope,
        key: Raw<'_>,
        hash: u32,
        request: Entry,
    ) -> Option<Position> {
        if parent.context().hides() {
            if let Some(at) = self.find(parent, key, hash) {
                return self.strengthen_as(Form::Covered, at, parent, request);
            } else if parent.context().keeps_private(request.mode()) {
                if self.forgets(parent, request) {
                    return Some(parent.at());
                }
                let note = self.note(parent, key, hash, request);
                return Some(self.append(parent.record(hash, note)));
            }
        }
        let name = self.own.ledger.name(parent, key, hash);
        let position = self.own.ledger.len();
        let entry = match self.table().insert(name, request.mode(), position) {
            Insertion::Inserted(slot) if position < NO_POSITION => request.inserted(slot),
            Insertion::Inserted(slot) => request.placed(slot, Form::Counted),
            Insertion::Raced => return self.stop(Blocked::Raced),
            Insertion::Found(found) => match self.own.ledger.in_table(parent, name, found) {
                Some(at) => return self.strengthen(at, parent, request),
                None => self.join(parent, name, found, request)?,
            },
        };
        Some(self.append(parent.record(hash, entry)))
    }

    /// The entry for a first lock beside the holders of a slot.
    fn join(
        &mut self,
        parent: Scope,
        name: Name<'_>,
        found: Found<'_>,
        request: Entry,
    ) -> Option<Entry> {
        let slot = found.slot.id();
        let placed = |in_cell| request.placed(slot, Form::published(in_cell));
        self.ask(parent.at(), |table, asker| {
            table.join_anyhow(found, name, request.mode(), asker)
        })
        .map_or_else(
            |refusal| self.refused(refusal, None, parent.record(name.hash, placed(false))),
            |in_cell| Some(placed(in_cell)),
        )
    }

    /// The entry for a first lock that its parent's scope keeps private.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn note(&mut self, parent: Scope, key: Raw<'_>, hash: u32, request: Entry) -> Entry {
        let form = parent.context().form(Entry::EMPTY, request.mode());
        if !parent.context().is_covered() {
            self.env.noted.add(self.own.ledger.record(parent.at()).hash);
        }
        self.count_note();
        let slot = self.own.local.pool.take_note(Name::of_note(key, hash));
        request.placed(slot.into_id(), form)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn count_note(&mut self) {
        self.cache.count(Counter::Noted, 1);
        self.own.local.forecast.hear_of(Fate::Noted);
    }
}
