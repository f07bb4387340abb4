//! The cases. Each is played in every layout and surroundings, and each phase is judged by itself.
//!
//! A call that may cost as much as the transaction or the manager is made once.

use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use grainlock_loom_tests::Escalation::{Adaptive, Global, PerFile, PerTransaction};
use grainlock_loom_tests::*;

use crate::scene::{Around, Case, GAP, Scene};

pub const CASES: &[(&str, Case)] = &[
    ("rows", (plain, rows)),
    ("rows with a budget", (ample, rows)),
    ("other requests", (plain, other_requests)),
    ("batches", (plain, batches)),
    ("short locks", (plain, short_locks)),
    ("short ancestors", (plain, short_ancestors)),
    ("passing coarse locks", (plain, passing_coarse_locks)),
    ("notes past the budget", (tight, notes_past_the_budget)),
    ("ancestors", (plain, ancestors)),
    ("statements", (plain, statements)),
    ("nested savepoints", (plain, nested_savepoints)),
    ("escalation", (plain, escalation)),
    (
        "note limit",
        (|_| plain(0).note_limit(8), past_the_note_limit),
    ),
    ("splits", (plain, splits)),
    ("merges", (plain, merges)),
    ("refusals", (plain, refusals)),
    ("waits", (plain, waits)),
    (
        "judged waits",
        (
            |n| plain(n).deadlock(DeadlockPolicy::WoundWait),
            judged_waits,
        ),
    ),
    (
        "waits under wait-die",
        (|n| plain(n).deadlock(DeadlockPolicy::WaitDie), wait_or_die),
    ),
    ("a large waiter", (plain, large_waiter)),
    (
        "a large waiter under wound-wait",
        (
            |n| plain(n).deadlock(DeadlockPolicy::WoundWait),
            large_waiter,
        ),
    ),
    ("timeouts in a crowd", (plain, timeouts_in_a_crowd)),
    (
        "conflicts in a crowd",
        (
            |n| plain(n).deadlock(DeadlockPolicy::WaitDie),
            conflicts_in_a_crowd,
        ),
    ),
    ("waits ahead of a crowd", (plain, waits_ahead_of_a_crowd)),
    ("a crowd of victims", (plain, crowd_of_victims)),
    ("upgrades in a crowd", (plain, upgrades_in_a_crowd)),
    ("appends in a crowd", (plain, appends_in_a_crowd)),
    (
        "appends in a crowd after a wait",
        (plain, appends_after_a_wait),
    ),
    ("a load in a crowd", (plain, load_in_a_crowd)),
    ("push-downs", (plain, push_downs)),
    ("open transactions", (plain, open_transactions)),
    ("handles", (plain, handles)),
    ("no policy, tight budget", (tight, policy)),
    ("PerFile", (|n| plain(n).escalation(PerFile(1)), policy)),
    (
        "PerFile, ample budget",
        (|n| ample(n).escalation(PerFile(1)), policy),
    ),
    (
        "PerFile, tight budget",
        (|n| tight(n).escalation(PerFile(1)), policy),
    ),
    (
        "PerFile, blocked",
        (|n| plain(n).escalation(PerFile(1)), blocked_policy),
    ),
    (
        "PerTransaction",
        (|n| plain(n).escalation(PerTransaction(8)), policy),
    ),
    (
        "PerTransaction, ample budget",
        (|n| ample(n).escalation(PerTransaction(8)), policy),
    ),
    (
        "PerTransaction, tight budget",
        (|n| tight(n).escalation(PerTransaction(n as usize)), policy),
    ),
    (
        "PerTransaction, blocked",
        (|n| plain(n).escalation(PerTransaction(8)), blocked_policy),
    ),
    (
        "Adaptive, beside pressure",
        (
            |n| plain(n).budget(4 * n as usize).escalation(Adaptive),
            beside_pressure,
        ),
    ),
    (
        "Global, ample budget",
        (|n| ample(n).escalation(Global), policy),
    ),
    (
        "Adaptive, ample budget",
        (|n| ample(n).escalation(Adaptive), policy),
    ),
];

