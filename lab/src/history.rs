//! Checks concurrent histories over ordered keys for serializability and phantoms.
//!
//! Strict two-phase locking promises more than that some serial order exists: the order of the
//! commits is one. So the checker runs the committed transactions one after another, in that
//! order, on a plain map, and compares every answer with the one that the engine gave. Write a
//! different value each time, or a wrong answer may look right.
//!
//! ```
//! use std::collections::BTreeMap;
//! use grainlock_lab::history::{History, Trace};
//!
//! let history = History::new(BTreeMap::from([(1, "a")]));
//! let mut trace = Trace::new(7);
//! trace.scan(0..10, vec![(1, "a")]);
//! trace.write(2, "b");
//! history.commit(trace); // while the transaction still holds its locks
//! assert_eq!(history.check().unwrap().len(), 2);
//! ```

use std::collections::BTreeMap;
use std::fmt::{self, Debug, Display};
use std::ops::{Bound, RangeBounds};

use parking_lot::Mutex;

#[derive(Debug)]
enum Step<K, V> {
    /// Exactly these rows were in the range.
    Saw((Bound<K>, Bound<K>), Vec<(K, V)>),
    /// The key was given this value, or removed.
    Set(K, Option<V>),
}

/// What one transaction saw and did, in order. Drop it if the transaction aborts.
#[derive(Debug)]
pub struct Trace<K, V> {
    transaction: u64,
    steps: Vec<Step<K, V>>,
}

impl<K: Ord + Clone, V> Trace<K, V> {
    /// An empty trace. The id only names the transaction in reports.
    pub fn new(transaction: u64) -> Self {
        Trace {
            transaction,
            steps: Vec::new(),
        }
    }

    /// A look-up found this value, or nothing. An insert or delete that tells whether the key was
    /// there is a read too.
    pub fn read(&mut self, key: K, found: Option<V>) {
        let rows = found
            .map(|value| (key.clone(), value))
            .into_iter()
            .collect();
        self.scan(key.clone()..=key, rows);
    }

    /// A scan found exactly these rows, in ascending order. If it stopped early, end the range at
    /// the last key it returned.
    pub fn scan(&mut self, range: impl RangeBounds<K>, rows: Vec<(K, V)>) {
        self.steps.push(Step::Saw(
            (range.start_bound().cloned(), range.end_bound().cloned()),
            rows,
        ));
    }

    /// An insert or an update.
    pub fn write(&mut self, key: K, value: V) {
        self.steps.push(Step::Set(key, Some(value)));
    }

    /// A delete.
    pub fn delete(&mut self, key: K) {
        self.steps.push(Step::Set(key, None));
    }

    /// How many steps are recorded: a mark for [`Trace::rollback`].
    pub fn mark(&self) -> usize {
        self.steps.len()
    }

    /// Forgets the steps after a mark, as a rollback to a savepoint does.
    pub fn rollback(&mut self, mark: usize) {
        self.steps.truncate(mark);
    }
}

/// How an answer differed from the serial one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A key was there that should not have been, or the reverse.
    Phantom,
    /// The keys were right and a value was not: a dirty, stale or lost write.
    WrongValue,
}

/// The first answer that no serial run in commit order gives.
#[derive(Clone, Debug)]
pub struct Anomaly {
    /// What was wrong.
    pub kind: Kind,
    /// Who got the answer.
    pub transaction: u64,
    detail: String,
}

impl Display for Anomaly {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{:?} in transaction {}: {}",
            self.kind, self.transaction, self.detail
        )
    }
}

impl std::error::Error for Anomaly {}

/// The committed transactions of one run. Threads share it by reference.
#[derive(Debug)]
pub struct History<K, V> {
    initial: BTreeMap<K, V>,
    committed: Mutex<Vec<Trace<K, V>>>,
}

