//! Lanes: per-core counts that have one writer, and so need no read-modify-write.
//!
//! Threads can be preempted and can migrate, so a word for each core has many writers. Each core
//! therefore has numbered lanes, and a lane belongs to at most one cache. The other caches of the
//! core share its *common* lane, which is written atomically.
//!
//! The first few lanes are *near*: there is always room for them. The rest lie in *annexes* of doubling
//! size, which are made only where that many transactions are open on one core.

use super::SMALL;

/// A core and one of its lanes.
#[derive(Clone, Copy)]
pub(crate) struct Lane {
    pub core: usize,
    /// It is below `Lane::OWN`, or else the lane is the common one.
    pub number: usize,
}

impl Lane {
    pub(crate) const NEAR: usize = if SMALL { 1 } else { 8 };
    pub(crate) const ANNEXES: usize = if SMALL { 1 } else { 4 };
    pub(crate) const FIRST_ANNEX: usize = if SMALL { 2 } else { 64 };
    /// The lanes that can be owned. With more caches than this in use, their lines miss the
    /// processor's cache, which costs more than an atomic update does.
    pub(crate) const OWN: usize = Lane::NEAR + Lane::FIRST_ANNEX * ((1 << Lane::ANNEXES) - 1);

    pub(crate) const fn common(core: usize) -> Lane {
        Lane {
            core,
            number: Lane::OWN,
        }
    }

    pub(crate) fn is_own(self) -> bool {
        self.number < Lane::OWN
    }

    /// The annex that it lies in, if any, and its position there.
    pub(crate) fn in_annex(self) -> Option<(usize, usize)> {
        let shifted = self.number.checked_sub(Lane::NEAR)? + Lane::FIRST_ANNEX;
        let annex = (shifted / Lane::FIRST_ANNEX).ilog2() as usize;
        self.is_own()
            .then(|| (annex, shifted - (Lane::FIRST_ANNEX << annex)))
    }
}

#[cfg(all(test, not(grainlock_shim)))]
mod tests {
    use super::Lane;

    #[test]
    fn the_further_lanes_fill_the_annexes_in_order() {
        let found = (0..=Lane::OWN).filter_map(|number| Lane { core: 0, number }.in_annex());
        let all = (0..Lane::ANNEXES)
            .flat_map(|annex| (0..Lane::FIRST_ANNEX << annex).map(move |at| (annex, at)));
        assert!(found.eq(all));
    }
}
