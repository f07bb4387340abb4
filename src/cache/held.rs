//! A cache under its latch, and the few steps that all its operations share.

use std::sync::Arc;

use super::budget::{Credit, Purse};
use super::copies::Copies;
use super::entry::Entry;
use super::journal::Journal;
use super::ledger::Ledger;
use super::log::{Position, ROOT, Record};
use super::scope::Scope;
use super::shared::{Counter, Shared};
use super::thrift::Thrift;
use super::{Cache, Env};
use crate::key::Raw;
use crate::mode::Mode;
use crate::sync::Sight;
use crate::table::{Access, Address, Local, Name};

/// An entry whose lock is being waited for.
#[derive(Clone, Copy)]
pub(super) struct Pending {
    /// Its position, unless it is new.
    pub at: Option<Position>,
    pub record: Record,
}

pub(super) struct Private {
    pub local: Local,
    pub ledger: Ledger,
    pub journal: Journal,
    pub copies: Copies,
    pub credit: Credit,
    pub thrift: Thrift,
    pub pending: Option<Pending>,
    /// Space for a list of entries and what they are to become.
    pub changes: Vec<(Position, Entry)>,
}

impl Private {
    pub(super) fn new() -> Private {
        Private {
            local: Local::default(),
            ledger: Ledger::new(),
            journal: Journal::default(),
            copies: Copies::default(),
            credit: Credit::default(),
            thrift: Thrift::default(),
            pending: None,
            changes: Vec::new(),
        }
    }
}

/// A cache under its latch, in a glance.
pub(crate) struct Held<'a> {
    pub(super) env: &'a Env,
    pub(super) cache: &'a Shared,
    pub(super) own: &'a mut Private,
    pub(super) sight: Sight<'a>,
}

/// What a transaction has on the way to a resource.
pub(super) struct Located {
    /// The scope of the lowest ancestor that it holds, and whether that is the parent.
    pub above: Scope,
    pub is_parent: bool,
    pub at: Option<Position>,
}

impl<'a> Held<'a> {
    /// The same hold, for a call that is not inlined. The original can then stay in registers.
    #[inline(always)]
    pub(super) fn again(&mut self) -> Held<'_> {
        Held {
            env: self.env,
            cache: self.cache,
            own: self.own,
            sight: self.sight,
        }
    }

    #[inline(always)]
    pub(super) fn table(&mut self) -> Access<'_, 'a, Arc<Cache>> {
        self.env.table.access(&mut self.own.local, self.sight)
    }

    #[inline(always)]
    pub(super) fn purse(&mut self) -> Purse<'_> {
        Purse {
            credit: &mut self.own.credit,
            budget: &self.env.budget,
            flag: &self.cache.creditor,
        }
    }

    #[inline(always)]
    pub(super) fn entry(&self, at: Position) -> Entry {
        self.own.ledger.get(at)
    }

    pub(super) fn entry_or_empty(&self, at: Option<Position>) -> Entry {
        at.map_or(Entry::EMPTY, |at| self.entry(at))
    }

    /// Logs a first lock on a resource, which is held.
    #[inline(always)]
    pub(super) fn append(&mut self, record: Record) -> Position {
        self.cache.count(Counter::Locks, 1);
        if self.env.metered {
            self.purse().account(Entry::EMPTY, record.entry);
        }
        self.own.ledger.append(record, &mut self.own.local)
    }

    /// Changes an entry, after its lock is strengthened or before it is weakened.
    #[inline(always)]
    pub(super) fn set(&mut self, at: Position, new: Entry) {
        if self.env.metered {
            let old = self.entry(at);
            self.purse().account(old, new);
        }
        if new.is_empty() {
            self.own.journal.forget(at);
            self.own.copies.forget(at);
        }
        self.own.ledger.set(at, new, self.env.table.hashing());
    }

    /// The name in the table of a note whose parent is published.
    pub(super) fn name_of<'k>(&self, at: Position, buffer: &'k mut Vec<u8>) -> Name<'k>
    where
        'a: 'k,
    {
        let Record { parent, hash, .. } = self.own.ledger.record(at);
        let parent = self
            .entry_or_empty((parent != ROOT).then_some(parent))
            .slot();
        Name {
            parent,
            key: self.own.ledger.slot(at).key(buffer),
            hash,
        }
    }

    /// The position of the entry for a child.
    #[inline(always)]
    pub(super) fn find(&mut self, parent: &Scope, key: Raw<'_>, hash: u32) -> Option<Position> {
        let listed = self
            .own
            .ledger
            .listed(self.env.table.hashing(), parent.at, key, hash);
        if listed.is_some() || parent.is_note || parent.context.is_covered() {
            return listed;
        }
        self.again().find_inserted(Name {
            parent: parent.slot,
            key,
            hash,
        })
    }

    #[inline(never)]
    fn find_inserted(&mut self, name: Name<'_>) -> Option<Position> {
        let found = self.table().find(name)?;
        self.own.ledger.inserted(found.slot.id(), found.position)
    }

    pub(super) fn locate(&mut self, address: Address<'_>) -> Located {
        let (known, nodes) =
            address.ancestors_below(|node| self.own.ledger.recall(node.id()).copied());
        let mut above = known.unwrap_or(Scope::root(false));
        let hashing = self.env.table.hashing();
        for key in nodes
            .iter()
            .rev()
            .map(|node| node.key.raw())
            .chain(address.between())
        {
            let Some(at) = self.find(&above, key, hashing.of(above.hash, key)) else {
                return Located {
                    above,
                    is_parent: false,
                    at: None,
                };
            };
            above = above.below(at, self.own.ledger.record(at), false);
        }
        let at = self.find(&above, address.key, hashing.of(above.hash, address.key));
        Located {
            above,
            is_parent: true,
            at,
        }
    }

    /// The mode recorded on a resource, and that together with what its ancestors imply.
    pub(crate) fn modes(&mut self, address: Address<'_>) -> (Mode, Mode) {
        let Located { above, at, .. } = self.locate(address);
        let held = self.entry_or_empty(at).mode();
        (held, held.join(above.context.implied))
    }

    pub(crate) fn lock_count(&self) -> usize {
        self.own.ledger.locks()
    }

    /// Whether an upgrade has overtaken waiters since this was last asked.
    pub(crate) fn take_overtook(&mut self) -> bool {
        std::mem::take(&mut self.own.local.overtook)
    }

    /// Returns all unused budget.
    pub(crate) fn return_all_credit(&mut self) {
        self.purse().return_all();
    }

    /// Whether its notes might fit the budget only with what other caches have leased.
    pub(crate) fn may_lack_credit(&self) -> bool {
        self.env.metered
            && self.own.ledger.implied() as u64 > self.own.credit.spare() + self.env.budget.free()
    }
}
