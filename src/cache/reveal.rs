//! The one move that takes notes into the table.
//!
//! **Invariant: notes are published before what hid them is given up.** While a note is covered,
//! any other transaction that could conflict with it must pass the covered word first. Publishing
//! is forced and does not stop at another cache's cover. That cover is then idle, or held for
//! reading beside the publisher's reads, and its owner loses it the next time it raises its own
//! lock there, which it must do before it can write.

use super::entry::Form;
use super::holder::Holder;
use super::log::Position;
use super::scope::Contexts;
use crate::mode::Mode;
use crate::table::Change;

/// Publishing starts to fetch the bucket of the note that is this many further on.
const AHEAD: usize = 8;

/// The positions that are notes, parents first.
pub(super) fn in_order(holder: &Holder<'_>, mut positions: Vec<Position>) -> Vec<Position> {
    positions.retain(|&at| at < holder.ledger.len() && holder.entry(at).form().is_note());
    positions.sort_unstable();
    positions.dedup();
    positions
}

/// Moves notes, parents first, into the form that they need now, and shows each to `published` if
/// that is in the table. There must be credit for those that the budget will count.
pub(super) fn reform<'a>(
    holder: &mut Holder<'a>,
    notes: &[Position],
    mut published: impl FnMut(&mut Holder<'a>, Position),
) {
    let mut contexts = Contexts::default();
    let mut buffer = Vec::new();
    for (turn, &at) in notes.iter().enumerate() {
        let log = &holder.ledger;
        let old = log.get(at);
        if old.is_empty() {
            continue;
        }
        let hiders = contexts.below(log, log.record(at).parent, |at| log.get(at));
        match hiders.context.form(old, old.mode()) {
            Form::Implied if old.form() == Form::Implied => holder.ledger.file(at, hiders),
            form if form == old.form() => holder.ledger.refile(at),
            Form::Counted => {
                if let Some(&later) = notes.get(turn + AHEAD) {
                    holder.table_now().prefetch(log.record(later).hash);
                }
                let name = log.name_of(at, &mut buffer);
                let trail = log.trail_to(at);
                holder.table().make_room_for_note();
                let slot =
                    (holder.table()).force_in(name, Change::mode(Mode::N, old.mode()), trail);
                holder.ledger.set(at, old.placed(slot, Form::Counted));
                holder.recycle_note(old);
                published(holder, at);
            }
            form => holder.ledger.set(at, old.placed(old.slot(), form)),
        }
    }
}
