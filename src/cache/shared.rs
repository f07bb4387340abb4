//! The side of a cache that any thread may read.

use std::ops::Range;
use std::sync::Arc;

use super::budget::{Credit, Creditor};
use super::log::{Log, Position, Record};
use crate::error::AbortCause;
use crate::sync::Ordering::{Acquire, Relaxed, Release};
use crate::sync::{AtomicBool, AtomicU64, Padded, Reclaimer, Sight, aside, snooze};
use crate::table::{Badge, Desk, Identity, Slot, SlotId, Trail};

#[derive(Clone, Copy)]
pub(crate) enum Counter {
    /// The serial counts these, and the log the next.
    Transactions,
    Locks,
    Noted,
    Covers,
    PushDowns,
    Escalations,
    SemiEscalations,
}

const COUNTERS: usize = Counter::SemiEscalations as usize + 1;

pub(super) type Tally = [u64; COUNTERS];

/// What another thread can tell a running transaction.
pub(crate) mod alert {
    pub const WOUNDED: u64 = 1;
    pub const RELIEVED: u64 = 2;
    pub const IMMORTAL: u64 = 4;
    pub const CANCELLED: u64 = 8;
    /// The present request is to end, with whatever outcome its wait has had.
    pub const WITHDRAWN: u64 = 16;
    /// The serial of the transaction that they are meant for is above these bits.
    pub(super) const BITS: u32 = 5;
}

/// What every transaction touches comes first.
#[repr(C)]
pub(crate) struct Shared {
    /// 0, or some alerts and whom they are for. One that comes too late for its transaction only
    /// costs the next some time.
    alerts: AtomicU64,
    /// Odd while a transaction has the cache.
    serial: AtomicU64,
    id: AtomicU64,
    age: AtomicU64,
    pub number: u32,
    /// Whether it keeps the memory of a burst.
    hoards: AtomicBool,
    counters: [AtomicU64; COUNTERS],
    pub log: Arc<Padded<Log>>,
    pub desk: Desk,
    creditor: Option<Arc<Padded<Creditor>>>,
}

impl Shared {
    pub(super) fn new(number: u32, log: Arc<Padded<Log>>, credit: Option<&Credit>) -> Shared {
        Shared {
            number,
            alerts: AtomicU64::new(0),
            log,
            creditor: credit.map(Credit::flag),
            hoards: AtomicBool::new(false),
            serial: AtomicU64::new(0),
            id: AtomicU64::new(0),
            age: AtomicU64::new(0),
            counters: Default::default(),
            desk: Desk::default(),
        }
    }

    /// The present transaction. The result is torn if that ends meanwhile.
    #[inline]
    pub(crate) fn identity(&self) -> Identity {
        // Acquire pairs with the Release in `advance`, for the id and the age. Relaxed: see `begin`.
        let serial = self.serial.load(Acquire);
        Identity {
            age: self.age.load(Relaxed),
            id: self.id.load(Relaxed),
            cache: self.number,
            serial,
        }
    }

    pub(crate) fn is_running(&self) -> bool {
        // Relaxed: one who has seen any of a transaction's locks sees that it began.
        self.serial.load(Relaxed) % 2 == 1
    }

    /// Only the owner calls this and `end`.
    #[inline(always)]
    pub(super) fn begin(&self, id: u64, age: u64) {
        // Each Release pairs with the fence that follows each entry in `Log::read`: a reader that has
        // this id or age beside an earlier transaction's entry then sees that the serial moved.
        self.id.store(id, Release);
        self.age.store(age, Release);
        self.advance();
    }

    /// Only the owner calls this, before its first lock.
    pub(crate) fn set_id(&self, id: u64) {
        // Release, as in `begin`.
        self.id.store(id, Release);
    }

    #[inline(always)]
    pub(super) fn end(&self) {
        if self.has_alerts() {
            aside();
            // Relaxed: the next transaction is alerted only by one who has seen the serial below.
            self.alerts.store(0, Relaxed);
        }
        self.advance();
    }

