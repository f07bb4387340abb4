//! All that came of a step. It must not depend on the manager's history or granularity.

use grainlock::Mode;

use super::script::{Reply, Who};
use super::tree::{Place, Tree};

/// A line of a snapshot.
#[derive(Clone, Copy, PartialEq)]
pub struct Listed {
    pub who: Who,
    pub place: Place,
    pub mode: Mode,
    pub waits: bool,
}

#[derive(Default, PartialEq)]
pub struct Outcome {
    /// `None` if the step could not be made in that state. Shrinking leaves many such.
    pub reply: Option<Reply>,
    /// The waits that it ended.
    pub woken: Vec<(Who, Reply)>,
    /// All locks and waiters, if an audit followed.
    pub state: Vec<Listed>,
}

impl Outcome {
    /// What this has where it first departs from `other`.
    pub fn contrast(&self, other: &Outcome, tree: &Tree) -> String {
        if (&self.reply, &self.woken) != (&other.reply, &other.woken) {
            return format!("{:?}, waking {:?}", self.reply, self.woken);
        }
        let same = self
            .state
            .iter()
            .zip(&other.state)
            .take_while(|(a, b)| a == b);
        match self.state.get(same.count()) {
            Some(line) => {
                let verb = if line.waits { "waits for" } else { "has" };
                format!(
                    "T{} {verb} {} on {}",
                    line.who,
                    line.mode,
                    tree.show(line.place)
                )
            }
            None => "no more locks".into(),
        }
    }
}
