//! Glances, guards and garbage.
//!
//! Loom and shuttle free nothing until an execution ends. Among coroutines garbage goes as early as the
//! native reclaimer's contract allows: after the glances that were in progress when it was retired, and
//! then after the guards.

use std::collections::VecDeque;
use std::marker::PhantomData;

use crate::run::{self, Engine, engine};

/// The byte with which a test's allocator fills what is freed.
pub const POISON: u8 = 0xdd;

/// Among coroutines, panics if a value has been freed.
pub(crate) fn unpoisoned<T>(value: &T) -> &T {
    let bytes = std::ptr::from_ref(value).cast::<u8>();
    // SAFETY: the byte is in the value, whose memory a poisoning allocator keeps mapped. The read is
    // volatile, since the compiler believes that no reference dangles.
    let is_poison = |at| unsafe { bytes.add(at).read_volatile() } == POISON;
    let is_freed = engine() == Engine::Coroutines && (0..size_of::<T>()).all(is_poison);
    assert!(!is_freed, "use after free");
    value
}

const GLANCES: usize = 0;
const GUARDS: usize = 1;

/// The readers of one kind, and the garbage that waits for them. Each has the time at which it came.
#[derive(Default)]
struct Stage {
    readers: Vec<u64>,
    garbage: VecDeque<(u64, Box<dyn Send>)>,
}

impl Stage {
    fn take_unseen(&mut self) -> Option<Box<dyn Send>> {
        let oldest = self.readers.first().copied().unwrap_or(u64::MAX);
        let (_, garbage) = self.garbage.pop_front_if(|(time, _)| *time < oldest)?;
        Some(garbage)
    }
}

#[derive(Default)]
pub(crate) struct Limbo {
    time: u64,
    stages: [Stage; 2],
}

impl Limbo {
    fn add(&mut self, stage: usize, garbage: Box<dyn Send>) {
        self.stages[stage].garbage.push_back((self.time, garbage));
    }

    /// A batch that no reader can have seen.
    pub(crate) fn take_unseen(&mut self) -> Option<Box<dyn Send>> {
        while let Some(garbage) = self.stages[GLANCES].take_unseen() {
            self.add(GUARDS, garbage);
        }
        self.stages[GUARDS].take_unseen()
    }

    pub(crate) fn is_empty(&self) -> bool {
        (self.stages.iter()).all(|stage| stage.readers.is_empty() && stage.garbage.is_empty())
    }
}

/// When a glance or a guard began, among coroutines.
struct Reader<const STAGE: usize>(Option<u64>);

impl<const STAGE: usize> Reader<STAGE> {
    fn new() -> Self {
        Reader((engine() == Engine::Coroutines).then(|| {
            run::with(|run| {
                let limbo = &mut *run.limbo;
                limbo.time += 1;
                limbo.stages[STAGE].readers.push(limbo.time);
                limbo.time
            })
        }))
    }
}

impl<const STAGE: usize> Drop for Reader<STAGE> {
    fn drop(&mut self) {
        if let Some(time) = self.0 {
            run::with(|run| run.limbo.stages[STAGE].readers.retain(|&it| it != time));
        }
    }
}

pub struct Glance {
    _reader: Reader<GLANCES>,
}

impl Glance {
    pub fn new() -> Glance {
        let _reader = Reader::new();
        Glance { _reader }
    }
}

pub struct Outermost {
    _glance: Glance,
}

impl Outermost {
    pub fn new() -> Option<Outermost> {
        let _glance = Glance::new();
        Some(Outermost { _glance })
    }
}

pub struct Guard<'a> {
    _reader: Reader<GUARDS>,
    _reclaimer: PhantomData<&'a Reclaimer>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Reclamation {
    #[default]
    Deferred,
}

pub struct Reclaimer;

impl Reclaimer {
    pub fn new(_choice: Reclamation, _asymmetric: bool) -> Reclaimer {
        Reclaimer
    }

    pub fn enter(&self) -> Guard<'_> {
        Guard {
            _reader: Reader::new(),
            _reclaimer: PhantomData,
        }
    }

    pub fn retire<T: Send + 'static>(&self, garbage: T, _bytes: usize) {
        run::with(|run| match engine() {
            Engine::Coroutines => run.limbo.add(GLANCES, Box::new(garbage)),
            _ => run.garbage.push(Box::new(garbage)),
        });
    }

    pub fn is_overdue(&self) -> bool {
        false
    }

    pub fn flush(&self) {}
}
