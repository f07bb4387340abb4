//! Whether one level of locking is in use, and how that changes while transactions run.

use std::fmt;
use std::sync::{Arc, Weak};

use crate::manager::{Core, LockManager};
use crate::mode::Mode;
use crate::sync::{AtomicBool, Mutex, Ordering};
use crate::table::Identity;

/// How a level of locking is switched on or off. Neither method waits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Method {
    /// Search the locks that are held, and take effect now.
    Immediate,
    /// Search no locks, and take effect once the transactions now running have ended. Meanwhile
    /// the level takes intention locks, and a request for more locks its keys instead.
    Delayed,
}

/// The time until some transactions have ended.
pub(super) struct Grace {
    core: Weak<Core>,
    /// Those that were not yet seen to have ended.
    running: Mutex<Vec<Identity>>,
    over: AtomicBool,
}

impl Grace {
    pub(super) fn start(locks: &LockManager) -> Arc<Grace> {
        Arc::new(Grace {
            core: Arc::downgrade(locks.core()),
            running: Mutex::new(locks.core().env.registry.running()),
            over: AtomicBool::new(false),
        })
    }

    fn is_over(&self) -> bool {
        // Acquire pairs with the Release below, and passes on what `has_ended` saw.
        if self.over.load(Ordering::Acquire) {
            return true;
        }
        let core = self.core.upgrade();
        let has_ended = |&who: &Identity| {
            core.as_ref()
                .is_none_or(|it| it.env.registry.has_ended(who))
        };
        let mut running = self.running.lock();
        while running.last().is_some_and(has_ended) {
            running.pop();
        }
        let over = running.is_empty();
        if over {
            running.shrink_to_fit();
            self.over.store(true, Ordering::Release);
        }
        over
    }
}

#[derive(Clone, Default)]
pub(super) enum Phase {
    #[default]
    Off,
    /// Older transactions may lack intention locks here. `S` is safe if the writers have theirs.
    Opening {
        grace: Arc<Grace>,
        shared: bool,
    },
    On,
    /// Older transactions may rely on `S` or `X` here.
    Closing(Arc<Grace>),
}

/// Says whether an inner node's separators are locked. The default is that they are not.
///
/// Keep one in each inner node, and give both halves of a split a clone. Change it with
/// [`Index::label`](super::Index::label) and [`Index::unlabel`](super::Index::unlabel).
#[derive(Clone, Default)]
pub struct Label(pub(super) Phase);

impl Label {
    /// The label for nodes under which nothing is locked, as when a tree is loaded or opened.
    pub fn on() -> Label {
        Label(Phase::On)
    }

    /// Whether both `S` and `X` locks are taken here on request.
    pub fn is_on(&self) -> bool {
        self.allows(Mode::X)
    }

    /// Whether no lock is taken here, and none is relied on.
    pub fn is_off(&self) -> bool {
        match &self.0 {
            Phase::Off => true,
            Phase::Closing(grace) => grace.is_over(),
            Phase::Opening { .. } | Phase::On => false,
        }
    }

    /// Whether two nodes with these labels may merge or trade separators.
    pub fn agrees_with(&self, other: &Label) -> bool {
        match (&self.0, &other.0) {
            (Phase::Opening { grace: a, .. }, Phase::Opening { grace: b, .. })
            | (Phase::Closing(a), Phase::Closing(b))
                if Arc::ptr_eq(a, b) =>
            {
                true
            }
            _ => (self.is_on() && other.is_on()) || (self.is_off() && other.is_off()),
        }
    }

    /// Whether `mode`, `S` or `X`, on a granule here protects all that is in it.
    pub(super) fn allows(&self, mode: Mode) -> bool {
        match &self.0 {
            Phase::On => true,
            Phase::Opening { grace, shared } => (*shared && mode == Mode::S) || grace.is_over(),
            Phase::Off | Phase::Closing(_) => false,
        }
    }

    pub(super) fn opening(locks: &LockManager, shared: bool) -> Label {
        Label(Phase::Opening {
            grace: Grace::start(locks),
            shared,
        })
    }

    pub(super) fn closing(locks: &LockManager) -> Label {
        Label(Phase::Closing(Grace::start(locks)))
    }
}

impl fmt::Debug for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match &self.0 {
            _ if self.is_on() => "On",
            _ if self.is_off() => "Off",
            Phase::Closing(_) => "Closing",
            _ => "Opening",
        })
    }
}
