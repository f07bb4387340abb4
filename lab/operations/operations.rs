//! The cost of single operations on one thread: `cargo bench -p grainlock-operations`.
//!
//! A lock cannot be taken without a transaction, so most figures include `begin`, two ancestors
//! and the release. `transaction/intention` is that overhead alone.

use std::hint::black_box;
use std::pin::pin;
use std::task::{Context, Poll, Waker};

use criterion::measurement::WallTime;
use criterion::{BenchmarkGroup, Criterion};
use grainlock::{Error, Granularity, LockManager, Mode, Resource, Transaction, Wait};

type Group<'a> = BenchmarkGroup<'a, WallTime>;

fn manager(granularity: Granularity) -> (LockManager, Resource) {
    let locks = (LockManager::builder().granularity(granularity).build()).unwrap();
    let table = locks.resource("db").child("table");
    (locks, table)
}

/// Whole transactions, each of which runs `operation` with a row number not used before.
fn transactions(criterion: &mut Criterion, title: &str, granularity: Granularity) {
    fn add(
        group: &mut Group<'_>,
        locks: &LockManager,
        name: &str,
        operation: impl Fn(&mut Transaction, u64) -> grainlock::Result<()>,
    ) {
        let mut row = 0;
        group.bench_function(name, |bencher| {
            bencher.iter(|| {
                row += 16;
                operation(&mut locks.begin(), row).unwrap();
            });
        });
    }

    let (locks, table) = manager(granularity);
    let group = &mut criterion.benchmark_group(title);
    add(group, &locks, "empty", |_, _| Ok(()));
    add(group, &locks, "intention", |t, _| t.lock(&table, Mode::IX));
    add(group, &locks, "table", |t, _| t.lock(&table, Mode::X));
    add(group, &locks, "read", |t, row| {
        t.lock(table.key(row), Mode::S)
    });
    add(group, &locks, "write", |t, row| {
        t.lock(table.key(row), Mode::X)
    });
    add(group, &locks, "upgrade", |t, row| {
        t.lock(table.key(row), Mode::S)?;
        t.lock(table.key(row), Mode::X)
    });
    add(group, &locks, "write_async", |t, row| {
        let context = &mut Context::from_waker(Waker::noop());
        match pin!(t.lock_async(table.key(row), Mode::X)).poll(context) {
            Poll::Ready(outcome) => outcome,
            Poll::Pending => unreachable!("nobody else holds a lock"),
        }
    });
    add(group, &locks, "write_24_bytes", |t, row| {
        let mut key = [b'k'; 24];
        key[16..].copy_from_slice(&row.to_be_bytes());
        t.lock(table.key(key), Mode::X)
    });
    add(group, &locks, "write_16", |t, first| {
        (first..first + 16).try_for_each(|row| t.lock(table.key(row), Mode::X))
    });
    add(group, &locks, "write_16_batch", |t, first| {
        let rows = (first..first + 16).map(|row| (table.key(row), Mode::X));
        t.lock_all(rows, Wait::Forever)
    });
}

/// Operations inside a transaction that is already running.
fn requests(criterion: &mut Criterion) {
    let (locks, table) = manager(Granularity::Fine);
    let covered = locks.resource("db").child("covered");
    let [mut transaction, mut other] = [locks.begin(), locks.begin()];
    let [held, taken, free] = [1, 2, 3];
    transaction.lock(table.key(held), Mode::X).unwrap();
    transaction.lock(&covered, Mode::X).unwrap();
    other.lock(table.key(taken), Mode::X).unwrap();
    let row = |number: u64| table.key(black_box(number));

    let mut group = criterion.benchmark_group("request");
    group.bench_function("repeat", |bencher| {
        bencher.iter(|| transaction.lock(row(held), Mode::X).unwrap());
    });
    group.bench_function("implied", |bencher| {
        bencher.iter(|| (transaction.lock(covered.key(black_box(held)), Mode::S)).unwrap());
    });
    group.bench_function("refused", |bencher| {
        bencher.iter(|| assert_eq!(transaction.try_lock(row(taken), Mode::S), Err(Error::Busy)));
    });
    group.bench_function("lock_unlock", |bencher| {
        bencher.iter(|| {
            transaction.lock(row(free), Mode::X).unwrap();
            transaction.unlock(row(free)).unwrap();
        });
    });
    group.bench_function("lock_rollback", |bencher| {
        let savepoint = transaction.savepoint();
        bencher.iter(|| {
            transaction.lock(row(free), Mode::X).unwrap();
            transaction.rollback(&savepoint).unwrap();
        });
    });
}

fn handles(criterion: &mut Criterion) {
    let (_locks, table) = manager(Granularity::Fine);
    let _kept = table.child(0u64);
    let mut group = criterion.benchmark_group("handle");
    group.bench_function("existing", |bencher| bencher.iter(|| table.child(0u64)));
    group.bench_function("new", |bencher| bencher.iter(|| table.child(1u64)));
}

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    transactions(&mut criterion, "transaction", Granularity::Fine);
    transactions(&mut criterion, "dynamic", Granularity::Dynamic);
    requests(&mut criterion);
    handles(&mut criterion);
    criterion.final_summary();
}
