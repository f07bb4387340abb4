//! Gives a manager a history: transactions of changing shape on a script's own resources.

use fastrand::Rng;
use grainlock::{LockManager, Mode};

use super::driver::Driver;
use super::tree::Tree;
use crate::crossings::aims;
use crate::gauge::{Family, Gauge};
use crate::host::between_steps;

/// Runs about this many transactions. All have ended when it returns.
pub fn wear(locks: &LockManager, tree: &Tree, seed: u64, transactions: usize) {
    let mut random = Rng::with_seed(seed);
    let mut driver = Driver::new(locks.clone(), None);
    let parents = (0..tree.nodes.len()).filter(|&place| !tree.nodes[place].is_leaf());
    let parents = parents
        .map(|place| driver.handle(tree, place, false))
        .collect::<Vec<_>>();
    let aims = aims(Family::Plain);
    let most = |gauge| {
        let values = aims.iter().filter(|aim| aim.0 == gauge).map(|aim| aim.1);
        values.max().unwrap_or(8) + 2
    };
    let mut left = if parents.is_empty() { 0 } else { transactions };
    while left > 0 {
        // How many transactions, how many are open together, and how many parents each uses.
        let (count, together, width) = match random.u32(..8) {
            _ if left == transactions => (most(Gauge::Open), most(Gauge::Open), 1),
            0 => (1, 1, most(Gauge::ParentsAtEnd)),
            1 => (most(Gauge::Open), most(Gauge::Open), 1),
            2 => (most(Gauge::Streak), 1, 1),
            3 => (6, 1, most(Gauge::RepeatedParents)),
            _ => (random.usize(1..40), random.usize(1..4), random.usize(1..3)),
        };
        // The last are on what the script names first.
        let first = if left <= count {
            0
        } else {
            random.usize(..parents.len())
        };
        let mode = [Mode::S, Mode::X][random.usize(..2)];
        let mut open = Vec::new();
        for _ in 0..count {
            if open.len() == together {
                open.clear();
            }
            let mut txn = locks.begin();
            for parent in (first..first + width).map(|at| &parents[at % parents.len()]) {
                // A rival or the budget may refuse it, and that is wear too.
                let _ = match random.u32(..100) {
                    0 => txn.try_lock(parent, mode),
                    row => txn.try_lock(parent.key(row), mode),
                };
            }
            open.push(txn);
            between_steps();
        }
        left = left.saturating_sub(count);
    }
}
