//! Misuse from safe code, keys chosen to collide, and rare sequences that once went wrong.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hasher};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};
use std::task::{Context, Poll, RawWaker, RawWakerVTable, Wake, Waker};
use std::time::Duration;

use grainlock::{
    AsKey, Error, Escalation, Granularity, Key, KeyParts, LockManager, MAX_DEPTH, MAX_KEY_LEN,
    Misuse, Mode, Request, Usage, Wait,
};

fn poll<F: Future>(future: &mut Pin<Box<F>>, waker: &Waker) -> Poll<F::Output> {
    future.as_mut().poll(&mut Context::from_waker(waker))
}

/// Starts a request that has to wait.
fn queue<F: Future>(future: F, waker: &Waker) -> Pin<Box<F>> {
    let mut future = Box::pin(future);
    assert!(poll(&mut future, waker).is_pending());
    future
}

fn waker(action: impl Fn() + Send + Sync + 'static) -> Waker {
    struct Action<F>(F);
    impl<F: Fn() + Send + Sync + 'static> Wake for Action<F> {
        fn wake(self: Arc<Self>) {
            self.0();
        }
    }
    Waker::from(Arc::new(Action(action)))
}

fn panic_quietly() -> ! {
    resume_unwind(Box::new("planned"))
}

fn panics<T>(work: impl FnOnce() -> T) -> bool {
    catch_unwind(AssertUnwindSafe(work)).is_err()
}

/// Fails instead of hanging.
fn must_end(work: impl FnOnce() + Send + 'static) {
    let (running, ended) = mpsc::channel::<()>();
    let worker = std::thread::spawn(move || {
        let _running = running;
        work();
    });
    let waited = ended.recv_timeout(Duration::from_secs(60));
    assert_eq!(waited, Err(mpsc::RecvTimeoutError::Disconnected), "a hang");
    worker.join().unwrap();
}

fn assert_empty(locks: &LockManager) {
    locks.trim();
    assert_eq!(locks.usage(), Usage::default());
}

/// A hasher that shows each honest hash, and whether the key was "bad", to a function.
struct Hooked<F>(Arc<F>, DefaultHasher, bool);

fn hooked<F: Fn(u64, bool) -> u64>(hook: F) -> Hooked<F> {
    Hooked(Arc::new(hook), DefaultHasher::new(), false)
}

impl<F: Fn(u64, bool) -> u64> Hasher for Hooked<F> {
    fn write(&mut self, bytes: &[u8]) {
        self.2 |= bytes == b"bad";
        self.1.write(bytes);
    }

    fn finish(&self) -> u64 {
        self.0(self.1.finish(), self.2)
    }
}

impl<F: Fn(u64, bool) -> u64> BuildHasher for Hooked<F> {
    type Hasher = Hooked<F>;

    fn build_hasher(&self) -> Hooked<F> {
        Hooked(Arc::clone(&self.0), DefaultHasher::new(), false)
    }
}

#[test]
fn rollback_leaves_a_short_lock_its_intention_lock() {
    for escalate in [false, true] {
        let locks = LockManager::new();
        let table = locks.resource("table");
        let mut txn = locks.begin();
        txn.lock_with(table.key(1), Request::new(Mode::X).short())
            .unwrap();
        let savepoint = txn.savepoint();
        match escalate {
            true => txn.escalate(&table).unwrap(),
            false => txn.lock(table.key(2), Mode::X).unwrap(),
        }
        // Refusing is as good as keeping what the row needs.
        let _ = txn.unlock_short(&table);
        txn.rollback(&savepoint).unwrap();
        assert_eq!(txn.held(table.key(1)), Mode::X);
        assert_eq!(locks.begin().try_lock(&table, Mode::S), Err(Error::Busy));
        txn.release_short();
        locks.begin().try_lock(&table, Mode::X).unwrap();
    }
}

#[test]
fn rollback_leaves_a_forgotten_short_lock_its_coarse_lock() {
    let locks = LockManager::builder().note_limit(0).build().unwrap();
    let table = locks.resource("table");
    let mut txn = locks.begin();
    let short = Request::new(Mode::X).short();
    txn.lock_with(&table, short).unwrap();
    txn.lock_with(table.key(2), short).unwrap();
    let savepoint = txn.savepoint();
    txn.lock(table.key(3), Mode::X).unwrap();
    let _ = txn.unlock_short(&table);
    txn.rollback(&savepoint).unwrap();
    let refused = locks.begin().try_lock(table.key(2), Mode::S);
    assert_eq!(refused, Err(Error::Busy));
}

