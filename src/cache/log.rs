//! A transaction's entries, which any thread can read without stopping the owner.
//!
//! **Invariant: a log never shows more than is held.** An entry is written after its lock is
//! granted, and weakened before the lock is. A parent's entry comes before its children's.

use std::sync::Arc;

use super::entry::Entry;
use crate::sync::Ordering::{Acquire, Relaxed, Release, SeqCst};
use crate::sync::{AtomicU64, Guard, Reclaimer, SMALL, label, packable};
use crate::table::{Local, Slot};

const FIRST_CAPACITY: usize = if SMALL { 2 } else { 32 };
/// A larger buffer is given back when its transaction ends.
const KEPT_CAPACITY: usize = if SMALL { 4 } else { 4096 };
/// Words before the entries. The first holds the capacity; the rest, and as many after the
/// entries, keep other allocations off their cache lines.
const MARGIN: usize = if SMALL || cfg!(grainlock_unpadded) {
    1
} else {
    8
};

fn buffer(capacity: usize) -> Arc<[AtomicU64]> {
    let word = |at| AtomicU64::new(if at == 0 { capacity as u64 } else { 0 });
    let buffer: Arc<[_]> = (0..capacity + 2 * MARGIN).map(word).collect();
    label(packable(buffer.as_ptr()), size_of_val(&*buffer), "log");
    buffer
}

/// The readers' side.
pub(crate) struct Log {
    buffer: AtomicU64,
    len: AtomicU64,
    /// Odd while entries are moving or being tried out. It also advances when a transaction ends.
    version: AtomicU64,
}

/// The writer's side, under the cache's latch. Every method takes the `Log` that it was made with.
pub(super) struct LogWriter {
    buffer: Arc<[AtomicU64]>,
    len: usize,
    capacity: usize,
}

impl Log {
    pub(super) fn new() -> (Log, LogWriter) {
        let writer = LogWriter {
            buffer: buffer(FIRST_CAPACITY),
            len: 0,
            capacity: FIRST_CAPACITY,
        };
        let address = packable(writer.buffer.as_ptr());
        (
            Log {
                buffer: AtomicU64::new(address),
                len: AtomicU64::new(0),
                version: AtomicU64::new(0),
            },
            writer,
        )
    }

    /// The number of entries, holes included. Between calls, it is 0 exactly when nothing is held.
    pub(crate) fn len(&self) -> usize {
        // SeqCst pairs with the fence that follows a release when the governor is watching.
        self.len.load(SeqCst) as usize
    }

    /// What `read` makes of each entry and its slot, or `None` if the log changed shape meanwhile.
    /// `read` may be shown a reused slot; that result is dropped and it is asked again.
    pub(crate) fn read<T>(
        &self,
        _guard: &Guard<'_>,
        mut read: impl FnMut(Entry, Slot<'_>) -> Option<T>,
    ) -> Option<Vec<T>> {
        // Each load here acquires the matching Release store in `LogWriter`.
        let version = self.version.load(Acquire);
        let address = self.buffer.load(SeqCst);
        let len = self.len();
        // A length that belongs to a later buffer could expose entries whose slots are long gone.
        if version % 2 == 1 || self.buffer.load(SeqCst) != address {
            return None;
        }
        let first: *const AtomicU64 = std::ptr::with_exposed_provenance(address as usize);
        // SAFETY: a buffer is retired only once replaced, its address was read under the guard, and
        // its first word holds its capacity.
        let entries = unsafe {
            std::slice::from_raw_parts(first.add(MARGIN), len.min((*first).load(Relaxed) as usize))
        };
        let mut results = Vec::new();
        for word in entries {
            let mut entry = Entry(word.load(SeqCst));
            while !entry.is_empty() {
                // SAFETY: the entry was current at some time under the guard (S3).
                let slot = unsafe { entry.slot().get() };
                let result = read(entry, slot);
                slot.confirm();
                let again = Entry(word.load(SeqCst));
                if again == entry {
                    results.extend(result);
                    break;
                }
                entry = again;
            }
        }
        (self.version.load(Acquire) == version && self.buffer.load(SeqCst) == address)
            .then_some(results)
    }

    /// Begins or ends a stretch in which the entries are not to be believed.
    pub(super) fn toggle_flux(&self) {
        self.advance(1);
    }

    fn advance(&self, by: u64) {
        // Release pairs with the Acquire in `read`. Only the latch's holder writes the version.
        self.version
            .store(self.version.load(Relaxed).wrapping_add(by), Release);
    }
}

impl LogWriter {
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(super) fn capacity(&self) -> usize {
        self.capacity
    }

    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.len == self.capacity
    }

