//! The four ways to lock a leaf, and what the paper charges for each step.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::future::poll_fn;
use std::pin::pin;
use std::time::Duration;

use grainlock::{Granularity, LockManager, Mode, Resource, Result, Stats, Transaction};

use crate::sim;

/// The depth of the leaves; the root's is zero.
const DEPTH: u32 = 10;
const COARSE_DEPTH: u32 = 3;
pub const LEAVES: usize = 1 << DEPTH;

/// Processor time, from the paper's Tables 5 to 8.
mod price {
    use std::time::Duration;

    pub const LOCK: Duration = Duration::from_micros(160);
    pub const INTENTION: Duration = Duration::from_micros(126);
    pub const CONVERSION: Duration = Duration::from_micros(100);
    pub const ALREADY_HELD: Duration = Duration::from_micros(80);
    pub const RELEASE: Duration = Duration::from_micros(73);
    pub const BLOCK_AND_UNBLOCK: Duration = Duration::from_micros(90 + 50);
    pub const SET_UP: Duration = Duration::from_micros(120);
    pub const RESET: Duration = Duration::from_micros(125);
    /// The paper has no notes. This is its price for a step that leaves the lock table alone.
    pub const NOTE: Duration = ALREADY_HELD;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    /// Locks the leaf.
    Fine,
    /// Locks the leaf's ancestor at depth three.
    Coarse,
    /// The paper's protocol: a real lock on the coarsest free granule, never pushed down.
    Original,
    /// Locks the leaf under [`Granularity::Dynamic`].
    Ours,
}

impl Protocol {
    pub const ALL: [Self; 4] = [Self::Fine, Self::Coarse, Self::Original, Self::Ours];

    pub fn name(self) -> &'static str {
        match self {
            Self::Fine => "fine",
            Self::Coarse => "coarse",
            Self::Original => "original",
            Self::Ours => "ours",
        }
    }
}

/// The database: a complete binary tree of granules. Granule 1 is the root, and the children of
/// `g` are `2g` and `2g + 1`.
pub struct Tree {
    pub locks: LockManager,
    protocol: Protocol,
    granules: Vec<Resource>,
    /// The modes held on each granule. The original protocol chooses its next request by them;
    /// the manager alone decides what is granted.
    holders: RefCell<Vec<Vec<Mode>>>,
    /// How many private notes each transaction has, by id.
    notes: RefCell<BTreeMap<u64, u32>>,
}

impl Tree {
    pub fn new(protocol: Protocol) -> Result<Self> {
        let granularity = match protocol {
            Protocol::Ours => Granularity::Dynamic,
            _ => Granularity::Fine,
        };
        let locks = sim::manager().granularity(granularity).build()?;
        let mut granules = vec![locks.resource("root"); 2];
        for granule in 2..2 * LEAVES {
            granules.push(granules[granule / 2].child(granule % 2));
        }
        Ok(Self {
            locks,
            protocol,
            granules,
            holders: RefCell::new(vec![Vec::new(); 2 * LEAVES]),
            notes: RefCell::default(),
        })
    }

    /// The manager's counters, if it can take covers.
    fn gauge(&self) -> Option<Stats> {
        (self.protocol == Protocol::Ours).then(|| self.locks.stats())
    }

    /// How many notes transaction `id` has made since `before`, and how many notes it has
    /// published by pushing covers down.
    fn moves_since(&self, before: &Stats, id: u64) -> (u32, u32) {
        let after = self.locks.stats();
        let notes: &mut BTreeMap<u64, u32> = &mut self.notes.borrow_mut();
        let made = (after.noted - before.noted) as u32;
        let had: u32 = notes.values().sum();
        if after.push_downs == before.push_downs || had == 0 {
            *notes.entry(id).or_default() += made;
            return (made, 0);
        }
        notes.clear();
        for lock in self.locks.snapshot().locks {
            *notes.entry(lock.transaction).or_default() += u32::from(!lock.published);
        }
        (made, had + made - notes.values().sum::<u32>())
    }
}

