//! How a blocked thread passes its time: trying again, staying awake in a queue, and sleeping.
//! This changes cost and the order of arrival, and nothing else.

use std::sync::Arc;
use std::task::{Wake, Waker};
use std::time::Instant;

use super::prospects::Prospects;
use crate::manager::Core;
use crate::sync::{MILLISECOND, NAP, PATIENCE, Parker, SPIN_ROUNDS, clock, rarely, snooze};
use crate::table::Waiter;

/// A thread stands aside from a convoy for no more rounds and no more time than this.
const ASIDE_ROUNDS: u32 = 4 * SPIN_ROUNDS;
const ASIDE_TIME: u64 = 4 * MILLISECOND;
/// It does so only if it releases within this time, about that of a switch of threads.
const QUICK: u64 = MILLISECOND / 128;
/// And only soon after some cache has ended a *streak* of so many transactions that met no queue.
const STREAK: u64 = 128;
/// It stops doing so once that has been in vain this often in a row.
const TRIES: u8 = 3;
/// All threads then try it again together, for one span of this length in so many.
const SPAN: u64 = 8 * MILLISECOND;
const SPANS: u64 = 32;
/// A thread that is roused before its turn stays awake for about as long as a wake-up takes.
const ROUSED_TIME: u64 = 16 * PATIENCE;

/// What a cache has learnt from its last waits.
#[derive(Default)]
pub(crate) struct Habits {
    /// Whether it slept in its last wait, and has been a quick holder since.
    is_in_convoy: bool,
    /// How often in a row it has stood aside in vain.
    failures: u8,
    /// The last lock that it got by sleeping or standing aside, until it next releases any.
    prize: Option<Prize>,
    /// 0, or the transaction in which it last met a queue.
    behind_at: u64,
}

#[derive(Clone, Copy)]
struct Prize {
    /// When it got the lock, and the hash of what the request was for.
    time: u64,
    hash: u32,
    stood_aside: bool,
}

/// A queue that a request has met.
#[derive(Clone, Copy)]
pub(super) struct Crowd {
    /// The hash of what the request is for, and the number of its transaction.
    pub hash: u32,
    pub turn: u64,
}

/// A time of spinning, and then of yielding.
pub(super) struct Spin {
    start: u64,
    round: u32,
    /// It lasts for the least rounds, and then until either of the other two limits.
    least_rounds: u32,
    most_rounds: u32,
    most_time: u64,
    /// What it stands aside from, if it does.
    aside: Option<Crowd>,
}

impl Spin {
    fn new(least_rounds: u32, most_rounds: u32, most_time: u64) -> Self {
        Spin {
            start: clock(),
            round: 0,
            least_rounds,
            most_rounds,
            most_time,
            aside: None,
        }
    }

    /// Whether it stands aside, and others have found that to be of no use.
    pub(super) fn is_vain(&self, prospects: &Prospects) -> bool {
        (self.aside).is_some_and(|crowd| prospects.of(crowd.hash).is_gloomy(clock()))
    }

    /// Lets one round pass, unless the time is up. On busy cores it yields only to stand aside.
    pub(super) fn pass(&mut self, core: &Core) -> bool {
        let lasts = self.round < self.least_rounds
            || (self.round < self.most_rounds && clock().wrapping_sub(self.start) < self.most_time);
        if lasts {
            match self.round.min(SPIN_ROUNDS) {
                round @ ..=NAP => snooze(round),
                round if self.aside.is_some() => snooze(round),
                _ if core.busy.is_so(clock()) => snooze(NAP),
                round => core.busy.watch(&core.env.table, || snooze(round)),
            }
            self.round += 1;
        }
        lasts
    }
}

impl Habits {
    /// How long a request tries again before it joins a queue.
    ///
    /// One that `shares` its lock tries for longer on a larger machine. All such requests are then
    /// granted together after a row of writers, and none of them has needed the queue's latch.
    ///
    /// Any other joins those who are queued at once, unless they seem to sleep. Each hand-over then
    /// takes a switch of threads. If holders are quick, such a *convoy* dissolves while newcomers yield.
    pub(super) fn spin(
        &mut self,
        shares: bool,
        crowd: Option<Crowd>,
        prospects: &Prospects,
        cores: usize,
    ) -> Spin {
        match (shares, crowd) {
            (true, _) => Spin::new(SPIN_ROUNDS, u32::MAX, cores as u64 * PATIENCE),
            (false, None) => Spin::new(SPIN_ROUNDS, 0, 0),
            (false, Some(crowd)) if self.stands_aside(crowd, prospects) => Spin {
                aside: Some(crowd),
                ..Spin::new(0, ASIDE_ROUNDS, ASIDE_TIME)
            },
            (false, Some(_)) => Spin::new(0, 0, 0),
        }
    }

