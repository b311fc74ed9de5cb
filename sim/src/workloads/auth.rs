//! The auth workload: checks that a revoked permission stops working at once, on every node.
//!
//! It enables authentication. Then each round creates a user, grants it one key, takes that away, writes a
//! secret to the key, and tries to reach the secret as the user.
//!
//! The other workloads need no log-in, because the host treats all callers on `CLIENT_PORT` as `root`. The
//! users here call `ANONYMOUS_PORT`. A round ends at the first change whose outcome is unknown. The next
//! round uses new names, so it does no harm if that change takes effect late.

use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use matchpoint_client::etcd::auth_client::AuthClient;
use matchpoint_client::etcd::kv_client::KvClient;
use matchpoint_client::etcd::watch_client::WatchClient;
use matchpoint_client::etcd::watch_request::RequestUnion;
use matchpoint_client::etcd::{
    AuthenticateRequest, PutRequest, RangeRequest, WatchCreateRequest, WatchRequest, WatchResponse,
};
use matchpoint_client::v1::access_change::{Account, Grant, Holding, Kind as Change};
use matchpoint_client::v1::access_client::AccessClient;
use matchpoint_client::v1::{AccessChange, Empty, Permission};
use matchpoint_client::{Keys, login};
use rand::RngExt;
use tokio::time::{sleep, timeout};
use tonic::transport::Channel;
use tonic::{Code, Request, Response, Status, Streaming};

use super::Client;
use super::grpc::{connect, connect_to};
use crate::settings::millis;
use crate::trace::{self, SimMark, Source};
use crate::world::ANONYMOUS_PORT;

const CALL_TIMEOUT: Duration = Duration::from_millis(1500);
const PASSWORD: &str = "password";
/// It is written only after the user has lost the right to read it.
const SECRET: &str = "secret";

pub struct AuthWorker {
    client: Client,
    /// For each node, an anonymous channel and root's. A channel is replaced after a call that got no answer.
    channels: Vec<[Option<Channel>; 2]>,
    /// The name of this round's user, role and key.
    name: String,
    token: String,
}

impl AuthWorker {
    pub fn new(client: Client) -> Self {
        Self {
            channels: vec![[None, None]; client.shared.nodes],
            client,
            name: String::new(),
            token: String::new(),
        }
    }

    fn record(&self, marks: impl IntoIterator<Item = SimMark>, what: &str) {
        trace::record_marked(
            Source::Client(self.client.number),
            marks,
            format_args!("auth: {} {what}", self.name),
        );
    }

    fn require(&self, holds: bool, access_violation: &str) {
        if !holds {
            self.record([], access_violation);
            self.client
                .shared
                .state
                .borrow_mut()
                .access_violation
                .get_or_insert(format!("user {} {access_violation}", self.name));
        }
    }

    /// Calls a random node. Returns `None` unless the node answers, or refuses for good.
    async fn call<T>(
        &mut self,
        as_root: bool,
        send: impl AsyncFnOnce(Channel) -> Result<Response<T>, Status>,
    ) -> Option<Result<T, Code>> {
        let node = self.client.rng.random_range(0..self.channels.len());
        let slot = &mut self.channels[node][usize::from(as_root)];
        let channel = slot.get_or_insert_with(|| {
            if as_root { connect(node, None) } else { connect_to(node, ANONYMOUS_PORT, None) }
        });
        let is_final = |code| {
            matches!(
                code,
                Code::PermissionDenied
                    | Code::Unauthenticated
                    | Code::InvalidArgument
                    | Code::FailedPrecondition
            )
        };
        match timeout(CALL_TIMEOUT, send(channel.clone())).await {
            Ok(Ok(response)) => Some(Ok(response.into_inner())),
            Ok(Err(status)) if is_final(status.code()) => Some(Err(status.code())),
            _ => slot.take().and(None),
        }
    }

    async fn change(&mut self, change: Change) -> Option<Result<Empty, Code>> {
        self.call(true, async |channel| {
            AccessClient::new(channel).change(AccessChange { kind: Some(change) }).await
        })
        .await
    }

    fn as_user<T>(&self, message: T) -> Request<T> {
        let mut request = Request::new(message);
        request.metadata_mut().insert(login::TOKEN, self.token.parse().expect("a token is ASCII"));
        request
    }

    fn key(&self) -> Bytes {
        self.name.clone().into()
    }

    async fn put(&mut self, key: Bytes) -> Option<Result<(), Code>> {
        let request = self.as_user(PutRequest { key, ..Default::default() });
        Some(self.call(false, async |channel| KvClient::new(channel).put(request).await).await?.map(drop))
    }

