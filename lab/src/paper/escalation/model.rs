//! The paper's system (its Figure 5 and Table 3): clients that each run one transaction after
//! another, on one processor and five disks.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Result, ensure};
use fastrand::Rng;
use grainlock::{Error, Escalation, LockManager, Mode, Resource, Stats, TransactionOptions};

use crate::sim::{self, Clock, Server, Simulation, exponential};

const FILES: u32 = 100;
const RECORDS_PER_FILE: u32 = 100_000;
const DISKS: u32 = 5;
const MEAN_RECORDS: f64 = 100.0;
const PROCESSOR_TIME: Duration = Duration::from_millis(3);
const DISK_TIME: Duration = Duration::from_millis(9);
const HIT_RATIO: f64 = 0.66;

/// A run has halted after this long without a commit: some 500 serial transactions.
pub const HALT: Duration = Duration::from_secs(300);
/// A run is cut short once it has taken [`HALT`], and this long for each commit that was asked of
/// it. A serial run takes 606 ms a commit, so only a run that has collapsed is cut.
const ALLOWANCE: Duration = Duration::from_millis(750);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Policy {
    None,
    Letf,
    Let,
    Global,
    Adaptive,
}

impl Policy {
    pub const ALL: [Self; 5] = [
        Self::None,
        Self::Letf,
        Self::Let,
        Self::Global,
        Self::Adaptive,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::None => "none",
            Self::Letf => "LETF",
            Self::Let => "LET",
            Self::Global => "global",
            Self::Adaptive => "adaptive",
        }
    }

    /// Thresholds are 80% of the mean number of records, per file and per transaction.
    fn escalation(self) -> Escalation {
        match self {
            Self::None => Escalation::None,
            Self::Letf => Escalation::PerFile(40),
            Self::Let => Escalation::PerTransaction(80),
            Self::Global => Escalation::Global,
            Self::Adaptive => Escalation::Adaptive,
        }
    }
}

