//! Managers, their settings, and resources.

use std::mem::MaybeUninit;
use std::time::Duration;

use grainlock::{Builder, DeadlockPolicy, Escalation, Granularity, LockManager, Resource, Victim};

use crate::abi::{self, Growable};
use crate::key::grainlock_key;
use crate::status::{Failure, Outcome, given, grainlock_status, guard};

/// A lock manager.
pub struct grainlock_manager(pub(crate) LockManager);

/// A resource that has children, such as a database, a table or an index. Rows need no handle.
pub struct grainlock_resource(pub(crate) Resource);

/// Every lock goes into the shared table.
pub const GRAINLOCK_GRANULARITY_FINE: u32 = 0;
/// Locks in a subtree that nobody else uses are noted privately. It changes cost, never outcomes.
pub const GRAINLOCK_GRANULARITY_DYNAMIC: u32 = 1;

/// A cycle is found when the wait that closes it begins.
pub const GRAINLOCK_POLICY_DETECT: u32 = 0;
/// A transaction that would wait for an older one fails.
pub const GRAINLOCK_POLICY_WAIT_DIE: u32 = 1;
/// A transaction for which an older one waits fails at its next request.
pub const GRAINLOCK_POLICY_WOUND_WAIT: u32 = 2;

/// The youngest transaction in a cycle gives way.
pub const GRAINLOCK_VICTIM_YOUNGEST: u32 = 0;
/// The transaction that closed the cycle gives way.
pub const GRAINLOCK_VICTIM_REQUESTER: u32 = 1;
/// The transaction with the fewest locks gives way.
pub const GRAINLOCK_VICTIM_FEWEST_LOCKS: u32 = 2;
/// The transaction with the lowest priority gives way.
pub const GRAINLOCK_VICTIM_LOWEST_PRIORITY: u32 = 3;

/// Never escalate. A request past the budget fails.
pub const GRAINLOCK_ESCALATION_NONE: u32 = 0;
/// Escalate when a transaction passes `escalation_threshold` locks under one parent.
pub const GRAINLOCK_ESCALATION_PER_FILE: u32 = 1;
/// Escalate when a transaction passes `escalation_threshold` locks, or the budget runs out.
pub const GRAINLOCK_ESCALATION_PER_TRANSACTION: u32 = 2;
/// Escalate whatever frees most when four fifths of the budget are used. It needs a budget.
pub const GRAINLOCK_ESCALATION_GLOBAL: u32 = 3;
/// Wait for budget instead of failing; some transaction always commits. It needs a budget.
pub const GRAINLOCK_ESCALATION_ADAPTIVE: u32 = 4;

/// Never make Linux's membarrier system call. Set it if any thread's seccomp filter forbids that.
pub const GRAINLOCK_CONFIG_NO_MEMBARRIER: u64 = 1;

/// The settings of a manager. Zero in a field means its default.
#[derive(Default)]
#[repr(C)]
pub struct grainlock_config {
    /// sizeof(grainlock_config)
    pub size: u64,
    /// A GRAINLOCK_GRANULARITY_ constant.
    pub granularity: u32,
    /// A GRAINLOCK_POLICY_ constant.
    pub deadlock_policy: u32,
    /// A GRAINLOCK_VICTIM_ constant.
    pub victim: u32,
    /// A GRAINLOCK_ESCALATION_ constant.
    pub escalation: u32,
    /// Needed by the per-file and per-transaction policies, and refused with the others.
    pub escalation_threshold: u64,
    /// The most locks that all transactions may have asked for directly. By default, any number.
    pub budget: u64,
    /// The most locks that a transaction notes under its coarse locks. By default, 2^20.
    pub note_limit: u64,
    /// How many microseconds a request waits. By default, for ever.
    pub timeout_us: u64,
    /// The most requests that may wait on one resource. By default, any number.
    pub queue_limit: u64,
    /// Zero or GRAINLOCK_CONFIG_NO_MEMBARRIER.
    pub flags: u64,
}

