//! The lock-free map from names to slots.
//!
//! A bucket is one cache line: seven links and a pointer to an overflow block of buckets.
//! Each root bucket is a shard, a trie that grows and shrinks alone, and nothing ever moves.
//!
//! **Invariant: at most one live, committed slot has a given name.** A name hashes to one *home*
//! link of its root bucket, and is inserted in one of two ways.
//!
//! - *At home*, with one CAS. The inserter reads the home link empty, finds no live slot for the
//!   name in the chain, and swaps out the very value it read. An empty root link holds a version,
//!   so the link was empty all the while.
//! - *Displaced.* The inserter links a tentative slot elsewhere, then must see the home link taken
//!   and no other live slot for the name, and only then commits. Whoever meets a tentative slot
//!   for its own name kills it, and never waits for it.
//!
//! Two displaced inserters both link before they scan, so one sees the other. A displaced inserter
//! saw the home link taken either before a home inserter read it empty, and then the home
//! inserter's scan sees the displaced link, or after the home CAS, and then it sees that slot.
//! The argument needs one order of all those accesses, so each is `SeqCst`.

mod growth;
mod layout;
mod scan;

use layout::{
    ADDRESS, Bucket, CHEAP_LEVELS, LINKS, Place, ROUTE_LEVELS, block, is_taken, route_bits, tag,
    turn,
};
pub(crate) use scan::GROUP;

use super::local::Local;
use super::name::{Hashing, Name};
use super::slot::{Owned, Slot, SlotId};
use super::word::Word;
use crate::mode::Mode;
use crate::sync::Ordering::{Acquire, Relaxed, Release, SeqCst};
use crate::sync::{
    AtomicU64, Guard, Reclaimer, SMALL, fetched_for_writing, label, pause, prefetch_write,
    seq_cst_point, store_contended,
};

/// A walk down the chain of buckets in which a name can be linked.
#[derive(Clone, Copy)]
struct Walk<'a> {
    bucket: &'a Bucket,
    /// The `next` word that leads to the bucket's block, and the block's address.
    above: Option<(&'a AtomicU64, u64)>,
    level: u32,
    route: u64,
}

/// A live slot, and its word when its name was checked.
pub(super) type Found<'a> = (Slot<'a>, Word);

pub(super) struct Buckets {
    roots: Box<[Bucket]>,
    pub hashing: Hashing,
    pub reclaimer: Reclaimer,
}

impl Buckets {
    pub(super) fn new(cores: usize, hashing: Hashing, reclaimer: Reclaimer) -> Buckets {
        let count = if SMALL {
            2
        } else {
            (cores * 128).next_power_of_two().clamp(1024, Place::ROOTS)
        };
        let roots: Box<[_]> = (0..count)
            .map(|root| Bucket::new(|position| Place::new(root, position, None).0))
            .collect();
        label(
            roots.as_ptr().addr() as u64,
            size_of_val(&*roots),
            "root bucket",
        );
        Buckets {
            roots,
            hashing,
            reclaimer,
        }
    }

    /// The root bucket (hash bits 0–15) and home link (bits 16–31). Bits 32–46 begin the route.
    #[inline]
    fn home(&self, hash: u64) -> (usize, usize) {
        (
            hash as usize & (self.roots.len() - 1),
            ((hash >> 16) as u16 as usize * LINKS) >> 16,
        )
    }

    #[inline]
    pub(super) fn prefetch(&self, hash: u64) {
        prefetch_write(&self.roots[self.home(hash).0]);
    }

    /// False if the root bucket alone shows that no name with this hash is present. Needs no guard.
    #[inline]
    pub(super) fn may_contain(&self, hash: u64) -> bool {
        let bucket = &self.roots[self.home(hash).0];
        bucket.has_tag(hash) || bucket.next.load(SeqCst) != 0
    }

    /// Inserts at home if the root bucket alone shows that the name is absent, and with `LEAN`, a
    /// slot is spare. Needs no guard.
    #[inline(always)]
    pub(super) fn insert_at_home<const LEAN: bool>(
        &self,
        local: &mut Local,
        name: Name<'_>,
        hash: u64,
        mode: Mode,
    ) -> Option<SlotId> {
        let (root, home) = self.home(hash);
        let bucket = fetched_for_writing(self.roots.get(root)?);
        let empty = bucket.links[home].load(SeqCst);
        seq_cst_point();
        let crowded = is_taken(
            bucket
                .links
                .iter()
                .chain([&bucket.next])
                .fold(empty, |all, link| all | link.load(SeqCst)),
        );
        if crowded && (is_taken(empty) || self.may_contain(hash)) {
            return None;
        }
        let slot = if LEAN {
            local.take_spare(name)?
        } else {
            local.take(name)
        };
        self.link(
            local,
            slot,
            hash,
            (&bucket.links[home], empty, Place(empty)),
            |dead| dead.reborn(mode),
        )
        .map(|(slot, _)| slot)
    }

