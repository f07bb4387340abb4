//! The shared table: who may hold what, by anonymous counters.
//!
//! Latches are taken in this order: the governor, caches (by number), the wait latch, then the
//! registry. Nothing here takes the wait latch for a word that is not wide, except to queue a
//! waiter or to widen a full counter.

mod address;
mod anchor;
mod buckets;
mod cells;
mod cover;
mod grant;
mod hot;
mod local;
mod name;
mod node;
mod pool;
mod queue;
mod slot;
mod waits;
mod word;

pub(crate) use address::Address;
pub use address::{Room, Spelling};
pub(crate) use anchor::Anchor;
use buckets::Buckets;
pub(crate) use buckets::{Found, Insertion, Lead, Now};
pub(crate) use cover::{Coverer, Covering};
pub(crate) use grant::{Access, Asker, Cover, Manner, Refusal};
use local::Errands;
pub(crate) use local::Local;
pub(crate) use name::{CustomHash, Hashing, Name, SlotId, custom_hash};
pub(crate) use node::{Binding, Host, Node};
use slot::Owned;
pub(crate) use slot::{NO_POSITION, Slot};
pub(crate) use waits::{Identity, Latched, Outcome, Spot, Ticket, WaitCounts, Waiter, Waits};
use word::Word;
pub(crate) use word::{Change, Counts};

use crate::mode::Mode;
use crate::sync::Ordering::{Relaxed, SeqCst};
use crate::sync::{AtomicU64, Glance, Mutex, Padded, Reclaimer, SMALL, Sight, label};

/// `P` is what a waiter's record says about who is waiting.
pub(crate) struct Table<P> {
    buckets: Buckets,
    cores: usize,
    reclaimer: Padded<Reclaimer>,
    counts: Padded<Tallies>,
    waits: Padded<Mutex<Waits<P>>>,
    /// How many waiters asked for a gap. It changes under the wait latch.
    gap_waiters: Padded<AtomicU64>,
}

#[derive(Default)]
struct Tallies {
    /// How many anchors there have been.
    anchors: AtomicU64,
    cell_bytes: AtomicU64,
}

impl<P> Table<P> {
    pub(crate) fn new(cores: usize, hashing: Hashing, reclaimer: Reclaimer) -> Table<P> {
        Table {
            buckets: Buckets::new(cores, hashing),
            cores,
            reclaimer: Padded(reclaimer),
            counts: Padded::default(),
            waits: Padded(Mutex::new(Waits::new())),
            gap_waiters: Padded(AtomicU64::new(0)),
        }
    }

    /// Names the wait latch for a checker, once the table is where it stays.
    pub(crate) fn label(&self) {
        label(
            std::ptr::from_ref(&self.waits).addr() as u64,
            size_of_val(&self.waits),
            "wait latch",
        );
    }

    #[inline(always)]
    pub(crate) fn hashing(&self) -> &Hashing {
        &self.buckets.hashing
    }

    #[inline]
    pub(crate) fn reclaimer(&self) -> &Reclaimer {
        &self.reclaimer
    }

    #[inline(always)]
    pub(crate) fn now<'g>(&self, sight: Sight<'g>) -> Now<'g> {
        self.buckets.now(sight)
    }

    pub(crate) fn has_gap_waiters(&self) -> bool {
        // SeqCst pairs with the updates in `Latched`.
        self.gap_waiters.load(SeqCst) != 0
    }

    /// How many anchors have been made.
    pub(crate) fn anchors(&self) -> u64 {
        // Relaxed: a hint.
        self.counts.anchors.load(Relaxed)
    }

    /// Unlinks and recycles a slot whose word has died as `word`.
    #[inline(never)]
    fn bury(&self, local: &mut Local, slot: Owned, word: Word, sight: Sight<'_>) {
        if let Some(bytes @ 1..) = slot.slot().anchor().map(|anchor| anchor.cells.bytes()) {
            // Relaxed, as in `Access::open`.
            self.counts.cell_bytes.fetch_sub(bytes as u64, Relaxed);
        }
        self.buckets.remove(local, slot, word, sight);
    }

    /// Tells the table of the slots that came and went, and returns what is left to do.
    pub(crate) fn errands(&self, local: &mut Local) -> Errands {
        self.restock(local);
        local.take_errands()
    }

    fn restock(&self, local: &mut Local) {
        match local.pool.take_unreported() {
            0 => {}
            change => self
                .buckets
                .restock(local, change, Sight::of(&Glance::new())),
        }
    }

    /// The caller holds no latch and is in no glance.
    pub(crate) fn run(&self, errands: Errands) {
        errands.run(&self.reclaimer);
    }

    /// Gives up a `Local` and runs its errands. The caller holds no latch.
    pub(crate) fn dismiss(&self, mut local: Local) {
        if local.pool.bytes() > 0 {
            local.give_back(false);
        }
        self.restock(&mut local);
        self.run(local.into_errands());
    }

    /// Runs `work` for a thread that has no cache at hand and holds no latch.
    pub(crate) fn with_access<R>(&self, work: impl FnOnce(&mut Access<'_, '_, P>) -> R) -> R {
        let mut local = Local::default();
        let result = work(&mut self.access(&mut local, Sight::of(&Glance::new())));
        self.dismiss(local);
        result
    }
}

