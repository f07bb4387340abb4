//! A log in which entries can be found by name, by slot and by handle.
//!
//! **Invariant: the index has exactly the listed entries.** The slot of any other records its position.

use super::filing::Filing;
use super::index::{Index, Needs, Vacancy};
use crate::cache::entry::Entry;
use crate::cache::log::{LogWriter, Position, Record, Room};
use crate::cache::scope::Scope;
use crate::key::Raw;
use crate::sync::aside;
use crate::table::{Anchor, Badge, Found, Local, Name, Node, Seeded, SlotId, Trail};

/// Room for one more entry in both the log and the index, until either changes.
pub(in crate::cache) struct Listing(Room, Vacancy);

#[repr(C)]
pub(in crate::cache) struct Directory {
    log: LogWriter,
    index: Index,
    filing: Filing,
}

impl std::ops::Deref for Directory {
    type Target = LogWriter;

    #[inline(always)]
    fn deref(&self) -> &LogWriter {
        &self.log
    }
}

impl Directory {
    pub(super) fn new(badge: Badge, private: Option<Seeded>) -> Directory {
        Directory {
            log: LogWriter::new(badge),
            index: Index::default(),
            filing: Filing::new(private),
        }
    }

    /// The entry on a slot of the table, if it is where the slot's trail says.
    #[inline(always)]
    pub(crate) fn inserted(&self, slot: SlotId, trail: Trail) -> Option<Position> {
        let position = self.log.follow(trail);
        // SAFETY: the position is less than the length.
        let entry = || unsafe { self.log.get_or_empty(position) };
        (position < self.log.len() && entry().slot() == slot).then_some(position)
    }

    /// False if no listed entry has this hash.
    #[inline(always)]
    pub(crate) fn may_list(&self, hash: u32) -> bool {
        !self.filing.is_plain() || self.index.find(hash, |_| true).is_some()
    }

    /// The entry with this parent and key, unless it is one that `inserted` finds.
    #[inline(always)]
    pub(crate) fn listed(&self, parent: Position, key: Raw<'_>, hash: u32) -> Option<Position> {
        let filed = self.filing.of_child(&self.log, parent, key, hash);
        self.index.find(filed, |at| self.is(at, parent, key, hash))
    }

    #[inline(always)]
    fn is(&self, at: Position, parent: Position, key: Raw<'_>, hash: u32) -> bool {
        let record = self.log.record(at);
        record.hash == hash && record.parent == parent && self.log.slot(at).has_key(key)
    }

    /// The entry for a name whose slot was found in the table.
    #[inline(always)]
    pub(crate) fn in_table(
        &self,
        parent: Scope,
        name: Name<'_>,
        found: Found<'_>,
    ) -> Option<Position> {
        let inserted = self.inserted(found.slot.id(), found.trail);
        if inserted.is_some() || !self.may_list(name.hash) {
            return inserted;
        }
        aside();
        self.listed(parent.at(), name.key, name.hash)
    }

    /// The entry for a bound handle.
    #[inline(always)]
    pub(crate) fn bound(&self, parent: Scope, node: &Node) -> Option<Position> {
        let anchor = node.bound();
        let is_it = |at| {
            self.log.get(at).slot() == anchor.slot
                || self.is(at, parent.at(), node.key.raw(), node.hash)
        };
        (self.index.find(node.private_hash, is_it))
            .or_else(|| self.inserted(anchor.slot, anchor.origin().trail))
    }

    /// The scope of a bound handle, if it is remembered to have what is needed.
    #[inline(always)]
    pub(crate) fn recall(&self, node: &Node, needs: Needs) -> Option<Scope> {
        self.index.recall(node.private_hash, node.id(), needs)
    }

