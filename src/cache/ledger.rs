//! A transaction's log together with everything that is derived from it.
//!
//! **Invariant: every change to the log goes through here, so the views agree with it.** Appending
//! an entry does the least that it can, and the views catch up when they are asked.

use super::ancestors::{Ancestors, Place};
use super::entry::{Entry, Form};
use super::families::Families;
use super::index::Index;
use super::log::{LogWriter, Position, Record, Room};
use super::notes::Notes;
use super::run::Run;
use super::scope::Scope;
use crate::key::Raw;
use crate::mode::Mode;
use crate::sync::aside;
use crate::table::{Hashing, Local, Origin, SlotId};

#[repr(C)]
pub(super) struct Ledger {
    log: LogWriter,
    index: Index,
    /// Whether anything but the log, the filter and the ancestors may need clearing.
    is_worked: bool,
    /// Neither the notes nor the families have looked at an entry from here on.
    unseen: Position,
    ancestors: Ancestors,
    holes: Position,
    /// Every position that has a short part, and perhaps others.
    shorts: Vec<Position>,
    run: Run,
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
    pub(super) fn new(dynamic: bool) -> Ledger {
        Ledger {
            log: LogWriter::new(),
            is_worked: false,
            unseen: 0,
            holes: 0,
            shorts: Vec::new(),
            run: Run::default(),
            index: Index::default(),
            notes: Notes::default(),
            families: Families::default(),
            ancestors: Ancestors::new(Scope::root(dynamic)),
        }
    }

    /// Appends an entry whose lock is held.
    #[inline(always)]
    pub(super) fn append(&mut self, record: Record, local: &mut Local) -> Position {
        self.hear_of_new(record);
        self.log.push(record, local)
    }

    #[inline(always)]
    pub(super) fn append_in(&mut self, room: Room, record: Record) -> Position {
        self.hear_of_new(record);
        self.log.push_in(room, record)
    }

    #[inline(always)]
    fn hear_of_new(&mut self, Record { entry, hash, .. }: Record) {
        if entry.is_listed() {
            self.index.admit(hash);
        }
        if entry.form() == Form::Implied {
            self.is_worked = true;
            self.notes.hear_of_new(entry);
        }
        if entry.short() != Mode::N {
            self.is_worked = true;
            self.shorts.push(self.log.len());
        }
    }

    /// Changes an entry, whose slot is still readable.
    #[inline(always)]
    pub(super) fn set(&mut self, at: Position, old: Entry, new: Entry, hashing: &Hashing) {
        if old.is_inner() && !Scope::outlasts(old, new) {
            self.ancestors.forget();
        }
        // No view but the ancestors has looked at it yet, or would see a difference.
        if at >= self.unseen && new.is_only_long() {
            if old.is_placed_as(new) {
                return self.log.set(at, new);
            } else if new.is_empty() && old.form() != Form::Implied && !self.index.has_seen(at) {
                self.is_worked = true;
                self.holes += 1;
                return self.log.set(at, new);
            }
        }
        self.set_in_views(at, new, hashing);
    }

    #[inline(never)]
    fn set_in_views(&mut self, at: Position, new: Entry, hashing: &Hashing) {
        let old = self.log.get(at);
        self.is_worked = true;
        match (old.is_listed(), new.is_listed()) {
            (false, true) => self.index.add(&self.log, hashing, at),
            (true, false) => self.index.remove(&self.log, hashing, at),
            _ => {}
        }
        if old.short() == Mode::N && new.short() != Mode::N {
            self.shorts.push(at);
        }
        self.holes += Position::from(new.is_empty());
        self.notes.hear(at, old, new);
        self.families.hear(&self.log, at, old, new);
        self.log.set(at, new);
    }

    /// The entry on a slot of the table, whose inserter logged it at `position`.
    #[inline(always)]
    pub(super) fn inserted(&self, slot: SlotId, position: Position) -> Option<Position> {
        (position < self.log.len() && self.log.get(position).slot() == slot).then_some(position)
    }

    /// Room for the entry of a bound resource, if it is plain that there is none yet.
    #[inline(always)]
    pub(super) fn room_for(&self, slot: SlotId, origin: Origin) -> Option<Room> {
        let room = self.log.room();
        if room.is_none()
            || self.may_list(origin.hash)
            || self.inserted(slot, origin.position).is_some()
        {
            aside();
            return None;
        }
        room
    }

    #[inline(always)]
    pub(super) fn may_list(&self, hash: u32) -> bool {
        self.index.may_have(hash)
    }

    /// The entry with this parent and key, unless it is one that `inserted` finds.
    #[inline(always)]
    pub(super) fn listed(
        &mut self,
        hashing: &Hashing,
        parent: Position,
        key: Raw<'_>,
        hash: u32,
    ) -> Option<Position> {
        self.is_worked = true;
        self.index.find(&self.log, hashing, parent, key, hash)
    }

    #[inline(always)]
    pub(super) fn recall(&self, id: u64) -> Option<Place> {
        self.ancestors.recall(id)
    }

    /// What is kept there must be true of the log.
    #[inline(always)]
    pub(super) fn ancestors(&mut self) -> &mut Ancestors {
        &mut self.ancestors
    }

    #[inline(always)]
    pub(super) fn scope(&self, place: Place) -> &Scope {
        &self.ancestors[place]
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
        &mut self.run
    }

    pub(super) fn has_run(&self) -> bool {
        !self.run.is_empty()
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

    /// Takes the entries that have a short part, and ends the run. The caller drops that part of each.
    pub(super) fn take_shorts(&mut self, mut take: impl FnMut(Position, Entry)) {
        self.run.clear();
        for &at in self.shorts.iter().filter(|&&at| at < self.log.len()) {
            let entry = self.log.get(at);
            if entry.short() != Mode::N {
                take(at, entry);
            }
        }
        self.shorts.clear();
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
        self.log.truncate(len);
        self.is_worked = true;
        self.unseen = self.unseen.min(len);
        self.index.truncate(&self.log);
        self.notes.truncate(len);
        self.families.truncate(len);
    }

    /// How much of its memory may be stale.
    pub(super) fn clutter(&self) -> usize {
        self.holes as usize + self.shorts.len() + self.notes.size() + self.families.size()
    }

    /// Closes up the holes and drops what is stale. Returns what `LogWriter::compact` does.
    pub(super) fn compact(&mut self) -> Vec<Position> {
        let before = self.log.compact();
        self.holes = 0;
        self.shorts.clear();
        self.index.clear();
        self.notes.start_over();
        self.families.clear();
        self.ancestors.forget();
        for at in 0..self.log.len() {
            let record = self.log.record(at);
            if record.entry.is_listed() {
                self.index.admit(record.hash);
            }
            self.shorts
                .extend((record.entry.short() != Mode::N).then_some(at));
        }
        before
    }

    /// Empties the log and returns its length. Its records can be read until the next `append`.
    #[inline(always)]
    pub(super) fn close(&mut self) -> Position {
        let len = self.log.len();
        self.log.close();
        self.index.clear_filter();
        self.ancestors.forget();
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
        self.index.clear();
        self.shorts.clear();
        self.run.clear();
        self.notes.clear();
        self.families.clear();
    }

    /// Gives back the memory of an empty ledger.
    pub(super) fn shrink(&mut self, local: &mut Local) {
        self.log.shrink(local);
        self.shorts = Vec::new();
        self.run = Run::default();
        self.index = Index::default();
        self.notes = Notes::default();
        self.families = Families::default();
    }
}
