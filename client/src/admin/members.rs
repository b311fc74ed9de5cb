//! The calls of an operator.

use prost::Message;
use tonic::{Code, Response, Status};

use crate::client::{Client, Kind};
use crate::connection::link::Link;
use crate::error::Error;
use crate::protocol::v1;
use crate::protocol::v1::admin_client::AdminClient;
use crate::protocol::v1::member_change::{Action, Add, Promote, Remove, Update};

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
    pub(crate) async fn call_upgraded<
        Q: Message + Clone,
        R,
        F: Future<Output = Result<Response<R>, Status>>,
    >(
        &self,
        kind: Kind,
        request: Q,
        send: impl Fn(Link, Q) -> F,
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
}
