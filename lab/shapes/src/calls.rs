//! Uses of calls that the peers lack. They are counted, and not compared.

use anyhow::{Result, ensure};
use grainlock::{
    Builder, Error, Escalation, Granularity, LockManager, Mode, Request, Resource, Transaction,
    Wait,
};

const ROWS: u64 = 16;
const TRANSACTIONS: u64 = 1000;
/// The row that a bystander has written.
const TAKEN: u64 = u64::MAX;
const PARTS: [&str; 8] = [
    "warehouse",
    "district",
    "customer",
    "history",
    "orders",
    "order_line",
    "item",
    "stock",
];

/// What a transaction does for one row of a table.
type Step = fn(&mut Transaction, &Resource, u64) -> grainlock::Result<()>;

/// One way of using the interface, in transactions of sixteen rows.
pub struct Call {
    /// Its name in flags and in all output.
    pub name: &'static str,
    settings: fn(Builder) -> Builder,
    step: Step,
}

const fn call(name: &'static str, step: Step) -> Call {
    Call {
        name,
        settings: |builder| builder,
        step,
    }
}

/// One under a budget that is never reached.
const fn budgeted(name: &'static str, step: Step) -> Call {
    Call {
        settings: |builder| builder.budget(1_000_000).escalation(Escalation::Adaptive),
        ..call(name, step)
    }
}

/// All of them.
pub const CALLS: &[Call] = &[
    call("tuple-keys", |txn, table, row| {
        txn.lock(table.key((3, row)), Mode::X)
    }),
    call("row-handles", |txn, table, row| {
        txn.lock(table.child(row), Mode::X)
    }),
    call("one-page", |txn, table, row| {
        txn.lock(table.key(7).key(row), Mode::X)
    }),
    call("eight-pages", |txn, table, row| {
        txn.lock(table.key(row % 8).key(row), Mode::X)
    }),
    call("filled-pages", |txn, table, row| {
        if row % 8 != 0 {
            return Ok(());
        }
        let page = table.child(row / 8);
        (row..row + 8).try_for_each(|row| txn.lock(page.key(row), Mode::X))
    }),
    call("named-parts", |txn, table, row| {
        txn.lock(table.key(PARTS[row as usize % 8]).key(row), Mode::X)
    }),
    call("long-chains", |txn, table, row| {
        txn.lock(table.key(7).key(row / 4).key(row), Mode::X)
    }),
    call("table-first", |txn, table, row| {
        if row % ROWS == 0 {
            txn.lock(table, Mode::IX)?;
        }
        txn.lock(table.key(row), Mode::X)
    }),
    call("implied-rows", |txn, table, row| {
        let part = table.key(7);
        if row % ROWS == 0 {
            txn.lock(part, Mode::S)?;
        }
        txn.lock(part.key(row), Mode::S)
    }),
    call("short-reads", |txn, table, row| {
        txn.lock_with(table.key(row), Request::new(Mode::S).short())?;
        txn.release_short();
        Ok(())
    }),
    call("unlocks", |txn, table, row| {
        txn.lock(table.key(row), Mode::S)?;
        txn.unlock(table.key(row))
    }),
    call("savepoints", |txn, table, row| {
        let statement = txn.savepoint();
        txn.lock(table.key(row), Mode::X)?;
        txn.release_savepoint(statement)
    }),
    call("batches", |txn, table, row| {
        let rows = (0..ROWS).map(|turn| (table.key(row + turn * 7 % ROWS), Mode::X));
        if row % ROWS == 0 {
            txn.lock_all(rows, Wait::Default)
        } else {
            Ok(())
        }
    }),
    call("refusals", |txn, table, _| {
        match txn.try_lock(table.key(TAKEN), Mode::X) {
            Err(Error::Busy) => Ok(()),
            other => other,
        }
    }),
    budgeted("budgeted", |txn, table, row| {
        txn.lock(table.key(row), Mode::X)
    }),
    budgeted("budgeted-pages", |txn, table, row| {
        txn.lock(table.key(row).key(row), Mode::X)
    }),
];

impl Call {
    /// As [`steady_state`](crate::steady_state). Returns the number of rows.
    pub fn steady_state(
        &self,
        granularity: Granularity,
        measure: impl FnOnce(&mut dyn FnMut() -> Result<()>) -> Result<()>,
    ) -> Result<usize> {
        let locks = (self.settings)(LockManager::builder().granularity(granularity)).build()?;
        let table = locks.resource("db").child("table");
        let mut bystander = locks.begin();
        bystander.lock(table.key(TAKEN), Mode::X)?;
        let mut rows = 0..;
        let mut play = || {
            for _ in 0..TRANSACTIONS {
                let mut txn = locks.begin();
                for row in rows.by_ref().take(ROWS as usize) {
                    (self.step)(&mut txn, &table, row)?;
                }
            }
            Ok(())
        };
        play()?;
        measure(&mut play)?;
        let refusal = locks.begin().try_lock(table.key(TAKEN), Mode::S);
        ensure!(refusal == Err(Error::Busy), "the bystander lost its lock");
        Ok((TRANSACTIONS * ROWS) as usize)
    }
}
