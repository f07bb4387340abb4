//! Reads the gauges, from a run's own calls and from introspection.

use std::collections::BTreeSet;

use grainlock::{Gap, Mode, Snapshot};

use super::run::Run;
use super::script::{Call, Reply, Step, Who};
use super::tree::Place;
use crate::gauge::Gauge;

/// Something that has stayed the same, and how many times in a row.
#[derive(Default)]
struct Repeats<T>(T, usize);

impl<T: PartialEq> Repeats<T> {
    fn see(&mut self, value: T) -> usize {
        let before = if self.0 == value { self.1 } else { 0 };
        *self = Repeats(value, before + 1);
        self.1
    }
}

#[derive(Clone, Default)]
struct Member {
    last_parent: Option<Place>,
    unlocked: usize,
}

#[derive(Default)]
pub struct Meter {
    members: Vec<Member>,
    caller: Repeats<Who>,
    last_parent: Repeats<Option<Place>>,
    parents: Repeats<usize>,
}

impl Run {
    /// Returns the caller's number of locks.
    pub(super) fn measure_before(&mut self, step: &Step) -> usize {
        match *step {
            Step::By(who, ref call) => {
                (self.meter.members).resize(self.ledger.members.len(), Member::default());
                self.meter.caller.see(who);
                if matches!(call, Call::End) {
                    self.measure_end(who);
                }
                return self.ledger.members[who].now.len();
            }
            Step::Visit => {
                let calls = std::mem::take(&mut self.meter.caller).1;
                self.crossings.read(Gauge::CallsBetweenVisits, calls);
            }
            Step::Split(old, _) => {
                let largest = (self.ledger.holders(old).iter())
                    .map(|&who| &self.ledger.members[who])
                    .filter(|holdings| holdings.held(old).gap() != Gap::N)
                    .map(|holdings| holdings.now.len());
                if let Some(locks) = largest.max() {
                    self.crossings.read(Gauge::LocksAtSplit, locks);
                }
            }
            _ => {}
        }
        0
    }

    fn measure_end(&mut self, who: Who) {
        let member = std::mem::take(&mut self.meter.members[who]);
        let places = &self.ledger.members[who].now;
        let nodes = || places.keys().map(|&place| &self.tree.nodes[place]);
        let parents = nodes()
            .filter_map(|node| node.parent)
            .collect::<BTreeSet<_>>()
            .len();
        let crossings = &mut self.crossings;
        crossings.read(Gauge::LocksAtEnd, places.len());
        crossings.read(Gauge::ParentsAtEnd, parents);
        crossings.read(
            Gauge::KeyBytesAtEnd,
            nodes().map(|node| node.name.length).sum(),
        );
        crossings.read(Gauge::Unlocked, member.unlocked);
        let repeated = self.meter.parents.see(parents) > 7;
        crossings.read(Gauge::RepeatedParents, if repeated { parents } else { 0 });
        let streak = self.meter.last_parent.see(member.last_parent);
        crossings.read(Gauge::Streak, member.last_parent.map_or(0, |_| streak));
        if let Some(txn) = self
            .driver
            .idle(who)
            .filter(|_| self.rules.note_limit.is_some())
        {
            crossings.read(
                Gauge::Forgotten,
                places.len().saturating_sub(txn.lock_count()),
            );
        }
    }

    pub(super) fn measure_after(&mut self, step: &Step, reply: &Reply, before: usize) {
        let Step::By(who, ref call) = *step else {
            return;
        };
        let crossings = &mut self.crossings;
        let after = self.ledger.members[who].now.len();
        crossings.read(Gauge::Open, self.driver.open);
        crossings.read(Gauge::Waiters, self.ledger.waiting.len());
        match (call, reply) {
            (Call::End, _) => return,
            (Call::Lock(ask), Reply::Ok) => {
                let node = &self.tree.nodes[ask.place];
                self.meter.members[who].last_parent = node.parent;
                crossings.read(Gauge::KeyLength, node.name.length);
                if node.name.is_tuple() {
                    crossings.read(Gauge::TupleLength, node.name.length);
                }
                crossings.read(Gauge::Depth, node.depth);
            }
            (Call::All(locks), Reply::Ok) => crossings.read(Gauge::Batch, locks.len()),
            (Call::Downgrade(_, Mode::N), Reply::Ok) => self.meter.members[who].unlocked += 1,
            (Call::Rollback(_), _) => crossings.read(Gauge::Undone, before - after),
            _ => {}
        }
        crossings.moved(Gauge::Locks, before, after);
    }

    pub(super) fn measure_manager(&mut self, snapshot: &Snapshot) {
        let usage = self.driver.locks.usage();
        let alone = self.is_alone();
        let crossings = &mut self.crossings;
        let unpublished = snapshot.locks.iter().filter(|lock| !lock.published);
        crossings.read(Gauge::Unpublished, unpublished.count());
        if snapshot.waiters.is_empty() {
            crossings.read(Gauge::Overflowed, usage.queues);
        }
        match self.rules.colliding {
            true => crossings.read(Gauge::Colliding, usage.slots),
            false => crossings.read(Gauge::Blocks, usage.overflow_blocks),
        }
        if let Some(budget) = self.rules.budget {
            assert!(
                !alone || usage.counted <= budget,
                "over the budget: {usage:?}"
            );
            crossings.read(Gauge::BudgetPercent, usage.counted * 100 / budget);
        }
    }
}
