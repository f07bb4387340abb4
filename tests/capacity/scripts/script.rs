//! The settings of a manager, the calls made on it, and their replies.

use std::hash::{BuildHasherDefault, Hasher};

use grainlock::{DeadlockPolicy, Escalation, Granularity, LockManager, Mode};

use super::tree::{Place, Tree};

/// A transaction's number and id. It begins at its first call, and the number is free after `End`.
pub type Who = usize;

#[derive(Clone, Copy, Debug, Default)]
pub struct Rules {
    pub deadlock: DeadlockPolicy,
    pub budget: Option<usize>,
    pub escalation: Escalation,
    pub note_limit: Option<usize>,
    pub colliding: bool,
}

#[derive(Default)]
struct Constant;

impl Hasher for Constant {
    fn write(&mut self, _: &[u8]) {}

    fn finish(&self) -> u64 {
        7
    }
}

impl Rules {
    pub fn is_metered(&self) -> bool {
        self.budget.is_some() || self.escalation != Escalation::None
    }

    pub fn build(&self, granularity: Granularity) -> LockManager {
        let mut builder = LockManager::builder()
            .granularity(granularity)
            .deadlock(self.deadlock)
            .escalation(self.escalation);
        if let Some(budget) = self.budget {
            builder = builder.budget(budget);
        }
        if let Some(limit) = self.note_limit {
            builder = builder.note_limit(limit);
        }
        if self.colliding {
            builder = builder.hasher(BuildHasherDefault::<Constant>::default());
        }
        builder.build().unwrap()
    }
}

#[derive(Clone, Copy)]
pub struct Ask {
    pub place: Place,
    pub mode: Mode,
    pub short: bool,
    pub wait: bool,
    /// Whether it is named by a handle, and not by `key`.
    pub handle: bool,
}

impl Ask {
    /// A long lock, by key, that does not wait.
    pub fn new(place: Place, mode: Mode) -> Ask {
        Ask {
            place,
            mode,
            short: false,
            wait: false,
            handle: false,
        }
    }
}

#[derive(Clone)]
pub enum Call {
    Lock(Ask),
    /// `lock_all` and `lock_available`, of different resources. Neither waits.
    All(Vec<(Place, Mode)>),
    Available(Vec<(Place, Mode)>),
    Escalate(Place),
    Deescalate(Place),
    /// To `N`, it is `unlock`.
    Downgrade(Place, Mode),
    UnlockShort(Place),
    ReleaseShort,
    Savepoint,
    /// To the live savepoint with this index.
    Rollback(usize),
    Forget(usize),
    Cancel,
    End,
}

#[derive(Clone)]
pub enum Step {
    By(Who, Call),
    Split(Place, Place),
    Merge(Place, Place),
    Trim,
    /// Calls `files`, which latches every transaction.
    Visit,
    /// Drops the script's handles, so that they are made anew.
    DropHandles,
    /// Checks everything now.
    Audit,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    Ok,
    Waits,
    Busy,
    Refused,
    Cancelled,
    Changed,
    Deadlock,
    Exhausted,
    NotesDropped,
    Taken(Vec<usize>),
}

impl Step {
    /// Much as a line of a schedule.
    pub fn show(&self, tree: &Tree) -> String {
        let at = |place: &Place| tree.show(*place);
        let list = |locks: &[(Place, Mode)]| {
            let locks = locks
                .iter()
                .map(|(place, mode)| format!("{mode} {}", at(place)));
            locks.collect::<Vec<_>>().join(", ")
        };
        let (who, call) = match self {
            Step::By(who, call) => (who, call),
            Step::Split(old, new) => return format!("split {} {}", at(old), at(new)),
            Step::Merge(keep, gone) => return format!("merge {} {}", at(keep), at(gone)),
            Step::Trim => return "trim".into(),
            Step::Visit => return "files".into(),
            Step::DropHandles => return "drop-handles".into(),
            Step::Audit => return "audit".into(),
        };
        let call = match call {
            Call::Lock(ask) => format!(
                "{}{}{} {} {}",
                if ask.wait { "lock" } else { "try" },
                if ask.short { "-short" } else { "" },
                if ask.handle { "-handle" } else { "" },
                ask.mode,
                at(&ask.place)
            ),
            Call::All(locks) => format!("try-all {}", list(locks)),
            Call::Available(locks) => format!("available {}", list(locks)),
            Call::Escalate(place) => format!("try-escalate {}", at(place)),
            Call::Deescalate(place) => format!("deescalate {}", at(place)),
            Call::Downgrade(place, Mode::N) => format!("unlock {}", at(place)),
            Call::Downgrade(place, mode) => format!("downgrade {mode} {}", at(place)),
            Call::UnlockShort(place) => format!("unlock-short {}", at(place)),
            Call::ReleaseShort => "release-short".into(),
            Call::Savepoint => "savepoint".into(),
            Call::Rollback(index) => format!("rollback {index}"),
            Call::Forget(index) => format!("release-savepoint {index}"),
            Call::Cancel => "cancel".into(),
            Call::End => "end".into(),
        };
        format!("T{who} {call}")
    }
}