    #[inline(always)]
    fn advance(&self) {
        // Release pairs with the Acquire in `identity`.
        self.serial
            .store(self.serial.load(Relaxed).wrapping_add(1), Release);
    }

    /// The number of the present transaction among the cache's, from 1.
    #[inline(always)]
    pub(crate) fn turn(&self) -> u64 {
        // Relaxed: it only spaces things out.
        self.serial.load(Relaxed) / 2 + 1
    }

    /// Whether it may have budget that it does not use.
    pub(crate) fn is_creditor(&self) -> bool {
        self.creditor.as_ref().is_some_and(|flag| flag.is_set())
    }

    pub(crate) fn is_hoarding(&self) -> bool {
        // Relaxed, here and below: a hint that only the owner writes.
        self.hoards.load(Relaxed)
    }

    /// Keeps the count of all hoarding caches in step.
    pub(super) fn set_hoarding(&self, hoards: bool, hoarders: &AtomicU64) {
        if self.is_hoarding() != hoards {
            self.hoards.store(hoards, Relaxed);
            hoarders.fetch_add(if hoards { 1 } else { u64::MAX }, Relaxed);
        }
    }

    // The alerts are Relaxed. Whoever raises one then latches the desk, and a transaction looks at
    // them after it has put a wait there, so one of the two sees the other.

    /// False if `is_alerted` is false for every bit.
    #[inline(always)]
    pub(crate) fn has_alerts(&self) -> bool {
        self.alerts.load(Relaxed) != 0
    }

    /// Whether any of the `alert` bits is set for the present transaction.
    #[inline(always)]
    pub(crate) fn is_alerted(&self, bits: u64) -> bool {
        let alerts = self.alerts.load(Relaxed);
        alerts & bits != 0 && alerts >> alert::BITS == self.serial.load(Relaxed)
    }

    /// Sets `alert` bits for a transaction of this cache. It does nothing to a later one.
    pub(crate) fn alert(&self, who: Identity, bits: u64) {
        let mut seen = self.alerts.load(Relaxed);
        while seen >> alert::BITS <= who.serial {
            let alerts = seen.max(who.serial << alert::BITS) | bits;
            match self.alerts.compare_exchange(seen, alerts, Relaxed, Relaxed) {
                Ok(_) => return,
                Err(actual) => seen = actual,
            }
        }
    }

    /// Only the owner calls this.
    pub(crate) fn calm(&self, bits: u64) {
        let left = self.alerts.fetch_and(!bits, Relaxed) & !bits;
        if left.trailing_zeros() >= alert::BITS {
            _ = self.alerts.compare_exchange(left, 0, Relaxed, Relaxed);
        }
    }

    #[inline]
    pub(crate) fn is_immortal(&self) -> bool {
        self.is_alerted(alert::IMMORTAL)
    }

    /// Whether the transaction is immortal, and the other's is mortal or younger.
    pub(crate) fn outranks(&self, other: &Shared) -> bool {
        self.is_immortal() && (!other.is_immortal() || self.identity() < other.identity())
    }

    /// Whether the transaction's request must not wait.
    #[inline]
    pub(crate) fn is_cancelled(&self) -> bool {
        self.is_alerted(alert::CANCELLED | alert::WITHDRAWN)
    }

    /// Why the transaction's requests fail, if it was wounded.
    #[inline]
    pub(crate) fn doom(&self) -> Option<AbortCause> {
        let cause = || {
            if self.is_alerted(alert::RELIEVED) {
                AbortCause::Relief
            } else {
                AbortCause::Wounded
            }
        };
        self.is_alerted(alert::WOUNDED | alert::RELIEVED)
            .then(cause)
    }

    /// Only the latch's holder counts, so no read-modify-write is needed.
    #[inline(always)]
    pub(super) fn count(&self, counter: Counter, amount: usize) {
        let counter = &self.counters[counter as usize];
        // Relaxed: statistics.
        counter.store(counter.load(Relaxed).wrapping_add(amount as u64), Relaxed);
    }

