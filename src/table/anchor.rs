//! Anchors: what the table remembers about a resource that is much used, or has had a queue.
//!
//! A handle that is used often is *bound*: it pins its resource's slot, so that locking it needs no
//! look-up. A slot that is bound or queued has an anchor until it dies. Apart from the cells, the
//! queue, the coverer, the number and the count of handles, everything here changes cost and never outcomes, and
//! is read and written with `Relaxed`.

use super::cells::Cells;
use super::name::SlotId;
use super::queue::Queue;
use super::slot::Origin;
use super::trail::Trail;
use crate::sync::Ordering::{AcqRel, Acquire, Relaxed, Release};
use crate::sync::{
    AtomicU32, AtomicU64, MILLISECOND, OnceBox, Padded, SMALL, SmallHint, Turnstile, aside, clock,
    label, packable,
};

/// A resource is hot once its word has moved between cores this often within `HEAT_WINDOW`.
const HOT: u32 = 4;
const HEAT_WINDOW: u64 = 4 * MILLISECOND;
/// The samples of its locks after which a resource is biased. The number doubles each time, since a
/// strong lock that ends the bias costs as much as the first samples stand for.
const LEAST_PATIENCE: u32 = 4;
const MOST_PATIENCE: u32 = 64;
/// After a conflict, one transaction in 2 to the power of its *rest* tries to cover a resource.
const SHORTEST_REST: u32 = 2;
const LONGEST_REST: u32 = 14;
/// A cover that served this many transactions has paid for being pushed down.
const WORTHWHILE: u32 = 64;

// The granularity chosen for a subtree.
const FINE: u32 = 1;
const DYNAMIC: u32 = 2;
/// A subtree below was once made fine, and a cover here would hide its locks.
const ABOVE_FINE: u32 = 4;

/// What a lock reads comes first, on one line, and what is written now and then after it.
#[repr(C, align(64))]
pub(crate) struct Anchor {
    pub slot: SlotId,
    pub hash: u32,
    pub(super) trail: Trail,
    pub(super) cells: Cells,
    granularity: AtomicU32,
    /// The cache that covered it last.
    coverer: AtomicU32,
    rest: SmallHint,
    served: SmallHint,
    patience: SmallHint,
    last_core: SmallHint,
    handles: AtomicU64,
    /// 0 until a handle is bound to it, and then a number that no other resource of the manager ever has.
    number: AtomicU64,
    samples: SmallHint,
    heat: SmallHint,
    heated_since: AtomicU64,
    queue: OnceBox<Padded<Turnstile<Queue>>>,
    /// A cache that held it lately, as far as anyone has said so, or 0.
    signature: SmallHint,
}

impl Anchor {
    /// One turn in so many may try for any cover.
    pub(crate) const LONGEST_CYCLE: u64 = 1 << LONGEST_REST;

    pub(super) fn new(slot: SlotId, origin: Origin) -> Box<Anchor> {
        let Origin { hash, trail } = origin;
        let anchor = Box::new(Anchor {
            number: AtomicU64::new(0),
            slot,
            hash,
            trail,
            cells: Cells::new(),
            granularity: AtomicU32::new(0),
            coverer: AtomicU32::new(0),
            rest: SmallHint::new(0),
            served: SmallHint::new(0),
            last_core: SmallHint::new(u32::MAX),
            patience: SmallHint::new(LEAST_PATIENCE),
            samples: SmallHint::new(0),
            heat: SmallHint::new(0),
            heated_since: AtomicU64::new(0),
            handles: AtomicU64::new(0),
            queue: OnceBox::default(),
            signature: SmallHint::new(0),
        });
        label(packable(&raw const *anchor), size_of::<Anchor>(), "anchor");
        anchor
    }

    /// Its number, for a handle that is being bound below `parent`. Each `new` one is greater than the last.
    ///
    /// **Invariant: a number that is greater than the parent's was given under that parent.** A slot that
    /// is only kept may come to stand for the child of another resource. That one was numbered after the
    /// last handle of this slot had gone, and so later. Two threads that race each give a good number.
    pub(super) fn number(&self, parent: Option<&Anchor>, new: impl FnOnce() -> u64) -> u64 {
        // The caller has acquired the parent's binding, so it sees a number of that resource.
        let least = parent.map_or(0, |parent| parent.number.load(Relaxed));
        match self.number.load(Relaxed) {
            number if number > least => number,
            _ => {
                let number = new();
                self.number.store(number, Relaxed);
                number
            }
        }
    }

    /// Its queue, which is made when it is first needed.
    pub(super) fn queue(&self) -> &Turnstile<Queue> {
        self.queue.get_or_make("queue", Padded::default)
    }

    pub(super) fn signature(&self) -> u32 {
        self.signature.load(Relaxed)
    }

