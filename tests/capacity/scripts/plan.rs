//! What a script is to do: its settings, and its episodes in order.

use fastrand::Rng;
use grainlock::{DeadlockPolicy, Escalation};

use super::script::Rules;
use crate::crossings::{LONG_TOURS, aims, is_slow};
use crate::gauge::{Family, Gauge};
use crate::host::SMALL;

#[derive(Clone, Copy, Debug)]
pub struct Episode {
    /// The gauge to take past a value, or `None` for everyday work.
    pub aim: Option<(Gauge, usize)>,
    pub seed: u64,
}

#[derive(Clone, Debug)]
pub struct Plan {
    pub rules: Rules,
    pub episodes: Vec<Episode>,
    /// Chooses the wear, and which passes are nosy.
    pub seed: u64,
    /// How many transactions wear a manager between two passes.
    pub wear: usize,
}

/// Any this many seeds in a row aim at every threshold of the family.
pub fn tour_length(family: Family) -> u64 {
    match family {
        Family::Plain => 4,
        Family::Metered => 10,
        Family::Colliding | Family::Marathon => 1,
    }
}

/// Any ten seeds in a row have each policy with a small and with a large budget.
fn meter(rules: &mut Rules, seed: u64, random: &mut Rng) {
    let mut large = aims(Family::Metered);
    large.retain(|aim| aim.0 == Gauge::Budget);
    let smallest = large.iter().map(|aim| aim.1).min().unwrap_or(24);
    let largest = large.iter().map(|aim| aim.1).max().unwrap_or(24);
    let budget = match seed % 10 {
        5 => largest + random.usize(1..50),
        1 | 3 | 7 | 9 => smallest + random.usize(1..=smallest / 2),
        _ => random.usize(2..=smallest / 4),
    };
    let limit = random.usize(1..=budget / 2);
    rules.budget = Some(budget);
    rules.escalation = [
        Escalation::None,
        Escalation::PerFile(limit),
        Escalation::PerTransaction(limit),
        Escalation::Global,
        Escalation::Adaptive,
    ][(seed % 5) as usize];
    rules.note_limit = seed.is_multiple_of(4).then(|| random.usize(..budget));
}

impl Plan {
    pub fn from_seed(family: Family, seed: u64) -> Plan {
        use DeadlockPolicy::{Detect, WaitDie, WoundWait};
        let mut random = Rng::with_seed(seed ^ (family as u64) << 60);
        let mut rules = Rules {
            deadlock: [Detect, Detect, Detect, WaitDie, WoundWait][random.usize(..5)],
            colliding: family == Family::Colliding,
            ..Rules::default()
        };
        let mut aims = aims(family);
        match family {
            Family::Plain => {
                let tour = tour_length(family);
                let share = aims.into_iter().skip((seed % tour) as usize);
                aims = share.step_by(tour as usize).collect();
                if !(seed / tour).is_multiple_of(LONG_TOURS) {
                    aims.retain(|&(gauge, value)| !is_slow(gauge, value));
                }
            }
            Family::Metered => {
                meter(&mut rules, seed, &mut random);
                aims = vec![(Gauge::BudgetPercent, 0)];
                aims.extend(rules.note_limit.map(|_| (Gauge::Forgotten, 0)));
                // One of the lesser thresholds too, under these rules.
                let mut others = self::aims(Family::Plain);
                others.retain(|&(gauge, value)| value < 100 && gauge != Gauge::Blocks);
                aims.extend(random.choice(others));
            }
            _ => aims.push((Gauge::Colliding, 300)),
        }
        random.shuffle(&mut aims);
        // It comes first, while a fresh manager has leased no budget.
        let opening = rules.budget.map(|_| Some((Gauge::Budget, 0)));
        let episodes = aims.into_iter().flat_map(|aim| [None, Some(aim)]);
        let episodes = opening.into_iter().chain(episodes);
        Plan {
            rules,
            episodes: (episodes.map(|aim| Episode {
                aim,
                seed: random.u64(..),
            }))
            .collect(),
            seed,
            wear: if family == Family::Plain && !SMALL {
                2000
            } else {
                200
            },
        }
    }
}
