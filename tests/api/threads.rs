//! Many more threads than cores, on data that only the locks protect.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::thread;

use fastrand::Rng;
use grainlock::{
    Builder, DeadlockPolicy, Error, Escalation, LockManager, Mode, Result, Transaction,
    TransactionOptions, Wait,
};

use crate::support::*;

const THREADS: u64 = 32;
const BRANCHES: usize = 4;
const ACCOUNTS: usize = 24;

/// Runs `rounds` transactions on each thread, and retries each victim with its age.
fn hammer(
    locks: &LockManager,
    rounds: usize,
    work: impl Fn(&mut Transaction, &mut Rng) -> Result<()> + Sync,
) {
    let run = |mut seeds: Rng| {
        for _ in 0..rounds {
            let rng = seeds.fork();
            let mut options = TransactionOptions::new().timeout(PATIENCE);
            loop {
                let mut txn = locks.begin_with(options);
                options = options.age(txn.age());
                match work(&mut txn, &mut rng.clone()) {
                    Ok(()) => break,
                    Err(Error::Deadlock { .. }) => drop(txn),
                    Err(error) => panic!("{error}\n{:#?}", locks.snapshot()),
                }
                thread::sleep(std::time::Duration::from_micros(500));
            }
        }
    };
    thread::scope(|scope| {
        for seed in 0..THREADS {
            scope.spawn(move || run(Rng::with_seed(seed)));
        }
    });
}

/// Transfers with upgrades, in any order, and audits at each level of the hierarchy.
fn bank(builder: Builder) {
    both(builder, |locks, bank| {
        let branches: Vec<_> = (0..BRANCHES).map(|branch| bank.child(branch)).collect();
        let account = |number: usize| branches[number % BRANCHES].key(number);
        let balances: [AtomicI64; ACCOUNTS] = Default::default();
        let total = || {
            balances
                .iter()
                .map(|balance| balance.load(Relaxed))
                .sum::<i64>()
        };
        hammer(locks, 12, |txn, rng| {
            match rng.u8(..16) {
                0 => txn.lock(bank, Mode::S)?,
                1 => branches
                    .iter()
                    .try_for_each(|branch| txn.lock(branch, Mode::S))?,
                2 => txn.lock_all((0..ACCOUNTS).map(|n| (account(n), Mode::S)), Wait::Default)?,
                _ => {
                    let from = rng.usize(..ACCOUNTS);
                    let to = rng.usize(..ACCOUNTS);
                    txn.lock(account(from), [Mode::S, Mode::U][rng.usize(..2)])?;
                    let before = balances[from].load(Relaxed);
                    txn.lock(account(to), Mode::X)?;
                    thread::yield_now();
                    txn.lock(account(from), Mode::X)?;
                    balances[from].store(before - 7, Relaxed);
                    thread::yield_now();
                    balances[to].store(balances[to].load(Relaxed) + 7, Relaxed);
                    return Ok(());
                }
            }
            assert_eq!(total(), 0, "an audit saw half a transfer");
            Ok(())
        });
        assert_eq!(total(), 0, "an update was lost");
    });
}

#[test]
#[ignore = "slow"]
fn the_bank_balances_under_each_deadlock_policy() {
    for policy in [
        DeadlockPolicy::Detect,
        DeadlockPolicy::WaitDie,
        DeadlockPolicy::WoundWait,
    ] {
        bank(LockManager::builder().deadlock(policy));
    }
}

#[test]
fn the_bank_balances_with_a_constant_hash() {
    bank(LockManager::builder().hasher(ConstantHash::default()));
}

#[cfg(feature = "seize")]
#[test]
fn the_bank_balances_with_seize() {
    let builder = LockManager::builder().reclamation(grainlock::Reclamation::Seize);
    bank(builder.hasher(ConstantHash::default()));
}

#[test]
#[ignore = "slow"]
fn the_bank_balances_with_a_tiny_adaptive_budget() {
    bank(
        LockManager::builder()
            .budget(5)
            .escalation(Escalation::Adaptive),
    );
}

#[test]
fn threads_that_lock_in_one_order_never_see_a_deadlock() {
    plain(|locks, table| {
        hammer(locks, 30, |txn, rng| {
            let mut rows: Vec<_> = (0..10)
                .map(|row| (table.key(row), [Mode::S, Mode::X][rng.usize(..2)]))
                .collect();
            rows.retain(|_| rng.bool());
            if rng.bool() {
                rng.shuffle(&mut rows);
                return txn.lock_all(rows, Wait::Default);
            }
            for (row, mode) in rows {
                txn.lock(row, mode)?;
                thread::yield_now();
            }
            Ok(())
        });
        assert_eq!(locks.stats().deadlocks, 0);
    });
}

#[test]
#[ignore = "slow"]
fn everyone_commits_with_a_budget_far_below_demand() {
    const BUDGET: usize = 16;
    let builder = LockManager::builder()
        .budget(BUDGET)
        .escalation(Escalation::Adaptive);
    both(builder, |locks, db| {
        let files: Vec<_> = (0..6).map(|file| db.child(file)).collect();
        hammer(locks, 3, |txn, rng| {
            let mode = [Mode::S, Mode::X][rng.usize(..2)];
            let mine = [0, 1].map(|_| &files[rng.usize(..files.len())]);
            for row in 0..3 * BUDGET {
                txn.lock(mine[row % 2].key(rng.u16(..)), mode)?;
                if row % 8 == 0 {
                    thread::yield_now();
                }
            }
            Ok(())
        });
        assert!(locks.stats().escalations >= 3 * THREADS);
    });
}

/// Children that several cores make of one hot handle have parents of their own, which outlast it.
#[test]
fn pages_made_on_several_threads_are_one_resource_each_and_outlast_their_table() {
    let locks = LockManager::new();
    let table = locks.resource("db").child("table");
    let make = |table: grainlock::Resource| {
        for page in 0..if cfg!(miri) { 100 } else { 20_000 } {
            let page = table.child(page);
            locks.begin().lock(page.key(0), Mode::S).unwrap();
        }
        table.child(7)
    };
    let pages = std::thread::scope(|scope| {
        let threads = [(); 3].map(|()| table.clone());
        drop(table);
        let threads = threads.map(|table| scope.spawn(move || make(table)));
        threads.map(|thread| thread.join().unwrap())
    });
    let table = locks.resource("db").child("table");
    let mut writer = locks.begin();
    writer.lock(pages[0].key(1), Mode::X).unwrap();
    for page in &pages {
        assert_eq!(page.parent().unwrap(), table);
        assert_eq!(writer.held(page.key(1)), Mode::X);
        assert_eq!(locks.begin().try_lock(page, Mode::S), Err(Error::Busy));
    }
    assert_eq!(locks.begin().try_lock(&table, Mode::S), Err(Error::Busy));
    drop((writer, pages, table));
    assert_empty(&locks);
}
