//! Asks every node about itself.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::Instant;
use tonic::{Code, Response, Status};

use crate::client::{Client, NOBODY_LISTENS_TIMEOUT, Node, PROBE_TIMEOUT, pause, until};
use crate::connection::link::{Link, wants_login};
use crate::error::{Error, could_not_connect, describe};
use crate::native::keys::Keys;
use crate::protocol::v1::admin_client::AdminClient;
use crate::protocol::{DEFAULT_DATABASE, v1};

/// Enough for a million files, or a whole journal.
const MAX_REPORT_BYTES: usize = 128 << 20;

impl Client {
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
