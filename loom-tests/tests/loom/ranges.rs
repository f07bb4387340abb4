//! The handshakes of a range table's board: marks, watches, guards and shifts.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire};
use std::task::Poll;

use checker::AtomicU64;
use checker::site::Action;
use grainlock_loom_tests::range::Isolation::{self, ReadCommitted, Serializable};
use grainlock_loom_tests::range::{Protocol, Records, Store, Table};
use grainlock_loom_tests::*;

/// Byte `k` is the value of key `k`, or 0. A read is no more than an acquire, so it may be stale.
struct Word(AtomicU64);

impl Word {
    fn set(&self, key: u8, old: u8, new: u8) -> Result<(), Infallible> {
        let change = u64::from(new).wrapping_sub(old.into()) << (8 * key);
        self.0.fetch_add(change, AcqRel);
        Ok(())
    }
}

impl Store for Word {
    type Key = [u8; 1];
    type Value = u8;
    type Error = Infallible;

    fn read(
        &self,
        from: &[u8],
        to: Option<&[u8]>,
        limit: usize,
    ) -> Result<Records<Self>, Infallible> {
        let all = (0..)
            .map(|key| [key])
            .zip(self.0.load(Acquire).to_le_bytes());
        let is_wanted = |(key, value): &([u8; 1], u8)| {
            *value != 0 && from <= &key[..] && to.is_none_or(|to| &key[..] < to)
        };
        Ok(all.filter(is_wanted).take(limit).collect())
    }
}

#[derive(Clone)]
struct Db {
    locks: World,
    table: Arc<Table<Word>>,
}

/// A call that would wait gives up.
fn at_once<T, E: std::fmt::Debug>(call: impl Future<Output = Result<T, E>>) -> Option<T> {
    match Task::new(call).poll() {
        Poll::Ready(result) => Some(result.unwrap()),
        Poll::Pending => None,
    }
}

impl Db {
    /// Each key has the value 1.
    fn new(keys: &[u8]) -> Db {
        let locks = World::new(LockManager::builder());
        let word = Word(AtomicU64::new(keys.iter().map(|key| 1 << (8 * key)).sum()));
        let table = Table::new(&locks, locks.resource("t"), word, Protocol::Speculative);
        let table = Arc::new(table.unwrap());
        // This binds the handle, a race that has its own models.
        (0..2).for_each(|_| drop(table.get(&mut locks.on(0), Serializable, [0])));
        Db { locks, table }
    }

    fn scan(&self, txn: &mut Transaction, level: Isolation) -> Option<Vec<(u8, u8)>> {
        at_once(async {
            let mut scan = self.table.scan(txn, level, ..=[4]);
            let mut rows = Vec::new();
            while let Some(([key], value)) = scan.next_async().await.transpose()? {
                rows.push((key, value));
            }
            Ok::<_, range::TableError<Infallible>>(rows)
        })
    }

    fn insert(&self, txn: &mut Transaction, key: u8) -> bool {
        let insert = (self.table).insert_async(txn, Serializable, [key], |it| it.set(key, 0, 1));
        at_once(insert).is_some()
    }

    fn delete(&self, txn: &mut Transaction, key: u8) -> bool {
        let delete = (self.table).delete_async(txn, Serializable, [key], |it| it.set(key, 1, 0));
        at_once(delete).is_some()
    }
}

fn reads(race: &Race) -> usize {
    race.steps("loom/ranges.rs", Action::Load)
}

/// B2: the scan must not return the value that is being undone.
#[test]
fn a_watch_against_the_settling_of_an_undone_update() {
    Model::preemptions(1).both_ways().check(|| {
        let db = Db::new(&[4]);
        let (mut writer, mut reader) = (db.locks.on(0), db.locks.on(1));
        let update = (db.table).update(&mut writer, Serializable, [4], |it, _| it.set(4, 1, 2));
        assert_eq!(update, Ok(Some(1)));
        let abort = move |db: Db| {
            let Ok(()) = db.table.store().set(4, 2, 1);
            drop(writer);
        };
        let ((), rows, race) = race(&db, abort, move |db| db.scan(&mut reader, ReadCommitted));
        assert!(rows.iter().all(|rows| rows == &[(4, 1)]));
        sometimes("it reads once", rows.is_some() && reads(&race) == 1);
        sometimes("it reads again", rows.is_some() && reads(&race) == 2);
    });
}

