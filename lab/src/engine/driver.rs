//! Runs a workload on an engine and measures it.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{RwLock, mpsc};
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

/// How far a round has come. The flags are `Relaxed`, since the results come through `join`.
#[derive(Default)]
struct Round {
    /// It is held for writing until every client is ready.
    gate: RwLock<()>,
    is_stopped: AtomicBool,
    has_commit: AtomicBool,
}

impl Round {
    /// Without a commit there would be no throughput to compare.
    fn is_over(&self) -> bool {
        self.is_stopped.load(Relaxed) && self.has_commit.load(Relaxed)
    }

    /// Ends it at once.
    fn abandon(&self) {
        self.is_stopped.store(true, Relaxed);
        self.has_commit.store(true, Relaxed);
    }
}

/// Runs `threads` clients for `duration`, and for at least one commit and one sample.
pub(super) fn measure(
    engine: &dyn Engine,
    workload: &dyn Workload,
    threads: usize,
    duration: Duration,
    seeds: &mut fastrand::Rng,
) -> Result<Measured> {
    let round = Round::default();
    let (send, flags) = mpsc::channel();
    let mut total = Measured::new()?;
    thread::scope(|scope| {
        let gate = round.gate.write();
        let clients: Result<Vec<ScopedJoinHandle<'_, Result<Measured>>>> = (0..threads)
            .map(|client| {
                let mut random = Random {
                    plain: seeds.fork(),
                    ranks: SmallRng::seed_from_u64(seeds.u64(..)),
                };
                let send = send.clone();
                let round = &round;
                let run = move || {
                    let _ = send.send(profile::flag());
                    drop(round.gate.read());
                    serve(engine, || workload.draw(client, &mut random), round)
                        .inspect_err(|_| round.abandon())
                };
                (thread::Builder::new().spawn_scoped(scope, run)).context("cannot start a thread")
            })
            .collect();
        let clients = clients.inspect_err(|_| round.abandon())?;
        let flags: Vec<_> = flags.iter().take(threads).collect();
        let start = Instant::now();
        drop(gate);
        while !round.is_stopped.load(Relaxed) {
            thread::sleep(SAMPLE_INTERVAL);
            flags.iter().for_each(|flag| total.samples.take(flag));
            if start.elapsed() >= duration {
                round.is_stopped.store(true, Relaxed);
            }
        }
        for client in clients {
            total.add(&client.join().map_err(|_| anyhow!("a client panicked"))??)?;
        }
        total.elapsed = start.elapsed();
        Ok(total)
    })
}

fn serve<'a>(
    engine: &dyn Engine,
    mut draw: impl FnMut() -> Job<'a>,
    round: &Round,
) -> Result<Measured> {
    let mut measured = Measured::new()?;
    while !round.is_over() {
        let job = draw();
        let start = Instant::now();
        let mut age = None;
        loop {
            match engine.attempt(&mut age, &job.work) {
                Ok(()) => {
                    if measured.commits == 0 {
                        round.has_commit.store(true, Relaxed);
                    }
                    measured.commits += 1;
                    measured.marks += job.marks;
                    (measured.latencies).record(start.elapsed().as_nanos() as u64)?;
                    break;
                }
                Err(Abort::Conflict) => {
                    measured.aborts += 1;
                    // A crowd could take far longer than the round to get through its retries.
                    if round.is_over() {
                        break;
                    }
                }
                Err(Abort::Rollback) => break,
                Err(Abort::Failed(error)) => return Err(error),
            }
        }
    }
    Ok(measured)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Only its first attempt commits.
    #[derive(Default)]
    struct Jammed(AtomicBool);

    impl Engine for Jammed {
        fn attempt(&self, _: &mut Option<u64>, _: &Work<'_>) -> Result<(), Abort> {
            thread::yield_now();
            (!self.0.swap(true, Relaxed))
                .then_some(())
                .ok_or(Abort::Conflict)
        }
    }

    impl Workload for Jammed {
        fn tables(&self) -> &'static [&'static str] {
            &[]
        }

        fn load(&self, _: &Storage) -> Result<()> {
            Ok(())
        }

        fn draw(&self, _: usize, _: &mut Random) -> Job<'_> {
            let work = Box::new(|_: &mut dyn super::super::Txn| Ok(()));
            Job { work, marks: 0 }
        }

        fn check(&self, _: &Storage, _: u64) -> Result<()> {
            Ok(())
        }
    }

    #[test]
    fn a_round_of_no_length_has_a_commit_and_a_sample_and_ends_amid_retries() {
        let jammed = Jammed::default();
        let seeds = &mut fastrand::Rng::with_seed(1);
        let measured = measure(&jammed, &jammed, 8, Duration::ZERO, seeds).unwrap();
        assert_eq!((measured.commits, measured.samples.total()), (1, 8.0));
    }
}
