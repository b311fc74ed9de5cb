//! Changes of the members that an operator or a joining node asks for.
//!
//! Any member takes a request, and passes it to the master. It tries again through elections until a master
//! has made or refused the change. `rules` decides what the master does, and this file carries it out.

mod rules;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::time::Duration;

use matchpoint_engine::Mark;
use matchpoint_vlsn::{GroupId, NodeId};
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tonic::{Code, Status};

use self::rules::{ChangePlan, ChangeRules};
pub use self::rules::{MAX_MEMBERS, MAX_VOTERS};
use crate::config::peer::Peer;
use crate::membership::Membership;
use crate::membership::listing::Listed;
use crate::proto::change::{self, Action};
use crate::proto::change_reply::Result as Outcome;
use crate::proto::denial::Kind;
use crate::proto::{self, ChangeReply, ChangeRequest, Denial, Empty};
use crate::raft::local::LocalNode;
use crate::raft::members::{decode_membership, encode_membership};
use crate::raft::types::Members;
use crate::runtime::events::Event;
use crate::transport::connections::{PeerConnections, cause, never_sent, within};
use crate::transport::hello::{SLOW_HELLO_TIMEOUT, greet};

/// A change is given up after this many leases, which is time for a hand-over and an election.
const CHANGE_LEASES: u32 = 15;

/// What a change needs from [`crate::election`]. A master cannot remove or move itself, so it first has to
/// hand over to another voter.
pub(crate) trait Mastership: Sync {
    /// The members that would accept a hand-over, this one included.
    fn willing_members(&self) -> BTreeSet<NodeId>;

    /// Hands over to the best successor. The error says why that failed.
    fn hand_over(&self) -> impl Future<Output = Result<(), String>> + Send;
}

/// The member that a change is for.
#[derive(Clone, Debug)]
pub enum Who {
    Name(String),
    /// Its present id, or the one that it was added under.
    Id(NodeId),
}

/// Names and addresses are well formed, as [`Peer`] reads them.
#[derive(Clone, Debug)]
pub enum Change {
    /// Announces a node that is yet to start. With no name, the node brings its own.
    Add {
        name: Option<String>,
        address: String,
        is_read_replica: bool,
    },
    Remove(Who),
    /// Gives a read replica a vote.
    Promote(Who),
    /// Gives a member another address.
    Update(Who, String),
}

impl Kind {
    pub(crate) fn because(self, why: impl Into<String>) -> Denial {
        Denial { kind: self.into(), why: why.into() }
    }
}

impl Change {
    /// `fresh` becomes the id of a member that is added.
    fn encode(self, fresh: NodeId) -> proto::Change {
        let (who, action) = match self {
            Self::Add { name, address, is_read_replica } => {
                let add = change::Add { id: fresh.0, address, is_read_replica, is_joining: false };
                (name.map(Who::Name), Action::Add(add))
            }
            Self::Remove(who) => (Some(who), Action::Remove(Empty {})),
            Self::Promote(who) => (Some(who), Action::Promote(Empty {})),
            Self::Update(who, address) => (Some(who), Action::Update(address)),
        };
        let who = who.map(|who| match who {
            Who::Name(name) => change::Who::Name(name),
            Who::Id(id) => change::Who::Id(id.0),
        });
        proto::Change { who, action: Some(action) }
    }
}

fn decode_reply(reply: Result<ChangeReply, Status>) -> Result<Members, Denial> {
    match reply.map(|reply| reply.result) {
        Ok(Some(Outcome::Membership(payload))) => {
            decode_membership(&payload).map_err(|fault| Kind::OutcomeUnknown.because(fault.to_string()))
        }
        Ok(Some(Outcome::Denial(denial))) => Err(denial),
        Ok(None) => Err(Kind::OutcomeUnknown.because("the master's answer is empty")),
        Err(status) if status.code() == Code::Unimplemented => {
            Err(Kind::NotYet
                .because("a member runs a release that cannot change members; upgrade every member"))
        }
        Err(status) if never_sent(&status) => Err(Kind::Unsettled.because(cause(&status))),
        Err(status) => Err(Kind::OutcomeUnknown.because(cause(&status))),
    }
}

/// Asks `group` to admit this node. `contact` leads to its member `node`.
pub(super) async fn ask_to_join(
    local: &LocalNode,
    group: GroupId,
    node: NodeId,
    contact: &PeerConnections,
) -> Result<(), Denial> {
    let add = change::Add {
        id: local.id.0,
        address: local.config.peer_address().into(),
        is_read_replica: local.config.is_read_replica,
        is_joining: true,
    };
    let request = ChangeRequest {
        envelope: Some(proto::Envelope { group: group.0, from: local.id.0, to: node.0 }),
        change: Some(proto::Change {
            who: Some(change::Who::Name(local.name().into())),
            action: Some(Action::Add(add)),
        }),
        ..Default::default()
    };
    let reply = within(CHANGE_LEASES * local.timers().lease, contact.control.clone().change(request)).await;
    decode_reply(reply).map(drop)
}

