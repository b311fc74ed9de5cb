//! Ends the calls that could go on for ever, such as watches and waits for a lock.
//!
//! Such a call ends when the node stops. It also ends when the node has lost its master, if the client has
//! sent etcd's `hasleader` header. That client can then move to a node that is in touch with the group.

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

use super::Backend;
use crate::error::Error;

/// A call goes on without a master for this many of the master's leases, which is enough for a failover.
const MAX_MASTERLESS_LEASES: u32 = 3;

/// A replica whose disk is full receives no entries, and one that damage holds up applies none. So they count as
/// having no master.
fn follows_a_master(member: &Member) -> bool {
    member.watch_status().borrow().master.is_some()
        && !member.is_out_of_space()
        && !member.is_held_up_by_damage()
}

pub(crate) fn requires_master(headers: &HeaderMap) -> bool {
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

impl Backend {
    /// Waits until a call with this metadata has to end, and returns the reason.
    pub fn cancellation(&self, metadata: &MetadataMap) -> impl Future<Output = Error> + Send + use<> {
        let member = self.member.clone();
        let closing = self.closing.clone();
        let requires_master = requires_master(metadata.as_ref());
        let masterless = async move {
            let lease = member.timers().lease;
            let mut followed_at = Instant::now();
            while followed_at.elapsed() < lease * MAX_MASTERLESS_LEASES {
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

/// Yields `items` until `cancellation` completes, and then ends with its error.
pub(crate) fn until<T: Send + 'static>(
    items: impl Stream<Item = Result<T, Status>> + Send + 'static,
    cancellation: impl Future<Output = Error> + Send + 'static,
) -> BoxStream<'static, Result<T, Status>> {
    let mut items = items.boxed();
    let mut cancellation = cancellation.boxed().fuse();
    let poll = move |cx: &mut Context| match cancellation.poll_unpin(cx) {
        Poll::Ready(error) => Poll::Ready(Some(Err(error.into()))),
        Poll::Pending if cancellation.is_terminated() => Poll::Ready(None),
        Poll::Pending => items.poll_next_unpin(cx),
    };
    stream::poll_fn(poll).boxed()
}
