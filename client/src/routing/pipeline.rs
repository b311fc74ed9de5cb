//! One `Store.Pipeline` stream, which all of a client's calls share. Whatever is waiting when the
//! connection can take more goes in one message.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::future::{BoxFuture, select_all};
use futures_util::stream;
use prost::Message;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tonic::{Response, Status, Streaming};

use crate::client::{Client, Kind, Node, PROBE_TIMEOUT, pause, until};
use crate::connection::link::Link;
use crate::error::{Error, describe, was_not_applied};
use crate::limits::MAX_PIPELINED_REQUESTS;
use crate::protocol::v1::store_client::StoreClient;
use crate::protocol::v1::{Request, Requests, Responses, request, response};
use crate::session::{Session, lock};

/// A message takes no more requests once it has this much.
const MESSAGE_BYTES: usize = 1 << 20;
/// A node that has owed an answer for this long is asked whether it has a master.
const LOOK_INTERVAL: Duration = Duration::from_millis(100);
/// If it does not say so within this time, the client looks for a better one.
const SILENCE: Duration = Duration::from_millis(900);
const ELECTION_POLL: Duration = Duration::from_millis(25);

pub(crate) fn store(channel: Link) -> StoreClient<Link> {
    StoreClient::new(channel).max_decoding_message_size(usize::MAX)
}

#[derive(Default)]
struct Calls {
    last_tag: u64,
    waiting: BTreeMap<u64, oneshot::Sender<response::Kind>>,
    /// Why the stream ended.
    end: Option<String>,
    /// Whether the node said then that it had answered all that it had read.
    is_settled: bool,
}

#[derive(Default)]
struct Shared {
    calls: Mutex<Calls>,
    /// It takes no new calls, but still answers those that it has.
    is_retired: AtomicBool,
}

#[derive(Clone)]
pub(crate) struct Pipeline {
    pub node: Arc<Node>,
    queue: mpsc::Sender<Request>,
    shared: Arc<Shared>,
}

pub(crate) struct Unanswered {
    pub was_sent: bool,
    pub cause: String,
}

/// Forgets a call that its caller has given up.
struct Waiting<'a>(&'a Shared, u64);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        lock(&self.0.calls).waiting.remove(&self.1);
    }
}

fn next_message(queue: &mut mpsc::Receiver<Request>, cx: &mut Context) -> Poll<Option<Requests>> {
    queue.poll_recv(cx).map(|first| {
        let (mut bytes, mut requests) = (first.as_ref()?.encoded_len(), Vec::from_iter(first));
        while let Some(request) = (bytes < MESSAGE_BYTES).then(|| queue.try_recv().ok()).flatten() {
            bytes += request.encoded_len();
            requests.push(request);
        }
        Some(Requests { requests })
    })
}

/// The task that hands each response to its caller.
struct Receiver {
    nodes: Arc<[Node]>,
    node: Node,
    session: Arc<Session>,
    shared: Arc<Shared>,
    /// Whether the node was chosen for being the master.
    follows_master: bool,
}

impl Receiver {
    async fn run(self, mut messages: Streaming<Responses>) {
        let end = loop {
            let message = tokio::select! {
                biased;
                message = messages.message() => message,
                status = self.is_outdone() => break Status::unavailable(describe(&status)),
            };
            let message = match message {
                Ok(Some(message)) => message,
                Ok(None) => break Status::unavailable("the node is stopping"),
                Err(status) => break status,
            };
            self.session.hear(&message);
            if self.follows_master && !message.is_master {
                self.shared.is_retired.store(true, Ordering::Relaxed);
            }
            let waiting = &mut lock(&self.shared.calls).waiting;
            for response in message.responses {
                if let Some((caller, kind)) = waiting.remove(&response.tag).zip(response.kind) {
                    _ = caller.send(kind);
                }
            }
        };
        self.shared.is_retired.store(true, Ordering::Relaxed);
        *lock(&self.shared.calls) =
            Calls { end: Some(describe(&end)), is_settled: was_not_applied(&end), ..Calls::default() };
    }

    /// Waits until the node owes an answer and is frozen or cut off, while another is in touch with a master.
    async fn is_outdone(&self) -> Status {
        loop {
            let oldest = || lock(&self.shared.calls).waiting.keys().next().copied();
            let before = oldest();
            sleep(LOOK_INTERVAL).await;
            if before.is_none() || before != oldest() || self.nodes.len() == 1 {
                continue;
            }
            let Err(status) = self.node.probe(Kind::Read, Instant::now() + SILENCE).await else { continue };
            // The others may still be electing, so each is asked until it has a master.
            let until_fit = async |node: &Node| {
                while node.probe(Kind::Read, Instant::now() + PROBE_TIMEOUT).await.is_err() {
                    sleep(ELECTION_POLL).await;
                }
            };
            let first = select_all(self.nodes.iter().map(|node| Box::pin(until_fit(node))));
            let fit = timeout(PROBE_TIMEOUT, first).await.map(|((), index, _)| &self.nodes[index]);
            if fit.is_ok_and(|fit| fit.address != self.node.address) {
                return status;
            }
        }
    }
}

