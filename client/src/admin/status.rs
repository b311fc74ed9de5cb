//! Asks every endpoint about itself. These calls bypass the node selector, since they want each node's own answer.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::Instant;
use tonic::{Code, Response, Status};

use crate::client::Client;
use crate::connection::link::{Link, wants_login};
use crate::error::{Error, could_not_connect, describe};
use crate::native::keys::Keys;
use crate::protocol::v1::admin_client::AdminClient;
use crate::protocol::{DEFAULT_DATABASE, trailer, v1};
use crate::retry::driver::{Next, retry, until};
use crate::retry::schedule::{NOBODY_LISTENS_TIMEOUT, Report, Schedule};
use crate::routing::node::{Node, PROBE_TIMEOUT};

/// Enough for a million files, or a whole journal.
const MAX_REPORT_BYTES: usize = 128 << 20;

impl Client {
    /// Succeeds once some endpoint could serve a linearizable read. It needs no log-in.
    pub async fn health(&self) -> Result<(), Error> {
        self.health_with_alarms().await.map(drop)
    }

    /// As [`health`](Self::health), and returns the kinds of that endpoint's alarms.
    #[doc(hidden)]
    pub async fn health_with_alarms(&self) -> Result<Vec<String>, Error> {
        let deadline = self.deadline();
        let schedule = Schedule::Steady { deadline, report: Report::LastComplete };
        retry(schedule, (), |()| self.ask_health(deadline)).await
    }

    async fn ask_health(&self, deadline: Instant) -> Result<Next<Vec<String>>, Error> {
        let left = deadline.saturating_duration_since(Instant::now());
        let ask = |mut admin: AdminClient<Link>| async move {
            let response = admin.health(v1::HealthRequest {}).await?;
            let kinds = response.metadata().get_all(trailer::ALARM);
            let mut kinds: Vec<_> = kinds.iter().flat_map(|kind| kind.to_str()).map(String::from).collect();
            kinds.dedup();
            Ok(Response::new(kinds))
        };
        let mut causes = Vec::new();
        let mut nobody_listens = true;
        for (address, answer) in self.ask_all(left, ask).await {
            let status = match answer {
                Ok(kinds) => return Ok(Next::Done(kinds)),
                Err(status) => status,
            };
            if status.code() == Code::Unimplemented {
                // The node runs an earlier release. That has no users, so a plain read needs no log-in either.
                self.database(DEFAULT_DATABASE).count(Keys::one("")).await?;
                return Ok(Next::Done(Vec::new()));
            }
            nobody_listens &= could_not_connect(&status);
            causes.push(format!("{address}: {}", describe(&status)));
        }
        let error = Error::Unavailable(causes.join("; "));
        let gives_up = nobody_listens && self.timeout - left >= NOBODY_LISTENS_TIMEOUT;
        if gives_up { Err(error) } else { Ok(Next::Retry((), error)) }
    }

    /// Asks every node at once. A node whose token has ended is asked a second time, which logs in again.
    async fn ask_all<T, F: Future<Output = Result<Response<T>, Status>>>(
        &self,
        limit: Duration,
        call: impl Fn(AdminClient<Link>) -> F,
    ) -> Vec<(String, Result<T, Status>)> {
        let (deadline, call) = (Instant::now() + limit, &call);
        let ask = |node: &Node| {
            let (address, admin) = (node.address.to_string(), AdminClient::new(node.link.clone()));
            let admin = admin.max_decoding_message_size(MAX_REPORT_BYTES);
            async move {
                match until(deadline, call(admin.clone())).await {
                    Err(status) if wants_login(&status) => (address, until(deadline, call(admin)).await),
                    answer => (address, answer),
                }
            }
        };
        join_all(self.selector.nodes().iter().map(ask)).await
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