/// One run's settings.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Point {
    pub policy: Policy,
    pub budget: u32,
    pub clients: u32,
    /// The share of transactions that write, in percent.
    pub writers: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Completed,
    CutShort,
    Halted,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Outcome {
    pub ending: Ending,
    pub elapsed: Duration,
    pub totals: Totals,
    pub stats: Stats,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Totals {
    pub commits: u32,
    pub aborts: u64,
    /// Records and response times of the transactions that committed.
    records: u64,
    response: Duration,
    commit_times: Vec<Duration>,
    /// Transactions begun, restarts aside; the next one's age.
    begun: u64,
}

impl Outcome {
    /// Commits a second; zero once halted. Of a run that was cut short only the second half counts,
    /// because the first is mostly the start, in which short transactions slip through.
    pub fn throughput(&self) -> f64 {
        match self.ending {
            Ending::Halted => 0.0,
            _ if self.totals.commits == 0 => 0.0,
            Ending::CutShort => {
                let half = self.elapsed / 2;
                let late = self.totals.commit_times.iter().filter(|&&time| time > half);
                late.count() as f64 / half.as_secs_f64()
            }
            Ending::Completed => f64::from(self.totals.commits) / self.elapsed.as_secs_f64(),
        }
    }

    /// Throughput in transactions of the mean size. It is lower than [`Self::throughput`] where
    /// short transactions commit and long ones starve.
    pub fn useful_throughput(&self) -> f64 {
        self.throughput() * self.totals.records as f64
            / f64::from(self.totals.commits.max(1))
            / MEAN_RECORDS
    }

    pub fn aborts_per_commit(&self) -> f64 {
        self.per_commit(self.totals.aborts as f64)
    }

    /// Mean seconds from a transaction's first start to its commit.
    pub fn response(&self) -> f64 {
        self.per_commit(self.totals.response.as_secs_f64())
    }

    fn per_commit(&self, total: f64) -> f64 {
        match (self.ending, self.totals.commits) {
            (Ending::Halted, _) | (_, 0) => f64::INFINITY,
            (_, commits) => total / f64::from(commits),
        }
    }
}

struct System {
    point: Point,
    locks: LockManager,
    files: Vec<Resource>,
    clock: Clock,
    processor: Server,
    disks: Vec<Server>,
    totals: RefCell<Totals>,
}

/// A transaction. Every attempt at it reads or writes the same records.
struct Job {
    age: u64,
    mode: Mode,
    files: [u32; 2],
    records: u32,
    record_numbers: Rng,
}

/// Runs until `commits` transactions have committed, or until that is plainly not going to happen.
pub fn simulate(point: Point, commits: u32, seed: u64) -> Result<Outcome> {
    let mut simulation = Simulation::new();
    let clock = simulation.clock();
    let locks = sim::manager()
        .budget(point.budget as usize)
        .escalation(point.policy.escalation())
        .build()?;
    let system = Rc::new(System {
        point,
        files: (0..FILES).map(|file| locks.resource(file)).collect(),
        locks,
        processor: Server::new(&clock),
        disks: (0..DISKS).map(|_| Server::new(&clock)).collect(),
        clock,
        totals: RefCell::default(),
    });
    let mut random = Rng::with_seed(seed);
    let jobs = Rc::new(RefCell::new(random.fork()));
    for _ in 0..point.clients {
        simulation.spawn(Rc::clone(&system).client(Rc::clone(&jobs), random.fork()));
    }

    let mut ending = None;
    simulation.run_while(|now| {
        let totals: &Totals = &system.totals.borrow();
        let last_commit = totals.commit_times.last().copied().unwrap_or_default();
        ending = match now {
            _ if totals.commits >= commits => Some(Ending::Completed),
            _ if now > last_commit + HALT => Some(Ending::Halted),
            _ if now > ALLOWANCE * commits + HALT => Some(Ending::CutShort),
            _ if is_costly_collapse(point, totals, commits) => Some(Ending::CutShort),
            _ => None,
        };
        ending.is_none()
    })?;
    let counted = system.locks.usage().counted;
    ensure!(
        counted <= point.budget as usize,
        "{counted} locks exceed the budget"
    );
    Ok(Outcome {
        ending: ending.unwrap_or(Ending::Halted),
        elapsed: system.clock.now(),
        totals: system.totals.take(),
        stats: system.locks.stats(),
    })
}

/// Whether global escalation has collapsed and used up its share of real time. It surveys every
/// client at each refusal, so such a run costs the product of its aborts and its clients.
fn is_costly_collapse(point: Point, totals: &Totals, commits: u32) -> bool {
    point.policy == Policy::Global
        && totals.aborts > 10 * u64::from(totals.commits)
        && totals.aborts * u64::from(point.clients) > 20_000 * u64::from(commits)
}

impl System {
    /// All clients draw from `jobs`, so that every run meets the same transactions in one order.
    async fn client(self: Rc<Self>, jobs: Rc<RefCell<Rng>>, mut buffer: Rng) -> Result<()> {
        loop {
            let job = self.draw(&mut jobs.borrow_mut());
            let start = self.clock.now();
            while let Err(error) = self.attempt(&job, &mut buffer).await {
                ensure!(
                    matches!(error, Error::Exhausted { .. } | Error::Deadlock { .. }),
                    error
                );
                self.totals.borrow_mut().aborts += 1;
                // The failed operation uses the processor like any other. If it were free, a
                // transaction refused its first lock would restart for ever at one instant.
                self.processor.serve(PROCESSOR_TIME).await;
            }
            let totals: &mut Totals = &mut self.totals.borrow_mut();
            totals.commits += 1;
            totals.records += u64::from(job.records);
            totals.commit_times.push(self.clock.now());
            totals.response += self.clock.now() - start;
        }
    }

    fn draw(&self, random: &mut Rng) -> Job {
        let totals: &mut Totals = &mut self.totals.borrow_mut();
        totals.begun += 1;
        let first = random.u32(..FILES);
        Job {
            age: totals.begun,
            mode: if random.u32(..100) < self.point.writers {
                Mode::X
            } else {
                Mode::S
            },
            files: [first, (first + random.u32(1..FILES)) % FILES],
            records: (exponential(random, MEAN_RECORDS).round() as u32).max(1),
            record_numbers: random.fork(),
        }
    }

    /// Accesses half of the job's records in its first file, then the rest in its second.
    async fn attempt(&self, job: &Job, buffer: &mut Rng) -> grainlock::Result<()> {
        let mut txn = self
            .locks
            .begin_with(TransactionOptions::new().age(job.age));
        let mut record_numbers = job.record_numbers.clone();
        for access in 0..job.records {
            let file = job.files[usize::from(2 * access >= job.records)];
            let record = record_numbers.u32(..RECORDS_PER_FILE);
            txn.lock_async(self.files[file as usize].key(record), job.mode)
                .await?;
            self.processor.serve(PROCESSOR_TIME).await;
            if buffer.f64() >= HIT_RATIO {
                self.disks[(record % DISKS) as usize].serve(DISK_TIME).await;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn run(policy: Policy, budget: u32, clients: u32, commits: u32) -> Outcome {
        let point = Point {
            policy,
            budget,
            clients,
            writers: 20,
        };
        sim::sweep("test", &[point], |&point| simulate(point, commits, 1))
            .unwrap()
            .remove(0)
    }

    #[test]
    fn a_serial_run_takes_what_table_3_implies() {
        let outcome = run(Policy::None, 100_000, 1, 100);
        assert_eq!(
            (outcome.ending, outcome.totals.aborts),
            (Ending::Completed, 0)
        );
        assert!(
            (outcome.useful_throughput() - 1.0 / 0.606).abs() < 0.05,
            "{outcome:?}"
        );
    }

    #[test]
    fn adaptive_goes_on_where_no_escalation_halts() {
        let halted = run(Policy::None, 40, 8, 60);
        assert_eq!((halted.ending, halted.throughput()), (Ending::Halted, 0.0));
        assert_eq!(run(Policy::Adaptive, 40, 8, 60).ending, Ending::Completed);
    }

    #[test]
    fn runs_repeat() {
        for policy in [Policy::Global, Policy::Adaptive] {
            let outcome = run(policy, 300, 48, 60);
            assert!(outcome.stats.escalations > 0);
            assert_eq!(outcome, run(policy, 300, 48, 60));
        }
    }
}
