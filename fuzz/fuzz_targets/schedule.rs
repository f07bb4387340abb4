//! Any bytes as a schedule: they are refused with a line and a cause, or they run, and what replay
//! prints for them reads back as the same steps and outcomes.
//!
//! `mkdir -p fuzz/corpus/schedule && cargo +nightly fuzz run schedule fuzz/corpus/schedule lab/tests/schedules`

#![no_main]

// The source is included so that the rest of the lab need not be instrumented.
#[allow(dead_code)]
#[path = "../../lab/src/replay"]
mod replay {
    pub mod parse;
    pub mod player;
    pub mod schedule;
    pub mod text;

    pub fn steps(schedule: &schedule::Schedule) -> &[schedule::Step] {
        &schedule.steps
    }
}

use replay::schedule::Schedule;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| match Schedule::parse(bytes) {
    Ok(schedule) => round_trip(&schedule),
    Err(fault) => assert!(fault.line > 0 && !fault.cause.is_empty()),
});

fn round_trip(schedule: &Schedule) {
    let played: Vec<_> = schedule.play().map_while(Result::ok).collect();
    let lines = (played.iter()).map(|(step, outcome)| format!("{} => {outcome}\n", step.text));
    let again = Schedule::parse(lines.collect::<String>().as_bytes()).unwrap();
    assert_eq!(replay::steps(&again).len(), played.len());
    for (read, (step, outcome)) in replay::steps(&again).iter().zip(&played) {
        assert_eq!(read.text, step.text);
        assert_eq!(read.expected.as_ref(), Some(outcome));
    }
}
