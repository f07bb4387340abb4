//! Locks on the ranges of separator keys, through splits, merges and changes of label.

use super::access::{Between, Grain, require};
use super::gap::GapOwner;
use super::index::Index;
use super::label::{Label, Method};
use super::name::Name;
use crate::error::Result;
use crate::mode::{Gap, Mode};

/// One child pointer of an inner node: the keys from its separator up to the next.
///
/// Its lock is named by the index, the level and the key, never by a page, so it stays valid when
/// the separator migrates. Each separator must also be an entry in a leaf, if only a ghost, so that
/// no gap reaches across one. The exception is the leftmost of each level, which is empty.
#[derive(Clone, Copy, Debug)]
pub struct Separator<'a> {
    pub(super) label: &'a Label,
    level: u8,
    key: &'a [u8],
    next: Option<&'a [u8]>,
}

impl<'a> Separator<'a> {
    /// The range from `key` up to, but without, `next`, in a node with this label and level. The
    /// last of a node ends at the node's high fence, and the last of a level at `None`.
    pub fn new(
        label: &'a Label,
        level: u8,
        key: &'a [u8],
        next: Option<&'a [u8]>,
    ) -> Separator<'a> {
        Separator {
            label,
            level,
            key,
            next,
        }
    }

    /// The level of its node.
    pub fn level(&self) -> u8 {
        self.level
    }

    /// Where the range starts, and where the next one does.
    pub fn bounds(&self) -> (&'a [u8], Option<&'a [u8]>) {
        (self.key, self.next)
    }

    pub(super) fn name(&self) -> Name<'a> {
        Name::new(Grain::Separator(self.level), Some(self.key))
    }

    fn contains(&self, key: &[u8]) -> bool {
        self.key <= key && self.next.is_none_or(|next| key < next)
    }

    fn reaches(&self, bound: Option<&[u8]>) -> bool {
        self.next
            .is_none_or(|next| bound.is_some_and(|bound| bound <= next))
    }

    /// What the holder of a lock needs here, had this range been locked all along.
    fn intention_for(&self, owner: GapOwner, name: Name<'_>, mode: Mode) -> Mode {
        let (node, gap) = match (name.grain, name.key, owner) {
            (Grain::Key, None, GapOwner::Prior) => (false, self.key.is_empty()),
            (Grain::Key, None, GapOwner::Next) => (false, self.next.is_none()),
            (Grain::Key, Some(key), GapOwner::Prior) => (self.contains(key), self.contains(key)),
            (Grain::Key, Some(key), GapOwner::Next) => (
                self.contains(key),
                self.key < key && self.reaches(Some(key)),
            ),
            (Grain::Separator(level), Some(key), _) => {
                (level < self.level && self.contains(key), false)
            }
            // Only a writer under `X` on a value or its gap has left no lock on its keys. The name
            // does not tell where the gap ends.
            (Grain::Prefix(_), Some(value), _) => (
                mode.node() == Mode::X && (self.contains(value) || self.key.starts_with(value)),
                mode.gap() == Gap::X
                    && match owner {
                        GapOwner::Prior => self.next.is_none_or(|next| value < next),
                        GapOwner::Next => self.key < value,
                    },
            ),
            (Grain::Prefix(_), None, _) => (false, mode.gap() == Gap::X),
            (_, None, _) => (false, false),
        };
        let inside = if node { mode.node() } else { Mode::N }.with_gap(if gap {
            mode.gap()
        } else {
            Gap::N
        });
        if inside == Mode::N {
            inside
        } else {
            inside.intention()
        }
    }
}

