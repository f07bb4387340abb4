//! Stretches of a script, each of which takes one gauge past a value and back.

use fastrand::Rng;
use grainlock::{Gap, Mode};

use super::generate::{GAP_S, Generator};
use super::plan::Episode;
use super::script::{Ask, Call, Step, Who};
use super::tree::Place;
use crate::crossings::largest;
use crate::gauge::Gauge;

/// Transactions from this number up stand by through whole episodes.
const BYSTANDERS: Who = 10;

impl Generator<'_> {
    pub fn play(&mut self, episode: Episode) {
        self.random = Rng::with_seed(episode.seed);
        self.reshape();
        let Some((gauge, value)) = episode.aim else {
            return self.interlude();
        };
        let size = value + 1 + self.random.usize(..=(value / 8).clamp(3, 64));
        if size > 500 {
            self.shape.depth = self.shape.depth.min(4);
        }
        // It starts on the path of the transactions before it.
        self.streak(6);
        match gauge {
            Gauge::Locks | Gauge::Undone => self.rise_and_fall(gauge, size),
            Gauge::Unlocked => {
                self.cursor(size);
                self.move_up(size);
                self.rise_and_fall(gauge, size);
            }
            Gauge::LocksAtEnd | Gauge::Colliding => self.large(size, true),
            Gauge::Blocks => self.until_a_bucket_spills(),
            Gauge::KeyBytesAtEnd => {
                self.shape.key_length = 4 + size / 50;
                self.large(60 + self.shape.depth * self.shape.tables as usize, false);
            }
            Gauge::ParentsAtEnd => self.wide(size, 3),
            Gauge::RepeatedParents => self.wide(size, 12),
            Gauge::Unpublished => self.push_down(size),
            Gauge::LocksAtSplit => self.splits_at(size),
            Gauge::CallsBetweenVisits => self.visits(size),
            Gauge::Batch => self.batches(size),
            Gauge::KeyLength | Gauge::TupleLength | Gauge::Depth => {
                for size in [value, value + 1, 2 * size, value] {
                    match gauge {
                        Gauge::Depth => self.shape.depth = size.max(2),
                        _ => self.shape.key_length = size.max(4),
                    }
                    self.shape.tables = self.shape.tables.min(3);
                    self.streak(6);
                    self.melee(3, 25);
                }
            }
            Gauge::Streak => self.undisturbed(size),
            Gauge::Open => {
                self.hot_crowd(size);
                self.melee(3 * size, 12 * size);
            }
            Gauge::Holders(mode) => self.crowd(size, mode, value >= largest(gauge)),
            Gauge::Overflowed => {
                let size = self.near(Gauge::Holders(GAP_S)) + 3;
                // No cell can hold this mode, so its holders stay in the counters.
                self.crowd(size, Mode::IX.with_gap(Gap::S), false);
            }
            Gauge::Waiters => {
                let size = self.near(Gauge::Open) + 3;
                self.queue(size);
            }
            Gauge::Budget => self.reveal(),
            Gauge::BudgetPercent => self.pressure(),
            Gauge::Forgotten => self.forget_notes(),
            _ => unreachable!("{gauge:?} is for marathons"),
        }
        self.run.end_all();
        self.aftermath();
    }

    /// Everyday work, some of which stays open into the next episode.
    fn interlude(&mut self) {
        for _ in 0..2 {
            let length = self.random.usize(1..10);
            self.streak(length);
            let members = self.random.usize(1..7);
            self.melee(members, 60);
            self.reshape();
        }
        if self.one_in(2) {
            let who = self.vacant(BYSTANDERS);
            let parent = self.parent(0);
            let row = self.row(parent, 1000);
            self.lock(who, row, Mode::S);
        }
    }

    /// Small transactions go back over what a large one has left in the caches.
    fn aftermath(&mut self) {
        for _ in 0..self.shape.tables.clamp(3, 24) {
            let row = self.any_row();
            let mode = self.plain_mode();
            self.lock(0, row, mode);
            self.probe(row);
            self.call(0, Call::End);
        }
        self.run.step(Step::Audit);
    }

    /// Transactions one after another, under one parent. A rival meets the last.
    fn streak(&mut self, length: usize) {
        let who = self.vacant(0);
        let parent = self.parent(0);
        for turn in 1..=length {
            for _ in 0..self.random.usize(1..3) {
                let number = self.private + self.random.u32(..self.shape.rows);
                let row = self.row(parent, number);
                let mode = self.plain_mode();
                self.lock(who, row, mode);
            }
            if turn == length && self.one_in(3) {
                self.probe_holder(who, 1);
            }
            self.call(who, Call::End);
        }
    }

    /// Streaks on a root that nobody else has used. A rival always meets the transaction after.
    fn undisturbed(&mut self, size: usize) {
        let who = self.vacant(0);
        for _ in 0..3 {
            self.shape.root = self.private + self.random.u32(..1 << 20);
            self.streak(size + 2);
            let parent = self.parent(0);
            let row = self.row(parent, 0);
            self.lock(who, row, Mode::X);
            self.probe(row);
            self.call(who, Call::End);
        }
    }

    /// Any calls by any of several transactions.
    pub(super) fn melee(&mut self, members: usize, moves: usize) {
        for _ in 0..moves {
            let who = self.random.usize(..members);
            self.stir(who, false);
        }
        let mut order = (0..members).collect::<Vec<_>>();
        self.random.shuffle(&mut order);
        for who in order {
            self.call(who, Call::End);
        }
    }

    /// Locks new rows, table by table, until the transaction has `size` locks.
    pub(super) fn grow(&mut self, who: Who, size: usize, short: bool, stirred: bool) -> Vec<Place> {
        let stretch = self.pick(&[1, 7, size as u32]);
        let first = self.private + self.lock_count(who) as u32;
        let mut rows = Vec::new();
        let mut parent = 0;
        for turn in 0..2 * size as u32 {
            if self.lock_count(who) >= size {
                break;
            }
            if turn % stretch == 0 {
                parent = self.parent(turn / stretch % self.shape.tables);
            }
            let row = self.row(parent, first + turn);
            let mut ask = Ask::new(row, self.plain_mode());
            ask.short = short;
            self.call(who, Call::Lock(ask));
            rows.push(row);
            if stirred && self.one_in(8.max(size as u32 / 100)) {
                self.stir(who, true);
            }
        }
        rows
    }

    /// Repeats, upgrades and gives up some of a transaction's locks, old and new.
    fn revisit(&mut self, who: Who, rows: &[Place]) {
        let ends = rows.first().into_iter().chain(rows.last()).copied();
        let others = (0..rows.len().min(12)).map(|_| self.pick(rows));
        for row in ends.chain(others).collect::<Vec<_>>() {
            let call = match self.random.u32(..4) {
                0 => Call::Downgrade(row, Mode::S),
                1 => Call::Lock(Ask::new(row, Mode::S)),
                _ => Call::Lock(Ask::new(row, Mode::X)),
            };
            self.call(who, call);
        }
    }

    fn large(&mut self, size: usize, stirred: bool) {
        let who = self.vacant(0);
        self.run.step(Step::Audit);
        let rows = self.grow(who, size, false, stirred);
        self.revisit(who, &rows);
        self.probe_holder(who, size.min(40));
        self.run.step(Step::Audit);
        self.call(who, Call::End);
        // The same rows again, through whatever the first left behind.
        self.revisit(who, &rows);
        self.run.step(Step::Trim);
    }

    fn until_a_bucket_spills(&mut self) {
        let who = self.vacant(0);
        self.shape.depth = 3;
        self.run.step(Step::Audit);
        let mut size = 4;
        while self.run.driver.locks.usage().overflow_blocks == 0 && size < 1 << 16 {
            // Spills are likeliest just before a resizing, which long strides would pass.
            size += 1 + size / 16;
            self.grow(who, size, false, false);
            self.probe_holder(who, 4);
        }
        self.run.step(Step::Audit);
    }

    /// A transaction grows, gives most of it up in one way or another, and grows again.
    fn rise_and_fall(&mut self, gauge: Gauge, size: usize) {
        let who = self.vacant(0);
        let way = match gauge {
            Gauge::Undone => 0,
            Gauge::Unlocked => 2,
            _ => self.random.u32(..3),
        };
        if gauge == Gauge::Locks && size < 12 {
            self.shape.depth = 2;
        }
        let kept = self.grow(who, (size / 4).min(30), false, false);
        self.call(who, Call::Savepoint);
        self.call(who, Call::Rollback(0));
        let goal = match gauge {
            Gauge::Locks => size,
            _ => size + self.lock_count(who) + self.shape.depth * self.shape.tables.min(8) as usize,
        };
        self.shape.tables = self.shape.tables.min(if way == 2 { 8 } else { u32::MAX });
        let mut rows = self.grow(who, goal, way == 1, true);
        let inner = self.savepoints(who);
        self.call(who, Call::Savepoint);
        self.revisit(who, &kept);
        self.call(who, Call::Forget(inner));
        if let Some(table) = rows.first().and_then(|&row| self.run.tree.parent(row)) {
            self.call(who, Call::Escalate(table));
            self.revisit(who, &rows);
            self.call(who, Call::Deescalate(table));
        }
        self.probe_holder(who, size.min(30));
        self.random.shuffle(&mut rows);
        match way {
            0 => drop(self.call(who, Call::Rollback(0))),
            1 => drop(self.call(who, Call::ReleaseShort)),
            _ => {
                for (turn, &row) in rows.iter().enumerate() {
                    self.call(who, Call::Downgrade(row, Mode::N));
                    if turn % (size / 8 + 1) == 0 {
                        self.stir(who, true);
                    }
                }
            }
        }
        self.run.step(Step::Audit);
        self.revisit(who, &rows);
        for _ in 0..30 {
            self.stir(who, true);
        }
        self.probe_holder(who, 10);
        self.call(who, Call::Rollback(0));
        self.probe_holder(who, 10);
        if gauge == Gauge::Locks {
            self.grow(who, size, false, false);
        }
    }

    /// A transaction lets go of rows behind it as it goes. What it keeps on the way (upgrades under
    /// savepoints, short locks, gaps and their copies) must survive the closing of those holes.
    fn cursor(&mut self, size: usize) {
        self.run.end_all();
        let parent = self.parent(0);
        let upgraded = self.row(parent, self.private + (1 << 22));
        let mut gaps = Vec::new();
        for (turn, mode) in (1..).zip([Mode::IS, Mode::S, Mode::U, Mode::X]) {
            let rows = self.grow(0, self.lock_count(0) + 4 * size, false, false);
            self.call(0, Call::Savepoint);
            self.lock(0, upgraded, mode);
            let gap = self.row(parent, self.private + (1 << 22) + turn);
            self.lock(0, gap, GAP_S);
            self.split(gap);
            gaps.push(gap);
            self.grow(0, self.lock_count(0) + 2, true, false);
            for row in rows {
                self.call(0, Call::Downgrade(row, Mode::N));
            }
        }
        let releases = gaps
            .iter()
            .step_by(2)
            .map(|&gap| Call::Downgrade(gap, Mode::N));
        let rollbacks = (0..4).rev().map(Call::Rollback);
        for call in releases.chain([Call::ReleaseShort]).chain(rollbacks) {
            self.call(0, call);
            self.run.step(Step::Audit);
        }
        self.call(0, Call::End);
    }

    /// A transaction lets go of its oldest locks, so that its later ones move up. Those are tables
    /// that it has escalated, de-escalated and lately used, and it then does each of these again.
    fn move_up(&mut self, size: usize) {
        self.run.end_all();
        let shape = self.shape;
        self.shape.root = self.private + self.random.u32(..1 << 20);
        self.shape.depth = 3;
        self.shape.tables = 1;
        let oldest = self.grow(0, size + 160, false, false);
        let tables = [1, 2].map(|table| self.parent(table));
        let mut rows = Vec::new();
        let mut extend = |this: &mut Self, table| {
            for _ in 0..4 {
                let row = this.row(table, rows.len() as u32);
                let mode = this.plain_mode();
                this.lock(0, row, mode);
                rows.push(row);
            }
        };
        for table in tables {
            extend(self, table);
            self.call(0, Call::Escalate(table));
        }
        self.call(0, Call::Deescalate(tables[1]));
        extend(self, tables[1]);
        extend(self, tables[1]);
        for row in oldest {
            self.call(0, Call::Downgrade(row, Mode::N));
        }
        // This must be refused, for the rows below.
        self.call(0, Call::Downgrade(tables[1], Mode::N));
        extend(self, tables[1]);
        self.call(0, Call::Deescalate(tables[0]));
        self.call(0, Call::Escalate(tables[1]));
        self.call(0, Call::Deescalate(tables[1]));
        self.run.step(Step::Audit);
        for row in rows {
            self.lock(1, row, Mode::X);
        }
        self.run.end_all();
        self.shape = shape;
    }

    /// Transactions that each lock a row in `size` tables.
    fn wide(&mut self, size: usize, rounds: usize) {
        self.shape.depth = self.shape.depth.clamp(3, 4);
        self.shape.tables = size as u32;
        let who = self.vacant(0);
        for round in 1..=rounds {
            self.streak(if rounds < 8 { 6 } else { 0 });
            let mut rows = Vec::new();
            for table in 0..self.shape.tables {
                let parent = self.parent(table);
                let row = self.row(parent, self.private);
                let mode = self.plain_mode();
                self.lock(who, row, mode);
                rows.push(row);
            }
            if round == rounds {
                for _ in 0..10 {
                    self.stir(who, true);
                }
                for &row in rows.iter().rev().take(40) {
                    self.probe(row);
                }
            }
            self.call(who, Call::End);
            if rounds < 8 {
                self.aftermath();
            }
        }
        // One transaction passes through them all, and keeps one at a time.
        let kept = self.any_row();
        self.lock(who, kept, Mode::X);
        self.call(who, Call::Savepoint);
        for table in 0..self.shape.tables + 8 {
            self.call(who, Call::Rollback(0));
            let parent = self.parent(table + self.shape.tables);
            let row = self.row(parent, self.private);
            self.lock(who, row, Mode::X);
        }
        self.revisit(who, &[kept]);
        self.probe_holder(who, 4);
    }

    /// A transaction has a new root to itself, and then a rival comes.
    fn push_down(&mut self, size: usize) {
        self.shape.root = self.private + self.random.u32(..1 << 20);
        self.shape.tables = self.shape.tables.min(2);
        let who = self.vacant(0);
        // Only a handle that has been used enough is covered.
        for _ in 0..4 {
            self.grow(who, 12 + self.shape.depth, false, false);
            self.call(who, Call::End);
        }
        let rows = self.grow(who, size + self.shape.depth, false, false);
        self.revisit(who, &rows);
        self.run.step(Step::Audit);
        self.probe_holder(who, 40);
        let rival = self.vacant(0);
        for &row in rows.iter().rev().take(80) {
            self.lock(rival, row, Mode::X);
        }
    }

    fn splits_at(&mut self, size: usize) {
        let who = self.vacant(0);
        let parent = self.parent(0);
        for (turn, size) in [size / 2, size, 0].into_iter().enumerate() {
            let old = self.row(parent, self.private + (1 << 22) + turn as u32);
            self.call(who, Call::Rollback(0));
            self.call(who, Call::Savepoint);
            self.grow(who, size / 2, false, false);
            self.lock(who, old, GAP_S);
            self.grow(who, size, false, true);
            let new = self.split(old).unwrap();
            self.probe(new);
            let keep = self.any_row();
            if self.run.tree.parent(keep) == Some(parent) {
                self.run.step(Step::Merge(keep, old));
            }
            self.call(who, Call::Downgrade(old, Mode::N));
            self.probe(new);
        }
    }

    fn visits(&mut self, size: usize) {
        let who = self.vacant(0);
        for calls in [0, 1, size, 1] {
            for _ in 0..calls {
                let row = self.any_row();
                let mode = self.plain_mode();
                self.lock(who, row, mode);
            }
            self.run.step(Step::Visit);
        }
        self.probe_holder(who, 10);
    }

    fn batches(&mut self, size: usize) {
        self.run.end_all();
        for (turn, size) in [2, size, size, 2].into_iter().enumerate() {
            let mut locks = Vec::new();
            for number in 0..size as u32 {
                let parent = self.parent(number % self.shape.tables);
                locks.push((self.row(parent, self.private + number), self.plain_mode()));
            }
            // One batch fails at a lock near its end, and must undo the others.
            if turn == 1 {
                self.lock(1, locks[size - 1].0, Mode::X);
            }
            self.random.shuffle(&mut locks);
            self.call(0, Call::All(locks));
            self.call(1, Call::End);
            self.probe_holder(0, 10);
            self.call(0, Call::End);
        }
    }

    /// Many transactions share one resource, and a writer tries it as they come and go. If it is
    /// `chained` no handle leads to it, so all of them are counted in its word.
    fn crowd(&mut self, size: usize, mode: Mode, chained: bool) {
        self.run.end_all();
        self.shape.depth = self.shape.depth.min(4);
        let parent = self.parent(0);
        let shared = self.row(parent, self.private + (1 << 21) + u32::from(chained));
        self.run.tree.nodes[shared].is_chained = chained;
        let mut members = (1..=size).collect::<Vec<_>>();
        let below = match mode {
            Mode::IS => Some(Mode::S),
            Mode::IX => Some(Mode::X),
            _ => None,
        };
        let strong = Mode::X.with_gap(Gap::X);
        self.run.step(Step::Audit);
        for &who in &members {
            self.call(who, Call::Savepoint);
            match below {
                Some(mode) => {
                    let row = self.row(shared, who as u32);
                    self.lock(who, row, mode)
                }
                None => self.lock(who, shared, mode),
            };
            if self.one_in(20) {
                self.lock(0, shared, strong);
            }
        }
        self.run.step(Step::Audit);
        self.random.shuffle(&mut members);
        for (turn, &who) in members.iter().enumerate() {
            self.lock(0, shared, strong);
            if turn == size * 3 / 4 && self.one_in(2) {
                let mut ask = Ask::new(shared, strong);
                ask.wait = true;
                self.call(0, Call::Lock(ask));
            }
            match self.random.u32(..6) {
                0 => drop(self.call(who, Call::Rollback(0))),
                1 => drop(self.call(who, Call::Downgrade(shared, Mode::N))),
                2 => drop(self.call(who, Call::Lock(Ask::new(shared, Mode::X)))),
                _ => {}
            }
            self.call(who, Call::End);
        }
        self.probe(shared);
    }

    /// Many transactions work under one parent, round after round, so that every cache comes to
    /// know it. In the later rounds one outlasts the others, and must keep a rival out alone.
    fn hot_crowd(&mut self, size: usize) {
        self.run.end_all();
        self.shape.depth = self.shape.depth.min(3);
        let parent = self.parent(0);
        let last_pooled = self.near(Gauge::Open).saturating_sub(3);
        let any = self.random.usize(..size);
        for survivor in [last_pooled, any, size - 1, 0] {
            for round in (0..6).rev() {
                for who in 0..size {
                    let row = self.row(parent, self.private + who as u32);
                    self.lock(who, row, Mode::X);
                }
                for who in (0..size).filter(|&who| round > 0 || who != survivor) {
                    self.call(who, Call::End);
                }
            }
            self.probe(parent);
            self.call(survivor, Call::End);
        }
    }

    /// Many transactions wait behind one.
    fn queue(&mut self, size: usize) {
        self.run.end_all();
        let row = self.any_row();
        let blocked = self.pick(&[row, self.run.tree.parent(row).unwrap()]);
        self.lock(size, blocked, Mode::X);
        for who in 0..size {
            let mut ask = Ask::new(row, self.plain_mode());
            ask.wait = true;
            self.call(who, Call::Lock(ask));
        }
        self.run.step(Step::Audit);
        for _ in 0..size / 2 {
            let who = self.random.usize(..size);
            self.stir(who, true);
        }
    }
}
