//! Transactions: taking locks. `control` has the ways of giving them up and changing their form.

mod control;
mod operation;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

pub use control::{Canceller, Savepoint};
use operation::Operation;

use crate::cache::{Cache, Goal, Held, Kind, alert};
use crate::config::{Request, TransactionOptions, Wait};
use crate::error::{Error, Result};
use crate::key::{Key, Repr};
use crate::manager::Seat;
use crate::mode::Mode;
use crate::resource::Lockable;
use crate::sync::Ordering::Relaxed;
use crate::sync::Taken;
use crate::table::{Address, Node};

/// The holder of a set of locks. Dropping it releases them all, also during a panic.
///
/// A request takes intention locks on the resource's ancestors by itself. One that fails leaves the
/// transaction holding exactly what it held before.
///
/// # Fairness
/// Waiters are served in order of arrival, except that an upgrade goes ahead of the waiters that
/// wait for what it already holds, and that a queue is reordered to dissolve a cycle. A blocking
/// request tries for a few microseconds before it takes its place.
#[must_use = "dropping a transaction releases its locks"]
pub struct Transaction {
    seat: Taken<Seat>,
    timeout: Option<Duration>,
    priority: i32,
    /// Set while a request is in progress, and after its future was forgotten.
    unfinished: bool,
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
    #[inline]
    pub(crate) fn new(seat: Taken<Seat>, options: TransactionOptions) -> Transaction {
        Transaction {
            seat,
            timeout: options.timeout,
            priority: options.priority,
            unfinished: false,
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
    /// [`Error::Deadlock`], [`Error::Timeout`], [`Error::Cancelled`], [`Error::Exhausted`] and
    /// [`Error::GapChanged`] as they describe, and [`Error::Misuse`] if the resource is another
    /// manager's or past a limit.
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
    #[inline(always)]
    pub fn lock_with(
        &mut self,
        resource: impl Lockable,
        request: impl Into<Request>,
    ) -> Result<()> {
        let address = resource.address();
        let request = request.into();
        if self.lock_fresh(address, request) {
            Ok(())
        } else {
            self.block(&request.goal(address), request.wait)
        }
    }

    /// The fast path. A request that is unfinished has stopped the run, so it needs no check.
    #[inline(always)]
    fn lock_fresh(&mut self, address: Address<'_>, request: Request) -> bool {
        match (address.parent, address.key.0) {
            _ if request.short || address.claimed_for(request.mode).is_some() => false,
            (Some(parent), Repr::Natural(number)) => self.lock_number(parent, number, request.mode),
            (Some(parent), Repr::Bytes(bytes)) => self.lock_bytes(parent, bytes, request.mode),
            _ => false,
        }
    }

    #[inline(always)]
    fn lock_number(&mut self, parent: &Node, number: u64, mode: Mode) -> bool {
        let Seat { core, owner } = &mut *self.seat;
        owner.extend_run(&core.env, parent, Key(Repr::Natural(number)), mode)
            || self.begin_with_number(parent, number, mode)
    }

    #[inline(never)]
    fn begin_with_number(&mut self, parent: &Node, number: u64, mode: Mode) -> bool {
        self.take_kept_path(parent, Key(Repr::Natural(number)), mode)
    }

    #[inline(never)]
    fn lock_bytes(&mut self, parent: &Node, bytes: &[u8], mode: Mode) -> bool {
        let key = Key(Repr::Bytes(bytes));
        let Seat { core, owner }: &mut Seat = &mut self.seat;
        owner.extend_run(&core.env, parent, key, mode) || self.take_kept_path(parent, key, mode)
    }

    #[inline(always)]
    fn take_kept_path(&mut self, parent: &Node, key: Key<'_>, mode: Mode) -> bool {
        let Seat { core, owner } = &mut *self.seat;
        owner.cache().log.len() == 0
            && owner.enter_unsettled(
                &core.env,
                #[inline(always)]
                |held| held.take_kept_path(parent, key, mode),
            )
    }

    #[inline(never)]
    fn block(&mut self, goal: &Goal<'_>, wait: Wait) -> Result<()> {
        self.seat.core.check(goal.address)?;
        Operation::new(self, wait).block(goal, true)
    }

    async fn suspend(&mut self, goal: Goal<'_>, wait: Wait) -> Result<()> {
        self.seat.core.check(goal.address)?;

        Operation::new(self, wait).suspend(goal, true).await
    }

    /// As [`lock_with`](Self::lock_with), but suspends the task. It works on any runtime.
    ///
    /// The request takes its place in a queue when the future is first polled. If it has a timeout
    /// and must wait, one timer thread is started for the process, which ends when it is idle.
    ///
    /// # Cancel safety
    /// Dropping the future cancels the request, even if it was granted since the last poll, and
    /// passes the lock on to the next waiter.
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
        let address = resource.address();
        let request = request.into();
        if self.lock_fresh(address, request) {
            Ok(())
        } else {
            self.suspend(request.goal(address), request.wait).await
        }
    }

    /// Takes all the locks or none. `wait` is for the whole batch.
    ///
    /// The locks are taken in the order of their paths, so batches on rows do not deadlock with one
    /// another, and their buckets are prefetched.
    ///
    /// # Errors
    /// As [`lock_with`](Self::lock_with).
    ///
    /// ```
    /// use grainlock::{LockManager, Mode, Wait};
    ///
    /// let locks = LockManager::new();
    /// let accounts = locks.resource("accounts");
    /// let mut txn = locks.begin();
    /// txn.lock_all([7, 3].map(|id| (accounts.key(id), Mode::X)), Wait::Default)?;
    /// assert_eq!(txn.held(accounts.key(3)), Mode::X);
    /// # Ok::<(), grainlock::Error>(())
    /// ```
    pub fn lock_all<R: Lockable>(
        &mut self,
        locks: impl IntoIterator<Item = (R, Mode)>,
        wait: Wait,
    ) -> Result<()> {
        let locks: Vec<_> = locks.into_iter().collect();
        let goals = self.plan(&locks)?;
        let mut operation = Operation::new(self, wait);
        goals
            .iter()
            .enumerate()
            .try_for_each(|(turn, goal)| operation.block(goal, turn + 1 == goals.len()))
    }

    /// As [`lock_all`](Self::lock_all), but suspends the task. Dropping the future undoes the whole batch.
    ///
    /// # Errors
    /// As `lock_all`.
    pub async fn lock_all_async<R: Lockable>(
        &mut self,
        locks: impl IntoIterator<Item = (R, Mode)>,
        wait: Wait,
    ) -> Result<()> {
        let locks: Vec<_> = locks.into_iter().collect();
        let goals = self.plan(&locks)?;
        let mut operation = Operation::new(self, wait);
        for (turn, &goal) in goals.iter().enumerate() {
            operation.suspend(goal, turn + 1 == goals.len()).await?;
        }
        Ok(())
    }

    /// Checks, orders and prefetches a batch. Of two modes on one resource the stronger goes first.
    fn plan<'a, R: Lockable>(&self, locks: &'a [(R, Mode)]) -> Result<Vec<Goal<'a>>> {
        const PREFETCHED: usize = 256;
        let mut goals: Vec<_> = locks
            .iter()
            .map(|(resource, mode)| Request::new(*mode).goal(resource.address()))
            .collect();
        goals
            .iter()
            .try_for_each(|goal| self.seat.core.check(goal.address))?;
        goals.sort_unstable_by(|a, b| {
            a.address
                .order(b.address)
                .then(b.mode.code().cmp(&a.mode.code()))
        });
        goals
            .iter()
            .take(PREFETCHED)
            .for_each(|goal| self.seat.core.env.table.prefetch(goal.address.hash()));
        Ok(goals)
    }

    /// Takes, in the order given, up to `limit` of the locks that need no wait, and returns their
    /// indices. This is SQL's `SKIP LOCKED`.
    ///
    /// # Errors
    /// As [`try_lock`](Self::try_lock), except for `Busy`. None of the locks is taken then.
    pub fn lock_available<R: Lockable>(
        &mut self,
        locks: impl IntoIterator<Item = (R, Mode)>,
        limit: usize,
    ) -> Result<Vec<usize>> {
        let start = self.savepoint();
        let attempts = locks
            .into_iter()
            .enumerate()
            .filter_map(
                |(index, (resource, mode))| match self.try_lock(resource, mode) {
                    Err(Error::Busy) => None,
                    result => Some(result.map(|()| index)),
                },
            );
        let taken: Result<_> = attempts.take(limit).collect();
        if taken.is_err() {
            self.rollback(&start)?;
        }
        self.release_savepoint(start)?;
        taken
    }

    /// The mode recorded on the resource itself, as a direct or an intention lock.
    pub fn held(&self, resource: impl Lockable) -> Mode {
        self.modes(resource.address()).0
    }

    /// What the transaction may do with the resource: its own lock, and what its ancestors' imply.
    pub fn effective(&self, resource: impl Lockable) -> Mode {
        self.modes(resource.address()).1
    }

    fn modes(&self, address: Address<'_>) -> (Mode, Mode) {
        let valid = self.seat.core.check(address).is_ok();
        if valid {
            self.seat
                .owner
                .peek(&self.seat.core.env, |held| held.modes(address))
        } else {
            (Mode::N, Mode::N)
        }
    }

    /// How many resources it has a lock on, counting intention locks and private notes.
    pub fn lock_count(&self) -> usize {
        self.seat
            .owner
            .peek(&self.seat.core.env, |held| held.lock_count())
    }

    /// Runs `work` on the cache, and then lets the escalation policy see what was released.
    fn release<R>(&mut self, work: impl FnOnce(&mut Held<'_>) -> R) -> R {
        self.recover();
        let Seat { core, owner } = &mut *self.seat;
        let result = owner.enter(&core.env, work);
        if owner.cache().is_alerted(alert::IMMORTAL) && owner.cache().log.len() == 0 {
            // It has started over, and must not keep another from being elected. Relaxed: alerts
            // are written under the wait latch.
            core.env
                .table
                .with_latch(|_| owner.cache().alerts.fetch_and(!alert::IMMORTAL, Relaxed));
        }
        core.governor.notice(&core.env);
        result
    }

    /// Undoes a request whose future was forgotten.
    #[inline]
    fn recover(&mut self) {
        if self.unfinished {
            self.abandon(true);
        }
    }

    /// Undoes the request in progress.
    #[cold]
    fn abandon(&mut self, may_be_waiting: bool) {
        self.unfinished = false;
        let mut waker = None;
        self.release(|held| {
            if may_be_waiting {
                held.resume(&mut waker, Some(Error::Busy));
            }
            held.undo_request();
            held.tidy();
        });
    }
}

impl Drop for Transaction {
    #[inline(never)]
    fn drop(&mut self) {
        self.recover();
        let Seat { core, owner } = &mut *self.seat;
        owner.enter_unsettled(
            &core.env,
            #[inline(always)]
            |held| held.end(),
        );
        core.governor.notice(&core.env);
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