#[test]
fn an_idle_cover_does_not_stop_a_policy_from_escalating() {
    for granularity in [Granularity::Fine, Granularity::Dynamic] {
        for policy in [
            Escalation::PerFile(2),
            Escalation::PerTransaction(2),
            Escalation::Global,
            Escalation::Adaptive,
        ] {
            let builder = LockManager::builder().granularity(granularity);
            let locks = builder.escalation(policy).budget(2).build().unwrap();
            let db = locks.resource("db");
            let table = db.child("table");
            let [mut first, mut second, mut third, mut fourth] = [(); 4].map(|()| locks.begin());
            // The first cache is left with a cover on the table.
            first.lock(table.key(0), Mode::X).unwrap();
            second.lock(&db, Mode::IS).unwrap();
            drop((first, second));
            // The third covers the database, and is pushed down past the first one's cover.
            third.lock(table.key(1), Mode::X).unwrap();
            fourth.lock(&db, Mode::IS).unwrap();
            drop(fourth);
            for row in 2..6 {
                let outcome = third.try_lock(table.key(row), Mode::X);
                assert_eq!(outcome, Ok(()), "{granularity:?}, {policy:?}");
            }
            assert_eq!(third.held(&table), Mode::X);
        }
    }
}

#[test]
fn a_hasher_that_changes_its_answers_corrupts_no_memory() {
    must_end(|| {
        for granularity in [Granularity::Fine, Granularity::Dynamic] {
            let calls = AtomicU64::new(0);
            let fickle = hooked(move |_, _| calls.fetch_add(1, SeqCst));
            let builder = LockManager::builder().granularity(granularity);
            let locks = builder.hasher(fickle).build().unwrap();
            let db = locks.resource("db");
            let table = db.child("table");
            let mut random = fastrand::Rng::with_seed(1);
            for _ in 0..500 {
                let mut both = [locks.begin(), locks.begin()];
                for _ in 0..6 {
                    let txn = &mut both[random.usize(..2)];
                    let row = random.u8(..3);
                    match random.usize(..3) {
                        0 => txn.try_lock(db.key("table"), Mode::IS),
                        1 => txn.try_lock(&table, Mode::IS),
                        _ => txn.try_lock(table.key(row), Mode::S),
                    }
                    .unwrap();
                }
            }
            assert_empty(&locks);
        }
    });
}

fn allergic(granularity: Granularity) -> LockManager {
    let hasher = hooked(|hash, bad| if bad { panic_quietly() } else { hash });
    let builder = LockManager::builder().granularity(granularity);
    builder.hasher(hasher).build().unwrap()
}

#[test]
fn a_hasher_that_panics_during_a_push_down_blocks_nobody() {
    must_end(|| {
        let locks = allergic(Granularity::Dynamic);
        let table = locks.resource("table");
        let mut holder = locks.begin();
        let mut other = locks.begin();
        holder.lock(table.key(1), Mode::X).unwrap();
        panics(|| holder.lock(table.key("bad"), Mode::X));
        holder.lock(table.key(2), Mode::X).unwrap();
        panics(|| other.try_lock(table.key(3), Mode::X));
        assert_eq!(other.try_lock(table.key(2), Mode::X), Err(Error::Busy));
        other.try_lock(table.key(4), Mode::X).unwrap();
        drop((holder, other));
        assert_empty(&locks);
    });
}

#[test]
fn a_hasher_that_panics_during_a_downgrade_loses_no_lock() {
    let locks = allergic(Granularity::Fine);
    let table = locks.resource("table");
    let mut txn = locks.begin();
    txn.lock(&table, Mode::X).unwrap();
    panics(|| txn.lock(table.key("bad"), Mode::X));
    txn.lock(table.key(1), Mode::X).unwrap();
    panics(|| txn.downgrade(&table, Mode::IX));
    let refused = locks.begin().try_lock(table.key(1), Mode::S);
    assert_eq!(refused, Err(Error::Busy));
    drop(txn);
    locks.begin().try_lock(&table, Mode::X).unwrap();
    assert_empty(&locks);
}

#[test]
fn a_key_that_changes_its_answers_names_one_resource_in_each_call() {
    struct Fickle(AtomicU64, Vec<u8>);
    impl AsKey for Fickle {
        fn as_key(&self) -> Key<'_> {
            match self.0.fetch_add(1, SeqCst) % 3 {
                0 => "short".as_key(),
                1 => self.1[..100].as_key(),
                _ => self.1.as_key(),
            }
        }
    }
    let locks = LockManager::new();
    let table = locks.resource("table");
    let key = Fickle(AtomicU64::new(0), vec![7; 5 * MAX_KEY_LEN]);
    let mut txn = locks.begin();
    let granted = (0..9).filter(|_| txn.lock(table.key(&key), Mode::X).is_ok());
    assert_eq!(granted.count(), 6);
    assert_eq!(txn.lock_count(), 3);
    drop(txn);
    assert_empty(&locks);
}

