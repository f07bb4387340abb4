//! Beginning and ending transactions, and ending their waits from another thread.

use std::mem::MaybeUninit;
use std::time::Duration;

use grainlock::{Canceller, Transaction, TransactionOptions};

use crate::abi::{self, Growable};
use crate::manager::grainlock_manager;
use crate::pending::Pending;
use crate::status::{Failure, Outcome, given, grainlock_status, guard};

/// The holder of a set of locks.
pub struct grainlock_txn {
    /// It has one of these two.
    pub(crate) idle: Option<Transaction>,
    pub(crate) pending: Option<Box<Pending>>,
}

impl grainlock_txn {
    #[inline(always)]
    pub(crate) fn idle(&self) -> Outcome<&Transaction> {
        self.idle.as_ref().ok_or_else(pending)
    }

    #[inline(always)]
    pub(crate) fn idle_mut(&mut self) -> Outcome<&mut Transaction> {
        self.idle.as_mut().ok_or_else(pending)
    }
}

#[cold]
fn pending() -> Failure {
    Failure::Misuse("the transaction has a pending request")
}

/// Lets any thread cancel one transaction's waits. It may outlive the transaction.
pub struct grainlock_canceller(Canceller);

/// The settings of a transaction. Zero in a field means its default.
#[derive(Default)]
#[repr(C)]
pub struct grainlock_txn_options {
    /// sizeof(grainlock_txn_options)
    pub size: u64,
    /// Its name in errors and queries. Supply ids for all transactions or for none.
    pub id: u64,
    /// Smaller is older. By default, a time stamp. A retry should keep its first age.
    pub age: u64,
    /// How many microseconds a request waits. By default, as the manager's settings say.
    pub timeout_us: u64,
    /// For GRAINLOCK_VICTIM_LOWEST_PRIORITY. It must fit an int32_t.
    pub priority: i64,
}

// SAFETY: it has only integers of one size.
unsafe impl Growable for grainlock_txn_options {
    const FIRST_SIZE: usize = 40;
}

impl grainlock_txn_options {
    #[inline]
    fn options(&self) -> Outcome<TransactionOptions> {
        let Ok(priority) = i32::try_from(self.priority) else {
            return Err(Failure::Invalid("a priority must fit an int32_t"));
        };
        let mut options = TransactionOptions::new().priority(priority);
        if self.id != 0 {
            options = options.id(self.id);
        }
        if self.age != 0 {
            options = options.age(self.age);
        }
        if self.timeout_us != 0 {
            options = options.timeout(Duration::from_micros(self.timeout_us));
        }
        Ok(options)
    }
}

/// Begins a transaction. `options` may be null, for the defaults.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn grainlock_begin(
    manager: Option<&grainlock_manager>,
    options: *const grainlock_txn_options,
    out: Option<&mut MaybeUninit<*mut grainlock_txn>>,
) -> grainlock_status {
    guard(|| {
        abi::create(out, || {
            // SAFETY: P1.
            let options = unsafe { abi::read(options) }?.options()?;
            Ok(grainlock_txn {
                idle: Some(given(manager, "manager")?.0.begin_with(options)),
                pending: None,
            })
        })
    })
}

/// Releases all the transaction's locks and frees its handle; null is allowed. It withdraws a
/// pending request.
#[unsafe(no_mangle)]
pub extern "C" fn grainlock_end(txn: Option<Box<grainlock_txn>>) {
    abi::free(txn);
}

/// Makes a canceller for a transaction.
#[unsafe(no_mangle)]
pub extern "C" fn grainlock_canceller_new(
    txn: Option<&grainlock_txn>,
    out: Option<&mut MaybeUninit<*mut grainlock_canceller>>,
) -> grainlock_status {
    guard(|| {
        abi::create(out, || {
            Ok(grainlock_canceller(given(txn, "txn")?.idle()?.canceller()))
        })
    })
}

/// Frees the handle; null is allowed.
#[unsafe(no_mangle)]
pub extern "C" fn grainlock_canceller_free(canceller: Option<Box<grainlock_canceller>>) {
    abi::free(canceller);
}

/// Fails the transaction's present wait with GRAINLOCK_CANCELLED. If it is not waiting, this has no
/// effect, then or later. `was_waiting` may be null.
#[unsafe(no_mangle)]
pub extern "C" fn grainlock_cancel(
    canceller: Option<&grainlock_canceller>,
    was_waiting: Option<&mut MaybeUninit<bool>>,
) -> grainlock_status {
    guard(|| {
        let cancelled = given(canceller, "canceller")?.0.cancel();
        was_waiting.map(|out| out.write(cancelled));
        Ok(())
    })
}

/// Fails the transaction's present wait, and every later one, with GRAINLOCK_CANCELLED. Requests that
/// need no wait are still granted. It does nothing to a transaction that has ended.
#[unsafe(no_mangle)]
pub extern "C" fn grainlock_cancel_all(
    canceller: Option<&grainlock_canceller>,
) -> grainlock_status {
    guard(|| given(canceller, "canceller").map(|canceller| canceller.0.cancel_all()))
}

/// Fails the present wait of the transaction with this id with GRAINLOCK_DEADLOCK, as the victim of
/// a deadlock that the application found. `was_waiting` may be null.
#[unsafe(no_mangle)]
pub extern "C" fn grainlock_abort_waiter(
    manager: Option<&grainlock_manager>,
    id: u64,
    was_waiting: Option<&mut MaybeUninit<bool>>,
) -> grainlock_status {
    guard(|| {
        let aborted = given(manager, "manager")?.0.abort_waiter(id);
        was_waiting.map(|out| out.write(aborted));
        Ok(())
    })
}
