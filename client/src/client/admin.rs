//! The calls of an operator.

use futures_util::future::join_all;
use prost::Message;
use tokio::time::Instant;
use tonic::transport::Channel;
use tonic::{Code, Response, Status};

use super::{Client, Kind, Node, PROBE_TIMEOUT, until};
use crate::error::describe;
use crate::v1::admin_client::AdminClient;
use crate::v1::member_change::{Action, Add, Promote, Remove, Update};
use crate::{Error, v1};

/// Enough for a million files.
const MAX_SPACE_BYTES: usize = 128 << 20;

impl Client {
    /// The group's members. It needs no quorum, and without one the list may be out of date.
    pub async fn members(&self) -> Result<v1::Members, Error> {
        let send = |channel, request| async move { AdminClient::new(channel).list_members(request).await };
        self.call_upgraded(Kind::LocalRead, v1::ListMembersRequest {}, send).await
    }

    /// Makes a place for a node that will answer at the peer address `address`. Unless it is a read replica,
    /// it gets a vote when it has caught up.
    pub async fn add_member(
        &self,
        name: &str,
        address: &str,
        is_read_replica: bool,
    ) -> Result<v1::Members, Error> {
        self.change_member(name, Action::Add(Add { address: address.into(), is_read_replica })).await
    }

    /// Takes a member out of the group, after which its node stops. A master hands over first.
    pub async fn remove_member(&self, name: &str) -> Result<v1::Members, Error> {
        self.change_member(name, Action::Remove(Remove {})).await
    }

    /// Gives a vote to a read replica that has caught up.
    pub async fn promote_member(&self, name: &str) -> Result<v1::Members, Error> {
        self.change_member(name, Action::Promote(Promote {})).await
    }

    /// Has the others look for a member at another peer address.
    pub async fn update_member(&self, name: &str, address: &str) -> Result<v1::Members, Error> {
        self.change_member(name, Action::Update(Update { address: address.into() })).await
    }

    async fn change_member(&self, name: &str, action: Action) -> Result<v1::Members, Error> {
        let send = |channel, request| async move { AdminClient::new(channel).change_member(request).await };
        self.call_upgraded(Kind::Write, v1::MemberChange { name: name.into(), action: Some(action) }, send)
            .await
    }

    /// For a call that, during an upgrade, only some nodes serve.
    async fn call_upgraded<Q: Message + Clone, R, F: Future<Output = Result<Response<R>, Status>>>(
        &self,
        kind: Kind,
        request: Q,
        send: impl Fn(Channel, Q) -> F,
    ) -> Result<R, Error> {
        let mut untried = 0..self.nodes.len();
        loop {
            let result = self.call(kind, request.clone(), &send).await;
            let is_unserved = matches!(result, Err(Error::Refused { code: Code::Unimplemented, .. }));
            let Some(next) = untried.next().filter(|_| is_unserved) else { return result };
            *self.current() = Some(next);
        }
    }

    /// Has the master hand over to the member `name`, and returns once that is master.
    pub async fn transfer(&self, name: &str) -> Result<(), Error> {
        let send = |channel, request| async move { AdminClient::new(channel).transfer(request).await };
        self.call(Kind::Read, v1::TransferRequest { name: name.into() }, send).await.map(drop)
    }

    /// Asks every endpoint once. Gives each address with its status, or with why it has none.
    pub async fn status(&self) -> Vec<(String, Result<v1::NodeStatus, String>)> {
        let deadline = Instant::now() + self.timeout.min(PROBE_TIMEOUT);
        let ask = |node: &Node| {
            let (address, mut admin) = (node.address.to_string(), AdminClient::new(node.channel.clone()));
            async move {
                (address, until(deadline, admin.status(v1::StatusRequest {})).await.map_err(|s| describe(&s)))
            }
        };
        join_all(self.nodes.iter().map(ask)).await
    }

    /// Asks every endpoint once. Gives each address with its log's files, or with why it has none.
    pub async fn space(&self) -> Vec<(String, Result<v1::NodeSpace, String>)> {
        let deadline = Instant::now() + self.timeout;
        let ask = |node: &Node| {
            let address = node.address.to_string();
            let mut admin = AdminClient::new(node.channel.clone()).max_decoding_message_size(MAX_SPACE_BYTES);
            async move {
                (address, until(deadline, admin.space(v1::SpaceRequest {})).await.map_err(|s| describe(&s)))
            }
        };
        join_all(self.nodes.iter().map(ask)).await
    }
}
