//! A node's tasks, and what becomes of the node when one of them fails.
//!
//! A node that has lost one of its parts must not look healthy, and one bad request must not take a
//! node down. So there are three ways to spawn:
//!
//! | Method | For | A panic |
//! |---|---|---|
//! | [`Tasks::spawn`] | A part of the node, or work that changes state which writes share | Halts the node |
//! | [`Tasks::spawn_graceful`] | A part of the node that finishes its work after the signal to stop | Halts the node |
//! | [`Tasks::spawn_request`] | One request or connection | Is logged, and fails only that request |
//!
//! openraft spawns its own tasks, and does not notice the death of every one. The code that they call
//! halts the node itself, with [`Tasks::halt_on_panic`] or [`Tasks::halt_for_panic`].

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::{Arc, OnceLock};

use futures_util::FutureExt;
use tokio_util::sync::{CancellationToken, DropGuard, WaitForCancellationFutureOwned};
use tokio_util::task::TaskTracker;

use crate::runtime::errors::Halt;

/// One node's tasks, and the signal that stops them all.
#[derive(Clone, Default)]
pub struct Tasks {
    stopping: CancellationToken,
    tracker: TaskTracker,
    halt: Arc<OnceLock<Halt>>,
}

/// The work for one request panicked. The panic has been logged.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("an internal error ended the request; see the node's log")]
#[non_exhaustive]
pub struct RequestPanicked;

/// Runs the work for one request, and logs a panic in it.
///
/// Use it inside [`Tasks::spawn_request`] where the caller has to be sent an error. A stream that
/// merely ends would look complete.
#[doc(hidden)]
pub async fn catch_request_panic<T>(name: &str, work: impl Future<Output = T>) -> Result<T, RequestPanicked> {
    AssertUnwindSafe(work).catch_unwind().await.map_err(|panic| {
        tracing::error!("request: {}; its request fails", describe_panic(name, &*panic));
        RequestPanicked
    })
}

fn describe_panic(name: &str, panic: &(dyn Any + Send)) -> String {
    let formatted = panic.downcast_ref::<String>().map(String::as_str);
    match formatted.or_else(|| panic.downcast_ref::<&str>().copied()) {
        Some(message) => format!("the {name} task panicked: {message}"),
        None => format!("the {name} task panicked"),
    }
}

impl Tasks {
    /// Runs `task` until it ends or the node stops. An error or a panic halts the node.
    pub fn spawn(&self, name: &'static str, task: impl Future<Output = Result<(), Halt>> + Send + 'static) {
        let tasks = self.clone();
        self.tracker.spawn(async move {
            match tasks.stopping.run_until_cancelled(AssertUnwindSafe(task).catch_unwind()).await {
                Some(Ok(Err(halt))) => tasks.halt_for_error(halt),
                Some(Err(panic)) => tasks.halt_for_panic(name, &*panic),
                Some(Ok(Ok(()))) | None => {}
            }
        });
    }

    /// Runs a task that watches [`stopping`](Self::stopping) and ends by itself, as a server does
    /// that lets its connections finish. A panic halts the node, and so does an end before the stop.
    pub fn spawn_graceful(&self, name: &'static str, task: impl Future + Send + 'static) {
        let tasks = self.clone();
        self.tracker.spawn(async move {
            match AssertUnwindSafe(task).catch_unwind().await {
                Ok(_) if tasks.is_stopping() => {}
                Ok(_) => tasks.halt(Halt::Internal(format!("the {name} task ended"))),
                Err(panic) => tasks.halt_for_panic(name, &*panic),
            }
        });
    }

    /// Runs a task that serves one request or one connection, until it ends or the node stops.
    ///
    /// A panic is logged and ends only this task. An error, such as a fault of the disk, halts the node.
    #[doc(hidden)]
    pub fn spawn_request(
        &self,
        name: &'static str,
        task: impl Future<Output = Result<(), Halt>> + Send + 'static,
    ) {
        let tasks = self.clone();
        self.tracker.spawn(async move {
            let ended = tasks.stopping.run_until_cancelled(catch_request_panic(name, task)).await;
            if let Some(Ok(Err(halt))) = ended {
                tasks.halt_for_error(halt);
            }
        });
    }

