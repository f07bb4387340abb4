//! What a transaction's locks at and above a resource mean for the locks below it.

use super::entry::{Entry, Form};
use super::log::{LogWriter, Position, ROOT};
use crate::mode::Mode;
use crate::sync::Map;
use crate::table::SlotId;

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
/// | Bits  | Meaning |
/// |-------|---------|
/// | 0–22  | a long lock in the mode with this code lacks an intention lock; N always does |
/// | 24–26 | the context |
/// | 27    | in a scope, that its subtree's granularity is `Dynamic` |
/// | 28–29 | a short lock that reads, or one that writes, lacks an intention lock |
#[derive(Clone, Copy, PartialEq, Eq)]
struct Effect(u32);

impl Effect {
    const CONTEXT: u32 = 24;
    const DYNAMIC: u32 = 1 << 27;
    const SHORT: u32 = 28;
    const LACKS: u32 = !(7 << Effect::CONTEXT);

    /// For each node part, that of an entry which has nothing else.
    const OF_LONG: [Effect; 8] = {
        let mut all = [Effect(0); 8];
        let mut node = 0;
        while node < 7 {
            let mode = Mode::ALL[node];
            all[mode.code()] = Effect(Effect::long(mode) | Effect::rest(mode, mode));
            node += 1;
        }
        all
    };

    const fn long(held: Mode) -> u32 {
        let mut modes = 1;
        let mut at = 1;
        while at < Mode::ALL.len() {
            modes |= (!held.includes(Mode::ALL[at].intention()) as u32) << Mode::ALL[at].code();
            at += 1;
        }
        modes
    }

    const fn rest(held: Mode, implied: Mode) -> u32 {
        let short = !held.includes(Mode::IS) as u32 | (!held.includes(Mode::IX) as u32) << 1;
        short << Effect::SHORT | (Context::implying(implied).0 as u32) << Effect::CONTEXT
    }

    #[inline(always)]
    fn of(entry: Entry) -> Effect {
        let long = Effect::OF_LONG[entry.long().node().code()].0;
        let own = match () {
            () if entry.is_only_long() => long,
            () if entry.is_escalated() => {
                (long % (1 << Effect::CONTEXT)) | Effect::rest(entry.base(), entry.implied())
            }
            () => {
                let base = Effect::OF_LONG[entry.base().node().code()].0;
                (long % (1 << Effect::CONTEXT)) | base >> Effect::CONTEXT << Effect::CONTEXT
            }
        };
        let covered = u32::from(entry.is_cover()) * u32::from(Context::COVERED);
        Effect(own | covered << Effect::CONTEXT)
    }

    #[inline(always)]
    fn context(self) -> Context {
        Context((self.0 >> Effect::CONTEXT) as u8 % 8)
    }
}

/// A resource that the transaction holds, as the parent of what it locks next.
#[derive(Clone, Copy)]
pub(super) struct Scope {
    /// Its slot, which names its children in the table unless it is a note's.
    pub slot: SlotId,
    pub at: Position,
    pub hash: u32,
    /// That of its entry and of every ancestor's.
    effect: Effect,
}

impl Scope {
    /// The parent of root resources.
    pub(super) fn root(dynamic: bool) -> Scope {
        Scope {
            slot: SlotId::NONE,
            at: ROOT,
            hash: 0,
            effect: Effect::OF_LONG[Mode::IX.code()],
        }
        .with_dynamic(dynamic)
    }

    #[inline(always)]
    pub(super) fn context(&self) -> Context {
        self.effect.context()
    }

    /// Whether the subtree's granularity is `Dynamic`.
    #[inline(always)]
    pub(super) fn is_dynamic(&self) -> bool {
        self.effect.0 & Effect::DYNAMIC != 0
    }

    #[inline(always)]
    #[must_use]
    pub(super) fn with_dynamic(self, dynamic: bool) -> Scope {
        let effect =
            Effect(self.effect.0 & !Effect::DYNAMIC | (u32::from(dynamic) * Effect::DYNAMIC));
        Scope { effect, ..self }
    }

    /// Whether the intention locks for a request on a child are all held.
    #[inline(always)]
    pub(super) fn allows(&self, mode: Mode, short: bool) -> bool {
        match short {
            false => self.effect.0 & 1 << mode.code() == 0,
            true => {
                mode != Mode::N
                    && self.effect.0 >> (Effect::SHORT + u32::from(mode.writes())) & 1 == 0
            }
        }
    }

    /// The scope of a child, with the same granularity.
    #[inline(always)]
    pub(super) fn below(&self, at: Position, entry: Entry, hash: u32) -> Scope {
        self.below_slot(at, entry.slot(), entry, hash)
    }

    /// As `below`, for an entry that need not say where it is.
    #[inline(always)]
    pub(super) fn below_slot(&self, at: Position, slot: SlotId, entry: Entry, hash: u32) -> Scope {
        Scope {
            slot,
            at,
            hash,
            effect: Effect(self.effect.0 | Effect::of(entry).0),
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
