//! A shelf for each core: where a value comes from, and how many are kept.
//!
//! A value on a shelf keeps whatever it refers to alive at no cost to the taker, which is how a
//! transaction is `'static` without touching a shared reference count.
//!
//! A stack has no fixed size. The values of a first burst are dropped as they come back; if they
//! are then missed, the stack may be that much deeper. A new value can have only a near lane, and
//! one that is drawn from the stack any; it moves nearer when it can. Values that go unused are swept away,
//! and later each time that they are then missed.
//!
//! Everything that this file reads and writes is a hint, and so `Relaxed`.

use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use super::Ordering::Relaxed;
use super::shelf::{self, Home, Item, Shelf, push, put};
use super::{AtomicU64, Fences, Lane, MILLISECOND, Padded, PerCore, SMALL, apart, clock, rarely};

/// How deep a stack may be before any value has been missed.
const FIRST_DEPTH: u64 = if SMALL { 1 } else { 10 };
/// A value looks after the shelves once in this many uses.
const TENDING: u32 = if SMALL { 8 } else { 128 };
/// How long a value may lie unused on any shelf.
const IDLE: u64 = 100 * MILLISECOND;

/// What is kept on shelves.
pub(crate) trait Shelved {
    /// Hears, while it is not in use, of a lane that is its own from now on.
    fn move_to(&mut self, lane: Lane);
    /// Whether it keeps so much memory that it should not lie unused for long.
    fn is_hoarding(&self) -> bool;
    /// Whether any value of these shelves does.
    fn has_hoarding_peer(&self) -> bool;
}

#[repr(C)]
struct Used<T> {
    value: T,
    /// Its uses so far, which wrap, and those at the last sweep.
    uses: u32,
    swept: u32,
    /// Its shelf's draws when it last looked after the shelves, and how often in a row it has found no more.
    draws: u64,
    lull: u32,
}

impl<T> Used<T> {
    /// Counts a use, and says whether it is the one to look after the shelves.
    #[inline(always)]
    fn count(&mut self) -> bool {
        self.uses = self.uses.wrapping_add(1);
        self.uses % TENDING == 0
    }

    /// Whether it was used since this was last asked.
    fn is_fresh(&mut self) -> bool {
        std::mem::replace(&mut self.swept, self.uses) != self.uses
    }
}

type Boxed<T> = shelf::Boxed<Used<T>>;

pub(crate) struct Shelves<T> {
    shelves: PerCore<Arc<Padded<Shelf<Used<T>>>>>,
    fences: Fences,
    /// When the last sweep began.
    swept: AtomicU64,
}

/// A value off its shelf. Dropping it puts the value back, or drops it if there is no room.
pub(crate) struct Taken<T>(ManuallyDrop<Boxed<T>>);

fn add(hint: &AtomicU64, amount: i64) {
    hint.store(hint.load(Relaxed).saturating_add_signed(amount), Relaxed);
}

impl<T: Shelved> Shelves<T> {
    pub(crate) fn new(fences: Fences) -> Shelves<T> {
        Shelves {
            shelves: PerCore::new(match fences.are_asymmetric() {
                true => Shelf::new::<true>,
                false => Shelf::new::<false>,
            }),
            fences,
            swept: AtomicU64::new(0),
        }
    }

    /// Takes a value from a core's shelf, or makes one, and hands it to `start`. The usual case makes no
    /// call, and so has no registers to save.
    #[inline(always)]
    pub(crate) fn take<R>(
        &self,
        core: usize,
        make: impl FnOnce(Lane) -> T,
        start: impl FnOnce(Taken<T>) -> R,
    ) -> R {
        let start = move |item| start(Taken(ManuallyDrop::new(item)));
        let latest = self.shelves.get(core).and_then(
            #[inline(always)]
            |shelf| shelf.pick_latest(),
        );
        let Some(mut item) = latest else {
            return apart(move || {
                let mut item = self.draw(core, make);
                if item.value.count() {
                    self.tend(&mut item);
                }
                start(item)
            });
        };
        if item.value.count() {
            return rarely(move || {
                self.tend(&mut item);
                start(item)
            });
        }
        start(item)
    }

