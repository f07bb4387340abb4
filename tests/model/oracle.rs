//! Judges each step of the real manager.

use std::collections::{BTreeMap, HashSet};

use grainlock::{Escalation, Granularity, Mode, WaitReason};

use super::driver::{Driver, View};
use super::holdings::{Holdings, Origin};
use super::script::{Call, Place, Reply, Rules, Step, TRANSACTIONS, ancestors, show};
use super::spec::{Spec, path_to};

pub enum Oracle {
    /// The states of the model that agree with everything seen so far.
    Exact(Vec<Spec>),
    /// Under a budget or a policy, outcomes depend on the manager's choices. What each transaction
    /// has been granted, and the request that it has in progress, are enough to check safety.
    Promises(Vec<(Holdings, Option<Call>)>),
}

impl Oracle {
    pub fn new(rules: &Rules) -> Oracle {
        if rules.budget.is_none() && rules.escalation == Escalation::None {
            Oracle::Exact(vec![Spec::default()])
        } else {
            Oracle::Promises(vec![Default::default(); TRANSACTIONS])
        }
    }

    pub fn holdings(&self, who: usize) -> &Holdings {
        match self {
            Oracle::Exact(states) => &states[0].members[who].holdings,
            Oracle::Promises(promises) => &promises[who].0,
        }
    }

    pub fn begin(&mut self, who: usize, age: u64) {
        if let Oracle::Exact(states) = self {
            (states.iter_mut()).for_each(|state| state.members[who].age = age);
        }
    }

    pub fn judge(&mut self, rules: &Rules, driver: &Driver, step: &Step, reply: &Reply) {
        let view = driver.view();
        check_safety(driver, &view);
        match self {
            Oracle::Exact(states) => {
                *states = follow(std::mem::take(states), rules, driver, &view, step, reply);
                // Until a woken transaction is polled, it may be open whether it was granted.
                if let [state] = &states[..] {
                    check_answers(state, driver, &view);
                }
            }
            Oracle::Promises(promises) => {
                let refused_one = promise(promises, step, reply);
                check_promises(promises, &view);
                check_budget(rules, driver, &view, refused_one);
            }
        }
    }
}

fn effective(locks: &BTreeMap<Place, Mode>, place: &[u8]) -> Mode {
    let held = |place| locks.get(place).copied().unwrap_or(Mode::N);
    ancestors(place).fold(held(place), |mode, above| mode.join(held(above).implied()))
}

/// No two holders conflict, counting what ancestors imply, and each lock has its intention locks.
fn check_safety(driver: &Driver, view: &View) {
    for (who, locks) in view.locks.iter().enumerate() {
        for (place, &mode) in locks {
            for other in (0..TRANSACTIONS).filter(|&other| other != who) {
                let theirs = effective(&view.locks[other], place);
                assert!(
                    mode.compatible(theirs),
                    "T{who} has {mode} and T{other} has {theirs} on {}",
                    show(place)
                );
            }
            for above in ancestors(place) {
                assert!(
                    effective(locks, above).includes(mode.intention()),
                    "T{who}'s {mode} on {} has no intention lock on {}",
                    show(place),
                    show(above)
                );
            }
            let implied = ancestors(place).any(|up| effective(locks, up).implied().includes(mode));
            let fine = driver.setup.granularity == Granularity::Fine && !driver.setup.mixed;
            assert!(
                !fine || implied || view.published.contains(&(who, place.clone())),
                "T{who}'s {mode} on {} is neither implied nor in the table",
                show(place)
            );
        }
    }
}

/// Keeps the successors that look as the real manager does.
fn follow(
    states: Vec<Spec>,
    rules: &Rules,
    driver: &Driver,
    view: &View,
    step: &Step,
    reply: &Reply,
) -> Vec<Spec> {
    let mut seen = HashSet::new();
    let mut kept = Vec::new();
    let mut differences = Vec::new();
    for (state, expected) in states.into_iter().flat_map(|state| state.step(rules, step)) {
        match difference(&state, driver, view) {
            _ if expected != *reply => differences.push(format!("expected {expected:?}")),
            Some(difference) => differences.push(difference),
            None if seen.insert(state.clone()) => kept.push(state),
            None => {}
        }
    }
    differences.dedup();
    assert!(!kept.is_empty(), "{}", differences.join("\nor "));
    assert!(!kept[0].has_cycle(), "a cycle of waits was left");
    kept
}

fn difference(state: &Spec, driver: &Driver, view: &View) -> Option<String> {
    let waiters: Vec<_> = (state.queues.iter())
        .flat_map(|(place, queue)| queue.iter().map(move |&who| (who, place)))
        .map(|(who, place)| (who, place.clone(), state.wants(who).1, WaitReason::Lock))
        .collect();
    if waiters != view.waiters {
        return Some(format!(
            "expected waiters {waiters:?}, got {:?}",
            view.waiters
        ));
    }
    state.members.iter().enumerate().find_map(|(who, member)| {
        let locks = member.holdings.locks();
        let real = &view.locks[who];
        if member.is_woken() != driver.is_woken(who) {
            Some(format!("expected T{who} woken: {}", member.is_woken()))
        } else if !member.is_woken() && locks != *real {
            Some(format!("expected T{who} to hold {locks:?}, got {real:?}"))
        } else {
            None
        }
    })
}

