//! Glances: protection from freeing that costs a reader two plain stores.
//!
//! `presence` has the handshake. Here each thread gets a presence, and garbage waits in a *limbo*.

use std::cell::Cell;
use std::marker::PhantomData;
use std::ptr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU64, AtomicUsize};

use super::pause;
use super::presence::{self, Watch};

/// Garbage is collected once there is this much, since a heavy fence interrupts other cores.
const BATCH_BYTES: usize = 64 * 1024;
/// Rounds of [`pause`] for which a collector watches a glance before it leaves the garbage for later.
const PATIENCE: u32 = 8;

#[repr(align(128))]
struct Presence {
    counter: AtomicU64,
    /// What a glance within another advances instead. Nobody reads it.
    inner: AtomicU64,
    next: AtomicPtr<Presence>,
}

/// Every presence that was ever made. They are reused, and never freed.
static PRESENCES: AtomicPtr<Presence> = AtomicPtr::new(ptr::null_mut());

fn presences() -> impl Iterator<Item = &'static Presence> {
    // SAFETY: a presence is never freed. Acquire pairs with the CAS in `claim`.
    let follow = |link: &AtomicPtr<Presence>| unsafe { link.load(Acquire).as_ref() };
    std::iter::successors(follow(&PRESENCES), move |presence| follow(&presence.next))
}

/// A presence for the calling thread, outside any glance.
fn claim() -> &'static Presence {
    presences()
        .find(|it| presence::claim(&it.counter))
        .unwrap_or_else(|| {
            let presence = Box::leak(Box::new(Presence {
                counter: AtomicU64::new(presence::CLAIMED),
                inner: AtomicU64::new(0),
                next: AtomicPtr::default(),
            }));
            // SeqCst pairs with the collector's fence: one that misses the presence came before its glances.
            _ = PRESENCES.fetch_update(SeqCst, Relaxed, |first| {
                presence.next.store(first, Relaxed);
                Some(ptr::from_ref(presence).cast_mut())
            });
            presence
        })
}

/// A thread's presence, until the thread exits.
struct Claimed(&'static Presence);

impl Drop for Claimed {
    fn drop(&mut self) {
        COUNTER.set(&NOBODY);
        presence::free(&self.0.counter);
    }
}

thread_local! {
    static CLAIMED: Claimed = Claimed(claim());
    /// The counter of the claimed presence, or `NOBODY`.
    static COUNTER: Cell<*const AtomicU64> = const { Cell::new(&raw const NOBODY) };
}

/// A counter that is always odd, so that one test finds every glance that needs more than two stores.
static NOBODY: AtomicU64 = AtomicU64::new(1);

/// While it lives, nothing that is retired after it began is dropped. Glances nest.
pub(crate) struct Glance {
    counter: &'static AtomicU64,
    _one_thread: PhantomData<*const ()>,
}

impl Glance {
    /// It ends with a light fence, which the caller [completes](super::Fences::complete).
    #[inline(always)]
    pub(crate) fn new() -> Glance {
        let counter = own_counter();
        let counter = if presence::step_in(counter) {
            counter
        } else {
            step_in_slowly()
        };
        Glance {
            counter,
            _one_thread: PhantomData,
        }
    }
}

/// A glance that is in no other. It takes no register, since the thread knows its counter.
pub(crate) struct Outermost(PhantomData<*const ()>);

impl Outermost {
    /// As `Glance::new`, unless the thread is in a glance already or has no presence.
    #[inline(always)]
    pub(crate) fn new() -> Option<Outermost> {
        presence::step_in(own_counter()).then(|| Outermost(PhantomData))
    }
}

impl Drop for Outermost {
    #[inline(always)]
    fn drop(&mut self) {
        // The counter changes only while the thread has no presence, or in a destructor of its own.
        presence::step_out(own_counter());
    }
}

#[inline(always)]
fn own_counter() -> &'static AtomicU64 {
    // SAFETY: it is the address of a static, or of a presence, and those are never freed.
    unsafe { &*COUNTER.get() }
}

/// Returns what to advance in order to end this glance and no outer one.
#[cold]
fn step_in_slowly() -> &'static AtomicU64 {
    match CLAIMED.try_with(|claimed| claimed.0) {
        Ok(Presence { counter, inner, .. }) => {
            COUNTER.set(counter);
            if presence::step_in(counter) {
                counter
            } else {
                inner
            }
        }
        // The thread is exiting, and borrows a presence.
        Err(_) => {
            let counter = &claim().counter;
            presence::step_in_once(counter);
            counter
        }
    }
}

