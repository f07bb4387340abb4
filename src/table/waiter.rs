//! Waiters: one record for each wait, on memory that belongs to the one who waits.
//!
//! **Invariant: a waiter is in its queue, or among those who wait for budget, exactly while it has
//! no outcome.** Both change under the latch of that place. The record stays on its transaction's
//! desk until that collects it, so whoever gives up a wait first learns whether it was granted.
//!
//! **Invariant: whoever takes a waiter's waker calls it, and a waiter sleeps only after leaving one
//! while it has no outcome.** So rousing a waiter early loses no wake-up.

use std::ops::Deref;
use std::sync::Arc;
use std::task::Waker;
use std::time::{Duration, Instant};

use super::name::SlotId;
use crate::error::Error;
use crate::mode::{Gap, Mode};
use crate::path::Path;
use crate::sync::Ordering::{Acquire, Relaxed, Release};
use crate::sync::{
    AtomicBool, AtomicU64, Mutex, MutexGuard, SmallHint, clock, label, prefetch_write, written,
};

/// Who a transaction is. Of two transactions, the lesser is the older.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Identity {
    pub age: u64,
    pub id: u64,
    pub cache: u32,
    /// Which of its cache's transactions it is.
    pub serial: u64,
}

/// Where a waiter waits.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Spot {
    Queue(SlotId),
    MetaLock(SlotId),
    Budget,
}

impl Spot {
    pub(crate) fn slot(self) -> Option<SlotId> {
        match self {
            Spot::Queue(slot) | Spot::MetaLock(slot) => Some(slot),
            Spot::Budget => None,
        }
    }
}

pub(crate) enum Outcome {
    /// The counters include the lock, and the waiter's log does not yet.
    Granted,
    /// The request should try again.
    Retry,
    /// As `Retry`, and the meta-lock will let it pass. The immortal transaction may skip its detour.
    Admitted,
    Failed(Box<Error>),
}

impl From<Error> for Outcome {
    fn from(error: Error) -> Outcome {
        Outcome::Failed(Box::new(error))
    }
}

/// Who waits, for what, and where.
#[derive(Clone)]
pub(crate) struct Want {
    pub who: Identity,
    pub priority: i32,
    /// What the caller asked for.
    pub target: Path,
    pub asked: Mode,
    /// How many of the target's segments name the resource that it waits on.
    pub depth: usize,
    pub spot: Spot,
    /// What it holds there, and what it needs.
    pub from: Mode,
    pub to: Mode,
    /// How many others were in that queue when it came.
    pub company: usize,
    /// Whether it waits for an escalation that selective relief imposed, and its request can do without.
    pub is_detour: bool,
}

impl Want {
    pub(crate) fn resource(&self) -> Path {
        Path(self.target.segments()[..self.depth].into())
    }

    /// Whether it asked for a resource, or for one below that.
    pub(crate) fn is_for(&self, path: &Path) -> bool {
        self.target.segments().starts_with(path.segments())
    }

    /// Whether it waits at the resource that was asked for, and neither above it nor for budget.
    pub(crate) fn is_at_target(&self) -> bool {
        self.spot != Spot::Budget && self.depth == self.target.segments().len()
    }

    /// Whether it asked for a gap, and is not yet in the queue of that gap's key.
    pub(super) fn is_short_of_gap(&self) -> bool {
        self.asked.gap() != Gap::N && !self.is_at_target()
    }
}

/// What others tell a waiter.
#[derive(Default)]
pub(crate) struct Mail {
    /// `None` while it waits.
    pub outcome: Option<Outcome>,
    pub waker: Option<Waker>,
    /// Whether that waker may be called before there is an outcome.
    is_dozing: bool,
    /// Whether a split or merge changed its range, whatever the outcome.
    pub misled: bool,
    /// Whether the table counts it as a stray.
    pub(super) is_stray: bool,
}

impl Mail {
    fn leave(&mut self, waker: &mut Option<Waker>, is_dozing: bool) -> bool {
        let is_waiting = self.outcome.is_none();
        if is_waiting {
            std::mem::swap(&mut self.waker, waker);
            self.is_dozing = is_dozing;
        }
        is_waiting
    }
}

/// What a hand-over writes is on one line.
#[repr(C, align(64))]
pub(crate) struct Waiter {
    /// Whether the mail has an outcome. A waiter spins on this.
    is_over: AtomicBool,
    /// Whether its search for a deadlock has ended.
    is_cleared: SmallHint,
    mail: Mutex<Mail>,
    /// Its rank in its queue. It changes under that queue's latch.
    rank: AtomicU64,
    want: Want,
    since: Option<Instant>,
    /// The same time by the clock that ages come from.
    pub began: u64,
    /// Whether it went ahead of any who were in its queue.
    pub overtakes: bool,
}

impl Deref for Waiter {
    type Target = Want;

    fn deref(&self) -> &Want {
        &self.want
    }
}

