//! The rows that transactions lock.
//!
//! Every system gets the same stream for the same seed. A transaction's rows are distinct and
//! ascending, so nothing can deadlock, which peers without detection need.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, Hash};

use anyhow::Result;
use foldhash::fast::FixedState;
use grainlock::AsKey;
use rand::SeedableRng;
use rand::rngs::SmallRng;
use rand_distr::{Distribution, Zipf};

use super::workload::{GROUP, Rows, Shape, Tables};

/// Rows in one table.
pub const TABLE_ROWS: u64 = 1 << 24;
/// Zipfian rows are too costly to draw while the clock runs, so each thread cycles through this
/// many, drawn beforehand.
const SCRIPT_ROWS: usize = 1 << 15;
/// 2^64 divided by the golden ratio: odd, so multiplying by it permutes the integers.
pub const GOLDEN: u64 = 0x9e37_79b9_7f4a_7c15;

/// A key type, in each form that some system needs.
pub trait Key: AsKey + Copy + Eq + Hash + Send + Sync + 'static {
    type Bytes: AsRef<[u8]>;

    fn new(row: u64) -> Self;

    #[cfg_attr(not(berkeley_db), allow(dead_code))]
    fn bytes(&self) -> Self::Bytes;

    /// The key for systems that take only integers. For wide keys it is a hash, and so inexact.
    fn number(&self) -> u64;

    /// A hash of `bits` bits, in one multiplication.
    #[inline]
    fn spread(&self, bits: u32) -> usize {
        (self.number().wrapping_mul(GOLDEN) >> (u64::BITS - bits)) as usize
    }
}

impl Key for u64 {
    type Bytes = [u8; 8];

    #[inline]
    fn new(row: u64) -> Self {
        row
    }

    #[inline]
    fn bytes(&self) -> [u8; 8] {
        self.to_le_bytes()
    }

    #[inline]
    fn number(&self) -> u64 {
        *self
    }
}

pub type WideKey = [u8; 24];

impl Key for WideKey {
    type Bytes = Self;

    #[inline]
    fn new(row: u64) -> Self {
        let mut key = *b"orders/customer/00000000";
        key[16..].copy_from_slice(&row.to_be_bytes());
        key
    }

    #[inline]
    fn bytes(&self) -> Self {
        *self
    }

    #[inline]
    fn number(&self) -> u64 {
        FixedState::default().hash_one(self)
    }
}

/// The discriminants are known to `berkeley.c`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Access {
    Read = 0,
    Write = 1,
    /// An intention lock on the table itself.
    Intend = 2,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Row<K> {
    /// Unique across tables, for the systems that have no hierarchy.
    pub key: K,
    pub access: Access,
}

/// One thread's transactions.
pub struct Stream<K> {
    random: fastrand::Rng,
    shape: Shape,
    thread: usize,
    threads: usize,
    /// The write ratio, scaled to 2^32.
    writes: u64,
    /// Rows in one slice of a table; see [`Stream::draw_uniform`].
    stride: u64,
    /// The current transaction if rows are uniform; otherwise all transactions, end to end.
    rows: Vec<Row<K>>,
    position: usize,
}

impl<K: Key> Stream<K> {
    pub fn new(shape: Shape, thread: usize, threads: usize, seed: u64) -> Result<Self> {
        let seed = seed.wrapping_mul(GOLDEN) ^ thread as u64;
        let mut random = fastrand::Rng::with_seed(seed).fork();
        let key = K::new(0);
        let rows = match shape.rows {
            Rows::Zipfian(skew) => zipfian_script(shape, skew, &mut random)?,
            Rows::Uniform | Rows::Hot => {
                let access = access(shape.write_ratio > 0.0);
                vec![Row { key, access }; shape.size]
            }
            Rows::Grouped => vec![Row {
                key: K::new((thread / GROUP) as u64),
                access: Access::Write,
            }],
            Rows::Intention => {
                let access = Access::Intend;
                vec![Row { key, access }]
            }
        };
        Ok(Self {
            random,
            shape,
            thread,
            threads,
            writes: (shape.write_ratio * 2f64.powi(32)) as u64,
            stride: TABLE_ROWS / shape.size as u64,
            rows,
            position: 0,
        })
    }

    /// The next transaction's table and rows.
    #[inline]
    pub fn next_transaction(&mut self) -> (usize, &[Row<K>]) {
        if self.shape.rows == Rows::Uniform {
            let table = self.draw_table();
            self.draw_uniform(table);
            return (table, &self.rows);
        }
        if self.position == self.rows.len() {
            self.position = 0;
        }
        let start = self.position;
        self.position += self.shape.size;
        (0, &self.rows[start..self.position])
    }

