//! The settings of a manager, a transaction and a request.

use std::fmt;
use std::hash::BuildHasher;
use std::time::Duration;

use crate::deadlock::{DeadlockPolicy, Victim};
use crate::error::{Error, Misuse, Result};
use crate::granularity::{Escalation, Granularity};
use crate::manager::LockManager;
use crate::mode::Mode;
use crate::sync::Reclamation;
use crate::table::{CustomHash, custom_hash};

/// Configures a [`LockManager`].
///
/// ```
/// use grainlock::{Escalation, Granularity, LockManager};
///
/// let locks = LockManager::builder()
///     .granularity(Granularity::Dynamic)
///     .budget(100_000)
///     .escalation(Escalation::Adaptive)
///     .build()?;
/// # Ok::<(), grainlock::Error>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct Builder {
    pub(crate) granularity: Granularity,
    pub(crate) victim: Victim,
    pub(crate) deadlock: DeadlockPolicy,
    pub(crate) timeout: Option<Duration>,
    pub(crate) queue_limit: usize,
    pub(crate) budget: Option<usize>,
    pub(crate) note_limit: usize,
    pub(crate) escalation: Escalation,
    pub(crate) hash: Option<CustomHash>,
    pub(crate) reclamation: Reclamation,
    pub(crate) membarrier: bool,
}

impl Default for Builder {
    fn default() -> Builder {
        Builder {
            granularity: Granularity::default(),
            victim: Victim::default(),
            deadlock: DeadlockPolicy::default(),
            timeout: None,
            queue_limit: usize::MAX,
            budget: None,
            note_limit: 1 << 20,
            escalation: Escalation::default(),
            hash: None,
            reclamation: Reclamation::default(),
            membarrier: true,
        }
    }
}

impl Builder {
    /// The granularity of every subtree that has none of its own. The default is `Fine`.
    pub fn granularity(self, granularity: Granularity) -> Builder {
        Builder {
            granularity,
            ..self
        }
    }

    /// Who gives way in a cycle. The default is the youngest.
    pub fn victim(self, victim: Victim) -> Builder {
        Builder { victim, ..self }
    }

    /// Whether deadlocks are detected, which is the default, or prevented.
    pub fn deadlock(self, deadlock: DeadlockPolicy) -> Builder {
        Builder { deadlock, ..self }
    }

    /// How long a request waits unless it or its transaction says otherwise. The default is forever.
    pub fn timeout(self, timeout: Duration) -> Builder {
        Builder {
            timeout: Some(timeout),
            ..self
        }
    }

    /// The most requests that may wait on one resource. One more fails with [`Error::QueueFull`]
    /// instead of joining them. By default there is no limit.
    ///
    /// Waits for budget are not limited, nor is the transaction that [`Escalation::Adaptive`] lets go first.
    pub fn queue_limit(self, waiters: usize) -> Builder {
        Builder {
            queue_limit: waiters,
            ..self
        }
    }

    /// The most locks that all transactions together may have asked for directly, at least 1.
    ///
    /// Intention locks taken on the way, escalations, and locks that an ancestor's lock implies are
    /// free. Locks under a `Dynamic` cover count, and so do the intention locks on a graph's nodes and
    /// on an index's separators and prefixes. By default there is no limit.
    pub fn budget(self, locks: usize) -> Builder {
        Builder {
            budget: Some(locks),
            ..self
        }
    }

    /// The most locks that one transaction notes privately under its coarse locks, by default 2^20.
    ///
    /// Past it they are forgotten. They stay protected, but the coarse lock can no longer be
    /// weakened: see [`Error::NotesDropped`].
    pub fn note_limit(self, note_limit: usize) -> Builder {
        Builder { note_limit, ..self }
    }

    /// Whether the manager may use Linux's `membarrier` system call, which it does by default.
    ///
    /// Forbid it if any thread that uses the manager runs under a seccomp filter that does, or where
    /// the call is slow, as under gVisor. Each call on a transaction then has a memory fence instead.
    pub fn membarrier(self, allowed: bool) -> Builder {
        Builder {
            membarrier: allowed,
            ..self
        }
    }

    /// The escalation policy. The default is none.
    pub fn escalation(self, escalation: Escalation) -> Builder {
        Builder { escalation, ..self }
    }

    /// Replaces the table's hash function, which is a fast one with a random seed.
    ///
    /// Collisions cost time only, and a bounded amount. Equal keys must hash equally every time, or
    /// conflicting locks can be granted, and the hasher must not call the manager. A key on which it
    /// panics hashes to 0.
    pub fn hasher(self, hasher: impl BuildHasher + Send + Sync + 'static) -> Builder {
        Builder {
            hash: Some(custom_hash(hasher)),
            ..self
        }
    }

    /// The back end that frees memory which other threads may be reading.
    pub fn reclamation(self, reclamation: Reclamation) -> Builder {
        Builder {
            reclamation,
            ..self
        }
    }

