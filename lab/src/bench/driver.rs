//! Runs one workload on one system for one sample.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};

pub use super::crew::Length;
use super::crew::{self, Start};
use super::keys::{Key, Row, Stream, WideKey};
use super::machine::{Counters, Counts};
use super::systems::{Body, Capacity, Kind, Session, System};
use super::workload::Shape;

/// One sample to take.
#[derive(Clone, Copy, Debug)]
pub struct Trial<'a> {
    pub system: Kind,
    pub shape: Shape,
    pub threads: usize,
    /// The CPU of each thread. Empty leaves them to the scheduler.
    pub cpus: &'a [usize],
    pub length: Length,
    pub seed: u64,
    pub count_hardware: bool,
}

/// Wraps each measured transaction of one thread.
pub trait Observer: Send {
    fn transact<K: Key>(
        &mut self,
        session: &mut dyn Session<K>,
        table: usize,
        rows: &[Row<K>],
        body: Body<'_>,
    ) -> Result<()>;
}

/// Observes nothing, and costs nothing.
impl Observer for () {
    #[inline]
    fn transact<K: Key>(
        &mut self,
        session: &mut dyn Session<K>,
        table: usize,
        rows: &[Row<K>],
        body: Body<'_>,
    ) -> Result<()> {
        session.transact(table, rows, body)
    }
}

/// What one thread did.
pub struct Share<O> {
    pub transactions: u64,
    pub observer: O,
    pub counts: Option<Counts>,
    start: Instant,
    end: Instant,
}

/// What all threads did.
pub struct Sample<O> {
    pub shares: Vec<Share<O>>,
    pub locks: u64,
    /// From the first thread's start to the last thread's end.
    pub elapsed: Duration,
}

impl Trial<'_> {
    /// Takes the sample on a fresh instance of the system.
    pub fn run<O: Observer>(&self, observer: impl Fn() -> O + Sync) -> Result<Sample<O>> {
        let shares = match self.shape.wide_keys {
            true => self.run_threads::<WideKey, O>(&observer),
            false => self.run_threads::<u64, O>(&observer),
        }
        .with_context(|| format!("{} on {}", super::name(self.system), self.shape))?;
        let start = shares.iter().map(|share| share.start).min();
        let end = shares.iter().map(|share| share.end).max();
        let transactions: u64 = shares.iter().map(|share| share.transactions).sum();
        Ok(Sample {
            locks: transactions * self.shape.size as u64,
            elapsed: start
                .zip(end)
                .map_or(Duration::ZERO, |(from, to)| to - from),
            shares,
        })
    }

    fn run_threads<K: Key, O: Observer>(
        &self,
        observer: &(impl Fn() -> O + Sync),
    ) -> Result<Vec<Share<O>>> {
        let system: Box<dyn System<K>> = self.system.open(Capacity {
            threads: self.threads,
            rows: self.shape.size,
        })?;
        crew::run(self.threads, self.cpus, self.length, |thread, start| {
            self.work(&*system, thread, observer, start)
        })
    }

    fn work<K: Key, O: Observer>(
        &self,
        system: &dyn System<K>,
        thread: usize,
        observer: impl Fn() -> O,
        start: Start<'_>,
    ) -> Result<Share<O>> {
        let mut stream = Stream::new(self.shape, thread, self.threads, self.seed)?;
        let mut session = system.session(thread)?;
        let mut observer = observer();
        let mut counters = (self.count_hardware)
            .then(Counters::open)
            .and_then(Result::ok);
        let mut work = || {
            let start = Instant::now();
            while start.elapsed() < self.shape.hold {}
        };
        let clock = start.wait_for_all();

        while clock.is_warming_up() {
            let (table, rows) = stream.next_transaction();
            session.transact(table, rows, Body::EMPTY)?;
        }
        if let Some(counters) = &mut counters {
            counters.start()?;
        }
        let start = Instant::now();
        let mut transactions = 0;
        loop {
            let (table, rows) = stream.next_transaction();
            let body = match self.shape.hold.is_zero() {
                true => Body::EMPTY,
                false => Body::new(&mut work),
            };
            observer.transact(&mut *session, table, rows, body)?;
            transactions += 1;
            if clock.is_over(transactions) {
                break;
            }
        }
        Ok(Share {
            end: Instant::now(),
            counts: counters.and_then(Counters::finish),
            start,
            transactions,
            observer,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TRIAL: Trial<'_> = Trial {
        system: Kind::Grainlock,
        shape: Shape::ROWS,
        threads: 3,
        cpus: &[],
        length: Length::Transactions(10),
        seed: 0,
        count_hardware: false,
    };

    #[test]
    fn a_counted_sample_takes_exactly_its_locks() {
        assert_eq!(TRIAL.run(|| ()).unwrap().locks, 3 * 10 * 16);
    }

    #[test]
    #[cfg(target_os = "linux")]
    fn a_thread_that_cannot_start_fails_the_sample() {
        let trial = Trial {
            cpus: &[1023],
            ..TRIAL
        };
        let error = trial.run(|| ()).err().unwrap();
        assert!(format!("{error:#}").contains("CPU 1023"), "{error:#}");
    }
}
