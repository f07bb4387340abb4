//! The initial database of clause 4.3.3.

use fastrand::Rng;

use super::schema::*;
use super::{LOADED_NAMES, Tpcc, non_uniform};
use crate::engine::kv::TableId;
use crate::engine::storage::FjallStore;

/// What each customer has paid at the start.
const FIRST_PAYMENT: i64 = 1000;

/// The rows of one table, in the order of their keys.
type Rows<'a> = &'a mut dyn Iterator<Item = (Vec<u32>, Vec<i64>)>;

pub(super) fn load(tpcc: &Tpcc, tables: &[FjallStore]) -> fjall::Result<()> {
    let fill = |table: TableId, rows: Rows<'_>| {
        tables[table].load(rows.map(|(parts, columns)| (key(&parts), row(table, &columns))))
    };
    let random = &mut Rng::with_seed(0);
    let warehouses = || 1..=tpcc.warehouses;
    let districts = || warehouses().flat_map(|w| (1..=DISTRICTS).map(move |d| (w, d)));
    // As many orders as customers, so this numbers both.
    let each = || districts().flat_map(|(w, d)| (1..=tpcc.customers).map(move |n| (w, d, n)));
    let paid = FIRST_PAYMENT * i64::from(tpcc.customers);

    let item = |i| (vec![i], vec![random.i64(100..=10_000)]);
    fill(ITEM, &mut (1..=tpcc.items).map(item))?;
    let warehouse = |w| {
        (
            vec![w],
            vec![paid * i64::from(DISTRICTS), random.i64(0..=2000)],
        )
    };
    fill(WAREHOUSE, &mut warehouses().map(warehouse))?;
    let stock = warehouses().flat_map(|w| (1..=tpcc.items).map(move |i| vec![w, i]));
    let mut stock = stock.map(|parts| (parts, vec![random.i64(10..=100), 0, 0, 0]));
    fill(STOCK, &mut stock)?;
    let next_order = i64::from(tpcc.customers) + 1;
    let district = |(w, d)| (vec![w, d], vec![paid, random.i64(0..=2000), next_order]);
    fill(DISTRICT, &mut districts().map(district))?;

    let customer = |(w, d, c)| {
        let discount = random.i64(0..=5000);
        let bad = (random.u8(..10) == 0).into();
        (
            vec![w, d, c],
            vec![-FIRST_PAYMENT, FIRST_PAYMENT, 1, discount, bad],
        )
    };
    fill(CUSTOMER, &mut each().map(customer))?;
    let payment = |(w, d, c)| (vec![w, d, w, d, c, 1], vec![FIRST_PAYMENT]);
    fill(HISTORY, &mut each().map(payment))?;
    let mut names: Vec<_> = each()
        .map(|(w, d, c)| {
            let last = match c <= tpcc.last_names() {
                true => c - 1,
                false => non_uniform(random, LOADED_NAMES, 0, tpcc.last_names() - 1),
            };
            vec![w, d, last, random.u32(..), c]
        })
        .collect();
    names.sort_unstable();
    fill(
        CUSTOMER_NAME,
        &mut names.into_iter().map(|parts| (parts, vec![])),
    )?;

    let mut orders = Vec::new();
    for (w, d) in districts() {
        let mut customers: Vec<_> = (1..=tpcc.customers.into()).collect();
        random.shuffle(&mut customers);
        orders.extend((1..).zip(customers).map(|(o, c)| {
            let carrier = random.i64(1..=10) * i64::from(o <= tpcc.delivered());
            (vec![w, d, o], vec![c, random.i64(5..=15), carrier])
        }));
    }
    let lines = orders.iter().flat_map(|(order, columns)| {
        (1..=columns[O_OL_CNT] as u32).map(|number| [order[0], order[1], order[2], number])
    });
    let line = |parts: [u32; 4]| {
        let (amount, delivery) = match parts[2] <= tpcc.delivered() {
            true => (0, 1),
            false => (random.i64(1..=999_999), 0),
        };
        let item = random.u32(1..=tpcc.items).into();
        (
            parts.to_vec(),
            vec![amount, delivery, item, parts[0].into(), 5],
        )
    };
    fill(ORDER_LINE, &mut lines.map(line))?;
    fill(ORDER, &mut orders.into_iter())?;
    let undelivered = each().filter(|&(.., o)| o > tpcc.delivered());
    fill(
        NEW_ORDER,
        &mut undelivered.map(|(w, d, o)| (vec![w, d, o], vec![])),
    )
}
