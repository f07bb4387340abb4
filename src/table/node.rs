//! Nodes: what a handle points to.
//!
//! A node is a key and its parent's node, and making one touches nothing else. Several may stand
//! for one resource. One that is used often as a parent is bound to the resource's anchor.
//!
//! **Invariant: a bound node's parent is bound, and each keeps its slot pinned until it is dropped.**

use std::ptr::NonNull;
use std::sync::Arc;

use super::anchor::Anchor;
use super::handle::{Brood, Handle};
use super::name::{Hashing, SlotId};
use crate::error::Misuse;
use crate::key::{MAX_DEPTH, OwnedKey, Raw};
use crate::mode::Mode;
use crate::sync::Ordering::{Acquire, Relaxed, Release};
use crate::sync::{AtomicU32, AtomicU64, SMALL, packable, rarely};

/// The uses after which a node is bound. Binding and unbinding cost about as much as they do.
const USES: u32 = if SMALL { 2 } else { 64 };
/// A manager's first parents are its databases and tables, and are bound at once.
const EAGER: u64 = if SMALL { 16 } else { 1024 };

/// One handle's share of an anchor, which may be freed as soon as that is given up.
pub(crate) struct Binding(pub(super) *const Anchor);

/// The manager that a node belongs to.
pub(crate) trait Host: Send + Sync {
    fn hashing(&self) -> &Hashing;
    /// Runs `Access::unbind`.
    fn unbind(&self, binding: Binding);
}

#[derive(Clone, Copy)]
enum Fault {
    KeyTooLong,
    TooDeep,
}

/// What a lock reads comes last, off the line of the reference count that each new child writes.
#[repr(C)]
pub(crate) struct Node {
    pub(super) brood: Brood,
    pub key: OwnedKey,
    /// It is `None` only in a node that stands for nothing.
    host: Option<NonNull<dyn Host>>,
    /// Why neither it nor anything below it can be locked.
    fault: Option<Fault>,
    uses: AtomicU32,
    /// A root keeps the host alive, and any other node its parent.
    kept_host: Option<Arc<dyn Host>>,
    pub depth: usize,
    parent: Option<Handle>,
    anchor: AtomicU64,
    /// The address of the host if a child with a valid key can be locked, or else 0.
    admits: usize,
    /// Its anchor's slot, once it has an id.
    slot: AtomicU64,
    /// 0, or its anchor's number above the high byte of its private hash. Nodes with one id stand for
    /// one resource. It is not 0 once the node is bound.
    id: AtomicU64,
    /// The hash of its path, which is the salt of its children's, and that in a cache's index.
    pub hash: u32,
    pub private_hash: u32,
}

// SAFETY: the pointer is a shared reference to the host, which is `Sync` and is kept by the root.
unsafe impl Send for Node {}
// SAFETY: as above.
unsafe impl Sync for Node {}

impl Node {
    pub(super) fn root(host: Arc<dyn Host>, key: Raw<'_>) -> Node {
        Node {
            kept_host: Some(Arc::clone(&host)),
            ..Node::new(&*host, None, key)
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn child(parent: Handle, key: Raw<'_>) -> Node {
        let mut node = Node::new(parent.host(), Some(&parent), key);
        node.parent = Some(parent);
        node
    }

    /// Another node for the same resource.
    pub(super) fn unbound_copy(&self) -> Node {
        match (&self.parent, &self.kept_host) {
            (Some(parent), _) => Node::child(parent.clone(), self.key.raw()),
            (None, host) => Node::root(host.clone().expect("a root has it"), self.key.raw()),
        }
    }

    /// It keeps neither the host nor the parent.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn new(host: &(dyn Host + 'static), parent: Option<&Node>, key: Raw<'_>) -> Node {
        let hashing = host.hashing();
        let hash = hashing.of(parent.map_or(0, |parent| parent.hash), key);
        let private_hash = hashing.private().map_or(hash, |private| {
            rarely(move || private.of(parent.map_or(0, |parent| parent.private_hash), key))
        });
        let depth = parent.map_or(0, |parent| parent.depth) + 1;
        let fault = match () {
            () if key.is_too_long() => Some(Fault::KeyTooLong),
            () if depth > MAX_DEPTH => Some(Fault::TooDeep),
            () => parent.and_then(|parent| parent.fault),
        };
        let host = NonNull::from(host);
        let is_usable = fault.is_none() && depth < MAX_DEPTH;
        Node {
            key: OwnedKey::new(key),
            host: Some(host),
            fault,
            depth,
            admits: if is_usable { host.addr().get() } else { 0 },
            hash,
            private_hash,
            ..Node::blank()
        }
    }

    /// One that stands for nothing, and owns nothing.
    #[inline(always)]
    pub(super) fn blank() -> Node {
        Node {
            brood: Brood::default(),
            key: OwnedKey::Natural(0),
            host: None,
            fault: None,
            uses: AtomicU32::new(0),
            kept_host: None,
            parent: None,
            depth: 0,
            id: AtomicU64::new(0),
            anchor: AtomicU64::new(0),
            slot: AtomicU64::new(0),
            admits: 0,
            hash: 0,
            private_hash: 0,
        }
    }

    /// Gives up all that it owns, and returns its parent. It is not used again.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn dismantle(&mut self) -> Option<Handle> {
        let is_bare = matches!(self.key, OwnedKey::Natural(_)) && self.parent.is_some();
        if !is_bare || self.anchor().is_some() {
            rarely(|| {
                if let Some(anchor) = self.anchor().map(std::ptr::from_ref) {
                    self.brood = Brood::default();
                    self.host().unbind(Binding(anchor));
                }
                self.key = OwnedKey::Natural(0);
                self.kept_host = None;
            });
        }
        self.parent.take()
    }