    #[inline(always)]
    fn draw(&self, core: usize, make: impl FnOnce(Lane) -> T) -> Boxed<T> {
        let shelf = self
            .shelves
            .get(core)
            .unwrap_or_else(|| self.shelves.of(core));
        if let Some(item) = shelf.pick_near() {
            return item;
        }
        add(&shelf.demand.draws, 1);
        if let Some(item) = shelf.pick_further() {
            return item;
        }
        let Some(mut top) = shelf.pop() else {
            return self.make(core % self.shelves.len(), make);
        };
        add(&shelf.demand.depth, -1);
        top.home.claim(Lane::OWN);
        let lane = top.home.lane();
        if lane.is_own() {
            top.value.value.move_to(lane);
        }
        top
    }

    /// Makes a value, unless a place has one that the hints have lost.
    #[cold]
    fn make(&self, core: usize, make: impl FnOnce(Lane) -> T) -> Boxed<T> {
        let shelf = self.shelves.of(core);
        if let Some(item) = shelf.pick_any() {
            return item;
        }
        let demand = &shelf.demand;
        demand.depth.store(0, Relaxed);
        if demand.dropped.load(Relaxed) > 0 {
            add(&demand.dropped, -1);
            add(&demand.missed, 1);
            if demand.is_cleared.swap(0, Relaxed) != 0 {
                let patience = demand.patience.load(Relaxed);
                (demand.patience).store(patience.saturating_mul(2) | 1, Relaxed);
            }
        }
        let home = Home::new(shelf, core, Lane::NEAR);
        let used = Used {
            value: make(home.lane()),
            uses: 0,
            swept: 0,
            draws: 0,
            lull: 0,
        };
        Item::new(used, home)
    }

    /// Moves an idle item to a nearer lane. It clears the item's shelf but for the near lanes, if those
    /// have long been enough. Now and then it sweeps all shelves, since a core may have
    /// fallen idle. A hoard is swept away sooner.
    #[cold]
    fn tend(&self, item: &mut Item<Used<T>>) {
        let lane = item.home.lane();
        let shelf = self.shelves.of(lane.core);
        if lane.number >= Lane::NEAR {
            // One that outlasts a burst must not stay far out.
            let nearer = Home::new(shelf, lane.core, lane.number);
            if nearer.lane().is_own() {
                item.value.value.move_to(nearer.lane());
                item.home = nearer;
            }
        }
        let demand = &shelf.demand;
        let draws = demand.draws.load(Relaxed);
        let spare = || demand.depth.load(Relaxed) + shelf.stock();
        let used = &mut item.value;
        used.lull = match std::mem::replace(&mut used.draws, draws) == draws {
            true => used.lull.saturating_add(1),
            false => 0,
        };
        if used.lull > demand.patience.load(Relaxed) && spare() > FIRST_DEPTH {
            demand.is_cleared.store(1, Relaxed);
            // `dropped` is cleared only by a sweep, so bursts that recur sooner are kept again.
            demand.dropped.store(spare(), Relaxed);
            demand.missed.store(0, Relaxed);
            demand.depth.store(0, Relaxed);
            let further = std::iter::from_fn(|| shelf.pick_further()).take(Lane::OWN);
            further.chain(shelf.pop_all()).for_each(drop);
        }
        let swept = self.swept.load(Relaxed);
        let now = clock();
        if now.abs_diff(swept) > IDLE
            && self
                .swept
                .compare_exchange(swept, now, Relaxed, Relaxed)
                .is_ok()
        {
            self.sweep(Used::is_fresh);
            for patience in self.shelves.iter().map(|shelf| &shelf.demand.patience) {
                patience.store(patience.load(Relaxed) / 2, Relaxed);
            }
        } else if item.value.value.has_hoarding_peer() {
            self.sweep(|used| !used.value.is_hoarding() || used.is_fresh());
        }
    }

    /// Drops every value that is on a shelf.
    pub(crate) fn clear(&self) {
        self.sweep(|_| false);
    }

    fn sweep(&self, keep: fn(&mut Used<T>) -> bool) {
        for shelf in self.shelves.iter() {
            let demand = &shelf.demand;
            let keeps = |item: &mut Boxed<T>| {
                let is_kept = keep(&mut item.value);
                if !is_kept && item.home.lane().number >= Lane::NEAR {
                    add(&demand.missed, -1);
                }
                is_kept
            };
            for mut item in shelf.pick_all() {
                if keeps(&mut item) {
                    put(item);
                }
            }
            let mut items: Vec<_> = shelf.pop_all().collect();
            items.retain_mut(keeps);
            demand
                .dropped
                .store(demand.dropped.load(Relaxed) / 2, Relaxed);
            demand.depth.store(items.len() as u64, Relaxed);
            items.into_iter().rev().for_each(push);
        }
    }
}

