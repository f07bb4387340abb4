//! One thread's calls. It widens its bounds before each, and narrows them afterwards.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use grainlock_loom_tests::*;

use crate::history::{Blow, Span};
use crate::oracle::Bounds;
use crate::plan::{self, Call, Kind};
use crate::scene::Scene;
use crate::scheduler;
use crate::tree::{Modes, NONE};

pub struct Worker {
    scene: Arc<Scene>,
    me: usize,
    rng: Rng,
    txn: Option<Transaction>,
    id: u64,
    age: u64,
    priority: i32,
    /// The instant at which the transaction began.
    began: usize,
    /// At least and at most what it holds, and at least what of that is long.
    held: Modes,
    most: Modes,
    long: Modes,
    /// Its savepoints, each with at least what a rollback leaves.
    saved: Vec<(Savepoint, Modes)>,
    /// The last of its keys that no resource of the tree has.
    fresh: u64,
}

impl Worker {
    pub fn new(scene: Arc<Scene>, me: usize, rng: Rng) -> Worker {
        Worker {
            scene,
            me,
            rng,
            txn: None,
            id: 0,
            age: 0,
            priority: 0,
            began: 0,
            held: NONE,
            most: NONE,
            long: NONE,
            saved: Vec::new(),
            fresh: (me as u64 + 1) << 20,
        }
    }

    pub fn work(mut self) {
        (0..self.scene.plan.length).for_each(|_| self.step());
        self.end();
    }

    /// Takes into its own bounds what merges have done.
    fn catch_up(&mut self) {
        let drift = self.scene.oracle().begin_step(self.me);
        self.held = drift.shift(self.held);
        self.long = drift.shift(self.long);
        self.most = drift.raise(self.most);
        (self.saved.iter_mut()).for_each(|it| it.1 = drift.lower(it.1));
    }

    fn step(&mut self) {
        self.catch_up();
        let scene = Arc::clone(&self.scene);
        let Scene { plan, tree, .. } = &*scene;
        let rng = &mut self.rng;
        let call = *rng.choice(plan.calls_of(self.me)).unwrap();
        let mode = *rng.choice(&plan.modes).unwrap();
        let any = rng.usize(..tree.len()).max(rng.usize(..tree.len()));
        let mine = (0..tree.len()).filter(|&at| self.held[at] != Mode::N);
        let mine = rng.choice(mine.collect::<Vec<_>>());
        match (call, mine) {
            (
                Call::Try
                | Call::Block
                | Call::Poll
                | Call::Inquire
                | Call::Batch
                | Call::Available
                | Call::Expire
                | Call::Short,
                _,
            ) => {
                let at = mine.filter(|_| rng.u32(..4) == 0).unwrap_or(any);
                self.request(call, at, mode);
            }
            (Call::Escalate, Some(at)) if self.most[at].includes(Mode::IX) => {
                self.request(call, at, Mode::X)
            }
            (Call::Escalate, Some(at)) if self.most[at].node() == Mode::IS => {
                self.request(call, at, Mode::S)
            }
            (
                Call::Unlock | Call::UnlockShort | Call::Deescalate | Call::ReleaseShort,
                Some(at),
            ) => self.weaken(call, at, Mode::N),
            (Call::Rollback, Some(at)) if !self.saved.is_empty() => self.weaken(call, at, Mode::N),
            (Call::Downgrade, Some(at)) => {
                let weaker = Mode::ALL.iter().filter(|&&it| self.held[at].includes(it));
                let mode = *rng.choice(weaker.collect::<Vec<_>>()).unwrap();
                self.weaken(call, at, mode);
            }
            (Call::End, _) => self.end(),
            (Call::Quick, _) => self.repeat(1, any, mode),
            (Call::Streak, _) => {
                let times = rng.u32(2..plan.longest_streak);
                self.repeat(times, any, mode);
            }
            _ => self.call_without_change(call, any),
        }
    }

