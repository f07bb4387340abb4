//! What escalation policies need to know of a transaction, to choose a file.

use std::collections::BinaryHeap;

use smallvec::SmallVec;

use super::escalate::is_opposed;
use super::holder::Holder;
use super::ledger::Rank;
use super::lock::Locker;
use super::log::{LogWriter, Position};
use super::lookup;
use super::requester::Requester;
use crate::mode::Mode;
use crate::path::{Path, Segment};
use crate::table::Address;

/// One transaction's lock on a resource that it has locked below.
pub(crate) struct Holding {
    pub path: Path,
    /// Which of the transaction's holdings is on the parent.
    pub parent: Option<usize>,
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

/// The transaction's locks on resources that it has locked below, parents first.
pub(crate) fn of(txn: &mut Locker<'_>, which: Which<'_>) -> Vec<Holding> {
    txn.catch_up(|_| false);
    let also = match which {
        Which::All(Some(address)) => txn.locate(&address).at,
        _ => None,
    };
    let (families, log) = txn.ledger.families();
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
        let parent = parent_of(at);
        let above = parent.map_or(&[][..], |it| holdings[it].path.segments());
        let key = Segment::new(log.slot(at).key(&mut Vec::new()));
        let children = families.of(at).map_or(0, |family| family.budgeted);
        holdings.push(Holding {
            path: Path(above.iter().cloned().chain([key]).collect()),
            parent,
            mode: entry.mode(),
            escalated: entry.mode().join(entry.base().escalated()),
            rivals: 0,
            published: !entry.form().is_note(),
            semi: entry.is_semi(),
            children,
            descendants: children,
        });
    }
    for turn in (0..holdings.len()).rev() {
        if let Some(parent) = holdings[turn].parent {
            holdings[parent].descendants += holdings[turn].descendants;
        }
    }
    find_rivals(txn, &positions, &mut holdings);
    holdings
}

/// Counters are anonymous, so they are read while the transaction's own part cannot change:
/// under its latch, and under that of the queue, which a grant needs.
fn find_rivals(txn: &mut Requester<'_>, positions: &[Position], holdings: &mut [Holding]) {
    let waited_at = txn.pending().and_then(|pending| pending.at);
    let waiter = waited_at.and_then(|_| txn.shared().desk.get());
    let table = &txn.site().table;
    let Holder { ledger, local, .. } = &mut **txn;
    table.waits(local, |waits| {
        for (&at, holding) in positions.iter().zip(holdings).filter(|it| it.1.published) {
            let raising = waiter.as_ref().filter(|_| waited_at == Some(at));
            let granted = || raising.filter(|it| it.is_granted()).map(|it| it.to);
            let (sighting, granted) = waits.sight_at(ledger.slot(at), granted);
            holding.rivals = sighting.counts.others(granted.unwrap_or(holding.mode));
        }
    });
}

/// How far a transaction has come in trying its files, largest first.
pub(crate) struct Tries {
    last: Option<Rank>,
    left: usize,
}

impl Tries {
    pub(crate) fn new(most: usize) -> Tries {
        Tries {
            last: None,
            left: most,
        }
    }

    /// The next file that it may be able to escalate. Those that it passes over count as tried.
    pub(crate) fn next(&mut self, txn: &mut Holder<'_>) -> Option<Path> {
        let (families, log) = txn.ledger.families();
        let mut files = families
            .by_size(self.last)
            .take(self.left)
            .inspect(|_| self.left -= 1);
        self.last = files.find(|file| !is_opposed(log, file.1));
        self.last.map(|file| path_of(log, file.1))
    }
}

/// The next file that the immortal transaction must escalate before it takes a lock, and the mode to
/// take there first. It passes over those that are `excused`.
pub(crate) fn next_file(
    txn: &mut Locker<'_>,
    address: Address<'_>,
    mode: Mode,
    excused: &[Path],
) -> Option<(Path, Mode)> {
    let (families, log) = txn.ledger.families();
    let mut files = families
        .files()
        .iter()
        .rev()
        .map(|&file| path_of(log, file));
    if let Some(file) = files.find(|file| !excused.contains(file)) {
        return Some((file, Mode::N));
    }
    let is_needed = !lookup::modes(txn, address).1.includes(mode);
    address
        .parent()
        .filter(|_| is_needed)
        .map(|parent| (parent.path(), mode.intention()))
        .filter(|(file, _)| !excused.contains(file))
}

fn path_of(log: &LogWriter, at: Position) -> Path {
    let mut keys: Vec<_> = log
        .upwards(at)
        .map(|at| Segment::new(log.slot(at).key(&mut Vec::new())))
        .collect();
    keys.reverse();
    Path(keys.into())
}
