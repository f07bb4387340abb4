//! Who holds and who waits.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use crate::cache::{Cache, Env, ROOT};
use crate::manager::LockManager;
use crate::mode::Mode;
use crate::path::{Path, Segment};
use crate::resource::{Lockable, Resource};
use crate::sync::Map;
use crate::table::{Identity, Node, Room, Spot, Waiter};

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

/// A request that waits. Two are equal whatever their [`waited`](Self::waited) is.
#[derive(Clone, Debug, Eq)]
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
    /// How long it has waited there.
    pub waited: Duration,
}

impl PartialEq for WaiterInfo {
    fn eq(&self, other: &WaiterInfo) -> bool {
        (self.transaction, &self.resource, self.mode, self.reason)
            == (other.transaction, &other.resource, other.mode, other.reason)
    }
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

impl LockManager {
    /// Lists the locks, covered ones too, and the waiters.
    ///
    /// It briefly holds up the resources that have waiters, and a transaction that keeps rearranging
    /// its locks. The waiters all waited at one instant, and only a wait that begins or ends during
    /// the call can be missing. The locks are read one transaction after another, so a lock that
    /// changes hands meanwhile can show under both holders or neither.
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
        let records = env.registry.waiters();
        let waiting: Vec<_> = env.table.with_waits(|waits| {
            waits.viewed(|waits| {
                let rank = |waiter: &Waiter| waits.is_waiting(waiter).then(|| waiter.rank());
                records
                    .iter()
                    .map(|(_, waiter)| &**waiter)
                    .map(rank)
                    .collect()
            })
        });
        for ((_, waiter), rank) in records.iter().zip(waiting) {
            let transaction = waiter.who.id;
            let resource = waiter.resource();
            let mode = waiter.to;
            if let Some(rank) = rank {
                let info = WaiterInfo {
                    transaction,
                    resource,
                    mode,
                    reason: reason(waiter),
                    waited: waiter.waited(),
                };
                waiters.push(((rank, waiter.who), info));
            } else if waiter.is_granted() {
                let info = LockInfo {
                    transaction,
                    resource,
                    mode,
                    published: true,
                };
                locks.push((waiter.who, info));
            }
        }
        env.registry
            .holding()
            .iter()
            .for_each(|cache| list(env, cache, &mut locks));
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
        let mut room = Room::default();
        let above = room.of(&above);
        if self.core().fault(above).is_some() {
            return 0;
        }
        let above = above.path();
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
        let mut path: Vec<_> = parent.0.upwards().collect();
        path.reverse();
        let mut keys = Vec::new();
        for cache in env.registry.holding() {
            // Entries may change as they are read, so these are only the positions worth keeping.
            let mut parents = BTreeSet::from([ROOT]);
            let (_, records) = cache.read_keys(env, |at, record| {
                if !parents.contains(&record.parent) {
                    return false;
                }
                let is_on_path = path.iter().any(|node| node.hash == record.hash);
                parents.extend(is_on_path.then_some(at));
                is_on_path || record.parent != ROOT
            });
            let child = |above, node: &&Node| {
                records
                    .iter()
                    .find(|record| record.1.parent == above && record.2 == node.key)
                    .map(|record| record.0)
            };
            let found = path.iter().try_fold(ROOT, child);
            keys.extend(
                records
                    .iter()
                    .filter(|record| Some(record.1.parent) == found)
                    .map(|record| Segment::new(record.2.raw())),
            );
        }
        keys.sort_unstable();
        keys.dedup();
        keys
    }
}

/// Adds a transaction's locks. One whose hash is not that of its path was read while it, or an
/// ancestor, was being replaced. It began after the snapshot did or ended before, and is left out.
fn list(env: &Env, cache: &Cache, locks: &mut Vec<(Identity, LockInfo)>) {
    let (who, records) = cache.read_keys(env, |_, _| true);
    let mut parents = Map::from_iter([(ROOT, (Path(Arc::new([])), 0))]);
    for (at, record, key) in records {
        let is_parent =
            |parent: &&(Path, u32)| env.table.hashing().of(parent.1, key.raw()) == record.hash;
        let Some((above, _)) = parents.get(&record.parent).filter(is_parent) else {
            continue;
        };
        let resource = Path(
            above
                .segments()
                .iter()
                .cloned()
                .chain([Segment::new(key.raw())])
                .collect(),
        );
        parents.insert(at, (resource.clone(), record.hash));
        let lock = LockInfo {
            transaction: who.id,
            resource,
            mode: record.entry.mode(),
            published: !record.entry.form().is_note(),
        };
        locks.push((who, lock));
    }
}

fn reason(waiter: &Waiter) -> WaitReason {
    match waiter.spot {
        Spot::Queue(_) => WaitReason::Lock,
        Spot::MetaLock(_) => WaitReason::MetaLock,
        Spot::Budget => WaitReason::Budget,
    }
}
