//! The tasks that outlast a run of a node, such as the one that reloads its certificates.
//!
//! A run's tasks belong to its member, which halts if one of them panics. These belong to no member, and a node
//! that had lost one would run on with stale certificates or a dead port. So the node watches them too.

use matchpoint_replication::{Halt, Tasks};

/// Dropping it ends the tasks.
#[derive(Default)]
pub(crate) struct NodeTasks(Tasks);

impl NodeTasks {
    /// `task` may end. If it panics, [`failure`](Self::failure) returns.
    pub fn spawn(&self, name: &'static str, task: impl Future + Send + 'static) {
        self.0.spawn(name, async move {
            task.await;
            Ok(())
        });
    }

    /// Waits until a task has panicked.
    pub async fn failure(&self) -> Halt {
        self.0.stopping().await;
        self.0.halted().expect("only a halt stops these tasks")
    }
}

impl Drop for NodeTasks {
    fn drop(&mut self) {
        self.0.halt(Halt::Internal("the node was dropped".into()));
    }
}
