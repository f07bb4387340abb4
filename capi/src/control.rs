//! Giving locks up before the end, savepoints and escalation.

use std::mem::MaybeUninit;

use grainlock::Savepoint;

use crate::abi;
use crate::key::{grainlock_key, with_target};
use crate::lock::{decode_wait, grainlock_wait};
use crate::manager::grainlock_resource;
use crate::mode::{self, GRAINLOCK_N, grainlock_mode};
use crate::status::{given, grainlock_status, guard};
use crate::transaction::grainlock_txn;

/// A point in a transaction to which its locks can be rolled back.
pub struct grainlock_savepoint(Savepoint);

/// Releases one lock. The intention locks above it stay. GRAINLOCK_MISUSE if it is not held, or a
/// lock below needs it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn grainlock_unlock(
    txn: Option<&mut grainlock_txn>,
    resource: Option<&grainlock_resource>,
    key: grainlock_key,
) -> grainlock_status {
    // SAFETY: P1.
    unsafe { grainlock_downgrade(txn, resource, key, GRAINLOCK_N) }
}

/// Weakens one lock. GRAINLOCK_MISUSE if the held mode does not include `mode`, or a lock below
/// needs more.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn grainlock_downgrade(
    txn: Option<&mut grainlock_txn>,
    resource: Option<&grainlock_resource>,
    key: grainlock_key,
    mode: grainlock_mode,
) -> grainlock_status {
    guard(|| {
        let txn = given(txn, "txn")?.idle_mut()?;
        let mode = mode::decode(mode)?;
        // SAFETY: P1.
        let name = unsafe { key.name() }?;
        Ok(with_target!(resource, name, |target| txn.downgrade(target, mode))?)
    })
}

/// Releases the short part of one lock, and keeps the long part.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn grainlock_unlock_short(
    txn: Option<&mut grainlock_txn>,
    resource: Option<&grainlock_resource>,
    key: grainlock_key,
) -> grainlock_status {
    guard(|| {
        let txn = given(txn, "txn")?.idle_mut()?;
        // SAFETY: P1.
        let name = unsafe { key.name() }?;
        Ok(with_target!(resource, name, |target| txn.unlock_short(target))?)
    })
}

/// Releases every lock taken with GRAINLOCK_FLAG_SHORT, and its intention locks.
#[unsafe(no_mangle)]
pub extern "C" fn grainlock_release_short(txn: Option<&mut grainlock_txn>) -> grainlock_status {
    guard(|| {
        given(txn, "txn")?
            .idle_mut()
            .map(grainlock::Transaction::release_short)
    })
}

/// Marks the present set of locks. Free the handle with grainlock_savepoint_free().
#[unsafe(no_mangle)]
pub extern "C" fn grainlock_savepoint_new(
    txn: Option<&mut grainlock_txn>,
    out: Option<&mut MaybeUninit<*mut grainlock_savepoint>>,
) -> grainlock_status {
    guard(|| {
        abi::create(out, || {
            Ok(grainlock_savepoint(
                given(txn, "txn")?.idle_mut()?.savepoint(),
            ))
        })
    })
}

/// Undoes every lock, upgrade and explicit escalation since a savepoint. It never waits. The
/// savepoint stays valid and later ones do not: using those is GRAINLOCK_MISUSE.
#[unsafe(no_mangle)]
pub extern "C" fn grainlock_rollback(
    txn: Option<&mut grainlock_txn>,
    savepoint: Option<&grainlock_savepoint>,
) -> grainlock_status {
    guard(|| {
        Ok(given(txn, "txn")?
            .idle_mut()?
            .rollback(&given(savepoint, "savepoint")?.0)?)
    })
}

/// Makes the transaction forget a savepoint and those after it, and keep the locks. The handles
/// must still be freed.
#[unsafe(no_mangle)]
pub extern "C" fn grainlock_release_savepoint(
    txn: Option<&mut grainlock_txn>,
    savepoint: Option<&grainlock_savepoint>,
) -> grainlock_status {
    guard(|| {
        let savepoint = given(savepoint, "savepoint")?.0.clone();
        Ok(given(txn, "txn")?
            .idle_mut()?
            .release_savepoint(savepoint)?)
    })
}

/// Frees the handle; null is allowed. It changes nothing in the transaction.
#[unsafe(no_mangle)]
pub extern "C" fn grainlock_savepoint_free(savepoint: Option<Box<grainlock_savepoint>>) {
    abi::free(savepoint);
}

/// Replaces the transaction's locks below a resource by one lock on it: X if it holds IX or SIX
/// there, else S.
#[unsafe(no_mangle)]
pub extern "C" fn grainlock_escalate(
    txn: Option<&mut grainlock_txn>,
    resource: Option<&grainlock_resource>,
    wait: grainlock_wait,
) -> grainlock_status {
    guard(|| {
        let wait = decode_wait(wait)?;
        Ok(given(txn, "txn")?
            .idle_mut()?
            .escalate_with(&given(resource, "resource")?.0, wait)?)
    })
}

/// Undoes an escalation, explicit or by policy, and brings back the locks below it.
#[unsafe(no_mangle)]
pub extern "C" fn grainlock_deescalate(
    txn: Option<&mut grainlock_txn>,
    resource: Option<&grainlock_resource>,
) -> grainlock_status {
    guard(|| {
        Ok(given(txn, "txn")?
            .idle_mut()?
            .deescalate(&given(resource, "resource")?.0)?)
    })
}
