//! The two ways into a cache: as its owner, and as a visitor.

use std::mem::offset_of;
use std::sync::{Arc, Weak};

use super::Env;
use super::held::{Held, Interior, Private};
use super::shared::Shared;
use crate::sync::Ordering::Relaxed;
use crate::sync::{
    BiasGuard, Glance, Lane, Latch, LatchGuard, Outermost, Padded, SMALL, Sight, aside, label,
};
use crate::table::{Local, Party};

/// Transaction ids are leased in ranges of this size, so that `begin` writes no shared line.
const IDS: u64 = if SMALL { 4 } else { 1 << 16 };

#[repr(C)]
pub(crate) struct Cache {
    private: Padded<Latch<Interior>>,
    shared: Shared,
}

impl std::ops::Deref for Cache {
    type Target = Shared;

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn deref(&self) -> &Shared {
        &self.shared
    }
}

impl Cache {
    /// What a ticket says of its owner.
    pub(crate) fn address(&self) -> usize {
        std::ptr::from_ref(self).expose_provenance()
    }

    pub(crate) fn of(party: Party<'_>) -> &Cache {
        // SAFETY: every ticket has the `address` of a cache. One that has waited is freed through the
        // reclaimer, and it was in a queue at a time in the party's glance.
        unsafe { &*std::ptr::with_exposed_provenance(party.address()) }
    }

    /// Takes the latch as a visitor. Several caches are visited together only in order of number.
    pub(crate) fn visit<'a>(&'a self, env: &'a Env) -> Visit<'a> {
        let private = self.private.visit();
        assert!(
            private.is_of(env),
            "a cache is visited only through its own manager"
        );
        Visit { env, private }
    }
}

/// Runs `work` on a latched cache, and then gives back the credit that the cache may not keep.
#[cfg_attr(not(debug_assertions), inline(always))]
fn hold<R>(
    env: &Env,
    interior: &mut Interior,
    glance: Glance,
    work: impl FnOnce(&mut Held<'_>) -> R,
) -> R {
    debug_assert!(interior.is_of(env));
    // SAFETY: a cache is reached only through the manager that made it (C3), and the glance outlasts `held`.
    let held = unsafe { interior.hold(Sight::of(&glance)) };
    let result = work(held);
    if held.env.metered {
        aside();
        held.purse().return_surplus();
    }
    result
}

/// Another thread's hold on a cache.
pub(crate) struct Visit<'a> {
    env: &'a Env,
    private: LatchGuard<'a, Interior>,
}

impl Visit<'_> {
    /// Runs `work`, and leaves its errands to the visitor's own `local`. Wakers that the owner has
    /// yet to call stay with it, since the visitor may have a latch under which it wakes nobody.
    pub(crate) fn run<R>(&mut self, local: &mut Local, work: impl FnOnce(&mut Held<'_>) -> R) -> R {
        let owed = self.private.own.local.take_wakers();
        let result = hold(self.env, &mut self.private, self.env.table.glance(), work);
        if self.private.own.local.has_errands() {
            local.adopt(self.env.table.errands(&mut self.private.own.local));
        }
        owed.into_iter()
            .for_each(|it| self.private.own.local.wake(it));
        result
    }
}

/// The right to use a cache as its owner (C1).
pub(crate) struct Owner {
    cache: Arc<Cache>,
    /// The cache's own address. From that of the `Arc`, the compiler would keep both in registers.
    address: usize,
    /// The last id that it used of its range.
    last_id: u64,
}

impl Owner {
    pub(crate) fn new(env: &Env, lane: Lane) -> Owner {
        let cache = env.registry.add(lane.core, |number| {
            let private = Private::new(env, lane, number);
            Arc::new_cyclic(|cache: &Weak<Cache>| Cache {
                shared: Shared::new(number, private.ledger.readers()),
                private: {
                    let shared = cache.as_ptr().wrapping_byte_add(offset_of!(Cache, shared));
                    // SAFETY: the interior is part of that very cache.
                    let interior = unsafe { Interior::new(env, shared.cast(), private) };
                    Padded::new(Latch::new(interior, env.table.fences()))
                },
            })
        });
        label(
            Arc::as_ptr(&cache).addr() as u64,
            size_of::<Cache>(),
            "cache",
        );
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
        self.enter(env, |held| held.own.local.track = lane.into());
    }

