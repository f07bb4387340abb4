//! The lock manager itself.

use std::collections::HashSet;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use crate::cache::{Budget, Env, Owner, Registry, Table};
use crate::config::{Builder, TransactionOptions};
use crate::deadlock::{DeadlockPolicy, Victim};
use crate::error::{Error, Misuse, Result};
use crate::granularity::{Escalation, Governor, Granularity};
use crate::key::AsKey;
use crate::resource::{Addressed, Resource};
use crate::sync::{self, AtomicU64, Mutex, Padded, Reclaimer, Shelves};
use crate::table::{Address, Hashing, Nodes, Wakes};
use crate::transaction::Transaction;

/// What a manager's transactions share. It lives as long as any of them.
pub(crate) struct Core {
    pub env: Env,
    pub governor: Governor,
    pub deadlock: DeadlockPolicy,
    pub victim: Victim,
    pub timeout: Option<Duration>,
}

impl Core {
    /// Refuses an address that cannot be locked here.
    #[inline]
    pub(crate) fn check(&self, address: Address<'_>) -> Result<()> {
        if Arc::ptr_eq(address.nodes, &self.env.nodes) && address.fault().is_none() {
            Ok(())
        } else {
            Err(self.refusal(address))
        }
    }

    #[cold]
    fn refusal(&self, address: Address<'_>) -> Error {
        Error::misuse(
            Some(address.path()),
            address.fault().unwrap_or(Misuse::ForeignResource),
        )
    }
}

impl Drop for Core {
    fn drop(&mut self) {
        // A back end that the whole process shares would keep the last caches' garbage until it is next used.
        self.env.table.reclaimer().flush();
    }
}

/// A cache, and the manager that it belongs to.
pub(crate) struct Seat {
    pub core: Arc<Core>,
    pub owner: Owner,
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.owner.dismantle(&self.core.env);
    }
}

struct Inner {
    core: Arc<Core>,
    seats: Shelves<Seat>,
    /// The subtrees that have a granularity of their own, kept so that the setting lasts.
    configured: Mutex<HashSet<Resource>>,
}

/// A lock manager. Clones share one table, and transactions may outlive all of them.
/// [`Builder`] has its settings.
///
/// ```
/// use grainlock::{Error, LockManager, Mode};
///
/// let locks = LockManager::new();
/// let orders = locks.resource("shop").child("orders");
///
/// let mut writer = locks.begin();
/// writer.lock(orders.key(42), Mode::X)?;
///
/// let mut reader = locks.begin();
/// assert_eq!(reader.try_lock(&orders, Mode::S), Err(Error::Busy));
/// drop(writer);
/// reader.try_lock(&orders, Mode::S)?;
/// # Ok::<(), Error>(())
/// ```
#[derive(Clone)]
pub struct LockManager(Arc<Padded<Inner>>);

impl LockManager {
    /// A manager with the default settings. It starts no thread.
    pub fn new() -> LockManager {
        LockManager::with(Builder::default())
    }

    /// The default settings, to be changed.
    pub fn builder() -> Builder {
        Builder::default()
    }

