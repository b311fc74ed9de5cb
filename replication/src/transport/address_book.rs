//! The way to each member. An address belongs to a name, and a name may pass from one id to another.

use std::collections::BTreeMap;
use std::sync::Arc;

use matchpoint_vlsn::{GroupId, NodeId};
use parking_lot::Mutex;

use crate::config::Config;
use crate::config::peer::Peer;
use crate::proto;
use crate::raft::members::Seats;
use crate::raft::types::Membership;
use crate::runtime::host::Host;
use crate::transport::connections::{Client, Lanes, bulk_client};

#[derive(Default)]
struct Book {
    /// One for each member's name, this node's included.
    lanes: BTreeMap<String, Lanes>,
    /// Every id that has been a member since this node started.
    names: BTreeMap<NodeId, String>,
    /// Members that answer at an address that they have left, and not at their new one: where each should
    /// be, and where it was last found.
    strays: BTreeMap<String, (String, String)>,
    protocol: u32,
}

#[derive(Clone)]
pub(crate) struct Routes {
    pub group: GroupId,
    pub own: NodeId,
    host: Arc<dyn Host>,
    book: Arc<Mutex<Book>>,
}

/// The way to one member of a formed group. It follows the member when that moves.
#[derive(Clone)]
pub(crate) struct Route {
    pub routes: Routes,
    pub envelope: proto::Envelope,
    /// For as long as the book lacks the member.
    first: Lanes,
}

impl Route {
    pub fn name(&self) -> &str {
        &self.first.peer.name
    }

    pub fn lanes(&self) -> Lanes {
        self.routes.book.lock().lanes.get(self.name()).unwrap_or(&self.first).clone()
    }

    /// A connection of its own.
    pub fn bulk_client(&self) -> Client {
        bulk_client(&self.routes.host, &self.lanes().peer)
    }
}

impl Routes {
    pub fn new(group: GroupId, own: NodeId, host: Arc<dyn Host>) -> Self {
        Self { group, own, host, book: Arc::default() }
    }

    /// Keeps the connections to the members that have not moved.
    pub fn learn(&self, config: &Config, membership: &Membership) {
        let book = &mut *self.book.lock();
        book.names.extend(membership.nodes().map(|(&id, seat)| (NodeId(id), seat.name.clone())));
        let mut old = std::mem::take(&mut book.lanes);
        let located = config.locate(membership);
        book.strays
            .retain(|name, (new, _)| located.iter().any(|peer| (&peer.name, &peer.address) == (name, new)));
        for mut peer in located {
            if let Some((_, found)) = book.strays.get(&peer.name) {
                peer.address = found.clone();
            }
            let kept = old.remove(&peer.name).filter(|lanes| lanes.peer == peer);
            book.lanes.insert(peer.name.clone(), kept.unwrap_or_else(|| Lanes::new(&self.host, peer)));
        }
        book.protocol = membership.protocol();
    }

    /// Reaches a member over `lanes` for as long as its address is `expected`'s.
    pub fn divert(&self, expected: Peer, lanes: Lanes) {
        let book = &mut *self.book.lock();
        book.strays.insert(expected.name.clone(), (expected.address, lanes.peer.address.clone()));
        book.lanes.insert(expected.name, lanes);
    }

    pub fn lanes(&self) -> Vec<Lanes> {
        self.book.lock().lanes.values().cloned().collect()
    }

    pub fn address_of(&self, name: &str) -> Option<String> {
        Some(self.book.lock().lanes.get(name)?.peer.address.clone())
    }

    /// The one that the group has agreed on.
    pub fn protocol(&self) -> u32 {
        self.book.lock().protocol
    }

    pub fn to(&self, node: NodeId) -> Option<Route> {
        let book = self.book.lock();
        Some(self.over(node, book.lanes.get(book.names.get(&node)?)?.clone()))
    }

    /// openraft asks for the way to a new member before it tells anyone of the new membership.
    pub fn to_peer(&self, node: NodeId, peer: Peer) -> Route {
        let known = self.book.lock().lanes.get(&peer.name).cloned();
        self.over(node, known.unwrap_or_else(|| Lanes::new(&self.host, peer)))
    }

    fn over(&self, node: NodeId, first: Lanes) -> Route {
        let envelope = proto::Envelope { group: self.group.0, from: self.own.0, to: node.0 };
        Route { routes: self.clone(), envelope, first }
    }

    pub fn name_of(&self, node: NodeId) -> String {
        self.book.lock().names.get(&node).cloned().unwrap_or_else(|| node.to_string())
    }
}
