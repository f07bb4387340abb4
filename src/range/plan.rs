//! From an access to the locks that it needs.
//!
//! Separator ranges and prefix values are *granules*. They form two hierarchies over the keys, and
//! every plan keeps two rules:
//!
//! 1. A writer goes down both hierarchies with `IX`, in each until it meets its own `X`. It locks
//!    the key in `X` if it met none.
//! 2. A reader goes down one hierarchy with `IS` to its own `S`. If there is none, it goes down
//!    both and locks the key or gap in `S`.
//!
//! So a writer meets a coarse reader on the reader's granule or above it, meets a reader or writer
//! of keys on its own `X`, and meets a coarse writer on either one's `X`.

use super::access::{Access, Grain, Target};
use super::index::Index;
use super::label::Label;
use super::name::{Encoded, Name};
use super::separator::check_path;
use crate::config::Wait;
use crate::error::{Error, Result};
use crate::mode::{Gap, Mode};
use crate::resource::{Child, Resource};
use crate::transaction::Transaction;

/// The result of [`Index::try_lock`].
#[derive(Debug)]
#[must_use]
pub enum Attempt {
    /// The target is protected, by locks of this grain. If that is coarser than a key, the rest of
    /// each range or prefix value that the target touches may be read without asking. Every write
    /// still asks.
    Granted(Grain),
    /// Nothing was locked. Release the latches, wait, and search again.
    Blocked(Blocked),
}

/// Locks that could not be had without waiting. It borrows nothing, so it outlives any latch.
#[derive(Debug)]
#[must_use]
pub struct Blocked {
    index: Resource,
    steps: Vec<(Encoded, Mode)>,
}

impl Blocked {
    /// Blocks until the locks are granted, or until a split or merge makes them the wrong ones.
    ///
    /// Success gives no right to the data. The tree may have changed, so search and
    /// [`try_lock`](Index::try_lock) again; granted locks are kept, and that call finds them.
    ///
    /// # Errors
    /// As [`Transaction::lock_all`], but never [`Error::GapChanged`].
    pub fn wait(self, txn: &mut Transaction, wait: Wait) -> Result<()> {
        look_again(txn.lock_all(self.locks(), wait))
    }

    /// As [`wait`](Self::wait), but suspends the task. Dropping the future undoes the request.
    ///
    /// # Errors
    /// As `wait`.
    pub async fn wait_async(self, txn: &mut Transaction, wait: Wait) -> Result<()> {
        look_again(txn.lock_all_async(self.locks(), wait).await)
    }

    fn locks(&self) -> Vec<(Child<'_, &Encoded>, Mode)> {
        self.steps
            .iter()
            .map(|(name, mode)| (self.index.key(name), *mode))
            .collect()
    }
}

fn look_again(result: Result<()>) -> Result<()> {
    match result {
        Err(Error::GapChanged { .. }) => Ok(()),
        other => other,
    }
}

/// A name and a mode on it.
pub(super) type Step<'a> = (Name<'a>, Mode);

/// What a target touches at one grain: at most a value with its gap, and the value beyond it.
pub(super) type Parts<'a> = [Option<Step<'a>>; 2];

/// The locks that an access still needs.
pub(super) struct Plan<'a> {
    granules: Vec<Step<'a>>,
    key: Option<Step<'a>>,
    /// The grain that protects the target.
    grain: Grain,
}

impl<'a> Plan<'a> {
    pub(super) fn steps(&self) -> impl Iterator<Item = Step<'a>> {
        self.granules.iter().copied().chain(self.key)
    }

    /// Goes down one hierarchy, and stops at a level that protects the target.
    fn descend<'l>(
        &mut self,
        levels: impl Iterator<Item = (Grain, &'l Label, Parts<'a>)>,
        access: &Access<'a>,
        held: &impl Fn(Name<'_>) -> Mode,
    ) {
        for (grain, label, parts) in levels {
            let parts = parts.map(|part| part.map(|step| (step, held(step.0))));
            let has_all = parts
                .iter()
                .flatten()
                .all(|&((_, mode), has)| has.includes(mode));
            let protects = (has_all || grain == access.grain) && label.allows(access.mode);
            for ((name, mode), has) in parts.into_iter().flatten() {
                let needed = match mode.node() {
                    node if protects || node == Mode::N => mode,
                    node => node.intention().with_gap(mode.gap()),
                };
                if !has.includes(needed) {
                    self.granules.push((name, needed));
                }
            }
            if protects {
                if self.grain == Grain::Key || grain == access.grain {
                    self.grain = grain;
                }
                return;
            }
        }
    }
}

