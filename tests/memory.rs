//! Allocation, seen through an allocator that counts for each thread.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::pin::pin;
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Context, Waker};

use grainlock::{
    AsKey, Builder, Error, Escalation, Granularity, Key, KeyParts, LockManager, Lockable, Misuse,
    Mode, Reclamation, Request, Resource, Transaction, Wait,
};

thread_local! {
    static ALLOCATIONS: Cell<usize> = const { Cell::new(0) };
    static BYTES: Cell<isize> = const { Cell::new(0) };
}

struct Counting;

// SAFETY: every call is passed on to `System`, and the counters neither allocate nor panic.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        BYTES.set(BYTES.get() + layout.size() as isize);
        // SAFETY: the caller's contract is `System`'s.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        BYTES.set(BYTES.get() - layout.size() as isize);
        // SAFETY: as above.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// Runs a test under each granularity and reclamation back end.
fn each(builder: Builder, test: impl Fn(&LockManager, &Resource)) {
    // A back end may free one manager's garbage on another's thread, which would upset the counts.
    static ALONE: Mutex<()> = Mutex::new(());
    let _alone = ALONE.lock().unwrap_or_else(PoisonError::into_inner);
    let back_ends = [
        #[cfg(feature = "crossbeam-epoch")]
        Reclamation::CrossbeamEpoch,
        #[cfg(feature = "seize")]
        Reclamation::Seize,
    ];
    for reclamation in back_ends {
        for granularity in [Granularity::Fine, Granularity::Dynamic] {
            println!("under {granularity:?} with {reclamation:?}");
            let builder = builder
                .clone()
                .granularity(granularity)
                .reclamation(reclamation);
            let locks = builder.build().unwrap();
            test(&locks, &locks.resource("db").child("t"));
        }
    }
}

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

/// Runs a burst, which returns the bytes in use at its peak, and then a little ordinary work.
#[track_caller]
fn assert_given_back(locks: &LockManager, table: &Resource, burst: impl FnOnce() -> isize) {
    let before = BYTES.get();
    let peak = burst() - before;
    for number in 0..300 {
        locks.begin().lock(table.key(number), Mode::X).unwrap();
    }
    let kept = BYTES.get() - before;
    assert!(
        peak > 1_000_000 && kept < peak / 5,
        "{kept} of {peak} bytes are kept"
    );
}

#[test]
fn a_burst_of_locks_is_given_back() {
    each(LockManager::builder(), |locks, table| {
        assert_given_back(locks, table, || {
            let mut txn = locks.begin();
            (0..60_000).for_each(|row| txn.lock(table.key(row), Mode::X).unwrap());
            BYTES.get()
        });
        assert_eq!(locks.usage().overflow_blocks, 0);
    });
}

#[test]
fn a_burst_of_long_keys_and_inner_resources_is_given_back() {
    each(LockManager::builder(), |locks, table| {
        assert_given_back(locks, table, || {
            let mut txn = locks.begin();
            (0..10_000).for_each(|n| txn.lock(table.child(n).key([7; 200]), Mode::X).unwrap());
            BYTES.get()
        });
    });
}

/// Runs a burst, which returns the bytes in use at its peak, and then a thousand small transactions.
/// Less than a megabyte may stay, however large the burst, and without `trim`.
#[track_caller]
fn assert_little_is_kept(locks: &LockManager, table: &Resource, burst: impl FnOnce() -> isize) {
    const LITTLE: isize = 1 << 20;
    let before = BYTES.get();
    let peak = burst() - before;
    for number in 0..1000 {
        locks.begin().lock(table.key(number), Mode::X).unwrap();
    }
    let kept = BYTES.get() - before;
    assert!(peak > LITTLE, "a burst of {peak} bytes shows nothing");
    assert!(kept < LITTLE, "{kept} of {peak} bytes are kept");
}

/// Takes so many locks that an index of them is not little, and upgrades one, which needs it.
fn fill_index(txn: &mut Transaction, table: &Resource, request: Request) -> isize {
    (0..250_000).for_each(|row| txn.lock_with(table.key(row), request).unwrap());
    txn.lock_with(table.key(0), Request::new(Mode::X).short())
        .unwrap();
    BYTES.get()
}

#[test]
#[ignore = "slow"]
fn a_burst_that_was_rolled_back_is_given_back() {
    each(LockManager::builder(), |locks, table| {
        assert_little_is_kept(locks, table, || {
            let mut txn = locks.begin();
            let start = txn.savepoint();
            let peak = fill_index(&mut txn, table, Request::new(Mode::S));
            txn.rollback(&start).unwrap();
            peak
        });
    });
}

