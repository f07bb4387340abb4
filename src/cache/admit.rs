//! Getting budget for a lock, and letting the escalation policy have its say first.

use super::ancestors::Located;
use super::entry::{Entry, Form};
use super::holder::Holder;
use super::requester::{Blocked, Requester};
use super::site::Site;

/// Whether there is no meter, or else there is credit and no policy that could have a say.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(super) fn is_easy(holder: &Holder<'_>) -> bool {
    let site = holder.site();
    holder.ledger.credit.as_ref().is_none_or(|credit| {
        credit.spare() > 0
            && credit.fullest() < site.file_limit as u64
            && !is_pressed(site, credit.used())
    })
}

#[cfg_attr(not(debug_assertions), inline(always))]
fn is_pressed(site: &Site, used: u64) -> bool {
    used >= site.transaction_limit as u64 || (site.governed && site.budget.is_pressed())
}

/// Gets credit for a lock at some depth, if it will need any, before an intention lock is taken for
/// it: a transaction that waits for budget must not make files unescalatable.
pub(super) fn secure(
    txn: &mut Requester<'_>,
    located: Located,
    depth: usize,
    request: Entry,
    heard: bool,
) -> Option<()> {
    let limit = txn.site().file_limit;
    // Also for a free lock, so that the next may be easy again.
    let is_any_full = txn.ledger.has_file_of(limit);
    let old = txn.entry_or_empty(located.at);
    let new = old.granted(request);
    let form = located.above.context().form(old, new.mode());
    if old.is_budgeted() || !new.is_asked() || form == Form::Implied {
        return Some(());
    }
    let used = txn.budgeted();
    let is_file_full = is_any_full && depth > 1 && {
        let family = txn.ledger.families().0.of(located.above.at());
        family
            .filter(|_| located.is_parent)
            .map_or(0, |family| family.budgeted)
            >= limit
    };
    match () {
        () if !heard && (is_file_full || is_pressed(txn.site(), used)) => txn.stop(Blocked::Policy),
        () if txn.borrow(1) => Some(()),
        () => txn.stop(Blocked::Budget),
    }
}
