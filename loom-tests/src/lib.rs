//! What the loom models, the seeded scenarios and the other tests share.
//! `notes/verification.md` says what each checks.

mod model;
mod seeds;
mod source;
mod task;
mod world;

use std::cell::RefCell;
use std::collections::BTreeMap;

pub use grainlock_shimmed::*;
pub use model::{Data, Model, Race, elsewhere, race, race3};
pub use seeds::for_each_seed;
pub use source::function_of;
pub use task::{Task, block_on};
pub use world::{FIRST_CAPACITY, World, colliding, placed};

thread_local! {
    static PATHS: RefCell<BTreeMap<&'static str, bool>> = RefCell::default();
}

/// Requires that `reached` is true in at least one execution of the test.
pub fn sometimes(path: &'static str, reached: bool) {
    PATHS.with_borrow_mut(|paths| *paths.entry(path).or_default() |= reached);
}

/// Fails unless every path given to [`sometimes`] was reached.
pub fn assert_paths_reached() {
    let mut paths = PATHS.take();
    assert!(!paths.is_empty(), "the test names no path");
    paths.retain(|_, reached| !*reached);
    assert!(paths.is_empty(), "never reached: {:?}", paths.keys());
}

/// A number from the environment.
pub fn setting(name: &str) -> Option<usize> {
    let value = std::env::var(name).ok()?;
    let number = value.parse().ok();
    assert!(number.is_some(), "{name} must be a number, not {value:?}");
    number
}