    /// Makes the manager.
    ///
    /// # Errors
    /// [`Error::Misuse`] for a budget of 0, and for `Global` or `Adaptive` escalation without a budget,
    /// and if heap addresses have tags, as on arm64 Android.
    pub fn build(self) -> Result<LockManager> {
        let fault = match (self.budget, self.escalation) {
            (Some(0), _) => "the lock budget must be at least 1",
            (None, Escalation::Global | Escalation::Adaptive) => {
                "global and adaptive escalation need a lock budget"
            }
            _ if crate::sync::has_wide_addresses() => {
                "heap addresses must fit in 48 bits, and so may have no tags"
            }
            _ => return Ok(LockManager::with(self)),
        };
        Err(Error::misuse(None, Misuse::Invalid(fault)))
    }
}

impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder")
            .field("granularity", &self.granularity)
            .field("victim", &self.victim)
            .field("deadlock", &self.deadlock)
            .field("timeout", &self.timeout)
            .field("queue_limit", &self.queue_limit)
            .field("budget", &self.budget)
            .field("note_limit", &self.note_limit)
            .field("escalation", &self.escalation)
            .field("reclamation", &self.reclamation)
            .field("membarrier", &self.membarrier)
            .finish_non_exhaustive()
    }
}

/// Settings for [`LockManager::begin_with`].
///
/// ```
/// use grainlock::{LockManager, TransactionOptions};
///
/// let locks = LockManager::new();
/// let age = locks.begin().age();
/// // A retry that keeps its age becomes the oldest in the end, and is no longer the victim.
/// let retry = locks.begin_with(TransactionOptions::new().age(age));
/// assert_eq!(retry.age(), age);
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct TransactionOptions {
    pub(crate) id: Option<u64>,
    pub(crate) age: Option<u64>,
    pub(crate) priority: i32,
    pub(crate) timeout: Option<Duration>,
}

impl TransactionOptions {
    /// The defaults.
    #[inline]
    pub fn new() -> TransactionOptions {
        TransactionOptions::default()
    }

    /// The id in errors and introspection. It is only a label: transactions with one id still conflict.
    ///
    /// Automatic ids are unique among themselves, so supply ids for all transactions or for none.
    /// Range tables and indexes begin some of their own, whose ids are 2^63 or more.
    pub fn id(self, id: u64) -> TransactionOptions {
        TransactionOptions {
            id: Some(id),
            ..self
        }
    }

    /// The age; smaller is older, and ids break ties. By default it is a time stamp of `begin`.
    pub fn age(self, age: u64) -> TransactionOptions {
        TransactionOptions {
            age: Some(age),
            ..self
        }
    }

    /// The priority under [`Victim::LowestPriority`]. The default is 0.
    pub fn priority(self, priority: i32) -> TransactionOptions {
        TransactionOptions { priority, ..self }
    }

    /// How long each request waits unless it says otherwise, in place of the manager's timeout.
    pub fn timeout(self, timeout: Duration) -> TransactionOptions {
        TransactionOptions {
            timeout: Some(timeout),
            ..self
        }
    }
}

/// How long a request may wait.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Wait {
    /// For the transaction's timeout, or else the manager's, or else forever.
    #[default]
    Default,
    /// Not at all: it fails with [`Error::Busy`].
    Never,
    /// This long, and then it fails with [`Error::Timeout`].
    For(Duration),
    /// Until it is granted, cancelled or chosen as a victim.
    Forever,
}

/// A mode, with how long to wait for it and how long to hold it. A plain [`Mode`] converts into one.
///
/// ```
/// use grainlock::{LockManager, Mode, Request, Wait};
///
/// let locks = LockManager::new();
/// let table = locks.resource("table");
/// let mut txn = locks.begin();
/// txn.lock(table.key(1), Mode::S)?;
/// txn.lock_with(table.key(1), Request::new(Mode::X).short().wait(Wait::Never))?;
/// txn.release_short();
/// assert_eq!(txn.held(table.key(1)), Mode::S);
/// # Ok::<(), grainlock::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[must_use]
pub struct Request {
    pub(crate) mode: Mode,
    pub(crate) wait: Wait,
    pub(crate) short: bool,
}

impl Request {
    /// A lock that is held until the transaction ends, with the default wait.
    #[inline]
    pub const fn new(mode: Mode) -> Request {
        Request {
            mode,
            wait: Wait::Default,
            short: false,
        }
    }

    /// Sets how long it may wait.
    #[inline]
    pub const fn wait(self, wait: Wait) -> Request {
        Request { wait, ..self }
    }

    /// Holds it, and its intention locks, only until [`release_short`](crate::Transaction::release_short).
    #[inline]
    pub const fn short(self) -> Request {
        Request {
            short: true,
            ..self
        }
    }
}

impl From<Mode> for Request {
    #[inline]
    fn from(mode: Mode) -> Request {
        Request::new(mode)
    }
}
