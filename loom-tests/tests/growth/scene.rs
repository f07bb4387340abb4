//! One run of a case: a transaction, its surroundings, and the cost of each phase.

use std::collections::BTreeMap;

use checker::run::{self, Engine, Machine};
use grainlock_loom_tests::*;

use crate::meter::Cost;

pub const GAP: Mode = Mode::N.with_gap(Gap::S);

pub type Costs = BTreeMap<&'static str, Cost>;

/// The settings for a size, and the phases.
pub type Case = (fn(u64) -> Builder, fn(&mut Scene<'_>));

/// Where the rows are.
#[derive(Clone, Copy, Debug)]
pub enum Layout {
    Table,
    Pages,
}

/// What else the transaction does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Around {
    Alone,
    /// One savepoint at the start, to which it rolls back at the end.
    Savepoint,
    /// A savepoint before every round.
    Savepoints,
    /// Before every round, one of its gaps in another index is split and another is merged.
    Splits,
}

pub struct Scene<'a> {
    pub n: u64,
    pub locks: &'a World,
    pub table: &'a Resource,
    pub txn: Transaction,
    pub rival: Transaction,
    pub around: Around,
    pages: &'a [Resource],
    index: &'a Resource,
    layout: Layout,
    splits: i64,
    costs: Costs,
}

impl<'a> Scene<'a> {
    /// A child of the table, in either layout.
    pub fn page(&self, i: u64) -> &'a Resource {
        &self.pages[i as usize]
    }

    /// The parent of the rows of round `i`.
    pub fn parent(&self, i: u64) -> &'a Resource {
        match self.layout {
            Layout::Table => self.table,
            Layout::Pages => self.page(i),
        }
    }

    /// Row `k` of round `i`, which is no page.
    pub fn row(&self, i: u64, k: u64) -> Child<'a, u64> {
        self.parent(i).key((k + 1) * self.n + i)
    }

    /// A phase of one call, or more of a phase of that name.
    pub fn once(&mut self, phase: &'static str, call: impl FnOnce(&mut Self) -> Result<()>) {
        let mut cost = self.costs.remove(phase).unwrap_or_default();
        if let Err(error) = cost.add(|| call(self)) {
            panic!("{phase}: {error}");
        }
        self.costs.insert(phase, cost);
    }

    /// A phase of `n` rounds. What goes on around it is a phase of its own.
    pub fn each(
        &mut self,
        phase: &'static str,
        mut call: impl FnMut(&mut Self, u64) -> Result<()>,
    ) {
        for i in 0..self.n {
            match self.around {
                Around::Alone | Around::Savepoint => {}
                Around::Savepoints => self.once("(savepoints)", |s| Ok(drop(s.txn.savepoint()))),
                Around::Splits => self.once("(splits and merges)", Scene::split_and_merge),
            }
            self.once(phase, |s| call(s, i));
        }
    }

    fn split_and_merge(&mut self) -> Result<()> {
        self.splits += 1;
        let key = |key| self.index.key(key);
        self.locks.split(key(self.splits), key(self.splits + 1))?;
        self.locks.merge(key(-self.splits - 1), key(-self.splits))
    }
}

/// Runs a case at size `n`.
pub fn play(case: Case, granularity: Granularity, layout: Layout, around: Around, n: u64) -> Costs {
    run::begin(Engine::Stepper, Machine::default());
    run::only_count();
    let locks = World::new(case.0(n).granularity(granularity));
    let table = locks.resource("db").child("table");
    let index = locks.resource("other").child("index");
    let pages: Vec<_> = (0..n).map(|page| table.child(page)).collect();
    let mut scene = Scene {
        n,
        locks: &locks,
        table: &table,
        txn: locks.on(0),
        rival: locks.on(1),
        around,
        pages: &pages,
        index: &index,
        layout,
        splits: 0,
        costs: Costs::new(),
    };
    if around == Around::Splits {
        scene.txn.lock(index.key(1), GAP).unwrap();
        scene.txn.lock(index.key(-1), GAP).unwrap();
    }
    let start = (around == Around::Savepoint).then(|| scene.txn.savepoint());
    case.1(&mut scene);
    if let Some(start) = start {
        scene.once("(last rollback)", |s| s.txn.rollback(&start));
    }
    let mut costs = std::mem::take(&mut scene.costs);
    costs.entry("(end)").or_default().add(|| drop(scene));
    costs.entry("(trim)").or_default().add(|| locks.trim());
    locks.assert_empty();
    drop((pages, index, table, locks));
    run::end();
    costs
}
