//! Cells: a hot resource's intention locks, counted for each core on a line of its own.
//!
//! A cell is as anonymous as the word: who holds the lock is in the holder's log. `hot` has the
//! protocol by which cells and the word agree.

use crate::mode::Mode;
use crate::sync::Ordering::{AcqRel, Acquire, Relaxed, SeqCst};
use crate::sync::{AtomicU64, Block, SMALL, seq_cst_point};

/// Words from one cell to the next. Processors fetch lines in pairs.
const STRIDE: usize = if SMALL || cfg!(grainlock_unpadded) {
    1
} else {
    16
};

/// A cell counts IS in its low half and IX in its high half, for at most one holder in each cache.
#[inline(always)]
fn unit(mode: Mode) -> u64 {
    debug_assert!(Mode::IX.includes(mode));
    u64::from(mode == Mode::IS) | u64::from(mode == Mode::IX) << 32
}

/// 0, or `cores << 48 | block`. It never changes once it is set.
#[derive(Default)]
pub(super) struct Cells(AtomicU64);

impl Cells {
    pub(super) const fn bytes_for(cores: usize) -> usize {
        cores * STRIDE * size_of::<u64>()
    }

    #[inline(always)]
    fn block(&self) -> (u64, usize) {
        // Acquire pairs with the CAS in `make`.
        let packed = self.0.load(Acquire);
        (packed % (1 << 48), (packed >> 48) as usize)
    }

    pub(super) fn bytes(&self) -> usize {
        Cells::bytes_for(self.block().1)
    }

    /// Returns false if they were made meanwhile.
    pub(super) fn make(&self, cores: usize) -> bool {
        let cores = cores.min(u16::MAX.into());
        let block = Block::new(cores * STRIDE, "intention cells");
        // Release pairs with the Acquire in `block`.
        let made = self
            .0
            .compare_exchange(0, (cores as u64) << 48 | block.address(), AcqRel, Acquire)
            .is_ok();
        if made {
            block.into_address();
        }
        made
    }

    /// Changes one holder's mode in a core's cell. The cells have been made.
    #[inline(always)]
    pub(super) fn change(&self, core: usize, from: Mode, to: Mode) {
        let (block, cores) = self.block();
        // SAFETY: the block has this many cells, and lasts as long as `self`.
        let cell = unsafe { Block::word(block, core.min(cores - 1) * STRIDE) };
        // SeqCst pairs with the loads in `counts`, for the order and for what was done under the lock.
        cell.fetch_add(unit(to).wrapping_sub(unit(from)), SeqCst);
        seq_cst_point();
    }

    /// The holders of IS and of IX, core by core.
    pub(super) fn counts(&self) -> impl Iterator<Item = (u64, u64)> {
        seq_cst_point();
        let (block, cores) = self.block();
        // SAFETY: as in `change`.
        let cells =
            (0..cores).map(move |core| unsafe { Block::word(block, core * STRIDE) }.load(SeqCst));
        cells.map(|cell| (cell % (1 << 32), cell >> 32))
    }

    /// The strongest mode that any cell holds.
    pub(super) fn held(&self) -> Mode {
        let mut held = Mode::N;
        for counts in self.counts() {
            match counts {
                (_, 1..) => return Mode::IX,
                (1.., _) => held = Mode::IS,
                _ => {}
            }
        }
        held
    }
}

impl Drop for Cells {
    fn drop(&mut self) {
        // Relaxed: the reclaimer orders this after every use.
        if self.0.load(Relaxed) != 0 {
            let (block, cores) = self.block();
            // SAFETY: `make` gave up this block.
            drop(unsafe { Block::from_address(block, cores * STRIDE) });
        }
    }
}
