//! What range tables and graphs need of a transaction, beyond its public calls.

use super::{Start, Transaction};
use crate::board::Stakes;
use crate::cache::{Goal, Kind, lookup, run};
use crate::config::Wait;
use crate::error::Result;
use crate::key::Raw;
use crate::manager::Seat;
use crate::mode::Mode;
use crate::resource::{Lockable, Resource};
use crate::sync::apart;
use crate::table::Room;

/// The ids of the library's own transactions have this bit, which no automatic id reaches.
const SYSTEM: u64 = 1 << 63;

impl Transaction {
    /// Gives one that has just begun an id which the application's are not to have.
    pub(crate) fn into_system(self) -> Transaction {
        self.cache().set_id(self.id() | SYSTEM);
        self
    }

    /// As `held`, less any short part and any escalation.
    pub(crate) fn held_to_the_end(&self, resource: &Resource) -> Mode {
        let address = resource.0.address();
        (self.ask_about(address, |held| lookup::long_mode(held, address))).unwrap_or(Mode::N)
    }

    #[inline]
    pub(crate) fn stakes(&mut self) -> &mut Stakes {
        &mut self.seat.stakes
    }

    /// It is not 0, and no other running transaction of the manager has it.
    pub(crate) fn cache_number(&self) -> u32 {
        self.cache().number
    }

    /// Whether it is plain, without locking, that no published lock on a resource is in the way of
    /// `mode`. The caller holds IX on the parent, so all others' locks there are published.
    pub(crate) fn shows_free(&mut self, resource: impl Lockable, mode: Mode) -> bool {
        let mut room = Room::default();
        let address = room.of(&resource);
        let Seat { core, owner, .. } = &mut **self.seat;
        core.fault(address).is_none()
            && owner.enter(&core.env, |held| held.shows_free(address, mode))
    }

    /// Takes a run of short locks on the first of some children, and returns how many it took.
    pub(crate) fn lock_run(&mut self, parent: &Resource, keys: &[&[u8]], mode: Mode) -> usize {
        self.recover();
        self.pay_run();
        let Seat { core, owner, .. } = &mut **self.seat;
        let base = &*parent.0;
        let is_valid = |key: &&&[u8]| core.admits(base, 1, Raw::Bytes(key));
        let keys = &keys[..keys.iter().take_while(is_valid).count()];
        if keys.is_empty() || owner.cache().has_alerts() {
            return 0;
        }
        owner.enter(&core.env, |held| run::lock(held, base, keys, mode))
    }

    /// Makes the run's next lock long. No short lock has been released since the run was taken, and
    /// a sibling has a long lock that needs the same intention locks.
    #[inline]
    pub(crate) fn keep_of_run(&mut self) {
        self.seat.state.owed += 1;
        if self.seat.state.owed == u16::MAX {
            self.pay_run();
        }
    }

    #[inline]
    pub(super) fn pay_run(&mut self) {
        if self.seat.state.owed != 0 {
            apart(|| {
                let Seat {
                    core, owner, state, ..
                } = &mut **self.seat;
                let count = std::mem::take(&mut state.owed).into();
                owner.enter(&core.env, |held| run::keep(held, count));
            });
        }
    }

    /// Takes X on a resource as an escalation, which needs no budget. It suspends unless it `blocks`.
    pub(crate) async fn seize(
        &mut self,
        resource: &Resource,
        wait: Wait,
        blocks: bool,
    ) -> Result<()> {
        let goal = Goal {
            address: resource.0.address(),
            mode: Mode::X,
            kind: Kind::Escalate,
        };
        match blocks {
            true => self.block(&goal, wait, Start::NotMade),
            false => self.suspend(goal, wait, Start::NotMade).await,
        }
    }
}
