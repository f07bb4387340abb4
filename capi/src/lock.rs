//! Taking locks.

use std::mem::MaybeUninit;
use std::time::Duration;

use grainlock::{AsKey, Child, Mode, Request, Resource, Wait};

use crate::abi;
use crate::key::{GRAINLOCK_KEY_BYTES, GRAINLOCK_KEY_U64, Name, grainlock_key, with_target};
use crate::manager::grainlock_resource;
use crate::mode::{self, grainlock_mode};
use crate::status::{Failure, Outcome, given, grainlock_status, guard, report};
use crate::transaction::grainlock_txn;

/// How long a request may wait: a positive number of microseconds, or a GRAINLOCK_WAIT_ constant.
pub type grainlock_wait = i64;

/// Fail with GRAINLOCK_BUSY instead of waiting.
pub const GRAINLOCK_WAIT_NEVER: grainlock_wait = 0;
/// Wait until granted, cancelled or chosen as a victim.
pub const GRAINLOCK_WAIT_FOREVER: grainlock_wait = -1;
/// Wait for the transaction's timeout, or else the manager's, or else for ever.
pub const GRAINLOCK_WAIT_DEFAULT: grainlock_wait = -2;

/// A flag: hold the lock only until grainlock_release_short().
pub const GRAINLOCK_FLAG_SHORT: u32 = 1;

/// One lock of a batch.
#[repr(C)]
pub struct grainlock_request {
    /// With `key`, what to lock.
    pub resource: *const grainlock_resource,
    /// With `resource`, what to lock.
    pub key: grainlock_key,
    /// The mode.
    pub mode: grainlock_mode,
    /// Must be zero.
    pub reserved: u32,
}

#[inline(always)]
pub(crate) fn decode_wait(wait: grainlock_wait) -> Outcome<Wait> {
    match wait {
        GRAINLOCK_WAIT_DEFAULT => Ok(Wait::Default),
        GRAINLOCK_WAIT_FOREVER => Ok(Wait::Forever),
        GRAINLOCK_WAIT_NEVER => Ok(Wait::Never),
        1.. => Ok(Wait::For(Duration::from_micros(wait.unsigned_abs()))),
        _ => Err(Failure::Invalid("a wait is negative")),
    }
}

#[inline(always)]
pub(crate) fn decode_request(
    mode: grainlock_mode,
    wait: grainlock_wait,
    flags: u32,
) -> Outcome<Request> {
    let long = Request::new(mode::decode(mode)?).wait(decode_wait(wait)?);
    match flags {
        0 => Ok(long),
        GRAINLOCK_FLAG_SHORT => Ok(long.short()),
        _ => Err(Failure::Invalid("unknown flag")),
    }
}

/// Takes a row's lock by the same inlined code as a Rust caller with that type of key. Everything
/// else, and every bad argument, goes to [`grainlock_lock_with`].
///
/// Each wait has guards of its own, since the compiler inlines one this large only into its sole caller.
///
/// # Safety
/// P1.
#[inline(always)]
unsafe fn lock<const WAIT: grainlock_wait>(
    txn: Option<&mut grainlock_txn>,
    resource: Option<&grainlock_resource>,
    key: grainlock_key,
    mode: grainlock_mode,
) -> grainlock_status {
    match (txn, resource, mode::lookup(mode)) {
        (Some(txn), Some(parent), Some(mode)) if key.kind == GRAINLOCK_KEY_U64 => {
            guard(move || lock_row(txn, parent, key.value, mode, WAIT))
        }
        (Some(txn), Some(parent), Some(mode)) if key.kind == GRAINLOCK_KEY_BYTES => {
            // SAFETY: the caller's contract.
            match unsafe { key.bytes() } {
                Ok(bytes) => guard(move || lock_row(txn, parent, bytes, mode, WAIT)),
                Err(failure) => report(failure),
            }
        }
        // SAFETY: the caller's contract.
        (txn, ..) => unsafe { grainlock_lock_with(txn, resource, key, mode, WAIT, 0) },
    }
}

#[inline(always)]
fn lock_row(
    txn: &mut grainlock_txn,
    parent: &grainlock_resource,
    key: impl AsKey,
    mode: Mode,
    wait: grainlock_wait,
) -> Outcome {
    let request = Request::new(mode).wait(decode_wait(wait)?);
    Ok(txn.idle_mut()?.lock_with(parent.0.key(key), request)?)
}

/// Locks a resource, after taking intention locks on its ancestors, and waits as
/// GRAINLOCK_WAIT_DEFAULT says. Locking what is already held strengthens the lock.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn grainlock_lock(
    txn: Option<&mut grainlock_txn>,
    resource: Option<&grainlock_resource>,
    key: grainlock_key,
    mode: grainlock_mode,
) -> grainlock_status {
    // SAFETY: P1.
    unsafe { lock::<GRAINLOCK_WAIT_DEFAULT>(txn, resource, key, mode) }
}

