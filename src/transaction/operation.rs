//! One request from start to finish: the same steps for a blocking caller and for a future.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Poll, Wake, Waker};
use std::time::Instant;

use super::Transaction;
use crate::cache::{Asker, Blocked, Cache, Goal, Kind, Latched, Resumed, Waiter, alert};
use crate::config::Wait;
use crate::deadlock::{self, DeadlockPolicy};
use crate::error::{Error, Misuse, Result};
use crate::granularity;
use crate::manager::{Core, Seat};
use crate::mode::{Gap, Mode};
use crate::path::Path;
use crate::sync::{Alarm, Parker, SPIN_ROUNDS, snooze};
use crate::table::{Manner, Refusal, Room, Spot, Ticket};
use crate::trace::event;

/// How often prevention looks again for a holder that was between the table and its log. Cycle
/// detection stands behind it.
const JUDGING_ROUNDS: u32 = 100;

/// A request in progress. Dropping it before its last goal is reached undoes all of it.
pub(super) struct Operation<'t> {
    txn: &'t mut Transaction,
    wait: Wait,
    /// Fixed when the request first has to wait.
    deadline: Option<Option<Instant>>,
    /// Whether the present goal is the last.
    last: bool,
    /// Whether the escalation policy has heard of the present goal.
    heard: bool,
    admitted: bool,
    waiting: bool,
    /// Whether it has waited for budget, and so may have been woken for some that it does not use.
    starved: bool,
    /// Whether budget, and not a lock, is what it last had to wait for.
    lacks_budget: bool,
    /// The file whose escalation the immortal transaction waits for, and those that it may leave
    /// as they are until it has waited for something else.
    detour: Option<Path>,
    excused: Vec<Path>,
}

struct Unpark(Parker);

impl Wake for Unpark {
    fn wake(self: Arc<Unpark>) {
        self.0.unpark();
    }
}

