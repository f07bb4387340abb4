//! The escalation model's view of a manager.

use crate::cache::Which;
use crate::granularity::{FileState, Survey, reclaim_credit};
use crate::manager::LockManager;
use crate::path::Path;
use crate::resource::Resource;
use crate::sync::Set;
use crate::table::Address;

/// The resources that have locks below them. See [`LockManager::files`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Files {
    /// Files and the levels above them, by path.
    pub files: Vec<FileInfo>,
    /// The counted locks whose parent is unescalatable.
    pub unescalatable: usize,
}

/// One resource that has locks below it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FileInfo {
    /// The resource.
    pub resource: Path,
    /// Whether its locks could be escalated.
    pub state: FileState,
    /// The locks on its children that count against the budget.
    pub locks: usize,
    /// Whether a holder has the coarse lock and still has its record locks.
    pub semi_escalated: bool,
    /// Whether newcomers are kept out.
    pub meta_locked: bool,
}

impl LockManager {
    /// The state of every resource that has locks below it. Each transaction is briefly latched in turn.
    pub fn files(&self) -> Files {
        let survey = self.survey(None);
        let barred: Set<_> = self.core().env.table.with_waits(|waits| {
            waits.viewed(|waits| waits.commons().barred.iter().copied().collect())
        });
        let mut files: Vec<_> = (survey.files.iter())
            .map(|file| FileInfo {
                resource: file.path.clone(),
                state: file.state(),
                locks: file.locks(),
                semi_escalated: file.holdings.iter().any(|(_, holding)| holding.semi),
                meta_locked: file.slot.is_some_and(|slot| barred.contains(&slot)),
            })
            .collect();
        files.sort_by(|a, b| a.resource.cmp(&b.resource));
        Files {
            files,
            unescalatable: survey.unescalatable(),
        }
    }

    /// The state of one resource, at the cost of [`files`](Self::files). Another manager's is
    /// [`FileState::Free`].
    pub fn file_state(&self, file: &Resource) -> FileState {
        if self.core().check(file.0.address()).is_ok() {
            self.survey(Some(file.0.address())).files[0].state()
        } else {
            FileState::Free
        }
    }

    fn survey(&self, also: Option<Address<'_>>) -> Survey {
        let env = &self.core().env;
        // A survey records grants, and those need budget.
        if env.metered {
            reclaim_credit(env);
        }
        (env.table).with_local(|local| Survey::take(env, local, Which::All(also)))
    }
}
