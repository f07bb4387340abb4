//! The escalation policies. Step names (A1 to C2) are those of Figure 4 in "A Formal Approach to
//! Lock Escalation".
//!
//! **Invariant: whatever could end a wait for budget is followed by a review.** That is a wait of any
//! kind beginning, and locks being released or weakened. A review wakes a waiter, or else has seen
//! the whole budget in locks that cannot be escalated, and then leaves one of their holders running
//! or turns to [`relief`]. While there is no such wait, only the [`Keepers`]' releases need a review.
//!
//! Whoever changes something and whoever starts to wait meet by the `watching` flag. One changes,
//! fences and reads the flag; the other raises it, fences and surveys. So one of them sees the other.
//!
//! No decision depends on the manager's past: leases are taken back before the budget is read, and
//! ties go by age.

use std::cmp::Reverse;

use super::keepers::Keepers;
use super::relief::{self, Candidate, Shortage};
use super::survey::{FileState, Survey};
use super::{Escalation, past_covers, reclaim_credit, reclaim_leases};
use crate::cache::{Cache, Env, Holding, Owner, Which, escalate, holdings};
use crate::deadlock::{self, Rules};
use crate::path::Path;
use crate::sync::Ordering::{Relaxed, SeqCst};
use crate::sync::{AtomicBool, Mutex, Padded, Set, fence};
use crate::table::{Address, Local, Outcome, Room};
use crate::trace::event;

/// Under pressure, files are surveyed at counts of locks that are this fraction of the budget apart.
const SURVEYS_PER_BUDGET: u64 = 128;

/// A request past a transaction's limit tries no more of its files than this, so that a transaction
/// with very many blocked files does not try them all for each lock.
const FILES_TRIED: usize = 16;

pub(crate) struct Governor {
    policy: Escalation,
    rules: Rules,
    /// Set while anyone waits for budget or on a detour, a shortage is known, or a semi-escalation
    /// or meta-lock may need undoing. It is written only under the latch.
    watching: AtomicBool,
    /// The latch, and what is under it.
    known: Padded<Mutex<Known>>,
}

/// What another survey would only find again. It is kept only while `watching` is set, so whatever
/// ends it comes here to drop it.
#[derive(Default)]
struct Known {
    shortage: Option<Shortage>,
    /// The free budget at the last step A1, if surveys are spaced.
    contained_at: Option<u64>,
    /// They are known only while nobody waits for budget or on a detour.
    keepers: Option<Keepers>,
    /// Whether a hand-over has escalated since the last step C. It is false while the latch is free.
    is_outdated: bool,
}

impl Governor {
    pub(crate) fn new(policy: Escalation, rules: Rules) -> Governor {
        Governor {
            policy,
            rules,
            watching: AtomicBool::new(false),
            known: Padded::new(Mutex::default()),
        }
    }

    #[inline]
    pub(crate) fn is_adaptive(&self) -> bool {
        self.policy == Escalation::Adaptive
    }

    /// Runs `work` alone among policy actions, and then calls the wakers that it leaves.
    fn govern<R>(&self, env: &Env, work: impl FnOnce(&mut Known, &mut Local) -> R) -> R {
        self.govern_to(env, |known, local| (work(known, local), false))
    }

    /// As `govern`, for work that also says whether it came to selective relief.
    fn govern_to<R>(&self, env: &Env, work: impl FnOnce(&mut Known, &mut Local) -> (R, bool)) -> R {
        let (result, relieved) = env.table.with_local(|local| {
            let mut known = self.known.lock();
            let (result, mut relieved) = work(&mut known, local);
            while known.is_outdated {
                relieved |= self.review_alone(env, &mut known, local);
            }
            (result, relieved)
        });
        if relieved {
            event!("selective relief", budget = env.budget.limit);
        }
        result
    }

    /// A request for a budgeted lock seems to have met a threshold of the policy. Returns false if
    /// only leases made it seem so.
    #[cold]
    pub(crate) fn hear(&self, env: &Env, owner: &mut Owner, address: Address<'_>) -> bool {
        if env.governed {
            reclaim_leases(env);
            if !env.budget.is_pressed() {
                return false;
            }
        }
        let escalated = match self.policy {
            Escalation::PerFile(_) => address.parent().is_some_and(|file| {
                past_covers(env, || {
                    owner.enter(env, |held| escalate::by_policy(held, file, false))
                })
            }),
            Escalation::PerTransaction(_) => escalate_own(env, owner, FILES_TRIED),
            Escalation::Global if self.is_due(env) => self.govern(env, |_, local| {
                env.budget.is_pressed() && {
                    let survey = Survey::take(env, local, Which::Governed);
                    self.escalate_first(env, &self.candidates(&survey), local)
                }
            }),
            Escalation::Adaptive if self.is_due(env) => {
                self.govern(env, |known, local| self.contain(env, known, local));
                false
            }
            _ => false,
        };
        if escalated {
            event!("escalated", request = address.path());
        }
        true
    }

