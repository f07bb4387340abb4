//! Range tables under shuttle: scans, writers, undo and repartitioning.
//!
//! Each transaction remembers what it has seen of each key. A serializable one must find that
//! unchanged when it commits, and no other may ever see what is not committed.

use std::convert::Infallible;
use std::sync::{Arc, Mutex};

use fastrand::Rng;
use grainlock_loom_tests::range::Isolation::{self, ReadCommitted, RepeatableRead, Serializable};
use grainlock_loom_tests::range::{Partitioning, Protocol, Records, Store, Table, TableError};
use grainlock_loom_tests::*;

const KEYS: u8 = 7;

type Outcome = Result<(), TableError<Infallible>>;
type Values = [Option<u32>; KEYS as usize];

/// The standard mutexes here are invisible to shuttle, and never held across a step.
struct Map(Mutex<Values>);

impl Map {
    fn call<T>(&self, work: impl FnOnce(&mut Values) -> T) -> Result<T, Infallible> {
        shuttle::thread::sleep(Default::default());
        let result = work(&mut self.0.lock().unwrap());
        shuttle::thread::sleep(Default::default());
        Ok(result)
    }

    fn set(&self, key: u8, value: Option<u32>) -> Result<(), Infallible> {
        self.call(|values| values[usize::from(key)] = value)
    }

    fn span(&self, from: &[u8], to: Option<&[u8]>) -> std::vec::IntoIter<([u8; 1], u32)> {
        let Ok(values) = self.call(|values| *values);
        let records = (0..).zip(values).filter_map(|(key, it)| Some(([key], it?)));
        let is_inside =
            |(key, _): &([u8; 1], u32)| from <= &key[..] && to.is_none_or(|to| &key[..] < to);
        Vec::from_iter(records.filter(is_inside)).into_iter()
    }
}

impl Store for Map {
    type Key = [u8; 1];
    type Value = u32;
    type Error = Infallible;

    fn read(
        &self,
        from: &[u8],
        to: Option<&[u8]>,
        limit: usize,
    ) -> Result<Records<Self>, Infallible> {
        Ok(self.span(from, to).take(limit).collect())
    }

    fn read_rev(
        &self,
        from: &[u8],
        to: Option<&[u8]>,
        limit: usize,
    ) -> Option<Result<Records<Self>, Infallible>> {
        Some(Ok(self.span(from, to).rev().take(limit).collect()))
    }
}

struct Database {
    locks: World,
    table: Table<Map>,
    /// Every committed state, in order.
    states: Mutex<Vec<Values>>,
}

struct Client<'a> {
    db: &'a Database,
    level: Isolation,
    /// How many states there were when its last call began.
    since: usize,
    /// What it has read of others' writes, where that must stay.
    seen: Vec<(u8, Option<u32>)>,
    /// Each write's key, old value and new value.
    writes: Vec<(u8, Option<u32>, Option<u32>)>,
}

