//! The single-threaded tests, which the native and the shimmed build share.

use std::ops::Range;

use grainlock::LockManager;

use crate::crossings::{Crossings, LONG_TOURS, aims, is_long_run};
use crate::gauge::{Family, Gauge};
use crate::host::{SMALL, Stay};
use crate::marathons;
use crate::scripts::{Case, Plan, Watchdog, tour_length};

fn seeds(family: Family) -> Range<u64> {
    let Ok(range) = std::env::var("GRAINLOCK_CAPACITY_SEEDS") else {
        // The shimmed build's scripts are shorter.
        let quick = if SMALL && family == Family::Plain {
            3
        } else {
            1
        };
        let tours = if is_long_run() {
            LONG_TOURS * quick
        } else {
            quick
        };
        return 0..tours * tour_length(family);
    };
    (range.split_once(".."))
        .and_then(|(start, end)| Some(start.parse().ok()?..end.parse().ok()?))
        .expect("GRAINLOCK_CAPACITY_SEEDS must look like 0..100")
}

fn explore(family: Family) {
    let mut crossings = Crossings::default();
    for seed in seeds(family) {
        let _watchdog = Watchdog::over(format!("{family:?} seed {seed}"));
        let plan = Plan::from_seed(family, seed);
        crossings.read(Gauge::Budget, plan.rules.budget.unwrap_or(0));
        if let Err(failure) = Case::explore(&plan, &mut crossings) {
            let again = format!("GRAINLOCK_CAPACITY_SEEDS={seed}..{}", seed + 1);
            println!("{family:?} seed {seed} has failed; {again} repeats it");
            panic!("{family:?} seed {seed}: {}", failure.report());
        }
    }
    let tours = if is_long_run() { LONG_TOURS } else { 1 };
    if seeds(family).count() as u64 >= tours * tour_length(family) {
        crossings.assert_complete(family);
    }
}

#[test]
#[ignore = "slow"]
fn plain_scripts() {
    explore(Family::Plain);
}

#[test]
fn scripts_with_colliding_keys() {
    explore(Family::Colliding);
}

#[test]
#[ignore = "slow"]
fn scripts_under_budgets_policies_and_note_limits() {
    explore(Family::Metered);
}

#[test]
fn marathons() {
    let mut crossings = Crossings::default();
    for (gauge, value) in aims(Family::Marathon) {
        let _watchdog = Watchdog::over(format!("{gauge:?} past {value}"));
        let _stay = Stay::here();
        marathons::run(&LockManager::new(), gauge, value, &mut crossings);
    }
    crossings.assert_complete(Family::Marathon);
}