    /// Reads the user's key as the user. Returns whether the answer had the secret.
    async fn get(&mut self, serializable: bool) -> Option<Result<bool, Code>> {
        let request = self.as_user(RangeRequest { key: self.key(), serializable, ..Default::default() });
        let found = self.call(false, async |channel| KvClient::new(channel).range(request).await).await?;
        Some(found.map(|found| found.kvs.iter().any(|pair| pair.value == SECRET)))
    }

    async fn watch(&mut self) -> Option<Streaming<WatchResponse>> {
        let create =
            RequestUnion::CreateRequest(WatchCreateRequest { key: self.key(), ..Default::default() });
        let request = self
            .as_user(stream::iter([WatchRequest { request_union: Some(create) }]).chain(stream::pending()));
        self.call(false, async |channel| WatchClient::new(channel).watch(request).await).await?.ok()
    }

    async fn enable(&mut self) -> Option<()> {
        // An earlier attempt may have added the user.
        _ = self.change(Change::AddUser(Account { name: "root".into(), password: None })).await?;
        self.change(Change::GrantRole(Holding { user: "root".into(), role: "root".into() })).await?.ok()?;
        self.change(Change::Enable(Empty {})).await?.ok().map(drop)
    }

    /// Creates the user with its permission, and logs it in. Returns a random change that takes the
    /// permission away.
    async fn admit_user(&mut self) -> Option<Change> {
        let (name, keys) = (self.name.clone(), Some(Keys::one(&self.name).of("")));
        let account = |password: &str| Account { name: name.clone(), password: Some(password.into()) };
        let holding = Holding { user: name.clone(), role: name.clone() };
        let grant =
            Grant { role: name.clone(), permission: Some(Permission { keys, read: true, write: true }) };
        for change in [
            Change::AddUser(account(PASSWORD)),
            Change::AddRole(name.clone()),
            Change::GrantRole(holding.clone()),
            Change::Grant(grant.clone()),
        ] {
            self.change(change).await?.ok()?;
        }
        let request = AuthenticateRequest { name: name.clone(), password: PASSWORD.into() };
        self.token = self
            .call(false, async |channel| AuthClient::new(channel).authenticate(request).await)
            .await?
            .ok()?
            .token;
        let endings = [
            Change::Revoke(grant),
            Change::RevokeRole(holding),
            Change::SetPassword(account("other")),
            Change::DeleteUser(name.clone()),
            Change::DeleteRole(name.clone()),
        ];
        endings.into_iter().nth(self.client.rng.random_range(0..5))
    }

    async fn round(&mut self) -> Option<()> {
        let ending = self.admit_user().await?;
        let mut watch = self.watch().await;
        // A node that is behind, or has another wall clock, may refuse the token. None may deny the
        // permission.
        let written = self.put(self.key()).await;
        self.require(written != Some(Err(Code::PermissionDenied)), "is denied a permission that it has");
        written.filter(Result::is_ok).inspect(|_| self.record([SimMark::UserAdmitted], "is let in"));
        let strayed = self.put("w".into()).await;
        self.require(strayed != Some(Ok(())), "writes a key that it has no permission for");

        self.change(ending).await?.ok()?;
        let secret = PutRequest { key: self.key(), value: SECRET.into(), ..Default::default() };
        self.call(true, async |channel| KvClient::new(channel).put(secret).await).await?.ok()?;
        for _ in 0..2 {
            let (written, stale, fresh) =
                (self.put(self.key()).await, self.get(true).await, self.get(false).await);
            self.require(written != Some(Ok(())), "writes after it is shut out");
            self.require(
                stale != Some(Ok(true)) && fresh.is_none_or(|read| read.is_err()),
                "reads after it is shut out",
            );
            written.inspect(|_| self.record([SimMark::UserShutOut], "is shut out"));
        }
        while let Some(watch) = &mut watch
            && let Ok(Ok(Some(response))) = timeout(CALL_TIMEOUT / 10, watch.message()).await
        {
            let shows_secret =
                response.events.iter().flat_map(|event| &event.kv).any(|pair| pair.value == SECRET);
            self.require(!shows_secret, "watches after it is shut out");
        }
        self.token.clear();
        let (written, read) = (self.put(self.key()).await, self.get(false).await);
        self.require(
            written != Some(Ok(())) && read.is_none_or(|read| read.is_err()),
            "gets in with no log-in",
        );
        Some(())
    }

    pub async fn work(mut self) {
        while self.enable().await.is_none() {
            sleep(millis(200)).await;
        }
        for round in 0.. {
            self.name = format!("w{round}");
            self.round().await;
            for change in [Change::DeleteUser(self.name.clone()), Change::DeleteRole(self.name.clone())] {
                self.change(change).await;
            }
            sleep(millis(self.client.rng.random_range(0..300))).await;
        }
    }
}
