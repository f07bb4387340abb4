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
use super::held::Held;
use super::index::{Needs, Vacancy};
use super::log::{Position, Record, Room};
use super::scope::Scope;
use super::shared::Counter;
use super::terms::Blocked;
use crate::key::{Raw, Spelled};
use crate::mode::Mode;
use crate::sync::{SMALL, aside};
use crate::table::{
    Access, Address, Asker, Change, Declined, Fate, Homeless, Insertion, Lead, NO_POSITION, Name,
    Node, Refusal,
};

/// How many handles a descent keeps on the stack, besides the highest.
const NEAR: usize = if SMALL { 1 } else { 4 };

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
        if let Some(node) = bound.filter(|node| self.bind(node)) {
            return self.take_bound(parent, node, request).map(drop);
        }
        self.take_counted(parent, address.key, hash, request)
            .map(drop)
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
        let intention = Entry::intention(mode, short);
        for key in address.between() {
            (scope, salt) = match key {
                Raw::Natural(number) => self.scope_below(scope, salt, number, intention),
                key => self.scope_below(scope, salt, key, intention),
            }?;
        }
        Some((scope, hashing.of(salt, address.key)))
    }

    /// The scope of a handle, once it has the intention lock for a request below it.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn scope_of(&mut self, node: &Node, mode: Mode, short: bool) -> Option<Scope> {
        let needs = Needs::for_request(mode, short);
        match self.own.ledger.recall(node, needs) {
            Some(recalled) => Some(recalled),
            None => self.descend_apart(node, Entry::intention(mode, short)),
        }
    }

    /// As `scope_of`, for a child of a scope whose hash is `salt`. It returns the child's hash too.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn scope_below<'k>(
        &mut self,
        above: Scope,
        salt: u32,
        key: impl Spelled<'k>,
        intention: Entry,
    ) -> Option<(Scope, u32)> {
        let hash = self.env.table.hashing().of(salt, key.into());
        let scope = match self.recall_keyed(above, key.into(), hash, intention) {
            Some(recalled) => recalled,
            None => self.intend_keyed_apart(above, key, hash, intention)?,
        };
        Some((scope, hash))
    }

    /// The scope of an ancestor that has no bound handle, if it is guessed and has the intention lock.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn recall_keyed(
        &self,
        above: Scope,
        key: Raw<'_>,
        hash: u32,
        intention: Entry,
    ) -> Option<Scope> {
        let at = self.own.guesses.of(hash);
        let entry = self.own.ledger.child_at(at, above.at(), key)?;
        let scope = above.below(at, entry);
        (entry.is_inner() && scope.has(intention)).then(|| self.announce(scope, hash))
    }

    /// Starts fetching the bucket of a resource whose ancestors have yet to be taken.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn fetch_ahead(&self, hash: u32) {
        if self.own.local.forecast.expects_insert(hash) {
            self.table_now().prefetch(hash);
        }
    }

    /// Takes an intention lock on a handle and on those of its ancestors that lack it, highest first.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn descend(&mut self, target: &Node, intention: Entry) -> Option<Scope> {
        // The handles that are still to come, lowest first.
        let mut below = [target; NEAR];
        let mut left = 0;
        let mut node = target;
        let mut scope = loop {
            let Some(parent) = node.parent() else {
                break self.own.root;
            };
            if let Some(recalled) = self.own.ledger.recall(parent, Needs::of(intention)) {
                break recalled;
            } else if left == NEAR {
                return self.descend_far(target, intention);
            }
            below[left % NEAR] = std::mem::replace(&mut node, parent);
            left += 1;
        };
        loop {
            scope = self.intend(scope, node, intention)?;
            if left == 0 {
                return Some(scope);
            }
            left -= 1;
            node = below[left % NEAR];
        }
    }

    /// As `descend`, for any number of ancestors.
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

    /// As `descend`, in a function of its own.
    #[inline(never)]
    fn descend_apart(&mut self, node: &Node, intention: Entry) -> Option<Scope> {
        match intention.is_only_long() {
            true => self.descend(node, intention.as_long_intention()),
            false => self.apart(move |held| held.descend(node, intention.as_intention())),
        }
    }

    /// Takes the intention lock on one ancestor that has a handle. A first lock on a hot one is a
    /// plain store to the cache's lane.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn intend(&mut self, above: Scope, node: &Node, intention: Entry) -> Option<Scope> {
        let Some(anchor) = node.anchor() else {
            return self.intend_unbound(above, node, intention);
        };
        let Some(room) = self.own.ledger.room_for(node, anchor) else {
            aside();
            return match self.own.ledger.recall(node, Needs::of(Entry::EMPTY)) {
                Some(weaker) => self.strengthen_bound(weaker.at(), above, node, intention),
                None => self.take_bound(above, node, intention),
            };
        };
        let is_uncovered = above.is_fine() || {
            aside();
            let is_resting = |turn| anchor.is_resting(turn);
            !above.context().hides() && self.turn_to_cover().is_none_or(is_resting)
        };
        let is_usual = is_uncovered && !anchor.has_granularity();
        if is_usual
            && self
                .table()
                .intend_in_lane(node, anchor, intention.requested())
        {
            let entry = intention.placed(anchor.slot, Form::Cell);
            let scope = above.below(self.own.ledger.len(), intention);
            (self.own.ledger).append_bound(room, above.record(node.hash, entry), node, scope);
            return Some(scope);
        }
        aside();
        match intention.is_only_long() {
            true => self.hold_bound::<true>(room, above, node, intention),
            false => self.hold_bound::<false>(room, above, node, intention),
        }
    }

    /// Counts a use of a handle as a parent, binds it once that pays, and says whether it is bound.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn bind(&mut self, node: &Node) -> bool {
        if node.anchor().is_none() && node.is_worth_binding(self.env.table.anchors()) {
            self.rarely(|held| held.table().bind(node));
        }
        node.anchor().is_some()
    }

    #[inline(never)]
    fn intend_unbound(&mut self, above: Scope, node: &Node, intention: Entry) -> Option<Scope> {
        match self.bind(node) {
            true => self.take_bound(above, node, intention),
            false => (self.recall_keyed(above, node.key.raw(), node.hash, intention))
                .or_else(|| self.intend_keyed_apart(above, node.key.raw(), node.hash, intention)),
        }
    }

    /// Takes the intention lock on an ancestor that has no bound handle, such as a page.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn intend_keyed<'k>(
        &mut self,
        above: Scope,
        key: impl Spelled<'k>,
        hash: u32,
        intention: Entry,
    ) -> Option<Scope> {
        let guess = self.own.guesses.of(hash);
        let next = self.own.ledger.len();
        if (self.own.ledger.child_at(guess, above.at(), key.into())).is_some() {
            return self.strengthen_keyed(guess, above, hash, intention);
        }
        let at = self.take(above, key, hash, intention)?;
        self.own.guesses.add(hash, at);
        Some(match at == next {
            true => self.open(above, at, intention, hash),
            false => self.open(above, at, self.entry(at), hash),
        })
    }

    /// As `intend_keyed`, in a function of its own.
    #[inline(never)]
    fn intend_keyed_apart<'k>(
        &mut self,
        above: Scope,
        key: impl Spelled<'k>,
        hash: u32,
        intention: Entry,
    ) -> Option<Scope> {
        self.intend_keyed(above, key, hash, intention.as_intention())
    }

    /// The scope of an entry, for locks to be taken in.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn open(&self, above: Scope, at: Position, entry: Entry, hash: u32) -> Scope {
        self.announce(above.below(at, entry), hash)
    }

    /// Lets splits know if the children of the resource with this scope and hash may be noted under a cover.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn announce(&self, scope: Scope, hash: u32) -> Scope {
        if scope.context().is_covered() {
            self.env.noted.add(hash);
        }
        scope
    }

    /// Takes or strengthens the lock on a bound handle, which needs no look-up in the table.
    #[inline(never)]
    fn take_bound(&mut self, parent: Scope, node: &Node, request: Entry) -> Option<Scope> {
        match self.own.ledger.bound(parent, node) {
            Some(at) => self.strengthen_bound(at, parent, node, request),
            None => {
                let room = self.own.ledger.make_room_for(node, &mut self.own.local);
                self.hold_bound::<false>(room, parent, node, request)
            }
        }
    }

    /// Takes a first lock on a bound handle. An intention lock goes under a cover if it may, or else
    /// into a cell if the resource is hot. `LONG_INTENTION` says that the request is one.
    #[inline(never)]
    fn hold_bound<const LONG_INTENTION: bool>(
        &mut self,
        room: (Room, Vacancy),
        parent: Scope,
        node: &Node,
        request: Entry,
    ) -> Option<Scope> {
        let request = match LONG_INTENTION {
            true => request.as_long_intention(),
            false => request.as_request(),
        };
        let anchor = node.bound();
        let mode = request.requested();
        let (is_dynamic, may_cover) = anchor.granularity(parent.is_dynamic());
        let parent = parent.with_dynamic(is_dynamic);
        let is_weak = request.is_inner() || Mode::IX.includes(mode);
        let placed = |in_cell| request.placed(anchor.slot, Form::published(in_cell));
        // Each branch logs for itself, so that its form is a constant.
        if parent.context().is_only_covered() {
            let note = match node.key.raw() {
                Raw::Natural(number) => self.note(parent, number.into(), node.hash, request),
                key => self.note(parent, key, node.hash, request),
            };
            return Some(self.log_bound(room, parent, node, note));
        } else if is_weak && !(parent.context().hides() && parent.context().keeps_private(mode)) {
            if may_cover && self.cover(anchor, Change::mode(Mode::N, mode)) {
                let cover = placed(false).with_cover(true);
                return Some(self.log_bound(room, parent, node, cover));
            } else if let Some(in_cell) = self.table().intend_plainly(anchor, mode) {
                return Some(self.log_bound(room, parent, node, placed(in_cell)));
            }
        }
        self.hold_bound_anyhow(room, parent, node, request)
    }

    /// As `hold_bound`, whatever hides the handle or is in its way.
    #[inline(never)]
    fn hold_bound_anyhow(
        &mut self,
        room: (Room, Vacancy),
        parent: Scope,
        node: &Node,
        request: Entry,
    ) -> Option<Scope> {
        let anchor = node.bound();
        let mode = request.requested();
        let entry = if !parent.context().keeps_private(mode) {
            let record = parent.record(node.hash, request.placed(anchor.slot, Form::Counted));
            self.join(record, |table, asker| match Mode::IX.includes(mode) {
                true => table.intend(anchor, mode, asker).map_err(Some),
                false => table.hold(anchor, mode, asker).map_err(Some),
            })?
        } else if self.forgets(parent, request) {
            return Some(parent);
        } else {
            self.note(parent, node.key.raw(), node.hash, request)
        };
        Some(self.log_bound(room, parent, node, entry))
    }

    /// Logs a first lock on a bound handle, and returns its scope.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn log_bound(
        &mut self,
        room: (Room, Vacancy),
        parent: Scope,
        node: &Node,
        entry: Entry,
    ) -> Scope {
        let scope = self.open(parent, self.own.ledger.len(), entry, node.hash);
        self.count_first(entry);
        let record = parent.record(node.hash, entry);
        (self.own.ledger).append_bound(room, record, node, scope);
        scope
    }

    /// Takes or strengthens the lock on a child of a scope, and returns the position of its entry.
    /// No budget counts it.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn take<'k>(
        &mut self,
        parent: Scope,
        key: impl Spelled<'k>,
        hash: u32,
        request: Entry,
    ) -> Option<Position> {
        let name = self.own.ledger.name(parent, key.into(), hash);
        match self.take_new(parent, name, request) {
            Ok(at) => Some(at),
            Err(declined) => self.take_declined(parent, key, hash, request, declined),
        }
    }

    /// As `take`, for a request that the budget may count.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn take_counted<'k>(
        &mut self,
        parent: Scope,
        key: impl Spelled<'k>,
        hash: u32,
        request: Entry,
    ) -> Option<Position> {
        let name = self.own.ledger.name(parent, key.into(), hash);
        match self.take_new(parent, name, request) {
            Ok(at) => {
                self.count_first(request);
                Some(at)
            }
            Err(declined) => self.take_declined(parent, key, hash, request, declined),
        }
    }

    /// Goes on after `take_new` has declined.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn take_declined<'k>(
        &mut self,
        parent: Scope,
        key: impl Spelled<'k>,
        hash: u32,
        request: Entry,
        declined: Declined<'_>,
    ) -> Option<Position> {
        let parent = parent.for_children();
        match (declined, request.as_long()) {
            (Declined::Here(lead), Some(long)) => self.take_old(parent, key, hash, long, lead),
            (Declined::Here(lead), None) => self.take_old(parent, key, hash, request, lead),
            (Declined::Away(slot), _) => self.take_away(parent, hash, request, slot),
            (Declined::Raced, _) => self.stop(Blocked::Raced),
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
    /// and may have a lead to the child's slot. The caller counts the lock against the budget.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn take_new(
        &mut self,
        parent: Scope,
        name: Name<'_>,
        request: Entry,
    ) -> Result<Position, Declined<'a>> {
        let Name { key, hash, .. } = name;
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
        let slot = (self.table()).insert_plainly(name, request.requested(), position)?;
        let record = parent.record(hash, request.inserted(slot));
        Ok(self.own.ledger.append_inserted(room, record))
    }

    /// Goes on after `take_new` has declined. A lead usually ends at the child's slot, which the
    /// transaction has inserted itself or can join. Under a cover, it usually has a note.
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
            |lead| lead.follow(hash, &self.own.local.forecast),
        );
        if let Some(found) = found {
            if let Some(at) = self.own.ledger.inserted(found.slot.id(), found.position) {
                if found.slot.is(name) {
                    return self.strengthen(at, parent, request);
                }
            } else if let Some(room) = self.own.ledger.room_to_list(hash) {
                if let Some(in_cell) = self.table().join_plainly(found, name, request.requested()) {
                    let entry = request.placed(found.slot.id(), Form::published(in_cell));
                    self.count_first(entry);
                    return Some((self.own.ledger).append_listed(room, parent.record(hash, entry)));
                }
            }
        }
        aside();
        if parent.context().is_only_covered() {
            if let Some(at) = self.own.ledger.listed(parent.at(), key.into(), hash) {
                return self.strengthen_as(Form::Covered, at, parent, request);
            }
        } else if parent.context().hides() {
            return self.take_under_coarse(parent, key, hash, request);
        }
        self.take_anyhow(parent, key.into(), hash, request)
    }

    /// Goes on below a coarse lock of the transaction's own. A first lock that this implies is a note,
    /// and any other is taken as if there were none.
    #[inline(never)]
    fn take_under_coarse<'k>(
        &mut self,
        parent: Scope,
        key: impl Spelled<'k>,
        hash: u32,
        request: Entry,
    ) -> Option<Position> {
        let request = request.as_request();
        if let Some(room) = self.own.ledger.room_to_list(hash) {
            if !parent.context().keeps_private(request.requested()) {
                return self.take_counted(Scope::new(parent.at(), 0u8), key, hash, request);
            }
            let is_first = parent.context().is_covered() || self.table_now().lacks(hash);
            if is_first && self.own.ledger.implied() < self.env.note_limit {
                let note = self.note(parent, key.into(), hash, request);
                self.count_first(note);
                return Some((self.own.ledger).append_listed(room, parent.record(hash, note)));
            }
        }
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
                return self.strengthen(at, parent, request);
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
                None => {
                    let counted = request.placed(found.slot.id(), Form::Counted);
                    self.join(parent.record(hash, counted), |table, asker| {
                        table.join_anyhow(found, name, request.mode(), asker)
                    })?
                }
            },
        };
        Some(self.append(parent.record(hash, entry)))
    }

    /// Asks for a first lock beside the holders of a slot, and returns its entry. That is the record's
    /// unless the table answers that the lock is in a cell.
    fn join(
        &mut self,
        record: Record,
        request: impl FnOnce(&mut Access<'_, 'a>, &mut Asker<'_, '_>) -> Result<bool, Option<Refusal>>,
    ) -> Option<Entry> {
        let Record { entry, parent, .. } = record;
        match self.ask(parent, request) {
            Ok(in_cell) => Some(entry.placed(entry.slot(), Form::published(in_cell))),
            Err(refusal) => self.refused(refusal, None, record),
        }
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