    #[inline]
    pub(super) fn get(&self, at: usize) -> Entry {
        // Relaxed: only the latch's holder writes entries.
        Entry(self.buffer[MARGIN + at].load(Relaxed))
    }

    /// Some entries, last first.
    #[inline]
    pub(super) fn entries(&self, positions: std::ops::Range<usize>) -> impl Iterator<Item = Entry> {
        // Relaxed: as in `get`.
        self.buffer[MARGIN..][positions]
            .iter()
            .rev()
            .map(|entry| Entry(entry.load(Relaxed)))
    }

    #[inline]
    pub(super) fn is_large(&self) -> bool {
        self.capacity > KEPT_CAPACITY
    }

    #[inline]
    pub(super) fn set(&mut self, at: usize, entry: Entry) {
        // Release pairs with the loads in `Log::read`, for the slot's name.
        self.buffer[MARGIN + at].store(entry.0, Release);
    }

    /// Appends to a log that is not full.
    #[inline(always)]
    pub(super) fn push(&mut self, log: &Log, entry: Entry) -> usize {
        let at = self.len;
        self.set(at, entry);
        self.set_len(log, at + 1);
        at
    }

    #[inline]
    pub(super) fn set_len(&mut self, log: &Log, len: usize) {
        self.len = len;
        // Release pairs with the load in `Log::len`.
        log.len.store(len as u64, Release);
    }

    #[cold]
    pub(super) fn grow(&mut self, log: &Log, local: &mut Local, reclaimer: &Reclaimer) {
        // A very long log is a fair share of a lock's memory, so it grows in smaller steps.
        let more = if self.capacity < 1 << 20 {
            self.capacity
        } else {
            self.capacity / 2
        };
        self.replace(log, self.capacity + more, local, reclaimer);
    }

    /// Hides every entry from readers. The writer can still `get` them, to release them.
    #[inline]
    pub(super) fn close(&mut self, log: &Log) {
        self.set_len(log, 0);
        log.advance(2);
    }

    /// Gives back a large buffer after `close`.
    pub(super) fn shrink(&mut self, log: &Log, local: &mut Local, reclaimer: &Reclaimer) {
        self.replace(log, FIRST_CAPACITY, local, reclaimer);
    }

    fn replace(&mut self, log: &Log, capacity: usize, local: &mut Local, reclaimer: &Reclaimer) {
        let old = std::mem::replace(&mut self.buffer, buffer(capacity));
        self.capacity = capacity;
        // Relaxed: as in `get`.
        (0..self.len).for_each(|at| self.set(at, Entry(old[MARGIN + at].load(Relaxed))));
        // SeqCst pairs with the loads in `Log::read`.
        log.buffer.store(packable(self.buffer.as_ptr()), SeqCst);
        let bytes = size_of_val(&*old);
        local.discard(reclaimer, Box::new(old), bytes);
    }

    /// Closes up the holes, and returns each old position's new one.
    pub(super) fn compact(&mut self, log: &Log) -> Vec<Option<usize>> {
        log.toggle_flux();
        let mut len = 0;
        let mut moved = vec![None; self.len];
        for (at, to) in moved.iter_mut().enumerate() {
            let entry = self.get(at);
            if !entry.is_empty() {
                self.set(at, Entry::EMPTY);
                self.set(len, entry);
                *to = Some(len);
                len += 1;
            }
        }
        self.set_len(log, len);
        log.toggle_flux();
        moved
    }
}
