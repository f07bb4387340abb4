//! Transactions: taking locks. `batch` takes many in one call, and `control` has the ways of
//! giving them up and changing their form.

mod allowance;
mod batch;
mod busy;
mod control;
mod inside;
mod operation;
mod patience;
mod prospects;
mod start;
mod state;
mod tentative;

use std::fmt;
use std::mem::ManuallyDrop;
use std::sync::Arc;
use std::time::Duration;

pub(crate) use allowance::Allowance;
pub(crate) use busy::Busy;
pub use control::{Canceller, Savepoint};
use operation::Operation;
pub(crate) use patience::Habits;
pub(crate) use prospects::Prospects;
pub(crate) use state::State;
pub(crate) use tentative::Tentative;

use crate::cache::{Cache, Env, Goal, Held, Kind, Owner, Retreat, Start, alert, lookup};
use crate::config::{Request, TransactionOptions, Wait};
use crate::error::{Error, Result};
use crate::granularity::suspend_leases;
use crate::manager::Seat;
use crate::mode::Mode;
use crate::resource::Lockable;
use crate::sync::{Taken, aside, contained};
use crate::table::{Address, Room};

/// The holder of a set of locks. Dropping it releases them all, also during a panic.
///
/// A request takes intention locks on the resource's ancestors by itself. One that fails leaves the
/// transaction holding exactly what it held before, but for what an escalation policy has done.
///
/// # Fairness
/// Waiters are served in order of arrival, except that an upgrade goes ahead of the waiters that
/// wait for what it already holds, and that a queue is reordered to dissolve a cycle. A blocking
/// request tries for a short while before it takes its place: microseconds as a rule, and up to
/// 4 ms behind sleeping waiters.
#[must_use = "dropping a transaction releases its locks"]
pub struct Transaction {
    /// `drop` puts it back, so that callers have one call to make.
    seat: ManuallyDrop<Taken<Seat>>,
}

impl Request {
    #[inline]
    fn goal(self, address: Address<'_>) -> Goal<'_> {
        Goal {
            address,
            mode: self.mode,
            kind: if self.short { Kind::Short } else { Kind::Long },
        }
    }
}

impl Transaction {
    #[inline(always)]
    pub(crate) fn new(mut seat: Taken<Seat>, options: TransactionOptions, age: u64) -> Transaction {
        let Seat {
            core, owner, state, ..
        } = &mut *seat;
        owner.begin(&core.env, options.id, age);
        state.begin(options);
        Transaction {
            seat: ManuallyDrop::new(seat),
        }
    }

    #[inline]
    fn cache(&self) -> &Arc<Cache> {
        self.seat.owner.cache()
    }

    /// The id by which errors and introspection name the transaction.
    pub fn id(&self) -> u64 {
        self.cache().identity().id
    }

    /// Its age; smaller is older. Pass it to [`TransactionOptions::age`] when retrying.
    pub fn age(&self) -> u64 {
        self.cache().identity().age
    }

    /// Locks a resource, blocking the thread until it is granted or the default timeout passes.
    ///
    /// Locking what is already held strengthens the lock to the [join](Mode::join) of both modes.
    /// See the [type's notes](Transaction#fairness) on fairness. Unless a timeout is configured it
    /// waits without limit. On an async runtime's thread, use [`lock_async`](Self::lock_async).
    ///
    /// # Errors
    /// [`Error::Deadlock`], [`Error::Timeout`], [`Error::Cancelled`], [`Error::QueueFull`],
    /// [`Error::Exhausted`] and [`Error::GapChanged`] as they describe, and [`Error::Misuse`] if
    /// the resource is another manager's or past a limit.
    ///
    /// ```
    /// use grainlock::{LockManager, Mode};
    ///
    /// let locks = LockManager::new();
    /// let orders = locks.resource("shop").child("orders");
    /// let mut txn = locks.begin();
    /// txn.lock(orders.key(42), Mode::X)?;
    /// assert_eq!(txn.held(&orders), Mode::IX);
    /// # Ok::<(), grainlock::Error>(())
    /// ```
    #[inline]
    pub fn lock(&mut self, resource: impl Lockable, mode: Mode) -> Result<()> {
        self.lock_with(resource, mode)
    }

