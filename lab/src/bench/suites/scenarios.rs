//! The cases of the scale suite. Each takes a size, fails on any wrong outcome, and returns the
//! time of the part that should be linear.

use std::future::Future;
use std::ops::Range;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use grainlock::{Error, Granularity, LockManager, Mode, Resource, Transaction, Victim};
use tokio::runtime::Runtime;
use tokio::sync::Barrier;
use tokio::task::JoinSet;

/// A transaction's request for a row. The transaction ends when the request does.
struct Request<'a>(Pin<Box<dyn Future<Output = grainlock::Result<()>> + 'a>>);

impl<'a> Request<'a> {
    /// Will ask for `row` exclusively when it is first polled.
    fn new(mut transaction: Transaction, table: &'a Resource, row: u64) -> Self {
        Self(Box::pin(async move {
            transaction.lock_async(table.key(row), Mode::X).await
        }))
    }

    /// Makes the request, which must have to wait.
    fn waiting(transaction: Transaction, table: &'a Resource, row: u64) -> Result<Self> {
        let mut request = Self::new(transaction, table, row);
        match request.poll() {
            Poll::Pending => Ok(request),
            Poll::Ready(outcome) => bail!("row {row} should be waited for, but gave {outcome:?}"),
        }
    }

    /// Ends the transaction, whose request must have been granted.
    fn finish(mut self) -> Result<()> {
        match self.poll() {
            Poll::Ready(outcome) => Ok(outcome?),
            Poll::Pending => bail!("a waiter was not granted in its turn"),
        }
    }

    fn poll(&mut self) -> Poll<grainlock::Result<()>> {
        (self.0.as_mut()).poll(&mut Context::from_waker(Waker::noop()))
    }
}

fn holding(locks: &LockManager, table: &Resource, row: u64, mode: Mode) -> Result<Transaction> {
    let mut transaction = locks.begin();
    transaction.try_lock(table.key(row), mode)?;
    Ok(transaction)
}

fn table(locks: &LockManager) -> Resource {
    locks.resource("db").child("table")
}

/// `size` writers join the queue of one row, and leave it in order.
pub fn queue(size: usize) -> Result<Duration> {
    let locks = LockManager::new();
    let table = table(&locks);
    let holder = holding(&locks, &table, 0, Mode::X)?;
    let start = Instant::now();
    let waiters: Vec<_> = (0..size)
        .map(|_| Request::waiting(locks.begin(), &table, 0))
        .collect::<Result<_>>()?;
    drop(holder);
    waiters.into_iter().try_for_each(Request::finish)?;
    Ok(start.elapsed())
}

/// Each of `size` waiters holds a row and waits for the next. None may see a deadlock until the
/// last row's holder asks for the first row, which is the request timed.
pub fn chain(size: usize) -> Result<Duration> {
    let locks = LockManager::builder().victim(Victim::Requester).build()?;
    let table = table(&locks);
    let mut last = holding(&locks, &table, 0, Mode::X)?;
    let mut waiters = Vec::new();
    for row in 1..=size as u64 {
        let next = holding(&locks, &table, row, Mode::X)?;
        waiters.push(Request::waiting(last, &table, row)?);
        last = next;
    }
    let start = Instant::now();
    let outcome = Request::new(last, &table, 0).poll();
    let elapsed = start.elapsed();
    let Poll::Ready(Err(Error::Deadlock { cycle, .. })) = &outcome else {
        bail!("closing the cycle gave {outcome:?}");
    };
    ensure!(
        cycle.len() == size + 1,
        "the cycle has {} edges",
        cycle.len()
    );
    waiters.into_iter().rev().try_for_each(Request::finish)?;
    Ok(elapsed)
}

/// Each of `size` rungs is two readers of one row, who both wait to write the row below. The
/// request timed joins two such ladders into one, so a search meets exponentially many paths and
/// no cycle whether it follows waits forwards or backwards.
pub fn ladder(size: usize) -> Result<Duration> {
    let locks = LockManager::new();
    let table = table(&locks);
    let rungs = |rows: Range<u64>| -> Result<Vec<Request<'_>>> {
        (rows.flat_map(|row| [row, row]))
            .map(|row| Request::waiting(holding(&locks, &table, row, Mode::S)?, &table, row - 1))
            .collect()
    };
    let middle = size as u64 / 2 + 1;
    let ground = holding(&locks, &table, 0, Mode::X)?;
    let lower = rungs(1..middle)?;
    let joint = holding(&locks, &table, middle, Mode::X)?;
    let upper = rungs(middle + 1..size as u64 + 2)?;
    let start = Instant::now();
    let joint = Request::waiting(joint, &table, middle - 1)?;
    let elapsed = start.elapsed();
    drop(ground);
    (lower.into_iter().chain([joint]).chain(upper)).try_for_each(Request::finish)?;
    Ok(elapsed)
}

/// `size` tokio tasks each hold a row of their own at the same moment. Then each adds one to a
/// counter that only the lock on one of a few hot rows protects.
pub fn tasks(size: usize) -> Result<Duration> {
    const HOT_ROWS: usize = 16;
    let locks = LockManager::new();
    let table = table(&locks);
    let counters: Arc<[AtomicUsize; HOT_ROWS]> = Arc::default();
    let all_hold = Arc::new(Barrier::new(size));
    let runtime = Runtime::new()?;
    let start = Instant::now();
    runtime.block_on(async {
        let mut tasks: JoinSet<grainlock::Result<()>> = JoinSet::new();
        for task in 0..size {
            let locks = locks.clone();
            let table = table.clone();
            let counters = counters.clone();
            let all_hold = all_hold.clone();
            tasks.spawn(async move {
                let own = HOT_ROWS + task;
                let hot = task % HOT_ROWS;
                let mut transaction = locks.begin();
                transaction
                    .lock_async(table.key(own as u64), Mode::X)
                    .await?;
                all_hold.wait().await;
                transaction
                    .lock_async(table.key(hot as u64), Mode::X)
                    .await?;
                // Relaxed: the lock under test orders these accesses.
                let seen = counters[hot].load(Ordering::Relaxed);
                tokio::task::yield_now().await;
                counters[hot].store(seen + 1, Ordering::Relaxed);
                Ok(())
            });
        }
        while let Some(outcome) = tasks.join_next().await {
            outcome??;
        }
        anyhow::Ok(())
    })?;
    let elapsed = start.elapsed();
    let total: usize = counters.iter().map(|c| c.load(Ordering::Relaxed)).sum();
    ensure!(total == size, "only {total} updates survived");
    Ok(elapsed)
}

/// One transaction locks `size` rows under a cover. The request timed is another transaction's
/// first in that table, which pushes them all down.
pub fn push_down(size: usize) -> Result<Duration> {
    let locks = (LockManager::builder().granularity(Granularity::Dynamic)).build()?;
    let table = table(&locks);
    let mut owner = locks.begin();
    for row in 0..size as u64 {
        owner.try_lock(table.key(row), Mode::X)?;
    }
    let published = locks.published(&table);
    ensure!(published == 0, "{published} locks were not covered");
    let start = Instant::now();
    let mut arrival = holding(&locks, &table, size as u64, Mode::X)?;
    let elapsed = start.elapsed();
    let published = locks.published(&table);
    ensure!(published >= size, "only {published} locks were pushed down");
    let outcome = arrival.try_lock(table.key(0u64), Mode::S);
    ensure!(outcome == Err(Error::Busy), "a held row gave {outcome:?}");
    Ok(elapsed)
}