    fn stands_aside(&mut self, crowd: Crowd, prospects: &Prospects) -> bool {
        let prospect = prospects.of(crowd.hash);
        match std::mem::replace(&mut self.behind_at, crowd.turn) {
            0 => prospect.hear_of_newcomer(clock()),
            last if crowd.turn - last > STREAK => prospect.hear_of_streak(clock()),
            _ => {}
        }
        let is_hopeful =
            |now| (self.failures < TRIES && prospect.is_hopeful(now)) || now / SPAN % SPANS == 0;
        self.is_in_convoy && is_hopeful(clock())
    }

    /// Hears whether a spin ended with the lock.
    pub(super) fn learn(&mut self, spin: &Spin, succeeded: bool) {
        if let Some(crowd) = spin.aside.filter(|_| spin.round > 0) {
            self.failures = if succeeded {
                0
            } else {
                self.failures.saturating_add(1)
            };
            self.prize = succeeded.then(|| Prize {
                time: clock(),
                hash: crowd.hash,
                stood_aside: true,
            });
        }
    }

    /// Blocks until a wait has ended or the deadline has passed. `hash` is that of what the request is for.
    ///
    /// With more in the queue than cores, staying awake would take a core from one who can run. Such
    /// a thread sleeps at once, and leaves its core to the first in the queue. That one's wake-up
    /// then overlaps the holder's work, and does not follow it. On busy cores it would displace the holder.
    pub(super) fn sit_out(
        &mut self,
        core: &Core,
        waiter: &Waiter,
        hash: u32,
        deadline: Option<Instant>,
        cores: usize,
    ) {
        let stay_awake = |round, time| {
            let mut spin = Spin {
                round,
                ..Spin::new(SPIN_ROUNDS, u32::MAX, time)
            };
            let is_early = || deadline.is_none_or(|deadline| Instant::now() < deadline);
            while waiter.is_waiting() && is_early() && spin.pass(core) {}
        };
        if waiter.company < cores {
            stay_awake(0, cores as u64 * PATIENCE);
        } else if cores > 1 && !core.busy.is_so(clock()) {
            (core.env.table).with_waits(|waits| waits.rouse_first(waiter));
        }
        self.is_in_convoy = waiter.is_waiting();
        if !self.is_in_convoy {
            return;
        }
        let parker = Arc::new(Unpark(Parker::new()));
        let waker = || Some(Waker::from(Arc::clone(&parker)));
        if waiter.doze(&mut waker()) {
            parker.0.park(deadline);
        }
        if waiter.is_waiting() {
            // It may have been woken on the holder's core, so it yields from the start.
            stay_awake(SPIN_ROUNDS, ROUSED_TIME);
            if waiter.leave(&mut waker()) {
                parker.0.park(deadline);
            }
        }
        self.prize = waiter.is_granted().then(|| Prize {
            time: clock(),
            hash,
            stood_aside: false,
        });
    }

    /// Hears that locks are about to be released.
    #[inline(always)]
    pub(super) fn release(&mut self, prospects: &Prospects) {
        if self.prize.is_some() {
            rarely(|| self.report(prospects));
        }
    }

    /// Tells how long its prize was held.
    fn report(&mut self, prospects: &Prospects) {
        let Some(prize) = self.prize.take() else {
            return;
        };
        let now = clock();
        let is_quick = now.wrapping_sub(prize.time) < QUICK;
        self.is_in_convoy &= is_quick;
        let prospect = prospects.of(prize.hash);
        if !prize.stood_aside {
            prospect.hear_of_woken(is_quick, now);
        } else if !is_quick {
            prospect.hear_of_slow_holder(now);
        }
    }
}

struct Unpark(Parker);

impl Wake for Unpark {
    fn wake(self: Arc<Unpark>) {
        self.0.unpark();
    }
}
