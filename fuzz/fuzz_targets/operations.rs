//! Sequences of operations against the sequential model of `tests/model`, under both granularities.
//!
//! `cargo +nightly fuzz run operations -- -max_len=600 -len_control=0`

#![no_main]

// The seeded tests use more of the model than this does.
#[allow(dead_code)]
#[path = "../../tests/model"]
mod model {
    pub mod cycles;
    pub mod driver;
    pub mod generate;
    pub mod holdings;
    pub mod oracle;
    pub mod run;
    pub mod script;
    pub mod spec;
}

use model::generate::{Choices, feature};
use model::run::Case;
use model::script::Rules;

libfuzzer_sys::fuzz_target!(
    // The fuzzer's hook would abort at the first panic, before the script is shrunk.
    init: std::panic::set_hook(Box::new(|_| {})),
    |bytes: &[u8]| explore(Choices(bytes))
);

fn explore(mut choices: Choices<'_>) {
    let rules = if choices.below(3) == 0 {
        let escalation = choices.escalation();
        choices.tight_rules(escalation)
    } else {
        Rules {
            victim: choices.victim(),
            deadlock: choices.deadlock(),
            ..Rules::default()
        }
    };
    if let Err(case) = Case::explore(rules, feature::ALL, choices) {
        eprintln!("{}", case.shrink());
        std::process::abort();
    }
}
