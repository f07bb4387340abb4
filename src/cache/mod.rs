//! Caches: what each transaction holds, kept in memory that is private to one core.
//!
//! To follow a lock, read `lock.rs`. No file imports one that comes later in this table.
//!
//! | Files | Job |
//! |---|---|
//! | `entry`, `log`, `scope` | one lock, the list of them, and what a lock means below it |
//! | `budget`, `ledger/` | the cache's `Credit`; the `Ledger`, which keeps that, savepoints and a split's copies in step with the log |
//! | `site`, `shared`, `thrift` | the manager's side, what others may read, and when memory goes back |
//! | `holder`, `reveal` | a `Holder` is a ledger and its hold on the table. Nothing that it does can be refused. |
//! | `ancestors`, `covers`, `changes` | where ancestors are, when to cover, and what is to be weakened |
//! | `requester`, `raise`, `admit` | a `Requester` adds the terms of an attempt, why it stopped, and its wait |
//! | `lock` | a `Locker` adds the ancestors and the covers |
//! | `lookup`, `escalate`, `holdings`, `inherit`, `run` | operations that have no state of their own |
//! | `held` | [`Held`] adds the changes, and is a whole cache |
//! | `owner`, `first`, `registry` | who may enter a cache, the first attempt of one who has, and how caches are found |
//!
//! `Requester`, `Locker` and `Held` each contain the one before and dereference to it, so that one
//! register leads to all that a lock needs. A function takes the least of them that will do.
//!
//! Rules, which `SAFETY` comments cite as C1 to C4:
//!
//! 1. A cache has one [`Owner`], used by one transaction at a time. Other threads read its log
//!    freely, and change anything only as visitors, under its latch.
//! 2. Each entry in the log keeps its slot (counted, or in a cell) or owns it (a note).
//! 3. A cache is entered only with the [`Site`] of the manager that made it, which never moves.
//! 4. What is read from the table through an [`Inside`](owner::Inside) is not used after that is
//!    dropped. A call that drops it is given references only to the table's atomics.

/// Gives a layer the methods of the one that it contains.
macro_rules! extends {
    ($outer:ident, $field:ident: $inner:ident) => {
        impl<'a> std::ops::Deref for $outer<'a> {
            type Target = $inner<'a>;

            #[inline(always)]
            fn deref(&self) -> &$inner<'a> {
                &self.$field
            }
        }

        impl std::ops::DerefMut for $outer<'_> {
            #[inline(always)]
            fn deref_mut(&mut self) -> &mut Self::Target {
                &mut self.$field
            }
        }
    };
}

mod admit;
mod ancestors;
mod budget;
mod changes;
mod covers;
mod entry;
pub(crate) mod escalate;
mod first;
mod held;
mod holder;
pub(crate) mod holdings;
mod inherit;
mod ledger;
mod lock;
mod log;
pub(crate) mod lookup;
mod owner;
mod raise;
mod registry;
mod requester;
mod reveal;
pub(crate) mod run;
mod scope;
mod shared;
mod site;
mod thrift;

pub(crate) use budget::{Budget, Moratorium};
pub(crate) use changes::{Lowering, Stuck};
pub(crate) use held::{Goal, Held, Kind, Retreat, Start};
pub(crate) use holdings::{Holding, Which};
pub(crate) use inherit::Inherited;
pub(crate) use ledger::Mark;
pub(crate) use log::{Position, ROOT, Record};
pub(crate) use owner::{Cache, Owner, Visit};
pub(crate) use registry::Env;
pub(crate) use requester::{Blocked, Queueing, Resumed};
pub(crate) use shared::{Counter, alert};
pub(crate) use site::Site;
