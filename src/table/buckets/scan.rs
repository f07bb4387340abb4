//! Walks that change nothing: prefetching for large tables, and counting.

use super::Buckets;
use super::layout::{CHEAP_LEVELS, Place, block, is_taken, turn};
use crate::sync::Ordering::{Relaxed, SeqCst};
use crate::sync::prefetch_write;
use crate::table::Slot;

/// How many look-ups are prepared for together.
pub(crate) const GROUP: usize = 32;

impl Buckets {
    /// Brings the chains for a group of names into the processor's cache. Going level by level lets
    /// the misses overlap, where one operation after another would wait for each.
    fn warm(&self, routes: impl Iterator<Item = (usize, u64)>) {
        let _guard = self.reclaimer.enter();
        let mut walks = [None; GROUP];
        walks
            .iter_mut()
            .zip(routes)
            .for_each(|(walk, (root, route))| *walk = Some((&self.roots[root], route)));
        for level in 0..CHEAP_LEVELS {
            for walk in &mut walks {
                *walk = walk.and_then(|(bucket, route)| {
                    let next = bucket.next.load(SeqCst);
                    // SAFETY: read under the guard.
                    let below =
                        (next != 0).then(|| unsafe { &block(next, level)[turn(route, level)] })?;
                    prefetch_write(below);
                    Some((below, route))
                });
            }
        }
    }

    /// Prepares for inserting up to `GROUP` names with these hashes.
    pub(crate) fn warm_hashes(&self, hashes: impl Iterator<Item = u64>) {
        self.warm(hashes.map(|hash| (self.home(hash).0, self.walk(hash).route)));
    }

    /// Prepares for removing up to `GROUP` slots.
    pub(crate) fn warm_slots<'s>(&self, slots: impl Iterator<Item = Slot<'s>>) {
        // Relaxed: a hint.
        let places = slots.map(|slot| Place(slot.place().load(Relaxed)));
        self.warm(places.filter_map(|place| Some((place.root(), place.route()?))));
    }

    /// Counts the linked slots and the overflow blocks.
    pub(crate) fn census(&self) -> (usize, usize) {
        let mut slots = 0;
        let mut blocks = 0;
        for root in &self.roots {
            let _guard = self.reclaimer.enter();
            let mut pending = vec![(root, 0)];
            while let Some((bucket, level)) = pending.pop() {
                slots += bucket
                    .links
                    .iter()
                    .filter(|link| is_taken(link.load(SeqCst)))
                    .count();
                let next = bucket.next.load(SeqCst);
                if next != 0 {
                    blocks += 1;
                    // SAFETY: read under the guard.
                    pending.extend(
                        unsafe { block(next, level) }
                            .iter()
                            .map(|below| (below, level + 1)),
                    );
                }
            }
        }
        (slots, blocks)
    }
}
