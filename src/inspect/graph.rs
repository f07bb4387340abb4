//! Who waits for whom.

use std::fmt::Write;

use crate::cache::Waiter;
use crate::deadlock::{self, Holders};
use crate::error::{AbortCause, WaitEdge};
use crate::manager::LockManager;

/// The waits of a manager at one instant. See [`LockManager::wait_graph`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct WaitGraph {
    /// The waits, by waiter and then by blocker.
    pub edges: Vec<WaitEdge>,
}

impl WaitGraph {
    /// The graph in Graphviz's DOT language. Waits through queue order are dashed.
    pub fn to_dot(&self) -> String {
        let mut dot = String::from("digraph waits {\n");
        for edge in &self.edges {
            let label = format!("{} {}", edge.mode, edge.resource)
                .replace('\\', "\\\\")
                .replace('"', "\\\"")
                .replace('&', "&amp;");
            let style = if edge.queue_order {
                ", style=dashed"
            } else {
                ""
            };
            let _ = writeln!(
                dot,
                "  T{} -> T{} [label=\"{label}\"{style}];",
                edge.waiter, edge.blocker
            );
        }
        dot + "}\n"
    }
}

impl LockManager {
    /// Every wait for a holder, and the waits through queue order that other edges do not imply,
    /// so that a long queue is a chain. Joining the graphs of several managers by transaction id
    /// shows the deadlocks between them.
    ///
    /// It reads every transaction's locks while new waits and hand-overs are held up.
    pub fn wait_graph(&self) -> WaitGraph {
        WaitGraph {
            edges: self.edges(|_| true, true),
        }
    }

    /// The ids of all the holders and earlier waiters that a transaction waits for, in order.
    pub fn blockers(&self, transaction: u64) -> Vec<u64> {
        let mut ids: Vec<_> = self
            .edges(|waiter| waiter.who.id == transaction, false)
            .iter()
            .map(|edge| edge.blocker)
            .collect();
        ids.dedup();
        ids
    }

    fn edges(&self, wanted: impl Fn(&Waiter) -> bool, direct: bool) -> Vec<WaitEdge> {
        let env = &self.core().env;
        let mut edges = Vec::new();
        env.table.with_latch(|latched| {
            let waiters: Vec<_> = latched
                .all_waiting()
                .filter(|waiter| wanted(waiter))
                .collect();
            let holders = Holders::of(
                env,
                latched,
                waiters.iter().filter_map(|waiter| waiter.wants().0),
            );
            for waiter in waiters {
                edges.extend(
                    deadlock::blockers(latched, &holders, waiter, direct)
                        .into_iter()
                        .map(|(_, who, link)| deadlock::edge(waiter, who, link)),
                );
            }
        });
        edges.sort_by_key(|edge| (edge.waiter, edge.blocker, edge.queue_order));
        edges.dedup();
        edges
    }

    /// Fails the wait of the transaction with this id with [`AbortCause::Aborted`], as the victim
    /// of a deadlock that the application found. Returns false if it is not waiting.
    pub fn abort_waiter(&self, transaction: u64) -> bool {
        self.core().env.table.with_latch(|latched| {
            let caches: Vec<_> = latched
                .all_waiting()
                .filter(|waiter| waiter.who.id == transaction)
                .map(|waiter| waiter.who.cache)
                .collect();
            caches
                .into_iter()
                .filter(|&cache| deadlock::abort(latched, cache, AbortCause::Aborted, Vec::new()))
                .count()
                > 0
        })
    }
}
