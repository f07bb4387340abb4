//! Deadlines for async waits, which must work on any runtime.
//!
//! One thread serves the process. It starts when an async request with a timeout has to wait, and
//! ends soon after the last. A forked child has no such thread, and may have a copy of a mutex that
//! is locked for ever, so it makes a timer of its own.
//!
//! Each core has a *shard* of the alarms, so that waits on different cores share no latch.
//!
//! **Invariant: a shard that has an alarm has an *appointment* that is no later, and the thread visits
//! the shard at that time.** An appointment outlasts its alarm, so a shard seldom has to make one. A
//! shard's latch is taken before the calendar's.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::{Condvar, PoisonError};
use std::task::Waker;
use std::time::{Duration, Instant};

use super::{Mutex, Padded, contained, core_limit, current_core};

/// No appointment is further ahead than this, and the thread ends when it has had none for as long.
const LINGER: Duration = Duration::from_secs(1);

#[derive(Default)]
struct Shard {
    due: BTreeMap<(Instant, u64), Waker>,
    serial: u64,
    appointment: Option<Instant>,
}

#[derive(Default)]
struct Calendar {
    /// When the thread is next to begin a round of the shards.
    next: Option<Instant>,
    is_served: bool,
}

struct Timer {
    process: u32,
    shards: Box<[Padded<Mutex<Shard>>]>,
    calendar: Padded<Mutex<Calendar>>,
    earlier: Condvar,
    /// The timer of a child, in that child's memory.
    heir: AtomicPtr<Timer>,
}

/// The first of a chain of timers, whose last is this process's. They are never freed.
static FIRST: AtomicPtr<Timer> = AtomicPtr::new(std::ptr::null_mut());

impl Timer {
    fn new(process: u32, shards: usize) -> Timer {
        Timer {
            process,
            shards: (0..shards).map(|_| Padded::default()).collect(),
            calendar: Padded::default(),
            earlier: Condvar::new(),
            heir: AtomicPtr::default(),
        }
    }