impl<'g, P> Access<'_, 'g, P> {
    /// The name that a resource has now, unless an ancestor has no slot. It is exact if someone
    /// holds the parent throughout.
    pub(crate) fn resolve<'k>(&mut self, address: Address<'k>) -> Option<Name<'k>> {
        let (bound, unbound) = address.ancestors_below(Node::anchor);
        let mut parent = bound.map_or(SlotId::NONE, |anchor| anchor.slot);
        let mut salt = bound.map_or(0, |anchor| anchor.hash);
        for key in unbound
            .iter()
            .rev()
            .map(|node| node.key.raw())
            .chain(address.between())
        {
            salt = self.table.hashing().of(salt, key);
            parent = self
                .find_shared(Name {
                    parent,
                    key,
                    hash: salt,
                })?
                .0
                .id();
        }
        let hash = self.table.hashing().of(salt, address.key);
        Some(Name {
            parent,
            key: address.key,
            hash,
        })
    }

    /// Binds a handle and its ancestors.
    #[cold]
    pub(crate) fn bind<'n>(&mut self, node: &'n Node) -> &'n Anchor {
        let (mut above, unbound) = node.address().ancestors_below(Node::anchor);
        for node in unbound.into_iter().rev().chain([node]) {
            if node.anchor().is_none() {
                let parent = above.map_or(SlotId::NONE, |anchor| anchor.slot);
                let anchor = self.pin(Name {
                    parent,
                    key: node.key.raw(),
                    hash: node.hash,
                });
                // SAFETY: the pin is this handle's, if it takes it.
                if !unsafe { node.bind(anchor) } {
                    self.unbind(Binding(anchor));
                }
            }
            above = node.anchor();
        }
        above.expect("it was bound just now")
    }

    /// Pins a name's slot for one more handle, whose parent is bound.
    fn pin(&mut self, name: Name<'_>) -> &'g Anchor {
        if !SMALL && self.find(name).is_none() {
            // Every core may come to read the word, so no busy slot should be beside it.
            self.local.isolate(name);
        }
        let id = self.force_in(name, Change::PIN);
        // SAFETY: the pin keeps it (S2), and then the glance (S3).
        let slot = unsafe { id.get() };
        // Relaxed: the number only has to be new.
        let number = || self.table.counts.anchors.fetch_add(1, Relaxed) + 1;
        let cores = self.table.cores;
        let anchor = slot.attach(|origin| Anchor::new(number(), id, origin, cores));
        // The first handle leaves its pin for all of them.
        if !anchor.add_handle() {
            self.force(slot, Change::UNPIN);
        }
        anchor
    }

    /// Undoes the binding of one handle.
    pub(crate) fn unbind(&mut self, binding: Binding) {
        // SAFETY: the binding keeps it, and then the glance (S3).
        let anchor = unsafe { &*binding.0 };
        if anchor.remove_handle() {
            // SAFETY: the handles' pin keeps it (S2), and is now this thread's own.
            let slot = unsafe { anchor.slot.get() };
            self.seal(slot);
            self.force(slot, Change::UNPIN);
        }
    }

    /// Counts the resources that are locked or awaited, and the nodes of spills that hold them.
    pub(crate) fn census(&mut self) -> (usize, usize) {
        let is_used = |slot: Slot<'_>| {
            let word = slot.load(SeqCst);
            !word.is_kept_only_by_handles(slot.anchor().is_some_and(Anchor::has_handles))
                || slot.glimpse(word) != Mode::N
        };
        self.table.buckets.census(self.local, is_used, self.sight)
    }

    /// Brings the table to the size that suits its slots.
    pub(crate) fn fit(&mut self) {
        self.table.buckets.fit(self.local, self.sight);
    }
}