    pub(super) fn sign(&self, cache: u32) {
        store_if_changed(&self.signature, cache);
    }

    /// Counts a handle in, and says whether it is the only one.
    pub(super) fn add_handle(&self) -> bool {
        // AcqRel pairs with the others on this word: the first handle's pin comes before the last's unpin.
        self.handles.fetch_add(1, AcqRel) == 0
    }

    /// Counts a handle out, and says whether it was the last.
    pub(super) fn remove_handle(&self) -> bool {
        // AcqRel, as in `add_handle`.
        self.handles.fetch_sub(1, AcqRel) == 1
    }

    pub(super) fn has_handles(&self) -> bool {
        self.handles.load(Relaxed) > 0
    }

    /// False if `granularity` only repeats what it is given.
    #[inline(always)]
    pub(crate) fn has_granularity(&self) -> bool {
        self.granularity.load(Relaxed) != 0
    }

    /// Whether the subtree is dynamic, given whether its parent's is, and whether it may be covered.
    #[inline(always)]
    pub(crate) fn granularity(&self, inherited: bool) -> (bool, bool) {
        match self.granularity.load(Relaxed) {
            0 => (inherited, inherited),
            flags => {
                aside();
                let dynamic = flags & DYNAMIC != 0 || (inherited && flags & FINE == 0);
                (dynamic, dynamic && flags & ABOVE_FINE == 0)
            }
        }
    }

    /// Callers of this and of `set_above_fine` exclude one another.
    pub(crate) fn set_granularity(&self, dynamic: bool) {
        let above_fine = self.granularity.load(Relaxed) & ABOVE_FINE;
        self.granularity
            .store(above_fine | if dynamic { DYNAMIC } else { FINE }, Relaxed);
    }

    pub(crate) fn set_above_fine(&self) {
        self.granularity.fetch_or(ABOVE_FINE, Relaxed);
    }

    /// Notes a counted intention lock, and says whether cells would now pay. On one core they cost
    /// what the word does, unless that is about to overflow.
    #[inline(always)]
    pub(super) fn warm(&self, core: usize, is_crowded: bool) -> bool {
        SMALL || is_crowded || (self.last_core.load(Relaxed) != core as u32 && self.moved_to(core))
    }

    #[cold]
    fn moved_to(&self, core: usize) -> bool {
        self.last_core.store(core as u32, Relaxed);
        let now = clock();
        let mut heat = self.heat.load(Relaxed) + 1;
        if now.abs_diff(self.heated_since.load(Relaxed)) > HEAT_WINDOW {
            self.heated_since.store(now, Relaxed);
            heat = 1;
        }
        self.heat.store(heat % HOT, Relaxed);
        heat >= HOT
    }

    /// Counts a sample of its locks, and says whether a bias would now pay.
    pub(super) fn sample(&self) -> bool {
        let samples = self.samples.load(Relaxed) + 1;
        let patience = self.patience.load(Relaxed);
        let is_due = samples >= patience;
        self.samples
            .store(if is_due { 0 } else { samples }, Relaxed);
        if is_due {
            store_if_changed(&self.patience, (2 * patience).min(MOST_PATIENCE));
        }
        is_due
    }

    /// The cache to visit for a cover. It may be stale while a cover is being taken.
    #[inline(always)]
    pub(super) fn coverer(&self) -> u32 {
        // Acquire pairs with the Release in `serve`: a split that finds a later coverer sees how the last cover went.
        self.coverer.load(Acquire)
    }

    /// Records a cover that `cache` has just taken, or has taken up again.
    #[inline(always)]
    pub(super) fn serve(&self, cache: u32, again: bool) {
        if self.coverer() != cache {
            // Release pairs with the Acquire in `coverer`.
            self.coverer.store(cache, Release);
        }
        let served = if again {
            self.served.load(Relaxed) + 1
        } else {
            0
        };
        store_if_changed(&self.served, served.min(WORTHWHILE));
    }

    /// Whether a cache's transaction with this number should not even try for a cover.
    #[inline(always)]
    pub(crate) fn is_resting(&self, turn: u64) -> bool {
        turn.trailing_zeros() < self.rest.load(Relaxed)
    }

    /// Lengthens the rest fourfold, or shortens it to an eighth if the last cover paid.
    pub(super) fn back_off(&self) {
        let rest = match self.served.load(Relaxed) {
            WORTHWHILE => self.rest.load(Relaxed).saturating_sub(3),
            _ => self.rest.load(Relaxed) + 2,
        };
        store_if_changed(&self.served, 0);
        store_if_changed(&self.rest, rest.clamp(SHORTEST_REST, LONGEST_REST));
    }
}

/// Leaves the line shared if it can.
#[inline(always)]
fn store_if_changed(hint: &SmallHint, value: u32) {
    if hint.load(Relaxed) != value {
        hint.store(value, Relaxed);
    }
}
