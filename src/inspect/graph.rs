//! Who waits for whom.

use std::fmt::Write;
use std::sync::Arc;

use crate::deadlock::{self, holders};
use crate::error::{AbortCause, WaitEdge};
use crate::manager::LockManager;
use crate::table::{Spot, Waiter};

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
    /// It reads every transaction's locks while the queues are held up. All the waits in it stood at
    /// one instant, and it lacks only some that began or ended during the call.
    pub fn wait_graph(&self) -> WaitGraph {
        let env = &self.core().env;
        let mut waiters = env.registry.waiters();
        let mut edges = Vec::new();
        env.table.with_waits(|waits| {
            waits.viewed(|waits| {
                waiters.retain(|(_, waiter)| waits.is_waiting(waiter));
                // A cycle within this manager must not show, so the searches in progress are finished.
                for (cache, waiter) in waiters.iter().filter(|(_, waiter)| !waiter.is_cleared()) {
                    deadlock::resolve(env, waits, cache, waiter, self.core().rules);
                }
                let holders =
                    holders::of_all(env, waiters.iter().filter_map(|it| it.1.spot.slot()));
                for (_, waiter) in &waiters {
                    let blockers = waits.at_waiter(waiter, |latched, _| {
                        Some(holders::blockers(
                            latched,
                            &holders[&waiter.spot.slot()?],
                            waiter,
                            true,
                        ))
                    });
                    let blockers = blockers.into_iter().flatten().flatten();
                    edges.extend(blockers.map(|it| deadlock::edge(waiter, it.who, it.link)));
                }
            })
        });
        edges.sort_by_key(|edge| (edge.waiter, edge.blocker, edge.queue_order));
        edges.dedup();
        WaitGraph { edges }
    }

    /// The ids of all the holders and earlier waiters that a transaction waits for, in order.
    ///
    /// It takes a few steps for each open transaction, however many locks they hold.
    pub fn blockers(&self, transaction: u64) -> Vec<u64> {
        let env = &self.core().env;
        let mut ids = Vec::new();
        for waiter in self.waits_of(transaction) {
            let parts = match waiter.spot {
                Spot::Queue(_) => waiter.to.conflicts(),
                _ => u8::MAX,
            };
            let holders = (env.table).with_local(|local| holders::find(env, local, &waiter, parts));
            env.table.with_waits(|waits| {
                waits.at_waiter(&waiter, |latched, _| {
                    let blockers = holders::blockers(latched, &holders, &waiter, false);
                    ids.extend(blockers.iter().map(|blocker| blocker.who.id));
                    Some(())
                })
            });
        }
        ids.sort_unstable();
        ids.dedup();
        ids
    }

    /// Fails the wait of the transaction with this id with [`AbortCause::Aborted`], as the victim
    /// of a deadlock that the application found. Returns false if it is not waiting.
    pub fn abort_waiter(&self, transaction: u64) -> bool {
        let waiters = self.waits_of(transaction);
        self.core().env.table.with_waits(|waits| {
            let aborted =
                waiters.filter(|waiter| deadlock::abort(waits, waiter, AbortCause::Aborted));
            aborted.count() > 0
        })
    }

    /// Several transactions may have one id.
    fn waits_of(&self, transaction: u64) -> impl Iterator<Item = Arc<Waiter>> {
        let waiters = self.core().env.registry.waiters().into_iter();
        (waiters.map(|(_, waiter)| waiter))
            .filter(move |it| it.who.id == transaction && it.is_waiting())
    }
}
