//! Makes a script's calls on the real manager, on one thread, through the async interface.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::hash::{BuildHasherDefault, Hasher};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Context, Poll, Wake, Waker};

use fastrand::Rng;
use grainlock::{
    Canceller, Error, Granularity, LockManager, Lockable, Mode, Path, Reclamation, Request,
    Resource, Savepoint, Segment, Transaction, TransactionOptions, Wait, WaitReason,
};
use tokio::sync::{Mutex, OwnedMutexGuard};

use super::cycles::PRIORITIES;
use super::script::{Call, Place, Reply, Rules, Step, TRANSACTIONS};
use naming::{Named, Way};

#[path = "../capacity/scripts/naming.rs"]
mod naming;

/// The settings that must not change any outcome.
#[derive(Clone, Copy, Debug, Default)]
pub struct Setup {
    pub granularity: Granularity,
    /// Gives the subtree 0/0 the other granularity.
    pub mixed: bool,
    pub constant_hash: bool,
    pub reclamation: Reclamation,
    /// Keys are strings of this length, or numbers for 0.
    pub key_length: u8,
    /// Mixes 128-bit numbers and tuples with those.
    pub odd_keys: bool,
    /// Unless it is 0, the seed from which each call chooses a way to name its resources.
    pub naming: u8,
    /// Otherwise all handles are fresh, and this names rows by handles and not by `key`.
    pub handles: bool,
    /// Runs transactions first, so that the script meets hot ancestors and kept covers.
    pub warm: bool,
    /// Asks each transaction what it holds after each step, which may take it off its fast path.
    pub nosy: bool,
}

#[derive(Default)]
struct Constant;

impl Hasher for Constant {
    fn write(&mut self, _: &[u8]) {}

    fn finish(&self) -> u64 {
        7
    }
}

#[derive(Default)]
struct Flag(AtomicBool);

impl Wake for Flag {
    fn wake(self: Arc<Self>) {
        self.0.store(true, SeqCst);
    }
}

struct Actor {
    pending: Option<Pin<Box<dyn Future<Output = grainlock::Result<()>>>>>,
    /// The request in progress keeps it borrowed.
    transaction: Arc<Mutex<Transaction>>,
    canceller: Canceller,
    savepoints: Vec<Savepoint>,
    woken: Arc<Flag>,
    age: u64,
}

impl Actor {
    /// Every poll brings a new waker, and only the latest counts.
    fn poll(&mut self) -> Reply {
        self.woken = Arc::default();
        let waker = Waker::from(Arc::clone(&self.woken));
        let future = self.pending.as_mut().unwrap();
        let Poll::Ready(result) = future.as_mut().poll(&mut Context::from_waker(&waker)) else {
            // A future may wake itself, and an executor then polls it again.
            let again = self.woken.0.load(SeqCst);
            return if again { self.poll() } else { Reply::Waits };
        };
        self.pending = None;
        reply(result)
    }

    fn start(&mut self, request: impl Future<Output = grainlock::Result<()>> + 'static) -> Reply {
        self.pending = Some(Box::pin(request));
        self.poll()
    }
}

fn reply(result: grainlock::Result<()>) -> Reply {
    match result {
        Ok(()) => Reply::Ok,
        Err(Error::Busy) => Reply::Busy,
        Err(Error::Misuse { .. }) => Reply::Refused,
        Err(Error::Cancelled { .. }) => Reply::Cancelled,
        Err(Error::GapChanged { .. }) => Reply::Changed,
        Err(Error::Exhausted { .. }) => Reply::Exhausted,
        Err(Error::NotesDropped { .. }) => Reply::NotesDropped,
        Err(Error::Deadlock { cause, cycle, .. }) => {
            for (edge, next) in cycle.iter().zip(cycle.iter().cycle().skip(1)) {
                assert_eq!(edge.blocker, next.waiter, "not a cycle: {cycle:?}");
            }
            Reply::Deadlock(cause, cycle.iter().map(|e| e.waiter as usize).collect())
        }
        Err(error) => panic!("unexpected error: {error}"),
    }
}

