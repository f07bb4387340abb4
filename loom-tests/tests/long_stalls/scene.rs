//! What the threads share, and the calls with which one of them looks at the others or ends their waits.

use std::sync::{Mutex, MutexGuard};
use std::task::Poll;

use fastrand::Rng;
use grainlock_loom_tests::*;

use crate::drift::Merge;
use crate::history::{Blow, Span, Window};
use crate::oracle::{Bounds, Oracle};
use crate::plan::{Kind, Plan};
use crate::scheduler;
use crate::tree::{NONE, Tree, gap_of};

pub struct Scene {
    pub plan: Plan,
    pub tree: Tree,
    /// No step is taken under the mutex.
    pub oracle: Mutex<Oracle>,
    /// One for each transaction so far, with its id.
    pub cancellers: Mutex<Vec<(u64, Canceller)>>,
}

impl Scene {
    pub fn oracle(&self) -> MutexGuard<'_, Oracle> {
        self.oracle.try_lock().unwrap()
    }

    pub fn now(&self) -> usize {
        self.oracle().history.now()
    }

    pub fn since<R>(&self, from: usize, me: usize, check: impl FnOnce(Window<'_>) -> R) -> R {
        let Scene { plan, tree, .. } = self;
        let instants = &self.oracle().history.instants[from..];
        check(Window {
            plan,
            tree,
            instants,
            me,
        })
    }

    pub fn graph(&self, me: usize) -> WaitGraph {
        let from = self.now();
        let graph = self.tree.locks.wait_graph();
        self.since(from, me, |it| it.check_graph(&graph));
        graph
    }

    /// Gives up after so many polls, as if the lock were busy. With an id, it inquires between them.
    pub fn poll(
        &self,
        request: impl Future<Output = Result<()>>,
        polls: u32,
        me: usize,
        id: Option<u64>,
    ) -> Result<()> {
        let locks = &self.tree.locks;
        let mut task = Task::new(request);
        let mut told: Option<(usize, Vec<u64>, WaitGraph)> = None;
        for _ in 0..polls {
            // If this poll is pending, the wait has lasted at least until it began.
            let until = self.now();
            if let Poll::Ready(result) = task.poll() {
                return result;
            }
            self.oracle().pend(&self.tree, me);
            if let Some((from, blockers, graph)) = told {
                let is_reordered = locks.stats().reorderings > 0;
                self.since(from, me, |mut it| {
                    it.instants = &it.instants[..=until - from];
                    it.check_wait(&blockers, &graph, is_reordered)
                });
            }
            told = id.map(|id| (self.now(), locks.blockers(id), self.graph(me)));
            scheduler::give_way();
        }
        Err(Error::Busy)
    }

    /// After a hit it keeps its locks until the victim's request has ended, so a lost blow hangs.
    pub fn strike(&self, me: usize, rng: &mut Rng) {
        let back = rng.usize(..2 * self.plan.threads);
        let target = self
            .cancellers
            .lock()
            .unwrap()
            .iter()
            .nth_back(back)
            .cloned();
        let Some((transaction, canceller)) = target else {
            return;
        };
        let blow = rng.choice([Blow::Cancel, Blow::CancelAll, Blow::Abort]);
        let from = self.now();
        let is_hit = match blow {
            Some(Blow::Cancel) => canceller.cancel(),
            Some(Blow::Abort) => self.tree.locks.abort_waiter(transaction),
            _ => {
                canceller.cancel_all();
                true
            }
        };
        say!("{}:   {blow:?} at {transaction} gives {is_hit}", me);
        let span = Span {
            transaction,
            blow,
            from,
            until: self.now(),
        };
        self.oracle().history.struck.extend(is_hit.then_some(span));
        // `cancel_all` also ends a wait that began during the call.
        let from = if blow == Some(Blow::CancelAll) {
            span.until
        } else {
            from
        };
        let waits = |all: &Vec<Bounds>| {
            all.iter()
                .any(|it| it.transaction == transaction && it.awaits != NONE)
        };
        while is_hit && self.oracle().history.instants[from..].iter().all(waits) {
            scheduler::give_way();
        }
    }

    /// A snapshot has every lock that is held throughout.
    pub fn snapshot(&self, rng: &mut Rng) {
        let Scene { tree, .. } = self;
        let from = self.now();
        let snapshot = tree.locks.snapshot();
        let lasting = self.oracle().history.held_since(from);
        for at in 0..tree.len() {
            let path = tree.handle(rng, at).path();
            for (id, modes) in &lasting {
                expect(&snapshot, *id, &path, modes[at]);
            }
        }
        tree.locks.usage();
    }

    /// `files` lists each resource that has a lock below it throughout.
    pub fn files(&self, rng: &mut Rng, at: usize) {
        let Scene { tree, .. } = self;
        let from = self.now();
        let Files { files, .. } = tree.locks.files();
        let lasting = self.oracle().history.held_since(from);
        let is_held = |&at: &usize| lasting.iter().any(|(_, modes)| modes[at] != Mode::N);
        for above in (0..tree.len())
            .filter(is_held)
            .flat_map(|at| tree.ancestors(at))
        {
            let path = tree.handle(rng, above).path();
            assert!(
                files.iter().any(|it| it.resource == path),
                "{files:?} lacks {path}"
            );
        }
        tree.locks.file_state(&tree.handle(rng, at));
    }

    /// A split copies every gap lock that is held throughout.
    pub fn split(&self, rng: &mut Rng, at: usize, key: u64) {
        let Scene { tree, plan, .. } = self;
        let new = tree.sibling(rng, at, key);
        let from = self.now();
        let result = named!(tree, rng, at, old => tree.locks.split(old, &new));
        assert!(result.is_ok() || plan.kind == Kind::Governed, "{result:?}");
        let snapshot = tree.locks.snapshot();
        let lasting = self.oracle().history.held_since(from);
        for (id, modes) in lasting.into_iter().filter(|_| result.is_ok()) {
            expect(&snapshot, id, &new.path(), gap_of(modes[at]));
        }
    }

    /// A merge moves every long gap lock that nobody gives up meanwhile, or it moves none.
    pub fn merge(&self, me: usize, rng: &mut Rng, gone: usize) {
        let Scene { tree, .. } = self;
        let Some(keep) = rng.choice(tree.siblings(gone).collect::<Vec<_>>()) else {
            return;
        };
        let merge = Merge { keep, gone };
        let kept = tree.handle(rng, keep);
        if !self.oracle().begin_merge(tree, merge) {
            return;
        }
        let from = self.now();
        let result = named!(tree, rng, gone, name => tree.locks.merge(&kept, name));
        say!("{me}:   into {:?} gives {result:?}", tree.paths[keep]);
        let is_explained = self.since(from, me, |it| it.explains_merge(merge, &result));
        assert!(is_explained, "a merge has no reason for {result:?}");
        self.oracle().end_merge(tree, result.is_ok());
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