/// The granules from the root down to `leaf`.
fn path(leaf: usize) -> [usize; DEPTH as usize + 1] {
    std::array::from_fn(|depth| (LEAVES + leaf) >> (DEPTH as usize - depth))
}

/// One attempt at a transaction.
pub struct Locker<'a> {
    tree: &'a Tree,
    txn: Transaction,
    /// Its own entries in [`Tree::holders`].
    held: Vec<(usize, Mode)>,
    /// Processor time that it has incurred and not yet spent.
    pub owed: Duration,
}

impl<'a> Locker<'a> {
    pub fn new(tree: &'a Tree, txn: Transaction) -> Self {
        Self {
            tree,
            txn,
            held: Vec::new(),
            owed: price::SET_UP,
        }
    }

    /// Gains the right to access `leaf` in `mode`, which is S or X.
    pub async fn lock(&mut self, leaf: usize, mode: Mode) -> Result<()> {
        let path: &[usize] = &path(leaf);
        match self.tree.protocol {
            Protocol::Fine | Protocol::Ours => self.request(path, mode).await?,
            Protocol::Coarse => self.request(&path[..=COARSE_DEPTH as usize], mode).await?,
            Protocol::Original => return self.descend(path, mode).await,
        };
        Ok(())
    }

    /// Whether the manager agrees that the transaction may access `leaf` in `mode`.
    pub fn may_access(&self, leaf: usize, mode: Mode) -> bool {
        let leaf = &self.tree.granules[LEAVES + leaf];
        self.txn.effective(leaf).includes(mode)
    }

    /// Releases everything, and returns the processor time still owed.
    pub fn end(self) -> Duration {
        let Self {
            tree,
            txn,
            held,
            owed,
        } = self;
        for &(granule, mode) in &held {
            forget(&mut tree.holders.borrow_mut()[granule], mode);
        }
        let notes = tree.notes.borrow_mut().remove(&txn.id()).unwrap_or(0);
        let released = (held.len() as u32).saturating_sub(notes);
        owed + price::RELEASE * released + price::RESET
    }

    /// Steps S1 to S4 of the paper.
    async fn descend(&mut self, path: &[usize], mode: Mode) -> Result<()> {
        let mut conflict = false;
        for (depth, &granule) in path.iter().enumerate() {
            let own = self.mode_on(granule);
            let wanted = {
                let holders: &[Mode] = &self.tree.holders.borrow()[granule];
                let alone = holders.len() == usize::from(own != Mode::N);
                let coarse = match own {
                    _ if depth == DEPTH as usize || own.includes(mode) => true,
                    // S2. A request that had to wait above takes only an intention lock here.
                    Mode::N if alone => !conflict,
                    // S4.3: join the readers.
                    Mode::N => mode == Mode::S && holders.contains(&Mode::S),
                    // S3.1: convert to X if alone, and else to SIX.
                    Mode::S => alone,
                    _ => false,
                };
                if coarse { mode } else { mode.intention() }
            };
            let waited = self.request(&[granule], wanted).await?;
            if wanted == mode {
                break;
            }
            // A newcomer's conflict is spent on the granule where it waited (S2.2); that of a
            // conversion is carried one level down (S3.1.2, S3.4).
            conflict = waited && own != Mode::N;
        }
        Ok(())
    }

    /// Asks the manager for the last granule of `steps`, and pays for each step. Returns whether
    /// it had to wait.
    async fn request(&mut self, steps: &[usize], mode: Mode) -> Result<bool> {
        let tree = self.tree;
        let target = steps[steps.len() - 1];
        let id = self.txn.id();
        let mut before = tree.gauge();
        let mut notes: u32 = 0;
        let mut polls: u32 = 0;
        {
            let mut request = pin!(self.txn.lock_async(&tree.granules[target], mode));
            poll_fn(|context| {
                polls += 1;
                let poll = request.as_mut().poll(context);
                // Covers are met and notes are made in the first poll: only a leaf makes one wait.
                if let Some(before) = before.take() {
                    let pushed;
                    (notes, pushed) = tree.moves_since(&before, id);
                    self.owed += price::LOCK * pushed;
                }
                poll
            })
            .await?;
        }
        let waited = polls > 1;
        self.owed += price::BLOCK_AND_UNBLOCK * u32::from(waited);
        // From the leaf up, because the notes are the deepest of the new locks.
        for &granule in steps.iter().rev() {
            let change = self.record(granule);
            self.owed += match change {
                (old, new) if old == new => price::ALREADY_HELD,
                (Mode::N, _) if notes > 0 => {
                    notes -= 1;
                    price::NOTE
                }
                (Mode::N, Mode::IS | Mode::IX) => price::INTENTION,
                (Mode::N, _) => price::LOCK,
                _ => price::CONVERSION,
            };
        }
        Ok(waited)
    }

