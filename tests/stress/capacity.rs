//! Threads that cross every threshold of `tests/capacity/thresholds.rs` on one manager.
//!
//! Each thread plays the episodes of the single-threaded scripts, on rows and tables that they all
//! share, and enters its grants in a common shadow.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Barrier};
use std::thread;

use grainlock::{Granularity, LockManager, Mode};

use crate::crossings::{Crossings, LONG_TOURS, aims, is_long_run};
use crate::gauge::{Family, Gauge};
use crate::host::Stay;
use crate::scripts::{
    Episode, Generator, Plan, Run, Shadow, Watchdog, assert_empty, guarded, tour_length,
};
use crate::{alone, marathons, setting};

const THREADS: usize = 3;
/// Other threads can keep an episode from its size. It is then played again, at most this often.
const RETRIES: u64 = 100;

/// What the threads of one manager share.
struct Round<'a> {
    plan: &'a Plan,
    locks: LockManager,
    shadow: Arc<Shadow>,
    barrier: Barrier,
    /// The episodes that have been taken, and those that are over.
    taken: AtomicUsize,
    played: AtomicUsize,
    failed: AtomicBool,
}

impl Round<'_> {
    /// Takes episodes while there are any, and then does everyday work until all are over.
    fn play(&self, run: &mut Run, thread: usize) {
        let episodes = &self.plan.episodes;
        let mut generator = Generator::new(run, thread as u32);
        while self.played.load(Relaxed) < episodes.len() && !self.failed.load(Relaxed) {
            let turn = self.taken.fetch_add(1, Relaxed);
            let everyday = Episode {
                aim: None,
                seed: self.plan.seed << 32 | turn as u64,
            };
            generator.play(*episodes.get(turn).unwrap_or(&everyday));
            self.played
                .fetch_add(usize::from(turn < episodes.len()), Relaxed);
            if turn >= episodes.len() {
                generator.run.end_all();
                thread::yield_now();
            }
        }
        run.end_all();
    }

    fn thread(&self, thread: usize) -> Result<Crossings, String> {
        let mut run = Run::among_threads(&self.locks, self.plan.rules, thread as u64, &self.shadow);
        run.nosy = thread == 0;
        let mut result = guarded(|| run.rest());
        self.barrier.wait();
        result = result.and_then(|()| guarded(|| self.play(&mut run, thread)));
        self.failed.fetch_or(result.is_err(), Relaxed);
        self.barrier.wait();
        match result.and_then(|()| guarded(|| run.rest())) {
            Ok(()) => Ok(std::mem::take(&mut run.crossings)),
            Err(message) => Err(format!("{}FAILED: {message}", run.latest_steps(40))),
        }
    }
}

fn round(plan: &Plan, granularity: Granularity, crossings: &mut Crossings) {
    let context = format!("seed {}, {granularity:?}, {:?}", plan.seed, plan.rules);
    println!("{context}");
    let _watchdog = Watchdog::over(context);
    crossings.read(Gauge::Budget, plan.rules.budget.unwrap_or(0));
    let round = &Round {
        plan,
        locks: plan.rules.build(granularity),
        shadow: Arc::default(),
        barrier: Barrier::new(THREADS),
        taken: AtomicUsize::new(0),
        played: AtomicUsize::new(0),
        failed: AtomicBool::new(false),
    };
    thread::scope(|scope| {
        let spawn = |thread| scope.spawn(move || round.thread(thread));
        for thread in (0..THREADS).map(spawn).collect::<Vec<_>>() {
            match thread.join().unwrap() {
                Ok(theirs) => crossings.absorb(&theirs),
                Err(failure) => panic!("seed {}, {granularity:?}:\n{failure}", plan.seed),
            }
        }
    });
    assert_empty(&round.locks, &plan.rules);
}

fn cross(family: Family) {
    let _alone = alone();
    let mut crossings = Crossings::default();
    let first = setting("GRAINLOCK_STRESS_SEED", 0);
    let end = first + tour_length(family) * if is_long_run() { LONG_TOURS } else { 1 };
    for seed in first..end {
        let plan = Plan::from_seed(family, seed);
        let needs_covers = |episode: &Episode| matches!(episode.aim, Some((Gauge::Unpublished, _)));
        let dynamic = plan.episodes.iter().any(needs_covers) || seed / 2 % 2 == 1;
        let granularity = [Granularity::Fine, Granularity::Dynamic][usize::from(dynamic)];
        round(&plan, granularity, &mut crossings);
    }
    for seed in end..end + RETRIES {
        let missed = crossings.missed(family);
        if missed.is_empty() {
            break;
        }
        let mut plan = Plan::from_seed(family, seed);
        plan.episodes = (missed.into_iter().map(Some))
            .map(|aim| Episode { aim, seed })
            .collect();
        round(&plan, Granularity::Dynamic, &mut crossings);
    }
    crossings.assert_complete(family);
}

#[test]
#[ignore = "slow"]
fn threads_cross_every_size() {
    cross(Family::Plain);
}

#[test]
fn threads_cross_every_length_of_chain() {
    cross(Family::Colliding);
}

#[test]
fn threads_cross_every_part_of_the_budget() {
    cross(Family::Metered);
}

/// Fills and empties the table, and latches every cache. It keeps to one transaction, which leaves
/// the other caches, and so their histories, to the marathons.
fn disturb(locks: &LockManager, ready: &Barrier, done: &AtomicBool) {
    let table = locks.resource("disturbance");
    let mut txn = locks.begin();
    let start = txn.savepoint();
    ready.wait();
    while !done.load(Relaxed) {
        (0..500).for_each(|row| txn.try_lock(table.key(row), Mode::X).unwrap());
        locks.file_state(&table);
        txn.rollback(&start).unwrap();
    }
}

#[test]
#[ignore = "slow"]
fn marathons_beside_another_thread() {
    let _alone = alone();
    let mut crossings = Crossings::default();
    for (gauge, value) in aims(Family::Marathon) {
        let _watchdog = Watchdog::over(format!("{gauge:?} past {value}"));
        let locks = LockManager::new();
        let ready = Barrier::new(2);
        let done = AtomicBool::new(false);
        let result = thread::scope(|scope| {
            scope.spawn(|| disturb(&locks, &ready, &done));
            ready.wait();
            let _stay = Stay::here();
            let result = guarded(|| marathons::run(&locks, gauge, value, &mut crossings));
            done.store(true, Relaxed);
            result
        });
        assert_eq!(result, Ok(()), "{gauge:?} past {value}");
    }
    crossings.assert_complete(Family::Marathon);
}
