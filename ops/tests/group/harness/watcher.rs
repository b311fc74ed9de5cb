use futures_util::stream;
use matchpoint_client::REQUIRE_LEADER;
use matchpoint_client::etcd::watch_client::WatchClient;
use matchpoint_client::etcd::watch_request::RequestUnion;
use matchpoint_client::etcd::*;
use tokio::sync::mpsc;
use tonic::{Request, Status, Streaming};

use super::*;

/// A test that queues more than this on one stream fails.
const MAX_UNSENT_REQUESTS: usize = 1024;

pub fn watch(under: &str, start_revision: i64) -> WatchCreateRequest {
    let RangeRequest { key, range_end, .. } = prefix(under);
    WatchCreateRequest { key, range_end, start_revision, ..Default::default() }
}

/// Each event as `put KEY@REVISION` or `delete KEY@REVISION`.
pub fn outline(events: &[Event]) -> Vec<String> {
    let line = |event: &Event| {
        let (kind, pair) = (event.r#type().as_str_name().to_lowercase(), event.kv.as_ref().unwrap());
        format!("{kind} {}@{}", pair.key.escape_ascii(), pair.mod_revision)
    };
    events.iter().map(line).collect()
}

/// One stream of watches, which reads only when it is asked to.
pub struct Watcher {
    requests: mpsc::Sender<WatchRequest>,
    responses: Streaming<WatchResponse>,
}

impl Watcher {
    pub async fn open(channel: Channel, requires_leader: bool) -> Result<Self, Status> {
        let (requests, mut queue) = mpsc::channel(MAX_UNSENT_REQUESTS);
        // etcd sends its headers only with its first response.
        let first = RequestUnion::CreateRequest(WatchCreateRequest {
            key: "b".into(),
            range_end: "a".into(),
            ..Default::default()
        });
        requests.try_send(WatchRequest { request_union: Some(first) }).unwrap();
        let mut request = Request::new(stream::poll_fn(move |cx| queue.poll_recv(cx)));
        request.metadata_mut().insert(REQUIRE_LEADER, requires_leader.to_string().parse().unwrap());
        let responses = WatchClient::new(channel)
            .max_decoding_message_size(usize::MAX)
            .watch(request)
            .await?
            .into_inner();
        let mut watcher = Self { requests, responses };
        assert_eq!(watcher.next().await.cancel_reason, "mvcc: watcher range is empty");
        Ok(watcher)
    }

    /// A stream with one watch, which has been created.
    pub async fn of(channel: Channel, request: WatchCreateRequest) -> Self {
        let mut watcher = Self::open(channel, false).await.unwrap();
        watcher.send(RequestUnion::CreateRequest(request));
        let created = watcher.next().await;
        assert!(created.created && !created.canceled, "{created:?}");
        watcher
    }

    pub fn send(&self, request: RequestUnion) {
        self.requests.try_send(WatchRequest { request_union: Some(request) }).unwrap();
    }

    pub async fn try_next(&mut self) -> Result<WatchResponse, Status> {
        let response = tokio::time::timeout(PATIENCE, self.responses.message()).await;
        Ok(response.expect("no response came")?.expect("the stream has ended"))
    }

    pub async fn next(&mut self) -> WatchResponse {
        self.try_next().await.unwrap()
    }

    /// The responses up to the answer to a progress request, and that answer's revision.
    pub async fn catch_up(&mut self) -> (Vec<WatchResponse>, i64) {
        self.send(RequestUnion::ProgressRequest(WatchProgressRequest {}));
        let mut responses = Vec::new();
        loop {
            match self.next().await {
                WatchResponse { watch_id: -1, created: false, header, .. } => {
                    return (responses, header.unwrap().revision);
                }
                response => responses.push(response),
            }
        }
    }

    pub async fn events(&mut self, count: usize) -> Vec<Event> {
        let mut events = Vec::new();
        while events.len() < count {
            let response = self.next().await;
            assert!(!response.canceled, "{response:?}");
            events.extend(response.events);
        }
        events
    }
}
