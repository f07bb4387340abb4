//! Taking many locks in one call.

use std::cmp::Ordering;

use super::operation::Operation;
use super::{Tentative, Transaction};
use crate::cache::Goal;
use crate::config::{Request, Wait};
use crate::error::{Error, Result};
use crate::mode::Mode;
use crate::resource::Lockable;
use crate::sync::{Sight, apart};
use crate::table::{Room, SortKey};

/// The buckets of so many locks are fetched before the first is taken.
const PREFETCHED: usize = 256;

/// Goals, and which to reach in which order: one for each resource, by path.
struct Batch<'a> {
    goals: Vec<Goal<'a>>,
    order: Vec<(SortKey, usize)>,
}

impl<'a> Batch<'a> {
    fn new(mut goals: Vec<Goal<'a>>) -> Batch<'a> {
        let keys = goals.iter().map(|goal| goal.address.sort_key());
        let mut order: Vec<_> = keys.zip(0..).collect();
        order.sort_unstable_by(|a, b| compare(&goals, a, b));
        order.dedup_by(|next, kept| {
            let is_same = goals[next.1].address.key == goals[kept.1].address.key
                && compare(&goals, next, kept).is_eq();
            if is_same {
                goals[kept.1].mode = goals[kept.1].mode.join(goals[next.1].mode);
            }
            is_same
        });
        Batch { goals, order }
    }

    /// Each goal, and whether it is the last.
    fn steps(&self) -> impl Iterator<Item = (&Goal<'a>, bool)> {
        let turns = self.order.iter().zip(1..);
        turns.map(|(&(_, at), turn)| (&self.goals[at], turn == self.order.len()))
    }
}

#[inline(always)]
fn compare(goals: &[Goal<'_>], a: &(SortKey, usize), b: &(SortKey, usize)) -> Ordering {
    let by_path = |a: usize, b: usize| apart(move || goals[a].address.order(&goals[b].address));
    (a.0.order(&b.0)).unwrap_or_else(|| by_path(a.1, b.1))
}

impl Transaction {
    /// Takes all the locks or none. `wait` is for the whole batch.
    ///
    /// The locks are taken in the order of their paths, and their buckets are prefetched. A resource
    /// that is listed twice is locked once, in the [`join`](Mode::join) of its modes. Batches on rows
    /// therefore do not deadlock with one another, unless a policy escalates. One that also locks a
    /// row's page or table can, since the row may upgrade that lock.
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
        let batch = self.plan(&locks, &mut room)?;
        let mut operation = Operation::new(self, wait);
        for (goal, last) in batch.steps() {
            if !operation.reach_at_once(goal, last) {
                operation.block(*goal, last)?;
            }
        }
        Ok(())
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
        let batch = self.plan(&locks, &mut room)?;
        let mut operation = Operation::new(self, wait);
        for (goal, last) in batch.steps() {
            if !operation.reach_at_once(goal, last) {
                operation.suspend(*goal, last).await?;
            }
        }
        Ok(())
    }

    /// Checks, prefetches and orders a batch.
    fn plan<'a, 'r, R: Lockable>(
        &mut self,
        locks: &'a [(R, Mode)],
        room: &'r mut Room<'a>,
    ) -> Result<Batch<'r>> {
        let mut spellings = Vec::with_capacity(locks.len());
        for (resource, _) in locks {
            let spelling = resource.spell(room);
            // At once, since a key that is nested too deeply takes much room.
            self.seat.core.check(room.address(spelling))?;
            spellings.push(spelling);
        }
        let goals: Vec<_> = std::iter::zip(&spellings, locks)
            .map(|(&spelling, lock)| Request::new(lock.1).goal(room.address(spelling)))
            .collect();
        self.recover();
        self.prefetch(&goals);
        Ok(Batch::new(goals))
    }

    fn prefetch(&self, goals: &[Goal<'_>]) {
        let table = &self.seat.core.env.table;
        let glance = table.glance();
        let now = table.now(Sight::of(&glance));
        for goal in goals.iter().take(PREFETCHED) {
            now.prefetch(goal.address.hash(table.hashing()));
        }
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
        let tentative = Tentative::new(self);
        let attempts = locks
            .into_iter()
            .enumerate()
            .filter_map(
                |(index, (resource, mode))| match tentative.txn.try_lock(resource, mode) {
                    Err(Error::Busy) => None,
                    result => Some(result.map(|()| index)),
                },
            );
        let taken = attempts.take(limit).collect::<Result<_>>()?;
        tentative.keep();
        Ok(taken)
    }
}
