//! Threads as coroutines, which take turns between calls and now and then stall within one.
//!
//! Time is counted in turns. Each seed has its favourite pairs of steps, after which a stall is likely,
//! so that steps which are seldom taken get their share. One stall makes another in that call likely.

use std::cell::RefCell;

use checker::run;
use checker::site::{Action, Site};
use fastrand::Rng;
use generator::{Generator, Gn};

/// So many turns in which no call begins are a hang.
const PATIENCE: u64 = 30_000;
const MOST_STALLS_IN_A_CALL: u32 = 4;
/// A thread that spins without saying so gives way after this many steps.
const SLICE: u32 = 1000;
const STACK_WORDS: usize = 1 << 16;

#[derive(Clone, Copy)]
pub struct Temper {
    /// One in so many pairs of steps is a favourite, and one in so many steps stalls anyway.
    pub favourites: u64,
    pub others: u32,
    /// A stall lasts for up to 2 to this power of turns.
    pub order: u32,
}

#[derive(Clone, Default)]
struct Thread {
    core: usize,
    /// The stalls of its present call, and the steps since its last stall.
    stalls: u32,
    steps: u32,
    last: Option<Site>,
    asleep_until: u64,
}

struct State {
    rng: Rng,
    temper: Temper,
    salt: u64,
    threads: Vec<Thread>,
    current: Option<usize>,
    turn: u64,
    last_call: u64,
    repeated_stalls: usize,
}

thread_local!(static STATE: RefCell<Option<State>> = const { RefCell::new(None) });

fn state<R>(work: impl FnOnce(&mut State) -> R) -> R {
    STATE.with_borrow_mut(|state| work(state.as_mut().unwrap()))
}

/// A number for a site that is the same in every run of one build.
fn number(site: Site) -> u64 {
    let place = site.location;
    (place.file().len() as u64) << 24 | u64::from(place.line() << 8 | place.column())
}

impl State {
    /// Hears of the current thread's step, and says whether it gives way.
    fn hear(&mut self, me: usize, site: Site) -> bool {
        let thread = &mut self.threads[me];
        let before = thread.last.replace(site).map_or(0, number);
        thread.steps += 1;
        if site.action == Action::Wait || thread.steps.is_multiple_of(SLICE) {
            return true;
        }
        let mut pair = Rng::with_seed(self.salt ^ before << 32 ^ number(site));
        let mut one_in = |odds| self.rng.u32(..odds) == 0;
        let stalls = match thread.stalls {
            0 => {
                (pair.u64(..self.temper.favourites) == 0 && one_in(3)) || one_in(self.temper.others)
            }
            1..MOST_STALLS_IN_A_CALL => one_in(if thread.steps < 6 { 3 } else { 25 }),
            _ => false,
        };
        if stalls {
            self.repeated_stalls += usize::from(thread.stalls > 0);
            thread.stalls += 1;
            thread.steps = 0;
            let order = self.rng.u32(1..=self.temper.order);
            thread.asleep_until = self.turn + self.rng.u64(1..=1 << order);
            say!("{me}:     stalls after {site}");
        }
        stalls
    }

    /// One whose stall is just over goes on at once. Otherwise the last goes on, but for one time in `stickiness`.
    fn choose(&mut self, running: &[usize], last: usize, stickiness: u32) -> usize {
        let threads = || running.iter().map(|&me| (me, &self.threads[me]));
        if self.turn > self.last_call + PATIENCE {
            let places = threads().map(|(me, it)| (me, it.last.map(|site| site.to_string())));
            panic!("a hang at {:?}", places.collect::<Vec<_>>());
        }
        let first_awake = threads().map(|(_, it)| it.asleep_until).min().unwrap();
        let turn = first_awake.max(self.turn + 1);
        let due = threads().find(|(_, it)| it.asleep_until == turn);
        let awake = threads().filter(|(_, it)| it.asleep_until <= turn);
        let awake: Vec<_> = awake.map(|(me, _)| me).collect();
        let next = match due {
            Some((me, _)) => me,
            None if awake.contains(&last) && self.rng.u32(..stickiness) > 0 => last,
            None => self.rng.choice(awake).unwrap(),
        };
        self.turn = turn;
        self.current = Some(next);
        run::move_to(self.threads[next].core);
        next
    }
}

/// For `Machine::after_step`.
pub fn after_step(site: Site) {
    let gives_way = STATE.with_borrow_mut(|state| {
        let current = state.as_mut().and_then(|it| Some((it.current?, it)));
        let may_go_on = current.is_some() || site.action != Action::Wait;
        assert!(may_go_on, "the only thread waits at {site}");
        current.is_some_and(|(me, state)| state.hear(me, site))
    });
    if gives_way {
        give_way();
    }
}

pub fn give_way() {
    // The scope that replaces this cannot be passed through the library.
    #[allow(deprecated)]
    generator::yield_with(());
}

/// Comes before each call.
pub fn begin_call() {
    give_way();
    state(|state| {
        state.threads[state.current.unwrap()].stalls = 0;
        state.last_call = state.turn;
    });
}

pub fn move_to(core: usize) {
    state(|state| state.threads[state.current.unwrap()].core = core);
    run::move_to(core);
}

/// What `run` has seen.
#[derive(Default)]
pub struct Seen {
    pub repeated_stalls: usize,
    pub batches_freed: usize,
}

/// Runs some threads to their ends.
pub fn run(mut rng: Rng, temper: Temper, work: Vec<impl FnOnce() + Send + 'static>) -> Seen {
    let stickiness = rng.u32(1..5);
    STATE.set(Some(State {
        salt: rng.u64(..),
        rng,
        temper,
        threads: vec![Thread::default(); work.len()],
        current: None,
        turn: 0,
        last_call: 0,
        repeated_stalls: 0,
    }));
    let start = |work| Gn::new_opt(STACK_WORDS, work);
    let mut threads: Vec<Generator<'static, (), ()>> = work.into_iter().map(start).collect();
    let mut running: Vec<_> = (0..threads.len()).collect();
    let mut me = 0;
    let mut batches_freed = 0;
    while !running.is_empty() {
        me = state(|state| state.choose(&running, me, stickiness));
        threads[me].resume();
        state(|state| state.current = None);
        running.retain(|&it| !threads[it].is_done());
        batches_freed += run::collect();
    }
    Seen {
        repeated_stalls: STATE.take().unwrap().repeated_stalls,
        batches_freed,
    }
}
