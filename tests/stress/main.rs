//! Real threads on every feature at once, with each grant checked against a shadow.
//!
//! | Variable | Meaning | Default |
//! |---|---|---|
//! | `GRAINLOCK_STRESS_SEED` | the first seed; a seed fixes the settings and the requests, not their timing | 0 |
//! | `GRAINLOCK_STRESS_SEEDS` | how many seeds to run | 20 |
//! | `GRAINLOCK_SOAK_SECONDS` | how long the soak lasts | 3 |
//! | `GRAINLOCK_LONG` | if set, `capacity` makes twenty tours of the thresholds, the slow ones too | |

#![allow(
    clippy::incompatible_msrv,
    reason = "only the library builds with the oldest Rust"
)]

mod capacity;
mod client;
mod crowds;
mod heap;
mod ranges;
mod shadow;
mod tasks;
mod world;

// The single-threaded tests use more of these than `capacity` does.
#[allow(dead_code)]
#[path = "../capacity"]
mod shared {
    pub mod crossings;
    pub mod gauge;
    pub mod host;
    pub mod marathons;
    pub mod scripts;
    pub mod thresholds;
}

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use grainlock::range::Protocol;
use grainlock::{DeadlockPolicy, Escalation, Granularity, LockManager, Mode, Stats};

use shadow::{Claims, Grant, PLACES};
use shared::{crossings, gauge, host, marathons, scripts, thresholds};
use world::{Settings, World};

const KIB: usize = 1024;

/// The tests take turns, since they share one count of the heap.
fn alone() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    TURN.lock().unwrap_or_else(PoisonError::into_inner)
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| {
        (value.parse()).unwrap_or_else(|_| panic!("{name} must be a whole number, not `{value}`"))
    })
}

fn seeds() -> std::ops::Range<u64> {
    let first = setting("GRAINLOCK_STRESS_SEED", 0);
    first..first + setting("GRAINLOCK_STRESS_SEEDS", 20)
}

fn assert_seen(all: &[Stats], what: &str, count: fn(&Stats) -> u64) {
    let total: u64 = all.iter().map(count).sum();
    println!("{what}: {total}");
    assert!(total > 0, "the run had no {what}");
}

#[test]
#[ignore = "slow"]
fn features_combined_never_grant_wrongly_or_hang() {
    let _alone = alone();
    let run = |seed| {
        let world = World::new(Settings::from_seed(seed));
        // With the shelves empty, each transaction makes a cache of its own and takes it down.
        let crowd: Vec<_> = (0..if seed % 7 == 6 { 256 } else { 0 })
            .map(|_| world.locks.begin())
            .collect();
        world.run(seed, [2, 4, 8][(seed % 3) as usize], 200);
        drop(crowd);
        world.finish()
    };
    let all: Vec<_> = seeds().map(run).collect();
    if all.len() >= 20 {
        assert_seen(&all, "waits", |stats| stats.waits);
        assert_seen(&all, "deadlocks", |stats| stats.deadlocks);
        assert_seen(&all, "timeouts", |stats| stats.timeouts);
        assert_seen(&all, "push-downs", |stats| stats.push_downs);
        assert_seen(&all, "escalations", |stats| stats.escalations);
        assert_seen(&all, "reliefs", |stats| stats.reliefs);
    }
}

#[test]
#[ignore = "slow"]
fn crowds_of_open_transactions_keep_out_table_locks() {
    let _alone = alone();
    assert!(seeds().map(crowds::run).sum::<usize>() > 0);
}

#[test]
#[ignore = "slow"]
fn features_combined_with_ranges_show_no_phantom() {
    let _alone = alone();
    let protocols = [
        Protocol::Speculative,
        Protocol::TableCover,
        Protocol::PartitionCover,
    ];
    for seed in seeds() {
        let world = World::new(Settings::from_seed(seed));
        ranges::run(
            &world,
            seed,
            protocols[fastrand::Rng::with_seed(!seed).usize(..protocols.len())],
        );
        world.finish();
    }
}

