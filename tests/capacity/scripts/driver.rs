//! Makes a script's calls on the real manager.

use std::collections::BTreeSet;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use fastrand::Rng;
use grainlock::{
    Canceller, Error, LockManager, Mode, Request, Resource, Savepoint, Transaction,
    TransactionOptions, Wait,
};

use super::naming::{Named, Way};
use super::script::{Ask, Call, Reply, Step, Who};
use super::tree::{Place, Tree};

/// The age and number of each transaction that was woken and not yet polled.
type Woken = Arc<Mutex<BTreeSet<(u64, Who)>>>;
/// A request that owns its transaction until it is done.
type Pending = Pin<Box<dyn Future<Output = (Transaction, grainlock::Result<()>)>>>;

struct Bell(Woken, u64, Who);

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.0.lock().unwrap().insert((self.1, self.2));
    }
}

#[derive(Default)]
struct Actor {
    idle: Option<Transaction>,
    pending: Option<(Pending, Canceller)>,
    savepoints: Vec<Savepoint>,
    age: u64,
}

pub struct Driver {
    pub locks: LockManager,
    pub open: usize,
    /// The number of this thread, if others use the manager too.
    thread: Option<u64>,
    actors: Vec<Actor>,
    /// Two long-lived handles for each place, and how many steps have named it.
    handles: Vec<[Option<Resource>; 2]>,
    uses: Vec<u64>,
    woken: Woken,
    begun: u64,
}

fn reply(result: grainlock::Result<()>) -> Reply {
    match result {
        Ok(()) => Reply::Ok,
        Err(Error::Busy | Error::Timeout { .. }) => Reply::Busy,
        Err(Error::Misuse { .. }) => Reply::Refused,
        Err(Error::Cancelled { .. }) => Reply::Cancelled,
        Err(Error::GapChanged { .. }) => Reply::Changed,
        Err(Error::Deadlock { .. }) => Reply::Deadlock,
        Err(Error::Exhausted { .. }) => Reply::Exhausted,
        Err(Error::NotesDropped { .. }) => Reply::NotesDropped,
        Err(error) => panic!("unexpected error: {error}"),
    }
}

/// Evaluates `$call` with `$name` for a place, named in the next of its ways.
macro_rules! named {
    ($driver:expr, $tree:expr, $place:expr, $name:ident => $call:expr) => {{
        let named = $driver.name($tree, $place, false);
        let lockable = named.lockable();
        let $name = &*lockable;
        $call
    }};
}

impl Driver {
    pub fn new(locks: LockManager, thread: Option<u64>) -> Driver {
        Driver {
            locks,
            open: 0,
            thread,
            actors: Vec::new(),
            handles: Vec::new(),
            uses: Vec::new(),
            woken: Woken::default(),
            begun: 0,
        }
    }

    pub fn handle(&mut self, tree: &Tree, place: Place, twin: bool) -> Resource {
        self.handles.resize(tree.nodes.len(), [None, None]);
        if let Some(handle) = &self.handles[place][usize::from(twin)] {
            return handle.clone();
        }
        let key = &tree.nodes[place].key;
        let handle = match tree.parent(place) {
            Some(parent) => self.handle(tree, parent, twin).child(key),
            None => self.locks.resource(key),
        };
        self.handles[place][usize::from(twin)]
            .insert(handle)
            .clone()
    }

    /// The way depends only on the place and its uses, so most of it survives shrinking.
    fn name(&mut self, tree: &Tree, place: Place, by_handle: bool) -> Named {
        self.uses.resize(tree.nodes.len(), 0);
        self.uses[place] += 1;
        self.name_again(tree, place, by_handle)
    }

    fn name_again(&mut self, tree: &Tree, place: Place, by_handle: bool) -> Named {
        let node = &tree.nodes[place];
        let uses = self.uses.get(place).copied().unwrap_or(0);
        let mut way = Way::any(&mut Rng::with_seed(node.hash ^ uses << 32), node.depth);
        if by_handle {
            way.kept += way.chained;
            way.chained = 0;
        } else if node.parent.is_some_and(|it| tree.nodes[it].is_chained) {
            way.chained = way.chained.max(2);
            way.kept = way.kept.min(node.depth - way.chained);
        }
        let mut path = [place].into_iter().chain(tree.ancestors(place));
        let rest = path.by_ref().take(node.depth - way.kept);
        let mut rest = rest
            .map(|it| tree.nodes[it].key.clone())
            .collect::<Vec<_>>();
        rest.reverse();
        let kept = path.next().map(|kept| self.handle(tree, kept, way.twin));
        way.name(&self.locks, kept, rest)
    }

    /// The transaction, if it has begun and does not wait.
    pub fn idle(&self, who: Who) -> Option<&Transaction> {
        self.actors.get(who)?.idle.as_ref()
    }

    pub fn is_open(&self, who: Who) -> bool {
        self.actors.get(who).is_some_and(|actor| actor.age > 0)
    }

    /// What an idle transaction says that it holds on a place.
    pub fn held(&mut self, tree: &Tree, who: Who, place: Place) -> Option<Mode> {
        let named = self.name_again(tree, place, false);
        Some(self.idle(who)?.held(&*named.lockable()))
    }

    /// The same, with what its locks above imply.
    pub fn effective(&mut self, tree: &Tree, who: Who, place: Place) -> Option<Mode> {
        let named = self.name_again(tree, place, false);
        Some(self.idle(who)?.effective(&*named.lockable()))
    }

