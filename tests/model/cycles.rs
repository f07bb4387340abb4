//! The model's rules for deadlocks, by brute force.

use std::cmp::Reverse;

use grainlock::{AbortCause, DeadlockPolicy, Victim};

use super::script::{Reply, Rules, TRANSACTIONS};
use super::spec::Spec;

/// The priority of each transaction. Some are equal, so that ties happen.
pub const PRIORITIES: [i32; TRANSACTIONS] = [1, -1, 0, -1, 1];

/// Every simple cycle, once for each of its members.
fn cycles(edges: impl Fn(usize) -> Vec<usize>) -> Vec<Vec<usize>> {
    let edges: Vec<_> = (0..TRANSACTIONS).map(edges).collect();
    let mut paths: Vec<_> = (0..TRANSACTIONS).map(|start| vec![start]).collect();
    let mut found = Vec::new();
    while let Some(path) = paths.pop() {
        for &next in &edges[path[path.len() - 1]] {
            if next == path[0] {
                found.push(path.clone());
            } else if !path.contains(&next) {
                paths.push([&path[..], &[next]].concat());
            }
        }
    }
    found
}

fn permutations(items: &[usize]) -> Vec<Vec<usize>> {
    if items.is_empty() {
        return vec![Vec::new()];
    }
    (0..items.len())
        .flat_map(|first| {
            let rest = permutations(&[&items[..first], &items[first + 1..]].concat());
            (rest.into_iter()).map(move |rest| [&[items[first]], &rest[..]].concat())
        })
        .collect()
}

impl Spec {
    pub fn has_cycle(&self) -> bool {
        !cycles(|who| self.blockers(who)).is_empty()
    }

    pub fn is_in_an_elders_way(&self, who: usize) -> bool {
        (0..TRANSACTIONS)
            .any(|other| self.is_older(other, who) && self.blockers(other).contains(&who))
    }

    fn is_older(&self, who: usize, other: usize) -> bool {
        self.members[who].age < self.members[other].age
    }

    /// Every state that may follow the beginning of a wait.
    pub fn after_wait(self, rules: &Rules, requester: usize) -> Vec<Spec> {
        let mut states = match rules.deadlock {
            DeadlockPolicy::Detect => self.detect(rules.victim, requester),
            policy => self.prevent(policy == DeadlockPolicy::WaitDie, requester),
        };
        states.dedup();
        states
    }

    /// Every state that may follow a grant with no wait, which may have overtaken waiters.
    pub fn after_grant(self, rules: &Rules, requester: usize) -> Vec<Spec> {
        match rules.deadlock {
            DeadlockPolicy::Detect => vec![self],
            _ => self.after_wait(rules, requester),
        }
    }

    fn aborted(&self, who: usize, cause: AbortCause, cycle: Vec<usize>) -> Spec {
        let mut state = self.clone();
        if state.members[who].is_queued() {
            state.fail(who, Reply::Deadlock(cause, cycle));
        }
        state.members[who].wounded |= cause == AbortCause::Wounded;
        state.grant_all();
        state
    }

    /// Deadlock rules 3 and 4.
    fn detect(self, policy: Victim, requester: usize) -> Vec<Spec> {
        let held_cycles = cycles(|who| match self.members[who].is_queued() {
            true => self.holders_against(who),
            false => Vec::new(),
        });
        if held_cycles.is_empty() {
            return match self.has_cycle() {
                true => self.reorderings(),
                false => vec![self],
            };
        }
        let rank = |&&who: &&usize| {
            let member = &self.members[who];
            let first = match policy {
                Victim::Requester => i64::from(who != requester),
                Victim::FewestLocks => member.holdings.locks().len() as i64,
                Victim::LowestPriority => PRIORITIES[who].into(),
                _ => 0,
            };
            (first, Reverse(member.age))
        };
        (held_cycles.into_iter())
            .filter(|cycle| cycle.iter().min_by_key(rank) == cycle.first())
            .flat_map(|cycle| {
                (self.aborted(cycle[0], AbortCause::Cycle, cycle)).detect(policy, requester)
            })
            .collect()
    }

    fn reorderings(&self) -> Vec<Spec> {
        let mut states = vec![self.clone()];
        for (place, queue) in &self.queues {
            states = (states.iter())
                .flat_map(|state| {
                    permutations(queue).into_iter().map(|order| {
                        let mut state = state.clone();
                        state.queues.insert(place.clone(), order);
                        state
                    })
                })
                .collect();
        }
        states.retain(|state| !state.has_cycle());
        states.iter_mut().for_each(Spec::grant_all);
        states
    }

    /// Judges the requester's waits and the waits for it, in any order.
    fn prevent(self, wait_die: bool, requester: usize) -> Vec<Spec> {
        let mut states = Vec::new();
        let mut settled = true;
        for waiter in 0..TRANSACTIONS {
            for blocker in self.blockers(waiter) {
                let state = if waiter != requester && blocker != requester {
                    continue;
                } else if wait_die && self.is_older(blocker, waiter) {
                    self.aborted(waiter, AbortCause::Died, Vec::new())
                } else if !wait_die && self.is_older(waiter, blocker) {
                    self.aborted(blocker, AbortCause::Wounded, Vec::new())
                } else {
                    continue;
                };
                if state != self {
                    // A wait for a transaction that no longer waits can be judged when it next does.
                    settled &= !self.members[requester].is_queued();
                    states.extend(state.prevent(wait_die, requester));
                }
            }
        }
        let member = &self.members[requester];
        if member.wounded && member.is_queued() {
            let state = self.aborted(requester, AbortCause::Wounded, Vec::new());
            states.extend(state.prevent(wait_die, requester));
        } else if settled {
            states.push(self);
        }
        states
    }
}
