//! The benchmark's loop as a Rust program would write it, with its own copy of the library.

use std::hint::black_box;
use std::slice;

use grainlock::{AsKey, Granularity, LockManager, Mode, Resource};

const ROWS: usize = 16;

/// A manager and its table.
pub struct Side(LockManager, Resource);

/// Makes a manager with the resource `shop/orders`.
#[unsafe(no_mangle)]
pub extern "C" fn rust_side_new(dynamic: bool) -> Box<Side> {
    let granularity = if dynamic {
        Granularity::Dynamic
    } else {
        Granularity::Fine
    };
    let locks = LockManager::builder()
        .granularity(granularity)
        .build()
        .expect("valid settings");
    let orders = locks.resource("shop").child("orders");
    Box::new(Side(locks, orders))
}

/// Frees it.
#[unsafe(no_mangle)]
pub extern "C" fn rust_side_free(_: Box<Side>) {}

/// Locks the keys, sixteen to a transaction. `form` is as in `lock.c`.
///
/// # Safety
/// `keys` points to `count` keys.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rust_side_run(side: &Side, keys: *const u64, count: usize, form: u32) {
    // SAFETY: the caller's contract. Any `u64` is eight valid bytes.
    let (numbers, bytes): (&[u64], &[[u8; 8]]) = unsafe {
        (
            slice::from_raw_parts(keys, count),
            slice::from_raw_parts(keys.cast(), count),
        )
    };
    let length = black_box(8);
    match form {
        0 => run(side, numbers, |&number| number),
        // SAFETY: the array has that length. A checked slice would tell the compiler that it is no more.
        1 => run(side, bytes, |bytes| unsafe {
            slice::from_raw_parts(bytes.as_ptr(), length)
        }),
        _ => run(side, bytes, |bytes| bytes),
    }
}

#[inline(never)]
fn run<'a, T, K: AsKey>(Side(locks, orders): &Side, rows: &'a [T], key: impl Fn(&'a T) -> K) {
    for rows in rows.chunks_exact(ROWS) {
        let mut txn = locks.begin();
        for row in rows {
            txn.lock(orders.key(key(row)), Mode::X)
                .expect("no conflict");
        }
    }
}
