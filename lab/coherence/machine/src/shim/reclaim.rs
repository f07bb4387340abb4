//! Epoch-based reclamation with the traffic of crossbeam-epoch, whose own atomics cannot be watched:
//! a word for each core, a global epoch, and a scan of all the words every so often.

use std::cell::Cell;
use std::collections::VecDeque;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::atomic::{AtomicU64, fence, report};
use super::blocking::Mutex;
use super::{cores, current_core, heavy_fence, label};
use crate::model::Access;

/// How often a core enters before it tries to advance the epoch, as in crossbeam-epoch.
const ENTRIES_BETWEEN_SCANS: u64 = 128;
/// A core's word is its epoch times this, plus the number of its guards.
const EPOCH: u64 = 1 << 16;

/// Garbage for which the library pays one heavy fence.
const BATCH_BYTES: u64 = 64 * 1024;

/// The choice of back end, which the model ignores.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Reclamation {
    /// The model of crossbeam-epoch.
    #[default]
    CrossbeamEpoch,
}

#[derive(Default)]
#[repr(align(128))]
struct Apart<T>(T);

struct Participant {
    word: Apart<AtomicU64>,
    entries: std::sync::atomic::AtomicU64,
}

/// Garbage, with the epoch in which it was retired and the number of glances that had begun.
type Retired = (u64, u64, Box<dyn Send>);

thread_local! {
    /// How many glances have begun, and for each core the number of its outermost one.
    static BEGUN: Cell<u64> = const { Cell::new(0) };
    static GLANCES: [Cell<u64>; 256] = const { [const { Cell::new(u64::MAX) }; 256] };
}

/// The protection of one step. Its two stores to the thread's own line are not charged.
pub struct Glance {
    core: usize,
    outer: u64,
}

impl Glance {
    /// Begins a glance.
    #[allow(clippy::new_without_default)]
    pub fn new() -> Glance {
        let core = current_core();
        let number = BEGUN.replace(BEGUN.get() + 1);
        let outer = GLANCES.with(|all| all[core].replace(all[core].get().min(number)));
        Glance { core, outer }
    }
}

impl Drop for Glance {
    fn drop(&mut self) {
        GLANCES.with(|all| all[self.core].set(self.outer));
    }
}

/// A glance. One that is in no other costs no less here.
pub struct Outermost(#[allow(dead_code)] Glance);

impl Outermost {
    /// Begins a glance.
    pub fn new() -> Option<Outermost> {
        Some(Outermost(Glance::new()))
    }
}

/// Whether the first `begun` glances have all ended.
fn have_ended(begun: u64) -> bool {
    GLANCES.with(|all| all.iter().all(|number| number.get() >= begun))
}

struct Collector {
    epoch: Apart<AtomicU64>,
    /// How much garbage there is, for a look without the mutex.
    pending: Apart<AtomicU64>,
    bytes: Apart<AtomicU64>,
    garbage: Mutex<VecDeque<Retired>>,
    participants: Box<[Participant]>,
}

/// Frees memory once no core can still be reading it.
pub struct Reclaimer(Box<Collector>);

/// While it lives, nothing that is retired after it was entered is dropped.
pub struct Guard<'a>(&'a AtomicU64);

impl Reclaimer {
    /// A reclaimer for this machine's cores.
    pub fn new(_choice: Reclamation, _asymmetric: bool) -> Self {
        // The cores start at different points between two scans, so that a short run has its share.
        let participant = |core| Participant {
            word: Apart::default(),
            entries: (core as u64 * ENTRIES_BETWEEN_SCANS / cores() as u64).into(),
        };
        let collector = Box::new(Collector {
            epoch: Apart::default(),
            pending: Apart::default(),
            bytes: Apart::default(),
            garbage: Mutex::default(),
            participants: (0..cores()).map(participant).collect(),
        });
        let participants: &[Participant] = &collector.participants;
        label(
            (&raw const *collector).addr() as u64,
            size_of::<Collector>(),
            "reclaimer",
        );
        label(
            participants.as_ptr().addr() as u64,
            size_of_val(participants),
            "core's epoch",
        );
        Self(collector)
    }

    /// Enters a guard.
    pub fn enter(&self) -> Guard<'_> {
        let own = &self.0.participants[current_core() % self.0.participants.len()];
        let word = &own.word.0;
        let epoch = self.0.epoch.0.load(SeqCst);
        let join = |seen: u64| {
            Some(if seen.is_multiple_of(EPOCH) {
                epoch * EPOCH + 1
            } else {
                seen + 1
            })
        };
        report(word, Access::Atomic);
        // SeqCst, here and below, orders entering against the scan.
        _ = word.0.fetch_update(SeqCst, SeqCst, join);
        // Relaxed: the count only paces the scans.
        if own
            .entries
            .fetch_add(1, Relaxed)
            .is_multiple_of(ENTRIES_BETWEEN_SCANS)
        {
            self.collect();
        }
        Guard(word)
    }

    /// Never: garbage that was held up waits for the next batch.
    pub fn is_overdue(&self) -> bool {
        false
    }

    /// Drops `garbage` once every guard and glance that exists now is gone.
    pub fn retire<T: Send + 'static>(&self, garbage: T, bytes: usize) {
        fence(SeqCst);
        let retired: Retired = (self.0.epoch.0.load(SeqCst), BEGUN.get(), Box::new(garbage));
        self.0.pending.0.fetch_add(1, SeqCst);
        self.0.garbage.lock().push_back(retired);
        if self.0.bytes.0.fetch_add(bytes as u64, SeqCst) + bytes as u64 >= BATCH_BYTES {
            self.flush();
        }
    }

    /// Frees what can be freed now.
    pub fn flush(&self) {
        self.0.bytes.0.store(0, SeqCst);
        heavy_fence();
        (0..3).for_each(|_| self.collect());
    }

    fn collect(&self) {
        let epoch = self.0.epoch.0.load(SeqCst);
        fence(SeqCst);
        let mut words = self
            .0
            .participants
            .iter()
            .map(|core| core.word.0.load(SeqCst));
        if words.all(|word| word.is_multiple_of(EPOCH) || word / EPOCH == epoch) {
            report(&self.0.epoch.0, Access::Store);
            self.0.epoch.0.0.fetch_max(epoch + 1, SeqCst);
        }
        while self.0.pending.0.load(SeqCst) > 0 {
            let mut queue = self.0.garbage.lock();
            if queue
                .front()
                .is_none_or(|retired| retired.0 + 2 > epoch || !have_ended(retired.1))
            {
                break;
            }
            let garbage = queue.pop_front();
            drop(queue);
            self.0.pending.0.fetch_sub(1, SeqCst);
            drop(garbage);
        }
    }
}

impl Drop for Guard<'_> {
    fn drop(&mut self) {
        report(self.0, Access::Store);
        self.0.0.fetch_sub(1, SeqCst);
    }
}
