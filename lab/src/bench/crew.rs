//! Starts the threads of a sample together, and tells them when to count.

use std::sync::RwLock;
use std::sync::atomic::{AtomicU8, Ordering};
use std::sync::mpsc::{self, Sender};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use crossbeam_utils::CachePadded;

use super::machine;

// The phase only says when to count. It publishes nothing, so all its accesses are relaxed.
const WARM_UP: u8 = 0;
const MEASURE: u8 = 1;
const STOP: u8 = 2;

/// When a sample ends.
#[derive(Clone, Copy, Debug)]
pub enum Length {
    /// After this time, which follows a warm-up a quarter as long.
    Time(Duration),
    /// After this many transactions on each thread, with no warm-up.
    Transactions(u64),
}

/// A thread's place at the start.
pub struct Start<'a> {
    preparing: Sender<()>,
    gate: &'a RwLock<()>,
    clock: Clock<'a>,
}

impl<'a> Start<'a> {
    /// Returns once every thread is ready.
    pub fn wait_for_all(self) -> Clock<'a> {
        drop(self.preparing);
        drop(self.gate.read());
        self.clock
    }
}

/// Tells a running thread how far the sample has come.
#[derive(Clone, Copy)]
pub struct Clock<'a> {
    phase: &'a AtomicU8,
    limit: u64,
}

impl Clock<'_> {
    #[inline]
    pub fn is_warming_up(self) -> bool {
        self.phase.load(Ordering::Relaxed) == WARM_UP
    }

    /// Whether a thread that has measured this many transactions should stop.
    #[inline]
    pub fn is_over(self, transactions: u64) -> bool {
        transactions >= self.limit || self.phase.load(Ordering::Relaxed) == STOP
    }
}

/// A new thread frees a few small blocks that its spawner allocated, and the allocator offers it those
/// first. They lie beside the other threads', so a worker that kept its state there would share a line.
fn take_handed_down_memory() -> Vec<Vec<u8>> {
    let sizes = (16..=512).step_by(16).flat_map(|bytes| [bytes; 8]);
    std::hint::black_box(sizes.map(Vec::with_capacity).collect())
}

/// Runs `work` on each of `threads` threads, pinned to `cpus` unless that is empty.
pub fn run<T: Send>(
    threads: usize,
    cpus: &[usize],
    length: Length,
    work: impl Fn(usize, Start<'_>) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    let phase = CachePadded::new(AtomicU8::new(WARM_UP));
    let clock = Clock {
        phase: &phase,
        limit: match length {
            Length::Time(_) => u64::MAX,
            Length::Transactions(count) => count,
        },
    };
    // Unlike a barrier, this pair cannot hang when a thread fails before it is ready: `ready`
    // disconnects once every thread has dropped its sender, and then the gate opens.
    let (preparing, ready) = mpsc::channel();
    let gate = RwLock::new(());
    thread::scope(|scope| {
        let closed = gate.write();
        let spawn = |thread| {
            let work = &work;
            let start = Start {
                preparing: preparing.clone(),
                gate: &gate,
                clock,
            };
            thread::Builder::new().spawn_scoped(scope, move || {
                if let Some(&cpu) = cpus.get(thread) {
                    machine::pin(cpu)?;
                }
                let _handed_down = take_handed_down_memory();
                work(thread, start)
            })
        };
        let workers: Vec<_> = (0..threads)
            .map(spawn)
            .collect::<Result<_, _>>()
            .inspect_err(|_| phase.store(STOP, Ordering::Relaxed))
            .with_context(|| format!("cannot start {threads} threads"))?;
        drop(preparing);
        let _ = ready.recv();
        match length {
            Length::Time(duration) => {
                drop(closed);
                thread::sleep(duration / 4);
                phase.store(MEASURE, Ordering::Relaxed);
                thread::sleep(duration);
                phase.store(STOP, Ordering::Relaxed);
            }
            Length::Transactions(_) => {
                phase.store(MEASURE, Ordering::Relaxed);
                drop(closed);
            }
        }
        (workers.into_iter())
            .map(|worker| worker.join().map_err(|_| anyhow!("a thread panicked"))?)
            .collect()
    })
}
