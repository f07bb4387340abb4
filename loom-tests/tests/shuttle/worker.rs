//! One thread's random transactions.

use std::sync::Arc;
use std::task::Poll;

use fastrand::Rng;
use grainlock_loom_tests::*;

use crate::engine::{Database, Item, Right, TABLES};

const ROWS: u8 = 5;
const VALUES: u8 = 6;

pub struct Worker {
    db: Arc<Database>,
    number: usize,
    rng: Rng,
    savepoints: Vec<Savepoint>,
}

/// The transaction was chosen as a victim, or ran out of budget.
struct Aborted;

impl Worker {
    pub fn new(db: Arc<Database>, number: usize, rng: Rng) -> Worker {
        let savepoints = Vec::new();
        Worker {
            db,
            number,
            rng,
            savepoints,
        }
    }

    /// A victim tries again with the age that it had, until it commits.
    pub fn commit(mut self, transactions: usize) {
        for _ in 0..transactions {
            let age = checker::clock();
            while self.transaction(age).is_err() {
                shuttle::thread::yield_now();
            }
        }
    }

    fn transaction(&mut self, age: u64) -> Result<(), Aborted> {
        checker::run::move_to(self.rng.usize(..checker::cores()));
        let mut txn = self.db.locks.begin_with(TransactionOptions::new().age(age));
        let canceller = txn.canceller();
        self.db.cancellers.lock().unwrap().push(canceller);
        let result = (0..self.rng.u8(1..8)).try_for_each(|_| self.step(&mut txn));
        shuttle::thread::yield_now();
        self.savepoints.clear();
        self.db.revoke(self.number, |_| true);
        result
    }

    fn step(&mut self, txn: &mut Transaction) -> Result<(), Aborted> {
        let db = Arc::clone(&self.db);
        let table = self.rng.usize(..TABLES);
        let row = self.rng.u8(..ROWS);
        let mode = [Mode::S, Mode::S, Mode::U, Mode::X, Mode::X][self.rng.usize(..5)];
        let file = &db.tables[table];
        let any_file = if db.features.gaps && self.rng.bool() {
            &db.index
        } else {
            file
        };
        match self.rng.u8(..if db.features.gaps { 48 } else { 28 }) {
            0..11 if self.lock(txn, file.key(row), mode)? => self.note(Item::Row(table, row), mode),
            11 if self.lock(txn, file, mode)? => self.note(Item::Table(table), mode),
            12 => {
                let rows = [row, self.rng.u8(..ROWS)];
                if self
                    .granted(txn.lock_all(rows.map(|row| (file.key(row), mode)), Wait::Forever))?
                {
                    rows.into_iter()
                        .for_each(|row| self.note(Item::Row(table, row), mode));
                }
            }
            13 => {
                db.revoke(self.number, |right| right.item == Item::Row(table, row));
                let result = txn.unlock(file.key(row));
                let not_held = matches!(
                    result,
                    Err(Error::Misuse {
                        cause: Misuse::NotHeld,
                        ..
                    })
                );
                assert!(result.is_ok() || not_held, "{result:?}");
            }
            14..16 => self.savepoints.push(txn.savepoint()),
            16..18 if !self.savepoints.is_empty() => {
                let depth = self.rng.usize(1..=self.savepoints.len());
                self.savepoints.truncate(depth);
                db.revoke(self.number, |right| right.depth >= depth);
                txn.rollback(&self.savepoints[depth - 1]).unwrap();
            }
            18..20 => drop(self.granted(txn.escalate(any_file))?),
            20..22 => {
                let result = txn.deescalate(any_file);
                let no_room = db.policy.is_some() && matches!(result, Err(Error::Exhausted { .. }));
                assert!(result.is_ok() || no_room, "{result:?}");
            }
            22 => {
                let cancellers = db.cancellers.lock().unwrap().clone();
                let recent = cancellers.iter().rev().nth(self.rng.usize(..4));
                recent.map(Canceller::cancel);
            }
            23 if self.rng.bool() => db.locks.trim(),
            23 => drop((db.locks.snapshot(), db.locks.wait_graph(), db.locks.files())),
            24 => drop(self.granted(txn.lock_with(any_file, Request::new(mode).short()))?),
            25 => txn.release_short(),
            26..28 if txn.held(file.key(row)) == Mode::X => {
                let item = Item::Row(table, row);
                db.weaken(self.number, item);
                txn.downgrade(file.key(row), Mode::S).unwrap();
            }
            28..36 => self.read_value(txn)?,
            36..44 => self.write_value(txn)?,
            44.. => self.remove_key(),
            _ => {}
        }
        Ok(())
    }

