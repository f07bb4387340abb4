//! One manager, the threads that use it, and a watchdog for those that hang.

use std::hash::{BuildHasherDefault, Hasher};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use grainlock::{
    Canceller, DeadlockPolicy, Escalation, Granularity, LockManager, Reclamation, Resource,
    Segment, Stats, Usage, Victim,
};

use crate::client;
use crate::scripts::{Named, Way};
use crate::shadow::{self, FIRST_ROW, Shadow};

/// With no transaction ending for this long, the threads are taken to hang.
const HANG: Duration = Duration::from_secs(60);

pub const BACK_ENDS: &[Reclamation] = &[
    #[cfg(feature = "crossbeam-epoch")]
    Reclamation::CrossbeamEpoch,
    #[cfg(feature = "seize")]
    Reclamation::Seize,
];

#[derive(Default)]
struct Colliding;

impl Hasher for Colliding {
    fn write(&mut self, _: &[u8]) {}

    fn finish(&self) -> u64 {
        0
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub granularity: Granularity,
    pub deadlock: DeadlockPolicy,
    pub victim: Victim,
    pub escalation: Escalation,
    pub budget: Option<usize>,
    pub note_limit: usize,
    /// Whether every key has one hash, so that the table grows and shrinks all the time.
    pub colliding: bool,
    pub reclamation: Reclamation,
    /// Without one, a missed deadlock or a lost wake-up is a hang.
    pub timeout: Option<Duration>,
}

impl Settings {
    /// Any ten seeds in a row have every escalation policy under both granularities.
    pub fn from_seed(seed: u64) -> Settings {
        use DeadlockPolicy::{Detect, WaitDie, WoundWait};
        use Victim::{FewestLocks, LowestPriority, Requester, Youngest};
        let mut random = fastrand::Rng::with_seed(seed);
        let escalation = [
            Escalation::None,
            Escalation::PerFile(2),
            Escalation::PerTransaction(3),
            Escalation::Global,
            Escalation::Adaptive,
        ][(seed % 5) as usize];
        let governed = matches!(escalation, Escalation::Global | Escalation::Adaptive);
        Settings {
            granularity: [Granularity::Fine, Granularity::Dynamic][(seed % 2) as usize],
            deadlock: [Detect, Detect, WaitDie, WoundWait][random.usize(..4)],
            victim: [Youngest, Requester, FewestLocks, LowestPriority][random.usize(..4)],
            escalation,
            budget: (governed || random.bool()).then(|| [3, 6, 12, 400][random.usize(..4)]),
            note_limit: [2, 1 << 20][random.usize(..2)],
            colliding: random.usize(..3) == 0,
            reclamation: BACK_ENDS[random.usize(..BACK_ENDS.len())],
            timeout: None,
        }
    }

    fn build(self) -> LockManager {
        let mut builder = LockManager::builder()
            .granularity(self.granularity)
            .deadlock(self.deadlock)
            .victim(self.victim)
            .escalation(self.escalation)
            .note_limit(self.note_limit)
            .reclamation(self.reclamation);
        if let Some(budget) = self.budget {
            builder = builder.budget(budget);
        }
        if let Some(timeout) = self.timeout {
            builder = builder.timeout(timeout);
        }
        if self.colliding {
            builder = builder.hasher(BuildHasherDefault::<Colliding>::default());
        }
        builder.build().unwrap()
    }
}

pub struct World {
    pub settings: Settings,
    pub locks: LockManager,
    /// The handles of the shadow's places above the rows.
    pub inner: Vec<Resource>,
    /// Other handles of the same places.
    twins: Vec<Resource>,
    pub shadow: Shadow,
    /// A transaction that has agreed to be cancelled, and its id.
    pub volunteer: Mutex<Option<(Canceller, u64)>>,
    ended: AtomicU64,
}

/// A place's key: strings for three classes of slot, a tuple, or a 128-bit number.
pub fn key(place: usize) -> Segment {
    let text = |length| Segment::Bytes(vec![place as u8; length].into());
    match place % 5 {
        _ if place == 0 => Segment::Bytes(b"db"[..].into()),
        3 => Segment::Tuple([Segment::Int(place as i128), text(3)].into()),
        4 => Segment::LargeInt(u128::MAX - place as u128),
        class => text([1, 20, 41][class]),
    }
}

impl World {
    pub fn new(settings: Settings) -> World {
        let locks = settings.build();
        let [inner, twins] = [(); 2].map(|()| {
            let mut inner = vec![locks.resource(key(0))];
            for place in 1..FIRST_ROW {
                inner.push(inner[shadow::parent(place).unwrap()].child(key(place)));
            }
            inner
        });
        World {
            settings,
            locks,
            inner,
            twins,
            shadow: Shadow::new(),
            volunteer: Mutex::new(None),
            ended: AtomicU64::new(0),
        }
    }

