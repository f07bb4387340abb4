//! Error codes, their messages, and the barrier that stops panics.

use std::any::Any;
use std::cell::Cell;
use std::ffi::c_char;
use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};

use grainlock::Error;

/// GRAINLOCK_OK, or why a call failed. Later versions may add codes.
pub type grainlock_status = i32;

/// The call succeeded.
pub const GRAINLOCK_OK: grainlock_status = 0;
/// The call could not succeed without waiting.
pub const GRAINLOCK_BUSY: grainlock_status = 1;
/// The transaction must give way. It keeps its other locks: undo its writes, end it, retry.
pub const GRAINLOCK_DEADLOCK: grainlock_status = 2;
/// The wait lasted longer than allowed.
pub const GRAINLOCK_TIMEOUT: grainlock_status = 3;
/// Another thread cancelled the wait.
pub const GRAINLOCK_CANCELLED: grainlock_status = 4;
/// The lock budget is used up.
pub const GRAINLOCK_EXHAUSTED: grainlock_status = 5;
/// A split or merge changed the range that the request waited for. Look the key up again.
pub const GRAINLOCK_GAP_CHANGED: grainlock_status = 6;
/// A coarse lock cannot be weakened, because the locks below it passed the note limit.
pub const GRAINLOCK_NOTES_DROPPED: grainlock_status = 7;
/// An argument or setting is wrong in itself: a null pointer, an unknown constant, a long key.
pub const GRAINLOCK_INVALID: grainlock_status = 8;
/// The call does not fit its handles: a lock that is not held, another manager's resource.
pub const GRAINLOCK_MISUSE: grainlock_status = 9;
/// A fault in the library, such as a caught panic. End the transaction.
pub const GRAINLOCK_INTERNAL: grainlock_status = 10;
/// As many requests as `queue_limit` allows were waiting already.
pub const GRAINLOCK_QUEUE_FULL: grainlock_status = 11;
/// The request is in its queue, and its callback will say when to call grainlock_poll().
pub const GRAINLOCK_PENDING: grainlock_status = 12;

/// Why a call failed. It becomes text only if the caller asks.
#[derive(Debug)]
pub(crate) enum Failure {
    Manager(Error),
    Null(&'static str),
    Invalid(&'static str),
    Misuse(&'static str),
    Pending,
    Panic(String),
}

pub(crate) type Outcome<T = ()> = Result<T, Failure>;

impl From<Error> for Failure {
    #[inline]
    fn from(error: Error) -> Failure {
        Failure::Manager(error)
    }
}

impl Failure {
    fn status(&self) -> grainlock_status {
        use grainlock::Misuse::{Invalid, KeyTooLong, TooDeep};
        match self {
            Failure::Null(_) | Failure::Invalid(_) => GRAINLOCK_INVALID,
            Failure::Misuse(_) => GRAINLOCK_MISUSE,
            Failure::Pending => GRAINLOCK_PENDING,
            Failure::Panic(_) => GRAINLOCK_INTERNAL,
            Failure::Manager(error) => match error {
                Error::Busy => GRAINLOCK_BUSY,
                Error::Deadlock { .. } => GRAINLOCK_DEADLOCK,
                Error::Timeout { .. } => GRAINLOCK_TIMEOUT,
                Error::QueueFull { .. } => GRAINLOCK_QUEUE_FULL,
                Error::Cancelled { .. } => GRAINLOCK_CANCELLED,
                Error::Exhausted { .. } => GRAINLOCK_EXHAUSTED,
                Error::GapChanged { .. } => GRAINLOCK_GAP_CHANGED,
                Error::NotesDropped { .. } => GRAINLOCK_NOTES_DROPPED,
                Error::Misuse {
                    cause: Invalid(_) | KeyTooLong | TooDeep,
                    ..
                } => GRAINLOCK_INVALID,
                Error::Misuse { .. } => GRAINLOCK_MISUSE,
                _ => GRAINLOCK_INTERNAL,
            },
        }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Failure::Manager(error) => error.fmt(f),
            Failure::Null(argument) => write!(f, "{argument} is null"),
            Failure::Invalid(reason) | Failure::Misuse(reason) => f.write_str(reason),
            Failure::Pending => f.write_str("the request is pending"),
            Failure::Panic(message) => write!(f, "panic in grainlock: {message}"),
        }
    }
}

thread_local! {
    static LAST: Cell<Option<Failure>> = const { Cell::new(None) };
}

/// Runs the body of an exported function. Success costs nothing here.
#[inline(always)]
pub(crate) fn guard(body: impl FnOnce() -> Outcome) -> grainlock_status {
    catch_unwind(AssertUnwindSafe(|| {
        body().map_or_else(report, |()| GRAINLOCK_OK)
    }))
    .unwrap_or_else(report_panic)
}

/// Records a failure for `grainlock_last_error`, and returns its code.
#[cold]
pub(crate) fn report(failure: Failure) -> grainlock_status {
    let status = failure.status();
    // A thread that is exiting has nowhere to keep the details, and gets only the code.
    let _ = LAST.try_with(|last| last.set(Some(failure)));
    status
}

#[cold]
fn report_panic(payload: Box<dyn Any + Send>) -> grainlock_status {
    let owned = payload.downcast_ref::<String>().map(String::as_str);
    let message = owned.or(payload.downcast_ref::<&str>().copied());
    report(Failure::Panic(message.unwrap_or("no message").into()))
}

/// Refuses a null argument.
#[inline(always)]
pub(crate) fn given<T>(pointer: Option<T>, argument: &'static str) -> Outcome<T> {
    match pointer {
        Some(value) => Ok(value),
        None => Err(Failure::Null(argument)),
    }
}

/// A static description of a status.
#[unsafe(no_mangle)]
pub extern "C" fn grainlock_strerror(status: grainlock_status) -> *const c_char {
    let text = match status {
        GRAINLOCK_OK => c"success",
        GRAINLOCK_BUSY => c"the resource is busy",
        GRAINLOCK_DEADLOCK => c"the transaction must give way",
        GRAINLOCK_TIMEOUT => c"the wait timed out",
        GRAINLOCK_CANCELLED => c"the wait was cancelled",
        GRAINLOCK_EXHAUSTED => c"the lock budget is used up",
        GRAINLOCK_GAP_CHANGED => c"the range changed during the wait",
        GRAINLOCK_NOTES_DROPPED => c"the locks below passed the note limit",
        GRAINLOCK_INVALID => c"invalid argument",
        GRAINLOCK_MISUSE => c"the call does not fit its handles",
        GRAINLOCK_INTERNAL => c"internal fault",
        GRAINLOCK_QUEUE_FULL => c"the queue is full",
        GRAINLOCK_PENDING => c"the request is pending",
        _ => c"unknown status",
    };
    text.as_ptr()
}

/// Describes this thread's latest failure, with the resource's path and any deadlock's cycle.
/// Every status but GRAINLOCK_OK counts as a failure, even GRAINLOCK_PENDING.
///
/// Like snprintf, it writes at most `capacity` bytes with a terminator, and returns the length of
/// the whole text, which is 0 if nothing has failed. `buffer` may be null, to learn the length.
/// A thread that is exiting may keep no details, and then gets 0 too.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn grainlock_last_error(buffer: *mut c_char, capacity: usize) -> usize {
    // SAFETY: P1.
    unsafe {
        copy_text(
            &about_last(|failure| Some(failure.to_string())),
            buffer,
            capacity,
        )
    }
}

/// The path at which this thread's latest failure waited or would have, if that was
/// GRAINLOCK_TIMEOUT or GRAINLOCK_QUEUE_FULL. It may be an ancestor of what was asked for.
/// The text is for people: it shows 256 bytes of a key, and writes unprintable ones as `\xNN`.
///
/// It writes and returns as grainlock_last_error() does, and 0 after any other failure.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn grainlock_last_awaited(buffer: *mut c_char, capacity: usize) -> usize {
    let awaited = about_last(|failure| match failure {
        Failure::Manager(Error::Timeout { awaited, .. } | Error::QueueFull { awaited, .. }) => {
            Some(awaited.to_string())
        }
        _ => None,
    });
    // SAFETY: P1.
    unsafe { copy_text(&awaited, buffer, capacity) }
}

