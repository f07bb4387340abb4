//! The lock-free map from names to slots.
//!
//! A bucket is one cache line: seven links, and a spill for the rare eighth. `sizing` chooses the
//! number of buckets, and `resize` changes it. Everything here runs in a glance.
//!
//! **Invariant: at most one linked, live, committed slot has a given name.** A name hashes to one
//! *home* link of its bucket, and is inserted in one of two ways.
//!
//! - *At home*, with one CAS. The inserter reads the home link vacant, finds no live slot for the
//!   name in the bucket, and swaps out the very value it read. A vacant value never recurs, so the
//!   link was vacant all the while.
//! - *Displaced.* The inserter links a tentative slot elsewhere, then must see the home link taken
//!   and no other live slot for the name, and only then commits. Whoever meets a tentative slot
//!   for its own name kills it, and never waits for it.
//!
//! Two displaced inserters both link before they scan, so one sees the other. A displaced inserter
//! saw the home link taken either before a home inserter read it vacant, and then the home
//! inserter's scan sees the displaced link, or after the home CAS, and then it sees that slot.
//! The argument needs one order of all those accesses, so each is `SeqCst`.
//!
//! **Invariant: a slot that was inserted with a lock has no other holder or pin while its link is
//! not marked shared.** Anyone else marks the link first. So the inserter can release such a slot by
//! taking the link back, with one CAS and without looking at the word.

mod layout;
mod resize;
mod search;
mod sizing;
mod spill;

use layout::{Array, Bucket, Link, home};
pub(crate) use search::{Found, Lead};
use search::{Search, Searcher};
use sizing::Sizing;
use spill::{Replaced, Spill, Spilled};

use super::forecast::Fate;
use super::local::Local;
use super::name::{Hashing, Name, SlotId};
use super::slot::{Owned, Slot};
use super::trail::Trail;
use super::word::{Change, Word};
use crate::sync::Ordering::{Relaxed, SeqCst};
use crate::sync::{
    AtomicU64, Fences, Padded, SMALL, Sight, apart, aside, fetched_for_writing, prefetch_read,
    prefetch_write, rarely,
};

/// Vacant values are leased in ranges of this size.
const VACANCIES: u64 = Link::VACANCY * if SMALL { 4 } else { 1 << 20 };

pub(crate) enum Insertion<'g> {
    Inserted(SlotId),
    Found(Found<'g>),
    /// Another thread came between, and nothing has changed.
    Raced,
}

/// Why a name was not inserted plainly. Nothing has changed.
pub(crate) enum Declined<'g> {
    /// That takes more than the usual steps. There may be a lead to the name's slot.
    Here(Option<Lead<'g>>),
    /// Its home is taken.
    Away(Homeless),
    /// Another thread came between.
    Raced,
}

/// A named slot with its first word, which must be linked away from home.
#[must_use]
pub(crate) struct Homeless(Owned);

impl<'g> Declined<'g> {
    #[inline(always)]
    pub(crate) fn here<T>(lead: Option<Lead<'g>>) -> Result<T, Declined<'g>> {
        aside();
        Err(Declined::Here(lead))
    }
}

#[derive(Default)]
pub(crate) struct Census {
    pub slots: usize,
    pub spill_nodes: usize,
    pub queues: usize,
}

/// The buckets as they were at some time in a glance. A release that finds them moved takes longer.
#[derive(Clone, Copy)]
pub(crate) struct Now<'g>(Array<'g>);

impl<'g> Now<'g> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn bucket(self, hash: u32) -> &'g Bucket {
        self.0.bucket(hash as usize)
    }

    /// Whether it is plain that no name with this hash has had a slot throughout the call.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn lacks(self, hash: u32) -> bool {
        let bucket = self.bucket(hash);
        // As in `Bucket::search`, the last word is read after the links.
        bucket.tagged(hash) == 0 && bucket.last().is_vacant()
    }

    /// The first link that has a hash's tag. A name may have a slot even if there is none.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn lead(self, hash: u32) -> Option<Lead<'g>> {
        let bucket = self.bucket(hash);
        bucket.first_of(bucket.tagged(hash)).map(Lead)
    }

    /// Starts fetching the bucket for a hash.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn prefetch(self, hash: u32) {
        prefetch_write(self.bucket(hash));
    }

    /// As `prefetch`, for one who will not write it.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn prefetch_to_read(self, hash: u32) {
        prefetch_read(self.bucket(hash));
    }
}

/// What is needed to take back slots that are linked by now. No link has two of them in turn, so one
/// vacant value serves for all.
#[derive(Clone, Copy)]
pub(crate) struct Sweep<'g> {
    now: Now<'g>,
    vacancy: u64,
}

