//! The shared table: who may hold what, by anonymous counters.
//!
//! Latches are taken in this order: the governor, caches (by number), the view latch, queues, the
//! registry, and a desk or a waiter's mail. Nothing here takes a latch for a word that has no queue,
//! except to queue a waiter or to widen a full counter.

mod address;
mod anchor;
mod buckets;
mod cells;
mod cover;
mod forecast;
mod grant;
mod handle;
mod hot;
mod kept;
mod latched;
mod lineage;
mod local;
mod name;
mod node;
mod pool;
mod queue;
mod slot;
mod tally;
mod trail;
mod waiter;
mod waits;
mod word;

pub(crate) use address::{Address, SortKey};
pub use address::{Room, Spelling};
pub(crate) use anchor::Anchor;
use buckets::Buckets;
pub(crate) use buckets::{Census, Declined, Found, Homeless, Insertion, Lead, Now, Sweep};
pub(crate) use cover::{Coverer, Covering};
pub(crate) use forecast::Fate;
pub(crate) use grant::{Access, Asker, Cover, Manner, Refusal};
pub(crate) use handle::Handle;
pub(crate) use latched::{Latched, Party, Standing};
pub(crate) use lineage::Lineage;
use lineage::{Implied, Shifts};
use local::Errands;
pub(crate) use local::Local;
pub(crate) use name::{CustomHash, Hashing, Name, Seeded, SlotId, custom_hash};
pub(crate) use node::{Binding, Host, Node};
pub(crate) use pool::Pool;
pub(crate) use queue::{CROWD, Roster};
use slot::Owned;
pub(crate) use slot::Slot;
pub(crate) use tally::Event;
use tally::Tally;
pub(crate) use trail::{Badge, NO_POSITION, Trail};
pub(crate) use waiter::{Desk, Identity, Outcome, Spot, Ticket, Waiter, Want};
use waits::Commons;
pub(crate) use waits::{Frozen, Sighting, Waits};
use word::Word;
pub(crate) use word::{Change, Counts};

use crate::mode::Mode;
use crate::sync::Ordering::{Relaxed, SeqCst};
use crate::sync::{AtomicU64, Fences, Glance, Mutex, Padded, Reclaimer, SMALL, Sight, label};

pub(crate) struct Table {
    buckets: Buckets,
    reclaimer: Padded<Reclaimer>,
    counts: Padded<Tallies>,
    events: Tally,
    /// The view latch.
    commons: Padded<Mutex<Commons>>,
    /// How many uncollected waits are *strays*, which the slot of their key may not show. They asked for a gap and wait
    /// elsewhere, or are to go on and have neither a place in that queue nor a grant on their desk.
    strays: Padded<AtomicU64>,
    pub shifts: Shifts,
    pub implied: Implied,
}

#[derive(Default)]
struct Tallies {
    /// The last number that was given to an anchor.
    anchors: AtomicU64,
    cell_bytes: AtomicU64,
}

impl Table {
    pub(crate) fn new(hashing: Hashing, fences: Fences, reclaimer: Reclaimer) -> Table {
        Table {
            buckets: Buckets::new(hashing, fences),
            reclaimer: Padded::new(reclaimer),
            counts: Padded::default(),
            events: Tally::new(),
            commons: Padded::default(),
            strays: Padded::new(AtomicU64::new(0)),
            shifts: Shifts::default(),
            implied: Implied::default(),
        }
    }

    /// Names the view latch for a checker, once the table is where it stays.
    pub(crate) fn label(&self) {
        label(
            std::ptr::from_ref(&self.commons).addr() as u64,
            size_of_val(&self.commons),
            "view latch",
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

    pub(crate) fn fences(&self) -> Fences {
        self.buckets.fences
    }

    #[inline]
    pub(crate) fn glance(&self) -> Glance {
        self.fences().glance()
    }

    pub(crate) fn count(&self, event: Event, amount: u64) {
        self.events.add(event, amount);
    }

    pub(crate) fn counted(&self, event: Event) -> u64 {
        self.events.sum(event)
    }

    pub(crate) fn count_review(&self) {
        self.events.add_if_used(Event::Review);
    }

    /// A number that grows with each later review on a core.
    pub(crate) fn reviews_on(&self, core: usize) -> u64 {
        self.events.on(core, Event::Review)
    }

    /// The anchor of a slot that the caller keeps, made if there is none.
    fn anchor_of<'g>(&self, slot: Slot<'g>) -> &'g Anchor {
        slot.attach(|origin| Anchor::new(slot.id(), origin))
    }

