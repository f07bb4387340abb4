//! What one transaction has to do on boards before its locks go.
//!
//! An *epoch* is the time between two savepoints. A rollback settles the boards that were written
//! since its savepoint, and removes the ghosts made since.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::{Board, Extent, Ghost, Key};
use crate::sync::{Map, SMALL};

/// A cache remembers this many boards between transactions, to spare their reference counts.
const REMEMBERED: usize = if SMALL { 2 } else { 64 };
/// A transaction's further ghosts on one board go into a set of their own.
const COMMON_GHOSTS: usize = if SMALL { 1 } else { 64 };

struct Stake {
    board: Arc<Board>,
    /// The last epoch in which it may have written.
    written: Option<u64>,
    /// The first epoch whose writes may still stand.
    first: Option<u64>,
    /// Where it may have written, if it has.
    extent: Extent,
    is_guard: bool,
    ghosts: usize,
}

/// Boards are known by their addresses.
#[derive(Default)]
#[repr(C)]
pub(crate) struct Stakes {
    epoch: u64,
    undos: u64,
    all: Map<usize, Stake>,
    /// Those that this transaction has written or guards.
    active: Vec<usize>,
    /// Those written after a savepoint, by the epoch of the last write.
    recent: BTreeSet<(u64, usize)>,
    /// In order, each with its epoch and its board.
    ghosts: Vec<(u64, usize, Ghost)>,
    /// Whether `end` has anything to do. It is last, beside what else every transaction reads.
    is_used: bool,
}

fn address(board: &Arc<Board>) -> usize {
    Arc::as_ptr(board).addr()
}

impl Stakes {
    #[inline(always)]
    pub(crate) fn is_used(&self) -> bool {
        self.is_used
    }

    /// The caller goes on to write or to guard.
    fn stake(&mut self, board: &Arc<Board>) -> &mut Stake {
        self.is_used = true;
        let stake = self.all.entry(address(board)).or_insert_with(|| Stake {
            board: Arc::clone(board),
            written: None,
            first: None,
            extent: Extent::ALL,
            is_guard: false,
            ghosts: 0,
        });
        if stake.written.is_none() && !stake.is_guard {
            self.active.push(address(board));
        }
        stake
    }

    /// Notes that the transaction may change the store below a board.
    pub(crate) fn write(&mut self, board: &Arc<Board>, extent: Extent) {
        let epoch = self.epoch;
        let stake = self.stake(board);
        stake.first.get_or_insert(epoch);
        let before = stake.written.replace(epoch);
        stake.extent = before.map_or(extent, |_| stake.extent.join(extent));
        if epoch != 0 && before != Some(epoch) {
            self.recent.remove(&(before.unwrap_or(0), address(board)));
            self.recent.insert((epoch, address(board)));
        }
    }

    /// Makes the transaction a guard of a board until it ends (B3).
    pub(crate) fn guard(&mut self, board: &Arc<Board>) {
        if !std::mem::replace(&mut self.stake(board).is_guard, true) {
            board.count_guard(true);
        }
    }

    pub(crate) fn is_guard(&self, board: &Arc<Board>) -> bool {
        (self.all.get(&address(board))).is_some_and(|stake| stake.is_guard)
    }

    /// Marks a key that the cache `owner` is about to delete, until that is final or undone (B1).
    /// The write has been noted.
    pub(crate) fn delete(&mut self, board: &Arc<Board>, key: &[u8], owner: u32, is_fence: bool) {
        let stake = self.stake(board);
        stake.ghosts += 1;
        let ghost = Ghost {
            key: Key::from_slice(key),
            owner,
            set: owner * u32::from(stake.ghosts > COMMON_GHOSTS),
            is_fence,
        };
        board.add_ghost(&ghost);
        self.ghosts.push((self.epoch, address(board), ghost));
    }

    /// Starts an epoch, and returns it.
    pub(crate) fn savepoint(&mut self) -> u64 {
        self.is_used = true;
        self.epoch += 1;
        self.epoch
    }

    /// Whether a rollback to an epoch's start has anything to do.
    pub(crate) fn has_written_since(&self, epoch: u64) -> bool {
        self.recent.last().is_some_and(|last| last.0 >= epoch)
    }

    /// A number that advances with each `rollback`.
    pub(crate) fn undos(&self) -> u64 {
        self.undos
    }

    /// The writes since an epoch began have been undone, and their locks are about to go.
    pub(crate) fn rollback(&mut self, epoch: u64) {
        self.undos += 1;
        let written = self.recent.split_off(&(epoch, 0));
        let shift = |all: &Map<usize, Stake>| {
            let stakes = written.iter().map(|(_, address)| &all[address]);
            (stakes.filter(|it| it.is_guard)).for_each(|it| it.board.count_shift());
        };
        // An inserter may have read the store before the undo, or may yet find one of the ghosts.
        shift(&self.all);
        self.remove_ghosts(self.ghosts.partition_point(|ghost| ghost.0 < epoch));
        shift(&self.all);
        for &(_, address) in &written {
            let stake = self.all.get_mut(&address).expect("it is active");
            stake.board.settle(stake.extent);
            if stake.first.take_if(|first| *first >= epoch).is_some() {
                // No further rollback concerns it, but it stays active.
                stake.written = Some(0);
            } else {
                stake.written = Some(epoch - 1);
                self.recent.insert((epoch - 1, address));
            }
        }
    }

    fn remove_ghosts(&mut self, kept: usize) {
        for (_, address, ghost) in self.ghosts.drain(kept..) {
            let stake = self.all.get_mut(&address).expect("it is active");
            stake.ghosts -= 1;
            stake.board.remove_ghost(ghost);
        }
    }

    /// The transaction's locks are about to go.
    #[inline(never)]
    pub(crate) fn end(&mut self) {
        self.remove_ghosts(0);
        for address in self.active.drain(..) {
            let stake = self.all.get_mut(&address).expect("it is active");
            stake.first = None;
            if stake.written.take().is_some() {
                stake.board.settle(stake.extent);
            }
            if std::mem::take(&mut stake.is_guard) {
                stake.board.count_guard(false);
            }
        }
        if self.all.len() > REMEMBERED {
            *self = Stakes::default();
        }
        self.ghosts.shrink_to(COMMON_GHOSTS);
        self.recent.clear();
        self.epoch = 0;
        self.is_used = false;
    }
}

#[cfg(all(test, not(grainlock_shim)))]
mod tests {
    use super::*;

    #[test]
    fn an_outer_rollback_settles_only_boards_with_writes_that_stand() {
        let [early, late] = [(); 2].map(|()| Arc::<Board>::default());
        let mut stakes = Stakes::default();
        let outer = stakes.savepoint();
        stakes.write(&early, Extent::ALL);
        let inner = stakes.savepoint();
        for _ in 0..2 {
            stakes.write(&early, Extent::ALL);
            stakes.write(&late, Extent::ALL);
            assert_eq!(stakes.recent.len(), 2);
            stakes.rollback(inner);
            assert!(stakes.recent.iter().eq(&[(outer, address(&early))]));
        }
        stakes.rollback(outer);
        assert!(stakes.recent.is_empty());
        assert_eq!(stakes.active.len(), 2);
    }
}
