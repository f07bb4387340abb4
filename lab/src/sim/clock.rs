//! Virtual time, and the servers that use it up.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Poll, Waker};
use std::time::Duration;

/// The time since a simulation began. Clones show the same time.
#[derive(Clone, Default)]
pub struct Clock(Rc<RefCell<Calendar>>);

#[derive(Default)]
struct Calendar {
    now: Duration,
    /// Sleepers by deadline, then by when they fell asleep.
    alarms: BTreeMap<(Duration, u64), Waker>,
    set: u64,
}

impl Clock {
    /// The present time.
    pub fn now(&self) -> Duration {
        self.0.borrow().now
    }

    /// Sleeps until `deadline`.
    pub async fn sleep_until(&self, deadline: Duration) {
        poll_fn(|context| {
            let calendar: &mut Calendar = &mut self.0.borrow_mut();
            if calendar.now >= deadline {
                return Poll::Ready(());
            }
            calendar.set += 1;
            let waker = context.waker().clone();
            calendar.alarms.insert((deadline, calendar.set), waker);
            Poll::Pending
        })
        .await
    }

    /// Jumps to the next alarm and wakes its sleeper. Returns false if nobody sleeps.
    pub(super) fn advance(&self) -> bool {
        let calendar: &mut Calendar = &mut self.0.borrow_mut();
        let Some(((deadline, _), waker)) = calendar.alarms.pop_first() else {
            return false;
        };
        calendar.now = deadline;
        waker.wake();
        true
    }
}

/// A processor or a disk: it serves one request at a time, first come first served. Clones are
/// the same server.
#[derive(Clone)]
pub struct Server {
    clock: Clock,
    free_at: Rc<Cell<Duration>>,
}

impl Server {
    /// Makes an idle server.
    pub fn new(clock: &Clock) -> Self {
        Self {
            clock: clock.clone(),
            free_at: Rc::default(),
        }
    }

    /// Queues, then occupies the server for `work`.
    pub async fn serve(&self, work: Duration) {
        let done = self.free_at.get().max(self.clock.now()) + work;
        self.free_at.set(done);
        self.clock.sleep_until(done).await;
    }
}
