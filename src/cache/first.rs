//! The first attempt at a lock below a handle, which is what most requests are.
//!
//! It is `Locker::lock` for a manager without a custom hash, once any budget has been seen to: the same
//! steps, with their arguments in registers. If the parent's scope is recalled, only the last is left, and
//! that is part of the caller.

use super::admit;
use super::entry::Entry;
use super::held::{Held, Start};
use super::ledger::Needs;
use super::owner::Inside;
use super::scope::Scope;
use crate::key::Spelled;
use crate::mode::Mode;
use crate::sync::{aside, rarely};
use crate::table::{Name, Node};

impl Inside<'_> {
    /// Whether a lock needs nothing of the budget but credit that the cache has. Such a lock only uses credit
    /// up, so it leaves none to give back.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn is_easy(&mut self) -> bool {
        admit::is_easy(self.held())
    }

    /// A lock on a child of a handle, or with a `page` a long one below that numbered child. It `is_easy`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn lock<'k>(
        self,
        base: &'k Node,
        page: Option<u64>,
        key: impl Spelled<'k>,
        mode: Mode,
        short: bool,
    ) -> Start {
        match page {
            None if short => self.lock_on_child::<true>(base, key, mode),
            None => self.lock_on_child::<false>(base, key, mode),
            Some(page) => self.lock_on_page(base, page, key, mode),
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn lock_on_child<'k, const SHORT: bool>(
        mut self,
        base: &'k Node,
        key: impl Spelled<'k>,
        mode: Mode,
    ) -> Start {
        let held = self.held();
        let needs = Needs::for_request(mode, SHORT);
        let recalled = held.ledger.recall(base, needs);
        let Some(parent) = recalled.filter(|_| mode != Mode::N) else {
            aside();
            return match base.id() {
                0 if !SHORT => self.walk_unbound(base, key, mode),
                _ => self.walk::<SHORT>(base, key, mode),
            };
        };
        let request = Entry::request(mode, SHORT);
        let hash = held.site().table.hashing().seeded.of(base.hash, key.into());
        let name = Name {
            parent: base.slot(),
            key: key.into(),
            hash,
        };
        let taken = match held.take_new(parent, name, request) {
            // This step alone leaves nothing to see to.
            Ok(_) => return Start::Granted,
            Err(declined) => held.take_declined(parent, key, hash, request, declined),
        };
        self.end(taken.is_some(), false)
    }

    /// Goes on with a first attempt that needs intention locks, while the key's bucket is fetched.
    #[inline(never)]
    fn walk<'k, const SHORT: bool>(
        self,
        base: &'k Node,
        key: impl Spelled<'k>,
        mode: Mode,
    ) -> Start {
        self.lock_after(
            base.hash,
            key,
            mode,
            SHORT,
            #[inline(always)]
            |held, hash| {
                held.fetch_ahead(hash);
                held.descend(base, Entry::intention(mode, SHORT))
            },
        )
    }

    /// As `walk`, for a handle that is not bound. Until binding pays, it is only a page's number.
    #[inline(never)]
    fn walk_unbound<'k>(mut self, base: &'k Node, key: impl Spelled<'k>, mode: Mode) -> Start {
        match base.as_page(self.held().site().table.anchors()) {
            Some((above, page)) => self.lock_on_page(above, page, key, mode),
            None => self.walk::<false>(base, key, mode),
        }
    }

    /// A long lock below a numbered child of the handle.
    #[inline(never)]
    fn lock_on_page<'k>(
        mut self,
        base: &'k Node,
        page: u64,
        key: impl Spelled<'k>,
        mode: Mode,
    ) -> Start {
        let hashing = self.held().site().table.hashing();
        let intention = Entry::intention(mode, false);
        let salt = hashing.seeded.of(base.hash, page.into());
        self.lock_after(
            salt,
            key,
            mode,
            false,
            #[inline(always)]
            |held, hash| {
                let above = held.scope_of(base, mode, false)?;
                if let Some(scope) = held.intend_guessed(above, page.into(), salt, intention) {
                    return scope;
                }
                held.fetch_ahead(hash);
                held.hold_keyed(above, page, salt, intention)
            },
        )
    }

    /// Takes a lock in the scope that `reach` comes to, which is that of a resource with the hash `salt`.
    /// `reach` is given the hash of the resource that is to be locked.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn lock_after<'k>(
        mut self,
        salt: u32,
        key: impl Spelled<'k>,
        mode: Mode,
        short: bool,
        reach: impl FnOnce(&mut Held<'_>, u32) -> Option<Scope>,
    ) -> Start {
        if mode == Mode::N {
            aside();
            return Start::Granted;
        }
        let held = self.held();
        let hash = held.site().table.hashing().seeded.of(salt, key.into());
        held.ledger.begin_attempt();
        let taken = match reach(held, hash) {
            Some(parent) => held.take(parent, key, hash, Entry::request(mode, short)),
            None => None,
        };
        self.end(taken.is_some(), true)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn end(mut self, is_granted: bool, is_begun: bool) -> Start {
        if is_granted {
            self.leave();
            return Start::Granted;
        }
        rarely(move || {
            let held = self.held();
            if !is_begun {
                held.ledger.begin_attempt();
            }
            let start = held.stop_short();
            self.leave();
            start
        })
    }
}
