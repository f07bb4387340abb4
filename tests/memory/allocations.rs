//! Calls that allocate nothing, or little, in a steady state.

use std::cell::Cell;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Waker};

use grainlock::{
    AsKey, Error, Escalation, Key, KeyParts, LockManager, Lockable, Misuse, Mode, Wait,
};

use crate::{ALLOCATIONS, BYTES, each};

/// A thread that moves to a new core warms a new cache, so one clean stretch is the steady state.
#[track_caller]
fn assert_settles(mut transaction: impl FnMut(u64)) {
    let mut counts = Vec::with_capacity(20);
    for stretch in 0..20 {
        let before = ALLOCATIONS.get();
        (0..300).for_each(|number| transaction(stretch * 300 + number));
        match ALLOCATIONS.get() - before {
            0 => return,
            count => counts.push(count),
        }
    }
    panic!("allocations in each 300 transactions: {counts:?}");
}

#[test]
fn transactions_on_short_keys_allocate_nothing() {
    for builder in [
        LockManager::builder(),
        LockManager::builder().budget(10_000),
    ] {
        each(builder, |locks, table| {
            assert_settles(|number| {
                let mut txn = locks.begin();
                (0..16).for_each(|row| txn.lock(table.key(number * 16 + row), Mode::X).unwrap());
            });
            assert_settles(|number| {
                let mut txn = locks.begin();
                let mut key = [0; 24];
                key[..8].copy_from_slice(&number.to_le_bytes());
                txn.lock(table.key(key), Mode::S).unwrap();
                txn.lock(table.key(key), Mode::X).unwrap();
                let request = pin!(txn.lock_async(table.key(number), Mode::X));
                assert!(
                    request
                        .poll(&mut Context::from_waker(Waker::noop()))
                        .is_ready()
                );
            });
        });
    }
}

/// Locks a resource, upgrades it through a future, and asks about it.
fn lock_and_ask(locks: &LockManager, name: &dyn Lockable) {
    let mut txn = locks.begin();
    txn.lock(name, Mode::S).unwrap();
    let mut context = Context::from_waker(Waker::noop());
    assert!(
        pin!(txn.lock_async(name, Mode::X))
            .poll(&mut context)
            .is_ready()
    );
    assert_eq!((txn.held(name), txn.effective(name)), (Mode::X, Mode::X));
}

#[test]
fn chained_keys_allocate_nothing() {
    each(LockManager::builder(), |locks, table| {
        assert_settles(|number| {
            let mut txn = locks.begin();
            for row in 0..16 {
                txn.lock(table.key(number + row / 4).key(row), Mode::X)
                    .unwrap();
            }
        });
        assert_settles(|number| {
            let eight = table
                .key(number)
                .key("a")
                .key((2, 3))
                .key(4)
                .key(5)
                .key(6)
                .key(7)
                .key(8);
            let sixteen = eight
                .key(9)
                .key(10)
                .key(11)
                .key(12)
                .key(13)
                .key(14)
                .key(15)
                .key(number);
            lock_and_ask(locks, &eight);
            lock_and_ask(locks, &sixteen);
        });
        let mut holder = locks.begin();
        holder.lock(table.key(1).key((2, 3)), Mode::X).unwrap();
        assert_settles(|_| {
            let refusal = locks.begin().try_lock(table.key(1).key((2, 3)), Mode::S);
            assert_eq!(refusal, Err(Error::Busy));
        });
    });
}

#[test]
fn the_longest_names_that_need_no_memory_allocate_nothing() {
    each(LockManager::builder(), |locks, table| {
        let deep = (2..16).fold(table.clone(), |parent, key| parent.child(key));
        assert_settles(|number| lock_and_ask(locks, &deep.key(number)));
        assert_settles(|number| {
            let page = deep.key(number);
            locks.split(page.key(9), page.key(5)).unwrap();
        });
    });
}

/// Binding a handle allocates, and costs as much as dozens of rows gain by it.
#[test]
fn a_page_handle_that_serves_a_few_dozen_rows_allocates_nothing() {
    each(LockManager::builder(), |locks, table| {
        assert_settles(|number| {
            let mut txn = locks.begin();
            let page = table.child(number);
            (0..number % 50).for_each(|row| txn.lock(page.key(row), Mode::X).unwrap());
        });
    });
}

struct Stock<'a>(u64, &'a str);

impl KeyParts for Stock<'_> {
    fn parts(&self, part: &mut dyn FnMut(Key<'_>)) {
        part(self.0.as_key());
        part(self.1.as_key());
    }
}

impl AsKey for Stock<'_> {
    fn as_key(&self) -> Key<'_> {
        Key::tuple(self)
    }
}

