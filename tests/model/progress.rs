//! Under adaptive escalation, some transaction always commits.

use grainlock::{Escalation, Granularity, Mode};

use super::generate::Choices;
use super::run::{Run, Trace, print};
use super::script::{Call, Reply, Step, TRANSACTIONS};

/// Each transaction needs more locks than the budget has, and is retried with its age until it
/// commits. They take turns at random.
fn run_to_completion(seed: u64, trace: &mut Trace) {
    let mut rng = fastrand::Rng::with_seed(seed);
    let bytes = super::bytes(seed);
    let mut choices = Choices(&bytes);
    let rules = choices.tight_rules(Escalation::Adaptive);
    let setup = choices.setup([Granularity::Fine, Granularity::Dynamic][seed as usize % 2]);
    let files = rng.u8(1..5);
    let writes = rng.u8(1..5);
    let plans = [(); TRANSACTIONS].map(|()| {
        [(); 10].map(|()| {
            let mode = if rng.u8(..4) < writes {
                Mode::X
            } else {
                Mode::S
            };
            (vec![0, rng.u8(..files), rng.u8(..12)], mode)
        })
    });
    let mut run = Run::new(rules, setup, true, trace);
    let ages: Vec<_> = (0..TRANSACTIONS).map(|who| run.driver.age(who)).collect();
    let mut done = [0; TRANSACTIONS];
    let mut running = Vec::from_iter(0..TRANSACTIONS);
    let mut since_commit = 0;
    while !running.is_empty() {
        let ready: Vec<_> = (running.iter().copied())
            .filter(|&who| !run.driver.is_pending(who) || run.driver.is_woken(who))
            .collect();
        let who = rng.choice(ready).expect("everyone waits");
        since_commit += 1;
        assert!(since_commit < 3000, "nobody commits");
        let call = match plans[who].get(done[who]) {
            None => Call::End,
            Some(_) if run.driver.is_pending(who) => Call::Poll,
            Some(lock) => Call::Lock {
                locks: vec![lock.clone()],
                batch: false,
                wait: true,
                short: false,
            },
        };
        match run.call(&Step::By(who, call.clone())) {
            _ if call == Call::End => {
                running.retain(|&other| other != who);
                since_commit = 0;
            }
            Reply::Ok => done[who] += 1,
            Reply::Waits => {}
            Reply::Deadlock(..) => {
                run.call(&Step::By(who, Call::End));
                run.driver.begin(who, ages[who]);
                done[who] = 0;
            }
            other => panic!("a request ended in {other:?}"),
        }
    }
    run.driver.finish();
}

#[test]
fn every_retried_transaction_commits_in_the_end() {
    for seed in super::seeds(20) {
        let mut trace = Trace::new();
        if let Err(message) = super::run::guarded(|| run_to_completion(seed, &mut trace)) {
            trace.truncate(200);
            panic!("seed {seed}:\n{}FAILED: {message}", print(&trace));
        }
    }
}
