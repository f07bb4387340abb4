//! A resource as a caller names it: a handle, and any number of keys below that.

use std::cmp::Ordering;

use smallvec::SmallVec;

use super::name::Hashing;
use super::node::Node;
use crate::error::Misuse;
use crate::key::{AsKey, Encoded, Flat, Key, MAX_DEPTH, Raw};
use crate::path::{Path, Segment};
use crate::sync::apart;

#[derive(Clone, Copy)]
pub(crate) struct Address<'a> {
    /// The nearest ancestor that has a handle.
    pub base: Option<&'a Node>,
    /// The keys of the ancestors below the base, and the bytes of those that are encoded.
    between: &'a [Flat<'a>],
    encoded: &'a [u8],
    pub key: Raw<'a>,
    /// The resource's own node, if the caller named it by its handle.
    pub node: Option<&'a Node>,
}

/// Space for the keys of an address, on the caller's stack. It allocates only for more than
/// sixteen chained keys, or for tuples of over 256 bytes in all.
#[derive(Default)]
pub struct Room<'a> {
    between: SmallVec<[Flat<'a>; 15]>,
    encoded: Encoded,
}

/// An address whose keys are in a [`Room`] that may still grow.
#[derive(Clone, Copy)]
pub struct Spelling<'a> {
    base: Option<&'a Node>,
    between: (usize, usize),
    key: Flat<'a>,
    node: Option<&'a Node>,
}

impl<'a> Spelling<'a> {
    /// Its address, if no part of that is in the room.
    #[inline(always)]
    pub(crate) fn plain(self) -> Option<Address<'a>> {
        let (start, end) = self.between;
        match self.key {
            Flat::Plain(key) if start == end => Some(Address {
                base: self.base,
                between: &[],
                encoded: &[],
                key,
                node: self.node,
            }),
            _ => None,
        }
    }

    #[inline(always)]
    pub(crate) fn of(node: &'a Node) -> Spelling<'a> {
        let Address {
            base, key, node, ..
        } = node.address();
        Spelling {
            base,
            between: (0, 0),
            key: Flat::Plain(key),
            node,
        }
    }
}

impl<'a> Room<'a> {
    /// A child of a handle, or a root.
    #[inline(always)]
    pub(crate) fn child(&mut self, base: Option<&'a Node>, key: Key<'a>) -> Spelling<'a> {
        Spelling {
            base,
            between: (0, 0),
            key: self.encoded.flatten(key),
            node: None,
        }
    }

    /// A child of what `child` or `below` returned last.
    #[inline(always)]
    pub(crate) fn below(&mut self, parent: Spelling<'a>, key: Key<'a>) -> Spelling<'a> {
        let (start, end) = parent.between;
        self.between.push(parent.key);
        let len = self.between.len();
        Spelling {
            between: (len - 1 - (end - start), len),
            ..self.child(parent.base, key)
        }
    }

    #[inline(always)]
    pub(crate) fn address<'r>(&'r self, spelling: Spelling<'r>) -> Address<'r> {
        let (start, end) = spelling.between;
        let (between, encoded): (&[_], &[_]) = match start == end {
            true => (&[], &[]),
            false => (&self.between[start..end], &self.encoded),
        };
        let key = match spelling.key {
            Flat::Plain(key) => key,
            key => key.raw(&self.encoded),
        };
        Address {
            base: spelling.base,
            between,
            encoded,
            key,
            node: spelling.node,
        }
    }

    /// The address of a path, which no handle leads to.
    pub(crate) fn at(&mut self, path: &'a Path) -> Address<'_> {
        let (root, rest) = path.segments().split_first().expect("a path has a root");
        let root = self.child(None, root.as_key());
        let spelling = rest
            .iter()
            .fold(root, |parent, key| self.below(parent, key.as_key()));
        self.address(spelling)
    }
}

impl Node {
    #[inline(always)]
    pub(crate) fn address(&self) -> Address<'_> {
        let base = self.parent().map(|parent| &**parent);
        Address {
            base,
            between: &[],
            encoded: &[],
            key: self.key.raw(),
            node: Some(self),
        }
    }

    /// A descendant whose keys are all plain.
    #[inline(always)]
    pub(crate) fn address_below<'a>(
        &'a self,
        between: &'a [Flat<'a>],
        key: Raw<'a>,
    ) -> Address<'a> {
        Address {
            base: Some(self),
            between,
            encoded: &[],
            key,
            node: None,
        }
    }
}

