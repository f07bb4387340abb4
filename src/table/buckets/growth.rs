//! Growing and shrinking a shard.
//!
//! **Invariant: a block stays linked while it has a user.** The count of users is in the very word
//! that points to the block, so the last user unlinks it with the CAS that counts it out, and
//! nobody can join afterwards.

use super::layout::{ADDRESS, Bucket, Place, USER, block, block_at, fanout, is_taken, turn};
use super::{Buckets, Walk};
use crate::sync::Ordering::{Relaxed, Release, SeqCst};
use crate::sync::{Guard, label, packable, store_contended};
use crate::table::{Local, Name, SlotId};

impl Buckets {
    /// Finds an empty link other than the home, growing the chain if there is none, and becomes a
    /// user of its block. Returns the walk there, the link's position and its value.
    pub(super) fn reserve<'g>(
        &'g self,
        local: &mut Local,
        name: Name<'_>,
        hash: u64,
        guard: &'g Guard<'_>,
    ) -> Option<(Walk<'g>, usize, u64)> {
        let (root, home) = self.home(hash);
        let mut walk = self.walk(hash);
        let vacancy = loop {
            // Relaxed: the linking CAS decides.
            let vacancy = (walk
                .bucket
                .links
                .iter()
                .map(|link| link.load(Relaxed))
                .enumerate())
            .find(|&(at, link)| !is_taken(link) && (walk.level > 0 || at != home));
            if vacancy.is_some() || !self.descend(&mut walk, name, guard) {
                break vacancy;
            }
        };
        if let Some((next, address)) = walk.above {
            let join = |seen: u64| (seen & ADDRESS == address).then(|| seen.checked_add(USER))?;
            next.fetch_update(SeqCst, SeqCst, join).ok()?;
        }
        if let Some((position, empty)) = vacancy {
            return Some((walk, position, empty));
        }
        // The new block takes over this thread's use of the block above, and has it as its user.
        let grown = Box::into_raw(
            (0..fanout(walk.level))
                .map(|_| Bucket::new(|_| 0))
                .collect(),
        );
        let next = packable(grown.cast::<Bucket>()) + USER + 1;
        label(
            next & ADDRESS,
            grown.len() * size_of::<Bucket>(),
            "overflow bucket",
        );
        if walk
            .bucket
            .next
            .compare_exchange(0, next, SeqCst, Relaxed)
            .is_err()
        {
            // SAFETY: the block was never shared.
            drop(unsafe { Box::from_raw(grown) });
            self.leave(local, &self.roots[root], walk.route, 0, &|_, level| {
                level == walk.level
            });
            return None;
        }
        // SAFETY: this thread is the block's user.
        self.enter(&mut walk, name, unsafe { &*grown }, next);
        Some((walk, 0, 0))
    }

    #[cold]
    pub(super) fn unlink_from_block(
        &self,
        local: &mut Local,
        place: Place,
        route: u64,
        slot: SlotId,
    ) {
        self.leave(
            local,
            &self.roots[place.root()],
            route,
            0,
            &|bucket, level| {
                let link = &bucket.links[place.position()];
                // Relaxed: nobody else writes this link while it is taken. Release as in `remove`.
                let here = level > 0 && link.load(Relaxed) & ADDRESS == slot.0;
                if here {
                    store_contended(link, 0, Release);
                }
                here
            },
        );
    }

    /// Follows a route to the bucket where `arrived` says so, and stops using its block. Returns
    /// whether the caller must stop using the block that `bucket` is in.
    pub(super) fn leave(
        &self,
        local: &mut Local,
        bucket: &Bucket,
        route: u64,
        level: u32,
        arrived: &dyn Fn(&Bucket, u32) -> bool,
    ) -> bool {
        if arrived(bucket, level) {
            return true;
        }
        // SAFETY: this thread uses a block further down the route, which uses all those above it.
        let below: &Bucket = unsafe { &block(bucket.next.load(SeqCst), level)[turn(route, level)] };
        if !self.leave(local, below, route, level + 1, arrived) {
            return false;
        }
        let quit = |seen| Some(if seen / USER == 1 { 0 } else { seen - USER });
        let (Ok(seen) | Err(seen)) = bucket.next.fetch_update(SeqCst, SeqCst, quit);
        if seen / USER == 1 {
            local.discard(
                &self.reclaimer,
                Box::new(Unlinked(seen, level)),
                fanout(level) * size_of::<Bucket>(),
            );
        }
        seen / USER == 1
    }
}

/// A block, as `block_at` names it, that readers may still be in. The reclaimer drops it.
struct Unlinked(u64, u32);

impl Drop for Unlinked {
    fn drop(&mut self) {
        // SAFETY: `reserve` boxed the block, its last user made this, and its readers are gone.
        drop(unsafe { Box::from_raw(block_at(self.0, self.1)) });
    }
}
