//! One core's shelf, from which an item is taken, and to which it returns, without a latch.
//!
//! A shelf has *lanes* and a stack. An item that has claimed a lane has a place of its own, and
//! returns to it with plain stores. The others share the stack. A place or a stack may hold the
//! address of a boxed item, and whoever replaces an address owns that box and those below it. The
//! stack is only ever taken whole, so no CAS depends on an item that another thread may have reused.
//!
//! **Invariant: no item stays on a closed shelf.** A push fails on a closed stack. An item with a
//! lane marks its place `RETURNING` and then reads the gate, while the closer shuts the gate and
//! then reads the places. A fence stands between each pair, so one of them sees the other.

use std::marker::PhantomData;
use std::sync::Arc;

use super::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};
use super::witness::Witness;
use super::{
    AtomicU64, Fences, Lane, Mutex, Padded, SmallHint, fence, label, light_fence, snooze,
    store_contended,
};

// What a place or a stack holds, other than an address.
const VACANT: u64 = 0;
const CLOSED: u64 = 1;
const RETURNING: u64 = 2;

// What a gate is, other than `CLOSED`: open, and which fence a returning item needs.
const LIGHT: u64 = 0;
const FULL: u64 = 2;

/// The words of a set that has a bit for each lane.
const WORDS: usize = Lane::OWN.div_ceil(64);

/// What a transaction with a near lane touches is at its start.
#[repr(C)]
pub(super) struct Shelf<T> {
    gate: AtomicU64,
    /// The near lane that was returned to last, or `Lane::NEAR` if none has been since all were found
    /// empty. It and `stocked` are hints, which are read and written with `Relaxed` and may lose updates.
    latest: AtomicU64,
    places: [AtomicU64; Lane::OWN],
    /// The places of further lanes that seem to hold an item.
    stocked: [AtomicU64; WORDS],
    /// The places that items have.
    claimed: [AtomicU64; WORDS],
    stack: AtomicU64,
    pub demand: Demand,
    /// They stand for the plain stores to each lane, which a checker never lets overtake one another.
    lanes: [Witness; Lane::OWN],
    _items: PhantomData<Mutex<T>>,
}

/// What decides how many items a shelf keeps. These are hints too.
#[derive(Default)]
pub(super) struct Demand {
    /// The items on the stack.
    pub depth: AtomicU64,
    /// How many items were dropped for lack of room, and how many of those were missed.
    pub dropped: AtomicU64,
    pub missed: AtomicU64,
    /// How often no near lane had an item.
    pub draws: AtomicU64,
    /// How many looks in a row must find no draw before the spare items go, and whether they have gone so
    /// and are yet to be missed.
    pub patience: SmallHint,
    pub is_cleared: SmallHint,
}

impl<T> Shelf<T> {
    pub(super) fn new<const ARE_FENCES_ASYMMETRIC: bool>() -> Arc<Padded<Shelf<T>>> {
        fn defaults<D: Default, const N: usize>() -> [D; N] {
            std::array::from_fn(|_| D::default())
        }
        let shelf = Arc::new(Padded::new(Shelf {
            gate: AtomicU64::new(if ARE_FENCES_ASYMMETRIC { LIGHT } else { FULL }),
            latest: AtomicU64::new(0),
            places: defaults(),
            stocked: defaults(),
            claimed: defaults(),
            stack: AtomicU64::new(VACANT),
            demand: Demand::default(),
            lanes: defaults(),
            _items: PhantomData,
        }));
        label(
            Arc::as_ptr(&shelf).addr() as u64,
            size_of_val(&*shelf),
            "cache shelf",
        );
        shelf
    }

    #[inline(always)]
    fn near(&self) -> &[AtomicU64] {
        &self.places[..Lane::NEAR]
    }

    /// The item that came back to a near lane last.
    #[inline(always)]
    pub(super) fn pick_latest(&self) -> Option<Boxed<T>> {
        pick(self.near().get(self.latest.load(Relaxed) as usize)?)
    }

    /// The item of any near lane.
    pub(super) fn pick_near(&self) -> Option<Boxed<T>> {
        if self.latest.load(Relaxed) == Lane::NEAR as u64 {
            return None;
        }
        self.near().iter().find_map(pick).or_else(|| {
            self.latest.store(Lane::NEAR as u64, Relaxed);
            None
        })
    }

    /// The item of the first further lane that seems to have one.
    pub(super) fn pick_further(&self) -> Option<Boxed<T>> {
        for (word, stocked) in self.stocked.iter().enumerate() {
            let mut bits = stocked.load(Relaxed);
            while bits != 0 {
                let place = &self.places[64 * word + bits.trailing_zeros() as usize];
                bits &= bits - 1;
                stocked.store(bits, Relaxed);
                if let Some(item) = pick(place) {
                    return Some(item);
                }
            }
        }
        None
    }

