//! A transaction's log together with everything that is derived from it.
//!
//! **Invariant: every change to the log goes through here, so the views agree with it.** The index
//! follows each change, and the notes and the families catch up when they are asked.

use super::entry::{Entry, Form};
use super::families::Families;
use super::filing::Filing;
use super::index::{Index, Needs, Vacancy};
use super::log::{LogWriter, Position, Record, Room};
use super::notes::Notes;
use super::scope::Scope;
use super::shorts::{Run, Shorts};
use crate::key::Raw;
use crate::mode::Mode;
use crate::sync::aside;
use crate::table::{Anchor, Found, Local, Name, Node, Seeded, SlotId};

#[repr(C)]
pub(super) struct Ledger {
    log: LogWriter,
    index: Index,
    /// Whether anything but the above may need clearing.
    is_worked: bool,
    filing: Filing,
    /// Neither the notes nor the families have looked at an entry from here on.
    unseen: Position,
    holes: Position,
    shorts: Shorts,
    notes: Notes,
    families: Families,
}

impl std::ops::Deref for Ledger {
    type Target = LogWriter;

    #[inline(always)]
    fn deref(&self) -> &LogWriter {
        &self.log
    }
}

impl Ledger {
    pub(super) fn new(private: Option<Seeded>) -> Ledger {
        Ledger {
            log: LogWriter::new(),
            is_worked: false,
            unseen: 0,
            holes: 0,
            shorts: Shorts::default(),
            index: Index::default(),
            notes: Notes::default(),
            families: Families::default(),
            filing: Filing::new(private),
        }
    }

    /// Appends an entry whose lock is held.
    #[inline(always)]
    pub(super) fn append(&mut self, record: Record, local: &mut Local) -> Position {
        let room = self.log.make_room(local);
        let at = self.push(room, record);
        if record.entry.is_listed() {
            self.list(at);
        }
        at
    }

    /// As `append`, for an entry that is not listed.
    #[inline(always)]
    pub(super) fn append_inserted(&mut self, room: Room, record: Record) -> Position {
        debug_assert!(!record.entry.is_listed());
        self.push(room, record)
    }

    /// Room for a listed entry with this hash, if it is plain that there is none yet.
    #[inline(always)]
    pub(super) fn room_to_list(&self, hash: u32) -> Option<(Room, Vacancy)> {
        let room = self.log.room().filter(|_| self.filing.is_plain())?;
        Some((room, self.index.vacancy(hash)?))
    }

    /// As `append`, for a listed entry.
    #[inline(always)]
    pub(super) fn append_listed(&mut self, room: (Room, Vacancy), record: Record) -> Position {
        self.index.add(room.1, record.hash, self.log.len());
        self.push(room.0, record)
    }

    /// As `room_to_list`, for a bound handle.
    #[inline(always)]
    pub(super) fn room_for(&self, node: &Node, anchor: &Anchor) -> Option<(Room, Vacancy)> {
        let room = (self.log.room()).filter(|_| anchor.origin().position >= self.log.len())?;
        Some((room, self.index.vacancy(node.private_hash)?))
    }

    /// As `room_for`, for one that is known to have no entry.
    pub(super) fn make_room_for(&mut self, node: &Node, local: &mut Local) -> (Room, Vacancy) {
        let room = self.log.make_room(local);
        let filed = |at| self.filing.of(&self.log, at);
        (room, self.index.make_vacancy(node.private_hash, filed))
    }

    /// As `append_listed`, for a lock on a bound handle. An inner one is to have this scope.
    #[inline(always)]
    pub(super) fn append_bound(
        &mut self,
        room: (Room, Vacancy),
        record: Record,
        node: &Node,
        scope: Scope,
    ) {
        match record.entry.is_inner() {
            true => self.index.add_scope(room.1, node.id(), scope),
            false => self.index.add(room.1, node.private_hash, scope.at()),
        }
        self.push(room.0, record);
    }

    #[inline(always)]
    fn push(&mut self, room: Room, record: Record) -> Position {
        if record.entry.form() == Form::Implied {
            self.is_worked = true;
            self.notes.hear_of_new(record.entry);
        }
        if record.entry.short() != Mode::N {
            self.is_worked = true;
            self.shorts.add(self.log.len());
        }
        self.log.push(room, record)
    }