    fn mode_on(&self, granule: usize) -> Mode {
        let found = self.held.iter().find(|held| held.0 == granule);
        found.map_or(Mode::N, |held| held.1)
    }

    /// Copies the manager's word on one granule, and returns the mode before and after.
    fn record(&mut self, granule: usize) -> (Mode, Mode) {
        let old = self.mode_on(granule);
        let new = self.txn.held(&self.tree.granules[granule]);
        if old != new {
            let holders = &mut self.tree.holders.borrow_mut()[granule];
            forget(holders, old);
            holders.push(new);
            self.held.retain(|held| held.0 != granule);
            self.held.push((granule, new));
        }
        (old, new)
    }
}

fn forget(holders: &mut Vec<Mode>, mode: Mode) {
    if let Some(at) = holders.iter().position(|&held| held == mode) {
        holders.swap_remove(at);
    }
}

#[cfg(test)]
mod tests {
    use std::task::{Context, Poll, Waker};

    use super::*;

    fn poll<F: Future>(future: std::pin::Pin<&mut F>) -> Poll<F::Output> {
        future.poll(&mut Context::from_waker(Waker::noop()))
    }

    fn locked(tree: &Tree, leaf: usize, mode: Mode) -> Locker<'_> {
        let mut locker = Locker::new(tree, tree.locks.begin());
        assert_eq!(poll(pin!(locker.lock(leaf, mode))), Poll::Ready(Ok(())));
        locker
    }

    #[test]
    fn a_lone_lock_costs_what_the_tables_say() {
        let micros = |protocol| {
            locked(&Tree::new(protocol).unwrap(), 5, Mode::X)
                .end()
                .as_micros()
        };
        assert_eq!(micros(Protocol::Fine), 245 + 10 * 126 + 160 + 11 * 73);
        assert_eq!(micros(Protocol::Coarse), 245 + 3 * 126 + 160 + 4 * 73);
        assert_eq!(micros(Protocol::Original), 245 + 160 + 73);
        assert_eq!(micros(Protocol::Ours), 245 + 126 + 10 * 80 + 73);
    }

    #[test]
    fn the_original_protocol_waits_then_goes_one_level_down() {
        let tree = Tree::new(Protocol::Original).unwrap();
        let first = locked(&tree, 0, Mode::X);
        assert_eq!(first.held, [(1, Mode::X)]);
        let mut second = Locker::new(&tree, tree.locks.begin());
        {
            let mut request = pin!(second.lock(LEAVES - 1, Mode::X));
            assert!(poll(request.as_mut()).is_pending());
            first.end();
            assert_eq!(poll(request), Poll::Ready(Ok(())));
        }
        assert_eq!(second.held, [(1, Mode::IX), (3, Mode::X)]);
        assert_eq!(
            locked(&tree, 0, Mode::S).held,
            [(1, Mode::IS), (2, Mode::S)]
        );
    }

    #[test]
    fn ours_pays_for_a_push_down_and_does_not_wait() {
        let tree = Tree::new(Protocol::Ours).unwrap();
        let _first = locked(&tree, 0, Mode::X);
        let second = locked(&tree, 1, Mode::X);
        assert!(tree.locks.stats().push_downs > 0);
        // It enters eleven locks of its own, and the other's ten below the root.
        assert_eq!(second.owed.as_micros(), 120 + 10 * 126 + 160 + 10 * 160);
    }
}
