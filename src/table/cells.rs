//! Cells: the locks on a hot resource that cannot conflict, counted for each core on lines of its own.
//!
//! A cell has a byte for each own lane of its core, and two words for the common one. It is as
//! anonymous as the word of counters: who holds the lock is in the holder's log. `hot` has the
//! protocol by which cells and that word agree.
//!
//! **Invariant: a lock stays in the lane that it entered.** A cache whose annex is missing uses the
//! common lane. If the annex is made meanwhile, its byte there is still 0, which tells it so.
//!
//! **Invariant: whoever must see a byte sees its annex.** The byte's writer has read the annex's
//! address first, and an annex lasts as long as the cells.

use std::mem::offset_of;

use crate::mode::{Mode, part};
use crate::sync::Ordering::{Acquire, Relaxed, Release, SeqCst};
use crate::sync::{
    AtomicU8, AtomicU64, Lane, Padded, SmallHint, aside, core_limit, cores_in_use, current_core,
    label, packable,
};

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

/// One core's locks on one resource. It fits a line.
#[derive(Default)]
#[repr(C)]
struct Cell {
    common: [AtomicU64; 2],
    near: [AtomicU8; Lane::NEAR],
    /// Each is 0, or the address of its first `Line`. It never changes once it is set.
    annexes: [AtomicU64; Lane::ANNEXES],
}

/// An annex shares no line with another core's.
#[repr(C, align(64))]
struct Line([AtomicU8; Lane::FIRST_ANNEX]);

impl Default for Line {
    fn default() -> Line {
        Line(std::array::from_fn(|_| AtomicU8::new(0)))
    }
}

/// Sets a word that is 0 to the address of so many new values. Returns their size, or 0 if it lost.
fn install<T: Default>(word: &AtomicU64, len: usize) -> usize {
    let values: Box<[_]> = (0..len).map(|_| T::default()).collect();
    let address = packable(Box::into_raw(values).cast::<T>());
    label(address, len * size_of::<T>(), "cells");
    // SeqCst pairs with the loads in `Cell::sums`, `Cells::own` and `Cells::block`.
    if word.compare_exchange(0, address, SeqCst, Relaxed).is_ok() {
        return len * size_of::<T>();
    }
    // SAFETY: they were boxed just now and never shared.
    drop(unsafe { Box::from_raw(installed::<T>(address, len)) });
    0
}

#[inline(always)]
fn first<T>(address: u64) -> *mut T {
    std::ptr::with_exposed_provenance_mut(address as usize)
}

fn installed<T>(address: u64, len: usize) -> *mut [T] {
    std::ptr::slice_from_raw_parts_mut(first(address), len)
}

/// # Safety
/// The word is 0 or was set by `install` for so many of `T`, which are not used again.
unsafe fn uninstall<T>(word: &AtomicU64, len: usize) {
    // Relaxed: the reclaimer orders this after every use.
    if let address @ 1.. = word.load(Relaxed) {
        // SAFETY: the caller's promise.
        drop(unsafe { Box::from_raw(installed::<T>(address, len)) });
    }
}

/// Adds the holders in some own lanes to counts that are laid out as the common lane is.
fn sum(counts: [u64; 2], lanes: &[AtomicU8]) -> [u64; 2] {
    // SeqCst pairs with the writes of `Own`.
    let held = lanes
        .iter()
        .map(|lane| lane.load(SeqCst))
        .filter(|&code| code != 0);
    held.map(|code| units(Mode::from_code(code.into())))
        .fold(counts, |a, b| [a[0] + b[0], a[1] + b[1]])
}

impl Cell {
    /// The counts on each of its lines. An annex is read only as the iterator comes to it.
    fn sums(&self) -> impl Iterator<Item = [u64; 2]> {
        // In the reverse of the order in which `Cells::change` writes. SeqCst pairs with that.
        let readers = self.common[1].load(SeqCst);
        let first = sum([self.common[0].load(SeqCst), readers], &self.near);
        let lines = self.annexes.iter().enumerate().flat_map(|(number, annex)| {
            // SeqCst pairs with the CAS in `install`.
            match annex.load(SeqCst) {
                0 => &[],
                // SAFETY: an annex has so many lines, and lasts as long as `self`.
                address => unsafe { &*installed::<Line>(address, 1 << number) },
            }
        });
        std::iter::once(first).chain(lines.map(|line| sum([0; 2], &line.0)))
    }
}