impl<'a> Address<'a> {
    /// The parent, if it is the base.
    #[inline(always)]
    pub(crate) fn parent_node(self) -> Option<&'a Node> {
        self.base.filter(|_| self.between.is_empty())
    }

    /// The base and the parent's key, if that is a number and the only one between.
    #[inline(always)]
    pub(crate) fn numbered_parent(self) -> Option<(&'a Node, u64)> {
        match self.between {
            &[Flat::Plain(Raw::Natural(number))] => self.base.zip(Some(number)),
            _ => None,
        }
    }

    pub(crate) fn parent(self) -> Option<Address<'a>> {
        match self.between.split_last() {
            Some((key, between)) => Some(Address {
                between,
                key: key.raw(self.encoded),
                ..self
            }),
            None => self.base.map(Node::address),
        }
    }

    /// The keys of the ancestors below the base, highest first.
    #[inline(always)]
    pub(crate) fn between(self) -> impl Iterator<Item = Raw<'a>> {
        self.between.iter().map(|key| key.raw(self.encoded))
    }

    /// Those keys, and its own.
    #[inline(always)]
    fn below_base(self) -> impl Iterator<Item = Raw<'a>> {
        self.between().chain(std::iter::once(self.key))
    }

    /// What `known` makes of the nearest node that it knows, and the nodes below that, nearest first.
    #[inline(always)]
    pub(crate) fn ancestors_below<T>(
        self,
        mut known: impl FnMut(&'a Node) -> Option<T>,
    ) -> (Option<T>, SmallVec<[&'a Node; 16]>) {
        let mut unknown = SmallVec::new();
        let mut next = self.base;
        while let Some(node) = next {
            if let Some(found) = known(node) {
                return (Some(found), unknown);
            }
            unknown.push(node);
            next = node.parent().map(|parent| &**parent);
        }
        (None, unknown)
    }

    pub(crate) fn depth(self) -> usize {
        self.base.map_or(0, |base| base.depth) + self.between.len() + 1
    }

    /// The hash of the parent's path.
    #[inline]
    pub(crate) fn salt(self, hashing: &Hashing) -> u32 {
        self.between()
            .fold(self.base.map_or(0, |base| base.hash), |salt, key| {
                hashing.of(salt, key)
            })
    }

    #[inline]
    pub(crate) fn hash(self, hashing: &Hashing) -> u32 {
        hashing.of(self.salt(hashing), self.key)
    }

    /// Why the host at this address cannot lock the resource.
    #[inline(always)]
    pub(crate) fn fault(self, host: usize) -> Option<Misuse> {
        let levels = self.between.len() + 1;
        let is_valid = self.base.is_some_and(|base| base.admits(host, levels))
            && !self.key.is_too_long()
            && !self.between().any(Raw::is_too_long);
        match is_valid {
            true => None,
            false => apart(move || self.find_fault(host)),
        }
    }

    fn find_fault(self, host: usize) -> Option<Misuse> {
        let is_foreign = !self
            .base
            .or(self.node)
            .is_some_and(|node| node.belongs_to(host));
        match () {
            () if self.key.is_too_long() || self.between().any(Raw::is_too_long) => {
                Some(Misuse::KeyTooLong)
            }
            () if self.depth() > MAX_DEPTH => Some(Misuse::TooDeep),
            () => self
                .base
                .and_then(Node::fault)
                .or(is_foreign.then_some(Misuse::ForeignResource)),
        }
    }

    /// All its keys, root first.
    pub(crate) fn keys(self) -> SmallVec<[Raw<'a>; 8]> {
        let mut keys: SmallVec<_> = self
            .base
            .iter()
            .flat_map(|base| base.upwards())
            .map(|node| node.key.raw())
            .collect();
        keys.reverse();
        keys.extend(self.below_base());
        keys
    }

    pub(crate) fn path(self) -> Path {
        Path(self.keys().iter().copied().map(Segment::new).collect())
    }

    #[inline(always)]
    fn has_parent_node_of(&self, other: &Address<'_>) -> bool {
        self.parent_node()
            .zip(other.parent_node())
            .is_some_and(|(a, b)| std::ptr::eq(a, b))
    }

    pub(crate) fn is_sibling_of(self, other: Self) -> bool {
        let above = |address: Self| {
            std::iter::successors(address.parent(), |it| it.parent()).map(|it| it.key)
        };
        self.key != other.key && (self.has_parent_node_of(&other) || above(self).eq(above(other)))
    }

    #[inline(always)]
    pub(crate) fn sort_key(self) -> SortKey {
        let parent = self.parent_node().map(std::ptr::from_ref);
        let (kind, start) = match self.key {
            _ if parent.is_none() => (0, 0),
            Raw::Encoded(_) => (0, 0),
            Raw::Negative(word) => (1, word),
            Raw::Natural(word) => (2, word),
            Raw::Bytes(bytes) => {
                let mut first = 0;
                Raw::Bytes(bytes).all_words(|_, word| {
                    first = word;
                    false
                });
                (3, first.swap_bytes())
            }
        };
        SortKey {
            kin: parent.map_or(0, <*const Node>::addr) | kind,
            start,
        }
    }

    /// The order of the two paths, without building them.
    #[inline(always)]
    pub(crate) fn order(&self, other: &Address<'_>) -> Ordering {
        match self.has_parent_node_of(other) {
            true => self.key.order(other.key),
            false => self.order_of_kin(other),
        }
    }

    /// As `order`. It reads only the keys from where the two handles part, if it can.
    #[inline(never)]
    fn order_of_kin(&self, other: &Address<'_>) -> Ordering {
        let order = match self.base.zip(other.base) {
            Some((a, b)) if std::ptr::eq(a, b) => {
                apart(|| difference(self.below_base(), other.below_base()))
            }
            bases => (bases.map(|(a, b)| a.parting(b)))
                .map(|(a, b)| a.key.raw().order(b.key.raw()))
                .filter(|order| order.is_ne())
                .or_else(|| apart(|| difference(self.keys(), other.keys()))),
        };
        order.unwrap_or_else(|| self.depth().cmp(&other.depth()))
    }
}

/// Enough of an address to put most children of one handle in order.
#[derive(Clone, Copy)]
pub(crate) struct SortKey {
    /// The handle's node, plus the kind of key.
    kin: usize,
    /// The key's first eight bytes, or 0 if they say nothing.
    start: u64,
}

impl SortKey {
    /// The order of the two addresses, if this much tells it.
    #[inline(always)]
    pub(crate) fn order(&self, other: &SortKey) -> Option<Ordering> {
        (self.kin == other.kin && self.start != other.start).then(|| self.start.cmp(&other.start))
    }
}

/// The order of the first keys that differ.
#[inline(always)]
fn difference<'a, 'b>(
    ours: impl IntoIterator<Item = Raw<'a>>,
    theirs: impl IntoIterator<Item = Raw<'b>>,
) -> Option<Ordering> {
    (std::iter::zip(ours, theirs).map(|(a, b)| a.order(b))).find(|order| order.is_ne())
}

#[cfg(all(test, not(grainlock_shim)))]
mod tests {
    use super::Room;
    use crate::{LockManager, Lockable, Resource};

    /// The same few paths through shared handles, through handles of their own, and by chained keys.
    #[test]
    fn addresses_are_in_the_order_of_their_paths_however_they_are_named() {
        let locks = LockManager::new();
        let mut handles = vec![locks.resource(1), locks.resource(1), locks.resource((0,))];
        for parent in 0..12 {
            let parent = handles[parent].clone();
            handles.extend([parent.child(2), parent.child(1), parent.child(1)]);
        }
        fn names(handle: &Resource) -> [Box<dyn Lockable + '_>; 15] {
            [
                Box::new(handle),
                Box::new(handle.key(1)),
                Box::new(handle.key(u64::MAX)),
                Box::new(handle.key(1u128 << 64)),
                Box::new(handle.key(-1)),
                Box::new(handle.key(-256)),
                Box::new(handle.key("")),
                Box::new(handle.key("a")),
                Box::new(handle.key("a\0")),
                Box::new(handle.key("ab")),
                Box::new(handle.key("b")),
                Box::new(handle.key("abcdefgh2")),
                Box::new(handle.key("abcdefgh10")),
                Box::new(handle.key(1).key(2)),
                Box::new(handle.key(2).key((1, "a")).key(1)),
            ]
        }
        let names: Vec<_> = handles.iter().flat_map(names).collect();
        for a in &names {
            for b in &names {
                let (mut ours, mut theirs) = (Room::default(), Room::default());
                let (a, b) = (ours.of(&**a), theirs.of(&**b));
                let paths = (a.path(), b.path());
                let order = paths.0.segments().cmp(paths.1.segments());
                assert_eq!(a.order(&b), order, "{paths:?}");
                let by_key = a.sort_key().order(&b.sort_key());
                assert!(by_key.is_none_or(|it| it == order), "{paths:?}");
            }
        }
    }
}
