//! One serializable scan on the real lock manager, against a virtual clock.
//!
//! The clock advances by one unit for each lock that the manager counts, and by the read time for
//! each record that the store returns. The locked part of the table is read from the manager's
//! snapshot at the store's calls, and integrated over that clock.

use std::cell::{OnceCell, RefCell};
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::convert::Infallible;
use std::rc::{Rc, Weak};
use std::sync::RwLock;
use std::time::Duration;

use anyhow::{Result, ensure};
use grainlock::range::{Filter, Isolation, Partitioning, Protocol, Store, Table};
use grainlock::{Gap, LockManager, Mode, Path, TransactionOptions, Wait};

use super::{Method, Setting};

type Key = [u8; 8];

/// Records are this far apart, so that partitions can be narrower and records can move.
const SPACING: u64 = 1024;
/// The first record's key, with room for boundaries below it.
const ORIGIN: u64 = 1 << 40;
/// About how many snapshots a scan takes at most.
const SNAPSHOTS: u64 = 256;

pub(super) struct Trial {
    pub locks: u64,
    pub reads: u64,
    pub overhead: f64,
    pub loss: f64,
}

struct Metered {
    map: RwLock<BTreeMap<Key, ()>>,
    locks: LockManager,
    setting: Setting,
    meter: RefCell<Meter>,
    /// The table, if a writer is to finish there during each of the scan's reads.
    busy: OnceCell<Weak<Table<Metered>>>,
}

#[derive(Default)]
struct Meter {
    /// The records under each resource that has some, the table included.
    weights: HashMap<Path, u64>,
    /// Records that a writer moves just after they are first seen, which fails a certification.
    restless: BTreeSet<Key>,
    is_running: bool,
    earlier_locks: u64,
    calls: u64,
    reads: u64,
    /// The time and the locked fraction at the last snapshot.
    last: (f64, f64),
    area: f64,
}

impl Metered {
    /// Without the lock on the table itself, which the paper leaves out too.
    fn locks_taken(&self, meter: &Meter) -> u64 {
        (self.locks.stats().locks - meter.earlier_locks).saturating_sub(1)
    }

    fn observe(&self, meter: &mut Meter) {
        let mut covered: Option<Path> = None;
        let mut locked = 0;
        // The snapshot lists each resource just before those below it.
        for lock in self.locks.snapshot().locks {
            let path = lock.resource.segments();
            let is_counted =
                (covered.as_ref()).is_some_and(|above| path.starts_with(above.segments()));
            if lock.mode.includes(Mode::S) && !is_counted {
                locked += meter.weights.get(&lock.resource).unwrap_or(&1);
                covered = Some(lock.resource);
            }
        }
        let now = self.locks_taken(meter) as f64 + meter.reads as f64 * self.setting.read_time;
        let fraction = locked as f64 / self.setting.table_records() as f64;
        meter.area += (now - meter.last.0) * (fraction + meter.last.1) / 2.0;
        meter.last = (now, fraction);
    }
}

impl Store for Metered {
    type Key = Key;
    type Value = ();
    type Error = Infallible;

    fn read(
        &self,
        from: &[u8],
        to: Option<&[u8]>,
        limit: usize,
    ) -> Result<Vec<(Key, ())>, Infallible> {
        Ok(self.count(Store::read(&self.map, from, to, limit)?))
    }

    fn read_filtered(
        &self,
        from: &[u8],
        to: Option<&[u8]>,
        limit: usize,
        backwards: bool,
        filter: &Filter<'_, Self>,
    ) -> Option<Result<Vec<(Key, ())>, Infallible>> {
        let records = self.map.read_filtered(from, to, limit, backwards, filter)?;
        Some(records.map(|records| self.count(records)))
    }
}

impl Metered {
    /// Accounts for one read, and lets the writer follow it.
    fn count(&self, records: Vec<(Key, ())>) -> Vec<(Key, ())> {
        // A read that finds it borrowed is the writer's.
        let Some(mut meter) = (self.meter.try_borrow_mut().ok()).filter(|it| it.is_running) else {
            return records;
        };
        // A call that finds nothing ends a partition or the range, where covers change hands.
        let interval = self.setting.records.div_ceil(SNAPSHOTS);
        if meter.calls.is_multiple_of(interval) || records.is_empty() {
            self.observe(&mut meter);
        }
        meter.calls += 1;
        meter.reads += records.len() as u64;
        if let Some(table) = self.busy.get().and_then(Weak::upgrade) {
            let before = self.locks.stats().locks;
            let restless = records
                .last()
                .filter(|(key, ())| meter.restless.remove(key));
            let written = self.write(&table, restless.map(|(key, ())| *key));
            written.expect("the scan has yet to lock what the writer needs");
            meter.earlier_locks += self.locks.stats().locks - before;
        }
        records
    }

