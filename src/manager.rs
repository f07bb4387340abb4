//! The lock manager itself.

use std::collections::HashSet;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use crate::board::Stakes;
use crate::cache::{Budget, Env, Owner, Site};
use crate::config::{Builder, TransactionOptions};
use crate::deadlock::{DeadlockPolicy, Rules};
use crate::error::{Error, Misuse, Result};
use crate::granularity::{Escalation, Governor, Granularity};
use crate::key::{AsKey, Raw};
use crate::resource::Resource;
use crate::sync::{self, Fences, Lane, Mutex, Padded, Reclaimer, Shelved, Shelves};
use crate::table::{Address, Anchor, Binding, Handle, Hashing, Host, Node, Table};
use crate::transaction::{Busy, Habits, Prospects, State, Transaction};

/// What a manager's transactions share. It lives as long as any of them, or any handle.
pub(crate) struct Core {
    pub env: Env,
    pub governor: Governor,
    pub rules: Rules,
    pub prospects: Prospects,
    pub busy: Busy,
    pub queue_limit: usize,
    pub timeout: Option<Duration>,
}

impl Core {
    /// What its handles know it by.
    #[inline(always)]
    pub(crate) fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    /// Why an address cannot be locked here.
    #[inline(always)]
    pub(crate) fn fault(&self, address: Address<'_>) -> Option<Misuse> {
        address.fault(self.address())
    }

    /// Whether a descendant of a handle has no fault, given that the keys between have none.
    #[inline(always)]
    pub(crate) fn admits(&self, base: &Node, levels: usize, key: Raw<'_>) -> bool {
        base.admits(self.address(), levels) && !key.is_too_long()
    }

    /// Refuses an address that cannot be locked here.
    #[inline(always)]
    pub(crate) fn check(&self, address: Address<'_>) -> Result<()> {
        match self.fault(address) {
            None => Ok(()),
            Some(cause) => Err(sync::rarely(move || {
                Error::misuse(Some(address.path()), cause)
            })),
        }
    }
}

impl Host for Core {
    fn hashing(&self) -> &Hashing {
        self.env.table.hashing()
    }

    fn unbind(&self, binding: Binding) {
        self.env.table.with_access(|table| table.unbind(binding));
    }
}

impl Drop for Core {
    fn drop(&mut self) {
        // A back end that the whole process shares would keep the last caches' garbage until it is next used.
        self.env.table.reclaimer().flush();
    }
}

/// A cache, and the manager that it belongs to.
#[repr(C)]
pub(crate) struct Seat {
    pub stakes: Stakes,
    pub habits: Habits,
    pub core: Arc<Core>,
    pub owner: Owner,
    pub state: State,
}

impl Shelved for Seat {
    fn move_to(&mut self, lane: Lane) {
        self.owner.move_to(&self.core.env, lane);
    }

    fn is_hoarding(&self) -> bool {
        self.owner.cache().is_hoarding()
    }

    fn has_hoarding_peer(&self) -> bool {
        // Relaxed: a hint.
        self.core.env.hoarders.load(sync::Ordering::Relaxed) > 0
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.core.env.close(&mut self.owner);
    }
}

struct Inner {
    core: Arc<Core>,
    seats: Shelves<Seat>,
    /// The subtrees that have a granularity of their own, kept bound so that the setting lasts.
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
    ///
    /// # Panics
    /// If heap addresses have tags, where [`Builder::build`] gives an error.
    pub fn new() -> LockManager {
        (Builder::default().build()).unwrap_or_else(|error| panic!("{error}"))
    }

    /// The default settings, to be changed.
    pub fn builder() -> Builder {
        Builder::default()
    }

