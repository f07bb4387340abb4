//! Runs a script under the oracle, compares two setups, and shrinks what fails.

use std::fmt::Write;
use std::panic::{AssertUnwindSafe, catch_unwind};

use grainlock::Granularity;

use super::driver::{Driver, Setup};
use super::generate::{Choices, Generator, feature};
use super::holdings::Holdings;
use super::oracle::Oracle;
use super::script::{Call, Reply, Rules, Step};

/// Every call made, polls included, with its reply unless it panicked.
pub type Trace = Vec<(Step, Option<Reply>)>;

pub struct Run<'a> {
    pub driver: Driver,
    oracle: Oracle,
    rules: Rules,
    lazy: bool,
    trace: &'a mut Trace,
}

impl<'a> Run<'a> {
    pub fn new(rules: Rules, setup: Setup, lazy: bool, trace: &'a mut Trace) -> Run<'a> {
        Run {
            driver: Driver::new(&rules, setup),
            oracle: Oracle::new(&rules),
            rules,
            lazy,
            trace,
        }
    }

    pub fn holdings(&self, who: usize) -> &Holdings {
        self.oracle.holdings(who)
    }

    pub fn step(&mut self, step: &Step) {
        if matches!(step, Step::Settle | Step::Split(..) | Step::Merge(..)) {
            self.settle();
        }
        if *step != Step::Settle && self.driver.allows(step) {
            self.call(step);
        }
        if !self.lazy {
            self.settle();
        }
    }

    pub fn call(&mut self, step: &Step) -> Reply {
        if let Step::By(who, _) = *step {
            self.oracle.begin(who, self.driver.age(who));
        }
        self.trace.push((step.clone(), None));
        let reply = self.driver.step(step);
        self.trace.last_mut().unwrap().1 = Some(reply.clone());
        self.oracle.judge(&self.rules, &self.driver, step, &reply);
        reply
    }

    fn settle(&mut self) {
        for _ in 0..1000 {
            let Some(who) = self.driver.oldest_woken() else {
                return;
            };
            self.call(&Step::By(who, Call::Poll));
        }
        panic!("the transactions keep waking one another");
    }
}

#[derive(Clone, Debug)]
pub struct Case {
    rules: Rules,
    setups: [Setup; 2],
    lazy: bool,
    steps: Vec<Step>,
}

pub fn guarded(work: impl FnOnce()) -> Result<(), String> {
    catch_unwind(AssertUnwindSafe(work)).map_err(|panic| match panic.downcast::<String>() {
        Ok(message) => *message,
        Err(panic) => (panic.downcast_ref::<&str>().unwrap_or(&"a panic")).to_string(),
    })
}

pub fn print(trace: &Trace) -> String {
    trace.iter().fold(String::new(), |mut text, (step, reply)| {
        match reply {
            Some(reply) => writeln!(text, "{step} => {reply:?}").unwrap(),
            None => writeln!(text, "{step} => PANIC").unwrap(),
        }
        text
    })
}

impl Case {
    /// Makes a script from `choices` while running it under `Fine`, and runs it again under
    /// `Dynamic`. Returns the trace, or the script up to its failure.
    pub fn explore(rules: Rules, allowed: u8, mut choices: Choices<'_>) -> Result<Trace, Case> {
        let mut setups = [Granularity::Fine, Granularity::Dynamic].map(|g| choices.setup(g));
        if rules.note_limit.is_some() {
            // An intention lock on a handle is never forgotten, and one on a key may be.
            setups[1].handles = setups[0].handles;
            setups[1].naming = setups[0].naming;
        }
        let mut generator = Generator::new(choices, allowed);
        let lazy = generator.has(feature::LAZY);
        let mut steps = Vec::new();
        let mut trace = Vec::new();
        let first = guarded(|| {
            let mut run = Run::new(rules, setups[0], lazy, &mut trace);
            while let Some(step) = generator.step(&run) {
                steps.push(step.clone());
                run.step(&step);
            }
            run.driver.finish();
        });
        let case = Case {
            rules,
            setups,
            lazy,
            steps,
        };
        match first.and_then(|()| case.compare(&trace)) {
            Ok(()) => Ok(trace),
            Err(_) => Err(case),
        }
    }

    /// Runs a given script, on a cold and a warm manager and with both ways of naming rows.
    pub fn check(rules: Rules, steps: Vec<Step>) {
        for (warm, handles) in [(false, false), (false, true), (true, false), (true, true)] {
            let setups = [Granularity::Fine, Granularity::Dynamic].map(|granularity| Setup {
                granularity,
                handles,
                warm,
                ..Setup::default()
            });
            let case = Case {
                rules,
                setups,
                lazy: false,
                steps: steps.clone(),
            };
            if let Some(failure) = case.failure() {
                panic!("{rules:?}\n{failure}");
            }
        }
    }

    fn run(&self, setup: Setup) -> Result<Trace, String> {
        let mut trace = Trace::new();
        let result = guarded(|| {
            let mut run = Run::new(self.rules, setup, self.lazy, &mut trace);
            self.steps.iter().for_each(|step| run.step(step));
            run.driver.finish();
        });
        match result {
            Ok(()) => Ok(trace),
            Err(message) => Err(format!("{setup:?}\n{}FAILED: {message}", print(&trace))),
        }
    }

    fn compare(&self, first: &Trace) -> Result<(), String> {
        let second = self.run(self.setups[1])?;
        if *first == second {
            return Ok(());
        }
        let [one, other] = self.setups;
        let first = print(first);
        let second = print(&second);
        Err(format!(
            "{one:?}\n{first}FAILED: differs from\n{other:?}\n{second}"
        ))
    }

    fn failure(&self) -> Option<String> {
        (self
            .run(self.setups[0])
            .and_then(|first| self.compare(&first)))
        .err()
    }

    /// The failure of a script from which no step can be left out.
    pub fn shrink(mut self) -> String {
        let Some(mut failure) = self.failure() else {
            return format!("failed once, and not when it was run again: {self:?}");
        };
        let mut attempt = |case: &mut Case, change: &dyn Fn(&mut Case)| {
            let mut smaller = case.clone();
            change(&mut smaller);
            let still = smaller.failure();
            still
                .map(|still| (*case, failure) = (smaller, still))
                .is_some()
        };
        for stride in [16, 4, 1, 2, 1, 1] {
            for start in (0..self.steps.len()).step_by(stride).rev() {
                attempt(&mut self, &|case| {
                    case.steps
                        .drain(start..case.steps.len().min(start + stride));
                });
            }
            attempt(&mut self, &|case| case.lazy = false);
        }
        for side in 0..2 {
            attempt(&mut self, &|case| {
                case.setups[side] = Setup {
                    granularity: case.setups[side].granularity,
                    nosy: case.setups[side].nosy,
                    handles: case.setups[side].handles,
                    naming: case.setups[side].naming,
                    ..Setup::default()
                }
            });
        }
        format!("{:?}\n{failure}", self.rules)
    }
}
