//! Every cache of a manager, for those who need to find holders.

use std::collections::btree_map::{BTreeMap, Entry};
use std::sync::Arc;

use super::owner::{Cache, Owner};
use super::shared::{Counter, Tally};
use super::site::Site;
use crate::sync::Ordering::SeqCst;
use crate::sync::{Lane, Mutex, MutexGuard, Padded, PerCore, Sight, fence, label};
use crate::table::{Badge, Identity, SlotId, Trail, Waiter};

/// A site and all its caches.
pub(crate) struct Env {
    site: Site,
    pub registry: Registry,
}

impl std::ops::Deref for Env {
    type Target = Site;

    #[inline(always)]
    fn deref(&self) -> &Site {
        &self.site
    }
}

impl Env {
    pub(crate) fn new(site: Site) -> Env {
        let registry = Registry::new();
        Env { site, registry }
    }

    /// Makes a cache.
    pub(crate) fn open(&self, lane: Lane) -> Owner {
        let cache = (self.registry).add(lane.core, |number| Cache::new(self, number, lane));
        // SAFETY: it is new.
        unsafe { Owner::new(cache) }
    }

    /// Gives up everything that an idle cache keeps, for good.
    pub(crate) fn close(&self, owner: &mut Owner) {
        let (mut local, has_waited) =
            owner.enter(self, |held| (held.dismantle(), held.has_waited()));
        if has_waited {
            // A search for deadlocks may still be reading it.
            local.discard(Box::new(Arc::clone(owner.cache())), size_of::<Cache>());
        }
        self.table.dismiss(&mut local);
        self.registry.remove(owner.cache());
    }
}

#[derive(Default)]
struct Shard {
    /// By `Shard::key`.
    caches: BTreeMap<u32, Arc<Cache>>,
    /// The last number handed out, divided by the stride.
    turn: u32,
    /// What caches that are gone had counted.
    past: Tally,
}

impl Shard {
    /// It keeps the numbers with one badge together.
    fn key(number: u32) -> u32 {
        number.rotate_right(Badge::BITS)
    }
}

pub(crate) struct Registry {
    shards: PerCore<Box<Padded<Mutex<Shard>>>>,
}

impl Registry {
    fn new() -> Registry {
        let shards = PerCore::new(|| {
            let shard = Box::new(Padded::new(Mutex::new(Shard::default())));
            label(
                (&raw const *shard).addr() as u64,
                size_of_val(&*shard),
                "registry",
            );
            shard
        });
        Registry { shards }
    }

    /// The difference between a shard's numbers. As a power of two, it lets their low bits name the shard.
    fn stride(&self) -> u32 {
        self.shards.len().next_power_of_two() as u32
    }

