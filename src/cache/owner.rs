//! A cache, and the two ways into it: as its owner, and as a visitor.

use std::ptr::NonNull;
use std::sync::{Arc, Weak};

use super::budget::Credit;
use super::held::Held;
use super::holder::Holder;
use super::ledger::Ledger;
use super::lock::Locker;
use super::log::{Position, Record};
use super::shared::Shared;
use super::site::Site;
use crate::key::OwnedKey;
use crate::sync::Ordering::Relaxed;
use crate::sync::{
    BiasGuard, Glance, Lane, Latch, LatchGuard, Outermost, Padded, SMALL, Sight, aside, label,
};
use crate::table::{Badge, Identity, Local, Party};

/// Transaction ids are leased in ranges of this size, so that `begin` writes no shared line.
const IDS: u64 = if SMALL { 4 } else { 1 << 16 };

/// A reader of keys takes the latch after so many readings were spoilt.
const READINGS: usize = if SMALL { 1 } else { 3 };

/// What a cache's latch guards. It may outlive its manager, and so its locks are reached only through `hold`.
struct Interior(Held<'static>);

impl Interior {
    /// # Safety
    /// Its manager lasts for `'a`, and the glance for as long as anything from the table is used.
    #[inline(always)]
    unsafe fn hold<'a>(&mut self, _sight: Sight<'_>) -> &mut Held<'a> {
        // SAFETY: that is what `Holder::new` was promised.
        unsafe { &mut *std::ptr::from_mut(&mut self.0).cast() }
    }

    /// Runs `work`, and then gives back the credit that the cache may not keep.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn run<R>(&mut self, site: &Site, glance: Glance, work: impl FnOnce(&mut Held<'_>) -> R) -> R {
        debug_assert!(self.0.is_of(site));
        // SAFETY: a cache is reached only through the manager that made it (C3), and the glance outlasts `held`.
        let held = unsafe { self.hold(Sight::of(&glance)) };
        let result = work(held);
        if let Some(credit) = held.credit() {
            aside();
            credit.return_surplus();
        }
        result
    }

    #[inline(always)]
    fn local(&mut self) -> &mut Local {
        &mut self.0.local
    }
}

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
    pub(super) fn new(site: &Site, number: u32, lane: Lane) -> Arc<Cache> {
        let credit = site.metered.then(|| Credit::new(&site.budget));
        let ledger = Ledger::new(Badge::of(number), site.table.hashing().private(), credit);
        let local = Local::of_cache(lane, if site.signs { number } else { 0 });
        let cache = Arc::new_cyclic(|cache: &Weak<Cache>| Cache {
            shared: Shared::new(number, ledger.readers(), ledger.credit.as_ref()),
            private: {
                let shared =
                    (cache.as_ptr()).wrapping_byte_add(std::mem::offset_of!(Cache, shared));
                let shared = NonNull::new(shared.cast_mut().cast()).expect("it is allocated");
                // SAFETY: it becomes the interior of that very cache.
                let holder = unsafe { Holder::new(site, shared, ledger, local) };
                let held = Held::new(Locker::new(holder, site.dynamic, site.rank_of(lane.core)));
                Padded::new(Latch::new(Interior(held), site.table.fences()))
            },
        });
        label(cache.address() as u64, size_of::<Cache>(), "cache");
        cache
    }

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
    pub(crate) fn visit<'a>(&'a self, site: &'a Site) -> Visit<'a> {
        let private = self.private.visit();
        assert!(
            private.0.is_of(site),
            "a cache is visited only through its own manager"
        );
        Visit { site, private }
    }

    /// As `Shared::read`, with the keys of the entries that are wanted. Only that of a lock which comes or
    /// goes meanwhile can be wrong. It stops a transaction that keeps moving its entries, so the caller has no latch.
    pub(crate) fn read_keys(
        &self,
        site: &Site,
        mut is_wanted: impl FnMut(Position, Record) -> bool,
    ) -> (Identity, Vec<(Position, Record, OwnedKey)>) {
        let mut buffer = Vec::new();
        let mut attempt = || {
            let moves = self.log.moves();
            let read = self.try_read(site.table.reclaimer(), |at, record, slot| {
                is_wanted(at, record).then(|| (at, record, OwnedKey::new(slot.key(&mut buffer))))
            });
            read.filter(|_| self.log.moves() == moves)
        };
        (0..READINGS).find_map(|_| attempt()).unwrap_or_else(|| {
            let _visit = self.visit(site);
            attempt().expect("a log changes only under its latch")
        })
    }
}

