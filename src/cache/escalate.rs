//! Escalation: the move from the table into notes, and what policies need to know to choose one.

use std::collections::BinaryHeap;

use smallvec::SmallVec;

use super::attempt::Goal;
use super::entry::{Entry, Form};
use super::families::Rank;
use super::held::Held;
use super::locate::Located;
use super::log::{LogWriter, Position};
use super::scope::{Contexts, Scope};
use super::shared::Counter;
use super::terms::Blocked;
use crate::mode::Mode;
use crate::path::{Path, Segment};
use crate::table::{Address, Name, Refusal};

/// One transaction's lock on a resource that it has locked below.
pub(crate) struct Holding {
    pub path: Path,
    pub mode: Mode,
    /// The mode that escalation would give it.
    pub escalated: Mode,
    /// The parts of a mode that other transactions hold there in the table.
    pub rivals: u8,
    /// Whether the table counts it.
    pub published: bool,
    pub semi: bool,
    /// Its budgeted locks on children, and on all descendants.
    pub children: usize,
    pub descendants: usize,
}

/// Which holdings are wanted.
#[derive(Clone, Copy)]
pub(crate) enum Which<'a> {
    /// Those above a budgeted lock, and those that are semi-escalated.
    Governed,
    /// Every one with a lock below it, and the lock on this resource in any case.
    All(Option<Address<'a>>),
}

