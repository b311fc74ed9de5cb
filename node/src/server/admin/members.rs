//! Listing and changing the members. etcd's calls for that are in `cluster`.

use matchpoint_client::v1::{self, member_change::Action};
use matchpoint_replication::{Change, Denial, DenialKind, Listed, Peer, Who};

use crate::error::{Error, Kind};
use crate::server::Api;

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

pub(crate) fn in_group(members: Option<Vec<Listed>>) -> Result<Vec<Listed>, Error> {
    members.ok_or_else(|| Kind::NoMaster.because("the node has not joined its group yet"))
}

impl Api {
    pub(crate) fn peer_address(&self, text: &str) -> Result<String, Error> {
        let text = text.strip_prefix("https://").filter(|_| self.security.peers.is_some()).unwrap_or(text);
        Peer::parse_reachable(text).map_err(|why| Kind::BadAddress.because(why))
    }

    pub(crate) async fn change_members(&self, change: Change) -> Result<Vec<Listed>, Error> {
        if self.closing.is_cancelled() {
            return Err(Error::stopping());
        }
        self.confirm_root().await?;
        let changed =
            self.member.tasks().child_token().run_until_cancelled_owned(self.member.change(change)).await;
        Ok(changed.ok_or_else(|| Kind::OutcomeUnknown.because("the node stopped meanwhile"))??)
    }

    pub(crate) async fn list_natively(&self) -> Result<v1::Members, Error> {
        // With a master, the list shows every change that has been answered.
        if self.member.standing().borrow().master.is_some() {
            _ = self.reads.linearize().await;
        }
        Ok(self.describe_members(in_group(self.member.call_members().await)?))
    }

    pub(crate) async fn change_natively(&self, request: v1::MemberChange) -> Result<v1::Members, Error> {
        let name = Peer::parse_name(&request.name).map_err(|why| Kind::Invalid.because(why))?;
        let change = match request.action.ok_or_else(|| Error::unknown("the action"))? {
            Action::Add(add) => Change::Add {
                name: Some(name),
                address: self.peer_address(&add.address)?,
                is_read_replica: add.is_read_replica,
            },
            Action::Remove(_) => Change::Remove(Who::Name(name)),
            Action::Promote(_) => Change::Promote(Who::Name(name)),
            Action::Update(update) => Change::Update(Who::Name(name), self.peer_address(&update.address)?),
        };
        Ok(self.describe_members(self.change_members(change).await?))
    }

    fn describe_members(&self, mut members: Vec<Listed>) -> v1::Members {
        let master = self.member.standing().borrow().master;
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
