//! Lock graphs: resources with several parents, after Gray, Lorie, Putzolu and Traiger,
//! "Granularity of Locks and Degrees of Consistency in a Shared Data Base".
//!
//! A reader takes intention locks along one path to a node, and a writer on every ancestor. So a
//! node is implicitly shared if any parent is, and implicitly exclusive only if all are.
//!
//! ```
//! use grainlock::graph::Graph;
//! use grainlock::{Error, LockManager, Mode, Wait};
//!
//! let locks = LockManager::new();
//! let graph = Graph::new(locks.resource("bank"));
//! let file = graph.node("accounts", &[])?;
//! let boston = graph.node("branch=BOS", &[])?;
//! let account = graph.node(4, &[&file, &boston])?;
//!
//! let mut report = locks.begin();
//! let mut deposit = locks.begin();
//! boston.lock(&mut report, Mode::S, Wait::Default)?;
//! assert_eq!(account.effective(&report), Mode::S);
//! assert_eq!(account.lock(&mut deposit, Mode::X, Wait::Never), Err(Error::Busy));
//! # Ok::<(), Error>(())
//! ```

use std::fmt;
use std::sync::Arc;

use crate::config::{Request, Wait};
use crate::error::{Error, Misuse, Result};
use crate::key::{AsKey, MAX_DEPTH};
use crate::mode::{Gap, Mode};
use crate::resource::Resource;
use crate::sync::Map;
use crate::transaction::{Allowance, Tentative, Transaction};

/// A name space for the nodes of one directed acyclic graph. It stores nothing.
#[derive(Clone, Debug)]
pub struct Graph {
    root: Resource,
}

impl Graph {
    /// A graph whose nodes are the children of `root`. A lock on `root` is a lock on all of them.
    pub fn new(root: Resource) -> Graph {
        Graph { root }
    }

    /// The node named `key`, in the position below `parents`. A reader goes through the first.
    ///
    /// The key alone is the node's identity. Keep the nodes whose parents are fixed. Where they
    /// vary, as a record's index intervals do, make the node from the record as it is now, lock it,
    /// and check that the record has not [moved](Node::lock_move) meanwhile. A writer must name
    /// every parent; a reader may name just the one that it came through.
    ///
    /// # Errors
    /// [`Error::Misuse`] if a parent is of another graph or is the node itself, or if the node would
    /// be deeper than [`MAX_DEPTH`].
    pub fn node(&self, key: impl AsKey, parents: &[&Node]) -> Result<Node> {
        let resource = self.root.child(key);
        let depth = parents
            .iter()
            .map(|parent| parent.0.depth)
            .max()
            .unwrap_or(0)
            + 1;
        let is_stranger = |parent: &&Node| parent.0.resource.parent().as_ref() != Some(&self.root);
        let cause = if parents.iter().any(is_stranger) {
            Misuse::Invalid("a parent belongs to another graph")
        } else if parents.iter().any(|parent| parent.0.resource == resource) {
            Misuse::Invalid("a node cannot be its own parent")
        } else if depth > MAX_DEPTH {
            Misuse::TooDeep
        } else {
            let parents = parents.iter().map(|&parent| parent.clone()).collect();
            return Ok(Node(Arc::new(Position {
                resource,
                parents,
                depth,
            })));
        };
        Err(Error::misuse(Some(resource.path()), cause))
    }
}

/// A resource and its parents. Clones are cheap.
#[derive(Clone)]
pub struct Node(Arc<Position>);

struct Position {
    resource: Resource,
    parents: Vec<Node>,
    /// The length of the longest path from a source, so greater than every parent's.
    depth: usize,
}

impl Drop for Position {
    /// Unlinks a long chain of ancestors without recursion.
    fn drop(&mut self) {
        while let Some(parent) = self.parents.pop() {
            if let Some(mut last) = Arc::into_inner(parent.0) {
                self.parents.append(&mut last.parents);
            }
        }
    }
}

/// What a transaction's locks on ancestors give it on each position: `N`, `S` or `X`.
type Implicit = Map<usize, Mode>;

impl Node {
    /// The resource that carries the node's explicit locks, as errors and snapshots name it.
    pub fn resource(&self) -> &Resource {
        &self.0.resource
    }

    /// Locks the node, after the intention locks that it needs, from the sources down. What is
    /// implicitly held is not locked again. A failure leaves the transaction as it was.
    ///
    /// [`Wait::For`] bounds the whole call; a default timeout applies to each lock on the way.
    ///
    /// # Errors
    /// As [`Transaction::lock_with`], and [`Error::Misuse`] for a mode with a gap part.
    pub fn lock(&self, txn: &mut Transaction, mode: Mode, wait: Wait) -> Result<()> {
        let steps = plan(txn, &[self], mode)?;
        Descent::new(txn, wait).block(steps)
    }

    /// As [`lock`](Self::lock), but suspends the task. Dropping the future undoes all of it.
    ///
    /// # Errors
    /// As `lock`.
    pub async fn lock_async(&self, txn: &mut Transaction, mode: Mode, wait: Wait) -> Result<()> {
        let steps = plan(txn, &[self], mode)?;
        Descent::new(txn, wait).suspend(steps).await
    }

