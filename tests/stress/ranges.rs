//! Ranges with every other feature: records move between keys, and no scan may miscount them.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::RwLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use fastrand::Rng;
use grainlock::range::{Isolation::Serializable, Protocol, Table, TableError};
use grainlock::{Error, Transaction};

use crate::world::World;

const KEYS: u8 = 24;
const RECORDS: usize = 8;

type Map = RwLock<BTreeMap<[u8; 1], [u8; 1]>>;
type Outcome<T> = Result<T, TableError<Infallible>>;

fn put(map: &Map, key: u8, present: bool) -> Result<(), Infallible> {
    std::thread::yield_now();
    match present {
        true => map.write().unwrap().insert([key], [0]),
        false => map.write().unwrap().remove(&[key]),
    };
    Ok(())
}

fn count(table: &Table<Map>, txn: &mut Transaction) -> Outcome<()> {
    let records = table.scan(txn, Serializable, ..).batch(3);
    assert_eq!(records.collect::<Outcome<Vec<_>>>()?.len(), RECORDS);
    Ok(())
}

/// Moves a record, or puts it back and rolls back if its new key is taken or cannot be locked.
fn move_one(table: &Table<Map>, txn: &mut Transaction, random: &mut Rng) -> Outcome<()> {
    let from = random.u8(..KEYS);
    let to = random.u8(..KEYS);
    let start = txn.savepoint();
    let deleted = table.delete(txn, Serializable, [from], |map| put(map, from, false))?;
    if deleted.is_some() {
        let inserted = table.insert(txn, Serializable, [to], |map| put(map, to, true));
        if !matches!(inserted, Ok(true)) {
            let Ok(()) = put(table.store(), from, true);
            txn.rollback(&start)?;
        }
        inserted?;
    }
    Ok(())
}

pub fn run(world: &World, seed: u64, protocol: Protocol) {
    let map = Map::new((0..RECORDS as u8).map(|key| ([key * 3], [0])).collect());
    let table = Table::new(&world.locks, world.inner[0].child("index"), map, protocol).unwrap();
    let commits = AtomicU64::new(0);
    world.drive(seed, 4, 60, |random| {
        let mut txn = world.locks.begin();
        let outcome = (0..2).try_for_each(|_| match random.u8(..3) {
            0 => count(&table, &mut txn),
            _ => move_one(&table, &mut txn, random),
        });
        match outcome {
            Ok(()) => drop(commits.fetch_add(1, Relaxed)),
            Err(TableError::Lock(Error::Deadlock { .. })) => {}
            Err(TableError::Lock(Error::Exhausted { .. })) if world.settings.budget.is_some() => {}
            Err(error) => panic!("{protocol:?}: {error:?}"),
        }
    });
    assert_eq!(table.store().read().unwrap().len(), RECORDS);
    assert!(commits.into_inner() > 0, "{:?}", world.settings);
}
