//! Resizing: moving the links, never the slots, to a larger or smaller array.
//!
//! A *group* is the buckets of both arrays whose numbers are equal modulo the smaller length. To
//! move one, a thread freezes each word of its old buckets, copies the links, and marks it moved.
//! Whoever meets a frozen word does all that itself, so nobody waits, and then moves a few more.
//!
//! **Invariant: a name is in the old array until its group is marked moved, and in the new one
//! afterwards.** Nobody uses a new bucket before the mark. A frozen link cannot be taken back, so
//! until the mark its slot keeps its name, and every mover works out the same copy. Each word is
//! copied by a CAS from zero, which no word is twice, so a mover that is late changes nothing.

use std::ops::Range;

use smallvec::SmallVec;

use super::Buckets;
use super::layout::{Array, Bucket, LINKS, Link, Progress, home};
use super::spill::{Replaced, Spill, Spilled};
use crate::sync::Ordering::{Acquire, Relaxed, SeqCst};
use crate::sync::{AtomicU64, SMALL, Sight, fence, prefetch_write};
use crate::table::local::Local;

/// The old buckets that one helper moves, besides those that it needs itself.
const CHUNK: usize = if SMALL { 1 } else { 64 };
/// The old buckets that a tick moves, of an array that has been kept through a lull in vain.
const TICK: u64 = 16 * CHUNK as u64;
/// From this order on, a bucket's number and a link have the whole hash between them, which saves a miss.
const KNOWS_HASH: u32 = 16;

impl<'g> Array<'g> {
    pub(super) fn next(self, sight: Sight<'g>) -> Option<Array<'g>> {
        // SeqCst pairs with the CAS in `Buckets::step`, which comes before any freezing.
        let packed = self.successor().load(SeqCst);
        // SAFETY: it is retired after `self`.
        (packed != 0).then(|| unsafe { Array::unpack(packed, sight) })
    }
}

impl Buckets {
    /// Hears that slots were made or given up, and resizes for work in proportion to their number.
    pub(in crate::table) fn restock(&self, local: &mut Local, change: i64, sight: Sight<'_>) {
        self.sizing.count(change);
        // A growing table is finished by those who use it, but a shrinking one may have no users.
        let buckets = (change.unsigned_abs()).saturating_mul(if change < 0 { 4 } else { 1 });
        self.advance(local, buckets, sight);
    }

    /// Hears that a cache has run some dozens of transactions.
    pub(in crate::table) fn tick(&self, local: &mut Local, sight: Sight<'_>) {
        if self.sizing.tick(self.current(sight).order()) {
            self.advance(local, TICK, sight);
        }
    }

    /// Brings the table to the size that suits its slots.
    pub(in crate::table) fn fit(&self, local: &mut Local, sight: Sight<'_>) {
        while self.step(local, false, sight) {}
    }

    /// Moves about so many buckets, if any are to be moved.
    fn advance(&self, local: &mut Local, mut buckets: u64, sight: Sight<'_>) {
        while buckets > 0 && self.step(local, true, sight) {
            buckets = buckets.saturating_sub(CHUNK as u64);
        }
    }

    /// Moves one chunk, of a resizing that it begins if need be. Returns false if there is none.
    fn step(&self, local: &mut Local, is_patient: bool, sight: Sight<'_>) -> bool {
        let array = self.current(sight);
        if array.next(sight).is_none() {
            let order = self.sizing.next_order(array.order(), is_patient);
            if order == array.order() {
                return false;
            }
            let new = Array::allocate(order);
            // SeqCst pairs with the load in `Array::next`, through which a loser reads the winner's.
            if array
                .successor()
                .compare_exchange(0, new, SeqCst, Relaxed)
                .is_err()
            {
                // SAFETY: it was never shared.
                drop(unsafe { Array::unpack(new, sight).into_block() });
            }
        }
        self.help(local, array, sight);
        true
    }

