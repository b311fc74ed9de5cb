//! The way to each member. An address belongs to a name, and a name may pass from one id to another.

use std::collections::BTreeMap;
use std::sync::Arc;

use matchpoint_vlsn::{GroupId, NodeId};
use parking_lot::Mutex;

use crate::config::Config;
use crate::config::peer::Peer;
use crate::proto;
use crate::raft::members::MembersExt;
use crate::raft::types::Members;
use crate::runtime::host::Host;
use crate::transport::connections::{Client, PeerConnections, bulk_client};

#[derive(Default)]
struct Book {
    /// One for each member's name, this node's included.
    connections: BTreeMap<String, PeerConnections>,
    /// Every id that has been a member since this node started.
    names: BTreeMap<NodeId, String>,
    /// Members that answer at an address that they have left, and not at their new one: where each should
    /// be, and where it was last found.
    overrides: BTreeMap<String, (String, String)>,
    protocol: u32,
}

#[derive(Clone)]
pub(crate) struct AddressBook {
    pub group: GroupId,
    pub own: NodeId,
    host: Arc<dyn Host>,
    book: Arc<Mutex<Book>>,
}

/// The way to one member of a formed group. It follows the member when that moves.
#[derive(Clone)]
pub(crate) struct Route {
    pub address_book: AddressBook,
    pub envelope: proto::Envelope,
    /// For as long as the book lacks the member.
    first: PeerConnections,
}

impl Route {
    pub fn name(&self) -> &str {
        &self.first.peer.name
    }

    pub fn connections(&self) -> PeerConnections {
        self.address_book.book.lock().connections.get(self.name()).unwrap_or(&self.first).clone()
    }

    /// A connection of its own.
    pub fn bulk_client(&self) -> Client {
        bulk_client(&self.address_book.host, &self.connections().peer)
    }
}

impl AddressBook {
    pub fn new(group: GroupId, own: NodeId, host: Arc<dyn Host>) -> Self {
        Self { group, own, host, book: Arc::default() }
    }

    /// Keeps the connections to the members that have not moved.
    pub fn learn(&self, config: &Config, membership: &Members) {
        let book = &mut *self.book.lock();
        book.names.extend(membership.nodes().map(|(&id, record)| (NodeId(id), record.name.clone())));
        let mut old = std::mem::take(&mut book.connections);
        let located = config.locate(membership);
        book.overrides
            .retain(|name, (new, _)| located.iter().any(|peer| (&peer.name, &peer.address) == (name, new)));
        for mut peer in located {
            if let Some((_, found)) = book.overrides.get(&peer.name) {
                peer.address = found.clone();
            }
            let kept = old.remove(&peer.name).filter(|connections| connections.peer == peer);
            book.connections
                .insert(peer.name.clone(), kept.unwrap_or_else(|| PeerConnections::new(&self.host, peer)));
        }
        book.protocol = membership.protocol();
    }

    /// Reaches a member over `lanes` for as long as its address is `expected`'s.
    pub fn override_address(&self, expected: Peer, connections: PeerConnections) {
        let book = &mut *self.book.lock();
        book.overrides.insert(expected.name.clone(), (expected.address, connections.peer.address.clone()));
        book.connections.insert(expected.name, connections);
    }

    pub fn connections(&self) -> Vec<PeerConnections> {
        self.book.lock().connections.values().cloned().collect()
    }

    pub fn address_of(&self, name: &str) -> Option<String> {
        Some(self.book.lock().connections.get(name)?.peer.address.clone())
    }

    /// The one that the group has agreed on.
    pub fn protocol(&self) -> u32 {
        self.book.lock().protocol
    }

    pub fn to(&self, node: NodeId) -> Option<Route> {
        let book = self.book.lock();
        Some(self.over(node, book.connections.get(book.names.get(&node)?)?.clone()))
    }

    /// openraft asks for the way to a new member before it tells anyone of the new membership.
    pub fn to_peer(&self, node: NodeId, peer: Peer) -> Route {
        let known = self.book.lock().connections.get(&peer.name).cloned();
        self.over(node, known.unwrap_or_else(|| PeerConnections::new(&self.host, peer)))
    }

    fn over(&self, node: NodeId, first: PeerConnections) -> Route {
        let envelope = proto::Envelope { group: self.group.0, from: self.own.0, to: node.0 };
        Route { address_book: self.clone(), envelope, first }
    }

    pub fn name_of(&self, node: NodeId) -> String {
        self.book.lock().names.get(&node).cloned().unwrap_or_else(|| node.to_string())
    }
}