    pub(super) fn add_to(&self, tally: &mut Tally) {
        let derived = [
            (Counter::Transactions, self.turn() - 1),
            (Counter::Locks, self.log.appended()),
        ];
        for (counter, amount) in derived {
            tally[counter as usize] = tally[counter as usize].wrapping_add(amount);
        }
        // Relaxed: statistics.
        tally
            .iter_mut()
            .zip(&self.counters)
            .for_each(|(sum, counter)| *sum = sum.wrapping_add(counter.load(Relaxed)));
    }

    /// The present transaction and what `read` makes of its entries, without stopping it. Without
    /// any entry, the identity may be torn.
    pub(crate) fn read<T>(
        &self,
        reclaimer: &Reclaimer,
        mut read: impl FnMut(Position, Record) -> Option<T>,
    ) -> (Identity, Vec<T>) {
        persistently(|| self.try_read(reclaimer, |at, record, _| read(at, record)))
    }

    /// As `read`, for some positions and for one who is in a glance. A slot's name may be another's.
    pub(crate) fn read_in<'g, T>(
        &self,
        _sight: Sight<'g>,
        range: Range<Position>,
        mut read: impl FnMut(Position, Record, Slot<'g>) -> Option<T>,
    ) -> (Identity, Vec<T>) {
        // SAFETY: the glance lasts for `'g`.
        persistently(|| self.read_by(|| unsafe { self.log.read(range.clone(), &mut read) }))
    }

    /// Where the entry for a slot with this trail is, if this cache inserted it.
    pub(crate) fn follow(&self, trail: Trail) -> Position {
        trail.position(Badge::of(self.number))
    }

    /// False if a slot's entry is surely not where its trail says. It never waits.
    pub(crate) fn may_have(&self, _sight: Sight<'_>, slot: SlotId, trail: Trail) -> bool {
        let at = self.follow(trail);
        let is_it = |_, record: Record, _| (record.entry.slot() == slot).then_some(());
        // SAFETY: the caller is in a glance.
        let found = unsafe { self.log.read(at..at.saturating_add(1), is_it) };
        found.is_none_or(|found| !found.is_empty())
    }

    /// One attempt at `read`, with the slots.
    pub(super) fn try_read<T>(
        &self,
        reclaimer: &Reclaimer,
        read: impl FnMut(Position, Record, Slot<'_>) -> Option<T>,
    ) -> Option<(Identity, Vec<T>)> {
        self.read_by(|| {
            let _guard = reclaimer.enter();
            // SAFETY: no slot outlasts the guard.
            unsafe { self.log.read(0..Position::MAX, read) }
        })
    }

    fn read_by<T>(&self, read: impl FnOnce() -> Option<Vec<T>>) -> Option<(Identity, Vec<T>)> {
        let who = self.identity();
        let results = read();
        match self.identity().serial == who.serial {
            true => Some((who, results?)),
            // That transaction has ended, and the next began after this call did.
            false => Some((who, Vec::new())),
        }
    }

    /// How many of the present transaction's entries are wanted, without stopping it.
    pub(crate) fn count_where(
        &self,
        reclaimer: &Reclaimer,
        is_wanted: impl Fn(Record) -> bool,
    ) -> usize {
        let wanted = |_, record| is_wanted(record).then_some(());
        self.read(reclaimer, wanted).1.len()
    }

    /// How many of the present transaction's locks the budget counts, without stopping it.
    pub(crate) fn budgeted(&self, reclaimer: &Reclaimer) -> usize {
        self.count_where(reclaimer, |record| record.entry.is_budgeted())
    }
}

fn persistently<T>(mut attempt: impl FnMut() -> Option<T>) -> T {
    let mut round = 0u32;
    loop {
        if let Some(result) = attempt() {
            return result;
        }
        snooze(round);
        round = round.saturating_add(1);
    }
}