impl Held<'_> {
    /// Takes `mode` on a resource, and then the lock that stands for all that is held below it.
    pub(super) fn escalate(&mut self, address: Address<'_>, mode: Mode) -> Option<()> {
        let at = self.locate(&address).at;
        let old = self.entry_or_empty(at);
        let mode = mode.join(old.base().meet(Mode::IX));
        if mode == Mode::N {
            return Some(());
        }
        let (parent, hash) = self.reach(address, mode, false)?;
        let new = old
            .joined(mode, false)
            .with_escalation(old.base().join(mode).escalated(), false);
        let Some(at) = at else {
            return self.take_anyhow(parent, address.key, hash, new).map(drop);
        };
        if new.bare() != old.bare() {
            self.own.journal.record(at, old);
        }
        self.raise(at, new, parent.context())?;
        self.own.copies.detach(at);
        self.absorb(at, old);
        Some(())
    }

    /// Turns the locks below an escalated entry, which was `before`, into notes.
    fn absorb(&mut self, top: Position, before: Entry) {
        if !self.entry(top).is_inner() {
            return;
        }
        let (families, log) = self.own.ledger.families();
        let taken = families.take_unimplied(log, top);
        self.cache.count(
            Counter::Escalations,
            usize::from(!taken.is_empty() || before != self.entry(top)),
        );
        let forget = self.own.ledger.implied() + taken.len() > self.env.note_limit;
        let mut buffer = Vec::new();
        self.own.local.pool.sound();
        for &at in taken.iter().rev() {
            let old = self.own.ledger.record(at);
            let new = if forget && !old.entry.is_inner() {
                Entry::EMPTY
            } else if old.entry.form().is_note() {
                old.entry.placed(old.entry.slot(), Form::Implied)
            } else {
                self.env.noted.add(self.own.ledger.record(old.parent).hash);
                let key = self.own.ledger.slot(at).key(&mut buffer);
                let note = self.own.local.pool.take_note(Name::of_note(key, old.hash));
                old.entry.placed(note.into_id(), Form::Implied)
            };
            self.set(at, new);
            self.give_back(old, new);
        }
        if forget && !taken.is_empty() {
            // What was forgotten may be older than any savepoint, so no rollback may undo this.
            let coarse = self.entry(top).escalation();
            self.set(top, self.entry(top).made_lossy(coarse));
            self.own.journal.make_lossy(top, coarse);
            self.pop_holes();
        }
    }

    /// Forgets a first lock that is implied, if it would be a note past the limit. Its implier must
    /// then stay.
    #[inline(always)]
    pub(super) fn forgets(&mut self, parent: Scope, request: Entry) -> bool {
        let forgets = request.is_asked()
            && self.own.ledger.implied() >= self.env.note_limit
            && parent.context().form(Entry::EMPTY, request.mode()) == Form::Implied;
        if forgets {
            self.forget_note(parent, request.mode());
        }
        forgets
    }

    #[cold]
    fn forget_note(&mut self, parent: Scope, mode: Mode) {
        let log = &self.own.ledger;
        let hiders = Contexts::default().below(log, parent.at(), |at| log.get(at));
        let old = self.entry(hiders.implier);
        let new = old.made_lossy(mode.intention().escalated());
        if new != old {
            self.own.journal.record(hiders.implier, old);
            self.set(hiders.implier, new);
        }
    }

    /// Escalates the transaction's locks under `file` if that needs no wait. With `semi`, the locks
    /// below stay where they are. A policy's choice is not the transaction's to undo, so the
    /// journal does not hear of it.
    pub(crate) fn try_escalate(&mut self, file: Address<'_>, semi: bool) -> Result<(), Blocked> {
        self.catch_up(|_| false);
        let Located {
            above,
            at: Some(at),
            ..
        } = self.locate(&file)
        else {
            return Err(Refusal::Conflict.into());
        };
        let old = self.entry(at);
        let waits_here = self.own.pending.is_some_and(|pending| {
            pending.at == Some(at)
                || self
                    .own
                    .ledger
                    .upwards(pending.record.parent)
                    .any(|above| above == at)
        });
        let has_children = self.own.ledger.families().0.of(at).is_some();
        if waits_here || !has_children || (semi && old.escalation() != Mode::N && !old.is_semi()) {
            return Err(Refusal::Conflict.into());
        }
        let new = old.with_escalation(old.base().escalated(), semi);
        self.persist(|held| held.raise(at, new, above.context()))?;
        if semi {
            self.cache
                .count(Counter::SemiEscalations, usize::from(!old.is_semi()));
        } else {
            self.absorb(at, old);
        }
        Ok(())
    }

    /// Takes back the semi-escalation of a file.
    pub(crate) fn undo_semi_escalation(&mut self, file: Address<'_>) {
        let Some(at) = self.locate(&file).at else {
            return;
        };
        self.catch_up(|pending| pending.at == Some(at));
        let old = self.entry(at);
        if old.is_semi() {
            self.own
                .changes
                .push((at, old.with_escalation(Mode::N, false)));
            self.weaken(false);
        }
    }

    /// The transaction's locks on resources that it has locked below, parents first.
    pub(crate) fn holdings(&mut self, which: Which<'_>) -> Vec<Holding> {
        self.catch_up(|_| false);
        let also = match which {
            Which::All(Some(address)) => self.locate(&address).at,
            _ => None,
        };
        let (families, log) = self.own.ledger.families();
        let mut chosen: BinaryHeap<_> = (families.semi_escalated().iter().copied())
            .chain(also)
            .collect();
        match which {
            Which::Governed => chosen.extend(families.files()),
            Which::All(_) => chosen.extend(families.parents()),
        }
        // They and their ancestors, in the order of the log, which has parents first.
        let mut positions = SmallVec::<[Position; 8]>::new();
        while let Some(at) = chosen.pop() {
            if positions.last() != Some(&at) {
                positions.push(at);
                chosen.extend(log.upwards(at).nth(1));
            }
        }
        positions.reverse();
        let parent_of = |at| positions.binary_search(&log.record(at).parent).ok();
        let mut holdings = Vec::<Holding>::with_capacity(positions.len());
        for &at in &positions {
            let entry = log.get(at);
            let above = parent_of(at).map_or(&[][..], |it| holdings[it].path.segments());
            let key = Segment::new(log.slot(at).key(&mut Vec::new()));
            let children = families.of(at).map_or(0, |family| family.budgeted);
            holdings.push(Holding {
                path: Path(above.iter().cloned().chain([key]).collect()),
                mode: entry.mode(),
                escalated: entry.mode().join(entry.base().escalated()),
                rivals: 0,
                published: !entry.form().is_note(),
                semi: entry.is_semi(),
                children,
                descendants: children,
            });
        }
        for (turn, &at) in positions.iter().enumerate().rev() {
            if let Some(parent) = parent_of(at) {
                holdings[parent].descendants += holdings[turn].descendants;
            }
        }
        self.find_rivals(&positions, &mut holdings);
        holdings
    }

    /// Counters are anonymous, so they are read while the transaction's own part cannot change:
    /// under its latch, and under that of the queue, which a grant needs.
    fn find_rivals(&mut self, positions: &[Position], holdings: &mut [Holding]) {
        let own = &mut self.own;
        let waiter = own.pending.and_then(|_| self.cache.desk.get());
        self.env.table.waits(&mut own.local, |waits| {
            for (&at, holding) in
                (positions.iter().zip(holdings)).filter(|(_, holding)| holding.published)
            {
                let raising =
                    (waiter.as_ref()).filter(|_| own.pending.is_some_and(|it| it.at == Some(at)));
                let granted = || raising.filter(|it| it.is_granted()).map(|it| it.to);
                let (sighting, granted) = waits.sight_at(own.ledger.slot(at), granted);
                holding.rivals = sighting.counts.others(granted.unwrap_or(holding.mode));
            }
        });
    }

    /// How many of its locks the budget counts, in a manager that is metered.
    pub(crate) fn budgeted(&self) -> u64 {
        self.own.credit.used()
    }

    /// The file with the most budgeted locks, or the next after one.
    pub(crate) fn largest_file(&mut self, after: Option<Rank>) -> Option<(Rank, Path)> {
        let (families, log) = self.own.ledger.families();
        families
            .largest(after)
            .map(|rank| (rank, path_of(log, rank.1)))
    }

    /// The next file that the immortal transaction must escalate before `goal`, and the mode to
    /// take there first. It passes over those that are `excused`.
    pub(crate) fn next_file(&mut self, goal: Goal<'_>, excused: &[Path]) -> Option<(Path, Mode)> {
        let (families, log) = self.own.ledger.families();
        let mut files = families
            .files()
            .iter()
            .rev()
            .map(|&file| path_of(log, file));
        if let Some(file) = files.find(|file| !excused.contains(file)) {
            return Some((file, Mode::N));
        }
        let is_needed = !self.modes(goal.address).1.includes(goal.mode);
        goal.address
            .parent()
            .filter(|_| is_needed)
            .map(|parent| (parent.path(), goal.mode.intention()))
            .filter(|(file, _)| !excused.contains(file))
    }
}

fn path_of(log: &LogWriter, at: Position) -> Path {
    let mut keys: Vec<_> = log
        .upwards(at)
        .map(|at| Segment::new(log.slot(at).key(&mut Vec::new())))
        .collect();
    keys.reverse();
    Path(keys.into())
}
