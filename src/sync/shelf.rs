//! Per-core shelves from which a value is taken, and to which it returns, without a latch.
//!
//! A shelf is a front place and a stack. Each is `VACANT`, `CLOSED` or the address of a boxed item,
//! and whoever replaces an address owns that box and those below it. The stack is only ever taken
//! whole, so no CAS depends on an item that another thread may have reused.
//!
//! A value on a shelf keeps whatever it refers to alive at no cost to the taker, which is how a
//! transaction is `'static` without touching a shared reference count.
//!
//! A stack has no fixed size. The values of a first burst are dropped as they come back; if they
//! are then missed, the stack may be that much deeper. Values that go unused are swept away.

use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use super::Ordering::{AcqRel, Acquire, Relaxed, Release};
use super::{AtomicU64, MILLISECOND, Padded, SMALL, clock, label};

const VACANT: u64 = 0;
const CLOSED: u64 = 1;

/// How deep a stack may be before any value has been missed.
const FIRST_DEPTH: u64 = if SMALL { 1 } else { 16 };
/// A value looks after the shelves once in this many uses.
const TENDING: u32 = if SMALL { 8 } else { 128 };
/// How long a value may lie unused on any shelf.
const IDLE: u64 = 100 * MILLISECOND;

/// All but the two places are hints, which are read and written with `Relaxed` and may lose updates.
#[derive(Default)]
struct Shelf {
    front: AtomicU64,
    stack: AtomicU64,
    depth: AtomicU64,
    /// How many values were dropped for lack of room, and how many of those were missed.
    dropped: AtomicU64,
    missed: AtomicU64,
    /// How often the stack was drawn on.
    draws: AtomicU64,
}

struct Item<T> {
    value: T,
    shelves: Arc<[Padded<Shelf>]>,
    core: usize,
    below: u64,
    /// Uses since it last looked after the shelves, and its shelf's draws at that time.
    uses: u32,
    draws: u64,
    /// Whether it was used since the last sweep.
    is_fresh: bool,
}

/// What is kept on shelves.
pub(crate) trait Shelved {
    /// Whether it keeps so much memory that it should not lie unused for long.
    fn is_hoarding(&self) -> bool;
    /// Whether any value of these shelves does.
    fn has_hoarding_peer(&self) -> bool;
}

type Boxed<T> = Box<Padded<Item<T>>>;

pub(crate) struct Shelves<T> {
    shelves: Arc<[Padded<Shelf>]>,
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
    // SAFETY: `put` made the address from such a box and gave up its ownership.
    (address > CLOSED).then(|| unsafe { Box::from_raw(item) })
}

/// The items that a place holds, which becomes `left`.
fn empty<T>(place: &AtomicU64, left: u64) -> impl Iterator<Item = Boxed<T>> {
    // Acquire pairs with the Release in `put`, and Release with its Acquire.
    let mut next = place.swap(left, AcqRel);
    std::iter::from_fn(move || {
        // SAFETY: the swap took it, or the item above it.
        let item = unsafe { unbox::<T>(next) }?;
        next = item.below;
        Some(item)
    })
}

/// Swaps an item for the value `below` of a place on its own shelf, or gives it back with what is there.
#[inline]
fn put<T>(
    mut item: Boxed<T>,
    place: fn(&Shelf) -> &AtomicU64,
    below: u64,
) -> Result<(), (Boxed<T>, u64)> {
    item.0.below = below;
    let place = std::ptr::from_ref(place(&item.shelves[item.core]));
    let item = Box::into_raw(item);
    // SAFETY: the item keeps the shelves alive until the CAS succeeds, and nothing is touched after
    // that. If it fails the box is still this thread's. Release pairs with the Acquire of a taker.
    unsafe {
        (*place)
            .compare_exchange(below, item.expose_provenance() as u64, Release, Acquire)
            .map(drop)
            .map_err(|seen| (Box::from_raw(item), seen))
    }
}

/// Puts an item on its stack, or drops it if the shelves are closed.
fn push<T>(mut item: Boxed<T>) {
    // Relaxed: the CAS decides.
    let mut seen = item.shelves[item.core].stack.load(Relaxed);
    while seen != CLOSED {
        let Err(refused) = put(item, |shelf| &shelf.stack, seen) else {
            return;
        };
        (item, seen) = refused;
    }
}