    /// Inserts anywhere, unless the name is present or its root bucket suggests so.
    #[inline(never)]
    pub(super) fn insert_unless_tagged(
        &self,
        local: &mut Local,
        name: Name<'_>,
        hash: u64,
        mode: Mode,
    ) -> Option<SlotId> {
        if self.roots[self.home(hash).0].has_tag(hash) {
            return None;
        }
        self.insert(local, name, hash, mode, &self.reclaimer.enter())
            .ok()
    }

    /// Brings a named slot to life and swaps it for the value `empty` in a link.
    #[inline(always)]
    fn link(
        &self,
        local: &mut Local,
        mut slot: Owned,
        hash: u64,
        (link, empty, place): (&AtomicU64, u64, Place),
        word: impl FnOnce(Word) -> Word,
    ) -> Option<(SlotId, Word)> {
        let word = word(slot.word());
        // Relaxed: `set` publishes it.
        slot.slot().place().store(place.0, Relaxed);
        slot.set(word);
        if link
            .compare_exchange(empty, tag(hash) | slot.slot().id().0, SeqCst, Relaxed)
            .is_ok()
        {
            return Some((slot.into_id(), word));
        }
        self.unfill(local, slot, word);
        None
    }

    #[cold]
    fn unfill(&self, local: &mut Local, mut slot: Owned, word: Word) {
        slot.set(word.killed());
        local.recycle(&self.reclaimer, slot);
    }

