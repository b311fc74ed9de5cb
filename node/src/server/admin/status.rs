//! A node's description of itself.

use matchpoint_client::v1;
use matchpoint_client::v1::admin_server::Admin;
use matchpoint_replication::Role;
use tonic::{Request, Response, Status};

use crate::error::Error;
use crate::observe::journal::ACCESS_TOPIC;
use crate::server::Api;

#[tonic::async_trait]
impl Admin for Api {
    async fn space(&self, _: Request<v1::SpaceRequest>) -> Result<Response<v1::NodeSpace>, Status> {
        Ok(Response::new(self.describe_space().await?))
    }

    async fn transfer(
        &self,
        request: Request<v1::TransferRequest>,
    ) -> Result<Response<v1::TransferResponse>, Status> {
        self.of(&request).transfer_to(&request.get_ref().name).await?;
        Ok(Response::new(v1::TransferResponse {}))
    }

    async fn list_members(
        &self,
        _: Request<v1::ListMembersRequest>,
    ) -> Result<Response<v1::Members>, Status> {
        Ok(Response::new(self.list_natively().await?))
    }

    async fn change_member(
        &self,
        request: Request<v1::MemberChange>,
    ) -> Result<Response<v1::Members>, Status> {
        Ok(Response::new(self.of(&request).change_natively(request.into_inner()).await?))
    }

    async fn health(&self, _: Request<v1::HealthRequest>) -> Result<Response<v1::HealthResponse>, Status> {
        self.reads.linearize().await?;
        Ok(Response::new(v1::HealthResponse {}))
    }

    async fn events(&self, request: Request<v1::EventsRequest>) -> Result<Response<v1::NodeEvents>, Status> {
        Ok(Response::new(self.read_journal(request.into_inner()).await?))
    }

    async fn status(&self, _: Request<v1::StatusRequest>) -> Result<Response<v1::NodeStatus>, Status> {
        Ok(Response::new(self.describe_node()))
    }
}

impl Api {
    pub(crate) async fn read_journal(&self, request: v1::EventsRequest) -> Result<v1::NodeEvents, Error> {
        let mut events = self.journal.recent(self.member.host(), request).await?;
        // A node that is being healed has its old journal, and may not know yet that callers have to log in.
        if self.reads.lag().is_none() && !self.pass.guard.rules().await?.is_enabled() {
            events.retain(|event| event.topic != ACCESS_TOPIC);
        }
        Ok(v1::NodeEvents { name: self.member.name().into(), events })
    }

    pub(crate) fn describe_node(&self) -> v1::NodeStatus {
        let (member, standing) = (&self.member, *self.member.standing().borrow());
        let (view, log) = (member.engine().view(), member.engine().log_state());
        let role = match standing.role {
            Role::Forming => v1::Role::Forming,
            Role::Joining => v1::Role::Joining,
            Role::ReadReplica => v1::Role::ReadReplica,
            Role::Replica => v1::Role::Replica,
            Role::Candidate => v1::Role::Candidate,
            Role::Master => v1::Role::Master,
        };
        let committed = log.committed.map(|id| id.vlsn);
        v1::NodeStatus {
            name: member.name().into(),
            node_id: member.id().0,
            group_id: member.group().map(|group| group.0),
            role: role.into(),
            term: standing.term.0,
            master: standing.master.and_then(|master| member.name_of(master)),
            first_vlsn: log.range.map(|range| range.first.0),
            last_vlsn: log.range.map(|range| range.last.0),
            commit_vlsn: committed.map(|vlsn| vlsn.0),
            applied_vlsn: view.applied().entry.map(|id| id.vlsn.0),
            group_commit_vlsn: member.group_committed().max(committed).map(|vlsn| vlsn.0),
            revision: view.applied().revision,
            log_bytes: log.size_bytes,
            version: env!("CARGO_PKG_VERSION").into(),
            alarms: member.alarms(),
        }
    }
}
