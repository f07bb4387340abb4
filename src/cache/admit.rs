//! Getting budget for a lock, and letting the escalation policy have its say first.

use super::entry::{Entry, Form};
use super::held::Held;
use super::locate::Located;
use super::terms::Blocked;
use crate::table::Address;

impl Held<'_> {
    /// Whether there is credit, and no policy that could have a say.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn has_easy_credit(&self) -> bool {
        self.own.credit.spare() > 0
            && self.own.credit.used() < self.env.file_limit as u64
            && !self.is_pressed()
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn is_pressed(&self) -> bool {
        self.own.credit.used() >= self.env.transaction_limit as u64
            || (self.env.governed && self.env.budget.is_pressed())
    }

    /// Gets credit for the lock, if it will need any, before an intention lock is taken for it:
    /// a transaction that waits for budget must not make files unescalatable.
    pub(super) fn secure_budget(
        &mut self,
        address: Address<'_>,
        request: Entry,
        heard: bool,
    ) -> Option<()> {
        let Located {
            above,
            is_parent,
            at,
        } = self.locate(&address);
        let old = self.entry_or_empty(at);
        let new = old.granted(request);
        if old.is_budgeted()
            || !new.is_asked()
            || above.context().form(old, new.mode()) == Form::Implied
        {
            return Some(());
        }
        let limit = self.env.file_limit;
        let is_file_full = self.own.credit.used() >= limit as u64 && address.depth() > 1 && {
            let family = self
                .own
                .ledger
                .families()
                .0
                .of(above.at())
                .filter(|_| is_parent);
            family.map_or(0, |family| family.budgeted) >= limit
        };
        match () {
            () if !heard && (is_file_full || self.is_pressed()) => self.stop(Blocked::Policy),
            () if self.purse().borrow(1) => Some(()),
            () => self.stop(Blocked::Budget),
        }
    }
}