    fn shard(&self, number: u32) -> MutexGuard<'_, Shard> {
        self.shards.of((number % self.stride()) as usize).lock()
    }

    /// Makes a cache with a number that no live cache has, and that is neither 0 nor `u32::MAX`.
    fn add(&self, core: usize, make: impl FnOnce(u32) -> Arc<Cache>) -> Arc<Cache> {
        let core = (core % self.shards.len()) as u32;
        let mut shard = self.shard(core);
        loop {
            shard.turn = next_turn(shard.turn, self.stride());
            let number = shard.turn * self.stride() + core;
            if let Entry::Vacant(place) = shard.caches.entry(Shard::key(number)) {
                return Arc::clone(place.insert(make(number)));
            }
        }
    }

    fn remove(&self, cache: &Cache) {
        let mut shard = self.shard(cache.number);
        cache.add_to(&mut shard.past);
        shard.caches.remove(&Shard::key(cache.number));
    }

    pub(crate) fn get(&self, number: u32) -> Option<Arc<Cache>> {
        self.shard(number).caches.get(&Shard::key(number)).cloned()
    }

    /// The caches with the badge that a slot shows, and perhaps its entry. The inserter is usually one.
    pub(crate) fn inserters(
        &self,
        sight: Sight<'_>,
        slot: SlotId,
        trail: Trail,
    ) -> Vec<Arc<Cache>> {
        let shard = |bits| Some((bits, self.shards.get((bits % self.stride()) as usize)?));
        let Some((bits, shard)) = trail.inserter().and_then(shard) else {
            return Vec::new();
        };
        let keys = Shard::key(bits)..=Shard::key(bits) | u32::MAX >> Badge::BITS;
        (shard.lock().caches.range(keys))
            .filter(|(_, cache)| cache.may_have(sight, slot, trail))
            .map(|(_, cache)| Arc::clone(cache))
            .collect()
    }

    /// How many caches there are.
    pub(crate) fn len(&self) -> usize {
        self.shards.iter().map(|it| it.lock().caches.len()).sum()
    }

    /// How many caches have a wait on their desks.
    pub(crate) fn waiting(&self) -> usize {
        let waits = |cache: &&Arc<Cache>| cache.desk.is_occupied();
        (self.shards.iter())
            .map(|it| it.lock().caches.values().filter(waits).count())
            .sum()
    }

    /// The caches that `wanted` accepts, by number.
    pub(crate) fn select(&self, mut wanted: impl FnMut(&Cache) -> bool) -> Vec<Arc<Cache>> {
        let mut caches = Vec::new();
        for shard in self.shards.iter() {
            caches.extend(
                shard
                    .lock()
                    .caches
                    .values()
                    .filter(|cache| wanted(cache))
                    .cloned(),
            );
        }
        caches.sort_by_key(|cache| cache.number);
        caches
    }

    /// The caches whose transactions hold a lock.
    pub(crate) fn holding(&self) -> Vec<Arc<Cache>> {
        self.select(|cache| cache.log.len() > 0)
    }

    /// The transactions that have begun and not ended.
    pub(crate) fn running(&self) -> Vec<Identity> {
        let all = self.select(|_| true).into_iter().map(|it| it.identity());
        all.filter(|who| who.serial % 2 == 1).collect()
    }

    /// Whether a transaction has ended. If so, all that it did has happened before.
    pub(crate) fn has_ended(&self, who: Identity) -> bool {
        (self.get(who.cache)).is_none_or(|cache| cache.identity().serial != who.serial)
    }

    /// Every wait that has not been collected, by cache.
    pub(crate) fn waiters(&self) -> Vec<(Arc<Cache>, Arc<Waiter>)> {
        self.waiters_among(|_| true)
    }

    /// As `waiters`, for the caches that `wanted` accepts.
    pub(crate) fn waiters_among(
        &self,
        wanted: impl Fn(&Cache) -> bool,
    ) -> Vec<(Arc<Cache>, Arc<Waiter>)> {
        // Pairs with the fence in `Table::begin_wait`: a waiter that is missed sees what came before.
        fence(SeqCst);
        let caches = self
            .select(|cache| wanted(cache) && cache.desk.is_occupied())
            .into_iter();
        caches
            .filter_map(|cache| cache.desk.get().map(|waiter| (cache, waiter)))
            .collect()
    }

    /// Sums the counters of every cache there has been.
    pub(crate) fn tally(&self) -> impl Fn(Counter) -> u64 + use<> {
        let mut sum = Tally::default();
        for shard in self.shards.iter() {
            let shard = shard.lock();
            sum.iter_mut()
                .zip(shard.past)
                .for_each(|(sum, past)| *sum = sum.wrapping_add(past));
            shard
                .caches
                .values()
                .for_each(|cache| cache.add_to(&mut sum));
        }
        move |counter| sum[counter as usize]
    }
}

/// The turn after `turn`. It wraps to 1 before a number could reach `u32::MAX`.
fn next_turn(turn: u32, stride: u32) -> u32 {
    turn % (u32::MAX / stride - 1) + 1
}

#[cfg(all(test, not(grainlock_shim)))]
mod tests {
    #[test]
    fn numbers_wrap_without_reaching_a_reserved_value() {
        for shards in [1, 2, 3, 256] {
            let last = u32::MAX / shards - 1;
            assert_eq!(super::next_turn(last - 1, shards), last);
            assert!(last * shards + (shards - 1) < u32::MAX);
            assert_eq!(super::next_turn(last, shards), 1);
        }
    }
}
