//! The protocols for one key, which are the same under every `Protocol`.

use super::data::{Store, TableError, next_key};
use super::isolation::{Isolation, RECORD, Rule};
use super::layout::{Name, Partition};
use super::locker::{Locker, Step, Stop};
use super::table::Table;
use crate::board::{Extent, Inserting};
use crate::config::Request;
use crate::mode::{Gap, Mode};
use crate::resource::{Lockable, Resource};

/// Waits until nobody else holds a gap.
const PASSAGE: Request = Request::new(Mode::N.with_gap(Gap::X)).short();

/// A caller's write, which a protocol runs once it has all its locks, and so at most once.
pub(super) struct Write<F>(Option<F>);

impl<F> Write<F> {
    pub(super) fn new(write: F) -> Write<F> {
        Write(Some(write))
    }

    fn run<E>(&mut self, call: impl FnOnce(F) -> Result<(), E>) -> Result<(), Stop<E>> {
        let write = self.0.take().expect("a protocol ends with its write");
        Ok(call(write).map_err(TableError::Store)?)
    }
}

impl<S: Store> Table<S> {
    fn value(&self, key: &[u8]) -> Step<Option<S::Value>, S> {
        Ok(self.store.get(key).map_err(TableError::Store)?)
    }

    #[inline]
    pub(super) fn try_get(
        &self,
        locker: &mut Locker<'_>,
        rule: Rule,
        key: &[u8],
    ) -> Step<Option<S::Value>, S> {
        if rule.needed != Mode::N {
            let request = Request::new(rule.needed.node());
            let is_short = !rule.keeps_records();
            let request = if is_short { request.short() } else { request };
            let partition = self.layout.lock_key(locker, key, request)?;
            if rule.writes() {
                locker.write_in(&partition, Extent::of(key), is_short);
            }
        }
        self.value(key)
    }

    #[inline]
    pub(super) fn try_update(
        &self,
        locker: &mut Locker<'_>,
        isolation: Isolation,
        key: &[u8],
        write: &mut Write<impl FnOnce(&S, &S::Value) -> Result<(), S::Error>>,
    ) -> Step<Option<S::Value>, S> {
        let old = self.try_get(locker, isolation.rule(RECORD), key)?;
        if let Some(old) = &old {
            write.run(|write| write(&self.store, old))?;
        }
        Ok(old)
    }

    pub(super) fn try_delete(
        &self,
        locker: &mut Locker<'_>,
        isolation: Isolation,
        key: &[u8],
        write: &mut Write<impl FnOnce(&S) -> Result<(), S::Error>>,
    ) -> Step<Option<S::Value>, S> {
        let request = isolation.writing(Mode::X);
        let partition = self.layout.lock_key(locker, key, request)?;
        locker.write_in(&partition, Extent::of(key), request.short);
        let Some(old) = self.value(key)? else {
            return Ok(None);
        };
        let gap = match locker.txn.stakes().is_guard(&partition.board) {
            true => locker.txn.effective(partition.resource.key(key)).gap(),
            false => Gap::N,
        };
        // An ancestor's lock may only imply the gap's (R4).
        if gap != Gap::N {
            locker.lock(&partition, Name::Key(key), Mode::N.with_gap(gap).into())?;
        }
        if gap != Gap::N || !request.short {
            let owner = locker.txn.cache_number();
            (locker.txn.stakes()).delete(&partition.board, key, owner, gap != Gap::N);
        }
        write.run(|write| write(&self.store))?;
        Ok(Some(old))
    }

    /// Writes a key that is new. One that exists is written only with `overwrite`, and is otherwise
    /// pinned. Returns the old value.
    pub(super) fn try_put(
        &self,
        locker: &mut Locker<'_>,
        isolation: Isolation,
        (key, overwrite): (&[u8], bool),
        write: &mut Write<impl FnOnce(&S, Option<&S::Value>) -> Result<(), S::Error>>,
    ) -> Step<Option<S::Value>, S> {
        let short = |mode| Request::new(mode).short();
        let existing = if overwrite { RECORD } else { Mode::IS };
        let (partition, old) = match self.layout.lock_key(locker, key, short(Mode::X)) {
            Ok(partition) => (partition, self.value(key)?),
            // A key that exists needs less, and so need not wait for its readers.
            Err(Stop::Wait(need)) if self.value(key)?.is_some() => {
                let partition = self.layout.lock_key(locker, key, short(existing))?;
                (partition, Some(self.value(key)?.ok_or(Stop::Wait(need))?))
            }
            Err(Stop::Wait(mut need)) => {
                // Inserters of one key could hand it and its gap round among themselves.
                need.keeps_shorts |= locker.waits >= 2;
                return Err(Stop::Wait(need));
            }
            Err(failure) => return Err(failure),
        };
        let mut mark = old.is_none().then(|| partition.board.insert(key));
        let shared_gap = match &mark {
            Some(mark) if mark.may_meet_guard() => self.pass_gap(locker, &partition, key, mark)?,
            _ => None,
        };
        let mut request = isolation.writing(if old.is_some() { existing } else { Mode::X });
        if let Some(next) = shared_gap.filter(|_| !request.short) {
            // What is left of its lock there covers the new key's gap too. That may need a wait, so
            // it is one request with the key, and a failure leaves neither.
            _ = locker.txn.unlock_short(&next);
            request.mode = request.mode.with_gap(locker.txn.effective(&next).gap());
        }
        locker.lock(&partition, Name::Key(key), request)?;
        if old.is_some() && !overwrite {
            return Ok(old);
        }
        if !request.short {
            // Others may be waiting for the gap, and the write may be slow.
            locker.release();
        }
        if let Some(mark) = &mut mark {
            mark.may_write = true;
        }
        locker.write_in(&partition, Extent::of(key), request.short);
        write.run(|write| write(&self.store, old.as_ref()))?;
        Ok(old)
    }

    /// Makes sure that nobody else holds the gap of a marked key (R3). Returns what names that gap,
    /// if the transaction may hold it itself.
    fn pass_gap(
        &self,
        locker: &mut Locker<'_>,
        partition: &Partition,
        key: &[u8],
        mark: &Inserting<'_>,
    ) -> Step<Option<Resource>, S> {
        loop {
            let shifts = mark.shifts();
            // In this order: a ghost is made before its key leaves the store.
            let stored = next_key(&self.store, key, partition.end.as_deref())?;
            let ghost = mark.next_fence();
            let next = [stored.as_ref().map(AsRef::as_ref), ghost.as_deref()];
            let next = Name::of(next.into_iter().flatten().min());
            // A look, unlike a lock, cannot make another inserter wait.
            let is_held = match next {
                Name::Key(key) => may_be_held(locker, partition.resource.key(key)),
                _ => may_be_held(locker, partition.sentinel()),
            };
            if is_held {
                locker.lock(partition, next, PASSAGE)?;
            }
            if mark.shifts() == shifts {
                return Ok(is_held.then(|| partition.handle(next)));
            }
        }
    }
}

fn may_be_held(locker: &mut Locker<'_>, gap: impl Lockable) -> bool {
    locker.txn.effective(&gap).gap() != Gap::N || !locker.txn.shows_free(&gap, PASSAGE.mode)
}
