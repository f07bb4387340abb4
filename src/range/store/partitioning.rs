//! Choosing a table's partitions, and changing them while transactions run.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use super::data::{Outcome, Store, TableError, read};
use super::layout::Partition;
use super::span::Span;
use super::table::Table;
use crate::config::{TransactionOptions, Wait};
use crate::error::{Error, Result};
use crate::resource::Resource;
use crate::transaction::Allowance;

/// Halving stops at this many bits of key, since keys may share a prefix of any length.
const DEEPEST_HALVING: usize = 512;

/// Where a table's partitions are to meet. See [`Table::repartition`].
///
/// A scan of `n` records takes the fewest locks when a partition has about `√n` of them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Partitioning(Scheme);

#[derive(Clone, Debug, PartialEq, Eq)]
enum Scheme {
    Fixed(Vec<Vec<u8>>),
    Space(usize),
    Data(usize),
    Invalid(&'static str),
}

impl Partitioning {
    /// A partition starts at each of these keys, in any order, and one at the empty key.
    pub fn fixed(boundaries: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Partitioning {
        let boundaries = boundaries.into_iter().map(|key| key.as_ref().to_vec());
        Partitioning(Scheme::Fixed(boundaries.collect()))
    }

    /// Space-dependent: the key space is halved until no part has more than `records`, and two
    /// halves that together have no more are merged. Parts that have not outgrown that stay as
    /// they are. Only the first 64 bytes of the keys are told apart.
    pub fn by_space(records: usize) -> Partitioning {
        Partitioning::counted(records, Scheme::Space(records))
    }

    /// Data-dependent: a partition starts at every `records`-th key now in the store.
    pub fn by_data(records: usize) -> Partitioning {
        Partitioning::counted(records, Scheme::Data(records))
    }

    /// Data-dependent, without reading the store: up to `partitions` of about equal weight. Each
    /// bucket is its first key and its number of records, in any order. Buckets are not divided.
    pub fn from_histogram(
        buckets: impl IntoIterator<Item = (impl AsRef<[u8]>, u64)>,
        partitions: usize,
    ) -> Partitioning {
        let mut buckets: Vec<_> = (buckets.into_iter())
            .map(|(start, count)| (start.as_ref().to_vec(), u128::from(count)))
            .filter(|&(_, count)| count > 0)
            .collect();
        buckets.sort_unstable();
        let total: u128 = buckets.iter().map(|(_, count)| count).sum();
        let shares = (partitions as u128).min(u128::MAX / (2 * total).max(1));
        let mut boundaries = Vec::new();
        let mut before = 0;
        let mut previous = None;
        for (start, count) in buckets {
            // A bucket goes to the partition in whose share of the records its middle lies.
            let share = (2 * before + count) * shares / (2 * total);
            if previous.replace(share).is_some_and(|last| last != share) {
                boundaries.push(start);
            }
            before += count;
        }
        Partitioning::counted(partitions, Scheme::Fixed(boundaries))
    }

    fn counted(count: usize, scheme: Scheme) -> Partitioning {
        Partitioning(match count {
            0 => Scheme::Invalid("a partitioning needs a count of at least 1"),
            _ => scheme,
        })
    }

    /// The boundaries in order, without the empty key. It takes no locks, since any are correct.
    fn boundaries<S: Store>(&self, store: &S) -> Outcome<Vec<Vec<u8>>, S> {
        let mut boundaries = Vec::new();
        match self.0 {
            Scheme::Invalid(reason) => return Err(TableError::invalid(reason)),
            Scheme::Fixed(ref fixed) => boundaries.clone_from(fixed),
            Scheme::Space(most) => {
                let mut parts = vec![(Vec::new(), None, 0)];
                while let Some((start, end, bits)) = parts.pop() {
                    let span = Span {
                        from: &start,
                        to: end.as_deref(),
                    };
                    if bits < DEEPEST_HALVING
                        && read(store, span, false, most.saturating_add(1))?.len() > most
                    {
                        let mut middle = start.clone();
                        middle.resize(bits / 8 + 1, 0);
                        middle[bits / 8] |= 0x80 >> (bits % 8);
                        boundaries.push(middle.clone());
                        parts.push((start, Some(middle.clone()), bits + 1));
                        parts.push((middle, end, bits + 1));
                    }
                }
            }
            Scheme::Data(each) => loop {
                let start: &[u8] = boundaries.last().map_or(&[], Vec::as_slice);
                let records = read(
                    store,
                    Span {
                        from: start,
                        to: None,
                    },
                    false,
                    each.saturating_add(1),
                )?;
                match records.get(each).map(|(key, _)| key.as_ref()) {
                    Some(key) if key > start => boundaries.push(key.to_vec()),
                    _ => break,
                }
            },
        }
        boundaries.retain(|key| !key.is_empty());
        boundaries.sort_unstable();
        boundaries.dedup();
        Ok(boundaries)
    }
}

/// What [`Table::repartition`] did, counted in boundaries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Repartitioned {
    /// Boundaries added.
    pub splits: usize,
    /// Boundaries removed.
    pub merges: usize,
    /// Boundaries not added or removed, because their partitions were in use.
    pub skipped: usize,
}

impl<S: Store> Table<S> {
    /// Splits and merges partitions towards `partitioning`, while transactions run.
    ///
    /// A partition changes only while nobody holds a lock in it, so no protection is lost. Each
    /// change waits for that as `wait` says, in the partition's queue and as the youngest of all
    /// transactions, and is skipped if the wait fails. [`Wait::For`] bounds a whole change, and a
    /// default timeout its wait for each partition. Call it again, from a maintenance thread
    /// for instance, to finish or to follow the data. A thread with an open transaction in this
    /// table would wait for itself, unseen by deadlock detection, so it must bound the wait. A
    /// [`Victim`](crate::Victim) other than `Youngest` can fail another transaction for a change's sake.
    ///
    /// # Errors
    /// The store's, and [`Error::Misuse`] for a count of 0 or a protocol other than
    /// [`PartitionCover`](super::Protocol::PartitionCover). Nothing has changed then.
    ///
    /// ```
    /// use std::collections::BTreeMap;
    /// use std::sync::RwLock;
    ///
    /// use grainlock::range::{Isolation, Partitioning, Protocol, Table};
    /// use grainlock::{LockManager, Wait};
    ///
    /// let locks = LockManager::new();
    /// let map: BTreeMap<_, _> = (0..10_000u64).map(|n| (n.to_be_bytes(), n)).collect();
    /// let table = Table::new(&locks, locks.resource("t"), RwLock::new(map), Protocol::PartitionCover)?;
    /// assert_eq!(table.repartition(&Partitioning::by_data(100), Wait::Never)?.splits, 99);
    ///
    /// let mut txn = locks.begin();
    /// assert_eq!(table.scan(&mut txn, Isolation::Serializable, ..).count(), 10_000);
    /// assert_eq!(txn.lock_count(), 101); // the partitions and the table
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn repartition(
        &self,
        partitioning: &Partitioning,
        wait: Wait,
    ) -> Result<Repartitioned, TableError<S::Error>> {
        let work = pin!(self.repartition_by(partitioning, wait, true));
        match work.poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(done) => done,
            Poll::Pending => unreachable!("its waits block"),
        }
    }

