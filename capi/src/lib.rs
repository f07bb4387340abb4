//! The C interface of grainlock. `include/grainlock.h` is generated from this crate.
//!
//! Every exported function has one safety contract, which the header states and `SAFETY:`
//! comments cite:
//!
//! - **P1.** A pointer is null, or valid for its type and stated length throughout the call.
//! - **P2.** A handle came from this library and has not been freed.
//! - **P3.** Only one thread at a time uses a transaction.
//!
//! Single pointers are taken as `Option<&T>` and `Option<Box<T>>`, which have the ABI of a
//! nullable pointer, so most functions need no `unsafe` of their own.

// Items have the names that C sees, and the contract above stands for every function.
#![allow(non_camel_case_types, clippy::missing_safety_doc)]

mod abi;
mod control;
mod inspect;
mod key;
mod lock;
mod manager;
mod mode;
mod pending;
mod snapshot;
mod status;
mod transaction;
mod version;
