//! The transactions that are open on this node: a list for the console, and a limit on their memory in all.

use std::collections::BTreeMap;
use std::sync::Arc;

use matchpoint_client::Isolation;
use matchpoint_client::limits::MAX_OPEN_TRANSACTION_BYTES;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::error::{Error, Kind};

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
    /// The sum over `open`.
    bytes: usize,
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
        state.bytes += summary.bytes;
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
    /// Counts a step that has left the workspace with `bytes`. Fails if the node cannot spare that much.
    pub fn note_step(&self, bytes: usize) -> Result<(), Error> {
        let state = &mut *self.registry.0.lock();
        let summary = state.open.get_mut(&self.serial).expect("it is listed until it is dropped");
        let total_bytes = state.bytes - summary.bytes + bytes;
        if total_bytes > MAX_OPEN_TRANSACTION_BYTES {
            return Err(Kind::Busy.because("the node has reached its limit of memory for open transactions"));
        }
        state.bytes = total_bytes;
        summary.bytes = bytes;
        summary.steps += 1;
        Ok(())
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        let mut state = self.registry.0.lock();
        if let Some(summary) = state.open.remove(&self.serial) {
            state.bytes -= summary.bytes;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn open_transactions_share_one_limit_and_free_their_part_when_they_end() {
        let registry = Arc::<Registry>::default();
        let summary = Summary {
            name: String::new(),
            user: None,
            isolation: Isolation::Serializable,
            is_read_only: false,
            began_at: Instant::now(),
            steps: 0,
            bytes: 0,
        };
        let large = registry.register(summary.clone());
        let small = registry.register(summary);
        large.note_step(MAX_OPEN_TRANSACTION_BYTES - 10).unwrap();
        small.note_step(10).unwrap();
        assert_eq!(small.note_step(11).unwrap_err().kind(), Kind::Busy);
        drop(large);
        small.note_step(MAX_OPEN_TRANSACTION_BYTES).unwrap();
        assert_eq!(registry.count(), 1);
        assert_eq!(registry.oldest(1)[0].steps, 2);
    }
}