const SHORT_S: Request = Request::new(Mode::S).short();
const SHORT_X: Request = Request::new(Mode::X).short();

fn plain(_: u64) -> Builder {
    LockManager::builder()
}

fn ample(n: u64) -> Builder {
    plain(n).budget(100 * n as usize)
}

fn tight(n: u64) -> Builder {
    plain(n).budget(n as usize / 2)
}

fn read(s: &mut Scene<'_>, i: u64) -> Result<()> {
    s.txn.lock(s.row(i, 0), Mode::S)
}

fn write(s: &mut Scene<'_>, i: u64) -> Result<()> {
    s.txn.lock(s.row(i, 0), Mode::X)
}

fn busy(result: Result<()>) -> Result<()> {
    Ok(assert_eq!(result, Err(Error::Busy)))
}

fn misuse(result: Result<()>) -> Result<()> {
    Ok(assert!(matches!(result, Err(Error::Misuse { .. }))))
}

fn poll<F: Future>(request: &mut Pin<Box<F>>) -> Poll<F::Output> {
    request
        .as_mut()
        .poll(&mut Context::from_waker(Waker::noop()))
}

fn rows(s: &mut Scene<'_>) {
    s.each("lock", read);
    s.each("repeat", read);
    s.each("upgrade", write);
    s.each("held, effective", |s, i| {
        assert_eq!(s.txn.held(s.row(i, 0)), Mode::X);
        assert_eq!(s.txn.held(s.table), Mode::IX);
        Ok(assert_eq!(s.txn.effective(s.row(i, 1)), Mode::N))
    });
    s.each("lock_count", |s, _| {
        Ok(assert!(s.txn.lock_count() as u64 > s.n))
    });
    s.each("downgrade", |s, i| s.txn.downgrade(s.row(i, 0), Mode::S));
    s.each("lock and unlock", |s, i| {
        s.txn.lock(s.row(i, 1), Mode::X)?;
        s.txn.unlock(s.row(i, 1))
    });
    // The oldest, the newest, the next oldest, and so on.
    s.each("unlock", |s, i| {
        let i = if i % 2 == 0 { i / 2 } else { s.n - 1 - i / 2 };
        s.txn.unlock(s.row(i, 0))
    });
}

fn other_requests(s: &mut Scene<'_>) {
    s.each("try_lock", |s, i| s.txn.try_lock(s.row(i, 0), Mode::U));
    s.each("lock_timeout", |s, i| {
        s.txn
            .lock_timeout(s.row(i, 0), Mode::X, Duration::from_secs(60))
    });
    s.each("lock_async of a long key", |s, i| {
        block_on(
            s.txn
                .lock_async(s.parent(i).key(format!("{i:50}")), Mode::S),
        )
    });
    s.once("introspection", |s| {
        assert!(s.locks.snapshot().locks.len() as u64 > s.n);
        assert!(s.locks.usage().slots > 0 && s.locks.stats().locks > s.n);
        assert!(s.locks.published(s.table) <= s.txn.lock_count());
        assert_ne!(s.locks.file_state(s.parent(0)), FileState::Unescalatable);
        Ok(assert_eq!(s.locks.files().unescalatable, 0))
    });
}

fn batches(s: &mut Scene<'_>) {
    let all = |k| (0..s.n).map(|i| (s.row(i, k), Mode::X)).collect::<Vec<_>>();
    let free = all(3);
    let half_free = [all(2), all(4)].concat();
    s.each("lock_all", |s, i| {
        s.txn
            .lock_all([0, 1].map(|k| (s.row(i, k), Mode::S)), Wait::Never)
    });
    s.each("lock_available", |s, i| {
        s.rival.lock(s.row(i, 2), Mode::S)?;
        let taken = s
            .txn
            .lock_available([2, 1].map(|k| (s.row(i, k), Mode::X)), 1)?;
        Ok(assert_eq!(taken, [1]))
    });
    s.each("refused lock_all", |s, i| {
        busy(
            s.txn
                .lock_all([0, 2].map(|k| (s.row(i, k), Mode::X)), Wait::Never),
        )
    });
    s.once("one lock_all", |s| {
        block_on(s.txn.lock_all_async(free, Wait::Never))
    });
    s.once("one lock_available", |s| {
        let taken = s.txn.lock_available(half_free, usize::MAX)?;
        Ok(assert_eq!(taken.len() as u64, s.n))
    });
}

