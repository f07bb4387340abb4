//! A transaction's log together with everything that must follow it. Nothing here changes the table.
//!
//! **Invariant: every change to the log goes through [`Ledger`], so its parts agree with the log.**
//! The notes and the families catch up when they are asked, and the others hear of each change. Only
//! the ledger can tell them of one.
//!
//! | Files | Say |
//! |---|---|
//! | `directory`, `index`, `filing` | where the entry for a name or a handle is |
//! | `families`, `notes`, `shorts` | what is below an entry, which notes it hides, and which entries are short |
//! | `journal`, `copies` | what was held at each savepoint, and which entries are a split's copies |

mod copies;
mod directory;
mod families;
mod filing;
mod index;
mod journal;
mod notes;
mod shorts;

use copies::Copies;
use directory::Directory;
pub(super) use directory::Listing;
use families::Families;
pub(super) use families::Rank;
pub(super) use index::Needs;
use journal::Journal;
pub(crate) use journal::Mark;
pub(super) use notes::Need;
use notes::Notes;
use shorts::{Run, Shorts};

use super::budget::Credit;
use super::entry::{Entry, Form};
use super::log::{LogWriter, Position, Record, Room};
use super::scope::{Hiders, Scope};
use crate::mode::Mode;
use crate::sync::{SMALL, aside};
use crate::table::{Badge, Local, Node, Seeded};

/// So much stale bookkeeping is never worth tidying.
const CLUTTER: usize = if SMALL { 3 } else { 32 };

/// What every transaction touches comes first.
#[repr(C)]
pub(super) struct Ledger {
    directory: Directory,
    /// Whether anything but the log and the index may need clearing.
    is_worked: bool,
    /// Neither the notes nor the families have looked at an entry from here on.
    unseen: Position,
    /// Only a manager that is metered keeps it.
    pub credit: Option<Credit>,
    copies: Copies,
    journal: Journal,
    holes: Position,
    shorts: Shorts,
    notes: Notes,
    families: Families,
}

impl std::ops::Deref for Ledger {
    type Target = Directory;

    #[inline(always)]
    fn deref(&self) -> &Directory {
        &self.directory
    }
}

// Appending entries, each after its lock is granted.
impl Ledger {
    pub(super) fn new(badge: Badge, private: Option<Seeded>, credit: Option<Credit>) -> Ledger {
        Ledger {
            is_worked: private.is_some(),
            directory: Directory::new(badge, private),
            unseen: 0,
            credit,
            copies: Copies::default(),
            journal: Journal::default(),
            holes: 0,
            shorts: Shorts::default(),
            notes: Notes::default(),
            families: Families::default(),
        }
    }

    #[inline(always)]
    pub(super) fn append(&mut self, record: Record, local: &mut Local) -> Position {
        self.hear_of_new(record.entry);
        self.directory.push(record, local)
    }

    /// As `append`, for an entry that is not listed.
    #[inline(always)]
    pub(super) fn append_inserted(&mut self, room: Room, record: Record) -> Position {
        self.hear_of_new(record.entry);
        self.directory.push_inserted(room, record)
    }

    /// As `append`, for a listed entry.
    #[inline(always)]
    pub(super) fn append_listed(&mut self, room: Listing, record: Record) -> Position {
        self.hear_of_new(record.entry);
        self.directory.push_listed(room, record)
    }

    /// As `append_listed`, for a lock on a bound handle. An inner one is to have this scope.
    #[inline(always)]
    pub(super) fn append_bound(
        &mut self,
        room: Listing,
        record: Record,
        node: &Node,
        scope: Scope,
    ) {
        self.hear_of_new(record.entry);
        self.directory.push_bound(room, record, node, scope);
    }

    /// Room for a bound handle that is known to have no entry.
    pub(super) fn make_room_for(&mut self, node: &Node, local: &mut Local) -> Listing {
        self.directory.make_room_for(node, local)
    }

    #[inline(always)]
    fn hear_of_new(&mut self, new: Entry) {
        debug_assert!(!(new.is_inner() && new.is_asked()));
        if let Some(credit) = &mut self.credit {
            aside();
            // An intention lock is free. It is inner by a constant, so its code has none of this.
            if !new.is_inner() {
                credit.account(Entry::EMPTY, new);
            }
        }
        if new.form() == Form::Implied {
            self.is_worked = true;
            self.notes.hear_of_new(new);
        }
        if new.short() != Mode::N {
            self.is_worked = true;
            self.shorts.add(self.len());
        }
    }
}