pub(super) struct Buckets {
    /// The packed array at which every operation starts.
    current: AtomicU64,
    pub fences: Fences,
    pub hashing: Hashing,
    sizing: Sizing,
    /// How many ranges of vacant values have been leased.
    leases: Padded<AtomicU64>,
}

impl Buckets {
    pub(super) fn new(hashing: Hashing, fences: Fences) -> Buckets {
        Buckets {
            current: AtomicU64::new(Array::allocate(sizing::least_order(1))),
            fences,
            hashing,
            sizing: Sizing::default(),
            leases: Padded::default(),
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn current<'g>(&self, sight: Sight<'g>) -> Array<'g> {
        // SAFETY: an array is retired only once it is replaced. SeqCst pairs with the CAS that does it.
        unsafe { Array::unpack(self.current.load(SeqCst), sight) }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn now<'g>(&self, sight: Sight<'g>) -> Now<'g> {
        Now(self.current(sight))
    }

    /// The slot that a name seems to have.
    #[inline]
    pub(super) fn find<'g>(
        &self,
        local: &mut Local,
        name: Name<'_>,
        sight: Sight<'g>,
    ) -> Option<Found<'g>> {
        let mut array = self.current(sight);
        loop {
            let bucket = array.bucket(name.hash as usize);
            match bucket.search(name, Searcher::Reader, &self.hashing) {
                Search::Found(found) => return Some(found),
                Search::Absent => return None,
                Search::Frozen => array = self.forward(local, array, name.hash, sight),
            }
        }
    }

    /// Inserts if no link has the name's tag, the bucket has no spill, and a slot is spare.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn insert_plainly<'g>(
        &self,
        local: &mut Local,
        name: Name<'_>,
        first: Change,
        trail: Trail,
        sight: Sight<'g>,
    ) -> Result<SlotId, Declined<'g>> {
        let bucket = fetched(self.current(sight), local, name.hash);
        let home = bucket.home(name.hash);
        let tagged = bucket.tagged(name.hash);
        if tagged != 0 {
            // A name is usually at home. On this branch the processor need not wait for the tags.
            if home.1.has_tag_of(name.hash) {
                return Declined::here(Some(Lead(home.0)));
            }
            return Declined::here(bucket.first_of(tagged).map(Lead));
        } else if !bucket.last().is_vacant() {
            return Declined::here(None);
        }
        let Some(mut slot) = local.pool.take(name) else {
            return Declined::here(None);
        };
        let word = slot.prepare(name.hash, trail, first);
        local.forecast.hear_of(Fate::Inserted);
        link(local, home, name.hash, slot, word)
    }

    /// Inserts a slot whose counters are `first`, or finds the one that is there.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn insert<'g>(
        &self,
        local: &mut Local,
        name: Name<'_>,
        first: Change,
        trail: Trail,
        sight: Sight<'g>,
    ) -> Insertion<'g> {
        self.insert_in(local, self.current(sight), name, first, trail, sight)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn insert_in<'g>(
        &self,
        local: &mut Local,
        array: Array<'g>,
        name: Name<'_>,
        first: Change,
        trail: Trail,
        sight: Sight<'g>,
    ) -> Insertion<'g> {
        let bucket = fetched(array, local, name.hash);
        let home = bucket.home(name.hash);
        match bucket.search(name, Searcher::Inserter(SlotId::NONE), &self.hashing) {
            Search::Found(found) => return Insertion::Found(found),
            Search::Frozen => {
                return rarely(move || {
                    self.insert_further(local, array, name, first, trail, sight)
                });
            }
            Search::Absent => {}
        }
        let mut slot = local.take(name);
        let word = slot.prepare(name.hash, trail, first);
        let linked = match link(local, home, name.hash, slot, word) {
            Err(Declined::Away(slot)) => {
                apart(move || self.displace(local, bucket, name.hash, slot))
            }
            linked => linked.ok(),
        };
        linked.map_or(Insertion::Raced, Insertion::Inserted)
    }

    /// Goes on from a frozen bucket.
    #[inline(never)]
    fn insert_further<'g>(
        &self,
        local: &mut Local,
        old: Array<'g>,
        name: Name<'_>,
        first: Change,
        trail: Trail,
        sight: Sight<'g>,
    ) -> Insertion<'g> {
        let new = self.forward(local, old, name.hash, sight);
        self.insert_in(local, new, name, first, trail, sight)
    }

    /// Links a slot away from home. It returns `None` if another thread came between.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn displace(
        &self,
        local: &mut Local,
        bucket: &Bucket,
        hash: u32,
        Homeless(mut slot): Homeless,
    ) -> Option<SlotId> {
        local.hear_of_crowding();
        // Relaxed: the owner wrote it last.
        let word = slot.slot().load(Relaxed);
        let tentative = word.with_tentative(true);
        slot.set(tentative);
        let taken = Link::to(slot.slot().id().0, hash);
        // Relaxed: the CAS decides.
        let mut links = (bucket.away_from(hash)).map(|link| (link, Link(link.load(Relaxed))));
        let linked = match links.find(|(_, seen)| !seen.is_taken()) {
            Some((link, seen)) => {
                seen.is_vacant()
                    && link
                        .compare_exchange(seen.0, taken.0, SeqCst, Relaxed)
                        .is_ok()
            }
            None => self.edit_spill(local, bucket, slot.slot(), Some(taken.shared())),
        };
        if !linked {
            local.recycle(slot);
            return self.give_way(local, hash);
        }
        if bucket.home(hash).1.is_taken()
            && bucket.has_only(slot.slot(), hash, &self.hashing)
            && slot.slot().swap(tentative, word).is_ok()
        {
            return Some(slot.into_id());
        }
        self.withdraw(local, slot);
        self.give_way(local, hash)
    }

    /// Ends an insert that lost a race. If a mover was in the way it may be suspended,
    /// so trying again would not be enough.
    #[cold]
    fn give_way(&self, local: &mut Local, hash: u32) -> Option<SlotId> {
        self.settled(local, hash, Sight::of(&self.fences.glance()));
        None
    }

    /// Takes back a tentative slot, which stays its inserter's (S1).
    #[cold]
    fn withdraw(&self, local: &mut Local, slot: Owned) {
        let word = slot.slot().update(Word::killed);
        self.remove(local, slot, word, Sight::of(&self.fences.glance()));
    }

    /// Adds a link to a slot to the bucket's spill, or removes it. Returns false if it lost a race.
    #[cold]
    fn edit_spill(
        &self,
        local: &mut Local,
        bucket: &Bucket,
        slot: Slot<'_>,
        added: Option<Link>,
    ) -> bool {
        let seen = Link(bucket.spill.load(SeqCst));
        if seen.is_frozen() {
            return false;
        }
        let route = self.hashing.strong(slot.name(&mut Vec::new()));
        let edit = |links: &mut Vec<Spilled>, route| match added {
            Some(link) => links.push(Spilled { route, link }),
            None => links.retain(|spilled| spilled.link.slot() != slot.id()),
        };
        // SAFETY: the word was read in this glance, and is not frozen.
        let new = unsafe { Spill::at(seen) }
            .unwrap_or(&Spill::Leaf(Vec::new()))
            .edited(route, &edit)
            .into_word();
        let replaced = bucket
            .spill
            .compare_exchange(seen.0, new.0, SeqCst, Relaxed)
            .is_ok();
        // SAFETY: the CAS left this word to this thread, and the reclaimer drops it.
        if let Some(loser) = unsafe { Replaced::new(if replaced { seen } else { new }) } {
            local.discard(Box::new(loser), Spill::BYTES);
        }
        replaced
    }

    /// A value that no link has had.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn vacancy(&self, local: &mut Local) -> u64 {
        if local.vacancy % VACANCIES == 0 {
            self.lease_vacancies(local);
        }
        local.vacancy += Link::VACANCY;
        local.vacancy - Link::VACANCY
    }

    #[cold]
    fn lease_vacancies(&self, local: &mut Local) {
        // Relaxed: the number only has to be new. The leases wrap after 2^41.
        let lease = self.leases.fetch_add(1, Relaxed) % (u64::MAX / VACANCIES - 1);
        local.vacancy = (lease + 1) * VACANCIES;
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn sweep<'g>(&self, local: &mut Local, sight: Sight<'g>) -> Sweep<'g> {
        Sweep {
            vacancy: self.vacancy(local),
            now: self.now(sight),
        }
    }

    /// Releases a slot that the caller inserted, unless its link was shared or is being moved.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn take_back(
        &self,
        local: &mut Local,
        slot: SlotId,
        hash: u32,
        Sweep { now, vacancy }: Sweep<'_>,
    ) -> bool {
        let bucket = now.bucket(hash);
        let unshared = Link::to(slot.0, hash).0;
        // Relaxed: the CAS decides.
        let is_it = |link: &&AtomicU64| link.load(Relaxed) == unshared;
        let Some(link) = Some(&bucket.links[home(hash)]).filter(is_it).or_else(|| {
            aside();
            // The first with the tag is nearly always the one, and a loop's end would be mispredicted.
            bucket
                .first_of(bucket.tagged(hash))
                .filter(is_it)
                .or_else(|| bucket.links.iter().find(is_it))
        }) else {
            return false;
        };
        // Pairs with the loads of the next inserter, which must see what was done under the lock.
        let taken = link
            .compare_exchange(unshared, vacancy, SeqCst, Relaxed)
            .is_ok();
        if taken {
            // SAFETY: this thread took back a link that was never shared (S1).
            local.recycle(unsafe { slot.into_owned() });
        }
        taken
    }

    /// Unlinks a slot whose word has died as `word`, and recycles it.
    #[inline(never)]
    pub(super) fn remove(&self, local: &mut Local, mut slot: Owned, word: Word, sight: Sight<'_>) {
        let hash = slot.slot().origin().hash;
        let mut array = self.current(sight);
        while !self.unlink(local, array.bucket(hash as usize), slot.slot()) {
            array = self.settled(local, hash, sight);
        }
        if let Some(anchor) = slot.detach() {
            let bytes = size_of_val(anchor.get()) + anchor.get().cells.bytes();
            local.discard(Box::new(anchor), bytes);
        }
        match word.advanced() {
            Some(next) => {
                slot.set(next);
                local.recycle(slot);
            }
            None => local.give_up(slot),
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn unlink(&self, local: &mut Local, bucket: &Bucket, slot: Slot<'_>) -> bool {
        // Relaxed: the CAS decides, and pairs as in `take_back`.
        let mut links = bucket
            .links
            .iter()
            .map(|link| (link, Link(link.load(Relaxed))));
        match links.find(|(_, seen)| seen.is_taken() && seen.slot() == slot.id()) {
            Some((link, seen)) => {
                !seen.is_frozen()
                    && link
                        .compare_exchange(seen.0, self.vacancy(local), SeqCst, Relaxed)
                        .is_ok()
            }
            None => self.edit_spill(local, bucket, slot, None),
        }
    }

    /// Counts the slots whose word `look` returns, and the nodes of spills that lead to one.
    pub(super) fn census(
        &self,
        local: &mut Local,
        look: impl Fn(Slot<'_>) -> Option<Word>,
        sight: Sight<'_>,
    ) -> Census {
        'again: loop {
            let array = self.finish_resizing(local, sight);
            let mut census = Census::default();
            let mut nodes = 0;
            let mut count = |link: Link| {
                // SAFETY: the link was current in this glance (S3).
                let word = link
                    .is_taken()
                    .then(|| look(unsafe { link.slot().get() }))
                    .flatten();
                census.slots += usize::from(word.is_some());
                census.queues += usize::from(word.is_some_and(Word::is_queued));
                word.is_some()
            };
            for bucket in (0..array.len()).map(|index| array.bucket(index)) {
                let links = bucket.links.each_ref().map(|link| Link(link.load(SeqCst)));
                let last = Link(bucket.spill.load(SeqCst));
                if last.is_frozen() {
                    continue 'again;
                }
                links.into_iter().for_each(|link| _ = count(link));
                // SAFETY: the word was read in this glance, and is not frozen.
                nodes += unsafe { Spill::at(last) }.map_or(0, |spill| spill.visit(&mut count));
            }
            return Census {
                spill_nodes: nodes,
                ..census
            };
        }
    }
}

/// Links a named slot with its first word, given what its home link held before the bucket was searched.
#[cfg_attr(not(debug_assertions), inline(always))]
fn link<'g>(
    local: &mut Local,
    (link, seen): (&AtomicU64, Link),
    hash: u32,
    mut slot: Owned,
    word: Word,
) -> Result<SlotId, Declined<'g>> {
    slot.set(word);
    if !seen.is_vacant() {
        aside();
        return Err(Declined::Away(Homeless(slot)));
    }
    let taken = Link::to(slot.slot().id().0, hash);
    if link
        .compare_exchange(seen.0, taken.0, SeqCst, Relaxed)
        .is_ok()
    {
        return Ok(slot.into_id());
    }
    aside();
    local.recycle(slot);
    Err(Declined::Raced)
}

/// The bucket for an inserter, on its way to this core unless the name is likely to be there.
#[cfg_attr(not(debug_assertions), inline(always))]
fn fetched<'g>(array: Array<'g>, local: &Local, hash: u32) -> &'g Bucket {
    let bucket = array.bucket(hash as usize);
    if local.forecast.expects_slot(hash) {
        aside();
        return bucket;
    }
    fetched_for_writing(bucket)
}

impl Drop for Buckets {
    fn drop(&mut self) {
        // Every slot is gone, and so every spill.
        let glance = self.fences.glance();
        let array = self.current(Sight::of(&glance));
        for array in [Some(array), array.next(Sight::of(&glance))]
            .into_iter()
            .flatten()
        {
            // SAFETY: nobody else has the table.
            drop(unsafe { array.into_block() });
        }
    }
}
