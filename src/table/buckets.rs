//! The lock-free map from names to slots.
//!
//! A bucket is one cache line: seven links and a pointer to an overflow block of four buckets.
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

use super::local::Local;
use super::name::{Hashing, Name};
use super::slot::{Owned, Slot, SlotId};
use super::word::Word;
use crate::mode::Mode;
use crate::sync::Ordering::{Acquire, Relaxed, Release, SeqCst};
use crate::sync::{
    ADDRESS_BITS, AtomicU64, Guard, Reclaimer, SMALL, label, packable, pause, prefetch_write,
    seq_cst_point, store_contended,
};

const LINKS: usize = if SMALL { 2 } else { 7 };
const FANOUT: usize = 4;
const ADDRESS: u64 = (1 << ADDRESS_BITS) - 8;
/// One more user of a block, in the bits of `Bucket::next` above the address.
const USER: u64 = 1 << ADDRESS_BITS;
/// Levels that are chosen by the table's hash. Deeper ones use the strong hash.
const CHEAP_LEVELS: u32 = 6;
const ROUTE_LEVELS: u32 = 19;

/// A link is `tag << 48 | address | 1`, or even when empty: its `Place` in the root, 0 in a block.
#[inline]
fn is_taken(link: u64) -> bool {
    link & 1 != 0
}

/// The bits that every link to a slot with this hash has, apart from the address.
#[inline]
fn tag(hash: u64) -> u64 {
    hash >> ADDRESS_BITS << ADDRESS_BITS | 1
}

#[repr(align(64))]
struct Bucket {
    links: [AtomicU64; LINKS],
    /// 0, or `users << 48 | block | 1`. The users are links taken or reserved, and blocks below it.
    /// Whoever takes that number to zero clears the word and retires the block.
    next: AtomicU64,
}

struct Block([Bucket; FANOUT]);

impl Bucket {
    #[inline]
    fn has_tag(&self, hash: u64) -> bool {
        self.links
            .iter()
            .any(|link| link.load(SeqCst) & !ADDRESS == tag(hash))
    }

    fn new(empty: impl Fn(usize) -> u64) -> Bucket {
        Bucket {
            links: std::array::from_fn(|position| AtomicU64::new(empty(position))),
            next: AtomicU64::new(0),
        }
    }
}

/// # Safety
/// `next` was read from a bucket under a guard that is still held, or the caller is a user of the
/// block or of one below it.
unsafe fn block<'a>(next: u64) -> &'a Block {
    // SAFETY: a block is retired only after its last user has cleared the pointer to it.
    unsafe { &*std::ptr::with_exposed_provenance((next & ADDRESS) as usize) }
}

/// Where a slot is linked: `rest << 22 | root << 6 | position << 3 | in a block << 1`. `rest` is
/// the route to the block, or the version of a root link, which wraps after 2^42 uses of that link.
#[derive(Clone, Copy)]
struct Place(u64);

impl Place {
    const ROOTS: usize = 1 << 16;
    const REST: u32 = 22;

    fn new(root: usize, position: usize, route: Option<u64>) -> Place {
        Place(
            route.map_or(0, |route| route << Place::REST | 2)
                | (root as u64) << 6
                | (position as u64) << 3,
        )
    }

    #[inline]
    fn root(self) -> usize {
        (self.0 >> 6) as usize % Place::ROOTS
    }

    #[inline]
    fn position(self) -> usize {
        (self.0 >> 3) as usize % 8
    }

    #[inline]
    fn route(self) -> Option<u64> {
        (self.0 & 2 != 0).then_some(self.0 >> Place::REST)
    }

    #[inline]
    fn next_version(self) -> Place {
        Place(self.0.wrapping_add(1 << Place::REST))
    }
}

