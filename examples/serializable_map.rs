//! A `BTreeMap` made into a serializable store, with undo and retry on deadlock.
//!
//! Four threads book seats in a row that may hold ten bookings. Each counts the bookings with a
//! scan and then inserts its own, which overbooks the row unless phantoms are prevented.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::ops::Range;
use std::sync::RwLock;

use grainlock::range::{Isolation::Serializable, Protocol, Table, TableError};
use grainlock::{LockManager, Transaction, TransactionOptions};

type Map = RwLock<BTreeMap<Vec<u8>, u32>>;
type Result<T> = std::result::Result<T, TableError<Infallible>>;

struct Db {
    locks: LockManager,
    table: Table<Map>,
}

/// Dropping it undoes whatever is in `undo`, and only then releases the locks.
struct Txn<'a> {
    table: &'a Table<Map>,
    locks: Transaction,
    undo: Vec<(Vec<u8>, Option<u32>)>,
}

fn set(map: &Map, key: &[u8], value: Option<u32>) -> std::result::Result<(), Infallible> {
    let mut map = map.write().expect("no writer panics");
    match value {
        Some(value) => map.insert(key.to_vec(), value),
        None => map.remove(key),
    };
    Ok(())
}

impl Db {
    /// Runs `work` as a transaction, again if it is chosen as a deadlock's victim.
    fn transact<T>(&self, work: impl Fn(&mut Txn<'_>) -> Result<T>) -> Result<T> {
        let mut options = TransactionOptions::new();
        loop {
            let mut txn = Txn {
                table: &self.table,
                locks: self.locks.begin_with(options),
                undo: Vec::new(),
            };
            match work(&mut txn) {
                // A retry keeps its age, so that in time it is the oldest and wins.
                Err(error) if error.is_deadlock() => options = options.age(txn.locks.age()),
                outcome => return outcome.inspect(|_| txn.undo.clear()),
            }
        }
    }
}

impl Txn<'_> {
    fn scan(&mut self, range: Range<&str>) -> Result<Vec<(Vec<u8>, u32)>> {
        let range: Range<Vec<u8>> = range.start.into()..range.end.into();
        (self.table.scan(&mut self.locks, Serializable, range)).collect()
    }

    fn put(&mut self, key: &str, value: u32) -> Result<()> {
        let write = |map: &Map| set(map, key.as_bytes(), Some(value));
        let old = (self.table).update(&mut self.locks, Serializable, key, |map, _| write(map))?;
        if old.is_none() {
            (self.table).insert(&mut self.locks, Serializable, key, write)?;
        }
        self.undo.push((key.into(), old));
        Ok(())
    }
}

impl Drop for Txn<'_> {
    fn drop(&mut self) {
        for (key, old) in self.undo.drain(..).rev() {
            let Ok(()) = set(self.table.store(), &key, old);
        }
    }
}

fn main() -> Result<()> {
    let locks = LockManager::new();
    let table = Table::new(
        &locks,
        locks.resource("bookings"),
        Map::default(),
        Protocol::Speculative,
    )?;
    let db = &Db { locks, table };
    let book = |guest| {
        db.transact(|txn| match txn.scan("a/".."a0")?.len() {
            ..10 => txn.put(&format!("a/{guest}"), guest),
            _ => Ok(()),
        })
    };
    std::thread::scope(|scope| {
        let threads = [0, 100, 200, 300]
            .map(|first| scope.spawn(move || (first..first + 20).try_for_each(book)));
        (threads.into_iter()).try_for_each(|thread| thread.join().expect("no thread panics"))
    })?;
    let booked = db.transact(|txn| txn.scan("a/".."a0"))?.len();
    println!(
        "{booked} seats booked, {} deadlocks retried",
        db.locks.stats().deadlocks
    );
    assert_eq!(booked, 10);
    Ok(())
}
