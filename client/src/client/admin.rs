//! The calls of an operator.

use std::time::Duration;

use futures_util::future::join_all;
use prost::Message;
use tokio::time::Instant;
use tonic::{Code, Response, Status};

use super::link::wants_login;
use super::{Client, Kind, Link, NOBODY_LISTENS_TIMEOUT, Node, PROBE_TIMEOUT, pause, until};
use crate::error::{could_not_connect, describe};
use crate::v1::admin_client::AdminClient;
use crate::v1::member_change::{Action, Add, Promote, Remove, Update};
use crate::{DEFAULT_DATABASE, Error, Keys, v1};

/// Enough for a million files, or a whole journal.
const MAX_REPORT_BYTES: usize = 128 << 20;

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
    pub(super) async fn call_upgraded<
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

    /// Succeeds once some endpoint could serve a linearizable read. It needs no log-in.
    pub async fn health(&self) -> Result<(), Error> {
        let (deadline, mut earlier) = (Instant::now() + self.timeout, None);
        let ask = |mut admin: AdminClient<Link>| async move { admin.health(v1::HealthRequest {}).await };
        loop {
            let limit = deadline.saturating_duration_since(Instant::now());
            let mut causes = Vec::new();
            for (address, answer) in self.ask_all(limit, ask).await {
                match answer {
                    Ok(_) => return Ok(()),
                    // It runs an earlier release, where nobody logs in.
                    Err(status) if status.code() == Code::Unimplemented => {
                        return self.database(DEFAULT_DATABASE).count(Keys::one("")).await.map(drop);
                    }
                    Err(status) => {
                        causes.push((could_not_connect(&status), format!("{address}: {}", describe(&status))))
                    }
                }
            }
            let gives_up = causes.iter().all(|(is_absent, _)| *is_absent)
                && self.timeout - limit >= NOBODY_LISTENS_TIMEOUT;
            let cause = causes.into_iter().map(|(_, cause)| cause).collect::<Vec<_>>().join("; ");
            if gives_up || !pause(deadline).await {
                // An attempt that the deadline cut short says less than the one before it.
                return Err(Error::Unavailable(
                    earlier.filter(|_| Instant::now() >= deadline).unwrap_or(cause),
                ));
            }
            earlier = Some(cause);
        }
    }

    async fn ask_all<T, F: Future<Output = Result<Response<T>, Status>>>(
        &self,
        limit: Duration,
        call: impl Fn(AdminClient<Link>) -> F,
    ) -> Vec<(String, Result<T, Status>)> {
        let (deadline, call) = (Instant::now() + limit, &call);
        let ask = |node: &Node| {
            let (address, admin) = (node.address.to_string(), AdminClient::new(node.channel.clone()));
            let admin = admin.max_decoding_message_size(MAX_REPORT_BYTES);
            async move {
                match until(deadline, call(admin.clone())).await {
                    Err(status) if wants_login(&status) => (address, until(deadline, call(admin)).await),
                    answer => (address, answer),
                }
            }
        };
        join_all(self.nodes.iter().map(ask)).await
    }

    /// Asks every endpoint once. Gives each address with its status, or with why it has none.
    pub async fn status(&self) -> Vec<(String, Result<v1::NodeStatus, String>)> {
        let ask = |mut admin: AdminClient<Link>| async move { admin.status(v1::StatusRequest {}).await };
        described(self.ask_all(self.timeout.min(PROBE_TIMEOUT), ask).await)
    }

    /// Asks every endpoint once. Gives each address with its log's files, or with why it has none.
    pub async fn space(&self) -> Vec<(String, Result<v1::NodeSpace, String>)> {
        let ask = |mut admin: AdminClient<Link>| async move { admin.space(v1::SpaceRequest {}).await };
        described(self.ask_all(self.timeout, ask).await)
    }

    /// Asks every endpoint once. Gives each address with events from its journal, or with why it has none.
    pub async fn events(&self, request: &v1::EventsRequest) -> Vec<(String, Result<v1::NodeEvents, String>)> {
        let ask = |mut admin: AdminClient<Link>| async move { admin.events(request.clone()).await };
        described(self.ask_all(self.timeout, ask).await)
    }
}

fn described<T>(answers: Vec<(String, Result<T, Status>)>) -> Vec<(String, Result<T, String>)> {
    answers
        .into_iter()
        .map(|(address, answer)| (address, answer.map_err(|status| describe(&status))))
        .collect()
}
