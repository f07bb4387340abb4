//! What the tests share.

use std::hash::{BuildHasherDefault, Hasher};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant};

use grainlock::{
    AbortCause, Builder, Error, Granularity, LockManager, Lockable, Misuse, Mode, Resource, Result,
    Transaction, TransactionOptions,
};

/// Long enough that reaching it means a lost wake-up, however busy the machine is.
pub const PATIENCE: Duration = Duration::from_secs(120);

pub const GRANULARITIES: [Granularity; 2] = [Granularity::Fine, Granularity::Dynamic];

/// Runs a test under each granularity, with the resource `db/t`, and checks that it leaves nothing.
pub fn both(builder: Builder, test: impl Fn(&LockManager, &Resource)) {
    for granularity in GRANULARITIES {
        println!("under {granularity:?}");
        let locks = builder.clone().granularity(granularity).build().unwrap();
        test(&locks, &locks.resource("db").child("t"));
        assert_empty(&locks);
    }
}

pub fn plain(test: impl Fn(&LockManager, &Resource)) {
    both(LockManager::builder(), test);
}

pub fn assert_empty(locks: &LockManager) {
    locks.trim();
    let usage = locks.usage();
    let snapshot = locks.snapshot();
    assert_eq!((snapshot.locks, snapshot.waiters), (vec![], vec![]));
    assert_eq!((usage.slots, usage.queues, usage.counted), (0, 0, 0));
}

/// A transaction with `number` as its id and age.
pub fn begin(locks: &LockManager, number: u64) -> Transaction {
    locks.begin_with(TransactionOptions::new().id(number).age(number))
}

/// Transactions 1 to N, oldest first.
pub fn several<const N: usize>(locks: &LockManager) -> [Transaction; N] {
    std::array::from_fn(|index| begin(locks, index as u64 + 1))
}

/// What a transaction holds, as in `IX db`.
pub fn holdings(locks: &LockManager, id: u64) -> Vec<String> {
    (locks.snapshot().locks.iter())
        .filter(|lock| lock.transaction == id)
        .map(|lock| format!("{} {}", lock.mode, lock.resource))
        .collect()
}

pub fn await_waiters(locks: &LockManager, count: usize) {
    let start = Instant::now();
    while locks.snapshot().waiters.len() != count {
        assert!(start.elapsed() < PATIENCE, "expected {count} waiters");
        std::thread::sleep(Duration::from_millis(1));
    }
}

#[track_caller]
pub fn misuse<T: std::fmt::Debug>(result: Result<T>) -> Misuse {
    match result {
        Err(Error::Misuse { cause, .. }) => cause,
        other => panic!("expected misuse, got {other:?}"),
    }
}

#[track_caller]
pub fn abort_cause(result: Result<()>) -> AbortCause {
    match result {
        Err(Error::Deadlock { cause, .. }) => cause,
        other => panic!("expected a deadlock, got {other:?}"),
    }
}

#[derive(Default)]
pub struct Constant;

pub type ConstantHash = BuildHasherDefault<Constant>;

impl Hasher for Constant {
    fn write(&mut self, _: &[u8]) {}

    fn finish(&self) -> u64 {
        0
    }
}

#[derive(Default)]
struct Count(AtomicUsize);

impl Wake for Count {
    fn wake(self: Arc<Self>) {
        self.0.fetch_add(1, SeqCst);
    }
}

/// A request that waits, polled by hand. Dropping it cancels the request.
pub struct Waiting<'a> {
    future: Pin<Box<dyn Future<Output = Result<()>> + Send + 'a>>,
    wakes: Arc<Count>,
}

/// Starts a request that must wait.
#[track_caller]
pub fn waits<'a>(future: impl Future<Output = Result<()>> + Send + 'a) -> Waiting<'a> {
    let mut waiting = Waiting::new(future);
    assert_eq!(waiting.poll(), Poll::Pending);
    waiting
}

impl<'a> Waiting<'a> {
    /// Does not poll yet.
    pub fn new(future: impl Future<Output = Result<()>> + Send + 'a) -> Waiting<'a> {
        Waiting {
            future: Box::pin(future),
            wakes: Arc::default(),
        }
    }

    pub fn poll(&mut self) -> Poll<Result<()>> {
        self.wakes = Arc::default();
        let waker = Waker::from(Arc::clone(&self.wakes));
        match self.future.as_mut().poll(&mut Context::from_waker(&waker)) {
            Poll::Pending if self.is_woken() => self.poll(),
            outcome => outcome,
        }
    }

    pub fn is_woken(&self) -> bool {
        self.wakes.0.load(SeqCst) > 0
    }

    /// The result of a request that must have been woken, and must now finish.
    #[track_caller]
    pub fn result(mut self) -> Result<()> {
        assert!(self.is_woken(), "it was not woken");
        match self.poll() {
            Poll::Ready(result) => result,
            Poll::Pending => panic!("it still waits"),
        }
    }

    /// As `result`, for a wake-up that another thread sends.
    pub fn result_in_time(self) -> Result<()> {
        let start = Instant::now();
        while !self.is_woken() && start.elapsed() < PATIENCE {
            std::thread::sleep(Duration::from_millis(1));
        }
        self.result()
    }
}

#[track_caller]
pub fn assert_same(locks: &LockManager, chained: &dyn Lockable, handle: &Resource) {
    for (first, second) in [(chained, handle as &dyn Lockable), (handle, chained)] {
        let [mut holder, mut other] = several(locks);
        holder.lock(first, Mode::X).unwrap();
        holder.lock(second, Mode::X).unwrap();
        assert_eq!(holder.lock_count(), handle.path().segments().len());
        assert_eq!(holder.held(second), Mode::X);
        assert!(holdings(locks, 1).contains(&format!("X {handle}")));
        assert_eq!(other.try_lock(second, Mode::S), Err(Error::Busy));
        for above in std::iter::successors(handle.parent(), Resource::parent) {
            assert_eq!(holder.held(&above), Mode::IX, "{above}");
            assert_eq!(other.try_lock(&above, Mode::S), Err(Error::Busy), "{above}");
        }
        holder.unlock(second).unwrap();
        assert_eq!(other.try_lock(first, Mode::X), Ok(()));
    }
}
