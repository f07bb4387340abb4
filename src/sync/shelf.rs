//! Per-core shelves from which a value is taken, and to which it returns, without a latch.
//!
//! A shelf has *lanes* and a stack. A value that has claimed a lane has a place of its own, and
//! returns to it with plain stores. The others share the stack. A place or a stack may hold the
//! address of a boxed item, and whoever replaces an address owns that box and those below it. The
//! stack is only ever taken whole, so no CAS depends on an item that another thread may have reused.
//!
//! **Invariant: no item stays on a closed shelf.** A push fails on a closed stack. An item with a
//! lane marks its place `RETURNING` and then reads the gate, while the closer shuts the gate and
//! then reads the places. A fence stands between each pair, so one of them sees the other.
//!
//! A value on a shelf keeps whatever it refers to alive at no cost to the taker, which is how a
//! transaction is `'static` without touching a shared reference count.
//!
//! A stack has no fixed size. The values of a first burst are dropped as they come back; if they
//! are then missed, the stack may be that much deeper. A new value can have only a near lane, and
//! one that is drawn from the stack any. Values that go unused are swept away.

use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use super::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};
use super::witness::Witness;
use super::{
    AtomicU64, Fences, Lane, MILLISECOND, Padded, PerCore, SMALL, clock, fence, label, light_fence,
    snooze, store_contended,
};

// What a place or a stack holds, other than an address.
const VACANT: u64 = 0;
const CLOSED: u64 = 1;
const RETURNING: u64 = 2;

// What a gate is, other than `CLOSED`: open, and which fence a returning item needs.
const LIGHT: u64 = 0;
const FULL: u64 = 2;

/// How deep a stack may be before any value has been missed.
const FIRST_DEPTH: u64 = if SMALL { 1 } else { 10 };
/// A value looks after the shelves once in this many uses.
const TENDING: u32 = if SMALL { 8 } else { 128 };
/// How long a value may lie unused on any shelf.
const IDLE: u64 = 100 * MILLISECOND;

/// The words of a set that has a bit for each lane.
const WORDS: usize = Lane::OWN.div_ceil(64);

/// What a transaction with a near lane touches is at its start.
#[repr(C)]
struct Shelf {
    gate: AtomicU64,
    /// The near lane that was returned to last, or `Lane::NEAR` if none has been since all were found
    /// empty. It, `stocked` and the four counts are hints, which are read and written with `Relaxed`
    /// and may lose updates.
    latest: AtomicU64,
    places: [AtomicU64; Lane::OWN],
    /// The places of further lanes that seem to hold an item.
    stocked: [AtomicU64; WORDS],
    /// The places that items have.
    claimed: [AtomicU64; WORDS],
    stack: AtomicU64,
    depth: AtomicU64,
    /// How many values were dropped for lack of room, and how many of those were missed.
    dropped: AtomicU64,
    missed: AtomicU64,
    /// How often no near lane had a value.
    draws: AtomicU64,
    /// They stand for the plain stores to each lane, which a checker never lets overtake one another.
    lanes: [Witness; Lane::OWN],
}

impl Shelf {
    fn new(gate: u64) -> Shelf {
        fn defaults<T: Default, const N: usize>() -> [T; N] {
            std::array::from_fn(|_| T::default())
        }
        Shelf {
            gate: AtomicU64::new(gate),
            latest: AtomicU64::new(0),
            places: defaults(),
            stocked: defaults(),
            claimed: defaults(),
            stack: AtomicU64::new(VACANT),
            depth: AtomicU64::new(0),
            dropped: AtomicU64::new(0),
            missed: AtomicU64::new(0),
            draws: AtomicU64::new(0),
            lanes: defaults(),
        }
    }

    #[inline(always)]
    fn near(&self) -> &[AtomicU64] {
        &self.places[..Lane::NEAR]
    }

    /// The item of any near lane.
    fn pick_near<T>(&self) -> Option<Boxed<T>> {
        if self.latest.load(Relaxed) == Lane::NEAR as u64 {
            return None;
        }
        self.near().iter().find_map(pick).or_else(|| {
            self.latest.store(Lane::NEAR as u64, Relaxed);
            None
        })
    }

