//! A table of one-byte keys whose store can be interrupted, and a transaction with an undo log.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::{Bound, RangeBounds};
use std::pin::{Pin, pin};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use futures_core::Stream;
use grainlock::range::{Filter, Isolation, Partitioning, Protocol, Scan, Store, Table, TableError};
use grainlock::{Error, LockManager, Resource, Segment, Transaction, TransactionOptions, Wait};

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
    /// The store's reads on this thread, and the records that they have returned.
    static READS: Cell<(usize, usize)> = const { Cell::new((0, 0)) };
}

/// The reads of the store that `work` makes, and the records that they return.
pub fn reads<T>(work: impl FnOnce() -> T) -> (usize, usize) {
    READS.set((0, 0));
    work();
    READS.get()
}

/// Runs a future on this thread.
pub fn block_on<F: Future>(future: F) -> F::Output {
    struct Unpark(std::thread::Thread);
    impl Wake for Unpark {
        fn wake(self: Arc<Self>) {
            self.0.unpark();
        }
    }
    let waker = Waker::from(Arc::new(Unpark(std::thread::current())));
    let mut future = pin!(future);
    loop {
        match future.as_mut().poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(output) => return output,
            Poll::Pending => std::thread::park(),
        }
    }
}

pub fn next_of<S: Stream + Unpin>(stream: &mut S) -> impl Future<Output = Option<S::Item>> {
    std::future::poll_fn(|context| Pin::new(&mut *stream).poll_next(context))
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
    let count = move || {
        if counter.replace(counter.get() + 1) == at {
            intruder.take().unwrap()();
        }
    };
    let result = at_each_step(count, work);
    (steps.get() > at).then_some(result)
}

/// Runs `work`, with `intruder` at each of its steps.
pub fn at_each_step<T>(intruder: impl FnMut() + 'static, work: impl FnOnce() -> T) -> T {
    HOOK.set(Some(Box::new(intruder)));
    let result = work();
    HOOK.take();
    result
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

    pub fn set(&self, key: u8, value: Option<u32>) -> Result<(), Broken> {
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
        self.read_filtered(from, to, limit, false, &|_, _| true)
            .unwrap()
    }

    fn read_rev(
        &self,
        from: &[u8],
        to: Option<&[u8]>,
        limit: usize,
    ) -> Option<Result<Vec<(Key, u32)>, Broken>> {
        self.read_filtered(from, to, limit, true, &|_, _| true)
    }

    fn read_filtered(
        &self,
        from: &[u8],
        to: Option<&[u8]>,
        limit: usize,
        backwards: bool,
        filter: &Filter<'_, Self>,
    ) -> Option<Result<Vec<(Key, u32)>, Broken>> {
        assert!(limit > 0 && to.is_none_or(|to| from < to));
        Some(self.call(|map| {
            let mut rows: Vec<_> = (map.iter())
                .filter(|&(&key, _)| from <= &[key][..] && to.is_none_or(|to| &[key][..] < to))
                .filter(|&(&key, value)| filter(&[key], value))
                .map(|(&key, &value)| (Key(key), value))
                .collect();
            if backwards {
                rows.reverse();
            }
            rows.truncate(limit);
            READS.set((READS.get().0 + 1, READS.get().1 + rows.len()));
            rows
        }))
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
            backwards: false,
            is_async: false,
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
    /// "S/S 25" for a key, and "IS/S end" for a sentinel.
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
                    ([parent @ .., Segment::Int(0)], _) => {
                        let is_it = |it: &(_, Resource)| it.1.path().segments() == parent;
                        let next = partitions.get(partitions.iter().position(is_it).unwrap() + 1);
                        ((next.map_or(u8::MAX, |it| it.0[0] - 1), 2), "end".into())
                    }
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
    pub backwards: bool,
    /// Whether it uses the async forms.
    pub is_async: bool,
    undo: Vec<(u8, Option<u32>)>,
}

macro_rules! call {
    ($txn:ident, $blocking:ident, $async:ident, $($argument:expr),*) => {
        match $txn.is_async {
            true => block_on($txn.table.$async(&mut $txn.locks, $txn.level, $($argument),*)),
            false => $txn.table.$blocking(&mut $txn.locks, $txn.level, $($argument),*),
        }
    };
}

impl Txn<'_> {
    pub fn get(&mut self, key: u8) -> Outcome<Option<u32>> {
        call!(self, get, get_async, [key])
    }

    pub fn get_for_update(&mut self, key: u8) -> Outcome<Option<u32>> {
        call!(self, get_for_update, get_for_update_async, [key])
    }

    pub fn cursor(&mut self, range: impl RangeBounds<u8>, exclusive: bool) -> Scan<'_, Map> {
        let open = match (self.backwards, exclusive) {
            (false, false) => Table::scan,
            (false, true) => Table::scan_for_update,
            (true, false) => Table::scan_rev,
            (true, true) => Table::scan_rev_for_update,
        };
        open(self.table, &mut self.locks, self.level, keys(range))
    }

    pub fn open(
        &mut self,
        range: impl RangeBounds<u8>,
        exclusive: bool,
        batch: usize,
    ) -> impl Iterator<Item = Outcome<(u8, u32)>> {
        let is_async = self.is_async;
        let scan = self.cursor(range, exclusive).batch(batch);
        let records: Box<dyn Iterator<Item = _>> = if is_async {
            let mut stream = scan.into_stream();
            Box::new(std::iter::from_fn(move || block_on(next_of(&mut stream))))
        } else {
            Box::new(scan)
        };
        records.map(|record| record.map(|(key, value)| (key.0, value)))
    }

    /// In ascending order, whichever way it scans.
    pub fn collect(
        &mut self,
        range: impl RangeBounds<u8>,
        exclusive: bool,
        batch: usize,
    ) -> Outcome<Rows> {
        let mut rows: Rows = self.open(range, exclusive, batch).collect::<Outcome<_>>()?;
        if self.backwards {
            rows.reverse();
        }
        Ok(rows)
    }

    pub fn scan(&mut self, range: impl RangeBounds<u8>) -> Outcome<Rows> {
        self.collect(range, false, 3)
    }

    pub fn scan_for_update(&mut self, range: impl RangeBounds<u8>) -> Outcome<Rows> {
        self.collect(range, true, 3)
    }

    pub fn update(&mut self, key: u8, value: u32) -> Outcome<bool> {
        let write = |map: &Map, _: &u32| map.set(key, Some(value));
        let old = call!(self, update, update_async, [key], write)?;
        Ok(self.log(key, old.map(Some)))
    }

    pub fn insert(&mut self, key: u8, value: u32) -> Outcome<bool> {
        let write = |map: &Map| map.set(key, Some(value));
        let added = call!(self, insert, insert_async, [key], write)?;
        Ok(self.log(key, added.then_some(None)))
    }

    pub fn delete(&mut self, key: u8) -> Outcome<bool> {
        let write = |map: &Map| map.set(key, None);
        let old = call!(self, delete, delete_async, [key], write)?;
        Ok(self.log(key, old.map(Some)))
    }

    pub fn put(&mut self, key: u8, value: u32) -> Outcome<bool> {
        let write = |map: &Map, _: Option<&u32>| map.set(key, Some(value));
        let old = call!(self, upsert, upsert_async, [key], write)?;
        Ok(self.log(key, Some(old)))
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
