//! The policies that move locks between coarse and fine. The moves themselves are the cache's.

mod governor;
mod keepers;
mod relief;
mod survey;

pub(crate) use governor::Governor;
pub use survey::FileState;
pub(crate) use survey::Survey;

use crate::cache::{Blocked, Env, Moratorium};
use crate::sync::snooze;
use crate::table::{Cover, Refusal};

/// How finely locks are kept in the shared table. It changes cost, never outcomes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Granularity {
    /// Every lock goes into the shared table, unless an ancestor's lock implies it.
    #[default]
    Fine,
    /// A transaction *covers* the coarsest resource on its path that nobody else holds, and notes
    /// the locks below privately. Whoever else comes there moves them into the table.
    Dynamic,
}

/// When the manager turns a transaction's locks in a file into one lock on the file.
///
/// A *file* is a parent of locks that were asked for directly. If an escalation conflicts, the
/// transaction carries on with record locks. Only the one that `Adaptive` relieves waits for it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Escalation {
    /// Never. A request past the budget fails.
    #[default]
    None,
    /// When a transaction that has this many locks in a file asks for another there.
    PerFile(usize),
    /// When a transaction that has this many locks asks for another, or the budget runs out. The
    /// transaction's own largest file is escalated.
    PerTransaction(usize),
    /// When four fifths of the budget are used. The file that frees most is escalated, whoever
    /// holds it. It needs a budget.
    Global,
    /// As in "A Formal Approach to Lock Escalation": requests wait for budget instead of failing,
    /// and some transaction always commits. It needs a budget.
    Adaptive,
}

/// Pushes down a cover that was met, or pauses if it is just coming or going. Publishing wakes
/// nobody, so this may run under the governor's latch.
#[cold]
pub(crate) fn push_down(env: &Env, cover: Cover, round: &mut u32) {
    let pushed = env.registry.get(cover.cache).is_some_and(|cache| {
        (env.table).with_local(|local| cache.visit(env).run(local, |it| it.push_down(cover.slot)))
    });
    if !pushed {
        snooze(*round);
        *round = round.saturating_add(1);
    }
}

/// Repeats `attempt` for as long as only covers are in its way, and pushes those down.
pub(crate) fn past_covers(env: &Env, mut attempt: impl FnMut() -> Result<(), Blocked>) -> bool {
    let mut round = 0;
    loop {
        match attempt() {
            Err(Blocked::Refused(Refusal::Covered(cover))) => push_down(env, cover, &mut round),
            result => return result.is_ok(),
        }
    }
}

/// Takes back the budget that caches have leased and not used. Outside a moratorium they may lease again,
/// but leave a quarter of the budget free.
pub(crate) fn reclaim_credit(env: &Env) {
    // Returning credit wakes nobody, so this may run under the governor's latch.
    env.table.with_local(|local| {
        for cache in env.registry.select(|cache| cache.is_creditor()) {
            cache.visit(env).run(local, |held| held.return_all_credit());
        }
    });
}

/// As `reclaim_credit`, and no cache leases again while the result lasts.
pub(crate) fn suspend_leases(env: &Env) -> Moratorium<'_> {
    let moratorium = env.budget.moratorium();
    reclaim_credit(env);
    moratorium
}

/// As `reclaim_credit`, but leaves alone the calls in progress, and costs nothing if no lease is out.
pub(crate) fn reclaim_leases(env: &Env) {
    if env.budget.is_leased() {
        reclaim_credit(env);
    }
}