fn short_locks(s: &mut Scene<'_>) {
    s.each("release_short of a row", |s, i| {
        s.txn.lock_with(s.row(i, 1), SHORT_S)?;
        read(s, i)?;
        Ok(s.txn.release_short())
    });
    s.each("release_short of an upgrade", |s, i| {
        s.txn.lock_with(s.row(i, 0), SHORT_X)?;
        Ok(s.txn.release_short())
    });
    s.each("lock", |s, i| s.txn.lock_with(s.row(i, 1), SHORT_X));
    s.each("unlock_short", |s, i| match i % 2 {
        0 => s.txn.unlock_short(s.row(i, 1)),
        _ => Ok(()),
    });
    s.once("one release_short", |s| Ok(s.txn.release_short()));
}

fn short_ancestors(s: &mut Scene<'_>) {
    s.each("release_short", |s, i| {
        s.txn.lock_with(s.parent(i), SHORT_S)?;
        read(s, i)?;
        Ok(s.txn.release_short())
    });
    s.each("unlock_short", |s, i| {
        s.txn.lock_with(s.parent(i), SHORT_S)?;
        s.txn.lock(s.row(i, 1), Mode::S)?;
        s.txn.unlock_short(s.parent(i))
    });
}

/// The notes rely on the page's lock, whatever comes and goes above it.
fn passing_coarse_locks(s: &mut Scene<'_>) {
    s.once("lock a page", |s| s.txn.lock(s.page(0), Mode::S));
    s.each("note", |s, i| s.txn.lock(s.page(0).key(i), Mode::S));
    s.each("release_short", |s, _| {
        s.txn.lock_with(s.table, SHORT_S)?;
        Ok(s.txn.release_short())
    });
    s.each("rollback", |s, _| {
        let savepoint = s.txn.savepoint();
        s.txn.lock(s.table, Mode::S)?;
        s.txn.rollback(&savepoint)?;
        s.txn.release_savepoint(savepoint)
    });
}

/// A call that publishes no note need not look for leases, however many notes there are.
fn notes_past_the_budget(s: &mut Scene<'_>) {
    s.around = Around::Alone;
    let _open: Vec<_> = (0..s.n).map(|_| s.locks.on(1)).collect();
    let other = s.locks.resource("other");
    s.once("lock a page", |s| s.txn.lock(s.page(0), Mode::S));
    s.each("note", |s, i| {
        (0..2).try_for_each(|half| s.txn.lock(s.page(0).key(2 * i + half), Mode::S))
    });
    s.each("release_short", |s, i| {
        s.txn.lock_with(other.key(i), SHORT_S)?;
        Ok(s.txn.release_short())
    });
    s.each("rollback", |s, i| {
        let savepoint = s.txn.savepoint();
        s.txn.lock(other.key(i), Mode::X)?;
        s.txn.rollback(&savepoint)?;
        s.txn.release_savepoint(savepoint)
    });
}

fn ancestors(s: &mut Scene<'_>) {
    s.each("lock a page and a row", |s, i| {
        s.txn.lock(s.page(i), Mode::X)?;
        s.txn.lock(s.page(i).key(0), Mode::X)
    });
    s.each("downgrade", |s, i| s.txn.downgrade(s.page(i), Mode::IX));
    s.each("refused unlock", |s, i| misuse(s.txn.unlock(s.parent(i))));
    s.each("unlock", |s, i| {
        s.txn.unlock(s.page(i).key(0))?;
        s.txn.unlock(s.page(i))
    });
    s.once("lock the table", |s| s.txn.lock(s.table, Mode::X));
    s.each("implied lock", write);
    s.once("downgrade the table", |s| {
        s.txn.downgrade(s.table, Mode::IX)
    });
}

