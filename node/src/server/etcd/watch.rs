use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::{self, Empty};
use matchpoint_client::etcd::watch_server::Watch;
use matchpoint_client::etcd::{WatchRequest, WatchResponse};
use matchpoint_replication::{Role, Standing};
use tokio::time::timeout;
use tonic::{Request, Status, Streaming};

use crate::chunked::{Piece, channel};
use crate::error::Kind;
use crate::server::{Api, Reply};
use crate::watch::Session;

/// How long a stream waits for a node that is not yet a member with the group's data.
const JOIN_TIMEOUT: Duration = Duration::from_secs(4);
/// A client that takes nothing for this long has its stream reset, and is not told why it ends.
const FAREWELL_TIMEOUT: Duration = Duration::from_secs(1);

#[tonic::async_trait]
impl Watch for Api {
    type WatchStream = Empty<Result<WatchResponse, Status>>;

    async fn watch(&self, request: Request<Streaming<WatchRequest>>) -> Reply<Self::WatchStream> {
        let has_joined = |standing: &Standing| !matches!(standing.role, Role::Forming | Role::Joining);
        if timeout(JOIN_TIMEOUT, self.member.standing().wait_for(has_joined)).await.is_err() {
            return Err(Kind::NoMaster.because("the node has not joined its group yet").into());
        }
        let (ending, (pieces, body)) = (self.ending(request.metadata()), channel());
        self.reads.wait_for_initial_catch_up().await?;
        let session = Session::new(self.of(&request), request.into_inner().boxed());
        self.member.tasks().spawn("watch stream", async move {
            let ended = tokio::select! {
                biased;
                error = ending => Err(error.into()),
                ended = session.run(&pieces) => ended,
            };
            if let Err(status) = ended {
                _ = timeout(FAREWELL_TIMEOUT, pieces.send(Piece::End(status))).await;
            }
            Ok(())
        });
        Ok(body.in_place_of(stream::empty()))
    }
}
