//! The owners of a slab's slots against its freeing. A slab has one slot under a checker, and nothing is
//! freed, so this uses the library's count by itself.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use checker::AtomicU64;
use grainlock_loom_tests::{Data, Model, race, sometimes};

#[path = "../../../src/sync/shares.rs"]
mod shares;

#[test]
fn two_owners_give_up_their_slots() {
    Model::preemptions(3).both_ways().check(|| {
        let slab = Arc::new((AtomicU64::new(3), [(); 3].map(|()| Data::default())));
        let owner = |own: std::ops::Range<usize>| {
            move |slab: Arc<(AtomicU64, [Data; 3])>| {
                let (count, slots) = &*slab;
                slots[own.clone()].iter().for_each(Data::write);
                let is_last = shares::give_up(count, own.len() as u64);
                if is_last {
                    // This stands for freeing them.
                    slots.iter().for_each(Data::write);
                }
                is_last
            }
        };
        let (first, second, _) = race(&slab, owner(0..1), owner(1..3));
        assert_ne!(first, second);
        sometimes("the first frees it", first);
        sometimes("the second frees it", second);
    });
}
