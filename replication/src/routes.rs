//! The way to each member. An address belongs to a name, and a name may pass from one id to another.

use std::collections::BTreeMap;
use std::sync::Arc;

use matchpoint_vlsn::{GroupId, NodeId};
use parking_lot::Mutex;

use crate::connections::Lanes;
use crate::proto;
use crate::types::Membership;

/// The way to one member of a formed group.
#[derive(Clone)]
pub(crate) struct Route {
    pub lanes: Lanes,
    pub envelope: proto::Envelope,
}

#[derive(Clone)]
pub(crate) struct Routes {
    pub group: GroupId,
    pub own: NodeId,
    /// One for each name, this node's included.
    pub lanes: Arc<[Lanes]>,
    /// Every id that has been a member since this node started.
    names: Arc<Mutex<BTreeMap<NodeId, String>>>,
}

impl Route {
    pub fn name(&self) -> &str {
        &self.lanes.peer.name
    }
}

impl Routes {
    pub fn new(group: GroupId, own: NodeId, lanes: &[Lanes]) -> Self {
        Self { group, own, lanes: lanes.into(), names: Arc::default() }
    }

    pub fn learn(&self, membership: &Membership) {
        let mut names = self.names.lock();
        for (&id, peer) in membership.nodes() {
            names.entry(NodeId(id)).or_insert_with(|| peer.name.clone());
        }
    }

    pub fn to(&self, node: NodeId) -> Option<Route> {
        self.to_named(node, self.names.lock().get(&node)?)
    }

    /// Addresses are labels: those given at this start hold, whatever the membership recorded.
    pub fn to_named(&self, node: NodeId, name: &str) -> Option<Route> {
        let envelope = proto::Envelope { group: self.group.0, from: self.own.0, to: node.0 };
        Some(Route { lanes: self.lanes.iter().find(|lanes| lanes.peer.name == name)?.clone(), envelope })
    }

    pub fn name_of(&self, node: NodeId) -> String {
        self.names.lock().get(&node).cloned().unwrap_or_else(|| node.to_string())
    }
}
