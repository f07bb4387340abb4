//! Running a scenario once for each seed.

use std::cell::Cell;
use std::io::Write;
use std::sync::Once;

use crate::{assert_paths_reached, setting};

thread_local!(static SEED: Cell<Option<u64>> = const { Cell::new(None) });

/// Runs so many seeds unless the environment asks for others. Fewer need not reach every path.
pub fn for_each_seed(quick: usize, mut body: impl FnMut(u64)) {
    exit_on_panic();
    let first = setting("GRAINLOCK_FIRST_SEED").unwrap_or(0) as u64;
    let seeds = setting("GRAINLOCK_SEEDS").unwrap_or(quick);
    for seed in (first..).take(seeds) {
        SEED.set(Some(seed));
        body(seed);
    }
    SEED.set(None);
    if seeds >= quick {
        assert_paths_reached();
    }
}

/// A panic within a seed names it and ends the process. Unwinding could wait for a suspended thread, or
/// abort, and captured output would be lost.
fn exit_on_panic() {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let earlier = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            let Some(seed) = SEED.get() else {
                return earlier(panic);
            };
            let thread = std::thread::current();
            let test = thread.name().unwrap_or_default();
            let _ = writeln!(
                std::io::stderr(),
                "{test}, GRAINLOCK_FIRST_SEED={seed}: {panic}"
            );
            earlier(panic);
            std::process::exit(101);
        }));
    });
}