impl Pipeline {
    async fn open(client: &Client, node: &Node, kind: Kind) -> Result<Response<Self>, Status> {
        let (queue, mut queued) = mpsc::channel(MAX_PIPELINED_REQUESTS);
        let requests = stream::poll_fn(move |cx| next_message(&mut queued, cx));
        let mut messages = store(node.channel.clone()).pipeline(requests).await?.into_inner();
        let greeting = messages.message().await?.ok_or_else(|| Status::unavailable("it gave no answer"))?;
        client.session.hear(&greeting);
        let (nodes, session, shared) =
            (client.nodes.clone(), client.session.clone(), Arc::<Shared>::default());
        let follows_master = kind == Kind::AtMaster && greeting.is_master;
        tokio::spawn(
            Receiver { nodes, node: node.clone(), session, shared: shared.clone(), follows_master }
                .run(messages),
        );
        Ok(Response::new(Self { node: node.clone().into(), queue, shared }))
    }

    fn is_open(&self) -> bool {
        !self.shared.is_retired.load(Ordering::Relaxed)
    }

    /// Has the next call look for a node anew. Returns `cause` with the node's address.
    pub fn retire(&self, cause: &str) -> String {
        self.shared.is_retired.store(true, Ordering::Relaxed);
        format!("{}: {cause}", self.node.address)
    }

    pub async fn ask(&self, kind: request::Kind, deadline: Instant) -> Result<response::Kind, Unanswered> {
        let unanswered = |was_sent| {
            let Calls { end, is_settled, .. } = &*lock(&self.shared.calls);
            let cause = end.clone().unwrap_or_else(|| "no answer in time".into());
            Unanswered { was_sent: was_sent && !is_settled, cause }
        };
        let slot = match self.queue.try_reserve() {
            Ok(slot) => Some(slot),
            Err(_) => Box::pin(timeout_at(deadline, self.queue.reserve())).await.ok().and_then(Result::ok),
        };
        let (caller, answer) = oneshot::channel();
        let tag = {
            let calls = &mut *lock(&self.shared.calls);
            calls.last_tag += 1;
            calls
                .end
                .is_none()
                .then_some(calls.last_tag)
                .inspect(|&tag| _ = calls.waiting.insert(tag, caller))
        };
        let _waiting = tag.map(|tag| Waiting(&self.shared, tag));
        let (slot, tag) = slot.zip(tag).ok_or_else(|| unanswered(false))?;
        slot.send(Request { tag, kind: Some(kind) });
        timeout_at(deadline, answer).await.ok().and_then(Result::ok).ok_or_else(|| unanswered(true))
    }
}

/// One for the calls that need a master, and one for those that do not, which must not wait for an election.
#[derive(Default)]
pub(crate) struct Pipelines([tokio::sync::Mutex<Option<Pipeline>>; 2]);

impl Client {
    /// `kind` is [`Kind::AtMaster`] or [`Kind::LocalRead`].
    pub(crate) async fn pipeline(&self, kind: Kind, deadline: Instant) -> Result<Pipeline, Error> {
        let slot = self.pipelines.0[usize::from(kind == Kind::LocalRead)].try_lock().ok();
        match slot.and_then(|slot| slot.clone()).filter(Pipeline::is_open) {
            Some(pipeline) => Ok(pipeline),
            None => self.find_pipeline_boxed(kind, deadline).await,
        }
    }

    /// It is boxed, so that a caller's future stays small and its crate need not compile the connection's.
    fn find_pipeline_boxed(&self, kind: Kind, deadline: Instant) -> BoxFuture<'_, Result<Pipeline, Error>> {
        Box::pin(self.find_pipeline(kind, deadline))
    }

    async fn find_pipeline(&self, kind: Kind, deadline: Instant) -> Result<Pipeline, Error> {
        let slot = timeout_at(deadline, self.pipelines.0[usize::from(kind == Kind::LocalRead)].lock()).await;
        let mut slot =
            slot.map_err(|_| Error::Unavailable("no node with a master was found in time".into()))?;
        if let Some(pipeline) = slot.as_ref().filter(|pipeline| pipeline.is_open()) {
            return Ok(pipeline.clone());
        }
        let last =
            slot.take().and_then(|last| self.nodes.iter().position(|node| node.address == last.node.address));
        let mut index = last.unwrap_or(usize::MAX);
        loop {
            index = self.search(kind, index, deadline).await?;
            let node = &self.nodes[index];
            let opened =
                until(deadline.min(Instant::now() + PROBE_TIMEOUT), Pipeline::open(self, node, kind)).await;
            match opened.map_err(|status| Error::from_status(&node.address, &status, false)) {
                Ok(pipeline) => return Ok(slot.insert(pipeline).clone()),
                Err(Error::Unavailable(_)) if pause(deadline).await => {}
                Err(error) => return Err(error),
            }
        }
    }
}
