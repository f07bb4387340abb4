//! Runs tasks on one thread, and moves the clock whenever all of them wait.

use std::collections::BTreeSet;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use anyhow::{Result, ensure};
use parking_lot::Mutex;

use super::Clock;

type Task = Pin<Box<dyn Future<Output = Result<()>>>>;
type Ready = Arc<Mutex<BTreeSet<usize>>>;

/// Tasks and their clock. Ready tasks run in the order in which they were spawned, whatever the
/// order in which they were woken.
#[derive(Default)]
pub struct Simulation {
    clock: Clock,
    tasks: Vec<Option<(Task, Waker)>>,
    ready: Ready,
}

struct Wakeup {
    task: usize,
    ready: Ready,
}

impl Wake for Wakeup {
    fn wake(self: Arc<Self>) {
        self.ready.lock().insert(self.task);
    }
}

impl Simulation {
    /// Makes a simulation at time zero.
    pub fn new() -> Self {
        Self::default()
    }

    /// The simulation's clock.
    pub fn clock(&self) -> Clock {
        self.clock.clone()
    }

    /// Adds a task.
    pub fn spawn(&mut self, task: impl Future<Output = Result<()>> + 'static) {
        let waker = Waker::from(Arc::new(Wakeup {
            task: self.tasks.len(),
            ready: Arc::clone(&self.ready),
        }));
        waker.wake_by_ref();
        self.tasks.push(Some((Box::pin(task), waker)));
    }

    /// Runs until every task has ended, or `proceed`, which is shown the time before each step,
    /// returns false.
    ///
    /// # Errors
    ///
    /// The first error of a task; or a stall, where tasks wait and nothing can ever wake them.
    pub fn run_while(&mut self, mut proceed: impl FnMut(Duration) -> bool) -> Result<()> {
        while proceed(self.clock.now()) {
            let next = self.ready.lock().pop_first();
            if let Some(task) = next {
                self.poll(task)?;
            } else if !self.clock.advance() {
                let waiting = self.tasks.iter().flatten().count();
                let now = self.clock.now();
                ensure!(
                    waiting == 0,
                    "stalled at {now:?}: {waiting} tasks wait for ever"
                );
                break;
            }
        }
        Ok(())
    }

    fn poll(&mut self, number: usize) -> Result<()> {
        if let Some((task, waker)) = &mut self.tasks[number]
            && let Poll::Ready(outcome) = task.as_mut().poll(&mut Context::from_waker(waker))
        {
            self.tasks[number] = None;
            return outcome;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::rc::Rc;

    use grainlock::Mode;

    use super::*;
    use crate::sim::{Server, exponential, manager};

    #[test]
    fn a_queue_agrees_with_theory() {
        // M/M/1 at half load: the mean response time is twice the mean service time.
        let mut simulation = Simulation::new();
        let server = Server::new(&simulation.clock());
        let total = Rc::new(Cell::new(Duration::ZERO));
        let mut random = fastrand::Rng::with_seed(1);
        let mut arrival = Duration::ZERO;
        for _ in 0..20_000 {
            arrival += Duration::from_secs_f64(exponential(&mut random, 2.0));
            let work = Duration::from_secs_f64(exponential(&mut random, 1.0));
            let clock = simulation.clock();
            let server = server.clone();
            let total = total.clone();
            simulation.spawn(async move {
                clock.sleep_until(arrival).await;
                server.serve(work).await;
                total.set(total.get() + clock.now() - arrival);
                Ok(())
            });
        }
        simulation.run_while(|_| true).unwrap();
        let mean = total.get().as_secs_f64() / 20_000.0;
        assert!((mean - 2.0).abs() < 0.15, "{mean}");
    }

    #[test]
    fn a_lock_wait_lasts_until_the_holder_ends() {
        let locks = manager().build().unwrap();
        let mut simulation = Simulation::new();
        for _ in 0..3 {
            let clock = simulation.clock();
            let locks = locks.clone();
            simulation.spawn(async move {
                let mut txn = locks.begin();
                txn.lock_async(&locks.resource("a"), Mode::X).await?;
                clock
                    .sleep_until(clock.now() + Duration::from_secs(5))
                    .await;
                Ok(())
            });
        }
        simulation.run_while(|_| true).unwrap();
        assert_eq!(simulation.clock().now(), Duration::from_secs(15));
    }

    #[test]
    fn a_stall_is_an_error() {
        let mut simulation = Simulation::new();
        simulation.spawn(std::future::pending());
        let error = simulation.run_while(|_| true).unwrap_err();
        assert!(error.to_string().contains("stalled"));
    }
}
