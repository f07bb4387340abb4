//! Finding the ancestors that a transaction holds already, without taking anything.
//!
//! The ledger remembers the scope of a bound handle. For an ancestor that is named by its key, such
//! as a page, there is a *guess* at its position. That saves a look in the table, at a bucket that
//! other cores may be using.
//!
//! **Invariant: a guess is checked against the log before it is used.** So a wrong one only costs
//! time, and none ever has to be cleared.

use super::entry::Entry;
use super::holder::Holder;
use super::ledger::{Ledger, Needs};
use super::log::Position;
use super::scope::Scope;
use crate::key::Raw;
use crate::sync::SMALL;
use crate::table::{Address, Node};

const GUESSES: usize = if SMALL { 2 } else { 128 };

#[repr(C)]
pub(super) struct Ancestors {
    root: Scope,
    /// Positions by hash, each mixed with that hash. For another hash it comes out past the log's end.
    guesses: [u32; GUESSES],
}

/// What a transaction has on the way to a resource.
pub(super) struct Located {
    /// The scope of the lowest ancestor that it holds, and whether that is the parent.
    pub above: Scope,
    pub is_parent: bool,
    pub at: Option<Position>,
}

impl Ancestors {
    pub(super) fn new(is_dynamic: bool) -> Ancestors {
        Ancestors {
            root: Scope::root(is_dynamic),
            guesses: [0; GUESSES],
        }
    }

    /// The parent of root resources.
    #[inline(always)]
    pub(super) fn root(&self) -> Scope {
        self.root
    }

    /// Hears where the entry for a keyed ancestor is.
    #[inline(always)]
    pub(super) fn learn(&mut self, hash: u32, at: Position) {
        self.guesses[hash as usize % GUESSES] = hash ^ at;
    }

    /// The position and the entry of a keyed ancestor, if the guess at it is right.
    #[inline(always)]
    pub(super) fn guess(
        &self,
        ledger: &Ledger,
        above: Scope,
        key: Raw<'_>,
        hash: u32,
    ) -> Option<(Position, Entry)> {
        let at = self.guesses[hash as usize % GUESSES] ^ hash;
        Some((at, ledger.child_at(at, above.at(), key)?))
    }

    #[inline(never)]
    pub(super) fn locate(&self, holder: &mut Holder<'_>, address: &Address<'_>) -> Located {
        let recalled = (address.parent_node()).and_then(|node| recall(&holder.ledger, node));
        let (above, salt) = match recalled.map_or_else(|| self.locate_parent(holder, address), Ok) {
            Ok(parent) => parent,
            Err(above) => {
                return Located {
                    above,
                    is_parent: false,
                    at: None,
                };
            }
        };
        let hashing = holder.site().table.hashing();
        let at = match address.key {
            key @ Raw::Natural(_) => holder.find(above, key, hashing.of(salt, key)),
            key => holder.find(above, key, hashing.of(salt, key)),
        };
        Located {
            above,
            is_parent: true,
            at,
        }
    }

    /// The scope and the hash of the parent, or else the scope of the lowest ancestor that is held.
    #[inline(never)]
    fn locate_parent(
        &self,
        holder: &mut Holder<'_>,
        address: &Address<'_>,
    ) -> Result<(Scope, u32), Scope> {
        let (known, nodes) = address.ancestors_below(|node| recall(&holder.ledger, node));
        let mut keys = (nodes.iter().rev().map(|node| node.key.raw())).chain(address.between());
        keys.try_fold(known.unwrap_or((self.root, 0)), |(above, salt), key| {
            let hash = holder.site().table.hashing().of(salt, key);
            let at = match self.guess(&holder.ledger, above, key, hash) {
                Some((at, _)) => at,
                None => holder.find(above, key, hash).ok_or(above)?,
            };
            Ok((above.below(at, holder.entry(at)), hash))
        })
    }
}

/// The scope and the hash of a handle, if that is remembered.
#[inline(always)]
fn recall(ledger: &Ledger, node: &Node) -> Option<(Scope, u32)> {
    Some((ledger.recall(node, Needs::of(Entry::EMPTY))?, node.hash))
}
