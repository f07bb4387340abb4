//! Lanes: per-core words that have one writer, and so need no read-modify-write.
//!
//! Threads can be preempted and can migrate, so a word for each core has many writers. Each core
//! therefore has a few lanes, and a lane belongs to at most one cache. The other caches of the core
//! share its *common* lane, which is written atomically.

use super::SMALL;

/// A core and one of its lanes, as an index into words that are laid out core by core.
#[derive(Clone, Copy, Default)]
pub(crate) struct Lane(usize);

impl Lane {
    /// The lanes that can be owned. With the common one, their words fill a cache line.
    pub(crate) const OWN: usize = if SMALL { 1 } else { 7 };
    pub(crate) const ALL: usize = Lane::OWN + 1;
    /// Words from one core to the next. The common lane has a second word after all the others, and
    /// processors fetch lines in pairs.
    pub(crate) const STRIDE: usize = if SMALL || cfg!(grainlock_unpadded) {
        Lane::ALL + 1
    } else {
        2 * Lane::ALL
    };

    /// One of a core's own lanes, or its common one.
    pub(super) fn new(core: usize, own: Option<usize>) -> Lane {
        Lane(core * Lane::STRIDE + own.map_or(0, |own| own + 1))
    }

    #[inline(always)]
    pub(crate) fn index(self) -> usize {
        self.0
    }

    #[inline(always)]
    pub(crate) fn core(self) -> usize {
        self.0 / Lane::STRIDE
    }

    #[inline(always)]
    pub(crate) fn is_own(self) -> bool {
        self.0 % Lane::STRIDE != 0
    }
}