fn number_of(segment: &Segment) -> u8 {
    match segment {
        Segment::Int(number) => *number as u8,
        Segment::LargeInt(number) => *number as u8,
        Segment::Bytes(text) => text[text.len() - 1],
        Segment::Tuple(parts) => number_of(&parts[0]),
        other => panic!("unexpected key {other}"),
    }
}

fn place_of(path: &Path) -> Place {
    path.segments().iter().map(number_of).collect()
}

fn lockables(names: &[(Named, Mode)]) -> Vec<(Box<dyn Lockable + Sync + '_>, Mode)> {
    (names.iter().map(|(name, mode)| (name.lockable(), *mode))).collect()
}

/// What introspection shows.
#[derive(Debug, Default)]
pub struct View {
    pub locks: [BTreeMap<Place, Mode>; TRANSACTIONS],
    pub published: Vec<(usize, Place)>,
    /// By resource, and then in queue order.
    pub waiters: Vec<(usize, Place, Mode, WaitReason)>,
}

pub struct Driver {
    actors: [Option<Actor>; TRANSACTIONS],
    pub locks: LockManager,
    pub setup: Setup,
    begun: u64,
    /// Keeps the warmed resources alive.
    hot: Vec<Resource>,
    /// Up to two long-lived handles for each place.
    kept: RefCell<BTreeMap<(Place, bool), Resource>>,
    random: RefCell<Rng>,
}

impl Driver {
    pub fn new(rules: &Rules, setup: Setup) -> Driver {
        let mut builder = LockManager::builder()
            .victim(rules.victim)
            .deadlock(rules.deadlock)
            .escalation(rules.escalation)
            .granularity(setup.granularity)
            .reclamation(setup.reclamation);
        if let Some(budget) = rules.budget {
            builder = builder.budget(budget);
        }
        if let Some(limit) = rules.note_limit {
            builder = builder.note_limit(limit);
        }
        if setup.constant_hash {
            builder = builder.hasher(BuildHasherDefault::<Constant>::default());
        }
        let mut driver = Driver {
            actors: Default::default(),
            locks: builder.build().unwrap(),
            setup,
            begun: 0,
            hot: Vec::new(),
            kept: RefCell::default(),
            random: RefCell::new(Rng::with_seed(setup.naming.into())),
        };
        if setup.mixed {
            let other = match setup.granularity {
                Granularity::Fine => Granularity::Dynamic,
                _ => Granularity::Fine,
            };
            let subtree = driver.resource(&[0, 0]);
            driver.locks.set_granularity(&subtree, other).unwrap();
        }
        if setup.warm {
            driver.warm();
        }
        driver
    }

    fn warm(&mut self) {
        self.hot = vec![self.resource(&[0, 0]), self.resource(&[0, 1])];
        for _ in 0..24 {
            let mut group = [(); 3].map(|()| self.locks.begin());
            for (row, transaction) in group.iter_mut().enumerate() {
                for table in &self.hot {
                    // A tiny budget may refuse.
                    let _ = transaction.try_lock(table.key(row as u64), Mode::X);
                }
            }
        }
    }

    /// Keys are in the order of their numbers, which is the order in which a batch takes them.
    fn key(&self, key: u8) -> Segment {
        let plain = match self.setup.key_length {
            0 => Segment::Int(key.into()),
            length => Segment::Bytes(
                [vec![b'k'; usize::from(length) - 1], vec![key]]
                    .concat()
                    .into(),
            ),
        };
        match key {
            _ if !self.setup.odd_keys => plain,
            0 => Segment::Int(-1 << 100),
            1 if self.setup.key_length > 0 => Segment::LargeInt(1 << 127 | 1),
            1 => plain,
            _ => Segment::Tuple([plain, Segment::Tuple([].into())].into()),
        }
    }

    fn kept(&self, place: &[u8], twin: bool) -> Option<Resource> {
        let (&key, above) = place.split_last()?;
        let parent = self.kept(above, twin);
        let mut kept = self.kept.borrow_mut();
        let handle = kept
            .entry((place.to_vec(), twin))
            .or_insert_with(|| match parent {
                Some(parent) => parent.child(self.key(key)),
                None => self.locks.resource(self.key(key)),
            });
        Some(handle.clone())
    }

