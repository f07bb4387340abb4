//! What a transaction's locks at and above a resource mean for the locks below it.

use std::num::NonZeroU32;

use super::entry::{Entry, Form};
use super::log::{LogWriter, Position, ROOT, Record};
use crate::mode::Mode;
use crate::sync::Map;

/// What hides the children of a resource from the table, as a set of bits.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Context(u8);

impl Context {
    const OPEN: Context = Context(0);
    const READS: u8 = 1;
    const WRITES: u8 = 2;
    const COVERED: u8 = 4;

    const fn implying(mode: Mode) -> Context {
        Context(match mode.implied().node() {
            Mode::N => 0,
            Mode::S => Context::READS,
            _ => Context::READS | Context::WRITES,
        })
    }

    /// Locks that this includes are implied.
    #[inline(always)]
    pub(super) fn implied(self) -> Mode {
        [Mode::N, Mode::S, Mode::X, Mode::X][usize::from(self.0 % 4)].implied()
    }

    #[inline(always)]
    pub(super) fn is_covered(self) -> bool {
        self.0 & Context::COVERED != 0
    }

    /// Whether a child can be a note.
    #[inline(always)]
    pub(super) fn hides(self) -> bool {
        self != Context::OPEN
    }

    /// Whether it is covered and implies nothing.
    #[inline(always)]
    pub(super) fn is_only_covered(self) -> bool {
        self.0 == Context::COVERED
    }

    /// Whether a first lock on a child is a note.
    #[inline(always)]
    pub(super) fn keeps_private(self, mode: Mode) -> bool {
        self.form(Entry::EMPTY, mode).is_note()
    }

    /// The context below a child's entry.
    fn below(self, entry: Entry) -> Context {
        Context(self.0 | Effect::of(entry).context().0)
    }

    /// The form in which a child's entry that is `old` now would hold `mode`. What is once counted
    /// by the budget stays so, under a cover as it would in the table.
    #[inline(always)]
    pub(super) fn form(self, old: Entry, mode: Mode) -> Form {
        match old.form() {
            form @ (Form::Counted | Form::Cell) if !old.is_empty() => form,
            form if form != Form::Covered
                && self.0 & Context::READS << u8::from(mode.writes()) != 0 =>
            {
                Form::Implied
            }
            _ if self.is_covered() => Form::Covered,
            _ => Form::Counted,
        }
    }
}

/// A context, and the entries that make it.
#[derive(Clone, Copy)]
pub(super) struct Hiders {
    pub context: Context,
    /// The highest entry that implies as much as is implied, and the one that covers.
    pub implier: Position,
    pub coverer: Position,
}

impl Hiders {
    const NONE: Hiders = Hiders {
        context: Context::OPEN,
        implier: ROOT,
        coverer: ROOT,
    };

    fn below(self, at: Position, entry: Entry) -> Hiders {
        let context = self.context.below(entry);
        Hiders {
            context,
            implier: if context.implied() == self.context.implied() {
                self.implier
            } else {
                at
            },
            coverer: if entry.is_cover() { at } else { self.coverer },
        }
    }
}

/// Contexts that are worked out in one pass over entries, which must meet parents first.
#[derive(Default)]
pub(super) struct Contexts {
    known: Map<Position, Hiders>,
    last: Option<(Position, Hiders)>,
}

impl Contexts {
    /// What hides the children of `parent`, if the entries were as `entry` says.
    pub(super) fn below(
        &mut self,
        log: &LogWriter,
        parent: Position,
        entry: impl Fn(Position) -> Entry,
    ) -> Hiders {
        if let Some((_, context)) = self.last.filter(|last| last.0 == parent) {
            return context;
        }
        let unknown: Vec<_> = log
            .upwards(parent)
            .take_while(|at| !self.known.contains_key(at))
            .collect();
        let above = unknown.last().map_or(parent, |&top| log.record(top).parent);
        let mut context = self.known.get(&above).copied().unwrap_or(Hiders::NONE);
        for at in unknown.into_iter().rev() {
            context = context.below(at, entry(at));
            self.known.insert(at, context);
        }
        self.last = Some((parent, context));
        context
    }
}

/// What entries mean for the locks below them, as a set of bits. That of a path is the union of its
/// entries'.
///
/// | Bits | Meaning |
/// |------|---------|
/// | 0–1  | it lacks a long IS, or a long IX |
/// | 2–4  | the context |
/// | 5–6  | it lacks IS, or IX, for any duration |
/// | 7    | in a scope, that its subtree's granularity is `Dynamic` |
///
/// An intention lock that is lacking has the bit that it has in an entry.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Effect(u8);

impl Effect {
    const LONG: u8 = 3;
    const CONTEXT: u32 = 2;
    const SHORT: u32 = 5;
    const LACKS: u8 = Effect::LONG | Effect::LONG << Effect::SHORT;
    const DYNAMIC: u8 = 1 << 7;

