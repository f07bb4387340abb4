//! Moving one transaction's locks between the grains of an index.
//!
//! Either way a lock is handed over, not taken anew, so that it keeps its place among the
//! savepoints: no rollback drops what protects an earlier access.

use super::access::{Access, Grain, Target, require};
use super::index::Index;
use super::name::Name;
use super::plan::Attempt;
use crate::error::{Error, Misuse, Result};
use crate::mode::Mode;
use crate::transaction::Transaction;

/// A de-escalation in progress, from [`Index::deescalate`]. Dropping it keeps the coarse lock.
#[derive(Debug)]
#[must_use = "the coarse lock is weakened only by `finish`"]
pub struct Deescalation<'a> {
    index: &'a Index,
    txn: &'a mut Transaction,
    coarse: Name<'a>,
    /// Whether every `keep` has succeeded.
    complete: bool,
}

impl Index {
    /// As [`try_lock`](Self::try_lock) with a coarse [grain](Access::grain), and then releases the
    /// transaction's finer locks on the target that the coarse lock has made needless.
    ///
    /// Call it for each key and gap that is to be given up. A lock that reaches outside the target
    /// or the coarse granule stays, and so does an exclusive one under `S`. After a rollback to a
    /// savepoint, the coarse lock stays if it stands for an older one.
    ///
    /// # Errors
    /// As `try_lock`.
    pub fn escalate(&self, txn: &mut Transaction, access: Access<'_>) -> Result<Attempt> {
        let attempt = self.try_lock(txn, access)?;
        // The finer locks of an absent key are those of its whole gap, which may leave its value.
        let target = match access.target {
            Target::Absent(_, gap) => Target::Gap(gap),
            target => target,
        };
        let mut chain = Vec::new();
        match attempt {
            Attempt::Granted(Grain::Separator(_)) => {
                chain.extend(access.path.iter().map(|range| (range.name(), Mode::X)))
            }
            Attempt::Granted(Grain::Prefix(_)) => {
                let parts = self
                    .active_prefixes()
                    .flat_map(|(grain, _)| self.parts(grain, target, Mode::X));
                chain.extend(parts.flatten());
            }
            _ => {}
        }
        let Some(at) = chain.iter().position(
            |(name, _)| matches!(attempt, Attempt::Granted(grain) if grain == name.grain),
        ) else {
            return Ok(attempt);
        };
        // A gap between two values is under no single granule.
        let (coarse, Mode::X) = chain[at] else {
            return Ok(attempt);
        };
        chain.push(self.key_step(target, Mode::X));
        let implied = access.mode.implied();
        for &(name, touched) in chain[at + 1..].iter().rev() {
            let is_needless = |mode| touched.includes(mode) && implied.includes(mode);
            let held = txn.held(self.child(name));
            if held != Mode::N && is_needless(held) {
                // It asks again, since erasing a key of another leaf may have added a gap.
                let map = |mode: Mode| {
                    is_needless(mode).then_some(if mode.writes() { Mode::X } else { Mode::S })
                };
                match txn.transfer(self.child(name), self.child(coarse), map, true) {
                    Ok(()) | Err(Error::Busy) => {}
                    Err(error) => return Err(error),
                }
            }
        }
        Ok(attempt)
    }

    /// Starts to replace the transaction's `S` or `X` on one granule by finer locks. `key` is the
    /// separator, or any key with the prefix.
    ///
    /// Accesses under a coarse lock leave no trace in the lock manager, so the engine remembers the
    /// key ranges that the transaction has read and written, and [keeps](Deescalation::keep) all of
    /// them that are in the granule. A separator's node stays latched until the end.
    ///
    /// # Errors
    /// [`Error::Misuse`] if the grain is `Key`, or the transaction holds no such lock. That is so
    /// too once an escalation has forgotten it, past the [note limit](crate::Builder::note_limit).
    ///
    /// ```
    /// use grainlock::LockManager;
    /// use grainlock::range::{Access, Attempt, GapOwner, Grain, Index, Method, Target};
    ///
    /// let locks = LockManager::new();
    /// let mut index = Index::new(&locks, locks.resource("index"), GapOwner::Prior)?;
    /// index.add_prefix(1, Method::Immediate)?;
    /// let mut reader = locks.begin();
    /// let mut writer = locks.begin();
    /// let read = Access::read(Target::Key(b"a1"));
    /// assert!(matches!(index.try_lock(&mut reader, read.grain(Grain::Prefix(1)))?, Attempt::Granted(_)));
    ///
    /// let mut finer = index.deescalate(&mut reader, Grain::Prefix(1), b"a")?;
    /// finer.keep(read)?;
    /// finer.finish()?;
    /// assert!(matches!(index.try_lock(&mut writer, Access::write(Target::Key(b"a2")))?, Attempt::Granted(_)));
    /// assert!(matches!(index.try_lock(&mut writer, Access::write(Target::Key(b"a1")))?, Attempt::Blocked(_)));
    /// # Ok::<(), grainlock::Error>(())
    /// ```
    pub fn deescalate<'a>(
        &'a self,
        txn: &'a mut Transaction,
        grain: Grain,
        key: &'a [u8],
    ) -> Result<Deescalation<'a>> {
        require(grain != Grain::Key, "nothing is finer than a key")?;
        let coarse = Name::new(grain, Some(key));
        if txn.held(self.child(coarse)).implied() == Mode::N {
            return Err(Error::misuse(
                Some(self.child(coarse).path()),
                Misuse::NotHeld,
            ));
        }
        Ok(Deescalation {
            index: self,
            txn,
            coarse,
            complete: true,
        })
    }
}

impl Deescalation<'_> {
    /// Takes the locks for an access at its own, finer, grain. It never waits, so call it latched.
    ///
    /// # Errors
    /// [`Error::Busy`] if another transaction holds more than it uses, as splits and merges can
    /// bring about, and that is in the way. [`Error::Misuse`] as for [`Index::try_lock`], or if the
    /// access has the coarse lock's own grain. The coarse lock stays then, beside what was kept so far.
    pub fn keep(&mut self, access: Access<'_>) -> Result<()> {
        let result = self.hand_down(access);
        self.complete &= result.is_ok();
        result
    }

    fn hand_down(&mut self, access: Access<'_>) -> Result<()> {
        require(
            access.grain != self.coarse.grain,
            "what is kept must be finer than the coarse lock",
        )?;
        let plan = self.index.plan(&access, &|_| Mode::N)?;
        for (name, needed) in plan.steps().filter(|&(name, _)| name != self.coarse) {
            let map = |coarse: Mode| Some(coarse.implied().meet(needed));
            self.txn.transfer(
                self.index.child(self.coarse),
                self.index.child(name),
                map,
                false,
            )?;
        }
        Ok(())
    }

    /// Weakens the coarse lock to an intention lock. No rollback brings it back.
    ///
    /// # Errors
    /// [`Error::Busy`] if a [`keep`](Self::keep) failed. The coarse lock stays.
    pub fn finish(self) -> Result<()> {
        if !self.complete {
            return Err(Error::Busy);
        }
        self.txn.keep_intention(self.index.child(self.coarse))
    }
}