    #[inline(always)]
    fn list(&mut self, at: Position) {
        let filed = |at| self.filing.of(&self.log, at);
        let hash = filed(at);
        let vacancy = self.index.make_vacancy(hash, filed);
        self.index.add(vacancy, hash, at);
    }

    #[inline(never)]
    fn unlist(&mut self, at: Position) {
        self.index.remove(at, |at| self.filing.of(&self.log, at));
    }

    /// Changes an entry, whose slot is still readable.
    #[inline(always)]
    pub(super) fn set(&mut self, at: Position, old: Entry, new: Entry) {
        // What was below a hole has gone before it.
        if old.is_inner() && !new.is_empty() && !Scope::outlasts(old, new) {
            self.index.forget();
        }
        // No other view has looked at it yet, or would see a difference.
        if at >= self.unseen && new.is_only_long() {
            if old.is_placed_as(new) {
                return self.log.set(at, new);
            } else if new.is_empty() && old.form() != Form::Implied {
                if old.is_listed() {
                    self.unlist(at);
                }
                self.is_worked = true;
                self.holes += 1;
                return self.log.set(at, new);
            }
        }
        self.set_in_views(at, new);
    }

    #[inline(never)]
    fn set_in_views(&mut self, at: Position, new: Entry) {
        let old = self.log.get(at);
        self.is_worked = true;
        match (old.is_listed(), new.is_listed()) {
            (false, true) => self.list(at),
            (true, false) => self.unlist(at),
            _ => {}
        }
        if old.short() == Mode::N && new.short() != Mode::N {
            self.shorts.add(at);
        }
        self.holes += Position::from(new.is_empty());
        self.notes.hear(at, old, new);
        self.families.hear(&self.log, at, old, new);
        self.log.set(at, new);
    }

    /// The entry on a slot of the table, whose inserter logged it at `position`.
    #[inline(always)]
    pub(super) fn inserted(&self, slot: SlotId, position: Position) -> Option<Position> {
        // SAFETY: the position is less than the length.
        let entry = || unsafe { self.log.get_or_empty(position) };
        (position < self.log.len() && entry().slot() == slot).then_some(position)
    }

    /// False if no listed entry has this hash.
    #[inline(always)]
    pub(super) fn may_list(&self, hash: u32) -> bool {
        !self.filing.is_plain() || self.index.find(hash, |_| true).is_some()
    }

