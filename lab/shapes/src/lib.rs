//! Shapes of transaction, and the means to play them on a lock manager.
//!
//! A [`Shape`] comes from the list [`NAMED`] or from the generator [`mixture`]. A [`Script`] spells
//! out one thread's requests, and a [`Player`] makes them of the [`Manager`] on a [`Stage`].
//!
//! `grainlock-lab bench` times this, and `.ci/instructions` counts it. The crate is apart from the
//! lab so that the count is quick to rebuild.

mod calls;
mod key;
mod mixture;
mod named;
mod ours;
mod play;
mod script;
mod shape;
mod steady;

pub use calls::{CALLS, Call};
pub use key::{Key, Keys, WithKey};
pub use mixture::mixture;
pub use named::{NAMED, Named, Workload};
pub use ours::Ours;
pub use play::{Manager, Player, Stage};
pub use script::{Access, Batch, Request, Row, Script};
pub use shape::{Pages, Shape};
pub use steady::steady_state;