impl Membership {
    /// Returns the members once the change is committed.
    pub async fn change(&self, mastership: &impl Mastership, change: Change) -> Result<Vec<Listed>, Denial> {
        // etcd's API takes a member id of 0 for none.
        let fresh = NodeId(self.local.host().random().max(1));
        let members = self.retry_change(mastership, change.encode(fresh)).await?;
        Ok(self.list(&members))
    }

    /// Answers a joining node, or a member that passes a change on.
    pub async fn answer_change(&self, mastership: &impl Mastership, request: ChangeRequest) -> ChangeReply {
        let change = request.change.unwrap_or_default();
        let result = match request.is_passed_on {
            true => self.change_as_master(mastership, change, request.is_repeated).await,
            false => self.retry_change(mastership, change).await,
        };
        let result =
            result.map_or_else(Outcome::Denial, |members| Outcome::Membership(encode_membership(&members)));
        ChangeReply { result: Some(result) }
    }

    /// Asks whoever is master, until the change is made or refused, or the time is up.
    async fn retry_change(
        &self,
        mastership: &impl Mastership,
        change: proto::Change,
    ) -> Result<Members, Denial> {
        let timers = self.local.timers();
        let deadline = Instant::now() + self.local.latency().stretch(CHANGE_LEASES * timers.lease);
        // The last attempt whose outcome is unknown. After one, a time-out must not claim that nothing
        // changed.
        let mut doubt = None;
        loop {
            let attempt = timeout_at(deadline, self.ask_master(mastership, change.clone(), doubt.is_some()));
            let late = |_| Err(Kind::OutcomeUnknown.because("the master did not answer in time"));
            let denial = match attempt.await.unwrap_or_else(late) {
                Err(denial) if denial.kind() == Kind::OutcomeUnknown => doubt.insert(denial).clone(),
                Err(denial) if denial.kind() == Kind::Unsettled => denial,
                settled => return settled,
            };
            sleep(timers.heartbeat / 2).await;
            if Instant::now() + timers.lease > deadline {
                return Err(doubt.unwrap_or(denial));
            }
        }
    }

    async fn ask_master(
        &self,
        mastership: &impl Mastership,
        change: proto::Change,
        is_repeated: bool,
    ) -> Result<Members, Denial> {
        let master = self.local.status().master;
        if master == Some(self.local.id) {
            return self.change_as_master(mastership, change, is_repeated).await;
        }
        let route = master.and_then(|master| self.consensus.address_book.to(master));
        let route = route.ok_or_else(|| {
            Kind::Unsettled.because("it has no master; a majority of the group must be running")
        })?;
        let request = ChangeRequest {
            envelope: Some(route.envelope),
            change: Some(change),
            is_passed_on: true,
            is_repeated,
        };
        decode_reply(route.connections().control.change(request).await.map(tonic::Response::into_inner))
    }

    async fn change_as_master(
        &self,
        mastership: &impl Mastership,
        change: proto::Change,
        is_repeated: bool,
    ) -> Result<Members, Denial> {
        let local = &self.local;
        let unsettled = || Kind::Unsettled.because("the master or the members are changing");
        let action = change
            .action
            .ok_or_else(|| Kind::NotYet.because("the master does not know this change; upgrade it"))?;
        let guard = timeout(2 * local.timers().lease, self.lock_changes()).await.map_err(|_| unsettled())?;
        let found = match &action {
            Action::Add(change::Add { address, .. }) | Action::Update(address) => {
                let peer = Peer { name: String::new(), address: address.clone() };
                // A node that has just asked to join is there, so it is worth waiting for.
                let is_joining = matches!(&action, Action::Add(add) if add.is_joining);
                let least = if is_joining { SLOW_HELLO_TIMEOUT } else { Duration::ZERO };
                Some(
                    greet(local.greeting_limit().max(least), &PeerConnections::new(local.host(), peer)).await,
                )
            }
            Action::Remove(_) | Action::Promote(_) => None,
        };
        if !local.leads() {
            return Err(unsettled());
        }
        let precheck = self.precheck(&guard).await.ok_or_else(unsettled)?;
        let rules = ChangeRules {
            precheck: &precheck,
            master: local.id,
            willing: &mastership.willing_members(),
            found: found.as_ref(),
            is_repeated,
        };
        match rules.decide(change.who.as_ref(), &action)? {
            ChangePlan::Done => Ok(precheck.members),
            // The caller then tries again, with the new master.
            ChangePlan::HandOver => Err(match mastership.hand_over().await {
                Ok(()) => unsettled(),
                Err(why) => Kind::Unsettled.because(format!("the master has to hand over first, but {why}")),
            }),
            ChangePlan::Propose(changes, text) => {
                let members = self.propose(&guard, &precheck, changes).await;
                let members = members
                    .ok_or_else(|| Kind::OutcomeUnknown.because("the change was not seen to commit"))?;
                let mark = match action {
                    Action::Add(_) => Mark::MemberAdded,
                    Action::Remove(_) => Mark::MemberRemoved,
                    Action::Promote(_) => Mark::MemberPromoted,
                    Action::Update(_) => Mark::MemberMoved,
                };
                local.events().emit(Event::Members(text).marked(mark));
                Ok(members)
            }
        }
    }
}
