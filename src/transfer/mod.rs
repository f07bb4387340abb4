//! Handing locks from one key to a sibling when an index's gaps split and merge.
//!
//! Others see each copy as it is taken, and may wait or be aborted for it. So all copies are planned and
//! checked first. One is taken back only for lack of budget, or for a cover or a lock that came meanwhile.

mod concerned;

use std::sync::Arc;

use crate::cache::{Blocked, Cache, Env, Inherited, Visit, lookup};
use crate::error::{Error, Misuse, Result};
use crate::granularity;
use crate::manager::{Core, LockManager};
use crate::mode::{Gap, Mode};
use crate::path::Path;
use crate::resource::Lockable;
use crate::sync::Ordering::SeqCst;
use crate::sync::fence;
use crate::table::{Address, Change, Frozen, Local, Refusal, Room, Waits};

/// What becomes of the lock that is handed on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Original {
    /// It stays, and weakening it leaves the copy alone.
    Stays,
    /// It stays, and the copy is weakened along with its gap.
    Leads,
    Goes,
}

impl Original {
    pub(crate) fn removed_if(remove: bool) -> Original {
        if remove {
            Original::Goes
        } else {
            Original::Stays
        }
    }
}

struct Transfer<'a> {
    env: &'a Env,
    from: Address<'a>,
    to: Address<'a>,
    map: &'a dyn Fn(Mode) -> Option<Mode>,
    remove: bool,
    /// Whether a copy is weakened along with the original's gap.
    follows: bool,
    /// The one holder whose lock is handed on, if not all.
    only: Option<&'a Arc<Cache>>,
}

impl LockManager {
    /// Puts the key `new` into the gap of its sibling `old`.
    ///
    /// Each holder of that gap gets the same strength on both the node and the gap of `new`, for as
    /// long as it holds the original, across savepoints too. Waiters for the gap fail with
    /// [`Error::GapChanged`]. A request that has not queued yet is not told, so call this under the
    /// latch that guards the keys, and have lockers check the keys again under that latch.
    ///
    /// # Errors
    /// [`Error::Busy`] if a copy conflicts with a lock on `new`, or would publish an implied lock there
    /// that does not fit the budget. [`Error::Misuse`] unless the two are different children of one parent,
    /// or different roots.
    ///
    /// ```
    /// use grainlock::{Error, Gap, LockManager, Mode};
    ///
    /// let locks = LockManager::new();
    /// let index = locks.resource("index");
    /// let mut reader = locks.begin();
    /// reader.lock(index.key(10), Mode::N.with_gap(Gap::S))?;
    /// locks.split(index.key(10), index.key(15))?;
    /// assert_eq!(locks.begin().try_lock(index.key(15), Mode::X), Err(Error::Busy));
    /// # Ok::<(), Error>(())
    /// ```
    pub fn split(&self, old: impl Lockable, new: impl Lockable) -> Result<()> {
        let map = |mode: Mode| Some(mode.gap().over_key_and_gap());
        self.core().transfer(
            (Room::default().of(&old), Room::default().of(&new)),
            &map,
            Original::Leads,
            None,
        )
    }

    /// Removes the key `gone`, whose gap's holders then hold the gap of its sibling `keep`.
    ///
    /// Waiters for `gone` or for the gap of `keep` fail with [`Error::GapChanged`].
    ///
    /// # Errors
    /// [`Error::Busy`] while the node of `gone` is locked, or if the holders of the two gaps would
    /// conflict. For the budget and for [`Error::Misuse`], see [`split`](Self::split).
    pub fn merge(&self, keep: impl Lockable, gone: impl Lockable) -> Result<()> {
        self.transfer(
            gone,
            keep,
            |mode| (mode.node() == Mode::N).then_some(mode),
            true,
        )
    }

    /// Gives each holder of `from`, private notes included, `map` of its mode on the sibling `to`,
    /// all or none. `None` or a conflict is `Busy`. With `remove`, `from` is then released.
    /// If it succeeds, `map` has seen each holder's mode, and perhaps others that are made of their parts.
    pub(crate) fn transfer(
        &self,
        from: impl Lockable,
        to: impl Lockable,
        map: impl Fn(Mode) -> Option<Mode>,
        remove: bool,
    ) -> Result<()> {
        self.core().transfer(
            (Room::default().of(&from), Room::default().of(&to)),
            &map,
            Original::removed_if(remove),
            None,
        )
    }
}

impl Core {
    /// As [`LockManager::transfer`], for every holder or `only` one.
    pub(crate) fn transfer(
        &self,
        (from, to): (Address<'_>, Address<'_>),
        map: &dyn Fn(Mode) -> Option<Mode>,
        original: Original,
        only: Option<&Arc<Cache>>,
    ) -> Result<()> {
        self.check(from)?;
        self.check(to)?;
        if !from.is_sibling_of(to) {
            return Err(Error::misuse(Some(to.path()), Misuse::NotSiblings));
        }
        let env: &Env = &self.env;
        let transfer = Transfer {
            env,
            from,
            to,
            map,
            remove: original == Original::Goes,
            follows: original == Original::Leads,
            only,
        };
        let mut has_changed = false;
        let once = || env.table.with_local(|local| transfer.attempt(local));
        let attempt = || match once() {
            // A copy that publishes an implied lock makes that count.
            Err(Blocked::Budget) => {
                let _exact = granularity::suspend_leases(env);
                once()
            }
            result => result,
        };
        if !granularity::past_covers(env, || attempt().map(|it| has_changed = it)) {
            return Err(Error::Busy);
        }
        if has_changed {
            self.governor.notice(env);
        }
        Ok(())
    }
}

