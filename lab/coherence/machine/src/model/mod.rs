//! The machine: coroutines as cores, a seeded scheduler in virtual time, and a MESI directory.

mod audit;
mod config;
mod heap;
mod line;
mod report;
mod state;
pub(crate) mod step;

use std::mem::ManuallyDrop;
use std::rc::Rc;

use anyhow::{Context, Result, ensure};
use corosensei::stack::DefaultStack;
use corosensei::{Coroutine, Yielder};

pub use config::{Config, Latencies, MAX_CORES, NANOSECOND};
pub use heap::Allocator;
use heap::Heap;
pub use line::LINE;
pub use report::{Counts, HotLine, Report};
pub use state::Access;
use state::State;
pub use step::{pause, touch};

const STACK: usize = 256 * 1024;

/// How often the cores call the body of a run.
#[derive(Clone, Copy, Debug)]
pub enum Rounds {
    /// Each core this often.
    Each(u64),
    /// All cores together this often, so that all stay busy to the end.
    Total(u64),
}

/// The machine inside a simulation. Caches keep their lines from one run to the next.
pub struct Machine(std::marker::PhantomData<*mut State>);

/// Calls `body` with a new machine, in whose heap all that it allocates lies. It must free all
/// that, reports aside. Simulations on different threads take turns.
///
/// # Errors
/// If the configuration is impossible, [`Allocator`] is not the global allocator, `body` fails, or
/// memory is left in use.
pub fn simulate<R>(config: Config, body: impl FnOnce(&mut Machine) -> Result<R>) -> Result<R> {
    config.check()?;
    ensure!(!state::is_present(), "simulations do not nest");
    let arenas = if config.shared_heap { 1 } else { config.cores };
    let mut state = State::new(config, Heap::take(arenas)?);
    let installed = state::install(&mut state, || {
        let probe: Box<u8> = std::hint::black_box(Box::new(0));
        heap::contains((&raw const *probe).addr())
    });
    ensure!(
        installed,
        "the model's `Allocator` is not the global allocator"
    );
    let result = state::install(&mut state, || body(&mut Machine(std::marker::PhantomData)))
        // The error lies in the heap, which the next simulation needs empty.
        .map_err(|error| anyhow::anyhow!("{error:#}"))?;
    let leaked = heap::live_blocks();
    ensure!(
        leaked == 0,
        "{leaked} blocks of memory outlived the simulation"
    );
    Ok(result)
}

fn borrow<R>(work: impl FnOnce(&mut State) -> R) -> R {
    state::with(work).expect("a `Machine` exists only inside a simulation")
}

impl Machine {
    /// Calls `body` on every core, with the core's number. Only what
    /// lies in the heap is shared in the model, so `body` should own or point to what it accesses.
    ///
    /// # Errors
    /// If the cores that have not finished are all asleep, or there is no memory for their stacks.
    pub fn run(&mut self, rounds: Rounds, body: impl Fn(usize) + 'static) -> Result<Report> {
        // The count lies outside the heap, where an audit does not see the cores change it.
        let body: Box<dyn Fn(usize)> = Box::new(body);
        let body: Rc<dyn Fn(usize)> = borrow(|_| Rc::new(body));
        // A failed run leaks its cores: unwinding them would run their destructors on no core.
        let mut cores = ManuallyDrop::new(
            borrow(|state| -> std::io::Result<Vec<Coroutine<(), (), ()>>> {
                let spawn = |core| spawn(core, rounds, Rc::clone(&body));
                (0..state.config.cores).map(spawn).collect()
            })
            .context("cannot make a stack for a virtual core")?,
        );
        borrow(State::begin_run);
        let next = |state: &mut State| {
            state.running = state.ready.pop().map(|turn| turn.0.1);
            state.running
        };
        while let Some(core) = borrow(next) {
            cores[core].resume(());
        }
        let asleep = cores.iter().filter(|core| !core.done()).count();
        ensure!(
            asleep == 0,
            "{asleep} cores are asleep, and none is left to wake them"
        );
        drop(ManuallyDrop::into_inner(cores));
        Ok(borrow(State::end_run))
    }
}

fn spawn(
    core: usize,
    rounds: Rounds,
    body: Rc<dyn Fn(usize)>,
) -> std::io::Result<Coroutine<(), (), ()>> {
    let begin_round = move |state: &mut State, done| {
        let more = match rounds {
            Rounds::Each(rounds) => done < rounds,
            Rounds::Total(rounds) => state.counts.rounds < rounds,
        };
        state.counts.rounds += u64::from(more);
        more
    };
    let work = move |yielder: &Yielder<(), ()>, ()| {
        borrow(|state| state.cores[core].yielder = Some(yielder));
        let mut done = 0;
        while borrow(|state| begin_round(state, done)) {
            body(core);
            pause(0);
            done += 1;
        }
        borrow(|state| state.cores[core].yielder = None);
    };
    Ok(Coroutine::with_stack(DefaultStack::new(STACK)?, work))
}
