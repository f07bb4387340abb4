//! One request from start to finish: the same steps for a blocking caller and for a future.

use std::future::poll_fn;
use std::task::{Poll, Waker};
use std::time::Instant;

use super::patience::Crowd;
use super::{Start, Transaction};
use crate::cache::{Blocked, Goal, Held, Kind, Queueing, Resumed, alert, holdings, lookup};
use crate::config::Wait;
use crate::deadlock::{self, DeadlockPolicy, holders};
use crate::error::{Error, Misuse, Result};
use crate::granularity;
use crate::manager::{Core, Seat};
use crate::mode::{Gap, Mode};
use crate::path::Path;
use crate::sync::{Alarm, SMALL, apart, cores, now, snooze};
use crate::table::{Event, Manner, Refusal, Room, Spot, Want};
use crate::trace::event;

/// How often prevention looks again for a holder that was between the table and its log, before
/// it waits for that holder's step.
const JUDGING_ROUNDS: u32 = if SMALL { 2 } else { 100 };
/// How often it waits so. The holder can then be missed only while it moves the entries of its log.
const AWAITING_ROUNDS: u32 = if SMALL { 1 } else { 16 };
/// A meta-lock can be back before those whom its lifting woke have run. So many of them hold a request
/// back, and it then passes any.
const META_LOCKS: u8 = 16;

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
    /// How often the present goal has waited at a meta-lock.
    meta_locks: u8,
    waiting: bool,
    /// What the first attempt has just met, and whether a wait has just ended with the lock. Either
    /// spares the next attempt its walk.
    refusal: Option<Refusal>,
    is_granted: bool,
    /// Whether it has waited for budget, and so may have been woken for some that it does not use.
    starved: bool,
    /// Whether budget, and not a lock, is what it last had to wait for.
    lacks_budget: bool,
    /// Whether its last wait was in a queue, and not for budget or at a meta-lock.
    may_be_granted: bool,
    /// Whether others were queued where it was last refused.
    is_behind: bool,
    /// Whether it has looked at the length of a queue before joining.
    has_sounded: bool,
    /// The file whose escalation the immortal transaction waits for, and those that it may leave
    /// as they are until it has waited for something else.
    detour: Option<Path>,
    excused: Vec<Path>,
}

