//! A range table under tokio. Thousands of tasks wait for locks on two threads, and none blocks one.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::{Arc, RwLock};

use grainlock::range::{Isolation::Serializable, Protocol, Table, TableError};
use grainlock::{LockManager, Transaction};

const ACCOUNTS: u32 = 16;
const TASKS: u32 = 4_000;

type Map = RwLock<BTreeMap<[u8; 4], u32>>;
type Outcome<T> = Result<T, TableError<Infallible>>;

/// One write and no other lock, so it needs neither an undo nor a retry.
async fn deposit(table: &Table<Map>, txn: &mut Transaction, account: u32) -> Outcome<()> {
    let key = account.to_be_bytes();
    let add = |map: &Map, old: Option<&u32>| {
        map.write().unwrap().insert(key, old.unwrap_or(&0) + 1);
        Ok(())
    };
    table.upsert_async(txn, Serializable, key, add).await?;
    Ok(())
}

async fn total(table: &Table<Map>, txn: &mut Transaction) -> Outcome<u32> {
    let mut scan = table.scan(txn, Serializable, ..);
    let mut sum = 0;
    while let Some(record) = scan.next_async().await {
        sum += record?.1;
    }
    Ok(sum)
}

#[tokio::main(flavor = "multi_thread", worker_threads = 2)]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let locks = LockManager::new();
    let accounts = locks.resource("accounts");
    let table = Table::new(&locks, accounts, Map::default(), Protocol::Speculative)?;
    let table = Arc::new(table);

    // An audit of the empty table keeps every deposit waiting until it ends.
    let mut audit = locks.begin();
    assert_eq!(total(&table, &mut audit).await?, 0);
    let mut tasks = tokio::task::JoinSet::new();
    for task in 0..TASKS {
        let table = Arc::clone(&table);
        let mut txn = locks.begin();
        tasks.spawn(async move { deposit(&table, &mut txn, task % ACCOUNTS).await });
    }
    while locks.stats().waits < u64::from(TASKS) {
        tokio::task::yield_now().await;
    }
    assert_eq!(total(&table, &mut audit).await?, 0);
    drop(audit);

    while let Some(outcome) = tasks.join_next().await {
        outcome??;
    }
    let sum = total(&table, &mut locks.begin()).await?;
    assert_eq!(sum, TASKS);
    println!("{TASKS} tasks waited on two threads, and deposited {sum}");
    Ok(())
}
