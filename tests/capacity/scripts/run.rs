//! One pass of a script over a manager.

use std::sync::{Arc, LazyLock};

use grainlock::LockManager;

use super::driver::Driver;
use super::ledger::Ledger;
use super::meter::Meter;
use super::outcome::Outcome;
use super::script::{Call, Reply, Rules, Step, Who};
use super::tally::Shadow;
use super::tree::Tree;
use crate::crossings::Crossings;
use crate::host::{SMALL, between_steps};

/// Whether each step is printed before it is made, which shows where a script hangs or crashes.
static TRACED: LazyLock<bool> = LazyLock::new(|| std::env::var_os("GRAINLOCK_TRACE").is_some());

pub struct Run {
    pub tree: Tree,
    pub rules: Rules,
    pub crossings: Crossings,
    pub steps: Vec<Step>,
    pub outcomes: Vec<Outcome>,
    /// Asks the transactions about the path of each step. That takes them off their fast paths, so
    /// other runs rely on the ledger, on rivals and on audits.
    pub nosy: bool,
    /// Audits after every step.
    pub thorough: bool,
    pub(super) driver: Driver,
    pub(super) ledger: Ledger,
    pub(super) meter: Meter,
    since_audit: usize,
}

impl Run {
    pub fn new(locks: &LockManager, rules: Rules, tree: Tree) -> Run {
        Run {
            tree,
            rules,
            crossings: Crossings::default(),
            steps: Vec::new(),
            outcomes: Vec::new(),
            nosy: false,
            thorough: false,
            driver: Driver::new(locks.clone(), None),
            ledger: Ledger::default(),
            meter: Meter::default(),
            since_audit: 0,
        }
    }

    /// One thread's run on a manager that others use too.
    #[allow(dead_code, reason = "only the stress test has threads")]
    pub fn among_threads(locks: &LockManager, rules: Rules, thread: u64, all: &Arc<Shadow>) -> Run {
        let mut run = Run::new(locks, rules, Tree::default());
        run.driver = Driver::new(locks.clone(), Some(thread));
        run.ledger.shadow = Some(Arc::clone(all));
        run
    }

    pub(super) fn is_alone(&self) -> bool {
        self.ledger.shadow.is_none()
    }

    /// Whether the ledger has exactly what is held. Otherwise more may be held, or only implied.
    pub(super) fn is_exact(&self) -> bool {
        self.is_alone() && !self.rules.is_metered() && self.rules.note_limit.is_none()
    }

    pub fn step(&mut self, step: Step) -> Option<Reply> {
        between_steps();
        if *TRACED {
            eprintln!("{}: {}", self.steps.len(), step.show(&self.tree));
        }
        self.steps.push(step.clone());
        let who = if let Step::By(who, _) = step { who } else { 0 };
        self.ledger.make_room(&self.tree, who);
        let mut outcome = Outcome::default();
        if self.allows(&step) {
            let before = self.measure_before(&step);
            let reply = self.judge(&step);
            self.measure_after(&step, &reply, before);
            outcome.reply = Some(reply);
            outcome.woken = self.settle();
            self.inspect_refusal(&step, &outcome);
            if self.nosy {
                self.inspect_step(&step, &outcome);
            }
            // An audit costs in proportion to all locks, so they are spaced in proportion too.
            self.since_audit += 1;
            let spacing = match SMALL {
                true => 8 + self.ledger.locks,
                false => 150 + 2 * self.ledger.locks,
            };
            if self.thorough || self.since_audit > spacing || matches!(step, Step::Audit) {
                self.since_audit = 0;
                outcome.state = self.audit(matches!(step, Step::Audit));
            }
        }
        let reply = outcome.reply.clone();
        self.outcomes.push(outcome);
        reply
    }

    /// Trims the manager, and reads its gauges.
    #[allow(dead_code, reason = "only the stress test has threads")]
    pub fn rest(&mut self) {
        self.step(Step::Trim);
        self.step(Step::Audit);
    }

    /// The last steps, for a failure that cannot be repeated.
    #[allow(dead_code, reason = "only the stress test has threads")]
    pub fn latest_steps(&self, count: usize) -> String {
        let show = |at: usize| {
            let reply = self.outcomes.get(at).map(|outcome| &outcome.reply);
            format!(
                "{} => {:?}\n",
                self.steps[at].show(&self.tree),
                reply.unwrap_or(&None)
            )
        };
        (self.steps.len().saturating_sub(count)..self.steps.len())
            .map(show)
            .collect()
    }

    fn settle(&mut self) -> Vec<(Who, Reply)> {
        let mut woken = Vec::new();
        for _ in 0..1_000_000 {
            match self.driver.poll_woken() {
                None => return woken,
                Some((_, Reply::Waits)) => {}
                Some((who, reply)) => {
                    self.judge_wait(who, &reply);
                    woken.push((who, reply));
                }
            }
        }
        panic!("the transactions keep waking one another");
    }

    /// Ends the transactions that do not wait, which must in turn end every wait.
    pub fn end_all(&mut self) {
        while self.driver.open > 0 {
            let open = self.driver.open;
            for who in 0..self.ledger.members.len() {
                if self.driver.idle(who).is_some() || (!self.is_alone() && self.driver.is_open(who))
                {
                    self.step(Step::By(who, Call::End));
                }
            }
            assert!(
                self.driver.open < open,
                "only waiters are left: {:?}",
                self.driver.locks.snapshot().waiters
            );
        }
    }
}