    fn name(&self, place: &[u8]) -> Named {
        let way = match self.setup.naming {
            0 => Way {
                kept: 0,
                twin: false,
                chained: usize::from(place.len() > 1 && !self.setup.handles),
            },
            _ => Way::any(&mut self.random.borrow_mut(), place.len()),
        };
        let (kept, rest) = place.split_at(way.kept);
        let rest = rest.iter().map(|&key| self.key(key)).collect();
        way.name(&self.locks, self.kept(kept, way.twin), rest)
    }

    pub fn resource(&self, place: &[u8]) -> Resource {
        let root = self.locks.resource(self.key(place[0]));
        (place[1..].iter()).fold(root, |parent, &key| parent.child(self.key(key)))
    }

    /// Begins the transaction if need be.
    pub fn age(&mut self, who: usize) -> u64 {
        if self.actors[who].is_none() {
            self.begun += 1;
            self.begin(who, self.begun);
        }
        self.actors[who].as_ref().unwrap().age
    }

    pub fn begin(&mut self, who: usize, age: u64) {
        let options = TransactionOptions::new().id(who as u64).age(age);
        let transaction = self.locks.begin_with(options.priority(PRIORITIES[who]));
        self.actors[who] = Some(Actor {
            pending: None,
            canceller: transaction.canceller(),
            transaction: Arc::new(Mutex::new(transaction)),
            savepoints: Vec::new(),
            woken: Arc::default(),
            age,
        });
    }

    /// The transaction, if it has begun and has no request in progress.
    pub fn idle(&self, who: usize) -> Option<OwnedMutexGuard<Transaction>> {
        let actor = self.actors[who].as_ref()?;
        Arc::clone(&actor.transaction).try_lock_owned().ok()
    }

    pub fn is_pending(&self, who: usize) -> bool {
        (self.actors[who].as_ref()).is_some_and(|actor| actor.pending.is_some())
    }

    pub fn is_woken(&self, who: usize) -> bool {
        self.is_pending(who) && self.actors[who].as_ref().unwrap().woken.0.load(SeqCst)
    }

    pub fn oldest_woken(&self) -> Option<usize> {
        (0..TRANSACTIONS)
            .filter(|&who| self.is_woken(who))
            .min_by_key(|&who| self.actors[who].as_ref().unwrap().age)
    }

    pub fn savepoints(&self, who: usize) -> usize {
        (self.actors[who].as_ref()).map_or(0, |actor| actor.savepoints.len())
    }

    /// Whether the step can be written down in this state. Shrinking leaves some that cannot.
    pub fn allows(&self, step: &Step) -> bool {
        match step {
            Step::By(who, Call::Poll | Call::Drop) => self.is_pending(*who),
            Step::By(who, call) if self.is_pending(*who) => call.is_for_waiters(),
            Step::By(who, Call::Rollback(at) | Call::Forget(at)) => *at < self.savepoints(*who),
            _ => true,
        }
    }

    pub fn step(&mut self, step: &Step) -> Reply {
        match step {
            Step::By(who, call) => self.call(*who, call),
            Step::Split(old, new) => {
                let [old, new] = [old, new].map(|place| self.name(place));
                reply(self.locks.split(&*old.lockable(), &*new.lockable()))
            }
            Step::Merge(keep, gone) => {
                let [keep, gone] = [keep, gone].map(|place| self.name(place));
                reply(self.locks.merge(&*keep.lockable(), &*gone.lockable()))
            }
            Step::Trim => {
                self.locks.trim();
                Reply::Ok
            }
            Step::Settle => unreachable!("settling is a series of polls"),
        }
    }

    fn call(&mut self, who: usize, call: &Call) -> Reply {
        self.age(who);
        let idle = self.idle(who);
        let mut actor = self.actors[who].take().unwrap();
        let done = |yes| if yes { Reply::Ok } else { Reply::Refused };
        let reply = match call {
            Call::Poll => actor.poll(),
            Call::Drop => done(actor.pending.take().is_some()),
            Call::Cancel => done(actor.canceller.cancel()),
            Call::Abort => done(self.locks.abort_waiter(who as u64)),
            Call::End => return Reply::Ok,
            _ => self.call_idle(&mut actor, idle.unwrap(), call),
        };
        self.actors[who] = Some(actor);
        reply
    }