    /// The items of all lanes, whatever the hints say. Each is taken as the iterator comes to it.
    pub(super) fn pick_all(&self) -> impl Iterator<Item = Boxed<T>> {
        self.stocked.iter().for_each(|word| word.store(0, Relaxed));
        self.in_use().filter_map(pick)
    }

    /// An item that the hints have lost.
    pub(super) fn pick_any(&self) -> Option<Boxed<T>> {
        self.in_use().find_map(pick)
    }

    /// The top of the stack.
    pub(super) fn pop(&self) -> Option<Boxed<T>> {
        let top = empty::<T>(&self.stack, VACANT).next()?;
        if top.below != VACANT {
            // The rest go back as they are, and whatever came meanwhile goes on top of them.
            empty::<T>(&self.stack, top.below).for_each(push);
        }
        Some(top)
    }

    /// The whole stack, from the top. The caller runs the iterator to its end.
    pub(super) fn pop_all(&self) -> impl Iterator<Item = Boxed<T>> {
        empty(&self.stack, VACANT)
    }

    /// About how many further lanes have their item.
    pub(super) fn stock(&self) -> u64 {
        let counts = self
            .stocked
            .iter()
            .map(|word| word.load(Relaxed).count_ones());
        counts.sum::<u32>().into()
    }

    /// The places that items seem to have.
    fn in_use(&self) -> impl Iterator<Item = &AtomicU64> {
        // Relaxed: `pick` acquires the item.
        let words = self.claimed.iter().map(|word| word.load(Relaxed));
        let places = words.enumerate().flat_map(|(word, mut bits)| {
            std::iter::from_fn(move || {
                let lowest = (bits != 0).then(|| 64 * word + bits.trailing_zeros() as usize);
                bits &= bits.wrapping_sub(1);
                lowest
            })
        });
        places.map(|place| &self.places[place])
    }
}

pub(super) struct Item<T> {
    pub value: T,
    /// It is dropped after the value, which may use its lane until then.
    pub home: Home<T>,
    below: u64,
}

impl<T> Item<T> {
    pub(super) fn new(value: T, home: Home<T>) -> Boxed<T> {
        Box::new(Padded::new(Item {
            value,
            home,
            below: VACANT,
        }))
    }
}

/// An item's shelf, and its place there if it has a lane.
pub(super) struct Home<T> {
    shelf: Arc<Padded<Shelf<T>>>,
    core: usize,
    place: usize,
}

impl<T> Home<T> {
    /// One with the first free lane, if that is among the first so many.
    pub(super) fn new(shelf: &Arc<Padded<Shelf<T>>>, core: usize, lanes: usize) -> Home<T> {
        let mut home = Home {
            shelf: Arc::clone(shelf),
            core,
            place: Lane::OWN,
        };
        home.claim(lanes);
        home
    }

    #[inline(always)]
    pub(super) fn shelf(&self) -> &Shelf<T> {
        &self.shelf
    }

    /// Takes the first free lane, if that is among the first so many. It has none yet.
    pub(super) fn claim(&mut self, lanes: usize) {
        let mut words = self.shelf().claimed[..lanes.div_ceil(64)]
            .iter()
            .enumerate();
        let place = words.find_map(|(word, claimed)| {
            let free = |claimed: u64| 64 * word + claimed.trailing_ones() as usize;
            let with_one = |claimed| {
                (claimed != u64::MAX && free(claimed) < lanes).then(|| claimed | (claimed + 1))
            };
            // Acquire pairs with the Release in `drop`, for what the lane's last user wrote.
            claimed
                .fetch_update(Acquire, Relaxed, with_one)
                .ok()
                .map(free)
        });
        self.place = place.unwrap_or(Lane::OWN);
        (self.shelf().lanes.get(self.place)).inspect(|lane| lane.touch());
    }

    #[inline(always)]
    pub(super) fn lane(&self) -> Lane {
        Lane {
            core: self.core,
            number: self.place,
        }
    }
}

impl<T> Drop for Home<T> {
    fn drop(&mut self) {
        if let Some(lane) = self.shelf().lanes.get(self.place) {
            lane.touch();
            // Release pairs with the Acquire in `claim`.
            self.shelf().claimed[self.place / 64].fetch_and(!(1 << (self.place % 64)), Release);
        }
    }
}

pub(super) type Boxed<T> = Box<Padded<Item<T>>>;