/// The transactions that held that resource, if this thread's latest failure was GRAINLOCK_TIMEOUT.
/// It returns their number, and `ids`, which may be null, gets the first `capacity` of them.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn grainlock_last_holders(ids: *mut u64, capacity: usize) -> usize {
    let holders = about_last(|failure| match failure {
        Failure::Manager(Error::Timeout { holders, .. }) => Some(holders.clone()),
        _ => None,
    });
    if !ids.is_null() {
        // SAFETY: P1.
        unsafe { crate::abi::fill(ids, capacity, &holders) };
    }
    holders.len()
}

/// What `read` makes of this thread's latest failure, or else nothing.
fn about_last<T: Default>(read: fn(&Failure) -> Option<T>) -> T {
    let look = |last: &Cell<Option<Failure>>| {
        let failure = last.take()?;
        let found = read(&failure);
        last.set(Some(failure));
        found
    };
    let found = catch_unwind(|| LAST.try_with(look).ok()?);
    found.unwrap_or(None).unwrap_or_default()
}

/// # Safety
/// P1.
unsafe fn copy_text(text: &str, buffer: *mut c_char, capacity: usize) -> usize {
    if !buffer.is_null() && capacity > 0 {
        let length = text.len().min(capacity - 1);
        // SAFETY: `length + 1 <= capacity` bytes of the buffer are written (P1).
        unsafe {
            buffer
                .cast::<u8>()
                .copy_from_nonoverlapping(text.as_ptr(), length);
            buffer.add(length).write(0);
        }
    }
    text.len()
}

#[cfg(test)]
mod tests {
    use std::ffi::CStr;

    use super::*;

    #[test]
    fn a_panic_becomes_a_code_and_a_message() {
        assert_eq!(guard(|| panic!("slot {}", 7)), GRAINLOCK_INTERNAL);
        let mut buffer = [1 as c_char; 64];
        // SAFETY: the buffer has that capacity, and is terminated by the call.
        let text = unsafe {
            grainlock_last_error(buffer.as_mut_ptr(), buffer.len());
            CStr::from_ptr(buffer.as_ptr())
        };
        assert_eq!(text, c"panic in grainlock: slot 7");
    }
}
