//! Nodes: the interned handles of resources that have children.
//!
//! A slot names its parent by the node's address. Whoever holds a lock keeps a reference to the
//! node of each ancestor, so an address cannot be reused while a lock depends on it.

use std::sync::{Arc, Weak};

use hashbrown::HashTable;

use super::name::{Hashing, Name, NodeId};
use crate::error::Misuse;
use crate::key::{AsKey, Key, MAX_DEPTH};
use crate::mode::Mode;
use crate::path::{Path, Segment};
use crate::sync::Ordering::Relaxed;
use crate::sync::{AtomicBool, AtomicU32, Map, Mutex, MutexGuard, Padded, SMALL, label, packable};

const SHARDS: usize = if SMALL { 1 } else { 32 };

pub(crate) struct Node {
    pub parent: Option<Arc<Node>>,
    pub key: Segment,
    /// The table hash of this resource, and the salt of its children's.
    pub hash: u64,
    depth: usize,
    /// Why neither it nor anything below it can be locked.
    fault: Option<Misuse>,
    nodes: Arc<Nodes>,
    /// The granularity chosen for this subtree, as the flags below.
    granularity: AtomicU32,
    /// Set before any transaction first notes a lock on a child privately.
    pub has_notes: AtomicBool,
}

impl Node {
    const FINE: u32 = 1;
    const DYNAMIC: u32 = 2;
    /// A subtree below was once made fine, and a cover here would hide its locks.
    const ABOVE_FINE: u32 = 4;

    /// Whether the subtree is dynamic, given whether its parent's is, and whether the node may be covered.
    #[inline]
    pub(crate) fn granularity(&self, inherited: bool) -> (bool, bool) {
        // Relaxed, here and below: granularity changes cost, never outcomes.
        let flags = self.granularity.load(Relaxed);
        let dynamic = flags & Node::DYNAMIC != 0 || (inherited && flags & Node::FINE == 0);
        (dynamic, dynamic && flags & Node::ABOVE_FINE == 0)
    }

    /// Callers exclude one another.
    pub(crate) fn set_granularity(&self, dynamic: bool) {
        let above_fine = self.granularity.load(Relaxed) & Node::ABOVE_FINE;
        self.granularity.store(
            above_fine | if dynamic { Node::DYNAMIC } else { Node::FINE },
            Relaxed,
        );
        for ancestor in self.address().ancestors().filter(|_| !dynamic) {
            ancestor.granularity.fetch_or(Node::ABOVE_FINE, Relaxed);
        }
    }

    #[inline]
    pub(crate) fn id(&self) -> NodeId {
        NodeId(std::ptr::from_ref(self).addr() as u64)
    }

    #[inline]
    pub(crate) fn address(&self) -> Address<'_> {
        Address {
            nodes: &self.nodes,
            parent: self.parent.as_ref(),
            key: self.key.as_key(),
            node: None,
        }
    }

    #[inline]
    pub(crate) fn child<'a>(self: &'a Arc<Node>, key: Key<'a>) -> Address<'a> {
        Address {
            nodes: &self.nodes,
            parent: Some(self),
            key,
            node: None,
        }
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.nodes.forget(self.address().name());
        // Unlinks the ancestors in a loop, since a deep chain would overflow the stack.
        let mut parent = self.parent.take();
        while let Some(mut node) = parent.and_then(Arc::into_inner) {
            node.nodes.forget(node.address().name());
            parent = node.parent.take();
        }
    }
}

/// A resource as a caller names it.
#[derive(Clone, Copy)]
pub struct Address<'a> {
    pub(crate) nodes: &'a Arc<Nodes>,
    pub(crate) parent: Option<&'a Arc<Node>>,
    pub(crate) key: Key<'a>,
    /// The resource's own node, if the caller named it by its handle.
    pub(crate) node: Option<&'a Arc<Node>>,
}

