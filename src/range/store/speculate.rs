//! The speculative visit protocol. One read certifies a batch and guesses the next.

use super::data::{Outcome, Records, Store, is_before};
use super::scan::Cursor;
use crate::config::Request;

pub(super) struct Speculation<S: Store> {
    /// The next keys in the range, as they were last seen.
    guess: Vec<S::Key>,
    end: End<S::Key>,
    /// Whether the last round certified anything, so that its short locks have done their work.
    has_advanced: bool,
}

/// What is known of the key past the range. Within it, `None` is the sentinel.
enum End<K> {
    /// The guess does not reach the end of the range.
    Beyond,
    /// It does, and the key has yet to be read.
    Reached,
    Guessed(Option<K>),
    Certified(Option<K>),
}

impl<S: Store> Speculation<S> {
    pub(super) fn new() -> Self {
        Speculation {
            guess: Vec::new(),
            end: End::Beyond,
            has_advanced: false,
        }
    }

    /// Runs one round, and returns the records that it certified, or `None` at the end.
    pub(super) fn advance(&mut self, cursor: &mut Cursor<'_, S>) -> Outcome<Option<Records<S>>, S> {
        let layout = &cursor.table.layout;
        if let End::Certified(key) = &self.end {
            if cursor.rule.keeps_gaps() {
                let key = key.as_ref().map(AsRef::as_ref);
                layout.lock_key(cursor.txn, key, cursor.rule.gap().into())?;
            }
            return Ok(None);
        }
        // After a failed round the locks stay, so that the keys they pin need not be won again.
        if self.has_advanced {
            cursor.txn.release_short();
        }
        if self.guess.is_empty() && matches!(self.end, End::Beyond) {
            let seen = cursor.read(cursor.to.as_deref(), cursor.batch)?;
            let is_all = seen.len() < cursor.batch;
            self.guess_from(seen, is_all, cursor);
        }
        if let End::Reached = self.end {
            self.end = End::Guessed(cursor.key_past_range(None)?);
        }

        let short = |mode| Request::new(mode).short();
        for key in &self.guess {
            layout.lock_key(cursor.txn, Some(key.as_ref()), short(cursor.rule.needed))?;
        }
        // The certifying read is one call, because it must see the whole batch at one instant.
        let (to, limit) = match &self.end {
            End::Guessed(key) => {
                let key = key.as_ref().map(AsRef::as_ref);
                layout.lock_key(cursor.txn, key, short(cursor.rule.gap()))?;
                (None, self.guess.len() + 1)
            }
            _ => (
                cursor.to.as_deref(),
                self.guess.len().saturating_add(cursor.batch),
            ),
        };
        let mut seen = cursor.read(to, limit)?;
        let is_all = seen.len() < limit;
        let certified = (self.guess.iter().zip(&seen))
            .take_while(|(guessed, (key, _))| guessed.as_ref() == key.as_ref())
            .count();
        let rest = seen.split_off(certified);
        self.has_advanced = certified > 0;
        match std::mem::replace(&mut self.end, End::Beyond) {
            End::Guessed(end)
                if certified == self.guess.len()
                    && end.as_ref().map(AsRef::as_ref)
                        == rest.first().map(|(key, _)| key.as_ref()) =>
            {
                self.end = End::Certified(end);
            }
            _ => self.guess_from(rest, is_all, cursor),
        }
        Ok(Some(seen))
    }

    /// Takes uncertified records as the next guess. `is_all` says that the range has no others.
    fn guess_from(&mut self, seen: Records<S>, is_all: bool, cursor: &Cursor<'_, S>) {
        self.guess.clear();
        for (key, _) in seen {
            if !is_before(key.as_ref(), cursor.to.as_deref()) {
                self.end = End::Guessed(Some(key));
                return;
            }
            if self.guess.len() == cursor.batch {
                return;
            }
            self.guess.push(key);
        }
        if is_all {
            self.end = End::Reached;
        }
    }
}