impl Index {
    /// Takes all the locks that an access needs, or none. It never waits, so call it latched.
    ///
    /// The locks last until the transaction ends or rolls back. See [`Index`] for an example.
    ///
    /// # Errors
    /// [`Error::Misuse`] if the target's keys are out of order, too long or outside the path's
    /// ranges. Otherwise as [`Transaction::try_lock`], but never [`Error::Busy`].
    pub fn try_lock(&self, txn: &mut Transaction, access: Access<'_>) -> Result<Attempt> {
        let plan = self.plan(&access, &|name| txn.held(self.child(name)))?;
        let taken = match (&plan.granules[..], plan.key) {
            // It adds nothing, but tells a transaction of its wound.
            ([], None) => txn.try_lock(&self.resource, Mode::N),
            (&[], Some((name, mode))) | (&[(name, mode)], None) => {
                txn.try_lock(self.child(name), mode)
            }
            _ => txn.lock_all(
                plan.steps().map(|(name, mode)| (self.child(name), mode)),
                Wait::Never,
            ),
        };
        match taken {
            Ok(()) => Ok(Attempt::Granted(plan.grain)),
            Err(Error::Busy) => Ok(Attempt::Blocked(Blocked {
                index: self.resource.clone(),
                steps: plan
                    .steps()
                    .map(|(name, mode)| (name.encode(), mode))
                    .collect(),
            })),
            Err(error) => Err(error),
        }
    }

    pub(super) fn plan<'a>(
        &self,
        access: &Access<'a>,
        held: &impl Fn(Name<'_>) -> Mode,
    ) -> Result<Plan<'a>> {
        self.check_access(access)?;
        let mode = access.mode;
        let writes = access.mode == Mode::X;
        let mut plan = Plan {
            granules: Vec::new(),
            key: None,
            grain: Grain::Key,
        };
        if writes
            || !self
                .active_prefixes()
                .any(|(grain, label)| grain == access.grain && label.allows(mode))
        {
            let ranges = access.path.iter().filter(|range| !range.label.is_off());
            plan.descend(
                ranges.map(|range| {
                    (
                        range.name().grain,
                        range.label,
                        [Some((range.name(), mode)), None],
                    )
                }),
                access,
                held,
            );
        }
        if writes || plan.grain == Grain::Key {
            let lengths = self.active_prefixes();
            plan.descend(
                lengths
                    .map(|(grain, label)| (grain, label, self.parts(grain, access.target, mode))),
                access,
                held,
            );
        }
        if plan.grain == Grain::Key {
            plan.key = Some(self.key_step(access.target, mode));
        }
        Ok(plan)
    }

    fn check_access(&self, access: &Access<'_>) -> Result<()> {
        let (key, gap) = match access.target {
            Target::Key(key) => (Some(key), None),
            Target::Gap(gap) => gap.check(None).map(|()| (None, Some(gap)))?,
            Target::KeyAndGap(gap) => gap.check(None).map(|()| (self.owner.of(gap), Some(gap)))?,
            Target::Absent(key, gap) => gap.check(Some(key)).map(|()| (Some(key), Some(gap)))?,
        };
        check_path(access.path, key, gap)
    }

    pub(super) fn key_step<'a>(&self, target: Target<'a>, mode: Mode) -> Step<'a> {
        let (key, mode) = match target {
            Target::Key(key) => (Some(key), mode),
            Target::KeyAndGap(gap) => (self.owner.of(gap), mode.implied()),
            Target::Gap(gap) | Target::Absent(_, gap) => (self.owner.of(gap), gap_part(mode)),
        };
        (Name::new(Grain::Key, key), mode)
    }
}

/// The gap lock that is as strong as `mode`.
pub(super) fn gap_part(mode: Mode) -> Mode {
    Mode::N.with_gap(if mode == Mode::X { Gap::X } else { Gap::S })
}