    /// Commits a transaction that may move a record. It asks to update a key on each side of the range,
    /// so that the scan must read again, as it always does in the paper.
    fn write(&self, table: &Table<Metered>, restless: Option<Key>) -> Result<()> {
        let txn = &mut (self.locks).begin_with(TransactionOptions::new().timeout(Duration::ZERO));
        let level = Isolation::Serializable;
        let map = || self.map.write().unwrap_or_else(|error| error.into_inner());
        for key in [[0; 8], [u8::MAX; 8]] {
            table.update(txn, level, key, |_, ()| Ok(()))?;
        }
        if let Some(old) = restless {
            let new = (u64::from_be_bytes(old) + 1).to_be_bytes();
            table.delete(txn, level, old, |_| Ok(_ = map().remove(&old)))?;
            table.insert(txn, level, new, |_| Ok(_ = map().insert(new, ())))?;
        }
        Ok(())
    }
}

/// Scans the middle of a table of evenly spaced records, one record to a call as in the paper.
pub(super) fn run(setting: Setting, method: Method) -> Result<Trial> {
    let total = setting.table_records();
    let key = |record| ORIGIN + record * SPACING;
    let first = (total - setting.records) / 2;
    let from = key(first);
    let to = key(first + setting.records);
    let locks = LockManager::new();
    let store = Metered {
        map: RwLock::new(
            (0..total)
                .map(|record| (key(record).to_be_bytes(), ()))
                .collect(),
        ),
        locks: locks.clone(),
        setting,
        meter: RefCell::default(),
        busy: OnceCell::new(),
    };
    let (protocol, level) = match method {
        Method::Key => (Protocol::Speculative, Isolation::ReadUncommitted),
        Method::Speculative => (Protocol::Speculative, Isolation::Serializable),
        Method::Table => (Protocol::TableCover, Isolation::Serializable),
        Method::Partition => (Protocol::PartitionCover, Isolation::Serializable),
    };
    let resource = locks.resource("table");
    let table = Rc::new(Table::new(&locks, resource.clone(), store, protocol)?);
    let store = table.store();
    let mut meter = Meter::default();
    meter.weights.insert(resource.path(), total);

    if method == Method::Partition {
        // The range has half of each boundary partition, which is the paper's average case.
        let (width, start) = match setting.partitions {
            1 => (2 * (to - from), from - (to - from) / 2),
            count => (
                (to - from) / (count - 1),
                from - (to - from) / (count - 1) / 2,
            ),
        };
        let cuts: Vec<_> = (0..=setting.partitions)
            .map(|at| start + at * width)
            .collect();
        let fixed = Partitioning::fixed(cuts.iter().map(|cut| cut.to_be_bytes()));
        table.repartition(&fixed, Wait::Never)?;
        let before = |cut: u64| cut.saturating_sub(ORIGIN).div_ceil(SPACING).min(total);
        for ((_, partition), ends) in table.partitions()[1..].iter().zip(cuts.windows(2)) {
            (meter.weights).insert(partition.path(), before(ends[1]) - before(ends[0]));
        }
    }
    if method == Method::Speculative && setting.has_writers {
        store.busy.get_or_init(|| Rc::downgrade(&table));
        let failures = |records| (records as f64 * (setting.visits - 1.0)).round() as u64;
        meter.restless = (0..setting.records)
            .filter(|&at| failures(at + 1) > failures(at))
            .map(|at| key(first + at).to_be_bytes())
            .collect();
    }
    (meter.is_running, meter.earlier_locks) = (true, locks.stats().locks);
    store.meter.replace(meter);

    // Key locking is not possible over a store. It is played by locking what a dirty scan finds.
    let mut scanner = locks.begin();
    let mut locker = locks.begin();
    let mut found = 0;
    for record in table
        .scan(&mut scanner, level, from.to_be_bytes()..to.to_be_bytes())
        .batch(1)
        .matching(move |key, ()| {
            let key = Key::try_from(key).map_or(0, u64::from_be_bytes);
            ((key - from) / SPACING).is_multiple_of(setting.rarity)
        })
    {
        let key = record?.0;
        found += 1;
        if method == Method::Key {
            locker.lock(resource.key(key), Mode::S.with_gap(Gap::S))?;
        }
    }
    if method == Method::Key {
        let next =
            (store.read(&to.to_be_bytes(), None, 1)?.pop()).map_or([0xff; 8], |(key, ())| key);
        locker.lock(resource.key(next), Mode::N.with_gap(Gap::S))?;
    }
    ensure!(
        found == setting.records.div_ceil(setting.rarity),
        "a scan found {found} of {} records",
        setting.records
    );

    let meter: &mut Meter = &mut store.meter.borrow_mut();
    store.observe(meter);
    let (overhead, fraction) = meter.last;
    Ok(Trial {
        locks: store.locks_taken(meter),
        reads: meter.reads,
        overhead,
        loss: meter.area + fraction * setting.rest_time,
    })
}