impl Client<'_> {
    fn saw(&mut self, key: u8, value: Option<u32>) {
        if let Some(&(.., own)) = self.writes.iter().rfind(|it| it.0 == key) {
            return assert_eq!(value, own, "its own write of {key}");
        }
        let states = self.db.states.lock().unwrap();
        let was_committed =
            (states[self.since - 1..].iter()).any(|it| it[usize::from(key)] == value);
        drop(states);
        assert!(was_committed, "a dirty read of {key}: {value:?}");
        if self.level == Serializable || (self.level == RepeatableRead && value.is_some()) {
            self.seen.push((key, value));
        }
    }

    fn write(&mut self, txn: &mut Transaction, key: u8, rng: &mut Rng) -> Outcome {
        let (table, level) = (&self.db.table, self.level);
        let new = Some(rng.u32(..));
        let (old, new) = match rng.u8(..6) {
            0 => (
                table.upsert(txn, level, [key], |it, _| it.set(key, new))?,
                new,
            ),
            1 => {
                let old =
                    block_on(table.update_async(txn, level, [key], |it, _| it.set(key, new)))?;
                (old, old.and(new))
            }
            2 | 3 => (
                table.delete(txn, level, [key], |it| it.set(key, None))?,
                None,
            ),
            _ if table.insert(txn, level, [key], |it| it.set(key, new))? => (None, new),
            _ => return Ok(()),
        };
        self.saw(key, old);
        self.writes.push((key, old, new));
        Ok(())
    }

    fn scan(&mut self, txn: &mut Transaction, rng: &mut Rng) -> Outcome {
        let from = rng.u8(..KEYS);
        let to = rng.u8(from..KEYS);
        let backwards = rng.bool();
        let open = match (backwards, rng.u8(..4)) {
            (false, 0) => Table::scan_for_update,
            (false, _) => Table::scan,
            (true, 0) => Table::scan_rev_for_update,
            (true, _) => Table::scan_rev,
        };
        let mut scan = open(&self.db.table, txn, self.level, [from]..=[to]).batch(rng.usize(1..5));
        let mut keys: Vec<_> = (from..=to).collect();
        if !backwards {
            keys.reverse();
        }
        let is_async = rng.bool();
        loop {
            let next = if is_async {
                block_on(scan.next_async())
            } else {
                scan.next()
            };
            let record = next.transpose()?.map(|([key], value)| (key, value));
            while let Some(key) = keys.pop_if(|key| record.is_none_or(|it| it.0 != *key)) {
                self.saw(key, None);
            }
            let Some((key, value)) = record else {
                return Ok(());
            };
            assert_eq!(keys.pop(), Some(key));
            self.saw(key, Some(value));
            match rng.u8(..8) {
                0 => return Ok(()),
                1 | 2 => self.write(scan.transaction(), key, rng)?,
                _ => {}
            }
        }
    }

    fn undo_to(&mut self, length: usize) {
        for (key, old, _) in self.writes.drain(length..).rev() {
            let Ok(()) = self.db.table.store().set(key, old);
        }
    }

    fn transact(&mut self, txn: &mut Transaction, rng: &mut Rng) -> Outcome {
        for _ in 0..rng.u8(1..4) {
            let start = (txn.savepoint(), self.writes.len(), self.seen.len());
            for _ in 0..rng.u8(1..3) {
                self.since = self.db.states.lock().unwrap().len();
                match rng.u8(..5) {
                    0 | 1 => self.scan(txn, rng)?,
                    _ => self.write(txn, rng.u8(..KEYS), rng)?,
                }
            }
            if rng.u8(..3) == 0 {
                self.undo_to(start.1);
                self.seen.truncate(start.2);
                txn.rollback(&start.0)?;
            }
        }
        Ok(())
    }

    fn commit(&self) {
        let mut states = self.db.states.lock().unwrap();
        let mut state = states[states.len() - 1];
        let stale = (self.seen.iter()).find(|&&(key, value)| state[usize::from(key)] != value);
        (self.writes.iter()).for_each(|&(key, _, new)| state[usize::from(key)] = new);
        states.push(state);
        drop(states);
        assert_eq!(stale, None, "at {:?}", self.level);
    }
}

fn work(db: &Database, core: usize, mut rng: Rng) {
    for _ in 0..3 {
        let txn = &mut db.locks.on(core);
        let mut client = Client {
            db,
            level: [Serializable, Serializable, RepeatableRead, ReadCommitted][rng.usize(..4)],
            since: 1,
            seen: Vec::new(),
            writes: Vec::new(),
        };
        match client.transact(txn, &mut rng) {
            Ok(()) if rng.u8(..4) > 0 => client.commit(),
            Err(error) if !error.is_deadlock() => panic!("{error}"),
            _ => client.undo_to(0),
        }
    }
}

fn repartition(db: &Database, mut rng: Rng) {
    for _ in 0..3 {
        let cuts = Partitioning::fixed((1..KEYS).filter(|_| rng.u8(..3) == 0).map(|key| [key]));
        let wait = [Wait::Never, Wait::Forever][rng.usize(..2)];
        let done = db.table.repartition(&cuts, wait).unwrap();
        sometimes("splits and merges", done.splits > 0 && done.merges > 0);
        sometimes("partitions in use", done.skipped > 0);
    }
}

pub fn execute(rng: &mut Rng, threads: usize, protocol: Protocol) {
    use DeadlockPolicy::{Detect, WaitDie, WoundWait};
    let settings = LockManager::builder()
        .deadlock([Detect, Detect, WaitDie, WoundWait][rng.usize(..4)])
        .granularity([Granularity::Fine, Granularity::Dynamic][rng.usize(..2)]);
    let locks = World::new(match rng.u8(..4) {
        0 => settings.escalation(Escalation::PerFile(3)).note_limit(2),
        _ => settings,
    });
    let start: Values = std::array::from_fn(|_| rng.bool().then_some(0));
    let table = Table::new(&locks, locks.resource("t"), Map(start.into()), protocol);
    let db = Arc::new(Database {
        table: table.unwrap(),
        states: Mutex::new(vec![start]),
        locks,
    });
    let is_partitioned = protocol == Protocol::PartitionCover;
    let spawn = |number| {
        let (db, rng) = (Arc::clone(&db), rng.fork());
        shuttle::thread::spawn(move || match number {
            0 if is_partitioned => repartition(&db, rng),
            _ => work(&db, number, rng),
        })
    };
    let all: Vec<_> = (0..threads.min(4) + usize::from(is_partitioned))
        .map(spawn)
        .collect();
    all.into_iter().for_each(|thread| thread.join().unwrap());
    let Database {
        locks,
        table,
        states,
    } = Arc::into_inner(db).unwrap();
    assert_eq!(
        states.lock().unwrap().last(),
        Some(&*table.store().0.lock().unwrap())
    );
    sometimes("deadlocks", locks.stats().deadlocks > 0);
    drop(table);
    locks.assert_empty();
}
