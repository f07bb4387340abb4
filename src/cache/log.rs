//! A transaction's entries, which any thread can read without stopping the owner.
//!
//! **Invariant: a log never shows more than is held.** An entry is written after its lock is
//! granted, and weakened before the lock is. A parent's entry comes before its children's.
//!
//! **Invariant: `moves` advances before a lock leaves its slot for another.** It may come back to that
//! slot, so an unchanged entry alone does not show that the slot kept its name.

use std::ops::Range;
use std::sync::Arc;

use super::entry::Entry;
use crate::key::Raw;
use crate::sync::Ordering::{Acquire, Relaxed, Release, SeqCst};
use crate::sync::{AtomicU64, Block, Hint, Padded, SMALL, label};
use crate::table::{Badge, Local, NO_POSITION, Slot, Trail};

/// An entry's place in its log.
pub(crate) type Position = u32;
/// The parent of a root resource.
pub(crate) const ROOT: Position = Position::MAX;

const FIRST_CAPACITY: Position = if SMALL { 2 } else { 32 };

/// An entry and where its resource is. A buffer has a zero, its capacity, and two words for each.
#[derive(Clone, Copy)]
pub(crate) struct Record {
    pub entry: Entry,
    pub parent: Position,
    /// The hash of the resource's path.
    pub hash: u32,
}

impl Record {
    #[inline(always)]
    fn unpack(entry: u64, rest: u64) -> Record {
        Record {
            entry: Entry(entry),
            parent: rest as Position,
            hash: (rest >> 32) as u32,
        }
    }
}

/// Proof that a log can take one more entry. It is used up by appending, or dropped before the log
/// changes in any other way.
pub(super) struct Room(());

/// Pairs with the loads in `Log::read`, and with its fence: one who reads the new rest sees the last
/// entry gone, and one who reads the new entry sees its rest and its slot's name.
#[inline(always)]
fn write([entry, rest]: [&AtomicU64; 2], record: Record) {
    rest.store(
        u64::from(record.hash) << 32 | u64::from(record.parent),
        Release,
    );
    entry.store(record.entry.0, Release);
}

fn buffer(capacity: Position) -> Block {
    let buffer = Block::new(2 + 2 * capacity as usize, "log");
    // Relaxed: the store of its address publishes it.
    buffer[1].store(capacity.into(), Relaxed);
    buffer
}

/// The readers' side.
pub(crate) struct Log {
    buffer: AtomicU64,
    len: AtomicU64,
    /// Odd while entries are moving. It also advances when a transaction ends.
    version: AtomicU64,
    moves: AtomicU64,
    /// How many entries it has had besides the present ones, and the most that `appended` has said.
    gone: AtomicU64,
    reported: Hint,
}

/// The writer's side, under the cache's latch.
pub(super) struct LogWriter {
    buffer: Block,
    len: Position,
    capacity: Position,
    /// The capacity, or the first position that a slot cannot record if that is less.
    room: Position,
    badge: Badge,
    shared: Arc<Padded<Log>>,
}

impl Log {
    /// The number of entries, holes included. Between calls, it is 0 exactly when nothing is held.
    pub(crate) fn len(&self) -> usize {
        // SeqCst pairs with the fence that follows a release when the governor is watching.
        self.len.load(SeqCst) as usize
    }

    /// How many entries it has ever had. That never falls, and lags only while the log is being cut.
    pub(super) fn appended(&self) -> u64 {
        // Acquire pairs with the Release in `LogWriter::truncate`.
        let seen = self.gone.load(Acquire) + self.len() as u64;
        // Relaxed: it orders nothing.
        self.reported.fetch_max(seen, Relaxed).max(seen)
    }

    /// If this is the same before and after `read`, that was shown the true name of each lock that
    /// was held throughout.
    pub(super) fn moves(&self) -> u64 {
        // Acquire pairs with the Release in `LogWriter::count_move`.
        self.moves.load(Acquire)
    }

    /// What `read` makes of each entry in a range and its slot, or `None` if the log changed shape
    /// meanwhile. If the entry has changed by the time `read` returns, it is asked again.
    ///
    /// # Safety
    /// The caller is in a glance or under a guard, for as long as it uses a slot.
    pub(super) unsafe fn read<'g, T>(
        &self,
        range: Range<Position>,
        mut read: impl FnMut(Position, Record, Slot<'g>) -> Option<T>,
    ) -> Option<Vec<T>> {
        // Each load here that is not Relaxed acquires the matching store in `LogWriter`.
        let version = self.version.load(Acquire);
        let address = self.buffer.load(SeqCst);
        let len = self.len();
        // A length that belongs to a later buffer could expose entries whose slots are long gone.
        // Relaxed, here and at the end: the length and each entry have acquired what came before them.
        if version % 2 == 1 || self.buffer.load(Relaxed) != address {
            return None;
        }
        // SAFETY: a buffer is retired only once replaced, its address was read under protection, and
        // no index goes past the capacity in its second word.
        let word = |index: usize| unsafe { Block::word(address, index) };
        let mut results = Vec::new();
        let end = len.min(word(1).load(Relaxed) as usize);
        for at in range.start as usize..end.min(range.end as usize) {
            let mut entry = word(2 + 2 * at).load(SeqCst);
            while entry != Entry::EMPTY.0 {
                let record = Record::unpack(entry, word(3 + 2 * at).load(Relaxed));
                // SAFETY: the entry was current at some time under protection (S3).
                let slot = unsafe { record.entry.slot().get() };
                let result = read(at as Position, record, slot);
                slot.confirm();
                let again = word(2 + 2 * at).load(SeqCst);
                if again == entry {
                    results.extend(result);
                    break;
                }
                entry = again;
            }
        }
        (self.version.load(Relaxed) == version && self.buffer.load(Relaxed) == address)
            .then_some(results)
    }
}

