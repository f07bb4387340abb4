//! TPC-C's tables. A key is a list of big-endian numbers. A row is the numeric columns that the two
//! transactions and the checks use, padded to the row's typical size. Money is in cents.

use crate::engine::kv::TableId;

pub(super) const NAMES: &[&str] = &[
    "warehouse",
    "district",
    "customer",
    "customer_name",
    "history",
    "order",
    "new_order",
    "order_line",
    "item",
    "stock",
];
const WIDTHS: [usize; 10] = [89, 95, 655, 0, 46, 24, 8, 54, 82, 306];

pub(super) const DISTRICTS: u32 = 10;

/// Key: warehouse.
pub(super) const WAREHOUSE: TableId = 0;
pub(super) const W_YTD: usize = 0;
pub(super) const W_TAX: usize = 1;

/// Key: warehouse, district.
pub(super) const DISTRICT: TableId = 1;
pub(super) const D_YTD: usize = 0;
pub(super) const D_TAX: usize = 1;
pub(super) const D_NEXT_O_ID: usize = 2;

/// Key: warehouse, district, customer.
pub(super) const CUSTOMER: TableId = 2;
pub(super) const C_BALANCE: usize = 0;
pub(super) const C_YTD_PAYMENT: usize = 1;
pub(super) const C_PAYMENT_CNT: usize = 2;
pub(super) const C_DISCOUNT: usize = 3;
pub(super) const C_BAD_CREDIT: usize = 4;
/// Where the 500 bytes of C_DATA start.
pub(super) const C_DATA: usize = 155;

/// An index. Key: warehouse, district, last name, first name, customer; names are numbers.
pub(super) const CUSTOMER_NAME: TableId = 3;

/// Key: warehouse, district, then the customer's key and payment count.
pub(super) const HISTORY: TableId = 4;
pub(super) const H_AMOUNT: usize = 0;

/// Key: warehouse, district, order.
pub(super) const ORDER: TableId = 5;
pub(super) const O_C_ID: usize = 0;
pub(super) const O_OL_CNT: usize = 1;
/// 0 for null.
pub(super) const O_CARRIER_ID: usize = 2;

/// Key: as the order's.
pub(super) const NEW_ORDER: TableId = 6;

/// Key: the order's, and the line number. Item, supplier and quantity follow these columns.
pub(super) const ORDER_LINE: TableId = 7;
pub(super) const OL_AMOUNT: usize = 0;
/// 0 for null.
pub(super) const OL_DELIVERY_D: usize = 1;

/// Key: item.
pub(super) const ITEM: TableId = 8;
pub(super) const I_PRICE: usize = 0;

/// Key: warehouse, item.
pub(super) const STOCK: TableId = 9;
pub(super) const S_QUANTITY: usize = 0;
pub(super) const S_YTD: usize = 1;
pub(super) const S_ORDER_CNT: usize = 2;
pub(super) const S_REMOTE_CNT: usize = 3;

pub(super) fn key(parts: &[u32]) -> Vec<u8> {
    let mut key = Vec::with_capacity(4 * parts.len());
    (parts.iter()).for_each(|part| key.extend_from_slice(&part.to_be_bytes()));
    key
}

pub(super) fn parts(key: &[u8]) -> Vec<u32> {
    (key.as_chunks().0.iter().copied().map(u32::from_be_bytes)).collect()
}

pub(super) fn row(table: TableId, columns: &[i64]) -> Vec<u8> {
    let mut row = vec![b'.'; WIDTHS[table]];
    for (cell, value) in row.as_chunks_mut().0.iter_mut().zip(columns) {
        *cell = value.to_le_bytes();
    }
    row
}

pub(super) fn column(row: &[u8], column: usize) -> i64 {
    i64::from_le_bytes(row.as_chunks().0[column])
}

pub(super) fn add(row: &mut [u8], at: usize, amount: i64) {
    row.as_chunks_mut().0[at] = (column(row, at) + amount).to_le_bytes();
}
