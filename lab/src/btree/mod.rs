//! A concurrent B+-tree with fence keys and ghosts, locked through [`grainlock::range::Index`].
//!
//! Each node has a latch. A search keeps the latches of its whole path, so a node's exclusive latch
//! is exclusive over its subtree. No lock is waited for under any latch.
//!
//! ```
//! use grainlock::LockManager;
//! use grainlock::range::Grain;
//! use grainlock_lab::btree::{Config, Pace, Span, Tree, run_blocking};
//!
//! let tree = Tree::load(&LockManager::new(), Config::default(), (1..=9).map(|n| (vec![n], 0)))?;
//! let mut session = tree.begin(Pace::Blocking);
//! run_blocking(session.write(&[5], Some(7), Grain::Key))?;
//! let mut sum = 0;
//! run_blocking(session.scan(Span::all(), false, Grain::Key, |_, value| sum += value))?;
//! session.commit();
//! assert_eq!(sum, 7);
//! # Ok::<(), grainlock::Error>(())
//! ```

mod grain;
mod leaf;
mod node;
mod reshape;
mod session;
pub mod stress;

use std::collections::BTreeMap;

use grainlock::range::{GapOwner, Index, Label, Method, Separator};
use grainlock::{LockManager, Result};
use parking_lot::{Mutex, RwLock};

pub use leaf::Span;
use leaf::{Entry, Leaf};
use node::{Inner, Node};
pub use session::{Mark, Pace, Session, run_blocking};

/// Keys are ordered as bytes.
pub type Key = Vec<u8>;

/// A step of the locking protocol to leave out, to show that the history checker notices.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// A new ghost does not inherit the locks on its gap.
    NoGapCopy,
    /// The new half of a split node does not inherit the locks on its range.
    NoRangeCopy,
    /// A label is set without regard for running transactions.
    AbruptLabel,
}

/// The shape and locking of a new tree.
#[derive(Clone, Debug)]
pub struct Config {
    /// The most entries or children in a node, at least 4. Loading fills nodes to four fifths.
    pub capacity: usize,
    /// Which key owns a gap.
    pub owner: GapOwner,
    /// Nodes of this level and below start labelled.
    pub labelled_levels: u8,
    /// The prefix lengths that start locked.
    pub prefixes: Vec<u16>,
    /// What to get wrong.
    pub fault: Option<Fault>,
}

impl Default for Config {
    fn default() -> Config {
        Config {
            capacity: 4,
            owner: GapOwner::Prior,
            labelled_levels: 0,
            prefixes: Vec::new(),
            fault: None,
        }
    }
}

/// An ordered map from keys to numbers, with serializable transactions.
pub struct Tree {
    locks: LockManager,
    config: Config,
    /// Latched before any node. Exclusive only to change a prefix length or to de-escalate.
    index: RwLock<Index>,
    root: RwLock<Inner>,
    events: Mutex<BTreeMap<&'static str, u64>>,
}

impl Tree {
    /// Builds a tree from rows in ascending order.
    pub fn load(
        locks: &LockManager,
        config: Config,
        rows: impl IntoIterator<Item = (Key, u64)>,
    ) -> Result<Tree> {
        assert!(config.capacity >= 4, "a node holds at least four entries");
        let mut index = Index::new(locks, locks.resource("btree"), config.owner)?;
        config
            .prefixes
            .iter()
            .try_for_each(|&len| index.add_prefix(len, Method::Immediate))?;
        let fill = config.capacity * 4 / 5;
        let entries = rows
            .into_iter()
            .map(|(key, value)| Entry {
                key,
                value: Some(value),
            })
            .collect();
        let mut nodes = cut(entries, fill, |entry| &entry.key)
            .map(|(low, high, entries)| {
                (
                    low.clone(),
                    Node::Leaf(RwLock::new(Leaf { low, high, entries })),
                )
            })
            .collect();
        let mut level = 1;
        let root = loop {
            let label = if level <= config.labelled_levels {
                Label::on()
            } else {
                Label::default()
            };
            let mut parents: Vec<_> = cut(nodes, fill, |child| &child.0)
                .map(|(_, high, children)| Inner {
                    level,
                    label: label.clone(),
                    high,
                    children,
                })
                .collect();
            if parents.len() == 1 {
                break parents.remove(0);
            }
            nodes = parents
                .into_iter()
                .map(|inner| (inner.children[0].0.clone(), Node::Inner(RwLock::new(inner))))
                .collect();
            level += 1;
        };
        Ok(Tree {
            locks: locks.clone(),
            config,
            index: RwLock::new(index),
            root: RwLock::new(root),
            events: Mutex::default(),
        })
    }

    /// The live rows, committed or not. It takes no lock, and checks the tree's structure on the way.
    pub fn rows(&self) -> BTreeMap<Key, u64> {
        let mut rows = BTreeMap::new();
        let mut next = Some(Key::new());
        while let Some(low) = next {
            next = self.at_leaf(&low, |_, leaf, path| {
                let leaf = leaf.read();
                let fences: (&[u8], Option<&[u8]>) = (&low, leaf.high.as_deref());
                assert!(
                    leaf.is_sound()
                        && leaf.low == low
                        && path.last().map(Separator::bounds) == Some(fences)
                );
                rows.extend(
                    leaf.entries
                        .iter()
                        .filter_map(|entry| Some((entry.key.clone(), entry.value?))),
                );
                leaf.high.clone()
            });
        }
        rows
    }

    /// How often each kind of structural event has happened.
    pub fn events(&self) -> BTreeMap<&'static str, u64> {
        self.events.lock().clone()
    }

    fn count(&self, event: &'static str) {
        *self.events.lock().entry(event).or_default() += 1;
    }

    /// Counts a change that the locks may refuse, and says whether it may go ahead.
    fn allowed(
        &self,
        result: Result<()>,
        done: &'static str,
        refused: &'static str,
    ) -> Result<bool> {
        match result {
            Ok(()) | Err(grainlock::Error::Busy) => {
                self.count(if result.is_ok() { done } else { refused })
            }
            Err(error) => return Err(error),
        }
        Ok(result.is_ok())
    }

    /// Runs `visit` on the leaf for `key`, with the path to it latched.
    fn at_leaf<R>(
        &self,
        key: &[u8],
        visit: impl FnOnce(&Index, &RwLock<Leaf>, &[Separator<'_>]) -> R,
    ) -> R {
        let index = self.index.read();
        self.root
            .read()
            .at_leaf(key, Vec::new(), |leaf, path| visit(&index, leaf, path))
    }
}

/// Cuts items into at least one run of up to `len`, each with its low and high fence.
fn cut<T>(
    mut items: Vec<T>,
    len: usize,
    key: impl Fn(&T) -> &Key,
) -> impl Iterator<Item = (Key, Option<Key>, Vec<T>)> {
    let mut runs = Vec::new();
    let mut high = None;
    while items.len() > len {
        let run = items.split_off((items.len() - 1) / len * len);
        let low = key(&run[0]).clone();
        runs.push((low.clone(), high.replace(low), run));
    }
    items.shrink_to_fit();
    runs.push((Key::new(), high, items));
    runs.into_iter().rev()
}
