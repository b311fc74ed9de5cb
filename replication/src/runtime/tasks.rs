use std::panic::AssertUnwindSafe;
use std::sync::{Arc, OnceLock};

use futures_util::FutureExt;
use matchpoint_engine::Fault;
use matchpoint_vlsn::EntryId;
use tokio_util::sync::{CancellationToken, DropGuard, WaitForCancellationFutureOwned};
use tokio_util::task::TaskTracker;

use crate::membership::identity_check::Refusal;

/// Why a node stopped by itself. No caller ever gets one of these as an answer.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Halt {
    #[error(transparent)]
    Fault(#[from] Fault),
    #[error(transparent)]
    Refusal(#[from] Refusal),
    /// The node's data cannot be used, but its group's can.
    #[error("{0}")]
    Rejoin(String),
    /// The node is sound, and only has to open its directory again.
    #[error("{0}")]
    Reopen(&'static str),
    /// As `Reopen`, but with an empty log, unless the log has come to hold this committed entry.
    #[error("the disk has room for the group's data, but not beside this node's outdated log")]
    Shed(EntryId),
    #[error("internal error: {0}")]
    Internal(String),
}

/// One node's background tasks. When any fails, all stop.
#[derive(Clone, Default)]
pub struct Tasks {
    stopping: CancellationToken,
    tracker: TaskTracker,
    halt: Arc<OnceLock<Halt>>,
}

impl Tasks {
    /// Runs `task` until it ends or the node stops. An error or a panic halts the node.
    pub fn spawn(&self, name: &'static str, task: impl Future<Output = Result<(), Halt>> + Send + 'static) {
        let tasks = self.clone();
        self.tracker.spawn(async move {
            match tasks.stopping.run_until_cancelled(AssertUnwindSafe(task).catch_unwind()).await {
                // A task may see the node's parts shut down before it sees the signal to stop.
                Some(Ok(Err(Halt::Internal(_)))) if tasks.is_stopping() => {}
                Some(Ok(Err(halt))) => tasks.halt(halt),
                Some(Err(_)) => tasks.halt(Halt::Internal(format!("the {name} task panicked"))),
                Some(Ok(Ok(()))) | None => {}
            }
        });
    }

    /// Runs a task that watches [`stopping`](Self::stopping) and ends by itself, as a server does
    /// that lets its connections finish.
    pub fn spawn_graceful(&self, name: &'static str, task: impl Future + Send + 'static) {
        let tasks = self.clone();
        self.tracker.spawn(async move {
            task.await;
            if !tasks.is_stopping() {
                tasks.halt(Halt::Internal(format!("the {name} task ended")));
            }
        });
    }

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
