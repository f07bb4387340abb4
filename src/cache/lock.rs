//! Taking a lock, from top to bottom.
//!
//! [`Locker::lock`] sees to the budget, finds the scope of the parent, and takes the resource there.
//! The scope is recalled from an earlier lock, or comes of taking each ancestor in the same way: by
//! its anchor if it has a bound handle, and otherwise by its key. `raise.rs` strengthens a lock that
//! is held.
//!
//! Nothing here waits. A step that cannot go on returns `None` and keeps the reason. An attempt can
//! be repeated, since steps that were taken already change nothing.
//!
//! The usual steps are inlined, so that what a caller knows of its request is a constant in them.
//! That is only so in optimised builds, since others would be slow to compile.

use super::ancestors::{Ancestors, Located};
use super::covers::Covers;
use super::entry::{Entry, Form};
use super::holder::Holder;
use super::ledger::{Listing, Needs};
use super::log::{Position, Record};
use super::requester::{Blocked, Requester, Terms};
use super::scope::Scope;
use super::{admit, raise};
use crate::key::{Raw, Spelled};
use crate::mode::Mode;
use crate::sync::{SMALL, apart, aside, pause, rarely};
use crate::table::{
    Access, Address, Asker, Change, Declined, Homeless, Insertion, Lead, NO_POSITION, Name, Node,
    Refusal, SlotId,
};

/// How many handles a descent keeps on the stack, besides the highest.
const NEAR: usize = if SMALL { 1 } else { 4 };

/// A requester that can find its way to a resource.
#[repr(C)]
pub(crate) struct Locker<'a> {
    requester: Requester<'a>,
    covers: Covers,
    ancestors: Ancestors,
}

extends!(Locker, requester: Requester);

// The whole request.
impl<'a> Locker<'a> {
    /// `rank` is that of the cache's core.
    pub(super) fn new(holder: Holder<'a>, is_dynamic: bool, rank: u64) -> Self {
        Locker {
            requester: Requester::new(holder),
            covers: Covers::new(rank),
            ancestors: Ancestors::new(is_dynamic),
        }
    }

    /// Takes as much of a lock and its intention locks as can be had now. `heard` says that the
    /// escalation policy has had its say.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn lock(
        &mut self,
        address: &Address<'_>,
        mode: Mode,
        short: bool,
        heard: bool,
    ) -> Option<()> {
        if mode == Mode::N {
            aside();
            return Some(());
        }
        let request = Entry::request(mode, short);
        if !admit::is_easy(self) {
            self.secure(address, request, heard)?;
        }
        let (parent, hash) = self.reach(*address, mode, short)?;
        // An intention lock on a handle is a use as a parent.
        let bound = address.node.filter(|node| node.is_for_binding(mode));
        if let Some(node) = bound.filter(|node| self.bind(node)) {
            return self.take_bound(parent, node, request).map(drop);
        }
        self.take(parent, address.key, hash, request).map(drop)
    }

    #[inline(never)]
    fn secure(&mut self, address: &Address<'_>, request: Entry, heard: bool) -> Option<()> {
        let located = self.locate(address);
        admit::secure(self, located, address.depth(), request, heard)
    }

    /// Repeats a step on some terms, for as long as it only loses races.
    pub(super) fn persist<T>(
        &mut self,
        terms: &mut Terms,
        mut step: impl FnMut(&mut Self) -> Option<T>,
    ) -> Result<T, Blocked> {
        self.swap_terms(terms);
        let mut round = 0u32;
        let result = loop {
            match (step(self), self.blocked()) {
                (Some(done), _) => break Ok(done),
                // Thins out a crowd of inserters, and parts two that keep killing each other's slots.
                (None, Blocked::Raced) => pause(round),
                (None, blocked) => break Err(blocked),
            }
            round = round.saturating_add(1);
        };
        self.swap_terms(terms);
        result
    }
}

