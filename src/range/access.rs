//! What an engine asks an index to protect.

use super::separator::Separator;
use crate::error::{Error, Misuse, Result};
use crate::mode::Mode;

/// Two neighbouring entries of an index, ghosts included. `None` is an end of the index.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Between<'a> {
    /// The lower entry.
    pub before: Option<&'a [u8]>,
    /// The higher entry.
    pub after: Option<&'a [u8]>,
}

impl Between<'_> {
    /// Checks that the entries, and `key` if given, ascend.
    pub(super) fn check(self, key: Option<&[u8]>) -> Result<()> {
        let ascending = [self.before, key, self.after]
            .into_iter()
            .flatten()
            .is_sorted_by(|a, b| a < b);
        require(ascending, "a key must lie strictly between its neighbours")
    }
}

/// The part of an index that is read or written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Target<'a> {
    /// An entry, live or ghost.
    Key(&'a [u8]),
    /// Everything between two entries.
    Gap(Between<'a>),
    /// A gap and the entry that [owns](super::GapOwner) it, in one lock.
    KeyAndGap(Between<'a>),
    /// A key that has no entry. It takes the gap's lock, but only its own prefixes.
    Absent(&'a [u8], Between<'a>),
}

/// The size of the thing that is locked in `S` or `X`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Grain {
    /// One key or gap.
    #[default]
    Key,
    /// The range of one separator in a node of this level. The leaves' parents are level 1.
    Separator(u8),
    /// All keys that agree in this many leading bytes.
    Prefix(u16),
}

/// A request to an [`Index`](super::Index).
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Access<'a> {
    pub(super) target: Target<'a>,
    pub(super) mode: Mode,
    pub(super) grain: Grain,
    pub(super) path: &'a [Separator<'a>],
}

impl<'a> Access<'a> {
    /// Asks for shared protection.
    pub fn read(target: Target<'a>) -> Access<'a> {
        Access {
            target,
            mode: Mode::S,
            grain: Grain::Key,
            path: &[],
        }
    }

    /// Asks for exclusive protection.
    pub fn write(target: Target<'a>) -> Access<'a> {
        Access {
            mode: Mode::X,
            ..Access::read(target)
        }
    }

    /// The separators that led to the target's leaf, from the root down. An index that ever labels
    /// a node needs them on every access.
    pub fn under(self, path: &'a [Separator<'a>]) -> Access<'a> {
        Access { path, ..self }
    }

    /// Prefers a coarser lock. Where that grain is not switched on, the key is locked instead.
    pub fn grain(self, grain: Grain) -> Access<'a> {
        Access { grain, ..self }
    }
}

pub(super) fn require(holds: bool, rule: &'static str) -> Result<()> {
    if holds {
        Ok(())
    } else {
        Err(Error::misuse(None, Misuse::Invalid(rule)))
    }
}
