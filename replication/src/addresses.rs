//! Where each member says that it is reached. Addresses are labels, so they are asked for and not logged.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use matchpoint_vlsn::NodeId;
use parking_lot::Mutex;

use crate::formation::survey;
use crate::member::Formed;
use crate::types::is_voter;
use crate::{Halt, Member};

const POLL: Duration = Duration::from_secs(5);
/// While some member has not answered yet.
const FIRST_POLL: Duration = Duration::from_millis(500);

/// The client address and the peer address that each name last gave.
#[derive(Default)]
pub(crate) struct Addresses(Mutex<BTreeMap<String, (String, String)>>);

#[derive(Clone, Debug)]
pub struct Listed {
    pub id: NodeId,
    pub name: String,
    pub votes: bool,
    pub peer_address: String,
    /// Absent if this node has not reached the member since it started.
    pub client_address: Option<String>,
}

impl Member {
    fn knows_all_addresses(&self) -> bool {
        self.addresses.0.lock().len() + 1 >= self.config.peers.len()
    }

    async fn ask_for_addresses(&self, formed: &Formed) {
        for (peer, reply) in survey(&self.config, &formed.routes.lanes).await {
            let is_member = |reply: &crate::proto::HelloReply| {
                let group = reply.charter.as_ref().map(|charter| charter.group);
                reply.name == peer.name && group.is_none_or(|group| group == formed.routes.group.0)
            };
            if let Some(reply) =
                reply.ok().filter(|reply| is_member(reply) && !reply.client_address.is_empty())
            {
                self.addresses.0.lock().insert(peer.name, (reply.client_address, reply.peer_address));
            }
        }
    }

    /// The newest membership in this node's log, by id. `None` until the group has formed.
    pub async fn members(&self) -> Option<Vec<Listed>> {
        let formed = self.formed.get()?;
        if !self.knows_all_addresses() {
            self.ask_for_addresses(formed).await;
        }
        let (membership, mut known) = (formed.membership(), self.addresses.0.lock().clone());
        known.insert(
            self.config.name.clone(),
            (self.config.client_address.clone(), self.config.peer_address().into()),
        );
        let list = |(&id, peer): (&u64, &crate::Peer)| {
            let (client_address, told) = known.get(&peer.name).cloned().unzip();
            let dialled = self.config.peers.iter().find(|own| own.name == peer.name).unwrap_or(peer);
            let (peer_address, votes) =
                (told.unwrap_or_else(|| dialled.address.clone()), is_voter(&membership, id));
            Listed { id: NodeId(id), name: peer.name.clone(), votes, peer_address, client_address }
        };
        Some(membership.nodes().map(list).collect())
    }
}

/// Asks ahead of time, so that a member which is down is still listed with its addresses.
pub(crate) async fn keep(member: Arc<Member>, formed: Arc<Formed>) -> Result<(), Halt> {
    loop {
        member.ask_for_addresses(&formed).await;
        tokio::time::sleep(if member.knows_all_addresses() { POLL } else { FIRST_POLL }).await;
    }
}