// The ancestors.
impl Locker<'_> {
    /// Takes the intention locks for a request. Returns the scope of the parent, and the hash of the
    /// resource.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn reach(
        &mut self,
        address: Address<'_>,
        mode: Mode,
        short: bool,
    ) -> Option<(Scope, u32)> {
        let hashing = self.site().table.hashing();
        let (mut scope, mut salt) = match address.base {
            Some(base) => (self.scope_of(base, mode, short)?, base.hash),
            None => (self.ancestors.root(), 0),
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
        match self.ledger.recall(node, needs) {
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
        let hash = self.site().table.hashing().of(salt, key.into());
        Some((self.intend_keyed(above, key, hash, intention)?, hash))
    }

    /// Starts fetching the bucket of a resource whose ancestors have yet to be taken.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn fetch_ahead(&self, hash: u32) {
        let forecast = &self.local.forecast;
        if !forecast.expects_table() {
            return;
        }
        match forecast.expects_slot(hash) {
            true => self.table_now().prefetch_to_read(hash),
            false => self.table_now().prefetch(hash),
        }
    }

    /// Takes an intention lock on a handle and on those of its ancestors that lack it, highest first.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn descend(&mut self, target: &Node, intention: Entry) -> Option<Scope> {
        // The handles that are still to come, lowest first.
        let mut below = [target; NEAR];
        let mut left = 0;
        let mut node = target;
        let holds_any = self.ledger.len() > 0;
        let mut scope = loop {
            let Some(parent) = node.parent() else {
                break self.ancestors.root();
            };
            let recall = || self.ledger.recall(parent, Needs::of(intention));
            if let Some(recalled) = holds_any.then(recall).flatten() {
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
        let recall = |node| self.ledger.recall(node, Needs::of(intention));
        let (known, below) = node.address().ancestors_below(recall);
        let mut nodes = below.into_iter().rev().chain([node]);
        nodes.try_fold(known.unwrap_or(self.ancestors.root()), |above, node| {
            self.intend(above, node, intention)
        })
    }

    /// As `descend`, in a function of its own.
    #[inline(never)]
    fn descend_apart(&mut self, node: &Node, intention: Entry) -> Option<Scope> {
        match intention.is_only_long() {
            true => self.descend(node, intention.as_long_intention()),
            false => apart(move || self.descend(node, intention.as_intention())),
        }
    }

    /// Takes the intention lock on one ancestor that has a handle. A first lock on a hot one is a
    /// plain store to the cache's lane.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn intend(&mut self, above: Scope, node: &Node, intention: Entry) -> Option<Scope> {
        let Some(anchor) = node.anchor() else {
            return self.intend_unbound(above, node, intention);
        };
        let Some(room) = self.ledger.room_for(node, anchor) else {
            aside();
            return match self.ledger.recall(node, Needs::of(Entry::EMPTY)) {
                Some(weaker) => self.strengthen_bound(weaker.at(), above, node, intention),
                None => self.take_bound(above, node, intention),
            };
        };
        let is_uncovered = above.is_fine() || {
            aside();
            let turn = self.covers.turn(self.shared().turn());
            !above.context().hides() && turn.is_none_or(|turn| anchor.is_resting(turn))
        };
        let is_usual = is_uncovered && !anchor.has_granularity();
        let mode = intention.requested();
        if is_usual && self.table().intend_in_lane(node, anchor, mode) {
            let entry = intention.placed(anchor.slot, Form::Cell);
            let scope = above.below(self.ledger.len(), intention);
            let record = above.record(node.hash, entry);
            self.ledger.append_bound(room, record, node, scope);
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
        if node.anchor().is_none() && node.is_worth_binding(self.site().table.anchors()) {
            rarely(|| self.table().bind(node));
        }
        node.anchor().is_some()
    }

    #[inline(never)]
    fn intend_unbound(&mut self, above: Scope, node: &Node, intention: Entry) -> Option<Scope> {
        match self.bind(node) {
            true => self.take_bound(above, node, intention),
            false => self.intend_keyed(above, node.key.raw(), node.hash, intention),
        }
    }

    /// Takes the intention lock on an ancestor that has no bound handle, such as a page.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn intend_keyed<'k>(
        &mut self,
        above: Scope,
        key: impl Spelled<'k>,
        hash: u32,
        intention: Entry,
    ) -> Option<Scope> {
        self.intend_guessed(above, key.into(), hash, intention)
            .unwrap_or_else(|| self.hold_keyed_apart(above, key, hash, intention))
    }

    /// As `intend_keyed`, unless the guess at its entry is wrong.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn intend_guessed(
        &mut self,
        above: Scope,
        key: Raw<'_>,
        hash: u32,
        intention: Entry,
    ) -> Option<Option<Scope>> {
        let (at, entry) = self.ancestors.guess(&self.ledger, above, key, hash)?;
        let scope = above.below(at, entry);
        Some(match entry.is_inner() && scope.has(intention) {
            true => Some(scope),
            false => self.strengthen_keyed(at, above, intention),
        })
    }

    /// As `intend_keyed`, without a guess.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn hold_keyed<'k>(
        &mut self,
        above: Scope,
        key: impl Spelled<'k>,
        hash: u32,
        intention: Entry,
    ) -> Option<Scope> {
        let next = self.ledger.len();
        let at = self.take(above, key, hash, intention)?;
        self.ancestors.learn(hash, at);
        Some(match at == next {
            true => above.below(at, intention),
            false => above.below(at, self.entry(at)),
        })
    }

    #[inline(never)]
    fn hold_keyed_apart<'k>(
        &mut self,
        above: Scope,
        key: impl Spelled<'k>,
        hash: u32,
        intention: Entry,
    ) -> Option<Scope> {
        self.hold_keyed(above, key, hash, intention.as_intention())
    }

    /// As `intend_keyed`, for an ancestor that has an entry.
    #[inline(never)]
    fn strengthen_keyed(&mut self, at: Position, above: Scope, intention: Entry) -> Option<Scope> {
        raise::strengthen(self, Form::Counted, at, above, intention.as_intention())?;
        Some(above.below(at, self.entry(at)))
    }
}

