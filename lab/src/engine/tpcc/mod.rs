//! TPC-C's New-Order and Payment, without terminals or think times. Clause numbers are those of
//! the specification, revision 5.11.

mod check;
mod load;
mod schema;

use std::hint::black_box;

use anyhow::{Result, anyhow};
use fastrand::Rng;
use fjall::Slice;

use super::driver::{Job, Random, Workload};
use super::kv::{Abort, TableId, Txn};
use super::storage::Storage;
use schema::*;

pub(super) struct Tpcc {
    warehouses: u32,
    items: u32,
    /// In each district, which starts with as many orders.
    customers: u32,
    new_order_share: f64,
}

struct NewOrder {
    customer: [u32; 3],
    lines: Vec<Line>,
}

struct Line {
    item: u32,
    supplier: u32,
    quantity: i64,
}

struct Payment {
    district: [u32; 2],
    customer_district: [u32; 2],
    customer: Customer,
    amount: i64,
}

enum Customer {
    Numbered(u32),
    Named(u32),
}

/// The `A` and the `C` of one use of NURand.
type Skew = (u32, u32);

const ITEM_SKEW: Skew = (8191, 7911);
const CUSTOMER_SKEW: Skew = (1023, 259);
/// Clause 2.1.6.1 wants these two 65 to 119 apart, but neither 96 nor 112.
const LOADED_NAMES: Skew = (255, 157);
const WANTED_NAMES: Skew = (255, 223);

/// NURand of clause 2.1.6.
fn non_uniform(random: &mut Rng, (a, c): Skew, low: u32, high: u32) -> u32 {
    ((random.u32(..=a) | random.u32(low..=high)) + c) % (high - low + 1) + low
}

impl Tpcc {
    pub(super) fn new(warehouses: u32, shrink: u32, new_order_share: f64) -> Tpcc {
        Tpcc {
            warehouses,
            items: (100_000 / shrink).max(100),
            customers: (3000 / shrink).max(30),
            new_order_share,
        }
    }

    fn last_names(&self) -> u32 {
        self.customers / 3
    }

    /// How many of a district's first orders have been delivered.
    fn delivered(&self) -> u32 {
        self.customers * 7 / 10
    }

    /// `home`, or with this chance another warehouse.
    fn warehouse(&self, random: &mut Rng, home: u32, percent_remote: u8) -> u32 {
        match self.warehouses > 1 && random.u8(..100) < percent_remote {
            true => (home - 1 + random.u32(1..self.warehouses)) % self.warehouses + 1,
            false => home,
        }
    }

    /// Clause 2.4.1.
    fn new_order(&self, random: &mut Rng, home: u32) -> NewOrder {
        let mut lines: Vec<_> = (0..random.u8(5..=15))
            .map(|_| Line {
                item: non_uniform(random, ITEM_SKEW, 1, self.items),
                supplier: self.warehouse(random, home, 1),
                quantity: random.i64(1..=10),
            })
            .collect();
        if let (Some(last), 0) = (lines.last_mut(), random.u8(..100)) {
            last.item = self.items + 1;
        }
        let customer = non_uniform(random, CUSTOMER_SKEW, 1, self.customers);
        NewOrder {
            customer: [home, random.u32(1..=DISTRICTS), customer],
            lines,
        }
    }

    /// Clause 2.5.1.
    fn payment(&self, random: &mut Rng, home: u32) -> Payment {
        let district = [home, random.u32(1..=DISTRICTS)];
        Payment {
            district,
            customer_district: match self.warehouse(random, home, 15) {
                remote if remote != home => [remote, random.u32(1..=DISTRICTS)],
                _ => district,
            },
            customer: match random.u8(..100) {
                ..60 => {
                    Customer::Named(non_uniform(random, WANTED_NAMES, 0, self.last_names() - 1))
                }
                _ => Customer::Numbered(non_uniform(random, CUSTOMER_SKEW, 1, self.customers)),
            },
            amount: random.i64(100..=500_000),
        }
    }
}

fn broken(table: TableId, parts: &[u32], what: &str) -> Abort {
    Abort::Failed(anyhow!("{} {parts:?} {what}", NAMES[table]))
}

fn get(txn: &mut dyn Txn, table: TableId, parts: &[u32]) -> Result<Slice, Abort> {
    (txn.get(table, &key(parts))?).ok_or_else(|| broken(table, parts, "is missing"))
}

fn update(
    txn: &mut dyn Txn,
    table: TableId,
    parts: &[u32],
    edit: impl Fn(&mut [u8]),
) -> Result<Slice, Abort> {
    (txn.update(table, &key(parts), &edit)?).ok_or_else(|| broken(table, parts, "is missing"))
}