/// As grainlock_lock(), but fails with GRAINLOCK_BUSY instead of waiting.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn grainlock_try_lock(
    txn: Option<&mut grainlock_txn>,
    resource: Option<&grainlock_resource>,
    key: grainlock_key,
    mode: grainlock_mode,
) -> grainlock_status {
    // SAFETY: P1.
    unsafe { lock::<GRAINLOCK_WAIT_NEVER>(txn, resource, key, mode) }
}

/// As grainlock_lock(), with its own wait, and with `flags` zero or GRAINLOCK_FLAG_SHORT.
#[unsafe(no_mangle)]
#[inline(never)]
pub unsafe extern "C" fn grainlock_lock_with(
    txn: Option<&mut grainlock_txn>,
    resource: Option<&grainlock_resource>,
    key: grainlock_key,
    mode: grainlock_mode,
    wait: grainlock_wait,
    flags: u32,
) -> grainlock_status {
    guard(|| {
        let txn = given(txn, "txn")?.idle_mut()?;
        let request = decode_request(mode, wait, flags)?;
        // SAFETY: P1.
        let name = unsafe { key.name() }?;
        Ok(with_target!(resource, name, |target| txn.lock_with(target, request))?)
    })
}

/// A checked batch. The manager takes one type of target for a whole batch, so rows get handles
/// only if they are mixed with resources named by `grainlock_self()`.
enum Batch<'a> {
    Children(Vec<(Child<'a, Name<'a>>, Mode)>),
    Mixed(Vec<(Resource, Mode)>),
}

impl<'a> Batch<'a> {
    /// # Safety
    /// P1 and P2, for the array and what its requests point to, as long as the batch is used.
    unsafe fn new(requests: *const grainlock_request, count: usize) -> Outcome<Batch<'a>> {
        let check = |request: &grainlock_request| {
            if request.reserved != 0 {
                return Err(Failure::Invalid("a request's reserved field is not zero"));
            }
            // SAFETY: the caller's contract.
            let (resource, name) = unsafe { (request.resource.as_ref(), request.key.name()?) };
            Ok((
                &given(resource, "a request's resource")?.0,
                name,
                mode::decode(request.mode)?,
            ))
        };
        // SAFETY: the caller's contract.
        let requests = unsafe { abi::array(requests, count, "requests") }?;
        let mut children = Vec::with_capacity(count);
        for request in requests {
            let (parent, Some(name), mode) = check(request)? else {
                let handles = requests.iter().map(|request| {
                    let (resource, name, mode) = check(request)?;
                    Ok((
                        name.map_or_else(|| resource.clone(), |name| resource.child(name)),
                        mode,
                    ))
                });
                return Ok(Batch::Mixed(handles.collect::<Outcome<_>>()?));
            };
            children.push((parent.key(name), mode));
        }
        Ok(Batch::Children(children))
    }
}

/// Takes all the locks or none, in the order of their paths. `wait` is for the whole batch.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn grainlock_lock_all(
    txn: Option<&mut grainlock_txn>,
    requests: *const grainlock_request,
    count: usize,
    wait: grainlock_wait,
) -> grainlock_status {
    guard(|| {
        let txn = given(txn, "txn")?.idle_mut()?;
        let wait = decode_wait(wait)?;
        // SAFETY: P1 and P2.
        Ok(match unsafe { Batch::new(requests, count) }? {
            Batch::Children(locks) => txn.lock_all(locks, wait),
            Batch::Mixed(locks) => txn.lock_all(locks, wait),
        }?)
    })
}

/// Takes, in the order given, up to `limit` of the locks that need no wait: SQL's SKIP LOCKED.
/// Their indices go to `taken`, which has room for `limit`, and their number to `taken_count`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn grainlock_lock_available(
    txn: Option<&mut grainlock_txn>,
    requests: *const grainlock_request,
    count: usize,
    taken: *mut usize,
    limit: usize,
    taken_count: Option<&mut MaybeUninit<usize>>,
) -> grainlock_status {
    guard(|| {
        let taken_count = given(taken_count, "taken_count")?.write(0);
        let txn = given(txn, "txn")?.idle_mut()?;
        given((limit == 0 || !taken.is_null()).then_some(()), "taken")?;
        // SAFETY: P1 and P2.
        let indices = match unsafe { Batch::new(requests, count) }? {
            Batch::Children(locks) => txn.lock_available(locks, limit),
            Batch::Mixed(locks) => txn.lock_available(locks, limit),
        }?;
        // SAFETY: P1.
        unsafe { abi::fill(taken, limit, &indices) };
        *taken_count = indices.len();
        Ok(())
    })
}
