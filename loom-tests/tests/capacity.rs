//! The scripts and marathons of `tests/capacity` on one thread of the shimmed build, where the
//! thresholds are small and every script crosses them many times.

extern crate grainlock_shimmed as grainlock;

#[path = "../../tests/capacity/crossings.rs"]
mod crossings;
#[path = "../../tests/capacity/gauge.rs"]
mod gauge;
#[path = "../../tests/capacity/marathons.rs"]
mod marathons;
#[path = "../../tests/capacity/scripts/mod.rs"]
mod scripts;
#[path = "../../tests/capacity/suite.rs"]
mod suite;
#[path = "../../tests/capacity/thresholds.rs"]
mod thresholds;

mod host {
    use checker::run::{self, Engine, Machine};

    pub const SMALL: bool = true;

    /// The checker takes a long trace for a livelock.
    pub fn between_steps() {
        run::forget();
    }

    /// One execution, on one core.
    pub struct Stay;

    impl Stay {
        pub fn here() -> Stay {
            run::begin(Engine::Stepper, Machine::default());
            Stay
        }
    }

    impl Drop for Stay {
        fn drop(&mut self) {
            run::end();
        }
    }
}
