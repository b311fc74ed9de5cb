//! This node: what every folder needs to know of it, whether or not its group has formed.

use std::sync::Arc;

use matchpoint_engine::Engine;
use matchpoint_vlsn::NodeId;
use tokio::sync::watch;

use crate::config::{Config, Timers};
use crate::raft::status::MemberStatus;
use crate::raft::storage::Store;
use crate::runtime::alarms::Alarms;
use crate::runtime::events::Events;
use crate::runtime::host::Host;
use crate::runtime::tasks::Tasks;

pub(crate) struct LocalNode {
    pub id: NodeId,
    pub config: Config,
    pub store: Arc<Store>,
    status: watch::Sender<MemberStatus>,
}

impl LocalNode {
    pub fn new(config: Config, store: Arc<Store>) -> Self {
        Self { id: store.identity().node, config, store, status: watch::Sender::default() }
    }

    pub fn name(&self) -> &str {
        &self.config.name
    }

    pub fn timers(&self) -> Timers {
        self.config.timers
    }

    pub fn engine(&self) -> &Arc<Engine> {
        &self.store.engine
    }

    pub fn host(&self) -> &Arc<dyn Host> {
        &self.store.host
    }

    pub fn tasks(&self) -> &Tasks {
        &self.store.tasks
    }

    pub fn events(&self) -> &Events {
        &self.store.events
    }

    pub fn alarms(&self) -> &Alarms {
        &self.store.alarms
    }

    pub fn status(&self) -> MemberStatus {
        *self.status.borrow()
    }

    pub fn watch_status(&self) -> watch::Receiver<MemberStatus> {
        self.status.subscribe()
    }

    /// Wakes the watchers if the status has changed. Only the status task calls it.
    pub fn publish_status(&self, now: MemberStatus) {
        self.status.send_if_modified(|status| std::mem::replace(status, now) != now);
    }

    /// Whether this node is the master, in touch with a quorum and taking writes.
    pub fn leads(&self) -> bool {
        self.status().master == Some(self.id)
    }
}
