//! Standby: a cache keeps the last transaction's path to its last parent, ready for the next.
//!
//! Transactions on one core tend to start where the previous one worked. When one ends with only
//! a chain of quick intention locks above its run, those locks are released, but their entries and
//! claims stay in place, out of sight beyond the log's length. The next transaction's first lock
//! under that parent takes them again and goes on with the run.
//!
//! **Invariant: a cache on standby holds no lock.** Entering it in any other way, as owner or
//! visitor, first drops the path, so a path that is still there has had none of its covers taken.

use super::Counter;

use super::claim::Claim;
use super::entry::Form;
use super::held::Held;
use super::run::Run;
use crate::key::Key;
use crate::mode::Mode;
use crate::sync::Ordering::Relaxed;
use crate::table::{Change, Name, Node};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Standby {
    Off,
    /// The active claims and their entries are the last transaction's path.
    Ready,
    /// The transaction has taken that path, and has done nothing since but extend the run.
    Taken,
}

impl Held<'_> {
    /// Whether the ending transaction's active claims form a path that can be kept.
    pub(super) fn has_simple_path(&self) -> bool {
        let active: &[usize] = &self.own.claims.active;
        let is_link = |(at, &claim)| {
            let Claim {
                entry,
                parent,
                cover,
                ..
            } = &self.own.claims[claim];
            *entry == Some(at)
                && *parent == at.checked_sub(1).map(|above| active[above])
                && self.entry(at).is_mere_intention()
                && match self.entry(at).form() {
                    Form::Counted => cover.is_held,
                    form => form != Form::Implied,
                }
        };
        self.own
            .run
            .claim()
            .is_some_and(|claim| active.last() == Some(&claim))
            && active.iter().enumerate().all(is_link)
    }

    /// Releases the locks on the first `held` resources of the path, after the log was closed.
    #[inline(always)]
    pub(super) fn stand_by(&mut self, held: usize) {
        self.own.standby = Standby::Ready;
        for at in (0..held).rev() {
            let entry = self.entry(at);
            if entry.form() == Form::Counted {
                let slot = self.slot(entry);
                self.env
                    .table
                    .release_shared(&mut self.own.local, slot, entry.long());
            }
        }
        self.release_cells();
    }

    /// Takes a transaction's first lock, a long one on a child of `parent`, by the kept path.
    /// Otherwise it leaves nothing held.
    #[inline(always)]
    pub(crate) fn take_kept_path(&mut self, parent: &Node, key: Key<'_>, mode: Mode) -> bool {
        if self.own.standby != Standby::Ready
            || !self.own.run.is_under(parent)
            || mode == Mode::N
            || !self.own.local.has_spare_for(Name {
                parent: parent.id(),
                key,
            })
        {
            return false;
        }
        let intention = mode.intention();
        let depth = self.own.claims.active.len();
        let mut held = 0;
        let mut noted = 0;
        let mut dynamic = self.env.dynamic;
        while held < depth {
            let entry = self.entry(held);
            let claim = self.own.claims.active[held];
            let slot = self.slot(entry);
            let Claim {
                node, cover, cell, ..
            } = &mut self.own.claims[claim];
            let may_cover;
            (dynamic, may_cover) = node.granularity(dynamic);
            let taken = match (entry.form(), self.cache.row) {
                (Form::Counted, _) => may_cover && slot.enter_own_cover(intention),
                (Form::Cell, Some(row)) => {
                    (!may_cover || cover.is_resting())
                        && self.env.table.enter_cell(
                            &mut self.own.local,
                            (row, *cell),
                            slot,
                            Change::mode(Mode::N, intention),
                        )
                }
                (form, _) => form.is_note(),
            };
            if !taken {
                break;
            } else if entry.form().is_note() {
                noted += 1;
            } else if may_cover {
                cover.pass();
            }
            self.own.log.set(held, entry.with_long(intention));
            held += 1;
        }
        if held == depth {
            self.own.log.set_len(&self.cache.log, depth);
            self.restart_run(intention);
            if self.extend_run::<true>(parent, key, mode)
                || self.extend_run::<false>(parent, key, mode)
            {
                self.own.standby = Standby::Taken;
                self.cache.count(Counter::Locks, depth);
                self.cache.count(Counter::Noted, noted);
                return true;
            }
            self.stop_run();
            self.own.log.close(&self.cache.log);
        }
        self.stand_by(held);
        false
    }

    /// Ends a transaction that has only taken the kept path and a run, whose budget was therefore
    /// never booked. Returns false for any other.
    #[inline(always)]
    pub(super) fn end_on_kept_path(&mut self) -> bool {
        if self.own.standby != Standby::Taken {
            return false;
        }
        let depth = self.own.claims.active.len();
        let len = self.own.log.len();
        let noted = self.stop_run().1;
        self.own.log.close(&self.cache.log);
        let own: &mut super::Private = self.own;
        let table = &self.env.table;
        if noted {
            for note in own.log.entries(depth..len) {
                // SAFETY: the note owned its slot (C2), and the log is closed.
                own.local
                    .recycle(table.reclaimer(), unsafe { note.slot().into_owned() });
            }
            own.index.clear();
        } else {
            for entry in own.log.entries(depth..len) {
                // SAFETY: the entry keeps its slot (C2) until this release.
                let slot = unsafe { entry.slot().get() };
                table.release(&mut own.local, slot, entry.long());
            }
        }
        self.stand_by(depth);
        true
    }

    /// Makes the cache's state an ordinary one.
    #[cold]
    pub(super) fn leave_standby(&mut self) {
        if std::mem::replace(&mut self.own.standby, Standby::Off) == Standby::Ready {
            // Relaxed: only the owner writes the serial, and it only orders evictions here.
            let serial = self.cache.serial.load(Relaxed);
            for at in 0..self.own.claims.active.len() {
                let claim = self.own.claims.active[at];
                self.own.claims[claim].used = serial;
                if self.entry(at).form().is_note() {
                    self.recycle_note(self.entry(at));
                }
            }
            self.own.run = Run::NONE;
            self.own.index.clear();
            self.detach_claims();
        }
    }
}
