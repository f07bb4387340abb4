//! Finding what a transaction holds on a resource and above it, without taking anything.

use super::entry::Entry;
use super::held::Held;
use super::index::Needs;
use super::log::Position;
use super::scope::Scope;
use crate::key::Raw;
use crate::mode::Mode;
use crate::table::{Address, Node};

/// What a transaction has on the way to a resource.
pub(super) struct Located {
    /// The scope of the lowest ancestor that it holds, and whether that is the parent.
    pub above: Scope,
    pub is_parent: bool,
    pub at: Option<Position>,
}

impl Held<'_> {
    pub(super) fn locate(&mut self, address: Address<'_>) -> Located {
        match self.locate_parent(address) {
            Ok((above, salt)) => {
                let hash = self.env.table.hashing().of(salt, address.key);
                Located {
                    above,
                    is_parent: true,
                    at: self.find(above, address.key, hash),
                }
            }
            Err(above) => Located {
                above,
                is_parent: false,
                at: None,
            },
        }
    }

    /// The scope and the hash of the parent, or else the scope of the lowest ancestor that is held.
    #[inline(always)]
    fn locate_parent(&mut self, address: Address<'_>) -> Result<(Scope, u32), Scope> {
        let recall = |node: &Node| {
            let scope = self.own.ledger.recall(node, Needs::of(Entry::EMPTY))?;
            Some((scope, node.hash))
        };
        if let Some(parent) = address.parent_node().and_then(recall) {
            return Ok(parent);
        }
        let (known, nodes) = address.ancestors_below(recall);
        let mut keys = (nodes.iter().rev().map(|node| node.key.raw())).chain(address.between());
        keys.try_fold(known.unwrap_or((self.own.root, 0)), |(above, salt), key| {
            let hash = self.env.table.hashing().of(salt, key);
            let at = self.find(above, key, hash).ok_or(above)?;
            Ok((above.below(at, self.entry(at)), hash))
        })
    }

    /// The position of the entry for a child.
    #[inline(always)]
    pub(super) fn find(&mut self, parent: Scope, key: Raw<'_>, hash: u32) -> Option<Position> {
        let ledger = &self.own.ledger;
        let listed = (ledger.may_list(hash)).then(|| ledger.listed(parent.at(), key, hash));
        let listed = listed.flatten();
        if listed.is_some()
            || parent.context().is_covered()
            || (parent.context().hides() && self.entry(parent.at()).form().is_note())
        {
            return listed;
        }
        self.apart(move |held| {
            let name = held.own.ledger.name(parent, key, hash);
            loop {
                let found = held.table().find(name)?;
                let at = held.own.ledger.inserted(found.slot.id(), found.position);
                // Another's slot may have seemed to match while it was being reused.
                if at.is_some() || found.is_certain(name) {
                    return at;
                }
            }
        })
    }

    /// The mode recorded on a resource, and that together with what its ancestors imply.
    pub(crate) fn modes(&mut self, address: Address<'_>) -> (Mode, Mode) {
        let Located { above, at, .. } = self.locate(address);
        let held = self.entry_or_empty(at).mode();
        (held, held.join(above.context().implied()))
    }

    /// Where its entry for a resource is.
    pub(crate) fn position_of(&mut self, address: Address<'_>) -> Option<Position> {
        self.locate(address).at
    }
}