    /// Starts a transaction.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn begin(&mut self, env: &Env, id: Option<u64>, age: u64) {
        let id = id.unwrap_or_else(|| {
            if self.last_id % IDS == 0 {
                // Relaxed: the range only has to be new. Ids repeat after 2^48 ranges.
                self.last_id = env.id_leases.fetch_add(1, Relaxed).wrapping_mul(IDS);
            }
            self.last_id = self.last_id.wrapping_add(1);
            self.last_id
        });
        self.cache.begin(id, age);
    }

    /// Runs `work` under the latch, and afterwards the errands that it leaves.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn enter<R>(&mut self, env: &Env, work: impl FnOnce(&mut Held<'_>) -> R) -> R {
        // The latch's fence completes it.
        let glance = Glance::new();
        // SAFETY: this is the cache's only `Owner` (C1), and it is borrowed until the guard drops.
        let mut private = unsafe { self.cache.private.own() };
        let result = hold(env, &mut private, glance, work);
        let has_errands = private.own.local.has_errands();
        drop(private);
        if has_errands {
            run_errands(env, &self.cache.private);
        }
        result
    }

    /// Enters, if the cache has no alerts and that needs no call. The caller sees to the credit.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn try_enter<'a>(&'a mut self, env: &'a Env) -> Option<Inside<'a>> {
        // SAFETY: `self.cache` keeps it.
        let cache = unsafe { &*std::ptr::with_exposed_provenance::<Cache>(self.address) };
        if cache.has_alerts() {
            return None;
        }
        let glance = Outermost::new()?;
        // SAFETY: as in `enter`.
        let private = unsafe { cache.private.try_own() }?;
        debug_assert!(private.is_of(env));
        Some(Inside { glance, private })
    }

    /// Runs `work`, which changes no lock, through a shared reference.
    pub(crate) fn peek<R>(&self, env: &Env, work: impl FnOnce(&mut Held<'_>) -> R) -> R {
        // SAFETY: this is the cache's only `Owner` (C1), and while it is shared nobody is in `own`.
        let mut private = unsafe { self.cache.private.share() };
        hold(env, &mut private, env.table.glance(), work)
    }

    /// Gives up everything that the idle cache keeps, for good.
    pub(crate) fn dismantle(&mut self, env: &Env) {
        let (mut local, has_waited) =
            self.enter(env, |held| (held.dismantle(), held.own.has_waited));
        if has_waited {
            // A search for deadlocks may still be reading it.
            local.discard(Box::new(Arc::clone(&self.cache)), size_of::<Cache>());
        }
        env.table.dismiss(local);
        env.registry.remove(&self.cache);
    }
}

/// An owner in its cache. Dropping it leaves the cache.
pub(crate) struct Inside<'a> {
    glance: Outermost,
    private: BiasGuard<'a, Interior>,
}

impl<'a> Inside<'a> {
    /// The glance ends with `self`, and so before `'a` does (C4).
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn held(&mut self) -> &mut Held<'a> {
        // SAFETY: the manager is borrowed for `'a` (C3), and the glance lasts while the cache is used (C4).
        unsafe { self.private.hold(Sight::of_outermost(&self.glance)) }
    }

    /// As dropping it, after a step that may have left errands.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn leave(mut self) {
        let latch = self.private.latch();
        let held = self.held();
        let errands = held.own.local.has_errands().then_some(held.env);
        drop(self);
        if let Some(env) = errands {
            run_errands(env, latch);
        }
    }
}

/// Only the owner calls this, after it has left the latch.
#[cold]
#[inline(never)]
fn run_errands(env: &Env, latch: &Latch<Interior>) {
    // SAFETY: the caller is the cache's only `Owner` (C1), and its guard was dropped.
    let errands = env.table.errands(&mut unsafe { latch.own() }.own.local);
    env.table.run(errands);
}