/// # Safety
/// The caller took `address` out of a place of a `Shelf<T>`, or from below an item that it owns.
#[inline]
unsafe fn unbox<T>(address: u64) -> Option<Boxed<T>> {
    let item = std::ptr::with_exposed_provenance_mut(address as usize);
    // SAFETY: `push` or `put` made the address from such a box and gave up its ownership.
    (address > RETURNING).then(|| unsafe { Box::from_raw(item) })
}

/// The items of a stack, which becomes `left`.
fn empty<T>(stack: &AtomicU64, left: u64) -> impl Iterator<Item = Boxed<T>> {
    // Acquire pairs with the Release in `push`, and Release passes what is left to the next caller.
    let mut next = stack.swap(left, AcqRel);
    std::iter::from_fn(move || {
        // SAFETY: the swap took it, or the item above it.
        let item = unsafe { unbox::<T>(next) }?;
        next = item.below;
        Some(item)
    })
}

/// The item that is in a place.
#[inline(always)]
fn pick<T>(place: &AtomicU64) -> Option<Boxed<T>> {
    // Relaxed: the CAS decides.
    let seen = Some(place.load(Relaxed)).filter(|&seen| seen > RETURNING)?;
    // Acquire pairs with the Release in `put`.
    place
        .compare_exchange(seen, VACANT, Acquire, Relaxed)
        .ok()?;
    // SAFETY: the CAS took it.
    unsafe { unbox(seen) }
}

/// Puts an item on its stack, or drops it if the shelves are closed.
pub(super) fn push<T>(item: Boxed<T>) {
    let stack = std::ptr::from_ref(&item.home.shelf().stack);
    let item = Box::into_raw(item);
    // SAFETY: the item keeps its shelf alive until the CAS succeeds, and nothing is touched after
    // that. Until then the box is this thread's. Release pairs with the Acquire in `empty`.
    unsafe {
        let mut seen = (*stack).load(Relaxed);
        while seen != CLOSED {
            (&mut *item).below = seen;
            let address = item.expose_provenance() as u64;
            match (*stack).compare_exchange(seen, address, Release, Relaxed) {
                Ok(_) => return,
                Err(actual) => seen = actual,
            }
        }
        drop(Box::from_raw(item));
    }
}

/// Puts an item that has a lane in its place, or drops it if the shelves are closed.
#[inline(always)]
pub(super) fn put<T>(item: Boxed<T>) {
    let shelf = item.home.shelf();
    let number = item.home.place;
    if number < Lane::NEAR {
        shelf.latest.store(number as u64, Relaxed);
    } else {
        let stocked = &shelf.stocked[number / 64];
        stocked.store(stocked.load(Relaxed) | 1 << (number % 64), Relaxed);
    }
    let place = &shelf.places[number];
    // Relaxed: the fences order this store before the load of the gate. See `close`.
    store_contended(place, RETURNING, Relaxed);
    light_fence();
    if shelf.gate.load(Relaxed) != LIGHT && is_closed(shelf) {
        // Relaxed: it publishes nothing.
        store_contended(place, VACANT, Relaxed);
        return super::rarely(move || drop(item));
    }
    let place = std::ptr::from_ref(place);
    let address = Box::into_raw(item).expose_provenance() as u64;
    // SAFETY: the item keeps its shelf alive until this store, and nothing is touched after it.
    // Release pairs with the Acquire in `pick`.
    store_contended(unsafe { &*place }, address, Release);
}

#[cold]
#[inline(never)]
fn is_closed<T>(shelf: &Shelf<T>) -> bool {
    // Pairs with the fence in `close`. Relaxed: the two fences order the gate.
    fence(SeqCst);
    shelf.gate.load(Relaxed) == CLOSED
}

/// Drops all items of some shelves, now or as they come back. Nobody takes one any more.
pub(super) fn close<T>(shelves: &[&Shelf<T>], fences: Fences) {
    let mut is_lent = false;
    for shelf in shelves {
        empty::<T>(&shelf.stack, CLOSED).for_each(drop);
        shelf.in_use().filter_map(pick::<T>).for_each(drop);
        // Relaxed: the fence below orders the gate, and every claim was made before this call.
        shelf.gate.store(CLOSED, Relaxed);
        is_lent |= shelf.in_use().next().is_some();
    }
    if !is_lent {
        return;
    }
    // Pairs with the fence in `put` or, if the fences are not asymmetric, that in `is_closed`.
    fences.heavy();
    for place in shelves.iter().flat_map(|shelf| shelf.in_use()) {
        let mut round = 0u32;
        // Relaxed: `pick` acquires the item.
        while place.load(Relaxed) == RETURNING {
            snooze(round);
            round = round.saturating_add(1);
        }
        drop(pick::<T>(place));
    }
}