    /// Whether files are surveyed at the present count of locks. Global starts with the lock that
    /// passes the threshold, and adaptive ends with the one that uses the budget up.
    fn is_due(&self, env: &Env) -> bool {
        let budget = &env.budget;
        let free = match self.policy {
            Escalation::Global => budget.limit - budget.threshold(),
            _ => 1,
        };
        budget.free().abs_diff(free) % spacing(env) == 0
    }

    /// A request found no budget. Returns whether there may be some now.
    #[cold]
    pub(crate) fn make_room(&self, env: &Env, owner: &mut Owner) -> bool {
        let is_short = self.is_adaptive() && self.known.lock().shortage.is_some();
        // The other policies give up only once a survey has seen the whole budget in use.
        let _exact = (!env.governed).then(|| env.budget.moratorium());
        if !is_short {
            reclaim_credit(env);
        }
        if env.budget.free() > 0 {
            return true;
        }
        let freed = match self.policy {
            Escalation::PerTransaction(_) => escalate_own(env, owner, usize::MAX),
            Escalation::Global => self.govern(env, |_, local| {
                env.budget.free() > 0 || self.search(env, &mut None, None, local)
            }),
            Escalation::Adaptive => self.govern(env, |known, local| {
                env.budget.free() > 0 || self.search_once(env, known, local)
            }),
            _ => false,
        };
        if freed {
            // The requester may need none of it, if its own file was escalated.
            self.notice(env);
        }
        freed
    }

    /// Searches, and keeps a shortage for those who ask next. Returns whether budget moved.
    fn search_once(&self, env: &Env, known: &mut Known, local: &mut Local) -> bool {
        // Relaxed: the flag is written under the latch, and whoever needs it set raised it there.
        let was_watching = self.watching.load(Relaxed);
        self.watch();
        let moved = self.search(env, &mut known.shortage, None, local);
        if moved {
            self.watching.store(was_watching, Relaxed);
        }
        moved
    }

    /// A2.1 and A2.2: escalates the best file, by a shortage that is known, a survey that is given,
    /// or one taken now. Returns whether budget moved, and otherwise leaves the shortage.
    fn search(
        &self,
        env: &Env,
        shortage: &mut Option<Shortage>,
        survey: Option<Survey>,
        local: &mut Local,
    ) -> bool {
        let found = shortage.take().or_else(|| {
            let survey = survey.unwrap_or_else(|| Survey::take(env, local, Which::Governed));
            // Budget that the survey did not see may be in an escalatable lock by now.
            (survey.budgeted >= env.budget.limit)
                .then(|| Shortage::of(self.candidates(&survey), survey))
        });
        *shortage = found.filter(|it| !self.escalate_first(env, &it.candidates, local));
        shortage.is_none()
    }

    /// A1: past the threshold of unescalatable locks, keeps files from gaining more of them.
    fn contain(&self, env: &Env, known: &mut Known, local: &mut Local) {
        // Requests that go on to wait leave the count as it is, and there may be thousands of them.
        let count = (spacing(env) > 1).then(|| env.budget.free());
        if count.is_some() && known.contained_at == count {
            return;
        }
        // Relaxed: as in `search_once`.
        let was_watching = self.watching.load(Relaxed);
        known.contained_at = count.filter(|_| was_watching);
        let survey = Survey::take(env, local, Which::Governed);
        if !env.budget.is_past_threshold(survey.unescalatable() as u64) {
            return;
        }
        self.watch();
        // If nobody was watching, a holder may have ended since the survey, and seen nothing to review.
        let mut needs_review = !was_watching;
        for file in survey.files.iter().filter(|file| file.locks() > 0) {
            match (
                file.state(),
                file.candidates()
                    .min_by_key(|(_, holding)| Reverse(holding.descendants)),
            ) {
                (FileState::UnsafeEscalatable, Some((cache, _))) => {
                    needs_review |= self.escalate(env, local, cache, &file.path, true);
                }
                (FileState::Unescalatable, _) => {
                    known.keepers.iter_mut().for_each(|it| it.add(file));
                    (env.table).waits(local, |waits| waits.bar(Room::default().at(&file.path)))
                }
                _ => {}
            }
        }
        if needs_review {
            self.review_alone(env, known, local);
        }
    }

