//! A table of one-byte keys whose store can be interrupted, and a transaction with an undo log.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::{Bound, RangeBounds};
use std::sync::Mutex;
use std::time::Duration;

use grainlock::range::{Isolation, Partitioning, Protocol, Store, Table, TableError};
use grainlock::{Error, LockManager, Segment, Transaction, TransactionOptions, Wait};

pub const PROTOCOLS: [Protocol; 3] = [
    Protocol::Speculative,
    Protocol::TableCover,
    Protocol::PartitionCover,
];
pub const LEVELS: [Isolation; 5] = [
    Isolation::Degree0,
    Isolation::ReadUncommitted,
    Isolation::ReadCommitted,
    Isolation::RepeatableRead,
    Isolation::Serializable,
];

pub type Outcome<T> = Result<T, TableError<Broken>>;
pub type Rows = Vec<(u8, u32)>;

#[derive(Debug, PartialEq)]
pub struct Broken;

thread_local! {
    static HOOK: RefCell<Option<Box<dyn FnMut()>>> = const { RefCell::new(None) };
    /// The store calls that succeed on this thread before one fails.
    pub static FAIL_AFTER: Cell<Option<usize>> = const { Cell::new(None) };
}

/// A point between two steps: around each store call, and each look at a key, which comes
/// before each lock on it.
pub fn step() {
    if let Some(mut hook) = HOOK.take() {
        hook();
        HOOK.set(Some(hook));
    }
}

/// Runs `work`, with `intruder` at its step number `at`. Returns `None` if it has fewer steps.
pub fn interrupt<T>(
    at: usize,
    intruder: impl FnOnce() + 'static,
    work: impl FnOnce() -> T,
) -> Option<T> {
    let steps = std::rc::Rc::new(Cell::new(0));
    let counter = steps.clone();
    let mut intruder = Some(intruder);
    HOOK.set(Some(Box::new(move || {
        if counter.replace(counter.get() + 1) == at {
            intruder.take().unwrap()();
        }
    })));
    let result = work();
    HOOK.take();
    (steps.get() > at).then_some(result)
}

#[derive(Clone, Copy, Debug)]
pub struct Key(pub u8);

impl AsRef<[u8]> for Key {
    fn as_ref(&self) -> &[u8] {
        step();
        std::slice::from_ref(&self.0)
    }
}

pub struct Map(pub Mutex<BTreeMap<u8, u32>>);

impl Map {
    fn call<T>(&self, work: impl FnOnce(&mut BTreeMap<u8, u32>) -> T) -> Result<T, Broken> {
        let left = FAIL_AFTER.get();
        FAIL_AFTER.set(left.and_then(|left| left.checked_sub(1)));
        if left == Some(0) {
            return Err(Broken);
        }
        step();
        let result = work(&mut self.0.lock().unwrap());
        step();
        Ok(result)
    }

    fn set(&self, key: u8, value: Option<u32>) -> Result<(), Broken> {
        self.call(|map| match value {
            Some(value) => _ = map.insert(key, value),
            None => _ = map.remove(&key),
        })
    }
}

impl Store for Map {
    type Key = Key;
    type Value = u32;
    type Error = Broken;

    fn read(
        &self,
        from: &[u8],
        to: Option<&[u8]>,
        limit: usize,
    ) -> Result<Vec<(Key, u32)>, Broken> {
        assert!(limit > 0 && to.is_none_or(|to| from < to));
        self.call(|map| {
            map.iter()
                .filter(|&(&key, _)| from <= &[key][..] && to.is_none_or(|to| &[key][..] < to))
                .take(limit)
                .map(|(&key, &value)| (Key(key), value))
                .collect()
        })
    }
}

pub struct Db {
    pub locks: LockManager,
    pub table: Table<Map>,
}

impl Db {
    /// Each key's value is ten times the key. `boundaries` count only under the partition cover.
    pub fn new(locks: &LockManager, protocol: Protocol, keys: &[u8], boundaries: &[u8]) -> Db {
        let map = Map(Mutex::default());
        let db = Db {
            locks: locks.clone(),
            table: Table::new(locks, locks.resource("t"), map, protocol).unwrap(),
        };
        db.load(keys);
        if protocol == Protocol::PartitionCover {
            assert_eq!(db.cut(boundaries), 0);
        }
        db
    }

    pub fn load(&self, keys: &[u8]) {
        *self.table.store().0.lock().unwrap() =
            keys.iter().map(|&key| (key, u32::from(key) * 10)).collect();
    }

    /// Repartitions without waiting, and returns how many boundaries were skipped.
    pub fn cut(&self, boundaries: &[u8]) -> usize {
        let fixed = Partitioning::fixed(boundaries.iter().map(|&key| [key]));
        self.table.repartition(&fixed, Wait::Never).unwrap().skipped
    }

    /// What the store has now, without locks.
    pub fn rows(&self, range: impl RangeBounds<u8>) -> Rows {
        let map = self.table.store().0.lock().unwrap();
        let rows = map.iter().map(|(&key, &value)| (key, value));
        rows.filter(|(key, _)| range.contains(key)).collect()
    }

