//! The holders of a resource, counted by mode.

use std::collections::BTreeMap;
use std::sync::{Mutex, PoisonError};

use grainlock::Mode;

#[derive(Clone, Default)]
pub struct Tally(Vec<(Mode, usize)>);

impl Tally {
    pub fn count(&self, mode: Mode) -> usize {
        (self.0.iter().find(|counted| counted.0 == mode)).map_or(0, |counted| counted.1)
    }

    /// A mode that conflicts with `wanted`, held by another than the one who holds `own`.
    pub fn against(&self, own: Mode, wanted: Mode) -> Option<Mode> {
        (self.0.iter())
            .find(|&&(mode, count)| count > usize::from(mode == own) && !mode.compatible(wanted))
            .map(|&(mode, _)| mode)
    }

    /// Changes one holder's mode, and returns a mode that the new one conflicts with.
    pub fn change(&mut self, old: Mode, new: Mode) -> Option<Mode> {
        let clash = self.against(old, new);
        for (mode, step) in [(old, -1), (new, 1)] {
            match self.0.iter_mut().find(|counted| counted.0 == mode) {
                _ if mode == Mode::N => {}
                Some(counted) => counted.1 = counted.1.strict_add_signed(step),
                None => self.0.push((mode, 1)),
            }
        }
        clash
    }
}

/// The tallies of all threads, by the hash of the path. A thread raises its mode here after the
/// grant and lowers it before the release, so a conflict proves a wrong grant.
pub struct Shadow(Vec<Mutex<BTreeMap<u64, Tally>>>);

impl Default for Shadow {
    fn default() -> Shadow {
        Shadow((0..4096).map(|_| Mutex::default()).collect())
    }
}

impl Shadow {
    pub fn change(&self, hash: u64, old: Mode, new: Mode) -> Option<Mode> {
        let shard = &self.0[(hash >> 32) as usize % self.0.len()];
        let mut shard = shard.lock().unwrap_or_else(PoisonError::into_inner);
        shard.entry(hash).or_default().change(old, new)
    }
}