impl Drop for Glance {
    #[inline(always)]
    fn drop(&mut self) {
        presence::step_out(self.counter);
    }
}

struct Heap {
    garbage: Vec<Box<dyn Send>>,
    /// The glances that it still waits for, once a collector has looked.
    watches: Option<Vec<Watch<'static>>>,
    next: *mut Heap,
}

/// Garbage that a glance may still see. Dropping the limbo drops it all.
pub(super) struct Limbo {
    /// Whether its readers have only light fences.
    asymmetric: bool,
    /// A stack that is only ever taken whole.
    heaps: AtomicPtr<Heap>,
    bytes: AtomicUsize,
    overdue: AtomicBool,
}

impl Limbo {
    pub(super) fn new(asymmetric: bool) -> Limbo {
        Limbo {
            asymmetric,
            heaps: AtomicPtr::default(),
            bytes: AtomicUsize::new(0),
            overdue: AtomicBool::new(false),
        }
    }

    /// Returns whether enough has gathered for a collection.
    pub(super) fn add(&self, garbage: Box<dyn Send>, bytes: usize) -> bool {
        self.push(vec![garbage], None);
        // Relaxed, here and for `overdue`: they only say when to collect.
        self.bytes.fetch_add(bytes, Relaxed) + bytes >= BATCH_BYTES
    }

    #[inline]
    pub(super) fn is_overdue(&self) -> bool {
        self.overdue.load(Relaxed)
    }

    fn push(&self, garbage: Vec<Box<dyn Send>>, watches: Option<Vec<Watch<'static>>>) {
        let heap = Box::into_raw(Box::new(Heap {
            garbage,
            watches,
            next: ptr::null_mut(),
        }));
        // Release pairs with the Acquire in `take_all`.
        _ = self.heaps.fetch_update(Release, Relaxed, |first| {
            // SAFETY: the heap is this thread's until the CAS succeeds.
            unsafe { (*heap).next = first };
            Some(heap)
        });
    }

    fn take_all(&self) -> impl Iterator<Item = Heap> {
        // Acquire pairs with the Release in `push`.
        let mut next = self.heaps.swap(ptr::null_mut(), Acquire);
        std::iter::from_fn(move || {
            // SAFETY: `push` boxed it, and the swap made the whole stack this thread's.
            let heap = (!next.is_null()).then(|| *unsafe { Box::from_raw(next) })?;
            next = heap.next;
            Some(heap)
        })
    }

    /// Removes the garbage that no glance can see. It waits for nobody.
    pub(super) fn take_unseen(&self) -> Vec<Box<dyn Send>> {
        self.bytes.store(0, Relaxed);
        self.overdue.store(false, Relaxed);
        let mut fresh = Vec::new();
        let mut watched = Vec::new();
        for heap in self.take_all() {
            match heap.watches {
                None => fresh.extend(heap.garbage),
                Some(watches) => watched.push((heap.garbage, watches)),
            }
        }
        if !fresh.is_empty() {
            watched.push((fresh, glances_in_progress(self.asymmetric)));
        }
        let mut unseen = Vec::new();
        for (garbage, mut watches) in watched {
            watches.retain(|watch| !watch.has_ended());
            if watches.is_empty() {
                unseen.extend(garbage);
            } else {
                self.push(garbage, Some(watches));
                self.overdue.store(true, Relaxed);
            }
        }
        unseen
    }
}

/// The glances that began before this call and do not end within a moment.
fn glances_in_progress(asymmetric: bool) -> Vec<Watch<'static>> {
    presence::order_after_unlinking(asymmetric);
    let mut watches: Vec<_> = presences()
        .filter_map(|it| Watch::of(&it.counter))
        .collect();
    for round in 0..PATIENCE {
        watches.retain(|watch| !watch.has_ended());
        if !watches.is_empty() {
            pause(round);
        }
    }
    watches
}

impl Drop for Limbo {
    fn drop(&mut self) {
        self.take_all().for_each(drop);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn garbage_outlasts_the_outermost_glance() {
        let limbo = Limbo::new(false);
        let outer = Glance::new();
        limbo.add(Box::new(()), 1);
        for _ in 0..3 {
            drop(Glance::new());
            assert!(limbo.take_unseen().is_empty() && limbo.is_overdue());
        }
        drop(outer);
        // A later glance does not hold it up, and those of other tests end.
        let _later = Glance::new();
        while limbo.take_unseen().is_empty() {
            std::thread::yield_now();
        }
        assert!(!limbo.is_overdue());
    }
}
