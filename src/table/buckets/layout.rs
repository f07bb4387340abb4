//! How links, buckets and places are laid out in memory.

use crate::sync::Ordering::SeqCst;
use crate::sync::{ADDRESS_BITS, AtomicU64, SMALL};

pub(super) const LINKS: usize = if SMALL { 2 } else { 7 };
/// Levels whose blocks have eight buckets, which saves cache misses. Deeper ones have four, which
/// saves memory.
const WIDE_LEVELS: u32 = if SMALL { 0 } else { 3 };
pub(super) const ADDRESS: u64 = (1 << ADDRESS_BITS) - 8;
/// One more user of a block, in the bits of `Bucket::next` above the address.
pub(super) const USER: u64 = 1 << ADDRESS_BITS;
/// Levels that are chosen by the table's hash. Deeper ones use the strong hash.
pub(super) const CHEAP_LEVELS: u32 = 6;
pub(super) const ROUTE_LEVELS: u32 = 19;

/// A link is `tag << 48 | address | 1`, or even when empty: its `Place` in the root, 0 in a block.
#[inline]
pub(super) fn is_taken(link: u64) -> bool {
    link & 1 != 0
}

/// The bits that every link to a slot with this hash has, apart from the address.
#[inline]
pub(super) fn tag(hash: u64) -> u64 {
    hash >> ADDRESS_BITS << ADDRESS_BITS | 1
}

#[repr(align(64))]
pub(super) struct Bucket {
    pub links: [AtomicU64; LINKS],
    /// 0, or `users << 48 | block | 1`. The users are links taken or reserved, and blocks below it.
    /// Whoever takes that number to zero clears the word and retires the block.
    pub next: AtomicU64,
}

impl Bucket {
    #[inline]
    pub(super) fn has_tag(&self, hash: u64) -> bool {
        self.links
            .iter()
            .any(|link| link.load(SeqCst) & !ADDRESS == tag(hash))
    }

    pub(super) fn new(empty: impl Fn(usize) -> u64) -> Bucket {
        Bucket {
            links: std::array::from_fn(|position| AtomicU64::new(empty(position))),
            next: AtomicU64::new(0),
        }
    }
}

/// # Safety
/// `next` was read from a bucket at `level` under a guard that is still held, or the caller is a user of the
/// block or of one below it.
pub(super) unsafe fn block<'a>(next: u64, level: u32) -> &'a [Bucket] {
    // SAFETY: a block is retired only after its last user has cleared the pointer to it.
    unsafe { &*block_at(next, level) }
}

/// The block that a bucket at `level` points to.
pub(super) fn block_at(next: u64, level: u32) -> *mut [Bucket] {
    std::ptr::slice_from_raw_parts_mut(
        std::ptr::with_exposed_provenance_mut((next & ADDRESS) as usize),
        fanout(level),
    )
}

pub(super) fn fanout(level: u32) -> usize {
    if level < WIDE_LEVELS { 8 } else { 4 }
}

/// The bits of a route that the levels before `level` use.
pub(super) const fn route_bits(level: u32) -> u32 {
    2 * level
        + if level < WIDE_LEVELS {
            level
        } else {
            WIDE_LEVELS
        }
}

/// Where a slot is linked: `rest << 22 | root << 6 | position << 3 | in a block << 1`. `rest` is
/// the route to the block, or the version of a root link, which wraps after 2^42 uses of that link.
#[derive(Clone, Copy)]
pub(super) struct Place(pub u64);

impl Place {
    pub(super) const ROOTS: usize = 1 << 16;
    pub(super) const REST: u32 = 22;

    pub(super) fn new(root: usize, position: usize, route: Option<u64>) -> Place {
        Place(
            route.map_or(0, |route| route << Place::REST | 2)
                | (root as u64) << 6
                | (position as u64) << 3,
        )
    }

    #[inline]
    pub(super) fn root(self) -> usize {
        (self.0 >> 6) as usize % Place::ROOTS
    }

    #[inline]
    pub(super) fn position(self) -> usize {
        (self.0 >> 3) as usize % 8
    }

    #[inline]
    pub(super) fn route(self) -> Option<u64> {
        (self.0 & 2 != 0).then_some(self.0 >> Place::REST)
    }

    #[inline]
    pub(super) fn next_version(self) -> Place {
        Place(self.0.wrapping_add(1 << Place::REST))
    }
}

/// The bucket that a route takes in the block at `level`.
pub(super) fn turn(route: u64, level: u32) -> usize {
    (route >> route_bits(level % ROUTE_LEVELS)) as usize & (fanout(level) - 1)
}
