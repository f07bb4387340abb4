//! Random concurrent transactions on a `Table`, checked for serializability and phantoms.
//!
//! Set `GRAINLOCK_ROUNDS` to run that many times as long.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::sync::RwLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use grainlock::range::{Isolation, Partitioning, Protocol, Store, Table, TableError};
use grainlock::{
    Builder, DeadlockPolicy, Escalation, Granularity, LockManager, Transaction, TransactionOptions,
    Wait,
};
use grainlock_lab::engine::{FjallStore, Storage};
use grainlock_lab::history::{Anomaly, History, Kind, Trace};

const KEYS: u8 = 48;
const CLIENTS: u64 = 4;
const PROTOCOLS: [Protocol; 3] = [
    Protocol::Speculative,
    Protocol::TableCover,
    Protocol::PartitionCover,
];

/// A store of one-byte keys and eight-byte values.
trait Writable: Store<Key: From<[u8; 1]>, Value: AsRef<[u8]>, Error: Debug> + Sync {
    fn put(&self, key: u8, value: Option<u64>) -> Result<(), Self::Error>;
}

impl Writable for RwLock<BTreeMap<[u8; 1], [u8; 8]>> {
    fn put(&self, key: u8, value: Option<u64>) -> Result<(), Self::Error> {
        match value {
            Some(value) => self.write().unwrap().insert([key], value.to_le_bytes()),
            None => self.write().unwrap().remove(&[key]),
        };
        Ok(())
    }
}

impl Writable for FjallStore {
    fn put(&self, key: u8, value: Option<u64>) -> fjall::Result<()> {
        self.set(&[key], value.map(|value| value.to_le_bytes().into()))
    }
}

/// Lets other threads in around the store's calls, however few cores there are.
struct Slow<S>(S);

fn pause() {
    if fastrand::u8(..4) == 0 {
        std::thread::sleep(Duration::from_micros(1));
    }
}

impl<S: Store> Store for Slow<S> {
    type Key = S::Key;
    type Value = S::Value;
    type Error = S::Error;

    fn read(
        &self,
        from: &[u8],
        to: Option<&[u8]>,
        limit: usize,
    ) -> Result<Vec<(S::Key, S::Value)>, S::Error> {
        self.0.read(from, to, limit).inspect(|_| pause())
    }

    fn read_rev(
        &self,
        from: &[u8],
        to: Option<&[u8]>,
        limit: usize,
    ) -> Option<Result<Vec<(S::Key, S::Value)>, S::Error>> {
        self.0.read_rev(from, to, limit).inspect(|_| pause())
    }
}

impl<S: Writable> Slow<S> {
    fn put(&self, key: u8, value: Option<u64>) -> Result<(), S::Error> {
        pause();
        self.0.put(key, value)
    }
}

fn block_on<F: Future>(future: F) -> F::Output {
    let runtime = tokio::runtime::Builder::new_current_thread().build();
    runtime.unwrap().block_on(future)
}

fn number(value: impl AsRef<[u8]>) -> u64 {
    u64::from_le_bytes(value.as_ref().try_into().unwrap())
}

struct Client<'a, S> {
    table: &'a Table<Slow<S>>,
    level: Isolation,
    txn: Transaction,
    undo: Vec<(u8, Option<u64>)>,
    trace: Trace<u8, u64>,
}