    fn begin(&mut self, call: Call, at: Option<usize>) {
        scheduler::begin_call();
        let path = at.map(|at| &self.scene.tree.paths[at]);
        say!("{}: {call:?} {path:?}", self.me);
        if self.txn.is_none() {
            let cores = self.scene.plan.cores;
            scheduler::move_to(match self.rng.u32(..4) {
                0 => self.rng.usize(..cores),
                _ => self.me % cores,
            });
            // A newcomer may be the oldest, and ages may tie.
            self.age = self.rng.u64(..8);
            self.priority = self.rng.i32(-1..=1);
            let options = TransactionOptions::new()
                .age(self.age)
                .priority(self.priority);
            let txn = self.scene.tree.locks.begin_with(options);
            self.id = txn.id();
            let canceller = (self.id, txn.canceller());
            self.scene.cancellers.lock().unwrap().push(canceller);
            self.txn = Some(txn);
            self.settle(NONE, NONE);
            self.began = self.scene.now();
        }
    }

    fn record(&self, sure: Modes, maybe: Modes, awaits: Modes) {
        let bounds = Bounds {
            transaction: self.id,
            age: self.age,
            priority: self.priority,
            long: self.long,
            sure,
            maybe,
            awaits,
            is_queued: false,
        };
        (self.scene.oracle()).record(&self.scene.tree, self.me, bounds);
    }

    fn settle(&mut self, held: Modes, most: Modes) {
        self.held = held;
        self.most = most;
        self.record(held, most, NONE);
    }

    /// Asks what it holds, which must lie between two bounds.
    fn ask(&mut self, least: Modes, most: Modes) {
        let Scene { plan, tree, .. } = &*self.scene;
        let is_governed = plan.kind == Kind::Governed;
        let txn = self.txn.as_ref().unwrap();
        let mut held = NONE;
        for (at, path) in tree.paths.iter().enumerate() {
            held[at] = named!(tree, &mut self.rng, at, name => txn.held(name));
            let drift = self.scene.oracle().drift(self.me);
            let [least, held, most] = [drift.lower(least)[at], held[at], drift.raise(most)[at]];
            let may_be_escalated = is_governed && !tree.is_leaf(at);
            let is_right = held.includes(least) && (may_be_escalated || most.includes(held));
            assert!(is_right, "{path:?}: {held} is not from {least} to {most}");
        }
        // A policy can take back what it has added.
        self.settle(if is_governed { least } else { held }, held);
    }

    fn request(&mut self, call: Call, at: usize, mode: Mode) {
        self.begin(call, Some(at));
        let scene = Arc::clone(&self.scene);
        let Scene { plan, tree, .. } = &*scene;
        let mut targets = vec![at];
        let is_batch = matches!(call, Call::Batch | Call::Available);
        targets.extend((tree.siblings(at)).filter(|_| is_batch && self.rng.bool()));
        let with_all = |modes, targets: &[usize]| {
            (targets.iter()).fold(modes, |modes, &at| tree.with(modes, at, mode))
        };
        let more = with_all(self.most, &targets);
        let needs = scene.oracle().begin_request(self.me, more);
        let paths = |modes: Modes| {
            (0..tree.len())
                .filter(move |&at| modes[at] != Mode::N)
                .map(|at| &tree.paths[at])
        };
        let may_wait = match call {
            Call::Try | Call::Available => false,
            _ if plan.kind == Kind::Ordered => paths(needs).min() > paths(self.held).max(),
            Call::Short | Call::Escalate => plan.is_persistent(),
            _ => true,
        };
        self.record(self.held, more, if may_wait { needs } else { NONE });
        let from = scene.now();
        let asked = targets.len();
        let result = self.lock(call, &mut targets, mode, may_wait);
        say!("{}:   {mode} gives {result:?}", self.me);
        let is_excused = scene.oracle().end_request(self.me) || scene.plan.kind == Kind::Governed;
        assert!(
            is_excused || targets.len() == asked,
            "only {targets:?} were available"
        );
        match &result {
            Ok(()) => {
                let is_misled =
                    plan.kind == Kind::Merging && scene.oracle().is_misled(self.me, mode);
                assert!(!is_misled, "{} was not told of a merge", self.id);
            }
            Err(error) => self.judge(error, from, may_wait),
        }
        match result {
            Ok(()) if call == Call::Escalate => self.ask(self.held, more),
            Ok(()) => {
                if call != Call::Short {
                    self.long = with_all(self.long, &targets);
                }
                self.settle(with_all(self.held, &targets), with_all(self.most, &targets));
            }
            Err(Error::Deadlock { cause, .. }) => {
                self.settle(self.held, self.most);
                if !plan.is_persistent() || cause == AbortCause::Relief || self.rng.bool() {
                    self.end();
                }
            }
            Err(
                Error::Busy
                | Error::GapChanged { .. }
                | Error::Cancelled { .. }
                | Error::QueueFull { .. }
                | Error::Timeout { .. },
            ) if is_excused => self.settle(self.held, self.most),
            Err(Error::Exhausted { .. }) if scene.plan.kind == Kind::Governed => {
                self.settle(self.held, self.most)
            }
            Err(error) => panic!("{:?} in {mode}: {error:?}", scene.tree.paths[at]),
        }
    }

