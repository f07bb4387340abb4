//! When a cache gives memory back.
//!
//! A first burst is given back as it ends, since nothing says that another will come. What is
//! needed again soon after is kept, until it has gone unused for a window of transactions.
//!
//! A slot goes to whoever releases it last. So one long transaction can collect spare slots without
//! end, and gives them back once they are far more than it could use.

use super::log::Position;
use crate::sync::{SMALL, aside, rarely};
use crate::table::Pool;

/// Transactions in a window.
const WINDOW: u64 = if SMALL { 8 } else { 64 };
/// More spare slots or log than this are a burst.
const BURST_BYTES: usize = if SMALL { 8 * 32 } else { 128 * 1024 };
const BURST_ENTRIES: Position = if SMALL { 8 } else { 4096 };
/// More spare slots than this for each further lock that the log has room for are a glut.
const GLUT: usize = 2;
/// So little is kept even if it is unused.
const TRIFLE_BYTES: usize = BURST_BYTES / 16;
const TRIFLE_ENTRIES: Position = BURST_ENTRIES / 16;

/// What a cache has, between two transactions.
#[derive(Clone, Copy)]
pub(super) struct Stock {
    pub spare_bytes: usize,
    pub log_capacity: Position,
}

impl Stock {
    #[inline(always)]
    pub(super) fn is_burst(self) -> bool {
        self.spare_bytes > BURST_BYTES || self.log_capacity > BURST_ENTRIES
    }
}

#[derive(Default)]
pub(super) struct Thrift {
    /// The longest that the log has been in this window.
    peak: Position,
    /// Whether bursts recur, and the last turn at which one would show that they do.
    keeps_bursts: bool,
    expects_until: u64,
    /// The spare bytes past which a running transaction next looks for a glut.
    ceiling: usize,
}

impl Thrift {
    /// Hears of the log's length before it shortens.
    #[inline(always)]
    pub(super) fn observe(&mut self, len: Position) {
        self.peak = self.peak.max(len);
    }

    pub(super) fn peak(&self) -> Position {
        self.peak
    }

    pub(super) fn keeps_bursts(&self) -> bool {
        self.keeps_bursts
    }

    /// Whether `gives_back` is to be asked after the transaction with this number.
    #[inline(always)]
    pub(super) fn is_due(&self, turn: u64, stock: Stock) -> bool {
        turn % WINDOW == 0
            || (stock.is_burst() && {
                aside();
                !self.keeps_bursts
            })
    }

    /// Whether to give the spare slots back in the middle of a transaction, whose log has `room` for so
    /// many more locks.
    #[inline(always)]
    pub(super) fn is_glut(&mut self, pool: &Pool, room: usize) -> bool {
        pool.bytes() > self.ceiling && rarely(|| self.judge(pool, room))
    }

    fn judge(&mut self, pool: &Pool, room: usize) -> bool {
        let bytes = pool.bytes();
        let is_glut = bytes > BURST_BYTES && pool.has_over(GLUT * room);
        self.ceiling = BURST_BYTES.max(if is_glut { 0 } else { 2 * bytes });
        is_glut
    }

    /// Whether to give everything back. `unused` ends the window, and tells how many spare bytes
    /// were never drawn on in it.
    pub(super) fn gives_back(
        &mut self,
        turn: u64,
        stock: Stock,
        unused: impl FnOnce() -> usize,
    ) -> bool {
        let gives_back = if stock.is_burst() && !self.keeps_bursts {
            self.keeps_bursts = turn <= self.expects_until;
            !self.keeps_bursts
        } else {
            let peak = std::mem::take(&mut self.peak);
            unused() > TRIFLE_BYTES.max(stock.spare_bytes / 2)
                || stock.log_capacity > TRIFLE_ENTRIES.max(peak.saturating_mul(8))
        };
        if gives_back {
            self.keeps_bursts = false;
            self.ceiling = 0;
            self.expects_until = if stock.is_burst() {
                turn + 2 * WINDOW
            } else {
                0
            };
        }
        gives_back
    }
}
