//! Every thread's bounds at every instant, and what follows from them for reports, waits and their ends.
//!
//! A claim about waits must fit some one instant of the call that makes it.

use std::cmp::Reverse;

use grainlock_loom_tests::*;

use crate::drift::Merge;
use crate::oracle::Bounds;
use crate::plan::{Call, Kind, Plan};
use crate::tree::{Modes, Tree, count, gap_of};

/// A way to end another's wait.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Blow {
    Cancel,
    CancelAll,
    Abort,
}

/// A blow that was struck, or a request that may have taken one, from one instant to another.
#[derive(Clone, Copy, Debug)]
pub struct Span {
    pub transaction: u64,
    /// `None` for a request that was dropped.
    pub blow: Option<Blow>,
    pub from: usize,
    pub until: usize,
}

#[derive(Default)]
pub struct History {
    pub instants: Vec<Vec<Bounds>>,
    /// The blows that did not report a miss.
    pub struck: Vec<Span>,
    pub taken: Vec<Span>,
}

impl History {
    pub fn now(&self) -> usize {
        self.instants.len() - 1
    }

    /// The transactions of an instant, each with the long locks that it has held ever since.
    pub fn held_since(&self, from: usize) -> Vec<(u64, Modes)> {
        let instants = &self.instants[from..];
        let lasting = |(thread, first): (usize, &Bounds)| {
            let is_kept = |at: usize| {
                (instants.iter()).all(|all| all[thread].long[at].includes(first.long[at]))
            };
            let mode = |at| if is_kept(at) { first.long[at] } else { Mode::N };
            (first.transaction, std::array::from_fn(mode))
        };
        instants[0].iter().enumerate().map(lasting).collect()
    }

    /// Each blow that hit was taken by a request of its transaction at the time, and no other was.
    pub fn match_blows(&self) {
        let fits = |struck: &Span, taken: &Span| {
            let (blow, until) = match struck.blow {
                Some(Blow::CancelAll) => (Some(Blow::Cancel), usize::MAX),
                blow => (blow, struck.until),
            };
            struck.transaction == taken.transaction
                && (taken.blow.is_none() || taken.blow == blow)
                && struck.from.max(taken.from) <= until.min(taken.until)
        };
        for struck in (self.struck.iter()).filter(|it| it.blow != Some(Blow::CancelAll)) {
            let is_taken = self.taken.iter().any(|taken| fits(struck, taken));
            assert!(is_taken, "nobody took {struck:?}");
        }
        for taken in self.taken.iter().filter(|it| it.blow.is_some()) {
            let is_struck = self.struck.iter().any(|struck| fits(struck, taken));
            assert!(is_struck, "nobody struck {taken:?}");
        }
    }
}

fn find(all: &[Bounds], transaction: u64) -> Option<&Bounds> {
    all.iter().find(|it| it.transaction == transaction)
}

/// The instants from some time until now, for one thread.
pub struct Window<'a> {
    pub plan: &'a Plan,
    pub tree: &'a Tree,
    pub instants: &'a [Vec<Bounds>],
    pub me: usize,
}

