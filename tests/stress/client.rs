//! One random transaction, which uses every feature and sometimes ends badly.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::time::Duration;

use fastrand::Rng;
use grainlock::{
    AbortCause, DeadlockPolicy, Error, Escalation, Gap, Misuse, Mode, Request, Resource, Result,
    Savepoint, Transaction, TransactionOptions, Wait,
};

use crate::shadow::{Claims, FANOUT, FIRST_ROW, Grant, parent};
use crate::tasks::{self, Habit, Planned};
use crate::world::World;

/// Evaluates `$body` with a place, named in any of the ways.
macro_rules! at {
    ($world:expr, $place:expr, |$resource:ident| $body:expr) => {{
        let named = $world.name($place);
        let lockable = named.lockable();
        let $resource = &*lockable;
        $body
    }};
}

struct Client<'a> {
    world: &'a World,
    random: &'a mut Rng,
    /// Before `txn`, so that the claims go before the locks do.
    claims: Claims<'a>,
    txn: Transaction,
    savepoints: Vec<Savepoint>,
    /// The table that it mostly keeps to, so that covers and escalations can succeed.
    table: usize,
    /// Whether it is alone and keeps to one page, so that rare sequences of calls come up.
    narrow: bool,
    /// What a narrow client has done, for the report of a failure.
    story: String,
}

pub fn transaction(world: &World, random: &mut Rng) {
    let client = Client::new(world, random, false);
    match catch_unwind(AssertUnwindSafe(|| client.live())) {
        Err(panic) if !panic.is::<Planned>() => resume_unwind(panic),
        _ => {}
    }
}

/// Works one page hard, and checks after every call that it still has all that it was granted.
pub fn lone_transaction(world: &World, random: &mut Rng) {
    let mut client = Client::new(world, random, true);
    for _ in 0..24 {
        let outcome = match client.random.usize(..16) {
            0..5 => client.lock(),
            5..9 => client.weaken(),
            9..13 => client.go_back(),
            13 | 14 => client.change_form(),
            _ => client.split(),
        };
        client.tell(format_args!(" => {outcome:?}\n"));
        outcome.unwrap_or_else(|error| client.assert_plausible(&error));
        let stranger = client.one_in(4).then(|| world.locks.begin());
        let lost = client.lost_grant(stranger);
        assert!(
            lost.is_none(),
            "{:?} lost {lost:?}:\n{}",
            world.settings,
            client.story
        );
    }
}