    pub(crate) fn with(settings: Builder) -> LockManager {
        let fences = Fences::new(settings.membarrier);
        let reclaimer = Reclaimer::new(settings.reclamation, fences.are_asymmetric());
        let hashing = Hashing::new(settings.hash);
        let (file_limit, transaction_limit) = match settings.escalation {
            Escalation::PerFile(limit) => (limit, usize::MAX),
            Escalation::PerTransaction(limit) => (usize::MAX, limit),
            _ => (usize::MAX, usize::MAX),
        };
        let metered = settings.budget.is_some() || settings.escalation != Escalation::None;
        let env = Env::new(Site {
            table: Table::new(hashing, fences, reclaimer),
            budget: Arc::new(Budget::new(settings.budget, sync::cores())),
            metered,
            governed: matches!(
                settings.escalation,
                Escalation::Global | Escalation::Adaptive
            ),
            file_limit,
            transaction_limit,
            note_limit: settings.note_limit,
            dynamic: settings.granularity == Granularity::Dynamic,
            signs: settings.deadlock != DeadlockPolicy::Detect,
            hoarders: Padded::default(),
            id_leases: Padded::default(),
            first_core: sync::Hint::new(0),
        });
        let rules = Rules {
            policy: settings.deadlock,
            victim: settings.victim,
        };
        let core = Arc::new(Core {
            env,
            governor: Governor::new(settings.escalation, rules),
            rules,
            prospects: Prospects::default(),
            busy: Busy::default(),
            queue_limit: settings.queue_limit,
            timeout: settings.timeout,
        });
        sync::label(
            sync::packable(Arc::as_ptr(&core)),
            size_of::<Core>(),
            "manager",
        );
        core.env.table.label();
        LockManager(Arc::new(Padded::new(Inner {
            core,
            seats: Shelves::new(fences),
            configured: Mutex::new(HashSet::new()),
        })))
    }

    #[inline]
    pub(crate) fn core(&self) -> &Arc<Core> {
        &self.0.core
    }

    /// A handle to a root resource.
    pub fn resource(&self, key: impl AsKey) -> Resource {
        Resource(
            key.as_key()
                .with_raw(|key| Handle::root(Arc::clone(&self.0.core) as Arc<dyn Host>, key)),
        )
    }

    /// Begins a transaction. A thread may have any number, and each may move between threads.
    pub fn begin(&self) -> Transaction {
        self.seat(TransactionOptions::new())
    }

    /// Begins a transaction with its own id, age, priority or timeout.
    pub fn begin_with(&self, options: TransactionOptions) -> Transaction {
        self.seat(options)
    }

    #[inline(always)]
    fn seat(&self, options: TransactionOptions) -> Transaction {
        // Little overlaps a reading of the clock, so the call comes before it.
        let core = sync::current_core();
        let age = options.age.unwrap_or_else(sync::clock);
        let start = move |seat| Transaction::new(seat, options, age);
        self.0
            .seats
            .take(core, move |lane| self.new_seat(lane), start)
    }

    /// The cache is allocated and first written by a thread on its own core, so the kernel puts
    /// its new pages on that core's NUMA node.
    #[cold]
    fn new_seat(&self, lane: Lane) -> Seat {
        Seat {
            core: Arc::clone(&self.0.core),
            owner: self.core().env.open(lane),
            state: State::new(self.core()),
            habits: Habits::default(),
            stakes: Stakes::default(),
        }
    }

    /// Sets the granularity of a subtree, for transactions that have not yet locked anything in or
    /// above it. No resource above a subtree that was ever made `Fine` is covered.
    ///
    /// # Errors
    /// [`Error::Misuse`] if the resource is another manager's or past a limit.
    pub fn set_granularity(&self, subtree: &Resource, granularity: Granularity) -> Result<()> {
        self.core().check(subtree.0.address())?;
        let mut configured = self.0.configured.lock();
        let dynamic = granularity == Granularity::Dynamic;
        self.core()
            .env
            .table
            .with_access(|table| table.bind(&subtree.0).set_granularity(dynamic));
        let ancestors = subtree.0.upwards().skip(1).filter(|_| !dynamic);
        ancestors
            .filter_map(Node::anchor)
            .for_each(Anchor::set_above_fine);
        configured.insert(subtree.clone());
        Ok(())
    }

    /// Gives up the caches that no transaction is using, with their spare memory and budget, and
    /// frees what can be freed.
    ///
    /// It is never needed: memory that has gone unused is given back as transactions come and go.
    pub fn trim(&self) {
        let env = &self.core().env;
        self.0.seats.clear();
        env.table.with_access(|table| table.fit());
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
