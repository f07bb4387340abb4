//! A word that counts the shares in some memory, whose last owner frees it.
//!
//! **Invariant: all that any owner did to the memory happens before the last one learns that it is last.**

use super::AtomicU64;
use super::Ordering::AcqRel;

/// Gives up some shares. Returns whether they were the last.
#[inline]
pub(crate) fn give_up(count: &AtomicU64, shares: u64) -> bool {
    // AcqRel pairs with the same step of every other owner.
    count.fetch_sub(shares, AcqRel) == shares
}