// SAFETY: it has only integers, each at a multiple of its size.
unsafe impl Growable for grainlock_config {
    const FIRST_SIZE: usize = 56;
}

fn granularity(code: u32) -> Outcome<Granularity> {
    match code {
        GRAINLOCK_GRANULARITY_FINE => Ok(Granularity::Fine),
        GRAINLOCK_GRANULARITY_DYNAMIC => Ok(Granularity::Dynamic),
        _ => Err(Failure::Invalid("unknown granularity")),
    }
}

impl grainlock_config {
    fn builder(&self) -> Outcome<Builder> {
        let count = |count| usize::try_from(count).unwrap_or(usize::MAX);
        let deadlock = match self.deadlock_policy {
            GRAINLOCK_POLICY_DETECT => DeadlockPolicy::Detect,
            GRAINLOCK_POLICY_WAIT_DIE => DeadlockPolicy::WaitDie,
            GRAINLOCK_POLICY_WOUND_WAIT => DeadlockPolicy::WoundWait,
            _ => return Err(Failure::Invalid("unknown deadlock policy")),
        };
        let victim = match self.victim {
            GRAINLOCK_VICTIM_YOUNGEST => Victim::Youngest,
            GRAINLOCK_VICTIM_REQUESTER => Victim::Requester,
            GRAINLOCK_VICTIM_FEWEST_LOCKS => Victim::FewestLocks,
            GRAINLOCK_VICTIM_LOWEST_PRIORITY => Victim::LowestPriority,
            _ => return Err(Failure::Invalid("unknown victim")),
        };
        let escalation = match (self.escalation, count(self.escalation_threshold)) {
            (GRAINLOCK_ESCALATION_NONE, 0) => Escalation::None,
            (GRAINLOCK_ESCALATION_PER_FILE, locks @ 1..) => Escalation::PerFile(locks),
            (GRAINLOCK_ESCALATION_PER_TRANSACTION, locks @ 1..) => {
                Escalation::PerTransaction(locks)
            }
            (GRAINLOCK_ESCALATION_GLOBAL, 0) => Escalation::Global,
            (GRAINLOCK_ESCALATION_ADAPTIVE, 0) => Escalation::Adaptive,
            (..=GRAINLOCK_ESCALATION_ADAPTIVE, _) => {
                return Err(Failure::Invalid(
                    "per-file and per-transaction escalation need a threshold, and no other takes one",
                ));
            }
            _ => return Err(Failure::Invalid("unknown escalation policy")),
        };
        if self.flags & !GRAINLOCK_CONFIG_NO_MEMBARRIER != 0 {
            return Err(Failure::Invalid("unknown flag"));
        }
        let mut builder = LockManager::builder()
            .membarrier(self.flags & GRAINLOCK_CONFIG_NO_MEMBARRIER == 0)
            .granularity(granularity(self.granularity)?)
            .deadlock(deadlock)
            .victim(victim)
            .escalation(escalation);
        if self.budget != 0 {
            builder = builder.budget(count(self.budget));
        }
        if self.note_limit != 0 {
            builder = builder.note_limit(count(self.note_limit));
        }
        if self.timeout_us != 0 {
            builder = builder.timeout(Duration::from_micros(self.timeout_us));
        }
        if self.queue_limit != 0 {
            builder = builder.queue_limit(count(self.queue_limit));
        }
        Ok(builder)
    }
}

/// Makes a manager. `config` may be null, for the defaults. It starts no thread.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn grainlock_manager_new(
    config: *const grainlock_config,
    out: Option<&mut MaybeUninit<*mut grainlock_manager>>,
) -> grainlock_status {
    guard(|| {
        abi::create(out, || {
            // SAFETY: P1.
            let config = unsafe { abi::read(config) }?;
            Ok(grainlock_manager(config.builder()?.build()?))
        })
    })
}

