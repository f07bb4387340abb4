//! Random concurrent work on a small tree, with the history checked afterwards.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use fastrand::Rng;
use grainlock::range::{GapOwner, Grain, Method};
use grainlock::{DeadlockPolicy, Error, Escalation, Granularity, LockManager};

use super::{Config, Fault, Key, Pace, Session, Span, Tree, run_blocking};
use crate::history::{History, Trace};

/// Polls in a row without a new transaction or write, after which an async run counts as hung.
const PATIENCE: u32 = 200_000;

/// One run.
#[derive(Clone, Copy, Debug)]
pub struct Stress {
    /// Chooses the work, the policies, the starting labels, and an async run's interleaving.
    pub seed: u64,
    /// Clients are threads if they block, and otherwise tasks on this thread, polled at random.
    pub pace: Pace,
    /// The lock manager's granularity.
    pub granularity: Granularity,
    /// Which key owns a gap.
    pub owner: GapOwner,
    /// How many clients run at once.
    pub clients: usize,
    /// How many transactions each attempts.
    pub transactions: usize,
    /// What the tree gets wrong.
    pub fault: Option<Fault>,
}

impl Stress {
    /// Returns the tree's [events](Tree::events). A wrong history is an [`Anomaly`](crate::history::Anomaly).
    pub fn run(&self) -> Result<BTreeMap<&'static str, u64>> {
        let mut rng = Rng::with_seed(self.seed);
        let escalation = if rng.u8(..4) == 0 {
            Escalation::PerFile(rng.usize(4..24))
        } else {
            Escalation::None
        };
        let deadlock = match rng.u8(..6) {
            0 => DeadlockPolicy::WaitDie,
            1 => DeadlockPolicy::WoundWait,
            _ => DeadlockPolicy::Detect,
        };
        let locks = LockManager::builder()
            .granularity(self.granularity)
            .escalation(escalation)
            .deadlock(deadlock)
            .timeout(Duration::from_secs(60))
            .build()?;
        let initial: BTreeMap<_, _> = (0..rng.usize(..60))
            .map(|_| (random_key(&mut rng), 0))
            .collect();
        let config = Config {
            owner: self.owner,
            labelled_levels: rng.u8(..4),
            prefixes: (1..=2).filter(|_| rng.bool()).collect(),
            fault: self.fault,
            ..Config::default()
        };
        let tree = Tree::load(&locks, config, initial.clone())?;
        let world = World {
            tree,
            history: History::new(initial),
            pace: self.pace,
            serial: AtomicU64::new(1),
        };
        let clients = (0..self.clients).map(|_| rng.fork()).collect();
        match self.pace {
            Pace::Async => world.run_tasks(clients, self.transactions, rng)?,
            _ => world.run_threads(clients, self.transactions)?,
        }
        ensure!(
            world.history.check()? == world.tree.rows(),
            "the tree does not hold what was committed"
        );
        ensure!(
            locks.snapshot().locks.is_empty(),
            "a lock outlived its transaction"
        );
        Ok(world.tree.events())
    }
}

/// Up to three bytes, so that keys collide, share prefixes, and are prefixes of one another.
fn random_key(rng: &mut Rng) -> Key {
    let len = if rng.u8(..12) == 0 { rng.usize(..3) } else { 3 };
    [rng.u8(..8), rng.u8(..4), rng.u8(..3)][..len].to_vec()
}

fn key_in(span: &Span, rng: &mut Rng) -> Key {
    let mut keys = std::iter::repeat_with(|| random_key(rng)).take(24);
    keys.find(|key| span.from <= *key && span.ends_after(key))
        .unwrap_or_else(|| span.from.clone())
}

