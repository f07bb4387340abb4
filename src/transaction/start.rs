//! Choosing the code for a request's first attempt, and entering the cache for it.

use super::Transaction;
use crate::cache::Start;
use crate::config::Request;
use crate::key::{Flat, Raw, Spelled};
use crate::manager::Seat;
use crate::mode::Mode;
use crate::sync::aside;
use crate::table::{Address, Node};

impl Transaction {
    /// Makes the first attempt. The usual kinds of request have it compiled for themselves, with
    /// their arguments in registers. That for a child of a handle is part of the caller, since saving
    /// registers for a call would be a tenth of its time.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn start(&mut self, address: Address<'_>, request: Request) -> Start {
        let Request { mode, short, .. } = request;
        match (
            address.parent_node(),
            address.numbered_parent(),
            address.key,
        ) {
            _ if address.node.is_some_and(|node| node.is_for_binding(mode)) => {
                self.start_on_any(&address, mode, short)
            }
            (Some(parent), _, key) if short => self.start_on_short(parent, key, mode),
            (Some(parent), _, key) if address.node.is_some() => {
                self.start_on_key(parent, key, mode)
            }
            (Some(parent), _, Raw::Natural(number)) => {
                self.start_below(parent, None, number, mode, false)
            }
            (Some(parent), _, Raw::Bytes(bytes)) => {
                self.start_below(parent, None, bytes, mode, false)
            }
            (Some(parent), _, key) => self.start_on_key(parent, key, mode),
            (_, Some((base, page)), Raw::Natural(number)) if !short => {
                self.start_below(base, Some(page), number, mode, false)
            }
            (_, Some((base, page)), key) if !short => {
                self.start_on_paged_key(base, page, key, mode)
            }
            _ => self.start_on_any(&address, mode, short),
        }
    }

    #[inline(never)]
    fn start_on_key(&mut self, parent: &Node, key: Raw<'_>, mode: Mode) -> Start {
        match key {
            Raw::Natural(number) => self.start_below(parent, None, number, mode, false),
            key => self.start_below(parent, None, key, mode, false),
        }
    }

    #[inline(never)]
    fn start_on_short(&mut self, parent: &Node, key: Raw<'_>, mode: Mode) -> Start {
        self.start_below(parent, None, key, mode, true)
    }

    #[inline(never)]
    fn start_on_paged_key(&mut self, base: &Node, page: u64, key: Raw<'_>, mode: Mode) -> Start {
        self.start_below(base, Some(page), key, mode, false)
    }

    /// A lock on a child of a handle, or with a `page` a long one below that numbered child.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn start_below<'k>(
        &mut self,
        base: &'k Node,
        page: Option<u64>,
        key: impl Spelled<'k>,
        mode: Mode,
        short: bool,
    ) -> Start {
        let Seat {
            core, owner, state, ..
        } = &mut **self.seat;
        let levels = 1 + usize::from(page.is_some());
        if state.is_plain_below(base, levels) && !key.into().is_too_long() {
            if let Some(inside) = owner.try_enter(&core.env) {
                return inside.lock(base, page, key, mode, short);
            }
        }
        aside();
        self.start_if_metered(base, page, key, mode, short)
    }

    /// Goes on after `start_below` could not enter the cache.
    #[inline(never)]
    fn start_if_metered<'k>(
        &mut self,
        base: &'k Node,
        page: Option<u64>,
        key: impl Spelled<'k>,
        mode: Mode,
        short: bool,
    ) -> Start {
        let Seat {
            core, owner, state, ..
        } = &mut **self.seat;
        let levels = 1 + usize::from(page.is_some());
        if state.is_metered_below(base, levels) && !key.into().is_too_long() {
            if let Some(mut inside) = owner.try_enter(&core.env) {
                if inside.is_easy() {
                    return inside.lock(base, page, key, mode, short);
                }
            }
        }
        let between = page.map(|page| Flat::Plain(page.into()));
        let address = base.address_below(between.as_slice(), key.into());
        self.start_on_any(&address, mode, short)
    }

    #[inline(never)]
    fn start_on_any(&mut self, address: &Address<'_>, mode: Mode, short: bool) -> Start {
        let Seat {
            core, owner, state, ..
        } = &mut **self.seat;
        if state.is_unfinished() || owner.cache().has_alerts() || core.fault(*address).is_some() {
            return Start::NotMade;
        }
        owner.enter(
            &core.env,
            #[cfg_attr(not(debug_assertions), inline(always))]
            |held| held.lock_at_once(address, mode, short),
        )
    }
}
