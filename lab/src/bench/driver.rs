//! Runs one workload on one system for one sample.

use std::sync::RwLock;
use std::sync::atomic::{AtomicU8, Ordering};
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread::{self};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use crossbeam_utils::CachePadded;

use super::keys::{Key, Row, Stream, WideKey};
use super::machine::{self, Counters, Counts};
use super::systems::{Body, Capacity, Kind, Session, System};
use super::workload::Shape;

// The phase only says when to count. It publishes nothing, so all its accesses are relaxed.
const WARM_UP: u8 = 0;
const MEASURE: u8 = 1;
const STOP: u8 = 2;

/// When a sample ends.
#[derive(Clone, Copy, Debug)]
pub enum Length {
    /// After this time, which follows a warm-up a quarter as long.
    Time(Duration),
    /// After this many transactions on each thread, with no warm-up.
    Transactions(u64),
}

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
    ) -> Result<()> {
        session.transact(table, rows, Body::EMPTY)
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
        let phase = CachePadded::new(AtomicU8::new(WARM_UP));
        // Unlike a barrier, this pair cannot hang when a thread fails before it is ready: `ready`
        // disconnects once every thread has dropped its sender, and then the gate opens.
        let (preparing, ready): (Sender<()>, Receiver<()>) = mpsc::channel();
        let gate = RwLock::new(());
        thread::scope(|scope| {
            let closed = gate.write();
            let spawn = |thread| {
                let system = &*system;
                let phase = &*phase;
                let gate = &gate;
                let preparing = preparing.clone();
                thread::Builder::new().spawn_scoped(scope, move || {
                    self.work(system, thread, phase, observer, || {
                        drop(preparing);
                        drop(gate.read());
                    })
                })
            };
            let workers: Vec<_> = (0..self.threads)
                .map(spawn)
                .collect::<Result<_, _>>()
                .inspect_err(|_| phase.store(STOP, Ordering::Relaxed))
                .with_context(|| format!("cannot start {} threads", self.threads))?;
            drop(preparing);
            let _ = ready.recv();
            match self.length {
                Length::Time(duration) => {
                    drop(closed);
                    thread::sleep(duration / 4);
                    phase.store(MEASURE, Ordering::Relaxed);
                    thread::sleep(duration);
                    phase.store(STOP, Ordering::Relaxed);
                }
                Length::Transactions(_) => {
                    phase.store(MEASURE, Ordering::Relaxed);
                    drop(closed);
                }
            }
            (workers.into_iter())
                .map(|worker| worker.join().map_err(|_| anyhow!("a thread panicked"))?)
                .collect()
        })
    }

    fn work<K: Key, O: Observer>(
        &self,
        system: &dyn System<K>,
        thread: usize,
        phase: &AtomicU8,
        observer: impl Fn() -> O,
        wait_for_all: impl FnOnce(),
    ) -> Result<Share<O>> {
        if let Some(&cpu) = self.cpus.get(thread) {
            machine::pin(cpu)?;
        }
        let mut stream = Stream::new(self.shape, thread, self.threads, self.seed)?;
        let mut session = system.session(thread)?;
        let mut observer = observer();
        let mut counters = (self.count_hardware)
            .then(Counters::open)
            .and_then(Result::ok);
        let limit = match self.length {
            Length::Time(_) => u64::MAX,
            Length::Transactions(count) => count,
        };
        wait_for_all();

        while phase.load(Ordering::Relaxed) == WARM_UP {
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
            observer.transact(&mut *session, table, rows)?;
            transactions += 1;
            if transactions == limit || phase.load(Ordering::Relaxed) == STOP {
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