    pub fn step(&mut self, tree: &Tree, step: &Step) -> Reply {
        match *step {
            Step::By(who, ref call) => return self.call(tree, who, call),
            Step::Split(old, new) => {
                let new = self.name(tree, new, false);
                return named!(self, tree, old, old => reply(self.locks.split(old, &*new.lockable())));
            }
            Step::Merge(keep, gone) => {
                let keep = self.name(tree, keep, false);
                return named!(self, tree, gone, gone => reply(self.locks.merge(&*keep.lockable(), gone)));
            }
            Step::Trim => self.locks.trim(),
            Step::Visit => drop(self.locks.files()),
            Step::DropHandles => self.handles.clear(),
            Step::Audit => {}
        }
        Reply::Ok
    }

    fn begin(&mut self, who: Who) {
        if self.actors.len() <= who {
            self.actors.resize_with(who + 1, Actor::default);
        }
        self.begun += 1;
        self.open += 1;
        let id = self.thread.unwrap_or(0) << 32 | who as u64;
        let options = TransactionOptions::new().id(id).age(self.begun);
        self.actors[who].idle = Some(self.locks.begin_with(options));
        self.actors[who].age = self.begun;
    }

    fn call(&mut self, tree: &Tree, who: Who, call: &Call) -> Reply {
        if !self.is_open(who) {
            self.begin(who);
        }
        match *call {
            Call::End => {
                self.actors[who] = Actor::default();
                self.open -= 1;
                Reply::Ok
            }
            Call::Cancel => match self.actors[who].pending.as_ref().unwrap().1.cancel() {
                true => Reply::Ok,
                false => Reply::Refused,
            },
            // Among threads, every other request that may wait blocks instead.
            Call::Lock(ask) if ask.wait && (self.thread.is_none() || ask.place % 2 == 0) => {
                self.start(tree, who, ask)
            }
            _ => {
                let mut txn = self.actors[who].idle.take().unwrap();
                let reply = self.call_idle(tree, who, &mut txn, call);
                self.actors[who].idle = Some(txn);
                reply
            }
        }
    }

    fn call_idle(&mut self, tree: &Tree, who: Who, txn: &mut Transaction, call: &Call) -> Reply {
        let batch = match call {
            Call::All(locks) | Call::Available(locks) => &locks[..],
            _ => &[],
        };
        let names = batch.iter().map(|lock| self.name(tree, lock.0, false));
        let names = names.collect::<Vec<_>>();
        let lockables = names.iter().map(Named::lockable).collect::<Vec<_>>();
        let batch = (lockables.iter().zip(batch)).map(|(name, lock)| (&**name, lock.1));
        reply(match *call {
            Call::Lock(ask) => {
                let request = request(ask).wait(match ask.wait {
                    true => Wait::For(Duration::from_micros(200)),
                    false => Wait::Never,
                });
                match ask.handle {
                    true => txn.lock_with(self.name(tree, ask.place, true).base, request),
                    false if ask.short || ask.wait => {
                        named!(self, tree, ask.place, name => txn.lock_with(name, request))
                    }
                    false => named!(self, tree, ask.place, name => txn.try_lock(name, ask.mode)),
                }
            }
            Call::All(_) => txn.lock_all(batch, Wait::Never),
            Call::Available(_) => match txn.lock_available(batch, usize::MAX) {
                Ok(taken) => return Reply::Taken(taken),
                Err(error) => Err(error),
            },
            Call::Escalate(place) => {
                named!(self, tree, place, name => txn.escalate_with(name, Wait::Never))
            }
            Call::Deescalate(place) => named!(self, tree, place, name => txn.deescalate(name)),
            Call::Downgrade(place, Mode::N) => named!(self, tree, place, name => txn.unlock(name)),
            Call::Downgrade(place, to) => {
                named!(self, tree, place, name => txn.downgrade(name, to))
            }
            Call::UnlockShort(place) => named!(self, tree, place, name => txn.unlock_short(name)),
            Call::ReleaseShort => {
                txn.release_short();
                Ok(())
            }
            Call::Savepoint => {
                self.actors[who].savepoints.push(txn.savepoint());
                Ok(())
            }
            Call::Rollback(index) => {
                self.actors[who].savepoints.truncate(index + 1);
                txn.rollback(&self.actors[who].savepoints[index])
            }
            Call::Forget(index) => {
                self.actors[who].savepoints.truncate(index + 1);
                txn.release_savepoint(self.actors[who].savepoints.pop().unwrap())
            }
            Call::Cancel | Call::End => unreachable!("these are for waiters too"),
        })
    }

    fn start(&mut self, tree: &Tree, who: Who, ask: Ask) -> Reply {
        let mut txn = self.actors[who].idle.take().unwrap();
        let canceller = txn.canceller();
        let named = self.name(tree, ask.place, ask.handle);
        let future = async move {
            let result = txn.lock_async(&*named.lockable(), request(ask)).await;
            (txn, result)
        };
        self.actors[who].pending = Some((Box::pin(future), canceller));
        self.poll(who)
    }

    fn poll(&mut self, who: Who) -> Reply {
        let actor = &mut self.actors[who];
        let waker = Waker::from(Arc::new(Bell(Arc::clone(&self.woken), actor.age, who)));
        let future = actor.pending.as_mut().unwrap().0.as_mut();
        let Poll::Ready((txn, result)) = future.poll(&mut Context::from_waker(&waker)) else {
            return Reply::Waits;
        };
        actor.pending = None;
        actor.idle = Some(txn);
        reply(result)
    }

    /// Polls the oldest transaction that was woken.
    pub fn poll_woken(&mut self) -> Option<(Who, Reply)> {
        loop {
            let (age, who) = self.woken.lock().unwrap().pop_first()?;
            if self.actors[who].age == age && self.actors[who].pending.is_some() {
                return Some((who, self.poll(who)));
            }
        }
    }
}

fn request(ask: Ask) -> Request {
    let request = Request::new(ask.mode);
    if ask.short { request.short() } else { request }
}
