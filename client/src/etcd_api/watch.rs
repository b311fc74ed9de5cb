//! A watch that outlasts its node.
//!
//! The watch remembers the first revision that it has not returned. When its stream breaks, it opens another from that
//! revision, on whichever node is fit.

use futures_util::{StreamExt, stream};
use tonic::metadata::MetadataValue;
use tonic::{Code, Request, Response, Status, Streaming};

use crate::call::CallKind;
use crate::client::Client;
use crate::connection::link::Link;
use crate::error::Error;
use crate::limits::MAX_KEY_BYTES;
use crate::protocol::etcd::watch_client::WatchClient;
use crate::protocol::etcd::watch_request::RequestUnion;
use crate::protocol::etcd::{RangeRequest, WatchCreateRequest, WatchRequest, WatchResponse};
use crate::protocol::{REQUIRE_LEADER, login};
use crate::retry::driver::{Next, retry};
use crate::retry::schedule::Schedule;

/// One watch, which moves to another node when its own fails, and neither misses nor repeats an event.
///
/// ```no_run
/// # use matchpoint_client::{Client, Error, etcd, prefix_range};
/// # async fn example(client: Client) -> Result<(), Error> {
/// let (key, end) = prefix_range(b"config/");
/// let request = etcd::WatchCreateRequest { key: key.into(), range_end: end.into(), ..Default::default() };
/// let mut watch = client.watch(request).await?;
/// for event in watch.next_events().await?.events {
///     println!("{:?}", event.kv);
/// }
/// # Ok(())
/// # }
/// ```
pub struct Watch {
    client: Client,
    /// Its start is the first revision that has not been returned.
    request: WatchCreateRequest,
    responses: Option<Streaming<WatchResponse>>,
}

async fn open(link: Link, create: WatchCreateRequest) -> Result<Response<Streaming<WatchResponse>>, Status> {
    let create = WatchRequest { request_union: Some(RequestUnion::CreateRequest(create)) };
    let mut request = Request::new(stream::iter([create]).chain(stream::pending()));
    request.metadata_mut().insert(REQUIRE_LEADER, MetadataValue::from_static("true"));
    WatchClient::new(link).max_decoding_message_size(usize::MAX).watch(request).await
}

impl Client {
    /// With no `start_revision`, the watch has every write that is made after this returns, and none that
    /// was acknowledged before the call. `fragment` is ignored, so each revision comes whole.
    pub async fn watch(&self, mut request: WatchCreateRequest) -> Result<Watch, Error> {
        if request.start_revision == 0 {
            // A watch can resume only from a known revision, so read the current one. Use the watch's own first key,
            // since the user may not be allowed to read any other.
            let key = Some(request.key.clone()).filter(|key| (1..=MAX_KEY_BYTES).contains(&key.len()));
            let probe =
                RangeRequest { key: key.unwrap_or("\0".into()), count_only: true, ..Default::default() };
            request.start_revision = self.range(probe).await?.header.unwrap_or_default().revision + 1;
        }
        // Without progress reports, a quiet watch would resume from a revision that may be compacted by then.
        let request = WatchCreateRequest { fragment: false, progress_notify: true, ..request };
        let responses = Some(self.call(CallKind::Idempotent, request.clone(), open).await?);
        Ok(Watch { client: self.clone(), request, responses })
    }
}

impl Watch {
    /// Every event before this revision has been returned.
    pub fn next_revision(&self) -> i64 {
        self.request.start_revision
    }

    /// Waits for the events of one or more revisions. The client's timeout limits each search for a node,
    /// and after [`Error::Unavailable`] the call may be repeated.
    pub async fn next_events(&mut self) -> Result<WatchResponse, Error> {
        retry(Schedule::Endless, self, Self::read_stream).await
    }

    /// Reads the stream, which it opens if necessary, until that gives events or breaks.
    async fn read_stream(&mut self) -> Result<Next<WatchResponse, &mut Self>, Error> {
        loop {
            let Some(responses) = &mut self.responses else {
                self.responses =
                    Some(self.client.call(CallKind::Idempotent, self.request.clone(), open).await?);
                continue;
            };
            let Ok(Some(response)) = responses.message().await else {
                self.responses = None;
                self.client.selector.leave_node();
                return Ok(Next::Retry(self, Error::Unavailable("the watch's stream has ended".into())));
            };
            if response.canceled {
                self.responses = None;
                return Err(self.cancellation(response));
            }
            let last = response.events.last().and_then(|event| event.kv.as_ref());
            let reached = last.map_or(response.header.unwrap_or_default().revision, |pair| pair.mod_revision);
            if !response.created {
                self.request.start_revision = self.next_revision().max(reached + 1);
            }
            if last.is_some() {
                return Ok(Next::Done(response));
            }
        }
    }

    fn cancellation(&self, response: WatchResponse) -> Error {
        let (next, oldest) = (self.next_revision(), response.compact_revision);
        if response.cancel_reason.ends_with(login::DENIED) {
            return Error::Refused {
                code: Code::PermissionDenied,
                message: "the user may not read all the keys of the watch".into(),
            };
        } else if oldest == 0 {
            return Error::Refused { code: Code::InvalidArgument, message: response.cancel_reason };
        }
        let message = format!("revision {next} is compacted; the oldest that can be watched is {oldest}");
        Error::Refused { code: Code::OutOfRange, message }
    }
}
