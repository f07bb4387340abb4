//! What a transaction's locks at and above a resource mean for the locks below it.

use super::entry::{Entry, Form};
use super::log::{LogWriter, Position, ROOT, Record};
use crate::mode::Mode;
use crate::sync::Map;
use crate::table::SlotId;

/// What hides the children of a resource from the table.
#[derive(Clone, Copy)]
pub(super) struct Context {
    /// Locks that this includes are implied, by the highest entry that implies so much.
    pub implied: Mode,
    pub implier: Position,
    /// The entry that covers them, or `ROOT`.
    pub coverer: Position,
}

impl Context {
    pub(super) const OPEN: Context = Context {
        implied: Mode::N,
        implier: ROOT,
        coverer: ROOT,
    };

    #[inline(always)]
    pub(super) fn is_covered(self) -> bool {
        self.coverer != ROOT
    }

    /// Whether a child can be a note.
    #[inline(always)]
    pub(super) fn hides(self) -> bool {
        self.implier & self.coverer != ROOT
    }

    /// The context below a child's entry.
    #[inline(always)]
    pub(super) fn below(mut self, at: Position, entry: Entry) -> Context {
        if entry.is_cover() {
            self.coverer = at;
        }
        if !entry.is_mere_intention() && !self.implied.includes(entry.implied()) {
            self.implied = entry.implied();
            self.implier = at;
        }
        self
    }

    /// The form in which a child's entry that is `old` now would hold `mode`. What is once counted
    /// by the budget stays so, under a cover as it would in the table.
    #[inline(always)]
    pub(super) fn form(self, old: Entry, mode: Mode) -> Form {
        match old.form() {
            form @ (Form::Counted | Form::Cell) if !old.is_empty() => form,
            form if form != Form::Covered
                && self.implied != Mode::N
                && self.implied.includes(mode) =>
            {
                Form::Implied
            }
            _ if self.is_covered() => Form::Covered,
            _ => Form::Counted,
        }
    }
}

/// Contexts that are worked out in one pass over entries, which must meet parents first.
#[derive(Default)]
pub(super) struct Contexts {
    known: Map<Position, Context>,
    last: Option<(Position, Context)>,
}

impl Contexts {
    /// The context of a position's entry, if the entries were as `entry` says.
    pub(super) fn of(
        &mut self,
        log: &LogWriter,
        at: Position,
        entry: impl Fn(Position) -> Entry,
    ) -> Context {
        let parent = log.record(at).parent;
        if let Some((_, context)) = self.last.filter(|last| last.0 == parent) {
            return context;
        }
        let unknown: Vec<_> = log
            .upwards(parent)
            .take_while(|at| !self.known.contains_key(at))
            .collect();
        let above = unknown.last().map_or(parent, |&top| log.record(top).parent);
        let mut context = self.known.get(&above).copied().unwrap_or(Context::OPEN);
        for at in unknown.into_iter().rev() {
            context = context.below(at, entry(at));
            self.known.insert(at, context);
        }
        self.last = Some((parent, context));
        context
    }
}

/// The intention locks that a request needs on every ancestor, or the set of those that are held.
#[derive(Clone, Copy)]
pub(super) struct Intentions(u8);

impl Intentions {
    #[inline(always)]
    pub(super) fn needed_for(mode: Mode, short: bool) -> Intentions {
        Intentions(1 << (u8::from(mode.writes()) + 2 * u8::from(short)))
    }

    #[inline(always)]
    fn held_by(entry: Entry) -> Intentions {
        /// For each node part, whether it includes IS and whether it includes IX.
        const INCLUDED: u32 = {
            let mut included = 0;
            let mut node = 0;
            while node < 7 {
                let mode = Mode::ALL[node];
                included |= (mode.includes(Mode::IS) as u32
                    | (mode.includes(Mode::IX) as u32) << 1)
                    << (2 * mode.code());
                node += 1;
            }
            included
        };
        let included = |mode: Mode| (INCLUDED >> (2 * mode.node().code())) as u8 % 4;
        let long = included(entry.long());
        Intentions(long | (long | included(entry.short())) << 2)
    }

    #[inline(always)]
    pub(super) fn include(self, needed: Intentions) -> bool {
        self.0 & needed.0 != 0
    }
}

/// A resource that the transaction holds, as the parent of what it locks next.
#[derive(Clone, Copy)]
pub(super) struct Scope {
    /// The slot that names its children in the table. None is there if the entry is a note.
    pub slot: SlotId,
    pub at: Position,
    pub hash: u32,
    pub context: Context,
    /// What is held on it and on every ancestor.
    pub held: Intentions,
    pub is_note: bool,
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
            context: Context::OPEN,
            held: Intentions(u8::MAX),
            is_note: false,
            dynamic,
        }
    }

    /// The scope of a child.
    #[inline(always)]
    pub(super) fn below(
        &self,
        at: Position,
        Record { entry, hash, .. }: Record,
        dynamic: bool,
    ) -> Scope {
        Scope {
            slot: entry.slot(),
            at,
            hash,
            context: self.context.below(at, entry),
            held: Intentions(self.held.0 & Intentions::held_by(entry).0),
            is_note: entry.form().is_note(),
            dynamic,
        }
    }

    /// Whether a scope that was made from the entry `old` says nothing false once that is `new`.
    #[inline]
    pub(super) fn outlasts(old: Entry, new: Entry) -> bool {
        let (before, after) = (Intentions::held_by(old).0, Intentions::held_by(new).0);
        old.place() == new.place() && before & !after == 0 && old.implied() == new.implied()
    }
}
