//! Hot ancestors: moving a transaction's intention locks into and out of its cells.

use super::acquire::{Step, form_for};
use super::claim::Context;
use super::entry::Form;
use super::held::Held;
use crate::mode::Mode;
use crate::sync::{SMALL, cells_enabled};
use crate::table::{CELLS, Change, Slot};

/// Counted intention locks after which a cache takes a resource for hot, and opens it to cells.
const HOT: u32 = if SMALL { 1 } else { 4 };

impl Held<'_> {
    /// Takes a pure intention lock in a cell, if the resource is hot and open.
    #[inline]
    pub(super) fn enter_cell(&mut self, step: Step, context: Context) -> bool {
        let Some((claim, slot)) = step
            .claim
            .and_then(|claim| Some((claim, self.pinned(&self.own.claims[claim])?)))
        else {
            return false;
        };
        let old = self.entry_or_empty(step.at);
        let mode = step.new.mode();
        let cell = match form_for(old, mode, context) {
            Form::Cell => Some(self.own.claims[claim].cell),
            Form::Counted if old.is_empty() => None,
            _ => return false,
        };
        let affordable =
            !self.env.metered || !step.new.is_asked() || old.is_asked() || self.own.credit > 0;
        let entered = affordable
            && Mode::IX.includes(mode)
            && self.fill_cell(claim, cell, slot, Change::mode(old.mode(), mode));
        if entered {
            self.record(Step {
                new: step.new.placed(slot.id(), Form::Cell),
                ..step
            });
        }
        entered
    }

    /// Puts a claim's intention lock into the cell given, or a free one, if its slot is open.
    #[inline]
    pub(super) fn fill_cell(
        &mut self,
        claim: usize,
        cell: Option<usize>,
        slot: Slot<'_>,
        change: Change,
    ) -> bool {
        let cell = cell.unwrap_or(self.own.cells.trailing_ones() as usize);
        let Some(row) = self.cache.row.filter(|_| cell < CELLS) else {
            return false;
        };
        let entered = self
            .env
            .table
            .enter_cell(&mut self.own.local, (row, cell), slot, change);
        if entered {
            self.own.cells |= 1 << cell;
            self.own.claims[claim].cell = cell;
        }
        entered
    }

    /// Notes one more counted intention lock on a resource, and opens it to cells once it is hot.
    pub(super) fn warm(&mut self, claim: usize, at: usize) {
        self.own.claims[claim].heat += 1;
        if self.own.claims[claim].heat >= HOT && self.cache.row.is_some() && cells_enabled() {
            self.own.claims[claim].heat = 0;
            if let Some(slot) = self.pin(claim, at) {
                self.env.table.open(&mut self.own.local, slot);
            }
        }
    }

    /// Moves a lock from its cell into the counters.
    pub(super) fn leave_cell(&mut self, at: usize) {
        let entry = self.entry(at);
        let slot = self.slot(self.entry(at));
        self.env.table.force(
            &mut self.own.local,
            slot,
            Change::mode(Mode::N, entry.mode()),
        );
        self.own
            .log
            .set(at, entry.placed(entry.slot(), Form::Counted));
        self.lower_cell(at, slot, Mode::N);
    }

    pub(super) fn lower_cell(&mut self, at: usize, slot: Slot<'_>, to: Mode) {
        let (Some(row), Some(claim)) = (self.cache.row, self.own.claims.at(at)) else {
            unreachable!("a cell has a claim")
        };
        let cell = self.own.claims[claim].cell;
        if to == Mode::N {
            self.own.cells &= !(1 << cell);
        }
        self.env
            .table
            .lower_cell(&mut self.own.local, (row, cell), slot, to);
    }
}
