//! One thread's calls. It widens its bounds before each, and narrows them afterwards.

use std::sync::{Arc, Mutex, MutexGuard};
use std::task::Poll;

use fastrand::Rng;
use grainlock_loom_tests::*;

use crate::oracle::{Bounds, Oracle};
use crate::plan::{self, Call, Kind, Plan};
use crate::scheduler;
use crate::tree::{Modes, NONE, Tree};

pub struct Scene {
    pub plan: Plan,
    pub tree: Tree,
    /// No step is taken under the mutex.
    pub oracle: Mutex<Oracle>,
}

pub struct Worker {
    scene: Arc<Scene>,
    me: usize,
    rng: Rng,
    txn: Option<Transaction>,
    id: u64,
    /// What it holds, and at least what of that is long.
    held: Modes,
    long: Modes,
    /// Its savepoint, and at least what a rollback leaves.
    saved: Option<(Savepoint, Modes)>,
    /// The last of its keys that no resource of the tree has.
    fresh: u64,
}

impl Scene {
    fn oracle(&self) -> MutexGuard<'_, Oracle> {
        self.oracle.try_lock().unwrap()
    }
}

impl Worker {
    pub fn new(scene: Arc<Scene>, me: usize, rng: Rng) -> Worker {
        Worker {
            scene,
            me,
            rng,
            txn: None,
            id: 0,
            held: NONE,
            long: NONE,
            saved: None,
            fresh: (me as u64 + 1) << 20,
        }
    }

    pub fn work(mut self) {
        (0..self.scene.plan.length).for_each(|_| self.step());
        self.end();
    }

    fn step(&mut self) {
        let scene = Arc::clone(&self.scene);
        let Scene { plan, tree, .. } = &*scene;
        let rng = &mut self.rng;
        let call = *rng.choice(plan.calls_of(self.me)).unwrap();
        let mode = *rng.choice(&plan.modes).unwrap();
        let any = rng.usize(..tree.len()).max(rng.usize(..tree.len()));
        let mine = (0..tree.len()).filter(|&at| self.held[at] != Mode::N);
        let mine = rng.choice(mine.collect::<Vec<_>>());
        match (call, mine) {
            (Call::Try | Call::Block | Call::Poll | Call::Short, _) => {
                let at = mine.filter(|_| rng.u32(..4) == 0).unwrap_or(any);
                self.request(call, at, mode);
            }
            (Call::Escalate, Some(at)) if self.held[at].includes(Mode::IX) => {
                self.request(call, at, Mode::X)
            }
            (Call::Escalate, Some(at)) if self.held[at].node() == Mode::IS => {
                self.request(call, at, Mode::S)
            }
            (Call::Unlock | Call::Deescalate | Call::ReleaseShort, Some(at)) => {
                self.weaken(call, at, Mode::N)
            }
            (Call::Rollback, Some(at)) if self.saved.is_some() => self.weaken(call, at, Mode::N),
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
            self.id = self.txn.insert(self.scene.tree.locks.begin()).id();
        }
    }

    fn record(&self, sure: Modes, maybe: Modes) {
        let bounds = Bounds {
            transaction: self.id,
            long: self.long,
            sure,
            maybe,
        };
        (self.scene.oracle()).record(&self.scene.tree, self.me, bounds);
    }

    fn settle(&mut self, held: Modes) {
        self.held = held;
        self.record(held, held);
    }

    /// Asks what it holds, which must lie between two bounds.
    fn ask(&mut self, least: Modes, most: Modes) {
        let tree = &self.scene.tree;
        let txn = self.txn.as_ref().unwrap();
        let mut held = NONE;
        for (at, path) in tree.paths.iter().enumerate() {
            held[at] = named!(tree, &mut self.rng, at, name => txn.held(name));
            let [least, held, most] = [least[at], held[at], most[at]];
            let is_right = held.includes(least) && most.includes(held);
            assert!(is_right, "{path:?}: {held} is not from {least} to {most}");
        }
        self.settle(held);
    }

    fn request(&mut self, call: Call, at: usize, mode: Mode) {
        self.begin(call, Some(at));
        let scene = Arc::clone(&self.scene);
        let more = scene.tree.with(self.held, at, mode);
        scene.oracle().begin_request(self.me, more);
        self.record(self.held, more);
        let txn = self.txn.as_mut().unwrap();
        let polls = self.rng.u32(1..7);
        let result = named!(scene.tree, &mut self.rng, at, name => match call {
            Call::Try => txn.try_lock(name, mode),
            Call::Short => txn.lock_with(name, Request::new(mode).short().wait(Wait::Never)),
            Call::Escalate => txn.escalate_with(name, Wait::Never),
            Call::Block => txn.lock(name, mode),
            _ => poll(txn.lock_async(name, mode), polls),
        });
        say!("{}:   {mode} gives {result:?}", self.me);
        let is_excused = scene.oracle().end_request(self.me) || scene.plan.kind == Kind::Governed;
        match result {
            Ok(()) if call == Call::Escalate => self.ask(self.held, more),
            Ok(()) => {
                if call != Call::Short {
                    self.long = scene.tree.with(self.long, at, mode);
                }
                self.settle(more);
            }
            Err(Error::Deadlock { .. }) => {
                self.settle(self.held);
                self.end();
            }
            Err(Error::Busy | Error::GapChanged { .. }) if is_excused => self.settle(self.held),
            Err(Error::Exhausted { .. }) if scene.plan.kind == Kind::Governed => {
                self.settle(self.held)
            }
            Err(error) => panic!("{:?} in {mode}: {error:?}", scene.tree.paths[at]),
        }
    }