impl<T: Shelved> Shelves<T> {
    pub(crate) fn new(cores: usize) -> Shelves<T> {
        let shelves: Arc<[Padded<Shelf>]> = (0..cores).map(|_| Padded::default()).collect();
        label(
            shelves.as_ptr().addr() as u64,
            size_of_val(&*shelves),
            "cache shelf",
        );
        Shelves {
            shelves,
            swept: AtomicU64::new(0),
            _items: std::marker::PhantomData,
        }
    }

    /// Takes a value from a core's shelf, or makes one. `make` is told the number of the shelf.
    #[inline(always)]
    pub(crate) fn take(&self, core: usize, make: impl FnOnce(usize) -> T) -> Taken<T> {
        let core = if core < self.shelves.len() {
            core
        } else {
            core % self.shelves.len()
        };
        // Acquire pairs with the Release in `put`.
        let front = self.shelves[core].front.swap(VACANT, Acquire);
        // SAFETY: the swap took it. `CLOSED` appears only once `self` is dropped.
        let mut item = unsafe { unbox(front) }.unwrap_or_else(|| self.draw(core, make));
        item.0.is_fresh = true;
        item.0.uses += 1;
        if item.uses == TENDING {
            self.tend(&mut item.0);
        }
        Taken(ManuallyDrop::new(item))
    }

    #[inline(never)]
    fn draw(&self, core: usize, make: impl FnOnce(usize) -> T) -> Boxed<T> {
        let shelf = &self.shelves[core];
        add(&shelf.draws, 1);
        let Some(top) = empty::<T>(&shelf.stack, VACANT).next() else {
            return self.make(core, make);
        };
        add(&shelf.depth, -1);
        if top.below != VACANT {
            // The rest go back as they are, and whatever came meanwhile goes on top of them.
            empty::<T>(&shelf.stack, top.below).for_each(push);
        }
        top
    }

    #[cold]
    fn make(&self, core: usize, make: impl FnOnce(usize) -> T) -> Boxed<T> {
        let shelf = &self.shelves[core];
        shelf.depth.store(0, Relaxed);
        if shelf.dropped.load(Relaxed) > 0 {
            add(&shelf.dropped, -1);
            add(&shelf.missed, 1);
        }
        Box::new(Padded(Item {
            value: make(core),
            shelves: Arc::clone(&self.shelves),
            core,
            below: VACANT,
            uses: 0,
            draws: 0,
            is_fresh: true,
        }))
    }

    /// Clears the item's own stack if that went unused since the item last looked, and now and then
    /// sweeps all shelves, since a core may have fallen idle. A hoard is swept away sooner.
    #[cold]
    fn tend(&self, item: &mut Item<T>) {
        item.uses = 0;
        let shelf = &self.shelves[item.core];
        let draws = shelf.draws.load(Relaxed);
        if std::mem::replace(&mut item.draws, draws) == draws
            && shelf.depth.load(Relaxed) > FIRST_DEPTH
        {
            // `dropped` is cleared only by a sweep, so bursts that recur sooner are kept again.
            shelf.dropped.store(shelf.depth.load(Relaxed), Relaxed);
            shelf.missed.store(0, Relaxed);
            shelf.depth.store(0, Relaxed);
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
            let mut items: Vec<_> = empty(&shelf.front, VACANT)
                .chain(empty(&shelf.stack, VACANT))
                .collect();
            let found = items.len();
            items.retain_mut(|item| keep(&mut item.0));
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
        for shelf in self.shelves.iter() {
            empty::<T>(&shelf.front, CLOSED)
                .chain(empty(&shelf.stack, CLOSED))
                .for_each(drop);
        }
    }
}

/// Finds room for an item whose front place is taken or closed.
#[inline(never)]
fn stack<T>(item: Boxed<T>) {
    let shelf = &item.shelves[item.core];
    if shelf.depth.load(Relaxed) < FIRST_DEPTH + shelf.missed.load(Relaxed) {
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
        if let Err((item, _)) = put(item, |shelf| &shelf.front, VACANT) {
            stack(item);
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
        &mut self.0.0.value
    }
}