#[test]
#[ignore = "slow"]
fn a_burst_of_short_locks_is_given_back() {
    each(LockManager::builder(), |locks, table| {
        assert_little_is_kept(locks, table, || {
            let mut txn = locks.begin();
            let peak = fill_index(&mut txn, table, Request::new(Mode::S).short());
            txn.release_short();
            peak
        });
    });
}

#[test]
fn a_burst_of_open_transactions_is_given_back() {
    each(LockManager::builder(), |locks, table| {
        assert_little_is_kept(locks, table, || {
            let mut open: Vec<_> = (0..5000).map(|_| locks.begin()).collect();
            for (row, txn) in open.iter_mut().enumerate() {
                txn.lock(table.key(row), Mode::X).unwrap();
            }
            BYTES.get()
        });
    });
}

#[test]
fn bursts_in_a_row_are_given_back() {
    each(LockManager::builder(), |locks, table| {
        assert_little_is_kept(locks, table, || {
            let burst = |round| {
                let mut txn = locks.begin();
                (0..60_000)
                    .for_each(|row| txn.lock(table.key(round * 60_000 + row), Mode::X).unwrap());
                BYTES.get()
            };
            (0..4).map(burst).max().unwrap()
        });
    });
}

#[test]
fn the_table_waits_for_bursts_that_recur_until_they_stop() {
    /// The buckets for 20,000 rows take a megabyte.
    const HALF_OF_THEM: isize = 1 << 19;
    each(LockManager::builder(), |locks, table| {
        // Rows under a cover need no buckets.
        locks.set_granularity(table, Granularity::Fine).unwrap();
        let before = BYTES.get();
        let is_kept_after = |transactions| {
            for number in 0..transactions {
                locks.begin().lock(table.key(number), Mode::X).unwrap();
            }
            BYTES.get() - before > HALF_OF_THEM
        };
        let cycle = || {
            let mut txn = locks.begin();
            (0..20_000).for_each(|row| txn.lock(table.key(row), Mode::X).unwrap());
            drop(txn);
            is_kept_after(600)
        };
        assert_eq!([(); 4].map(|()| cycle()), [false, false, true, true]);
        assert!(!is_kept_after(3000));
        assert!(cycle());
        locks.trim();
        assert!(!is_kept_after(0));
    });
}

#[test]
fn a_burst_of_very_long_keys_is_given_back() {
    for (length, count) in [(4000, 1000), (grainlock::MAX_KEY_LEN, 100)] {
        each(LockManager::builder(), |locks, table| {
            assert_little_is_kept(locks, table, || {
                let mut txn = locks.begin();
                let mut key = vec![0; length];
                for number in 0..count {
                    key[..4].copy_from_slice(&u32::to_le_bytes(number));
                    txn.lock(table.key(&key[..]), Mode::X).unwrap();
                }
                BYTES.get()
            });
        });
    }
}

#[test]
fn a_queue_that_stays_in_use_does_not_keep_its_peak_memory() {
    each(LockManager::builder(), |locks, table| {
        let mut holder = locks.begin();
        let mut stays = locks.begin();
        let mut context = Context::from_waker(Waker::noop());
        holder.lock(table.key("hot"), Mode::X).unwrap();
        let mut stays = pin!(stays.lock_async(table.key("hot"), Mode::S));
        assert!(stays.as_mut().poll(&mut context).is_pending());
        assert_given_back(locks, table, || {
            let join = |_| {
                let mut txn = locks.begin();
                let mut request =
                    Box::pin(async move { txn.lock_async(table.key("hot"), Mode::S).await });
                assert!(request.as_mut().poll(&mut context).is_pending());
                request
            };
            let _queue: Vec<_> = (0..5000).map(join).collect();
            BYTES.get()
        });
    });
}

#[test]
#[ignore = "slow"]
fn a_dropped_manager_frees_everything() {
    each(LockManager::builder(), |_, _| {
        let cycle = || {
            let locks = LockManager::builder()
                .granularity(Granularity::Dynamic)
                .build()
                .unwrap();
            let table = locks.resource("db").child("t");
            let mut txns = [locks.begin(), locks.begin()];
            (0..200).for_each(|n| txns[n % 2].lock(table.key([n as u8; 99]), Mode::X).unwrap());
        };
        // The back end's own queue now and then gains or loses a node, so levels are medians.
        let level = || {
            let mut levels = [(); 5].map(|()| {
                cycle();
                BYTES.get()
            });
            levels.sort_unstable();
            levels[2]
        };
        let before = level();
        (0..10).for_each(|_| cycle());
        let leaked = level() - before;
        assert!(leaked <= 0, "{leaked} bytes leaked");
    });
}