    /// The item of the first further lane that seems to have one.
    fn pick_further<T>(&self) -> Option<Boxed<T>> {
        self.stocked.iter().enumerate().find_map(|(word, stocked)| {
            let bits = Some(stocked.load(Relaxed)).filter(|&bits| bits != 0)?;
            stocked.store(bits & (bits - 1), Relaxed);
            pick(&self.places[64 * word + bits.trailing_zeros() as usize])
        })
    }

    /// About how many items lie elsewhere than in the near lanes.
    fn spare(&self) -> u64 {
        let further = self
            .stocked
            .iter()
            .map(|word| word.load(Relaxed).count_ones());
        self.depth.load(Relaxed) + u64::from(further.sum::<u32>())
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

struct Item<T> {
    value: T,
    /// It is dropped after the value, which may use its lane until then.
    home: Home,
    below: u64,
    /// Uses since it last looked after the shelves, and its shelf's draws at that time.
    uses: u32,
    draws: u64,
    /// Whether it was used since the last sweep.
    is_fresh: bool,
}

/// An item's shelf, and its place there if it has a lane.
struct Home {
    shelf: Arc<Padded<Shelf>>,
    core: usize,
    place: usize,
}

impl Home {
    const NO_PLACE: usize = Lane::OWN;

    #[inline(always)]
    fn shelf(&self) -> &Shelf {
        &self.shelf
    }

    /// Takes the first free lane, if that is among the first so many.
    fn claim(&mut self, lanes: usize) {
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
        self.place = place.unwrap_or(Home::NO_PLACE);
        (self.shelf().lanes.get(self.place)).inspect(|lane| lane.touch());
    }

    fn lane(&self) -> Lane {
        Lane {
            core: self.core,
            number: self.place,
        }
    }
}

impl Drop for Home {
    fn drop(&mut self) {
        if let Some(lane) = self.shelf().lanes.get(self.place) {
            lane.touch();
            // Release pairs with the Acquire in `claim`.
            self.shelf().claimed[self.place / 64].fetch_and(!(1 << (self.place % 64)), Release);
        }
    }
}

/// What is kept on shelves.
pub(crate) trait Shelved {
    /// Hears, while it is not in use, of a lane that is its own from now on.
    fn move_to(&mut self, lane: Lane);
    /// Whether it keeps so much memory that it should not lie unused for long.
    fn is_hoarding(&self) -> bool;
    /// Whether any value of these shelves does.
    fn has_hoarding_peer(&self) -> bool;
}

type Boxed<T> = Box<Padded<Item<T>>>;

pub(crate) struct Shelves<T> {
    shelves: PerCore<Arc<Padded<Shelf>>>,
    fences: Fences,
    /// When the last sweep began.
    swept: AtomicU64,
    _items: std::marker::PhantomData<super::Mutex<T>>,
}

/// A value off its shelf. Dropping it puts the value back, or drops it if there is no room.
pub(crate) struct Taken<T>(ManuallyDrop<Boxed<T>>);

fn add(hint: &AtomicU64, amount: i64) {
    hint.store(hint.load(Relaxed).saturating_add_signed(amount), Relaxed);
}

/// # Safety
/// The caller took `address` out of a place of a `Shelves<T>`, or from below an item that it owns.
#[inline]
unsafe fn unbox<T>(address: u64) -> Option<Boxed<T>> {
    let item = std::ptr::with_exposed_provenance_mut(address as usize);
    // SAFETY: `push` or `put` made the address from such a box and gave up its ownership.
    (address > RETURNING).then(|| unsafe { Box::from_raw(item) })
}

/// The items of a stack, which becomes `left`.
fn empty<T>(stack: &AtomicU64, left: u64) -> impl Iterator<Item = Boxed<T>> {
    // Acquire pairs with the Release in `push`, and Release with its Acquire.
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
fn push<T>(item: Boxed<T>) {
    let stack = std::ptr::from_ref(&item.home.shelf().stack);
    let item = Box::into_raw(item);
    // SAFETY: the item keeps its shelf alive until the CAS succeeds, and nothing is touched after
    // that. Until then the box is this thread's. Release pairs with the Acquire in `empty`.
    unsafe {
        let mut seen = (*stack).load(Relaxed);
        while seen != CLOSED {
            (&mut *item).below = seen;
            let address = item.expose_provenance() as u64;
            match (*stack).compare_exchange(seen, address, Release, Acquire) {
                Ok(_) => return,
                Err(actual) => seen = actual,
            }
        }
        drop(Box::from_raw(item));
    }
}

/// Puts an item that has a lane in its place, or drops it if the shelves are closed.
#[inline(always)]
fn put<T>(item: Boxed<T>) {
    let shelf = item.home.shelf();
    let number = item.home.place;
    if number < Lane::NEAR {
        shelf.latest.store(number as u64, Relaxed);
    } else {
        let stocked = &shelf.stocked[number / 64];
        stocked.store(stocked.load(Relaxed) | 1 << (number % 64), Relaxed);
    }
    let place = &shelf.places[number];
    // Relaxed: the fences order this store before the load of the gate. See `Shelves::drop`.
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

#[inline(never)]
fn is_closed(shelf: &Shelf) -> bool {
    // Pairs with the fence in `Shelves::drop`. Relaxed: the two fences order the gate.
    fence(SeqCst);
    shelf.gate.load(Relaxed) == CLOSED
}

impl<T: Shelved> Shelves<T> {
    pub(crate) fn new(fences: Fences) -> Shelves<T> {
        fn shelf<const GATE: u64>() -> Arc<Padded<Shelf>> {
            let shelf = Arc::new(Padded::new(Shelf::new(GATE)));
            label(
                Arc::as_ptr(&shelf).addr() as u64,
                size_of_val(&*shelf),
                "cache shelf",
            );
            shelf
        }
        Shelves {
            shelves: PerCore::new(match fences.are_asymmetric() {
                true => shelf::<LIGHT>,
                false => shelf::<FULL>,
            }),
            fences,
            swept: AtomicU64::new(0),
            _items: std::marker::PhantomData,
        }
    }

    /// Takes a value from a core's shelf, or makes one.
    #[inline(always)]
    pub(crate) fn take(&self, core: usize, make: impl FnOnce(Lane) -> T) -> Taken<T> {
        let latest = self.shelves.get(core).and_then(
            #[inline(always)]
            |shelf| pick(shelf.near().get(shelf.latest.load(Relaxed) as usize)?),
        );
        let mut item = latest.unwrap_or_else(|| self.draw(core % self.shelves.len(), make));
        item.is_fresh = true;
        item.uses += 1;
        if item.uses == TENDING {
            self.tend(&mut item);
        }
        Taken(ManuallyDrop::new(item))
    }

    #[inline(never)]
    fn draw(&self, core: usize, make: impl FnOnce(Lane) -> T) -> Boxed<T> {
        let shelf = self.shelves.of(core);
        if let Some(item) = shelf.pick_near() {
            return item;
        }
        add(&shelf.draws, 1);
        if let Some(item) = shelf.pick_further() {
            return item;
        }
        let Some(mut top) = empty::<T>(&shelf.stack, VACANT).next() else {
            return self.make(core, make);
        };
        add(&shelf.depth, -1);
        if top.below != VACANT {
            // The rest go back as they are, and whatever came meanwhile goes on top of them.
            empty::<T>(&shelf.stack, top.below).for_each(push);
        }
        top.home.claim(Lane::OWN);
        if top.home.place != Home::NO_PLACE {
            let lane = top.home.lane();
            top.value.move_to(lane);
        }
        top
    }

    /// Makes a value, unless a place has one that the hints have lost.
    #[cold]
    fn make(&self, core: usize, make: impl FnOnce(Lane) -> T) -> Boxed<T> {
        let shelf = self.shelves.of(core);
        if let Some(item) = shelf.in_use().find_map(pick) {
            return item;
        }
        shelf.depth.store(0, Relaxed);
        if shelf.dropped.load(Relaxed) > 0 {
            add(&shelf.dropped, -1);
            add(&shelf.missed, 1);
        }
        let mut home = Home {
            shelf: Arc::clone(shelf),
            core,
            place: Home::NO_PLACE,
        };
        home.claim(Lane::NEAR);
        Box::new(Padded::new(Item {
            value: make(home.lane()),
            home,
            below: VACANT,
            uses: 0,
            draws: 0,
            is_fresh: true,
        }))
    }

    /// Clears the item's own shelf but for the near lanes, if they were enough since the item last
    /// looked. Now and then it sweeps all shelves, since a core may have fallen idle. A hoard is swept
    /// away sooner.
    #[cold]
    fn tend(&self, item: &mut Item<T>) {
        item.uses = 0;
        let shelf = self.shelves.of(item.home.core);
        let draws = shelf.draws.load(Relaxed);
        if std::mem::replace(&mut item.draws, draws) == draws && shelf.spare() > FIRST_DEPTH {
            // `dropped` is cleared only by a sweep, so bursts that recur sooner are kept again.
            shelf.dropped.store(shelf.spare(), Relaxed);
            shelf.missed.store(0, Relaxed);
            shelf.depth.store(0, Relaxed);
            std::iter::from_fn(|| shelf.pick_further::<T>())
                .take(Lane::OWN)
                .for_each(drop);
            empty::<T>(&shelf.stack, VACANT).for_each(drop);
        }
        // Relaxed: it only spaces out the sweeps.
        let swept = self.swept.load(Relaxed);
        let now = clock();
        if now.abs_diff(swept) > IDLE
            && self
                .swept
                .compare_exchange(swept, now, Relaxed, Relaxed)
                .is_ok()
        {
            self.sweep(|item| std::mem::take(&mut item.is_fresh));
        } else if item.value.has_hoarding_peer() {
            self.sweep(|item| !item.value.is_hoarding() || std::mem::take(&mut item.is_fresh));
        }
    }

    /// Drops every value that is on a shelf.
    pub(crate) fn clear(&self) {
        self.sweep(|_| false);
    }

    fn sweep(&self, keep: fn(&mut Item<T>) -> bool) {
        for shelf in self.shelves.iter() {
            for mut item in shelf.in_use().filter_map(pick) {
                if keep(&mut item) {
                    put(item);
                }
            }
            let mut items: Vec<_> = empty(&shelf.stack, VACANT).collect();
            let found = items.len();
            items.retain_mut(|item| keep(item));
            add(&shelf.missed, items.len() as i64 - found as i64);
            shelf
                .dropped
                .store(shelf.dropped.load(Relaxed) / 2, Relaxed);
            shelf.depth.store(items.len() as u64, Relaxed);
            items.into_iter().rev().for_each(push);
        }
    }
}

impl<T> Drop for Shelves<T> {
    fn drop(&mut self) {
        let mut is_lent = false;
        for shelf in self.shelves.iter() {
            empty::<T>(&shelf.stack, CLOSED).for_each(drop);
            shelf.in_use().filter_map(pick::<T>).for_each(drop);
            // Relaxed: the fences below order the gate, and every claim was made before this call.
            shelf.gate.store(CLOSED, Relaxed);
            is_lent |= shelf.in_use().next().is_some();
        }
        if !is_lent {
            return;
        }
        // These pair with the fences in `is_closed` and `put`.
        fence(SeqCst);
        self.fences.heavy();
        for place in self.shelves.iter().flat_map(|shelf| shelf.in_use()) {
            let mut round = 0u32;
            // Relaxed: `pick` acquires the item.
            while place.load(Relaxed) == RETURNING {
                snooze(round);
                round = round.saturating_add(1);
            }
            drop(pick::<T>(place));
        }
    }
}

/// Finds room for an item that has no near lane.
#[inline(never)]
fn put_further<T>(item: Boxed<T>) {
    let shelf = item.home.shelf();
    if item.home.place != Home::NO_PLACE {
        put(item);
    } else if shelf.depth.load(Relaxed) < FIRST_DEPTH + shelf.missed.load(Relaxed) {
        add(&shelf.depth, 1);
        push(item);
    } else {
        add(&shelf.dropped, 1);
    }
}

impl<T> Drop for Taken<T> {
    #[inline(always)]
    fn drop(&mut self) {
        // SAFETY: the field is not used again.
        let item = unsafe { ManuallyDrop::take(&mut self.0) };
        match item.home.place < Lane::NEAR {
            true => put(item),
            false => put_further(item),
        }
    }
}

impl<T> Deref for Taken<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.0.value
    }
}

impl<T> DerefMut for Taken<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0.value
    }
}
