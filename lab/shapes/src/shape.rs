//! The parameters of a load.

use std::fmt;

use crate::Keys;

/// What the transactions of a load look like. No two of them ever conflict.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    /// Rows in a transaction.
    pub rows: usize,
    /// Tables that transactions work in.
    pub tables: u32,
    /// Tables among which one transaction takes turns, row by row.
    pub touched: u32,
    /// Segments in the path of a table's long-lived handle, from 1 to 4.
    pub depth: usize,
    /// What lies between that handle and a row.
    pub pages: Pages,
    /// The type of a row's key.
    pub keys: Keys,
    /// Percentage of rows that are only read.
    pub reads: u32,
    /// Percentage of rows that are read and then written.
    pub upgrades: u32,
    /// Percentage of rows that are read while a bystander reads them. All other rows are written.
    pub shared: u32,
    /// Locks that the bystander holds throughout, in a table of its own.
    pub standing: u64,
    /// Transactions that each thread keeps open, taking one lock for each in turn.
    pub open: u16,
}

/// How grainlock is told of the page that holds a row. The peers lock the row alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pages {
    /// There are no pages: `table.key(row)`.
    None,
    /// A handle is made for each request: `table.child(page).key(row)`.
    Handles,
    /// Pages are named by chained keys: `table.key(page).key(row)`.
    Chained,
}

impl Shape {
    /// Sixteen fresh rows of one table, all written.
    pub const PLAIN: Self = Self {
        rows: 16,
        tables: 1,
        touched: 1,
        depth: 2,
        pages: Pages::None,
        keys: Keys::Integer,
        reads: 0,
        upgrades: 0,
        shared: 0,
        standing: 0,
        open: 1,
    };

    /// Rows of each table that the bystander reads, for shared reads to meet.
    pub fn popular(&self) -> u64 {
        match self.shared {
            0 => 0,
            _ => (16_000 / u64::from(self.tables)).clamp(1, 1000),
        }
    }
}

/// The size, and every other parameter that differs from [`Shape::PLAIN`].
impl fmt::Display for Shape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let plural = if self.rows == 1 { "" } else { "s" };
        write!(f, "{} row{plural}", self.rows)?;
        if self.tables > 1 {
            write!(f, ", {} of {} tables", self.touched, self.tables)?;
        }
        if self.depth != Self::PLAIN.depth {
            write!(f, ", depth {}", self.depth)?;
        }
        if self.pages != Pages::None {
            write!(
                f,
                ", pages ({})",
                format!("{:?}", self.pages).to_lowercase()
            )?;
        }
        if self.keys != Keys::Integer {
            write!(f, ", {}-byte keys", self.keys as usize)?;
        }
        for (amount, unit) in [
            (self.reads.into(), "% read"),
            (self.upgrades.into(), "% upgraded"),
            (self.shared.into(), "% shared"),
            (self.standing, " standing"),
        ] {
            if amount > 0 {
                write!(f, ", {amount}{unit}")?;
            }
        }
        if self.open > 1 {
            write!(f, ", {} open", self.open)?;
        }
        Ok(())
    }
}
