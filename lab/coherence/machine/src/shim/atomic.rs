//! Atomics and plain cells that report each access, with the layouts of the real ones.

use std::sync::atomic::{self, Ordering};

use crate::model::{Access, step, touch};

#[track_caller]
pub(super) fn report<T>(place: &T, access: Access) {
    touch(std::ptr::from_ref(place).addr(), size_of::<T>(), access);
}

macro_rules! atomic {
    ($name:ident, $value:ty, $($update:ident),*) => {
        /// The standard library's atomic of this name, watched by the machine.
        #[derive(Debug, Default)]
        #[repr(transparent)]
        pub struct $name(pub(super) atomic::$name);

        #[allow(missing_docs, reason = "each method is the standard library's")]
        impl $name {
            // Not `const`: a static would lie outside the heap, where nothing is shared.
            pub fn new(value: $value) -> Self {
                Self(atomic::$name::new(value))
            }

            #[track_caller]
            pub fn load(&self, order: Ordering) -> $value {
                report(self, Access::Load);
                self.0.load(order)
            }

            #[track_caller]
            pub fn store(&self, value: $value, order: Ordering) {
                // As on x86-64, where a `SeqCst` store is an exchange.
                report(self, if order == Ordering::SeqCst { Access::Atomic } else { Access::Store });
                self.0.store(value, order);
            }

            #[track_caller]
            pub fn compare_exchange(
                &self,
                seen: $value,
                new: $value,
                success: Ordering,
                failure: Ordering,
            ) -> Result<$value, $value> {
                report(self, Access::Atomic);
                self.0.compare_exchange(seen, new, success, failure)
            }

            #[track_caller]
            pub fn compare_exchange_weak(
                &self,
                seen: $value,
                new: $value,
                success: Ordering,
                failure: Ordering,
            ) -> Result<$value, $value> {
                self.compare_exchange(seen, new, success, failure)
            }

            #[track_caller]
            pub fn fetch_update(
                &self,
                success: Ordering,
                failure: Ordering,
                mut change: impl FnMut($value) -> Option<$value>,
            ) -> Result<$value, $value> {
                let mut seen = self.load(failure);
                while let Some(new) = change(seen) {
                    match self.compare_exchange(seen, new, success, failure) {
                        Ok(old) => return Ok(old),
                        Err(actual) => seen = actual,
                    }
                }
                Err(seen)
            }

            $(
                #[track_caller]
                pub fn $update(&self, value: $value, order: Ordering) -> $value {
                    report(self, Access::Atomic);
                    self.0.$update(value, order)
                }
            )*
        }
    };
}

atomic!(AtomicBool, bool, swap, fetch_and, fetch_or);
atomic!(AtomicU8, u8, fetch_add);
atomic!(
    AtomicU32, u32, swap, fetch_and, fetch_or, fetch_add, fetch_sub, fetch_max, fetch_min
);
atomic!(
    AtomicU64, u64, swap, fetch_and, fetch_or, fetch_add, fetch_sub, fetch_max, fetch_min
);

/// A fence. As on x86-64, only a `SeqCst` one costs anything.
pub fn fence(order: Ordering) {
    if order == Ordering::SeqCst {
        step::full_fence();
    }
    atomic::fence(order);
}

/// A plain store.
#[track_caller]
pub fn store_contended(word: &AtomicU64, value: u64, order: Ordering) {
    word.store(value, order);
}

/// A write to plain memory.
#[track_caller]
pub fn written<T>(place: &T) {
    report(place, Access::Store);
}

/// It is charged as a load, so the model gives it no credit for finishing in the background.
#[track_caller]
pub fn prefetch_read<T>(line: *const T) {
    touch(line.addr(), 1, Access::Load);
}

/// Asks for ownership of the first line of a value.
#[track_caller]
pub fn prefetch_write<T>(line: *const T) {
    touch(line.addr(), 1, Access::Prefetch);
}

/// Plain memory. The machine cannot see which bytes are used, so each use writes them all.
#[repr(transparent)]
pub struct UnsafeCell<T>(std::cell::UnsafeCell<T>);

impl<T> UnsafeCell<T> {
    /// Wraps a value.
    pub fn new(value: T) -> Self {
        Self(std::cell::UnsafeCell::new(value))
    }

    /// As `with_mut`, for reading. Like other plain reads, it is not modelled.
    pub fn with<R>(&self, access: impl FnOnce(*const T) -> R) -> R {
        access(self.0.get())
    }

    /// Gives `access` the value's address.
    #[track_caller]
    pub fn with_mut<R>(&self, access: impl FnOnce(*mut T) -> R) -> R {
        report(self, Access::Store);
        access(self.0.get())
    }
}
