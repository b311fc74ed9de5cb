//! What a running node does about damage that is beyond repair.
//!
//! As master it hands over, unless it can only shed its log. It still votes and acknowledges, so it carries on
//! until giving up its data costs the group nothing:
//!
//! - Usually that is when the others are a sound majority. The node stops, and [rejoins](super::rejoin).
//! - That time never comes in a group of two, or if the missing members are beyond repair too and wait for this node. It then
//!   stops to [shed](super::shed) its log, as soon as its master is sound and it makes a majority with members that vote.
//!
//! A member that is merely silent or behind may return, so the node does not shed its log for that: writes would stop until it
//! had caught up again. But a node that cannot apply frees no space either. Once its full disk stops the puts, it sheds.

use std::sync::Arc;

use futures_util::future::join_all;
use matchpoint_vlsn::NodeId;
use tokio::time::{Instant, sleep};

use crate::config::protocol::REPAIRING;
use crate::election::Election;
use crate::membership::changes::Mastership;
use crate::membership::discovery::contacts;
use crate::membership::only_copy;
use crate::raft::consensus::Consensus;
use crate::raft::members::{MembersExt, decode_membership, saved_membership};
use crate::raft::types::Members;
use crate::repair::rejoin::{POLL, remind};
use crate::repair::vouches::{KeptVote, Vouches};
use crate::repair::{Repair, has_sources};
use crate::runtime::errors::Halt;
use crate::runtime::events::Event;
use crate::transport::hello::{Greeting, greet_all, is_stopped_by_damage};

/// A hand-over pauses writes, so one that has failed is tried again only after this many leases.
const HAND_OVER_LEASES: u32 = 6;

impl Repair {
    /// Stops the node if it has damage that is beyond repair, as soon as the others can do without its data.
    /// `election` is empty until consensus has started. `stops_puts` says whether the damage has filled its disk.
    pub async fn stop_when_replaceable(
        self: Arc<Self>,
        election: impl Fn() -> Option<Arc<Election>>,
        stops_puts: impl Fn() -> bool,
    ) -> Result<(), Halt> {
        let local = &self.local;
        let mut beyond_repair = self.beyond_repair.subscribe();
        let mut reminded = None;
        let mut next_hand_over = Instant::now();
        let mut vouches = Vouches::default();
        loop {
            let fault = beyond_repair.wait_for(Option::is_some).await.ok().and_then(|fault| fault.clone());
            let fault = fault.expect("the sender lives as long as `self`");
            let reason = fault.to_string();
            let Some((consensus, election)) = self.consensus.get().zip(election()) else {
                // Consensus waits for this repair, so the node is of no use to its group as it is.
                sleep(POLL).await;
                if self.consensus.get().is_none() && self.beyond_repair.borrow().is_some() {
                    let peers = contacts(&local.config, local.host(), Some(&local.store.identity()));
                    only_copy::check_masters(local, &greet_all(&local.config, &peers).await).await?;
                    return Err(fault.into());
                }
                continue;
            };
            let answers = greet_all(&local.config, &consensus.address_book.connections()).await;
            only_copy::check_masters(local, &answers).await?;
            let must_shed = stops_puts() || self.cannot_rejoin(consensus, &answers).await;
            let master = local.status().master;
            let feeder =
                master.filter(|&master| must_shed && self.could_be_fed_by(master, &consensus.members()));
            let keeps_vote = feeder.map(|master| KeptVote { own: local.id, master });
            // It may be unable to feed a member that it needs to be sound.
            if keeps_vote.is_none() && local.leads() && next_hand_over <= Instant::now() {
                _ = election.hand_over().await;
                next_hand_over = Instant::now() + HAND_OVER_LEASES * local.timers().lease;
                continue;
            }
            let members = master.map(|_| consensus.members());
            if vouches.suffice(&**local.host(), &self.sources(), members.as_ref(), keeps_vote, &answers).await
            {
                election.retire().await;
                // The group may yet turn out to need its vote, so it chooses what to give up once it has stopped.
                return Err(fault.into());
            }
            if !vouches.are_checking()
                && let Some(text) =
                    remind(&mut reminded, &reason, "this node carries on with what it can read")
            {
                local.events().emit(Event::Damage(text));
            }
            sleep(POLL).await;
        }
    }

    /// Whether the other voters would be no sound majority even if all that are silent returned.
    async fn cannot_rejoin(&self, consensus: &Consensus, answers: &[Greeting]) -> bool {
        let local = &self.local;
        let connections = consensus.address_book.connections();
        let is_damaged = async |(peer, reply): &Greeting| match reply {
            Ok(reply) => reply.is_beyond_repair,
            Err(_) => match connections.iter().find(|other| other.peer.name == peer.name) {
                Some(other) => is_stopped_by_damage(local.greeting_limit(), other).await,
                None => false,
            },
        };
        let are_damaged = join_all(answers.iter().map(is_damaged)).await;
        let members = consensus.members();
        let damaged = answers.iter().zip(are_damaged).filter(|(_, is_damaged)| *is_damaged);
        let damaged: Vec<NodeId> =
            damaged.flat_map(|((peer, _), _)| members.named(&peer.name).map(|(node, _)| node)).collect();
        !members.is_sole_voter(local.id)
            && !members.has_quorum(|node| node != local.id && !damaged.contains(&node))
    }

    /// Whether the node, once it has stopped, can prove that a voter holds all that its log is needed for. It will
    /// know only the saved membership then. A master proves it, and so does the one other voter of two.
    fn could_be_fed_by(&self, master: NodeId, members: &Members) -> bool {
        let local = &self.local;
        let identity = local.store.identity();
        let saved = saved_membership(&identity).and_then(|saved| decode_membership(&saved.membership).ok());
        let Some(saved) = saved else { return false };
        let is_one_of_two = saved == *members && members.voter_ids().count() == 2;
        has_sources(&local.config, &identity)
            && members.protocol() >= REPAIRING
            && saved.votes(local.id)
            && members.votes(local.id)
            && if master == local.id { is_one_of_two } else { saved.votes(master) }
    }
}
