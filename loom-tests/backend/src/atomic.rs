//! Atomics, fences and plain memory.

use std::rc::Rc;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{self, AcqRel, Acquire, Relaxed, SeqCst};

use crate::reclaim::unpoisoned;
use crate::run::{self, Engine, engine, step};
use crate::site::{Action, Site};

/// What loom lacks for one atomic.
#[derive(Debug, Default)]
pub struct Marker {
    conflict: OnceLock<loom::sync::Condvar>,
    /// Whether the latest write was `SeqCst`. A `SeqCst` load then reads that one, though loom would
    /// also offer it any earlier write that was not `SeqCst`.
    is_ordered: std::sync::atomic::AtomicBool,
}

impl Marker {
    /// Makes loom try both orders of any two accesses.
    ///
    /// Loom remembers only an atomic's last access, so a thread that loads a word before it writes it
    /// hides that write's race with another thread's load. Notifying a condition variable on which
    /// nobody waits conflicts with every other such call, and orders no memory.
    fn touch(&self) {
        if run::is_racing() {
            self.conflict.get_or_init(Default::default).notify_one();
        }
    }

    fn is_ordered(&self) -> bool {
        self.is_ordered.load(Relaxed)
    }
}

/// A write outside a race comes before all of that race's. Unless it is `SeqCst` too, loom lets a
/// `SeqCst` load read it after a `SeqCst` write there.
fn write_order(site: Site) -> Ordering {
    match engine() == Engine::Loom && !run::is_racing() {
        true => SeqCst,
        false => site.effective(),
    }
}

/// Runs the same code on whichever atomic is inside.
macro_rules! either {
    ($this:expr, $atomic:ident => $code:expr) => {
        match unpoisoned($this) {
            Self::Loom($atomic, marker) => {
                marker.touch();
                $code
            }
            Self::Plain($atomic) => $code,
        }
    };
}

macro_rules! atomic {
    ($name:ident, $value:ty, $($update:ident),*) => {
        #[derive(Debug)]
        pub enum $name {
            Loom(loom::sync::atomic::$name, Marker),
            Plain(std::sync::atomic::$name),
        }

        impl Default for $name {
            fn default() -> $name {
                $name::new(Default::default())
            }
        }

        impl $name {
            #[track_caller]
            pub fn new(value: $value) -> $name {
                match engine() {
                    Engine::Loom => {
                        // The first value comes before every access, as in `write_order`.
                        let atomic = loom::sync::atomic::$name::new(value);
                        atomic.store(value, SeqCst);
                        $name::Loom(atomic, Marker::default())
                    }
                    _ => $name::Plain(value.into()),
                }
            }

            fn hear_of_write(&self, site: Site) {
                if let Self::Loom(_, marker) = self {
                    marker.is_ordered.store(site.effective() == SeqCst, Relaxed);
                }
            }

            #[track_caller]
            pub fn load(&self, order: Ordering) -> $value {
                let site = Site::here(Action::Load, order);
                step(site, || match unpoisoned(self) {
                    // SAFETY: every store comes before it, and loom checks that.
                    Self::Loom(it, _) if run::has_one_history() => unsafe { it.unsync_load() },
                    Self::Loom(it, marker) if !run::with(|run| run.machine.stale_loads) => {
                        marker.touch();
                        it.fetch_or(Default::default(), site.effective())
                    }
                    Self::Loom(it, marker) if site.effective() == SeqCst => {
                        marker.touch();
                        // Another thread may write before the load is made, so this asks twice.
                        let seen = (!marker.is_ordered()).then(|| it.load(SeqCst));
                        seen.filter(|_| !marker.is_ordered()).unwrap_or_else(|| {
                            // This reads the latest value. It fails for all that the library loads so.
                            let ones = !<$value>::default();
                            it.compare_exchange(ones, ones, Acquire, Acquire).unwrap_or_else(|it| it)
                        })
                    }
                    _ => either!(self, it => it.load(site.effective())),
                })
            }

            #[track_caller]
            pub fn store(&self, value: $value, order: Ordering) {
                let site = Site::here(Action::Store, order);
                step(site, || match unpoisoned(self) {
                    // As in `store_contended`, since the loads are updates then.
                    Self::Loom(it, marker) if !run::with(|run| run.machine.stale_loads) => {
                        marker.touch();
                        it.swap(value, site.effective());
                    }
                    _ => either!(self, it => it.store(value, write_order(site))),
                });
                self.hear_of_write(site);
            }

            #[track_caller]
            pub fn compare_exchange(
                &self,
                seen: $value,
                new: $value,
                success: Ordering,
                failure: Ordering,
            ) -> Result<$value, $value> {
                let success = Site::here(Action::Update, success);
                let failure = Site::here(Action::Failure, failure);
                let result = step(success, || {
                    either!(self, it => it.compare_exchange(seen, new, write_order(success), failure.effective()))
                });
                if result.is_ok() {
                    self.hear_of_write(success);
                } else if engine() == Engine::Loom {
                    step(failure, || ());
                }
                result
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
                        Ok(seen) => return Ok(seen),
                        Err(actual) => seen = actual,
                    }
                }
                Err(seen)
            }

            $(
                #[track_caller]
                pub fn $update(&self, value: $value, order: Ordering) -> $value {
                    let site = Site::here(Action::Update, order);
                    let old = step(site, || either!(self, it => it.$update(value, write_order(site))));
                    self.hear_of_write(site);
                    old
                }
            )*
        }
    };
}

