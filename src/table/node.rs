//! Nodes: what a handle points to.
//!
//! A node is a key and its parent's node, and making one touches nothing else. Several may stand
//! for one resource. One that is used often as a parent is bound to the resource's anchor.
//!
//! **Invariant: a bound node's parent is bound, and each keeps its slot pinned until it is dropped.**

use std::mem::ManuallyDrop;
use std::ops::Deref;
use std::sync::Arc;

use triomphe::{Arc as Counted, UniqueArc};

use super::anchor::Anchor;
use super::name::Hashing;
use crate::error::Misuse;
use crate::key::{MAX_DEPTH, OwnedKey, Raw};
use crate::mode::Mode;
use crate::sync::Ordering::{AcqRel, Acquire, Relaxed};
use crate::sync::{AtomicU32, AtomicU64, SMALL, label, packable, rarely};

/// The uses after which a node is bound. Binding and unbinding cost about as much as they do.
const USES: u32 = if SMALL { 2 } else { 8 };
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

/// A counted reference to a node. One that is alone is dropped without a read-modify-write.
#[derive(Clone)]
pub(crate) struct Handle(ManuallyDrop<Counted<Node>>);

/// What a lock reads comes last, off the line of the reference count that each new child writes.
#[repr(C)]
pub(crate) struct Node {
    pub key: OwnedKey,
    host: *const dyn Host,
    /// Why neither it nor anything below it can be locked.
    fault: Option<Fault>,
    uses: AtomicU32,
    /// A root keeps the host alive, and any other node its parent.
    _kept_host: Option<Arc<dyn Host>>,
    parent: Option<Handle>,
    pub depth: usize,
    /// Its anchor's id, or 0. It is only ever compared.
    id: AtomicU64,
    anchor: AtomicU64,
    /// The address of the host if a child with a valid key can be locked, or else 0.
    admits: usize,
    /// The hash of its path, and the salt of its children's.
    pub hash: u32,
    /// That of its path in a cache's index.
    pub private_hash: u32,
}

// SAFETY: the pointer is a shared reference to the host, which is `Sync` and is kept by the root.
unsafe impl Send for Node {}
// SAFETY: as above.
unsafe impl Sync for Node {}

impl Handle {
    pub(crate) fn root(host: Arc<dyn Host>, key: Raw<'_>) -> Handle {
        Handle::new(Arc::as_ptr(&host), Some(host), None, key)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn child(&self, key: Raw<'_>) -> Handle {
        Handle::new(self.host, None, Some(self), key)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn new(
        host: *const dyn Host,
        kept_host: Option<Arc<dyn Host>>,
        parent: Option<&Handle>,
        key: Raw<'_>,
    ) -> Handle {
        // SAFETY: `kept_host` or the parent's root keeps it.
        let hashing = unsafe { &*host }.hashing();
        let hash = hashing.of(parent.map_or(0, |parent| parent.hash), key);
        let private_hash = hashing.private().map_or(hash, |private| {
            rarely(move || private.of(parent.map_or(0, |parent| parent.private_hash), key))
        });
        let key_is_too_long = key.is_too_long();
        let key = OwnedKey::new(key);
        // Written in place, since a copy from the stack would be half of the work.
        let mut place = UniqueArc::new_uninit();
        let depth = parent.map_or(0, |parent| parent.depth) + 1;
        let fault = match () {
            () if key_is_too_long => Some(Fault::KeyTooLong),
            () if depth > MAX_DEPTH => Some(Fault::TooDeep),
            () => parent.and_then(|parent| parent.fault),
        };
        let is_usable = fault.is_none() && depth < MAX_DEPTH;
        let node = place.write(Node {
            parent: parent.cloned(),
            id: AtomicU64::new(0),
            anchor: AtomicU64::new(0),
            admits: if is_usable { host.addr() } else { 0 },
            hash,
            private_hash,
            uses: AtomicU32::new(0),
            key,
            _kept_host: kept_host,
            host,
            depth,
            fault,
        });
        label(
            (&raw const *node).addr() as u64,
            size_of::<Node>(),
            "resource handle",
        );
        // SAFETY: it was written just now.
        Handle(ManuallyDrop::new(
            unsafe { UniqueArc::assume_init(place) }.shareable(),
        ))
    }
}

impl Deref for Handle {
    type Target = Node;

    #[inline(always)]
    fn deref(&self) -> &Node {
        &self.0
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        // SAFETY: the field is not used again.
        let node = unsafe { ManuallyDrop::take(&mut self.0) };
        let mut last = Counted::try_unique(node).map_or_else(Counted::into_unique, Some);
        // Drops the ancestors in a loop, since a deep chain would overflow the stack.
        while let Some(mut node) = last {
            if let Some(anchor) = node.anchor() {
                node.host().unbind(Binding(anchor));
            }
            let parent = node.parent.take().map(ManuallyDrop::new);
            drop(UniqueArc::into_inner(node));
            // SAFETY: that handle is neither used again nor dropped.
            let parent = parent.map(|mut parent| unsafe { ManuallyDrop::take(&mut parent.0) });
            last = parent.and_then(Counted::into_unique);
        }
    }
}

impl Node {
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
    fn host(&self) -> &dyn Host {
        // SAFETY: the root keeps it, and this node keeps the root.
        unsafe { &*self.host }
    }

    pub(crate) fn belongs_to(&self, host: usize) -> bool {
        self.host.addr() == host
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

    /// Whether the two are roots, or children of one node.
    pub(super) fn is_beside(&self, other: &Node) -> bool {
        let parent = |node: &Node| node.parent().map(|parent| &raw const **parent);
        parent(self) == parent(other)
    }

    /// Whether the two stand for one resource.
    pub(crate) fn is(&self, other: &Node) -> bool {
        let mut pairs = self
            .upwards()
            .zip(other.upwards())
            .take_while(|(a, b)| !std::ptr::eq(*a, *b));
        self.depth == other.depth
            && self.belongs_to(other.host.addr())
            && pairs.all(|(a, b)| a.key == b.key)
    }

    #[inline(always)]
    pub(crate) fn id(&self) -> u64 {
        // Relaxed: it leads to no data.
        self.id.load(Relaxed)
    }

    #[inline(always)]
    pub(crate) fn anchor(&self) -> Option<&Anchor> {
        // Acquire pairs with the CAS in `bind`.
        let anchor =
            std::ptr::with_exposed_provenance::<Anchor>(self.anchor.load(Acquire) as usize);
        // SAFETY: the node's pin keeps the slot, and so its anchor.
        unsafe { anchor.as_ref() }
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
    pub(super) unsafe fn bind(&self, anchor: &Anchor) -> bool {
        // Release pairs with the Acquire in `anchor`.
        let bound = self
            .anchor
            .compare_exchange(0, packable(anchor), AcqRel, Acquire)
            .is_ok();
        if bound {
            self.id.store(anchor.id(), Relaxed);
        }
        bound
    }
}