    fn get() -> &'static Timer {
        let process = std::process::id();
        let mut link = &FIRST;
        loop {
            // SAFETY: a timer is never freed. Acquire pairs with the CAS below.
            match unsafe { link.load(Acquire).as_ref() } {
                Some(timer) if timer.is_of(process) => return timer,
                Some(timer) => link = &timer.heir,
                None => {
                    let new = Box::into_raw(Box::new(Timer::new(process, core_limit())));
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

    fn set(&'static self, shard: usize, deadline: Instant, waker: Waker) -> Option<Alarm> {
        let mut alarms = self.shards[shard].lock();
        if alarms.appointment.is_none_or(|time| deadline < time) {
            let time = deadline.min(Instant::now() + LINGER);
            let time = alarms.appointment.map_or(time, |other| other.min(time));
            self.book(time)?;
            alarms.appointment = Some(time);
        }
        alarms.serial += 1;
        let key = (deadline, alarms.serial);
        alarms.due.insert(key, waker);
        Some(Alarm {
            timer: self,
            shard,
            key,
        })
    }

    /// Makes sure of a round that begins by a time, unless the system refuses a thread.
    fn book(&'static self, time: Instant) -> Option<()> {
        let mut calendar = self.calendar.lock();
        if !calendar.is_served {
            let thread = std::thread::Builder::new().name("grainlock-timer".into());
            thread.spawn(|| self.serve()).ok()?;
            calendar.is_served = true;
        }
        if calendar.next.is_none_or(|next| time < next) {
            calendar.next = Some(time);
            self.earlier.notify_one();
        }
        Some(())
    }

    fn serve(&self) {
        let mut next = None;
        while self.await_round(next) {
            next = self.shards.iter().filter_map(|shard| visit(shard)).min();
        }
    }

    /// Sleeps until the next round, given the first appointment that the last one left. Returns false
    /// if the thread is to end.
    fn await_round(&self, left: Option<Instant>) -> bool {
        let mut calendar = self.calendar.lock();
        calendar.next = calendar.next.into_iter().chain(left).min();
        let end = Instant::now() + LINGER;
        while let Some(nap) = (calendar.next.unwrap_or(end)).checked_duration_since(Instant::now())
        {
            let woken = self.earlier.wait_timeout(calendar, nap);
            calendar = woken.unwrap_or_else(PoisonError::into_inner).0;
        }
        calendar.is_served = calendar.next.take().is_some();
        calendar.is_served
    }
}

/// Wakes the tasks whose time has come, and returns the shard's next appointment.
fn visit(shard: &Mutex<Shard>) -> Option<Instant> {
    // It is read once, so that alarms which are set meanwhile cannot keep the thread from other shards.
    let now = Instant::now();
    loop {
        let mut alarms = shard.lock();
        if alarms.appointment.is_none_or(|time| now < time) {
            return alarms.appointment;
        }
        match alarms.due.first_entry() {
            Some(first) if first.key().0 <= now => {
                let waker = first.remove();
                drop(alarms);
                // One task's panicking waker must not stop the others' alarms.
                contained(|| waker.wake());
            }
            first => {
                alarms.appointment = first.map(|first| first.key().0.min(now + LINGER));
                return alarms.appointment;
            }
        }
    }
}

/// Wakes a task at a deadline, unless it is dropped first.
pub(crate) struct Alarm {
    timer: &'static Timer,
    shard: usize,
    key: (Instant, u64),
}

impl Alarm {
    /// Returns `None` when the system refuses a thread.
    pub(crate) fn set(deadline: Instant, waker: Waker) -> Option<Alarm> {
        Timer::get().set(current_core(), deadline, waker)
    }
}

impl Drop for Alarm {
    fn drop(&mut self) {
        if self.timer.is_of(std::process::id()) {
            let waker = self.timer.shards[self.shard].lock().due.remove(&self.key);
            drop(waker);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::sync::mpsc::{Receiver, Sender, channel};
    use std::task::Wake;

    use super::*;

    const NEVER: Duration = Duration::from_secs(3600);

    /// An alarm's number, and when it rang.
    type Ring = (usize, Instant);

    struct Bell(Sender<Ring>, usize);

    impl Wake for Bell {
        fn wake(self: Arc<Bell>) {
            self.0.send((self.1, Instant::now())).unwrap();
        }
    }

    /// A timer of four shards, a way to set numbered alarms on it, and what hears them.
    fn timer() -> (
        &'static Timer,
        impl Fn(usize, Instant) -> Alarm,
        Receiver<Ring>,
    ) {
        let timer: &_ = Box::leak(Box::new(Timer::new(std::process::id(), 4)));
        let (sender, rung) = channel();
        let set = move |number: usize, deadline| {
            let waker = Waker::from(Arc::new(Bell(sender.clone(), number)));
            timer.set(number % 4, deadline, waker).unwrap()
        };
        (timer, set, rung)
    }

    #[test]
    fn each_alarm_that_is_kept_rings_once_and_not_early() {
        let (_, set, rung) = timer();
        let start = Instant::now();
        let deadline = |number: usize| start + Duration::from_millis(number as u64 * 37 % 50);
        let _distant = [100, 101].map(|number| set(number, start + NEVER));
        drop(set(102, start + Duration::from_millis(900)));
        let _alarms: Vec<_> = (0..40).map(|it| set(it, deadline(it))).collect();
        let _past_an_appointment = set(40, start + LINGER + Duration::from_millis(20));
        let mut numbers = Vec::new();
        for _ in 0..=40 {
            let (number, time) = rung.recv_timeout(Duration::from_secs(60)).unwrap();
            assert!(time >= deadline(number));
            numbers.push(number);
        }
        numbers.sort_unstable();
        assert!(numbers.into_iter().eq(0..=40));
    }

    #[test]
    fn a_busy_shard_does_not_starve_another() {
        /// Sets itself again each time that it rings, until it is told to stop.
        struct Restless(&'static Timer, Mutex<Option<Alarm>>);

        impl Wake for Restless {
            fn wake(self: Arc<Restless>) {
                if let Some(alarm) = &mut *self.1.lock() {
                    let again = Waker::from(Arc::clone(&self));
                    *alarm = self.0.set(0, Instant::now(), again).unwrap();
                }
            }
        }

        let (timer, set, rung) = timer();
        let start = Instant::now();
        let restless = Arc::new(Restless(timer, Mutex::new(Some(set(0, start + NEVER)))));
        Arc::clone(&restless).wake();
        let _alarm = set(1, start + Duration::from_millis(20));
        let heard = rung.recv_timeout(Duration::from_secs(60));
        restless.1.lock().take();
        assert_eq!(heard.unwrap().0, 1);
    }

    #[test]
    fn a_shard_with_an_appointment_does_not_turn_to_the_calendar() {
        let (timer, set, _rung) = timer();
        let start = Instant::now();
        let _first = set(0, start + NEVER);
        let _calendar = timer.calendar.lock();
        (0..100).for_each(|_| drop(set(0, start + NEVER)));
        assert_eq!(timer.shards[0].lock().due.len(), 1);
    }

    #[test]
    fn the_thread_ends_when_it_is_idle_and_starts_again() {
        let (timer, set, rung) = timer();
        for number in 0..2 {
            while timer.calendar.lock().is_served {
                std::thread::sleep(Duration::from_millis(10));
            }
            let _alarm = set(number, Instant::now());
            let heard = rung.recv_timeout(Duration::from_secs(60));
            assert_eq!(heard.unwrap().0, number);
        }
    }
}