// Bound handles, which are usually ancestors.
impl Locker<'_> {
    /// Takes or strengthens the lock on a bound handle, which needs no look-up in the table.
    #[inline(never)]
    fn take_bound(&mut self, parent: Scope, node: &Node, request: Entry) -> Option<Scope> {
        match self.ledger.bound(parent, node) {
            Some(at) => self.strengthen_bound(at, parent, node, request),
            None => {
                let Holder { ledger, local, .. } = &mut *self.requester;
                let room = ledger.make_room_for(node, local);
                self.hold_bound::<false>(room, parent, node, request)
            }
        }
    }

    #[inline(never)]
    fn strengthen_bound(
        &mut self,
        at: Position,
        parent: Scope,
        node: &Node,
        request: Entry,
    ) -> Option<Scope> {
        const WRITING: Entry = Entry::intention(Mode::X, false);
        let reading = self.entry(at).as_made_by(WRITING, Form::Cell);
        let entry = match reading.filter(|old| request == WRITING && old.long() == Mode::IS) {
            Some(old) => {
                let old = old.with_long(Mode::IS);
                raise::grant(self, at, old, old.granted(WRITING), parent, true).map(|_| WRITING)
            }
            None => raise::strengthen_any(self, at, parent, request).map(|at| self.entry(at)),
        }?;
        let is_dynamic = node.bound().granularity(parent.is_dynamic()).0;
        let scope = parent.below(at, entry).with_dynamic(is_dynamic);
        if request.is_inner() {
            self.ledger.remember(node, scope);
        }
        Some(scope)
    }

    /// Takes a first lock on a bound handle. An intention lock goes under a cover if it may, or else
    /// into a cell if the resource is hot. `LONG_INTENTION` says that the request is one.
    #[inline(never)]
    fn hold_bound<const LONG_INTENTION: bool>(
        &mut self,
        room: Listing,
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
            let first = Change::mode(Mode::N, mode);
            if may_cover && self.covers.take(&mut self.requester, anchor, first) {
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
        room: Listing,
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
    fn log_bound(&mut self, room: Listing, parent: Scope, node: &Node, entry: Entry) -> Scope {
        let scope = parent.below(self.ledger.len(), entry);
        let record = parent.record(node.hash, entry);
        self.ledger.append_bound(room, record, node, scope);
        scope
    }
}

// A child of a scope, by its key.
impl<'a> Locker<'a> {
    /// Takes or strengthens the lock on a child of a scope, and returns the position of its entry.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn take<'k>(
        &mut self,
        parent: Scope,
        key: impl Spelled<'k>,
        hash: u32,
        request: Entry,
    ) -> Option<Position> {
        let name = self.ledger.name(parent, key.into(), hash);
        match self.take_new(parent, name, request) {
            Ok(at) => Some(at),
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
    /// and may have a lead to the child's slot.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn take_new(
        &mut self,
        parent: Scope,
        name: Name<'_>,
        request: Entry,
    ) -> Result<Position, Declined<'a>> {
        let Name { key, hash, .. } = name;
        if parent.context().hides() {
            let room = self.ledger.room_to_list(hash);
            let room = room.filter(|_| parent.context().is_only_covered());
            let pool = &mut self.local.pool;
            let Some((room, slot)) = room.and_then(
                #[inline(always)]
                |room| Some((room, pool.take(Name::of_note(key, hash))?)),
            ) else {
                return Declined::here(None);
            };
            self.count_note();
            let note = parent.record(hash, request.placed(slot.into_id(), Form::Covered));
            return Ok(self.ledger.append_listed(room, note));
        }
        let Some(room) = self.ledger.room() else {
            return Declined::here(None);
        };
        let trail = self.ledger.trail_to(self.ledger.len());
        let slot = (self.table()).insert_plainly(name, request.requested(), trail)?;
        let record = parent.record(hash, request.inserted(slot));
        Ok(self.ledger.append_inserted(room, record))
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
        let name = self.ledger.name(parent, key.into(), hash);
        let found = lead.and_then(
            #[inline(always)]
            |lead| lead.follow(hash, &self.local.forecast),
        );
        if let Some(found) = found {
            if let Some(at) = self.ledger.inserted(found.slot.id(), found.trail) {
                if found.slot.is(name) {
                    return raise::strengthen(self, Form::Counted, at, parent, request);
                }
            } else if let Some(room) = self.ledger.room_to_list(hash) {
                if let Some(in_cell) = self.table().join_plainly(found, name, request.requested()) {
                    let entry = request.placed(found.slot.id(), Form::published(in_cell));
                    return Some(self.ledger.append_listed(room, parent.record(hash, entry)));
                }
            }
        }
        aside();
        if parent.context().is_only_covered() {
            if let Some(at) = self.ledger.listed(parent.at(), key.into(), hash) {
                return raise::strengthen(self, Form::Covered, at, parent, request);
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
        if let Some(room) = self.ledger.room_to_list(hash) {
            if !parent.context().keeps_private(request.requested()) {
                return self.take(Scope::new(parent.at(), 0u8), key, hash, request);
            }
            let is_first = parent.context().is_covered() || self.table_now().lacks(hash);
            if is_first && self.ledger.implied() < self.site().note_limit {
                let note = self.note(parent, key.into(), hash, request);
                return Some(self.ledger.append_listed(room, parent.record(hash, note)));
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
                return raise::strengthen(self, Form::Counted, at, parent, request);
            } else if parent.context().keeps_private(request.mode()) {
                if self.forgets(parent, request) {
                    return Some(parent.at());
                }
                let note = self.note(parent, key, hash, request);
                return Some(self.append(parent.record(hash, note)));
            }
        }
        let name = self.ledger.name(parent, key, hash);
        let trail = self.ledger.trail_to(self.ledger.len());
        let entry = match self.table().insert(name, request.mode(), trail) {
            Insertion::Inserted(slot) if self.ledger.len() < NO_POSITION => request.inserted(slot),
            Insertion::Inserted(slot) => request.placed(slot, Form::Counted),
            Insertion::Raced => return self.stop(Blocked::Raced),
            Insertion::Found(found) => match self.ledger.in_table(parent, name, found) {
                Some(at) => return raise::strengthen(self, Form::Counted, at, parent, request),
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
        let in_cell = self.ask(None, record, request)?;
        Some((record.entry).placed(record.entry.slot(), Form::published(in_cell)))
    }
}

// What the ancestors and the covers do besides.
impl Locker<'_> {
    #[inline(always)]
    pub(super) fn locate(&mut self, address: &Address<'_>) -> Located {
        self.ancestors.locate(&mut self.requester, address)
    }

    /// As `Covers::push_down`.
    pub(crate) fn push_down(&mut self, slot: SlotId) -> bool {
        self.covers.push_down(&mut self.requester, slot)
    }

    pub(super) fn review_covers(&mut self) {
        self.covers.review(self.shared().turn(), self.peak());
    }
}
