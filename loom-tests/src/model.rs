//! Running a model under loom.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::collections::HashSet;
use std::marker::PhantomData;
use std::sync::{Arc, LazyLock};

use checker::run::{self, Engine, Machine};
use checker::site::{Action, Site};
use loom::thread::JoinHandle;

use crate::{assert_paths_reached, function_of, setting};

/// Whether to print the sites that racing threads reach, for `weaken.sh`.
static LIST_SITES: LazyLock<bool> = LazyLock::new(|| setting("GRAINLOCK_SITES").is_some());

thread_local! {
    static EXECUTIONS: Cell<usize> = const { Cell::new(0) };
    /// Whether the thread that starts is the first of a race, and not the second.
    static SWAPPED: Cell<bool> = const { Cell::new(false) };
    static SITES: RefCell<HashSet<Site>> = RefCell::default();
}

/// How a model is explored.
pub struct Model {
    preemptions: usize,
    machine: Machine,
    both_ways: bool,
}

impl Model {
    /// Explores schedules with at most this many preemptions, plus `GRAINLOCK_DEEPER`.
    pub fn preemptions(preemptions: usize) -> Model {
        Model {
            preemptions: preemptions + setting("GRAINLOCK_DEEPER").unwrap_or(0),
            machine: Machine::default(),
            both_ways: false,
        }
    }

    /// Lets each thread of a [`race`] start in turn. Otherwise the second does, and it costs a
    /// preemption to begin with the first.
    pub fn both_ways(mut self) -> Model {
        self.both_ways = true;
        self
    }

    /// On a system without `membarrier`, where a cache's latch is a plain mutex.
    pub fn unbiased(mut self) -> Model {
        self.machine.asymmetric_fences = false;
        self
    }

    /// Every load returns the latest value. This is for a long protocol whose orderings have
    /// models of their own, since each stale value multiplies the executions.
    pub fn without_stale_loads(mut self) -> Model {
        self.machine.stale_loads = false;
        self
    }

    /// Runs `body` under every schedule, and then checks that its paths were reached.
    pub fn check(self, body: impl Fn() + Send + Sync + 'static) {
        self.explore(Arc::new(body));
    }

    fn explore(self, body: Arc<dyn Fn() + Send + Sync>) {
        let mut builder = loom::model::Builder::new();
        builder.preemption_bound = Some(self.preemptions);
        builder.max_branches = 20_000;
        for swapped in std::iter::once(false).chain(self.both_ways.then_some(true)) {
            SWAPPED.set(swapped);
            let body = Arc::clone(&body);
            builder.check(move || {
                EXECUTIONS.set(EXECUTIONS.get() + 1);
                run::begin(Engine::Loom, self.machine);
                // The stack of loom's first thread is too small for a debug build.
                let body = Arc::clone(&body);
                finish(start(Box::new(move || {
                    body();
                    Box::new(())
                })));
                run::end();
            });
        }
        println!("executions {}", EXECUTIONS.take());
        SITES.take().iter().for_each(|site| println!("site {site}"));
        assert_paths_reached();
    }
}

/// A thread's result. Loom's code would take long to compile once for each type of work and result.
type Erased = Box<dyn Any + Send>;

fn start(work: Box<dyn FnOnce() -> Erased + Send>) -> JoinHandle<Erased> {
    let builder = loom::thread::Builder::new().stack_size(1 << 15);
    builder.spawn(work).expect("loom has a thread")
}

fn finish(thread: JoinHandle<Erased>) -> Erased {
    thread.join().expect("a panic ends the model")
}

/// A thread beside the model's own, which returns a `T`.
struct Rival<T>(JoinHandle<Erased>, PhantomData<T>);

fn spawn<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Rival<T> {
    run::fork();
    Rival(start(Box::new(|| Box::new(work()))), PhantomData)
}

fn join<T: 'static>(Rival(thread, _): Rival<T>) -> T {
    let result = finish(thread);
    run::join();
    *result.downcast().expect("it has the type of the work")
}

/// Runs `work` on a thread of its own, and waits for it.
pub fn elsewhere<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    join(spawn(work))
}

/// What the library did while threads raced.
pub struct Race {
    trace: Vec<Site>,
    allocations: Vec<&'static str>,
}

impl Race {
    fn ended() -> Race {
        let trace = run::trace();
        if *LIST_SITES {
            SITES.with_borrow_mut(|sites| sites.extend(&trace));
        }
        Race {
            trace,
            allocations: run::allocations(),
        }
    }

    /// How many steps of a kind were taken in a source file.
    pub fn steps(&self, file: &str, action: Action) -> usize {
        let is_wanted =
            |site: &&Site| site.action == action && site.location.file().ends_with(file);
        self.trace.iter().filter(is_wanted).count()
    }

    /// How many steps of a kind were taken in one function of a source file.
    pub fn steps_in(&self, file: &str, function: &str, action: Action) -> usize {
        let is_wanted = |site: &&Site| {
            site.action == action
                && site.location.file().ends_with(file)
                && function_of(site) == function
        };
        self.trace.iter().filter(is_wanted).count()
    }

    /// How many structures with this label were allocated.
    pub fn allocated(&self, structure: &str) -> usize {
        self.allocations
            .iter()
            .filter(|&&it| it == structure)
            .count()
    }
}

/// Runs two threads, each with its own clone of `shared`.
pub fn race<S: Clone + Send + 'static, A: Send + 'static, B: Send + 'static>(
    shared: &S,
    first: impl FnOnce(S) -> A + Send + 'static,
    second: impl FnOnce(S) -> B + Send + 'static,
) -> (A, B, Race) {
    run::forget();
    let one = shared.clone();
    let two = shared.clone();
    if SWAPPED.get() {
        let second = spawn(|| second(two));
        let first = first(one);
        return (first, join(second), Race::ended());
    }
    let first = spawn(|| first(one));
    let second = second(two);
    (join(first), second, Race::ended())
}

/// Runs three threads.
pub fn race3<S: Clone + Send + 'static, A: Send + 'static, B: Send + 'static, C: Send + 'static>(
    shared: &S,
    first: impl FnOnce(S) -> A + Send + 'static,
    second: impl FnOnce(S) -> B + Send + 'static,
    third: impl FnOnce(S) -> C + Send + 'static,
) -> (A, B, C, Race) {
    let one = shared.clone();
    let first = spawn(|| first(one));
    let (second, third, _) = race(shared, second, third);
    (join(first), second, third, Race::ended())
}

/// What a lock guards. Loom fails the model if a write is not ordered with every other access.
#[derive(Clone)]
pub struct Data(Arc<Watched>);

struct Watched(loom::cell::UnsafeCell<u32>);

// SAFETY: loom runs its threads in turn on one thread of the system.
unsafe impl Sync for Watched {}

impl Default for Data {
    fn default() -> Data {
        Data(Arc::new(Watched(loom::cell::UnsafeCell::new(0))))
    }
}

impl Data {
    /// The number of writes so far.
    #[track_caller]
    pub fn read(&self) -> u32 {
        // SAFETY: loom has checked the access.
        self.0.0.with(|value| unsafe { *value })
    }

    /// Adds one.
    #[track_caller]
    pub fn write(&self) {
        // SAFETY: loom has checked the access.
        self.0.0.with_mut(|value| unsafe { *value += 1 });
    }
}