/// The other ways of asking agree with the model too.
fn check_answers(state: &Spec, driver: &Driver, view: &View) {
    if !driver.setup.nosy {
        return;
    }
    let edges = driver.locks.wait_graph().edges;
    for (who, member) in state.members.iter().enumerate() {
        let blockers: Vec<_> = state.blockers(who).iter().map(|&b| b as u64).collect();
        assert_eq!(
            driver.locks.blockers(who as u64),
            blockers,
            "blockers of T{who}"
        );
        let listed: Vec<_> = edges.iter().filter(|e| e.waiter == who as u64).collect();
        assert_eq!(listed.is_empty(), blockers.is_empty(), "edges of T{who}");
        assert!(
            listed.iter().all(|e| blockers.contains(&e.blocker)),
            "stale: {listed:?}"
        );
        let Some(txn) = driver.idle(who) else {
            continue;
        };
        assert_eq!(
            txn.lock_count(),
            view.locks[who].len(),
            "lock_count of T{who}"
        );
        for place in view.locks[who]
            .keys()
            .chain(view.locks[(who + 1) % TRANSACTIONS].keys())
        {
            for place in [place.clone(), [&place[..], &[9]].concat()] {
                let resource = driver.resource(&place);
                let holdings = &member.holdings;
                assert_eq!(
                    (txn.held(&resource), txn.effective(&resource)),
                    (holdings.held(&place), holdings.effective(&place)),
                    "held and effective of T{who} on {}",
                    show(&place)
                );
            }
        }
    }
}

/// Records what a step granted or released. Returns whether one lock was refused for lack of budget.
fn promise(promises: &mut [(Holdings, Option<Call>)], step: &Step, reply: &Reply) -> bool {
    let (who, call) = match (step, reply) {
        (Step::By(who, call), _) => (*who, call),
        (Step::Split(old, new), Reply::Ok) => {
            promises
                .iter_mut()
                .for_each(|(held, _)| held.split(old, new));
            return false;
        }
        (Step::Merge(keep, gone), Reply::Ok) => {
            for (held, pending) in promises {
                held.merge(keep, gone);
                // A batch that waits may have that gap already, which then moves like any other.
                if let Some(Call::Lock {
                    locks, batch: true, ..
                }) = pending
                {
                    locks.retain(|(place, mode)| place != gone || mode.node() != Mode::N);
                }
            }
            return false;
        }
        _ => return false,
    };
    let (holdings, pending) = &mut promises[who];
    let call = match call {
        Call::Poll => pending.take().unwrap(),
        call => call.clone(),
    };
    let mut grant = |(place, mode): &(Place, Mode), short| {
        for (part, mode) in path_to(place, *mode, Origin::Request, short) {
            holdings.add(part, mode);
        }
    };
    match (&call, reply) {
        (_, Reply::Waits) => *pending = Some(call),
        (Call::Lock { locks, .. }, Reply::Exhausted) => return locks.len() == 1,
        (Call::Lock { locks, short, .. }, Reply::Ok) => locks.iter().for_each(|l| grant(l, *short)),
        (Call::Available(locks, _), Reply::Taken(taken)) => {
            taken.iter().for_each(|&index| grant(&locks[index], false));
        }
        (Call::Downgrade(place, mode), Reply::Ok) => holdings.limit(place, *mode),
        (Call::UnlockShort(place), Reply::Ok) => holdings.remove(|p| p.place == *place && p.short),
        (Call::ReleaseShort, _) => holdings.remove(|part| part.short),
        (Call::Savepoint, _) => holdings.save(),
        (Call::Rollback(at), _) => holdings.rollback(*at),
        (Call::Forget(at), _) => holdings.forget(*at),
        (Call::End, _) => promises[who] = Default::default(),
        _ => {}
    }
    false
}

/// No lock is ever taken from its holder.
fn check_promises(promises: &[(Holdings, Option<Call>)], view: &View) {
    for (who, (holdings, _)) in promises.iter().enumerate() {
        for (place, mode) in holdings.locks() {
            let real = effective(&view.locks[who], &place);
            assert!(
                real.includes(mode),
                "T{who} was granted {mode} on {} and has {real}",
                show(&place)
            );
        }
    }
}

fn check_budget(rules: &Rules, driver: &Driver, view: &View, refused_one: bool) {
    let Some(budget) = rules.budget else {
        return;
    };
    let counted = driver.locks.usage().counted;
    assert!(counted <= budget, "{counted} locks are counted");
    if driver.oldest_woken().is_some() {
        return;
    }
    let starved = view.waiters.iter().any(|w| w.3 == WaitReason::Budget);
    assert!(
        !(refused_one || starved) || counted == budget,
        "a request found no room, with only {counted} locks counted"
    );
    let running = |who: usize| !view.locks[who].is_empty() && !driver.is_pending(who);
    assert!(
        view.waiters.is_empty() || (0..TRANSACTIONS).any(running),
        "every holder waits: {:?}",
        view.waiters
    );
}
