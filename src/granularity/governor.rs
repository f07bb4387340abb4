//! The escalation policies. Step names (A1 to C2) are those of Figure 4 in "A Formal Approach to
//! Lock Escalation".
//!
//! **Invariant: while anyone waits for budget, some holder is running, or has been woken.** Each
//! event that could break it (a wait beginning, locks being released) is followed by a review, and
//! a review that finds every holder blocked elects an immortal transaction, which stops waiting.

use std::sync::Arc;

use super::survey::{File, FileState, Survey};
use super::{Escalation, past_covers, reclaim_credit};
use crate::cache::{Cache, Env, Holding, Latched, Owner, Waiter, Which, alert};
use crate::deadlock::{self, DeadlockPolicy, Victim};
use crate::error::{AbortCause, Error};
use crate::path::Path;
use crate::sync::Ordering::{Relaxed, SeqCst};
use crate::sync::{AtomicBool, AtomicU64, Mutex, Padded, fence};
use crate::table::{Address, Local, Outcome, Room, Spot};
use crate::trace::event;

/// Under pressure, files are surveyed about this often while the whole budget is being used once.
const SURVEYS_PER_BUDGET: u64 = 128;

pub(crate) struct Governor {
    policy: Escalation,
    deadlock: DeadlockPolicy,
    victim: Victim,
    /// Set while anyone waits for budget, or a semi-escalation or meta-lock may need undoing.
    watching: AtomicBool,
    /// Under adaptive, the surveys since the last release that saw the whole budget in use and
    /// nothing to escalate. It only saves surveys, and never skips a hand-over or a relief.
    fruitless: AtomicU64,
    /// Requests made under pressure.
    requests: Padded<AtomicU64>,
    latch: Padded<Mutex<()>>,
}

impl Governor {
    pub(crate) fn new(policy: Escalation, deadlock: DeadlockPolicy, victim: Victim) -> Governor {
        Governor {
            policy,
            deadlock,
            victim,
            watching: AtomicBool::new(false),
            fruitless: AtomicU64::new(0),
            requests: Padded(AtomicU64::new(0)),
            latch: Padded(Mutex::new(())),
        }
    }

    #[inline]
    pub(crate) fn is_adaptive(&self) -> bool {
        self.policy == Escalation::Adaptive
    }

    /// Runs `work` alone among policy actions, and then calls the wakers that it leaves.
    fn govern<R>(&self, env: &Env, work: impl FnOnce(&mut Local) -> R) -> R {
        let mut local = Local::default();
        let alone = self.latch.lock();
        let result = work(&mut local);
        drop(alone);
        env.table.dismiss(local);
        result
    }

    /// A request for a budgeted lock has met a threshold of the policy.
    #[cold]
    pub(crate) fn hear(&self, env: &Env, owner: &mut Owner, address: Address<'_>) {
        // Relaxed: it only spaces out the surveys.
        let due = || {
            self.requests
                .fetch_add(1, Relaxed)
                .is_multiple_of((env.budget.limit / SURVEYS_PER_BUDGET).max(1))
        };
        let escalated = match self.policy {
            Escalation::PerFile(_) => address.parent().is_some_and(|file| {
                past_covers(env, || {
                    owner.enter(env, |held| held.try_escalate(file, false))
                })
            }),
            Escalation::PerTransaction(_) => escalate_own(env, owner),
            Escalation::Global if due() => {
                reclaim_credit(env);
                self.govern(env, |local| {
                    env.budget.is_pressed() && self.free_some(env, local)
                })
            }
            Escalation::Adaptive if due() => {
                self.govern(env, |local| self.contain(env, local));
                false
            }
            _ => false,
        };
        if escalated {
            event!("escalated", request = address.path());
        }
    }

    /// A request found no budget. Returns whether there may be some now.
    #[cold]
    pub(crate) fn make_room(&self, env: &Env, owner: &mut Owner) -> bool {
        reclaim_credit(env);
        if env.budget.free() > 0 {
            return true;
        }
        let freed = match self.policy {
            Escalation::PerTransaction(_) => escalate_own(env, owner),
            // A2.1 and A2.2.
            Escalation::Global | Escalation::Adaptive => self.govern(env, |local| {
                env.budget.free() > 0 || self.free_some(env, local)
            }),
            _ => false,
        };
        if freed {
            // The requester may need none of it, if its own file was escalated.
            self.notice(env);
        }
        freed
    }

