//! A value that is made when it is first needed, without a latch.

use std::marker::PhantomData;

use super::Ordering::{AcqRel, Acquire, Relaxed};
use super::{AtomicU64, label, packable};

/// 0, or the address of a box. It never changes once it is set.
pub(crate) struct OnceBox<T>(AtomicU64, PhantomData<Box<T>>);

impl<T> Default for OnceBox<T> {
    fn default() -> OnceBox<T> {
        OnceBox(AtomicU64::new(0), PhantomData)
    }
}

impl<T: Send + Sync> OnceBox<T> {
    #[inline(always)]
    pub(crate) fn get(&self) -> Option<&T> {
        // Acquire pairs with the Release of the CAS in `get_or_make`.
        let address = self.0.load(Acquire);
        // SAFETY: the box lasts as long as `self`.
        unsafe { std::ptr::with_exposed_provenance::<T>(address as usize).as_ref() }
    }

    /// Several threads may `make` one, and all but the first drop theirs. `structure` is its name in
    /// a checker's reports.
    pub(crate) fn get_or_make(&self, structure: &'static str, make: impl FnOnce() -> T) -> &T {
        self.get().unwrap_or_else(|| {
            let new = Box::into_raw(Box::new(make()));
            label(packable(new), size_of::<T>(), structure);
            // Release pairs with the Acquire in `get`, and with that of a later failure here.
            let installed = self.0.compare_exchange(0, packable(new), AcqRel, Acquire);
            // SAFETY: a box that lost was never shared, and the other lasts as long as `self`.
            unsafe {
                match installed {
                    Ok(_) => &*new,
                    Err(other) => {
                        drop(Box::from_raw(new));
                        &*std::ptr::with_exposed_provenance(other as usize)
                    }
                }
            }
        })
    }
}

impl<T> Drop for OnceBox<T> {
    #[inline]
    fn drop(&mut self) {
        // Relaxed: whatever ends every other use has ordered this after them.
        if let address @ 1.. = self.0.load(Relaxed) {
            let value = std::ptr::with_exposed_provenance_mut::<T>(address as usize);
            // SAFETY: `get_or_make` boxed it.
            drop(unsafe { Box::from_raw(value) });
        }
    }
}