fn statements(s: &mut Scene<'_>) {
    s.each("release_savepoint", |s, i| {
        let statement = s.txn.savepoint();
        read(s, i)?;
        s.txn.release_savepoint(statement)
    });
    s.each("rollback", |s, i| {
        let statement = s.txn.savepoint();
        write(s, i)?;
        s.txn.lock(s.row(i, 1), Mode::X)?;
        s.txn.rollback(&statement)
    });
    s.each("rollback of an ancestor", |s, i| {
        let statement = s.txn.savepoint();
        s.txn.lock(s.parent(i), Mode::S)?;
        s.txn.lock(s.row(i, 1), Mode::S)?;
        s.txn.rollback(&statement)
    });
}

fn nested_savepoints(s: &mut Scene<'_>) {
    let mut stack = Vec::new();
    s.each("savepoint and lock", |s, i| {
        stack.push(s.txn.savepoint());
        read(s, i)
    });
    s.each("release_savepoint", |s, _| {
        s.txn.release_savepoint(stack.pop().unwrap())
    });
    s.each("savepoint and upgrade", |s, i| {
        stack.push(s.txn.savepoint());
        s.txn.lock(s.row(i, 1), Mode::S)?;
        write(s, i)
    });
    s.each("rollback", |s, _| s.txn.rollback(&stack.pop().unwrap()));
}

fn escalation(s: &mut Scene<'_>) {
    s.each("lock", |s, i| s.txn.lock(s.page(i).key(0), Mode::X));
    s.each("escalate and roll back", |s, i| {
        let statement = s.txn.savepoint();
        block_on(s.txn.escalate_async(s.page(i), Wait::Never))?;
        s.txn.rollback(&statement)
    });
    s.each("escalate", |s, i| s.txn.escalate(s.page(i)));
    s.each("deescalate", |s, i| s.txn.deescalate(s.page(i)));
    s.once("escalate the table", |s| s.txn.escalate(s.table));
    s.each("note", write);
    s.each("escalate again", |s, _| s.txn.escalate(s.table));
    s.once("deescalate the table", |s| s.txn.deescalate(s.table));
}

fn past_the_note_limit(s: &mut Scene<'_>) {
    s.each("lock", |s, i| s.txn.lock(s.row(i, 1), Mode::S));
    s.each("note", |s, i| {
        s.txn.lock(s.page(i), Mode::X)?;
        s.txn.lock(s.page(i).key(0), Mode::X)
    });
}

fn splits(s: &mut Scene<'_>) {
    let key = |i| s.table.key(s.n * 9 + i);
    let keys: Vec<_> = (0..=2 * s.n).map(key).collect();
    let key = |i| keys[i as usize];
    s.once("lock", |s| s.txn.lock(key(0), GAP));
    s.each("split one gap", |s, i| {
        s.locks.split(key(0), key(s.n + i + 1))
    });
    s.each("ascending inserts", |s, i| {
        s.locks.split(key(i), key(i + 1))?;
        s.txn.lock(key(i + 1), Mode::X)
    });
    s.once("unlock the first gap", |s| s.txn.unlock(key(0)));
    s.each("split many gaps", |s, i| {
        s.txn.lock(s.row(i, 0), GAP)?;
        s.locks.split(s.row(i, 0), s.row(i, 1))
    });
    s.each("unlock many gaps", |s, i| {
        s.txn.unlock(s.row(i, 0))?;
        Ok(assert_eq!(s.txn.held(s.row(i, 1)), Mode::N))
    });
}

