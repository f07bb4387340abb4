//! Why a call failed.

use std::fmt;

use crate::key::{MAX_DEPTH, MAX_KEY_LEN, MAX_NESTING};
use crate::mode::Mode;
use crate::path::Path;

/// A message names no more holders than this.
const HOLDERS_SHOWN: usize = 8;

/// The result of a call into the lock manager.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. The transaction holds exactly what it held before the call, unless an
/// [`Escalation`](crate::Escalation) policy has escalated its locks meanwhile.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Error {
    /// The call could not succeed without waiting. It names nothing, and so needs no allocation.
    Busy,
    /// The transaction must give way. It keeps its other locks: undo its writes, end it, retry.
    #[non_exhaustive]
    Deadlock {
        /// What was asked for.
        resource: Path,
        /// Who decided.
        cause: AbortCause,
        /// For [`AbortCause::Cycle`], the waits that form it, starting with the victim's.
        cycle: Vec<WaitEdge>,
    },
    /// The wait lasted longer than allowed.
    #[non_exhaustive]
    Timeout {
        /// What was asked for.
        resource: Path,
        /// Where it waited. This may be an ancestor of what it asked for.
        awaited: Path,
        /// The ids of those who held that in a conflicting mode, in order. If only earlier waiters
        /// were in the way, it has all the other holders, and after a wait for budget it has none.
        holders: Box<[u64]>,
    },
    /// As many requests as the [queue limit](crate::Builder::queue_limit) allows were waiting already.
    #[non_exhaustive]
    QueueFull {
        /// What was asked for.
        resource: Path,
        /// Where it would have waited. This may be an ancestor of what it asked for.
        awaited: Path,
    },
    /// Another thread cancelled the wait.
    #[non_exhaustive]
    Cancelled {
        /// What was asked for.
        resource: Path,
    },
    /// The lock budget is used up.
    #[non_exhaustive]
    Exhausted {
        /// What was asked for.
        resource: Path,
    },
    /// A split or merge changed the range that the request was waiting for. Look the key up again.
    #[non_exhaustive]
    GapChanged {
        /// What was asked for.
        resource: Path,
    },
    /// A coarse lock cannot be weakened, because the locks below it passed the note limit and
    /// were forgotten.
    #[non_exhaustive]
    NotesDropped {
        /// The coarsely locked resource.
        resource: Path,
    },
    /// The call itself was wrong.
    #[non_exhaustive]
    Misuse {
        /// The resource that the call named, if any.
        resource: Option<Path>,
        /// What was wrong.
        cause: Misuse,
    },
}

/// Why a transaction got [`Error::Deadlock`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum AbortCause {
    /// It was chosen as the victim of a cycle of waits.
    Cycle,
    /// Under wait-die, it would have waited for an older transaction.
    Died,
    /// Under wound-wait, an older transaction waits for it.
    Wounded,
    /// Under adaptive escalation, it stood in the way of an immortal transaction.
    Relief,
    /// The application aborted its wait.
    Aborted,
}

/// What was wrong with a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Misuse {
    /// The resource was made by another manager.
    ForeignResource,
    /// A key on the path is longer than [`MAX_KEY_LEN`], or nests its tuples too deeply.
    KeyTooLong,
    /// The path has more than [`MAX_DEPTH`] segments.
    TooDeep,
    /// The transaction holds no such lock.
    NotHeld,
    /// The held mode does not include the new one.
    NotADowngrade,
    /// A lock below would lose the intention lock that it needs.
    WouldStrand,
    /// The savepoint is another transaction's, was released, or was rolled back past.
    UnknownSavepoint,
    /// A split or merge needs two different children of one parent.
    NotSiblings,
    /// An argument or setting is invalid, for the reason given.
    Invalid(&'static str),
}

/// One transaction waiting for another.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct WaitEdge {
    /// The id of the waiting transaction.
    pub waiter: u64,
    /// Its age; smaller is older.
    pub waiter_age: u64,
    /// The id of the transaction that it waits for.
    pub blocker: u64,
    /// Where it waits. This may be an ancestor of what it asked for.
    pub resource: Path,
    /// The mode that it needs there.
    pub mode: Mode,
    /// Whether it waits only because of the order of the queue, not for a held lock.
    pub queue_order: bool,
}