impl Transfer<'_> {
    /// Returns whether any lock has changed. The wakers are left in `local`.
    fn attempt(&self, local: &mut Local) -> Result<bool, Blocked> {
        let lineage = self.lineage(local);
        let suspects = lineage.as_ref().and_then(|it| self.suspects(it));
        if suspects.as_ref().is_some_and(Vec::is_empty) {
            return Ok(false);
        } else if let Some(only) = self.only {
            return self.hand_on(self.visit(std::slice::from_ref(only)), local);
        } else if let Some(suspects) = suspects {
            let mut visits = self.visit(&suspects);
            if self.are_all(&suspects, &mut visits, local) {
                return self.hand_on(visits, local);
            }
        }
        let coarse = lineage.map(|it| it.coarse).unwrap_or_default();
        let caches = self.search_all(&coarse);
        let mut visits = self.visit(&caches);
        for visit in visits.iter_mut().filter(|_| !coarse.is_empty()) {
            visit.run(local, |held| lookup::sign_above(held, self.from));
        }
        self.hand_on(visits, local)
    }

    fn visit<'c>(&'c self, caches: &'c [Arc<Cache>]) -> Vec<Visit<'c>> {
        // Each visit logs a grant if it comes across one.
        if self.env.metered && !self.env.budget.is_ample_for(caches.len() as u64) {
            granularity::reclaim_credit(self.env);
        }
        caches.iter().map(|cache| cache.visit(self.env)).collect()
    }

    fn hand_on(&self, visits: Vec<Visit<'_>>, local: &mut Local) -> Result<bool, Blocked> {
        let mut visits: Vec<_> = visits.into_iter().map(|visit| (visit, None)).collect();
        let frozen = (self.env.table).waits(local, |waits| waits.freeze(self.to));
        let result = self.copy(&mut visits, local);
        let copies = || visits.iter().flat_map(|(_, inherited)| inherited);
        let has_changed = copies().any(|one| self.remove || one.mode != Mode::N);
        if result.is_ok() {
            let copied = copies().fold(Mode::N, |all, one| all.join(one.mode));
            self.env.table.waits(local, |waits| {
                if self.shows_waiters(waits) {
                    self.tell_waiters(waits, copied);
                }
            });
        }
        for (visit, inherited) in &mut visits {
            let Some(inherited) = inherited else { continue };
            visit.run(local, |held| match result {
                Ok(()) => inherited.confirm(
                    held,
                    self.map,
                    self.remove,
                    self.follows,
                    frozen.as_ref().map(Frozen::slot),
                ),
                Err(_) => inherited.take_back(held),
            });
        }
        if let Some(frozen) = frozen {
            (self.env.table).waits(local, |waits| waits.thaw(frozen));
        }
        result.map(|()| has_changed)
    }

    /// Plans and takes a copy for each cache that holds `from`, up to the first refusal.
    fn copy(
        &self,
        visits: &mut [(Visit<'_>, Option<Inherited>)],
        local: &mut Local,
    ) -> Result<(), Blocked> {
        for (visit, inherited) in &mut *visits {
            *inherited = visit.run(local, |held| {
                Inherited::plan(held, (self.from, self.to), self.map, self.remove)
            })?;
        }
        let changes = (visits.iter()).filter_map(|(_, inherited)| inherited.as_ref()?.change());
        if changes.clone().count() > 1 && !self.has_room_for(changes, local) {
            return Err(Refusal::Conflict.into());
        }
        for (visit, inherited) in visits {
            let Some(inherited) = inherited else { continue };
            visit.run(local, |held| inherited.take(held, self.to.key))?;
        }
        Ok(())
    }

    /// Whether the holders of `to` allow each of some changes in turn.
    fn has_room_for(&self, mut changes: impl Iterator<Item = Change>, local: &mut Local) -> bool {
        let sighting = (self.env.table).waits(local, |waits| waits.sight_of(self.to));
        let mut counts = sighting.map(|it| it.counts).unwrap_or_default();
        changes.all(|change| {
            let is_allowed = counts.others(change.from) & change.to.conflicts() == 0;
            counts.apply(change);
            is_allowed
        })
    }

    fn shows_waiters(&self, waits: &mut Waits<'_>) -> bool {
        // Pairs with the fence in `Table::begin_wait`: a waiter that is missed sees the copies.
        fence(SeqCst);
        !(waits.is_unawaited(self.from) && waits.is_unawaited(self.to)) || waits.table.has_strays()
    }

    /// Fails the requests whose range has changed. Those on `to` that conflict with a copy go too,
    /// since they would wait for a transaction that no deadlock search has looked at.
    fn tell_waiters(&self, waits: &mut Waits<'_>, copied: Mode) {
        let mut waiters = self.env.registry.waiters();
        if waiters.is_empty() {
            return;
        }
        let from = self.from.path();
        let to = self.to.path();
        waiters.retain(|(_, waiter)| {
            let is_at = |path: &Path| {
                waiter.spot.slot().is_some()
                    && &waiter.target.segments()[..waiter.depth] == path.segments()
            };
            let gap = waiter.asked.gap() != Gap::N;
            (waiter.target == from && (gap || is_at(&from)) && self.concerns(waiter.asked))
                || (self.remove && (is_at(&from) || (waiter.target == to && gap)))
                || (is_at(&to) && !waiter.to.compatible(copied))
        });
        waiters
            .iter()
            .for_each(|(_, waiter)| waiter.mail().misled = true);
        // From the back of each queue, so that none is granted only to give the lock up.
        waiters.sort_by_cached_key(|(_, waiter)| std::cmp::Reverse(waiter.rank()));
        for (_, waiter) in waiters {
            let resource = waiter.target.clone();
            waits.finish(&waiter, Error::GapChanged { resource });
        }
    }
}
