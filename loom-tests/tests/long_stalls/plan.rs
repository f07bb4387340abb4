//! What one seed does. Each leaves out many calls and modes, so that the others meet often.

use std::hash::{BuildHasher, Hasher};

use fastrand::Rng;
use grainlock_loom_tests::*;

use crate::scheduler::Temper;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Call {
    Try,
    Block,
    /// An async request that is soon dropped.
    Poll,
    /// As `Poll`, and it asks whom it waits for.
    Inquire,
    /// `lock_all` and `lock_available` on some siblings, and a request whose time is up at once.
    Batch,
    Available,
    Expire,
    /// A blow at a transaction, which may have ended.
    Strike,
    Graph,
    Short,
    UnlockShort,
    ReleaseShort,
    Unlock,
    Downgrade,
    Escalate,
    Deescalate,
    Savepoint,
    Rollback,
    ReleaseSavepoint,
    End,
    /// A transaction of one more lock, and a streak of equal ones.
    Quick,
    Streak,
    DropHandles,
    /// Another transaction's locks on fresh keys, which make the table grow.
    Burst,
    Trim,
    Snapshot,
    Files,
    Split,
    Merge,
    Ask,
    SetGranularity,
}

use Call::*;

/// Calls that belong together, their weight, and whether the oracle can follow them in a vague kind.
const COURSES: [(&[Call], usize, bool); 26] = [
    (&[Try], 40, true),
    (&[Block], 10, true),
    (&[Poll], 8, true),
    (&[Inquire], 4, false),
    (&[Batch], 4, true),
    (&[Available], 3, true),
    (&[Expire], 2, false),
    (&[Strike], 4, true),
    (&[Graph], 2, false),
    (&[Short, ReleaseShort], 5, true),
    (&[Short, UnlockShort], 2, true),
    (&[Unlock], 14, true),
    (&[Downgrade], 8, true),
    (&[Escalate, Deescalate], 5, true),
    (&[Savepoint, Rollback], 4, true),
    (&[Savepoint, Rollback, ReleaseSavepoint], 1, true),
    (&[End], 20, true),
    (&[Quick], 30, true),
    (&[Streak], 2, true),
    (&[DropHandles], 10, true),
    (&[Burst], 3, false),
    (&[Trim], 3, true),
    (&[Snapshot], 2, true),
    (&[Files], 1, true),
    (&[Split], 3, true),
    (&[Ask], 3, true),
];

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    /// Any calls on up to 14 resources.
    Mixed,
    /// Few names and short transactions, so that slots keep coming back under other names.
    Tight,
    /// Locks that stay and change their form, while another thread looks for them.
    Watched,
    /// As `Mixed`, with many waits, and perhaps a queue limit.
    Waiting,
    /// As `Waiting`, but a thread waits only for paths that come after all that it holds.
    Ordered,
    /// A budget and an escalation policy. Only the locks that were asked for are known then.
    Governed,
    /// Gap locks on a few siblings, which merges move to and fro. Some seeds of `Governed` have those too.
    Merging,
}

impl Kind {
    /// Whether a thread's locks can change without a call of its own.
    pub fn is_vague(self) -> bool {
        matches!(self, Kind::Governed | Kind::Merging)
    }
}

pub struct Plan {
    pub kind: Kind,
    pub policy: DeadlockPolicy,
    pub victim: Victim,
    pub queue_limit: usize,
    pub threads: usize,
    pub cores: usize,
    pub size: usize,
    pub depth: usize,
    pub modes: Vec<Mode>,
    calls: Vec<Call>,
    /// For each thread.
    pub length: u32,
    pub longest_streak: u32,
    /// Whether threads ask what they hold more often than they must. That takes their latches.
    pub asks: bool,
    pub temper: Temper,
}

impl Plan {
    pub fn new(kind: Kind, rng: &mut Rng) -> Plan {
        use DeadlockPolicy::{Detect, WaitDie, WoundWait};
        use Victim::{FewestLocks, LowestPriority, Requester, Youngest};
        let mut plan = Plan {
            kind,
            policy: rng.choice([Detect, Detect, WaitDie, WoundWait]).unwrap(),
            victim: rng
                .choice([Youngest, Requester, FewestLocks, LowestPriority])
                .unwrap(),
            queue_limit: usize::MAX,
            threads: rng.usize(2..=6),
            cores: rng.usize(1..=3),
            size: rng.choice([2, 3, 4, 6, 9, 14]).unwrap(),
            depth: rng.choice([1, 2, 2, 3, 3, 4]).unwrap(),
            modes: modes(rng),
            calls: calls(kind, rng),
            length: rng.u32(10..120),
            longest_streak: rng.choice([8, 16, 40]).unwrap(),
            asks: rng.bool(),
            temper: Temper {
                favourites: rng.choice([8, 30, 100]).unwrap(),
                others: rng.choice([60, 400, 5000]).unwrap(),
                order: rng.u32(2..=9),
            },
        };
        if kind == Kind::Tight {
            plan.size = rng.usize(2..6);
            plan.depth = rng.usize(1..3);
            plan.length *= 3;
            plan.temper = Temper {
                favourites: 60,
                others: 5000,
                order: 7,
            };
        } else if kind == Kind::Watched {
            plan.threads = 2;
            plan.size = rng.usize(2..5);
            plan.depth = rng.usize(2..4);
            plan.modes = vec![Mode::S, Mode::S.with_gap(Gap::S), Mode::N.with_gap(Gap::S)];
            plan.temper = Temper {
                favourites: 8,
                others: 60,
                order: 3,
            };
        } else if kind == Kind::Ordered {
            plan.policy = Detect;
        } else if kind == Kind::Waiting && rng.u32(..4) == 0 {
            plan.queue_limit = rng.usize(..4);
        } else if kind == Kind::Merging || (kind == Kind::Governed && rng.u32(..4) == 0) {
            plan.threads = rng.usize(2..5);
            plan.size = rng.usize(3..7);
            plan.depth = rng.usize(1..4);
            plan.length = rng.u32(10..60);
            let gaps = [Gap::S, Gap::S, Gap::X].map(|gap| Mode::N.with_gap(gap));
            plan.modes.extend(gaps.repeat(plan.modes.len()));
            plan.calls
                .extend([Merge].repeat(1 + plan.calls.len() / rng.usize(2..8)));
        }
        plan
    }

