//! The paper's system: one processor, a log disk, a database disk, and Poisson arrivals.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Result, ensure};
use fastrand::Rng;
use grainlock::{Error, Mode, TransactionOptions};

use super::protocol::{LEAVES, Locker, Protocol, Tree};
use crate::sim::{Clock, Server, Simulation, exponential};

const ACCESSES: usize = 5;
const FASTEST_DISK_MICROS: u64 = 716;
const SLOWEST_DISK_MICROS: u64 = 20_716;

/// One run. Runs that differ only in protocol or load get the same transactions and disk times.
#[derive(Clone, Copy, Debug)]
pub struct Point {
    pub protocol: Protocol,
    pub write_percent: u32,
    /// Arrivals a second.
    pub load: f64,
    pub transactions: u32,
    pub seed: u64,
}

impl Point {
    /// Whether writes arrive faster than the database disk can take them.
    pub fn is_overloaded(&self) -> bool {
        let disk = (FASTEST_DISK_MICROS + SLOWEST_DISK_MICROS) as f64 / 2e6;
        self.load * ACCESSES as f64 * f64::from(self.write_percent) / 100.0 * disk >= 1.0
    }
}

/// Means over the transactions of a run.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Outcome {
    pub response_ms: f64,
    pub overhead_ms: f64,
    pub waits: f64,
    pub deadlocks: f64,
    pub push_downs: f64,
}

struct System {
    tree: Tree,
    clock: Clock,
    processor: Server,
    log: Server,
    database: Server,
    response: Cell<Duration>,
    overhead: Cell<Duration>,
}

struct Job {
    age: u64,
    arrival: Duration,
    /// Leaves in ascending order.
    accesses: Vec<(usize, Mode)>,
    disk_times: Rng,
}

pub fn simulate(point: &Point) -> Result<Outcome> {
    let mut simulation = Simulation::new();
    let clock = simulation.clock();
    let system = Rc::new(System {
        tree: Tree::new(point.protocol)?,
        processor: Server::new(&clock),
        log: Server::new(&clock),
        database: Server::new(&clock),
        clock,
        response: Cell::default(),
        overhead: Cell::default(),
    });
    let mut random = Rng::with_seed(point.seed);
    let mut arrival = Duration::ZERO;
    for age in 0..u64::from(point.transactions) {
        arrival += Duration::from_secs_f64(exponential(&mut random, 1.0 / point.load));
        let job = Job {
            age,
            arrival,
            accesses: draw_accesses(&mut random, point.write_percent),
            disk_times: random.fork(),
        };
        simulation.spawn(Rc::clone(&system).execute(job));
    }
    simulation.run_while(|_| true)?;

    let stats = system.tree.locks.stats();
    let mean = |total| total / f64::from(point.transactions);
    Ok(Outcome {
        response_ms: mean(system.response.get().as_secs_f64() * 1e3),
        overhead_ms: mean(system.overhead.get().as_secs_f64() * 1e3),
        waits: mean(stats.waits as f64),
        deadlocks: mean(stats.deadlocks as f64),
        push_downs: mean(stats.push_downs as f64),
    })
}

fn draw_accesses(random: &mut Rng, write_percent: u32) -> Vec<(usize, Mode)> {
    let mut leaves = BTreeSet::new();
    while leaves.len() < ACCESSES {
        leaves.insert(random.u32(..LEAVES as u32) as usize);
    }
    let mut mode = || {
        if random.u32(..100) < write_percent {
            Mode::X
        } else {
            Mode::S
        }
    };
    leaves.into_iter().map(|leaf| (leaf, mode())).collect()
}

impl System {
    /// Locks, writes the log once and each changed leaf once, and releases. Reads come from memory.
    async fn execute(self: Rc<Self>, mut job: Job) -> Result<()> {
        self.clock.sleep_until(job.arrival).await;
        let locker = self.lock_all(&job).await?;
        let writes = job
            .accesses
            .iter()
            .filter(|access| access.1 == Mode::X)
            .count();
        let mut disk_time = || {
            Duration::from_micros(
                job.disk_times
                    .u64(FASTEST_DISK_MICROS..=SLOWEST_DISK_MICROS),
            )
        };
        if writes > 0 {
            self.log.serve(disk_time()).await;
        }
        for _ in 0..writes {
            self.database.serve(disk_time()).await;
        }
        self.compute(locker.end()).await;
        self.response
            .set(self.response.get() + self.clock.now() - job.arrival);
        Ok(())
    }

    /// Takes the job's locks. A victim starts again at once, and keeps its age.
    async fn lock_all(&self, job: &Job) -> Result<Locker<'_>> {
        'attempt: loop {
            let options = TransactionOptions::new().age(job.age);
            let mut locker = Locker::new(&self.tree, self.tree.locks.begin_with(options));
            for &(leaf, mode) in &job.accesses {
                match locker.lock(leaf, mode).await {
                    Err(Error::Deadlock { .. }) => {
                        self.compute(locker.end()).await;
                        continue 'attempt;
                    }
                    outcome => outcome?,
                }
                ensure!(
                    locker.may_access(leaf, mode),
                    "leaf {leaf} is not locked in {mode}"
                );
                self.compute(std::mem::take(&mut locker.owed)).await;
            }
            return Ok(locker);
        }
    }

    async fn compute(&self, work: Duration) {
        self.overhead.set(self.overhead.get() + work);
        self.processor.serve(work).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sim::sweep;

    fn run(write_percent: u32, load: f64, protocols: &[Protocol]) -> Vec<Outcome> {
        let point = |&protocol| Point {
            protocol,
            write_percent,
            load,
            transactions: 200,
            seed: 3,
        };
        let points: Vec<_> = protocols.iter().map(point).collect();
        sweep("test", &points, simulate).unwrap()
    }

    #[test]
    fn an_idle_system_takes_six_disk_accesses_and_the_overhead() {
        for outcome in run(100, 0.001, &Protocol::ALL) {
            let disk = outcome.response_ms - outcome.overhead_ms;
            assert!((disk - 6.0 * 10.716).abs() < 3.0, "{outcome:?}");
        }
    }

    #[test]
    fn only_real_coarse_locks_add_waits_and_deadlocks() {
        let [fine, coarse, original, ours] = run(80, 14.0, &Protocol::ALL)[..] else {
            unreachable!()
        };
        assert_eq!((fine.deadlocks, ours.deadlocks), (0.0, 0.0));
        assert!(ours.push_downs > 0.0);
        for real in [coarse, original] {
            assert!(real.waits > 3.0 * fine.waits.max(ours.waits), "{real:?}");
        }
    }

    #[test]
    fn runs_repeat() {
        assert_eq!(run(80, 16.0, &Protocol::ALL), run(80, 16.0, &Protocol::ALL));
    }
}
