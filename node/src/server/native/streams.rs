//! What cursors, pipelines and transactions have in common: a limit on their number, and a task each.

use std::sync::Arc;

use futures_util::stream::{self, BoxStream};
use futures_util::{FutureExt, StreamExt};
use matchpoint_replication::{Tasks, catch_request_panic};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};

use crate::error::{Error, Kind};
use crate::observe::Metrics;

/// How many of something a node may have at once. A call beyond the limit is refused, and does not wait.
#[derive(Clone)]
pub(super) struct Limit {
    permits: Arc<Semaphore>,
    /// As the refusal names it.
    what: &'static str,
}

impl Limit {
    pub fn new(count: usize, what: &'static str) -> Self {
        Self { permits: Arc::new(Semaphore::new(count)), what }
    }

    pub fn take(&self, count: usize, metrics: &Metrics) -> Result<OwnedSemaphorePermit, Error> {
        self.permits.clone().try_acquire_many_owned(count as u32).map_err(|_| {
            metrics
                .note_refusal(Kind::Busy.because(format!("the node has reached its limit of {}", self.what)))
        })
    }
}

/// Runs `work` as a task of its own, so that a client which takes nothing keeps nobody else waiting.
///
/// Returns what `work` sends. Up to `capacity` items wait for the client, and take memory after the task has
/// ended. So it is the returned stream that holds `permit`.
///
/// If `work` panics, the stream ends with an error. Otherwise a scan that was cut short would look complete.
pub(super) fn spawn_stream<T: Send + 'static, F: Future<Output = ()> + Send + 'static>(
    tasks: &Tasks,
    permit: OwnedSemaphorePermit,
    capacity: usize,
    work: impl FnOnce(mpsc::Sender<T>) -> F,
) -> BoxStream<'static, Result<T, Error>> {
    let (sender, mut receiver) = mpsc::channel(capacity);
    let work = work(sender);
    let (report_panic, panic) = oneshot::channel();
    tasks.spawn_request("native stream", async move {
        if let Err(panicked) = catch_request_panic("native stream", work).await {
            _ = report_panic.send(panicked);
        }
        Ok(())
    });
    let items = stream::poll_fn(move |cx| {
        let _held = &permit;
        receiver.poll_recv(cx)
    });
    let failure = panic.map(|reported| stream::iter(reported.ok().map(|panicked| Err(panicked.into()))));
    items.map(Ok).chain(failure.flatten_stream()).boxed()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Runs a stream that sends one item and then ends or panics. Returns all that its client gets.
    async fn items_of_stream(panics: bool) -> Vec<Result<u8, Kind>> {
        let tasks = Tasks::default();
        let metrics = Metrics::default();
        let limit = Limit::new(1, "streams");
        let work = |items: mpsc::Sender<u8>| async move {
            items.send(7).await.unwrap();
            assert!(!panics, "a bug");
        };
        let items = spawn_stream(&tasks, limit.take(1, &metrics).unwrap(), 1, work);
        assert_eq!(limit.take(1, &metrics).unwrap_err().kind(), Kind::Busy);
        let items = items.map(|item| item.map_err(|error| error.kind())).collect().await;
        assert!(!tasks.is_stopping(), "the node has halted");
        assert!(limit.take(1, &metrics).is_ok(), "the stream has kept its permit");
        items
    }

    #[tokio::test]
    async fn a_stream_ends_with_its_work() {
        assert_eq!(items_of_stream(false).await, [Ok(7)]);
    }

    #[tokio::test]
    async fn a_panic_ends_the_stream_with_an_error_and_the_node_goes_on() {
        assert_eq!(items_of_stream(true).await, [Ok(7), Err(Kind::OutcomeUnknown)]);
    }
}
