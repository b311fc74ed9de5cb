//! The watch workload: keeps a few watches going through any fault.
//!
//! It sometimes stops reading for a while, so that a stream fills and its watches fall behind.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream;
use matchpoint_client::REQUIRE_LEADER;
use matchpoint_client::etcd::watch_client::WatchClient;
use matchpoint_client::etcd::watch_request::RequestUnion;
use matchpoint_client::etcd::*;
use rand::RngExt;
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};
use tonic::{Request, Status};

use super::Client;
use super::grpc::connect;
use crate::checks::{WatchLog, key};
use crate::settings::millis;
use crate::trace::{self, SimMark, Source, name};

/// After this long with no response the watcher asks for progress. It gives the stream up after so many
/// times.
const QUIET_TIME: Duration = Duration::from_millis(400);
const MAX_QUIET_SPELLS: u32 = 8;
/// etcd's API tells errors apart only by their messages, which therefore never change.
const NO_LEADER: &str = "etcdserver: no leader";

pub struct Watcher {
    client: Client,
    /// Its index in the shared `progress`.
    index: usize,
    /// The watches to keep open, by id. Each request starts at the first revision that its watch has not
    /// received.
    wanted: BTreeMap<i64, WatchCreateRequest>,
    last_id: i64,
}

/// One stream.
struct WatchStream {
    requests: mpsc::Sender<WatchRequest>,
    /// For each watch id, the index of its log in the shared `watches`.
    logs: BTreeMap<i64, usize>,
}

impl WatchStream {
    fn send(&self, request: RequestUnion) -> Result<(), Status> {
        self.requests
            .try_send(WatchRequest { request_union: Some(request) })
            .map_err(|_| Status::unavailable("it takes no requests"))
    }
}

impl Watcher {
    pub fn new(client: Client) -> Self {
        let index = client.shared.state.borrow().progress.len();
        client.shared.state.borrow_mut().progress.push(0);
        Self { client, index, wanted: BTreeMap::new(), last_id: 0 }
    }

    fn record(&self, marks: impl IntoIterator<Item = SimMark>, what: std::fmt::Arguments) {
        trace::record_marked(Source::Client(self.client.number), marks, format_args!("# {what}"));
    }

    fn is_stopping(&self) -> bool {
        self.client.shared.state.borrow().stopping
    }

    /// Makes up a watch, which starts at `start_revision` or else anywhere. Returns its id.
    fn invent(&mut self, start_revision: Option<i64>) -> i64 {
        let (rng, newest) = (&mut self.client.rng, self.client.shared.state.borrow().newest);
        let first = rng.random_range(0..self.client.shared.workload.keys);
        let (key, range_end) = match rng.random_range(0..5) {
            0 => (key(first), Bytes::new()),
            1 => (key(first), key(first + rng.random_range(1..9))),
            2 => ("l2".into(), "n".into()),
            _ => ("\0".into(), "\0".into()),
        };
        self.last_id += 1;
        let request = WatchCreateRequest {
            key,
            range_end,
            start_revision: start_revision
                .unwrap_or_else(|| if rng.random() { 0 } else { (newest - rng.random_range(-1..40)).max(1) }),
            progress_notify: rng.random(),
            filters: rng.random_ratio(1, 5).then(|| rng.random_range(0..2)).into_iter().collect(),
            prev_kv: rng.random(),
            watch_id: self.last_id,
            fragment: rng.random(),
        };
        self.wanted.insert(self.last_id, request);
        self.last_id
    }

    fn create(&self, watch_stream: &mut WatchStream, id: i64) -> Result<(), Status> {
        let (request, watches) =
            (self.wanted[&id].clone(), &mut self.client.shared.state.borrow_mut().watches);
        let WatchCreateRequest { key, range_end, start_revision, .. } = &request;
        let label = format!("watch {} of {key:?}..{range_end:?} from {start_revision}", watches.len());
        self.record([], format_args!("{label}"));
        watch_stream.logs.insert(id, watches.len());
        watches.push(WatchLog { label, request: request.clone(), responses: Vec::new() });
        watch_stream.send(RequestUnion::CreateRequest(request))
    }