    pub(crate) fn with(settings: Builder) -> LockManager {
        let cores = sync::cores();
        let hashing = Hashing::new(settings.hash);
        let (file_limit, transaction_limit) = match settings.escalation {
            Escalation::PerFile(limit) => (limit, usize::MAX),
            Escalation::PerTransaction(limit) => (usize::MAX, limit),
            _ => (usize::MAX, usize::MAX),
        };
        let env = Env {
            table: Table::new(
                cores,
                cores * Shelves::<Seat>::PLACES,
                hashing.clone(),
                Reclaimer::new(settings.reclamation),
            ),
            nodes: Nodes::new(hashing),
            registry: Registry::new(cores),
            budget: Budget::new(settings.budget, cores),
            metered: settings.budget.is_some() || settings.escalation != Escalation::None,
            governed: matches!(
                settings.escalation,
                Escalation::Global | Escalation::Adaptive
            ),
            file_limit,
            transaction_limit,
            note_limit: settings.note_limit,
            dynamic: settings.granularity == Granularity::Dynamic,
            rowless: Padded(AtomicU64::new(0)),
        };
        let Builder {
            escalation,
            deadlock,
            victim,
            timeout,
            ..
        } = settings;
        let core = Arc::new(Core {
            env,
            governor: Governor::new(escalation, deadlock, victim),
            deadlock,
            victim,
            timeout,
        });
        sync::label(
            sync::packable(Arc::as_ptr(&core)),
            size_of::<Core>(),
            "manager",
        );
        core.env.table.label();
        LockManager(Arc::new(Padded(Inner {
            core,
            seats: Shelves::new(cores),
            configured: Mutex::new(HashSet::new()),
        })))
    }

    #[inline]
    pub(crate) fn core(&self) -> &Core {
        &self.0.core
    }

    /// A handle to a root resource.
    pub fn resource(&self, key: impl AsKey) -> Resource {
        Resource(
            Address {
                nodes: &self.core().env.nodes,
                parent: None,
                key: key.as_key(),
                node: None,
            }
            .intern(),
        )
    }

    /// Begins a transaction. A thread may have any number, and each may move between threads.
    #[inline]
    pub fn begin(&self) -> Transaction {
        self.begin_with(TransactionOptions::new())
    }

    /// Begins a transaction with its own id, age, priority or timeout.
    #[inline]
    pub fn begin_with(&self, options: TransactionOptions) -> Transaction {
        let age = options.age.unwrap_or_else(sync::clock);
        let core = sync::current_core();
        let mut seat = self
            .0
            .seats
            .take(core, |shelved| self.new_seat(core, shelved));
        seat.owner.begin(&self.core().env, options.id, age);
        Transaction::new(seat, options)
    }

    /// The cache is allocated and first written by a thread on its own core, so the kernel puts
    /// its new pages on that core's NUMA node.
    #[cold]
    fn new_seat(&self, core: usize, shelved: bool) -> Seat {
        Seat {
            core: Arc::clone(&self.0.core),
            owner: Owner::new(&self.core().env, core, shelved),
        }
    }

    /// Sets the granularity of a subtree, for transactions that have not yet locked anything in or
    /// above it. No resource above a subtree that was ever made `Fine` is covered.
    ///
    /// # Errors
    /// [`Error::Misuse`] if the resource is another manager's or past a limit.
    pub fn set_granularity(&self, subtree: &Resource, granularity: Granularity) -> Result<()> {
        self.core().check(subtree.address())?;
        let mut configured = self.0.configured.lock();
        subtree
            .0
            .set_granularity(granularity == Granularity::Dynamic);
        configured.insert(subtree.clone());
        Ok(())
    }

    /// Makes idle caches give up their covers, spare memory and budget, and frees what can be freed.
    ///
    /// It is never needed: memory is given back after a burst, and what caches keep is bounded.
    pub fn trim(&self) {
        let env = &self.core().env;
        let mut wakes = Wakes::default();
        for cache in env.registry.select(|cache| cache.log.len() == 0) {
            cache.visit(env).run(&mut wakes, |held| held.trim());
        }
        env.table.reclaimer().flush();
    }
}

impl Default for LockManager {
    fn default() -> LockManager {
        LockManager::new()
    }
}

impl fmt::Debug for LockManager {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LockManager").finish_non_exhaustive()
    }
}

// A panic cannot leave a manager inconsistent: a transaction's drop undoes its unfinished request.
impl std::panic::UnwindSafe for LockManager {}
impl std::panic::RefUnwindSafe for LockManager {}
impl std::panic::UnwindSafe for Resource {}
impl std::panic::RefUnwindSafe for Resource {}
impl std::panic::UnwindSafe for Transaction {}
impl std::panic::RefUnwindSafe for Transaction {}
