//! The least that a lock in shared memory can cost, and the same with nothing shared.

use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::Result;

use super::{Body, Session, System};
use crate::bench::keys::{Key, Row};

const WORDS: usize = 1 << 16;

pub struct Floor(Box<[AtomicU64; WORDS]>);

impl Floor {
    pub fn new() -> Self {
        let words: Box<[_]> = (0..WORDS).map(|_| AtomicU64::new(0)).collect();
        Self(words.try_into().expect("the length is WORDS"))
    }

    #[inline]
    fn word(&self, key: &impl Key) -> &AtomicU64 {
        &self.0[key.spread(WORDS.ilog2())]
    }

    /// Keys are not stored, so a taken word may belong to any key, even one of this transaction's.
    /// The floor therefore counts itself in and carries on.
    #[inline]
    fn pass<K: Key>(&self, rows: &[Row<K>], body: Body<'_>) -> Result<()> {
        for row in rows {
            let word = self.word(&row.key);
            // Acquire pairs with the `fetch_sub` below, as it would in a real lock.
            if (word.compare_exchange(0, 1, Ordering::Acquire, Ordering::Relaxed)).is_err() {
                word.fetch_add(1, Ordering::Acquire);
            }
        }
        body.run();
        for row in rows {
            self.word(&row.key).fetch_sub(1, Ordering::Release);
        }
        Ok(())
    }
}

impl<K: Key> System<K> for Floor {
    fn session(&self, _: usize) -> Result<Box<dyn Session<K> + '_>> {
        Ok(Box::new(self))
    }
}

impl<K: Key> Session<K> for &Floor {
    fn transact(&mut self, _: usize, rows: &[Row<K>], body: Body<'_>) -> Result<()> {
        self.pass(rows, body)
    }
}

/// Gives each thread a floor of its own, first touched by that thread.
pub struct ShareNothing;

impl<K: Key> System<K> for ShareNothing {
    fn session(&self, _: usize) -> Result<Box<dyn Session<K> + '_>> {
        Ok(Box::new(Floor::new()))
    }
}

impl<K: Key> Session<K> for Floor {
    fn transact(&mut self, _: usize, rows: &[Row<K>], body: Body<'_>) -> Result<()> {
        self.pass(rows, body)
    }
}