    /// About how many anchors have had a handle.
    pub(crate) fn anchors(&self) -> u64 {
        // Relaxed: a hint.
        self.counts.anchors.load(Relaxed)
    }

    /// Unlinks and recycles a slot whose word has died as `word`.
    #[inline(never)]
    fn bury(&self, local: &mut Local, slot: Owned, word: Word, sight: Sight<'_>) {
        if let Some(bytes @ 1..) = slot.slot().anchor().map(|anchor| anchor.cells.bytes()) {
            // Relaxed, as in `Access::add_cells`.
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
                .restock(local, change, Sight::of(&self.glance())),
        }
    }

    /// The caller holds no latch and is in no glance.
    pub(crate) fn run(&self, errands: Errands) {
        errands.run(&self.reclaimer);
    }

    /// Gives up all that a `Local` has, and runs its errands. The caller holds no latch.
    pub(crate) fn dismiss(&self, local: &mut Local) {
        while let Some(binding) = local.kept.take_past(0) {
            (self.access(local, Sight::of(&self.glance()))).unbind(binding);
        }
        if local.pool.bytes() > 0 {
            local.give_back(false);
        }
        local.pool.disclose(u64::MAX);
        self.restock(local);
        if let Some(errands) = local.take_last_errands() {
            self.run(errands);
        }
    }

    /// Runs `work` for a thread that has no cache at hand and holds no latch, and then the errands that it leaves.
    pub(crate) fn with_local<R>(&self, work: impl FnOnce(&mut Local) -> R) -> R {
        let mut local = Local::default();
        let result = work(&mut local);
        self.dismiss(&mut local);
        result
    }

    /// As `with_local`, in a glance.
    pub(crate) fn with_access<R>(&self, work: impl FnOnce(&mut Access<'_, '_>) -> R) -> R {
        self.with_local(|local| work(&mut self.access(local, Sight::of(&self.glance()))))
    }
}

impl<'g> Access<'_, 'g> {
    /// Lets the table grow for a note that is about to be published, since one step may publish millions.
    pub(crate) fn make_room_for_note(&mut self) {
        if self.local.pool.disclose(1) {
            self.table.restock(self.local);
        }
    }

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
                // Relaxed: a number that is drawn after another is greater, whatever the ordering.
                let new = || self.table.counts.anchors.fetch_add(1, Relaxed) + 1;
                // SAFETY: the pin is this handle's, if it takes it.
                if !unsafe { node.bind(anchor, anchor.number(above, new)) } {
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
        let id = self.force_in(name, Change::PIN, Trail::NONE);
        // SAFETY: the pin keeps it (S2), and then the glance (S3).
        self.add_handle(unsafe { id.get() })
    }

    /// Turns a pin of the caller's into a share of the slot's anchor.
    fn add_handle<'s>(&mut self, slot: Slot<'s>) -> &'s Anchor {
        let anchor = self.table.anchor_of(slot);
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
            self.seal(slot, Mode::X);
            self.force(slot, Change::UNPIN);
        }
    }

    /// Counts the resources that are locked or awaited, the nodes of spills that hold them, and
    /// those of them that have a queue.
    pub(crate) fn census(&mut self) -> Census {
        let look = |slot: Slot<'_>| {
            let word = slot.load(SeqCst);
            let is_used = !word
                .is_kept_only_by_handles(slot.anchor().is_some_and(Anchor::has_handles))
                || !slot.looks_empty(word);
            is_used.then_some(word)
        };
        self.table.buckets.census(self.local, look, self.sight)
    }

    /// Hears that a cache has run some dozens of transactions.
    pub(crate) fn tick(&mut self) {
        self.review_kept();
        self.table.buckets.tick(self.local, self.sight);
    }

    /// Brings the table to the size that suits its slots.
    pub(crate) fn fit(&mut self) {
        self.table.buckets.fit(self.local, self.sight);
    }
}
