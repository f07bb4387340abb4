//! A tour of the core: hierarchy, refusal, savepoints, waiting, and retrying after a deadlock.
//!
//! Run it with `cargo run --example quickstart`.

use std::sync::Barrier;
use std::thread;

use grainlock::{Error, LockManager, Mode, Resource, Result, TransactionOptions};

fn main() -> Result<()> {
    let locks = LockManager::new();
    let orders = locks.resource("shop").child("orders");

    // A row lock takes intention locks on its ancestors by itself.
    let mut writer = locks.begin();
    writer.lock(orders.key(42), Mode::X)?;
    for lock in locks.snapshot().locks {
        println!("the writer holds {} on {}", lock.mode, lock.resource);
    }

    // Other rows stay free, but the whole table does not.
    let mut reader = locks.begin();
    reader.try_lock(orders.key("sku-7"), Mode::S)?;
    assert_eq!(reader.try_lock(&orders, Mode::S), Err(Error::Busy));

    // A failed statement gives back only its own locks.
    let statement = writer.savepoint();
    writer.lock(orders.key(43), Mode::X)?;
    writer.rollback(&statement)?;
    reader.try_lock(orders.key(43), Mode::S)?;

    // Dropping a transaction releases everything.
    drop((writer, reader));

    // Two threads lock two rows in opposite orders. One is the victim, and tries again.
    let halfway = Barrier::new(2);
    thread::scope(|scope| {
        let other = scope.spawn(|| swap(&locks, &orders, [1, 2], &halfway));
        swap(&locks, &orders, [2, 1], &halfway)?;
        other.join().expect("the thread does not panic")
    })
}

/// Locks two rows. `halfway` makes the first attempt meet the other thread's.
fn swap(locks: &LockManager, table: &Resource, rows: [u64; 2], halfway: &Barrier) -> Result<()> {
    let mut options = TransactionOptions::new().id(rows[0]);
    let mut meeting = Some(halfway);
    loop {
        let mut txn = locks.begin_with(options);
        let locked = txn.lock(table.key(rows[0]), Mode::X).and_then(|()| {
            meeting.take().map(Barrier::wait);
            txn.lock(table.key(rows[1]), Mode::X)
        });
        match locked {
            Ok(()) => {
                println!("T{} commits", txn.id());
                return Ok(());
            }
            // A victim keeps its locks until it is dropped, so this is the place to undo its writes.
            // The retry keeps its age, so that it cannot be the youngest for ever.
            Err(error @ Error::Deadlock { .. }) => {
                println!("{error}");
                options = options.age(txn.age());
            }
            Err(error) => return Err(error),
        }
    }
}