    /// The name of a scope's child in the table. It means nothing if the scope is a note's.
    #[inline(always)]
    pub(crate) fn name<'k>(&self, parent: Scope, key: Raw<'k>, hash: u32) -> Name<'k> {
        let parent = self.slot_of(parent);
        Name { parent, key, hash }
    }

    /// The name in the table of a note whose parent is published.
    pub(crate) fn name_of<'k>(&self, at: Position, buffer: &'k mut Vec<u8>) -> Name<'k> {
        let Record { parent, hash, .. } = self.record(at);
        self.name(Scope::new(parent, 0u8), self.slot(at).key(buffer), hash)
    }

    #[inline(always)]
    pub(crate) fn slot_of(&self, scope: Scope) -> SlotId {
        // SAFETY: a scope is the root's or an entry's, and does not outlast its transaction.
        unsafe { self.log.get_or_empty(scope.at()) }.slot()
    }

    /// Room for a listed entry with this hash, if it is plain that there is none yet.
    #[inline(always)]
    pub(crate) fn room_to_list(&self, hash: u32) -> Option<Listing> {
        let room = self.log.room().filter(|_| self.filing.is_plain())?;
        Some(Listing(room, self.index.vacancy(hash)?))
    }

    /// As `room_to_list`, for a bound handle.
    #[inline(always)]
    pub(crate) fn room_for(&self, node: &Node, anchor: &Anchor) -> Option<Listing> {
        let room =
            (self.log.room()).filter(|_| self.follow(anchor.origin().trail) >= self.len())?;
        Some(Listing(room, self.index.vacancy(node.private_hash)?))
    }

    /// As `room_for`, for one that is known to have no entry.
    pub(super) fn make_room_for(&mut self, node: &Node, local: &mut Local) -> Listing {
        let room = self.log.make_room(local);
        let filed = |at| self.filing.of(&self.log, at);
        Listing(room, self.index.make_vacancy(node.private_hash, filed))
    }

    #[inline(always)]
    pub(super) fn push(&mut self, record: Record, local: &mut Local) -> Position {
        let room = self.log.make_room(local);
        let at = self.log.push(room, record);
        if record.entry.is_listed() {
            self.list(at);
        }
        at
    }

    #[inline(always)]
    pub(super) fn push_inserted(&mut self, room: Room, record: Record) -> Position {
        debug_assert!(!record.entry.is_listed());
        self.log.push(room, record)
    }

    #[inline(always)]
    pub(super) fn push_listed(&mut self, room: Listing, record: Record) -> Position {
        self.index.add(room.1, record.hash, self.log.len());
        self.log.push(room.0, record)
    }

    #[inline(always)]
    pub(super) fn push_bound(&mut self, room: Listing, record: Record, node: &Node, scope: Scope) {
        match record.entry.is_inner() {
            true => self.index.add_scope(room.1, node.id(), scope),
            false => self.index.add(room.1, node.private_hash, scope.at()),
        }
        self.log.push(room.0, record);
    }

    #[inline(always)]
    fn list(&mut self, at: Position) {
        let filed = |at| self.filing.of(&self.log, at);
        let hash = filed(at);
        let vacancy = self.index.make_vacancy(hash, filed);
        self.index.add(vacancy, hash, at);
    }

    /// Changes an entry, whose slot is still readable.
    #[inline(always)]
    pub(super) fn set(&mut self, at: Position, old: Entry, new: Entry) {
        // What was below a hole has gone before it.
        if old.is_inner() && !new.is_empty() && !Scope::outlasts(old, new) {
            self.index.forget();
        }
        if old.is_listed() != new.is_listed() {
            self.relist(at, new.is_listed());
        }
        self.log.set(at, new);
    }

    #[inline(never)]
    fn relist(&mut self, at: Position, is_listed: bool) {
        match is_listed {
            true => self.list(at),
            false => self.index.remove(at, |at| self.filing.of(&self.log, at)),
        }
    }

    /// Keeps the scope of a bound handle whose entry is inner and listed.
    #[inline(always)]
    pub(super) fn renew(&mut self, node: &Node, scope: Scope) {
        self.index.renew(node.private_hash, node.id(), scope);
    }

    /// Drops some holes at the end.
    pub(super) fn truncate(&mut self, len: Position) {
        self.filing.truncate(len);
        self.log.truncate(len);
    }

    /// As `LogWriter::compact`.
    pub(super) fn compact(&mut self) -> Vec<Position> {
        let before = self.log.compact();
        self.index.clear();
        self.filing.truncate(0);
        for at in 0..self.log.len() {
            if self.log.get(at).is_listed() {
                self.list(at);
            }
        }
        before
    }

    /// As `LogWriter::close`.
    #[inline(always)]
    pub(super) fn close(&mut self) {
        self.log.close();
        self.index.clear();
    }

    /// Forgets the private hashes, which must be done after `close`. Returns whether it keeps any at all.
    pub(super) fn clear_filing(&mut self) -> bool {
        self.filing.truncate(0);
        !self.filing.is_plain()
    }

    /// Gives back the memory of an empty directory.
    pub(super) fn shrink(&mut self, local: &mut Local) {
        self.log.shrink(local);
        self.index = Index::default();
        self.filing.shrink();
    }
}