    fn walk(&self, hash: u64) -> Walk<'_> {
        let route = (hash >> 32) % (1 << route_bits(CHEAP_LEVELS));
        Walk {
            bucket: &self.roots[self.home(hash).0],
            above: None,
            level: 0,
            route,
        }
    }

    /// Steps into the overflow block, if there is one.
    fn descend<'g>(&self, walk: &mut Walk<'g>, name: Name<'_>, _guard: &'g Guard<'_>) -> bool {
        let next = walk.bucket.next.load(SeqCst);
        if next != 0 {
            // SAFETY: read under the guard.
            self.enter(walk, name, unsafe { block(next, walk.level) }, next);
        }
        next != 0
    }

    fn enter<'g>(&self, walk: &mut Walk<'g>, name: Name<'_>, block: &'g [Bucket], next: u64) {
        if walk.level == CHEAP_LEVELS {
            walk.route |= (self.hashing.strong(name) << route_bits(CHEAP_LEVELS))
                % (1 << route_bits(ROUTE_LEVELS));
        }
        walk.above = Some((&walk.bucket.next, next & ADDRESS));
        walk.bucket = &block[turn(walk.route, walk.level)];
        walk.level += 1;
    }

    /// Whether the slot that `link` held as `seen` is live, linked there, and has this name.
    fn examine<'g>(
        link: &AtomicU64,
        seen: u64,
        name: Name<'_>,
        _guard: &'g Guard<'_>,
    ) -> Option<Found<'g>> {
        // SAFETY: the address was read under the guard (S3).
        let slot = unsafe { SlotId(seen & ADDRESS).get() };
        loop {
            // Acquire pairs with the Release in `Owned::set`, for the name.
            let word = slot.load(Acquire);
            // The second look at the link rules out a later life that is filled but not yet linked.
            let matches = !word.is_dead() && slot.is(name) && link.load(SeqCst) == seen;
            // A mismatch is confirmed too: it may mean that the name's last holder has just left,
            // and the caller must then see what that holder did.
            let confirmed = slot.confirm();
            if !matches {
                return None;
            }
            if confirmed.same_generation(word) {
                return (!confirmed.is_dead()).then_some((slot, confirmed));
            }
        }
    }

    /// Finds the committed slot for a name, other than `own`. With `inserting`, kills tentative ones.
    fn search<'g>(
        &'g self,
        name: Name<'_>,
        hash: u64,
        inserting: bool,
        own: Option<SlotId>,
        guard: &'g Guard<'_>,
    ) -> Option<Found<'g>> {
        let mut walk = self.walk(hash);
        loop {
            for link in &walk.bucket.links {
                let seen = link.load(SeqCst);
                if seen & !ADDRESS != tag(hash) || own == Some(SlotId(seen & ADDRESS)) {
                    continue;
                }
                while let Some((slot, word)) = Buckets::examine(link, seen, name, guard) {
                    if !word.is_tentative() {
                        return Some((slot, word));
                    }
                    // A killed slot still belongs to its inserter, whose commit fails.
                    if !inserting || slot.swap(word, word.killed()).is_ok() {
                        break;
                    }
                }
            }
            if !self.descend(&mut walk, name, guard) {
                return None;
            }
        }
    }

    pub(super) fn find<'g>(
        &'g self,
        name: Name<'_>,
        hash: u64,
        guard: &'g Guard<'_>,
    ) -> Option<Found<'g>> {
        self.search(name, hash, false, None, guard)
    }

    /// Inserts a slot held in `mode`, or finds the one that is there.
    pub(super) fn insert<'g>(
        &'g self,
        local: &mut Local,
        name: Name<'_>,
        hash: u64,
        mode: Mode,
        guard: &'g Guard<'_>,
    ) -> Result<SlotId, Found<'g>> {
        let (root, home) = self.home(hash);
        let link = &self.roots[root].links[home];
        let mut round = 0;
        loop {
            let seen = link.load(SeqCst);
            seq_cst_point();
            if let Some(found) = self.search(name, hash, true, None, guard) {
                return Err(found);
            }
            let inserted = if is_taken(seen) {
                self.insert_displaced(local, name, hash, mode, guard)
            } else {
                let slot = local.take(name);
                self.link(local, slot, hash, (link, seen, Place(seen)), |dead| {
                    dead.reborn(mode)
                })
                .map(|(slot, _)| slot)
            };
            if let Some(slot) = inserted {
                return Ok(slot);
            }
            // Thins out a crowd of inserters, and parts two that keep killing each other's slots.
            pause(round);
            round = round.saturating_add(1);
        }
    }

    fn insert_displaced(
        &self,
        local: &mut Local,
        name: Name<'_>,
        hash: u64,
        mode: Mode,
        guard: &Guard<'_>,
    ) -> Option<SlotId> {
        let (root, home) = self.home(hash);
        let (walk, position, empty) = self.reserve(local, name, hash, guard)?;
        let place = if walk.level > 0 {
            Place::new(root, position, Some(walk.route))
        } else {
            Place(empty)
        };
        let tentative = |dead: Word| dead.reborn(mode).with_tentative(true);
        let slot = local.take(name);
        let Some((id, word)) = self.link(
            local,
            slot,
            hash,
            (&walk.bucket.links[position], empty, place),
            tentative,
        ) else {
            self.leave(local, &self.roots[root], walk.route, 0, &|_, level| {
                level == walk.level
            });
            return None;
        };
        seq_cst_point();
        // SAFETY: the inserter owns a tentative slot until it commits (S1).
        let slot = unsafe { id.get() };
        if is_taken(self.roots[root].links[home].load(SeqCst))
            && self.search(name, hash, true, Some(id), guard).is_none()
            && slot.swap(word, word.with_tentative(false)).is_ok()
        {
            return Some(id);
        }
        slot.update(Word::killed);
        // SAFETY: as above, and it is dead now.
        self.remove(local, unsafe { id.into_owned() }, word);
        None
    }

    /// Unlinks a slot whose word has died as `word`, and recycles it.
    #[inline(always)]
    pub(super) fn remove(&self, local: &mut Local, slot: Owned, word: Word) {
        // Relaxed: the word's CAS acquired it.
        let place = Place(slot.slot().place().load(Relaxed));
        if let Some(route) = place.route() {
            self.unlink_from_block(local, place, route, slot.slot().id());
        } else {
            // SAFETY: the place was made by `Place::new` for one of these links.
            let link = unsafe {
                self.roots
                    .get_unchecked(place.root())
                    .links
                    .get_unchecked(place.position())
            };
            // Nobody else writes a taken link. Release pairs with the loads of the next inserter,
            // which must see what the last holder did under the lock.
            store_contended(link, place.next_version().0, Release);
        }
        local.recycle_as(&self.reclaimer, slot, word);
    }
}