    /// Whether a request that was willing to wait was granted. Only `Adaptive` waits for budget.
    fn granted(&self, result: Result<()>) -> Result<bool, Aborted> {
        let may_run_out = self
            .db
            .policy
            .is_some_and(|policy| policy != Escalation::Adaptive);
        match result {
            Ok(()) => Ok(true),
            Err(Error::Cancelled { .. } | Error::GapChanged { .. }) => Ok(false),
            Err(Error::Deadlock { .. }) => Err(Aborted),
            Err(Error::Exhausted { .. }) if may_run_out => Err(Aborted),
            Err(error) => panic!("{error}"),
        }
    }

    fn note(&self, item: Item, mode: Mode) {
        self.db.grant(Right {
            worker: self.number,
            item,
            writes: mode == Mode::X,
            depth: self.savepoints.len(),
        });
    }

    /// Asks in one of four ways: blocking, async, trying, or with a future that is soon dropped.
    fn lock(
        &mut self,
        txn: &mut Transaction,
        resource: impl Lockable,
        mode: Mode,
    ) -> Result<bool, Aborted> {
        match self.rng.u8(..8) {
            0..4 => self.granted(txn.lock(resource, mode)),
            4..6 => self.granted(block_on(txn.lock_async(resource, mode))),
            6 => match txn.try_lock(resource, mode) {
                Err(Error::Busy) => Ok(false),
                Err(Error::Exhausted { .. }) if self.db.policy.is_some() => Ok(false),
                result => self.granted(result),
            },
            _ => {
                let mut task = Task::new(txn.lock_async(resource, mode));
                if let Poll::Ready(result) = task.poll() {
                    return self.granted(result);
                }
                shuttle::thread::yield_now();
                Ok(false)
            }
        }
    }

    /// The key that is the value, or whose gap the value is in.
    fn key_for(&self, value: u8) -> u8 {
        *self.db.keys.lock().unwrap().range(..=value).last().unwrap()
    }

    /// Locks the value's key or gap, and looks again. Nobody may then write the value, however
    /// the gap is split or merged.
    fn read_value(&mut self, txn: &mut Transaction) -> Result<(), Aborted> {
        let db = Arc::clone(&self.db);
        let value = self.rng.u8(1..VALUES);
        let key = self.key_for(value);
        let mode = if key == value {
            Mode::S
        } else {
            Mode::N.with_gap(Gap::S)
        };
        if self.lock(txn, db.index.key(key), mode)? && self.key_for(value) == key {
            self.note(Item::Value(value), Mode::S);
        }
        Ok(())
    }

    /// Inserts the value as a ghost if it is no key, and then locks it.
    fn write_value(&mut self, txn: &mut Transaction) -> Result<(), Aborted> {
        let db = Arc::clone(&self.db);
        let value = self.rng.u8(1..VALUES);
        let mut keys = db.keys.lock().unwrap();
        let key = *keys.range(..=value).last().unwrap();
        if key != value {
            match db.locks.split(db.index.key(key), db.index.key(value)) {
                Ok(()) => sometimes("a split", keys.insert(value)),
                Err(Error::Busy) => return Ok(()),
                Err(error) => panic!("{error}"),
            }
        }
        drop(keys);
        if self.lock(txn, db.index.key(value), Mode::X)? && self.key_for(value) == value {
            self.note(Item::Value(value), Mode::X);
        }
        Ok(())
    }

    fn remove_key(&mut self) {
        let db = &self.db;
        let mut keys = db.keys.lock().unwrap();
        let gone = *keys.iter().nth(self.rng.usize(..keys.len())).unwrap();
        let Some(&keep) = keys.range(..gone).last() else {
            return;
        };
        let result = db.locks.merge(db.index.key(keep), db.index.key(gone));
        assert!(matches!(result, Ok(()) | Err(Error::Busy)), "{result:?}");
        sometimes("a merge", result.is_ok() && keys.remove(&gone));
        sometimes("a refused merge", result.is_err());
    }
}