    /// As [`lock`](Self::lock), but never waits or passes a waiter that it conflicts with.
    ///
    /// # Errors
    /// [`Error::Busy`] where `lock` would wait for a lock; otherwise as `lock`.
    #[inline]
    pub fn try_lock(&mut self, resource: impl Lockable, mode: Mode) -> Result<()> {
        self.lock_with(resource, Request::new(mode).wait(Wait::Never))
    }

    /// As [`lock`](Self::lock), but waits no longer than `timeout`.
    ///
    /// # Errors
    /// As `lock`.
    #[inline]
    pub fn lock_timeout(
        &mut self,
        resource: impl Lockable,
        mode: Mode,
        timeout: Duration,
    ) -> Result<()> {
        self.lock_with(resource, Request::new(mode).wait(Wait::For(timeout)))
    }

    /// As [`lock`](Self::lock), with the wait and the duration that the [`Request`] gives.
    ///
    /// # Errors
    /// As `lock`, and [`Error::Busy`] for [`Wait::Never`].
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn lock_with(
        &mut self,
        resource: impl Lockable,
        request: impl Into<Request>,
    ) -> Result<()> {
        let mut room = Room::default();
        let spelling = resource.spell(&mut room);
        let request = request.into();
        let address = match spelling.plain() {
            Some(address) => {
                // Without a drop to come, the compiler leaves the room out.
                drop(room);
                address
            }
            None => room.address(spelling),
        };
        match self.start(address, request) {
            Start::Granted => Ok(()),
            start => self.block(&request.goal(address), request.wait, start),
        }
    }

    /// The operation that carries on from a first attempt. Dropping it undoes that attempt.
    fn operation(
        &mut self,
        address: Address<'_>,
        wait: Wait,
        start: Start,
    ) -> Result<Operation<'_>> {
        if start == Start::NotMade {
            self.seat.core.check(address)?;
            self.recover();
            // An escalation may forget the locks of a run.
            self.pay_run();
        }
        self.seat.state.set_unfinished(start != Start::NotMade);
        let mut operation = Operation::new(self, wait);
        operation.hear(start);
        match matches!(start, Start::Conflict | Start::Behind) && wait == Wait::Never {
            true => Err(Error::Busy),
            false => Ok(operation),
        }
    }

    #[inline(never)]
    fn block(&mut self, goal: &Goal<'_>, wait: Wait, start: Start) -> Result<()> {
        self.operation(goal.address, wait, start)?
            .block(*goal, true)
    }

    async fn suspend(&mut self, goal: Goal<'_>, wait: Wait, start: Start) -> Result<()> {
        self.operation(goal.address, wait, start)?
            .suspend(goal, true)
            .await
    }

