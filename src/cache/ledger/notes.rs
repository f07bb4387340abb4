//! Which notes each coarse lock or cover hides, so that giving it up reads only those.
//!
//! **Invariant: each note before `filed` is in `strayed`, or is filed under an entry that hides it.**
//! Taking a lock does not touch the files. They catch up before a hider is given up. A file may
//! also have positions that it no longer hides, and looking at those changes nothing.

use crate::cache::entry::{Entry, Form};
use crate::cache::log::{LogWriter, Position};
use crate::cache::scope::{Contexts, Hiders};
use crate::mode::Mode;
use crate::sync::Map;
use crate::table::SlotId;

/// What a note needs of its hider.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(in crate::cache) enum Need {
    Cover,
    Reading,
    Writing,
}

impl Need {
    /// What an entry stops giving when it goes from `old` to `new`, other than its cover.
    pub(crate) fn lost(old: Entry, new: Entry) -> impl Iterator<Item = Need> {
        let needs = [(Need::Reading, Mode::S), (Need::Writing, Mode::X)].into_iter();
        needs
            .filter(move |&(_, mode)| old.implied().includes(mode) && !new.implied().includes(mode))
            .map(|it| it.0)
    }
}

#[derive(Default)]
pub(in crate::cache) struct Notes {
    filed: Position,
    /// How many entries are implied.
    implied: usize,
    files: Map<(Position, Need), Vec<Position>>,
    /// Entries that have changed since they were filed.
    strayed: Vec<Position>,
    covers: Map<SlotId, Position>,
    /// The total length of the files.
    size: usize,
}

impl Notes {
    #[inline(always)]
    pub(super) fn implied(&self) -> usize {
        self.implied
    }

    #[inline(always)]
    pub(super) fn hear_of_new(&mut self, new: Entry) {
        self.implied += usize::from(new.form() == Form::Implied);
    }

    /// Hears that an entry is about to change.
    #[inline(always)]
    pub(super) fn hear(&mut self, at: Position, old: Entry, new: Entry) {
        self.hear_of_new(new);
        self.implied -= usize::from(old.form() == Form::Implied);
        if at < self.filed {
            self.hear_of_filed(at, old, new);
        }
    }

    fn hear_of_filed(&mut self, at: Position, old: Entry, new: Entry) {
        if old.is_cover() && !new.is_cover() {
            self.covers.remove(&old.slot());
        }
        let is_moved = !new.is_placed_as(old) || new.mode().writes() != old.mode().writes();
        if is_moved && (new.form().is_note() || new.is_cover()) {
            self.strayed.push(at);
        }
    }

    /// Files a note again, whose file was taken.
    pub(super) fn refile(&mut self, at: Position) {
        self.strayed.push(at);
    }

    /// Makes the answers below true of the whole log.
    pub(super) fn catch_up(&mut self, log: &LogWriter) {
        let mut contexts = Contexts::default();
        let unfiled = std::mem::replace(&mut self.filed, log.len())..log.len();
        let strayed = std::mem::take(&mut self.strayed).into_iter();
        for at in strayed.filter(|&at| at < log.len()).chain(unfiled) {
            let entry = log.get(at);
            if entry.is_cover() {
                self.covers.insert(entry.slot(), at);
            } else if entry.form().is_note() {
                let hiders = contexts.below(log, log.record(at).parent, |at| log.get(at));
                self.file(at, entry, hiders);
            }
        }
    }

    /// Files a note under what hides it now.
    pub(super) fn file(&mut self, at: Position, note: Entry, hiders: Hiders) {
        let file = match note.form() {
            Form::Covered => (hiders.coverer, Need::Cover),
            _ if note.mode().writes() => (hiders.implier, Need::Writing),
            _ => (hiders.implier, Need::Reading),
        };
        self.files.entry(file).or_default().push(at);
        self.size += 1;
    }

    /// The entry that covers a slot.
    pub(crate) fn cover(&self, slot: SlotId) -> Option<Position> {
        self.covers.get(&slot).copied()
    }

    /// Takes away the notes that rely on a hider. The caller moves each or files it again.
    pub(crate) fn take(&mut self, hider: Position, need: Need) -> Vec<Position> {
        let file = self.files.remove(&(hider, need)).unwrap_or_default();
        self.size -= file.len();
        file
    }

    pub(super) fn size(&self) -> usize {
        self.size + self.strayed.len()
    }

    pub(super) fn truncate(&mut self, len: Position) {
        self.filed = self.filed.min(len);
    }

    /// Forgets the files, for a log whose entries have moved.
    pub(super) fn start_over(&mut self) {
        *self = Notes {
            implied: self.implied,
            ..Notes::default()
        };
    }

    pub(super) fn clear(&mut self) {
        self.implied = 0;
        if self.filed > 0 || self.size() > 0 {
            self.start_over();
        }
    }
}