#[test]
fn no_kind_of_key_allocates() {
    each(LockManager::builder(), |locks, table| {
        let shared = Arc::<str>::from("k".repeat(200));
        let segment = table.key((1, "a", u128::MAX)).path().segments()[2].clone();
        assert_settles(|number| {
            let keys: [&dyn AsKey; 8] = [
                &(number, "bolt"),
                &((number, 1), ("a", (2,))),
                &(u128::MAX - u128::from(number)),
                &(i128::MIN + i128::from(number)),
                &shared,
                &(number, &shared),
                &Stock(number, "bolt"),
                &segment,
            ];
            for key in keys {
                lock_and_ask(locks, &table.key(key.as_key()));
                lock_and_ask(locks, &table.key(key.as_key()).key(number));
            }
        });
    });
}

#[test]
fn a_refusal_allocates_nothing() {
    each(LockManager::builder(), |locks, table| {
        let mut holder = locks.begin();
        holder.lock(table.key(1), Mode::X).unwrap();
        assert_settles(|_| {
            assert_eq!(
                locks.begin().try_lock(table.key(1), Mode::S),
                Err(Error::Busy)
            );
        });
    });
}

/// Each such key is stored as one that is too long.
#[test]
fn a_batch_stops_at_its_first_key_that_is_nested_too_deeply() {
    thread_local!(static PEAK: Cell<isize> = const { Cell::new(0) });
    struct Endless;
    impl KeyParts for Endless {
        fn parts(&self, part: &mut dyn FnMut(Key<'_>)) {
            PEAK.set(PEAK.get().max(BYTES.get()));
            part(Key::tuple(self));
        }
    }
    each(LockManager::builder(), |locks, table| {
        let mut txn = locks.begin();
        let before = BYTES.get();
        PEAK.set(before);
        let batch = [(table.key(Key::tuple(&Endless)), Mode::X); 200];
        let error = txn.lock_all(batch, Wait::Never).unwrap_err();
        assert!(matches!(
            error,
            Error::Misuse {
                cause: Misuse::KeyTooLong,
                ..
            }
        ));
        assert!(PEAK.get() - before < 1 << 20, "{}", PEAK.get() - before);
    });
}

#[test]
fn repeating_locks_does_not_grow_the_cache() {
    each(LockManager::builder(), |locks, table| {
        for escalated in [false, true] {
            let mut txn = locks.begin();
            txn.lock(table.key(0), Mode::X).unwrap();
            if escalated {
                txn.escalate(table).unwrap();
            }
            let before = BYTES.get();
            for round in 0..20_000 {
                txn.lock(table.key(round % 50), Mode::X).unwrap();
                txn.lock(table.key(round + 100), Mode::S).unwrap();
                txn.unlock(table.key(round + 100)).unwrap();
            }
            let grown = BYTES.get() - before;
            assert!(grown < 100_000, "grew by {grown} bytes");
        }
    });
}

#[test]
fn a_transaction_keeps_the_slots_that_its_statements_reuse() {
    each(LockManager::builder(), |locks, table| {
        for (rows, padding) in [(12_000, 0), (1000, 1000)] {
            let keys: Vec<_> = (0..rows).map(|row| format!("{row:padding$}")).collect();
            let mut txn = locks.begin();
            let mut statement = || {
                (keys.iter()).for_each(|key| txn.lock(table.key(key), Mode::X).unwrap());
                (keys.iter()).for_each(|key| txn.unlock(table.key(key)).unwrap());
            };
            (0..2).for_each(|_| statement());
            let before = ALLOCATIONS.get();
            statement();
            let allocations = ALLOCATIONS.get() - before;
            // New slots would take 150 slabs or more. A few buckets spill in any case.
            assert!(allocations < 100, "{allocations} allocations");
        }
    });
}

/// With enough transactions before them, the two hold their tables in cells.
#[test]
fn a_policy_names_no_file_that_a_rival_plainly_holds() {
    let builder = LockManager::builder().escalation(Escalation::PerTransaction(100));
    each(builder, |locks, table| {
        let files: Vec<_> = (0..20).map(|file| table.child(file)).collect();
        let row = |row: usize| files[row % files.len()].key(row);
        for earlier in [0, 10_000] {
            (0..earlier).for_each(|it| locks.begin().lock(row(it), Mode::X).unwrap());
            let [mut rival, mut txn] = [(); 2].map(|()| locks.begin());
            (0..20).for_each(|it| rival.lock(row(it), Mode::X).unwrap());
            (20..1000).for_each(|it| txn.lock(row(it), Mode::X).unwrap());
            let before = ALLOCATIONS.get();
            (1000..2000).for_each(|it| txn.lock(row(it), Mode::X).unwrap());
            let allocations = ALLOCATIONS.get() - before;
            assert!(allocations < 1000, "{allocations} allocations");
            drop(rival);
            txn.lock(row(2000), Mode::X).unwrap();
            assert!(files.iter().any(|file| txn.held(file) == Mode::X));
        }
    });
}