fn merges(s: &mut Scene<'_>) {
    s.each("lock", |s, i| s.txn.lock(s.row(i, 0), GAP));
    s.each("merge", |s, i| s.locks.merge(s.row(i, 1), s.row(i, 0)));
    s.each("split and refused merge", |s, i| {
        s.locks.split(s.row(i, 1), s.row(i, 2))?;
        busy(s.locks.merge(s.row(i, 1), s.row(i, 2)))
    });
    s.each("split of a free gap", |s, i| {
        s.locks.split(s.row(i, 3), s.row(i, 4))
    });
}

fn refusals(s: &mut Scene<'_>) {
    s.each("lock", |s, i| {
        read(s, i)?;
        s.rival.lock(s.row(i, 0), Mode::S)?;
        s.rival.lock(s.row(i, 1), Mode::X)
    });
    s.each("row", |s, i| busy(s.txn.try_lock(s.row(i, 1), Mode::X)));
    s.each("upgrade", |s, i| busy(s.txn.try_lock(s.row(i, 0), Mode::X)));
    s.each("ancestor", |s, i| {
        busy(s.txn.try_lock(s.parent(i), Mode::S))
    });
    s.each("escalate", |s, i| {
        busy(s.txn.escalate_with(s.parent(i), Wait::Never))
    });
}

fn waits(s: &mut Scene<'_>) {
    s.each("lock", write);
    s.each("cancel", |s, i| {
        let mut waiter = s.locks.on(1);
        let canceller = waiter.canceller();
        let mut request = Box::pin(waiter.lock_async(s.row(i, 0), Mode::S));
        assert!(poll(&mut request).is_pending() && canceller.cancel());
        Ok(assert!(matches!(
            poll(&mut request),
            Poll::Ready(Err(Error::Cancelled { .. }))
        )))
    });
    s.once("wait, look and drop the future", |s| {
        let row = s.row(0, 1);
        let id = s.txn.id();
        s.rival.lock(row, Mode::X)?;
        let mut request = Box::pin(s.txn.lock_async(row, Mode::X));
        assert!(poll(&mut request).is_pending());
        assert_eq!(s.locks.blockers(id), [s.rival.id()]);
        Ok(assert!(s.locks.wait_graph().to_dot().contains("->")))
    });
    s.each("hand over", |s, i| {
        let row = s.row(i, 0);
        let mut waiter = s.locks.on(1);
        let mut request = Box::pin(waiter.lock_async(row, Mode::S));
        assert!(poll(&mut request).is_pending());
        s.txn.unlock(row)?;
        Ok(assert_eq!(poll(&mut request), Poll::Ready(Ok(()))))
    });
}

/// Each wait has to find its holder, whose log grows.
fn judged_waits(s: &mut Scene<'_>) {
    s.each("lock", write);
    s.each("wait, and ask for whom", |s, i| {
        let mut waiter = s.locks.on(1);
        let id = waiter.id();
        let mut request = Box::pin(waiter.lock_async(s.row(i, 0), Mode::S));
        assert!(poll(&mut request).is_pending());
        Ok(assert_eq!(s.locks.blockers(id), [s.txn.id()]))
    });
}

fn wait_or_die(s: &mut Scene<'_>) {
    s.each("lock", write);
    for (phase, age, waits) in [
        ("an elder waits", 0, true),
        ("a junior dies", u64::MAX, false),
    ] {
        s.each(phase, |s, i| {
            let mut other = s.locks.begin_with(TransactionOptions::new().age(age));
            let mut request = Box::pin(other.lock_async(s.row(i, 0), Mode::S));
            Ok(assert_eq!(poll(&mut request).is_pending(), waits))
        });
    }
}

/// The large transaction waits again and again, while another waits for it.
fn large_waiter(s: &mut Scene<'_>) {
    s.each("lock", write);
    let mut behind = s.locks.begin_with(TransactionOptions::new().age(u64::MAX));
    let mut queued = Box::pin(behind.lock_async(s.row(0, 0), Mode::S));
    assert!(poll(&mut queued).is_pending());
    s.each("wait", |s, i| {
        let row = s.row(i, 1);
        let mut elder = s.locks.begin_with(TransactionOptions::new().age(0));
        elder.lock(row, Mode::X)?;
        let mut request = Box::pin(s.txn.lock_async(row, Mode::X));
        assert!(poll(&mut request).is_pending());
        drop(elder);
        Ok(assert_eq!(poll(&mut request), Poll::Ready(Ok(()))))
    });
}