    /// Makes the call for a request, and leaves in `targets` those that it did not skip.
    fn lock(
        &mut self,
        call: Call,
        targets: &mut Vec<usize>,
        mode: Mode,
        may_wait: bool,
    ) -> Result<()> {
        let Worker { scene, me, rng, .. } = self;
        let txn = self.txn.as_mut().unwrap();
        let wait = if may_wait { Wait::Forever } else { Wait::Never };
        let is_async = may_wait && rng.bool();
        let polls = rng.u32(1..7);
        if matches!(call, Call::Batch | Call::Available) {
            let handles: Vec<_> = targets
                .iter()
                .map(|&at| scene.tree.handle(rng, at))
                .collect();
            let locks = handles.iter().map(|it| (it, mode));
            return match call {
                Call::Available => (txn.lock_available(locks, usize::MAX))
                    .map(|taken| *targets = taken.iter().map(|&it| targets[it]).collect()),
                _ if is_async => scene.poll(txn.lock_all_async(locks, wait), polls, *me, None),
                _ => txn.lock_all(locks, wait),
            };
        }
        let short = Request::new(mode).short().wait(wait);
        named!(scene.tree, rng, targets[0], name => match call {
            Call::Short if is_async => scene.poll(txn.lock_async(name, short), polls, *me, None),
            Call::Short => txn.lock_with(name, short),
            Call::Escalate if is_async => scene.poll(txn.escalate_async(name, wait), polls, *me, None),
            Call::Escalate => txn.escalate_with(name, wait),
            _ if !may_wait => txn.try_lock(name, mode),
            Call::Expire => txn.lock_timeout(name, mode, Duration::ZERO),
            Call::Block => txn.lock(name, mode),
            _ => scene.poll(txn.lock_async(name, mode), polls, *me, (call == Call::Inquire).then_some(self.id)),
        })
    }

    /// Checks why a request that began at some instant has failed.
    fn judge(&self, error: &Error, from: usize, may_wait: bool) {
        let cause = match error {
            Error::Deadlock { cause, .. } => Some(*cause),
            _ => None,
        };
        let start = if cause == Some(AbortCause::Wounded) {
            self.began
        } else {
            from
        };
        let is_explained = self.scene.since(start, self.me, |it| it.explains(error));
        assert!(is_explained, "{} has no reason for {error:?}", self.id);
        let blow = match error {
            Error::Cancelled { .. } => Some(Blow::Cancel),
            _ if cause == Some(AbortCause::Aborted) => Some(Blow::Abort),
            Error::Busy if may_wait => None,
            _ => return,
        };
        let span = Span {
            transaction: self.id,
            blow,
            from,
            until: self.scene.now(),
        };
        self.scene.oracle().history.taken.push(span);
    }

