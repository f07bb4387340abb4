//! The state of each file, in the formal model of "A Formal Approach to Lock Escalation".
//!
//! Nothing is maintained while locks come and go: the states are worked out from the caches when
//! the budget is pressed or someone asks.
//!
//! **Invariant: a holder that could escalate throughout a survey is one of its candidates.** The
//! survey is not of one instant, but each holder is compared with its rivals at one instant.

use std::sync::Arc;

use crate::cache::{Cache, Env, Holding, Which, holdings};
use crate::mode::{Mode, part};
use crate::path::Path;
use crate::sync::Map;
use crate::table::{Change, Counts, Local, Room, SlotId};

/// Whether the record locks in a file could be replaced by a lock on the file.
///
/// A holder of IS, S or U would escalate to at least S, and a holder of IX or SIX to X.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum FileState {
    /// Nobody holds the file.
    Free,
    /// A holder could escalate, and an S, U or X lock on the file or above it keeps other transactions from
    /// writing there.
    SafeEscalatable,
    /// A holder could escalate, but one more transaction could prevent it.
    UnsafeEscalatable,
    /// Every holder's escalation conflicts with another holder.
    Unescalatable,
    /// Only S, U and X locks are held on the file, and no counted lock below it.
    FullyEscalated,
}

pub(crate) struct File {
    pub path: Path,
    pub slot: Option<SlotId>,
    pub holdings: Vec<(Arc<Cache>, Holding)>,
    /// Every holder of the file, those with no lock below it too.
    counts: Counts,
    /// The holders that keep their lock on it as a note.
    noted: Counts,
    /// Which file of the survey is its parent, and whether an ancestor has an S, U or X lock.
    parent: Option<usize>,
    is_under_coarse: bool,
}

/// The parts that keep new writers out.
const COARSE: u8 = part::S | part::U | part::X;

impl File {
    /// The budgeted locks on its children.
    pub(crate) fn locks(&self) -> usize {
        self.holdings
            .iter()
            .map(|(_, holding)| holding.children)
            .sum()
    }

    fn admits(&self, held: Mode, wanted: Mode) -> bool {
        self.counts.others(held) & wanted.conflicts() == 0
    }

    /// The holders that could escalate and would free budget.
    pub(super) fn candidates(&self) -> impl Iterator<Item = &(Arc<Cache>, Holding)> {
        self.holdings.iter().filter(|(_, holding)| {
            let own = if holding.published {
                Mode::N
            } else {
                holding.mode
            };
            let rivals = holding.rivals | self.noted.others(own);
            holding.descendants > 0 && rivals & holding.escalated.conflicts() == 0
        })
    }

    pub(crate) fn state(&self) -> FileState {
        let held = self.counts.others(Mode::N);
        let has = |parts| held & parts != 0;
        let with_records = self
            .holdings
            .iter()
            .any(|(_, holding)| holding.descendants > 0);
        let escalatable = match with_records {
            true => self.candidates().next().is_some(),
            false if has(part::IX) => {
                self.admits(if has(part::S) { Mode::SIX } else { Mode::IX }, Mode::X)
            }
            false if has(part::IS) => true,
            false if has(COARSE) => return FileState::FullyEscalated,
            false => return FileState::Free,
        };
        match escalatable {
            false => FileState::Unescalatable,
            true if (has(COARSE) || self.is_under_coarse) && !has(part::IX) => {
                FileState::SafeEscalatable
            }
            true => FileState::UnsafeEscalatable,
        }
    }
}

/// Every resource that has a lock below it.
pub(crate) struct Survey {
    pub files: Vec<File>,
    /// The caches that have budgeted locks, and how many those are in all.
    pub(super) holders: Vec<u32>,
    pub(super) budgeted: u64,
}

impl Survey {
    /// Visits every transaction that holds a lock, oldest first, so that no order depends on which
    /// cache a transaction was given. A resource that `which` names comes first.
    pub(crate) fn take(env: &Env, local: &mut Local, which: Which<'_>) -> Survey {
        let mut files = Vec::new();
        let mut places = Map::default();
        let mut place = |files: &mut Vec<File>, path: &Path| {
            *places.entry(path.clone()).or_insert_with(|| {
                files.push(File {
                    path: path.clone(),
                    slot: None,
                    holdings: Vec::new(),
                    counts: Counts::default(),
                    noted: Counts::default(),
                    parent: None,
                    is_under_coarse: false,
                });
                files.len() - 1
            })
        };
        if let Which::All(Some(address)) = which {
            place(&mut files, &address.path());
        }
        // The flag is read first: budget that is on its way into an empty log shows in one of the two.
        let mut caches = env
            .registry
            .select(|cache| cache.is_creditor() || cache.log.len() > 0);
        caches.sort_by_cached_key(|cache| cache.identity());
        let mut holders = Vec::new();
        let mut budgeted = 0;
        for cache in caches {
            let (holdings, locks) = cache
                .visit(env)
                .run(local, |held| (holdings::of(held, which), held.budgeted()));
            holders.extend((locks > 0).then_some(cache.number));
            budgeted += locks;
            let mut placed = Vec::with_capacity(holdings.len());
            for holding in holdings {
                let at = place(&mut files, &holding.path);
                placed.push(at);
                files[at].parent = holding.parent.map(|parent| placed[parent]);
                files[at].holdings.push((Arc::clone(&cache), holding));
            }
        }
        for file in &mut files {
            let mut room = Room::default();
            let address = room.at(&file.path);
            if let Some(sighting) = env.table.waits(local, |waits| waits.sight_of(address)) {
                (file.counts, file.slot) = (sighting.counts, Some(sighting.slot));
            }
            for (_, holding) in file
                .holdings
                .iter()
                .filter(|(_, holding)| !holding.published)
            {
                file.counts.apply(Change::mode(Mode::N, holding.mode));
                file.noted.apply(Change::mode(Mode::N, holding.mode));
            }
        }
        for at in 0..files.len() {
            let mut above = std::iter::successors(files[at].parent, |&at| files[at].parent);
            files[at].is_under_coarse =
                above.any(|at| files[at].counts.others(Mode::N) & COARSE != 0);
        }
        Survey {
            files,
            holders,
            budgeted,
        }
    }

    /// The budgeted locks in unescalatable files.
    pub(crate) fn unescalatable(&self) -> usize {
        self.files
            .iter()
            .filter(|file| file.state() == FileState::Unescalatable)
            .map(File::locks)
            .sum()
    }
}
