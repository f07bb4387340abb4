//! Scripts: the settings of a manager and the calls made on it. They print much as schedules do.

use std::fmt;

use grainlock::{AbortCause, DeadlockPolicy, Escalation, Mode, Victim};

/// Transactions are numbered from 0 to this, exclusive. A number is used again after `End`.
pub const TRANSACTIONS: usize = 5;

/// A resource, as the keys from its root down.
pub type Place = Vec<u8>;

pub fn is_below(place: &[u8], above: &[u8]) -> bool {
    place.len() > above.len() && place.starts_with(above)
}

/// From the root down, without the place itself.
pub fn ancestors(place: &[u8]) -> impl Iterator<Item = &[u8]> {
    (1..place.len()).map(|depth| &place[..depth])
}

pub fn show(place: &[u8]) -> String {
    let keys: Vec<_> = place.iter().map(u8::to_string).collect();
    keys.join("/")
}

/// The settings that decide outcomes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Rules {
    pub victim: Victim,
    pub deadlock: DeadlockPolicy,
    pub budget: Option<usize>,
    pub escalation: Escalation,
    pub note_limit: Option<usize>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Call {
    /// One lock, or with `batch` any number.
    Lock {
        locks: Vec<(Place, Mode)>,
        batch: bool,
        wait: bool,
        short: bool,
    },
    Available(Vec<(Place, Mode)>, usize),
    Escalate(Place),
    Deescalate(Place),
    Downgrade(Place, Mode),
    UnlockShort(Place),
    ReleaseShort,
    Savepoint,
    /// To the live savepoint with this index.
    Rollback(usize),
    Forget(usize),
    /// Polls the request in progress, woken or not.
    Poll,
    /// Drops the request's future.
    Drop,
    /// Uses the transaction's `Canceller`.
    Cancel,
    /// Calls `abort_waiter`.
    Abort,
    End,
}

impl Call {
    /// Whether a request in progress does not prevent it.
    pub fn is_for_waiters(&self) -> bool {
        matches!(
            self,
            Call::Poll | Call::Drop | Call::Cancel | Call::Abort | Call::End
        )
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Step {
    By(usize, Call),
    Split(Place, Place),
    Merge(Place, Place),
    Trim,
    /// Polls woken transactions, oldest first, until there is none.
    Settle,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Reply {
    Ok,
    Waits,
    Busy,
    Refused,
    Cancelled,
    Changed,
    Exhausted,
    NotesDropped,
    /// With the members of the cycle, in order from the victim.
    Deadlock(AbortCause, Vec<usize>),
    Taken(Vec<usize>),
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let list = |locks: &[(Place, Mode)]| {
            let locks: Vec<_> = (locks.iter())
                .map(|(place, mode)| format!("{mode} {}", show(place)))
                .collect();
            locks.join(", ")
        };
        let (who, call) = match self {
            Step::By(who, call) => (who, call),
            Step::Split(old, new) => return write!(f, "split {} {}", show(old), show(new)),
            Step::Merge(keep, gone) => return write!(f, "merge {} {}", show(keep), show(gone)),
            Step::Trim => return f.write_str("trim"),
            Step::Settle => return f.write_str("settle"),
        };
        write!(f, "T{who} ")?;
        match call {
            Call::Lock {
                locks,
                batch,
                wait,
                short,
            } => write!(
                f,
                "{}{}{} {}",
                if *wait { "lock" } else { "try" },
                if *batch { "-all" } else { "" },
                if *short { "-short" } else { "" },
                list(locks)
            ),
            Call::Available(locks, limit) => write!(f, "available({limit}) {}", list(locks)),
            Call::Escalate(place) => write!(f, "escalate {}", show(place)),
            Call::Deescalate(place) => write!(f, "deescalate {}", show(place)),
            Call::Downgrade(place, mode) => write!(f, "downgrade {mode} {}", show(place)),
            Call::UnlockShort(place) => write!(f, "unlock-short {}", show(place)),
            other => f.write_str(&format!("{other:?}").to_lowercase()),
        }
    }
}
