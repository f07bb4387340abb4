//! Checks what the manager says is held: no two holders conflict, every lock has its intention
//! locks all the way up, and the locks are those that were granted.

use std::collections::BTreeMap;

use grainlock::{Mode, Snapshot, WaitReason};

use super::outcome::{Listed, Outcome};
use super::run::Run;
use super::script::{Call, Reply, Step, Who};
use super::tally::Tally;
use super::tree::Place;

/// How many other holders of a place are asked after a step. The ledger stands for the rest.
const NEIGHBOURS: usize = 2;

/// One transaction's locks in a snapshot.
type Shown = BTreeMap<Place, Mode>;

impl Run {
    /// Checks the paths that a step touched.
    pub(super) fn inspect_step(&mut self, step: &Step, outcome: &Outcome) {
        match *step {
            Step::By(who, Call::Lock(ask)) => self.inspect_path(who, ask.place),
            Step::By(who, Call::All(ref locks) | Call::Available(ref locks)) => {
                (locks.iter()).for_each(|&(place, _)| self.inspect_path(who, place));
            }
            Step::By(
                who,
                Call::Escalate(place)
                | Call::Deescalate(place)
                | Call::Downgrade(place, _)
                | Call::UnlockShort(place),
            ) => self.inspect_path(who, place),
            Step::Split(one, other) | Step::Merge(one, other) => {
                for place in [one, other] {
                    for who in self.ledger.holders(place).to_vec() {
                        self.inspect_path(who, place);
                    }
                }
            }
            _ => {}
        }
        let actor = if let Step::By(who, _) = *step {
            Some(who)
        } else {
            None
        };
        for who in actor
            .into_iter()
            .chain(outcome.woken.iter().map(|woken| woken.0))
        {
            if let Some(txn) = self.driver.idle(who).filter(|_| self.is_exact()) {
                let granted = self.ledger.members[who].now.len();
                assert_eq!(txn.lock_count(), granted, "lock_count of T{who}");
            }
        }
    }

    /// One lock is refused for lack of budget only if all of it is in use. Counting that costs as
    /// much as all locks, so of many refusals in a row only the first is checked.
    pub(super) fn inspect_refusal(&self, step: &Step, outcome: &Outcome) {
        let exhausted = |outcome: &Outcome| outcome.reply == Some(Reply::Exhausted);
        if exhausted(outcome)
            && matches!(step, Step::By(_, Call::Lock(_)))
            && self.is_alone()
            && outcome.woken.is_empty()
            && !self.outcomes.last().is_some_and(exhausted)
        {
            let counted = self.driver.locks.usage().counted;
            assert_eq!(
                Some(counted),
                self.rules.budget,
                "refused with budget to spare"
            );
        }
    }

    /// Asks a transaction about a place and each ancestor.
    fn inspect_path(&mut self, who: Who, place: Place) {
        let mut needed = Mode::N;
        let mut next = Some(place);
        while let Some(at) = next {
            let real = match self.is_exact() {
                true => self.driver.held(&self.tree, who, at),
                false => self.driver.effective(&self.tree, who, at),
            };
            let Some(real) = real else { return };
            let granted = self.ledger.members[who].held(at);
            assert!(
                real.includes(needed),
                "T{who} lacks an intention lock: it has {real} on {}, above {}",
                self.tree.show(at),
                self.tree.show(place)
            );
            self.compare(who, at, granted, real);
            // Between two questions, another thread may escalate or undo an escalation.
            if !self.is_exact() && self.is_alone() {
                self.ask_neighbours(who, at, real);
            }
            let lasting = if self.is_alone() { real } else { granted };
            if lasting != Mode::N {
                needed = needed.join(lasting.intention());
            }
            next = self.tree.parent(at);
        }
    }

    fn compare(&self, who: Who, place: Place, granted: Mode, real: Mode) {
        let exact = self.is_exact() && !self.ledger.waiting.contains_key(&who);
        assert!(
            real == granted || (!exact && real.includes(granted)),
            "T{who} was granted {granted} on {} and has {real}",
            self.tree.show(place)
        );
    }

