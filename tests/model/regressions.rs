//! Shrunk scripts that once showed a fault. The oracle judges them as it does the random ones.

use grainlock::{AbortCause, DeadlockPolicy, Escalation, Mode, Victim};

use super::driver::Setup;
use super::run::{Case, Run};
use super::script::{Call, Reply, Rules, Step};

/// Reads a step as it prints, for the kinds that these scripts use.
fn step(text: &str) -> Step {
    let place = |word: &str| word.split('/').map(|key| key.parse().unwrap()).collect();
    let words: Vec<_> = text
        .split([' ', ','])
        .filter(|word| !word.is_empty())
        .collect();
    let call = match words[..] {
        ["split", old, new] => return Step::Split(place(old), place(new)),
        ["merge", keep, gone] => return Step::Merge(place(keep), place(gone)),
        [_, "savepoint"] => Call::Savepoint,
        [_, "rollback(0)"] => Call::Rollback(0),
        [_, "drop"] => Call::Drop,
        [_, "end"] => Call::End,
        [_, "releaseshort"] => Call::ReleaseShort,
        [_, "escalate", what] => Call::Escalate(place(what)),
        [_, "unlock-short", what] => Call::UnlockShort(place(what)),
        [_, "downgrade", mode, what] => Call::Downgrade(place(what), mode.parse().unwrap()),
        [_, verb, ref locks @ ..] => Call::Lock {
            locks: (locks.chunks(2))
                .map(|lock| (place(lock[1]), lock[0].parse::<Mode>().unwrap()))
                .collect(),
            batch: verb.ends_with("-all"),
            wait: verb.starts_with("lock"),
            short: verb.ends_with("-short"),
        },
        _ => panic!("not a step: {text}"),
    };
    let step = Step::By(words[0][1..].parse().unwrap(), call);
    assert_eq!(step.to_string(), text.trim());
    step
}

fn check(rules: Rules, script: &str) {
    Case::check(rules, script.split(';').map(step).collect());
}

fn with(deadlock: DeadlockPolicy, budget: Option<usize>) -> Rules {
    Rules {
        deadlock,
        budget,
        escalation: budget.map_or(Escalation::None, |_| Escalation::Adaptive),
        ..Rules::default()
    }
}

#[test]
fn a_refused_split_or_merge_leaves_waiters_in_place() {
    let rules = Rules::default();
    check(
        rules,
        "T3 lock N/S 0/1; T2 lock U/X 0/0; T3 lock N/S 0/0; split 0/1 0/0",
    );
    check(
        rules,
        "T0 lock N/X 0/0; T1 lock X 0/0; T0 lock SIX 0/0; merge 0/2 0/0",
    );
    // The wait began from an implied lock, which the copy leaves a note or publishes.
    for gap in ["N/S", "N/X"] {
        check(
            rules,
            &format!(
                "T0 lock S 0; T0 lock S/S 0/0; T0 lock {gap} 0/1; T1 lock S 0/0; T1 lock S 0/1; \
                 T0 lock X 0/0; merge 0/0 0/1; T1 end"
            ),
        );
    }
}

#[test]
fn a_merge_treats_a_waiter_at_an_ancestor_alike_under_both_granularities() {
    let budgeted = Rules {
        budget: Some(8),
        ..Rules::default()
    };
    for rules in [Rules::default(), budgeted] {
        check(
            rules,
            "T1 lock X 0; T3 lock X 0/0; T4 lock N/S 0/0; merge 0/3 0/0",
        );
    }
}

#[test]
fn a_split_copies_a_short_gap_lock_that_a_later_long_one_hides() {
    check(
        Rules::default(),
        "T2 lock-short N/S 0/0; T2 savepoint; T2 lock IS/S 0/0; split 0/0 0/1; T2 rollback(0)",
    );
}

#[test]
fn a_downgrade_keeps_an_escalation_from_before_a_savepoint() {
    check(
        Rules::default(),
        "T0 lock IS 0/0; T0 escalate 0/0; T0 savepoint; T0 lock X/S 0/0; T0 downgrade SIX 0/0; \
         T0 rollback(0)",
    );
}

#[test]
fn a_wound_fails_a_request_on_a_hot_resource_and_one_that_adds_nothing() {
    let rules = with(DeadlockPolicy::WoundWait, None);
    check(
        rules,
        "T1 lock S 0/0/4; T0 lock X 0/2/2; T1 escalate 0; T0 try IS 0/0",
    );
    check(
        rules,
        "T1 lock S 1/1; T4 lock U 0/0/1; T4 lock S 1/2; T1 lock X 1/2; T4 lock IS 0/0",
    );
}

#[test]
fn budget_that_an_escalation_frees_is_handed_on() {
    check(
        with(DeadlockPolicy::WaitDie, Some(1)),
        "T2 lock IS/S 0; T3 lock SIX 0/1; T1 lock X 0; T2 end; T3 lock S/S 0/0",
    );
}

