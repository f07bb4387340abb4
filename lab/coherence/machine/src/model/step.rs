//! The steps that code on a virtual core takes. Outside a run they do nothing.
//!
//! The core with the earliest clock runs. It gives way before each miss, after each round, when it
//! waits, and after a short streak of hits, so that misses happen in the order of virtual time.

use std::cmp::Reverse;
use std::panic::Location;

use super::config::{Config, NANOSECOND};
use super::line::LINE;
use super::state::{self, Access, State};

/// How long a core may go on hitting before the others have a turn.
const STREAK: u64 = 25 * NANOSECOND;

/// Borrows the machine if a core is running.
fn on_core<R>(work: impl FnOnce(&mut State, usize) -> R) -> Option<R> {
    state::with(|state| state.running.map(|core| work(state, core)))?
}

/// Leaves the running core's coroutine if `leave` says so.
#[track_caller]
fn switch(leave: impl FnOnce(&mut State, usize) -> bool) {
    let site = Location::caller();
    let yielder = on_core(|state, core| {
        state.audit(site);
        leave(state, core).then_some(state.cores[core].yielder)?
    })
    .flatten();
    if let Some(yielder) = yielder {
        // SAFETY: the running core's coroutine is this one, and its yielder lives as long as it does.
        unsafe { (*yielder).suspend(()) };
    }
}

/// Queues the core if another is earlier, and says so.
fn give_way(state: &mut State, core: usize) -> bool {
    state.cores[core].streak = 0;
    let turn = (state.cores[core].clock, core);
    let behind = state.ready.peek().is_some_and(|first| first.0 < turn);
    if behind {
        state.ready.push(Reverse(turn));
    }
    behind
}

/// Reports an access that the caller is about to make.
#[track_caller]
pub fn touch(address: usize, bytes: usize, access: Access) {
    let site = Location::caller();
    let mut start = address;
    let end = address + bytes;
    while start < end {
        let stop = end.min((start + 1).next_multiple_of(LINE));
        switch(|state, core| {
            (state.cores[core].streak > STREAK || !state.hits(start, access))
                && give_way(state, core)
        });
        on_core(|state, _| state.access(start..stop, access, site));
        start = stop;
    }
}

/// Spends some picoseconds, and lets earlier cores run.
#[track_caller]
pub fn pause(time: u64) {
    switch(|state, core| {
        state.cores[core].clock += time;
        give_way(state, core)
    });
}

pub(crate) fn full_fence() {
    on_core(|state, _| state.fence());
}

/// Sleeps until [`wake`] names this core.
pub(crate) fn sleep() {
    switch(|state, core| {
        state.cores[core].is_parked = true;
        true
    });
}

/// Readies a sleeping core after `delay` picoseconds.
pub(crate) fn wake(sleeper: usize, delay: u64) {
    on_core(|state, core| {
        if std::mem::take(&mut state.cores[sleeper].is_parked) {
            let clock = state.cores[sleeper].clock.max(state.cores[core].clock) + delay;
            state.cores[sleeper].clock = clock;
            state.ready.push(Reverse((clock, sleeper)));
        }
    });
}

pub(crate) fn config() -> Config {
    state::with(|state| state.config).unwrap_or(Config::new(1, 1))
}

/// The running core and its clock.
pub(crate) fn here() -> (usize, u64) {
    on_core(|state, core| (core, state.cores[core].clock)).unwrap_or_default()
}

pub(crate) fn name(address: usize, bytes: usize, structure: &'static str) {
    state::with(|state| state.heap.label(address..address + bytes, structure));
}
