//! What the transactions in one partition of a range table must tell each other besides their locks.
//!
//! A lock needs a name, and the store shows neither a key that is about to be inserted nor one whose
//! deletion may yet be undone. A *mark* on the partition's *board* shows them. A reader keeps a
//! *watch* from before it reads the store until it has locked what it read.
//!
//! - B1. Whoever holds a mark holds X on its key. It marks the key before it writes the store, and
//!   unmarks it after its last write or undo. So a key that a read missed, and that may be there
//!   afterwards, is marked at some time during the watch, or is inserted later still.
//! - B2. A writer *settles* the extent of its keys after its last write or undo, and before its locks
//!   go. A watch is *quiet* if none that was settled during it meets the keys that were read. Those
//!   that were then locked are still in the store as they were read.
//! - B3. A transaction becomes a *guard* before it relies on a gap lock. An inserter that has marked
//!   its key and then finds no guard need not look for one: a later guard meets the mark.
//! - B4. An undo can take away the key that names a guard's gap. A guard that has written therefore
//!   counts a *shift* before and after a rollback removes its ghosts, and only then releases anything.

mod extent;
mod stakes;
mod watch;

use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound::{Excluded, Unbounded};

use smallvec::SmallVec;

pub(crate) use extent::Extent;
pub(crate) use stakes::Stakes;
pub(crate) use watch::{Search, Verdict};

use crate::sync::Ordering::{Acquire, Relaxed, Release, SeqCst};
use crate::sync::{AtomicU64, Mutex, fence};

pub(crate) type Key = SmallVec<[u8; 24]>;

/// A board keeps room for this many events while nobody watches.
const KEPT_ROOM: usize = 16;

/// The mark of an uncommitted deletion.
#[derive(Clone)]
struct Ghost {
    key: Key,
    /// The number of the deleter's cache.
    owner: u32,
    /// Which set it is in: 0, or `owner` for a set that the owner's own scans can pass over.
    set: u32,
    /// Whether the deleter holds its gap, so that it still ends that gap for inserters.
    is_fence: bool,
}

enum Event {
    Unmarked { key: Key, is_insert: bool },
    Settled(Extent),
}

#[derive(Default)]
struct Marks {
    /// The keys whose inserters have yet to return from their writes.
    inserts: Vec<Key>,
    /// For each set and key, the owner and how often it has deleted the key.
    ghosts: BTreeMap<u32, BTreeMap<Key, (u32, usize)>>,
    fences: BTreeMap<Key, usize>,
    /// What has happened since the oldest watch began.
    events: VecDeque<Event>,
    /// How many came before those.
    forgotten: u64,
    /// For each watch, how many events there had been when it began.
    watches: Vec<u64>,
}

impl Marks {
    fn unmark(&mut self, key: Key, is_insert: bool) {
        self.tell(Event::Unmarked { key, is_insert });
    }

    fn tell(&mut self, event: Event) {
        if !self.watches.is_empty() {
            self.events.push_back(event);
        }
    }
}

#[derive(Default)]
pub(crate) struct Board {
    marks: Mutex<Marks>,
    /// The number of watches, for writers that take no latch.
    watches: AtomicU64,
    guards: AtomicU64,
    shifts: AtomicU64,
}

/// The mark of an insert in progress.
pub(crate) struct Inserting<'b> {
    board: &'b Board,
    key: &'b [u8],
    /// Set before the write. Without one, no watch can have missed the key.
    pub may_write: bool,
}

impl Board {
    /// Marks a key until the result is dropped.
    pub(crate) fn insert<'b>(&'b self, key: &'b [u8]) -> Inserting<'b> {
        let mark = Key::from_slice(key);
        self.marks.lock().inserts.push(mark);
        Inserting {
            board: self,
            key,
            may_write: false,
        }
    }

    fn add_ghost(&self, ghost: &Ghost) {
        let marks = &mut *self.marks.lock();
        let set = marks.ghosts.entry(ghost.set).or_default();
        set.entry(ghost.key.clone()).or_insert((ghost.owner, 0)).1 += 1;
        if ghost.is_fence {
            *marks.fences.entry(ghost.key.clone()).or_default() += 1;
        }
    }

    fn remove_ghost(&self, ghost: Ghost) {
        fn count_down<V>(map: &mut BTreeMap<Key, V>, key: &Key, count: fn(&mut V) -> &mut usize) {
            let count = count(map.get_mut(key).expect("a ghost is on its board"));
            *count -= 1;
            if *count == 0 {
                map.remove(key);
            }
        }
        let marks = &mut *self.marks.lock();
        let set = marks.ghosts.entry(ghost.set).or_default();
        count_down(set, &ghost.key, |(_, count)| count);
        if set.is_empty() {
            marks.ghosts.remove(&ghost.set);
        }
        if ghost.is_fence {
            count_down(&mut marks.fences, &ghost.key, |count| count);
        }
        marks.unmark(ghost.key, false);
    }

    /// Tells the watches that the store may have changed (B2).
    pub(crate) fn settle(&self, extent: Extent) {
        // Pairs with the fence in `watch`. If that is later, its read sees the writer's writes. If it
        // is earlier, the load below sees the watch.
        fence(SeqCst);
        if self.watches.load(Relaxed) != 0 {
            // A watch that begins after this has the writes through the latch.
            self.marks.lock().tell(Event::Settled(extent));
        }
    }

    fn count_guard(&self, comes: bool) {
        // Release pairs with the Acquire in `may_meet_guard`: a guard that has gone has done its
        // reading. One that comes is ordered by the latch of the marks, or by its cover.
        (self.guards).fetch_add(if comes { 1 } else { u64::MAX }, Release);
    }

    fn count_shift(&self) {
        // Release pairs with the Acquire in `shifts`, whose read then sees the undo.
        self.shifts.fetch_add(1, Release);
    }
}

impl Inserting<'_> {
    /// Whether anyone may be protecting a gap here (B3).
    pub(crate) fn may_meet_guard(&self) -> bool {
        // Acquire pairs with the Release in `count_guard`.
        self.board.guards.load(Acquire) != 0
    }

    /// A number that changes when the key that ends a locked gap may have done so (B4).
    pub(crate) fn shifts(&self) -> u64 {
        // Acquire pairs with the Release in `count_shift`.
        self.board.shifts.load(Acquire)
    }

    /// The next deleted key that still ends a gap.
    pub(crate) fn next_fence(&self) -> Option<Key> {
        let marks = self.board.marks.lock();
        let mut later = (marks.fences).range::<[u8], _>((Excluded(self.key), Unbounded));
        later.next().map(|(key, _)| key.clone())
    }
}

impl Drop for Inserting<'_> {
    fn drop(&mut self) {
        let mut marks = self.board.marks.lock();
        if let Some(at) = marks.inserts.iter().position(|key| **key == *self.key) {
            let key = marks.inserts.swap_remove(at);
            if self.may_write {
                marks.unmark(key, true);
            }
        }
    }
}