/// Many time out in one queue, behind two readers whose locks on the row are not their latest. The
/// first to time out saw many more.
fn timeouts_in_a_crowd(s: &mut Scene<'_>) {
    s.around = Around::Alone;
    let row = s.row(0, 2);
    s.txn.lock(row, Mode::S).unwrap();
    s.rival.lock(row, Mode::S).unwrap();
    s.each("lock", |s, i| {
        write(s, i).and(s.rival.lock(s.row(i, 1), Mode::X))
    });
    let readers: Vec<_> = (0..8 * s.n)
        .map(|_| s.locks.holding(1, row, Mode::S))
        .collect();
    let mut crowd: Vec<_> = (0..s.n).map(|_| s.locks.on(1)).collect();
    let mut requests: Vec<_> = (crowd.iter_mut())
        .map(|txn| Box::pin(txn.lock_async(row, Mode::X)))
        .collect();
    s.each("queue", |_, i| {
        Ok(assert!(poll(&mut requests[i as usize]).is_pending()))
    });
    let time_out = |s: &mut Scene<'_>, expected| match s.locks.on(0).lock_timeout(
        row,
        Mode::X,
        Duration::ZERO,
    ) {
        Err(Error::Timeout { holders, .. }) => Ok(assert_eq!(holders.len(), expected)),
        other => panic!("{other:?}"),
    };
    s.once("time out first", |s| time_out(s, readers.len() + 2));
    drop(readers);
    s.each("time out", |s, _| time_out(s, 2));
}

/// Many queue for one row. Each that gets it waits once more, for a row of a running transaction.
fn waits_ahead_of_a_crowd(s: &mut Scene<'_>) {
    s.around = Around::Alone;
    let hot = s.row(0, 1);
    let mut holders: Vec<_> = (0..s.n)
        .map(|i| Some(s.locks.holding(0, s.row(i, 0), Mode::X)))
        .collect();
    s.rival.lock(hot, Mode::X).unwrap();
    let ask = |i| {
        let (mut txn, row) = (s.locks.on(1), s.row(i, 0));
        Box::pin(async move {
            txn.lock_async(hot, Mode::X).await?;
            txn.lock_async(row, Mode::X).await
        })
    };
    let mut crowd: Vec<_> = (0..s.n).map(ask).collect();
    assert!(crowd.iter_mut().all(|request| poll(request).is_pending()));
    s.rival.unlock(hot).unwrap();
    s.each("wait", |_, i| {
        assert!(poll(&mut crowd[i as usize]).is_pending());
        holders[i as usize] = None;
        Ok(assert_eq!(
            poll(&mut crowd[i as usize]),
            Poll::Ready(Ok(()))
        ))
    });
}

/// Many writers of a table wait for an older transaction, which then asks for the whole table.
fn crowd_of_victims(s: &mut Scene<'_>) {
    s.around = Around::Alone;
    let hot = s.locks.resource("hot");
    s.txn.lock(&hot, Mode::X).unwrap();
    let mut crowd: Vec<_> = (0..s.n)
        .map(|i| s.locks.holding(1, s.row(i, 0), Mode::X))
        .collect();
    let mut requests: Vec<_> = (crowd.iter_mut())
        .map(|txn| Box::pin(txn.lock_async(&hot, Mode::X)))
        .collect();
    assert!(requests.iter_mut().all(|it| poll(it).is_pending()));
    s.once("close the cycles", |s| {
        let mut request = Box::pin(s.txn.lock_async(s.table, Mode::S));
        Ok(assert!(poll(&mut request).is_pending()))
    });
    assert_eq!(s.locks.stats().deadlocks, s.n);
}

