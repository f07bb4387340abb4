//! A stated goal beside what was measured.

use serde::Serialize;

use super::{Section, figure};
use crate::table::Table;

#[derive(Clone, Copy, Debug, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Bound {
    AtLeast(f64),
    AtMost(f64),
}

#[derive(Debug, Serialize)]
pub struct Target {
    name: String,
    bound: Bound,
    /// A goal to push toward, beyond the required ones.
    stretch: bool,
    measured: f64,
    met: bool,
}

impl Target {
    pub fn new(name: String, bound: Bound, measured: f64) -> Self {
        let met = match bound {
            Bound::AtLeast(least) => measured >= least,
            Bound::AtMost(most) => measured <= most,
        };
        Self {
            name,
            bound,
            stretch: false,
            measured,
            met,
        }
    }

    pub fn stretch(self, stretch: bool) -> Self {
        Self { stretch, ..self }
    }
}

/// The table of all targets, required ones first; `None` if the run judged none.
pub fn section(targets: &[Target]) -> Option<Section> {
    let (stretch, required): (Vec<&Target>, Vec<&Target>) =
        targets.iter().partition(|target| target.stretch);
    let mut table = Table::new(["target", "goal", "measured", "verdict"]);
    for target in required.iter().chain(&stretch) {
        let goal = match target.bound {
            Bound::AtLeast(least) => format!(">= {least}"),
            Bound::AtMost(most) => format!("<= {most}"),
        };
        let kind = if target.stretch { "stretch: " } else { "" };
        let verdict = if target.met { "met" } else { "missed" };
        let name = format!("{kind}{}", target.name);
        table.row([name, goal, figure(target.measured), verdict.into()]);
    }
    let tally = |targets: &[&Target]| {
        let met = targets.iter().filter(|target| target.met).count();
        format!("{met} of {}", targets.len())
    };
    (!targets.is_empty()).then(|| Section {
        title: "targets".into(),
        caption: format!(
            "Met: {} targets, {} stretch goals.",
            tally(&required),
            tally(&stretch)
        ),
        table,
        plots: Vec::new(),
    })
}

#[cfg(test)]
mod tests {
    use super::Bound::{AtLeast, AtMost};
    use super::*;

    #[test]
    fn a_bound_is_inclusive_and_an_unknown_figure_misses() {
        let met = |bound, measured| Target::new(String::new(), bound, measured).met;
        assert!(met(AtLeast(0.4), 0.4) && !met(AtLeast(0.4), 0.399));
        assert!(met(AtMost(96.0), 96.0) && !met(AtMost(96.0), 96.1));
        assert!(!met(AtLeast(0.0), f64::NAN) && !met(AtMost(1.0), f64::NAN));
    }
}