impl LogWriter {
    pub(super) fn new(badge: Badge) -> LogWriter {
        let buffer = buffer(FIRST_CAPACITY);
        let shared = Arc::new(Padded::new(Log {
            buffer: AtomicU64::new(buffer.address()),
            len: AtomicU64::new(0),
            version: AtomicU64::new(0),
            moves: AtomicU64::new(0),
            gone: AtomicU64::new(0),
            reported: Hint::new(0),
        }));
        label(Arc::as_ptr(&shared).addr() as u64, size_of::<Log>(), "log");
        LogWriter {
            buffer,
            len: 0,
            capacity: FIRST_CAPACITY,
            room: FIRST_CAPACITY,
            badge,
            shared,
        }
    }

    pub(super) fn readers(&self) -> Arc<Padded<Log>> {
        Arc::clone(&self.shared)
    }

    #[inline(always)]
    pub(super) fn len(&self) -> Position {
        self.len
    }

    #[inline(always)]
    pub(super) fn capacity(&self) -> Position {
        self.capacity
    }

    /// What the slot of an entry is to record.
    #[inline(always)]
    pub(super) fn trail_to(&self, at: Position) -> Trail {
        Trail::new(self.badge, at)
    }

    /// The position that a slot records, if this log's transaction inserted it.
    #[inline(always)]
    pub(super) fn follow(&self, trail: Trail) -> Position {
        trail.position(self.badge)
    }

    /// There is room if a slot can record the next position and the log need not grow.
    #[inline(always)]
    pub(super) fn room(&self) -> Option<Room> {
        (self.len < self.room).then_some(Room(()))
    }

    #[inline(always)]
    fn words(&self, at: Position) -> [&AtomicU64; 2] {
        assert!(at < self.capacity);
        // SAFETY: it is below the capacity.
        unsafe { self.words_unchecked(at) }
    }

    /// # Safety
    /// The position is below the capacity.
    #[inline(always)]
    unsafe fn words_unchecked(&self, at: Position) -> [&AtomicU64; 2] {
        // SAFETY: the buffer has two words for each such position.
        [2, 3].map(|word| unsafe { Block::word(self.buffer.address(), word + 2 * at as usize) })
    }

    #[inline(always)]
    pub(super) fn get(&self, at: Position) -> Entry {
        // Relaxed: only the latch's holder writes entries.
        Entry(self.words(at)[0].load(Relaxed))
    }

    /// As `get`, or the empty entry for `ROOT`.
    ///
    /// # Safety
    /// Any other position is below the capacity.
    #[inline(always)]
    pub(super) unsafe fn get_or_empty(&self, at: Position) -> Entry {
        debug_assert!(at == ROOT || at < self.len);
        // SAFETY: `ROOT` leads to the first word. Relaxed: as in `get`.
        let entry = unsafe { Block::word(self.buffer.address(), 2 * at.wrapping_add(1) as usize) };
        Entry(entry.load(Relaxed))
    }

    #[inline(always)]
    pub(super) fn record(&self, at: Position) -> Record {
        // Relaxed: as in `get`.
        let [entry, rest] = self.words(at);
        Record::unpack(entry.load(Relaxed), rest.load(Relaxed))
    }

    /// Some records, last first.
    #[inline(always)]
    pub(super) fn backwards(&self, range: Range<Position>) -> impl Iterator<Item = Record> {
        assert!(range.start <= range.end && range.end <= self.capacity);
        let words = 2 + 2 * range.start as usize..2 + 2 * range.end as usize;
        // SAFETY: the buffer has two words for each position below the capacity. Relaxed: as in `get`.
        (unsafe { self.buffer.get_unchecked(words) }.rchunks_exact(2))
            .map(|pair| Record::unpack(pair[0].load(Relaxed), pair[1].load(Relaxed)))
    }

    /// The slot of the entry at a position, until that lock is released or moved.
    #[inline(always)]
    pub(super) fn slot<'s>(&self, at: Position) -> Slot<'s> {
        debug_assert!(!self.get(at).is_empty());
        // SAFETY: the entry keeps or owns its slot (C2), and only the latch's holder can end that.
        unsafe { self.get(at).slot().get() }
    }