    #[inline(always)]
    pub(crate) fn parent(&self) -> Option<&Handle> {
        self.parent.as_ref()
    }

    /// The node, its parent, and so on up to the root.
    #[inline(always)]
    pub(crate) fn upwards(&self) -> impl Iterator<Item = &Node> {
        std::iter::successors(Some(self), |node| node.parent().map(|parent| &**parent))
    }

    #[inline]
    fn host(&self) -> &(dyn Host + 'static) {
        // SAFETY: a node that is in use has one. The root keeps it, and this node keeps the root.
        unsafe { self.host.unwrap_unchecked().as_ref() }
    }

    pub(crate) fn belongs_to(&self, host: usize) -> bool {
        std::ptr::from_ref(self.host()).addr() == host
    }

    /// Whether the host at this address can lock a descendant so many levels down, whose keys are valid.
    #[inline(always)]
    pub(crate) fn admits(&self, host: usize, levels: usize) -> bool {
        self.admits == host && (levels == 1 || self.depth + levels <= MAX_DEPTH)
    }

    pub(super) fn fault(&self) -> Option<Misuse> {
        self.fault.map(|fault| match fault {
            Fault::KeyTooLong => Misuse::KeyTooLong,
            Fault::TooDeep => Misuse::TooDeep,
        })
    }

    /// The lowest ancestors of the two, themselves included, that are roots or children of one node.
    #[inline(always)]
    pub(super) fn parting<'n>(&'n self, other: &'n Node) -> (&'n Node, &'n Node) {
        let (mut ours, mut theirs) = (self, other);
        loop {
            (ours, theirs) = match (ours.parent(), theirs.parent()) {
                (Some(a), Some(b)) if std::ptr::eq(&**a, &**b) => return (ours, theirs),
                (Some(above), _) if ours.depth >= theirs.depth => (&**above, theirs),
                (_, Some(above)) => (ours, &**above),
                _ => return (ours, theirs),
            };
        }
    }

    /// Whether the two stand for one resource.
    pub(crate) fn is(&self, other: &Node) -> bool {
        let mut pairs = self
            .upwards()
            .zip(other.upwards())
            .take_while(|(a, b)| !std::ptr::eq(*a, *b));
        self.depth == other.depth
            && std::ptr::addr_eq(self.host(), other.host())
            && pairs.all(|(a, b)| a.key == b.key)
    }

    #[inline(always)]
    pub(crate) fn id(&self) -> u64 {
        // Acquire pairs with the Release in `bind`, for the slot.
        self.id.load(Acquire)
    }

    /// The slot of one that was seen to have an id or an anchor.
    #[inline(always)]
    pub(crate) fn slot(&self) -> SlotId {
        // Relaxed: either has published it.
        SlotId(self.slot.load(Relaxed))
    }

    #[inline(always)]
    pub(crate) fn anchor(&self) -> Option<&Anchor> {
        // Acquire pairs with the CAS in `bind`.
        let anchor =
            std::ptr::with_exposed_provenance::<Anchor>(self.anchor.load(Acquire) as usize);
        // SAFETY: the node's pin keeps the slot, and so its anchor.
        unsafe { anchor.as_ref() }
    }

    /// The anchor of one that is known to be bound.
    #[inline(always)]
    pub(crate) fn bound(&self) -> &Anchor {
        self.anchor().expect("it is bound")
    }

    /// Whether a lock on it makes use of its anchor, or counts towards one. Any other lock is as one
    /// by its key.
    #[inline(always)]
    pub(crate) fn is_for_binding(&self, mode: Mode) -> bool {
        Mode::IX.includes(mode) || self.anchor().is_some()
    }

    /// Counts a use as a parent, and says whether binding would now pay. `anchors` is how many the
    /// manager has made.
    #[inline]
    pub(crate) fn is_worth_binding(&self, anchors: u64) -> bool {
        // Relaxed: a hint, which may lose updates.
        let uses = self.uses.load(Relaxed) + 1;
        self.uses.store(uses, Relaxed);
        uses >= USES || anchors < EAGER
    }

    /// Counts a use as a parent and returns its own parent and its number, unless binding would pay.
    #[inline(always)]
    pub(crate) fn as_page(&self, anchors: u64) -> Option<(&Node, u64)> {
        match (self.parent(), &self.key) {
            (Some(parent), &OwnedKey::Natural(page)) if !self.is_worth_binding(anchors) => {
                Some((parent, page))
            }
            _ => None,
        }
    }

    /// Returns false if another thread has bound the node.
    ///
    /// # Safety
    /// The caller has counted a handle into the anchor, which passes to the node if it returns true.
    pub(super) unsafe fn bind(&self, anchor: &Anchor, number: u64) -> bool {
        // Any other binder writes the same slot, and an id that is as good.
        self.slot.store(anchor.slot.0, Relaxed);
        let id = number << u8::BITS | u64::from(self.private_hash >> 24);
        // Release pairs with the Acquire in `id`.
        self.id.store(id, Release);
        // Release pairs with the Acquire in `anchor`, through which a loser reads the winner's.
        (self
            .anchor
            .compare_exchange(0, packable(anchor), Release, Relaxed))
        .is_ok()
    }
}
