//! The running machine: its clocks and its directory, and what an access does to them.

use std::cell::Cell;
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;
use std::panic::Location;

use corosensei::Yielder;

use super::audit::Audit;
use super::config::Config;
use super::heap::{self, Heap};
use super::line::{Cores, LINE, Line, Source, WORD};
use super::report::{Counts, Ledger, Report};

thread_local! {
    /// Null outside a simulation, and while the state is borrowed.
    static STATE: Cell<*mut State> = const { Cell::new(std::ptr::null_mut()) };
}

#[inline]
pub(super) fn is_present() -> bool {
    !STATE.get().is_null()
}

/// Puts a pointer back into [`STATE`].
struct Restore(*mut State);

impl Drop for Restore {
    #[inline]
    fn drop(&mut self) {
        STATE.set(self.0);
    }
}

/// Makes `state` this thread's machine while `body` runs.
pub(super) fn install<R>(state: &mut State, body: impl FnOnce() -> R) -> R {
    let _restore = Restore(STATE.replace(state));
    body()
}

/// Borrows this thread's machine, if it has one. What `work` allocates lies outside the machine.
#[inline]
pub(super) fn with<R>(work: impl FnOnce(&mut State) -> R) -> Option<R> {
    let borrowed = Restore(STATE.replace(std::ptr::null_mut()));
    // SAFETY: `install` keeps the state borrowed, and the pointer is out of reach until this returns.
    unsafe { borrowed.0.as_mut() }.map(work)
}

/// What a core does to memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Waits for the line.
    Load,
    /// Takes ownership in the background, as a store buffer does.
    Store,
    /// Waits for earlier stores and for ownership.
    Atomic,
    /// Takes ownership in the background, and uses no byte.
    Prefetch,
}

#[derive(Clone, Default)]
pub(super) struct Core {
    pub clock: u64,
    /// When its stores will all have their lines.
    stores_done: u64,
    /// Time spent on hits since other cores last had a turn.
    pub streak: u64,
    pub is_parked: bool,
    /// Set while its coroutine exists.
    pub yielder: Option<*const Yielder<(), ()>>,
    socket: Cores,
}

pub(super) struct State {
    pub config: Config,
    pub heap: Heap,
    pub rng: fastrand::Rng,
    pub cores: Vec<Core>,
    /// `None` between runs, when accesses are not modelled.
    pub running: Option<usize>,
    /// The cores that could run, by their clocks.
    pub ready: BinaryHeap<Reverse<(u64, usize)>>,
    pub counts: Counts,
    /// The time at which this run began.
    start: u64,
    lines: Vec<Option<Box<Line>>>,
    ledger: Ledger,
    audit: Audit,
}

impl State {
    pub fn new(config: Config, heap: Heap) -> Self {
        let mut cores = vec![Core::default(); config.cores];
        for (number, core) in cores.iter_mut().enumerate() {
            for other in 0..config.cores {
                core.socket
                    .set(other, config.socket(other) == config.socket(number));
            }
        }
        Self {
            config,
            heap,
            rng: fastrand::Rng::with_seed(config.seed),
            cores,
            running: None,
            ready: BinaryHeap::new(),
            counts: Counts::default(),
            start: 0,
            lines: Vec::new(),
            ledger: Ledger::default(),
            audit: Audit::default(),
        }
    }

    /// The running core. Setting up and tearing down count as core 0.
    pub fn core(&self) -> usize {
        self.running.unwrap_or(0)
    }

    /// Readies every core, in a random order, at a time when all earlier work is over.
    pub fn begin_run(&mut self) {
        let ends = self
            .cores
            .iter()
            .map(|core| core.clock.max(core.stores_done));
        self.start = ends.max().unwrap_or(0);
        self.counts = Counts::default();
        for (number, core) in self.cores.iter_mut().enumerate() {
            core.clock = self.start + self.rng.u64(0..=self.config.latencies.local);
            self.ready.push(Reverse((core.clock, number)));
        }
        for line in self.lines.iter_mut().flatten() {
            line.unjustified = Cores::default();
        }
        if self.config.audit {
            self.audit.changes(&self.heap);
        }
    }

