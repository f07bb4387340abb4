//! A reader in a glance against a collector. The other models free nothing until they end, so these
//! use the library's handshake by itself.

use std::sync::Arc;
use std::sync::atomic::Ordering::{self, SeqCst};

use checker::{AtomicBool, AtomicU64, Glance, asymmetric_fences, fence, heavy_fence, light_fence};
use grainlock_loom_tests::{Data, Model, race, sometimes};

#[allow(dead_code)]
#[path = "../../../src/sync/fences.rs"]
mod fences;
#[path = "../../../src/sync/presence.rs"]
mod presence;

use fences::Fences;
use presence::Watch;

struct Heap {
    counter: AtomicU64,
    is_linked: AtomicBool,
    /// Writing it stands for freeing it.
    garbage: Data,
    is_asymmetric: bool,
}

impl Heap {
    fn new(is_asymmetric: bool) -> Arc<Heap> {
        Arc::new(Heap {
            counter: AtomicU64::new(presence::CLAIMED),
            is_linked: AtomicBool::new(true),
            garbage: Data::default(),
            is_asymmetric,
        })
    }

    /// Reads the garbage if it can be found, and ends the glance that has just begun.
    fn look(&self) -> bool {
        Fences::new(self.is_asymmetric).complete();
        let is_found = self.is_linked.load(SeqCst);
        if is_found {
            assert_eq!(self.garbage.read(), 0);
        }
        presence::step_out(&self.counter);
        is_found
    }

    fn glance(&self) -> bool {
        assert!(presence::step_in(&self.counter));
        assert!(!presence::step_in(&self.counter));
        self.look()
    }

    /// Returns whether it had to watch a glance, and whether it freed the garbage.
    fn collect(&self) -> (bool, bool) {
        self.is_linked.store(false, SeqCst);
        presence::order_after_unlinking(self.is_asymmetric);
        let watch = Watch::of(&self.counter);
        let is_unseen = watch.is_none_or(Watch::has_ended);
        if is_unseen {
            self.garbage.write();
        }
        (watch.is_some(), is_unseen)
    }
}

fn against_a_collector(is_asymmetric: bool, reader: fn(&Heap) -> bool) {
    let heap = Heap::new(is_asymmetric);
    let (is_found, (has_watched, is_freed), _) =
        race(&heap, move |heap| reader(&heap), |heap| heap.collect());
    sometimes("freed after a reader", is_found && is_freed && !has_watched);
    sometimes(
        "freed once a reader ends",
        is_found && is_freed && has_watched,
    );
    sometimes("kept for a reader", is_found && !is_freed);
    sometimes("freed before a reader", !is_found && is_freed);
}

/// The collector may see the second begin, and not the first end.
fn twice(heap: &Heap) -> bool {
    heap.glance() | heap.glance()
}

#[test]
fn two_glances() {
    (Model::preemptions(3).both_ways()).check(|| against_a_collector(true, twice));
}

#[test]
fn two_glances_without_membarrier() {
    (Model::preemptions(3).both_ways()).check(|| against_a_collector(false, twice));
}

#[test]
fn a_thread_that_exits() {
    Model::preemptions(3).both_ways().check(|| {
        against_a_collector(true, |heap| {
            let is_found = heap.glance();
            presence::free(&heap.counter);
            is_found
        });
    });
}

/// A collector may see only the second thread's steps, so those must come after all of the first's.
#[test]
fn a_presence_that_passes_to_another_thread() {
    Model::preemptions(2).both_ways().check(|| {
        let heap = Heap::new(true);
        let first = |heap: Arc<Heap>| {
            presence::step_in_once(&heap.counter);
            heap.look()
        };
        let second = |heap: Arc<Heap>| {
            let is_claimed = presence::claim(&heap.counter);
            if is_claimed {
                heap.garbage.write();
            }
            is_claimed
        };
        let (_, is_claimed, _) = race(&heap, first, second);
        sometimes("claimed", is_claimed);
        sometimes("still in use", !is_claimed);
    });
}
