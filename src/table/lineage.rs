//! Who may hold a resource, as far as the words on the path to it tell.
//!
//! **Invariant: the table has a *sign* of every lock in a log.** That is its count in its own word, or for
//! a note a cover or a coarse lock of the same transaction in an ancestor's word.
//!
//! **Invariant: a sign goes only once there is a lower one, or once a *shift* is counted on that path.**
//! A push-down or a de-escalation moves signs down, and a reader who goes down the path meets one or the
//! other. An escalation moves them up, as does weakening a coarse lock that a higher one implies. The
//! reader may have passed that higher word before it had the sign, but then it sees the shift.

use smallvec::SmallVec;

use super::address::Address;
use super::name::{Name, SlotId};
use super::node::Node;
use super::waits::{Sighting, Waits};
use crate::key::Raw;
use crate::mode::part;
use crate::sync::Ordering::{Acquire, Relaxed, Release, SeqCst};
use crate::sync::{AtomicBool, AtomicU32, SMALL};

/// How many shifts there have been at each resource, by hash. One counter would be a line that all
/// escalations write.
pub(crate) struct Shifts(Box<[AtomicU32; Shifts::LEN]>);

impl Default for Shifts {
    fn default() -> Shifts {
        Shifts(Box::new(std::array::from_fn(|_| AtomicU32::new(0))))
    }
}

impl Shifts {
    const LEN: usize = if SMALL { 2 } else { 1024 };

    /// It is called once the higher sign is in the table, and before the lower one goes. `hash` is that of
    /// either, if it is an ancestor of the lock.
    pub(crate) fn count(&self, hash: u32) {
        // Release pairs with the Acquire in `Waits::lineage`: who has seen this shift sees the higher sign.
        self.of(hash).fetch_add(1, Release);
    }

    fn of(&self, hash: u32) -> &AtomicU32 {
        &self.0[hash as usize % Shifts::LEN]
    }
}

/// The parents whose children were ever noted under a coarse lock, by hash. For all others such a lock is no sign.
pub(crate) struct Implied(Box<[AtomicBool; Implied::LEN]>);

impl Default for Implied {
    fn default() -> Implied {
        Implied(Box::new(std::array::from_fn(|_| AtomicBool::new(false))))
    }
}

impl Implied {
    const LEN: usize = if SMALL { 2 } else { 4096 };

    /// It is called before the note is made.
    #[inline(always)]
    pub(crate) fn add(&self, parent: u32) {
        // Relaxed, here and below: a split is ordered after a note by its caller's latch, or by the
        // release that took the lock out of the table. A flag is never cleared.
        if !self.may_have(parent) {
            self.0[parent as usize % Implied::LEN].store(true, Relaxed);
        }
    }

    #[inline(always)]
    fn may_have(&self, parent: u32) -> bool {
        self.0[parent as usize % Implied::LEN].load(Relaxed)
    }
}

/// The signs on a path. Each lock on its last resource that was held throughout the reading has one here.
#[derive(Default)]
pub(crate) struct Lineage {
    /// The caches that cover an ancestor.
    pub coverers: Vec<u32>,
    /// The ancestors that may have a coarse lock in their counters, and whether any may in a cell.
    pub coarse: Vec<Sighting>,
    has_coarse_cells: bool,
    /// The resource itself, if it has a slot.
    pub own: Option<Sighting>,
}

struct Ancestor<'a> {
    node: Option<&'a Node>,
    key: Raw<'a>,
    hash: u32,
    shifts: u32,
}

impl Waits<'_> {
    /// It is `None` if the words do not tell: after a shift, if a coarse lock may be in a cell, or if the
    /// resource is not `plain`.
    pub(crate) fn lineage(&mut self, address: Address<'_>) -> Option<Lineage> {
        let table = self.table;
        let ancestor = |node, key, hash| Ancestor {
            node,
            key,
            hash,
            // Acquire pairs with the Release in `Shifts::count`.
            shifts: table.shifts.of(hash).load(Acquire),
        };
        let mut ancestors = SmallVec::<[_; 32]>::new();
        for node in address.base.into_iter().flat_map(Node::upwards) {
            ancestors.push(ancestor(Some(node), node.key.raw(), node.hash));
        }
        ancestors.reverse();
        let mut hash = address.base.map_or(0, |base| base.hash);
        for key in address.between() {
            hash = table.hashing().of(hash, key);
            ancestors.push(ancestor(None, key, hash));
        }
        let own = table.hashing().of(hash, address.key);
        let mut lineage = self.descend(&ancestors, address.key, own)?;
        // In this order: an escalation sets the flag and then takes the lock out of the table.
        if !table.implied.may_have(hash) {
            lineage.coarse.clear();
        } else if lineage.has_coarse_cells {
            return None;
        }
        // Relaxed: if a sign had gone, reading its word, its link or its coverer has acquired the shift before that.
        let is_still = |it: &Ancestor<'_>| table.shifts.of(it.hash).load(Relaxed) == it.shifts;
        ancestors.iter().all(is_still).then_some(lineage)
    }

    fn descend(&mut self, ancestors: &[Ancestor<'_>], key: Raw<'_>, hash: u32) -> Option<Lineage> {
        let mut lineage = Lineage::default();
        let mut parent = SlotId::NONE;
        for &Ancestor {
            node, key, hash, ..
        } in ancestors
        {
            let found = match node.and_then(Node::anchor) {
                Some(anchor) => {
                    // SAFETY: the caller's handle keeps it (S2), and then the glance (S3).
                    let slot = unsafe { anchor.slot.get() };
                    // SeqCst pairs with the CASes that give up a sign, for the lower one or the shift.
                    Some((slot, slot.load(SeqCst)))
                }
                None => self.access().find_shared(Name { parent, key, hash }),
            };
            let Some((slot, word)) = found else {
                return Some(lineage);
            };
            // A lock may move from a cell to the counters between two readings, but never back.
            lineage.has_coarse_cells |= word.cell_parts() & part::COARSE != 0;
            if word.may_count(part::COARSE) {
                lineage.coarse.push(self.sight_at(slot, || ()).0);
            }
            // A coverer leaves its number before it notes anything, and that stays while it holds the word.
            if let Some(anchor) = word.is_covered().then(|| slot.anchor()).flatten() {
                lineage.coverers.push(anchor.coverer());
            }
            parent = slot.id();
        }
        lineage.own = self.plain(Name { parent, key, hash })?;
        Some(lineage)
    }

    /// What the word of a resource shows, if it has a slot. It is `None` if that has an anchor, as it does once
    /// anyone has waited there: a word shows neither the holders in cells nor a wait that has ended and is yet
    /// to be collected.
    fn plain(&mut self, name: Name<'_>) -> Option<Option<Sighting>> {
        let Some((slot, found)) = self.access().find_shared(name) else {
            return Some(None);
        };
        let has_anchor = slot.anchor().is_some();
        // SeqCst pairs with the updates of the word that grant and release a lock.
        let word = slot.load(SeqCst);
        let is_plain = !has_anchor && !word.is_queued() && !word.has_cells();
        (is_plain && word.same_generation(found)).then(|| Some(Sighting::of(slot, word.counts())))
    }

    /// Whether it is plain that nobody waits at a resource, or holds an uncollected grant in its word.
    pub(crate) fn is_unawaited(&mut self, address: Address<'_>) -> bool {
        let name = self.access().resolve(address);
        name.is_none_or(|name| self.plain(name).is_some())
    }
}
