//! Deadlines for async waits, which must work on any runtime.
//!
//! One thread serves the process. It starts when an async request with a timeout has to wait, and
//! ends when no such request has waited for a second.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::task::Waker;
use std::time::{Duration, Instant};

const LINGER: Duration = Duration::from_secs(1);

struct Alarms {
    due: BTreeMap<(Instant, u64), Waker>,
    serial: u64,
    served: bool,
}

static ALARMS: Mutex<Alarms> = Mutex::new(Alarms {
    due: BTreeMap::new(),
    serial: 0,
    served: false,
});
static EARLIER: Condvar = Condvar::new();

fn alarms() -> MutexGuard<'static, Alarms> {
    ALARMS.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Wakes a task at a deadline, unless it is dropped first.
pub(crate) struct Alarm((Instant, u64));

impl Alarm {
    /// Returns `None` when the system refuses a thread.
    pub(crate) fn set(deadline: Instant, waker: Waker) -> Option<Alarm> {
        let mut alarms = alarms();
        if !alarms.served {
            std::thread::Builder::new()
                .name("grainlock-timer".into())
                .spawn(serve)
                .ok()?;
            alarms.served = true;
        }
        alarms.serial += 1;
        let key = (deadline, alarms.serial);
        alarms.due.insert(key, waker);
        if alarms.due.keys().next() == Some(&key) {
            EARLIER.notify_one();
        }
        Some(Alarm(key))
    }
}

impl Drop for Alarm {
    fn drop(&mut self) {
        let waker = alarms().due.remove(&self.0);
        drop(waker);
    }
}

fn serve() {
    let mut state = alarms();
    let mut idle = false;
    loop {
        let now = Instant::now();
        let nap = match state.due.first_entry() {
            Some(first) if first.key().0 <= now => {
                let waker = first.remove();
                drop(state);
                // One task's panicking waker must not stop the others' alarms.
                drop(catch_unwind(AssertUnwindSafe(|| waker.wake())));
                state = alarms();
                continue;
            }
            Some(first) => (first.key().0 - now).min(LINGER),
            None if idle => break,
            None => LINGER,
        };
        idle = state.due.is_empty();
        state = EARLIER
            .wait_timeout(state, nap)
            .unwrap_or_else(PoisonError::into_inner)
            .0;
    }
    state.served = false;
}
