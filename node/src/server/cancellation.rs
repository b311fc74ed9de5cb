//! What ends a call from outside: the node closing, or losing a master that the caller requires.

use std::sync::Arc;
use std::task::{Context, Poll};

use axum::Router;
use axum::extract::Request;
use axum::http::HeaderMap;
use axum::middleware::{Next, from_fn};
use futures_util::future::FusedFuture;
use futures_util::stream::{self, BoxStream};
use futures_util::{FutureExt, Stream, StreamExt};
use matchpoint_client::REQUIRE_LEADER;
use matchpoint_replication::Member;
use tokio::time::{Instant, sleep};
use tonic::Status;
use tonic::metadata::MetadataMap;

use super::Api;
use crate::error::Error;

/// A stream outlasts so many of the master's leases without one, which is enough for a failover.
const PATIENCE_LEASES: u32 = 3;

/// A replica that is too full to be fed is as good as cut off.
fn follows_a_master(member: &Member) -> bool {
    member.standing().borrow().master.is_some() && !member.is_crowded()
}

fn requires_master(headers: &HeaderMap) -> bool {
    headers.get(REQUIRE_LEADER).is_some_and(|value| value == "true")
}

/// Whether a call requires a master, and there is none.
pub(crate) fn lacks_master(member: &Member, headers: &HeaderMap) -> bool {
    requires_master(headers) && !follows_a_master(member)
}

/// Refuses at once the calls that require a master, while there is none.
pub(crate) fn require_master(router: Router, member: Arc<Member>) -> Router {
    router.layer(from_fn(move |request: Request, next: Next| {
        let is_refused = lacks_master(&member, request.headers());
        async move {
            if is_refused { Status::from(Error::no_master()).into_http() } else { next.run(request).await }
        }
    }))
}

impl Api {
    /// Waits until a call with this metadata, which could go on for ever, has to end. Returns why.
    pub(crate) fn ending(&self, metadata: &MetadataMap) -> impl Future<Output = Error> + Send + use<> {
        let (member, closing) = (self.member.clone(), self.closing.clone());
        let requires_master = requires_master(metadata.as_ref());
        let masterless = async move {
            let (lease, mut followed_at) = (member.timers().lease, Instant::now());
            while followed_at.elapsed() < lease * PATIENCE_LEASES {
                sleep(lease).await;
                if follows_a_master(&member) {
                    followed_at = Instant::now();
                }
            }
        };
        async move {
            tokio::select! {
                biased;
                () = closing.cancelled() => Error::stopping(),
                () = masterless, if requires_master => Error::no_master(),
            }
        }
    }
}

/// Gives the items of `items`, unless `ending` comes first.
pub(crate) fn until<T: Send + 'static>(
    items: impl Stream<Item = Result<T, Status>> + Send + 'static,
    ending: impl Future<Output = Error> + Send + 'static,
) -> BoxStream<'static, Result<T, Status>> {
    let (mut items, mut ending) = (items.boxed(), ending.boxed().fuse());
    let poll = move |cx: &mut Context| match ending.poll_unpin(cx) {
        Poll::Ready(error) => Poll::Ready(Some(Err(error.into()))),
        Poll::Pending if ending.is_terminated() => Poll::Ready(None),
        Poll::Pending => items.poll_next_unpin(cx),
    };
    stream::poll_fn(poll).boxed()
}
