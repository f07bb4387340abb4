//! A one-future executor whose wakers misbehave.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};

use grainlock::{LockManager, Mode};

/// What a waker does after it has woken its thread.
pub enum Habit {
    Nothing,
    Panic,
    CallBack(LockManager),
}

struct Alarm(Thread, Habit);

impl Wake for Alarm {
    fn wake(self: Arc<Alarm>) {
        self.0.unpark();
        match &self.1 {
            Habit::Nothing => {}
            Habit::Panic => panic_quietly(),
            // Between them these take every latch.
            Habit::CallBack(locks) => {
                locks.wait_graph();
                locks.files();
                locks.trim();
                let _ = locks.begin().try_lock(locks.resource("db"), Mode::IS);
            }
        }
    }
}

/// The payload of a panic that is part of the test.
pub struct Planned;

pub fn panic_quietly() -> ! {
    std::panic::resume_unwind(Box::new(Planned))
}

/// Runs a future to its end or, if `impatient`, drops it once it has had to wait.
pub fn run<T>(future: impl Future<Output = T>, habit: Habit, impatient: bool) -> Option<T> {
    let waker = Waker::from(Arc::new(Alarm(thread::current(), habit)));
    let mut future = pin!(future);
    loop {
        match future.as_mut().poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(output) => return Some(output),
            Poll::Pending if impatient => {
                thread::yield_now();
                return None;
            }
            Poll::Pending => thread::park(),
        }
    }
}