    /// Escalates the best file, unless it is known that there is none.
    fn free_some(&self, env: &Env, local: &mut Local) -> bool {
        // One survey is not proof: it can see a holder's own upgrade as another holder.
        if self.fruitless.load(SeqCst) >= 2 && env.budget.free() == 0 {
            return false;
        }
        // The fence pairs with the one in `notice`: the survey sees a release, or it resets the count.
        self.fruitless
            .fetch_add(u64::from(self.is_adaptive()), SeqCst);
        fence(SeqCst);
        let survey = Survey::take(env, local, Which::Governed);
        let escalated = self.escalate_best(env, &survey, local);
        // Budget that the survey did not see can still become an escalatable lock, with no release.
        let seen: usize = survey.files.iter().map(File::locks).sum();
        if escalated || (seen as u64) < env.budget.limit {
            self.fruitless.store(0, SeqCst);
        }
        escalated
    }

    /// A1: past the threshold of unescalatable locks, keeps files from gaining more of them.
    fn contain(&self, env: &Env, local: &mut Local) {
        let survey = Survey::take(env, local, Which::Governed);
        if !env.budget.is_past_threshold(survey.unescalatable() as u64) {
            return;
        }
        self.watch();
        for file in survey.files.iter().filter(|file| file.locks() > 0) {
            match (
                file.state(),
                file.candidates()
                    .max_by_key(|(_, holding)| holding.descendants),
            ) {
                (FileState::UnsafeEscalatable, Some((cache, _))) => {
                    self.escalate(env, local, cache, &file.path, true);
                }
                (FileState::Unescalatable, _) => {
                    env.table.latch(local).bar(Room::default().at(&file.path))
                }
                _ => {}
            }
        }
        // A holder may have ended since the survey, and seen nothing to review.
        self.review_alone(env, local);
    }

    fn escalate_best(&self, env: &Env, survey: &Survey, local: &mut Local) -> bool {
        let mut candidates: Vec<_> = survey.files.iter().flat_map(File::candidates).collect();
        candidates.sort_by_cached_key(|(cache, holding)| (merit(holding), cache.identity()));
        candidates
            .iter()
            .any(|(cache, holding)| self.escalate(env, local, cache, &holding.path, false))
    }

    /// Escalates any transaction's file.
    fn escalate(
        &self,
        env: &Env,
        local: &mut Local,
        cache: &Cache,
        file: &Path,
        semi: bool,
    ) -> bool {
        let escalated = past_covers(env, || {
            cache.visit(env).run(local, |held| {
                held.try_escalate(Room::default().at(file), semi)
                    .map(|()| held.return_all_credit())
            })
        });
        if escalated {
            // If the holder is waiting, someone may have queued for the new lock before it was in the log.
            deadlock::begin_wait(
                env,
                &mut env.table.latch(local),
                cache.number,
                self.deadlock,
                self.victim,
            );
        }
        escalated
    }

    fn watch(&self) {
        // The fence pairs with the one in `notice`: a release after it sees the flag, and one
        // before it is seen by the review that follows.
        self.watching.store(true, SeqCst);
        fence(SeqCst);
    }

    /// Locks were released or weakened, or a wait began.
    #[inline]
    pub(crate) fn notice(&self, env: &Env) {
        if self.is_adaptive() {
            // Pairs with the fences in `watch` and `free_some`.
            fence(SeqCst);
            if self.fruitless.load(SeqCst) > 0 {
                self.fruitless.store(0, SeqCst);
            }
            if self.watching.load(SeqCst) {
                self.review_by(env, Governor::review_alone);
            }
        }
    }

    /// A wait for budget began. That lowers no pressure, so step C has nothing to do.
    #[cold]
    pub(crate) fn review(&self, env: &Env) {
        self.review_by(env, |governor, env, local| {
            governor.watch();
            governor.hand_over(env, local)
        });
    }

    #[cold]
    fn review_by(&self, env: &Env, steps: fn(&Governor, &Env, &mut Local) -> bool) {
        if self.govern(env, |local| steps(self, env, local)) {
            event!("selective relief", budget = env.budget.limit);
        }
    }

