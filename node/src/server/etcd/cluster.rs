//! etcd's `Cluster` service. A learner there is a member without a vote here.

use std::sync::Arc;

use matchpoint_client::etcd::cluster_server::Cluster;
use matchpoint_client::etcd::{
    Member, MemberAddRequest, MemberAddResponse, MemberListRequest, MemberListResponse, MemberPromoteRequest,
    MemberPromoteResponse, MemberRemoveRequest, MemberRemoveResponse, MemberUpdateRequest,
    MemberUpdateResponse,
};
use matchpoint_replication::{Change, Listed, Who};
use matchpoint_vlsn::NodeId;
use tonic::Request;

use crate::error::{Error, Kind};
use crate::server::admin::{Members, change_members, require_joined};
use crate::server::shared::{Backend, Reply};

pub(super) struct ClusterService {
    pub backend: Arc<Backend>,
    pub members: Arc<Members>,
}

impl ClusterService {
    fn describe(&self, members: Vec<Listed>) -> Vec<Member> {
        let describe = |Listed { id, name, votes, is_expected, peer_address, client_address, .. }| Member {
            id: id.0,
            // etcd's clients take a member with no name for one that has not started.
            name: if is_expected { String::new() } else { name },
            peer_ur_ls: vec![self.members.peer_url(&peer_address)],
            client_ur_ls: client_address.iter().map(|address| self.members.client_url(address)).collect(),
            is_learner: !votes,
        };
        members.into_iter().map(describe).collect()
    }

    fn only_address(&self, urls: &[String]) -> Result<String, Error> {
        match urls {
            [url] => self.members.parse_peer_address(url),
            _ => Err(Kind::BadAddress.because("a member has exactly one peer URL")),
        }
    }
}

#[tonic::async_trait]
impl Cluster for ClusterService {
    async fn member_list(&self, request: Request<MemberListRequest>) -> Reply<MemberListResponse> {
        if request.into_inner().linearizable {
            self.backend.reads.linearize().await?;
        }
        let header = self.backend.current_header();
        let members = self.describe(require_joined(self.backend.member.members().await)?);
        Ok(MemberListResponse { header, members }.into())
    }

    async fn member_add(&self, request: Request<MemberAddRequest>) -> Reply<MemberAddResponse> {
        let call = self.backend.for_request(&request);
        let MemberAddRequest { peer_ur_ls, is_learner } = request.into_inner();
        let address = self.only_address(&peer_ur_ls)?;
        let change = Change::Add { name: None, address: address.clone(), is_read_replica: is_learner };
        let listed = change_members(&call, change).await?;
        let added = listed.iter().position(|member| member.peer_address == address);
        let members = self.describe(listed);
        let member = added.map(|index| members[index].clone());
        Ok(MemberAddResponse { header: call.current_header(), member, members }.into())
    }

    async fn member_remove(&self, request: Request<MemberRemoveRequest>) -> Reply<MemberRemoveResponse> {
        let call = self.backend.for_request(&request);
        let change = Change::Remove(Who::Id(NodeId(request.get_ref().id)));
        let members = self.describe(change_members(&call, change).await?);
        Ok(MemberRemoveResponse { header: call.current_header(), members }.into())
    }

    async fn member_update(&self, request: Request<MemberUpdateRequest>) -> Reply<MemberUpdateResponse> {
        let call = self.backend.for_request(&request);
        let MemberUpdateRequest { id, peer_ur_ls } = request.get_ref();
        let change = Change::Update(Who::Id(NodeId(*id)), self.only_address(peer_ur_ls)?);
        let members = self.describe(change_members(&call, change).await?);
        Ok(MemberUpdateResponse { header: call.current_header(), members }.into())
    }

    async fn member_promote(&self, request: Request<MemberPromoteRequest>) -> Reply<MemberPromoteResponse> {
        let call = self.backend.for_request(&request);
        let change = Change::Promote(Who::Id(NodeId(request.get_ref().id)));
        let members = self.describe(change_members(&call, change).await?);
        Ok(MemberPromoteResponse { header: call.current_header(), members }.into())
    }
}
