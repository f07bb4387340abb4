//! The twelve consistency conditions of clause 3.3.2, and two that tie the database to the run.

use std::collections::BTreeMap;

use anyhow::{Result, bail, ensure};

use super::Tpcc;
use super::schema::*;
use crate::engine::kv::TableId;
use crate::engine::storage::FjallStore;

/// A sum for each group. A missing group counts as 0.
#[derive(Default)]
struct Sums(BTreeMap<Vec<u32>, i64>);

impl Sums {
    fn add(&mut self, group: &[u32], amount: i64) {
        *self.0.entry(group.to_vec()).or_default() += amount;
    }

    fn get(&self, group: &[u32]) -> i64 {
        self.0.get(group).copied().unwrap_or(0)
    }
}

/// Each condition is an equation for each warehouse, district, order or customer. One side is
/// added to its balance and the other taken away, so every balance must end at 0.
#[derive(Default)]
struct Balances(BTreeMap<&'static str, Sums>);

impl Balances {
    fn add(&mut self, condition: &'static str, group: &[u32], amount: i64) {
        self.0.entry(condition).or_default().add(group, amount);
    }
}

const STOCK_COUNTS: &str = "that each new order line was taken from stock";
const COMMITS: &str = "that each commit left one order or payment";

pub(super) fn check(tpcc: &Tpcc, tables: &[FjallStore], commits: u64) -> Result<()> {
    let each = |table: TableId, visit: &mut dyn FnMut(&[u32], &[u8])| -> Result<()> {
        for record in tables[table].records() {
            let (key, row) = record?;
            visit(&parts(&key), &row);
        }
        Ok(())
    };
    let mut sums = Balances::default();
    let loaded = i64::from(tpcc.warehouses * DISTRICTS) * i64::from(tpcc.customers);
    sums.add(COMMITS, &[], -2 * loaded - commits as i64);

    each(WAREHOUSE, &mut |w, row| {
        sums.add("1", w, column(row, W_YTD));
        sums.add("8", w, column(row, W_YTD));
    })?;
    each(DISTRICT, &mut |d, row| {
        sums.add("1", &d[..1], -column(row, D_YTD));
        sums.add("2, orders", d, column(row, D_NEXT_O_ID) - 1);
        sums.add("2, new orders", d, column(row, D_NEXT_O_ID) - 1);
        sums.add("9", d, column(row, D_YTD));
        sums.add("11", d, -i64::from(tpcc.delivered()));
    })?;
    each(HISTORY, &mut |h, row| {
        sums.add("8", &h[..1], -column(row, H_AMOUNT));
        sums.add("9", &h[..2], -column(row, H_AMOUNT));
        sums.add("10", &h[2..5], column(row, H_AMOUNT));
        sums.add(COMMITS, &[], 1);
    })?;
    each(CUSTOMER, &mut |c, row| {
        sums.add("10", c, column(row, C_BALANCE));
        sums.add("12", c, column(row, C_BALANCE) + column(row, C_YTD_PAYMENT));
    })?;

    // Orders come in ascending order, so the steps between them add up to the largest.
    let step = |last: &mut Sums, o: &[u32]| {
        let step = i64::from(o[2]) - last.get(&o[..2]);
        last.add(&o[..2], step);
        step
    };
    let (mut last, mut buyers, mut carriers): (Sums, Sums, Sums) = Default::default();
    each(ORDER, &mut |o, row| {
        sums.add("2, orders", &o[..2], -step(&mut last, o));
        sums.add("4", &o[..2], column(row, O_OL_CNT));
        sums.add("5", o, i64::from(column(row, O_CARRIER_ID) == 0));
        sums.add("6", o, column(row, O_OL_CNT));
        sums.add("11", &o[..2], 1);
        sums.add(COMMITS, &[], 1);
        buyers.add(o, column(row, O_C_ID));
        carriers.add(o, column(row, O_CARRIER_ID));
    })?;
    last = Sums::default();
    each(NEW_ORDER, &mut |o, _| {
        let is_first = last.get(&o[..2]) == 0;
        let step = step(&mut last, o);
        sums.add("2, new orders", &o[..2], -step);
        sums.add("3", &o[..2], if is_first { 0 } else { step - 1 });
        sums.add("5", o, -1);
        sums.add("11", &o[..2], -1);
    })?;
    each(ORDER_LINE, &mut |line, row| {
        let order = &line[..3];
        let is_delivered = column(row, OL_DELIVERY_D) != 0;
        sums.add("4", &order[..2], -1);
        sums.add("6", order, -1);
        sums.add(
            "7",
            order,
            i64::from(is_delivered != (carriers.get(order) != 0)),
        );
        if is_delivered {
            let buyer = [order[0], order[1], buyers.get(order) as u32];
            sums.add("10", &buyer, -column(row, OL_AMOUNT));
            sums.add("12", &buyer, -column(row, OL_AMOUNT));
        }
        sums.add(STOCK_COUNTS, &[], i64::from(order[2] > tpcc.customers));
    })?;
    each(STOCK, &mut |_, row| {
        sums.add(STOCK_COUNTS, &[], -column(row, S_ORDER_CNT))
    })?;

    ensure!(sums.0.len() == 15, "some of the tables are empty");
    let failures: Vec<_> = (sums.0.iter())
        .filter_map(|(condition, balances)| {
            let (group, balance) = balances.0.iter().find(|&(_, &balance)| balance != 0)?;
            Some(format!(
                "condition {condition} is off by {balance} at {group:?}"
            ))
        })
        .collect();
    if !failures.is_empty() {
        bail!("{}", failures.join("; "));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::driver::Workload;
    use crate::engine::storage::Storage;
    use grainlock::range::Store;

    #[test]
    fn every_condition_can_fail() {
        let tpcc = Tpcc::new(1, 1000, 0.5);
        let storage = Storage::create(&std::env::temp_dir(), NAMES).unwrap();
        tpcc.load(&storage).unwrap();
        tpcc.check(&storage, 0).unwrap();
        assert!(tpcc.check(&storage, 1).is_err());
        // Each case adds 1 to a column, or removes the row.
        let cases: [(_, &[u32], _, &[&str]); 7] = [
            (WAREHOUSE, &[1], Some(W_YTD), &["1", "8"]),
            (DISTRICT, &[1, 2], Some(D_YTD), &["1", "9"]),
            (
                DISTRICT,
                &[1, 2],
                Some(D_NEXT_O_ID),
                &["2, orders", "2, new orders"],
            ),
            (NEW_ORDER, &[1, 2, 25], None, &["3", "5", "11"]),
            (ORDER_LINE, &[1, 2, 25, 1], None, &["4", "6"]),
            (
                ORDER_LINE,
                &[1, 2, 25, 1],
                Some(OL_DELIVERY_D),
                &["7", "10", "12"],
            ),
            (STOCK, &[1, 1], Some(S_ORDER_CNT), &[STOCK_COUNTS]),
        ];
        for (table, parts, at, conditions) in cases {
            let store = &storage.tables()[table];
            let key = key(parts);
            let old = store.get(&key).unwrap().unwrap();
            let new = at.map(|at| crate::engine::kv::edited(&old, &|row| add(row, at, 1)));
            store.set(&key, new).unwrap();
            let report = tpcc.check(&storage, 0).unwrap_err().to_string();
            assert_eq!(
                report.matches("is off").count(),
                conditions.len(),
                "{report}"
            );
            for condition in conditions {
                assert!(
                    report.contains(&format!("condition {condition} is")),
                    "{report}"
                );
            }
            store.set(&key, Some(old)).unwrap();
        }
    }
}