    /// For each node part, that of an entry which has nothing else.
    const OF_LONG: [Effect; 8] = {
        let mut all = [Effect(0); 8];
        let mut node = 0;
        while node < 7 {
            let mode = Mode::ALL[node];
            all[mode.code()] = Effect(Effect::lacks(mode) | Effect::rest(mode, mode));
            node += 1;
        }
        all
    };

    const fn lacks(held: Mode) -> u8 {
        assert!(Mode::IS.code() == 1 && Mode::IX.code() == 2);
        !held.includes(Mode::IS) as u8 | (!held.includes(Mode::IX) as u8) << 1
    }

    const fn rest(held: Mode, implied: Mode) -> u8 {
        Effect::lacks(held) << Effect::SHORT | Context::implying(implied).0 << Effect::CONTEXT
    }

    #[inline(always)]
    fn of(entry: Entry) -> Effect {
        let long = Effect::OF_LONG[entry.long().node().code()].0;
        let own = match () {
            () if entry.is_only_long() => long,
            () if entry.is_escalated() => {
                long & Effect::LONG | Effect::rest(entry.base(), entry.implied())
            }
            () => {
                long & Effect::LONG | Effect::OF_LONG[entry.base().node().code()].0 & !Effect::LONG
            }
        };
        let covered = u8::from(entry.is_cover()) * Context::COVERED;
        Effect(own | covered << Effect::CONTEXT)
    }

    #[inline(always)]
    fn context(self) -> Context {
        Context((self.0 >> Effect::CONTEXT) % 8)
    }
}

/// A resource that the transaction holds, as the parent of what it locks next. It lasts for one call.
#[derive(Clone, Copy)]
pub(super) struct Scope {
    at: Position,
    /// The effect of its entry and of every ancestor's, and a higher bit, so that `None` fits beside it.
    effect: NonZeroU32,
}

impl Scope {
    /// The inverse of `at` and `effect`. Higher bits are ignored.
    #[inline(always)]
    pub(super) fn new(at: Position, effect: impl Into<u32>) -> Scope {
        const PRESENT: NonZeroU32 = NonZeroU32::new(1 << u8::BITS).unwrap();
        let effect = PRESENT | effect.into();
        Scope { at, effect }
    }

    /// The parent of root resources.
    pub(super) fn root(dynamic: bool) -> Scope {
        Scope::new(ROOT, 0u8).with_dynamic(dynamic)
    }

    #[inline(always)]
    pub(super) fn at(self) -> Position {
        self.at
    }

    #[inline(always)]
    pub(super) fn effect(self) -> u8 {
        self.effect.get() as u8
    }

    /// The bit of an effect that says that an intention lock is lacking.
    #[inline(always)]
    pub(super) const fn lacking(intention: Entry) -> u8 {
        const { assert!(Entry::intention(Mode::S, true).0 as u8 == 1 << Effect::SHORT) };
        intention.0 as u8
    }

    /// Whether its entry and every ancestor's include an intention lock.
    #[inline(always)]
    pub(super) fn has(self, intention: Entry) -> bool {
        self.effect() & Scope::lacking(intention) == 0
    }

    #[inline(always)]
    pub(super) fn context(self) -> Context {
        Effect(self.effect()).context()
    }

    /// Whether the subtree's granularity is `Dynamic`.
    #[inline(always)]
    pub(super) fn is_dynamic(self) -> bool {
        self.effect() & Effect::DYNAMIC != 0
    }

    /// Whether it neither is dynamic nor hides anything.
    #[inline(always)]
    pub(super) fn is_fine(self) -> bool {
        self.effect() & !Effect::LACKS == 0
    }

    #[inline(always)]
    #[must_use]
    pub(super) fn with_dynamic(self, dynamic: bool) -> Scope {
        let flag = u8::from(dynamic) * Effect::DYNAMIC;
        Scope::new(self.at, self.effect() & !Effect::DYNAMIC | flag)
    }

    /// Only what `take` needs of it, which leaves the compiler less to keep.
    #[inline(always)]
    pub(super) fn for_children(self) -> Scope {
        Scope::new(self.at, self.context().0 << Effect::CONTEXT)
    }

    /// The scope of a child, with the same granularity.
    #[inline(always)]
    pub(super) fn below(self, at: Position, entry: Entry) -> Scope {
        Scope::new(at, self.effect() | Effect::of(entry).0)
    }

    /// The record of a child in the log.
    #[inline(always)]
    pub(super) fn record(self, hash: u32, entry: Entry) -> Record {
        Record {
            entry,
            parent: self.at(),
            hash,
        }
    }

    /// Whether a scope that was made from the entry `old` says nothing false once that is `new`.
    #[inline(always)]
    pub(super) fn outlasts(old: Entry, new: Entry) -> bool {
        old.is_placed_as(new) && {
            let before = Effect::of(old).0;
            let after = Effect::of(new).0;
            (before ^ after) & (after | !Effect::LACKS) == 0
        }
    }
}