    /// As [`repartition`](Self::repartition), but suspends the task.
    ///
    /// # Cancel safety
    /// Dropping the future keeps the changes made so far, and each is whole.
    ///
    /// # Errors
    /// As `repartition`.
    pub async fn repartition_async(
        &self,
        partitioning: &Partitioning,
        wait: Wait,
    ) -> Result<Repartitioned, TableError<S::Error>> {
        self.repartition_by(partitioning, wait, false).await
    }

    async fn repartition_by(
        &self,
        partitioning: &Partitioning,
        wait: Wait,
        blocks: bool,
    ) -> Outcome<Repartitioned, S> {
        if !self.layout.is_partitioned {
            return Err(TableError::invalid(
                "only a table with the partition cover protocol has partitions",
            ));
        }
        let wanted = partitioning.boundaries(&self.store)?;
        let mut done = Repartitioned::default();
        for old in self.layout.partitions().chunks(1) {
            let later = &wanted[wanted.partition_point(|key| *key <= old[0].start)..];
            let cuts = &later[..later.partition_point(|key| old[0].has_inside(key))];
            if !cuts.is_empty() {
                match self.replace(old, cuts, wait, blocks).await? {
                    true => done.splits += cuts.len(),
                    false => done.skipped += cuts.len(),
                }
            }
        }
        // A partition that could not be split is not made larger still.
        let is_whole = |partition: &Partition| {
            let next = wanted.partition_point(|key| *key <= partition.start);
            wanted
                .get(next)
                .is_none_or(|key| !partition.has_inside(key))
        };
        let partitions = self.layout.partitions();
        for run in partitions.chunk_by(|_, next| wanted.binary_search(&next.start).is_err()) {
            done.skipped += run.len() - 1;
            for old in run.chunk_by(|left, right| is_whole(left) && is_whole(right)) {
                if old.len() > 1 && self.replace(old, &[], wait, blocks).await? {
                    done.merges += old.len() - 1;
                    done.skipped -= old.len() - 1;
                }
            }
        }
        Ok(done)
    }

    /// The first key and the resource of each partition, in order. A table without partitions has
    /// one entry, for itself.
    pub fn partitions(&self) -> Vec<(Vec<u8>, Resource)> {
        (self.layout.partitions().iter())
            .map(|partition| (partition.start.clone(), partition.resource.clone()))
            .collect()
    }

    /// Makes one change in a system transaction (R5). Returns false if the partitions are in use.
    async fn replace(
        &self,
        old: &[Arc<Partition>],
        cuts: &[Vec<u8>],
        wait: Wait,
        blocks: bool,
    ) -> Result<bool> {
        let options = TransactionOptions::new().age(u64::MAX).priority(i32::MIN);
        let mut system = self.locks.begin_with(options).into_system();
        let time = Allowance::new(wait);
        for partition in old {
            match system.seize(&partition.resource, time.left(), blocks).await {
                Ok(()) if partition.is_current() => {}
                Err(error @ Error::Misuse { .. }) => return Err(error),
                _ => return Ok(false),
            }
        }
        self.layout.replace(old, cuts);
        Ok(true)
    }
}
