//! User transactions: search, try the locks while latched, and otherwise unlatch, wait and search again.

use std::future::poll_fn;
use std::pin::pin;
use std::task::{Context, Poll, Waker};

use grainlock::range::{Access, Attempt, Blocked, Grain, Index, Separator, Target};
use grainlock::{Error, Mode, Result, Savepoint, Transaction, Wait};

use super::grain::{access, ends, fitted, value_of};
use super::leaf::{Entry, Leaf, Span};
use super::{Fault, Key, Tree};

/// How a session waits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pace {
    /// It blocks its thread, so its futures are ready when first polled.
    Blocking,
    /// It suspends its task, also each time that it has released its latches.
    Async,
    /// It does not wait, but fails with [`Error::Busy`].
    Impatient,
}

/// Runs an operation of a session that is not [`Pace::Async`].
pub fn run_blocking<F: Future>(future: F) -> F::Output {
    let future = pin!(future);
    match future.poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(output) => output,
        Poll::Pending => panic!("an async session cannot be run like this"),
    }
}

impl Pace {
    /// Lets other tasks run.
    pub(super) async fn pause(self) {
        let mut paused = self != Pace::Async;
        poll_fn(|context| {
            if std::mem::replace(&mut paused, true) {
                return Poll::Ready(());
            }
            context.waker().wake_by_ref();
            Poll::Pending
        })
        .await;
    }
}

/// A transaction on a [`Tree`]. Dropping it undoes its writes.
pub struct Session<'t> {
    pub(super) tree: &'t Tree,
    pub(super) txn: Transaction,
    pace: Pace,
    undo: Vec<(Key, Option<u64>)>,
    /// What it has read, and with `true` written: all that a de-escalation must keep.
    pub(super) touched: Vec<(Span, bool)>,
}

/// A savepoint of a [`Session`].
pub struct Mark {
    locks: Savepoint,
    undo: usize,
    touched: usize,
}

impl Tree {
    /// Starts a transaction.
    pub fn begin(&self, pace: Pace) -> Session<'_> {
        Session {
            tree: self,
            txn: self.locks.begin(),
            pace,
            undo: Vec::new(),
            touched: Vec::new(),
        }
    }
}