impl Waiter {
    pub(crate) fn waited(&self) -> Duration {
        self.since.map_or(Duration::ZERO, |since| since.elapsed())
    }

    /// It takes the memory of an `old` record that nobody else has any more, since allocators are slow to
    /// align.
    pub(super) fn new(want: Want, overtakes: bool, mut old: Option<Arc<Waiter>>) -> Arc<Waiter> {
        let new = Waiter {
            is_over: AtomicBool::new(false),
            is_cleared: SmallHint::new(0),
            mail: Mutex::default(),
            rank: AtomicU64::new(u64::MAX),
            want,
            since: crate::sync::now(),
            began: clock(),
            overtakes,
        };
        let waiter = match old.as_mut().and_then(Arc::get_mut) {
            Some(place) => {
                *place = new;
                written(place);
                old.expect("it is that place")
            }
            None => Arc::new(new),
        };
        label(
            Arc::as_ptr(&waiter).addr() as u64,
            size_of::<Waiter>(),
            "waiter",
        );
        waiter
    }

    /// It is exact under the latch of the waiter's place, and once it is false.
    pub(crate) fn is_waiting(&self) -> bool {
        // Relaxed, here and in `end`: the outcome is read under the mail's latch.
        !self.is_over.load(Relaxed)
    }

    /// The lowest is first. Those outside a queue come last.
    pub(crate) fn rank(&self) -> u64 {
        // Relaxed, here and below: the queue's latch orders it for all who rely on it.
        self.rank.load(Relaxed)
    }

    pub(super) fn set_rank(&self, rank: u64) {
        self.rank.store(rank, Relaxed);
    }

    pub(crate) fn is_cleared(&self) -> bool {
        // Relaxed, here and below: a stale value only repeats a search, or picks another victim.
        self.is_cleared.load(Relaxed) != 0
    }

    pub(crate) fn clear(&self) {
        self.is_cleared.store(1, Relaxed);
    }

    /// No other latch is taken while this one is held.
    pub(crate) fn mail(&self) -> MutexGuard<'_, Mail> {
        self.mail.lock()
    }

    /// Whether it has a lock that may not be in its log yet.
    pub(crate) fn is_granted(&self) -> bool {
        !self.is_waiting() && matches!(self.mail().outcome, Some(Outcome::Granted))
    }

    /// Leaves a waker to be called when the wait ends, and returns false if it has. Whichever waker
    /// is not needed stays in `waker`, for the caller to drop outside all latches.
    pub(crate) fn leave(&self, waker: &mut Option<Waker>) -> bool {
        self.mail().leave(waker, false)
    }

    /// As `leave`, for a thread that may be roused early.
    pub(crate) fn doze(&self, waker: &mut Option<Waker>) -> bool {
        self.mail().leave(waker, true)
    }

    /// If it is dozing, returns the waker to call outside all latches.
    pub(super) fn rouse(&self) -> Option<Waker> {
        let mut mail = self.mail();
        std::mem::take(&mut mail.is_dozing).then(|| mail.waker.take())?
    }

    /// Starts fetching what `end` writes.
    pub(super) fn prefetch(&self) {
        prefetch_write(&self.mail);
    }

    /// Gives it its outcome, and returns the waker to call outside all latches.
    pub(super) fn end(&self, outcome: Outcome) -> Option<Waker> {
        let mut mail = self.mail();
        mail.outcome = Some(outcome);
        self.is_over.store(true, Relaxed);
        mail.waker.take()
    }
}

/// Where a transaction's wait can be found, from its start until the transaction has collected it.
#[derive(Default)]
pub(crate) struct Desk {
    is_occupied: AtomicBool,
    waiter: Mutex<Option<Arc<Waiter>>>,
}

impl Desk {
    /// Its latch orders the call with the start of a wait.
    pub(crate) fn get(&self) -> Option<Arc<Waiter>> {
        self.waiter.lock().clone()
    }

    /// As `get`, but free for an empty desk. It can miss a wait whose start it is not ordered after.
    pub(crate) fn glimpse(&self) -> Option<Arc<Waiter>> {
        self.is_occupied().then(|| self.get())?
    }

    pub(crate) fn is_occupied(&self) -> bool {
        // Acquire pairs with the Release in `set`, for the log entry of a grant that was collected.
        self.is_occupied.load(Acquire)
    }

    pub(super) fn set(&self, waiter: Option<Arc<Waiter>>) {
        // Release pairs with the Acquire in `is_occupied`.
        self.is_occupied.store(waiter.is_some(), Release);
        *self.waiter.lock() = waiter;
    }
}

/// Permission to queue once.
pub(crate) struct Ticket<'a> {
    /// The table fills in where it waits, or would have to.
    pub want: &'a mut Want,
    pub desk: &'a Desk,
    /// The address of its cache, which is freed only through the reclaimer.
    pub party: usize,
    /// It does not join this many waiters.
    pub limit: usize,
}