    /// The array that has a hash's names, after moving its group if that was begun.
    #[cold]
    pub(super) fn settled<'g>(&self, local: &mut Local, hash: u32, sight: Sight<'g>) -> Array<'g> {
        let mut array = self.current(sight);
        while array.bucket(hash as usize).is_freezing() {
            array = self.forward(local, array, hash, sight);
        }
        array
    }

    /// Moves the group of a frozen bucket, and returns the array that it went to.
    #[cold]
    pub(super) fn forward<'g>(
        &self,
        local: &mut Local,
        old: Array<'g>,
        hash: u32,
        sight: Sight<'g>,
    ) -> Array<'g> {
        let new = old.next(sight).expect("a frozen array has a successor");
        self.move_group(local, old, new, hash as usize);
        self.help(local, old, sight);
        new
    }

    /// The current array, once it has no successor.
    pub(super) fn finish_resizing<'g>(&self, local: &mut Local, sight: Sight<'g>) -> Array<'g> {
        loop {
            match self.current(sight) {
                array if array.next(sight).is_some() => self.help(local, array, sight),
                array => return array,
            }
        }
    }

    /// Moves a chunk, and replaces the array if that was the last. Each chunk is handed to one helper, so
    /// that helpers do not meet. Once none is left they go over all of them again, since one who has a
    /// chunk may be suspended.
    fn help<'g>(&self, local: &mut Local, old: Array<'g>, sight: Sight<'g>) {
        let new = old.next(sight).expect("the resizing has begun");
        let groups = old.len().min(new.len()) as u64;
        let chunk = (CHUNK as u64 * groups / old.len() as u64).clamp(1, groups);
        let numbers = |start: u64| start as usize..(start + chunk) as usize;
        let Progress {
            handed,
            moved,
            checked,
        } = old.progress();
        // Relaxed: it only keeps helpers apart.
        let own = handed.fetch_add(chunk, Relaxed);
        // SeqCst, in both branches, pairs with the other helpers': every mark comes before the replacement.
        let reached = if own < groups {
            prefetch(old, new, numbers(own));
            numbers(own).for_each(|group| self.move_group(local, old, new, group));
            moved.fetch_add(chunk, SeqCst) + chunk
        } else {
            // Relaxed: the update follows in any case.
            let start = checked.load(Relaxed);
            if start < groups {
                numbers(start).for_each(|group| self.move_group(local, old, new, group));
            }
            checked.fetch_max(groups.min(start + chunk), SeqCst);
            start + chunk
        };
        if reached >= groups
            && self
                .current
                .compare_exchange(old.packed(), new.packed(), SeqCst, Relaxed)
                .is_ok()
        {
            // SAFETY: this thread replaced it.
            local.discard_block(unsafe { old.into_block() });
        }
    }

    /// Moves the group of the buckets with this number, unless it has been moved.
    fn move_group<'g>(&self, local: &mut Local, old: Array<'g>, new: Array<'g>, number: usize) {
        let groups = old.len().min(new.len());
        let group = number & (groups - 1);
        let mark = &old.bucket(group).spill;
        // SeqCst pairs with the update that sets the mark, for the copies.
        let is_moved = || mark.load(SeqCst) & Link::MOVED != 0;
        if is_moved() {
            return;
        }
        // Each link, and the number of its new bucket.
        let mut links = SmallVec::<[(Link, usize); 16]>::new();
        let mut spills = SmallVec::<[Link; 4]>::new();
        let mut number = group;
        while number < old.len() {
            let bucket = old.bucket(number);
            let mut gather = |link: Link| {
                links.push((link, destination(link, number, old, new)));
                false
            };
            // Which words are taken cannot be predicted, so that is not asked between the CASes.
            let frozen = bucket.links.each_ref().map(freeze);
            let last = freeze(&bucket.spill);
            let mut taken = (0..LINKS).fold(0u32, |bits, at| {
                bits | u32::from(frozen[at].is_taken()) << at
            });
            while let Some(&link) = frozen.get(taken.trailing_zeros() as usize) {
                taken &= taken - 1;
                gather(link);
            }
            // SAFETY: the group was not moved when this glance had begun.
            if let Some(spill) = unsafe { Spill::at(last) } {
                spill.visit(&mut gather);
                spills.push(last);
            }
            number += groups;
        }
        let mut rest = &mut links[..];
        while let Some(&(_, number)) = rest.first() {
            // Those for one bucket come to the front, in an order that all movers agree on.
            let mut count = 0;
            for at in 0..rest.len() {
                let is_here = rest[at].1 == number;
                rest.swap(count, at);
                count += usize::from(is_here);
            }
            let (here, others) = rest.split_at_mut(count);
            if !self.fill(new.bucket(number), here, &is_moved) {
                return;
            }
            rest = others;
        }
        if mark.fetch_or(Link::MOVED, SeqCst) & Link::MOVED == 0 {
            // SAFETY: this thread set the mark, after which no reader goes to these spills.
            let replaced = |spill| unsafe { Replaced::new(spill) };
            for spill in spills.into_iter().filter_map(replaced) {
                local.discard(Box::new(spill), Spill::BYTES);
            }
        }
    }

    /// Copies links into a new bucket. Returns false if the group turns out to have been moved.
    #[inline(always)]
    fn fill(&self, bucket: &Bucket, links: &[(Link, usize)], is_moved: &impl Fn() -> bool) -> bool {
        let mut placed = [Link(0); LINKS];
        let mut free = (1u32 << LINKS) - 1;
        let mut spilled = Vec::new();
        for &(link, _) in links {
            let home = free & 1 << home(link.high_hash());
            let at = if home == 0 { free } else { home }.trailing_zeros();
            match placed.get_mut(at as usize) {
                Some(place) => {
                    *place = link;
                    free ^= 1 << at;
                }
                None => {
                    // SAFETY: the link was current in this glance (S3).
                    let route = self
                        .hashing
                        .strong(unsafe { link.slot().get() }.name(&mut Vec::new()));
                    spilled.push(Spilled {
                        route,
                        link: link.shared(),
                    });
                }
            }
        }
        // Pairs with the fence in `Owned::rename`: if a slot that was read has been reused, the mark shows.
        fence(Acquire);
        if is_moved() {
            return false;
        }
        let mut used = !free % (1 << LINKS);
        // SeqCst, here and for the spill, pairs with the loads of whoever uses the bucket. Relaxed: a
        // mover that fails has seen the copy, and so has anyone who sees its mark.
        while let Some(link) = placed.get(used.trailing_zeros() as usize) {
            let word = &bucket.links[used.trailing_zeros() as usize];
            _ = word.compare_exchange(0, link.0, SeqCst, Relaxed);
            used &= used - 1;
        }
        if !spilled.is_empty() {
            let spill = Spill::of(spilled).into_word();
            if bucket
                .spill
                .compare_exchange(0, spill.0, SeqCst, Relaxed)
                .is_err()
            {
                // SAFETY: it was never shared.
                drop(unsafe { Replaced::new(spill) });
            }
        }
        true
    }
}