// Changing entries, each after its lock is strengthened or before it is weakened.
impl Ledger {
    #[inline(always)]
    pub(super) fn set(&mut self, at: Position, new: Entry) {
        self.replace(at, self.get(at), new);
    }

    /// As `set`, given what the entry is.
    #[inline(always)]
    pub(super) fn replace(&mut self, at: Position, old: Entry, new: Entry) {
        if let Some(credit) = &mut self.credit {
            aside();
            credit.account(old, new);
        }
        if new.is_empty() {
            self.is_worked = true;
            self.holes += 1;
            self.journal.forget(at);
            self.copies.forget(at);
        } else if new.is_inner() || new.is_asked() {
            self.copies.detach(at);
        }
        // No other part has looked at it yet, or would see a difference.
        let is_plain = at >= self.unseen
            && new.is_only_long()
            && (old.is_placed_as(new) || (new.is_empty() && old.form() != Form::Implied));
        if !is_plain {
            aside();
            self.hear_of_change(at, new);
        }
        self.directory.set(at, old, new);
    }

    #[inline(never)]
    fn hear_of_change(&mut self, at: Position, new: Entry) {
        let old = self.get(at);
        self.is_worked = true;
        if old.short() == Mode::N && new.short() != Mode::N {
            self.shorts.add(at);
        }
        if !new.is_empty() && new.slot() != old.slot() {
            self.directory.count_move();
        }
        self.notes.hear(at, old, new);
        self.families.hear(&self.directory, at, old, new);
    }

    /// Keeps the scope of a bound handle whose entry is inner.
    #[inline(always)]
    pub(super) fn remember(&mut self, node: &Node, scope: Scope) {
        let entry = self.get(scope.at());
        if !entry.is_listed() {
            aside();
            self.replace(scope.at(), entry, entry.listed());
        }
        self.directory.renew(node, scope);
    }

    /// Drops the holes at the end.
    #[inline(always)]
    pub(super) fn pop_holes(&mut self) {
        let last = (0..self.len()).rfind(|&at| !self.get(at).is_empty());
        let len = last.map_or(0, |at| at + 1);
        if len < self.len() {
            self.holes -= self.len() - len;
            self.directory.truncate(len);
            self.unseen = self.unseen.min(len);
            self.notes.truncate(len);
            self.families.truncate(len);
            self.journal.truncate(len);
        }
    }

    /// Keeps its memory in proportion to the locks held. No request is in progress.
    #[inline]
    pub(super) fn tidy(&mut self) {
        let views = self.shorts.size() + self.notes.size() + self.families.size();
        let clutter = self.holes as usize + views + self.journal.clutter();
        // What is not stale is at most a few items for each lock.
        if clutter > 4 * self.locks() + CLUTTER && !self.shorts.has_run() {
            self.compact();
        }
    }

    #[cold]
    fn compact(&mut self) {
        let before = self.directory.compact();
        self.holes = 0;
        self.shorts.start_over(&self.directory);
        self.notes.start_over();
        self.families.clear();
        self.journal.compact(&before);
        self.copies.compact(&before);
    }

    /// Empties the log and returns its length. Its records can be read until the next `append`.
    #[inline(always)]
    pub(super) fn close(&mut self) -> Position {
        let len = self.len();
        self.directory.close();
        if self.is_worked {
            aside();
            self.clear();
        }
        len
    }

    #[inline(never)]
    fn clear(&mut self) {
        self.is_worked = self.directory.clear_filing();
        self.unseen = 0;
        self.holes = 0;
        self.shorts.clear();
        self.notes.clear();
        self.families.clear();
        self.journal.clear();
        self.copies = Copies::default();
    }

    /// Gives back the memory of an empty ledger.
    pub(super) fn shrink(&mut self, local: &mut Local) {
        self.directory.shrink(local);
        self.shorts = Shorts::default();
        self.notes = Notes::default();
        self.families = Families::default();
        self.journal = Journal::default();
    }
}

// The parts.
impl Ledger {
    pub(super) fn locks(&self) -> usize {
        (self.len() - self.holes) as usize
    }

