//! Keys and their gaps: who owns a gap, and ghosts that come and go.
//!
//! The distinct values of a prefix length are keys with gaps too, so each step here is taken for
//! the key and for every prefix length at which a value appears or disappears.

use super::access::{Between, Grain};
use super::index::Index;
use super::name::Name;
use super::separator::{Separator, check_path};
use crate::config::Wait;
use crate::error::{Error, Result};
use crate::mode::Mode;
use crate::transaction::Transaction;

/// Which neighbour's lock carries a gap. The gap left over at one end belongs to a sentinel.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum GapOwner {
    /// The key before it.
    Prior,
    /// The key after it.
    Next,
}

impl GapOwner {
    pub(super) fn of(self, gap: Between<'_>) -> Option<&[u8]> {
        match self {
            GapOwner::Prior => gap.before,
            GapOwner::Next => gap.after,
        }
    }
}

impl Index {
    /// Announces a new entry, which the engine then inserts as a ghost under the same latch.
    ///
    /// This is a system transaction: it belongs to nobody and never waits. Whoever holds the gap
    /// holds the new key and both gaps afterwards. To insert a row, go on to lock the ghost for
    /// writing. If the gap is not locked, the cost is one look-up, and one for each new prefix value.
    /// One transaction is read too if it covers the index, or has a coarse lock over keys that it may have
    /// noted. All are read if several have such a lock, or if the gap's owner is contended.
    ///
    /// # Errors
    /// [`Error::Misuse`] unless `key` lies strictly inside `gap` and is at least two bytes shorter
    /// than [`MAX_KEY_LEN`](crate::MAX_KEY_LEN). [`Error::Busy`] if dozens of waiters for an earlier
    /// entry of this key are granted during the call: search again.
    pub fn insert_key(&self, key: &[u8], gap: Between<'_>) -> Result<()> {
        self.check_entry(key, gap)?;
        self.distinct(key, gap).try_for_each(|(new, owner)| {
            self.copy_to_new(owner, new, |mode| Some(mode.gap().over_key_and_gap()))
        })
    }

    /// Asks to erase a ghost, whose neighbours are `around`. On success the engine removes it under
    /// the same latch, and the holders of the two gaps hold the one that is left.
    ///
    /// # Errors
    /// [`Error::Busy`] if the ghost must stay: it or a prefix value that would go with it is locked,
    /// something that contains it is locked in `X`, so that its deletion may not be committed, or
    /// the holders of two gaps would conflict. Holders of a value's gap may then hold the next gap too.
    /// [`Error::Misuse`] unless `key` lies strictly inside
    /// `around` and that within `path`. [`Error::Exhausted`] if the lock budget is used up.
    pub fn erase_key(&self, key: &[u8], around: Between<'_>, path: &[Separator<'_>]) -> Result<()> {
        self.check_entry(key, around)?;
        check_path(path, Some(key), Some(around))?;
        let _guard = (self.exclude_coarse_writers(key, path)).map_err(|error| match error {
            // The system transaction was wounded.
            Error::Deadlock { .. } => Error::Busy,
            error => error,
        })?;
        let gap_only = |mode: Mode| (mode.node() == Mode::N).then_some(mode);
        let values: Vec<_> = self.distinct(key, around).skip(1).collect();
        // Copies come first, so that a refusal at any length has taken nothing away.
        values
            .iter()
            .try_for_each(|&(gone, keep)| self.copy(gone, keep, gap_only))?;
        self.fold(
            Name::new(Grain::Key, Some(key)),
            Name::new(Grain::Key, self.owner.of(around)),
            gap_only,
        )?;
        for (gone, keep) in values {
            // Only a latecomer can refuse now, and a lock left on a name that has gone is harmless.
            let _ = self.fold(gone, keep, gap_only);
        }
        Ok(())
    }

    fn check_entry(&self, key: &[u8], gap: Between<'_>) -> Result<()> {
        gap.check(Some(key))?;
        self.check_length(key)
    }

    /// The names that only `key` has, its own first, each with the owner of the gap that it is in.
    fn distinct<'a>(
        &self,
        key: &'a [u8],
        gap: Between<'a>,
    ) -> impl Iterator<Item = (Name<'a>, Name<'a>)> {
        let grains = self.active_prefixes().map(|(grain, _)| grain);
        std::iter::once(Grain::Key)
            .chain(grains)
            .filter_map(move |grain| {
                let own = Name::new(grain, Some(key));
                let shared =
                    own == Name::new(grain, gap.before) || own == Name::new(grain, gap.after);
                (!shared).then(|| (own, Name::new(grain, self.owner.of(gap))))
            })
    }

    /// A writer under a coarse `X` leaves no lock on the key, so a system transaction looks above it.
    /// It keeps the index, since an escalation there needs no latch and may forget the key's lock.
    fn exclude_coarse_writers(&self, key: &[u8], path: &[Separator<'_>]) -> Result<Transaction> {
        let ranges = path
            .iter()
            .filter(|range| !range.label.is_off())
            .map(Separator::name);
        let values = self
            .active_prefixes()
            .map(|(grain, _)| Name::new(grain, Some(key)));
        let mut system = self.locks.begin().into_system();
        system.try_lock(&self.resource, Mode::IS)?;
        let with_index = system.savepoint();
        system.lock_all(
            ranges
                .chain(values)
                .map(|name| (self.child(name), Mode::IS)),
            Wait::Never,
        )?;
        system.rollback(&with_index)?;
        Ok(system)
    }
}
