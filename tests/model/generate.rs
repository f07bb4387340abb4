//! Turns bytes, from a seed or from a fuzzer, into settings and steps.

use grainlock::{DeadlockPolicy, Escalation, Gap, Granularity, Mode, Reclamation, Victim};

use super::driver::Setup;
use super::run::Run;
use super::script::{Call, Place, Rules, Step, TRANSACTIONS};

/// What a script may use besides plain locks. Each script uses a random part of what is allowed,
/// since a few features used often meet each other more than all of them used rarely.
pub mod feature {
    pub const GAPS: u8 = 1;
    pub const SAVEPOINTS: u8 = 2;
    pub const WEAKENING: u8 = 4;
    pub const SHORT: u8 = 8;
    pub const BATCHES: u8 = 16;
    pub const ESCALATION: u8 = 32;
    pub const SPLITS: u8 = 64;
    /// Woken transactions are not polled at once.
    pub const LAZY: u8 = 128;
    pub const ALL: u8 = 255;
}

pub struct Choices<'a>(pub &'a [u8]);

impl Choices<'_> {
    pub fn byte(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or(0)
    }

    pub fn below(&mut self, bound: usize) -> usize {
        usize::from(self.byte()) % bound
    }

    fn one_in(&mut self, odds: usize) -> bool {
        self.below(odds) == odds - 1
    }

    fn pick<T: Clone>(&mut self, items: &[T]) -> T {
        items[self.below(items.len())].clone()
    }

    pub fn victim(&mut self) -> Victim {
        use Victim::*;
        self.pick(&[Youngest, Requester, FewestLocks, LowestPriority])
    }

    pub fn deadlock(&mut self) -> DeadlockPolicy {
        use DeadlockPolicy::*;
        self.pick(&[Detect, Detect, WaitDie, WoundWait])
    }

    pub fn escalation(&mut self) -> Escalation {
        use Escalation::*;
        let limit = 1 + self.below(3);
        self.pick(&[
            None,
            PerFile(limit),
            PerTransaction(limit),
            Global,
            Adaptive,
        ])
    }

    pub fn tight_rules(&mut self, escalation: Escalation) -> Rules {
        Rules {
            victim: self.victim(),
            deadlock: self.deadlock(),
            budget: Some(1 + self.below(8)),
            escalation,
            note_limit: self.one_in(4).then(|| self.below(4)),
        }
    }

    pub fn setup(&mut self, granularity: Granularity) -> Setup {
        Setup {
            granularity,
            mixed: self.one_in(5),
            constant_hash: self.one_in(4),
            reclamation: self.pick(&[
                #[cfg(feature = "crossbeam-epoch")]
                Reclamation::CrossbeamEpoch,
                #[cfg(feature = "seize")]
                Reclamation::Seize,
            ]),
            key_length: self.pick(&[0, 0, 3, 24, 100]),
            odd_keys: self.one_in(3),
            handles: self.one_in(4),
            naming: self.byte().saturating_sub(64),
            warm: self.one_in(3),
            nosy: self.one_in(3),
        }
    }
}

pub struct Generator<'a> {
    choices: Choices<'a>,
    features: u8,
    transactions: usize,
    /// How many keys each level has.
    widths: [usize; 4],
    /// The depths of requests, each as often as it should come.
    depths: &'static [usize],
    /// The places of the last split or merge, or of a request, and how many steps in four stay near them.
    /// A fault that needs several steps on one resource is seldom met without that.
    focus: Vec<Place>,
    nearness: usize,
}

