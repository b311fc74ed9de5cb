//! What cursors, pipelines and transactions have in common: a limit on their number, and a task each.

use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};
use matchpoint_replication::Tasks;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tonic::Status;

use crate::error::{Error, Kind};
use crate::observe::Metrics;

pub(super) type Messages<T> = BoxStream<'static, Result<T, Status>>;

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
pub(super) fn spawn_stream<T: Send + 'static, F: Future<Output = ()> + Send + 'static>(
    tasks: &Tasks,
    permit: OwnedSemaphorePermit,
    capacity: usize,
    work: impl FnOnce(mpsc::Sender<T>) -> F,
) -> BoxStream<'static, T> {
    let (sender, mut receiver) = mpsc::channel(capacity);
    let work = work(sender);
    tasks.spawn("native stream", async move {
        work.await;
        Ok(())
    });
    let items = stream::poll_fn(move |cx| {
        let _held = &permit;
        receiver.poll_recv(cx)
    });
    items.boxed()
}