    /// The entry for a child, if it is at this position, which may be any number.
    #[inline(always)]
    pub(super) fn child_at(&self, at: Position, parent: Position, key: Raw<'_>) -> Option<Entry> {
        if at >= self.len {
            return None;
        }
        // SAFETY: the length is no more than the capacity. Relaxed: as in `get`.
        let [entry, rest] = unsafe { self.words_unchecked(at) };
        let record = Record::unpack(entry.load(Relaxed), rest.load(Relaxed));
        // SAFETY: as in `slot`.
        let has_key = || unsafe { record.entry.slot().get() }.has_key(key);
        (record.parent == parent && !record.entry.is_empty() && has_key()).then_some(record.entry)
    }

    /// The position, that of its parent, and so on up to a root.
    pub(super) fn upwards(&self, at: Position) -> impl Iterator<Item = Position> {
        let known = |at: Position| (at != ROOT).then_some(at);
        std::iter::successors(known(at), move |&at| known(self.record(at).parent))
    }

    #[inline(always)]
    pub(super) fn set(&mut self, at: Position, entry: Entry) {
        // Release pairs with the loads in `Log::read`, for the slot's name and the rest of the record.
        self.words(at)[0].store(entry.0, Release);
    }

    /// Hears that an entry is about to be `set` to another slot.
    pub(super) fn count_move(&self) {
        let moves = &self.shared.moves;
        // Release pairs with the Acquire in `Log::moves`: who sees this sees the earlier moves made.
        moves.store(moves.load(Relaxed).wrapping_add(1), Release);
    }

    /// As `room`, for an entry whose slot need not record its position. It grows the log if need be.
    #[inline(always)]
    pub(super) fn make_room(&mut self, local: &mut Local) -> Room {
        if self.len >= self.capacity {
            self.grow(local);
        }
        Room(())
    }

    #[inline(always)]
    pub(super) fn push(&mut self, _room: Room, record: Record) -> Position {
        let at = self.len;
        debug_assert!(at < self.capacity);
        // SAFETY: a room is below the capacity, which shrinks only between transactions.
        write(unsafe { self.words_unchecked(at) }, record);
        self.set_len(at + 1);
        at
    }

    #[inline(always)]
    pub(super) fn truncate(&mut self, len: Position) {
        let dropped = u64::from(self.len - len);
        self.set_len(len);
        let gone = &self.shared.gone;
        // Release pairs with the Acquire in `Log::appended`, so that no entry counts twice.
        gone.store(gone.load(Relaxed).wrapping_add(dropped), Release);
    }

    #[inline(always)]
    fn set_len(&mut self, len: Position) {
        self.len = len;
        // Release pairs with the load in `Log::len`.
        self.shared.len.store(len.into(), Release);
    }

    #[cold]
    fn grow(&mut self, local: &mut Local) {
        // A very long log is a fair share of a lock's memory, so it grows in smaller steps.
        let more = if self.capacity < 1 << 20 {
            self.capacity
        } else {
            self.capacity / 2
        };
        self.replace(self.capacity.saturating_add(more), local);
        assert!(self.len < self.capacity);
    }

    #[inline(always)]
    fn advance(&self, by: u64) {
        let version = &self.shared.version;
        // Release pairs with the Acquire in `Log::read`. Only the latch's holder writes the version.
        version.store(version.load(Relaxed).wrapping_add(by), Release);
    }

    /// Hides every entry from readers. The writer can still `get` them, to release them.
    #[inline(always)]
    pub(super) fn close(&mut self) {
        self.truncate(0);
        self.advance(2);
    }

    /// Gives back a grown buffer after `close`.
    pub(super) fn shrink(&mut self, local: &mut Local) {
        if self.capacity > FIRST_CAPACITY {
            self.replace(FIRST_CAPACITY, local);
        }
    }

    fn replace(&mut self, capacity: Position, local: &mut Local) {
        let old = std::mem::replace(&mut self.buffer, buffer(capacity));
        self.capacity = capacity;
        self.room = capacity.min(NO_POSITION);
        let words = old[2..][..2 * self.len as usize]
            .iter()
            .zip(&self.buffer[2..]);
        // Relaxed: the store of the address publishes them.
        words.for_each(|(old, new)| new.store(old.load(Relaxed), Relaxed));
        // SeqCst pairs with the loads in `Log::read`.
        self.shared.buffer.store(self.buffer.address(), SeqCst);
        local.discard_block(old);
    }

    /// Closes up the holes, and lists the entries that move. Returns, for each old position and the
    /// old length, how many entries were before it.
    pub(super) fn compact(&mut self) -> Vec<Position> {
        self.advance(1);
        let mut before = Vec::with_capacity(self.len as usize + 1);
        let mut len = 0;
        for at in 0..self.len {
            before.push(len);
            let Record {
                entry,
                parent,
                hash,
            } = self.record(at);
            if !entry.is_empty() && len < at {
                let parent = before.get(parent as usize).copied().unwrap_or(ROOT);
                self.set(at, Entry::EMPTY);
                let entry = entry.listed();
                write(
                    self.words(len),
                    Record {
                        entry,
                        parent,
                        hash,
                    },
                );
            }
            len += Position::from(!entry.is_empty());
        }
        before.push(len);
        self.truncate(len);
        self.advance(1);
        before
    }
}