fn random_span(rng: &mut Rng) -> Span {
    let a = random_key(rng);
    let b = random_key(rng);
    match rng.u8(..16) {
        0 => Span { from: a, to: None },
        1..=3 => Span {
            from: (&a).min(&b).clone(),
            to: Some(a.max(b)),
        },
        4..=9 => Span::prefix(&a[..a.len().min(rng.usize(1..=2))]),
        _ => Span::point(&a),
    }
}

fn random_grain(rng: &mut Rng) -> Grain {
    match rng.u8(..4) {
        0 => Grain::Separator(rng.u8(1..=2)),
        1 => Grain::Prefix(rng.u16(1..=2)),
        _ => Grain::Key,
    }
}

struct World {
    tree: Tree,
    history: History<Key, u64>,
    pace: Pace,
    /// The source of values that no other write has.
    serial: AtomicU64,
}

impl World {
    fn run_threads(&self, clients: Vec<Rng>, transactions: usize) -> Result<()> {
        std::thread::scope(|scope| {
            let threads: Vec<_> = clients
                .into_iter()
                .map(|rng| scope.spawn(move || run_blocking(self.client(rng, transactions))))
                .collect();
            threads.into_iter().try_for_each(|thread| {
                thread
                    .join()
                    .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            })
        })
    }

    fn run_tasks(&self, clients: Vec<Rng>, transactions: usize, mut rng: Rng) -> Result<()> {
        let mut tasks: Vec<_> = clients
            .into_iter()
            .map(|rng| Box::pin(self.client(rng, transactions)))
            .collect();
        let mut seen = 0;
        let mut idle = 0;
        while !tasks.is_empty() {
            let turn = rng.usize(..tasks.len());
            if let Poll::Ready(result) = tasks[turn]
                .as_mut()
                .poll(&mut Context::from_waker(Waker::noop()))
            {
                result?;
                drop(tasks.swap_remove(turn));
            }
            let serial = self.serial.load(Ordering::Relaxed);
            (seen, idle) = (serial, if serial == seen { idle + 1 } else { 0 });
            if idle > PATIENCE {
                bail!("no progress: {:?}", self.tree.locks.snapshot());
            }
        }
        Ok(())
    }

    fn next_serial(&self) -> u64 {
        // Relaxed: only uniqueness matters.
        self.serial.fetch_add(1, Ordering::Relaxed)
    }