/// The bucket that a route takes in the block at `level`.
fn turn(route: u64, level: u32) -> usize {
    (route >> (level % ROUTE_LEVELS * 2)) as usize % FANOUT
}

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
        let count: usize = if SMALL {
            1
        } else {
            (cores * 128).next_power_of_two().clamp(1024, Place::ROOTS)
        };
        let roots: Box<[Bucket]> = (0..count)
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

    /// The root bucket (hash bits 0–15) and home link (bits 16–31). Bits 32–43 begin the route.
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
        let bucket: &Bucket = &self.roots[self.home(hash).0];
        bucket.has_tag(hash) || bucket.next.load(SeqCst) != 0
    }

    /// Inserts at home if the root bucket alone shows that the name is absent, or with `LEAN`, if it
    /// is empty. Needs no guard.
    #[inline(always)]
    pub(super) fn insert_at_home<const LEAN: bool>(
        &self,
        local: &mut Local,
        name: Name<'_>,
        hash: u64,
        mode: Mode,
    ) -> Option<SlotId> {
        let (root, home): (usize, usize) = self.home(hash);
        let bucket: &Bucket = self.roots.get(root)?;
        prefetch_write(bucket);
        let empty: u64 = bucket.links[home].load(SeqCst);
        seq_cst_point();
        let doubtful: bool = match LEAN {
            true => is_taken(
                bucket
                    .links
                    .iter()
                    .chain([&bucket.next])
                    .fold(empty, |all, link| all | link.load(SeqCst)),
            ),
            false => is_taken(empty) || self.may_contain(hash),
        };
        if doubtful {
            return None;
        }
        self.link(
            local,
            name,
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

    /// Fills a new slot and swaps it for the value `empty` in a link.
    #[inline(always)]
    fn link(
        &self,
        local: &mut Local,
        name: Name<'_>,
        hash: u64,
        (link, empty, place): (&AtomicU64, u64, Place),
        word: impl FnOnce(Word) -> Word,
    ) -> Option<(SlotId, Word)> {
        let mut slot: Owned = local.take(name);
        // Relaxed: the owner wrote the word last, and `set` publishes the place.
        let word: Word = word(slot.slot().load(Relaxed));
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
        let route: u64 = (hash >> 32) % (1 << (2 * CHEAP_LEVELS));
        Walk {
            bucket: &self.roots[self.home(hash).0],
            above: None,
            level: 0,
            route,
        }
    }

    /// Steps into the overflow block, if there is one.
    fn descend<'g>(&self, walk: &mut Walk<'g>, name: Name<'_>, _guard: &'g Guard<'_>) -> bool {
        let next: u64 = walk.bucket.next.load(SeqCst);
        if next != 0 {
            // SAFETY: read under the guard.
            self.enter(walk, name, unsafe { block(next) }, next);
        }
        next != 0
    }

    fn enter<'g>(&self, walk: &mut Walk<'g>, name: Name<'_>, block: &'g Block, next: u64) {
        if walk.level == CHEAP_LEVELS {
            walk.route |= self.hashing.strong(name) >> (64 - 2 * (ROUTE_LEVELS - CHEAP_LEVELS))
                << (2 * CHEAP_LEVELS);
        }
        walk.above = Some((&walk.bucket.next, next & ADDRESS));
        walk.bucket = &block.0[turn(walk.route, walk.level)];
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
        let slot: Slot<'g> = unsafe { SlotId(seen & ADDRESS).get() };
        loop {
            // Acquire pairs with the Release in `Owned::set`, for the name.
            let word: Word = slot.load(Acquire);
            // The second look at the link rules out a later life that is filled but not yet linked.
            let matches: bool = !word.is_dead() && slot.is(name) && link.load(SeqCst) == seen;
            // A mismatch is confirmed too: it may mean that the name's last holder has just left,
            // and the caller must then see what that holder did.
            let confirmed: Word = slot.confirm();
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
        let mut walk: Walk<'g> = self.walk(hash);
        loop {
            for link in &walk.bucket.links {
                let seen: u64 = link.load(SeqCst);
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
        let (root, home): (usize, usize) = self.home(hash);
        let link: &AtomicU64 = &self.roots[root].links[home];
        let mut round: u32 = 0;
        loop {
            let seen: u64 = link.load(SeqCst);
            seq_cst_point();
            if let Some(found) = self.search(name, hash, true, None, guard) {
                return Err(found);
            }
            let inserted: Option<SlotId> = if is_taken(seen) {
                self.insert_displaced(local, name, hash, mode, guard)
            } else {
                self.link(local, name, hash, (link, seen, Place(seen)), |dead| {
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
        let (root, home): (usize, usize) = self.home(hash);
        let (walk, position, empty): (Walk<'_>, usize, u64) =
            self.reserve(local, name, hash, guard)?;
        let place: Place = if walk.level > 0 {
            Place::new(root, position, Some(walk.route))
        } else {
            Place(empty)
        };
        let tentative = |dead: Word| -> Word { dead.reborn(mode).with_tentative(true) };
        let Some((id, word)) = self.link(
            local,
            name,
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
        let slot: Slot<'_> = unsafe { id.get() };
        if is_taken(self.roots[root].links[home].load(SeqCst))
            && self.search(name, hash, true, Some(id), guard).is_none()
            && slot.swap(word, word.with_tentative(false)).is_ok()
        {
            return Some(id);
        }
        slot.update(Word::killed);
        // SAFETY: as above, and it is dead now.
        self.remove(local, unsafe { id.into_owned() });
        None
    }

    /// Finds an empty link other than the home, growing the chain if there is none, and becomes a
    /// user of its block. Returns the walk there, the link's position and its value.
    fn reserve<'g>(
        &'g self,
        local: &mut Local,
        name: Name<'_>,
        hash: u64,
        guard: &'g Guard<'_>,
    ) -> Option<(Walk<'g>, usize, u64)> {
        let (root, home): (usize, usize) = self.home(hash);
        let mut walk: Walk<'g> = self.walk(hash);
        let vacancy: Option<(usize, u64)> = loop {
            // Relaxed: the linking CAS decides.
            let vacancy: Option<(usize, u64)> = (walk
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
            let join = |seen: u64| -> Option<u64> {
                (seen & ADDRESS == address).then(|| seen.checked_add(USER))?
            };
            next.fetch_update(SeqCst, SeqCst, join).ok()?;
        }
        if let Some((position, empty)) = vacancy {
            return Some((walk, position, empty));
        }
        // The new block takes over this thread's use of the block above, and has it as its user.
        let grown: *mut Block =
            Box::into_raw(Box::new(Block(std::array::from_fn(|_| Bucket::new(|_| 0)))));
        let next: u64 = packable(grown) + USER + 1;
        label(next & ADDRESS, size_of::<Block>(), "overflow bucket");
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
        self.enter(&mut walk, name, unsafe { block(next) }, next);
        Some((walk, 0, 0))
    }

    /// Unlinks a dead slot and recycles it.
    #[inline(always)]
    pub(super) fn remove(&self, local: &mut Local, slot: Owned) {
        // Relaxed: the word's CAS acquired it.
        let place: Place = Place(slot.slot().place().load(Relaxed));
        if let Some(route) = place.route() {
            self.unlink_from_block(local, place, route, slot.slot().id());
        } else {
            // Nobody else writes a taken link. Release pairs with the loads of the next inserter,
            // which must see what the last holder did under the lock.
            store_contended(
                &self.roots[place.root()].links[place.position()],
                place.next_version().0,
                Release,
            );
        }
        local.recycle(&self.reclaimer, slot);
    }

    #[cold]
    fn unlink_from_block(&self, local: &mut Local, place: Place, route: u64, slot: SlotId) {
        self.leave(
            local,
            &self.roots[place.root()],
            route,
            0,
            &|bucket, level| {
                let link: &AtomicU64 = &bucket.links[place.position()];
                // Relaxed: nobody else writes this link while it is taken. Release as in `remove`.
                let here: bool = level > 0 && link.load(Relaxed) & ADDRESS == slot.0;
                if here {
                    store_contended(link, 0, Release);
                }
                here
            },
        );
    }

    /// Follows a route to the bucket where `arrived` says so, and stops using its block. Returns
    /// whether the caller must stop using the block that `bucket` is in.
    fn leave(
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
        let below: &Bucket = unsafe { &block(bucket.next.load(SeqCst)).0[turn(route, level)] };
        if !self.leave(local, below, route, level + 1, arrived) {
            return false;
        }
        let quit =
            |seen: u64| -> Option<u64> { Some(if seen / USER == 1 { 0 } else { seen - USER }) };
        let (Ok(seen) | Err(seen)) = bucket.next.fetch_update(SeqCst, SeqCst, quit);
        if seen / USER == 1 {
            local.discard(
                &self.reclaimer,
                Box::new(Unlinked(seen & ADDRESS)),
                size_of::<Block>(),
            );
        }
        seen / USER == 1
    }

    /// Counts the linked slots and the overflow blocks.
    pub(super) fn census(&self) -> (usize, usize) {
        let (mut slots, mut blocks): (usize, usize) = (0, 0);
        for root in &self.roots {
            let _guard: Guard<'_> = self.reclaimer.enter();
            let mut pending: Vec<&Bucket> = vec![root];
            while let Some(bucket) = pending.pop() {
                slots += bucket
                    .links
                    .iter()
                    .filter(|link| is_taken(link.load(SeqCst)))
                    .count();
                let next: u64 = bucket.next.load(SeqCst);
                if next != 0 {
                    blocks += 1;
                    // SAFETY: read under the guard.
                    pending.extend(unsafe { &block(next).0 });
                }
            }
        }
        (slots, blocks)
    }
}

/// The address of a block that readers may still be in. The reclaimer drops it.
struct Unlinked(u64);

impl Drop for Unlinked {
    fn drop(&mut self) {
        // SAFETY: `reserve` boxed the block, its last user made this, and its readers are gone.
        drop(unsafe {
            Box::from_raw(std::ptr::with_exposed_provenance_mut::<Block>(
                self.0 as usize,
            ))
        });
    }
}
