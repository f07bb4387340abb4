//! What a transaction has besides its cache. It is in the seat, so that a `Transaction` fits a register.

use std::time::Duration;

use crate::config::TransactionOptions;
use crate::manager::Core;
use crate::table::Node;

/// A request is in progress, or its future was forgotten.
const UNFINISHED: usize = 1;
/// The manager is metered, or has a custom hash.
const METERED: usize = 2;
const CUSTOM: usize = 4;

pub(crate) struct State {
    /// The manager's address and the flags above, so that one comparison stands for four.
    gate: usize,
    pub(super) timeout: Option<Duration>,
    pub(super) priority: i32,
    /// How many locks of its run are to be made long before anything else is done with them.
    pub(super) owed: u16,
}

impl State {
    pub(crate) fn new(core: &Core) -> State {
        const { assert!(align_of::<Core>() > UNFINISHED | METERED | CUSTOM) };
        let is_custom = core.env.table.hashing().private().is_some();
        State {
            gate: core.address()
                | (usize::from(core.env.metered) * METERED)
                | (usize::from(is_custom) * CUSTOM),
            timeout: None,
            priority: 0,
            owed: 0,
        }
    }

    /// The last transaction left no request in progress.
    #[inline(always)]
    pub(super) fn begin(&mut self, options: TransactionOptions) {
        self.timeout = options.timeout;
        self.priority = options.priority;
        self.owed = 0;
    }

    /// Whether no request is in progress, and the manager has neither a meter nor a custom hash.
    #[inline(always)]
    pub(super) fn is_plain(&self) -> bool {
        self.gate & (UNFINISHED | METERED | CUSTOM) == 0
    }

    /// Whether it `is_plain`, and can lock a descendant so many levels down whose keys are valid.
    #[inline(always)]
    pub(super) fn is_plain_below(&self, base: &Node, levels: usize) -> bool {
        base.admits(self.gate, levels)
    }

    /// As `is_plain_below`, but that the manager has a meter.
    #[inline(always)]
    pub(super) fn is_metered_below(&self, base: &Node, levels: usize) -> bool {
        base.admits(self.gate ^ METERED, levels)
    }

    #[inline(always)]
    pub(super) fn is_unfinished(&self) -> bool {
        self.gate & UNFINISHED != 0
    }

    #[inline(always)]
    pub(super) fn set_unfinished(&mut self, is_unfinished: bool) {
        self.gate = self.gate & !UNFINISHED | if is_unfinished { UNFINISHED } else { 0 };
    }
}
