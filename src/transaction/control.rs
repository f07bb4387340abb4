//! Giving locks up before the end, savepoints, escalation, and cancelling from another thread.

use std::fmt;
use std::sync::Arc;

use super::{Start, Transaction};
use crate::cache::{Cache, Goal, Kind, Lowering, Mark, Retreat, Stuck, alert};
use crate::config::Wait;
use crate::deadlock;
use crate::error::{Error, Misuse, Result};
use crate::granularity::suspend_leases;
use crate::manager::Core;
use crate::mode::Mode;
use crate::resource::Lockable;
use crate::sync::rarely;
use crate::table::{Address, Identity, Room};
use crate::transfer::Original;

/// A point in a transaction to which its locks can be [rolled back](Transaction::rollback).
#[derive(Clone, Debug)]
#[must_use]
pub struct Savepoint {
    mark: Mark,
    /// The epoch of the stakes that it starts.
    epoch: u64,
}

/// Lets another thread cancel one transaction's waits. See [`Transaction::canceller`].
#[derive(Clone)]
pub struct Canceller {
    core: Arc<Core>,
    who: Identity,
}

impl Canceller {
    /// Fails the request that the transaction is queued for with [`Error::Cancelled`].
    ///
    /// Returns false, and has no effect then or later, if it is not in a queue or has ended.
    pub fn cancel(&self) -> bool {
        let env = &self.core.env;
        let waiter = (env.registry.get(self.who.cache)).and_then(|cache| cache.desk.get());
        waiter
            .filter(|it| it.who == self.who)
            .is_some_and(|waiter| {
                let resource = waiter.target.clone();
                (env.table).with_waits(|waits| waits.finish(&waiter, Error::Cancelled { resource }))
            })
    }

    /// Fails the transaction's present wait, and every later one, with [`Error::Cancelled`]. This
    /// is for a client that has gone: it cannot come too early, as [`cancel`](Self::cancel) can.
    ///
    /// It lasts until the transaction ends, across rollbacks too. Requests that need no wait are
    /// still granted, so the transaction can undo its writes. It does nothing to one that has ended.
    ///
    /// ```
    /// use grainlock::{Error, LockManager, Mode};
    ///
    /// let locks = LockManager::new();
    /// let table = locks.resource("table");
    /// let mut holder = locks.begin();
    /// holder.lock(table.key(1), Mode::X)?;
    /// let mut txn = locks.begin();
    /// txn.canceller().cancel_all();
    /// assert!(matches!(txn.lock(table.key(1), Mode::X), Err(Error::Cancelled { .. })));
    /// txn.lock(table.key(2), Mode::X)?;
    /// # Ok::<(), Error>(())
    /// ```
    pub fn cancel_all(&self) {
        if let Some(cache) = self.cache() {
            cache.alert(self.who, alert::CANCELLED);
            self.cancel();
        }
    }

    /// Runs `poll`, which drives the transaction's waiting request and does not end the transaction.
    /// The request is cancelled unless it has an outcome already. It serves the C interface, and is
    /// no part of the Rust one.
    #[doc(hidden)]
    pub fn withdrawing<R>(&self, poll: impl FnOnce() -> R) -> R {
        let Some(cache) = self.cache() else {
            return poll();
        };
        cache.alert(self.who, alert::WITHDRAWN);
        let outcome = poll();
        cache.calm(alert::WITHDRAWN);
        outcome
    }

    /// The transaction's cache, unless it has ended.
    fn cache(&self) -> Option<Arc<Cache>> {
        let cache = self.core.env.registry.get(self.who.cache);
        cache.filter(|cache| cache.identity() == self.who)
    }
}

impl fmt::Debug for Canceller {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Canceller")
            .field("transaction", &self.who.id)
            .finish_non_exhaustive()
    }
}

fn unknown_savepoint() -> Error {
    Error::misuse(None, Misuse::UnknownSavepoint)
}

