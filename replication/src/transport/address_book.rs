//! The address of each member, and the connections to it.
//!
//! Addresses are kept by name and not by id. A member that loses its data comes back with the same name and
//! address but a new id, and for a while the group lists both ids.

use std::collections::BTreeMap;
use std::sync::Arc;

use matchpoint_vlsn::{GroupId, NodeId};
use parking_lot::Mutex;

use crate::config::peer::Peer;
use crate::proto;
use crate::runtime::host::Host;
use crate::transport::connections::{Client, PeerConnections, bulk_client};

#[derive(Default)]
struct Book {
    /// One for each member's name, this node's included.
    connections: BTreeMap<String, PeerConnections>,
    /// Every id that has been a member since this node started.
    names: BTreeMap<NodeId, String>,
    /// By name, the members that do not answer at their recorded address but at another.
    overrides: BTreeMap<String, Override>,
    /// The protocol that the group has agreed on.
    protocol: u32,
}

struct Override {
    /// The override lapses when the member is given another address than this.
    expected: String,
    found: String,
}

/// Clones share their contents.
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
    /// Used while the address book does not list the member.
    first: PeerConnections,
}

impl Route {
    pub fn name(&self) -> &str {
        &self.first.peer.name
    }

    pub fn connections(&self) -> PeerConnections {
        self.address_book.book.lock().connections.get(self.name()).unwrap_or(&self.first).clone()
    }

    /// Opens a new connection, which no other caller shares.
    pub fn bulk_client(&self) -> Client {
        bulk_client(&self.address_book.host, &self.connections().peer)
    }
}

impl AddressBook {
    pub fn new(group: GroupId, own: NodeId, host: Arc<dyn Host>) -> Self {
        Self { group, own, host, book: Arc::default() }
    }

    /// Takes a new list of members. It keeps the connections to those that have not moved.
    pub fn update(&self, names: impl Iterator<Item = (NodeId, String)>, peers: Vec<Peer>, protocol: u32) {
        let book = &mut *self.book.lock();
        book.names.extend(names);
        book.overrides.retain(|name, Override { expected, .. }| {
            peers.iter().any(|peer| peer.name == *name && peer.address == *expected)
        });
        let mut old = std::mem::take(&mut book.connections);
        for mut peer in peers {
            if let Some(Override { found, .. }) = book.overrides.get(&peer.name) {
                peer.address = found.clone();
            }
            let name = peer.name.clone();
            let kept = old.remove(&name).filter(|connections| connections.peer == peer);
            book.connections.insert(name, kept.unwrap_or_else(|| PeerConnections::new(&self.host, peer)));
        }
        book.protocol = protocol;
    }

    /// Reaches the member `expected` over `connections`, until it is given another address.
    pub fn override_address(&self, expected: Peer, connections: PeerConnections) {
        let book = &mut *self.book.lock();
        let found = connections.peer.address.clone();
        book.overrides.insert(expected.name.clone(), Override { expected: expected.address, found });
        book.connections.insert(expected.name, connections);
    }

    /// One for each member's name, this node's included.
    pub fn connections(&self) -> Vec<PeerConnections> {
        self.book.lock().connections.values().cloned().collect()
    }

    pub fn address_of(&self, name: &str) -> Option<String> {
        Some(self.book.lock().connections.get(name)?.peer.address.clone())
    }

    /// The protocol that the group has agreed on.
    pub fn protocol(&self) -> u32 {
        self.book.lock().protocol
    }

    pub fn to(&self, node: NodeId) -> Option<Route> {
        let book = self.book.lock();
        Some(self.over(node, book.connections.get(book.names.get(&node)?)?.clone()))
    }

    /// A route to a node that may not be listed yet. openraft connects to a new member before it publishes
    /// the membership that includes it.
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
