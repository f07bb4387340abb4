//! Seeded random scripts on the real manager, judged by a sequential model.
//!
//! Each script runs under both granularities, with hashers, key types and reclamation back ends
//! chosen at random, and must give the same replies. A failure is shrunk and printed.
//! `GRAINLOCK_SEEDS=a..b` runs other or more seeds than the default.

#![allow(
    clippy::incompatible_msrv,
    reason = "only the library builds with the oldest Rust"
)]

mod cycles;
mod driver;
mod generate;
mod holdings;
mod oracle;
mod progress;
mod regressions;
mod run;
mod script;
mod spec;

use std::ops::Range;

use generate::{Choices, feature};
use grainlock::{AbortCause, DeadlockPolicy, Escalation};
use run::Case;
use script::{Reply, Rules};

fn seeds(default: u64) -> Range<u64> {
    let Ok(range) = std::env::var("GRAINLOCK_SEEDS") else {
        return 0..default;
    };
    (range.split_once(".."))
        .and_then(|(start, end)| Some(start.parse().ok()?..end.parse().ok()?))
        .expect("GRAINLOCK_SEEDS must look like 0..1000")
}

fn bytes(seed: u64) -> Vec<u8> {
    let mut bytes = vec![0; 900];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Runs the scripts, and checks that they were hard enough to bring out a `wanted` reply.
fn explore(allowed: u8, rules: impl Fn(&mut Choices<'_>) -> Rules, wanted: fn(&Reply) -> bool) {
    const SCRIPTS: u64 = 24;
    let mut seen = false;
    let mut failures = Vec::new();
    for seed in seeds(SCRIPTS) {
        let bytes = bytes(seed);
        let mut choices = Choices(&bytes);
        match Case::explore(rules(&mut choices), allowed, choices) {
            Ok(trace) => seen |= trace.iter().flat_map(|(_, reply)| reply).any(wanted),
            Err(case) => failures.push(format!("seed {seed}: {}", case.shrink())),
        }
        if failures.len() == 4 {
            break;
        }
    }
    assert!(failures.is_empty(), "shrunk:\n\n{}", failures.join("\n\n"));
    assert!(
        seen || seeds(SCRIPTS).count() < SCRIPTS as usize,
        "the scripts were too easy"
    );
}

fn detecting(choices: &mut Choices<'_>) -> Rules {
    Rules {
        victim: choices.victim(),
        ..Rules::default()
    }
}

fn preventing(deadlock: DeadlockPolicy) -> impl Fn(&mut Choices<'_>) -> Rules {
    move |_| Rules {
        deadlock,
        ..Rules::default()
    }
}

fn is_long_cycle(reply: &Reply) -> bool {
    matches!(reply, Reply::Deadlock(AbortCause::Cycle, cycle) if cycle.len() > 2)
}

#[test]
fn queues_and_victims() {
    explore(
        feature::GAPS | feature::BATCHES | feature::LAZY,
        detecting,
        is_long_cycle,
    );
}

#[test]
fn savepoints_weakening_and_escalation() {
    explore(!feature::SPLITS, detecting, |reply| {
        *reply == Reply::Refused
    });
}

#[test]
fn splits_and_merges() {
    explore(feature::ALL, detecting, |reply| *reply == Reply::Changed);
}

#[test]
fn wait_die() {
    explore(feature::ALL, preventing(DeadlockPolicy::WaitDie), |reply| {
        matches!(reply, Reply::Deadlock(AbortCause::Died, _))
    });
}

#[test]
fn wound_wait() {
    explore(
        feature::ALL,
        preventing(DeadlockPolicy::WoundWait),
        |reply| matches!(reply, Reply::Deadlock(AbortCause::Wounded, _)),
    );
}

#[test]
fn tiny_budgets_under_every_policy() {
    let rules = |choices: &mut Choices<'_>| {
        let escalation = choices.escalation();
        choices.tight_rules(escalation)
    };
    explore(feature::ALL, rules, |reply| *reply == Reply::Exhausted);
}

#[test]
fn tiny_budgets_under_adaptive_escalation() {
    let rules = |choices: &mut Choices<'_>| choices.tight_rules(Escalation::Adaptive);
    explore(feature::ALL, rules, |reply| {
        matches!(reply, Reply::Deadlock(AbortCause::Relief, _))
    });
}
