//! Inner nodes, the way down, and the physical part of splits and merges.

use grainlock::range::{Label, Separator};
use parking_lot::RwLock;

use super::Key;
use super::leaf::Leaf;

pub(super) enum Node {
    Leaf(RwLock<Leaf>),
    Inner(RwLock<Inner>),
}

pub(super) struct Inner {
    /// 1 for a parent of leaves.
    pub level: u8,
    pub label: Label,
    pub high: Option<Key>,
    /// Each child after its separator. The first separator is the low fence.
    pub children: Vec<(Key, Node)>,
}

impl Inner {
    pub(super) fn child_for(&self, key: &[u8]) -> usize {
        self.children.partition_point(|child| *child.0 <= *key) - 1
    }

    pub(super) fn separator(&self, at: usize) -> Separator<'_> {
        let next = self
            .children
            .get(at + 1)
            .map(|child| &child.0)
            .or(self.high.as_ref());
        Separator::new(
            &self.label,
            self.level,
            &self.children[at].0,
            next.map(Key::as_slice),
        )
    }

    pub(super) fn at_leaf<'a, R>(
        &'a self,
        key: &[u8],
        mut path: Vec<Separator<'a>>,
        visit: impl FnOnce(&RwLock<Leaf>, &[Separator<'_>]) -> R,
    ) -> R {
        let at = self.child_for(key);
        path.push(self.separator(at));
        match &self.children[at].1 {
            Node::Leaf(leaf) => visit(leaf, &path),
            Node::Inner(inner) => inner.read().at_leaf(key, path, visit),
        }
    }
}

/// Runs `change` on the node of this level above `key`, latched exclusively, if there is one.
pub(super) fn at_level<R>(
    node: &RwLock<Inner>,
    key: &[u8],
    level: u8,
    change: impl FnOnce(&mut Inner) -> R,
) -> Option<R> {
    let shared = node.read();
    match &shared.children[shared.child_for(key)].1 {
        Node::Inner(child) if shared.level > level => at_level(child, key, level, change),
        _ => {
            drop(shared);
            // Only the root can change its level meanwhile.
            Some(node.write())
                .filter(|inner| inner.level == level)
                .map(|mut inner| change(&mut inner))
        }
    }
}

/// The parent is latched exclusively in all of these, so nobody else is in the node.
impl Node {
    pub(super) fn len(&mut self) -> usize {
        match self {
            Node::Leaf(leaf) => leaf.get_mut().entries.len(),
            Node::Inner(inner) => inner.get_mut().children.len(),
        }
    }

    pub(super) fn key(&mut self, at: usize) -> Key {
        match self {
            Node::Leaf(leaf) => leaf.get_mut().entries[at].key.clone(),
            Node::Inner(inner) => inner.get_mut().children[at].0.clone(),
        }
    }

    pub(super) fn label(&mut self) -> Label {
        match self {
            Node::Leaf(_) => Label::default(),
            Node::Inner(inner) => inner.get_mut().label.clone(),
        }
    }

    /// Cuts off a right sibling that starts at position `at`.
    pub(super) fn split_off(&mut self, at: usize) -> (Key, Node) {
        let key = self.key(at);
        let right = match self {
            Node::Leaf(leaf) => {
                let leaf = leaf.get_mut();
                let entries = leaf.entries.split_off(at);
                Node::Leaf(RwLock::new(Leaf {
                    low: key.clone(),
                    high: leaf.high.replace(key.clone()),
                    entries,
                }))
            }
            Node::Inner(inner) => {
                let inner = inner.get_mut();
                Node::Inner(RwLock::new(Inner {
                    level: inner.level,
                    label: inner.label.clone(),
                    high: inner.high.replace(key.clone()),
                    children: inner.children.split_off(at),
                }))
            }
        };
        (key, right)
    }

    pub(super) fn append(&mut self, right: Node) {
        match (self, right) {
            (Node::Leaf(left), Node::Leaf(right)) => {
                let left = left.get_mut();
                let right = right.into_inner();
                left.high = right.high;
                left.entries.extend(right.entries);
            }
            (Node::Inner(left), Node::Inner(right)) => {
                let left = left.get_mut();
                let right = right.into_inner();
                left.high = right.high;
                left.children.extend(right.children);
            }
            _ => unreachable!("siblings have one level"),
        }
    }
}
