//! Runs one script four times: under `Fine` and `Dynamic`, on a fresh manager and then, after more
//! wear, on the same one. Every pass is judged, and all must have the same outcomes.

use std::panic::{AssertUnwindSafe, catch_unwind};

use grainlock::{Granularity, LockManager, Mode, Usage};

use super::generate::Generator;
use super::outcome::Outcome;
use super::plan::Plan;
use super::run::Run;
use super::script::{Rules, Step};
use super::tree::Tree;
use super::wear::wear;
use crate::crossings::Crossings;
use crate::host::{Stay, between_steps};

#[derive(Clone)]
pub struct Case {
    pub(super) rules: Rules,
    pub(super) tree: Tree,
    pub(super) steps: Vec<Step>,
    pub(super) seed: u64,
    pub(super) wear: usize,
    pub(super) granularities: Vec<Granularity>,
    pub(super) thorough: bool,
}

pub struct Failure {
    pub(super) case: Case,
    pub(super) granularity: Granularity,
    pub(super) worn: bool,
    pub(super) nosy: bool,
    /// The outcomes of the pass that failed, up to the step at which it did.
    pub(super) outcomes: Vec<Outcome>,
    pub(super) message: String,
}

pub fn guarded(work: impl FnOnce()) -> Result<(), String> {
    catch_unwind(AssertUnwindSafe(work)).map_err(|panic| match panic.downcast::<String>() {
        Ok(message) => *message,
        Err(panic) => (panic.downcast_ref::<&str>().unwrap_or(&"a panic")).to_string(),
    })
}

/// Once every transaction has ended, nothing is left and the budget is whole.
pub fn assert_empty(locks: &LockManager, rules: &Rules) {
    assert_eq!(locks.snapshot(), Default::default(), "locks are left");
    if let Some(budget) = rules.budget {
        // Roots cannot be escalated, so exactly the whole budget must be there.
        let mut txn = locks.begin();
        let granted = (0..=budget as i64).filter(|root| {
            between_steps();
            txn.try_lock(locks.resource(-1 - root), Mode::S).is_ok()
        });
        assert_eq!(granted.count(), budget, "the budget is not whole");
    }
    locks.trim();
    assert_eq!(locks.usage(), Usage::default(), "something is left");
}

impl Case {
    /// Makes the plan's script during the first pass, and repeats it in the others.
    pub fn explore(plan: &Plan, crossings: &mut Crossings) -> Result<(), Box<Failure>> {
        let case = Case {
            rules: plan.rules,
            tree: Tree::default(),
            steps: Vec::new(),
            seed: plan.seed,
            wear: plan.wear,
            granularities: vec![Granularity::Fine, Granularity::Dynamic],
            thorough: false,
        };
        case.check(Some(plan), crossings)
    }

    pub(super) fn check(
        mut self,
        mut plan: Option<&Plan>,
        crossings: &mut Crossings,
    ) -> Result<(), Box<Failure>> {
        let _stay = Stay::here();
        let mut first = None;
        for granularity in self.granularities.clone() {
            let locks = self.rules.build(granularity);
            for worn in [false, true] {
                let mut run = Run::new(&locks, self.rules, self.tree.clone());
                run.nosy = worn ^ (granularity == Granularity::Fine) ^ (self.seed % 2 == 1);
                run.thorough = self.thorough;
                let result = guarded(|| self.pass(&locks, &mut run, worn, plan, first.as_deref()));
                if plan.take().is_some() {
                    self.tree = run.tree.clone();
                    self.steps = run.steps.clone();
                }
                let outcomes = std::mem::take(&mut run.outcomes);
                if let Err(message) = result {
                    let nosy = run.nosy;
                    // A manager that has gone wrong may not survive the ends of its transactions.
                    std::mem::forget((run, locks));
                    return Err(Box::new(Failure {
                        case: self,
                        granularity,
                        worn,
                        nosy,
                        outcomes,
                        message,
                    }));
                }
                crossings.absorb(&run.crossings);
                first.get_or_insert(outcomes);
            }
        }
        Ok(())
    }

    fn pass(
        &self,
        locks: &LockManager,
        run: &mut Run,
        worn: bool,
        plan: Option<&Plan>,
        first: Option<&[Outcome]>,
    ) {
        if worn {
            wear(locks, &self.tree, self.seed, self.wear);
        }
        if let Some(plan) = plan {
            let mut generator = Generator::new(run, 0);
            (plan.episodes.iter()).for_each(|&episode| generator.play(episode));
        }
        for (at, step) in self.steps.iter().enumerate() {
            run.step(step.clone());
            if let Some(first) = first.filter(|first| first[at] != run.outcomes[at]) {
                let outcome = run.outcomes.pop().unwrap();
                let here = outcome.contrast(&first[at], &self.tree);
                let there = first[at].contrast(&outcome, &self.tree);
                panic!("history matters: {here}; but in the first pass, {there}");
            }
        }
        run.end_all();
        if worn {
            assert_empty(locks, &self.rules);
        }
    }
}
