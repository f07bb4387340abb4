//! Everything that can make a thread wait.
//!
//! A latch is the checker's own, which decides who goes next, before a standard one that holds the
//! value and is therefore contended only by coroutines.

use std::fmt;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{RwLockReadGuard, RwLockWriteGuard};
use std::time::Instant;

use crate::run::{Engine, engine, step};
use crate::site::{Action, Site};

/// One of three things, by engine.
enum By<L, S> {
    Loom(L),
    Shuttle(S),
    Stepper,
}

impl<L, S> By<L, S> {
    fn engine(loom: impl FnOnce() -> L, shuttle: impl FnOnce() -> S) -> By<L, S> {
        match engine() {
            Engine::Loom => By::Loom(loom()),
            Engine::Shuttle => By::Shuttle(shuttle()),
            Engine::Stepper | Engine::Coroutines => By::Stepper,
        }
    }
}

/// Takes a checker's latch, as a step of the library's.
macro_rules! pass {
    ($gate:expr, $method:ident) => {
        step(Site::here(Action::Latch, Relaxed), || match $gate {
            By::Loom(gate) => By::Loom(gate.$method().expect("poisoned")),
            By::Shuttle(gate) => By::Shuttle(gate.$method().expect("poisoned")),
            By::Stepper => By::Stepper,
        })
    };
}

/// Only a coroutine can find a standard latch taken, and lets the others run until it is free.
#[track_caller]
fn obtain<T>(mut attempt: impl FnMut() -> Option<T>) -> T {
    loop {
        if let Some(obtained) = attempt() {
            return obtained;
        }
        let may_wait = engine() == Engine::Coroutines;
        assert!(may_wait, "the latch is held by a suspended thread");
        snooze(0);
    }
}

/// A value, and the checker's guard, which is released after it.
pub struct Guarded<V, L, S> {
    value: V,
    _gate: By<L, S>,
}

impl<V: Deref, L, S> Deref for Guarded<V, L, S> {
    type Target = V::Target;

    fn deref(&self) -> &V::Target {
        &self.value
    }
}

impl<V: DerefMut, L, S> DerefMut for Guarded<V, L, S> {
    fn deref_mut(&mut self) -> &mut V::Target {
        &mut self.value
    }
}

pub type MutexGuard<'a, T> = Guarded<
    std::sync::MutexGuard<'a, T>,
    loom::sync::MutexGuard<'a, ()>,
    shuttle::sync::MutexGuard<'a, ()>,
>;
type ReadGuard<'a, T> = Guarded<
    RwLockReadGuard<'a, T>,
    loom::sync::RwLockReadGuard<'a, ()>,
    shuttle::sync::RwLockReadGuard<'a, ()>,
>;
type WriteGuard<'a, T> = Guarded<
    RwLockWriteGuard<'a, T>,
    loom::sync::RwLockWriteGuard<'a, ()>,
    shuttle::sync::RwLockWriteGuard<'a, ()>,
>;

macro_rules! latch {
    ($name:ident, $($method:ident, $attempt:ident, $guard:ident);*) => {
        pub struct $name<T> {
            gate: By<loom::sync::$name<()>, Box<shuttle::sync::$name<()>>>,
            value: std::sync::$name<T>,
        }

        impl<T> $name<T> {
            pub fn new(value: T) -> $name<T> {
                $name {
                    gate: By::engine(Default::default, Default::default),
                    value: value.into(),
                }
            }

            $(
                #[track_caller]
                pub fn $method(&self) -> $guard<'_, T> {
                    Guarded {
                        _gate: pass!(&self.gate, $method),
                        value: obtain(|| self.value.$attempt().ok()),
                    }
                }
            )*
        }

        impl<T: Default> Default for $name<T> {
            fn default() -> $name<T> {
                $name::new(T::default())
            }
        }

        impl<T: fmt::Debug> fmt::Debug for $name<T> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.value.fmt(f)
            }
        }
    };
}

latch!(Mutex, lock, try_lock, MutexGuard);
latch!(RwLock, read, try_read, ReadGuard; write, try_write, WriteGuard);

#[track_caller]
pub fn snooze(_round: u32) {
    step(Site::here(Action::Wait, Relaxed), || match engine() {
        Engine::Loom => loom::thread::yield_now(),
        Engine::Shuttle => shuttle::thread::yield_now(),
        Engine::Stepper | Engine::Coroutines => {}
    });
}

/// A flag under a mutex and a condition variable, since a late `unpark` can panic loom. Coroutines use the second.
pub struct Parker(
    By<
        (loom::sync::Mutex<bool>, loom::sync::Condvar),
        (shuttle::sync::Mutex<bool>, shuttle::sync::Condvar),
    >,
    AtomicBool,
);

macro_rules! with_flag {
    ($parker:expr, $flag:ident, $changed:ident => $code:block) => {
        match &$parker.0 {
            By::Loom(($flag, $changed)) => $code,
            By::Shuttle(($flag, $changed)) => $code,
            By::Stepper => panic!("a thread parked, and there is no other to wake it"),
        }
    };
}

impl Parker {
    pub fn new() -> Parker {
        Parker(By::engine(Default::default, Default::default), false.into())
    }

    #[track_caller]
    pub fn park(&self, _deadline: Option<Instant>) {
        if engine() == Engine::Coroutines {
            return obtain(|| self.1.swap(false, Relaxed).then_some(()));
        }
        step(Site::here(Action::Wait, Relaxed), || {
            with_flag!(self, flag, changed => {
                let mut woken = flag.lock().expect("poisoned");
                while !std::mem::take(&mut *woken) {
                    woken = changed.wait(woken).expect("poisoned");
                }
            });
        });
    }

    pub fn unpark(&self) {
        if engine() == Engine::Coroutines {
            return self.1.store(true, Relaxed);
        }
        with_flag!(self, flag, changed => {
            *flag.lock().expect("poisoned") = true;
            changed.notify_one();
        });
    }
}
