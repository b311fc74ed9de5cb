//! Logging in, and reading and changing users and roles. etcd's calls for that are in `etcd/auth.rs`.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use matchpoint_client::login;
use matchpoint_client::v1::access_change::{Account, Kind as Change};
use matchpoint_client::v1::access_server::Access;
use matchpoint_client::v1::{AccessChange, AccessRules, Empty};
use matchpoint_engine::Mark;
use matchpoint_replication::{CHECKING_ACCESS, Halt, REPLACING_ETCD};
use tokio::time::{sleep, timeout};
use tonic::Request;

use crate::access::{Amendment, Logins, Rights, check_bcrypt_hash, check_change, outline, take_password};
use crate::error::{Error, Kind};
use crate::observe::journal::{ACCESS_TOPIC, JournalRecord, SharedJournal};
use crate::server::shared::{Backend, CallContext, Reply};
use crate::time::TimedWrites;
use crate::time::group_clock::estimate_ms;
use crate::write::Command;

const WARNING_INTERVAL: Duration = Duration::from_secs(60 * 60);
const CATCH_UP_POLL: Duration = Duration::from_secs(1);

/// Logs a warning each hour, for as long as authentication is not enabled.
pub(crate) async fn warn_while_open(backend: Arc<Backend>) -> Result<(), Halt> {
    // A node that is new to its group does not know the rules until it has caught up once.
    while backend.reads.lag().is_none() {
        sleep(CATCH_UP_POLL).await;
    }
    let mut has_warned = false;
    while let Ok(rules) = backend.policy.rules().await {
        let is_open = !rules.is_enabled();
        if is_open && !has_warned {
            tracing::warn!(
                mark = Mark::AccessOpen.name(),
                "access: anyone who can connect may do anything, with no log-in; see `matchpoint auth enable`"
            );
        }
        let has_changed =
            timeout(WARNING_INTERVAL, backend.policy.changed_since(rules.revision)).await.is_ok();
        has_warned = is_open && has_changed;
    }
    Ok(())
}

/// The users and roles that the caller may see, and the caller's own rights.
pub(crate) async fn describe_access(call: &CallContext) -> Result<(AccessRules, Rights), Error> {
    call.reads.linearize().await?;
    let rules = call.policy.rules().await?;
    let rights = rules.rights(&call.authorizer.caller)?;
    let described = rules.describe(&rights);
    call.require_room(prost::Message::encoded_len(&described))?;
    Ok((described, rights))
}

/// The `matchpoint.v1.Access` service.
pub(crate) struct Accounts {
    backend: Arc<Backend>,
    logins: Arc<Logins>,
    journal: SharedJournal,
}

impl Accounts {
    pub(super) fn new(backend: Arc<Backend>, logins: Arc<Logins>, journal: SharedJournal) -> Self {
        Self { backend, logins, journal }
    }

    /// Checks a password, and returns a token. It works without a quorum, by this node's copy of the rules.
    pub async fn log_in(
        &self,
        source: Option<IpAddr>,
        name: &str,
        password: String,
    ) -> Result<String, Error> {
        let is_fresh = self.backend.reads.try_to_linearize().await;
        let rules = self.backend.policy.rules().await?;
        let not_enabled = || Kind::NotEnabled.because("authentication is not enabled");
        if !rules.is_enabled() {
            return Err(not_enabled());
        }
        let is_repeated = self.logins.is_repeated(source, name, &password, rules.password_hash(name));
        let verified = self.logins.verify(source, name, password, rules.password_hash(name)).await;
        if verified.as_ref().is_err_and(|error| error.kind() == Kind::BadPassword) {
            // A name that is no user's may be a password, typed in the wrong place.
            let who = if rules.has_user(name) { format!("user {name:?}") } else { "an unknown user".into() };
            if !is_repeated {
                let from = source.map(|source| format!(", from {source}")).unwrap_or_default();
                tracing::warn!("access: a log-in as {who} has failed{from}");
            }
            self.backend.metrics.failed_logins.inc();
            // The password may have been changed through another node.
            if !is_fresh {
                return Err(Kind::ReadTimedOut.because(login::DOUBTED));
            }
        }
        verified.map_err(|error| self.backend.metrics.note_refusal(error))?;
        let Backend { member, sessions, writes, .. } = &*self.backend;
        let is_extended = sessions.are_extended() && member.has_agreed_on(REPLACING_ETCD);
        if is_extended && is_fresh {
            writes.tick().await;
            sessions.note_issue();
        }
        let issued_ms = is_extended.then(|| estimate_ms(member));
        rules.issue_token(name, member.host().wall_time(), issued_ms).ok_or_else(not_enabled)
    }

    /// Returns the revision of the change. A password is hashed here, so that it never leaves this node.
    pub async fn apply(&self, call: &CallContext, mut change: Change) -> Result<u64, Error> {
        check_change(&mut change)?;
        call.require_protocol(CHECKING_ACCESS, "have users").await?;
        let secret = match take_password(&mut change) {
            Some(password) => self.logins.hash(password).await?.into(),
            None if matches!(change, Change::Enable(_)) => {
                Bytes::from_owner(self.logins.random_bytes::<32>())
            }
            None => Bytes::new(),
        };
        self.submit(call, change, secret).await
    }

    /// Gives `name` the password that bcrypt has made `hash` of.
    pub async fn adopt_password(&self, call: &CallContext, name: String, hash: String) -> Result<(), Error> {
        let mut change = Change::SetPassword(Account { name, password: None });
        check_change(&mut change).and(check_bcrypt_hash(&hash))?;
        call.require_protocol(REPLACING_ETCD, "take over etcd's passwords").await?;
        self.submit(call, change, hash.into()).await.map(drop)
    }

    async fn submit(&self, call: &CallContext, change: Change, secret: Bytes) -> Result<u64, Error> {
        let who = match self.backend.policy.rules().await?.is_enabled() {
            true => call
                .authorizer
                .caller
                .name()
                .map_or("the node's own program".into(), |name| format!("user {name:?}")),
            false => "a caller with no log-in".into(),
        };
        let text = format!("{who} {}", outline(&change));
        let done = call
            .submit(Command::Amend(Amendment { change: AccessChange { kind: Some(change) }, secret }.into()))
            .await?;
        tracing::info!("access: {text}");
        let record = JournalRecord { at: call.member.host().wall_time(), topic: ACCESS_TOPIC.into(), text };
        let journal = self.journal.clone();
        let member = call.member.clone();
        self.backend.member.tasks().spawn_request("journal of access", async move {
            journal.append(member.host(), vec![record]).await;
            Ok(())
        });
        Ok(done.revision)
    }
}

#[tonic::async_trait]
impl Access for Accounts {
    async fn describe(&self, request: Request<Empty>) -> Reply<AccessRules> {
        let (rules, _) = describe_access(&self.backend.for_request(&request)).await?;
        Ok(rules.into())
    }

    async fn change(&self, request: Request<AccessChange>) -> Reply<Empty> {
        let call = self.backend.for_request(&request);
        self.apply(&call, request.into_inner().kind.ok_or_else(|| Error::unknown("the change"))?).await?;
        Ok(Empty {}.into())
    }
}
