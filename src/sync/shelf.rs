//! Per-core places from which a value is taken, and to which it returns, without a latch.
//!
//! A place holds `VACANT`, `OUT`, `CLOSED` or the address of a boxed item. Whoever replaces an
//! address owns that box. A value on a shelf keeps whatever it refers to alive at no cost to the
//! taker, which is how a transaction is `'static` without touching a shared reference count.

use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use super::Ordering::{AcqRel, Acquire, Relaxed, Release};
use super::{AtomicU64, Padded, SMALL, label};

const VACANT: u64 = 0;
const OUT: u64 = 1;
const CLOSED: u64 = 2;

type Shelf = Padded<[AtomicU64; PLACES]>;

/// Places on each core's shelf.
pub(crate) const PLACES: usize = if SMALL { 2 } else { 64 };

struct Item<T> {
    value: T,
    /// The shelves, the core and the place to return to.
    home: Option<(Arc<[Shelf]>, usize, usize)>,
}

pub(crate) struct Shelves<T> {
    shelves: Arc<[Shelf]>,
    _items: std::marker::PhantomData<super::Mutex<T>>,
}

/// A value off its shelf. Dropping it puts the value back, or drops it if it has no place.
pub(crate) struct Taken<T>(ManuallyDrop<Box<Padded<Item<T>>>>);

impl<T> Shelves<T> {
    pub(crate) const PLACES: usize = PLACES;

    pub(crate) fn new(cores: usize) -> Shelves<T> {
        let shelves: Arc<[_]> = (0..cores)
            .map(|_| Padded(std::array::from_fn(|_| AtomicU64::new(VACANT))))
            .collect();
        label(
            shelves.as_ptr().addr() as u64,
            size_of_val(&*shelves),
            "cache shelf",
        );
        Shelves {
            shelves,
            _items: std::marker::PhantomData,
        }
    }

    /// Takes a value from a core's shelf, or makes one. `make` is told whether it will have a place.
    #[inline]
    pub(crate) fn take(&self, core: usize, make: impl FnOnce(bool) -> T) -> Taken<T> {
        let core = if core < self.shelves.len() {
            core
        } else {
            core % self.shelves.len()
        };
        let mut home = None;
        for (at, place) in self.shelves[core].iter().enumerate() {
            // Relaxed: the CAS decides. Its Acquire pairs with the Release in `Taken::drop`.
            let seen = place.load(Relaxed);
            if seen == OUT || place.compare_exchange(seen, OUT, Acquire, Relaxed).is_err() {
                continue;
            }
            if seen != VACANT {
                // SAFETY: this thread replaced the address. `CLOSED` appears only once `self` is dropped.
                return Taken(ManuallyDrop::new(unsafe { unbox(seen) }));
            }
            home = Some((Arc::clone(&self.shelves), core, at));
            break;
        }
        Taken(ManuallyDrop::new(Box::new(Padded(Item {
            value: make(home.is_some()),
            home,
        }))))
    }
}

/// # Safety
/// The caller replaced `address` in a place of a `Shelves<T>`.
#[inline]
unsafe fn unbox<T>(address: u64) -> Box<Padded<Item<T>>> {
    // SAFETY: `Taken::drop` made the address from such a box and gave up its ownership.
    unsafe { Box::from_raw(std::ptr::with_exposed_provenance_mut(address as usize)) }
}

impl<T> Drop for Shelves<T> {
    fn drop(&mut self) {
        for place in self.shelves.iter().flat_map(|shelf| shelf.iter()) {
            // Acquire pairs with the Release in `Taken::drop`, and Release with its Acquire.
            let seen = place.swap(CLOSED, AcqRel);
            if seen > CLOSED {
                // SAFETY: this thread replaced the address.
                drop(unsafe { unbox::<T>(seen) });
            }
        }
    }
}

impl<T> Drop for Taken<T> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: the field is not used again.
        let item = unsafe { ManuallyDrop::take(&mut self.0) };
        let Some((shelves, core, at)) = &item.home else {
            return;
        };
        let place: *const AtomicU64 = &shelves[*core][*at];
        let address = Box::into_raw(item).expose_provenance() as u64;
        // SAFETY: the item keeps the shelves alive until the CAS succeeds, and nothing is touched
        // after that. If it fails the shelves are closed and the box is still this thread's.
        unsafe {
            // Release pairs with the Acquire in `take` and in `Shelves::drop`.
            if (*place)
                .compare_exchange(OUT, address, Release, Acquire)
                .is_err()
            {
                drop(unbox::<T>(address));
            }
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
