//! Cells: a hot resource's intention locks, counted for each core on a line of its own.
//!
//! A cell has a word for each lane of its core. It is as anonymous as the word of counters: who holds
//! the lock is in the holder's log. `hot` has the protocol by which cells and that word agree.

use crate::mode::Mode;
use crate::sync::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};
use crate::sync::{AtomicU64, Block, Lane, seq_cst_point};

/// A common lane counts IS in its low half and IX in its high half, for at most one holder in each
/// cache. An own lane has the code of its holder's mode.
#[inline(always)]
fn unit(mode: Mode) -> u64 {
    debug_assert!(Mode::IX.includes(mode));
    u64::from(mode == Mode::IS) | u64::from(mode == Mode::IX) << 32
}

pub(super) struct Cells {
    /// 0, or the address of the block. It never changes once it is set.
    block: AtomicU64,
    /// All the manager's cores, and so every one that a lane of its shelves can name.
    cores: u32,
}

impl Cells {
    pub(super) fn new(cores: usize) -> Cells {
        Cells {
            block: AtomicU64::new(0),
            cores: cores as u32,
        }
    }

    fn words(&self) -> usize {
        self.cores as usize * Lane::STRIDE
    }

    #[inline(always)]
    fn block(&self) -> u64 {
        // Acquire pairs with the CAS in `make`.
        self.block.load(Acquire)
    }

    pub(super) fn bytes(&self) -> usize {
        usize::from(self.block() != 0) * self.words() * size_of::<u64>()
    }

    /// Returns false if they were made meanwhile.
    pub(super) fn make(&self) -> bool {
        let block = Block::new(self.words(), "intention cells");
        // Release pairs with the Acquire in `block`.
        let made = self
            .block
            .compare_exchange(0, block.address(), AcqRel, Acquire)
            .is_ok();
        if made {
            block.into_address();
        }
        made
    }

    /// A lane's word.
    ///
    /// # Safety
    /// The cells have been made, and the lane is one of the same manager.
    #[inline(always)]
    pub(super) unsafe fn of(&self, lane: Lane) -> Cell<'_> {
        debug_assert!(lane.index() < self.words());
        // SAFETY: the block has words for each of the manager's cores, and lasts as long as `self`.
        Cell(unsafe { Block::word(self.block(), lane.index()) })
    }

    /// The holders of IS and of IX, core by core.
    pub(super) fn counts(&self) -> impl Iterator<Item = (u64, u64)> {
        seq_cst_point();
        let block = self.block();
        let cores = if block == 0 { 0 } else { self.cores as usize };
        (0..cores).map(move |core| {
            // SAFETY: as in `of`.
            let word =
                |lane| unsafe { Block::word(block, core * Lane::STRIDE + lane) }.load(SeqCst);
            let own = (1..Lane::ALL).map(|lane| unit(Mode::from_code(word(lane))));
            let cell = word(0) + own.sum::<u64>();
            (cell % (1 << 32), cell >> 32)
        })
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
        if let block @ 1.. = self.block.load(Relaxed) {
            // SAFETY: `make` gave up this block.
            drop(unsafe { Block::from_address(block, self.words()) });
        }
    }
}

/// One lane's word of a cell.
#[derive(Clone, Copy)]
pub(super) struct Cell<'a>(&'a AtomicU64);

impl Cell<'_> {
    /// Sets the mode in an own lane. Later loads may overtake it.
    #[inline(always)]
    pub(super) fn set(self, mode: Mode) {
        // Release pairs with the loads in `counts`, for what was done under the lock.
        self.0.store(mode.code() as u64, Release);
    }

    /// Changes one holder's mode in a common lane, in an order with every later `SeqCst` access.
    /// With no change, it gives the last `set` of an own lane that order.
    #[inline(always)]
    pub(super) fn change(self, from: Mode, to: Mode) {
        // SeqCst pairs with the loads in `counts`, for the order and for what was done under the lock.
        self.0.fetch_add(unit(to).wrapping_sub(unit(from)), SeqCst);
        seq_cst_point();
    }
}
