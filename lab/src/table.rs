//! Aligned text tables.
//!
//! ```
//! use grainlock_lab::table::Table;
//!
//! let mut table = Table::new(["system", "ns"]);
//! table.row(["floor", "9.5"]);
//! table.row(["mutex map", "38.0"]);
//! assert_eq!(table.to_string(), "\
//! system       ns
//! ---------  ----
//! floor       9.5
//! mutex map  38.0
//! ");
//! ```

use std::fmt;

/// Rows under a header. Columns of numbers are aligned right, all others left.
#[derive(Clone, Debug)]
pub struct Table {
    header: Vec<String>,
    rows: Vec<Vec<String>>,
}

impl Table {
    /// Starts a table with these column names.
    pub fn new(header: impl IntoIterator<Item = impl ToString>) -> Self {
        Self {
            header: header.into_iter().map(|cell| cell.to_string()).collect(),
            rows: Vec::new(),
        }
    }

    /// Adds a row. Missing cells are blank, and extra cells get unnamed columns.
    pub fn row(&mut self, cells: impl IntoIterator<Item = impl ToString>) {
        let cells: Vec<_> = cells.into_iter().map(|cell| cell.to_string()).collect();
        let columns = self.header.len().max(cells.len());
        self.header.resize(columns, String::new());
        self.rows.push(cells);
    }

    /// The column names.
    pub fn header(&self) -> &[String] {
        &self.header
    }

    /// The rows added so far.
    pub fn rows(&self) -> &[Vec<String>] {
        &self.rows
    }

    /// Whether every cell of `column` is blank or starts like a number.
    pub fn is_numeric(&self, column: usize) -> bool {
        self.cells(column).all(|cell| {
            cell.chars()
                .next()
                .is_none_or(|first| first.is_ascii_digit() || "+-±<>~".contains(first))
        })
    }

    fn cells(&self, column: usize) -> impl Iterator<Item = &String> {
        self.rows.iter().filter_map(move |row| row.get(column))
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let columns: Vec<_> = (self.header.iter().enumerate())
            .map(|(column, name)| {
                let widths = self.cells(column).map(|cell| cell.chars().count());
                let width = widths.fold(name.chars().count(), usize::max);
                (width, self.is_numeric(column))
            })
            .collect();
        let rule = columns.iter().map(|&(w, _)| "-".repeat(w)).collect();
        for row in [&self.header, &rule].into_iter().chain(&self.rows) {
            let cells: Vec<_> = (row.iter().zip(&columns))
                .map(|(cell, &(width, numeric))| match numeric {
                    true => format!("{cell:>width$}"),
                    false => format!("{cell:<width$}"),
                })
                .collect();
            writeln!(f, "{}", cells.join("  ").trim_end())?;
        }
        Ok(())
    }
}