impl<'a> Client<'a> {
    fn new(world: &'a World, random: &'a mut Rng, narrow: bool) -> Client<'a> {
        let options = TransactionOptions::new().priority(random.i32(0..3));
        Client {
            world,
            claims: Claims::new(&world.shadow),
            txn: world.locks.begin_with(options),
            savepoints: Vec::new(),
            table: random.usize(1..=FANOUT),
            narrow,
            story: String::new(),
            random,
        }
    }

    /// A grant that the transaction no longer knows of, or that does not keep a stranger out.
    fn lost_grant(&self, mut stranger: Option<Transaction>) -> Option<Grant> {
        self.claims.grants.iter().copied().find(|grant| {
            let rival = Mode::ALL
                .into_iter()
                .find(|mode| !mode.compatible(grant.mode));
            at!(self.world, grant.place, |it| {
                !self.txn.effective(it).includes(grant.mode)
                    || (stranger.as_mut())
                        .is_some_and(|txn| txn.try_lock(it, rival.unwrap()).is_ok())
            })
        })
    }

    fn live(mut self) {
        if self.one_in(8) {
            *self.world.volunteer.lock().unwrap() = Some((self.txn.canceller(), self.txn.id()));
        }
        for _ in 0..self.random.usize(1..16) {
            if let Err(error) = self.step() {
                self.assert_plausible(&error);
                if matches!(error, Error::Deadlock { .. }) && !self.one_in(3) {
                    break;
                }
            }
            if self.one_in(6) {
                std::thread::yield_now();
            }
        }
        let lost = self.lost_grant(None);
        assert!(lost.is_none(), "lost {lost:?}");
        if self.one_in(16) {
            tasks::panic_quietly();
        } else if self.one_in(32) {
            drop(self.claims);
            std::thread::spawn(|| drop(self.txn)).join().unwrap();
        }
    }

    fn step(&mut self) -> Result<()> {
        match self.random.usize(..32) {
            0..14 => self.lock(),
            14..16 => self.lock_batch(),
            16..19 => self.weaken(),
            19..23 => self.go_back(),
            23..26 => self.change_form(),
            26..29 => self.lock_outside_the_shadow(),
            _ => self.meddle(),
        }
    }

    fn tell(&mut self, call: std::fmt::Arguments<'_>) {
        if self.narrow {
            self.story += &call.to_string();
        }
    }

    fn one_in(&mut self, chances: usize) -> bool {
        self.random.usize(..chances) == 0
    }

    /// A place at this depth, where rows are at 3.
    fn place_at(&mut self, depth: usize) -> usize {
        if depth == 0 || self.narrow {
            return [0, 1, 1 + FANOUT, FIRST_ROW + self.random.usize(..FANOUT)][depth];
        }
        if self.one_in(6) {
            self.table = self.random.usize(1..=FANOUT);
        }
        (1..depth).fold(self.table, |place, _| {
            place * FANOUT + self.random.usize(1..=FANOUT)
        })
    }

    fn place(&mut self) -> usize {
        let depth = match self.random.usize(..if self.narrow { 16 } else { 40 }) {
            0 => 0,
            1..4 => 1,
            4..10 => 2,
            _ => 3,
        };
        self.place_at(depth)
    }

    fn mode(&mut self) -> Mode {
        match self.random.usize(..4) {
            0 => Mode::ALL[self.random.usize(1..Mode::ALL.len())],
            1 => Mode::X,
            _ => Mode::S,
        }
    }

    fn wait(&mut self) -> Wait {
        match self.random.usize(..8) {
            0 => Wait::Never,
            1 => Wait::For(Duration::from_micros(self.random.u64(..300))),
            _ => Wait::Default,
        }
    }

    fn habit(&mut self) -> Habit {
        match self.random.usize(..4) {
            0 => Habit::Panic,
            1 => Habit::CallBack(self.world.locks.clone()),
            _ => Habit::Nothing,
        }
    }

    fn claim(&mut self, place: usize, mode: Mode, short: bool) {
        self.claims.claim(Grant {
            place,
            mode,
            short,
            savepoints: self.savepoints.len(),
        });
    }

    fn lock(&mut self) -> Result<()> {
        let place = self.place();
        let mode = self.mode();
        let short = self.one_in(if self.narrow { 2 } else { 5 });
        self.tell(format_args!("lock {place} {mode}, short: {short}"));
        let request = Request::new(mode).wait(self.wait());
        let request = if short { request.short() } else { request };
        let outcome = if self.one_in(2) {
            Some(at!(self.world, place, |it| self.txn.lock_with(it, request)))
        } else {
            let habit = self.habit();
            let impatient = self.one_in(4);
            at!(self.world, place, |it| {
                tasks::run(self.txn.lock_async(it, request), habit, impatient)
            })
        };
        if outcome.transpose()?.is_some() {
            self.claim(place, mode, short);
        }
        Ok(())
    }

    fn lock_batch(&mut self) -> Result<()> {
        let world = self.world;
        let rows = [(); 3].map(|()| (self.place_at(3), self.mode()));
        let names = rows.map(|(row, _)| world.name(row));
        let lockables = names.each_ref().map(|name| name.lockable());
        let batch = [0, 1, 2].map(|at| (&*lockables[at], rows[at].1));
        let wait = self.wait();
        let habit = self.habit();
        let impatient = self.one_in(3);
        let taken = match self.random.usize(..3) {
            0 => self.txn.lock_available(batch, 2)?,
            1 => self.txn.lock_all(batch, wait).map(|()| vec![0, 1, 2])?,
            _ => tasks::run(self.txn.lock_all_async(batch, wait), habit, impatient)
                .transpose()?
                .map_or(vec![], |()| vec![0, 1, 2]),
        };
        for index in taken {
            self.claim(rows[index].0, rows[index].1, false);
        }
        Ok(())
    }

    /// Unlocks or downgrades something that it holds, or an ancestor of that.
    fn weaken(&mut self) -> Result<()> {
        let Some(&Grant { mut place, .. }) = self.random.choice(&self.claims.grants) else {
            return Ok(());
        };
        while self.one_in(3) {
            place = parent(place).unwrap_or(0);
        }
        let modes = [Mode::N, Mode::N, Mode::IS, Mode::IX, Mode::S];
        let target = modes.get(self.random.usize(..modes.len() + 2)).copied();
        self.tell(format_args!(
            "downgrade {place} to {target:?}, or unlock its short part"
        ));
        let withdrawn = self.claims.withdraw(|grant| {
            grant.place == place && target.map_or(grant.short, |mode| !mode.includes(grant.mode))
        });
        at!(self.world, place, |it| match target {
            Some(mode) => self.txn.downgrade(it, mode),
            None => self.txn.unlock_short(it),
        })
        .inspect_err(|_| {
            for grant in withdrawn {
                self.claims.claim(grant);
            }
        })
    }

    fn go_back(&mut self) -> Result<()> {
        let chosen = self.random.usize(..self.savepoints.len().max(1));
        match self.random.usize(..6) {
            0 => {
                self.tell(format_args!("release short locks"));
                self.claims.withdraw(|grant| grant.short);
                self.txn.release_short();
            }
            1..4 if !self.savepoints.is_empty() => {
                self.tell(format_args!("roll back to {chosen}"));
                self.claims.withdraw(|grant| grant.savepoints > chosen);
                self.savepoints.truncate(chosen + 1);
                self.txn.rollback(&self.savepoints[chosen])?;
            }
            4 if !self.savepoints.is_empty() => {
                self.tell(format_args!("release savepoint {chosen}"));
                for grant in &mut self.claims.grants {
                    grant.savepoints = grant.savepoints.min(chosen);
                }
                let released = self.savepoints.split_off(chosen).swap_remove(0);
                self.txn.release_savepoint(released)?;
            }
            _ => {
                self.tell(format_args!("savepoint"));
                self.savepoints.push(self.txn.savepoint());
            }
        }
        Ok(())
    }

    fn inner(&mut self) -> Resource {
        let depth = [0, 1, 1, 1, 2, 2, 2, 2][self.random.usize(..8)];
        self.world.inner[self.place_at(depth)].clone()
    }

    fn change_form(&mut self) -> Result<()> {
        let file = self.inner();
        let wait = self.wait();
        if self.one_in(2) {
            self.tell(format_args!("escalate {file}"));
            self.txn.escalate_with(&file, wait)
        } else {
            self.tell(format_args!("de-escalate {file}"));
            self.txn.deescalate(&file)
        }
    }

    /// Takes gaps that merges remove, or enough rows to grow a log under a parent never seen before.
    fn lock_outside_the_shadow(&mut self) -> Result<()> {
        let file = self.inner();
        let mode = self.mode();
        if self.one_in(4) {
            let file = file.child(self.random.u64(..));
            let most = self.random.usize(2..80);
            (0..most).try_for_each(|row| self.txn.lock(file.key(row), mode))
        } else {
            let gap = Mode::N.with_gap(if self.one_in(4) { Gap::X } else { Gap::S });
            self.txn.lock(file.key(self.random.u8(..3)), gap)
        }
    }

    /// Splits the gap of a row, which can only add to what the shadow knows of.
    fn split(&mut self) -> Result<()> {
        let old = self.place_at(3);
        let page = parent(old).unwrap();
        let new = page * FANOUT + 1 + old % FANOUT;
        self.tell(format_args!("split {old} {new}"));
        let [old, new] = [old, new].map(|place| self.world.name(place));
        self.world.locks.split(&*old.lockable(), &*new.lockable())
    }

    /// Does something that touches other transactions.
    fn meddle(&mut self) -> Result<()> {
        let world = self.world;
        let locks = &self.world.locks;
        let file = self.inner();
        let first = self.random.u8(..3);
        let volunteer = || world.volunteer.lock().unwrap().clone();
        match self.random.usize(..12) {
            0 | 1 => locks.merge(file.key(first), file.key((first + 1) % 3))?,
            2 => locks.split(file.key(first), file.key((first + 1) % 3))?,
            3 | 4 => self.split()?,
            5 | 6 => drop(volunteer().map(|(canceller, _)| canceller.cancel())),
            7 => drop(volunteer().map(|(_, id)| locks.abort_waiter(id))),
            8 => drop(locks.snapshot()),
            9 => drop(locks.wait_graph()),
            10 => drop(locks.files()),
            _ => locks.trim(),
        }
        Ok(())
    }

    /// Checks that the manager's settings could lead to this error.
    fn assert_plausible(&self, error: &Error) {
        let settings = &self.world.settings;
        let plausible = match error {
            Error::Deadlock { cause, cycle, .. } => match cause {
                AbortCause::Cycle => {
                    let next = cycle.iter().cycle().skip(1);
                    cycle.len() > 1
                        && cycle[0].waiter == self.txn.id()
                        && cycle.iter().zip(next).all(|(a, b)| a.blocker == b.waiter)
                }
                AbortCause::Died => settings.deadlock == DeadlockPolicy::WaitDie,
                AbortCause::Wounded => settings.deadlock == DeadlockPolicy::WoundWait,
                AbortCause::Relief => settings.escalation == Escalation::Adaptive,
                _ => true,
            },
            Error::Exhausted { .. } => settings.budget.is_some(),
            Error::NotesDropped { .. } => settings.note_limit < 1000,
            Error::Misuse { cause, .. } => matches!(
                cause,
                Misuse::NotHeld | Misuse::NotADowngrade | Misuse::WouldStrand
            ),
            _ => true,
        };
        assert!(plausible, "{error:?}");
    }
}