fn insert(txn: &mut dyn Txn, table: TableId, parts: &[u32], columns: &[i64]) -> Result<(), Abort> {
    match txn.insert(table, &key(parts), &row(table, columns))? {
        true => Ok(()),
        false => Err(broken(table, parts, "exists already")),
    }
}

impl NewOrder {
    /// Clause 2.4.2.
    fn run(&self, txn: &mut dyn Txn) -> Result<(), Abort> {
        let [w, d, c] = self.customer;
        let warehouse = get(txn, WAREHOUSE, &[w])?;
        let district = update(txn, DISTRICT, &[w, d], |row| add(row, D_NEXT_O_ID, 1))?;
        let customer = get(txn, CUSTOMER, &self.customer)?;
        let o = column(&district, D_NEXT_O_ID) as u32;
        insert(
            txn,
            ORDER,
            &[w, d, o],
            &[c.into(), self.lines.len() as i64, 0],
        )?;
        insert(txn, NEW_ORDER, &[w, d, o], &[])?;
        let mut total = 0;
        for (number, line) in (1..).zip(&self.lines) {
            let item = txn.get(ITEM, &key(&[line.item]))?.ok_or(Abort::Rollback)?;
            update(txn, STOCK, &[line.supplier, line.item], |row| {
                let is_low = column(row, S_QUANTITY) < line.quantity + 10;
                add(row, S_QUANTITY, 91 * i64::from(is_low) - line.quantity);
                add(row, S_YTD, line.quantity);
                add(row, S_ORDER_CNT, 1);
                add(row, S_REMOTE_CNT, i64::from(line.supplier != w));
            })?;
            let amount = line.quantity * column(&item, I_PRICE);
            let columns = [
                amount,
                0,
                line.item.into(),
                line.supplier.into(),
                line.quantity,
            ];
            insert(txn, ORDER_LINE, &[w, d, o, number], &columns)?;
            total += amount;
        }
        let taxed = 10_000 + column(&warehouse, W_TAX) + column(&district, D_TAX);
        black_box(total * (10_000 - column(&customer, C_DISCOUNT)) * taxed / 100_000_000);
        Ok(())
    }
}

impl Payment {
    /// Clause 2.5.2.
    fn run(&self, txn: &mut dyn Txn) -> Result<(), Abort> {
        let [w, d] = self.district;
        let [cw, cd] = self.customer_district;
        update(txn, WAREHOUSE, &[w], |row| add(row, W_YTD, self.amount))?;
        update(txn, DISTRICT, &[w, d], |row| add(row, D_YTD, self.amount))?;
        let c = match self.customer {
            Customer::Numbered(c) => c,
            Customer::Named(name) => {
                let from = key(&[cw, cd, name]);
                let to = key(&[cw, cd, name + 1]);
                let namesakes = txn.scan(CUSTOMER_NAME, &from, Some(&to), usize::MAX)?;
                let middle = namesakes.get(namesakes.len().saturating_sub(1) / 2);
                let middle =
                    middle.ok_or_else(|| broken(CUSTOMER_NAME, &[cw, cd, name], "is missing"))?;
                parts(&middle.0)[4]
            }
        };
        let customer = update(txn, CUSTOMER, &[cw, cd, c], |row| {
            add(row, C_BALANCE, -self.amount);
            add(row, C_YTD_PAYMENT, self.amount);
            add(row, C_PAYMENT_CNT, 1);
            if column(row, C_BAD_CREDIT) != 0 {
                let note = key(&[c, cd, cw, d, w, self.amount as u32]);
                row[C_DATA..].rotate_right(note.len());
                row[C_DATA..][..note.len()].copy_from_slice(&note);
            }
        })?;
        let count = column(&customer, C_PAYMENT_CNT) as u32 + 1;
        insert(txn, HISTORY, &[w, d, cw, cd, c, count], &[self.amount])
    }
}

impl Workload for Tpcc {
    fn tables(&self) -> &'static [&'static str] {
        NAMES
    }

    fn load(&self, storage: &Storage) -> Result<()> {
        Ok(load::load(self, storage.tables())?)
    }

    fn draw(&self, client: usize, random: &mut Random) -> Job<'_> {
        let home = client as u32 % self.warehouses + 1;
        let random: &mut Rng = &mut random.plain;
        Job {
            work: if random.f64() < self.new_order_share {
                let order = self.new_order(random, home);
                Box::new(move |txn| order.run(txn))
            } else {
                let payment = self.payment(random, home);
                Box::new(move |txn| payment.run(txn))
            },
            marks: 1,
        }
    }

    fn check(&self, storage: &Storage, marks: u64) -> Result<()> {
        check::check(self, storage.tables(), marks)
    }
}
