//! Listing and changing the group's members. etcd's calls for that are in `etcd/cluster.rs`.

use std::sync::Arc;

use matchpoint_client::v1::{self, member_change::Action};
use matchpoint_replication::{Change, Denial, DenialKind, Listed, Peer, Who};

use crate::error::{Error, Kind};
use crate::server::ports::Security;
use crate::server::shared::{Backend, CallContext};

impl From<Denial> for Error {
    fn from(denial: Denial) -> Self {
        let kind = match denial.kind() {
            DenialKind::OutcomeUnknown => Kind::OutcomeUnknown,
            DenialKind::Unsettled => Kind::NoMaster,
            DenialKind::NotFound => Kind::MemberNotFound,
            DenialKind::NameTaken => Kind::MemberExists,
            DenialKind::AddressTaken => Kind::AddressTaken,
            DenialKind::CostsQuorum => Kind::CostsQuorum,
            DenialKind::VotesAlready => Kind::VotesAlready,
            DenialKind::NotCaughtUp => Kind::NotCaughtUp,
            DenialKind::BadAddress | DenialKind::TooMany | DenialKind::NotYet => Kind::MembersStay,
        };
        kind.because(denial.why)
    }
}

pub(crate) fn require_joined(members: Option<Vec<Listed>>) -> Result<Vec<Listed>, Error> {
    members.ok_or_else(|| Kind::NoMaster.because("the node has not joined its group yet"))
}

/// Returns the members after the change.
pub(crate) async fn change_members(call: &CallContext, change: Change) -> Result<Vec<Listed>, Error> {
    if call.closing.is_cancelled() {
        return Err(Error::stopping());
    }
    call.confirm_root().await?;
    let changed =
        call.member.tasks().child_token().run_until_cancelled_owned(call.member.change(change)).await;
    Ok(changed.ok_or_else(|| Kind::OutcomeUnknown.because("the node stopped meanwhile"))??)
}

pub(crate) struct Members {
    backend: Arc<Backend>,
    has_peer_tls: bool,
    has_client_tls: bool,
}

fn url(has_tls: bool, address: &str) -> String {
    format!("{}://{address}", if has_tls { "https" } else { "http" })
}

impl Members {
    pub(super) fn new(backend: Arc<Backend>, security: &Security) -> Self {
        Self { backend, has_peer_tls: security.peers.is_some(), has_client_tls: security.advertises_tls }
    }

    pub fn peer_url(&self, address: &str) -> String {
        url(self.has_peer_tls, address)
    }

    pub fn client_url(&self, address: &str) -> String {
        url(self.has_client_tls, address)
    }

    /// Takes `HOST:PORT`, or a URL as etcd's clients give it.
    pub fn parse_peer_address(&self, text: &str) -> Result<String, Error> {
        let text = text.strip_prefix("https://").filter(|_| self.has_peer_tls).unwrap_or(text);
        Peer::parse_reachable(text).map_err(|why| Kind::BadAddress.because(why))
    }

    pub(super) async fn list(&self) -> Result<v1::Members, Error> {
        // With a master, catch up first, so that the list shows every change that has been acknowledged.
        // Without one, an operator still needs to see what this node knows.
        if self.backend.member.watch_status().borrow().master.is_some() {
            _ = self.backend.reads.linearize().await;
        }
        Ok(self.describe_members(require_joined(self.backend.member.call_members().await)?))
    }

    pub(super) async fn change(
        &self,
        call: &CallContext,
        request: v1::MemberChange,
    ) -> Result<v1::Members, Error> {
        let name = Peer::parse_name(&request.name).map_err(|why| Kind::Invalid.because(why))?;
        let change = match request.action.ok_or_else(|| Error::unknown("the action"))? {
            Action::Add(add) => Change::Add {
                name: Some(name),
                address: self.parse_peer_address(&add.address)?,
                is_read_replica: add.is_read_replica,
            },
            Action::Remove(_) => Change::Remove(Who::Name(name)),
            Action::Promote(_) => Change::Promote(Who::Name(name)),
            Action::Update(update) => {
                Change::Update(Who::Name(name), self.parse_peer_address(&update.address)?)
            }
        };
        Ok(self.describe_members(change_members(call, change).await?))
    }

    fn describe_members(&self, mut members: Vec<Listed>) -> v1::Members {
        let master = self.backend.member.watch_status().borrow().master;
        members.sort_by(|a, b| (&a.name, !a.votes).cmp(&(&b.name, !b.votes)));
        let protocol = members.first().map_or(0, |member| member.protocol);
        let describe = |member: Listed| {
            let role = match (member.votes, member.is_read_replica) {
                (true, _) => v1::MemberRole::Voter,
                (false, true) => v1::MemberRole::ReadReplica,
                (false, false) => v1::MemberRole::Joining,
            };
            v1::Member {
                name: member.name,
                id: member.id.0,
                role: role.into(),
                is_expected: member.is_expected,
                is_master: master == Some(member.id),
                peer_address: member.peer_address,
                client_address: member.client_address,
                protocol: member.speaks,
                answers: member.answers,
            }
        };
        v1::Members { members: members.into_iter().map(describe).collect(), protocol }
    }
}
