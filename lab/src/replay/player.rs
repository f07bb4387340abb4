//! Runs a schedule on a real manager, on one thread, through the async interface.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::pin::Pin;
use std::sync::{Arc, Mutex as WakeMutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Wake, Waker};

use grainlock::{
    Error, LockManager, Misuse, Request, Resource, Savepoint, Transaction, TransactionOptions, Wait,
};
use tokio::sync::{Mutex, OwnedMutexGuard};

use super::schedule::{Action, Fault, Outcome, Schedule, Step, Verb};

/// A value, or the cause for which a step cannot be done.
type Done<T> = Result<T, String>;

type Pending = Pin<Box<dyn Future<Output = grainlock::Result<()>>>>;

/// The ages of the transactions that have been woken and not polled since.
#[derive(Default)]
struct Woken(WakeMutex<BTreeSet<u64>>);

impl Woken {
    fn ages(&self) -> MutexGuard<'_, BTreeSet<u64>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

struct Alarm {
    age: u64,
    woken: Arc<Woken>,
}

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        self.woken.ages().insert(self.age);
    }
}

/// A transaction that has begun.
struct Actor {
    name: String,
    /// The request in progress, which keeps `transaction` borrowed.
    pending: Option<Pending>,
    transaction: Arc<Mutex<Transaction>>,
    savepoints: Vec<(String, Savepoint)>,
    waker: Waker,
}

impl Actor {
    /// Polls the request in progress, and gives its result if it has finished.
    fn poll(&mut self) -> Option<grainlock::Result<()>> {
        let mut context = Context::from_waker(&self.waker);
        let Poll::Ready(result) = self.pending.as_mut()?.as_mut().poll(&mut context) else {
            return None;
        };
        self.pending = None;
        Some(result)
    }

    fn start(
        &mut self,
        request: impl Future<Output = grainlock::Result<()>> + 'static,
    ) -> Done<&'static str> {
        self.pending = Some(Box::pin(request));
        self.poll()
            .map_or(Ok("waits"), |result| word(result, "granted"))
    }

    fn borrow(&self) -> Done<OwnedMutexGuard<Transaction>> {
        Arc::clone(&self.transaction)
            .try_lock_owned()
            .map_err(|_| format!("{} is waiting, so it can only `cancel` or `end`", self.name))
    }

    /// A name that is used again hides the earlier savepoint, as in SQL.
    fn rollback(&mut self, name: &str) -> Done<&'static str> {
        let mut transaction = self.borrow()?;
        let at = (self.savepoints.iter())
            .rposition(|(known, _)| known == name)
            .ok_or_else(|| format!("{} has no savepoint `{name}`", self.name))?;
        self.savepoints.truncate(at + 1);
        word(transaction.rollback(&self.savepoints[at].1), "ok")
    }
}

struct Player {
    locks: LockManager,
    actors: BTreeMap<u64, Actor>,
    ages: HashMap<String, u64>,
    begun: u64,
    woken: Arc<Woken>,
}

impl Schedule {
    /// Runs the steps on a new manager, one for each item taken, and gives their real outcomes.
    /// A step that cannot be done changes nothing.
    pub fn play(&self) -> impl Iterator<Item = Result<(&Step, Outcome), Fault>> {
        let mut player = Player {
            locks: (self.settings.clone().build()).expect("parsing has checked the settings"),
            actors: BTreeMap::new(),
            ages: HashMap::new(),
            begun: 0,
            woken: Arc::default(),
        };
        self.steps
            .iter()
            .map(move |step| match player.step(&step.action) {
                Ok(outcome) => Ok((step, outcome)),
                Err(cause) => Err(Fault::new(step.line, cause)),
            })
    }
}