#[test]
#[ignore = "slow"]
fn no_sequence_of_calls_loses_a_lock() {
    let _alone = alone();
    for seed in seeds() {
        let mut random = fastrand::Rng::with_seed(seed);
        let settings = Settings::from_seed(seed);
        let world = World::new(Settings {
            note_limit: [0, 1, 2, 1 << 20][random.usize(..4)],
            budget: settings.budget.map(|_| random.usize(1..4)),
            ..settings
        });
        (0..200).for_each(|_| client::lone_transaction(&world, &mut random));
        world.finish();
    }
}

/// The soak's managers. Each has a holder that never ends, so their requests time out.
fn soaked_worlds() -> Vec<World> {
    let base = |seed| Settings {
        timeout: Some(Duration::from_millis(1)),
        deadlock: DeadlockPolicy::Detect,
        ..Settings::from_seed(seed)
    };
    let plain = Settings {
        granularity: Granularity::Fine,
        escalation: Escalation::None,
        budget: None,
        colliding: true,
        ..base(0)
    };
    let tight = Settings {
        granularity: Granularity::Dynamic,
        escalation: Escalation::Adaptive,
        budget: Some(12),
        colliding: false,
        reclamation: *world::BACK_ENDS.last().unwrap(),
        ..base(1)
    };
    [plain, tight].map(World::new).into()
}

#[test]
#[ignore = "slow"]
fn soak_keeps_memory_flat_and_ends_empty() {
    let _alone = alone();
    let length = Duration::from_secs(setting("GRAINLOCK_SOAK_SECONDS", 3));
    let before = heap::settled(&LockManager::new());
    let worlds = soaked_worlds();
    let sleeping = Grant {
        place: PLACES - 1,
        mode: Mode::X,
        short: false,
        savepoints: 0,
    };
    let sleep = |world| {
        let World { inner, locks, .. }: &World = world;
        let mut claims = Claims::new(&world.shadow);
        let mut txn = locks.begin();
        let page = &inner[shadow::parent(sleeping.place).unwrap()];
        txn.lock(page.key(world::key(sleeping.place)), sleeping.mode)
            .unwrap();
        claims.claim(sleeping);
        (claims, txn)
    };
    let sleepers: Vec<_> = worlds.iter().map(sleep).collect();

    // The most memory in use after any round, in each quarter of the run. Threads last one round.
    let mut peaks = [0; 4];
    let mut rounds = 0;
    for peak in &mut peaks {
        let start = Instant::now();
        while *peak == 0 || start.elapsed() < length / 4 {
            worlds.iter().for_each(|world| world.run(rounds, 6, 50));
            *peak = heap::live().max(*peak);
            rounds += 1;
        }
    }
    println!("rounds: {rounds}; peak bytes in each quarter: {peaks:?}");
    // Between rounds, each core's caches may keep spare slots and claims, and the back end garbage.
    let cores = std::thread::available_parallelism().map_or(2, usize::from);
    assert!(peaks[3] <= peaks[0] + cores.max(2) * 512 * KIB, "{peaks:?}");

    drop(sleepers);
    let all: Vec<_> = worlds.into_iter().map(World::finish).collect();
    assert_seen(&all, "transactions", |stats| stats.transactions);
    assert_seen(&all, "timeouts", |stats| stats.timeouts);
    assert_seen(&all, "wake-ups", |stats| stats.wakeups);
    let after = heap::settled(&LockManager::new());
    println!("bytes before and after: {before}, {after}");
    assert!(after <= before + 16 * KIB, "{before} bytes became {after}");
}

#[test]
fn one_long_transaction_keeps_memory_in_proportion_to_its_locks() {
    let _alone = alone();
    let locks = LockManager::new();
    let db = locks.resource("db");
    let mut txn = locks.begin();
    txn.lock(db.key("kept"), Mode::X).unwrap();
    let start = txn.savepoint();
    let mut visit = |tables: std::ops::Range<u32>| {
        for table in tables {
            txn.lock(db.child(table).key(1), Mode::X).unwrap();
            txn.rollback(&start).unwrap();
        }
        heap::settled(&locks)
    };
    let early = visit(0..2_000);
    let late = visit(2_000..20_000);
    assert!(late <= early + 512 * KIB, "{early} bytes became {late}");
}