impl Window<'_> {
    /// Under a policy or among merges, any transaction may hold or wait for anything.
    fn may_block(&self, blocker: &Bounds, waiter: &Bounds, at: usize) -> bool {
        blocker.transaction != waiter.transaction
            && (self.plan.kind.is_vague() || !waiter.awaits[at].compatible(blocker.maybe[at]))
    }

    /// Whether a test ever held of this thread, another and a resource.
    fn ever(&self, test: impl Fn(&Bounds, &Bounds, usize) -> bool) -> bool {
        self.instants.iter().any(|all| {
            (all.iter()).any(|other| (0..self.tree.len()).any(|at| test(&all[self.me], other, at)))
        })
    }

    fn may_stand(&self, all: &[Bounds], edges: &[WaitEdge]) -> bool {
        edges.iter().all(|edge| {
            let at = self.tree.find(&edge.resource);
            (find(all, edge.waiter).zip(find(all, edge.blocker))).is_some_and(
                |(waiter, blocker)| {
                    let is_awaited = self.plan.kind.is_vague() || waiter.awaits[at] == edge.mode;
                    is_awaited
                        && waiter.age == edge.waiter_age
                        && self.may_block(blocker, waiter, at)
                },
            )
        })
    }

    /// Whether the rule may choose this thread over another member of a cycle that may stand.
    fn may_choose(&self, all: &[Bounds], edge: &WaitEdge) -> bool {
        let me = &all[self.me];
        let other = find(all, edge.waiter).unwrap();
        let at = self.tree.find(&edge.resource);
        let youth = |it: &Bounds| Reverse((it.age, it.transaction));
        match self.plan.victim {
            // Any of them may be immortal.
            _ if self.plan.kind == Kind::Governed => true,
            Victim::Requester | Victim::FewestLocks if self.plan.kind.is_vague() => true,
            // A wait that began after this thread's is the later to close the cycle.
            Victim::Requester => (self.instants.iter())
                .filter(|all| all[self.me].is_queued)
                .take(1)
                .all(|all| find(all, edge.waiter).is_some_and(|it| it.awaits[at] != Mode::N)),
            // The copies that splits make count too, and the bounds leave those out.
            Victim::FewestLocks if self.plan.has(Call::Split) => true,
            Victim::FewestLocks => {
                let most = count(&other.maybe) - usize::from(other.sure[at] == Mode::N);
                (count(&me.sure), youth(me)) < (most, youth(other))
            }
            Victim::LowestPriority => (me.priority, youth(me)) < (other.priority, youth(other)),
            _ => youth(me) < youth(other),
        }
    }

    /// Whether this thread may fail so. For a wound, the window is the whole transaction.
    pub fn explains(&self, error: &Error) -> bool {
        use DeadlockPolicy::{Detect, WaitDie, WoundWait};
        let is_governed = self.plan.kind == Kind::Governed;
        let is_older = |a: &Bounds, b: &Bounds| (a.age, a.transaction) < (b.age, b.transaction);
        match error {
            Error::Deadlock { cause, cycle, .. } => match (cause, self.plan.policy) {
                (AbortCause::Cycle, policy) if policy == Detect || is_governed => {
                    let next = cycle.iter().cycle().skip(1);
                    let is_victim = |all| cycle[1..].iter().all(|it| self.may_choose(all, it));
                    self.plan.kind != Kind::Ordered
                        && cycle[0].waiter == self.instants[0][self.me].transaction
                        && (cycle.iter().zip(next))
                            .all(|(edge, next)| edge.blocker == next.waiter && !edge.queue_order)
                        && (self.instants.iter())
                            .any(|all| self.may_stand(all, cycle) && is_victim(all))
                }
                (AbortCause::Died, WaitDie) => {
                    self.ever(|me, it, at| is_older(it, me) && self.may_block(it, me, at))
                }
                (AbortCause::Wounded, WoundWait) => {
                    self.ever(|me, it, at| is_older(it, me) && self.may_block(me, it, at))
                }
                (AbortCause::Relief, _) => is_governed,
                // `match_blows` judges it.
                (cause, _) => *cause == AbortCause::Aborted,
            },
            Error::QueueFull { awaited, .. } => {
                let at = self.tree.find(awaited);
                let asking =
                    |all: &[Bounds]| all.iter().filter(|it| it.awaits[at] != Mode::N).count();
                (self.instants.iter()).any(|all| asking(all) > self.plan.queue_limit)
                    && self.ever(|me, it, there| there == at && self.may_block(it, me, at))
            }
            Error::Timeout {
                awaited, holders, ..
            } => {
                let lasting = self.lasting(self.tree.find(awaited));
                lasting.iter().all(|it| holders.contains(&it.transaction))
            }
            _ => true,
        }
    }

    /// Whether a merge may have had this result.
    pub fn explains_merge(&self, Merge { keep, gone }: Merge, result: &Result<()>) -> bool {
        let is_obstacle = |all: &[Bounds], it: &Bounds| {
            let conflicts = |other: &Bounds| {
                other.transaction != it.transaction
                    && !gap_of(it.maybe[gone]).compatible(other.maybe[keep])
            };
            it.maybe[gone].node() != Mode::N || all.iter().any(conflicts)
        };
        let keeps_node = |thread: usize| {
            (self.instants.iter()).all(|all| all[thread].sure[gone].node() != Mode::N)
        };
        match result {
            Ok(()) => !(0..self.plan.threads).any(keeps_node),
            Err(Error::Busy) => {
                self.plan.kind == Kind::Governed
                    || (self.instants.iter()).any(|all| all.iter().any(|it| is_obstacle(all, it)))
            }
            Err(_) => false,
        }
    }

    /// The holders that were in this thread's way at a resource throughout.
    fn lasting(&self, at: usize) -> Vec<Bounds> {
        let first = &self.instants[0];
        let lasts = |&other: &usize| {
            self.instants.iter().all(|all| {
                all[other].transaction == first[other].transaction
                    && !all[other].sure[at].compatible(all[self.me].awaits[at])
            })
        };
        let others = (0..first.len()).filter(|&other| other != self.me);
        others.filter(lasts).map(|other| first[other]).collect()
    }

    pub fn check_graph(&self, graph: &WaitGraph) {
        let has_stood = (self.instants.iter()).any(|all| self.may_stand(all, &graph.edges));
        assert!(has_stood, "{graph:?} never stood");
        let mut edges = graph.edges.clone();
        for edge in &edges {
            let there = edges.iter().filter(|it| it.resource == edge.resource);
            let mut waiters: Vec<_> = there.map(|it| it.waiter).collect();
            waiters.dedup();
            assert!(
                waiters.len() <= self.plan.queue_limit,
                "{graph:?} is past the limit"
            );
        }
        for _ in 0..self.plan.threads {
            let waiters: Vec<_> = edges.iter().map(|it| it.waiter).collect();
            edges.retain(|it| waiters.contains(&it.blocker));
        }
        assert!(edges.is_empty(), "{graph:?} has a cycle");
    }

    /// Checks what this thread was told between two polls that were pending, and what went on.
    pub fn check_wait(&self, blockers: &[u64], graph: &WaitGraph, is_reordered: bool) {
        let first = &self.instants[0];
        let me = first[self.me];
        for &id in blockers {
            let is_real =
                self.ever(|me, it, at| it.transaction == id && self.may_block(it, me, at));
            assert!(is_real, "{id} was never in the way");
        }
        // Parents come first. With a lasting holder in the way there, that is where it waits.
        let at = me.awaits.iter().position(|&it| it != Mode::N).unwrap();
        let lasting = self.lasting(at);
        for Bounds {
            transaction: id, ..
        } in &lasting
        {
            assert!(blockers.contains(id), "{blockers:?} lacks {id}");
            let is_it = |it: &WaitEdge| (it.waiter, it.blocker) == (me.transaction, *id);
            assert!(graph.edges.iter().any(is_it), "{graph:?} lacks {id}");
        }
        // A request that began later, and had no lock there, stands behind it.
        for other in (0..first.len()).filter(|_| !lasting.is_empty() && !is_reordered) {
            let steps = self.instants.iter().map(|all| &all[other]);
            let later: Vec<_> = steps.skip_while(|it| it.maybe[at] != Mode::N).collect();
            let passes = |pair: &[&Bounds]| {
                pair[0].sure[at] == Mode::N && !pair[1].sure[at].compatible(me.awaits[at])
            };
            assert!(
                !later.windows(2).any(passes),
                "{other} has passed {}",
                self.me
            );
        }
    }
}