#[test]
fn a_key_that_panics_in_a_batch_leaves_the_transaction_as_it_was() {
    struct Brittle(u8);
    impl AsKey for Brittle {
        fn as_key(&self) -> Key<'_> {
            if self.0 == 3 {
                panic_quietly();
            }
            self.0.as_key()
        }
    }
    let locks = LockManager::new();
    let table = locks.resource("table");
    let batch = || (0..5).map(|row| (table.key(Brittle(row)), Mode::X));
    let mut txn = locks.begin();
    assert!(panics(|| txn.lock_all(batch(), Wait::Never)));
    assert_eq!(txn.lock_count(), 0);
    assert!(panics(|| txn.lock_available(batch(), 5)));
    assert_eq!(txn.lock_count(), 0);
    drop(txn);
    assert_empty(&locks);
}

#[test]
fn a_tuple_that_catches_the_panic_of_one_within_it_is_refused() {
    struct Inner;
    impl KeyParts for Inner {
        fn parts(&self, part: &mut dyn FnMut(Key<'_>)) {
            part(1.as_key());
            panic_quietly();
        }
    }
    struct Outer;
    impl KeyParts for Outer {
        fn parts(&self, part: &mut dyn FnMut(Key<'_>)) {
            assert!(panics(|| part(Key::tuple(&Inner))));
        }
    }
    let locks = LockManager::new();
    let refusal = (locks.begin()).lock(locks.resource(Key::tuple(&Outer)), Mode::X);
    assert!(matches!(refusal, Err(Error::Misuse { .. })), "{refusal:?}");
}

#[test]
fn a_waker_that_panics_costs_nobody_else_a_wake_up() {
    let locks = LockManager::new();
    let row = locks.resource("row");
    let [mut holder, mut first, mut second] = [(); 3].map(|()| locks.begin());
    holder.lock(&row, Mode::X).unwrap();
    let woken = Arc::new(AtomicBool::new(false));
    let flag = Arc::clone(&woken);
    let mut first = queue(first.lock_async(&row, Mode::S), &waker(|| panic_quietly()));
    let honest = waker(move || flag.store(true, SeqCst));
    let mut second = queue(second.lock_async(&row, Mode::S), &honest);
    drop(holder);
    assert!(woken.load(SeqCst));
    assert_eq!(poll(&mut first, Waker::noop()), Poll::Ready(Ok(())));
    assert_eq!(poll(&mut second, Waker::noop()), Poll::Ready(Ok(())));
}

/// It panics when it is dropped, with another as the payload.
struct Bomb;

impl Drop for Bomb {
    fn drop(&mut self) {
        resume_unwind(Box::new(Bomb));
    }
}

#[test]
fn a_panic_whose_payload_panics_too_fails_no_call() {
    let hasher = hooked(|_, _| resume_unwind(Box::new(Bomb)));
    let locks = LockManager::builder().hasher(hasher).build().unwrap();
    let table = locks.resource("table");
    let [mut holder, mut txn] = [(); 2].map(|()| locks.begin());
    holder.lock(table.key(1), Mode::X).unwrap();
    assert_eq!(holder.held(table.key(1)), Mode::X);
    let explosive = waker(|| resume_unwind(Box::new(Bomb)));
    let mut request = queue(txn.lock_async(table.key(1), Mode::X), &explosive);
    drop(holder);
    assert_eq!(poll(&mut request, Waker::noop()), Poll::Ready(Ok(())));
}

#[test]
fn a_forgotten_future_whose_waker_cannot_be_dropped_keeps_no_lock() {
    let locks = LockManager::new();
    let table = locks.resource("table");
    let [mut holder, mut txn] = [(); 2].map(|()| locks.begin());
    holder.lock(table.key(1), Mode::X).unwrap();
    txn.lock(table.key(2), Mode::X).unwrap();
    let bomb = Bomb;
    let brittle = waker(move || _ = std::hint::black_box(&bomb));
    std::mem::forget(queue(txn.lock_async(table.key(1), Mode::X), &brittle));
    drop(brittle);
    drop(txn);
    assert_eq!(locks.begin().lock_count(), 0);
    assert_eq!(holder.try_lock(table.key(2), Mode::X), Ok(()));
}

#[cfg(feature = "crossbeam-epoch")]
#[test]
fn no_call_runs_what_the_application_has_deferred() {
    static HAS_RUN: AtomicBool = AtomicBool::new(false);
    let guard = crossbeam_epoch::pin();
    guard.defer(|| HAS_RUN.store(true, SeqCst));
    guard.flush();
    drop(guard);
    let locks = LockManager::new();
    locks.begin().lock(locks.resource("row"), Mode::X).unwrap();
    assert_empty(&locks);
    assert!(!HAS_RUN.load(SeqCst));
}

#[test]
fn a_waker_that_cannot_be_cloned_leaves_no_waiter_behind() {
    const BRITTLE: RawWakerVTable = RawWakerVTable::new(|_| panic_quietly(), drop, drop, drop);
    // SAFETY: none of the functions uses the pointer.
    let brittle = unsafe { Waker::from_raw(RawWaker::new(std::ptr::null(), &BRITTLE)) };
    let locks = LockManager::new();
    let table = locks.resource("table");
    let mut holder = locks.begin();
    let mut txn = locks.begin();
    holder.lock(table.key(1), Mode::X).unwrap();
    for queued_already in [false, true] {
        let mut request = Box::pin(txn.lock_async(table.key(1), Mode::S));
        if queued_already {
            assert!(poll(&mut request, Waker::noop()).is_pending());
        }
        assert!(panics(|| poll(&mut request, &brittle)));
        drop(request);
        assert_eq!(txn.lock_count(), 0);
        assert_eq!(locks.snapshot().waiters, []);
    }
}

#[test]
fn a_waker_may_end_a_transaction_when_it_is_called_or_dropped() {
    must_end(|| {
        for called in [false, true] {
            let locks = LockManager::new();
            let table = locks.resource("table");
            let [mut holder, mut txn, mut captive, mut last] = [(); 4].map(|()| locks.begin());
            holder.lock(table.key(1), Mode::X).unwrap();
            captive.lock(table.key(2), Mode::X).unwrap();
            let mut last = queue(last.lock_async(table.key(2), Mode::X), Waker::noop());
            let captive = Mutex::new(Some(captive));
            let manager = locks.clone();
            let owner = waker(move || {
                manager.files();
                captive.lock().unwrap().take();
            });
            let mut request = queue(txn.lock_async(table.key(1), Mode::X), &owner);
            drop(owner);
            if called {
                drop(holder);
            } else {
                assert!(poll(&mut request, Waker::noop()).is_pending());
            }
            assert_eq!(poll(&mut last, Waker::noop()), Poll::Ready(Ok(())));
        }
    });
}

#[test]
fn a_forgotten_future_is_undone_by_the_next_call() {
    for granted in [false, true] {
        for next in 0..4 {
            let locks = LockManager::new();
            let mut holder = locks.begin();
            let mut txn = locks.begin();
            let table = locks.resource("table");
            holder.lock(table.key(2), Mode::X).unwrap();
            txn.lock(table.key(0), Mode::X).unwrap();
            let batch = [1, 2].map(|row| (table.key(row), Mode::X));
            let request = txn.lock_all_async(batch, Wait::Forever);
            std::mem::forget(queue(request, Waker::noop()));
            let holder = (!granted).then_some(holder);
            let mut txn = Some(txn);
            match (next, &mut txn) {
                (0, Some(txn)) => txn.lock(table.key(3), Mode::X).unwrap(),
                (1, Some(txn)) => drop(txn.savepoint()),
                (2, Some(txn)) => txn.release_short(),
                _ => txn = None,
            }
            drop(holder);
            locks.begin().lock_all(batch, Wait::Never).unwrap();
            drop(txn);
            assert_empty(&locks);
        }
    }
}

#[test]
fn a_forgotten_transaction_keeps_its_locks_after_its_handles_are_gone() {
    for granularity in [Granularity::Fine, Granularity::Dynamic] {
        let builder = LockManager::builder().granularity(granularity);
        let locks = builder.build().unwrap();
        let mut txn = locks.begin();
        let table = |number: u32| locks.resource("db").child(number);
        txn.lock(table(0).key(1), Mode::X).unwrap();
        std::mem::forget(txn);
        locks.trim();
        for number in 0..1000 {
            let outcome = locks.begin().try_lock(table(number).key(1), Mode::X);
            assert_eq!(outcome.is_ok(), number > 0);
        }
    }
}

#[test]
fn transactions_and_waits_outlive_their_manager() {
    let builder = LockManager::builder().granularity(Granularity::Dynamic);
    let locks = builder.build().unwrap();
    let table = locks.resource("db").child("table");
    let mut holder = locks.begin();
    let mut txn = locks.begin();
    let canceller = txn.canceller();
    holder.lock(table.key(1), Mode::X).unwrap();
    drop(locks);
    let mut request = queue(txn.lock_async(table.key(1), Mode::X), Waker::noop());
    drop(holder);
    assert_eq!(poll(&mut request, Waker::noop()), Poll::Ready(Ok(())));
    drop(request);
    drop((table, txn));
    assert!(!canceller.cancel());
}

#[test]
fn a_transaction_can_end_in_the_destructor_of_a_thread_local() {
    thread_local!(static HELD: Mutex<Option<grainlock::Transaction>> = const { Mutex::new(None) });
    let back_ends = [
        #[cfg(feature = "crossbeam-epoch")]
        grainlock::Reclamation::CrossbeamEpoch,
        #[cfg(feature = "seize")]
        grainlock::Reclamation::Seize,
    ];
    for back_end in back_ends {
        let locks = LockManager::builder()
            .reclamation(back_end)
            .build()
            .unwrap();
        let mut txn = locks.begin();
        let table = locks.resource("table");
        let worker = std::thread::spawn(move || {
            // Used before the back end's own thread-local, so that it is destroyed after it.
            HELD.with(|held| {
                for row in 0..10_000 {
                    txn.lock(table.key(row), Mode::X).unwrap();
                }
                *held.lock().unwrap() = Some(txn);
            });
        });
        worker.join().unwrap();
        assert_empty(&locks);
    }
}

#[test]
fn the_deepest_path_needs_little_stack() {
    let work = || {
        let builder = LockManager::builder().granularity(Granularity::Dynamic);
        let locks = builder.build().unwrap();
        let deepest = (1..MAX_DEPTH).fold(locks.resource(0), |above, _| above.child(0));
        let mut first = locks.begin();
        let mut second = locks.begin();
        first.lock(&deepest, Mode::X).unwrap();
        let refused = second.try_lock(locks.resource(0).key(0), Mode::S);
        assert_eq!(refused, Err(Error::Busy));
        let too_deep = (0..100_000).fold(deepest, |above, _| above.child(0));
        let refused = first.lock(&too_deep, Mode::X);
        assert!(matches!(
            refused,
            Err(Error::Misuse {
                cause: Misuse::TooDeep,
                ..
            })
        ));
        drop((too_deep, first, second));
        assert_empty(&locks);
    };
    let small = std::thread::Builder::new().stack_size(256 * 1024);
    small.spawn(work).unwrap().join().unwrap();
}

#[derive(Default)]
struct Colliding;

impl Hasher for Colliding {
    fn write(&mut self, _: &[u8]) {}

    fn finish(&self) -> u64 {
        0
    }
}

/// A single chain uses one bucket of each block, and so needs a block for every seven keys. Fewer
/// blocks than that show that the chain has branched, and that a look-up passes only some of them.
#[test]
fn keys_with_one_hash_stay_distinct_and_spread_over_a_tree() {
    const KEYS: usize = 4096;
    let colliding = BuildHasherDefault::<Colliding>::default();
    let locks = LockManager::builder().hasher(colliding).build().unwrap();
    let table = locks.resource("table");
    let mut even = locks.begin();
    let mut odd = locks.begin();
    for row in 0..KEYS {
        let txn = if row % 2 == 0 { &mut even } else { &mut odd };
        txn.try_lock(table.key(row), Mode::X).unwrap();
    }
    let usage = locks.usage();
    assert_eq!(usage.slots, KEYS + 1);
    assert!(usage.overflow_blocks < KEYS / 9, "{usage:?}");
    for row in (0..KEYS).step_by(7) {
        assert_eq!(odd.try_lock(table.key(row), Mode::S).is_ok(), row % 2 == 1);
    }
    drop((even, odd));
    assert_eq!(locks.usage().overflow_blocks, 0);
    assert_empty(&locks);
}

#[test]
fn one_key_under_many_colliding_parents_spreads_too() {
    const PARENTS: usize = 2048;
    let colliding = BuildHasherDefault::<Colliding>::default();
    let locks = LockManager::builder().hasher(colliding).build().unwrap();
    let mut txn = locks.begin();
    for table in 0..PARENTS {
        txn.try_lock(locks.resource(table).key(1), Mode::X).unwrap();
    }
    let usage = locks.usage();
    assert_eq!(usage.slots, 2 * PARENTS);
    assert!(usage.overflow_blocks < 2 * PARENTS / 9, "{usage:?}");
    drop(txn);
    assert_empty(&locks);
}
