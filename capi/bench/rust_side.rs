//! The benchmark's loop as a Rust program would write it, with its own copy of the library.

use grainlock::{Granularity, LockManager, Mode, Resource, Transaction};

const ROWS: usize = 16;

/// A manager and its table.
pub struct Side(LockManager, Resource);

/// Makes a manager with the resource `shop/orders`.
#[unsafe(no_mangle)]
pub extern "C" fn rust_side_new(dynamic: bool) -> Box<Side> {
    let granularity: Granularity = if dynamic {
        Granularity::Dynamic
    } else {
        Granularity::Fine
    };
    let locks: LockManager = LockManager::builder()
        .granularity(granularity)
        .build()
        .expect("valid settings");
    let orders: Resource = locks.resource("shop").child("orders");
    Box::new(Side(locks, orders))
}

/// Frees it.
#[unsafe(no_mangle)]
pub extern "C" fn rust_side_free(_: Box<Side>) {}

/// Locks the keys, sixteen to a transaction, as numbers or as their eight bytes.
///
/// # Safety
/// `keys` points to `count` keys.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rust_side_run(side: &Side, keys: *const u64, count: usize, bytes: bool) {
    // SAFETY: the caller's contract.
    let keys: &[u64] = unsafe { std::slice::from_raw_parts(keys, count) };
    let Side(locks, orders) = side;
    for rows in keys.chunks_exact(ROWS) {
        let mut txn: Transaction = locks.begin();
        if bytes {
            for row in rows {
                txn.lock(orders.key(row.to_ne_bytes()), Mode::X)
                    .expect("no conflict");
            }
        } else {
            for &row in rows {
                txn.lock(orders.key(row), Mode::X).expect("no conflict");
            }
        }
    }
}
