//! The cost of a call follows the call, not the transaction: `N` calls in a transaction that grows
//! with `N` take steps and bytes in proportion to `N`.
//!
//! A step is an atomic access or a latch, so a search of plain memory that allocates nothing is not
//! seen. `GRAINLOCK_CASE` picks the cases whose names contain it, and `GRAINLOCK_SIZE` sets `N`.

// A phase whose call cannot fail is still one expression.
#![allow(clippy::unit_arg)]

mod cases;
mod meter;
mod scene;

use std::collections::BTreeMap;
use std::panic::catch_unwind;

use grainlock_loom_tests::*;
use meter::Cost;
use scene::{Around, Case, Costs, Layout, play};

const N: usize = 40;
/// The most by which a cost may grow from `N` to `10 * N`. Linear is 10 and quadratic 100; a vector
/// that has just doubled makes it 20.
const MOST: i64 = 25;

/// How many calls of a phase may be the ones that pay for a doubling or a compaction.
const UNLUCKY: usize = 4;

/// A name, a reading of each call, and the least that a round is taken to cost.
type Measure = (&'static str, fn(&Cost) -> &[i64], i64);

const MEASURES: [Measure; 3] = [
    ("steps", |cost| &cost.steps, 32),
    ("bytes allocated", |cost| &cost.allocated, 128),
    ("peak bytes", |cost| std::slice::from_ref(&cost.peak), 128),
];

/// The factor by which a phase grows, with the figures at both sizes.
///
/// Amortised work is paid for in whichever phase it falls due, which differs between the sizes. So
/// the dearest calls are left out of the close comparison, and the comparison that has them all
/// takes the smaller phase to cost at least a quarter of its run.
fn growth(small: &Costs, large: &Costs, phase: &str, measure: Measure, n: u64) -> [i64; 3] {
    let (_, read, least) = measure;
    let sum_without = |cost, dearest| {
        let mut calls = read(cost).to_vec();
        calls.sort_unstable();
        calls.iter().rev().skip(dearest).sum::<i64>()
    };
    let compare = |dearest, floor: i64| {
        let from = sum_without(&small[phase], dearest);
        let to = sum_without(&large[phase], dearest);
        [to / from.max(floor).max(least * n as i64), from, to]
    };
    let run = small.values().flat_map(read).sum::<i64>();
    compare(UNLUCKY, 0).max(compare(0, run / 4))
}

/// A line for each phase and measure that grows too fast, with its worst figures and where it does.
fn faults(case: Case, granularity: Granularity) -> Vec<String> {
    use Around::*;
    let n = setting("GRAINLOCK_SIZE").unwrap_or(N) as u64;
    let mut found = BTreeMap::<_, Vec<_>>::new();
    for layout in [Layout::Table, Layout::Pages] {
        for around in [Alone, Savepoint, Savepoints, Splits] {
            let [small, large] = [n, 10 * n].map(|n| play(case, granularity, layout, around, n));
            for &phase in large.keys() {
                for measure in MEASURES {
                    let figures = growth(&small, &large, phase, measure, n);
                    if figures[0] >= MOST {
                        let places = found.entry((phase, measure.0)).or_default();
                        places.push((figures, format!("{layout:?}/{around:?}")));
                    }
                }
            }
        }
    }
    let mut lines = Vec::new();
    for ((phase, measure), places) in found {
        let (figures, places): (Vec<_>, Vec<_>) = places.into_iter().unzip();
        let [growth, from, to] = figures.into_iter().max().unwrap();
        let places = if places.len() == 8 {
            "all".into()
        } else {
            places.join(" ")
        };
        lines.push(format!(
            "{phase}: {measure} x{growth} ({from} to {to}) in {places}"
        ));
    }
    lines
}

fn assert_linear(granularity: Granularity) {
    let wanted = std::env::var("GRAINLOCK_CASE").unwrap_or_default();
    let mut cases = cases::CASES.to_vec();
    cases.retain(|(name, _)| name.contains(&wanted));
    assert!(!cases.is_empty(), "no case is named {wanted:?}");
    let mut report = String::new();
    for (name, case) in cases {
        let faults = catch_unwind(|| faults(case, granularity));
        for fault in faults.unwrap_or_else(|_| vec!["panicked".into()]) {
            report += &format!("\n{name} / {fault}");
        }
    }
    assert!(report.is_empty(), "faster than linear:{report}");
}

#[test]
#[ignore = "slow"]
fn costs_are_linear_under_fine() {
    assert_linear(Granularity::Fine);
}

#[test]
#[ignore = "slow"]
fn costs_are_linear_under_dynamic() {
    assert_linear(Granularity::Dynamic);
}

/// One step or a few bytes for each earlier round are enough, and each measure sees its own kind.
#[test]
fn quadratic_costs_are_noticed() {
    let case: Case = (
        |_| LockManager::builder(),
        |s| {
            s.around = Around::Alone;
            let word = checker::AtomicU64::new(0);
            let load = || word.load(std::sync::atomic::Ordering::Relaxed);
            let list = |i| std::hint::black_box(vec![0u64; i as usize]);
            let mut kept = Vec::new();
            s.each("copy", |_, i| Ok(drop(list(i))));
            s.each("keep", |_, i| Ok(kept.push(list(i))));
            s.each("linear", |_, _| Ok(kept.push(list(load() + 50))));
            s.each("sweep", |_, i| Ok(assert!((0..i).all(|_| load() == 0))));
        },
    );
    let faults = faults(case, Granularity::Fine);
    let kinds: Vec<_> = faults
        .iter()
        .flat_map(|line| line.split(" x").next())
        .collect();
    let expected = [
        "copy: bytes allocated",
        "keep: bytes allocated",
        "keep: peak bytes",
        "sweep: steps",
    ];
    assert_eq!(kinds, expected);
}
