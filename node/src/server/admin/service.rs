//! `matchpoint.v1.Admin`.

use std::sync::Arc;

use matchpoint_client::v1::admin_server::Admin;
use matchpoint_client::{trailer, v1};
use tonic::metadata::MetadataValue;
use tonic::{Request, Response};

use super::Members;
use super::events::read_journal;
use super::space::describe_space;
use super::transfer::transfer_to;
use crate::observe::describe_node;
use crate::observe::journal::SharedJournal;
use crate::server::shared::{Backend, Reply};

pub(super) struct AdminService {
    pub backend: Arc<Backend>,
    pub members: Arc<Members>,
    pub journal: SharedJournal,
}

#[tonic::async_trait]
impl Admin for AdminService {
    async fn space(&self, _: Request<v1::SpaceRequest>) -> Reply<v1::NodeSpace> {
        Ok(describe_space(&self.backend).await?.into())
    }

    async fn transfer(&self, request: Request<v1::TransferRequest>) -> Reply<v1::TransferResponse> {
        transfer_to(&self.backend.for_request(&request), &request.get_ref().name).await?;
        Ok(v1::TransferResponse {}.into())
    }

    async fn list_members(&self, _: Request<v1::ListMembersRequest>) -> Reply<v1::Members> {
        Ok(self.members.list().await?.into())
    }

    async fn change_member(&self, request: Request<v1::MemberChange>) -> Reply<v1::Members> {
        let call = self.backend.for_request(&request);
        Ok(self.members.change(&call, request.into_inner()).await?.into())
    }

    async fn health(&self, _: Request<v1::HealthRequest>) -> Reply<v1::HealthResponse> {
        self.backend.reads.linearize().await?;
        let mut response = Response::new(v1::HealthResponse {});
        // The call needs no login, so it gives only the kinds, as the metrics do.
        for alarm in self.backend.member.raised_alarms() {
            response.metadata_mut().append(trailer::ALARM, MetadataValue::from_static(alarm.kind.name()));
        }
        Ok(response)
    }

    async fn events(&self, request: Request<v1::EventsRequest>) -> Reply<v1::NodeEvents> {
        Ok(read_journal(&self.backend, &self.journal, request.into_inner()).await?.into())
    }

    async fn status(&self, _: Request<v1::StatusRequest>) -> Reply<v1::NodeStatus> {
        Ok(describe_node(&self.backend.member).into())
    }
}
