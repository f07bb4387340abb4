//! The locks of RocksDB's pessimistic transactions, through the shim in `rocks.cc`.

use std::ffi::{CString, c_char, c_void};
use std::ptr;

use anyhow::{Result, ensure};
use grainlock_shapes::{self as shapes, Manager};
use tempfile::TempDir;

use super::{Body, Session, System};
use crate::bench::keys::{Access, Key, Row};

unsafe extern "C" {
    fn rocks_open(folder: *const c_char, stripes: usize) -> *mut c_void;
    fn rocks_close(db: *mut c_void);
    fn rocks_begin(db: *mut c_void, old: *mut c_void) -> *mut c_void;
    fn rocks_lock(txn: *mut c_void, key: *const u8, size: usize, exclusive: bool) -> bool;
    fn rocks_release(txn: *mut c_void) -> bool;
    fn rocks_free(txn: *mut c_void);
}

/// Its default of 16 makes threads meet.
const STRIPES: usize = 1024;

/// An empty database, open until it is dropped. Its lockers must be dropped first.
pub struct Rocks {
    db: *mut c_void,
    _folder: TempDir,
}

// SAFETY: a database may be used by many threads at once.
unsafe impl Sync for Rocks {}

impl Rocks {
    pub fn open() -> Result<Self> {
        let folder = tempfile::tempdir()?;
        let path = CString::new(folder.path().as_os_str().as_encoded_bytes())?;
        // SAFETY: the path is a C string.
        let db = unsafe { rocks_open(path.as_ptr(), STRIPES) };
        ensure!(!db.is_null(), "RocksDB cannot open {path:?}");
        Ok(Self {
            db,
            _folder: folder,
        })
    }

    #[inline(always)]
    fn take(&self, locker: &mut Locker, key: &[u8], exclusive: bool) -> Result<()> {
        // SAFETY: the database is open, the transaction is null or one of its own, and the key is only read.
        unsafe {
            if !std::mem::replace(&mut locker.is_running, true) {
                locker.txn = rocks_begin(self.db, locker.txn);
            }
            ensure!(
                rocks_lock(locker.txn, key.as_ptr(), key.len(), exclusive),
                "RocksDB refused a lock"
            );
        }
        Ok(())
    }
}

impl Drop for Rocks {
    fn drop(&mut self) {
        // SAFETY: it is open, and its lockers are gone.
        unsafe { rocks_close(self.db) };
    }
}

/// One transaction object, which is used again and again.
pub struct Locker {
    txn: *mut c_void,
    is_running: bool,
}

impl Locker {
    fn new() -> Self {
        Self {
            txn: ptr::null_mut(),
            is_running: false,
        }
    }

    #[inline(always)]
    fn release(&mut self) -> Result<()> {
        // SAFETY: a running locker has a transaction.
        let released = !std::mem::take(&mut self.is_running) || unsafe { rocks_release(self.txn) };
        ensure!(released, "RocksDB refused a rollback");
        Ok(())
    }
}

impl Drop for Locker {
    fn drop(&mut self) {
        // SAFETY: it is null or live, and its database is still open.
        unsafe { rocks_free(self.txn) };
    }
}

impl<K: Key> System<K> for Rocks {
    fn session(&self, _: usize) -> Result<Box<dyn Session<K> + '_>> {
        Ok(Box::new((self, Locker::new())))
    }
}

impl<K: Key> Session<K> for (&Rocks, Locker) {
    fn transact(&mut self, _: usize, rows: &[Row<K>], body: Body<'_>) -> Result<()> {
        let (rocks, locker) = self;
        // It has no intention modes; a read lock is shared in the same way.
        for row in rows {
            rocks.take(
                locker,
                row.key.bytes().as_ref(),
                row.access == Access::Write,
            )?;
        }
        body.run();
        locker.release()
    }
}

impl<K: shapes::Key> Manager<K> for Rocks {
    type Locker = Locker;

    fn locker(&self, _: usize) -> Locker {
        Locker::new()
    }

    #[inline(always)]
    fn lock(
        &self,
        locker: &mut Locker,
        row: &shapes::Row<K>,
        access: shapes::Access,
    ) -> Result<()> {
        self.take(
            locker,
            &row.number().to_ne_bytes(),
            access != shapes::Access::Read,
        )
    }

    #[inline(always)]
    fn end(&self, locker: &mut Locker) -> Result<()> {
        locker.release()
    }
}
