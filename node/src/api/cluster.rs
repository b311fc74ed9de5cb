use matchpoint_client::etcd::cluster_server::Cluster;
use matchpoint_client::etcd::{Member, MemberListRequest, MemberListResponse};
use matchpoint_replication::Listed;
use tonic::Request;

use super::{Api, Reply};
use crate::error::Kind;

fn describe(Listed { id, name, votes, peer_address, client_address }: Listed) -> Member {
    let url = |address| format!("http://{address}");
    let (peer_ur_ls, client_ur_ls) = (vec![url(peer_address)], client_address.map(url).into_iter().collect());
    Member { id: id.0, name, peer_ur_ls, client_ur_ls, is_learner: !votes }
}

#[tonic::async_trait]
impl Cluster for Api {
    async fn member_list(&self, request: Request<MemberListRequest>) -> Reply<MemberListResponse> {
        if request.into_inner().linearizable {
            self.reads.linearize().await?;
        }
        let members = self.member.members().await.filter(|members| !members.is_empty());
        let members =
            members.ok_or_else(|| Kind::NoMaster.because("the node has not joined its group yet"))?;
        Ok(MemberListResponse {
            header: self.own_header(),
            members: members.into_iter().map(describe).collect(),
        }
        .into())
    }
}