    fn take(&mut self, watch_stream: &mut WatchStream, response: WatchResponse) -> Result<(), Status> {
        let (id, reached) = (response.watch_id, response.header.unwrap_or_default().revision);
        let state = self.client.shared.state.clone();
        for (&own, &index) in watch_stream.logs.iter().filter(|&(&own, _)| [own, -1].contains(&id)) {
            let log = &mut state.borrow_mut().watches[index];
            // A progress response says nothing of a watch that the node has yet to create.
            if id == own || !log.responses.is_empty() {
                log.responses.push(response.clone());
                let start = &mut self
                    .wanted
                    .get_mut(&own)
                    .expect("it is wanted until it is cancelled")
                    .start_revision;
                if !response.fragment && (*start == 0 || !response.created) {
                    *start = reached + 1;
                }
            }
        }
        if id == -1 {
            self.record([SimMark::WatchProgress], format_args!("watch progress is at {reached}"));
            state.borrow_mut().progress[self.index] = reached;
        } else if response.canceled {
            let (index, _) = (watch_stream.logs.remove(&id), self.wanted.remove(&id));
            self.record(
                [],
                format_args!(
                    "watch {index:?} is cancelled, with the horizon at {}",
                    response.compact_revision
                ),
            );
            let id = self.invent(Some(response.compact_revision).filter(|&horizon| horizon > 0));
            self.create(watch_stream, id)?;
        } else if !response.events.is_empty() {
            let part = if response.fragment { ", in a fragment" } else { "" };
            let marks =
                [SimMark::WatchEvents].into_iter().chain(response.fragment.then_some(SimMark::WatchFragment));
            self.record(
                marks,
                format_args!("watch {} has events up to {reached}{part}", watch_stream.logs[&id]),
            );
        }
        Ok(())
    }

    async fn follow(&mut self, node: usize) -> Result<(), Status> {
        let (requests, mut queue) = mpsc::channel(64);
        let (mut watch_stream, mut request) = (
            WatchStream { requests, logs: BTreeMap::new() },
            Request::new(stream::poll_fn(move |cx| queue.poll_recv(cx))),
        );
        if self.client.rng.random() {
            request.metadata_mut().insert(REQUIRE_LEADER, "true".parse().expect("it is text"));
        }
        // A small window lets a pause stall the stream.
        let mut client = WatchClient::new(connect(node, Some(1 << self.client.rng.random_range(12..=16))));
        let silent = || Status::unavailable("it is silent");
        let mut responses =
            timeout(3 * QUIET_TIME, client.watch(request)).await.map_err(|_| silent())??.into_inner();
        self.wanted.keys().try_for_each(|&id| self.create(&mut watch_stream, id))?;

        let mut quiet_spells = 0;
        while quiet_spells < MAX_QUIET_SPELLS {
            let Ok(response) = timeout(QUIET_TIME, responses.message()).await else {
                quiet_spells += 1;
                watch_stream.send(RequestUnion::ProgressRequest(WatchProgressRequest {}))?;
                continue;
            };
            quiet_spells = 0;
            self.take(&mut watch_stream, response?.ok_or_else(silent)?)?;
            match self.client.rng.random_range(0..200) {
                _ if self.is_stopping() => {}
                0 => return Ok(()),
                1..3 => sleep(millis(self.client.rng.random_range(100..4000))).await,
                3..9 => {
                    let watch_id = *self.wanted.keys().next().expect("there is always one");
                    watch_stream.send(RequestUnion::CancelRequest(WatchCancelRequest { watch_id }))?;
                }
                9..30 => watch_stream.send(RequestUnion::ProgressRequest(WatchProgressRequest {}))?,
                _ => {}
            }
        }
        Err(silent())
    }

    pub async fn work(mut self) {
        (0..self.client.rng.random_range(1..=3)).for_each(|_| _ = self.invent(None));
        loop {
            let node = self.client.rng.random_range(0..self.client.shared.nodes);
            if let Err(status) = self.follow(node).await {
                let cause =
                    if status.message().starts_with("etcdserver") { status.message() } else { "broken" };
                let mark = (cause == NO_LEADER).then_some(SimMark::WatchStreamWithoutMaster);
                self.record(mark, format_args!("watch stream to {} ends: {cause}", name(node)));
                sleep(millis(100)).await;
            }
        }
    }
}