    /// Runs a job that changes the node's shared state. A panic in it halts the node before it unwinds
    /// into the caller, which may be a request's task or may have stopped waiting.
    #[doc(hidden)]
    pub fn halt_on_panic<T>(&self, name: &str, job: impl FnOnce() -> T) -> T {
        catch_unwind(AssertUnwindSafe(job)).unwrap_or_else(|panic| {
            self.halt_for_panic(name, &*panic);
            resume_unwind(panic)
        })
    }

    /// Halts the node for a panic that the caller has caught.
    pub(crate) fn halt_for_panic(&self, name: &str, panic: &(dyn Any + Send)) {
        self.halt(Halt::Internal(describe_panic(name, panic)));
    }

    fn halt_for_error(&self, halt: Halt) {
        // A task may see the node's parts shut down before it sees the signal to stop.
        // The stop also ends a wait for room.
        if !((matches!(halt, Halt::Internal(_)) || halt.is_volume_full()) && self.is_stopping()) {
            self.halt(halt);
        }
    }

    /// Stops every task. Only the first cause is kept.
    pub fn halt(&self, halt: Halt) {
        self.halt.get_or_init(|| halt);
        self.stopping.cancel();
    }

    /// The first failure, if there was one.
    pub fn halted(&self) -> Option<Halt> {
        self.halt.get().cloned()
    }

    pub fn stopping(&self) -> WaitForCancellationFutureOwned {
        self.stopping.clone().cancelled_owned()
    }

    /// Is cancelled when the node stops. Cancelling it stops nothing else.
    pub fn child_token(&self) -> CancellationToken {
        self.stopping.child_token()
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.is_cancelled()
    }

    pub(crate) fn stop_on_drop(&self) -> DropGuard {
        self.stopping.clone().drop_guard()
    }

    pub(crate) fn cancel(&self) {
        self.stopping.cancel();
    }

    /// Waits for every task to end, once they have been told to.
    pub(crate) async fn finished(&self) {
        self.tracker.close();
        self.tracker.wait().await;
    }
}

#[cfg(test)]
mod tests {
    use tokio::sync::oneshot;

    use super::*;

    /// Waits for the tasks to end by themselves, and returns why the node halted.
    async fn cause_of_halt(tasks: &Tasks) -> Option<String> {
        tasks.finished().await;
        assert_eq!(tasks.is_stopping(), tasks.halted().is_some());
        tasks.halted().map(|halt| halt.to_string())
    }

    async fn broken() -> Result<(), Halt> {
        panic!("it broke")
    }

    #[tokio::test]
    async fn a_panic_in_a_part_of_the_node_halts_it_and_gives_the_cause() {
        let tasks = Tasks::default();
        tasks.spawn("sequencer", broken());
        assert_eq!(
            cause_of_halt(&tasks).await.unwrap(),
            "internal error: the sequencer task panicked: it broke"
        );
    }

    #[tokio::test]
    async fn a_panic_in_a_graceful_task_halts_the_node() {
        let tasks = Tasks::default();
        tasks.spawn_graceful("port", broken());
        assert_eq!(cause_of_halt(&tasks).await.unwrap(), "internal error: the port task panicked: it broke");
    }

    #[tokio::test]
    async fn a_graceful_task_may_end_only_once_the_node_stops() {
        let early = Tasks::default();
        early.spawn_graceful("port", async {});
        assert_eq!(cause_of_halt(&early).await.unwrap(), "internal error: the port task ended");

        let in_time = Tasks::default();
        in_time.spawn_graceful("port", in_time.stopping());
        in_time.cancel();
        in_time.finished().await;
        assert!(in_time.halted().is_none());
    }

    #[tokio::test]
    async fn a_panic_in_a_requests_task_fails_only_that_request() {
        let tasks = Tasks::default();
        let (reply, caller) = oneshot::channel::<()>();
        tasks.spawn_request("scan", async move {
            let _reply = reply;
            broken().await
        });
        assert!(caller.await.is_err());
        assert_eq!(cause_of_halt(&tasks).await, None);
    }

    #[tokio::test]
    async fn a_fault_that_a_request_meets_halts_the_node() {
        let tasks = Tasks::default();
        tasks.spawn_request("scan", async { Err(Halt::Rejoin("the log is damaged".into())) });
        assert_eq!(cause_of_halt(&tasks).await.unwrap(), "the log is damaged");
    }

    #[tokio::test]
    async fn a_request_can_tell_its_caller_of_a_panic() {
        assert_eq!(catch_request_panic("scan", async { 7 }).await, Ok(7));
        assert_eq!(catch_request_panic("scan", broken()).await.unwrap_err(), RequestPanicked);
    }
}
