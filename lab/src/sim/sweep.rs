//! Runs many simulations side by side.

use std::fmt::Debug;
use std::io::IsTerminal;
use std::sync::atomic::{AtomicUsize, Ordering};

use anyhow::{Context, Result};
use core_affinity::CoreId;
use parking_lot::Mutex;

use crate::tell;

/// Simulates every point, one per core at a time, and returns the results in the order of the
/// points. Progress goes to standard error under `title`.
///
/// Each worker is pinned where the platform allows it. A manager pools its caches by core, and a
/// cache keeps covers and budget, so a simulation that changed cores would not repeat exactly.
///
/// # Errors
///
/// The first point's that failed. No further point is begun after a failure.
pub fn sweep<P: Debug + Sync, R: Send>(
    title: &str,
    points: &[P],
    simulate: impl Fn(&P) -> Result<R> + Sync,
) -> Result<Vec<R>> {
    let mut cores = core_affinity::get_core_ids().unwrap_or_default();
    cores.truncate(std::thread::available_parallelism().map_or(1, usize::from));
    // Relaxed throughout: the counter only deals out indices.
    let next = AtomicUsize::new(0);
    let done = Mutex::new(Vec::new());
    let work = |core: Option<CoreId>| {
        core.map(core_affinity::set_for_current);
        loop {
            let index = next.fetch_add(1, Ordering::Relaxed);
            let Some(point) = points.get(index) else {
                return;
            };
            let result = simulate(point).with_context(|| format!("{point:?}"));
            if result.is_err() {
                next.store(points.len(), Ordering::Relaxed);
            }
            let done: &mut Vec<(usize, Result<R>)> = &mut done.lock();
            done.push((index, result));
            show_progress(title, done.len(), points.len());
        }
    };
    std::thread::scope(|scope| {
        for worker in 0..cores.len().max(1) {
            let core = cores.get(worker).copied();
            scope.spawn(move || work(core));
        }
    });
    let mut done = done.into_inner();
    done.sort_by_key(|&(index, _)| index);
    done.into_iter().map(|(_, result)| result).collect()
}

/// Rewrites one line on a terminal; elsewhere prints a line for each tenth.
fn show_progress(title: &str, done: usize, total: usize) {
    if std::io::stderr().is_terminal() {
        let end = if done == total { "\n" } else { "" };
        tell!("\r{title}: {done} of {total} runs{end}");
    } else if done * 10 / total > (done - 1) * 10 / total {
        tell!("{title}: {done} of {total} runs\n");
    }
}
