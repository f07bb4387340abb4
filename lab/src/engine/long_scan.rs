//! The locking time of one long scan, under partition locks and under key locks.
//!
//! Whole transactions are timed, from `begin` to release, over a store that computes its records
//! and so costs next to nothing. The same scan without locks is timed in turn and subtracted.

use std::convert::Infallible;
use std::hint::black_box;
use std::time::Instant;

use anyhow::{Result, ensure};
use grainlock::range::{Isolation, Partitioning, Protocol, Store, Table};
use grainlock::{Gap, LockManager, Mode, Wait};

use super::locking::PARTITION_RECORDS;

pub(super) const RECORDS: u64 = 10_000;
const TABLE_RECORDS: u64 = 10 * RECORDS;

/// A record for every number below `TABLE_RECORDS`.
struct Numbers;

/// The least number whose key is not below `bound`.
fn number_from(bound: &[u8]) -> u64 {
    let digits = std::array::from_fn(|at| bound.get(at).copied().unwrap_or(0));
    u64::from_be_bytes(digits).saturating_add(u64::from(bound.len() > 8))
}

impl Store for Numbers {
    type Key = [u8; 8];
    type Value = ();
    type Error = Infallible;

    fn read(
        &self,
        from: &[u8],
        to: Option<&[u8]>,
        limit: usize,
    ) -> Result<Vec<([u8; 8], ())>, Infallible> {
        let end = to.map_or(u64::MAX, number_from).min(TABLE_RECORDS);
        let numbers = (number_from(from)..end).take(limit);
        Ok(numbers.map(|number| (number.to_be_bytes(), ())).collect())
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Way {
    Unlocked,
    /// What an engine with its own index does: one lock for each key, with no protocol around it.
    Keys,
    Partitions,
}

/// One way of locking a scan.
pub(super) struct Cost {
    /// The median, less that of the scan without locks.
    pub nanoseconds: f64,
    /// The mean.
    pub locks: f64,
}

/// The costs under key locks and under partition locks, over `rounds` random ranges.
pub(super) fn measure(rounds: usize, random: &mut fastrand::Rng) -> Result<[Cost; 2]> {
    let locks = LockManager::new();
    let index = locks.resource("db").child("index");
    let resource = locks.resource("db").child("table");
    let table = Table::new(&locks, resource, Numbers, Protocol::PartitionCover)?;
    table.repartition(&Partitioning::by_data(PARTITION_RECORDS), Wait::Never)?;

    let scan = |way, first: u64| {
        let mut scanner = locks.begin();
        let mut locker = locks.begin();
        let level = match way {
            Way::Partitions => Isolation::Serializable,
            _ => Isolation::ReadUncommitted,
        };
        let end = (first + RECORDS).to_be_bytes();
        let mut count = 0;
        for record in table
            .scan(&mut scanner, level, first.to_be_bytes()..end)
            .batch(256)
        {
            let key = black_box(record?.0);
            count += 1;
            if way == Way::Keys {
                locker.lock(index.key(key), Mode::S.with_gap(Gap::S))?;
            }
        }
        if way == Way::Keys {
            locker.lock(index.key(end), Mode::N.with_gap(Gap::S))?;
        }
        ensure!(count == RECORDS, "a scan found {count} records");
        Ok(())
    };
    let (mut times, mut counts): ([Vec<f64>; 3], [u64; 3]) = Default::default();
    for _ in 0..rounds {
        let first = random.u64(..TABLE_RECORDS - RECORDS);
        let warm_up = random.u64(..TABLE_RECORDS - RECORDS);
        for way in [Way::Unlocked, Way::Keys, Way::Partitions] {
            // So that no way pays for the state that the one before left.
            scan(way, warm_up)?;
            let before = locks.stats().locks;
            let start = Instant::now();
            scan(way, first)?;
            times[way as usize].push(start.elapsed().as_nanos() as f64);
            counts[way as usize] += locks.stats().locks - before;
        }
    }
    let medians = times.map(|mut times| {
        times.sort_by(f64::total_cmp);
        times[times.len() / 2]
    });
    Ok([Way::Keys, Way::Partitions].map(|way| Cost {
        nanoseconds: medians[way as usize] - medians[Way::Unlocked as usize],
        locks: counts[way as usize] as f64 / rounds as f64,
    }))
}
