//! Nodes: what a handle points to.
//!
//! A node is a key and its parent's node, and making one touches nothing else. Several may stand
//! for one resource. One that is used often as a parent is bound to the resource's anchor.
//!
//! **Invariant: a bound node's parent is bound, and each keeps its slot pinned until it is dropped.**

use std::sync::Arc;

use super::anchor::Anchor;
use super::name::Hashing;
use crate::error::Misuse;
use crate::key::{MAX_DEPTH, OwnedKey, Raw};
use crate::sync::Ordering::{AcqRel, Acquire, Relaxed};
use crate::sync::{AtomicU32, AtomicU64, SMALL, label, packable};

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

/// What keeps a node's host alive.
enum Above {
    Parent(Arc<Node>),
    Host(#[allow(dead_code)] Arc<dyn Host>),
    /// The node is being dropped.
    Gone,
}

/// What a lock reads comes last, off the line of the reference count that each new child writes.
#[repr(C)]
pub(crate) struct Node {
    pub key: OwnedKey,
    host: *const dyn Host,
    /// Why neither it nor anything below it can be locked.
    fault: Option<Fault>,
    uses: AtomicU32,
    above: Above,
    pub depth: usize,
    /// Its anchor's id, or 0. It is only ever compared.
    id: AtomicU64,
    anchor: AtomicU64,
    /// The address of the host if a child with a valid key can be locked, or else 0.
    admits: usize,
    /// The hash of its path, and the salt of its children's.
    pub hash: u32,
}

// SAFETY: the pointer is a shared reference to the host, which is `Sync` and is kept by the root.
unsafe impl Send for Node {}
// SAFETY: as above.
unsafe impl Sync for Node {}

impl Node {
    pub(crate) fn root(host: Arc<dyn Host>, key: Raw<'_>) -> Arc<Node> {
        Node::new(
            Arc::as_ptr(&host),
            host.hashing().of(0, key),
            1,
            None,
            Above::Host(host),
            key,
        )
    }

    #[inline]
    pub(crate) fn child(self: &Arc<Node>, key: Raw<'_>) -> Arc<Node> {
        let hash = self.host().hashing().of(self.hash, key);
        Node::new(
            self.host,
            hash,
            self.depth + 1,
            self.fault,
            Above::Parent(Arc::clone(self)),
            key,
        )
    }

    #[inline]
    fn new(
        host: *const dyn Host,
        hash: u32,
        depth: usize,
        inherited: Option<Fault>,
        above: Above,
        key: Raw<'_>,
    ) -> Arc<Node> {
        let fault = match () {
            () if key.is_too_long() => Some(Fault::KeyTooLong),
            () if depth > MAX_DEPTH => Some(Fault::TooDeep),
            () => inherited,
        };
        let node = Arc::new(Node {
            id: AtomicU64::new(0),
            anchor: AtomicU64::new(0),
            admits: if fault.is_none() && depth < MAX_DEPTH {
                host.addr()
            } else {
                0
            },
            hash,
            uses: AtomicU32::new(0),
            key: OwnedKey::new(key),
            above,
            host,
            depth,
            fault,
        });
        label(
            Arc::as_ptr(&node).addr() as u64,
            size_of::<Node>(),
            "resource handle",
        );
        node
    }

    #[inline(always)]
    pub(crate) fn parent(&self) -> Option<&Arc<Node>> {
        match &self.above {
            Above::Parent(parent) => Some(parent),
            _ => None,
        }
    }

    /// The node, its parent, and so on up to the root.
    #[inline(always)]
    pub(crate) fn upwards(&self) -> impl Iterator<Item = &Node> {
        std::iter::successors(Some(self), |node| node.parent().map(|parent| &**parent))
    }

    /// The child of an ancestor that is on the way down to this node.
    #[inline(always)]
    pub(crate) fn ancestor_below(&self, ancestor: &Node) -> &Node {
        let mut node = self;
        while let Some(parent) = node.parent().filter(|&it| !std::ptr::eq(&**it, ancestor)) {
            node = parent;
        }
        node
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

    /// Counts a use as a parent, and says whether binding would now pay. `anchors` is how many the
    /// manager has made.
    #[inline]
    pub(crate) fn is_worth_binding(&self, anchors: u64) -> bool {
        // Relaxed: a hint, which may lose updates.
        let uses = self.uses.load(Relaxed) + 1;
        self.uses.store(uses, Relaxed);
        uses >= USES || anchors < EAGER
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

    /// Unbinds the node, and returns what was above it.
    #[inline]
    fn dissolve(&mut self) -> Above {
        if !matches!(self.above, Above::Gone) {
            if let Some(anchor) = self.anchor() {
                self.host().unbind(Binding(anchor));
            }
        }
        std::mem::replace(&mut self.above, Above::Gone)
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        // Drops the ancestors in a loop, since a deep chain would overflow the stack.
        let mut above = self.dissolve();
        while let Above::Parent(parent) = above {
            above = Arc::into_inner(parent).map_or(Above::Gone, |mut node| node.dissolve());
        }
    }
}
