//! Judging a caller, logging in, and `matchpoint.v1.Access`. etcd's calls for that are in `auth`.

use std::net::IpAddr;
use std::sync::Arc;

use bytes::Bytes;
use matchpoint_client::login;
use matchpoint_client::v1::access_change::Kind as Change;
use matchpoint_client::v1::access_server::Access;
use matchpoint_client::v1::{AccessChange, AccessRules, Empty};
use matchpoint_replication::CHECKING_ACCESS;
use tonic::Request;

use crate::access::{Amendment, Rights, Rules, check_change, outline, take_password};
use crate::error::{Error, Kind};
use crate::observe::journal::{ACCESS_TOPIC, JournalRecord};
use crate::server::{Api, Reply};
use crate::write::Command;

impl Api {
    /// Lets the caller begin something that has `need`. A node that is only behind does not refuse.
    pub(crate) async fn admit(&self, need: impl Fn(&Rights) -> Result<(), Error>) -> Result<(), Error> {
        self.admit_by(|rules| rules.rights(&self.pass.caller).and_then(|rights| need(&rights))).await
    }

    pub(crate) async fn admit_by(
        &self,
        judge: impl Fn(&Arc<Rules>) -> Result<(), Error>,
    ) -> Result<(), Error> {
        if judge(&self.pass.guard.rules().await?).is_ok() {
            return Ok(());
        }
        let is_fresh = Box::pin(self.reads.try_to_linearize()).await;
        let rules = self.pass.guard.rules().await?;
        let may_be_new = |refusal: &Error| {
            let is_certified = refusal.kind() == Kind::NoUser && self.pass.caller.name().is_some();
            is_certified || rules.are_older_than(&self.pass.caller)
        };
        judge(&rules).map_err(|refusal| match !is_fresh && may_be_new(&refusal) {
            true => {
                Kind::ReadTimedOut.because("the node does not know the user, and may be behind its group")
            }
            false => refusal,
        })
    }

    /// For what changes the group without passing the sequencer.
    pub(crate) async fn confirm_root(&self) -> Result<(), Error> {
        self.reads.linearize().await?;
        self.pass.rights().await?.require_root()
    }

    /// Returns a token.
    pub(crate) async fn log_in(
        &self,
        source: Option<IpAddr>,
        name: &str,
        password: String,
    ) -> Result<String, Error> {
        let is_fresh = self.reads.try_to_linearize().await;
        let rules = self.pass.guard.rules().await?;
        let not_enabled = || Kind::NotEnabled.because("authentication is not enabled");
        if !rules.is_enabled() {
            return Err(not_enabled());
        }
        let verified = self.logins.verify(source, name, password, rules.password_hash(name)).await;
        if verified.as_ref().is_err_and(|error| error.kind() == Kind::BadPassword) {
            // A name that is no user's may be a password, typed in the wrong place.
            let who = if rules.has_user(name) { format!("user {name:?}") } else { "an unknown user".into() };
            tracing::warn!(
                "access: a log-in as {who} has failed{}",
                source.map(|source| format!(", from {source}")).unwrap_or_default()
            );
            self.metrics.failed_logins.inc();
            if !is_fresh {
                return Err(Kind::ReadTimedOut.because(login::DOUBTED));
            }
        }
        verified.map_err(|error| self.metrics.note_refusal(error))?;
        rules.issue_token(name, self.member.host().wall_time()).ok_or_else(not_enabled)
    }

    pub(crate) async fn describe_access(&self) -> Result<(AccessRules, Rights), Error> {
        self.reads.linearize().await?;
        let rules = self.pass.guard.rules().await?;
        let rights = rules.rights(&self.pass.caller)?;
        Ok((rules.describe(&rights), rights))
    }

    /// Returns the revision.
    pub(crate) async fn change_access(&self, mut change: Change) -> Result<u64, Error> {
        check_change(&mut change)?;
        self.require_protocol(CHECKING_ACCESS, "have users").await?;
        let secret = match take_password(&mut change) {
            Some(password) => self.logins.hash(password).await?.into(),
            None if matches!(change, Change::Enable(_)) => {
                Bytes::from_owner(self.logins.random_bytes::<32>())
            }
            None => Bytes::new(),
        };
        let who = match self.pass.guard.rules().await?.is_enabled() {
            true => self
                .pass
                .caller
                .name()
                .map_or("the node's own program".into(), |name| format!("user {name:?}")),
            false => "a caller with no log-in".into(),
        };
        let text = format!("{who} {}", outline(&change));
        let done = self
            .submit(Command::Amend(Amendment { change: AccessChange { kind: Some(change) }, secret }.into()))
            .await?;
        tracing::info!("access: {text}");
        let (api, record) = (
            self.clone(),
            JournalRecord { at: self.member.host().wall_time(), topic: ACCESS_TOPIC.into(), text },
        );
        self.member.tasks().spawn("journal of access", async move {
            api.journal.append(api.member.host(), vec![record]).await;
            Ok(())
        });
        Ok(done.revision)
    }
}

#[tonic::async_trait]
impl Access for Api {
    async fn describe(&self, request: Request<Empty>) -> Reply<AccessRules> {
        Ok(self.of(&request).describe_access().await?.0.into())
    }

    async fn change(&self, request: Request<AccessChange>) -> Reply<Empty> {
        let api = self.of(&request);
        api.change_access(request.into_inner().kind.ok_or_else(|| Error::unknown("the change"))?).await?;
        Ok(Empty {}.into())
    }
}