impl Error {
    /// Whether the transaction should undo its writes, end, and be retried.
    ///
    /// ```
    /// use grainlock::{LockManager, Mode, TransactionOptions};
    ///
    /// let locks = LockManager::new();
    /// let accounts = locks.resource("accounts");
    /// let mut txn = locks.begin();
    /// while let Err(error) = txn.lock(accounts.key(1), Mode::X).and_then(|()| txn.lock(accounts.key(2), Mode::X)) {
    ///     if !error.is_deadlock() {
    ///         return Err(error);
    ///     }
    ///     // Keeping its age, the retry is in the end too old to be chosen again.
    ///     txn = locks.begin_with(TransactionOptions::new().age(txn.age()));
    /// }
    /// # Ok::<(), grainlock::Error>(())
    /// ```
    pub fn is_deadlock(&self) -> bool {
        matches!(self, Error::Deadlock { .. })
    }

    /// The resource that the error names, if it names one.
    pub fn resource(&self) -> Option<&Path> {
        match self {
            Error::Busy => None,
            Error::Deadlock { resource, .. }
            | Error::Timeout { resource, .. }
            | Error::QueueFull { resource, .. }
            | Error::Cancelled { resource }
            | Error::Exhausted { resource }
            | Error::GapChanged { resource }
            | Error::NotesDropped { resource } => Some(resource),
            Error::Misuse { resource, .. } => resource.as_ref(),
        }
    }

    pub(crate) fn misuse(resource: Option<Path>, cause: Misuse) -> Error {
        Error::Misuse { resource, cause }
    }

    pub(crate) fn aborted(resource: Path, cause: AbortCause) -> Error {
        Error::Deadlock {
            resource,
            cause,
            cycle: Vec::new(),
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Error::Busy => f.write_str("the resource is locked or awaited in a conflicting mode"),
            Error::Deadlock {
                resource,
                cause,
                cycle,
            } => {
                write!(f, "deadlock on {resource}: {cause}")?;
                cycle.iter().try_for_each(|edge| write!(f, "; {edge}"))
            }
            Error::Timeout {
                resource,
                awaited,
                holders,
            } => {
                write!(f, "timed out waiting for {resource}")?;
                if awaited != resource {
                    write!(f, " at {awaited}")?;
                }
                for (turn, holder) in holders.iter().take(HOLDERS_SHOWN).enumerate() {
                    write!(f, "{} T{holder}", if turn == 0 { ", held by" } else { "," })?;
                }
                match holders.len().saturating_sub(HOLDERS_SHOWN) {
                    0 => Ok(()),
                    more => write!(f, " and {more} more"),
                }
            }
            Error::QueueFull { resource, awaited } => {
                write!(
                    f,
                    "cannot wait for {resource}: the queue of {awaited} is full"
                )
            }
            Error::Cancelled { resource } => write!(f, "the wait for {resource} was cancelled"),
            Error::Exhausted { resource } => {
                write!(f, "the lock budget has no room for {resource}")
            }
            Error::GapChanged { resource } => {
                write!(f, "the range of {resource} changed during the wait")
            }
            Error::NotesDropped { resource } => {
                write!(
                    f,
                    "cannot weaken {resource}: the locks below it passed the note limit and were dropped"
                )
            }
            Error::Misuse {
                resource: Some(resource),
                cause,
            } => write!(f, "{resource}: {cause}"),
            Error::Misuse {
                resource: None,
                cause,
            } => cause.fmt(f),
        }
    }
}

impl std::error::Error for Error {}

impl fmt::Display for AbortCause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            AbortCause::Cycle => "chosen as the victim of a cycle",
            AbortCause::Died => "would wait for an older transaction",
            AbortCause::Wounded => "wounded by an older transaction",
            AbortCause::Relief => "aborted to relieve the lock budget",
            AbortCause::Aborted => "aborted by the application",
        })
    }
}

impl fmt::Display for Misuse {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Misuse::ForeignResource => f.write_str("the resource belongs to another lock manager"),
            Misuse::KeyTooLong => {
                write!(
                    f,
                    "a key is longer than the limit of {MAX_KEY_LEN} bytes, or nests over {MAX_NESTING} tuples"
                )
            }
            Misuse::TooDeep => write!(f, "the path is deeper than the limit of {MAX_DEPTH} levels"),
            Misuse::NotHeld => f.write_str("the transaction holds no such lock"),
            Misuse::NotADowngrade => f.write_str("the held mode does not include the new one"),
            Misuse::WouldStrand => f.write_str("a lock below still needs this one"),
            Misuse::UnknownSavepoint => {
                f.write_str("the savepoint is not one of this transaction's live savepoints")
            }
            Misuse::NotSiblings => f.write_str("expected two different children of one parent"),
            Misuse::Invalid(reason) => f.write_str(reason),
        }
    }
}

impl fmt::Display for WaitEdge {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let why = if self.queue_order {
            "queued behind"
        } else {
            "held by"
        };
        write!(
            f,
            "T{} waits for {} on {}, {why} T{}",
            self.waiter, self.mode, self.resource, self.blocker
        )
    }
}