    /// The files that could be escalated, best first.
    fn candidates(&self, survey: &Survey) -> Vec<Candidate> {
        let mut candidates = Vec::new();
        for file in &survey.files {
            let is_safe = self.is_adaptive() && file.state() == FileState::SafeEscalatable;
            candidates.extend(
                file.candidates()
                    .map(|(cache, holding)| (is_safe, cache, holding)),
            );
        }
        candidates.sort_by_cached_key(|&(is_safe, cache, holding)| {
            (merit(holding, is_safe), cache.identity())
        });
        (candidates.into_iter())
            .map(|(_, cache, holding)| (cache.number, holding.path.clone()))
            .collect()
    }

    fn escalate_first(&self, env: &Env, candidates: &[Candidate], local: &mut Local) -> bool {
        candidates.iter().any(|(cache, file)| {
            (env.registry.get(*cache)).is_some_and(|it| self.escalate(env, local, &it, file, false))
        })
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
                escalate::by_policy(held, Room::default().at(file), semi)
                    .map(|()| held.return_all_credit())
            })
        });
        // Someone may have queued for the new lock before it was in the log. The fence pairs with the
        // one in `Table::begin_wait`: that waiter's search has seen the entry, or this one sees it.
        if let Some(waiter) = cache.desk.get().filter(|_| escalated) {
            fence(SeqCst);
            deadlock::begin_wait(env, local, cache, &waiter, self.rules);
        }
        escalated
    }

    fn watch(&self) {
        // The fence pairs with the one in `is_watching`: a release after it sees the flag, and one
        // before it is seen by the review that follows. Relaxed: the two fences order the flag.
        self.watching.store(true, Relaxed);
        fence(SeqCst);
    }

    /// Whether what the caller has just changed calls for a review.
    #[inline]
    fn is_watching(&self) -> bool {
        self.is_adaptive() && {
            // Pairs with the fence in `watch`. Relaxed: the two fences order the flag.
            fence(SeqCst);
            self.watching.load(Relaxed)
        }
    }

    /// Locks were released or weakened.
    #[inline]
    pub(crate) fn notice(&self, env: &Env) {
        if self.is_watching() {
            self.review(env);
        }
    }

    /// As `notice`, for the locks of one cache.
    #[inline]
    pub(crate) fn notice_from(&self, env: &Env, cache: &Cache) {
        if self.is_watching() {
            self.review_for(env, cache);
        }
    }

    #[cold]
    fn review_for(&self, env: &Env, cache: &Cache) {
        self.review_by(env, |known, local| {
            let keepers = known.keepers.take().filter(|it| !it.include(cache));
            *known = Known {
                keepers,
                ..Known::default()
            };
            known.keepers.is_none() && self.review_alone(env, known, local)
        });
    }

    /// A wait for a lock began, or a waiter left budget that it was woken for. As with `serve`, step C
    /// has nothing to do.
    #[inline]
    pub(crate) fn pass_on(&self, env: &Env) {
        if self.is_watching() {
            // Relaxed: it is written under the latch. If it has fallen, nothing may be kept.
            self.review_by(env, |known, local| {
                self.watching.load(Relaxed) && self.hand_over(env, known, None, local)
            });
        }
    }

    /// A wait has ended, and a grant may have been handed back for lack of budget. The request
    /// goes on to look for some, and must not be told that there is none.
    #[inline]
    pub(crate) fn doubt(&self) {
        if self.is_watching() {
            self.known.lock().shortage = None;
        }
    }

    /// As `notice`, whether or not anyone was watching.
    #[cold]
    pub(crate) fn review(&self, env: &Env) {
        self.review_by(env, |known, local| self.review_alone(env, known, local));
    }

    /// A wait for budget began. That lowers no pressure, so step C has nothing to do.
    #[cold]
    pub(crate) fn serve(&self, env: &Env) {
        self.review_by(env, |known, local| {
            self.watch();
            known.keepers = None;
            self.hand_over(env, known, None, local)
        });
    }

    fn review_by(&self, env: &Env, steps: impl FnOnce(&mut Known, &mut Local) -> bool) {
        self.govern_to(env, |known, local| ((), steps(known, local)));
    }

    /// Step C, and then the hand-over. Returns whether it came to selective relief.
    fn review_alone(&self, env: &Env, known: &mut Known, local: &mut Local) -> bool {
        *known = Known::default();
        self.watch();
        // A survey records grants, and those need budget.
        reclaim_leases(env);
        let survey = Survey::take(env, local, Which::Governed);
        let pressed = env.budget.is_past_threshold(survey.unescalatable() as u64);
        let mut semi_escalated = false;
        let mut undone = false;
        for (cache, holding) in survey
            .files
            .iter()
            .flat_map(|file| &file.holdings)
            .filter(|(_, holding)| holding.semi)
        {
            semi_escalated |= pressed;
            undone |= !pressed;
            if !pressed {
                cache.visit(env).run(local, |held| {
                    escalate::undo_semi(held, Room::default().at(&holding.path))
                });
            }
        }
        // A file with no counted lock left may have no holder either. Then nobody's end would let
        // its waiters in, and no cycle would show that the pressure is their own.
        let still_barred: Set<_> = survey
            .files
            .iter()
            .filter(|file| pressed && file.locks() > 0)
            .filter_map(|file| file.slot)
            .collect();
        let (starving, on_detour, barred) = env.table.view(local, |waits| {
            waits.unbar(|slot| still_barred.contains(&slot));
            let on_detour = relief::review_detours(env, waits);
            let commons = waits.commons();
            let barred: Set<_> = commons.barred.iter().copied().collect();
            (!commons.starved.is_empty(), on_detour, barred)
        });
        let is_awaited = starving || on_detour;
        if !is_awaited && barred.is_empty() && !semi_escalated {
            // Relaxed: whoever starts to wait after this takes the latch, and raises it again.
            self.watching.store(false, Relaxed);
        } else if !is_awaited {
            known.keepers = Keepers::of(&survey, &env.budget, &barred);
        }
        starving && self.hand_over(env, known, (!undone).then_some(survey), local)
    }

    /// Step B: finds budget for those who wait for it. Returns whether it came to selective relief.
    fn hand_over(
        &self,
        env: &Env,
        known: &mut Known,
        mut survey: Option<Survey>,
        local: &mut Local,
    ) -> bool {
        let mut has_searched = false;
        // Each further round follows an escalation, or another transaction's use of the budget.
        loop {
            reclaim_leases(env);
            let ended = env.table.view(local, |waits| {
                let free = usize::try_from(env.budget.free()).unwrap_or(usize::MAX);
                let starved = &waits.commons().starved;
                if free > 0 || starved.is_empty() {
                    known.shortage = None;
                    let fed: Vec<_> = starved.values().take(free).cloned().collect();
                    fed.iter()
                        .for_each(|waiter| _ = waits.finish(waiter, Outcome::Retry));
                    return Some(false);
                }
                let shortage = (known.shortage.as_ref())
                    .filter(|it| has_searched || it.candidates.is_empty())?;
                Some(relief::relieve(env, waits, shortage, self.rules.policy))
            });
            if let Some(relieved) = ended {
                return relieved;
            }
            has_searched = !self.search(env, &mut known.shortage, survey.take(), local);
            known.is_outdated |= !has_searched;
        }
    }
}

fn spacing(env: &Env) -> u64 {
    (env.budget.limit / SURVEYS_PER_BUDGET).max(1)
}

/// The order in which escalations are tried: semi-escalated files, then files before higher
/// levels, then safe ones, and among those the one that frees most.
fn merit(holding: &Holding, is_safe: bool) -> Reverse<(bool, bool, bool, usize)> {
    Reverse((
        holding.semi,
        holding.children > 0,
        is_safe,
        holding.descendants,
    ))
}

/// Escalates the largest of the transaction's `most` largest files that it can. Whatever blocks a
/// file blocks the levels above it too.
fn escalate_own(env: &Env, owner: &mut Owner, most: usize) -> bool {
    let mut tries = holdings::Tries::new(most);
    while let Some(file) = owner.enter(env, |held| tries.next(held)) {
        if past_covers(env, || {
            owner.enter(env, |held| {
                escalate::by_policy(held, Room::default().at(&file), false)
            })
        }) {
            return true;
        }
    }
    false
}
