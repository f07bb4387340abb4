//! Berkeley DB's lock subsystem, through the shim in `berkeley.c`.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::ptr;

use anyhow::{Result, bail};
use grainlock_shapes::{self as shapes, Manager};

use super::{Body, Capacity, Session, System};
use crate::bench::keys::{Access, Key, Row};

unsafe extern "C" {
    fn shim_open(env: *mut *mut c_void, partitions: u32, lockers: u32, locks: u32) -> c_int;
    fn shim_close(env: *mut c_void) -> c_int;
    fn shim_locker(env: *mut c_void, locker: *mut u32) -> c_int;
    fn shim_free_locker(env: *mut c_void, locker: u32) -> c_int;
    fn shim_lock(env: *mut c_void, locker: u32, key: *const u8, size: u32, access: u8) -> c_int;
    fn shim_release_all(env: *mut c_void, locker: u32) -> c_int;
    fn db_strerror(error: c_int) -> *const c_char;
}

/// Enough that none of 256 partitions has to take free locks from another.
const MIN_LOCKS: usize = 8192;

/// An environment, open from `open` until it is dropped.
pub struct Berkeley(*mut c_void);

// SAFETY: the environment is opened with `DB_THREAD`, which makes its handle free-threaded.
unsafe impl Sync for Berkeley {}

impl Berkeley {
    pub fn open(partitions: u32, capacity: Capacity) -> Result<Self> {
        let lockers = capacity.threads.try_into()?;
        let locks = capacity.locks().max(MIN_LOCKS).try_into()?;
        let mut env = ptr::null_mut();
        // SAFETY: `env` is a valid place for the handle.
        check(unsafe { shim_open(&mut env, partitions, lockers, locks) })?;
        Ok(Self(env))
    }
}

impl Drop for Berkeley {
    fn drop(&mut self) {
        // SAFETY: the environment is open, and the lockers, which borrow it, are gone.
        unsafe { shim_close(self.0) };
    }
}

impl<K: Key> System<K> for Berkeley {
    fn session(&self, _: usize) -> Result<Box<dyn Session<K> + '_>> {
        let mut id = 0;
        // SAFETY: the environment is open, and `id` is a valid place for the locker.
        check(unsafe { shim_locker(self.0, &mut id) })?;
        Ok(Box::new(Locker { env: self, id }))
    }
}

struct Locker<'a> {
    env: &'a Berkeley,
    id: u32,
}

impl<K: Key> Session<K> for Locker<'_> {
    fn transact(&mut self, _: usize, rows: &[Row<K>], body: Body<'_>) -> Result<()> {
        let locked = rows.iter().try_for_each(|row| {
            let bytes = row.key.bytes();
            let key = bytes.as_ref();
            let size = key.len() as u32;
            // SAFETY: environment and locker are live, `key` has `size` bytes, which the call only
            // reads, and the shim knows every `Access`.
            check(unsafe { shim_lock(self.env.0, self.id, key.as_ptr(), size, row.access as u8) })
        });
        if locked.is_ok() {
            body.run();
        }
        // SAFETY: environment and locker are live.
        check(unsafe { shim_release_all(self.env.0, self.id) })?;
        locked
    }
}

impl Drop for Locker<'_> {
    fn drop(&mut self) {
        // SAFETY: environment and locker are live, and the locker is not used again.
        unsafe { shim_free_locker(self.env.0, self.id) };
    }
}

/// Its lockers are freed with the environment.
impl<K: shapes::Key> Manager<K> for Berkeley {
    type Locker = u32;

    fn locker(&self, _: usize) -> u32 {
        let mut id = 0;
        // SAFETY: the environment is open, and `id` is a valid place for the locker.
        check(unsafe { shim_locker(self.0, &mut id) }).expect("memory for a locker");
        id
    }

    #[inline(always)]
    fn lock(&self, id: &mut u32, row: &shapes::Row<K>, access: shapes::Access) -> Result<()> {
        let key = row.number().to_ne_bytes();
        let access = match access {
            shapes::Access::Read => Access::Read,
            shapes::Access::Write | shapes::Access::Upgrade => Access::Write,
        };
        // SAFETY: as in `transact`.
        check(unsafe { shim_lock(self.0, *id, key.as_ptr(), 8, access as u8) })
    }

    #[inline(always)]
    fn end(&self, id: &mut u32) -> Result<()> {
        // SAFETY: environment and locker are live.
        check(unsafe { shim_release_all(self.0, *id) })
    }
}

fn check(code: c_int) -> Result<()> {
    if code != 0 {
        // SAFETY: `db_strerror` returns a static C string for any code.
        let message = unsafe { CStr::from_ptr(db_strerror(code)) };
        bail!("Berkeley DB: {}", message.to_string_lossy());
    }
    Ok(())
}
