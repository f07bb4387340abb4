//! Cells: the locks on a hot resource that cannot conflict, counted for each core on lines of its own.
//!
//! A cell has a word for each lane of its core, and a second one for the common lane. It is as
//! anonymous as the word of counters: who holds the lock is in the holder's log. `hot` has the
//! protocol by which cells and that word agree.

use crate::mode::{Mode, part};
use crate::sync::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};
use crate::sync::{AtomicU64, Block, Lane, core_limit, cores_in_use, current_core, seq_cst_point};

/// The parts that the halves of a common lane's two words count, for at most one holder in each
/// cache. An own lane has the code of its holder's mode.
const HALVES: [[u8; 2]; 2] = [[part::IS, part::IX], [part::S, part::GAP_S]];

/// What a holder of each mode adds to those two words.
const UNITS: &[[u64; 2]; Mode::CODES] = &{
    let mut all = [[0; 2]; Mode::CODES];
    let mut at = 0;
    while at < 2 * Mode::CODES {
        let parts = Mode::from_code(at as u64 / 2).parts();
        let [low, high] = HALVES[at % 2];
        all[at / 2][at % 2] = (parts & low != 0) as u64 | ((parts & high != 0) as u64) << 32;
        at += 1;
    }
    all
};

#[inline(always)]
fn units(mode: Mode) -> [u64; 2] {
    debug_assert!(mode.ceiling().is_some());
    UNITS[mode.code()]
}

pub(super) struct Cells {
    /// 0, or the address of the block. It never changes once it is set.
    block: AtomicU64,
    /// Every core that a lane can name.
    cores: u32,
}

impl Cells {
    pub(super) fn new() -> Cells {
        Cells {
            block: AtomicU64::new(0),
            cores: core_limit() as u32,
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
        let block = Block::new(self.words(), "cells");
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

    /// A lane's words.
    ///
    /// # Safety
    /// The cells have been made, and the lane is one of the same manager.
    #[inline(always)]
    pub(super) unsafe fn of(&self, lane: Lane) -> Cell<'_> {
        debug_assert!(lane.index() < self.words());
        Cell(self.block(), lane, std::marker::PhantomData)
    }

    /// The holders of each part, core by core. It begins after the caller's core, so that those who
    /// stop at the first holder do not all read the same empty cells.
    pub(super) fn counts(&self, parts: u8) -> impl Iterator<Item = (u8, u32)> {
        seq_cst_point();
        let block = self.block();
        let cores = if block == 0 { 0 } else { cores_in_use() };
        let start = current_core() + 1;
        (start..start + cores).flat_map(move |core| {
            let first = core % cores * Lane::STRIDE;
            // SAFETY: the block has words for every core, and lasts as long as `self`.
            let word = |lane| unsafe { Block::word(block, first + lane) }.load(SeqCst);
            // In the reverse of the order in which `Cell::change` writes.
            let readers = if parts & part::S == 0 {
                0
            } else {
                word(Lane::ALL)
            };
            let own = (1..Lane::ALL).map(|lane| units(Mode::from_code(word(lane))));
            let sums = own.fold([word(0), readers], |a, b| [a[0] + b[0], a[1] + b[1]]);
            let halves = HALVES.into_iter().zip(sums);
            halves
                .flat_map(|([low, high], sum)| [(low, sum as u32), (high, (sum >> 32) as u32)])
                .filter(move |&(part, holders)| holders > 0 && part & parts != 0)
        })
    }

    /// Those of `parts` that any cell holds. It may stop once it has found all that are `enough`.
    pub(super) fn held(&self, parts: u8, enough: u8) -> u8 {
        let mut held = 0;
        for (part, _) in self.counts(parts) {
            held |= part;
            if enough != 0 && held & enough == enough {
                break;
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

/// One lane of a block of cells.
#[derive(Clone, Copy)]
pub(super) struct Cell<'a>(u64, Lane, std::marker::PhantomData<&'a Cells>);

impl<'a> Cell<'a> {
    /// The lane's word, or one that is `further` on in its core's cell.
    #[inline(always)]
    fn word(self, further: usize) -> &'a AtomicU64 {
        // SAFETY: by the contract of `Cells::of`, the block has the lane's core, and lasts for `'a`.
        unsafe { Block::word(self.0, self.1.index() + further) }
    }

    /// Sets the mode in an own lane. Later loads may overtake it.
    #[inline(always)]
    pub(super) fn set(self, mode: Mode) {
        // Release pairs with the loads in `counts`, for what was done under the lock.
        self.word(0).store(mode.code() as u64, Release);
    }

    /// Changes one holder's mode in a common lane, or follows `set` in an own one. Either way the
    /// change is then in an order with every later `SeqCst` access. A reader that goes down to IS
    /// has that before it gives up S.
    #[inline(always)]
    pub(super) fn change(self, from: Mode, to: Mode) {
        // SeqCst pairs with the loads in `counts`, for the order and for what was done under the lock.
        if self.1.is_own() {
            self.word(0).fetch_add(0, SeqCst);
        } else {
            for (half, further) in [0, Lane::ALL].into_iter().enumerate() {
                if let change @ 1.. = units(to)[half].wrapping_sub(units(from)[half]) {
                    self.word(further).fetch_add(change, SeqCst);
                }
            }
        }
        seq_cst_point();
    }
}
