//! What every transaction was granted. It fails as soon as two grants conflict.
//!
//! Each grant is entered with its intention locks, so a conflict with an implied lock shows at the
//! ancestor that implies it.

use std::collections::BTreeMap;
use std::sync::Arc;

use grainlock::Mode;

use super::holdings::Holdings;
use super::script::{Ask, Who};
use super::tally::{Shadow, Tally};
use super::tree::{Place, Tree};
use crate::crossings::Crossings;
use crate::gauge::Gauge;

#[derive(Clone, Default)]
struct Holders {
    tally: Tally,
    who: Vec<Who>,
}

#[derive(Default)]
pub struct Ledger {
    pub members: Vec<Holdings>,
    pub waiting: BTreeMap<Who, Ask>,
    /// The number of (transaction, resource) locks.
    pub locks: usize,
    pub shadow: Option<Arc<Shadow>>,
    places: Vec<Holders>,
}

impl Ledger {
    pub fn make_room(&mut self, tree: &Tree, who: Who) {
        if self.places.len() < tree.nodes.len() {
            self.places.resize(tree.nodes.len(), Holders::default());
        }
        if self.members.len() <= who {
            self.members.resize_with(who + 1, Holdings::default);
        }
    }

    pub fn holders(&self, place: Place) -> &[Who] {
        self.places.get(place).map_or(&[], |holders| &holders.who)
    }

    /// Whether another transaction's grant conflicts with `who` having `mode` on this very place.
    pub fn conflicts(&self, who: Who, place: Place, mode: Mode) -> bool {
        let own = self.members[who].held(place);
        self.places[place].tally.against(own, mode).is_some()
    }

    /// Whether a holder stands in the way of a request.
    pub fn is_blocked(&self, tree: &Tree, who: Who, place: Place, mode: Mode) -> bool {
        self.conflicts(who, place, mode)
            || (tree.ancestors(place)).any(|above| self.conflicts(who, above, mode.intention()))
    }

    /// Whether a waiter's request conflicts with this one anywhere on the way.
    pub fn meets_a_waiter(&self, tree: &Tree, who: Who, place: Place, mode: Mode) -> bool {
        let path = |who: Who, place, mode: Mode| {
            (tree
                .ancestors(place)
                .map(move |above| (above, mode.intention())))
            .chain([(place, mode)])
            .map(move |(place, mode)| (place, mode.join(self.members[who].held(place))))
        };
        self.waiting.iter().any(|(&other, ask)| {
            other != who
                && path(other, ask.place, ask.mode).any(|theirs| {
                    path(who, place, mode)
                        .any(|own| own.0 == theirs.0 && !own.1.compatible(theirs.1))
                })
        })
    }

    pub fn edit(
        &mut self,
        tree: &Tree,
        crossings: &mut Crossings,
        who: Who,
        edit: impl FnOnce(&mut Holdings),
    ) {
        let holdings = &mut self.members[who];
        let before = holdings.now.len();
        edit(holdings);
        self.locks = self.locks + holdings.now.len() - before;
        for (place, old, new) in holdings.changes.drain(..) {
            let holders = &mut self.places[place];
            let mut clash = holders.tally.change(old, new);
            if let Some(shadow) = &self.shadow {
                clash = clash.or(shadow.change(tree.nodes[place].hash, old, new));
            }
            if let Some(theirs) = clash {
                let place = tree.show(place);
                panic!("wrong grant: T{who} has {new} on {place}, and another has {theirs}");
            }
            if old == Mode::N {
                holders.who.push(who);
            } else if new == Mode::N {
                let at = holders.who.iter().rposition(|&other| other == who);
                holders.who.swap_remove(at.unwrap());
            }
            if holders.who.len() > usize::from(new != Mode::N) {
                let left = holders.tally.count(old);
                let joined = holders.tally.count(new);
                crossings.moved(Gauge::Holders(old), left + 1, left);
                crossings.moved(Gauge::Holders(new), joined.saturating_sub(1), joined);
            }
        }
    }
}