impl<'a> Generator<'a> {
    pub fn new(mut choices: Choices<'a>, allowed: u8) -> Generator<'a> {
        let features = allowed & choices.byte();
        Generator {
            features: features | (feature::GAPS * u8::from(features & feature::SPLITS != 0)),
            transactions: 2 + choices.below(TRANSACTIONS - 1),
            widths: choices.pick(&[[1, 2, 2, 2], [1, 1, 3, 1], [2, 2, 3, 2], [1, 3, 6, 1]]),
            depths: choices.pick(&[
                &[3, 3, 3, 3, 3, 2, 2, 1][..],
                &[3],
                &[1, 2, 2, 3, 3, 4, 4, 4],
                &[2, 2, 2, 1],
                &[3, 3, 3, 3, 3, 3, 3, 2],
            ]),
            focus: Vec::new(),
            nearness: choices.pick(&[0, 2, 3, 3]),
            choices,
        }
    }

    pub fn has(&self, feature: u8) -> bool {
        self.features & feature != 0
    }

    fn stays_near(&mut self) -> bool {
        !self.focus.is_empty() && self.choices.below(4) < self.nearness
    }

    fn place(&mut self) -> Place {
        if self.stays_near() {
            let mut place = self.choices.pick(&self.focus);
            if place.len() < self.widths.len() && self.choices.one_in(2) {
                place.push(self.choices.below(self.widths[place.len()]) as u8);
            }
            return place;
        }
        let depth = self.choices.pick(self.depths);
        let place: Place = (0..depth)
            .map(|level| self.choices.below(self.widths[level]) as u8)
            .collect();
        if self.focus.is_empty() || self.choices.one_in(8) {
            self.focus = vec![place.clone()];
        }
        place
    }

    /// Mostly something that the transaction holds.
    fn held_place(&mut self, run: &Run, who: usize) -> Place {
        let mut held: Vec<_> = run.holdings(who).locks().into_keys().collect();
        if held.iter().any(|place| self.focus.contains(place)) && self.stays_near() {
            held.retain(|place| self.focus.contains(place));
        }
        match held.is_empty() || self.choices.one_in(10) {
            true => self.place(),
            false => self.choices.pick(&held),
        }
    }

    fn mode(&mut self) -> Mode {
        use Mode as M;
        let node = (self.choices).pick(&[M::S, M::S, M::S, M::X, M::X, M::U, M::IS, M::IX, M::SIX]);
        if self.has(feature::GAPS) && self.choices.one_in(2) {
            let gap = self.choices.pick(&[Gap::S, Gap::S, Gap::X]);
            self.choices.pick(&[node, M::N]).with_gap(gap)
        } else {
            node
        }
    }

    fn locks(&mut self, count: usize) -> Vec<(Place, Mode)> {
        (0..count).map(|_| (self.place(), self.mode())).collect()
    }

    /// A step that suits the state of `run`, until the bytes are used up.
    pub fn step(&mut self, run: &Run) -> Option<Step> {
        if self.choices.0.is_empty() {
            return None;
        }
        let mut who = self.choices.below(self.transactions);
        // Waiters are mostly left to wait, so that queues and cycles form.
        for _ in 0..4 {
            if run.driver.is_pending(who) && !run.driver.is_woken(who) {
                who = self.choices.below(self.transactions);
            }
        }
        Some(match self.choices.below(40) {
            0..4 if self.has(feature::SPLITS) => {
                let from = self.held_place(run, who);
                let mut to = from.clone();
                let key = to.last_mut().unwrap();
                *key = (*key + 1 + self.choices.below(3) as u8) % 4;
                self.focus = vec![from.clone(), to.clone()];
                match self.choices.one_in(2) {
                    _ if to == from => Step::Trim,
                    true => Step::Merge(to, from),
                    false => Step::Split(from, to),
                }
            }
            4 if self.choices.one_in(3) => Step::Trim,
            5..9 if self.has(feature::LAZY) => Step::Settle,
            _ if run.driver.is_pending(who) => {
                use Call::*;
                let calls = [Poll, Poll, Poll, Drop, Drop, Cancel, Abort, End];
                Step::By(who, self.choices.pick(&calls))
            }
            _ => Step::By(who, self.call(run, who)),
        })
    }

    fn call(&mut self, run: &Run, who: usize) -> Call {
        let savepoints = run.driver.savepoints(who);
        match self.choices.below(48) {
            0..5 => Call::End,
            5..8 if self.has(feature::SAVEPOINTS) => Call::Savepoint,
            8..12 if savepoints > 0 => Call::Rollback(self.choices.below(savepoints)),
            12 if savepoints > 0 => Call::Forget(self.choices.below(savepoints)),
            13..16 if self.has(feature::WEAKENING) => {
                Call::Downgrade(self.held_place(run, who), Mode::N)
            }
            16..20 if self.has(feature::WEAKENING) => {
                let place = self.held_place(run, who);
                let held = run.holdings(who).held(&place);
                let any = self.choices.one_in(8);
                let modes: Vec<_> = (Mode::ALL.into_iter())
                    .filter(|&mode| any || held.includes(mode))
                    .collect();
                Call::Downgrade(place, self.choices.pick(&modes))
            }
            20..22 if self.has(feature::SHORT) => Call::UnlockShort(self.held_place(run, who)),
            22..24 if self.has(feature::SHORT) => Call::ReleaseShort,
            24..27 if self.has(feature::ESCALATION) => Call::Escalate(self.held_place(run, who)),
            27..30 if self.has(feature::ESCALATION) => Call::Deescalate(self.held_place(run, who)),
            30 if self.has(feature::BATCHES) => {
                Call::Available(self.locks(4), self.choices.below(4))
            }
            31..35 if self.has(feature::BATCHES) => Call::Lock {
                locks: self.locks(3),
                batch: true,
                wait: !self.choices.one_in(4),
                short: false,
            },
            _ => Call::Lock {
                locks: self.locks(1),
                batch: false,
                wait: !self.choices.one_in(5),
                short: self.has(feature::SHORT) && self.choices.one_in(3),
            },
        }
    }
}