impl<T> Drop for Shelves<T> {
    fn drop(&mut self) {
        let shelves: Vec<_> = self.shelves.iter().map(|shelf| &***shelf).collect();
        shelf::close(&shelves, self.fences);
    }
}

/// Finds room for an item that has no near lane.
#[cold]
#[inline(never)]
fn put_further<T>(item: Boxed<T>) {
    let demand = &item.home.shelf().demand;
    if item.home.lane().is_own() {
        put(item);
    } else if demand.depth.load(Relaxed) < FIRST_DEPTH + demand.missed.load(Relaxed) {
        add(&demand.depth, 1);
        push(item);
    } else {
        add(&demand.dropped, 1);
    }
}

impl<T> Drop for Taken<T> {
    #[inline(always)]
    fn drop(&mut self) {
        // SAFETY: the field is not used again.
        let item = unsafe { ManuallyDrop::take(&mut self.0) };
        match item.home.lane().number < Lane::NEAR {
            true => put(item),
            false => put_further(item),
        }
    }
}

impl<T> Deref for Taken<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.0.value.value
    }
}

impl<T> DerefMut for Taken<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0.value.value
    }
}

#[cfg(all(test, not(grainlock_shim)))]
mod tests {
    use super::*;

    /// Its lane, and a share in the count of values.
    struct Value(Lane, #[allow(dead_code)] Arc<()>);

    impl Value {
        fn lane(&self) -> usize {
            self.0.number
        }
    }

    impl Shelved for Value {
        fn move_to(&mut self, lane: Lane) {
            self.0 = lane;
        }

        fn is_hoarding(&self) -> bool {
            false
        }

        fn has_hoarding_peer(&self) -> bool {
            false
        }
    }

    struct Core(Shelves<Value>, Arc<()>);

    impl Core {
        /// One on which bursts of 900 have recurred.
        fn busy() -> Core {
            let core = Core(Shelves::new(Fences::new(false)), Arc::new(()));
            (0..3).for_each(|_| drop(core.burst(900)));
            assert_eq!(core.values(), 900);
            core
        }

        fn burst(&self, open: usize) -> Vec<Taken<Value>> {
            let take = |_| self.0.take(0, |lane| Value(lane, self.1.clone()), |it| it);
            (0..open).map(take).collect()
        }

        fn values(&self) -> usize {
            Arc::strong_count(&self.1) - 1
        }
    }

    #[test]
    fn values_of_a_recurring_burst_have_a_lane_each() {
        let core = Core::busy();
        let mut lanes: Vec<_> = core.burst(900).iter().map(|value| value.lane()).collect();
        lanes.sort_unstable();
        assert!(lanes.into_iter().eq(0..900));
    }

    #[test]
    fn one_that_outlasts_a_burst_moves_to_a_near_lane() {
        let core = Core::busy();
        let last = core.burst(900).pop().unwrap();
        assert_eq!(last.lane(), 899);
        core.0.clear();
        drop(last);
        (0..TENDING).for_each(|_| drop(core.burst(1)));
        assert_eq!((core.burst(1)[0].lane(), core.values()), (0, 1));
    }

    #[test]
    fn a_burst_after_a_sweep_is_a_first_one() {
        let core = Core::busy();
        core.0.clear();
        drop(core.burst(900));
        assert_eq!(core.values(), Lane::NEAR + FIRST_DEPTH as usize);
    }

    #[test]
    fn values_that_are_missed_after_each_lull_come_to_outlast_it() {
        let core = Core::busy();
        let kept_after = |tendings| {
            drop(core.burst(900));
            for _ in 0..tendings * TENDING {
                // No sweep is to fall due, however slow the test is.
                core.0.swept.store(clock(), Relaxed);
                drop(core.burst(1));
            }
            core.values()
        };
        let near = Lane::NEAR;
        assert_eq!([6; 5].map(kept_after), [near, near, near, 900, 900]);
        assert_eq!(kept_after(10), near);
    }

    #[test]
    fn unused_lanes_are_cleared_whatever_gaps_a_sweep_left() {
        let core = Core::busy();
        core.0.sweep(|used| used.value.0.number % 2 == 0);
        (0..2 * TENDING).for_each(|_| drop(core.burst(1)));
        assert!(core.values() <= Lane::NEAR / 2);
    }
}
