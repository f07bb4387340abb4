//! The locks of one call or scan, and its waits.
//!
//! **Invariant: a call that waits for a lock holds no short lock.** All that it has taken on a guess is short,
//! so nobody can be waiting for it on that account. The lock that it waits for is short too, and the
//! protocol makes that long if it is still the right one.
//!
//! The exceptions are calls that could otherwise trade one lock for another for ever: one that waits
//! for budget, and an insert that has already waited twice.

use std::sync::Arc;

use super::data::{Outcome, Store, TableError};
use super::layout::{Name, Partition};
use crate::board::{Board, Extent};
use crate::config::{Request, Wait};
use crate::error::{Error, Result};
use crate::mode::Mode;
use crate::resource::Resource;
use crate::transaction::Transaction;

/// A lock that could not be had at once.
pub(super) struct Need {
    resource: Resource,
    mode: Mode,
    pub is_for_budget: bool,
    /// Whether the short locks stay during the wait.
    pub keeps_shorts: bool,
}

/// Why a protocol did not come to its end.
pub(super) enum Stop<E> {
    Wait(Need),
    Fail(TableError<E>),
}

impl<E> From<TableError<E>> for Stop<E> {
    fn from(error: TableError<E>) -> Self {
        Stop::Fail(error)
    }
}

pub(super) type Step<T, S> = Result<T, Stop<<S as Store>::Error>>;

/// Dropping it releases the short locks, if it has taken any.
pub(super) struct Locker<'t> {
    pub txn: &'t mut Transaction,
    has_shorts: bool,
    pub waits: u8,
    /// A board below which it may write under short locks.
    unsettled: Option<(Arc<Board>, Extent)>,
}

impl<'t> Locker<'t> {
    #[inline]
    pub(super) fn new(txn: &'t mut Transaction) -> Locker<'t> {
        Locker {
            txn,
            has_shorts: false,
            waits: 0,
            unsettled: None,
        }
    }

    /// Takes a lock if that needs no wait.
    #[inline]
    pub(super) fn lock<E>(
        &mut self,
        partition: &Partition,
        name: Name<'_>,
        request: Request,
    ) -> Result<(), Stop<E>> {
        self.has_shorts |= request.short;
        let request = request.wait(Wait::Never);
        let parent = &partition.resource;
        let result = match name {
            Name::Key(key) => self.txn.lock_with(parent.key(key), request),
            Name::Sentinel => self.txn.lock_with(partition.sentinel(), request),
            Name::Partition => self.txn.lock_with(parent, request),
        };
        result.map_err(|error| match error {
            // A request that may wait can also wait for budget.
            Error::Busy | Error::Exhausted { .. } => Stop::Wait(Need {
                resource: partition.handle(name),
                mode: request.mode,
                is_for_budget: error != Error::Busy,
                keeps_shorts: error != Error::Busy,
            }),
            error => Stop::Fail(error.into()),
        })
    }

    /// Takes short locks on as many of the first keys as is quickly done, and returns how many.
    pub(super) fn lock_run(&mut self, partition: &Partition, keys: &[&[u8]], mode: Mode) -> usize {
        self.has_shorts = true;
        self.txn.lock_run(&partition.resource, keys, mode)
    }

    /// Notes that the store may change under the locks just taken, which are short or long.
    #[inline]
    pub(super) fn write_in(&mut self, partition: &Partition, extent: Extent, is_short: bool) {
        self.txn.stakes().write(&partition.board, extent);
        if is_short {
            let earlier = self
                .unsettled
                .replace((Arc::clone(&partition.board), extent));
            earlier.inspect(|(board, extent)| board.settle(*extent));
        }
    }

    #[inline]
    pub(super) fn release(&mut self) {
        if std::mem::take(&mut self.has_shorts) {
            self.unsettled
                .take()
                .inspect(|(board, extent)| board.settle(*extent));
            self.txn.release_short();
        }
    }

    fn request(&mut self, need: &Need) -> Request {
        self.waits = self.waits.saturating_add(1);
        if !need.keeps_shorts {
            self.release();
        }
        self.has_shorts = true;
        Request::new(need.mode).short()
    }

    /// Runs a protocol to its end, and blocks the thread where it stops.
    #[inline]
    pub(super) fn block<T, S: Store>(
        &mut self,
        mut protocol: impl FnMut(&mut Locker<'_>) -> Step<T, S>,
    ) -> Outcome<T, S> {
        loop {
            match protocol(self) {
                Ok(done) => return Ok(done),
                Err(Stop::Fail(error)) => return Err(error),
                Err(Stop::Wait(need)) => {
                    let request = self.request(&need);
                    self.txn.lock_with(need.resource, request)?;
                }
            }
        }
    }

    /// As `block`, but suspends the task.
    pub(super) async fn suspend<T, S: Store>(
        &mut self,
        mut protocol: impl FnMut(&mut Locker<'_>) -> Step<T, S>,
    ) -> Outcome<T, S> {
        loop {
            let need = match protocol(self) {
                Ok(done) => return Ok(done),
                Err(Stop::Fail(error)) => return Err(error),
                Err(Stop::Wait(need)) => need,
            };
            self.wait_for(need).await?;
        }
    }

    pub(super) async fn wait_for(&mut self, need: Need) -> Result<()> {
        let request = self.request(&need);
        self.txn.lock_async(need.resource, request).await
    }
}

impl Drop for Locker<'_> {
    #[inline]
    fn drop(&mut self) {
        self.release();
    }
}
