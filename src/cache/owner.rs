//! The right to use a cache, from its making to its end.

use std::sync::Arc;

use super::held::Held;
use super::latched::{Cache, Inside};
use super::registry::Registry;
use super::site::Site;
use crate::sync::Ordering::Relaxed;
use crate::sync::{AtomicU64, Hint, Lane, Padded, SMALL, aside};

/// Transaction ids are leased in ranges of this size, so that `begin` writes no shared line.
const IDS: u64 = if SMALL { 4 } else { 1 << 16 };

/// A site and all its caches.
pub(crate) struct Env {
    site: Site,
    pub registry: Registry,
    /// How many ranges of transaction ids have been leased.
    id_leases: Padded<AtomicU64>,
    /// 0, or one more than the core of its first cache.
    first_core: Hint,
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
        Env {
            site,
            registry: Registry::new(),
            id_leases: Padded::new(AtomicU64::new(0)),
            first_core: Hint::new(0),
        }
    }

    /// A number for each core, which is 0 for the first. So one thread's run repeats on any core.
    fn rank_of(&self, core: usize) -> u64 {
        // Relaxed: a hint.
        if self.first_core.load(Relaxed) == 0 {
            self.first_core.store(core as u64 + 1, Relaxed);
        }
        core as u64 ^ (self.first_core.load(Relaxed) - 1)
    }
}

/// The only one that a cache has (C1).
pub(crate) struct Owner {
    cache: Arc<Cache>,
    /// The cache's own address. From that of the `Arc`, the compiler would keep both in registers.
    address: usize,
    /// The last id that it used of its range.
    last_id: u64,
}

impl Owner {
    pub(crate) fn new(env: &Env, lane: Lane) -> Owner {
        let make = |number| Cache::new(env, number, lane, env.rank_of(lane.core));
        let cache = env.registry.add(lane.core, make);
        Owner {
            address: cache.address(),
            cache,
            last_id: 0,
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn cache(&self) -> &Arc<Cache> {
        &self.cache
    }

    /// Gives an idle cache another lane.
    pub(crate) fn move_to(&mut self, env: &Env, lane: Lane) {
        self.enter(env, |held| held.local.track = lane.into());
    }

    /// Starts a transaction.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn begin(&mut self, env: &Env, id: Option<u64>, age: u64) {
        let id = id.unwrap_or_else(|| {
            if self.last_id % IDS == 0 {
                aside();
                // Relaxed: the range only has to be new. Ids repeat after 2^48 ranges.
                self.last_id = env.id_leases.fetch_add(1, Relaxed).wrapping_mul(IDS);
            }
            self.last_id = self.last_id.wrapping_add(1);
            self.last_id
        });
        self.cache.begin(id, age);
    }

    /// As `Cache::enter`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn enter<R>(&mut self, env: &Env, work: impl FnOnce(&mut Held<'_>) -> R) -> R {
        // SAFETY: this is the cache's only owner (C1), and it is borrowed meanwhile.
        unsafe { self.cache.enter(env, work) }
    }

    /// As `Cache::try_enter`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn try_enter<'a>(&'a mut self, env: &'a Env) -> Option<Inside<'a>> {
        // SAFETY: `self.cache` keeps what is at the address. Otherwise as in `enter`.
        unsafe { (*std::ptr::with_exposed_provenance::<Cache>(self.address)).try_enter(env) }
    }

    /// As `Cache::peek`.
    pub(crate) fn peek<R>(&self, env: &Env, work: impl FnOnce(&mut Held<'_>) -> R) -> R {
        // SAFETY: this is the cache's only owner (C1), and it is shared meanwhile.
        unsafe { self.cache.peek(env, work) }
    }

    /// Gives up everything that the idle cache keeps, for good.
    pub(crate) fn dismantle(&mut self, env: &Env) {
        let (mut local, has_waited) = self.enter(env, |held| (held.dismantle(), held.has_waited()));
        if has_waited {
            // A search for deadlocks may still be reading it.
            local.discard(Box::new(Arc::clone(&self.cache)), size_of::<Cache>());
        }
        env.table.dismiss(local);
        env.registry.remove(&self.cache);
    }
}