    /// Step C, and then the hand-over. Returns whether it came to selective relief.
    fn review_alone(&self, env: &Env, local: &mut Local) -> bool {
        self.watch();
        let survey = Survey::take(env, local, Which::Governed);
        let pressed = env.budget.is_past_threshold(survey.unescalatable() as u64);
        let mut semi_escalated = false;
        for (cache, holding) in survey
            .files
            .iter()
            .flat_map(|file| &file.holdings)
            .filter(|(_, holding)| holding.semi)
        {
            semi_escalated |= pressed;
            if !pressed {
                cache.visit(env).run(local, |held| {
                    held.undo_semi_escalation(Room::default().at(&holding.path))
                });
            }
        }
        let still_barred: Vec<_> = survey
            .files
            .iter()
            .filter(|file| pressed && file.state() == FileState::Unescalatable)
            .filter_map(|file| file.slot)
            .collect();
        let mut latched = env.table.latch(local);
        latched.unbar(|slot| still_barred.contains(&slot));
        let starving = !latched.starved.is_empty();
        if !starving && !semi_escalated && latched.barred.is_empty() {
            // SeqCst, as in `watch`. Whoever starts to wait for budget after this reviews again.
            self.watching.store(false, SeqCst);
        }
        drop(latched);
        starving && self.hand_over(env, local)
    }

    /// Step B: finds budget for those who wait for it. Returns whether it came to selective relief.
    fn hand_over(&self, env: &Env, local: &mut Local) -> bool {
        reclaim_credit(env);
        if env.budget.free() == 0 {
            self.free_some(env, local);
        }
        let free = usize::try_from(env.budget.free()).unwrap_or(usize::MAX);
        let mut latched = env.table.latch(local);
        let fed: Vec<_> = latched.starved.iter().take(free).copied().collect();
        fed.iter()
            .for_each(|who| latched.finish(who.cache, Outcome::Retry));
        fed.is_empty() && relieve(env, &mut latched)
    }
}

/// The order in which escalations are tried: semi-escalated files, then files before higher
/// levels, and among those the one that frees most.
fn merit(holding: &Holding) -> std::cmp::Reverse<(bool, bool, usize)> {
    std::cmp::Reverse((holding.semi, holding.children > 0, holding.descendants))
}

fn escalate_own(env: &Env, owner: &mut Owner) -> bool {
    let mut holdings = owner.enter(env, |held| held.holdings(Which::Governed));
    holdings.sort_by_key(merit);
    holdings.iter().any(|holding| {
        holding.descendants > 0
            && past_covers(env, || {
                owner.enter(env, |held| {
                    held.try_escalate(Room::default().at(&holding.path), false)
                })
            })
    })
}

/// B: if every holder is blocked, makes the oldest waiter immortal. It then escalates its files
/// itself, and wounds whoever is in the way.
fn relieve(env: &Env, latched: &mut Latched<'_>) -> bool {
    let is_running = |cache: &Cache| {
        // One that is ending has an empty log, and credit until its budget is back.
        (cache.log.len() > 0 || cache.is_alerted(alert::IMMORTAL) || cache.creditor.is_set())
            && latched.waiting(cache.number).is_none()
    };
    if latched.starved.is_empty()
        || latched
            .waiters
            .values()
            .any(|waiter| waiter.outcome.is_some())
        || !env.registry.select(is_running).is_empty()
        || env.budget.free() > 0
    {
        return false;
    }
    let immortal = latched
        .all_waiting()
        .find(|waiter| waiter.party.is_alerted(alert::IMMORTAL));
    let Some(chosen) = immortal.or_else(|| latched.all_waiting().min_by_key(|waiter| waiter.who))
    else {
        return false;
    };
    let number = chosen.who.cache;
    let starved = matches!(chosen.spot, Spot::Budget);
    if immortal.is_none() || !starved {
        // Relaxed: alerts are written under the wait latch.
        chosen.party.alerts.fetch_or(alert::IMMORTAL, Relaxed);
        latched.counts.reliefs += 1;
        latched.finish(number, Outcome::Retry);
        return true;
    }
    // It wants a root resource, which has no file to escalate: someone must give up budget.
    let exhausted = Error::Exhausted {
        resource: chosen.target.clone(),
    };
    let has_budget = |waiter: &&Waiter| {
        waiter.who.cache != number && waiter.party.budgeted(env.table.reclaimer()) > 0
    };
    let has_it_all = chosen.party.budgeted(env.table.reclaimer()) as u64 >= env.budget.limit;
    match latched
        .all_waiting()
        .filter(has_budget)
        .max_by_key(|waiter| waiter.who)
        .map(|waiter| Arc::clone(&waiter.party))
    {
        Some(victim) => deadlock::wound(latched, &victim, AbortCause::Relief),
        None if has_it_all => latched.finish(number, Outcome::Failed(exhausted)),
        // A transaction has begun since the look above, and will call for another review.
        None => return false,
    }
    true
}
