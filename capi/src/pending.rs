//! Requests that do not block, for event loops.
//!
//! **Invariant: once a request is over, its callback is not running on another thread and never runs
//! again,** so the caller may free the context.

use std::cell::RefCell;
use std::ffi::c_void;
use std::pin::Pin;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Context, Poll, Wake, Waker};

use grainlock::{Canceller, Error, Transaction, Wait};

use crate::key::{grainlock_key, with_target};
use crate::lock::{GRAINLOCK_WAIT_NEVER, decode_request, grainlock_wait};
use crate::manager::grainlock_resource;
use crate::mode::grainlock_mode;
use crate::status::{Failure, Outcome, given, grainlock_status, guard};
use crate::transaction::grainlock_txn;

/// Says that a pending request should be polled. It may run on any thread, within any call of this
/// library, even the one that made the request. It should only tell the transaction's thread, and
/// must not call this library, or take a mutex that any thread holds while it calls the library:
/// the call that ends a request waits for a callback that is running.
pub type grainlock_callback = Option<unsafe extern "C" fn(context: *mut c_void)>;

struct Bell {
    callback: unsafe extern "C" fn(*mut c_void),
    context: usize,
    /// Relaxed throughout: `ringing` orders it.
    is_armed: AtomicBool,
    ringing: Mutex<()>,
}

thread_local! {
    /// The bells whose callbacks this thread is in.
    static INSIDE: RefCell<Vec<*const Bell>> = const { RefCell::new(Vec::new()) };
}

impl Bell {
    /// Runs `work` while no other thread is in the callback.
    fn alone(&self, work: impl FnOnce()) {
        let enter = |inside: &RefCell<Vec<_>>| {
            let was_inside = inside.borrow().contains(&(self as *const Bell));
            inside.borrow_mut().push(self as *const Bell);
            was_inside
        };
        let was_inside = INSIDE.try_with(enter).unwrap_or(false);
        let _ringing =
            (!was_inside).then(|| self.ringing.lock().unwrap_or_else(PoisonError::into_inner));
        work();
        _ = INSIDE.try_with(|inside| inside.borrow_mut().pop());
    }

    fn disarm(&self) {
        self.alone(|| self.is_armed.store(false, Relaxed));
    }
}

impl Wake for Bell {
    fn wake(self: Arc<Bell>) {
        self.alone(|| {
            if self.is_armed.load(Relaxed) {
                // SAFETY: the caller vouches for the two while the request is pending.
                unsafe { (self.callback)(std::ptr::with_exposed_provenance_mut(self.context)) };
            }
        });
    }
}

/// It has the transaction until it is done.
type Request = Pin<Box<dyn Future<Output = (Transaction, grainlock::Result<()>)> + Send>>;

pub(crate) struct Pending {
    request: Request,
    canceller: Canceller,
    bell: Arc<Bell>,
}

impl Drop for Pending {
    fn drop(&mut self) {
        self.bell.disarm();
    }
}

impl grainlock_txn {
    fn pending(&mut self) -> Outcome<&mut Pending> {
        let none = Failure::Misuse("the transaction has no pending request");
        self.pending.as_deref_mut().ok_or(none)
    }

    fn poll(&mut self) -> Outcome {
        let pending = self.pending()?;
        let waker = Waker::from(Arc::clone(&pending.bell));
        let polled = pending
            .request
            .as_mut()
            .poll(&mut Context::from_waker(&waker));
        let Poll::Ready((txn, result)) = polled else {
            return Err(Failure::Pending);
        };
        (self.idle, self.pending) = (Some(txn), None);
        Ok(result?)
    }
}

/// As grainlock_lock_with(), but returns GRAINLOCK_PENDING where that would block.
///
/// The request then keeps its place in the queue, and `callback(context)` is called when it should be
/// polled. Until it is over the transaction takes only grainlock_poll(), grainlock_withdraw() and
/// grainlock_end(); other calls give GRAINLOCK_MISUSE. Afterwards `context` is never used again.
#[unsafe(no_mangle)]
#[allow(clippy::too_many_arguments)]
pub unsafe extern "C" fn grainlock_lock_async(
    txn: Option<&mut grainlock_txn>,
    resource: Option<&grainlock_resource>,
    key: grainlock_key,
    mode: grainlock_mode,
    wait: grainlock_wait,
    flags: u32,
    callback: grainlock_callback,
    context: *mut c_void,
) -> grainlock_status {
    guard(|| {
        let handle = given(txn, "txn")?;
        let callback = given(callback, "callback")?;
        let request = decode_request(mode, wait, flags)?;
        // SAFETY: P1.
        let name = unsafe { key.name() }?;
        let txn = handle.idle_mut()?;
        let at_once = request.wait(Wait::Never);
        match with_target!(resource, name, |target| txn.lock_with(target, at_once)) {
            Err(Error::Busy | Error::Exhausted { .. }) if wait != GRAINLOCK_WAIT_NEVER => {}
            result => return Ok(result?),
        }
        let parent = &given(resource, "resource")?.0;
        let target = name.map_or_else(|| parent.clone(), |name| parent.child(name));
        let mut txn = given(handle.idle.take(), "txn")?;
        handle.pending = Some(Box::new(Pending {
            canceller: txn.canceller(),
            request: Box::pin(async move {
                let result = txn.lock_async(target, request).await;
                (txn, result)
            }),
            bell: Arc::new(Bell {
                callback,
                context: context.expose_provenance(),
                is_armed: AtomicBool::new(true),
                ringing: Mutex::new(()),
            }),
        }));
        handle.poll()
    })
}

/// Goes on with the pending request, and returns its outcome, or GRAINLOCK_PENDING if it waits again.
/// It never waits for a lock, and may be called whether or not the callback has run.
#[unsafe(no_mangle)]
pub extern "C" fn grainlock_poll(txn: Option<&mut grainlock_txn>) -> grainlock_status {
    guard(|| given(txn, "txn")?.poll())
}

/// Ends the pending request now. It returns GRAINLOCK_CANCELLED, unless the request has come to
/// another outcome first: after GRAINLOCK_OK the lock is held.
#[unsafe(no_mangle)]
pub extern "C" fn grainlock_withdraw(txn: Option<&mut grainlock_txn>) -> grainlock_status {
    guard(|| {
        let txn = given(txn, "txn")?;
        let pending = txn.pending()?;
        pending.bell.disarm();
        // One that has been granted an ancestor must not go further down, where it could harm others.
        pending.canceller.clone().withdrawing(|| txn.poll())
    })
}
