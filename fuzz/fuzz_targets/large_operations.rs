//! Sequences of operations at the sizes of `tests/capacity/thresholds.rs`, on fresh and worn
//! managers under both granularities. The input chooses the settings, and then for each episode its
//! threshold, how far to pass it and its random moves.
//!
//! `cargo +nightly fuzz run large_operations -- -max_len=44 -len_control=0`

#![no_main]

// The seeded tests use more of these than this does.
#[allow(dead_code)]
#[path = "../../tests/capacity"]
mod capacity {
    pub mod crossings;
    pub mod gauge;
    pub mod host;
    pub mod scripts;
    pub mod thresholds;
}

use capacity::{crossings, gauge, host, scripts, thresholds};
use crossings::{Crossings, aims};
use gauge::Family;
use scripts::{Case, Episode, Plan};

libfuzzer_sys::fuzz_target!(
    // The fuzzer's hook would abort at the first panic, before the script is shrunk.
    init: std::panic::set_hook(Box::new(|_| {})),
    |bytes: &[u8]| explore(bytes)
);

fn explore(bytes: &[u8]) {
    let Some((&[family, low, high, wear], episodes)) = bytes.split_first_chunk() else {
        return;
    };
    let family = match family % 8 {
        0 => Family::Colliding,
        1..4 => Family::Metered,
        _ => Family::Plain,
    };
    let mut plan = Plan::from_seed(family, u16::from_le_bytes([low, high]).into());
    let mut choices = aims(Family::Plain);
    if family != Family::Plain {
        // Collisions and surveys make each lock cost more.
        choices.retain(|&(_, value)| value <= 1024);
        choices.extend(aims(family));
    }
    let episode = |&[choice, scale, a, b, c]: &[u8; 5]| Episode {
        aim: (choices.get(usize::from(choice % 64)))
            .map(|&(gauge, value)| (gauge, value + value.min(512) * usize::from(scale % 8) / 4)),
        seed: u32::from_le_bytes([a, b, c, 0]).into(),
    };
    plan.episodes = episodes.as_chunks().0.iter().map(episode).collect();
    plan.wear = 8 * usize::from(wear);
    if let Err(failure) = Case::explore(&plan, &mut Crossings::default()) {
        eprintln!("{}", failure.report());
        std::process::abort();
    }
}