    #[inline]
    fn draw_table(&mut self) -> usize {
        match self.shape.tables {
            Tables::Shared => 0,
            Tables::Own { visits } if self.threads > 1 && self.random.f64() < visits => {
                (self.thread + self.random.usize(1..self.threads)) % self.threads
            }
            Tables::Own { .. } => self.thread,
        }
    }

    /// Draws one row from each of `size` equal slices of the table. That is uniform over the
    /// table, distinct and ascending, for one random number a row and no sort.
    #[inline]
    fn draw_uniform(&mut self, table: usize) {
        let mut slice = table as u64 * TABLE_ROWS;
        for row in &mut self.rows {
            let bits = self.random.u64(..);
            row.key = K::new(slice + (((bits >> 32) * self.stride) >> 32));
            row.access = access((bits & 0xffff_ffff) < self.writes);
            slice += self.stride;
        }
    }
}

#[inline]
fn access(write: bool) -> Access {
    if write { Access::Write } else { Access::Read }
}

fn zipfian_script<K: Key>(
    shape: Shape,
    skew: f64,
    random: &mut fastrand::Rng,
) -> Result<Vec<Row<K>>> {
    let zipf = Zipf::new(TABLE_ROWS as f64, skew)?;
    let mut ranks = SmallRng::seed_from_u64(random.u64(..));
    let mut script = Vec::new();
    while script.len() < SCRIPT_ROWS {
        let mut rows = BTreeSet::new();
        let mut hottest_free = 0;
        while rows.len() < shape.size {
            // A row drawn twice gives way to the hottest one not yet drawn. Drawing again could
            // take almost for ever under a high skew.
            let mut rank = zipf.sample(&mut ranks) as u64 - 1;
            while !rows.insert(rank) {
                rank = hottest_free;
                hottest_free += 1;
            }
        }
        // Scattered, or the hottest rows would always be locked first.
        let mut rows: Vec<_> = (rows.into_iter())
            .map(|rank| (rank + 1).wrapping_mul(GOLDEN) % TABLE_ROWS)
            .collect();
        rows.sort_unstable();
        script.extend(rows.into_iter().map(|row| Row {
            key: K::new(row),
            access: access(random.f64() < shape.write_ratio),
        }));
    }
    Ok(script)
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;
    use crate::bench::workload::Workload;

    fn draw(workload: Workload, thread: usize, seed: u64) -> Vec<(usize, Vec<Row<u64>>)> {
        let mut stream = Stream::new(workload.shape(Shape::ROWS), thread, 4, seed).unwrap();
        let next = |_| {
            let (table, rows) = stream.next_transaction();
            (table, rows.to_vec())
        };
        (0..3000).map(next).collect()
    }

    #[test]
    fn rows_ascend_within_their_table() {
        for workload in [Workload::Rows, Workload::ZipfWrite, Workload::Visit10] {
            for (table, rows) in draw(workload, 1, 0) {
                assert_eq!(rows.len(), 16);
                assert!(rows.is_sorted_by(|a, b| a.key < b.key));
                assert!(rows.iter().all(|row| row.key / TABLE_ROWS == table as u64));
            }
        }
    }

    #[test]
    fn a_stream_depends_on_its_seed_and_thread_alone() {
        for workload in [Workload::Rows, Workload::ZipfRead] {
            let stream = draw(workload, 0, 5);
            assert!(stream == draw(workload, 0, 5));
            assert!(stream != draw(workload, 1, 5));
            assert!(stream != draw(workload, 0, 6));
        }
    }

    #[test]
    fn mixes_have_their_stated_shares() {
        let visits = draw(Workload::Visit10, 2, 0);
        let visits = visits.iter().filter(|(table, _)| *table != 2).count();
        assert!((240..360).contains(&visits), "{visits}");

        let rows = |workload| draw(workload, 0, 0).into_iter().flat_map(|(_, rows)| rows);
        let writes = |workload| rows(workload).filter(|r| r.access == Access::Write).count();
        assert_eq!(writes(Workload::Rows), 48_000);
        assert!((2100..2700).contains(&writes(Workload::ZipfRead)));

        let hottest = |workload| {
            let mut counts = HashMap::new();
            rows(workload).for_each(|row| *counts.entry(row.key).or_insert(0) += 1);
            counts.into_values().max().unwrap()
        };
        assert!(hottest(Workload::Rows) < 4);
        assert!(hottest(Workload::ZipfRead) > 1500);
    }
}