    /// Names a place in any of the ways.
    pub fn name(&self, place: usize) -> Named {
        let mut path = shadow::upwards(place).collect::<Vec<_>>();
        path.reverse();
        let mut way = Way::any(&mut fastrand::Rng::new(), path.len());
        way.kept = way.kept.min(path.partition_point(|&it| it < FIRST_ROW));
        let (kept, rest) = path.split_at(way.kept);
        let handles = if way.twin { &self.twins } else { &self.inner };
        let kept = kept.last().map(|&it| handles[it].clone());
        way.name(&self.locks, kept, rest.iter().copied().map(key).collect())
    }

    /// Runs random transactions on the shadow's places.
    pub fn run(&self, seed: u64, threads: u64, transactions: u64) {
        self.drive(seed, threads, transactions, |random| {
            client::transaction(self, random)
        });
    }

    /// Starts threads that each run this many transactions, and waits for them to end.
    pub fn drive(
        &self,
        seed: u64,
        threads: u64,
        transactions: u64,
        transaction: impl Fn(&mut fastrand::Rng) + Sync,
    ) {
        let watchdog = thread::current();
        let target = self.ended.load(Relaxed) + threads * transactions;
        thread::scope(|scope| {
            let spawn = |number| {
                let watchdog = &watchdog;
                let transaction = &transaction;
                scope.spawn(move || {
                    let mut random = fastrand::Rng::with_seed(seed << 8 | number);
                    // For `name`.
                    fastrand::seed(random.u64(..));
                    for _ in 0..transactions {
                        transaction(&mut random);
                        self.ended.fetch_add(1, Relaxed);
                    }
                    watchdog.unpark();
                })
            };
            let clients: Vec<_> = (0..threads).map(spawn).collect();
            let mut progress = (0, Instant::now());
            while progress.0 < target && !clients.iter().all(|client| client.is_finished()) {
                thread::park_timeout(Duration::from_millis(100));
                let ended = self.ended.load(Relaxed);
                if ended != progress.0 {
                    progress = (ended, Instant::now());
                } else if progress.1.elapsed() > HANG {
                    self.give_up(seed);
                }
            }
            let failures = clients.into_iter().filter_map(|client| client.join().err());
            assert_eq!(failures.count(), 0, "seed {seed}, {:?}", self.settings);
        });
    }

    /// Threads that hang cannot be joined, so this ends the process, past the test's capture.
    fn give_up(&self, seed: u64) -> ! {
        use std::io::Write;
        let mut out = std::io::stderr();
        let _ = writeln!(out, "hang: seed {seed}, {:?}", self.settings);
        thread::spawn(|| {
            thread::sleep(Duration::from_secs(5));
            std::process::abort()
        });
        let snapshot = self.locks.snapshot();
        for lock in &snapshot.locks {
            let _ = writeln!(out, "{lock:?}");
        }
        let _ = writeln!(out, "{:#?}\n{:?}", snapshot.waiters, self.locks.stats());
        std::process::abort()
    }

    /// Checks that nothing is left behind once every transaction has ended.
    pub fn finish(mut self) -> Stats {
        let context = format!("{:?}", self.settings);
        self.shadow.assert_no_write_was_lost();
        assert_eq!(self.locks.snapshot(), Default::default(), "{context}");
        let stats = self.locks.stats();
        if let Some(budget) = self.settings.budget {
            // Root resources cannot be escalated, so exactly the whole budget must be there.
            let mut txn = self.locks.begin();
            let roots = (0..=budget).map(|root| self.locks.resource(root));
            let granted = roots.filter(|root| txn.try_lock(root, grainlock::Mode::S).is_ok());
            assert_eq!(granted.count(), budget, "{context}");
        }
        self.locks.trim();
        assert_eq!(self.locks.usage(), Usage::default(), "{context}");
        stats
    }
}