fn escalation(address: Address<'_>) -> Goal<'_> {
    Goal {
        address,
        mode: Mode::N,
        kind: Kind::Escalate,
    }
}

impl Transaction {
    /// A handle with which any thread can cancel this transaction's waits.
    pub fn canceller(&self) -> Canceller {
        Canceller {
            core: Arc::clone(&self.seat.core),
            who: self.cache().identity(),
        }
    }

    /// Releases the lock on one resource. The intention locks above it stay.
    ///
    /// # Errors
    /// As [`downgrade`](Self::downgrade).
    pub fn unlock(&mut self, resource: impl Lockable) -> Result<()> {
        self.downgrade(resource, Mode::N)
    }

    /// Weakens a lock to `mode`. Locks below that the stronger mode implied are published first.
    /// The copies that [`split`](crate::LockManager::split) made of its gap are weakened with it.
    ///
    /// # Errors
    /// [`Error::Misuse`] if nothing is held on the resource, the held mode does not include `mode`,
    /// or a lock below needs a stronger intention lock. [`Error::Exhausted`] if the locks to publish
    /// do not fit the budget, and [`Error::NotesDropped`] if they were forgotten.
    pub fn downgrade(&mut self, resource: impl Lockable, mode: Mode) -> Result<()> {
        self.lower(&Room::default().of(&resource), Lowering::To(mode))
    }

    /// Releases the short part of the lock on one resource, and keeps the long part.
    ///
    /// # Errors
    /// As [`downgrade`](Self::downgrade).
    pub fn unlock_short(&mut self, resource: impl Lockable) -> Result<()> {
        self.lower(&Room::default().of(&resource), Lowering::WithoutShort)
    }

    /// Releases every [short](crate::Request::short) lock and short intention lock.
    ///
    /// Long locks that a short coarse lock implied are published. If they do not fit the budget,
    /// the coarse lock stays instead, as an escalation.
    pub fn release_short(&mut self) {
        self.release_or_retain(Retreat::Shorts, |held| held.release_short());
    }

    /// As `downgrade`, to the intention of the node part. The gap stays, even if a merge has just added to it.
    pub(crate) fn keep_intention(&mut self, resource: impl Lockable) -> Result<()> {
        self.lower(&Room::default().of(&resource), Lowering::ToIntention)
    }

    fn lower(&mut self, address: &Address<'_>, lowering: Lowering) -> Result<()> {
        self.seat.core.check(*address)?;
        let result = self.release(|env, owner| {
            let mut lower = || owner.enter(env, |held| held.lower(address, lowering));
            match lower() {
                Err(Stuck::Budget) => rarely(|| {
                    let _exact = suspend_leases(env);
                    lower()
                }),
                result => result,
            }
        });
        result.map_err(|stuck| match stuck {
            Stuck::Misuse(cause) => Error::misuse(Some(address.path()), cause),
            Stuck::NotesDropped => Error::NotesDropped {
                resource: address.path(),
            },
            Stuck::Budget => Error::Exhausted {
                resource: address.path(),
            },
        })
    }

    /// As [`LockManager::transfer`](crate::LockManager::transfer), for this transaction's lock alone.
    /// The copy stays when the original is weakened.
    pub(crate) fn transfer(
        &mut self,
        from: impl Lockable,
        to: impl Lockable,
        map: impl Fn(Mode) -> Option<Mode>,
        remove: bool,
    ) -> Result<()> {
        self.recover();
        self.seat.core.transfer(
            (Room::default().of(&from), Room::default().of(&to)),
            &map,
            Original::removed_if(remove),
            Some(self.cache()),
        )
    }

    /// Marks the present set of locks.
    ///
    /// ```
    /// use grainlock::{LockManager, Mode};
    ///
    /// let locks = LockManager::new();
    /// let table = locks.resource("table");
    /// let mut txn = locks.begin();
    /// txn.lock(table.key(1), Mode::S)?;
    /// let statement = txn.savepoint();
    /// txn.lock(table.key(1), Mode::X)?;
    /// txn.lock(table.key(2), Mode::X)?;
    /// txn.rollback(&statement)?;
    /// assert_eq!((txn.held(table.key(1)), txn.held(table.key(2))), (Mode::S, Mode::N));
    /// # Ok::<(), grainlock::Error>(())
    /// ```
    pub fn savepoint(&mut self) -> Savepoint {
        self.recover();
        self.pay_run();
        let crate::manager::Seat {
            core,
            owner,
            stakes,
            ..
        } = &mut **self.seat;
        Savepoint {
            mark: owner.enter(&core.env, |held| held.savepoint()),
            epoch: stakes.savepoint(),
        }
    }

    /// Undoes every lock, upgrade and explicit escalation since a savepoint. It never waits, so
    /// what was released or weakened since stays so.
    ///
    /// The savepoint stays valid, and later ones do not. A coarse lock stays, as an escalation, if
    /// the older locks below it were forgotten or do not fit the budget. A wounded transaction
    /// recovers if it is no longer in the way.
    ///
    /// # Errors
    /// [`Error::Misuse`] if the savepoint is not a live one of this transaction.
    pub fn rollback(&mut self, savepoint: &Savepoint) -> Result<()> {
        let crate::manager::Seat {
            core,
            owner,
            stakes,
            ..
        } = &mut **self.seat;
        if stakes.has_written_since(savepoint.epoch)
            && owner.enter(&core.env, |held| held.has_savepoint(&savepoint.mark))
        {
            stakes.rollback(savepoint.epoch);
        }
        let mark = &savepoint.mark;
        self.release_or_retain(Retreat::To(mark), |held| held.rollback(mark))
            .ok_or_else(unknown_savepoint)?;
        if self.cache().doom().is_some() {
            let core: &Core = &self.seat.core;
            let cache = self.cache();
            cache.calm(alert::WOUNDED | alert::RELIEVED);
            (core.env.table).with_waits(|waits| {
                deadlock::reconsider(&core.env, waits, cache, cache.identity(), core.rules.policy)
            });
        }
        Ok(())
    }

    /// Forgets a savepoint and those after it, and keeps the locks.
    ///
    /// # Errors
    /// As [`rollback`](Self::rollback).
    pub fn release_savepoint(&mut self, savepoint: Savepoint) -> Result<()> {
        self.recover();
        self.pay_run();
        let crate::manager::Seat { core, owner, .. } = &mut **self.seat;
        owner
            .enter(&core.env, |held| held.release_savepoint(&savepoint.mark))
            .ok_or_else(unknown_savepoint)
    }

    /// Replaces the transaction's locks below a resource by one lock on it: X if it holds IX or SIX
    /// there, otherwise S. It does nothing if the transaction holds nothing there.
    ///
    /// The fine locks leave the table and the budget. They, and later ones, are noted privately,
    /// so that [`deescalate`](Self::deescalate) can bring them back. It waits as [`lock`](Self::lock) does.
    ///
    /// # Errors
    /// As `lock`.
    ///
    /// ```
    /// use grainlock::{Error, LockManager, Mode};
    ///
    /// let locks = LockManager::new();
    /// let table = locks.resource("table");
    /// let mut scan = locks.begin();
    /// let mut writer = locks.begin();
    /// scan.lock(table.key(1), Mode::S)?;
    /// scan.escalate(&table)?;
    /// assert_eq!(writer.try_lock(table.key(2), Mode::X), Err(Error::Busy));
    /// scan.deescalate(&table)?;
    /// writer.try_lock(table.key(2), Mode::X)?;
    /// assert_eq!(writer.try_lock(table.key(1), Mode::X), Err(Error::Busy));
    /// # Ok::<(), Error>(())
    /// ```
    pub fn escalate(&mut self, resource: impl Lockable) -> Result<()> {
        self.escalate_with(resource, Wait::Default)
    }

    /// As [`escalate`](Self::escalate), waiting as `wait` says.
    ///
    /// # Errors
    /// As [`lock_with`](Self::lock_with).
    pub fn escalate_with(&mut self, resource: impl Lockable, wait: Wait) -> Result<()> {
        self.block(
            &escalation(Room::default().of(&resource)),
            wait,
            Start::NotMade,
        )
    }

    /// As [`escalate_with`](Self::escalate_with), but suspends the task. Dropping the future cancels it.
    ///
    /// # Errors
    /// As [`lock_with`](Self::lock_with).
    pub async fn escalate_async(&mut self, resource: impl Lockable, wait: Wait) -> Result<()> {
        let mut room = Room::default();
        self.suspend(escalation(room.of(&resource)), wait, Start::NotMade)
            .await
    }

    /// Undoes an escalation, explicit or by policy, and publishes the locks noted below it.
    ///
    /// A coarse lock that was asked for directly stays; [`downgrade`](Self::downgrade) it to an
    /// intention mode to keep only the locks noted below it.
    ///
    /// # Errors
    /// [`Error::Exhausted`] if the locks do not fit the budget, and [`Error::NotesDropped`] if they
    /// passed the [note limit](crate::Builder::note_limit). [`Error::Misuse`] as for [`lock`](Self::lock).
    pub fn deescalate(&mut self, resource: impl Lockable) -> Result<()> {
        self.lower(&Room::default().of(&resource), Lowering::Deescalated)
    }
}