atomic!(AtomicBool, bool, swap, fetch_and, fetch_or);
atomic!(AtomicU8, u8, fetch_add);
atomic! { AtomicU32, u32, swap, fetch_and, fetch_or, fetch_add, fetch_sub, fetch_max }
atomic! { AtomicU64, u64, swap, fetch_and, fetch_or, fetch_add, fetch_sub, fetch_max }

/// Loom invents histories for a plain store that races a compare-and-swap.
#[track_caller]
pub fn store_contended(word: &AtomicU64, value: u64, order: Ordering) {
    word.swap(value, order);
}

/// Runs a fence in a race under loom, unless it is weakened. Nothing else needs ordering.
#[track_caller]
fn fence_with(order: Ordering, work: impl FnOnce()) {
    let site = Site::here(Action::Fence, order);
    if run::is_racing() && site.effective() != Relaxed {
        step(site, work);
    }
}

#[track_caller]
pub fn fence(order: Ordering) {
    fence_with(order, || loom::sync::atomic::fence(order));
}

// A light fence orders only against a heavy one. As two `SeqCst` fences, loom would also order
// every call into the library after every earlier one, and hide missing acquires and releases.

loom::thread_local! {
    static THREAD: usize = run::with(|run| {
        run.threads += 1;
        run.threads - 1
    });
}

fn barriers() -> Rc<[loom::sync::atomic::AtomicU64]> {
    run::with(|run| Rc::clone(&run.barriers))
}

#[track_caller]
pub fn light_fence() {
    fence_with(SeqCst, || {
        barriers()[THREAD.with(|thread| *thread)].fetch_add(1, AcqRel);
    });
}

#[track_caller]
pub fn heavy_fence() {
    fence_with(SeqCst, || {
        for barrier in barriers().iter() {
            barrier.fetch_add(1, AcqRel);
        }
    });
}

pub struct UnsafeCell<T> {
    watch: Option<loom::cell::UnsafeCell<()>>,
    value: std::cell::UnsafeCell<T>,
}

impl<T> UnsafeCell<T> {
    pub fn new(value: T) -> UnsafeCell<T> {
        UnsafeCell {
            watch: (engine() == Engine::Loom).then(|| loom::cell::UnsafeCell::new(())),
            value: value.into(),
        }
    }

    #[track_caller]
    pub fn with<R>(&self, access: impl FnOnce(*const T) -> R) -> R {
        if let Some(watch) = &self.watch {
            watch.with(|_| ());
        }
        access(self.value.get())
    }

    #[track_caller]
    pub fn with_mut<R>(&self, access: impl FnOnce(*mut T) -> R) -> R {
        if let Some(watch) = &self.watch {
            watch.with_mut(|_| ());
        }
        access(self.value.get())
    }
}