impl Session<'_> {
    /// The transaction that holds the locks.
    pub fn transaction(&self) -> &Transaction {
        &self.txn
    }

    /// Shows `row` the rows of a span in order. It locks at `grain` where a whole granule is inside
    /// the span, and finer at the edges.
    pub async fn scan(
        &mut self,
        span: Span,
        exclusive: bool,
        grain: Grain,
        mut row: impl FnMut(&[u8], u64),
    ) -> Result<()> {
        let tree = self.tree;
        self.walk(&span, |index, txn, leaf, path, rest| {
            // The prefix value, and its length, that the last lock is known to protect.
            let mut covered = None;
            for target in leaf.targets(rest, tree.config.owner) {
                let (low, high) = ends(target);
                if covered.is_some_and(|(value, len)| {
                    [low, high].map(|end| end.map(|key| value_of(key, len))) == [Some(value); 2]
                }) {
                    continue;
                }
                match index.try_lock(
                    txn,
                    access(target, exclusive)
                        .under(path)
                        .grain(fitted(grain, &span, target, path)),
                )? {
                    Attempt::Blocked(blocked) => return Ok(Some(blocked)),
                    Attempt::Granted(Grain::Separator(_)) => break,
                    Attempt::Granted(Grain::Prefix(len)) => {
                        covered = high.map(|key| (value_of(key, len), len))
                    }
                    Attempt::Granted(_) => {}
                }
            }
            show(leaf, rest, &mut row);
            Ok(None)
        })
        .await?;
        self.touched.push((span, exclusive));
        Ok(())
    }

    /// As [`scan`](Self::scan), under one shared lock on the whole index.
    pub async fn scan_under_index_lock(
        &mut self,
        span: Span,
        mut row: impl FnMut(&[u8], u64),
    ) -> Result<()> {
        let whole = self.tree.index.read().resource().clone();
        match self.pace {
            Pace::Blocking => self.txn.lock(&whole, Mode::S)?,
            Pace::Impatient => self.txn.try_lock(&whole, Mode::S)?,
            Pace::Async => self.txn.lock_async(&whole, Mode::S).await?,
        }
        self.walk(&span, |_, _, leaf, _, rest| {
            show(leaf, rest, &mut row);
            Ok(None)
        })
        .await
    }

    /// Sets a key, or with `None` deletes it, and returns what it was.
    pub async fn write(
        &mut self,
        key: &[u8],
        value: Option<u64>,
        grain: Grain,
    ) -> Result<Option<u64>> {
        let tree = self.tree;
        loop {
            let mut overfull = false;
            let outcome = tree.at_leaf(key, |index, leaf, path| {
                let mut leaf = leaf.write();
                if let (Err(at), Some(_)) = (leaf.find(key), value) {
                    if tree.config.fault != Some(Fault::NoGapCopy) {
                        index.insert_key(key, leaf.gap(at))?;
                    }
                    leaf.entries.insert(
                        at,
                        Entry {
                            key: key.to_vec(),
                            value: None,
                        },
                    );
                    overfull = leaf.entries.len() > tree.config.capacity;
                }
                let found = leaf.find(key);
                let wanted = match found {
                    Ok(_) => Access::write(Target::Key(key)),
                    Err(at) => Access::read(Target::Absent(key, leaf.gap(at))),
                };
                if let Attempt::Blocked(blocked) =
                    index.try_lock(&mut self.txn, wanted.under(path).grain(grain))?
                {
                    return Ok(Err(blocked));
                }
                self.touched.push((Span::point(key), found.is_ok()));
                let Ok(at) = found else { return Ok(Ok(None)) };
                let old = std::mem::replace(&mut leaf.entries[at].value, value);
                self.undo.push((key.to_vec(), old));
                grainlock::Result::Ok(Ok(old))
            })?;
            if overfull {
                tree.reshape(key)?;
            }
            match outcome {
                Ok(old) => return Ok(old),
                Err(blocked) => self.wait(blocked).await?,
            }
        }
    }

    /// Shows `visit` each leaf of a span, latched, with the rest of the span. If it is blocked, it
    /// sees that part again after the wait.
    pub(super) async fn walk(
        &mut self,
        span: &Span,
        mut visit: impl FnMut(
            &Index,
            &mut Transaction,
            &Leaf,
            &[Separator<'_>],
            &Span,
        ) -> Result<Option<Blocked>>,
    ) -> Result<()> {
        let mut rest = span.clone();
        let mut next = span.start();
        while let Some(from) = next.take() {
            rest.from = from;
            let blocked = self.tree.at_leaf(&rest.from, |index, leaf, path| {
                let leaf = leaf.read();
                next = leaf.continuation(&rest);
                visit(index, &mut self.txn, &leaf, path, &rest)
            })?;
            match blocked {
                Some(blocked) => {
                    next = rest.start();
                    self.wait(blocked).await?;
                }
                None => self.pace.pause().await,
            }
        }
        Ok(())
    }

    async fn wait(&mut self, blocked: Blocked) -> Result<()> {
        if self.pace == Pace::Impatient {
            return Err(Error::Busy);
        }
        self.tree.count("wait");
        self.pace.pause().await;
        match self.pace {
            Pace::Async => blocked.wait_async(&mut self.txn, Wait::Default).await,
            _ => blocked.wait(&mut self.txn, Wait::Default),
        }
    }

    /// Marks the present writes and locks.
    pub fn savepoint(&mut self) -> Mark {
        Mark {
            locks: self.txn.savepoint(),
            undo: self.undo.len(),
            touched: self.touched.len(),
        }
    }

    /// Undoes the writes, and then the locks, since a mark.
    pub fn rollback(&mut self, mark: &Mark) -> Result<()> {
        self.undo_to(mark.undo);
        self.touched.truncate(mark.touched);
        self.txn.rollback(&mark.locks)
    }

    /// Keeps the writes and releases the locks.
    pub fn commit(mut self) {
        self.undo.clear();
    }

    fn undo_to(&mut self, len: usize) {
        for (key, old) in self.undo.drain(len..).rev() {
            self.tree.at_leaf(&key, |_, leaf, _| {
                let mut leaf = leaf.write();
                match leaf.find(&key) {
                    Ok(at) => leaf.entries[at].value = old,
                    Err(_) => assert!(
                        self.tree.config.fault.is_some(),
                        "an uncommitted ghost was erased"
                    ),
                }
            });
        }
    }
}

impl Drop for Session<'_> {
    fn drop(&mut self) {
        self.undo_to(0);
    }
}

fn show(leaf: &Leaf, span: &Span, row: &mut impl FnMut(&[u8], u64)) {
    for entry in &leaf.entries[leaf.positions(span)] {
        if let Some(value) = entry.value {
            row(&entry.key, value);
        }
    }
}