    fn call_idle(
        &self,
        actor: &mut Actor,
        mut txn: OwnedMutexGuard<Transaction>,
        call: &Call,
    ) -> Reply {
        let names = |locks: &[(Place, Mode)]| -> Vec<_> {
            (locks.iter())
                .map(|(place, mode)| (self.name(place), *mode))
                .collect()
        };
        match call {
            &Call::Lock {
                ref locks,
                batch,
                wait,
                short,
            } => {
                let wait = if wait { Wait::Default } else { Wait::Never };
                if batch {
                    let names = names(locks);
                    return actor.start(async move {
                        let locks = lockables(&names);
                        let locks = locks.iter().map(|(name, mode)| (&**name, *mode));
                        txn.lock_all_async(locks, wait).await
                    });
                }
                let (place, mode) = &locks[0];
                let request = Request::new(*mode).wait(wait);
                let request = if short { request.short() } else { request };
                let target = self.name(place);
                actor.start(async move { txn.lock_async(&*target.lockable(), request).await })
            }
            Call::Available(locks, limit) => {
                let names = names(locks);
                let locks = lockables(&names);
                let locks = locks.iter().map(|(name, mode)| (&**name, *mode));
                match txn.lock_available(locks, *limit) {
                    Ok(taken) => Reply::Taken(taken),
                    Err(error) => reply(Err(error)),
                }
            }
            Call::Escalate(place) => {
                let target = self.name(place);
                actor.start(
                    async move { txn.escalate_async(&*target.lockable(), Wait::Default).await },
                )
            }
            Call::Deescalate(place) => reply(txn.deescalate(&*self.name(place).lockable())),
            Call::Downgrade(place, Mode::N) => reply(txn.unlock(&*self.name(place).lockable())),
            Call::Downgrade(place, mode) => {
                reply(txn.downgrade(&*self.name(place).lockable(), *mode))
            }
            Call::UnlockShort(place) => reply(txn.unlock_short(&*self.name(place).lockable())),
            Call::ReleaseShort => {
                txn.release_short();
                Reply::Ok
            }
            Call::Savepoint => {
                actor.savepoints.push(txn.savepoint());
                Reply::Ok
            }
            Call::Rollback(at) => {
                actor.savepoints.truncate(at + 1);
                reply(txn.rollback(&actor.savepoints[*at]))
            }
            Call::Forget(at) => {
                actor.savepoints.truncate(at + 1);
                reply(txn.release_savepoint(actor.savepoints.pop().unwrap()))
            }
            _ => unreachable!("{call:?} is also for waiters"),
        }
    }

    pub fn view(&self) -> View {
        let snapshot = self.locks.snapshot();
        let mut view = View::default();
        for lock in &snapshot.locks {
            let who = lock.transaction as usize;
            let place = place_of(&lock.resource);
            let earlier = view.locks[who].insert(place.clone(), lock.mode);
            assert_eq!(earlier, None, "listed twice: {lock:?}");
            view.published
                .extend(lock.published.then_some((who, place)));
        }
        view.waiters = (snapshot.waiters.iter())
            .map(|w| {
                (
                    w.transaction as usize,
                    place_of(&w.resource),
                    w.mode,
                    w.reason,
                )
            })
            .collect();
        view
    }

    /// Ends everyone, and checks that nothing is left.
    pub fn finish(mut self) {
        self.actors = Default::default();
        let snapshot = self.locks.snapshot();
        assert!(
            snapshot.locks.is_empty() && snapshot.waiters.is_empty(),
            "left: {snapshot:?}"
        );
        self.locks.trim();
        let usage = self.locks.usage();
        let left = (usage.slots, usage.queues, usage.counted);
        assert_eq!(left, (0, 0, 0), "left: {usage:?}");
    }
}
