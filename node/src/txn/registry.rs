//! The transactions that are open on this node, for the console and the metrics.

use std::collections::BTreeMap;
use std::sync::Arc;

use matchpoint_client::Isolation;
use parking_lot::Mutex;
use tokio::time::Instant;

/// One entry in the list of open transactions.
#[derive(Clone)]
pub(crate) struct Summary {
    pub name: String,
    pub user: Option<String>,
    pub isolation: Isolation,
    pub is_read_only: bool,
    pub began_at: Instant,
    pub steps: u64,
    /// The size of its workspace after its last step.
    pub bytes: usize,
}

#[derive(Default)]
struct State {
    /// By serial number, and so from the oldest to the newest.
    open: BTreeMap<u64, Summary>,
    last_serial: u64,
}

#[derive(Default)]
pub(super) struct Registry(Mutex<State>);

/// Keeps a transaction in the registry until it is dropped.
pub(super) struct Registration {
    registry: Arc<Registry>,
    serial: u64,
}

impl Registry {
    pub fn register(self: &Arc<Self>, summary: Summary) -> Registration {
        let mut state = self.0.lock();
        state.last_serial += 1;
        let serial = state.last_serial;
        state.open.insert(serial, summary);
        Registration { registry: self.clone(), serial }
    }

    pub fn count(&self) -> usize {
        self.0.lock().open.len()
    }

    pub fn oldest(&self, count: usize) -> Vec<Summary> {
        self.0.lock().open.values().take(count).cloned().collect()
    }
}

impl Registration {
    /// Counts a step that has left the workspace with `bytes`.
    pub fn note_step(&self, bytes: usize) {
        let state = &mut *self.registry.0.lock();
        let summary = state.open.get_mut(&self.serial).expect("it is listed until it is dropped");
        summary.bytes = bytes;
        summary.steps += 1;
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.registry.0.lock().open.remove(&self.serial);
    }
}
