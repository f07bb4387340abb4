//! Counts how often each threshold was crossed, in each direction.

use crate::gauge::{Family, Gauge};
use crate::host::SMALL;
use crate::thresholds::{THRESHOLDS, Threshold};

/// The tours of the list in a long run. One of them aims at the slow thresholds.
pub const LONG_TOURS: u64 = 20;

pub fn is_long_run() -> bool {
    std::env::var_os("GRAINLOCK_LONG").is_some()
}

/// The thresholds that this build and this run must cross, each with its value.
pub fn due() -> impl Iterator<Item = (&'static Threshold, usize)> {
    let long = is_long_run();
    THRESHOLDS.iter().filter_map(move |threshold| {
        let real = threshold.real.filter(|_| long || !threshold.slow);
        Some((threshold, if SMALL { threshold.small } else { real }?))
    })
}

/// What a family of tests aims at: a gauge, and the value to pass.
pub fn aims(family: Family) -> Vec<(Gauge, usize)> {
    due()
        .map(|(threshold, value)| (threshold.gauges[0], value))
        .filter(|(gauge, _)| gauge.family() == family)
        .collect()
}

/// The largest value of a gauge that a quick run of this build crosses.
pub fn largest(gauge: Gauge) -> usize {
    let quick = due().filter(|(it, _)| !it.slow && it.gauges.contains(&gauge));
    quick.map(|(_, value)| value).max().unwrap_or(0)
}

pub fn is_slow(gauge: Gauge, value: usize) -> bool {
    THRESHOLDS
        .iter()
        .any(|it| it.slow && it.gauges[0] == gauge && it.real == Some(value))
}

struct Mark {
    name: &'static str,
    value: usize,
    up: u64,
    down: u64,
}

struct Dial {
    gauge: Gauge,
    last: Option<usize>,
    marks: Vec<Mark>,
}

pub struct Crossings(Vec<Dial>);

impl Default for Crossings {
    fn default() -> Crossings {
        let mut crossings = Crossings(Vec::new());
        for (threshold, value) in due() {
            for &gauge in threshold.gauges {
                if crossings.dial(gauge).is_none() {
                    crossings.0.push(Dial {
                        gauge,
                        last: None,
                        marks: Vec::new(),
                    });
                }
                crossings.dial(gauge).unwrap().marks.push(Mark {
                    name: threshold.name,
                    value,
                    up: 0,
                    down: 0,
                });
            }
        }
        crossings
    }
}

impl Crossings {
    fn dial(&mut self, gauge: Gauge) -> Option<&mut Dial> {
        self.0.iter_mut().find(|dial| dial.gauge == gauge)
    }

    pub fn moved(&mut self, gauge: Gauge, from: usize, to: usize) {
        let Some(dial) = self.dial(gauge) else { return };
        for mark in &mut dial.marks {
            mark.up += u64::from(from <= mark.value && to > mark.value);
            mark.down += u64::from(from > mark.value && to <= mark.value);
        }
    }

    /// A reading, which is compared with the gauge's last.
    pub fn read(&mut self, gauge: Gauge, value: usize) {
        let last = self.dial(gauge).and_then(|dial| dial.last.replace(value));
        if let Some(last) = last.filter(|&last| last != value) {
            self.moved(gauge, last, value);
        }
    }

    pub fn absorb(&mut self, other: &Crossings) {
        for (dial, theirs) in self.0.iter_mut().zip(&other.0) {
            for (mark, theirs) in dial.marks.iter_mut().zip(&theirs.marks) {
                mark.up += theirs.up;
                mark.down += theirs.down;
            }
        }
    }

    fn marks(&self, family: Family) -> impl Iterator<Item = (Gauge, &Mark)> {
        (self.0.iter())
            .filter(move |dial| dial.gauge.family() == family)
            .flat_map(|dial| dial.marks.iter().map(|mark| (dial.gauge, mark)))
    }

    /// The gauges and values of a family that were not crossed both ways.
    pub fn missed(&self, family: Family) -> Vec<(Gauge, usize)> {
        self.marks(family)
            .filter(|(_, mark)| mark.up == 0 || mark.down == 0)
            .map(|(gauge, mark)| (gauge, mark.value))
            .collect()
    }

    /// Prints the family's counts, and fails if one is 0.
    pub fn assert_complete(&self, family: Family) {
        for (gauge, mark) in self.marks(family) {
            println!(
                "{:>7} up {:>7} down: {gauge:?} past {}, for {}",
                mark.up, mark.down, mark.value, mark.name
            );
        }
        let missed = self.missed(family);
        assert!(missed.is_empty(), "not crossed both ways: {missed:?}");
    }
}