impl Drop for Cell {
    fn drop(&mut self) {
        for (number, annex) in self.annexes.iter().enumerate() {
            // SAFETY: `Cells::annex` installed so many.
            unsafe { uninstall::<Line>(annex, 1 << number) };
        }
    }
}

/// Where a lane is in any resource's cells.
#[derive(Clone, Copy)]
pub(crate) struct Track {
    /// How many bytes from the first cell a near lane is, or else 0.
    near: usize,
    core: u32,
    /// The annex of a further lane, or else `Lane::ANNEXES`, and its position there.
    annex: u16,
    position: u16,
}

impl Default for Track {
    fn default() -> Track {
        Lane::common(0).into()
    }
}

impl From<Lane> for Track {
    fn from(lane: Lane) -> Track {
        let (annex, position) = lane.in_annex().unwrap_or((Lane::ANNEXES, 0));
        // `Padded` has its value first, as `Cells::own` checks in debug builds.
        let in_cell = offset_of!(Cell, near) + lane.number * size_of::<AtomicU8>();
        Track {
            near: match lane.number < Lane::NEAR {
                true => lane.core * size_of::<Padded<Cell>>() + in_cell,
                false => 0,
            },
            core: lane.core as u32,
            annex: annex as u16,
            position: position as u16,
        }
    }
}

impl Track {
    #[inline(always)]
    pub(super) fn core(self) -> usize {
        self.core as usize
    }

    #[inline(always)]
    pub(super) fn is_in_annex(self) -> bool {
        usize::from(self.annex) < Lane::ANNEXES
    }
}

pub(super) struct Cells {
    /// 0, or the address of the first cell. It never changes once it is set.
    block: AtomicU64,
    /// Every core that a lane can name.
    cores: u32,
    /// What they and their annexes take.
    bytes: SmallHint,
}

impl Cells {
    pub(super) fn new() -> Cells {
        Cells {
            block: AtomicU64::new(0),
            cores: core_limit() as u32,
            bytes: SmallHint::new(0),
        }
    }

    #[inline(always)]
    fn block(&self) -> u64 {
        // Acquire pairs with the CAS in `install`.
        self.block.load(Acquire)
    }

    pub(super) fn exist(&self) -> bool {
        self.block() != 0
    }

    pub(super) fn bytes(&self) -> usize {
        // Relaxed, here and in `weigh`: it is read once all who add to it have let go of the slot.
        self.bytes.load(Relaxed) as usize
    }

    fn weigh(&self, bytes: usize) -> usize {
        self.bytes.fetch_add(bytes as u32, Relaxed);
        bytes
    }

    /// Makes them, and returns the memory that this added.
    pub(super) fn make(&self) -> usize {
        self.weigh(install::<Padded<Cell>>(&self.block, self.cores as usize))
    }

    fn all(&self) -> &[Padded<Cell>] {
        match self.block() {
            0 => &[],
            // SAFETY: `make` installed so many, and they last as long as `self`.
            block => unsafe { &*installed(block, self.cores as usize) },
        }
    }

    /// As `make`, for the annex of a lane that lies in one. The cells have been made.
    pub(super) fn annex(&self, track: Track) -> usize {
        let annex = &self.all()[track.core()].annexes[usize::from(track.annex)];
        // Relaxed: the CAS decides.
        match annex.load(Relaxed) {
            0 => self.weigh(install::<Line>(annex, 1 << track.annex)),
            _ => 0,
        }
    }

    /// # Safety
    /// The cells have been made, and the track is one of the same manager.
    #[inline(always)]
    unsafe fn cell(&self, track: &Track) -> &Cell {
        debug_assert!(track.core() < self.all().len());
        // SAFETY: the caller's promise.
        unsafe { &*first::<Padded<Cell>>(self.block()).add(track.core()) }
    }

