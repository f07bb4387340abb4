//! Runs a workload on an engine and measures it.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc;
use std::thread::{self, ScopedJoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use hdrhistogram::Histogram;
use rand::SeedableRng;
use rand::rngs::SmallRng;

use super::kv::{Abort, Engine, Work};
use super::profile::{self, Samples};
use super::storage::Storage;

const SAMPLE_INTERVAL: Duration = Duration::from_micros(300);

/// A database and the transactions on it.
pub(super) trait Workload: Sync {
    fn tables(&self) -> &'static [&'static str];

    fn load(&self, storage: &Storage) -> Result<()>;

    /// Draws the next transaction of a client.
    fn draw(&self, client: usize, random: &mut Random) -> Job<'_>;

    /// Checks the database after transactions with this total of [`Job::marks`] have committed.
    fn check(&self, storage: &Storage, marks: u64) -> Result<()>;
}

pub(super) struct Job<'a> {
    pub work: Box<Work<'a>>,
    /// How many traces its commit leaves for the check to count.
    pub marks: u64,
}

/// One stream for plain draws, and one for `rand_distr`.
pub(super) struct Random {
    pub plain: fastrand::Rng,
    pub ranks: SmallRng,
}

pub(super) struct Measured {
    pub commits: u64,
    /// Attempts lost to a deadlock or a failed validation.
    pub aborts: u64,
    pub marks: u64,
    /// Nanoseconds from a transaction's first attempt to its commit.
    pub latencies: Histogram<u64>,
    pub samples: Samples,
    pub elapsed: Duration,
}

impl Measured {
    pub(super) fn new() -> Result<Measured> {
        Ok(Measured {
            commits: 0,
            aborts: 0,
            marks: 0,
            latencies: Histogram::new(3)?,
            samples: Samples::default(),
            elapsed: Duration::ZERO,
        })
    }

    pub(super) fn add(&mut self, other: &Measured) -> Result<()> {
        self.commits += other.commits;
        self.aborts += other.aborts;
        self.marks += other.marks;
        self.samples.add(other.samples);
        self.elapsed += other.elapsed;
        Ok(self.latencies.add(&other.latencies)?)
    }

    pub(super) fn throughput(&self) -> f64 {
        self.commits as f64 / self.elapsed.as_secs_f64()
    }
}

/// Runs `threads` clients for `duration`, each for at least one transaction.
pub(super) fn measure(
    engine: &dyn Engine,
    workload: &dyn Workload,
    threads: usize,
    duration: Duration,
    seeds: &mut fastrand::Rng,
) -> Result<Measured> {
    let stop = AtomicBool::new(false);
    let (send, flags) = mpsc::channel();
    let mut total = Measured::new()?;
    let start = Instant::now();
    thread::scope(|scope| {
        let clients: Result<Vec<ScopedJoinHandle<'_, Result<Measured>>>> = (0..threads)
            .map(|client| {
                let mut random = Random {
                    plain: seeds.fork(),
                    ranks: SmallRng::seed_from_u64(seeds.u64(..)),
                };
                let send = send.clone();
                let stop = &stop;
                let run = move || {
                    let _ = send.send(profile::flag());
                    serve(engine, || workload.draw(client, &mut random), stop)
                        .inspect_err(|_| stop.store(true, Relaxed))
                };
                (thread::Builder::new().spawn_scoped(scope, run)).context("cannot start a thread")
            })
            .collect();
        if clients.is_ok() {
            let flags: Vec<_> = flags.iter().take(threads).collect();
            while start.elapsed() < duration && !stop.load(Relaxed) {
                thread::sleep(SAMPLE_INTERVAL);
                flags.iter().for_each(|flag| total.samples.take(flag));
            }
        }
        // Relaxed: the results come through `join`.
        stop.store(true, Relaxed);
        for client in clients? {
            total.add(&client.join().map_err(|_| anyhow!("a client panicked"))??)?;
        }
        total.elapsed = start.elapsed();
        Ok(total)
    })
}

fn serve<'a>(
    engine: &dyn Engine,
    mut draw: impl FnMut() -> Job<'a>,
    stop: &AtomicBool,
) -> Result<Measured> {
    let mut measured = Measured::new()?;
    while measured.commits == 0 || !stop.load(Relaxed) {
        let job = draw();
        let start = Instant::now();
        let mut age = None;
        loop {
            match engine.attempt(&mut age, &job.work) {
                Ok(()) => {
                    measured.commits += 1;
                    measured.marks += job.marks;
                    (measured.latencies).record(start.elapsed().as_nanos() as u64)?;
                    break;
                }
                Err(Abort::Conflict) => measured.aborts += 1,
                Err(Abort::Rollback) => break,
                Err(Abort::Failed(error)) => return Err(error),
            }
        }
    }
    Ok(measured)
}
