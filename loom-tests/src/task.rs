//! An executor for one future, on the checker's parker.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use checker::Parker;

struct Unpark(Parker);

impl Wake for Unpark {
    fn wake(self: Arc<Unpark>) {
        self.0.unpark();
    }
}

/// A future that can be polled by hand, finished or dropped.
pub struct Task<F> {
    future: Pin<Box<F>>,
    parker: Arc<Unpark>,
}

impl<F: Future> Task<F> {
    /// Does not poll yet.
    pub fn new(future: F) -> Task<F> {
        Task {
            future: Box::pin(future),
            parker: Arc::new(Unpark(Parker::new())),
        }
    }

    /// Polls once.
    pub fn poll(&mut self) -> Poll<F::Output> {
        let waker = Waker::from(Arc::clone(&self.parker));
        self.future.as_mut().poll(&mut Context::from_waker(&waker))
    }

    /// Finishes a future that is pending. It is polled only when woken, so a lost wake-up hangs.
    pub fn finish(mut self) -> F::Output {
        loop {
            self.parker.0.park(None);
            if let Poll::Ready(output) = self.poll() {
                return output;
            }
        }
    }
}

/// Runs a future to its end.
pub fn block_on<F: Future>(future: F) -> F::Output {
    let mut task = Task::new(future);
    match task.poll() {
        Poll::Ready(output) => output,
        Poll::Pending => task.finish(),
    }
}