    fn weaken(&mut self, call: Call, at: usize, mode: Mode) {
        self.begin(call, Some(at));
        let scene = Arc::clone(&self.scene);
        let mut least = self.held;
        let mut most = self.most;
        match call {
            Call::Deescalate | Call::UnlockShort => least[at] = self.long[at],
            Call::ReleaseShort => least = self.long,
            Call::Rollback => {
                self.saved.truncate(self.rng.usize(1..=self.saved.len()));
                least = self.saved.last().unwrap().1;
                self.long = least;
            }
            _ => {
                least[at] = mode;
                most[at] = mode;
                self.long[at] = Mode::N;
                self.saved.iter_mut().for_each(|it| it.1[at] = Mode::N);
            }
        }
        scene.oracle().begin_weakening(self.me);
        self.record(least, self.most, NONE);
        let txn = self.txn.as_mut().unwrap();
        let result = named!(scene.tree, &mut self.rng, at, name => match call {
            Call::Unlock => txn.unlock(name),
            Call::UnlockShort => txn.unlock_short(name),
            Call::Downgrade => txn.downgrade(name, mode),
            Call::Deescalate => txn.deescalate(name),
            Call::Rollback => txn.rollback(&self.saved.last().unwrap().0),
            _ => {
                txn.release_short();
                Ok(())
            }
        });
        say!("{}:   {mode} gives {result:?}", self.me);
        let left = scene.oracle().drift(self.me).lower(self.held)[at];
        let is_explained = |cause| match cause {
            Misuse::NotHeld => left == Mode::N,
            Misuse::NotADowngrade => !left.includes(mode),
            _ => cause == Misuse::WouldStrand,
        };
        match result {
            Ok(()) if call == Call::Unlock && !scene.plan.asks => self.settle(least, most),
            Ok(()) => self.ask(least, most),
            Err(Error::Misuse { cause, .. }) if is_explained(cause) => {
                self.settle(self.held, self.most)
            }
            Err(Error::Exhausted { .. }) if scene.plan.kind == Kind::Governed => {
                self.settle(self.held, self.most)
            }
            Err(error) => panic!("{error:?}"),
        }
    }

    fn end(&mut self) {
        self.begin(Call::End, None);
        self.long = NONE;
        self.scene.oracle().begin_weakening(self.me);
        self.record(NONE, self.most, NONE);
        self.saved.clear();
        self.txn = None;
        self.settle(NONE, NONE);
    }

    fn repeat(&mut self, times: u32, at: usize, mode: Mode) {
        for _ in 0..times {
            self.request(Call::Try, at, mode);
            self.end();
        }
    }

    fn call_without_change(&mut self, call: Call, at: usize) {
        self.begin(call, Some(at));
        let scene = Arc::clone(&self.scene);
        let tree = &scene.tree;
        let txn = self.txn.as_mut().unwrap();
        match call {
            Call::Savepoint => self.saved.push((txn.savepoint(), self.long)),
            Call::ReleaseSavepoint if !self.saved.is_empty() => {
                let first = self.rng.usize(..self.saved.len());
                let (savepoint, _) = self.saved.drain(first..).next().unwrap();
                txn.release_savepoint(savepoint).unwrap();
            }
            Call::Ask if scene.plan.asks => self.ask(self.held, self.most),
            Call::DropHandles if self.rng.bool() => tree.share(at, None),
            Call::DropHandles => (0..tree.len()).for_each(|at| tree.share(at, None)),
            Call::Strike => scene.strike(self.me, &mut self.rng),
            Call::Graph => drop(scene.graph(self.me)),
            Call::Burst => self.burst(),
            Call::Trim => tree.locks.trim(),
            Call::Snapshot => scene.snapshot(&mut self.rng),
            Call::Files => scene.files(&mut self.rng, at),
            Call::Split => {
                self.fresh += 1;
                scene.split(&mut self.rng, at, self.fresh);
            }
            Call::Merge => scene.merge(self.me, &mut self.rng, at),
            Call::SetGranularity => {
                let subtree = tree.handle(&mut self.rng, at);
                let granularity = plan::granularity(&mut self.rng);
                tree.locks.set_granularity(&subtree, granularity).unwrap();
            }
            _ => {}
        }
    }

    fn burst(&mut self) {
        let locks = &self.scene.tree.locks;
        let mut txn = locks.begin();
        for _ in 0..self.rng.u32(2..40) {
            self.fresh += 1;
            txn.try_lock(locks.resource(self.fresh), Mode::X).unwrap();
            if self.rng.u32(..8) == 0 {
                scheduler::begin_call();
            }
        }
    }
}
