//! A sequential lock manager written from the documented rules, with no budget.
//!
//! Where the rules leave a choice (which cycle is broken first, how queues are reordered) a step
//! has several successors, and the real manager must behave as one of them.

use std::collections::BTreeMap;

use grainlock::{AbortCause, Gap, Mode};

use super::holdings::{Holdings, Origin, Part, gap_only, split_copy};
use super::script::{Call, Place, Reply, Rules, Step, TRANSACTIONS, ancestors};

/// One lock of a request: the resource's own, or an intention lock on the way.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Goal {
    part: Part,
    mode: Mode,
    /// The lock that the caller asked for.
    target: (Place, Mode),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Progress {
    Queued,
    /// It goes on with its next goal when it is polled.
    Granted,
    Failed(Reply),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Member {
    pub holdings: Holdings,
    /// 0 until it begins.
    pub age: u64,
    pub wounded: bool,
    /// What the request in progress has yet to take, the next one last.
    goals: Vec<Goal>,
    progress: Option<Progress>,
}

impl Member {
    pub fn is_queued(&self) -> bool {
        self.progress == Some(Progress::Queued)
    }

    /// Whether its wait has ended, and it has not been polled since.
    pub fn is_woken(&self) -> bool {
        self.progress.is_some() && !self.is_queued()
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Spec {
    pub members: [Member; TRANSACTIONS],
    pub queues: BTreeMap<Place, Vec<usize>>,
}

pub type Successors = Vec<(Spec, Reply)>;

/// The locks that one request takes, from the root down.
pub fn path_to(place: &[u8], mode: Mode, origin: Origin, short: bool) -> Vec<(Part, Mode)> {
    let part = |place: &[u8], origin| Part {
        place: place.to_vec(),
        origin,
        short,
    };
    ancestors(place)
        .map(|above| (part(above, Origin::Request), mode.intention()))
        .chain([(part(place, origin), mode)])
        .collect()
}

fn goals(locks: &[(Place, Mode)], origin: Origin, short: bool) -> Vec<Goal> {
    let mut locks = locks.to_vec();
    locks.sort_by(|a, b| a.0.cmp(&b.0));
    locks.dedup_by(|next, kept| {
        next.0 == kept.0 && {
            kept.1 = kept.1.join(next.1);
            true
        }
    });
    let mut goals = Vec::new();
    for target in locks {
        for (part, mode) in path_to(&target.0, target.1, origin.clone(), short) {
            let target = target.clone();
            goals.push(Goal { part, mode, target });
        }
    }
    goals.reverse();
    goals
}

impl Spec {
    pub fn held(&self, who: usize, place: &[u8]) -> Mode {
        self.members[who].holdings.held(place)
    }

    /// Where a request in progress stands, and the mode that it will hold there.
    pub fn wants(&self, who: usize) -> (&Place, Mode) {
        let Goal { part, mode, .. } = self.members[who].goals.last().unwrap();
        (&part.place, self.held(who, &part.place).join(*mode))
    }

    /// The other holders that a request in progress conflicts with.
    pub fn holders_against(&self, who: usize) -> Vec<usize> {
        let (place, mode) = self.wants(who);
        (0..TRANSACTIONS)
            .filter(|&other| other != who && !self.held(other, place).compatible(mode))
            .collect()
    }

    /// The holders and earlier waiters that a transaction waits for.
    pub fn blockers(&self, who: usize) -> Vec<usize> {
        if !self.members[who].is_queued() {
            return Vec::new();
        }
        let (place, mode) = self.wants(who);
        let mut blockers = self.holders_against(who);
        blockers.extend(
            (self.queues[place].iter())
                .take_while(|&&other| other != who)
                .filter(|&&other| !self.wants(other).1.compatible(mode)),
        );
        blockers.sort_unstable();
        blockers.dedup();
        blockers
    }

    fn dequeue(&mut self, who: usize, progress: Progress) {
        self.queues.retain(|_, queue| {
            queue.retain(|&other| other != who);
            !queue.is_empty()
        });
        self.members[who].progress = Some(progress);
    }

    fn grant(&mut self, who: usize) {
        self.dequeue(who, Progress::Granted);
        let member = &mut self.members[who];
        let goal = member.goals.pop().unwrap();
        member.holdings.add(goal.part, goal.mode);
    }

    /// Queue rules 3 and 4.
    pub fn grant_all(&mut self) {
        while let Some(who) =
            (self.queues.values().flatten().copied()).find(|&who| self.blockers(who).is_empty())
        {
            self.grant(who);
        }
    }

    /// Ends a wait. The transaction learns of it when it is next polled.
    pub fn fail(&mut self, who: usize, reply: Reply) {
        self.dequeue(who, Progress::Failed(reply));
    }

    /// Queue rule 5.
    fn conclude(mut self, who: usize, reply: Reply) -> (Spec, Reply) {
        self.dequeue(who, Progress::Granted);
        let member = &mut self.members[who];
        (member.goals, member.progress) = (Vec::new(), None);
        member.holdings.conclude(reply == Reply::Ok);
        self.grant_all();
        (self, reply)
    }

    fn request(mut self, rules: &Rules, who: usize, goals: Vec<Goal>, wait: bool) -> Successors {
        let member = &mut self.members[who];
        if member.wounded {
            return vec![(self, Reply::Deadlock(AbortCause::Wounded, Vec::new()))];
        }
        member.holdings.save();
        (member.goals, member.progress) = (goals, Some(Progress::Granted));
        self.advance(rules, who, wait)
    }

    /// Takes a request as far as it goes.
    fn advance(mut self, rules: &Rules, who: usize, wait: bool) -> Successors {
        let member = &self.members[who];
        match member.progress.clone().unwrap() {
            Progress::Queued => return vec![(self, Reply::Waits)],
            Progress::Failed(reply) => return vec![self.conclude(who, reply)],
            Progress::Granted => {}
        }
        let mut successors = Vec::new();
        if member.wounded {
            // It must fail if it has anything left to gain, and may fail if not.
            let wounded = Reply::Deadlock(AbortCause::Wounded, Vec::new());
            successors.push(self.clone().conclude(who, wounded));
            let gains = |goal: &Goal| !self.held(who, &goal.part.place).includes(goal.mode);
            if member.goals.iter().any(gains) {
                return successors;
            }
        }
        if member.goals.is_empty() {
            successors.push(self.conclude(who, Reply::Ok));
            return successors;
        }
        let (place, mode) = self.wants(who);
        let held = self.held(who, place);
        let place = place.clone();
        // Queue rules 1 and 2.
        if mode != held {
            let queue = self.queues.get(&place).cloned().unwrap_or_default();
            let at = (queue.iter())
                .position(|&other| !self.wants(other).1.compatible(held))
                .unwrap_or(queue.len());
            self.queues.entry(place).or_default().insert(at, who);
            self.members[who].progress = Some(Progress::Queued);
        }
        let states = if self.blockers(who).is_empty() {
            self.grant(who);
            self.after_grant(rules, who)
        } else if wait {
            self.after_wait(rules, who)
        } else {
            return vec![self.conclude(who, Reply::Busy)];
        };
        successors.extend((states.into_iter()).flat_map(|state| state.advance(rules, who, wait)));
        successors
    }

    pub fn step(self, rules: &Rules, step: &Step) -> Successors {
        match step {
            Step::By(who, call @ (Call::Downgrade(..) | Call::UnlockShort(_))) => {
                let ways = self.members[*who].holdings.with_copies_kept();
                (ways.into_iter())
                    .flat_map(|holdings| {
                        let mut state = self.clone();
                        state.members[*who].holdings = holdings;
                        state.call(rules, *who, call)
                    })
                    .collect()
            }
            Step::By(who, call) => self.call(rules, *who, call),
            Step::Split(old, new) => self.transfer(old, new, true),
            Step::Merge(keep, gone) => self.transfer(gone, keep, false),
            Step::Trim | Step::Settle => vec![(self, Reply::Ok)],
        }
    }

    fn call(mut self, rules: &Rules, who: usize, call: &Call) -> Successors {
        let member = &mut self.members[who];
        let holdings = &mut member.holdings;
        let mut reply = Reply::Ok;
        match call {
            Call::Lock {
                locks, wait, short, ..
            } => return self.request(rules, who, goals(locks, Origin::Request, *short), *wait),
            Call::Available(locks, limit) => {
                holdings.save();
                return self.available(rules, who, (locks, *limit), (0, Vec::new()));
            }
            Call::Escalate(place) => {
                let held = holdings.held(place);
                let mode = [Mode::S, Mode::X][usize::from(held.includes(Mode::IX))];
                let locks = [(place.clone(), mode)];
                let locks = &locks[..usize::from(held.node() != Mode::N)];
                return self.request(rules, who, goals(locks, Origin::Escalation, false), true);
            }
            Call::Deescalate(place) => {
                holdings.remove(|part| part.place == *place && part.origin == Origin::Escalation);
            }
            Call::Downgrade(place, mode) => {
                let held = holdings.held(place);
                if held == Mode::N || !held.includes(*mode) || holdings.strands(place, *mode) {
                    reply = Reply::Refused;
                } else {
                    holdings.downgrade(place, *mode);
                }
            }
            Call::UnlockShort(place) => {
                let rest = holdings.without(place, |part| part.short);
                if holdings.held(place) == Mode::N || holdings.strands(place, rest) {
                    reply = Reply::Refused;
                } else {
                    holdings.unlock_short(place);
                }
            }
            Call::ReleaseShort => holdings.remove(|part| part.short),
            Call::Savepoint => holdings.save(),
            Call::Forget(savepoint) => holdings.forget(*savepoint),
            Call::Rollback(savepoint) => {
                holdings.rollback(*savepoint);
                self.recover(who);
            }
            Call::Poll => return self.advance(rules, who, true),
            Call::Drop => return vec![(self.conclude(who, Reply::Cancelled).0, Reply::Ok)],
            Call::Cancel | Call::Abort if !member.is_queued() => reply = Reply::Refused,
            Call::Cancel => self.fail(who, Reply::Cancelled),
            Call::Abort => self.fail(who, Reply::Deadlock(AbortCause::Aborted, Vec::new())),
            Call::End => {
                if member.progress.is_some() {
                    self = self.conclude(who, Reply::Cancelled).0;
                }
                self.members[who] = Member::default();
            }
        }
        self.grant_all();
        vec![(self, reply)]
    }

    /// Tries the locks from `next` on, after a `save`.
    fn available(
        mut self,
        rules: &Rules,
        who: usize,
        (locks, limit): (&[(Place, Mode)], usize),
        (next, taken): (usize, Vec<usize>),
    ) -> Successors {
        if next == locks.len() || taken.len() == limit {
            self.members[who].holdings.conclude(true);
            return vec![(self, Reply::Taken(taken))];
        }
        let goals = goals(&locks[next..=next], Origin::Request, false);
        let go_on = |(mut state, reply): (Spec, Reply)| {
            let mut taken = taken.clone();
            match reply {
                Reply::Ok => taken.push(next),
                Reply::Busy => {}
                _ => {
                    state.members[who].holdings.conclude(false);
                    state.recover(who);
                    return vec![(state, reply)];
                }
            }
            state.available(rules, who, (locks, limit), (next + 1, taken))
        };
        let attempts = self.request(rules, who, goals, false);
        attempts.into_iter().flat_map(go_on).collect()
    }

    /// After a rollback, a wound heals unless an older transaction still waits for this one.
    fn recover(&mut self, who: usize) {
        self.grant_all();
        self.members[who].wounded &= self.is_in_an_elders_way(who);
    }

    /// A split or a merge. Nobody is woken and unpolled.
    fn transfer(mut self, from: &Place, to: &Place, split: bool) -> Successors {
        let copy = |who| match split {
            true => split_copy(self.held(who, from)),
            false => gap_only(self.held(who, from)),
        };
        let everyone = || 0..TRANSACTIONS;
        let conflicts =
            |who, mode| everyone().any(|other| other != who && !copy(other).compatible(mode));
        if everyone().any(|who| {
            conflicts(who, self.held(who, to)) || (!split && self.held(who, from).node() != Mode::N)
        }) {
            return vec![(self, Reply::Busy)];
        }
        let changed = |(place, mode): (&Place, Mode)| match split {
            true => place == from && mode.gap() != Gap::N,
            false => place == from || (place == to && mode.gap() != Gap::N),
        };
        // What may become of each waiter. One that gets a copy where it waits may have to ask again.
        let mut fates = Vec::new();
        for who in everyone().filter(|&who| self.members[who].is_queued()) {
            let member = &self.members[who];
            let wants = self.wants(who);
            let target = &member.goals.last().unwrap().target;
            let asks = |goal: &Goal| changed((&goal.part.place, goal.mode));
            let mut possible = Vec::new();
            let inherits = wants.0 == to && copy(who) != Mode::N;
            let has_range = *wants.0 == target.0 || target.1.gap() != Gap::N;
            let must = (has_range && changed((&target.0, target.1)))
                || (wants.0 == to && conflicts(who, wants.1));
            if must || inherits || changed(wants) || member.goals.iter().any(asks) {
                possible.push(Progress::Failed(Reply::Changed));
            }
            if !must {
                possible.push(Progress::Queued);
                possible.extend(inherits.then_some(Progress::Granted));
            }
            fates.push((who, possible));
        }
        for member in &mut self.members {
            match split {
                true => member.holdings.split(from, to),
                false => member.holdings.merge(to, from),
            }
        }
        let mut states = vec![self];
        for (who, possible) in fates {
            let befall = |state: &Spec, fate: &Progress| {
                let mut state = state.clone();
                if *fate != Progress::Queued {
                    state.dequeue(who, fate.clone());
                }
                state
            };
            states = (states.iter())
                .flat_map(|state| possible.iter().map(|fate| befall(state, fate)))
                .collect();
        }
        states.iter_mut().for_each(Spec::grant_all);
        states.into_iter().map(|state| (state, Reply::Ok)).collect()
    }
}
