//! Changes of the members that an operator or a joining node asks for. Any member takes one, and passes
//! it on until a master has made or refused it.

mod rules;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use matchpoint_engine::Mark;
use matchpoint_vlsn::{GroupId, NodeId};
use tokio::time::{Instant, sleep, timeout};
use tonic::{Code, Status};

use self::rules::{ChangeRules, Decision};
pub use self::rules::{MAX_MEMBERS, MAX_VOTERS};
use crate::config::peer::Peer;
use crate::member::{Formed, Member};
use crate::membership::discovery::greet;
use crate::membership::listing::Listed;
use crate::membership::precheck::Precheck;
use crate::proto::change::{self, Action};
use crate::proto::change_reply::Result as Outcome;
use crate::proto::denial::Kind;
use crate::proto::{self, ChangeReply, ChangeRequest, Denial, Empty};
use crate::raft::members::{decode_membership, encode_membership};
use crate::raft::types::Members;
use crate::runtime::events::Event;
use crate::transport::connections::{PeerConnections, cause, never_sent, within};

/// A change is given up after this many leases, which is time for a hand-over and an election.
const CHANGE_LEASES: u32 = 15;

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
    /// Makes a seat for a node that is yet to start. With no name, the node brings its own.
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
    fn because(self, why: impl Into<String>) -> Denial {
        Denial { kind: self.into(), why: why.into() }
    }
}

impl Change {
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

fn read(reply: Result<ChangeReply, Status>) -> Result<Members, Denial> {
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

impl Member {
    /// Returns the members once the change is committed.
    pub async fn change(self: &Arc<Self>, change: Change) -> Result<Vec<Listed>, Denial> {
        let formed = self.formed.get().ok_or_else(|| Kind::Unsettled.because("it is in no group yet"))?;
        // etcd's API takes a member id of 0 for none.
        let members = self.retry_change(formed, change.encode(NodeId(self.host().random().max(1)))).await?;
        Ok(self.list(&members))
    }

    /// Asks the member `node` of `group`, at the far end of `lanes`, for a seat for this node.
    pub(crate) async fn ask_to_join(
        &self,
        group: GroupId,
        node: NodeId,
        connections: &PeerConnections,
    ) -> Result<(), Denial> {
        let (address, is_read_replica) = (self.config.peer_address().into(), self.config.is_read_replica);
        let add = change::Add { id: self.id.0, address, is_read_replica, is_joining: true };
        let request = ChangeRequest {
            envelope: Some(proto::Envelope { group: group.0, from: self.id.0, to: node.0 }),
            change: Some(proto::Change {
                who: Some(change::Who::Name(self.name().into())),
                action: Some(Action::Add(add)),
            }),
            ..Default::default()
        };
        read(
            within(CHANGE_LEASES * self.config.timers.lease, connections.control.clone().change(request))
                .await,
        )
        .map(drop)
    }

    pub(crate) async fn answer_change(
        self: &Arc<Self>,
        formed: &Arc<Formed>,
        request: ChangeRequest,
    ) -> ChangeReply {
        let change = request.change.unwrap_or_default();
        let result = match request.is_passed_on {
            true => self.change_as_master(formed, change, request.is_repeated).await,
            false => self.retry_change(formed, change).await,
        };
        let result =
            result.map_or_else(Outcome::Denial, |members| Outcome::Membership(encode_membership(&members)));
        ChangeReply { result: Some(result) }
    }

    async fn retry_change(
        self: &Arc<Self>,
        formed: &Arc<Formed>,
        change: proto::Change,
    ) -> Result<Members, Denial> {
        let timers = self.config.timers;
        let (deadline, mut doubt) = (Instant::now() + CHANGE_LEASES * timers.lease, None);
        loop {
            let attempt =
                tokio::time::timeout_at(deadline, self.ask_master(formed, change.clone(), doubt.is_some()));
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
        self: &Arc<Self>,
        formed: &Arc<Formed>,
        change: proto::Change,
        is_repeated: bool,
    ) -> Result<Members, Denial> {
        let master = self.standing.borrow().master;
        if master == Some(self.id) {
            return self.change_as_master(formed, change, is_repeated).await;
        }
        let route = master.and_then(|master| formed.address_book.to(master));
        let route = route.ok_or_else(|| {
            Kind::Unsettled.because("it has no master; a majority of the group must be running")
        })?;
        let request = ChangeRequest {
            envelope: Some(route.envelope),
            change: Some(change),
            is_passed_on: true,
            is_repeated,
        };
        read(route.connections().control.change(request).await.map(tonic::Response::into_inner))
    }

    async fn change_as_master(
        self: &Arc<Self>,
        formed: &Arc<Formed>,
        change: proto::Change,
        is_repeated: bool,
    ) -> Result<Members, Denial> {
        let unsettled = || Kind::Unsettled.because("the master or the members are changing");
        let action = change
            .action
            .ok_or_else(|| Kind::NotYet.because("the master does not know this change; upgrade it"))?;
        let _turn =
            timeout(2 * self.config.timers.lease, formed.changing.lock()).await.map_err(|_| unsettled())?;
        let found = match &action {
            Action::Add(change::Add { address, .. }) | Action::Update(address) => {
                let peer = Peer { name: String::new(), address: address.clone() };
                Some(greet(&self.config, &PeerConnections::new(&self.store.host, peer)).await)
            }
            Action::Remove(_) | Action::Promote(_) => None,
        };
        if !self.leads() {
            return Err(unsettled());
        }
        let precheck = Precheck::call(self, formed).await.ok_or_else(unsettled)?;
        let rules = ChangeRules { precheck: &precheck, master: self.id, found: found.as_ref(), is_repeated };
        match rules.decide(change.who.as_ref(), &action)? {
            Decision::Done => Ok(precheck.members),
            Decision::HandOver => Err(match self.hand_over_to_best(formed).await {
                Ok(()) => unsettled(),
                Err(why) => Kind::Unsettled.because(format!("the master has to hand over first, but {why}")),
            }),
            Decision::Propose(changes, text) => {
                let members = precheck.propose(self, formed, changes).await;
                let members = members
                    .ok_or_else(|| Kind::OutcomeUnknown.because("the change was not seen to commit"))?;
                let mark = match action {
                    Action::Add(_) => Mark::MemberAdded,
                    Action::Remove(_) => Mark::MemberRemoved,
                    Action::Promote(_) => Mark::MemberPromoted,
                    Action::Update(_) => Mark::MemberMoved,
                };
                self.store.events.emit(Event::Members(text).marked(mark));
                Ok(members)
            }
        }
    }
}
