//! What a `.locks` file says.

use std::fmt;

use grainlock::{Builder, Granularity, Mode};

/// A parsed `.locks` file.
#[derive(Clone, Debug)]
pub struct Schedule {
    pub(super) settings: Builder,
    pub(super) steps: Vec<Step>,
}

impl Schedule {
    /// The same schedule under another granularity.
    #[must_use]
    pub fn with_granularity(mut self, granularity: Granularity) -> Schedule {
        self.settings = self.settings.granularity(granularity);
        self
    }
}

/// One line of a schedule.
#[derive(Clone, Debug)]
pub struct Step {
    /// Its number in the file, from 1.
    pub line: usize,
    /// The step, single-spaced, with its verb in lower case and its mode in upper case.
    pub text: String,
    /// The outcome that the file states.
    pub expected: Option<Outcome>,
    pub(super) action: Action,
}

/// The keys from a root down. There is at least one.
pub(super) type Keys = Vec<String>;

#[derive(Clone, Debug)]
pub(super) enum Action {
    By(String, Verb),
    Split(Keys, Keys),
    Merge(Keys, Keys),
    Published(Keys),
}

#[derive(Clone, Debug)]
pub(super) enum Verb {
    Lock(Mode, Keys),
    Try(Mode, Keys),
    Cancel,
    End,
    Downgrade(Mode, Keys),
    Savepoint(String),
    Rollback(String),
    Escalate(Keys),
    Deescalate(Keys),
}

/// What a step did. It prints as `ok, T2 granted`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Outcome {
    own: String,
    others: Vec<(String, String)>,
}

impl Outcome {
    /// `others` has the name and the outcome of each other transaction whose request finished.
    pub(super) fn new(own: String, mut others: Vec<(String, String)>) -> Outcome {
        others.sort();
        Outcome { own, others }
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.own)?;
        self.others
            .iter()
            .try_for_each(|(name, outcome)| write!(f, ", {name} {outcome}"))
    }
}

/// A line that cannot be understood or done.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fault {
    /// Its number in the file, from 1.
    pub line: usize,
    /// What is wrong with it.
    pub cause: String,
}

impl Fault {
    pub(super) fn new(line: usize, cause: impl Into<String>) -> Fault {
        Fault {
            line,
            cause: cause.into(),
        }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "line {}: {}", self.line, self.cause)
    }
}

impl std::error::Error for Fault {}
