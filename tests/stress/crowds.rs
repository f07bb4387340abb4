//! Threads that each keep many transactions open, and end one another's, against table locks.

use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use grainlock::{Error, LockManager, Mode, Resource, Transaction};

const TABLES: usize = 3;

/// A table, and how many transactions write below it or read all of it.
struct Table {
    handle: Resource,
    writers: AtomicU64,
    is_read: AtomicBool,
}

struct Writer<'a>(&'a Table, #[allow(dead_code)] Transaction);

impl Drop for Writer<'_> {
    fn drop(&mut self) {
        assert!(!self.0.is_read.load(Relaxed));
        self.0.writers.fetch_sub(1, Relaxed);
    }
}

fn write<'a>(locks: &LockManager, table: &'a Table) -> Option<Writer<'a>> {
    let mut txn = locks.begin();
    match txn.try_lock(table.handle.key(txn.id()), Mode::X) {
        Err(Error::Busy) => return None,
        result => result.unwrap(),
    }
    table.writers.fetch_add(1, Relaxed);
    assert!(!table.is_read.load(Relaxed));
    Some(Writer(table, txn))
}

fn read(locks: &LockManager, table: &Table, waits: bool) -> bool {
    let mut txn = locks.begin();
    let result = match waits {
        true => txn.lock(&table.handle, Mode::S),
        false => txn.try_lock(&table.handle, Mode::S),
    };
    if result == Err(Error::Busy) {
        return false;
    }
    result.unwrap();
    table.is_read.store(true, Relaxed);
    assert_eq!(table.writers.load(Relaxed), 0);
    std::thread::yield_now();
    table.is_read.store(false, Relaxed);
    true
}

/// Returns how many table locks were granted.
pub fn run(seed: u64) -> usize {
    let locks = LockManager::new();
    let tables: [_; TABLES] = std::array::from_fn(|number| Table {
        handle: locks.resource("db").child(number),
        writers: AtomicU64::new(0),
        is_read: AtomicBool::new(false),
    });
    let most = [12, 100, 300, 1200][seed as usize % 4];
    let exchange = Mutex::new(Vec::new());
    let work = |thread: u64| {
        let mut random = fastrand::Rng::with_seed(2 * seed + thread);
        for _ in 0..60_000 / most {
            let open = random.usize(most / 2..=most);
            let mut writers: Vec<_> = (0..open)
                .filter_map(|_| write(&locks, &tables[random.usize(..TABLES)]))
                .collect();
            random.shuffle(&mut writers);
            let mut others = writers.split_off(writers.len() / 2);
            std::mem::swap(&mut others, &mut *exchange.lock().unwrap());
        }
        drop(std::mem::take(&mut *exchange.lock().unwrap()));
    };
    let granted = std::thread::scope(|scope| {
        let workers = [0, 1].map(|thread| scope.spawn(move || work(thread)));
        let mut random = fastrand::Rng::with_seed(!seed);
        let mut granted = 0;
        while !workers.iter().all(|worker| worker.is_finished()) {
            // Long enough for the table to be biased again.
            std::thread::sleep(std::time::Duration::from_millis(2));
            granted += usize::from(read(&locks, &tables[random.usize(..TABLES)], random.bool()));
        }
        // ThreadSanitizer cannot see how the standard library frees a thread that is not joined.
        workers.into_iter().for_each(|it| it.join().unwrap());
        granted
    });
    let mut last = locks.begin();
    assert_eq!(last.try_lock(locks.resource("db"), Mode::X), Ok(()));
    granted
}
