//! The locks of one B-tree, and the ways of handing them from one name to another.

use std::fmt;

use super::access::Grain;
use super::gap::GapOwner;
use super::label::Label;
use super::name::{Encoded, Name};
use crate::error::{Error, Result};
use crate::manager::LockManager;
use crate::mode::Mode;
use crate::resource::{Child, Resource};
use crate::table::Room;

/// How often a new name is cleared of latecomers before its creation is given up.
const CLEARINGS: usize = 64;

/// The locking of one B-tree whose keys are ordered as bytes.
///
/// The tree stays the engine's. It calls the index **while it holds the latch** that keeps the
/// entries and separators named in the call as they are. No method of `Index` waits for a lock:
/// where one is taken, [`try_lock`](Self::try_lock) returns a [`Blocked`](super::Blocked), which
/// the engine waits on after unlatching. Then it searches again.
///
/// | Event | Call |
/// |---|---|
/// | read or write an entry, pass a gap | [`try_lock`](Self::try_lock) |
/// | create or erase a *ghost*, an entry that readers pass over | [`insert_key`](Self::insert_key), [`erase_key`](Self::erase_key) |
/// | split, merge or balance nodes | [`split_range`](Self::split_range), [`merge_ranges`](Self::merge_ranges), [`move_separator`](Self::move_separator) |
/// | change one transaction's grain | [`escalate`](Self::escalate), [`deescalate`](Self::deescalate) |
/// | switch a node's locking | [`label`](Self::label), [`unlabel`](Self::unlabel) |
/// | switch a prefix length | [`add_prefix`](Self::add_prefix), [`remove_prefix`](Self::remove_prefix) |
///
/// ```
/// use grainlock::LockManager;
/// use grainlock::range::{Access, Attempt, Between, GapOwner, Index, Target};
///
/// let locks = LockManager::new();
/// let index = Index::new(&locks, locks.resource("by-name"), GapOwner::Prior)?;
/// let gap = Between { before: Some(b"ann"), after: Some(b"eve") };
///
/// // A reader finds no "bob".
/// let mut reader = locks.begin();
/// let attempt = index.try_lock(&mut reader, Access::read(Target::Absent(b"bob", gap)))?;
/// assert!(matches!(attempt, Attempt::Granted(_)));
///
/// // A writer may create the ghost, but not bring it to life.
/// let mut writer = locks.begin();
/// index.insert_key(b"bob", gap)?;
/// let Attempt::Blocked(blocked) = index.try_lock(&mut writer, Access::write(Target::Key(b"bob")))?
/// else { panic!("a phantom") };
/// drop(reader);
/// blocked.wait(&mut writer, Default::default())?; // with no latch held; then search again
/// # Ok::<(), grainlock::Error>(())
/// ```
pub struct Index {
    pub(super) locks: LockManager,
    pub(super) resource: Resource,
    pub(super) owner: GapOwner,
    /// Prefix lengths, shortest first.
    pub(super) prefixes: Vec<(u16, Label)>,
}

impl Index {
    /// An index whose locks are the children of `resource`. Lock no child of it by other means, and
    /// make only one `Index` for it.
    ///
    /// # Errors
    /// [`Error::Misuse`] if the resource is another manager's or past a limit.
    pub fn new(locks: &LockManager, resource: Resource, owner: GapOwner) -> Result<Index> {
        locks.core().check(resource.0.address())?;
        Ok(Index {
            locks: locks.clone(),
            resource,
            owner,
            prefixes: Vec::new(),
        })
    }

    /// The whole index. Lock it, or [escalate](crate::Transaction::escalate) to it, as any resource.
    pub fn resource(&self) -> &Resource {
        &self.resource
    }

    pub(super) fn child(&self, name: Name<'_>) -> Child<'_, Encoded> {
        self.resource.key(name.encode())
    }

    /// Any entry may become a separator, and that is its longest name.
    pub(super) fn check_length(&self, key: &[u8]) -> Result<()> {
        let longest = Name::new(Grain::Separator(1), Some(key));
        let child = self.child(longest);
        self.locks.core().check(Room::default().of(&child))
    }

    /// Gives every holder of `from` what `map` makes of its mode on `to`.
    pub(super) fn copy(
        &self,
        from: Name<'_>,
        to: Name<'_>,
        map: impl Fn(Mode) -> Option<Mode>,
    ) -> Result<()> {
        self.locks
            .transfer(self.child(from), self.child(to), map, false)
    }

    /// As `copy`, to a name that is not in the tree yet.
    ///
    /// Such a name can be locked, by a waiter that was granted after its key had gone. The lock
    /// protects nothing, and its holder searches again before it relies on anything, so one that is
    /// in the way is dropped.
    pub(super) fn copy_to_new(
        &self,
        from: Name<'_>,
        new: Name<'_>,
        map: impl Fn(Mode) -> Option<Mode>,
    ) -> Result<()> {
        for _ in 0..CLEARINGS {
            match self.copy(from, new, &map) {
                Err(Error::Busy) => self.locks.transfer(
                    self.child(new),
                    self.child(from),
                    |_| Some(Mode::N),
                    true,
                )?,
                result => return result,
            }
        }
        Err(Error::Busy)
    }

    /// Moves the locks of a name that is leaving the tree.
    pub(super) fn fold(
        &self,
        gone: Name<'_>,
        keep: Name<'_>,
        map: impl Fn(Mode) -> Option<Mode>,
    ) -> Result<()> {
        self.locks
            .transfer(self.child(gone), self.child(keep), map, true)
    }

    /// Succeeds unless someone holds `name` in a mode that `refused` picks. Changes no lock.
    pub(super) fn probe(&self, name: Name<'_>, refused: impl Fn(Mode) -> bool) -> Result<()> {
        // An integer is no name of ours, and nothing is copied to it.
        let map = |mode| (!refused(mode)).then_some(Mode::N);
        self.locks
            .transfer(self.child(name), self.resource.key(0), map, false)
    }
}

impl fmt::Debug for Index {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Index")
            .field("resource", &self.resource)
            .field("owner", &self.owner)
            .field("prefixes", &self.prefixes)
            .finish_non_exhaustive()
    }
}