    /// Locks the node exclusively both here and in the position `to`, as a record needs before it
    /// leaves one index interval for another.
    ///
    /// # Errors
    /// As [`lock`](Self::lock), and [`Error::Misuse`] if `to` has another key.
    pub fn lock_move(&self, txn: &mut Transaction, to: &Node, wait: Wait) -> Result<()> {
        let steps = plan(txn, &[self, to], Mode::X)?;
        Descent::new(txn, wait).block(steps)
    }

    /// As [`lock_move`](Self::lock_move), but suspends the task. Dropping the future undoes all of it.
    ///
    /// # Errors
    /// As `lock_move`.
    pub async fn lock_move_async(
        &self,
        txn: &mut Transaction,
        to: &Node,
        wait: Wait,
    ) -> Result<()> {
        let steps = plan(txn, &[self, to], Mode::X)?;
        Descent::new(txn, wait).suspend(steps).await
    }

    /// What the transaction may do with the node: its explicit lock, and what the parents imply.
    pub fn effective(&self, txn: &Transaction) -> Mode {
        let implicit = implicit(&lineage(&[self]), |resource| txn.held(resource));
        txn.effective(self.resource())
            .node()
            .join(implicit[&self.id()])
    }

    fn id(&self) -> usize {
        Arc::as_ptr(&self.0).addr()
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parents: Vec<_> = self.0.parents.iter().map(Node::resource).collect();
        f.debug_struct("Node")
            .field("resource", self.resource())
            .field("parents", &parents)
            .finish()
    }
}

/// The nodes and all their ancestors, each once and after its parents.
fn lineage<'a>(nodes: &[&'a Node]) -> Vec<&'a Node> {
    let mut found = Vec::new();
    let mut seen = Map::default();
    let mut pending = nodes.to_vec();
    while let Some(node) = pending.pop() {
        if seen.insert(node.id(), ()).is_none() {
            found.push(node);
            pending.extend(&node.0.parents);
        }
    }
    // One order for all writers, so that they do not deadlock over the way down.
    found.sort_by(|a, b| (a.0.depth, &a.resource().0.key).cmp(&(b.0.depth, &b.resource().0.key)));
    found
}

fn implicit(lineage: &[&Node], held: impl Fn(&Resource) -> Mode) -> Implicit {
    let mut from_parents = Map::default();
    let mut for_children = Map::default();
    for node in lineage {
        let given = node
            .0
            .parents
            .iter()
            .map(|parent| for_children[&parent.id()]);
        let any = given.clone().fold(Mode::N, Mode::join).meet(Mode::S);
        let mode = any.join(given.reduce(Mode::meet).unwrap_or(Mode::N));
        from_parents.insert(node.id(), mode);
        for_children.insert(node.id(), mode.join(held(node.resource()).implied().node()));
    }
    from_parents
}

/// The explicit locks for `mode` on one node in each of its `positions`, in the order to take them.
fn plan<'a>(
    txn: &Transaction,
    positions: &[&'a Node],
    mode: Mode,
) -> Result<Vec<(&'a Node, Mode)>> {
    let target = positions[0];
    let invalid = |why| Error::misuse(Some(target.resource().path()), Misuse::Invalid(why));
    if mode.gap() != Gap::N {
        return Err(invalid("a graph's nodes have no gaps"));
    }
    if positions
        .iter()
        .any(|position| position.resource() != target.resource())
    {
        return Err(invalid("a move needs two positions of one node"));
    }
    let mut way = lineage(positions);
    // What is not locked leaves no note, so what implies it must last as long.
    let implicit = implicit(&way, |resource| txn.held_to_the_end(resource));
    if positions
        .iter()
        .all(|position| implicit[&position.id()].includes(mode))
    {
        // It adds nothing, but tells a transaction of its wound.
        return Ok(vec![(target, Mode::N)]);
    }
    if !mode.writes() {
        way = std::iter::successors(Some(target), |node| node.0.parents.first()).collect();
        way.reverse();
    }
    // What is implicitly exclusive can be reached by nobody else. What is implicitly shared needs
    // no `IS` either, but then the target would be shared too.
    let needs_intention = |node: &&Node| {
        implicit[&node.id()] != Mode::X
            && positions.iter().all(|position| position.id() != node.id())
    };
    Ok(way
        .into_iter()
        .filter(needs_intention)
        .map(|node| (node, mode.intention()))
        .chain([(target, mode)])
        .collect())
}

/// Takes locks one after another, and gives them back if it is dropped before the last.
struct Descent<'t> {
    locks: Tentative<'t>,
    time: Allowance,
}

impl<'t> Descent<'t> {
    fn new(txn: &'t mut Transaction, wait: Wait) -> Descent<'t> {
        Descent {
            locks: Tentative::new(txn),
            time: Allowance::new(wait),
        }
    }

    fn block(self, steps: Vec<(&Node, Mode)>) -> Result<()> {
        for (node, mode) in steps {
            let request = Request::new(mode).wait(self.time.left());
            self.locks.txn.lock_with(node.resource(), request)?;
        }
        self.locks.keep();
        Ok(())
    }

    async fn suspend(self, steps: Vec<(&Node, Mode)>) -> Result<()> {
        for (node, mode) in steps {
            let request = Request::new(mode).wait(self.time.left());
            self.locks.txn.lock_async(node.resource(), request).await?;
        }
        self.locks.keep();
        Ok(())
    }
}