    pub fn end_run(&mut self) -> Report {
        let total: u64 = self.cores.iter().map(|core| core.clock - self.start).sum();
        Report {
            counts: self.counts,
            elapsed: total / self.cores.len() as u64,
            lines: std::mem::take(&mut self.ledger).into_lines(),
        }
    }

    /// Charges the running core for what it has written since its last step, unseen by the shim.
    /// The transfers are blamed on `site`, the step that follows.
    pub fn audit(&mut self, site: &'static Location<'static>) {
        if self.config.audit {
            let before = self.counts.transfers;
            for address in self.audit.changes(&self.heap) {
                self.access(address..address + WORD, Access::Store, site);
            }
            self.counts.audited += self.counts.transfers - before;
        }
    }

    fn line(lines: &mut Vec<Option<Box<Line>>>, address: usize) -> &mut Line {
        let number = (address - heap::BASE) / LINE;
        if number >= lines.len() {
            lines.resize_with(number + 1, || None);
        }
        lines[number].get_or_insert_default()
    }

    /// Whether an access within one line needs no other cache. Memory outside the heap is a stack.
    pub fn hits(&mut self, address: usize, access: Access) -> bool {
        let core = self.core();
        !heap::contains(address)
            || Self::line(&mut self.lines, address).hits(core, access != Access::Load)
    }

    /// Waits for the running core's stores, and counts an atomic operation.
    pub fn fence(&mut self) {
        let number = self.core();
        let core = &mut self.cores[number];
        core.clock = core.clock.max(core.stores_done) + self.config.latencies.atomic;
        core.streak += self.config.latencies.atomic;
        self.counts.atomics += 1;
    }

    /// Performs an access within one line, and advances the running core's clock past it.
    pub fn access(
        &mut self,
        bytes: Range<usize>,
        access: Access,
        site: &'static Location<'static>,
    ) {
        let number = self.core();
        let arrival = match heap::contains(bytes.start) {
            true => self.obtain(bytes.clone(), access, site),
            false => 0,
        };
        let core = &mut self.cores[number];
        match access {
            Access::Load | Access::Atomic => core.clock = core.clock.max(arrival),
            Access::Store => core.stores_done = core.stores_done.max(arrival),
            Access::Prefetch => {}
        }
        if access == Access::Atomic {
            self.fence();
        } else {
            core.clock += self.config.latencies.hit;
            core.streak += self.config.latencies.hit;
        }
        if access != Access::Load && heap::contains(bytes.start) {
            // Nobody can see a write before it is made.
            let line = Self::line(&mut self.lines, bytes.start);
            line.free_at = line.free_at.max(self.cores[number].clock);
        }
    }

    /// Brings a line to the running core, and returns when it is there.
    fn obtain(
        &mut self,
        bytes: Range<usize>,
        access: Access,
        site: &'static Location<'static>,
    ) -> u64 {
        let number = self.core();
        let write = access != Access::Load;
        let core = &self.cores[number];
        let line = Self::line(&mut self.lines, bytes.start);
        let mut arrival = if line.receiver == number {
            line.free_at
        } else {
            0
        };
        if !line.hits(number, write) {
            let serialises = line.serialises(write);
            let source = line.fetch(number, write, core.socket);
            let latency = match source {
                Source::Memory | Source::Socket => self.config.latencies.local,
                Source::OtherSocket => self.config.latencies.remote,
            };
            // Up to a tenth either way, so that cores do not fall into step.
            let jittered = latency - latency / 10 + self.rng.u64(0..=latency / 10 * 2);
            arrival = core.clock.max(line.free_at) + jittered;
            if serialises {
                (line.receiver, line.free_at) = (number, arrival);
            }
            if source == Source::Memory {
                self.counts.cold_misses += 1;
            } else {
                self.counts.transfers += 1;
                self.counts.cross_socket += u64::from(source == Source::OtherSocket);
                // Until a use of the line shows otherwise.
                self.counts.false_sharing += 1;
                let structure = self.heap.structure(bytes.start);
                self.ledger
                    .add((bytes.start - heap::BASE) / LINE, structure, site);
            }
        }
        let words = bytes.start % LINE / WORD..(bytes.end - 1) % LINE / WORD + 1;
        if access != Access::Prefetch && line.use_words(number, write, words) {
            self.counts.false_sharing -= 1;
        }
        arrival
    }
}