    async fn client(&self, mut rng: Rng, transactions: usize) -> Result<()> {
        for turn in 0..transactions {
            let mut session = self.tree.begin(self.pace);
            let mut trace = Trace::new(self.next_serial());
            // The tree grows and shrinks by turns.
            let inserts = if turn / 16 % 2 == 0 { 0.75 } else { 0.1 };
            match self
                .transaction(&mut session, &mut trace, &mut rng, inserts)
                .await
            {
                Ok(()) if rng.u8(..10) > 0 => {
                    self.history.commit(trace);
                    session.commit();
                    self.tree.count("commit");
                }
                Ok(()) | Err(Error::Busy) => {}
                Err(Error::Deadlock { .. }) => self.tree.count("deadlock"),
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    async fn transaction(
        &self,
        session: &mut Session<'_>,
        trace: &mut Trace<Key, u64>,
        rng: &mut Rng,
        inserts: f32,
    ) -> grainlock::Result<()> {
        let mut marks = Vec::new();
        // Coming back to a place is what exposes a lost lock, and what there is to escalate.
        let mut span = random_span(rng);
        let mut grain = random_grain(rng);
        for _ in 0..rng.usize(2..10) {
            if rng.u8(..3) == 0 {
                (span, grain) = (random_span(rng), random_grain(rng));
            }
            let exclusive = rng.u8(..6) == 0;
            match rng.u8(..20) {
                0..=5 => {
                    self.scan(session, trace, span.clone(), exclusive, grain, rng)
                        .await?
                }
                6..=12 => {
                    let mut key = random_key(rng);
                    if let (Some(first), Some(&near), true) =
                        (key.first_mut(), span.from.first(), rng.bool())
                    {
                        *first = near;
                    }
                    let value = (rng.f32() < inserts).then(|| self.next_serial());
                    let old = session
                        .write(&key, value, if rng.bool() { grain } else { Grain::Key })
                        .await?;
                    trace.read(key.clone(), old);
                    match value {
                        Some(value) => trace.write(key, value),
                        None => trace.delete(key),
                    }
                }
                13 | 14 => {
                    grain = random_grain(rng);
                    session.escalate(span.clone(), exclusive, grain).await?;
                }
                15 | 16 => {
                    let finer = random_grain(rng);
                    if ![Grain::Key, finer].contains(&grain) {
                        session.deescalate(&span.from, grain, finer)?;
                    }
                }
                17 | 18 => marks.push((session.savepoint(), trace.mark())),
                _ => {
                    if let Some((mark, steps)) = marks.pop() {
                        session.rollback(&mark)?;
                        trace.rollback(steps);
                        self.tree.count("rollback");
                    }
                }
            }
            self.disturb(&span, rng)?;
            self.intrude(session, rng).await?;
            match self.pace {
                Pace::Async => self.pace.pause().await,
                _ => std::thread::yield_now(),
            }
        }
        Ok(())
    }

    async fn scan(
        &self,
        session: &mut Session<'_>,
        trace: &mut Trace<Key, u64>,
        span: Span,
        exclusive: bool,
        grain: Grain,
        rng: &mut Rng,
    ) -> grainlock::Result<()> {
        let mut rows = Vec::new();
        let row = |key: &[u8], value| rows.push((key.to_vec(), value));
        match rng.u8(..40) {
            0 => session.scan_under_index_lock(span.clone(), row).await?,
            _ => session.scan(span.clone(), exclusive, grain, row).await?,
        }
        trace.scan(
            (
                Bound::Included(span.from),
                span.to.map_or(Bound::Unbounded, Bound::Excluded),
            ),
            rows,
        );
        Ok(())
    }

    /// Tries at once what the session's locks must forbid. Chance alone seldom meets a lost lock;
    /// this commits the anomaly for the checker to find.
    async fn intrude(&self, session: &Session<'_>, rng: &mut Rng) -> grainlock::Result<()> {
        let Some((span, written)) = rng.choice(&session.touched) else {
            return Ok(());
        };
        let key = key_in(span, rng);
        let value = self.next_serial();
        let mut intruder = self.tree.begin(Pace::Impatient);
        let mut trace = Trace::new(value);
        let outcome = if *written && rng.bool() {
            let around = Span::prefix(&key[..key.len().min(rng.usize(1..=3))]);
            self.scan(
                &mut intruder,
                &mut trace,
                around,
                false,
                random_grain(rng),
                rng,
            )
            .await
        } else {
            let done = intruder.write(&key, Some(value), random_grain(rng)).await;
            trace.write(key, value);
            done.map(drop)
        };
        match outcome {
            Err(Error::Busy | Error::Deadlock { .. }) => self.tree.count("intruder refused"),
            Err(error) => return Err(error),
            Ok(()) => {
                self.history.commit(trace);
                intruder.commit();
            }
        }
        Ok(())
    }

    /// Changes the tree under the running transactions.
    fn disturb(&self, span: &Span, rng: &mut Rng) -> grainlock::Result<()> {
        let method = if rng.bool() {
            Method::Immediate
        } else {
            Method::Delayed
        };
        let key = if rng.bool() {
            key_in(span, rng)
        } else {
            random_key(rng)
        };
        let on = rng.u8(..3) > 0;
        match rng.u8(..40) {
            0..=19 => self.tree.tidy(&key),
            20..=25 => self
                .tree
                .set_label(&key, rng.u8(1..=3), on, method)
                .map(drop),
            26 | 27 => self.tree.set_prefix(rng.u16(1..=2), on, method).map(drop),
            _ => Ok(()),
        }
    }
}