/// B1: the scan must not miss the key that is coming back.
#[test]
fn a_watch_against_the_end_of_a_ghost() {
    Model::preemptions(1).both_ways().check(|| {
        let db = Db::new(&[4]);
        let (mut writer, mut reader) = (db.locks.on(0), db.locks.on(1));
        assert!(db.delete(&mut writer, 4));
        let abort = move |db: Db| {
            let Ok(()) = db.table.store().set(4, 0, 1);
            drop(writer);
        };
        let ((), rows, race) = race(&db, abort, move |db| db.scan(&mut reader, ReadCommitted));
        assert!(rows.iter().all(|rows| rows == &[(4, 1)]));
        sometimes("it meets the ghost", rows.is_none());
        sometimes(
            "the ghost has just gone",
            rows.is_some() && reads(&race) == 2,
        );
    });
}

/// B3: the inserter sees the guard and its gap, or the scan sees the mark or the key.
#[test]
fn an_insert_against_the_first_guard() {
    Model::preemptions(1)
        .both_ways()
        .without_stale_loads()
        .check(|| {
            let db = Db::new(&[4]);
            let (mut writer, mut reader) = (db.locks.on(0), db.locks.on(1));
            let ((added, _writer), (rows, _reader), _) = race(
                &db,
                move |db| (db.insert(&mut writer, 2), writer),
                move |db| (db.scan(&mut reader, Serializable), reader),
            );
            assert!(!(added && rows.is_some()));
            sometimes("the insert wins", added);
            sometimes("the scan wins", rows.is_some());
        });
}

/// B4: whatever names the gap as the guard rolls back, the insert finds it locked.
fn insert_against_rollback(write: fn(&Db, &mut Transaction), undo: fn(&Word)) {
    let db = Db::new(&[4]);
    let (mut guard, mut writer) = (db.locks.on(0), db.locks.on(1));
    db.scan(&mut guard, Serializable).unwrap();
    let start = guard.savepoint();
    write(&db, &mut guard);
    let rollback = move |db: Db| {
        undo(db.table.store());
        guard.rollback(&start).unwrap();
        guard
    };
    let (added, _guard, race) = race(&db, move |db| db.insert(&mut writer, 1), rollback);
    assert!(!added);
    sometimes("it looks again", reads(&race) > 2);
}

#[test]
fn an_insert_against_the_rollback_of_a_guards_insert() {
    Model::preemptions(1)
        .both_ways()
        .without_stale_loads()
        .check(|| {
            insert_against_rollback(
                |db, txn| assert!(db.insert(txn, 2)),
                |it| _ = it.set(2, 1, 0),
            )
        });
}

/// An inserter that has seen the last shift must also see the undo.
#[test]
#[ignore = "slow"]
fn an_insert_that_may_read_stale_against_a_rollback() {
    Model::preemptions(2).check(|| {
        insert_against_rollback(
            |db, txn| assert!(db.insert(txn, 2)),
            |it| _ = it.set(2, 1, 0),
        )
    });
}

#[test]
fn an_insert_against_the_rollback_of_a_guards_delete() {
    Model::preemptions(1)
        .both_ways()
        .without_stale_loads()
        .check(|| {
            insert_against_rollback(
                |db, txn| assert!(db.delete(txn, 4)),
                |it| _ = it.set(4, 0, 1),
            )
        });
}

#[test]
#[ignore = "slow"]
fn an_insert_against_the_rollback_of_a_ghost_that_never_was_a_key() {
    Model::preemptions(2).without_stale_loads().check(|| {
        insert_against_rollback(
            |db, txn| assert!(db.insert(txn, 2) && db.delete(txn, 2)),
            |_| (),
        )
    });
}

/// B3: an inserter that finds no guard takes no gap lock, and must still follow the last guard's work.
#[test]
fn an_insert_against_the_end_of_the_last_guard() {
    Model::preemptions(1).both_ways().check(|| {
        let db = Db::new(&[4]);
        let (mut guard, mut writer) = (db.locks.on(0), db.locks.on(1));
        db.scan(&mut guard, Serializable).unwrap();
        // With its log just full the writer would search the table, whose fence would do the ordering.
        writer.lock(db.locks.resource(0), Mode::S).unwrap();
        let end = move |(_, data): (Db, Data)| {
            data.read();
            drop(guard);
        };
        let insert = move |(db, data): (Db, Data)| {
            // Inside the call, since what follows the write would order it too.
            let write = |store: &Word| {
                data.write();
                store.set(2, 0, 1)
            };
            at_once((db.table).insert_async(&mut writer, Serializable, [2], write)).is_some()
        };
        let ((), added, _) = race(&(db, Data::default()), end, insert);
        sometimes("the guard has gone", added);
        sometimes("the insert meets it", !added);
    });
}
