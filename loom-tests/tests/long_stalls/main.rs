//! Seeded scenarios in which a thread stalls within a call, while the others make many whole calls.
//!
//! `GRAINLOCK_SEEDS` is how many seeds each scenario runs, and `GRAINLOCK_FIRST_SEED` is where they
//! start. A single seed prints every call and stall.

/// Prints a line, if there is a single seed.
macro_rules! say {
    ($($line:tt)*) => {
        if *$crate::IS_SINGLE {
            eprintln!($($line)*);
        }
    };
}

#[macro_use]
mod tree;

mod drift;
mod heap;
mod history;
mod oracle;
mod plan;
mod scene;
mod scheduler;
mod worker;

use std::sync::{Arc, LazyLock, Mutex};

use checker::run::{self, Engine, Machine};
use fastrand::Rng;
use grainlock_loom_tests::*;
use oracle::Oracle;
use plan::{Kind, Plan};
use scene::Scene;
use scheduler::Seen;
use tree::Tree;
use worker::Worker;

const QUICK_SEEDS: usize = 400;

static IS_SINGLE: LazyLock<bool> = LazyLock::new(|| setting("GRAINLOCK_SEEDS") == Some(1));

fn execute(kind: Kind, rng: &mut Rng) -> (Seen, Stats) {
    let plan = Plan::new(kind, rng);
    let machine = Machine {
        cores: plan.cores,
        asymmetric_fences: rng.u32(..4) > 0,
        after_step: scheduler::after_step,
        ..Machine::default()
    };
    run::begin(Engine::Coroutines, machine);
    let threads = plan.threads;
    let scene = Arc::new(Scene {
        tree: Tree::new(World::new(plan.settings(rng)), plan.size, plan.depth, rng),
        oracle: Mutex::new(Oracle::new(threads)),
        cancellers: Mutex::default(),
        plan,
    });
    let workers = (0..threads).map(|me| Worker::new(Arc::clone(&scene), me, rng.fork()));
    let work = workers.map(|worker| move || worker.work()).collect();
    let seen = scheduler::run(rng.fork(), scene.plan.temper, work);

    scene.oracle().history.match_blows();
    scene.cancellers.lock().unwrap().clear();
    let tree = &scene.tree;
    for (at, path) in tree.paths.iter().enumerate() {
        let is_held = (tree.locks).refuses(tree.handle(rng, at), Mode::X.with_gap(Gap::X));
        assert!(!is_held, "{path:?} is still held");
    }
    (0..tree.len()).for_each(|at| tree.share(at, None));
    tree.locks.assert_empty();
    let stats = tree.locks.stats();
    drop(scene);
    run::end();
    (seen, stats)
}

fn scenario(kind: Kind, reached: fn(&Stats)) {
    let mut is_first = true;
    for_each_seed(QUICK_SEEDS, |seed| {
        let rng = &mut Rng::with_seed(seed);
        let mut outcome = None;
        let leaked = heap::leaked(rng.u32(..4) > 0, || outcome = Some(execute(kind, rng)));
        // The first execution makes what the process and the thread keep.
        assert!(
            std::mem::take(&mut is_first) || leaked <= 0,
            "{leaked} blocks are left"
        );
        let (seen, stats) = outcome.unwrap();
        sometimes("a call stalls again", seen.repeated_stalls > 0);
        sometimes("garbage is freed", seen.batches_freed > 0);
        reached(&stats);
    });
}

#[test]
fn mixed() {
    scenario(Kind::Mixed, |stats| {
        sometimes("push-downs", stats.push_downs > 0);
        sometimes("deadlocks", stats.deadlocks > 0);
    });
}

#[test]
fn tight() {
    scenario(Kind::Tight, |stats| sometimes("covers", stats.covers > 0));
}

#[test]
fn watched() {
    scenario(Kind::Watched, |stats| {
        sometimes("escalations", stats.escalations > 0)
    });
}

#[test]
fn waiting() {
    scenario(Kind::Waiting, |stats| {
        sometimes("deadlocks", stats.deadlocks > 0);
        sometimes("reorderings", stats.reorderings > 0);
    });
}

#[test]
fn ordered() {
    scenario(Kind::Ordered, |stats| sometimes("waits", stats.waits > 0));
}

#[test]
fn merging() {
    scenario(Kind::Merging, |stats| sometimes("waits", stats.waits > 0));
}

#[test]
fn governed() {
    scenario(Kind::Governed, |stats| {
        sometimes("escalations", stats.escalations > 0)
    });
}