/// Another thread's hold on a cache.
pub(crate) struct Visit<'a> {
    site: &'a Site,
    private: LatchGuard<'a, Interior>,
}

impl Visit<'_> {
    /// Runs `work`, and leaves its errands to the visitor's own `local`. Wakers that the owner has
    /// yet to call stay with it, since the visitor may have a latch under which it wakes nobody.
    pub(crate) fn run<R>(&mut self, local: &mut Local, work: impl FnOnce(&mut Held<'_>) -> R) -> R {
        let owed = self.private.local().take_wakers();
        let result = self.private.run(self.site, self.site.table.glance(), work);
        let theirs = self.private.local();
        if theirs.has_errands() {
            local.adopt(self.site.table.errands(theirs));
        }
        owed.into_iter().for_each(|it| theirs.wake(it));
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
    /// # Safety
    /// The cache has no other.
    pub(super) unsafe fn new(cache: Arc<Cache>) -> Owner {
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
    pub(crate) fn move_to(&mut self, site: &Site, lane: Lane) {
        self.enter(site, |held| held.local.track = lane.into());
    }

    /// Starts a transaction.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn begin(&mut self, site: &Site, id: Option<u64>, age: u64) {
        let id = id.unwrap_or_else(|| {
            if self.last_id % IDS == 0 {
                aside();
                // Relaxed: the range only has to be new. Ids repeat after 2^48 ranges.
                self.last_id = site.id_leases.fetch_add(1, Relaxed).wrapping_mul(IDS);
            }
            self.last_id = self.last_id.wrapping_add(1);
            self.last_id
        });
        self.cache.begin(id, age);
    }

    /// Runs `work` under the latch, and afterwards the errands that it leaves.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn enter<R>(&mut self, site: &Site, work: impl FnOnce(&mut Held<'_>) -> R) -> R {
        // The latch's fence completes it.
        let glance = Glance::new();
        // SAFETY: this is the cache's only `Owner` (C1), and it is borrowed until the guard drops.
        let mut private = unsafe { self.cache.private.own() };
        let result = private.run(site, glance, work);
        let has_errands = private.local().has_errands();
        drop(private);
        if has_errands {
            run_errands(site, &self.cache.private);
        }
        result
    }

    /// Enters, if the cache has no alerts and that needs no call. The caller sees to the credit.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn try_enter<'a>(&'a mut self, site: &'a Site) -> Option<Inside<'a>> {
        // SAFETY: `self.cache` keeps it.
        let cache = unsafe { &*std::ptr::with_exposed_provenance::<Cache>(self.address) };
        if cache.has_alerts() {
            return None;
        }
        let glance = Outermost::new()?;
        // SAFETY: as in `enter`.
        let private = unsafe { cache.private.try_own() }?;
        debug_assert!(private.0.is_of(site));
        Some(Inside { glance, private })
    }

    /// Runs `work`, which changes no lock, through a shared reference.
    pub(crate) fn peek<R>(&self, site: &Site, work: impl FnOnce(&mut Held<'_>) -> R) -> R {
        // SAFETY: this is the cache's only `Owner` (C1), and while it is shared nobody is in `own`.
        unsafe { self.cache.private.share() }.run(site, site.table.glance(), work)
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
        let errands = held.local.has_errands().then_some(held.site());
        drop(self);
        if let Some(site) = errands {
            run_errands(site, latch);
        }
    }
}

/// Only the owner calls this, after it has left the latch.
#[cold]
#[inline(never)]
fn run_errands(site: &Site, latch: &Latch<Interior>) {
    // SAFETY: the caller is the cache's only owner (C1), and its guard was dropped.
    let errands = site.table.errands(unsafe { latch.own() }.local());
    site.table.run(errands);
}