    /// As [`lock_with`](Self::lock_with), but suspends the task. It works on any runtime.
    ///
    /// The request takes its place in a queue when the future is first polled. If it has a timeout
    /// and must wait, one timer thread is started for the process, which ends when it is idle.
    ///
    /// # Cancel safety
    /// Dropping the future cancels the request, even if it was granted since the last poll, and
    /// passes the lock on to the next waiter. If the future is leaked, the next call that takes or
    /// releases a lock does that, and [`held`](Self::held) leaves the request out meanwhile.
    ///
    /// # Errors
    /// As `lock_with`.
    ///
    /// ```
    /// use grainlock::{LockManager, Mode};
    ///
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> grainlock::Result<()> {
    /// let locks = LockManager::new();
    /// let orders = locks.resource("orders");
    /// let mut txn = locks.begin();
    /// txn.lock_async(orders.key("sku-7"), Mode::S).await?;
    /// # Ok(()) }
    /// ```
    pub async fn lock_async(
        &mut self,
        resource: impl Lockable,
        request: impl Into<Request>,
    ) -> Result<()> {
        let mut room = Room::default();
        let address = room.of(&resource);
        let request = request.into();
        match self.start(address, request) {
            Start::Granted => Ok(()),
            start => {
                self.suspend(request.goal(address), request.wait, start)
                    .await
            }
        }
    }

    /// The mode recorded on the resource itself, as a direct or an intention lock. It is `N` on one that
    /// the transaction cannot lock, such as another manager's.
    pub fn held(&self, resource: impl Lockable) -> Mode {
        self.modes(Room::default().of(&resource)).0
    }

    /// What the transaction may do with the resource: its own lock, and what its ancestors' imply.
    pub fn effective(&self, resource: impl Lockable) -> Mode {
        self.modes(Room::default().of(&resource)).1
    }

    fn modes(&self, address: Address<'_>) -> (Mode, Mode) {
        (self.ask_about(address, |held| lookup::settled_modes(held, address)))
            .unwrap_or((Mode::N, Mode::N))
    }

    /// Puts a question about a resource to the cache, unless the transaction cannot lock that resource.
    fn ask_about<R>(
        &self,
        address: Address<'_>,
        ask: impl FnOnce(&mut Held<'_>) -> R,
    ) -> Option<R> {
        let Seat { core, owner, .. } = &**self.seat;
        (core.fault(address).is_none()).then(|| owner.peek(&core.env, ask))
    }

    /// How many resources it has a lock on, counting intention locks and private notes.
    pub fn lock_count(&self) -> usize {
        self.seat
            .owner
            .peek(&self.seat.core.env, |held| held.lock_count())
    }

    /// Runs `work`, which enters the cache, and then lets the escalation policy see what was released.
    #[inline]
    fn release<R>(&mut self, work: impl FnOnce(&Env, &mut Owner) -> R) -> R {
        self.recover();
        self.pay_run();
        let Seat {
            core,
            owner,
            habits,
            ..
        } = &mut **self.seat;
        habits.release(&core.prospects);
        let result = work(&core.env, owner);
        if owner.cache().is_immortal() && owner.cache().log.len() == 0 {
            // It has started over, and has no work left to protect.
            owner.cache().calm(alert::IMMORTAL);
        }
        core.governor.notice_from(&core.env, owner.cache());
        result
    }

    /// As `release`, for work that keeps a coarse lock if the notes below it do not fit the budget.
    fn release_or_retain<R>(
        &mut self,
        retreat: Retreat<'_>,
        work: impl FnOnce(&mut Held<'_>) -> R,
    ) -> R {
        self.release(|env, owner| {
            let is_tight = env.metered && owner.enter(env, |held| held.may_lack_budget(retreat));
            let _exact = is_tight.then(|| suspend_leases(env));
            owner.enter(env, work)
        })
    }

    /// Undoes a request whose future was forgotten.
    #[inline]
    fn recover(&mut self) {
        if self.seat.state.is_unfinished() {
            self.abandon(true);
        }
    }

    /// Undoes the request in progress.
    #[cold]
    fn abandon(&mut self, may_be_waiting: bool) {
        self.seat.state.set_unfinished(false);
        let mut waker = None;
        // Not now, or it would be undone with the request.
        let owed = std::mem::take(&mut self.seat.state.owed);
        self.release_or_retain(Retreat::Request, |held| {
            if may_be_waiting {
                held.resume(&mut waker, Some(Error::Busy), true);
            }
            held.undo_request();
        });
        self.seat.state.owed = owed;
        // The transaction may be ending, and must go on to release its locks.
        contained(|| drop(waker));
    }

    #[inline(always)]
    fn end(&mut self) {
        let Seat {
            core,
            owner,
            state,
            stakes,
            habits,
        } = &mut **self.seat;
        habits.release(&core.prospects);
        if state.is_plain() && !stakes.is_used() {
            if let Some(mut inside) = owner.try_enter(&core.env) {
                inside.held().end();
                return inside.leave();
            }
        }
        aside();
        self.end_anyhow();
    }

    #[inline(never)]
    fn end_anyhow(&mut self) {
        self.recover();
        let Seat {
            core,
            owner,
            stakes,
            ..
        } = &mut **self.seat;
        if stakes.is_used() {
            stakes.end();
        }
        owner.enter(&core.env, |held| {
            held.refund_all();
            held.end();
        });
        core.governor.notice_from(&core.env, owner.cache());
    }
}

impl Drop for Transaction {
    #[inline(never)]
    fn drop(&mut self) {
        // No caller's code can unwind out of `end`. If anything did, the cache would be unfit for reuse.
        self.end();
        // SAFETY: the field is not used again.
        drop(unsafe { ManuallyDrop::take(&mut self.seat) });
    }
}

impl fmt::Debug for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transaction")
            .field("id", &self.id())
            .field("age", &self.age())
            .finish_non_exhaustive()
    }
}
