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

    /// The context below a child's entry, which implies as `own` says.
    #[inline(always)]
    fn below(self, entry: Entry, own: Context) -> Context {
        Context(self.0 | own.0 | (u8::from(entry.is_cover()) * Context::COVERED))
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
        let context = self
            .context
            .below(entry, Context::implying(entry.implied()));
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

/// The modes that can be taken below a resource with no stronger intention lock, as a set of codes.
/// N is not one of them.
const fn allowed_below(held: Mode) -> u32 {
    let mut modes = 0;
    let mut at = 1;
    while at < Mode::ALL.len() {
        modes |= (held.includes(Mode::ALL[at].intention()) as u32) << Mode::ALL[at].code();
        at += 1;
    }
    modes
}

/// What an entry means for the locks below it.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Effect {
    /// As in `Scope`.
    long: u32,
    short: Mode,
    implies: Context,
}

impl Effect {
    /// For each node part, that of an entry which has nothing else.
    const OF_LONG: [Effect; 8] = {
        let mut all = [Effect {
            long: 0,
            short: Mode::N,
            implies: Context::OPEN,
        }; 8];
        let mut node = 0;
        while node < 7 {
            let mode = Mode::ALL[node];
            all[mode.code()] = Effect {
                long: allowed_below(mode),
                short: mode.meet(Mode::IX),
                implies: Context::implying(mode),
            };
            node += 1;
        }
        all
    };

    #[inline(always)]
    fn of(entry: Entry) -> Effect {
        let long = Effect::OF_LONG[entry.long().node().code()];
        if entry.is_only_long() {
            return long;
        }
        Effect {
            short: entry.base().meet(Mode::IX),
            implies: Context::implying(entry.implied()),
            ..long
        }
    }
}

/// A resource that the transaction holds, as the parent of what it locks next.
#[derive(Clone, Copy)]
pub(super) struct Scope {
    /// Its slot, which names its children in the table unless it is a note's.
    pub slot: SlotId,
    pub at: Position,
    pub hash: u32,
    /// The modes of the long locks for which it and every ancestor have their intention locks.
    long: u32,
    /// The strongest intention lock that they all have for a short lock.
    short: Mode,
    pub context: Context,
    /// Whether the subtree's granularity is `Dynamic`.
    pub dynamic: bool,
}

impl Scope {
    /// The parent of root resources.
    #[inline(always)]
    pub(super) fn root(dynamic: bool) -> Scope {
        Scope {
            slot: SlotId::NONE,
            at: ROOT,
            hash: 0,
            long: const { allowed_below(Mode::IX) },
            short: Mode::IX,
            context: Context::OPEN,
            dynamic,
        }
    }

    /// Whether the intention locks for a request on a child are all held.
    #[inline(always)]
    pub(super) fn allows(&self, mode: Mode, short: bool) -> bool {
        match short {
            false => self.long >> mode.code() & 1 != 0,
            true => mode != Mode::N && self.short.includes(mode.intention()),
        }
    }

    /// The scope of a child.
    #[inline(always)]
    pub(super) fn below(&self, at: Position, entry: Entry, hash: u32, dynamic: bool) -> Scope {
        let effect = Effect::of(entry);
        Scope {
            slot: entry.slot(),
            at,
            hash,
            long: self.long & effect.long,
            // The codes of N, IS and IX ascend.
            short: Mode::from_code(self.short.code().min(effect.short.code()) as u64),
            context: self.context.below(entry, effect.implies),
            dynamic,
        }
    }

    /// Whether a scope that was made from the entry `old` says nothing false once that is `new`.
    #[inline]
    pub(super) fn outlasts(old: Entry, new: Entry) -> bool {
        let before = Effect::of(old);
        let after = Effect::of(new);
        old.is_placed_as(new)
            && before.long & !after.long == 0
            && after.short.includes(before.short)
            && before.implies == after.implies
    }
}