/// Many that have read a table wait to write it. Their own locks on it are in nobody's way.
fn upgrades_in_a_crowd(s: &mut Scene<'_>) {
    s.around = Around::Alone;
    s.rival.lock(s.table, Mode::S).unwrap();
    let mut crowd: Vec<_> = (0..s.n)
        .map(|i| s.locks.holding(1, s.row(i, 0), Mode::S))
        .collect();
    let mut requests: Vec<_> = (crowd.iter_mut().zip(0..))
        .map(|(txn, i)| Box::pin(txn.lock_async(s.row(i, 0), Mode::X)))
        .collect();
    s.each("wait", |_, i| {
        Ok(assert!(poll(&mut requests[i as usize]).is_pending()))
    });
}

/// Each of many open transactions has a row of its own, which a younger one asks for.
fn conflicts_in_a_crowd(s: &mut Scene<'_>) {
    s.around = Around::Alone;
    let crowd: Vec<_> = (0..s.n)
        .map(|i| s.locks.holding(i as usize % 2, s.row(i, 0), Mode::X))
        .collect();
    s.each("die", |s, i| {
        let mut junior = s.locks.begin_with(TransactionOptions::new().age(u64::MAX));
        let asked = junior.lock(s.row(i, 0), Mode::X);
        Ok(assert!(matches!(asked, Err(Error::Deadlock { .. }))))
    });
    drop(crowd);
}

/// Each of many open transactions adds a key beside the last one's, whose gap nobody holds.
fn appends_in_a_crowd(s: &mut Scene<'_>) {
    s.around = Around::Alone;
    // The index has had notes, and the first of the crowd may cover it.
    s.rival.lock(s.table.key(0), GAP).unwrap();
    s.rival.escalate(s.table).unwrap();
    s.rival = s.locks.on(1);
    let mut crowd: Vec<_> = (0..s.n).map(|_| s.locks.on(1)).collect();
    s.each("append", |s, i| {
        crowd[i as usize].lock(s.row(i, 0), Mode::X)?;
        s.locks.split(s.row(i, 0), s.row(i, 1))
    });
    s.each("erase", |s, i| s.locks.merge(s.row(i, 0), s.row(i, 1)));
    s.each("insert into its own gap", |s, i| {
        crowd[i as usize].lock(s.row(i, 2), GAP)?;
        s.locks.split(s.row(i, 2), s.row(i, 3))?;
        s.locks.split(s.row(i, 2), s.row(i, 4))?;
        Ok(assert_eq!(
            crowd[i as usize].held(s.row(i, 4)).gap(),
            Gap::S
        ))
    });
}

/// Long ago someone waited at the key whose gap is split.
fn appends_after_a_wait(s: &mut Scene<'_>) {
    s.around = Around::Alone;
    let end = s.row(0, 0);
    let other = s.locks.resource("crowd");
    let crowd: Vec<_> = (0..s.n)
        .map(|i| s.locks.holding(1, other.key(i), Mode::X))
        .collect();
    s.txn.lock(end, Mode::X).unwrap();
    let waited = s.locks.on(0).lock_timeout(end, Mode::X, Duration::ZERO);
    assert!(matches!(waited, Err(Error::Timeout { .. })));
    s.txn.unlock(end).unwrap();
    (0..40).for_each(|_| drop(s.locks.on(0)));
    s.each("append", |s, i| {
        s.locks.split(end, s.parent(0).key(2 * s.n + i))
    });
    drop(crowd);
}

/// One transaction fills an index that it has locked whole, while many others are open.
fn load_in_a_crowd(s: &mut Scene<'_>) {
    s.around = Around::Alone;
    let other = s.locks.resource("crowd");
    let crowd: Vec<_> = (0..s.n)
        .map(|i| s.locks.holding(1, other.key(i), Mode::X))
        .collect();
    s.each("lock elsewhere", |s, i| {
        s.txn.lock(other.key(s.n + i), Mode::X)
    });
    for reader in [&mut s.txn, &mut s.rival] {
        reader.lock(s.table, Mode::S).unwrap();
    }
    s.each("split beside readers", |s, i| {
        s.locks.split(s.row(i, 2), s.row(i, 3))
    });
    s.rival.unlock(s.table).unwrap();
    s.txn.lock(s.table, Mode::X).unwrap();
    s.each("load", |s, i| {
        s.txn.lock(s.row(i, 0), GAP)?;
        s.locks.split(s.row(i, 0), s.row(i, 1))?;
        Ok(assert_eq!(s.txn.held(s.row(i, 1)).gap(), Gap::S))
    });
    drop(crowd);
}

