//! YCSB's core workloads A, B and E, several operations to a transaction.
//!
//! A record is ten fields of 100 bytes, after a counter of its updates. Keys are hashed, and chosen
//! by a Zipfian rank among the loaded records.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::{Result, anyhow, ensure};
use rand_distr::{Distribution, Zipf};

use super::driver::{Job, Random, Workload};
use super::kv::{Abort, Txn};
use super::storage::Storage;

const RECORDS: u64 = 100_000;
const SKEW: f64 = 0.99;
const COUNTER: usize = 8;
const FIELDS: usize = 10;
const FIELD: usize = 100;
const LONGEST_SCAN: usize = 100;
const OPERATIONS: usize = 10;

#[derive(Clone, Copy)]
pub(super) enum Mix {
    /// Half reads, half updates.
    A,
    /// 95% reads, 5% updates.
    B,
    /// 95% short scans, 5% inserts.
    E,
}

pub(super) struct Ycsb {
    mix: Mix,
    records: u64,
    ranks: Zipf<f64>,
    next_record: AtomicU64,
}

enum Operation {
    Read,
    Update { field: usize, byte: u8 },
    Scan(usize),
    Insert(Vec<u8>),
}

/// Multiplying by an odd number permutes the integers, so no two records share a key.
fn key(record: u64) -> [u8; 8] {
    record.wrapping_mul(0x9e37_79b9_7f4a_7c15).to_be_bytes()
}

fn value(random: &mut fastrand::Rng) -> Vec<u8> {
    let mut value = vec![0; COUNTER + FIELDS * FIELD];
    random.fill(&mut value[COUNTER..]);
    value
}

fn updates(value: &[u8]) -> u64 {
    value.first_chunk().copied().map_or(0, u64::from_le_bytes)
}

impl Ycsb {
    pub(super) fn new(mix: Mix, shrink: u32) -> Result<Ycsb> {
        let records = (RECORDS / u64::from(shrink)).max(1);
        Ok(Ycsb {
            mix,
            records,
            ranks: Zipf::new(records as f64, SKEW)?,
            next_record: AtomicU64::new(records),
        })
    }

    fn operation(&self, random: &mut Random) -> ([u8; 8], Operation) {
        let chosen = key(self.ranks.sample(&mut random.ranks) as u64 - 1);
        let random = &mut random.plain;
        match (self.mix, random.u8(..100)) {
            (Mix::A, ..50) | (Mix::B, ..95) => (chosen, Operation::Read),
            (Mix::A | Mix::B, _) => {
                let field = random.usize(..FIELDS);
                let byte = random.u8(..);
                (chosen, Operation::Update { field, byte })
            }
            (Mix::E, ..95) => (chosen, Operation::Scan(random.usize(1..=LONGEST_SCAN))),
            // Relaxed: the number only has to be unique.
            (Mix::E, _) => (
                key(self.next_record.fetch_add(1, Relaxed)),
                Operation::Insert(value(random)),
            ),
        }
    }
}

impl Operation {
    fn run(&self, txn: &mut dyn Txn, key: &[u8]) -> Result<(), Abort> {
        let as_expected = match *self {
            Operation::Read => txn.get(0, key)?.is_some(),
            Operation::Update { field, byte } => {
                let edit = |value: &mut [u8]| {
                    let count = updates(value) + 1;
                    value[..COUNTER].copy_from_slice(&count.to_le_bytes());
                    value[COUNTER + field * FIELD..][..FIELD].fill(byte);
                };
                txn.update(0, key, &edit)?.is_some()
            }
            Operation::Scan(length) => {
                let records = txn.scan(0, key, None, length)?;
                records.first().is_some_and(|(first, _)| **first == *key)
            }
            Operation::Insert(ref value) => txn.insert(0, key, value)?,
        };
        match as_expected {
            true => Ok(()),
            false => Err(Abort::Failed(anyhow!(
                "record {key:02x?} was lost or doubled"
            ))),
        }
    }
}

impl Workload for Ycsb {
    fn tables(&self) -> &'static [&'static str] {
        &["usertable"]
    }

    fn load(&self, storage: &Storage) -> Result<()> {
        let mut keys: Vec<_> = (0..self.records).map(key).collect();
        keys.sort_unstable();
        let mut random = fastrand::Rng::with_seed(0);
        Ok(storage.tables[0].load(keys.iter().map(|key| (key.to_vec(), value(&mut random))))?)
    }

    fn draw(&self, _: usize, random: &mut Random) -> Job<'_> {
        let operations: Vec<_> = (0..OPERATIONS).map(|_| self.operation(random)).collect();
        let writes = (operations.iter())
            .filter(|(_, kind)| matches!(kind, Operation::Update { .. } | Operation::Insert(_)));
        Job {
            marks: writes.count() as u64,
            work: Box::new(move |txn| {
                (operations.iter()).try_for_each(|(key, operation)| operation.run(txn, key))
            }),
        }
    }

    fn check(&self, storage: &Storage, marks: u64) -> Result<()> {
        let found = (storage.tables[0].records())
            .map(|record| record.map(|(_, value)| 1 + updates(&value)))
            .sum::<fjall::Result<u64>>()?;
        let expected = self.records + marks;
        ensure!(
            found == expected,
            "records and updates add up to {found}, and to {expected} by the commits"
        );
        Ok(())
    }
}