impl<'t> Operation<'t> {
    /// Carries on with the transaction's request in progress, if it has one.
    #[inline]
    pub(super) fn new(txn: &'t mut Transaction, wait: Wait) -> Operation<'t> {
        Operation {
            txn,
            wait,
            deadline: None,
            last: false,
            heard: false,
            admitted: false,
            waiting: false,
            starved: false,
            lacks_budget: false,
            detour: None,
            excused: Vec::new(),
        }
    }

    fn turn_to_goal(&mut self, last: bool) {
        self.last = last;
        self.heard = false;
        self.admitted = false;
        if !std::mem::replace(&mut self.txn.unfinished, true) {
            let Seat { core, owner } = &mut *self.txn.seat;
            owner.enter(&core.env, |held| held.begin_request());
        }
    }

    /// Reaches a goal, blocking the thread if need be.
    pub(super) fn block(&mut self, goal: Goal<'_>, last: bool) -> Result<()> {
        self.turn_to_goal(last);
        if let Poll::Ready(result) = self.poll(goal, None) {
            return result;
        }
        // Only a queued waiter is told of a split, so a request for a gap queues at once.
        for round in 0..if goal.mode.gap() == Gap::N {
            SPIN_ROUNDS
        } else {
            0
        } {
            // Each try for budget may cost a survey of every transaction.
            if self.lacks_budget {
                break;
            }
            snooze(round);
            if let Poll::Ready(result) = self.poll(goal, None) {
                return result;
            }
        }
        let parker = Arc::new(Unpark(Parker::new()));
        let waker = Waker::from(Arc::clone(&parker));
        loop {
            if let Poll::Ready(result) = self.poll(goal, Some(&waker)) {
                return result;
            }
            parker.0.park(self.deadline.flatten());
        }
    }

    /// Reaches a goal, suspending the task if need be.
    pub(super) async fn suspend(&mut self, goal: Goal<'_>, last: bool) -> Result<()> {
        self.turn_to_goal(last);
        let mut alarm = None;
        poll_fn(|context| {
            let poll = self.poll(goal, Some(context.waker()));
            if let (Poll::Pending, Some(deadline)) = (&poll, self.deadline.flatten()) {
                alarm = Alarm::set(deadline, context.waker().clone());
                if alarm.is_none() {
                    let cause = Misuse::Invalid(
                        "the thread that serves async timeouts could not be started",
                    );
                    return Poll::Ready(Err(Error::misuse(Some(goal.address.path()), cause)));
                }
            }
            poll
        })
        .await
    }

    /// Goes as far as possible. Without a waker it stops short of joining a queue.
    #[inline]
    fn poll(&mut self, goal: Goal<'_>, waker: Option<&Waker>) -> Poll<Result<()>> {
        if self.waiting || self.txn.cache().is_alerted(u32::MAX) {
            return self.persist(goal, waker, None);
        }
        match self.attempt(goal, self.last, None) {
            Ok(()) => Poll::Ready(Ok(())),
            Err(blocked) => self.persist(goal, waker, Some(blocked)),
        }
    }

    /// One walk down to a goal. With `commit`, success completes the request.
    #[inline]
    fn attempt(
        &mut self,
        goal: Goal<'_>,
        commit: bool,
        ticket: Option<&mut Ticket<'_, Arc<Cache>>>,
    ) -> Result<(), Blocked> {
        let Seat { core, owner } = &mut *self.txn.seat;
        let manner = match self.admitted {
            _ if owner.cache().is_alerted(alert::IMMORTAL) => Manner::First,
            true => Manner::Admitted,
            false => Manner::Fair,
        };
        let mut asker = Asker { manner, ticket };

        let (result, overtook) = owner.enter(&core.env, |held| {
            let result = held.advance(goal, self.heard, &mut asker);
            if commit && result.is_ok() {
                held.commit_request();
                self.txn.unfinished = false;
            }
            (result, held.take_overtook())
        });
        if overtook && core.deadlock != DeadlockPolicy::Detect {
            core.env.table.with_latch(|latched| {
                deadlock::reconsider(&core.env, latched, owner.cache(), core.deadlock)
            });
        }
        if goal.kind == Kind::Escalate
            || (self.starved && result.is_ok() && core.env.budget.free() > 0)
        {
            core.governor.notice(&core.env);
        }
        result
    }

    /// Deals with whatever is in the way, starting with `blocked`.
    #[cold]
    fn persist(
        &mut self,
        goal: Goal<'_>,
        waker: Option<&Waker>,
        mut blocked: Option<Blocked>,
    ) -> Poll<Result<()>> {
        let mut queueing = None;
        let mut round = 0;
        loop {
            if self.waiting {
                std::task::ready!(self.resume(goal, waker))?;
                queueing = None;
            }
            if let Some(cause) = self.txn.cache().doom() {
                return Poll::Ready(Err(Error::aborted(goal.address.path(), cause)));
            }
            let file = if blocked.is_none() {
                self.file_to_escalate(goal)
            } else {
                None
            };
            let mut room = Room::default();
            let next = match &file {
                Some((file, mode)) => Goal {
                    address: room.at(file),
                    mode: *mode,
                    kind: Kind::Escalate,
                },
                None => goal,
            };
            let commit = self.last && file.is_none();
            let result = match (blocked.take(), queueing) {
                (Some(blocked), _) => Err(blocked),
                (None, Some(waker)) => self.attempt_or_queue(next, commit, file.is_some(), waker),
                (None, None) => self.attempt(next, commit, None),
            };
            let Seat { core, owner } = &mut *self.txn.seat;
            match result {
                Ok(()) if file.is_some() => {}
                Ok(()) => return Poll::Ready(Ok(())),
                Err(Blocked::Refused(Refusal::Queued)) => {
                    self.detour = file.as_ref().map(|(file, _)| file.clone())
                }
                Err(Blocked::Refused(Refusal::Covered(cover))) => {
                    granularity::push_down(&core.env, cover, &mut round);
                    event!("met a cover", request = goal.address.path());
                }
                Err(Blocked::Policy) => {
                    self.heard = core.governor.hear(&core.env, owner, goal.address)
                }
                Err(Blocked::Budget) if core.governor.make_room(&core.env, owner) => {}
                Err(Blocked::Budget)
                    if self.wait == Wait::Never || !core.governor.is_adaptive() =>
                {
                    return Poll::Ready(Err(Error::Exhausted {
                        resource: goal.address.path(),
                    }));
                }
                Err(_) if self.wait == Wait::Never => return Poll::Ready(Err(Error::Busy)),
                Err(blocked) => {
                    if self.is_late() {
                        self.txn
                            .seat
                            .core
                            .env
                            .table
                            .with_latch(|latched| latched.counts.timeouts += 1);
                        return Poll::Ready(Err(Error::Timeout {
                            resource: goal.address.path(),
                        }));
                    }
                    self.lacks_budget = matches!(blocked, Blocked::Budget);
                    let Some(waker) = waker else {
                        return Poll::Pending;
                    };
                    match blocked {
                        Blocked::Budget => self.wait_for_budget(goal, waker),
                        _ => queueing = Some(waker),
                    }
                }
            }
        }
    }

    /// The immortal transaction escalates every file that it uses, so that it needs no budget.
    fn file_to_escalate(&mut self, goal: Goal<'_>) -> Option<(Path, Mode)> {
        let Seat { core, owner } = &mut *self.txn.seat;
        let immortal = owner.cache().is_alerted(alert::IMMORTAL) && self.wait != Wait::Never;
        immortal
            .then(|| owner.enter(&core.env, |held| held.next_file(goal, &self.excused)))
            .flatten()
    }

    /// Starts the clock if it has not started, and says whether the time is up.
    fn is_late(&mut self) -> bool {
        let timeout = match self.wait {
            Wait::Default => self.txn.timeout.or(self.txn.seat.core.timeout),
            Wait::For(timeout) => Some(timeout),
            Wait::Never | Wait::Forever => None,
        };
        let deadline = *self
            .deadline
            .get_or_insert_with(|| Instant::now().checked_add(timeout?));
        deadline.is_some_and(|deadline| Instant::now() >= deadline)
    }

    fn waiter(&self, goal: Goal<'_>, waker: &Waker) -> Waiter {
        let target = goal.address.path();
        Waiter {
            party: Arc::clone(self.txn.cache()),
            who: self.txn.cache().identity(),
            priority: self.txn.priority,
            depth: target.segments().len(),
            target,
            asked: goal.mode,
            spot: Spot::Budget,
            outcome: None,
            misled: false,
            is_detour: false,
            waker: Some(waker.clone()),
        }
    }

    fn attempt_or_queue(
        &mut self,
        goal: Goal<'_>,
        commit: bool,
        is_detour: bool,
        waker: &Waker,
    ) -> Result<(), Blocked> {
        let core = Arc::clone(&self.txn.seat.core);
        let number = self.txn.cache().number;
        let mut judged = true;
        let mut on_wait = |latched: &mut Latched<'_>| {
            judged = deadlock::begin_wait(&core.env, latched, number, core.deadlock, core.victim)
        };
        let mut ticket = Ticket {
            waiter: Some(Waiter {
                is_detour,
                ..self.waiter(goal, waker)
            }),
            on_wait: &mut on_wait,
        };
        let result = self.attempt(goal, commit, Some(&mut ticket));
        self.waiting = ticket.waiter.is_none();
        if self.waiting {
            event!(
                "waiting",
                transaction = self.txn.id(),
                resource = goal.address.path(),
                mode = goal.mode
            );
            for round in (0..JUDGING_ROUNDS).take(if judged { 0 } else { usize::MAX }) {
                snooze(round);
                if core.env.table.with_latch(|latched| {
                    deadlock::judge(&core.env, latched, number, core.deadlock)
                }) {
                    break;
                }
            }
            match is_detour {
                true => core.governor.review(&core.env),
                false => core.governor.notice(&core.env),
            }
        }
        result
    }