    /// The caller's own lane, if its lock is there or it holds none. `held` is its mode in the cell.
    ///
    /// # Safety
    /// As for `cell`.
    #[inline(always)]
    pub(super) unsafe fn own(&self, track: &Track, held: Mode) -> Option<Own<'_>> {
        if track.near != 0 {
            let cells = first::<AtomicU8>(self.block());
            // SAFETY: by the caller's promise a near lane lies that far into the cells.
            let lane = unsafe { &*cells.byte_add(track.near) };
            debug_assert!(
                self.all()[track.core()]
                    .near
                    .as_ptr_range()
                    .contains(&std::ptr::from_ref(lane))
            );
            return Some(Own(lane));
        }
        aside();
        // SAFETY: the caller's promise.
        let annexes = &unsafe { self.cell(track) }.annexes;
        // SeqCst pairs with the CAS in `install`, and so puts that before the lane's update.
        let address = annexes.get(usize::from(track.annex))?.load(SeqCst);
        if address == 0 {
            return None;
        }
        let position = usize::from(track.position);
        // SAFETY: the annex has the lane's position, and lasts as long as `self`.
        let line = unsafe { &*first::<Line>(address).add(position / Lane::FIRST_ANNEX) };
        let lane = &line.0[position % Lane::FIRST_ANNEX];
        // Relaxed: only the caller writes it.
        (held == Mode::N || lane.load(Relaxed) != 0).then_some(Own(lane))
    }

    /// Changes one holder's mode in a common lane, and puts that in an order with every later `SeqCst`
    /// access. A reader that goes down to IS has that before it gives up S.
    ///
    /// # Safety
    /// As for `cell`.
    #[inline(always)]
    pub(super) unsafe fn change(&self, track: &Track, from: Mode, to: Mode) {
        // SAFETY: the caller's promise.
        for (half, word) in unsafe { self.cell(track) }.common.iter().enumerate() {
            if let change @ 1.. = units(to)[half].wrapping_sub(units(from)[half]) {
                // SeqCst pairs with the loads in `sums`, for the order and for what was done under the lock.
                word.fetch_add(change, SeqCst);
            }
        }
    }

    /// The holders of each part, line by line. It begins after the caller's core, so that those who
    /// stop at the first holder do not all read the same empty cells. An IX that is not among the `parts`
    /// counts as IS, since it may be about to go back to that.
    pub(super) fn counts(&self, parts: u8) -> impl Iterator<Item = (u8, u32)> {
        let cells = self.all();
        let cores = cells.len().min(cores_in_use());
        let start = current_core() + 1;
        let sums = (start..start + cores).flat_map(move |core| cells[core % cores].sums());
        let counted_as = move |part| {
            if part & !parts == part::IX {
                part::IS
            } else {
                part
            }
        };
        sums.filter(|&sums| sums != [0; 2]).flat_map(move |sums| {
            (HALVES.into_iter().zip(sums))
                .flat_map(|([low, high], sum)| [(low, sum as u32), (high, (sum >> 32) as u32)])
                .map(move |(part, holders)| (counted_as(part), holders))
                .filter(move |&(part, holders)| holders > 0 && part & parts != 0)
        })
    }

    /// Those of `parts` that any cell holds. It stops once what it has found `is_enough`.
    pub(super) fn held(&self, parts: u8, is_enough: impl Fn(u8) -> bool) -> u8 {
        let mut held = 0;
        for (part, _) in self.counts(parts) {
            held |= part;
            if is_enough(held) {
                break;
            }
        }
        held
    }
}

impl Drop for Cells {
    fn drop(&mut self) {
        // SAFETY: `make` installed so many.
        unsafe { uninstall::<Padded<Cell>>(&self.block, self.cores as usize) };
    }
}

/// A lane that only the caller writes.
#[derive(Clone, Copy)]
pub(super) struct Own<'a>(&'a AtomicU8);

impl Own<'_> {
    /// Later loads may overtake this.
    #[inline(always)]
    pub(super) fn set(self, mode: Mode) {
        // Release pairs with the loads in `sum`, for what was done under the lock.
        self.0.store(mode.code() as u8, Release);
    }

    /// Puts the last `set` in an order with every later `SeqCst` access.
    #[inline(always)]
    pub(super) fn order(self) {
        // SeqCst pairs with the loads in `sum`.
        self.0.fetch_add(0, SeqCst);
    }
}