    /// Looks for conflicts with what the manager added to the grants, on either side.
    fn ask_neighbours(&mut self, who: Who, place: Place, real: Mode) {
        let mut clash = self.ledger.conflicts(who, place, real);
        let holders = self.ledger.holders(place).len();
        for turn in 0..holders.min(NEIGHBOURS) {
            let other = self.ledger.holders(place)[(self.steps.len() + turn) % holders];
            if other != who {
                let theirs = self.driver.effective(&self.tree, other, place);
                clash |= theirs.is_some_and(|theirs| !theirs.compatible(real));
            }
        }
        assert!(
            !clash,
            "wrong grant: T{who} has {real} on {} beside another holder",
            self.tree.show(place)
        );
    }

    /// Checks everything, and returns it. Among threads a snapshot is not of one
    /// instant, so the transactions are asked, and one is taken only for the gauges, if `planned`.
    pub(super) fn audit(&mut self, planned: bool) -> Vec<Listed> {
        if !self.is_alone() {
            if planned {
                self.measure_manager(&self.driver.locks.snapshot());
            }
            for who in 0..self.ledger.members.len() {
                for (place, parts) in self.ledger.members[who].now.clone() {
                    if let Some(real) = self.driver.effective(&self.tree, who, place) {
                        self.compare(who, place, parts.mode(), real);
                    }
                }
            }
            return Vec::new();
        }
        let snapshot = self.driver.locks.snapshot();
        self.measure_manager(&snapshot);
        let mut shown = vec![Shown::new(); self.ledger.members.len()];
        let mut tallies = BTreeMap::<Place, Tally>::new();
        let mut state = Vec::new();
        for lock in &snapshot.locks {
            let who = lock.transaction as Who;
            let place = self.tree.find(&lock.resource);
            let earlier = shown[who].insert(place, lock.mode);
            assert!(earlier.is_none(), "listed twice: {lock:?}");
            if let Some(theirs) = tallies.entry(place).or_default().change(Mode::N, lock.mode) {
                let place = self.tree.show(place);
                panic!(
                    "wrong grant: T{who} has {} on {place}, and another has {theirs}",
                    lock.mode
                );
            }
            state.push(Listed {
                who,
                place,
                mode: lock.mode,
                waits: false,
            });
        }
        for (who, shown) in shown.iter().enumerate() {
            self.audit_holder(who, shown);
        }
        self.audit_waiters(&snapshot, &shown, &tallies);
        state.extend(snapshot.waiters.iter().map(|waiter| Listed {
            who: waiter.transaction as Who,
            place: self.tree.find(&waiter.resource),
            mode: waiter.mode,
            waits: true,
        }));
        state
    }

    /// With every intention lock in place, a conflict with an implied lock is one at an ancestor.
    fn audit_holder(&self, who: Who, shown: &Shown) {
        let held = |place| shown.get(&place).copied().unwrap_or(Mode::N);
        let has = |place, mode| {
            held(place).includes(mode) || {
                let implied = self
                    .tree
                    .ancestors(place)
                    .map(|above| held(above).implied());
                implied.fold(held(place), Mode::join).includes(mode)
            }
        };
        let holdings = &self.ledger.members[who];
        for (&place, &mode) in shown {
            assert!(
                (self.tree.parent(place)).is_none_or(|parent| has(parent, mode.intention())),
                "T{who} lacks an intention lock above its {mode} on {}",
                self.tree.show(place)
            );
            if self.is_exact() {
                self.compare(who, place, holdings.held(place), mode);
            }
        }
        for (&place, parts) in &holdings.now {
            if self.is_exact() || !has(place, parts.mode()) {
                self.compare(who, place, parts.mode(), held(place));
            }
        }
    }

    /// Those wait whose requests are unfinished, and each has someone to wait for.
    fn audit_waiters(
        &self,
        snapshot: &Snapshot,
        shown: &[Shown],
        tallies: &BTreeMap<Place, Tally>,
    ) {
        let waiters = &snapshot.waiters;
        assert_eq!(
            waiters.len(),
            self.ledger.waiting.len(),
            "lost: {waiters:?}"
        );
        for (turn, waiter) in waiters.iter().enumerate() {
            let place = self.tree.find(&waiter.resource);
            let own = shown[waiter.transaction as Who].get(&place);
            let own = own.copied().unwrap_or(Mode::N);
            let opposed = waiter.reason != WaitReason::Lock
                || (tallies.get(&place)).is_some_and(|all| all.against(own, waiter.mode).is_some())
                || waiters[..turn].iter().any(|ahead| {
                    ahead.resource == waiter.resource && !ahead.mode.compatible(waiter.mode)
                });
            assert!(opposed, "it waits for nobody: {waiter:?}");
        }
    }
}
