//! Times systems on the scripts of one shape.

use std::time::Instant;

use anyhow::{Context, Result};
use grainlock_shapes::{Key, Manager, Ours, Player, Script, Shape, Stage, WithKey};

use super::crew::{self, Length, Start};
use super::systems::{Capacity, Kind, LockDb, MutexMap, Noxu, Spin};

/// Rows that each thread draws beforehand and then plays in a loop.
const SCRIPT_ROWS: usize = 100_000;
/// More threads than this share the rows of so many, which bounds the scripts' memory.
const FULL_SCRIPTS: usize = 256;

/// One shape on one set of threads.
#[derive(Clone, Copy)]
pub struct Replay<'a> {
    pub shape: Shape,
    pub threads: usize,
    /// The CPU of each thread. Empty leaves them to the scheduler.
    pub cpus: &'a [usize],
    pub length: Length,
}

/// Takes a sample of the system with this index, in nanoseconds a lock on each thread.
pub type Sampler<'a> = Box<dyn Fn(usize) -> Result<f64> + 'a>;

type Timer<'a, K> = Box<dyn Fn(&[Script<K>]) -> Result<f64> + 'a>;

/// Whether `system` has what shapes need: upgrades, and many transactions on one thread.
pub fn can_play(system: Kind) -> bool {
    system.excludes()
}

impl<'a> Replay<'a> {
    /// Builds each of `systems` once, since standing locks take too long to set up for each sample.
    pub fn prepare(self, systems: &'a [Kind]) -> Result<Sampler<'a>> {
        self.shape.keys.dispatch(Preparation(self, systems))
    }

    fn open<K: Key>(self, system: Kind) -> Result<Timer<'a, K>> {
        let lockers = self.threads * usize::from(self.shape.open) + 1;
        let standing = self.shape.standing + self.shape.popular() * u64::from(self.shape.tables);
        let each = Capacity {
            threads: self.threads,
            rows: self.shape.rows,
        };
        // An upgrade is a second lock to some.
        let all = Capacity {
            threads: lockers,
            rows: 2 * self.shape.rows + (standing as usize).div_ceil(lockers),
        };
        match system {
            Kind::MutexMap => self.stage(MutexMap::<_>::new()),
            Kind::SpinMap => self.stage(MutexMap::<_, Spin>::new()),
            Kind::NoxuTxn => self.stage(Noxu::new()),
            Kind::LockDb => self.stage(LockDb::new(each)),
            Kind::LockDbUnsharded => self.stage(LockDb::unsharded(each)),
            #[cfg(berkeley_db)]
            Kind::BerkeleyDb => self.stage(super::systems::Berkeley::open(256, all)?),
            #[cfg(berkeley_db)]
            Kind::BerkeleyDbUnsharded => self.stage(super::systems::Berkeley::open(1, all)?),
            #[cfg(rocksdb)]
            Kind::Rocksdb => self.stage(super::systems::Rocks::open()?),
            _ => {
                let locks = system
                    .builder(all)
                    .context("it cannot play shapes")?
                    .build()?;
                self.stage(Ours::new(locks, &self.shape))
            }
        }
    }

    fn stage<K: Key, M: Manager<K> + 'a>(self, manager: M) -> Result<Timer<'a, K>> {
        let stage = Stage::new(manager, &self.shape)?;
        Ok(Box::new(move |scripts| {
            let manager = stage.manager();
            let times = crew::run(self.threads, self.cpus, self.length, |thread, start| {
                let player = Player::new(manager, &self.shape, thread);
                self.work(player, &scripts[thread], start)
            })?;
            Ok(times.iter().sum::<f64>() / times.len() as f64)
        }))
    }

    /// A batch can outlast a sample, so each thread is timed over whole batches of its own.
    fn work<K: Key, M: Manager<K>>(
        self,
        mut player: Player<'_, K, M>,
        script: &Script<K>,
        start: Start<'_>,
    ) -> Result<f64> {
        let mut batches = script.batches().iter().cycle();
        let mut play = || {
            let batch = batches.next().context("the script is empty")?;
            player.play(batch).map(|()| batch.len())
        };
        let clock = start.wait_for_all();
        while clock.is_warming_up() {
            play()?;
        }
        let began = Instant::now();
        let mut locks = 0;
        let mut transactions = 0;
        loop {
            locks += play()?;
            transactions += u64::from(self.shape.open);
            if clock.is_over(transactions) {
                return Ok(began.elapsed().as_nanos() as f64 / locks as f64);
            }
        }
    }
}

struct Preparation<'a>(Replay<'a>, &'a [Kind]);

impl<'a> WithKey for Preparation<'a> {
    type Output = Result<Sampler<'a>>;

    fn run<K: Key>(self) -> Self::Output {
        let Self(replay, systems) = self;
        let rows = SCRIPT_ROWS * FULL_SCRIPTS / replay.threads.max(FULL_SCRIPTS);
        let scripts: Vec<_> = (0..replay.threads)
            .map(|thread| Script::<K>::new(&replay.shape, thread, rows))
            .collect();
        let failed = move |system| format!("{} on {}", super::name(system), replay.shape);
        let timers = (systems.iter())
            .map(|&system| replay.open(system).with_context(|| failed(system)))
            .collect::<Result<Vec<_>>>()?;
        Ok(Box::new(move |index| {
            timers[index](&scripts).with_context(|| failed(systems[index]))
        }))
    }
}
