//! Taking many locks in one call.

use super::Transaction;
use super::operation::Operation;
use crate::cache::Goal;
use crate::config::{Request, Wait};
use crate::error::{Error, Result};
use crate::mode::Mode;
use crate::resource::Lockable;
use crate::sync::Sight;
use crate::table::Room;

/// The buckets of so many locks are fetched before the first is taken.
const PREFETCHED: usize = 256;

impl Transaction {
    /// Takes all the locks or none. `wait` is for the whole batch.
    ///
    /// The locks are taken in the order of their paths, and their buckets are prefetched. A resource
    /// that is listed twice is locked once, in the [`join`](Mode::join) of its modes. Batches on rows
    /// therefore do not deadlock with one another. One that also locks a row's page or table can,
    /// since the row may upgrade that lock.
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
        let mut room = Room::default();
        let goals = self.plan(&locks, &mut room)?;
        let mut operation = Operation::new(self, wait);
        goals.iter().enumerate().try_for_each(|(turn, &goal)| {
            let last = turn + 1 == goals.len();
            match operation.reach_at_once(goal, last) {
                true => Ok(()),
                false => operation.block(goal, last),
            }
        })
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
        let mut room = Room::default();
        let goals = self.plan(&locks, &mut room)?;
        let mut operation = Operation::new(self, wait);
        for (turn, &goal) in goals.iter().enumerate() {
            let last = turn + 1 == goals.len();
            if !operation.reach_at_once(goal, last) {
                operation.suspend(goal, last).await?;
            }
        }
        Ok(())
    }

    /// Checks, orders and prefetches a batch, and leaves one goal for each resource.
    fn plan<'a, 'r, R: Lockable>(
        &mut self,
        locks: &'a [(R, Mode)],
        room: &'r mut Room<'a>,
    ) -> Result<Vec<Goal<'r>>> {
        let spellings: Vec<_> = (locks.iter())
            .map(|(resource, mode)| (resource.spell(room), *mode))
            .collect();
        let mut goals: Vec<_> = (spellings.into_iter())
            .map(|(spelling, mode)| Request::new(mode).goal(room.address(spelling)))
            .collect();
        (goals.iter()).try_for_each(|goal| self.seat.core.check(goal.address))?;
        goals.sort_unstable_by(|a, b| a.address.order(&b.address));
        goals.dedup_by(|next, kept| {
            let is_same =
                next.address.key == kept.address.key && next.address.order(&kept.address).is_eq();
            if is_same {
                kept.mode = kept.mode.join(next.mode);
            }
            is_same
        });
        self.recover();
        let table = &self.seat.core.env.table;
        let glance = table.glance();
        let now = table.now(Sight::of(&glance));
        for goal in goals.iter().take(PREFETCHED) {
            now.prefetch(goal.address.hash(table.hashing()));
        }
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
}
