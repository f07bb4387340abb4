//! Cells: intention locks on hot resources, held in the locker's own cache line.
//!
//! **Invariant: a cell holds a lock only if the word was open after the cell was written.** A
//! strong request closes the word and then scans the cells. Both sides write and then read with
//! `SeqCst`, so either the scan sees the cell or the cell's owner sees the word closed and backs off.
//! In the same way, an owner that clears its cell sees `WAITERS`, or the waiter's scan sees it clear.

use super::slot::SlotId;
use crate::mode::Mode;
use crate::sync::Ordering::{Release, SeqCst};
use crate::sync::{AtomicU64, Padded, SMALL, label, seq_cst_point};

/// How many intention locks one transaction can hold in cells.
pub(crate) const CELLS: usize = if SMALL { 2 } else { 16 };

/// One cache's cells. Each is 0, or a slot's address plus the code of IS or IX.
pub(crate) struct Row([AtomicU64; CELLS]);

impl Row {
    #[inline]
    pub(super) fn fill(&self, cell: usize, slot: SlotId, mode: Mode) {
        self.0[cell].store(slot.0 | mode.code() as u64, SeqCst);
        seq_cst_point();
    }

    /// Weakens or clears a cell. The caller then fences, and looks for waiters.
    #[inline]
    pub(crate) fn lower(&self, cell: usize, slot: SlotId, mode: Mode) {
        // Release pairs with the load in `mode_on`, for what was done under the lock.
        self.0[cell].store(
            if mode == Mode::N {
                0
            } else {
                slot.0 | mode.code() as u64
            },
            Release,
        );
    }

    /// Clears a set of cells, as `lower` does. The highest goes first, since it was filled last.
    #[inline]
    pub(crate) fn clear(&self, mut cells: u32) {
        while let Some(cell) = cells.checked_ilog2() {
            self.lower(cell as usize, SlotId(0), Mode::N);
            cells ^= 1 << cell;
        }
    }

    pub(crate) fn mode_on(&self, slot: SlotId) -> Mode {
        let cell = self
            .0
            .iter()
            .map(|cell| cell.load(SeqCst))
            .find(|cell| cell & !7 == slot.0);
        Mode::from_code(cell.unwrap_or(0) & 7)
    }
}

pub(crate) struct Cells {
    rows: Box<[Padded<Row>]>,
    assigned: AtomicU64,
}

impl Cells {
    pub(super) fn new(rows: usize) -> Cells {
        let rows: Box<[_]> = (0..rows)
            .map(|_| Padded(Row(std::array::from_fn(|_| AtomicU64::new(0)))))
            .collect();
        label(
            rows.as_ptr().addr() as u64,
            size_of_val(&*rows),
            "intention cells",
        );
        Cells {
            rows,
            assigned: AtomicU64::new(0),
        }
    }

    /// A row for a new cache, for good.
    pub(crate) fn assign(&self) -> usize {
        // SeqCst pairs with the load in `scan`: a scan that must see a cell reaches its row.
        self.assigned.fetch_add(1, SeqCst) as usize
    }

    pub(crate) fn len(&self) -> usize {
        self.rows.len()
    }

    #[inline]
    pub(crate) fn row(&self, row: usize) -> &Row {
        &self.rows[row]
    }

    /// The strongest mode that cells hold on `slot`. The scan stops at one that conflicts with `wanted`.
    pub(super) fn scan(&self, slot: SlotId, wanted: Mode) -> Mode {
        seq_cst_point();
        let mut held = Mode::N;
        for row in &self.rows[..self.assigned.load(SeqCst) as usize] {
            held = held.join(row.mode_on(slot));
            if !held.compatible(wanted) {
                break;
            }
        }
        held
    }
}