    /// A transaction that fails where it would wait.
    pub fn begin(&self, level: Isolation) -> Txn<'_> {
        self.begin_waiting(level, Duration::ZERO)
    }

    pub fn begin_waiting(&self, level: Isolation, timeout: Duration) -> Txn<'_> {
        Txn {
            table: &self.table,
            locks: (self.locks).begin_with(TransactionOptions::new().timeout(timeout)),
            level,
            undo: Vec::new(),
        }
    }

    /// Whether somebody's locks stop every kind of write to `key`. It changes nothing.
    pub fn is_protected(&self, key: u8) -> bool {
        let mut probe = self.begin(Isolation::Serializable);
        let blocked = is_blocked(&probe.put(key, 0));
        probe.abort();
        blocked
    }

    /// All locks below the table, in key order: "S P20" for the partition that starts at 20,
    /// "S/S 25" for a key, and "N/S end" for the sentinel.
    pub fn held(&self) -> String {
        let partitions = self.table.partitions();
        let mut held: Vec<_> = (self.locks.snapshot().locks.iter())
            .filter_map(|lock| {
                let partition = partitions.iter().find(|(_, r)| r.path() == lock.resource);
                let (order, name) = match (lock.resource.segments(), partition) {
                    ([_], _) => return None,
                    (_, Some((start, _))) => {
                        let start = start.first().copied().unwrap_or(0);
                        ((start, 0), format!("P{start}"))
                    }
                    ([.., Segment::Bytes(key)], _) => ((key[0], 1), key[0].to_string()),
                    ([_, Segment::Int(0)], _) => ((u8::MAX, 2), "end".into()),
                    _ => ((u8::MAX, 3), format!("retired {}", lock.resource)),
                };
                Some((order, format!("{} {name}", lock.mode)))
            })
            .collect();
        held.sort();
        let held: Vec<_> = held.into_iter().map(|(_, text)| text).collect();
        held.join(", ")
    }
}

pub fn is_blocked<T>(outcome: &Outcome<T>) -> bool {
    match outcome {
        Ok(_) => false,
        Err(TableError::Lock(Error::Timeout { .. })) => true,
        Err(error) => panic!("{error:?}"),
    }
}

pub fn keys(range: impl RangeBounds<u8>) -> (Bound<Key>, Bound<Key>) {
    let key = |bound: Bound<&u8>| bound.map(|&key| Key(key));
    (key(range.start_bound()), key(range.end_bound()))
}

/// Dropping it commits.
pub struct Txn<'a> {
    table: &'a Table<Map>,
    pub locks: Transaction,
    level: Isolation,
    undo: Vec<(u8, Option<u32>)>,
}

impl Txn<'_> {
    pub fn get(&mut self, key: u8) -> Outcome<Option<u32>> {
        self.table.get(&mut self.locks, self.level, [key])
    }

    pub fn open(
        &mut self,
        range: impl RangeBounds<u8>,
        exclusive: bool,
        batch: usize,
    ) -> impl Iterator<Item = Outcome<(u8, u32)>> {
        let scan = match exclusive {
            true => (self.table).scan_for_update(&mut self.locks, self.level, keys(range)),
            false => self.table.scan(&mut self.locks, self.level, keys(range)),
        };
        (scan.batch(batch)).map(|record| record.map(|(key, value)| (key.0, value)))
    }

    pub fn scan(&mut self, range: impl RangeBounds<u8>) -> Outcome<Rows> {
        self.open(range, false, 3).collect()
    }

    pub fn scan_for_update(&mut self, range: impl RangeBounds<u8>) -> Outcome<Rows> {
        self.open(range, true, 3).collect()
    }

    pub fn update(&mut self, key: u8, value: u32) -> Outcome<bool> {
        let write = |map: &Map, _: &u32| map.set(key, Some(value));
        let old = (self.table).update(&mut self.locks, self.level, [key], write)?;
        Ok(self.log(key, old.map(Some)))
    }

    pub fn insert(&mut self, key: u8, value: u32) -> Outcome<bool> {
        let write = |map: &Map| map.set(key, Some(value));
        let added = (self.table).insert(&mut self.locks, self.level, [key], write)?;
        Ok(self.log(key, added.then_some(None)))
    }

    pub fn delete(&mut self, key: u8) -> Outcome<bool> {
        let write = |map: &Map| map.set(key, None);
        let old = (self.table).delete(&mut self.locks, self.level, [key], write)?;
        Ok(self.log(key, old.map(Some)))
    }

    pub fn put(&mut self, key: u8, value: u32) -> Outcome<bool> {
        Ok(self.update(key, value)? || self.insert(key, value)?)
    }

    fn log(&mut self, key: u8, old: Option<Option<u32>>) -> bool {
        if self.level != Isolation::Degree0 {
            self.undo.extend(old.map(|old| (key, old)));
        }
        old.is_some()
    }

    pub fn undo(&mut self) {
        while let Some((key, old)) = self.undo.pop() {
            self.table.store().set(key, old).unwrap();
        }
    }

    pub fn abort(mut self) {
        self.undo();
    }
}