/// Checks that a path leads down, and to the key and the gap.
pub(super) fn check_path(
    path: &[Separator<'_>],
    key: Option<&[u8]>,
    gap: Option<Between<'_>>,
) -> Result<()> {
    let nested = path.is_sorted_by(|a, b| a.level > b.level && a.key <= b.key && a.reaches(b.next));
    require(
        nested,
        "each separator of a path must lie below and within the one before",
    )?;
    let inside = path.last().is_none_or(|range| {
        key.is_none_or(|key| range.contains(key))
            && gap.is_none_or(|gap| {
                range.key <= gap.before.unwrap_or_default() && range.reaches(gap.after)
            })
    });
    require(
        inside,
        "a key or gap must lie within the ranges of its path",
    )
}

/// Checks that separators are neighbours in one node.
fn check_run(run: &[Separator<'_>]) -> Result<()> {
    let neighbours = run.iter().all(|range| range.contains(range.key))
        && run.is_sorted_by(|a, b| {
            a.level == b.level && a.next == Some(b.key) && a.label.agrees_with(b.label)
        });
    require(
        neighbours && !run.is_empty(),
        "the separators must be neighbours in one node",
    )
}

impl Index {
    /// Announces that the child under `range` splits at `key`. Whoever holds the range then holds
    /// both halves. Call it with the node of `range` latched exclusively.
    ///
    /// # Errors
    /// [`Error::Misuse`](crate::Error::Misuse) unless `key` lies strictly inside the range.
    /// [`Error::Busy`](crate::Error::Busy) as rarely as from [`insert_key`](Self::insert_key): split later.
    ///
    /// ```
    /// use grainlock::LockManager;
    /// use grainlock::range::{Access, Attempt, GapOwner, Grain, Index, Label, Separator, Target};
    ///
    /// let locks = LockManager::new();
    /// let index = Index::new(&locks, locks.resource("index"), GapOwner::Prior)?;
    /// let label = Label::on();
    /// let leaf = [Separator::new(&label, 1, b"d", Some(b"p"))];
    /// let mut scan = locks.begin();
    /// let mut writer = locks.begin();
    /// let whole_leaf = Access::read(Target::Key(b"d")).under(&leaf).grain(Grain::Separator(1));
    /// assert!(matches!(index.try_lock(&mut scan, whole_leaf)?, Attempt::Granted(Grain::Separator(1))));
    ///
    /// index.split_range(leaf[0], b"k")?;
    /// let right = [Separator::new(&label, 1, b"k", Some(b"p"))];
    /// let attempt = index.try_lock(&mut writer, Access::write(Target::Key(b"m")).under(&right))?;
    /// assert!(matches!(attempt, Attempt::Blocked(_)));
    /// # Ok::<(), grainlock::Error>(())
    /// ```
    pub fn split_range(&self, range: Separator<'_>, key: &[u8]) -> Result<()> {
        require(
            range.key < key && range.contains(key),
            "a range splits at a key strictly inside it",
        )?;
        self.check_length(key)?;
        if range.label.is_off() {
            return Ok(());
        }
        self.copy_to_new(range.name(), Separator { key, ..range }.name(), Some)
    }

    /// Asks to merge two neighbouring children. Whoever holds either range then holds the whole.
    /// If the children are inner nodes, their own labels must [agree](Label::agrees_with).
    ///
    /// # Errors
    /// [`Error::Busy`](crate::Error::Busy) if the holders would conflict, as `S` and `IX` do: merge
    /// later. [`Error::Misuse`](crate::Error::Misuse) unless the two are neighbours.
    pub fn merge_ranges(&self, left: Separator<'_>, right: Separator<'_>) -> Result<()> {
        check_run(&[left, right])?;
        if left.label.is_off() {
            Ok(())
        } else {
            self.fold(right.name(), left.name(), Some)
        }
    }

    /// Asks to balance two neighbouring children, so that `right` starts at `key`. For the locks
    /// this is a merge and a split in one: whoever holds either range then holds both.
    ///
    /// # Errors
    /// As [`merge_ranges`](Self::merge_ranges) and [`split_range`](Self::split_range). The old ranges
    /// keep all their locks then.
    pub fn move_separator(
        &self,
        left: Separator<'_>,
        right: Separator<'_>,
        key: &[u8],
    ) -> Result<()> {
        check_run(&[left, right])?;
        let whole = Separator {
            next: right.next,
            ..left
        };
        require(
            left.key < key && whole.contains(key),
            "a separator moves to a key strictly inside the two ranges",
        )?;
        self.check_length(key)?;
        if left.label.is_off() || key == right.key {
            return Ok(());
        }
        self.copy(right.name(), left.name(), Some)?;
        self.split_range(whole, key)?;
        // Only a latecomer can refuse now, and a lock left on a name that has gone is harmless.
        let _ = self.fold(right.name(), left.name(), Some);
        Ok(())
    }

    /// Switches locking on for the node whose separators are `node`, and returns its new label.
    ///
    /// Store the label before releasing the node's exclusive latch. For [`Method::Immediate`], which
    /// gives running transactions the intention locks that they would have had, no call for a key
    /// below the node may be under way: a search that has passed the node must have left its leaf.
    ///
    /// # Errors
    /// [`Error::Busy`](crate::Error::Busy), from the immediate method only, if an intention lock
    /// cannot be given. [`Error::Misuse`](crate::Error::Misuse) unless the separators are neighbours.
    pub fn label(&self, node: &[Separator<'_>], method: Method) -> Result<Label> {
        check_run(node)?;
        if node[0].label.is_on() {
            return Ok(Label::on());
        }
        if method == Method::Delayed {
            return Ok(Label::opening(&self.locks, false));
        }
        // From fine to coarse: a holder may be escalating a prefix in a leaf of another node.
        for name in self
            .locks
            .locked_children(&self.resource)
            .iter()
            .rev()
            .filter_map(Name::decode)
        {
            for range in node
                .iter()
                .filter(|range| range.intention_for(self.owner, name, Mode::X.implied()) != Mode::N)
            {
                self.copy(name, range.name(), |mode| {
                    Some(range.intention_for(self.owner, name, mode))
                })?;
            }
        }
        Ok(Label::on())
    }

    /// Switches locking off for a node, and returns its new label. Latch as for [`label`](Self::label).
    ///
    /// # Errors
    /// [`Error::Busy`](crate::Error::Busy), from [`Method::Immediate`] only, while one of the ranges
    /// is locked in more than an intention mode. [`Error::Misuse`](crate::Error::Misuse) as for `label`.
    pub fn unlabel(&self, node: &[Separator<'_>], method: Method) -> Result<Label> {
        check_run(node)?;
        match method {
            _ if node[0].label.is_off() => {}
            Method::Delayed => return Ok(Label::closing(&self.locks)),
            Method::Immediate => node
                .iter()
                .try_for_each(|range| self.probe(range.name(), |mode| !Mode::IX.includes(mode)))?,
        }
        Ok(Label::default())
    }
}