    /// How many entries are implied.
    #[inline(always)]
    pub(super) fn implied(&self) -> usize {
        self.notes.implied()
    }

    /// The families, brought up to date.
    pub(super) fn families(&mut self) -> (&mut Families, &LogWriter) {
        self.is_worked = true;
        self.unseen = self.len();
        self.families.catch_up(&self.directory);
        (&mut self.families, &self.directory)
    }

    /// Whether any file has so many budgeted locks. It counts them only if the credit cannot rule that out.
    pub(super) fn has_file_of(&mut self, locks: usize) -> bool {
        if (self.credit.as_ref()).is_none_or(|credit| credit.fullest() < locks as u64) {
            return false;
        }
        let fullest = self
            .families()
            .0
            .by_size(None)
            .next()
            .map_or(0, Rank::locks);
        (self.credit.iter_mut()).for_each(|credit| credit.set_fullest(fullest as u64));
        fullest >= locks
    }

    /// The notes, brought up to date.
    pub(super) fn notes(&mut self) -> &mut Notes {
        self.is_worked = true;
        self.unseen = self.len();
        self.notes.catch_up(&self.directory);
        &mut self.notes
    }

    /// As `refile`, under what hides it now. By the next catching up that might be a passing lock again.
    pub(super) fn file(&mut self, at: Position, hiders: Hiders) {
        self.notes.file(at, self.directory.get(at), hiders);
    }

    /// Files a note again, whose file was taken.
    pub(super) fn refile(&mut self, at: Position) {
        self.notes.refile(at);
    }

    #[inline(always)]
    pub(super) fn run(&mut self) -> &mut Run {
        self.is_worked = true;
        self.shorts.run()
    }

    /// As `Shorts::take`.
    #[inline(always)]
    pub(super) fn take_shorts(&mut self, take: impl FnMut(Position, Entry)) {
        self.shorts.take(&self.directory, take);
    }

    #[inline(always)]
    pub(super) fn copies(&self) -> &Copies {
        &self.copies
    }

    /// Has a split's copy weakened along with its original from now on.
    pub(super) fn attach(&mut self, original: Position, copy: Position) {
        self.is_worked = true;
        self.copies.add(original, copy);
    }

    /// Hears that an entry is needed for its own sake, though it does not show that.
    #[inline(always)]
    pub(super) fn detach(&mut self, copy: Position) {
        self.copies.detach(copy);
    }

    pub(super) fn journal(&mut self) -> &mut Journal {
        self.is_worked = true;
        &mut self.journal
    }

    /// Begins an attempt at a lock, which the journal can undo if it stops short.
    #[inline(always)]
    pub(super) fn begin_attempt(&mut self) {
        self.journal.begin_attempt(self.len());
    }

    /// Hears what an entry was before a request strengthened it, or began to wait for that.
    #[inline(always)]
    pub(super) fn record_change(&mut self, at: Position, old: Entry, is_ancestor: bool) {
        self.journal.record(at, old);
        if is_ancestor {
            self.journal.record_in_attempt(at, old);
        }
    }

    /// Whether a request is in progress. Unlike `journal`, it leaves nothing for the end to clear.
    pub(super) fn has_request(&self) -> bool {
        self.journal.request().is_some()
    }

    /// An entry less what the request in progress has added to it.
    pub(super) fn settled(&self, at: Position) -> Entry {
        self.journal.before_request(at, self.get(at))
    }

    /// Whether `undo` to a level, or else `take_shorts`, would name a coarse lock with locks below it.
    pub(super) fn has_implier_at_stake(&mut self, level: Option<usize>) -> bool {
        let log = &self.directory;
        let implies = |entry: Entry| entry.is_inner() && entry.implied() != Mode::N;
        let is_implier = |at| at < log.len() && implies(log.get(at));
        match level {
            Some(level) => self.journal.has_changed(level, is_implier),
            None => self.shorts.has(is_implier),
        }
    }

    /// Takes the journal back to a level. `lower` hears what entries are to become.
    pub(super) fn undo(&mut self, level: usize, mut lower: impl FnMut(Position, Entry)) {
        let log = &self.directory;
        let limit = |at, most| lower(at, log.get(at).restored(most));
        self.journal.undo(level, log.len(), limit);
    }
}
