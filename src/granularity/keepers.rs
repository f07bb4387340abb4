//! Whose locks keep the pressure up, so that the releases of all others need no survey.
//!
//! **Invariant: until one of the keepers releases or weakens a lock, the unescalatable locks stay past the
//! threshold, and each meta-locked file keeps a budgeted lock.** A review would then lift nothing.

use super::survey::{File, Survey};
use crate::cache::{Budget, Cache};
use crate::mode::part;
use crate::sync::Set;
use crate::table::SlotId;

/// The numbers of their caches.
pub(super) struct Keepers(Set<u32>);

impl Keepers {
    /// The holders of the jammed files and of the barred ones, if the jammed ones alone are past the threshold.
    pub(super) fn of(survey: &Survey, budget: &Budget, barred: &Set<SlotId>) -> Option<Keepers> {
        let files = survey.files.iter().filter(|file| file.locks() > 0);
        let jammed = files.clone().filter(|file| is_jammed(file));
        let locks = jammed.clone().map(File::locks).sum::<usize>();
        budget.is_past_threshold(locks as u64).then(|| {
            let mut keepers = Keepers(Set::default());
            let barred = files.filter(|file| file.slot.is_some_and(|it| barred.contains(&it)));
            jammed.chain(barred).for_each(|file| keepers.add(file));
            keepers
        })
    }

    /// Adds the holders of a file. Whoever bars one calls this.
    pub(super) fn add(&mut self, file: &File) {
        (self.0).extend(file.holdings.iter().map(|(cache, _)| cache.number));
    }

    pub(super) fn include(&self, cache: &Cache) -> bool {
        self.0.contains(&cache.number)
    }
}

/// Whether the holdings that a survey found keep a file unescalatable, whoever else comes or goes.
fn is_jammed(file: &File) -> bool {
    let holders = |parts| {
        let modes = file.holdings.iter().map(|(_, holding)| holding.mode);
        modes.filter(|mode| mode.parts() & parts != 0).count()
    };
    holders(part::IX) > 0 && holders(part::IS | part::IX) > 1
}