    /// The entry with this parent and key, unless it is one that `inserted` finds.
    #[inline(always)]
    pub(super) fn listed(&self, parent: Position, key: Raw<'_>, hash: u32) -> Option<Position> {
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
    pub(super) fn in_table(
        &self,
        parent: Scope,
        name: Name<'_>,
        found: Found<'_>,
    ) -> Option<Position> {
        let inserted = self.inserted(found.slot.id(), found.position);
        if inserted.is_some() || !self.may_list(name.hash) {
            return inserted;
        }
        aside();
        self.listed(parent.at(), name.key, name.hash)
    }

    /// The entry for a bound handle.
    #[inline(always)]
    pub(super) fn bound(&self, parent: Scope, node: &Node) -> Option<Position> {
        let anchor = node.bound();
        let is_it = |at| {
            self.log.get(at).slot() == anchor.slot
                || self.is(at, parent.at(), node.key.raw(), node.hash)
        };
        (self.index.find(node.private_hash, is_it))
            .or_else(|| self.inserted(anchor.slot, anchor.origin().position))
    }

    /// The name of a scope's child in the table. It means nothing if the scope is a note's.
    #[inline(always)]
    pub(super) fn name<'k>(&self, parent: Scope, key: Raw<'k>, hash: u32) -> Name<'k> {
        Name {
            parent: self.slot_of(parent),
            key,
            hash,
        }
    }

    #[inline(always)]
    pub(super) fn slot_of(&self, scope: Scope) -> SlotId {
        // SAFETY: a scope is the root's or an entry's, and does not outlast its transaction.
        unsafe { self.log.get_or_empty(scope.at()) }.slot()
    }

    /// The scope of a bound handle, if it is remembered to have what is needed.
    #[inline(always)]
    pub(super) fn recall(&self, node: &Node, needs: Needs) -> Option<Scope> {
        self.index.recall(node.private_hash, node.id(), needs)
    }

    /// Keeps the scope of a bound handle whose entry is inner.
    #[inline(always)]
    pub(super) fn remember(&mut self, node: &Node, scope: Scope) {
        let entry = self.log.get(scope.at());
        if !entry.is_listed() {
            self.set_in_views(scope.at(), entry.listed());
        }
        self.index.renew(node.private_hash, node.id(), scope);
    }

    /// The families, brought up to date.
    pub(super) fn families(&mut self) -> (&mut Families, &LogWriter) {
        self.is_worked = true;
        self.unseen = self.log.len();
        self.families.catch_up(&self.log);
        (&mut self.families, &self.log)
    }

    /// The notes, brought up to date.
    pub(super) fn notes(&mut self) -> &mut Notes {
        self.is_worked = true;
        self.unseen = self.log.len();
        self.notes.catch_up(&self.log);
        &mut self.notes
    }

    #[inline(always)]
    pub(super) fn run(&mut self) -> &mut Run {
        self.is_worked = true;
        self.shorts.run()
    }

    pub(super) fn has_run(&self) -> bool {
        self.shorts.has_run()
    }

    pub(super) fn refile(&mut self, at: Position) {
        self.notes.refile(at);
    }

    #[inline(always)]
    pub(super) fn implied(&self) -> usize {
        self.notes.implied()
    }

    pub(super) fn locks(&self) -> usize {
        (self.log.len() - self.holes) as usize
    }

    /// As `Shorts::take`.
    pub(super) fn take_shorts(&mut self, take: impl FnMut(Position, Entry)) {
        self.shorts.take(&self.log, take);
    }

    /// Drops the holes at the end.
    pub(super) fn pop_holes(&mut self) {
        let len = (0..self.log.len())
            .rfind(|&at| !self.log.get(at).is_empty())
            .map_or(0, |at| at + 1);
        if len == self.log.len() {
            return;
        }
        self.holes -= self.log.len() - len;
        self.filing.truncate(len);
        self.log.truncate(len);
        self.is_worked = true;
        self.unseen = self.unseen.min(len);
        self.notes.truncate(len);
        self.families.truncate(len);
    }

    /// How much of its memory may be stale.
    pub(super) fn clutter(&self) -> usize {
        self.holes as usize + self.shorts.size() + self.notes.size() + self.families.size()
    }

    /// Closes up the holes and drops what is stale. Returns what `LogWriter::compact` does.
    pub(super) fn compact(&mut self) -> Vec<Position> {
        let before = self.log.compact();
        self.holes = 0;
        self.shorts.clear();
        self.index.clear();
        self.notes.start_over();
        self.families.clear();
        self.filing.truncate(0);
        for at in 0..self.log.len() {
            let record = self.log.record(at);
            if record.entry.is_listed() {
                self.list(at);
            }
            if record.entry.short() != Mode::N {
                self.shorts.add(at);
            }
        }
        before
    }

    /// Empties the log and returns its length. Its records can be read until the next `append`.
    #[inline(always)]
    pub(super) fn close(&mut self) -> Position {
        let len = self.log.len();
        self.log.close();
        self.index.clear();
        self.filing.truncate(0);
        if self.is_worked {
            self.clear_views();
        }
        len
    }

    #[inline(never)]
    fn clear_views(&mut self) {
        self.is_worked = false;
        self.unseen = 0;
        self.holes = 0;
        self.shorts.clear();
        self.notes.clear();
        self.families.clear();
    }

    /// Gives back the memory of an empty ledger.
    pub(super) fn shrink(&mut self, local: &mut Local) {
        self.log.shrink(local);
        self.shorts = Shorts::default();
        self.index = Index::default();
        self.filing.shrink();
        self.notes = Notes::default();
        self.families = Families::default();
    }
}
