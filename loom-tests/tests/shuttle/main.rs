//! Seeded scenarios under shuttle: up to 16 threads, with the library's features combined.
//!
//! A seed fixes the settings, the work and the schedule. `GRAINLOCK_SEEDS` is how many seeds each
//! scenario runs, and `GRAINLOCK_FIRST_SEED` is where they start.

mod engine;
mod ranges;
mod worker;

use std::sync::Arc;

use checker::run::{self, Engine, Machine};
use engine::{Database, Features};
use grainlock_loom_tests::*;
use shuttle::scheduler::RandomScheduler;
use shuttle::{Config, FailurePersistence, MaxSteps, Runner};
use worker::Worker;

const QUICK_SEEDS: usize = 240;

fn execute(seed: u64, body: impl Fn(&mut fastrand::Rng, usize)) {
    let mut rng = fastrand::Rng::with_seed(seed);
    let threads = [2, 3, 4, 6, 8, 16][seed as usize % 6];
    let machine = Machine {
        cores: rng.usize(1..=4),
        asymmetric_fences: rng.u8(..4) != 0,
        stride: [2, 8, 32, 128][rng.usize(..4)],
        ..Machine::default()
    };
    run::begin(Engine::Shuttle, machine);
    body(&mut rng, threads);
    run::end();
}

fn run_workers(rng: &mut fastrand::Rng, threads: usize, features: Features, reached: fn(&Stats)) {
    let database = Arc::new(Database::new(features, rng));
    let spawn = |number| {
        let worker = Worker::new(Arc::clone(&database), number, rng.fork());
        shuttle::thread::spawn(move || worker.commit(2 + 8 / threads))
    };
    let workers: Vec<_> = (0..threads).map(spawn).collect();
    workers
        .into_iter()
        .for_each(|worker| worker.join().unwrap());
    reached(&database.locks.stats());
    database.assert_idle();
}

fn scenario(features: Features, reached: fn(&Stats)) {
    for_seeds(QUICK_SEEDS, move |rng, threads| {
        run_workers(rng, threads, features, reached)
    });
}

fn for_seeds(
    quick: usize,
    body: impl Fn(&mut fastrand::Rng, usize) + Copy + Send + Sync + 'static,
) {
    for_each_seed(quick, |seed| {
        let mut config = Config::new();
        config.stack_size = 1 << 18;
        config.failure_persistence = FailurePersistence::None;
        config.max_steps = MaxSteps::None;
        Runner::new(RandomScheduler::new_from_seed(seed, 1), config)
            .run(move || execute(seed, body));
    });
}

const PLAIN: Features = Features {
    dynamic: false,
    policies: &[],
    gaps: false,
};

#[test]
fn fine() {
    scenario(PLAIN, |stats| {
        sometimes("deadlocks", stats.deadlocks > 0);
        sometimes("wake-ups", stats.wakeups > 0);
    });
}

#[test]
fn dynamic() {
    let features = Features {
        dynamic: true,
        ..PLAIN
    };
    scenario(features, |stats| {
        sometimes("push-downs", stats.push_downs > 1);
    });
}

#[test]
#[ignore = "slow"]
fn tight_budget() {
    let features = Features {
        policies: &[Escalation::Adaptive],
        ..PLAIN
    };
    // Few seeds come to a semi-escalation.
    for_seeds(3 * QUICK_SEEDS, move |rng, threads| {
        run_workers(rng, threads, features, |stats| {
            sometimes("semi-escalations", stats.semi_escalations > 0);
            sometimes("meta-locks", stats.meta_locks > 0);
            sometimes("reliefs", stats.reliefs > 0);
        });
    });
}

#[test]
fn gaps() {
    let features = Features {
        gaps: true,
        ..PLAIN
    };
    scenario(features, |stats| sometimes("waits", stats.waits > 0));
}

#[test]
fn other_policies() {
    use Escalation::{Global, None, PerFile, PerTransaction};
    let features = Features {
        dynamic: true,
        policies: &[None, PerFile(1), PerTransaction(2), Global],
        gaps: true,
    };
    scenario(features, |stats| {
        sometimes("push-downs", stats.push_downs > 0)
    });
}

#[test]
fn everything() {
    let features = Features {
        dynamic: true,
        policies: &[Escalation::Adaptive],
        gaps: true,
    };
    scenario(features, |stats| {
        sometimes(
            "push-downs and reliefs",
            stats.push_downs > 0 && stats.reliefs > 0,
        );
    });
}

#[test]
fn speculative_ranges() {
    for_seeds(QUICK_SEEDS, |rng, threads| {
        ranges::execute(rng, threads, range::Protocol::Speculative)
    });
}

#[test]
fn ranges_under_a_table_cover() {
    for_seeds(QUICK_SEEDS, |rng, threads| {
        ranges::execute(rng, threads, range::Protocol::TableCover)
    });
}

#[test]
fn ranges_under_partition_covers() {
    for_seeds(QUICK_SEEDS, |rng, threads| {
        ranges::execute(rng, threads, range::Protocol::PartitionCover)
    });
}
