//! Lists and changes the group's members, and moves mastership.

use crate::call::CallKind;
use crate::client::Client;
use crate::error::Error;
use crate::protocol::v1;
use crate::protocol::v1::admin_client::AdminClient;
use crate::protocol::v1::member_change::{Action, Add, Promote, Remove, Update};

impl Client {
    /// The group's members. It needs no quorum, and without one the list may be out of date.
    pub async fn members(&self) -> Result<v1::Members, Error> {
        let send = |link, request| async move { AdminClient::new(link).list_members(request).await };
        self.call_upgraded(CallKind::LocalRead, v1::ListMembersRequest {}, send).await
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
        let send = |link, request| async move { AdminClient::new(link).change_member(request).await };
        self.call_upgraded(
            CallKind::Write,
            v1::MemberChange { name: name.into(), action: Some(action) },
            send,
        )
        .await
    }

    /// Has the master hand over to the member `name`, and returns once that is master.
    pub async fn transfer(&self, name: &str) -> Result<(), Error> {
        let send = |link, request| async move { AdminClient::new(link).transfer(request).await };
        self.call(CallKind::Idempotent, v1::TransferRequest { name: name.into() }, send).await.map(drop)
    }
}