const NOTES: u64 = 15_000;

/// A transaction with rows noted under its table lock, and the bytes that each took.
fn noted(locks: &LockManager, table: &Resource) -> (Transaction, u64) {
    let mut txn = locks.begin();
    txn.lock(table, Mode::X).unwrap();
    let before = BYTES.get();
    (0..NOTES).for_each(|row| txn.lock(table.key(row), Mode::X).unwrap());
    (txn, (BYTES.get() - before) as u64 / NOTES)
}

#[test]
fn notes_get_buckets_only_when_they_are_published() {
    each(LockManager::builder(), |locks, table| {
        let (mut txn, bytes) = noted(locks, table);
        assert!(bytes < 100, "{bytes} bytes a note");
        txn.downgrade(table, Mode::IX).unwrap();
        assert_eq!(
            locks.begin().try_lock(table.key(7), Mode::S),
            Err(Error::Busy)
        );
        let usage = locks.usage();
        assert!(usage.slots > NOTES as usize);
        assert!(usage.overflow_blocks < 50, "{usage:?}");
    });
}

#[test]
fn slots_that_were_notes_get_buckets_when_they_hold_rows() {
    each(LockManager::builder(), |locks, table| {
        let mut bystander = locks.begin();
        let (mut txn, _) = noted(locks, table);
        let other = locks.resource("other");
        bystander.lock(other.key("bystander"), Mode::X).unwrap();
        (0..NOTES).for_each(|row| txn.unlock(table.key(row)).unwrap());
        (0..NOTES).for_each(|row| txn.lock(other.key(row), Mode::X).unwrap());
        let usage = locks.usage();
        assert!(usage.slots > NOTES as usize);
        assert!(usage.overflow_blocks < 50, "{usage:?}");
    });
}

/// A slot goes to whoever releases it last, while its first holder's cache makes new ones.
#[test]
fn a_transaction_that_outlasts_other_readers_does_not_collect_their_slots() {
    each(LockManager::builder(), |locks, table| {
        for (padding, held) in [(0, 0), (200, 0), (1000, 2000)] {
            let mut cursor = locks.begin();
            (0..held).for_each(|row| cursor.lock(table.key(row), Mode::S).unwrap());
            let before = BYTES.get();
            let mut most = 0;
            for row in 0..30_000 / (1 + padding / 200) {
                let key = format!("{row:padding$}");
                let mut first = locks.begin();
                first.lock(table.key(&key), Mode::S).unwrap();
                cursor.lock(table.key(&key), Mode::S).unwrap();
                drop(first);
                cursor.unlock(table.key(&key)).unwrap();
                most = most.max(BYTES.get() - before);
            }
            assert!(most < 2 << 20, "{most} bytes");
        }
    });
}

#[test]
fn nor_do_two_that_outlast_each_other_on_keys_of_two_sizes() {
    each(LockManager::builder(), |locks, table| {
        let mut pair = [(); 2].map(|()| locks.begin());
        let before = BYTES.get();
        for row in 0..60_000 {
            let key = format!("{row:width$}", width = row % 2 * 40);
            (pair.iter_mut()).for_each(|txn| txn.lock(table.key(&key), Mode::S).unwrap());
            (pair.iter_mut()).for_each(|txn| txn.unlock(table.key(&key)).unwrap());
            pair.reverse();
        }
        let kept = BYTES.get() - before;
        assert!(kept < 2 << 20, "{kept} bytes");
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

#[test]
fn a_delayed_change_keeps_no_transaction_that_has_ended() {
    use grainlock::range::{GapOwner, Index, Method};
    each(LockManager::builder(), |locks, table| {
        let mut index = Index::new(locks, table.clone(), GapOwner::Next).unwrap();
        let before = BYTES.get();
        let mut running: Vec<_> = (0..1000).map(|_| locks.begin()).collect();
        index.add_prefix(1, Method::Delayed).unwrap();
        running.drain(..999);
        locks.trim();
        let kept = BYTES.get() - before;
        assert!(kept < 1 << 18, "{kept} bytes");
        assert!(!index.prefix(1).is_on());
        drop(running);
        assert!(index.prefix(1).is_on());
    });
}
