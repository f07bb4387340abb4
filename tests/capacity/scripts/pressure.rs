//! The episodes for budgets, escalation policies and note limits.

use grainlock::{Escalation, Mode};

use super::generate::Generator;
use super::script::{Ask, Call, Step};
use super::tree::Name;

impl Generator<'_> {
    /// Readers reach the policy's limit in one table and then write, while the table grows hot.
    /// Whether that escalates to S or to X must not depend on the path that the write takes.
    fn write_at_the_limit(&mut self) {
        let (Escalation::PerFile(limit) | Escalation::PerTransaction(limit)) =
            self.run.rules.escalation
        else {
            return;
        };
        let table = self.parent(self.shape.tables + 1);
        for _ in 0..8 {
            for number in 0..=limit {
                let row = self.row(table, self.private + number as u32);
                self.lock(0, row, if number < limit { Mode::S } else { Mode::X });
            }
            let row = self.row(table, 0);
            self.lock(1, row, Mode::S);
            self.call(0, Call::End);
            self.call(1, Call::End);
            self.lock(0, row, Mode::X);
            self.call(0, Call::End);
        }
    }

    /// With the budget used up, a transaction takes a free lock, and then asks for one elsewhere.
    /// What it holds while it waits must not depend on whether that other table is hot.
    fn ask_after_an_implied_lock(&mut self, budget: usize) {
        let table = self.parent(0);
        self.shape.root += 2;
        let elsewhere = self.parent(0);
        self.shape.root -= 2;
        let wanted = self.row(elsewhere, self.private);
        for earlier in [1, 10] {
            for _ in 0..earlier {
                self.lock(0, wanted, Mode::X);
                self.call(0, Call::End);
            }
            let first = self.row(table, self.private);
            self.lock(0, first, Mode::S);
            self.call(0, Call::Escalate(table));
            // Roots have no file, so nothing can be escalated to make room.
            for number in 0..budget as u32 {
                let root = self
                    .run
                    .tree
                    .child(None, Name::number(self.private + number));
                self.lock(1, root, Mode::S);
            }
            let second = self.row(table, self.private + 1);
            self.lock(0, second, Mode::S);
            let mut ask = Ask::new(wanted, Mode::X);
            ask.wait = true;
            self.call(0, Call::Lock(ask));
            self.run.step(Step::Audit);
            self.run.end_all();
        }
    }

    /// A short table lock hides rows, which need most of the budget when it goes. On a worn
    /// manager, idle caches have leased that.
    pub(super) fn reveal(&mut self) {
        let rows = self.run.rules.budget.unwrap_or(40) * 2 / 3;
        let table = self.parent(self.shape.tables);
        let mut scan = Ask::new(table, Mode::S);
        scan.short = true;
        self.call(0, Call::Lock(scan));
        for number in 0..rows as u32 {
            let row = self.row(table, number);
            self.lock(0, row, Mode::S);
        }
        self.call(0, Call::ReleaseShort);
        self.run.step(Step::Audit);
    }

    /// Several transactions use up the budget, go on under that pressure, and leave.
    pub(super) fn pressure(&mut self) {
        let budget = self.run.rules.budget.unwrap_or(40);
        let members = self.random.usize(2..6);
        self.shape.depth = self.shape.depth.min(4);
        self.shape.tables = self.shape.tables.min(20);
        self.run.step(Step::Audit);
        self.run.end_all();
        self.write_at_the_limit();
        if self.run.rules.escalation == Escalation::Adaptive {
            self.ask_after_an_implied_lock(budget);
        }
        // One transaction takes all that it can, and gives it back at once.
        self.grow(0, budget + self.shape.depth, false, false);
        self.call(0, Call::End);
        self.reveal();
        for number in 0..budget as u32 / 2 + 10 {
            let who = self.random.usize(1..=members);
            let table = self.random.u32(..self.shape.tables);
            let parent = self.parent(table);
            let row = self.row(parent, self.private + number);
            let mut ask = Ask::new(row, self.plain_mode());
            ask.wait = self.one_in(40);
            self.call(who, Call::Lock(ask));
        }
        self.run.step(Step::Audit);
        self.melee(members + 1, 80);
    }

    pub(super) fn forget_notes(&mut self) {
        let limit = self.run.rules.note_limit.unwrap_or(0);
        self.run.end_all();
        self.shape.tables = 1;
        let table = self.parent(0);
        for size in [limit / 2, limit + self.shape.depth + 4] {
            self.lock(0, table, Mode::IX);
            self.call(0, Call::Savepoint);
            self.call(0, Call::Escalate(table));
            self.grow(0, size, false, false);
            self.call(0, Call::Deescalate(table));
            self.probe_holder(0, 10);
            self.call(0, Call::End);
        }
    }
}
