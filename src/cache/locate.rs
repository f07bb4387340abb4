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
    #[inline(never)]
    pub(super) fn locate(&mut self, address: &Address<'_>) -> Located {
        let recalled = address.parent_node().and_then(|node| self.recall_any(node));
        let (above, salt) = match recalled.map_or_else(|| self.locate_parent(address), Ok) {
            Ok(parent) => parent,
            Err(above) => {
                return Located {
                    above,
                    is_parent: false,
                    at: None,
                };
            }
        };
        let hashing = self.env.table.hashing();
        let at = match address.key {
            key @ Raw::Natural(_) => self.find(above, key, hashing.of(salt, key)),
            key => self.find(above, key, hashing.of(salt, key)),
        };
        Located {
            above,
            is_parent: true,
            at,
        }
    }

    /// The scope and the hash of a handle, if that is remembered.
    #[inline(always)]
    fn recall_any(&self, node: &Node) -> Option<(Scope, u32)> {
        let scope = self.own.ledger.recall(node, Needs::of(Entry::EMPTY))?;
        Some((scope, node.hash))
    }

    /// The scope and the hash of the parent, or else the scope of the lowest ancestor that is held.
    #[inline(never)]
    fn locate_parent(&mut self, address: &Address<'_>) -> Result<(Scope, u32), Scope> {
        let (known, nodes) = address.ancestors_below(|node| self.recall_any(node));
        let mut keys = (nodes.iter().rev().map(|node| node.key.raw())).chain(address.between());
        keys.try_fold(known.unwrap_or((self.own.root, 0)), |(above, salt), key| {
            let hash = self.env.table.hashing().of(salt, key);
            let guess = self.own.guesses.of(hash);
            let at = match self.own.ledger.child_at(guess, above.at(), key) {
                Some(_) => guess,
                None => self.find(above, key, hash).ok_or(above)?,
            };
            Ok((above.below(at, self.entry(at)), hash))
        })
    }

    /// The position of the entry for a child.
    #[cfg_attr(not(debug_assertions), inline(always))]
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
        let name = ledger.name(parent, key, hash);
        let lead = self.table_now().lead(hash);
        let found = lead.and_then(|lead| lead.follow(hash, &self.own.local.forecast));
        let own = found.and_then(|found| {
            let at = ledger.inserted(found.slot.id(), found.position)?;
            found.slot.is(name).then_some(at)
        });
        own.or_else(|| self.apart(move |held| held.search(parent, key, hash)))
    }

    /// As `find`, for an entry that is not listed, wherever in its bucket it is.
    fn search(&mut self, parent: Scope, key: Raw<'_>, hash: u32) -> Option<Position> {
        let name = self.own.ledger.name(parent, key, hash);
        loop {
            let found = self.table().find(name)?;
            let at = self.own.ledger.inserted(found.slot.id(), found.position);
            // Another's slot may have seemed to match while it was being reused.
            if at.is_some() || found.is_certain(name) {
                return at;
            }
        }
    }

    /// The mode recorded on a resource, and that together with what its ancestors imply.
    pub(crate) fn modes(&mut self, address: Address<'_>) -> (Mode, Mode) {
        let Located { above, at, .. } = self.locate(&address);
        let held = self.entry_or_empty(at).mode();
        (held, held.join(above.context().implied()))
    }

    /// Where its entry for a resource is.
    pub(crate) fn position_of(&mut self, address: Address<'_>) -> Option<Position> {
        self.locate(&address).at
    }
}
