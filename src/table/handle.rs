//! Handles: making nodes, counting references to them, and dropping them.
//!
//! A child counts as a reference to its parent. If several cores make children of one hot handle, that
//! count would move between them with each child. So the handle gives each core a *twin*, another node
//! for the same resource, to be the parent of that core's children.
//!
//! **Invariant: a node counts as one reference to each of its twins, and a twin as none to the node.**
//! So a twin lasts until its node and its own children have gone, and there is no cycle. A twin is
//! bound from the start, and has no twins itself.

use std::cell::Cell;
use std::mem::ManuallyDrop;
use std::ops::Deref;
use std::sync::Arc;

use triomphe::{Arc as Counted, UniqueArc};

use super::node::{Host, Node};
use crate::key::Raw;
use crate::sync::Ordering::{AcqRel, Acquire, Relaxed};
use crate::sync::{AtomicU64, OnceBox, SMALL, SmallHint, current_core, label, packable};

/// One in this many children looks at which core makes it.
const SAMPLING: u32 = if SMALL { 1 } else { 32 };
/// Further cores share the twins of the first.
const TWINS: usize = if SMALL { 2 } else { 64 };

/// A counted reference to a node. One that is alone is dropped without a read-modify-write.
#[derive(Clone)]
pub(crate) struct Handle(ManuallyDrop<Counted<Node>>);

thread_local! {
    /// The memory of the last node that this thread dropped, which refers to nothing. A handle for a
    /// page or a row then needs no allocation.
    static SPARE: Cell<Option<UniqueArc<Node>>> = const { Cell::new(None) };
}

/// A node's twins, and what decides whether it needs any.
#[derive(Default)]
pub(super) struct Brood {
    twins: OnceBox<Twins>,
    /// These are read and written with `Relaxed`, and may lose updates.
    children: SmallHint,
    /// 0, one more than the core that made the last sample, or `IS_TWIN`.
    last_core: SmallHint,
}

const IS_TWIN: u32 = u32::MAX;

/// Each is 0, or a reference to a node. It never changes once it is set.
#[repr(align(64))]
struct Twins([AtomicU64; TWINS]);

impl Twins {
    /// # Safety
    /// The word is one of a `Twins` and not 0, and the result is used only while that lasts.
    #[inline(always)]
    unsafe fn lend(twin: u64) -> ManuallyDrop<Handle> {
        // SAFETY: `Handle::make_twin` gave up a reference for it.
        let node = unsafe { Counted::from_raw(std::ptr::with_exposed_provenance(twin as usize)) };
        ManuallyDrop::new(Handle(ManuallyDrop::new(node)))
    }
}

impl Drop for Twins {
    fn drop(&mut self) {
        // Relaxed: whoever set one had a reference to the node, and has given that up.
        for twin in self
            .0
            .iter()
            .map(|twin| twin.load(Relaxed))
            .filter(|&it| it != 0)
        {
            // SAFETY: it is not 0, and this is its last use.
            drop(ManuallyDrop::into_inner(unsafe { Twins::lend(twin) }));
        }
    }
}

impl Handle {
    pub(crate) fn root(host: Arc<dyn Host>, key: Raw<'_>) -> Handle {
        Handle::new(|| Node::root(host, key))
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn child(&self, key: Raw<'_>) -> Handle {
        let parent = match self.brood.twins.get() {
            Some(twins) => self.twin(twins),
            None => {
                let children = self.brood.children.load(Relaxed).wrapping_add(1);
                self.brood.children.store(children, Relaxed);
                if children % SAMPLING == 0 {
                    self.sample();
                }
                self.clone()
            }
        };
        Handle::new(
            #[inline(always)]
            move || Node::child(parent, key),
        )
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn new(make: impl FnOnce() -> Node) -> Handle {
        let spare = SPARE.try_with(Cell::take).ok().flatten();
        let mut node = spare.unwrap_or_else(Handle::allocate);
        // Written in place, since a copy from the stack would be half of the work.
        std::mem::forget(std::mem::replace(&mut *node, make()));
        let address = (&raw const *node).addr() as u64;
        label(address, size_of::<Node>(), "resource handle");
        Handle(ManuallyDrop::new(node.shareable()))
    }

    #[inline(never)]
    fn allocate() -> UniqueArc<Node> {
        UniqueArc::new(Node::blank())
    }

    /// Gives the node twins once its children come from another core, if its cells show that it is hot.
    #[cold]
    fn sample(&self) {
        let core = current_core() as u32 + 1;
        let last = self.brood.last_core.load(Relaxed);
        if last == core || last == IS_TWIN {
            return;
        }
        self.brood.last_core.store(core, Relaxed);
        if last != 0 && self.anchor().is_some_and(|anchor| anchor.cells.exist()) {
            let none = || Twins(std::array::from_fn(|_| AtomicU64::new(0)));
            self.brood.twins.get_or_make("resource handle", none);
        }
    }

    /// A reference to the twin of the caller's core.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn twin(&self, twins: &Twins) -> Handle {
        let place = &twins.0[current_core() % TWINS];
        // Acquire pairs with the CAS in `make_twin`.
        let twin = match place.load(Acquire) {
            0 => self.make_twin(place),
            twin => twin,
        };
        // SAFETY: it is not 0, and `self` keeps the twins.
        Handle::clone(&*unsafe { Twins::lend(twin) })
    }

    #[cold]
    fn make_twin(&self, place: &AtomicU64) -> u64 {
        let anchor = self.bound();
        let twin = Handle::new(|| self.unbound_copy());
        twin.brood.last_core.store(IS_TWIN, Relaxed);
        // This node is another of its handles, so it has its pin.
        anchor.add_handle();
        // SAFETY: the handle was counted just now, and nobody else knows the twin.
        unsafe { twin.bind(anchor, self.id() >> u8::BITS) };
        let address = packable(Counted::as_ptr(&twin.0));
        // Release pairs with the Acquire in `twin`, and with that of a later failure here.
        let installed = place.compare_exchange(0, address, AcqRel, Acquire);
        if installed.is_ok() {
            std::mem::forget(twin);
        }
        installed.map_or_else(|other| other, |_| address)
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
            let parent = node.dismantle().map(ManuallyDrop::new);
            // A checker's atomics must not outlast its execution.
            if !cfg!(grainlock_shim) {
                _ = SPARE.try_with(move |spare| spare.set(Some(node)));
            }
            // SAFETY: that handle is neither used again nor dropped.
            let parent = parent.map(|mut parent| unsafe { ManuallyDrop::take(&mut parent.0) });
            last = parent.and_then(Counted::into_unique);
        }
    }
}
