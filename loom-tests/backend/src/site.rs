//! The places in the library that synchronise, and the weakening of one of them.

use std::fmt;
use std::panic::Location;
use std::sync::LazyLock;
use std::sync::atomic::Ordering::{self, Relaxed};

/// What is done at a site.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Action {
    Load,
    Store,
    /// A read-modify-write, or the success of a compare-and-swap.
    Update,
    /// The failure of a compare-and-swap.
    Failure,
    Fence,
    /// Taking a mutex or a reader-writer latch.
    Latch,
    /// Spinning or parking.
    Wait,
}

/// One call in the library's source.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Site {
    pub location: &'static Location<'static>,
    pub action: Action,
    pub order: Ordering,
}

/// `GRAINLOCK_WEAKEN` lists sites as they are displayed, with commas between them.
static WEAKENED: LazyLock<Vec<(u32, String)>> = LazyLock::new(|| {
    let sites = std::env::var("GRAINLOCK_WEAKEN").unwrap_or_default();
    let line = |site: &str| site.split(':').nth(1)?.parse().ok();
    sites
        .split_terminator(',')
        .map(|site| (line(site).expect("a site has a line"), site.to_owned()))
        .collect()
});

impl Site {
    #[track_caller]
    pub(crate) fn here(action: Action, order: Ordering) -> Site {
        Site {
            location: Location::caller(),
            action,
            order,
        }
    }

    /// The file, from the library's `src/`.
    pub fn file(&self) -> &'static str {
        let file = self.location.file();
        file.rsplit_once("src/").map_or(file, |(_, rest)| rest)
    }

    /// The ordering to use: `Relaxed` if this site is weakened.
    pub(crate) fn effective(&self) -> Ordering {
        let is_this = |(line, name): &(u32, String)| {
            *line == self.location.line() && *name == self.to_string()
        };
        if WEAKENED.iter().any(is_this) {
            Relaxed
        } else {
            self.order
        }
    }
}

impl fmt::Display for Site {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let line = self.location.line();
        let column = self.location.column();
        let Site { action, order, .. } = self;
        write!(f, "{}:{line}:{column}:{action:?}:{order:?}", self.file())
    }
}