fn push_downs(s: &mut Scene<'_>) {
    s.each("lock", write);
    s.each("a rival follows", |s, i| s.rival.lock(s.row(i, 1), Mode::X));
    s.each("in turn", |s, i| {
        let page = s.page(i).child("inner");
        s.txn.lock(page.key(0), Mode::X)?;
        s.locks.on(1).lock(page.key(1), Mode::X)
    });
}

fn open_transactions(s: &mut Scene<'_>) {
    // A split may look at every running transaction.
    s.around = Around::Alone;
    let mut open = Vec::new();
    s.each("begin", |s, i| {
        Ok(open.push(Some(s.locks.on(i as usize % 2))))
    });
    s.each("lock", |s, i| {
        open[i as usize]
            .as_mut()
            .unwrap()
            .lock(s.row(i, 0), Mode::X)
    });
    s.each("share a row", |s, i| {
        open[i as usize]
            .as_mut()
            .unwrap()
            .lock(s.row(0, 1), Mode::S)
    });
    s.each("one more", |s, i| s.locks.on(0).lock(s.row(i, 2), Mode::X));
    s.each("drop", |_, i| Ok(open[i as usize] = None));
    s.each("afterwards", |s, i| {
        s.locks.on(0).lock(s.row(i, 2), Mode::X)
    });
}

fn handles(s: &mut Scene<'_>) {
    let mut kept = Vec::new();
    s.each("make", |s, i| Ok(kept.push(s.parent(i).child(s.n + i))));
    s.each("set_granularity", |s, i| {
        s.locks.set_granularity(s.page(i), Granularity::Dynamic)
    });
    s.each("lock under a passing handle", |s, i| {
        s.txn.lock(s.parent(i).child(2 * s.n + i).key(0), Mode::X)
    });
    s.each("drop", |_, _| Ok(drop(kept.pop())));
}

/// Two rows a round, for as long as the budget lasts.
fn policy(s: &mut Scene<'_>) {
    s.each("lock", |s, i| {
        (0..2).try_for_each(|k| match s.txn.lock(s.row(i, k), Mode::X) {
            Err(Error::Exhausted { .. }) => Ok(()),
            result => result,
        })
    });
}

/// Two transactions keep each other from escalating, with nine tenths of the budget.
fn beside_pressure(s: &mut Scene<'_>) {
    s.around = Around::Alone;
    let other = s.locks.resource("db").child("free");
    for i in 0..s.n {
        s.txn.lock(s.row(i, 0), Mode::X).unwrap();
        s.rival.lock(s.row(i, 1), Mode::X).unwrap();
    }
    for i in 0..s.n * 8 / 5 {
        s.txn.lock(s.row(i % s.n, 2 + i / s.n), Mode::X).unwrap();
    }
    assert!(s.locks.stats().meta_locks > 0);
    let mut bystander = s.locks.on(0);
    bystander.lock(&other, Mode::S).unwrap();
    s.each("lock and unlock", |_, i| {
        bystander.lock(other.key(i), Mode::S)?;
        bystander.unlock(other.key(i))
    });
    s.each("an empty transaction", |s, _| Ok(drop(s.locks.on(0))));
}

/// No escalation can succeed, since a rival is in every file.
fn blocked_policy(s: &mut Scene<'_>) {
    s.each("share the files", |s, i| {
        s.txn.lock(s.parent(i), Mode::IX)?;
        s.rival.lock(s.parent(i), Mode::IX)
    });
    policy(s);
}