    pub fn calls_of(&self, thread: usize) -> &[Call] {
        match self.kind {
            Kind::Watched if thread == 0 => &[Snapshot, Split],
            _ => &self.calls,
        }
    }

    /// Whether short locks and escalations wait too, and a victim may go on.
    pub fn is_persistent(&self) -> bool {
        self.kind == Kind::Waiting || self.kind.is_vague()
    }

    pub fn has(&self, call: Call) -> bool {
        (0..self.threads).any(|thread| self.calls_of(thread).contains(&call))
    }

    pub fn settings(&self, rng: &mut Rng) -> Builder {
        use Escalation::{Adaptive, Global, PerFile, PerTransaction};
        let mut settings = LockManager::builder()
            .granularity(granularity(rng))
            .queue_limit(self.queue_limit)
            .victim(self.victim)
            .deadlock(self.policy);
        if self.kind == Kind::Governed {
            let policies = [PerFile(2), PerTransaction(3), Global, Adaptive];
            settings = (settings.budget(rng.usize(2..12).min(rng.usize(2..12))))
                .escalation(rng.choice(policies).unwrap());
        }
        match rng.choice([0, 0, 1, 1, 2, 3, 7]).unwrap() {
            0 => settings,
            values => settings.hasher(Weak {
                values,
                skips_salt: rng.bool(),
                sum: 0,
            }),
        }
    }
}

pub fn granularity(rng: &mut Rng) -> Granularity {
    (rng.choice([Granularity::Fine, Granularity::Dynamic])).unwrap()
}

fn modes(rng: &mut Rng) -> Vec<Mode> {
    let [is, ix, s, x] = [Mode::IS, Mode::IX, Mode::S, Mode::X];
    let gaps = [(s, Gap::S), (Mode::N, Gap::S), (Mode::N, Gap::X)];
    let gaps = gaps.map(|(node, gap)| node.with_gap(gap));
    match rng.u32(..6) {
        0 => vec![x],
        1 => vec![s, x],
        2 => vec![s, s, s, s, s, s, is, x],
        3 => vec![is, ix, is, ix, s, x],
        4 => [&[s, x][..], &[(); 4].map(|()| Mode::ALL[rng.usize(1..21)])].concat(),
        _ => [&[is, ix, s, s, Mode::U, Mode::SIX, x][..], &gaps].concat(),
    }
}

fn calls(kind: Kind, rng: &mut Rng) -> Vec<Call> {
    let mut calls = match kind {
        Kind::Tight => vec![Try, Try, End, End, Quick, Quick],
        Kind::Watched => vec![Try, Escalate, Escalate, Deescalate, Deescalate],
        Kind::Waiting | Kind::Ordered => {
            [Block, Block, Block, Inquire, End].repeat(rng.usize(5..60))
        }
        Kind::Governed => [Try, Try, Short, ReleaseShort, Escalate, Savepoint, Rollback]
            .repeat(rng.choice([0, 10, 100]).unwrap()),
        Kind::Merging => [Poll, Poll, Block].repeat(rng.choice([0, 10, 50]).unwrap()),
        _ => Vec::new(),
    };
    if matches!(kind, Kind::Tight | Kind::Watched) {
        (0..rng.u32(..3)).for_each(|_| calls.extend(rng.choice(COURSES).unwrap().0));
        return calls;
    }
    calls.extend([Try, Try, End]);
    for (course, weight, suits_vague) in COURSES {
        let most = if weight < 5 { 12 } else { 0 };
        let factor = rng.choice([0, 0, 1, 1, 3, most]).unwrap();
        let is_allowed = suits_vague || !kind.is_vague();
        calls.extend(course.repeat(weight * factor * usize::from(is_allowed)));
    }
    calls.extend((rng.u32(..6) == 0).then_some(SetGranularity));
    calls
}

/// A hasher that has few values, and may ignore the parent.
#[derive(Clone)]
struct Weak {
    values: u64,
    skips_salt: bool,
    sum: u64,
}

impl Hasher for Weak {
    fn write(&mut self, bytes: &[u8]) {
        self.sum += u64::from(bytes[0]);
    }

    fn write_u64(&mut self, word: u64) {
        if !std::mem::take(&mut self.skips_salt) {
            self.sum += word % 1009;
        }
    }

    fn finish(&self) -> u64 {
        self.sum % self.values
    }
}

impl BuildHasher for Weak {
    type Hasher = Weak;

    fn build_hasher(&self) -> Weak {
        self.clone()
    }
}