impl Player {
    fn step(&mut self, action: &Action) -> Done<Outcome> {
        let locks = &self.locks;
        let at = |keys| resource(locks, keys);
        let mut own = match action {
            Action::Split(old, new) => word(locks.split(at(old), at(new)), "ok")?.into(),
            Action::Merge(keep, gone) => word(locks.merge(at(keep), at(gone)), "ok")?.into(),
            Action::Published(above) => locks.published(at(above)).to_string(),
            Action::By(name, verb) => self.act(name, verb)?.into(),
        };
        let mut others = Vec::new();
        while let Some(age) = self.oldest_woken() {
            let Some(actor) = self.actors.get_mut(&age) else {
                continue;
            };
            if let Some(result) = actor.poll() {
                let outcome = word(result, "granted")?.into();
                match action {
                    Action::By(name, _) if *name == actor.name => own = outcome,
                    _ => others.push((actor.name.clone(), outcome)),
                }
            }
        }
        Ok(Outcome::new(own, others))
    }

    fn oldest_woken(&self) -> Option<u64> {
        self.woken.ages().pop_first()
    }

    fn act(&mut self, name: &str, verb: &Verb) -> Done<&'static str> {
        let age = *self.ages.entry(name.into()).or_insert_with(|| {
            self.begun += 1;
            self.begun
        });
        let at = |keys| resource(&self.locks, keys);
        let actor = self.actors.entry(age).or_insert_with(|| Actor {
            name: name.into(),
            pending: None,
            transaction: Arc::new(Mutex::new(
                (self.locks).begin_with(TransactionOptions::new().id(age).age(age)),
            )),
            savepoints: Vec::new(),
            waker: Waker::from(Arc::new(Alarm {
                age,
                woken: Arc::clone(&self.woken),
            })),
        });
        match verb {
            Verb::Lock(mode, keys) => lock(actor, at(keys), Request::new(*mode)),
            Verb::Try(mode, keys) => lock(actor, at(keys), Request::new(*mode).wait(Wait::Never)),
            Verb::Escalate(keys) => {
                let mut transaction = actor.borrow()?;
                let target = at(keys);
                actor.start(async move { transaction.escalate_async(target, Wait::Default).await })
            }
            Verb::Deescalate(keys) => match actor.borrow()?.deescalate(at(keys)) {
                Err(Error::Misuse {
                    cause: Misuse::NotHeld,
                    ..
                }) => Ok("ok"),
                result => word(result, "ok"),
            },
            Verb::Downgrade(mode, keys) => match actor.borrow()?.downgrade(at(keys), *mode) {
                Err(Error::Misuse { .. }) => Ok("refused"),
                result => word(result, "ok"),
            },
            Verb::Savepoint(savepoint) => {
                let mark = actor.borrow()?.savepoint();
                actor.savepoints.push((savepoint.clone(), mark));
                Ok("ok")
            }
            Verb::Rollback(savepoint) => actor.rollback(savepoint),
            Verb::Cancel => {
                actor.pending = None;
                Ok("ok")
            }
            Verb::End => {
                self.actors.remove(&age);
                self.ages.remove(name);
                Ok("ok")
            }
        }
    }
}

/// Names the last key as engines name rows, so that replay takes the paths that they take.
fn lock(actor: &mut Actor, target: Resource, request: Request) -> Done<&'static str> {
    let mut transaction = actor.borrow()?;
    actor.start(async move {
        match (target.parent(), target.path().segments().last()) {
            (Some(parent), Some(key)) => transaction.lock_async(parent.key(key), request).await,
            _ => transaction.lock_async(target, request).await,
        }
    })
}

fn resource(locks: &LockManager, keys: &[String]) -> Resource {
    keys[1..]
        .iter()
        .fold(locks.resource(&keys[0]), |parent, key| parent.child(key))
}

/// The word for a call's result.
fn word(result: grainlock::Result<()>, success: &'static str) -> Done<&'static str> {
    match result {
        Ok(()) => Ok(success),
        Err(Error::Busy) => Ok("busy"),
        Err(Error::Deadlock { .. }) => Ok("deadlock"),
        Err(Error::GapChanged { .. }) => Ok("changed"),
        Err(Error::Exhausted { .. } | Error::NotesDropped { .. }) => Ok("exhausted"),
        Err(error) => Err(error.to_string()),
    }
}
