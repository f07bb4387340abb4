//! Who holds and who waits.

use std::sync::Arc;

use crate::cache::{Cache, Waiter};
use crate::manager::LockManager;
use crate::mode::Mode;
use crate::path::{Path, Segment};
use crate::resource::{Lockable, Resource};
use crate::table::{Address, Name, NodeId, Outcome, Spot};

/// The locks and waits of a manager. See [`LockManager::snapshot`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Snapshot {
    /// The held locks, by resource and then by transaction id.
    pub locks: Vec<LockInfo>,
    /// The waiting requests, by resource and then in queue order.
    pub waiters: Vec<WaiterInfo>,
}

/// One transaction's lock on one resource.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LockInfo {
    /// The holder's id.
    pub transaction: u64,
    /// What is locked.
    pub resource: Path,
    /// The mode held.
    pub mode: Mode,
    /// False if it is only noted in the holder's cache, under a cover or a coarse lock.
    pub published: bool,
}

/// A request that waits.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct WaiterInfo {
    /// The waiter's id.
    pub transaction: u64,
    /// Where it waits. This may be an ancestor of what it asked for.
    pub resource: Path,
    /// The mode that it will hold there.
    pub mode: Mode,
    /// What it waits for.
    pub reason: WaitReason,
}

/// What a request waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum WaitReason {
    /// Conflicting holders or earlier waiters.
    Lock,
    /// Room in the lock budget.
    Budget,
    /// The end of a meta-lock, with which adaptive escalation keeps newcomers out of a file.
    MetaLock,
}

/// A transaction that had begun at some moment.
pub(crate) struct Running(Arc<Cache>, u64);

impl Running {
    pub(crate) fn is_over(&self) -> bool {
        self.0.identity().serial != self.1
    }
}

impl LockManager {
    /// Lists the locks, covered ones too, and the waiters.
    ///
    /// No running transaction is stopped for this. The waiters are those of one instant, but the
    /// locks are read one transaction after another, so a lock that changes hands meanwhile can
    /// show under both holders or neither.
    ///
    /// ```
    /// use grainlock::{LockManager, Mode};
    ///
    /// let locks = LockManager::new();
    /// let mut txn = locks.begin();
    /// txn.lock(locks.resource("table").key(7), Mode::S)?;
    /// let held: Vec<_> = locks.snapshot().locks.iter().map(|lock| format!("{} {}", lock.mode, lock.resource)).collect();
    /// assert_eq!(held, ["IS table", "S table/7"]);
    /// # Ok::<(), grainlock::Error>(())
    /// ```
    pub fn snapshot(&self) -> Snapshot {
        let env = &self.core().env;
        let mut locks = Vec::new();
        let mut waiters = Vec::new();
        env.table.with_latch(|latched| {
            for waiter in latched.waiters.values() {
                let transaction = waiter.who.id;
                let resource = waiter.resource();
                let mode = waiter.wants().1;
                match waiter.outcome {
                    None => waiters.push((
                        (waiter.rank(), waiter.who),
                        WaiterInfo {
                            transaction,
                            resource,
                            mode,
                            reason: reason(waiter),
                        },
                    )),
                    Some(Outcome::Granted) => locks.push((
                        waiter.who,
                        LockInfo {
                            transaction,
                            resource,
                            mode,
                            published: true,
                        },
                    )),
                    Some(_) => {}
                }
            }
        });
        // A lock under a node that is made after this began after the snapshot did, and is left out.
        let nodes = env.nodes.all();
        let mut buffer = Vec::new();
        for cache in env.registry.holding() {
            let (who, held) = cache.read(env, |entry, slot| {
                let Name { parent, key } = slot.name(&mut buffer);
                let parent = if parent == NodeId::ROOT {
                    None
                } else {
                    Some(nodes.get(&parent)?)
                };
                Some((
                    Address {
                        nodes: &env.nodes,
                        parent,
                        key,
                        node: None,
                    }
                    .path(),
                    entry.mode(),
                    !entry.form().is_note(),
                ))
            });
            locks.extend(held.into_iter().map(|(resource, mode, published)| {
                (
                    who,
                    LockInfo {
                        transaction: who.id,
                        resource,
                        mode,
                        published,
                    },
                )
            }));
        }
        // The sort is stable, so a grant that is not yet in its log prevails over the log's entry.
        locks.sort_by(|(a, first), (b, second)| {
            (&first.resource, a.id, a).cmp(&(&second.resource, b.id, b))
        });
        locks.dedup_by(|(a, first), (b, second)| a == b && first.resource == second.resource);
        waiters.sort_by(|(a, first), (b, second)| (&first.resource, a).cmp(&(&second.resource, b)));
        Snapshot {
            locks: locks.into_iter().map(|(_, lock)| lock).collect(),
            waiters: waiters.into_iter().map(|(_, waiter)| waiter).collect(),
        }
    }

    /// How many (transaction, resource) locks are in the shared table strictly below a resource.
    /// It costs a [`snapshot`](Self::snapshot).
    pub fn published(&self, above: impl Lockable) -> usize {
        if self.core().check(above.address()).is_err() {
            return 0;
        }
        let above = above.address().path();
        let is_below =
            |path: &Path| *path != above && path.segments().starts_with(above.segments());
        self.snapshot()
            .locks
            .iter()
            .filter(|lock| lock.published && is_below(&lock.resource))
            .count()
    }

    /// The keys of the children on which any transaction has a lock or a note, in order.
    pub(crate) fn locked_children(&self, parent: &Resource) -> Vec<Segment> {
        let env = &self.core().env;
        let mut keys = Vec::new();
        let mut buffer = Vec::new();
        for cache in env.registry.holding() {
            keys.extend(
                cache
                    .read(env, |_, slot| {
                        (slot.parent() == parent.0.id())
                            .then(|| Segment::new(slot.name(&mut buffer).key))
                    })
                    .1,
            );
        }
        keys.sort_unstable();
        keys.dedup();
        keys
    }

    /// The transactions that have begun and not ended.
    pub(crate) fn running(&self) -> Vec<Running> {
        let caches = self.core().env.registry.select(|_| true);
        caches
            .into_iter()
            .map(|cache| (cache.identity().serial, cache))
            .filter(|(serial, _)| serial % 2 == 1)
            .map(|(serial, cache)| Running(cache, serial))
            .collect()
    }
}

fn reason(waiter: &Waiter) -> WaitReason {
    match waiter.spot {
        Spot::Queue { .. } => WaitReason::Lock,
        Spot::MetaLock { .. } => WaitReason::MetaLock,
        Spot::Budget => WaitReason::Budget,
    }
}
