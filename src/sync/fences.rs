//! How a manager orders a frequent step against a rare one.

use super::Ordering::SeqCst;
use super::{Glance, asymmetric_fences, fence, heavy_fence};

/// If they are *asymmetric*, the frequent side has only a light fence, and the rare side makes the
/// system fence all other threads. Otherwise each side has a full fence of its own.
#[derive(Clone, Copy)]
pub(crate) struct Fences(bool);

impl Fences {
    /// Asks the system for asymmetric ones, if that is allowed. The first call may sleep.
    pub(crate) fn new(may_ask: bool) -> Fences {
        Fences(may_ask && asymmetric_fences())
    }

    #[inline(always)]
    pub(crate) fn are_asymmetric(self) -> bool {
        self.0
    }

    /// The rare side's fence.
    pub(crate) fn heavy(self) {
        match self.0 {
            true => heavy_fence(),
            // Pairs with the fence in `complete`.
            false => fence(SeqCst),
        }
    }

    /// Makes a light fence just before it into the frequent side's fence.
    #[inline(always)]
    pub(crate) fn complete(self) {
        if !self.0 {
            // Pairs with the fence in `heavy`.
            fence(SeqCst);
        }
    }

    /// A glance that is ready for use.
    #[inline]
    pub(crate) fn glance(self) -> Glance {
        let glance = Glance::new();
        self.complete();
        glance
    }
}