impl<S: Writable> Client<'_, S> {
    fn scan(&mut self, random: &mut fastrand::Rng) -> Result<(), TableError<S::Error>> {
        let from = random.u8(..KEYS);
        let mut bound = |key| match random.u8(..9) {
            0 => Unbounded,
            1..5 => Included(key),
            _ => Excluded(key),
        };
        let mut range = (
            bound(from),
            bound((from + fastrand::u8(..14)).saturating_sub(1)),
        );
        let key = |bound: Bound<u8>| bound.map(|key| S::Key::from([key]));
        let keys = (key(range.0), key(range.1));
        let backwards = random.bool();
        let open = match (backwards, random.u8(..4)) {
            (false, 0) => Table::scan_for_update,
            (false, _) => Table::scan,
            (true, 0) => Table::scan_rev_for_update,
            (true, _) => Table::scan_rev,
        };
        let (table, level) = (self.table, self.level);
        let mut scan = open(table, &mut self.txn, level, keys).batch(random.usize(1..6));
        let limit = random.usize(1..12);
        let is_async = random.bool();
        let deletes = random.u8(..4) == 0;
        let mut rows = Vec::new();
        let mut deleted = Vec::new();
        while rows.len() < limit {
            let next = match is_async {
                true => block_on(scan.next_async()),
                false => scan.next(),
            };
            let Some((key, value)) = next.transpose()? else {
                break;
            };
            let row = (key.as_ref()[0], number(value));
            rows.push(row);
            if deletes && random.bool() {
                table.delete(scan.transaction(), level, key, |s| s.put(row.0, None))?;
                self.undo.push((row.0, Some(row.1)));
                deleted.push(row.0);
            }
        }
        if let Some(&(last, _)) = rows.get(limit - 1) {
            *(if backwards {
                &mut range.0
            } else {
                &mut range.1
            }) = Included(last);
        }
        rows.sort();
        self.trace.scan(range, rows);
        deleted.into_iter().for_each(|key| self.trace.delete(key));
        Ok(())
    }

    fn wrote(&mut self, key: u8, old: Option<u64>, new: Option<u64>) {
        self.undo.push((key, old));
        match new {
            Some(new) => self.trace.write(key, new),
            None => self.trace.delete(key),
        }
    }

    fn operate(&mut self, random: &mut fastrand::Rng) -> Result<(), TableError<S::Error>> {
        let table = self.table;
        let level = self.level;
        let key = random.u8(..KEYS);
        let new = Some(random.u64(..));
        let txn = &mut self.txn;
        let (old, new) = match random.u8(..11) {
            0..4 => return self.scan(random),
            4 => {
                let found = table.get(txn, level, [key])?;
                self.trace.read(key, found.map(number));
                return Ok(());
            }
            5 => (
                table.update(txn, level, [key], |s, _| s.put(key, new))?,
                new,
            ),
            10 => {
                let upsert = table.upsert_async(txn, level, [key], |s, _| s.put(key, new));
                let old = block_on(upsert)?.map(number);
                self.trace.read(key, old);
                self.wrote(key, old, new);
                return Ok(());
            }
            6..8 => (table.delete(txn, level, [key], |s| s.put(key, None))?, None),
            _ => {
                if table.insert(txn, level, [key], |s| s.put(key, new))? {
                    self.trace.read(key, None);
                    self.wrote(key, None, new);
                }
                return Ok(());
            }
        };
        let old = old.map(number);
        self.trace.read(key, old);
        if old.is_some() {
            self.wrote(key, old, new);
        }
        Ok(())
    }

    fn undo_to(&mut self, length: usize) {
        for (key, old) in self.undo.drain(length..).rev() {
            self.table.store().put(key, old).unwrap();
        }
    }

    /// Statements of two operations, some of them rolled back.
    fn transact(&mut self, random: &mut fastrand::Rng) -> Result<(), TableError<S::Error>> {
        for _ in 0..random.u8(1..4) {
            let locks = self.txn.savepoint();
            let undo = self.undo.len();
            let trace = self.trace.mark();
            self.operate(random)?;
            self.operate(random)?;
            if random.u8(..5) == 0 {
                self.undo_to(undo);
                self.trace.rollback(trace);
                self.txn.rollback(&locks)?;
            }
        }
        Ok(())
    }
}

