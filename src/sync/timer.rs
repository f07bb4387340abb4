//! Deadlines for async waits, which must work on any runtime.
//!
//! One thread serves the process. It starts when an async request with a timeout has to wait, and
//! ends when no such request has waited for a second. A forked child has no such thread, and may have a
//! copy of its mutex that is locked for ever, so it makes a timer of its own.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::task::Waker;
use std::time::{Duration, Instant};

const LINGER: Duration = Duration::from_secs(1);

#[derive(Default)]
struct Alarms {
    due: BTreeMap<(Instant, u64), Waker>,
    serial: u64,
    served: bool,
}

struct Timer {
    process: u32,
    alarms: Mutex<Alarms>,
    earlier: Condvar,
    /// The timer of a child, in that child's memory.
    heir: AtomicPtr<Timer>,
}

/// The first of a chain of timers, whose last is this process's. They are never freed.
static FIRST: AtomicPtr<Timer> = AtomicPtr::new(std::ptr::null_mut());

impl Timer {
    fn get() -> &'static Timer {
        let process = std::process::id();
        let mut link = &FIRST;
        loop {
            // SAFETY: a timer is never freed. Acquire pairs with the CAS below.
            match unsafe { link.load(Acquire).as_ref() } {
                Some(timer) if timer.is_of(process) => return timer,
                Some(timer) => link = &timer.heir,
                None => {
                    let new = Box::into_raw(Box::new(Timer {
                        process,
                        alarms: Mutex::default(),
                        earlier: Condvar::new(),
                        heir: AtomicPtr::default(),
                    }));
                    // Release pairs with the Acquire above.
                    if (link.compare_exchange(std::ptr::null_mut(), new, Release, Relaxed)).is_err()
                    {
                        // SAFETY: nobody else has seen it.
                        drop(unsafe { Box::from_raw(new) });
                    }
                }
            }
        }
    }

    /// A process may have the id of an ancestor that has ended.
    fn is_of(&self, process: u32) -> bool {
        // Relaxed: it is only compared.
        self.process == process && self.heir.load(Relaxed).is_null()
    }

    fn alarms(&self) -> MutexGuard<'_, Alarms> {
        self.alarms.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn serve(&self) {
        let mut state = self.alarms();
        let mut idle = false;
        loop {
            let now = Instant::now();
            let nap = match state.due.first_entry() {
                Some(first) if first.key().0 <= now => {
                    let waker = first.remove();
                    drop(state);
                    // One task's panicking waker must not stop the others' alarms.
                    drop(catch_unwind(AssertUnwindSafe(|| waker.wake())));
                    state = self.alarms();
                    continue;
                }
                Some(first) => (first.key().0 - now).min(LINGER),
                None if idle => break,
                None => LINGER,
            };
            idle = state.due.is_empty();
            let woken = self.earlier.wait_timeout(state, nap);
            state = woken.unwrap_or_else(PoisonError::into_inner).0;
        }
        state.served = false;
    }
}

/// Wakes a task at a deadline, unless it is dropped first.
pub(crate) struct Alarm(&'static Timer, (Instant, u64));

impl Alarm {
    /// Returns `None` when the system refuses a thread.
    pub(crate) fn set(deadline: Instant, waker: Waker) -> Option<Alarm> {
        let timer = Timer::get();
        let mut alarms = timer.alarms();
        if !alarms.served {
            std::thread::Builder::new()
                .name("grainlock-timer".into())
                .spawn(|| timer.serve())
                .ok()?;
            alarms.served = true;
        }
        alarms.serial += 1;
        let key = (deadline, alarms.serial);
        alarms.due.insert(key, waker);
        if alarms.due.keys().next() == Some(&key) {
            timer.earlier.notify_one();
        }
        Some(Alarm(timer, key))
    }
}

impl Drop for Alarm {
    fn drop(&mut self) {
        if self.0.is_of(std::process::id()) {
            let waker = self.0.alarms().due.remove(&self.1);
            drop(waker);
        }
    }
}
