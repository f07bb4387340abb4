//! The single-threaded tests, which the native and the shimmed build share.

use std::ops::Range;

use grainlock::LockManager;

use crate::crossings::{Crossings, aims, is_long_run};
use crate::gauge::{Family, Gauge};
use crate::host::Stay;
use crate::marathons;
use crate::scripts::{Case, Plan, tour_length};

fn seeds(family: Family) -> Range<u64> {
    let Ok(range) = std::env::var("GRAINLOCK_CAPACITY_SEEDS") else {
        let tours = if is_long_run() { 20 } else { 1 };
        return 0..tours * tour_length(family);
    };
    (range.split_once(".."))
        .and_then(|(start, end)| Some(start.parse().ok()?..end.parse().ok()?))
        .expect("GRAINLOCK_CAPACITY_SEEDS must look like 0..100")
}

fn explore(family: Family) {
    let mut crossings = Crossings::default();
    for seed in seeds(family) {
        let plan = Plan::from_seed(family, seed);
        crossings.read(Gauge::Budget, plan.rules.budget.unwrap_or(0));
        if let Err(failure) = Case::explore(&plan, &mut crossings) {
            let again = format!("GRAINLOCK_CAPACITY_SEEDS={seed}..{}", seed + 1);
            panic!("{family:?} seed {seed} ({again}): {}", failure.report());
        }
    }
    if seeds(family).count() as u64 >= tour_length(family) {
        crossings.assert_complete(family);
    }
}

#[test]
fn plain_scripts() {
    explore(Family::Plain);
}

#[test]
fn scripts_with_colliding_keys() {
    explore(Family::Colliding);
}

#[test]
fn scripts_under_budgets_policies_and_note_limits() {
    explore(Family::Metered);
}

#[test]
fn marathons() {
    let mut crossings = Crossings::default();
    for (gauge, value) in aims(Family::Marathon) {
        let _stay = Stay::here();
        marathons::run(&LockManager::new(), gauge, value, &mut crossings);
    }
    crossings.assert_complete(Family::Marathon);
}