    /// Step A2.3 of adaptive escalation.
    fn wait_for_budget(&mut self, goal: Goal<'_>, waker: &Waker) {
        let waiter = self.waiter(goal, waker);
        let core: &Core = &self.txn.seat.core;
        core.env.table.with_latch(|latched| {
            let number = waiter.who.cache;
            latched.enrol(waiter);
            deadlock::judge(&core.env, latched, number, core.deadlock);
        });
        (self.waiting, self.starved) = (true, true);
        event!(
            "waiting for budget",
            transaction = self.txn.id(),
            resource = goal.address.path()
        );
        core.governor.serve(&core.env);
    }

    /// Ready once the wait has ended.
    fn resume(&mut self, goal: Goal<'_>, waker: Option<&Waker>) -> Poll<Result<()>> {
        let give_up = self.is_late().then(|| Error::Timeout {
            resource: goal.address.path(),
        });
        let mut waker = waker.cloned();
        let Seat { core, owner } = &mut *self.txn.seat;
        // A grant is handed back if there is no budget for it.
        if core.env.metered && core.env.budget.free() == 0 {
            granularity::reclaim_leases(&core.env);
        }
        let resumed = owner.enter(&core.env, |held| held.resume(&mut waker, give_up));
        self.waiting = matches!(resumed, Resumed::Waiting);
        match resumed {
            Resumed::Waiting => Poll::Pending,
            Resumed::Continue { admitted } => {
                self.admitted |= admitted;
                match self.detour.take() {
                    Some(file) => self.excused.extend(admitted.then_some(file)),
                    None => self.excused.clear(),
                }
                if !self.lacks_budget {
                    core.governor.doubt();
                }
                Poll::Ready(Ok(()))
            }
            Resumed::Failed(error) => {
                event!("a wait failed", transaction = self.txn.id(), error = error);
                Poll::Ready(Err(error))
            }
        }
    }
}

impl Drop for Operation<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.txn.unfinished {
            self.txn.abandon(self.waiting);
        }
    }
}