impl<'a> Address<'a> {
    #[inline]
    pub(crate) fn name(self) -> Name<'a> {
        Name {
            parent: self.parent.map_or(NodeId::ROOT, |parent| parent.id()),
            key: self.key,
        }
    }

    /// The node through whose claim `mode` is taken. An intention lock that is asked for on a handle
    /// is treated as an ancestor's is, so that it can go into a cell.
    #[inline]
    pub(crate) fn claimed_for(self, mode: Mode) -> Option<&'a Arc<Node>> {
        self.node.filter(|_| Mode::IX.includes(mode))
    }

    #[inline]
    pub(crate) fn hash(self) -> u64 {
        self.nodes
            .hashing
            .table(self.parent.map_or(0, |parent| parent.hash), self.key)
    }

    /// Why the resource cannot be locked in any manager.
    #[inline]
    pub(crate) fn fault(self) -> Option<Misuse> {
        match self.parent {
            _ if self.key.is_too_long() => Some(Misuse::KeyTooLong),
            Some(parent) if parent.depth >= MAX_DEPTH => Some(Misuse::TooDeep),
            parent => parent?.fault,
        }
    }

    /// The parent, and so on up to the root.
    pub(crate) fn ancestors(self) -> impl Iterator<Item = &'a Arc<Node>> {
        std::iter::successors(self.parent, |node| node.parent.as_ref())
    }

    pub(crate) fn path(self) -> Path {
        let mut segments: Vec<_> = std::iter::once(Segment::new(self.key))
            .chain(self.ancestors().map(|node| node.key.clone()))
            .collect();
        segments.reverse();
        Path(segments.into())
    }

    /// The order of the two paths, without building them.
    pub(crate) fn order(self, other: Address<'_>) -> std::cmp::Ordering {
        let depth = |address: Address<'_>| address.parent.map_or(0, |parent| parent.depth);
        let mut a = self;
        let mut b = other;
        while a.name().parent != b.name().parent {
            match (a.parent, b.parent) {
                (Some(parent), _) if depth(a) >= depth(b) => a = parent.address(),
                (_, Some(parent)) => b = parent.address(),
                _ => break,
            }
        }
        a.key.0.cmp(&b.key.0).then(depth(self).cmp(&depth(other)))
    }

    /// The one live node for this resource, made if there is none.
    pub(crate) fn intern(self) -> Arc<Node> {
        let name = self.name();
        let hash = self.hash();
        let (mut shard, filed) = self.nodes.shard(name);
        let known = shard
            .entry(filed, |entry| entry.is(name), |entry| entry.hash)
            .or_insert_with(|| Filed {
                hash: filed,
                parent: name.parent,
                key: Segment::new(name.key),
                node: Weak::new(),
            })
            .into_mut();
        known.node.upgrade().unwrap_or_else(|| {
            let node = Arc::new(Node {
                parent: self.parent.cloned(),
                key: Segment::new(self.key),
                hash,
                depth: self.parent.map_or(1, |parent| parent.depth + 1),
                fault: self.fault(),
                nodes: Arc::clone(self.nodes),
                granularity: AtomicU32::new(0),
                has_notes: AtomicBool::new(false),
            });
            label(
                packable(Arc::as_ptr(&node)),
                size_of::<Node>(),
                "resource handle",
            );
            known.node = Arc::downgrade(&node);
            node
        })
    }
}

struct Filed {
    hash: u64,
    parent: NodeId,
    key: Segment,
    node: Weak<Node>,
}

impl Filed {
    fn is(&self, name: Name<'_>) -> bool {
        self.parent == name.parent && self.key.as_key() == name.key
    }
}

/// The live nodes of one manager.
pub(crate) struct Nodes {
    pub hashing: Hashing,
    shards: [Padded<Mutex<HashTable<Filed>>>; SHARDS],
}

impl Nodes {
    pub(crate) fn new(hashing: Hashing) -> Arc<Nodes> {
        Arc::new(Nodes {
            hashing,
            shards: std::array::from_fn(|_| Padded(Mutex::new(HashTable::new()))),
        })
    }

    fn shard(&self, name: Name<'_>) -> (MutexGuard<'_, HashTable<Filed>>, u64) {
        let hash = self.hashing.private(name);
        (self.shards[(hash >> 40) as usize % SHARDS].lock(), hash)
    }

    /// Removes the entry for `name`, unless a new node has taken it over.
    fn forget(&self, name: Name<'_>) {
        let (mut shard, hash) = self.shard(name);
        if let Ok(entry) = shard.find_entry(hash, |entry| {
            entry.is(name) && entry.node.strong_count() == 0
        }) {
            entry.remove();
        }
        if shard.capacity() > 64 && shard.len() < shard.capacity() / 8 {
            shard.shrink_to_fit(|entry| entry.hash);
        }
    }

    /// Every node that is live now. Holding them keeps their addresses from being reused.
    pub(crate) fn all(&self) -> Map<NodeId, Arc<Node>> {
        let mut all = Map::default();
        for shard in &self.shards {
            all.extend(
                shard
                    .lock()
                    .iter()
                    .filter_map(|entry| entry.node.upgrade())
                    .map(|node| (node.id(), node)),
            );
        }
        all
    }
}
