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
use crate::server::admin::members;
use crate::server::{Api, Reply};

impl Api {
    fn as_etcd_has(&self, members: Vec<Listed>) -> Vec<Member> {
        let url = |tls: &Option<_>, address| {
            format!("{}://{address}", if tls.is_some() { "https" } else { "http" })
        };
        let describe = |Listed { id, name, votes, is_expected, peer_address, client_address, .. }| Member {
            id: id.0,
            // etcd's clients take a member with no name for one that has not started.
            name: if is_expected { String::new() } else { name },
            peer_ur_ls: vec![url(&self.security.peers, peer_address)],
            client_ur_ls: client_address
                .map(|address| url(&self.security.clients, address))
                .into_iter()
                .collect(),
            is_learner: !votes,
        };
        members.into_iter().map(describe).collect()
    }

    fn only_address(&self, urls: &[String]) -> Result<String, Error> {
        match urls {
            [url] => self.peer_address(url),
            _ => Err(Kind::BadAddress.because("a member has exactly one peer URL")),
        }
    }
}

#[tonic::async_trait]
impl Cluster for Api {
    async fn member_list(&self, request: Request<MemberListRequest>) -> Reply<MemberListResponse> {
        if request.into_inner().linearizable {
            self.reads.linearize().await?;
        }
        Ok(MemberListResponse {
            header: self.own_header(),
            members: self.as_etcd_has(members::in_group(self.member.members().await)?),
        }
        .into())
    }

    async fn member_add(&self, request: Request<MemberAddRequest>) -> Reply<MemberAddResponse> {
        let (address, is_read_replica) =
            (self.only_address(&request.get_ref().peer_ur_ls)?, request.get_ref().is_learner);
        let listed = self
            .of(&request)
            .change_members(Change::Add { name: None, address: address.clone(), is_read_replica })
            .await?;
        let added = listed.iter().position(|member| member.peer_address == address);
        let members = self.as_etcd_has(listed);
        Ok(MemberAddResponse {
            header: self.own_header(),
            member: added.map(|index| members[index].clone()),
            members,
        }
        .into())
    }

    async fn member_remove(&self, request: Request<MemberRemoveRequest>) -> Reply<MemberRemoveResponse> {
        let members = self.as_etcd_has(
            self.of(&request).change_members(Change::Remove(Who::Id(NodeId(request.get_ref().id)))).await?,
        );
        Ok(MemberRemoveResponse { header: self.own_header(), members }.into())
    }

    async fn member_update(&self, request: Request<MemberUpdateRequest>) -> Reply<MemberUpdateResponse> {
        let MemberUpdateRequest { id, peer_ur_ls } = request.get_ref();
        let members = self.as_etcd_has(
            self.of(&request)
                .change_members(Change::Update(Who::Id(NodeId(*id)), self.only_address(peer_ur_ls)?))
                .await?,
        );
        Ok(MemberUpdateResponse { header: self.own_header(), members }.into())
    }

    async fn member_promote(&self, request: Request<MemberPromoteRequest>) -> Reply<MemberPromoteResponse> {
        let members = self.as_etcd_has(
            self.of(&request).change_members(Change::Promote(Who::Id(NodeId(request.get_ref().id)))).await?,
        );
        Ok(MemberPromoteResponse { header: self.own_header(), members }.into())
    }
}