impl<K: Ord + Clone + Debug, V: PartialEq + Clone + Debug> History<K, V> {
    /// A history of a store that starts with these rows.
    pub fn new(initial: BTreeMap<K, V>) -> Self {
        History {
            initial,
            committed: Mutex::new(Vec::new()),
        }
    }

    /// Records a commit. Call it before the transaction releases its locks.
    pub fn commit(&self, trace: Trace<K, V>) {
        self.committed.lock().push(trace);
    }

    /// How many transactions have committed.
    pub fn commits(&self) -> usize {
        self.committed.lock().len()
    }

    /// Replays the history, and returns the rows that the store must now hold.
    pub fn check(&self) -> Result<BTreeMap<K, V>, Anomaly> {
        let mut rows = self.initial.clone();
        for trace in self.committed.lock().iter() {
            for (position, step) in trace.steps.iter().enumerate() {
                match step {
                    Step::Set(key, Some(value)) => drop(rows.insert(key.clone(), value.clone())),
                    Step::Set(key, None) => drop(rows.remove(key)),
                    Step::Saw(range, seen) => {
                        let serial = rows_in(&rows, range);
                        if serial != *seen {
                            let same_keys = serial
                                .iter()
                                .map(|row| &row.0)
                                .eq(seen.iter().map(|row| &row.0));
                            return Err(Anomaly {
                                kind: if same_keys {
                                    Kind::WrongValue
                                } else {
                                    Kind::Phantom
                                },
                                transaction: trace.transaction,
                                detail: format!(
                                    "step {position} saw {seen:?} in {range:?}, a serial run sees {serial:?}"
                                ),
                            });
                        }
                    }
                }
            }
        }
        Ok(rows)
    }
}

/// Unlike `BTreeMap::range`, takes a range that ends before it starts.
fn rows_in<K: Ord + Clone, V: Clone>(
    rows: &BTreeMap<K, V>,
    range: &(Bound<K>, Bound<K>),
) -> Vec<(K, V)> {
    rows.range((range.0.as_ref(), Bound::Unbounded))
        .take_while(|(key, _)| range.contains(*key))
        .map(|(key, value)| (key.clone(), value.clone()))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check<const N: usize>(
        traces: [fn(&mut Trace<u32, u32>); N],
    ) -> Result<Vec<(u32, u32)>, (Kind, u64)> {
        let history = History::new(BTreeMap::from([(1, 10), (5, 50)]));
        for (id, fill) in (0..).zip(traces) {
            let mut trace = Trace::new(id);
            fill(&mut trace);
            history.commit(trace);
        }
        history
            .check()
            .map(Vec::from_iter)
            .map_err(|anomaly| (anomaly.kind, anomaly.transaction))
    }

    #[test]
    fn a_serial_history_passes_and_sees_its_own_writes() {
        let outcome = check([
            |t| {
                t.write(3, 30);
                t.delete(1);
                t.scan(.., vec![(3, 30), (5, 50)]);
                let mark = t.mark();
                t.delete(5);
                t.rollback(mark);
            },
            |t| {
                t.read(1, None);
                t.scan((Bound::Excluded(5), Bound::Excluded(3)), vec![]);
            },
        ]);
        assert_eq!(outcome, Ok(vec![(3, 30), (5, 50)]));
    }

    #[test]
    fn a_lost_update_and_a_dirty_read_fail() {
        let increment = |t: &mut Trace<u32, u32>| {
            t.read(1, Some(10));
            t.write(1, 11);
        };
        assert_eq!(check([increment, increment]), Err((Kind::WrongValue, 1)));
        assert_eq!(check([|t| t.read(5, Some(99))]), Err((Kind::WrongValue, 0)));
    }

    #[test]
    fn a_missed_insert_or_delete_is_a_phantom() {
        assert_eq!(
            check([|t| t.write(3, 30), |t| t.scan(2..5, vec![])]),
            Err((Kind::Phantom, 1))
        );
        assert_eq!(
            check([|t| t.delete(5), |t| t.read(5, Some(50))]),
            Err((Kind::Phantom, 1))
        );
    }
}