/// Runs clients, and a thread that repartitions, until there have been enough commits.
fn run<S: Writable>(
    store: S,
    builder: Builder,
    protocol: Protocol,
    level: Isolation,
) -> Result<(), Anomaly> {
    let rounds = std::env::var("GRAINLOCK_ROUNDS").map_or(1, |text| text.parse().unwrap());
    let initial: BTreeMap<_, _> = (0..KEYS).step_by(3).map(|key| (key, key.into())).collect();
    for key in 0..KEYS {
        store.put(key, initial.get(&key).copied()).unwrap();
    }
    let locks = builder.build().unwrap();
    let table = Table::new(&locks, locks.resource("t"), Slow(store), protocol).unwrap();
    let history = History::new(initial);
    let changes = AtomicU64::new(0);
    let is_partitioned = protocol == Protocol::PartitionCover;
    let is_running =
        || history.commits() < 200 * rounds || (is_partitioned && changes.load(Relaxed) < 40);
    let client = || {
        let random = &mut fastrand::Rng::new();
        while is_running() {
            // A missed deadlock fails the test instead of hanging it.
            let txn = locks.begin_with(TransactionOptions::new().timeout(Duration::from_secs(60)));
            let mut client = Client {
                table: &table,
                level,
                trace: Trace::new(txn.id()),
                txn,
                undo: Vec::new(),
            };
            match client.transact(random) {
                Ok(()) if random.u8(..6) > 0 => history.commit(client.trace),
                Err(error) if !error.is_deadlock() => panic!("{error:?}"),
                _ => client.undo_to(0),
            }
        }
    };
    std::thread::scope(|scope| {
        let clients: Vec<_> = (0..CLIENTS).map(|_| scope.spawn(client)).collect();
        while is_partitioned && !clients.iter().all(|client| client.is_finished()) {
            let partitioning = match fastrand::u8(..3) {
                0 => Partitioning::by_space(fastrand::usize(2..8)),
                1 => Partitioning::by_data(fastrand::usize(1..8)),
                _ => Partitioning::fixed((0..8).map(|_| [fastrand::u8(..KEYS)])),
            };
            let wait = [Wait::Never, Wait::For(Duration::from_millis(5))][fastrand::usize(..2)];
            let done = table.repartition(&partitioning, wait).unwrap();
            changes.fetch_add((done.splits + done.merges) as u64, Relaxed);
            std::thread::sleep(Duration::from_micros(200));
        }
    });
    assert_eq!(locks.snapshot().locks, []);
    let expected = history.check()?;
    let stored = table.store().read(&[], None, usize::MAX).unwrap();
    let stored = stored
        .into_iter()
        .map(|(key, value)| (key.as_ref()[0], number(value)));
    assert_eq!(stored.collect::<BTreeMap<_, _>>(), expected);
    Ok(())
}

fn on_a_map(builder: impl Fn() -> Builder) {
    for protocol in PROTOCOLS {
        let map = RwLock::new(BTreeMap::new());
        let outcome = run(map, builder(), protocol, Isolation::Serializable);
        outcome.unwrap_or_else(|anomaly| panic!("{protocol:?}: {anomaly}"));
    }
}

#[test]
fn fine() {
    on_a_map(LockManager::builder);
}

#[test]
fn dynamic() {
    on_a_map(|| LockManager::builder().granularity(Granularity::Dynamic));
}

#[test]
fn wound_wait() {
    on_a_map(|| LockManager::builder().deadlock(DeadlockPolicy::WoundWait));
}

#[test]
fn escalation() {
    on_a_map(|| {
        LockManager::builder()
            .escalation(Escalation::PerFile(3))
            .note_limit(6)
    });
}

#[test]
fn on_fjall() {
    for protocol in PROTOCOLS {
        let storage = Storage::create(&std::env::temp_dir(), &["t"]).unwrap();
        let store = storage.tables()[0].clone();
        let outcome = run(
            store,
            LockManager::builder(),
            protocol,
            Isolation::Serializable,
        );
        outcome.unwrap_or_else(|anomaly| panic!("{protocol:?}: {anomaly}"));
    }
}

#[test]
fn the_checker_finds_the_phantoms_of_repeatable_read() {
    for protocol in PROTOCOLS {
        let anomaly = (0..20).find_map(|_| {
            let map = RwLock::new(BTreeMap::new());
            run(
                map,
                LockManager::builder(),
                protocol,
                Isolation::RepeatableRead,
            )
            .err()
        });
        assert_eq!(anomaly.map(|anomaly| anomaly.kind), Some(Kind::Phantom));
    }
}
