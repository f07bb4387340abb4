//! One execution: which checker drives it, and what happened in it.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;

use shuttle::rand::RngCore;

use crate::reclaim::Limbo;
use crate::site::Site;

/// Loom's limit.
const LOOM_THREADS: usize = 5;
/// An execution that takes this many steps is taken for a livelock.
const STEP_LIMIT: usize = 4_000_000;

/// How many more steps to take, and what to run then.
type Interruption = (usize, Box<dyn FnOnce()>);

/// What decides which thread runs next.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Engine {
    /// Loom, with its model of weak memory.
    Loom,
    /// Shuttle, which may switch threads before any atomic step.
    Shuttle,
    /// Nothing: there is one thread, which [`interrupt`] can suspend.
    Stepper,
    /// The test itself, which may switch between its coroutines in [`Machine::after_step`].
    Coroutines,
}

/// The machine that the library finds itself on.
#[derive(Clone, Copy)]
pub struct Machine {
    pub cores: usize,
    /// Whether there is a `membarrier`, and so whether latches are biased.
    pub asymmetric_fences: bool,
    /// Whether a load under loom may return an older value than the latest.
    pub stale_loads: bool,
    /// Shuttle may switch threads before one step in this many, chosen at random.
    pub stride: u64,
    /// What coroutines call after each step. After one that waits it must let the others run.
    pub after_step: fn(Site),
}

impl Default for Machine {
    fn default() -> Machine {
        Machine {
            cores: 2,
            asymmetric_fences: true,
            stale_loads: true,
            stride: 1,
            after_step: |_| {},
        }
    }
}

#[derive(Default)]
pub(crate) struct Run {
    pub machine: Machine,
    pub core: usize,
    pub clock: u64,
    pub allocations: Vec<&'static str>,
    /// What an execution that fails leaves here is leaked, since dropping it takes steps.
    pub garbage: std::mem::ManuallyDrop<Vec<Box<dyn Send>>>,
    pub limbo: std::mem::ManuallyDrop<Limbo>,
    pub trace: Vec<Site>,
    /// Under loom, a word for each thread through which light and heavy fences meet.
    pub barriers: Rc<[loom::sync::atomic::AtomicU64]>,
    pub threads: usize,
    /// Under loom, how many threads were started beside the first, and how many have been joined.
    forks: usize,
    joins: usize,
    interruption: Option<Interruption>,
}

thread_local! {
    static ENGINE: Cell<Engine> = const { Cell::new(Engine::Stepper) };
    static RUN: RefCell<Run> = RefCell::default();
    /// The steps since [`only_count`], if it was called in this execution.
    static COUNT: Cell<Option<u64>> = const { Cell::new(None) };
}

pub(crate) fn engine() -> Engine {
    ENGINE.get()
}

pub(crate) fn with<R>(work: impl FnOnce(&mut Run) -> R) -> R {
    RUN.with_borrow_mut(work)
}

/// Starts an execution, from inside the checker's closure.
pub fn begin(engine: Engine, machine: Machine) {
    ENGINE.set(engine);
    COUNT.set(None);
    let barriers = if engine == Engine::Loom {
        LOOM_THREADS
    } else {
        0
    };
    RUN.replace(Run {
        machine,
        barriers: (0..barriers).map(|_| Default::default()).collect(),
        ..Run::default()
    });
}

/// Hears that a thread is about to be started beside the model's own, under loom.
pub fn fork() {
    with(|run| run.forks += 1);
}

/// Hears that such a thread has been joined.
pub fn join() {
    with(|run| run.joins += 1);
}

/// Whether loom has more than one thread to choose from. It replays a model's set-up and its checks in
/// every execution, so most of its time would go into steps that leave it no choice.
pub(crate) fn is_racing() -> bool {
    with(|run| run.forks > run.joins)
}

/// Whether a load under loom can only return the latest value. After a race, loom may not have settled
/// which of two stores that is.
pub(crate) fn has_one_history() -> bool {
    with(|run| run.forks == 0 || (run.forks == run.joins && !run.machine.stale_loads))
}

/// Ends an execution, and frees what was retired in it.
pub fn end() {
    drop(with(|run| std::mem::take(&mut *run.garbage)));
    collect();
    assert!(with(|run| std::mem::take(&mut *run.limbo)).is_empty());
}

/// Among coroutines, frees what was retired and nobody protects. Returns how many batches that was.
pub fn collect() -> usize {
    std::iter::from_fn(|| with(|run| run.limbo.take_unseen())).count()
}

/// Sets the core of the `begin` that follows at once.
pub fn move_to(core: usize) {
    with(|run| run.core = core);
}

/// Forgets the steps and allocations so far.
pub fn forget() {
    with(|run| {
        run.trace.clear();
        run.allocations.clear();
    });
}

/// Counts steps for the rest of the execution, with no trace, no limit and no interruption.
pub fn only_count() {
    assert!(engine() == Engine::Stepper);
    COUNT.set(Some(0));
}

/// The number of steps since [`only_count`].
pub fn count() -> Option<u64> {
    COUNT.get()
}

/// The steps since [`forget`].
pub fn trace() -> Vec<Site> {
    with(|run| run.trace.clone())
}

/// The names that the library gave to the structures that it has allocated since [`forget`].
pub fn allocations() -> Vec<&'static str> {
    with(|run| run.allocations.clone())
}

/// How many batches of garbage the library has retired in this execution.
pub fn retired() -> usize {
    with(|run| run.garbage.len())
}

/// Suspends the thread after its next `steps` steps, and runs `other` in its place.
pub fn interrupt(steps: usize, other: impl FnOnce() + 'static) {
    assert!(engine() == Engine::Stepper && steps > 0);
    with(|run| run.interruption = Some((steps, Box::new(other))));
}

/// Withdraws an interruption, and says whether it was still to come.
pub fn withdraw() -> bool {
    with(|run| run.interruption.take()).is_some()
}

/// Takes one step of the library's.
pub(crate) fn step<R>(site: Site, action: impl FnOnce() -> R) -> R {
    if let Some(steps) = count() {
        COUNT.set(Some(steps + 1));
        return action();
    }
    if engine() == Engine::Coroutines {
        let result = action();
        with(|run| run.machine.after_step)(site);
        return result;
    } else if engine() == Engine::Shuttle {
        let stride = with(|run| run.machine.stride);
        if shuttle::rand::thread_rng()
            .next_u64()
            .is_multiple_of(stride)
        {
            // To shuttle this is a plain switch point.
            shuttle::thread::sleep(std::time::Duration::ZERO);
        }
    }
    let result = action();
    let (steps, due) = with(|run| {
        run.trace.push(site);
        let is_due = |(steps, _): &mut Interruption| {
            *steps -= 1;
            *steps == 0
        };
        (run.trace.len(), run.interruption.take_if(is_due))
    });
    if steps == STEP_LIMIT {
        let latest: BTreeSet<_> = trace()[STEP_LIMIT - 5_000..]
            .iter()
            .map(Site::to_string)
            .collect();
        panic!("no progress; the latest steps were at {latest:?}");
    }
    if let Some((_, other)) = due {
        other();
    }
    result
}
