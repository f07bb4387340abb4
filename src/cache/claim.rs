//! Claims: what a cache remembers, between transactions, about resources that it locks below.

use std::sync::Arc;

use super::cover::Cover;
use super::held::Held;
use super::run::Run;
use crate::mode::Mode;
use crate::sync::Ordering::Relaxed;
use crate::sync::{Map, SMALL, shrink};
use crate::table::{Change, Node, NodeId, Slot, SlotId};

/// When a cache has more unused claims than this, the older ones go.
const KEPT: usize = if SMALL { 4 } else { 256 };

/// What a transaction's locks at and above a resource mean for the locks below it.
#[derive(Clone, Copy, Default)]
pub(super) struct Context {
    /// Locks that this includes are noted, not published.
    pub implied: Mode,
    /// The position of the entry that implies it.
    pub implier: usize,
    pub covered: bool,
}

pub(super) struct Claim {
    pub node: Arc<Node>,
    /// The parent's claim, which has a lower index.
    pub parent: Option<usize>,
    /// The position of the present transaction's entry.
    pub entry: Option<usize>,
    /// Whether that transaction may have locked a child, and may have done so other than through a claim.
    pub has_children: bool,
    pub has_keys: bool,
    /// Its budgeted locks on children. Kept only in a metered manager.
    pub budgeted: usize,
    /// Scratch space for passes over the whole log.
    pub context: Context,
    /// The resource's slot, once it is hot or covered (C3).
    pub pinned: Option<SlotId>,
    /// The cell that holds the entry, if its form says so.
    pub cell: usize,
    /// Counted intention locks since the slot was last opened.
    pub heat: u32,
    pub cover: Cover,
    /// The serial number of the last transaction to use it.
    pub used: u64,
}

#[derive(Default)]
pub(super) struct Claims {
    all: Vec<Claim>,
    by_node: Map<NodeId, usize>,
    /// The claims that have an entry, parents first.
    pub active: Vec<usize>,
}

impl std::ops::Index<usize> for Claims {
    type Output = Claim;

    #[inline]
    fn index(&self, claim: usize) -> &Claim {
        &self.all[claim]
    }
}

impl std::ops::IndexMut<usize> for Claims {
    #[inline]
    fn index_mut(&mut self, claim: usize) -> &mut Claim {
        &mut self.all[claim]
    }
}

impl Claims {
    #[inline]
    pub(super) fn of(&self, node: NodeId) -> Option<usize> {
        self.by_node.get(&node).copied()
    }

    pub(super) fn pinning(&self, slot: SlotId) -> Option<usize> {
        self.all.iter().position(|claim| claim.pinned == Some(slot))
    }

    /// The claim whose entry is at this position.
    pub(super) fn at(&self, at: usize) -> Option<usize> {
        self.active
            .iter()
            .rev()
            .copied()
            .find(|&claim| self[claim].entry == Some(at))
    }

    /// A claim and then its ancestors.
    pub(super) fn upwards(&self, claim: Option<usize>) -> impl Iterator<Item = usize> {
        std::iter::successors(claim, |&claim| self[claim].parent)
    }

    /// The claim on a node, made along with those on its ancestors if need be.
    #[inline]
    pub(super) fn claim(&mut self, node: &Arc<Node>) -> usize {
        self.of(node.id()).unwrap_or_else(|| self.add(node))
    }

    #[cold]
    fn add(&mut self, node: &Arc<Node>) -> usize {
        let missing: Vec<_> = std::iter::successors(Some(node), |node| node.parent.as_ref())
            .take_while(|node| self.of(node.id()).is_none())
            .collect();
        for node in missing.into_iter().rev() {
            let parent = node.parent.as_ref().and_then(|parent| self.of(parent.id()));
            self.push(Claim {
                node: Arc::clone(node),
                parent,
                entry: None,
                has_children: false,
                has_keys: false,
                budgeted: 0,
                context: Context::default(),
                pinned: None,
                cell: 0,
                heat: 0,
                cover: Cover::default(),
                used: 0,
            });
        }
        self.all.len() - 1
    }

    fn push(&mut self, claim: Claim) {
        self.by_node.insert(claim.node.id(), self.all.len());
        self.all.push(claim);
    }

    /// Makes each claim count as used when any claim below it was, whichever way that was locked.
    fn credit_ancestors(&mut self) {
        for claim in (0..self.all.len()).rev() {
            if let Some(parent) = self[claim].parent {
                self[parent].used = self[parent].used.max(self[claim].used);
            }
        }
    }

    #[inline]
    pub(super) fn are_too_many(&self) -> bool {
        self.all.len() > KEPT + 2 * self.active.len()
    }
}

impl Claim {
    #[inline]
    pub(super) fn deactivate(&mut self) {
        (self.entry, self.has_children, self.has_keys, self.budgeted) = (None, false, false, 0);
    }
}

impl<'a> Held<'a> {
    /// Gives a claim the entry at `at`.
    #[inline]
    pub(super) fn activate(&mut self, claim: usize, at: usize) {
        let Claim { entry, used, .. } = &mut self.own.claims[claim];
        // Relaxed: only the owner writes the serial.
        (*entry, *used) = (Some(at), self.cache.serial.load(Relaxed));
        self.own.claims.active.push(claim);
    }

    /// Pins the slot that the claim's entry holds by its counters. It fails only if an inconsistent
    /// hasher has given the resource a second slot.
    pub(super) fn pin(&mut self, claim: usize, at: usize) -> Option<Slot<'a>> {
        let slot = self.slot(self.entry(at));
        if self.own.claims[claim].pinned.is_none() {
            self.own.claims[claim].pinned = Some(slot.id());
            self.env.table.force(&mut self.own.local, slot, Change::PIN);
        }
        (self.own.claims[claim].pinned == Some(slot.id())).then_some(slot)
    }

    /// Drops the claims that have no entry: all, or all but the most recently used. No request is in progress.
    #[cold]
    pub(super) fn evict_claims(&mut self, all: bool) {
        self.own.run = Run::NONE;
        self.own.claims.credit_ancestors();
        let mut claims: Vec<_> = std::mem::take(&mut self.own.claims.all)
            .into_iter()
            .map(Some)
            .collect();
        let mut kept: Vec<_> = (0..claims.len()).collect();
        // A parent ranks no lower than its child, and the sort is stable, so it is kept if the child is.
        kept.sort_by_key(|&claim| {
            std::cmp::Reverse(
                claims[claim]
                    .as_ref()
                    .map(|claim| (claim.entry.is_some(), claim.used)),
            )
        });
        kept.truncate(self.own.claims.active.len() + if all { 0 } else { KEPT / 2 });
        kept.sort_unstable();
        self.own.claims.by_node.clear();
        for mut claim in kept.iter().filter_map(|&claim| claims[claim].take()) {
            claim.parent = claim
                .node
                .parent
                .as_ref()
                .and_then(|parent| self.own.claims.of(parent.id()));
            self.own.claims.push(claim);
        }
        shrink(&mut self.own.claims.by_node);
        self.own
            .claims
            .active
            .iter_mut()
            .for_each(|claim| *claim = kept.partition_point(|kept| kept < claim));
        self.own.claims.active.shrink_to(KEPT);
        for claim in claims.into_iter().rev().flatten() {
            if let Some(slot) = self.pinned(&claim) {
                if claim.cover.is_held {
                    self.env.table.uncover(slot);
                }
                self.env
                    .table
                    .force(&mut self.own.local, slot, Change::UNPIN);
            }
        }
    }
}