/// Starts fetching the buckets of some groups, and the slots that `destination` will read. Each CAS
/// would otherwise wait for its own miss.
fn prefetch(old: Array<'_>, new: Array<'_>, groups: Range<usize>) {
    for array in [old, new] {
        for first in (0..array.len()).step_by(old.len().min(new.len())) {
            (groups.clone()).for_each(|group| prefetch_write(array.bucket(first + group)));
        }
    }
    if !SMALL && old.order() < new.order().min(KNOWS_HASH) {
        for word in groups.flat_map(|group| &old.bucket(group).links) {
            // Relaxed: a hint. Without a branch, since that could not be predicted.
            let link = Link(word.load(Relaxed));
            let address = [std::ptr::from_ref(word).addr(), link.address() as usize];
            prefetch_write(std::ptr::without_provenance::<u8>(
                address[usize::from(link.is_taken())],
            ));
        }
    }
}

/// Freezes a word, and returns what it held.
#[inline(always)]
fn freeze(word: &AtomicU64) -> Link {
    // SeqCst pairs with the CASes of inserters and releasers, each of which comes before it or fails.
    let frozen = |seen| (seen & Link::FROZEN == 0).then_some(seen | Link::FROZEN);
    let (Ok(seen) | Err(seen)) = word.fetch_update(SeqCst, SeqCst, frozen);
    Link(seen & !Link::FROZEN)
}

/// The new bucket of a link from the old one with this number.
#[inline(always)]
fn destination(link: Link, number: usize, old: Array<'_>, new: Array<'_>) -> usize {
    let hash = match old.order() {
        order if order > new.order() => number,
        KNOWS_HASH.. => number | link.high_hash() as usize,
        // SAFETY: the link was current in this glance (S3).
        _ => unsafe { link.slot().get() }.origin().hash as usize,
    };
    hash & (new.len() - 1)
}
