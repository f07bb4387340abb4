//! A scan as a stream.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures_core::{FusedStream, Stream};

use super::data::{Store, TableError};
use super::locker::{Locker, Stop};
use super::walk::Walk;
use crate::error::Result;

/// A wait has the transaction for as long as it lasts.
type Waiting<'a> = Pin<Box<dyn Future<Output = (Locker<'a>, Result<()>)> + Send + 'a>>;

/// A [`Scan`](super::Scan) that suspends its task where it must wait. It works on any runtime.
///
/// # Cancel safety
/// A request stays in its queue until it is granted or the stream is dropped. No record is lost
/// between polls.
#[must_use = "a scan locks and reads nothing until it is polled"]
pub struct ScanStream<'a, S: Store> {
    walk: Walk<'a, S>,
    /// It has one of these until it ends.
    locker: Option<Locker<'a>>,
    waiting: Option<Waiting<'a>>,
}

impl<'a, S: Store> ScanStream<'a, S> {
    pub(super) fn new(walk: Walk<'a, S>, locker: Locker<'a>) -> Self {
        ScanStream {
            walk,
            locker: Some(locker),
            waiting: None,
        }
    }
}

// No field is ever pinned.
impl<S: Store> Unpin for ScanStream<'_, S> {}

impl<S: Store> Stream for ScanStream<'_, S> {
    type Item = Result<(S::Key, S::Value), TableError<S::Error>>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        loop {
            if let Some(waiting) = &mut self.waiting {
                let (locker, result) = ready!(waiting.as_mut().poll(context));
                self.waiting = None;
                result?;
                self.locker = Some(locker);
            }
            let ScanStream { walk, locker, .. } = &mut *self;
            // The locker stays during the step, or a panic would make the scan seem complete.
            let Some(step) = locker.as_mut().map(|locker| walk.next(locker)) else {
                return Poll::Ready(None);
            };
            let need = match step {
                Ok(Some(record)) => return Poll::Ready(Some(Ok(record))),
                Ok(None) => {
                    *locker = None;
                    return Poll::Ready(None);
                }
                Err(Stop::Fail(error)) => {
                    *locker = None;
                    return Poll::Ready(Some(Err(error)));
                }
                Err(Stop::Wait(need)) => need,
            };
            self.waiting = locker.take().map(|mut locker| -> Waiting<'_> {
                Box::pin(async move {
                    let result = locker.wait_for(need).await;
                    (locker, result)
                })
            });
        }
    }
}

impl<S: Store> FusedStream for ScanStream<'_, S> {
    fn is_terminated(&self) -> bool {
        self.locker.is_none() && self.waiting.is_none()
    }
}

impl<S: Store> fmt::Debug for ScanStream<'_, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ScanStream")
            .field("table", self.walk.table)
            .finish_non_exhaustive()
    }
}