    fn weaken(&mut self, call: Call, at: usize, mode: Mode) {
        self.begin(call, Some(at));
        let scene = Arc::clone(&self.scene);
        let mut least = self.held;
        match call {
            Call::Deescalate => least[at] = self.long[at],
            Call::ReleaseShort => least = self.long,
            Call::Rollback => {
                least = self.saved.as_ref().unwrap().1;
                self.long = least;
            }
            _ => {
                least[at] = mode;
                self.long[at] = Mode::N;
                self.saved.iter_mut().for_each(|it| it.1[at] = Mode::N);
            }
        }
        self.record(least, self.held);
        let txn = self.txn.as_mut().unwrap();
        let result = named!(scene.tree, &mut self.rng, at, name => match call {
            Call::Unlock => txn.unlock(name),
            Call::Downgrade => txn.downgrade(name, mode),
            Call::Deescalate => txn.deescalate(name),
            Call::Rollback => txn.rollback(&self.saved.as_ref().unwrap().0),
            _ => {
                txn.release_short();
                Ok(())
            }
        });
        say!("{}:   {mode} gives {result:?}", self.me);
        match result {
            Ok(()) if call == Call::Unlock && !scene.plan.asks => self.settle(least),
            Ok(()) => self.ask(least, self.held),
            Err(Error::Misuse {
                cause: Misuse::WouldStrand,
                ..
            }) => self.settle(self.held),
            Err(error) => panic!("{error:?}"),
        }
    }

    fn end(&mut self) {
        self.begin(Call::End, None);
        self.long = NONE;
        self.record(NONE, self.held);
        self.saved = None;
        self.txn = None;
        self.settle(NONE);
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
        match call {
            Call::Savepoint => {
                self.saved = (self.txn.as_mut()).map(|it| (it.savepoint(), self.long))
            }
            Call::Ask if scene.plan.asks => self.ask(self.held, self.held),
            Call::DropHandles if self.rng.bool() => tree.share(at, None),
            Call::DropHandles => (0..tree.len()).for_each(|at| tree.share(at, None)),
            Call::Burst => self.burst(),
            Call::Trim => tree.locks.trim(),
            Call::Snapshot => self.snapshot(),
            Call::Split => self.split(at),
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

    /// A snapshot has every lock that is held throughout.
    fn snapshot(&mut self) {
        let Scene { tree, .. } = &*self.scene;
        self.scene.oracle().begin_watch(self.me);
        let snapshot = tree.locks.snapshot();
        let lasting = self.scene.oracle().end_watch(self.me);
        for at in 0..tree.len() {
            let path = tree.handle(&mut self.rng, at).path();
            for (id, modes) in &lasting {
                expect(&snapshot, *id, &path, modes[at]);
            }
        }
        tree.locks.usage();
    }

    /// A split copies every gap lock that is held throughout.
    fn split(&mut self, at: usize) {
        let Scene { tree, plan, .. } = &*self.scene;
        self.fresh += 1;
        let new = tree.sibling(&mut self.rng, at, self.fresh);
        self.scene.oracle().begin_watch(self.me);
        let result = named!(tree, &mut self.rng, at, old => tree.locks.split(old, &new));
        assert!(result.is_ok() || plan.kind == Kind::Governed, "{result:?}");
        let snapshot = tree.locks.snapshot();
        let lasting = self.scene.oracle().end_watch(self.me);
        for (id, modes) in lasting.into_iter().filter(|_| result.is_ok()) {
            let gap = Mode::N.with_gap(modes[at].gap());
            expect(&snapshot, id, &new.path(), gap);
        }
    }
}

fn expect(snapshot: &Snapshot, id: u64, path: &Path, mode: Mode) {
    let mut locks = snapshot.locks.iter();
    let listed = locks.find(|lock| lock.transaction == id && lock.resource == *path);
    let listed = listed.map_or(Mode::N, |lock| lock.mode);
    assert!(
        listed.includes(mode),
        "{path}: {id} shows {listed}, and has {mode}"
    );
}

/// Gives up after so many polls, as if the lock were busy.
fn poll(request: impl Future<Output = Result<()>>, polls: u32) -> Result<()> {
    let mut task = Task::new(request);
    for _ in 0..polls {
        match task.poll() {
            Poll::Ready(result) => return result,
            Poll::Pending => scheduler::give_way(),
        }
    }
    Err(Error::Busy)
}
