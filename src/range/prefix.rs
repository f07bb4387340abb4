//! Locks on key prefixes: which values a target touches, and adding and removing a length.

use std::cell::Cell;

use super::access::{Between, Grain, Target};
use super::gap::GapOwner;
use super::index::Index;
use super::label::{Label, Method};
use super::name::Name;
use super::plan::{Parts, gap_part};
use crate::error::{Error, Result};
use crate::mode::{Gap, Mode};

impl Index {
    /// Starts locking the first `len` bytes of each key. A length may end inside a column.
    ///
    /// It needs `&mut self`, so the engine keeps the index behind a latch; transactions go on
    /// running. [`Method::Immediate`] gives them the intention locks that they would have had. Two
    /// things cannot be read from the locks, and wait as in the delayed method: `X` on a value if
    /// any gap is locked, and `S` too if any gap or separator range is locked in `X`.
    ///
    /// # Errors
    /// [`Error::Busy`], from the immediate method only, if an intention lock cannot be given. The
    /// length stays as it was.
    ///
    /// ```
    /// use grainlock::LockManager;
    /// use grainlock::range::{Access, Attempt, GapOwner, Grain, Index, Method, Target};
    ///
    /// let locks = LockManager::new();
    /// let mut index = Index::new(&locks, locks.resource("by-zip"), GapOwner::Prior)?;
    /// index.add_prefix(3, Method::Immediate)?;
    ///
    /// let mut query = locks.begin();
    /// let mut update = locks.begin();
    /// let all_of_941 = Access::read(Target::Key(b"94105")).grain(Grain::Prefix(3));
    /// assert!(matches!(index.try_lock(&mut query, all_of_941)?, Attempt::Granted(Grain::Prefix(3))));
    /// let one_of_them = Access::write(Target::Key(b"94133"));
    /// assert!(matches!(index.try_lock(&mut update, one_of_them)?, Attempt::Blocked(_)));
    /// # Ok::<(), grainlock::Error>(())
    /// ```
    pub fn add_prefix(&mut self, len: u16, method: Method) -> Result<()> {
        let label = match method {
            _ if self.prefix(len).is_on() => return Ok(()),
            Method::Delayed => Label::opening(&self.locks, false),
            Method::Immediate => self.give_prefix_intentions(len)?,
        };
        self.set_prefix(len, label);
        Ok(())
    }

    /// Stops locking a prefix length. Removing one that is not there does nothing.
    ///
    /// # Errors
    /// [`Error::Busy`], from [`Method::Immediate`] only, while a value or gap of that length is
    /// locked in more than an intention mode.
    pub fn remove_prefix(&mut self, len: u16, method: Method) -> Result<()> {
        let label = match method {
            _ if self.prefix(len).is_off() => Label::default(),
            Method::Delayed => Label::closing(&self.locks),
            Method::Immediate => {
                let locked = self.locks.locked_children(&self.resource);
                let mut values = locked
                    .iter()
                    .filter_map(Name::decode)
                    .filter(|name| name.grain == Grain::Prefix(len));
                values.try_for_each(|name| self.probe(name, |mode| !Mode::IX.includes(mode)))?;
                Label::default()
            }
        };
        self.set_prefix(len, label);
        Ok(())
    }

    /// The state of a prefix length.
    pub fn prefix(&self, len: u16) -> Label {
        self.prefixes
            .iter()
            .find(|level| level.0 == len)
            .map(|level| level.1.clone())
            .unwrap_or_default()
    }

    fn set_prefix(&mut self, len: u16, label: Label) {
        self.prefixes.retain(|level| level.0 != len);
        self.prefixes.push((len, label));
        self.prefixes.retain(|level| !level.1.is_off());
        self.prefixes.sort_unstable_by_key(|level| level.0);
    }

    fn give_prefix_intentions(&self, len: u16) -> Result<Label> {
        // A gap reaches values that its name does not tell, and so does a separator range.
        let strongest = Cell::new(Gap::N);
        let mut writers_known = true;
        let intention = |mode: Mode| {
            strongest.set(mode.join(Mode::N.with_gap(strongest.get())).gap());
            Some(if mode.node() == Mode::N {
                Mode::N
            } else {
                mode.node().intention()
            })
        };
        for name in self
            .locks
            .locked_children(&self.resource)
            .iter()
            .filter_map(Name::decode)
        {
            match name.grain {
                Grain::Separator(_) => match self.probe(name, |mode| mode == Mode::X) {
                    Err(Error::Busy) => writers_known = false,
                    result => result?,
                },
                // Everybody passes a shorter prefix first.
                Grain::Prefix(other) if other <= len => {}
                _ => self.copy(name, Name::new(Grain::Prefix(len), name.key), intention)?,
            }
        }
        writers_known &= strongest.get() != Gap::X;
        Ok(if writers_known && strongest.get() == Gap::N {
            Label::on()
        } else {
            Label::opening(&self.locks, writers_known)
        })
    }

    /// The lengths at which locks are taken, shortest first.
    pub(super) fn active_prefixes(&self) -> impl Iterator<Item = (Grain, &Label)> {
        self.prefixes
            .iter()
            .filter(|level| !level.1.is_off())
            .map(|(len, label)| (Grain::Prefix(*len), label))
    }

    /// The locks of one prefix length that would protect a target in `mode`.
    pub(super) fn parts<'a>(&self, grain: Grain, target: Target<'a>, mode: Mode) -> Parts<'a> {
        let ends = |gap: Between<'a>| {
            let before = Name::new(grain, gap.before);
            let after = Name::new(grain, gap.after);
            if self.owner == GapOwner::Prior {
                (before, after)
            } else {
                (after, before)
            }
        };
        match target {
            Target::Key(key) => [Some((Name::new(grain, Some(key)), mode)), None],
            Target::Absent(key, gap) => match (Name::new(grain, Some(key)), ends(gap)) {
                (own, (owner, other)) if own == owner || own == other => [Some((own, mode)), None],
                (_, (owner, _)) => [Some((owner, gap_part(mode))), None],
            },
            // A gap between two values holds the tail of one, the values' own gap, and the head of the other.
            Target::Gap(gap) | Target::KeyAndGap(gap) => match ends(gap) {
                (owner, other) if owner == other && owner.key.is_some() => {
                    [Some((owner, mode)), None]
                }
                (owner, other) => [
                    Some((owner, mode.implied())),
                    other.key.map(|_| (other, mode)),
                ],
            },
        }
    }
}