#[test]
fn budget_that_a_woken_request_does_not_use_is_handed_on() {
    check(
        with(DeadlockPolicy::Detect, Some(1)),
        "T1 try N/S 0/1/2; T2 lock N/X 0/0; T2 lock S 0/0/2; T0 lock IS/S 0/0; T1 end",
    );
    check(
        with(DeadlockPolicy::WaitDie, Some(4)),
        "T0 try S 0/0/1; T3 try S 0/1/1; T0 lock IX 0/1/1; T3 lock SIX 0/1/1; T1 try IS 0/0/1; \
         T1 lock X 0/0/0; T2 lock S 0/0/0; T3 lock X 0/1/0; T0 drop",
    );
}

#[test]
fn an_immortal_that_holds_nothing_does_not_prevent_relief() {
    let rules = Rules {
        note_limit: Some(2),
        ..with(DeadlockPolicy::WoundWait, Some(1))
    };
    check(
        rules,
        "T0 savepoint; T1 savepoint; T0 lock U 0/0; T2 lock S 0/0/0; T1 lock-short N/X 0/0; \
         T0 rollback(0); T0 lock S 0/0/2/0; T1 lock-all S/S 0, X 0/0/0/0; T0 rollback(0)",
    );
}

#[test]
fn dropped_notes_give_one_error_under_both_granularities() {
    let rules = Rules {
        note_limit: Some(0),
        ..with(DeadlockPolicy::Detect, Some(3))
    };
    check(
        rules,
        "T0 lock-short S 0/1; T1 try U 0/0; T0 lock IS 0/0/1; T1 lock IX 0/0/0; T0 downgrade N 0/0",
    );
}

#[test]
fn a_rollback_after_unlock_short_strands_no_short_lock() {
    for long in ["U 0/0/0", "X 0/0/1"] {
        let script = format!(
            "T3 lock-short IX 0/0/1; T3 savepoint; T3 lock {long}; T3 unlock-short 0/0; \
             T3 rollback(0)"
        );
        check(Rules::default(), &script);
    }
}

#[test]
fn a_merge_treats_a_waiter_for_budget_alike_under_both_granularities() {
    check(
        with(DeadlockPolicy::Detect, Some(1)),
        "T3 lock-short S 0/0/1/0; T4 lock-all S 0/0, U 0/0/2, IX/S 0; T0 lock IS 0/0/0; \
         merge 0/0/1 0/0/0",
    );
}

#[test]
fn a_split_of_nothing_treats_a_waiter_for_budget_alike_whatever_was_noted() {
    check(
        with(DeadlockPolicy::WoundWait, Some(1)),
        "T4 lock S 0/0/1; T4 end; T3 lock S 0; T2 lock IS/S 0/1; T1 lock-short S 0/1; \
         T3 lock IS/X 0/0; T3 end; split 0/0/1 0/0/2",
    );
}

#[test]
fn an_update_lock_that_needs_a_short_part_is_short_beside_a_long_gap() {
    check(
        Rules::default(),
        "T3 lock N/X 0/2; T3 lock-short IX 0/2; T3 try S 0/2; T3 downgrade U 0/2; T3 releaseshort",
    );
}

#[test]
fn an_upgrade_that_overtakes_an_older_waiter_is_wounded() {
    let rules = Rules {
        deadlock: DeadlockPolicy::WoundWait,
        ..Rules::default()
    };
    let script = "T1 lock IS 0/1; T4 lock N/X 0/1; T2 lock S 0/1; T0 lock N/S 0/1; T1 lock IX 0/1; \
                  T4 try S 0/1; T4 lock S 0/2";
    check(rules, script);
    // The model also lets such a wound come later, so it does not demand this one.
    let mut trace = Vec::new();
    let mut run = Run::new(rules, Setup::default(), false, &mut trace);
    script.split(';').for_each(|text| run.step(&step(text)));
    drop(run);
    let wounded = Reply::Deadlock(AbortCause::Wounded, Vec::new());
    assert_eq!(trace.last(), Some(&(step("T4 lock S 0/2"), Some(wounded))));
}

#[test]
fn a_cover_in_the_way_of_the_immortal_lets_nobody_else_escalate_first() {
    let rules = Rules {
        victim: Victim::LowestPriority,
        ..with(DeadlockPolicy::Detect, Some(1))
    };
    check(
        rules,
        "T3 try S/S 1/1/0; T0 lock X/S 1/1/0/1; T1 lock-short S/S 1/1/0; T3 lock-short SIX 1/1/0; \
         T1 lock U 1/1/0; T2 lock-short S 0; T0 end; T0 lock IS/X 0/0/0; T1 end; T1 lock IX/S 1/1; \
         T2 end; T3 lock N/S 0/0/0/1",
    );
}