/// Frees the handle; null is allowed. Transactions that have begun carry on.
#[unsafe(no_mangle)]
pub extern "C" fn grainlock_manager_free(manager: Option<Box<grainlock_manager>>) {
    abi::free(manager);
}

/// Makes idle caches give back their memory and their covers.
#[unsafe(no_mangle)]
pub extern "C" fn grainlock_trim(manager: Option<&grainlock_manager>) -> grainlock_status {
    guard(|| given(manager, "manager").map(|manager| manager.0.trim()))
}

/// Makes a handle to a root of the hierarchy. Handles with the same path are the same resource.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn grainlock_resource_root(
    manager: Option<&grainlock_manager>,
    key: grainlock_key,
    out: Option<&mut MaybeUninit<*mut grainlock_resource>>,
) -> grainlock_status {
    guard(|| {
        abi::create(out, || {
            // SAFETY: P1.
            let name = unsafe { key.child_name() }?;
            Ok(grainlock_resource(
                given(manager, "manager")?.0.resource(name),
            ))
        })
    })
}

/// Makes a handle to a child. It allocates, so keep the handle.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn grainlock_resource_child(
    parent: Option<&grainlock_resource>,
    key: grainlock_key,
    out: Option<&mut MaybeUninit<*mut grainlock_resource>>,
) -> grainlock_status {
    guard(|| {
        abi::create(out, || {
            // SAFETY: P1.
            let name = unsafe { key.child_name() }?;
            Ok(grainlock_resource(given(parent, "parent")?.0.child(name)))
        })
    })
}

/// Frees the handle; null is allowed. Locks on the resource and below it stay.
#[unsafe(no_mangle)]
pub extern "C" fn grainlock_resource_free(resource: Option<Box<grainlock_resource>>) {
    abi::free(resource);
}

/// Gives a subtree its own GRAINLOCK_GRANULARITY_ constant.
#[unsafe(no_mangle)]
pub extern "C" fn grainlock_set_granularity(
    manager: Option<&grainlock_manager>,
    subtree: Option<&grainlock_resource>,
    granularity: u32,
) -> grainlock_status {
    guard(|| {
        let locks = &given(manager, "manager")?.0;
        Ok(locks.set_granularity(
            &given(subtree, "subtree")?.0,
            self::granularity(granularity)?,
        )?)
    })
}

/// Puts `new_key` into the gap of `old_key`. Each holder of that gap gets the same strength on the
/// node and the gap of `new_key`. GRAINLOCK_BUSY if that conflicts with a lock on `new_key`,
/// or would publish an implied lock that does not fit the budget.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn grainlock_split(
    manager: Option<&grainlock_manager>,
    index: Option<&grainlock_resource>,
    old_key: grainlock_key,
    new_key: grainlock_key,
) -> grainlock_status {
    guard(|| {
        let index = &given(index, "index")?.0;
        // SAFETY: P1.
        let [old, new] = unsafe { [old_key.child_name()?, new_key.child_name()?] };
        Ok(given(manager, "manager")?
            .0
            .split(index.key(old), index.key(new))?)
    })
}

/// Removes the key `gone`, whose gap's holders then hold the gap of `keep`. GRAINLOCK_BUSY while
/// the node of `gone` is locked, if the holders of the two gaps would conflict, or for lack of
/// budget as in grainlock_split().
#[unsafe(no_mangle)]
pub unsafe extern "C" fn grainlock_merge(
    manager: Option<&grainlock_manager>,
    index: Option<&grainlock_resource>,
    keep: grainlock_key,
    gone: grainlock_key,
) -> grainlock_status {
    guard(|| {
        let index = &given(index, "index")?.0;
        // SAFETY: P1.
        let [keep, gone] = unsafe { [keep.child_name()?, gone.child_name()?] };
        Ok(given(manager, "manager")?
            .0
            .merge(index.key(keep), index.key(gone))?)
    })
}