/// What a request does where it has to wait.
#[derive(Clone, Copy)]
enum Stance<'w> {
    /// It stops short of joining a queue.
    Try,
    /// It joins, and leaves the waker if there is one.
    Queue(Option<&'w Waker>),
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
            meta_locks: 0,
            waiting: false,
            refusal: None,
            is_granted: false,
            starved: false,
            lacks_budget: false,
            may_be_granted: false,
            is_behind: false,
            has_sounded: false,
            detour: None,
            excused: Vec::new(),
        }
    }

    /// Hears how the first attempt at its next goal ended.
    #[inline]
    pub(super) fn hear(&mut self, start: Start) {
        self.refusal = match start {
            Start::Conflict => Some(Refusal::Conflict),
            Start::Behind => Some(Refusal::Behind),
            _ => None,
        };
    }

    #[inline]
    fn turn_to_goal(&mut self, last: bool) {
        self.last = last;
        self.heard = false;
        self.admitted = false;
        self.meta_locks = 0;
        self.has_sounded = false;
        if !self.txn.seat.state.is_unfinished() {
            self.txn.seat.state.set_unfinished(true);
            let Seat { core, owner, .. } = &mut **self.txn.seat;
            apart(|| owner.enter(&core.env, |held| held.begin_request()));
        }
    }

    /// Makes the first attempt at a long lock that is one goal of several, and says whether it has it.
    pub(super) fn reach_at_once(&mut self, goal: &Goal<'_>, last: bool) -> bool {
        self.turn_to_goal(last);
        // Such an attempt is made only while no other request is in progress.
        self.txn.seat.state.set_unfinished(false);
        let start = self.txn.start(goal.address, goal.mode.into());
        self.hear(start);
        let is_granted = start == Start::Granted;
        let Seat {
            core, owner, state, ..
        } = &mut **self.txn.seat;
        match is_granted && last {
            true => owner.enter(&core.env, |held| held.commit_request()),
            false => state.set_unfinished(true),
        }
        is_granted
    }

    /// Reaches a goal, blocking the thread if need be.
    pub(super) fn block(&mut self, goal: Goal<'_>, last: bool) -> Result<()> {
        self.turn_to_goal(last);
        let cores = cores();
        if let Poll::Ready(result) = self.poll(goal, Stance::Try) {
            return result;
        }
        // Only a queued waiter is told of a split, so a request for a gap queues at once.
        if goal.mode.gap() == Gap::N {
            if let Poll::Ready(result) = self.spin(goal, cores) {
                return result;
            }
        }
        // The last attempt need not be repeated in order to learn that a lock is in the way.
        let mut blocked = (!self.lacks_budget).then_some(Refusal::Behind.into());
        let hash = goal.address.hash(self.txn.seat.core.env.table.hashing());
        loop {
            if let Poll::Ready(result) = self.persist(goal, Stance::Queue(None), blocked.take()) {
                return result;
            }
            if let Some(waiter) = self.txn.cache().desk.get() {
                let Seat { core, habits, .. } = &mut **self.txn.seat;
                habits.sit_out(core, &waiter, hash, self.deadline.flatten(), cores);
            }
        }
    }

    /// Tries again for a short while, without joining a queue.
    fn spin(&mut self, goal: Goal<'_>, cores: usize) -> Poll<Result<()>> {
        let shares = goal.mode.ceiling().is_some();
        let was_behind = self.is_behind;
        let Seat {
            core,
            owner,
            habits,
            ..
        } = &mut **self.txn.seat;
        let crowd = was_behind.then(|| Crowd {
            hash: goal.address.hash(core.env.table.hashing()),
            turn: owner.cache().turn(),
        });
        let mut spin = habits.spin(shares, crowd, &core.prospects, cores);
        let mut poll = Poll::Pending;
        // Each try for budget may cost a survey of every transaction.
        while poll.is_pending()
            && !self.lacks_budget
            && !spin.is_vain(&self.txn.seat.core.prospects)
            && spin.pass(&self.txn.seat.core)
        {
            poll = self.poll(goal, Stance::Try);
            if poll.is_pending() && self.is_behind && !was_behind && !shares {
                return self.spin(goal, cores);
            }
        }
        self.txn.seat.habits.learn(&spin, poll.is_ready());
        poll
    }

    /// Reaches a goal, suspending the task if need be.
    pub(super) async fn suspend(&mut self, goal: Goal<'_>, last: bool) -> Result<()> {
        self.turn_to_goal(last);
        let mut alarm = None;
        poll_fn(|context| {
            let poll = self.poll(goal, Stance::Queue(Some(context.waker())));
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

    /// Goes as far as possible.
    #[inline]
    fn poll(&mut self, goal: Goal<'_>, stance: Stance<'_>) -> Poll<Result<()>> {
        let refusal = self.refusal.take();
        if self.waiting || self.txn.cache().has_alerts() {
            return self.persist(goal, stance, None);
        } else if let Some(refusal) = refusal {
            return self.persist(goal, stance, Some(refusal.into()));
        }
        match self.attempt(goal, self.last, &mut None) {
            Ok(()) => Poll::Ready(Ok(())),
            Err(blocked) => self.persist(goal, stance, Some(blocked)),
        }
    }

    /// One walk down to a goal. With `commit`, success completes the request. It joins a queue
    /// only as `queueing` says.
    #[inline]
    fn attempt(
        &mut self,
        goal: Goal<'_>,
        commit: bool,
        queueing: &mut Option<Queueing>,
    ) -> Result<(), Blocked> {
        let Seat {
            core, owner, state, ..
        } = &mut **self.txn.seat;
        let manner = match self.admitted {
            _ if owner.cache().is_immortal() => Manner::First,
            true => Manner::Admitted,
            false => Manner::Fair,
        };
        // An escalation has more to do once it has its lock.
        let is_reached = std::mem::take(&mut self.is_granted) && goal.kind != Kind::Escalate;
        let (result, overtook) = owner.enter(&core.env, |held| {
            let result = match is_reached {
                true => Ok(()),
                false => held.advance(goal, self.heard, manner, queueing),
            };
            if commit && result.is_ok() {
                held.commit_request();
                state.set_unfinished(false);
            }
            (result, held.take_overtook())
        });
        let cache = owner.cache();
        if overtook && (core.rules.policy != DeadlockPolicy::Detect || cache.is_immortal()) {
            (core.env.table).with_waits(|waits| {
                deadlock::reconsider(&core.env, waits, cache, cache.identity(), core.rules.policy)
            });
        }
        self.waiting = matches!(result, Err(Blocked::Refused(Refusal::Queued)));
        if self.waiting {
            self.face_deadlocks();
        }
        let core: &Core = &self.txn.seat.core;
        if goal.kind == Kind::Escalate {
            // A cover must not give the governor a turn that it would not have had without.
            if !matches!(result, Err(Blocked::Refused(Refusal::Covered(_)))) {
                core.governor.notice(&core.env);
            }
        } else if self.starved && result.is_ok() && core.env.budget.free() > 0 {
            core.governor.pass_on(&core.env);
        }
        result
    }

    /// Deals with whatever is in the way, starting with `blocked`.
    #[cold]
    fn persist(
        &mut self,
        goal: Goal<'_>,
        stance: Stance<'_>,
        mut blocked: Option<Blocked>,
    ) -> Poll<Result<()>> {
        // The length of queue that the next attempt does not join, if it joins any.
        let mut queueing = None;
        let mut round = 0;
        loop {
            if self.waiting {
                std::task::ready!(self.resume(goal, stance))?;
                queueing = None;
            }
            if let Some(cause) = self.txn.cache().doom() {
                return Poll::Ready(Err(Error::aborted(goal.address.path(), cause)));
            }
            if self.txn.cache().is_alerted(alert::WITHDRAWN) && !self.has_lock(goal) {
                // Even an attempt that joins no queue can overtake a waiter, or set off an escalation.
                return Poll::Ready(Err(cancelled(goal)));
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
            let mut want = None;
            let result = match (blocked.take(), queueing) {
                (Some(blocked), _) => Err(blocked),
                (None, Some(limit)) => {
                    let result;
                    (result, want) = self.attempt_or_queue(next, commit, file.is_some(), limit);
                    result
                }
                (None, None) => self.attempt(next, commit, &mut None),
            };
            let Seat { core, owner, .. } = &mut **self.txn.seat;
            match result {
                Ok(()) if file.is_some() => {}
                Ok(()) => return Poll::Ready(Ok(())),
                Err(Blocked::Refused(Refusal::Queued)) => {
                    self.detour = file.as_ref().map(|(file, _)| file.clone());
                    // A thread has no waker to leave yet, and looks at its wait before it sleeps.
                    if matches!(stance, Stance::Queue(None)) && !owner.cache().has_alerts() {
                        return Poll::Pending;
                    }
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
                Err(_) if owner.cache().is_cancelled() => {
                    return Poll::Ready(Err(cancelled(goal)));
                }
                Err(blocked) => {
                    let is_late = self.is_late();
                    self.lacks_budget = matches!(blocked, Blocked::Budget);
                    let is_full = matches!(blocked, Blocked::Refused(Refusal::Full));
                    self.is_behind = matches!(blocked, Blocked::Refused(Refusal::Behind))
                        || (is_full && want.as_ref().is_some_and(|it| it.company > 0));
                    let limit = self.queue_limit();
                    match (want.filter(|_| is_full), stance) {
                        (Some(want), _) if !is_late && want.company >= limit => {
                            return Poll::Ready(Err(Error::QueueFull {
                                resource: goal.address.path(),
                                awaited: want.resource(),
                            }));
                        }
                        (want, _) if is_late && (is_full || self.lacks_budget) => {
                            let want = want.unwrap_or_else(|| self.want(goal, false));
                            self.txn.seat.core.env.table.count(Event::Timeout, 1);
                            return Poll::Ready(Err(self.timeout(goal, &want)));
                        }
                        // One more attempt, which joins no queue, finds out where it is held up.
                        _ if is_late => queueing = Some(0),
                        // It also tells of a full queue, before the request tries again for long.
                        (_, Stance::Try) if self.must_sound(limit) => queueing = Some(0),
                        (_, Stance::Try) => return Poll::Pending,
                        _ if self.lacks_budget => self.wait_for_budget(goal),
                        _ => queueing = Some(limit),
                    }
                }
            }
        }
    }

    /// Whether the wait that has just ended was granted the goal. A visitor may have logged that.
    fn has_lock(&self, goal: Goal<'_>) -> bool {
        let is_logged =
            |held: &mut Held<'_>| lookup::modes(held, goal.address).0.includes(goal.mode);
        self.is_granted || self.txn.ask_about(goal.address, is_logged) == Some(true)
    }

    /// The length of queue that it may not join.
    fn queue_limit(&self) -> usize {
        match self.txn.cache().is_immortal() {
            true => usize::MAX,
            false => self.txn.seat.core.queue_limit,
        }
    }

    /// Says, once for each goal, that the queue which it has met may be full.
    fn must_sound(&mut self, limit: usize) -> bool {
        let may_be_full = limit < usize::MAX && (self.is_behind || limit == 0);
        may_be_full && !std::mem::replace(&mut self.has_sounded, true)
    }

    /// The immortal transaction escalates every file that it uses, so that it needs no budget.
    fn file_to_escalate(&mut self, goal: Goal<'_>) -> Option<(Path, Mode)> {
        let Seat { core, owner, .. } = &mut **self.txn.seat;
        let may_wait = self.wait != Wait::Never && !owner.cache().is_cancelled();
        (may_wait && owner.cache().is_immortal())
            .then(|| {
                owner.enter(&core.env, |held| {
                    holdings::next_file(held, goal.address, goal.mode, &self.excused)
                })
            })
            .flatten()
    }

    /// Starts the clock if it has not started, and says whether the time is up.
    fn is_late(&mut self) -> bool {
        let timeout = match self.wait {
            Wait::Default => self.txn.seat.state.timeout.or(self.txn.seat.core.timeout),
            Wait::For(timeout) => Some(timeout),
            Wait::Never | Wait::Forever => None,
        };
        if timeout.is_some() && self.deadline.is_none() && now().is_none() {
            // Without a clock it would never be.
            return true;
        }
        let deadline = *self
            .deadline
            .get_or_insert_with(|| timeout.and_then(|it| Instant::now().checked_add(it)));
        deadline.is_some_and(|deadline| Instant::now() >= deadline)
    }

    /// A wait for budget, unless the table makes it another.
    fn want(&self, goal: Goal<'_>, is_detour: bool) -> Want {
        let target = goal.address.path();
        Want {
            who: self.txn.cache().identity(),
            priority: self.txn.seat.state.priority,
            depth: target.segments().len(),
            target,
            asked: goal.mode,
            spot: Spot::Budget,
            from: Mode::N,
            to: goal.mode,
            company: 0,
            is_detour,
        }
    }

    fn timeout(&self, goal: Goal<'_>, want: &Want) -> Error {
        Error::Timeout {
            resource: goal.address.path(),
            awaited: want.resource(),
            holders: holders::to_blame(&self.txn.seat.core.env, want),
        }
    }

    /// As `attempt`, and joins a queue that is shorter than the limit. The want says where it was held up.
    fn attempt_or_queue(
        &mut self,
        goal: Goal<'_>,
        commit: bool,
        is_detour: bool,
        limit: usize,
    ) -> (Result<(), Blocked>, Option<Want>) {
        let mut queueing = Some(Queueing {
            want: self.want(goal, is_detour),
            party: self.txn.cache().address(),
            limit,
        });
        let result = self.attempt(goal, commit, &mut queueing);
        let want = queueing.map(|queueing| queueing.want);
        if let Some(want) = want.as_ref().filter(|_| self.waiting) {
            self.may_be_granted = matches!(want.spot, Spot::Queue(_));
            self.meta_locks += u8::from(matches!(want.spot, Spot::MetaLock(_)));
            self.admitted |= self.meta_locks == META_LOCKS;
            event!(
                "waiting",
                transaction = self.txn.id(),
                resource = goal.address.path(),
                mode = goal.mode
            );
            let core: &Core = &self.txn.seat.core;
            match want.is_detour {
                true => core.governor.review(&core.env),
                false => core.governor.pass_on(&core.env),
            }
        }
        (result, want)
    }

    /// Applies the rules on deadlocks to the wait that has just begun.
    fn face_deadlocks(&self) {
        let Core { env, rules, .. } = &*self.txn.seat.core;
        let cache = self.txn.cache();
        let Some(waiter) = cache.desk.get() else {
            return;
        };
        for round in 0..JUDGING_ROUNDS + AWAITING_ROUNDS {
            if round >= JUDGING_ROUNDS {
                holders::await_logs(env);
            }
            let judged = env.table.with_local(|local| match round {
                0 => deadlock::begin_wait(env, local, cache, &waiter, *rules),
                _ => deadlock::judge(env, local, cache, &waiter, rules.policy),
            });
            if judged {
                break;
            }
            snooze(round);
        }
    }

    /// Step A2.3 of adaptive escalation.
    fn wait_for_budget(&mut self, goal: Goal<'_>) {
        let want = self.want(goal, false);
        let core: &Core = &self.txn.seat.core;
        (core.env.table).with_waits(|waits| waits.starve(want, &self.txn.cache().desk));
        (self.waiting, self.starved, self.may_be_granted) = (true, true, false);
        self.face_deadlocks();
        event!(
            "waiting for budget",
            transaction = self.txn.id(),
            resource = goal.address.path()
        );
        core.governor.serve(&core.env);
    }

    /// Why the wait that is going on should end now, if it should.
    fn reason_to_give_up(&mut self, goal: Goal<'_>) -> Option<Error> {
        if self.txn.cache().is_cancelled() {
            return Some(cancelled(goal));
        }
        let waiter = self.is_late().then(|| self.txn.cache().desk.get())??;
        waiter.is_waiting().then(|| self.timeout(goal, &waiter))
    }

    /// Ready once the wait has ended.
    fn resume(&mut self, goal: Goal<'_>, stance: Stance<'_>) -> Poll<Result<()>> {
        let give_up = self.reason_to_give_up(goal);
        let mut waker = match stance {
            Stance::Queue(waker) => waker.cloned(),
            Stance::Try => None,
        };
        let Seat { core, owner, .. } = &mut **self.txn.seat;
        let mut resumed = owner.enter(&core.env, |held| held.resume(&mut waker, give_up, false));
        if matches!(resumed, Resumed::Unfunded) {
            granularity::reclaim_credit(&core.env);
            resumed = owner.enter(&core.env, |held| held.resume(&mut waker, None, true));
        }
        self.waiting = matches!(resumed, Resumed::Waiting);
        self.is_granted = matches!(resumed, Resumed::Granted) && self.detour.is_none();
        let admitted = match resumed {
            Resumed::Waiting => return Poll::Pending,
            Resumed::Unfunded => unreachable!("the last look was final"),
            Resumed::Granted => false,
            Resumed::Continue { admitted } => admitted,
            Resumed::Failed(error) => {
                event!("a wait failed", transaction = self.txn.id(), error = error);
                return Poll::Ready(Err(error));
            }
        };
        self.admitted |= admitted;
        match self.detour.take() {
            Some(file) => self.excused.extend(admitted.then_some(file)),
            None => self.excused.clear(),
        }
        if self.may_be_granted {
            core.governor.doubt();
        }
        Poll::Ready(Ok(()))
    }
}

fn cancelled(goal: Goal<'_>) -> Error {
    let resource = goal.address.path();
    Error::Cancelled { resource }
}

impl Drop for Operation<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.txn.seat.state.is_unfinished() {
            self.txn.abandon(self.waiting);
        }
    }
}
