//! One `Store.Pipeline` stream, which many native calls share.
//!
//! A gRPC call for each request would cost more than a small request does. So each request gets a tag and joins
//! a queue, and whatever is queued when the connection can take more goes in one message. A task receives the
//! responses, in any order, and hands each to the caller with its tag.
//!
//! A *retired* pipeline is given to no new call, but still answers the calls that it has.
//!
//! The task runs on the tokio runtime that opened the pipeline, which may be dropped before the client is. So however
//! the task ends, the pipeline retires and its calls stop waiting.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::stream;
use prost::Message;
use tokio::runtime::Handle;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep, timeout_at};
use tonic::{Response, Status, Streaming};

use super::node::Node;
use super::rules::{Need, Role};
use super::search::reason_to_leave;
use crate::error::{describe, was_not_applied};
use crate::limits::MAX_PIPELINED_REQUESTS;
use crate::protocol::v1::{Request, Requests, Responses, request, response};
use crate::session::{Session, lock};

/// A message takes no more requests once it has this much.
const MESSAGE_BYTES: usize = 1 << 20;
/// A node that has owed an answer for this long is probed.
const STALL: Duration = Duration::from_millis(100);

#[derive(Default)]
struct Calls {
    last_tag: u64,
    waiting: BTreeMap<u64, oneshot::Sender<response::Kind>>,
    /// Why the stream ended.
    end: Option<String>,
    /// Whether the node ended the stream by saying that the unanswered requests had no effect.
    none_applied: bool,
}

#[derive(Default)]
struct Shared {
    calls: Mutex<Calls>,
    is_retired: AtomicBool,
    /// Whether the node was the master when it last said.
    is_master: AtomicBool,
    /// Whether a message has arrived since the last [`Pipeline::take_role`].
    was_heard: AtomicBool,
}

impl Shared {
    fn hear(&self, message: &Responses) {
        self.is_master.store(message.is_master, Ordering::Relaxed);
        self.was_heard.store(true, Ordering::Relaxed);
    }

    /// Retires the pipeline and fails its calls. Only the first reason counts.
    fn end(&self, reason: &Status) {
        self.is_retired.store(true, Ordering::Relaxed);
        let mut calls = lock(&self.calls);
        if calls.end.is_none() {
            // This drops the senders of the waiting calls, which wakes them.
            *calls = Calls {
                end: Some(describe(reason)),
                none_applied: was_not_applied(reason),
                ..Calls::default()
            };
        }
    }
}

#[derive(Clone)]
pub struct Pipeline {
    pub node: Arc<Node>,
    /// Where the [`Receiver`] runs.
    pub(super) runtime: Handle,
    queue: mpsc::Sender<Request>,
    shared: Arc<Shared>,
}

/// A request that got no response.
pub struct Unanswered {
    /// Whether the node may have acted on it.
    pub may_apply: bool,
    pub cause: String,
}

/// Removes a call from [`Calls::waiting`] when its caller stops waiting.
struct WaitGuard<'a> {
    shared: &'a Shared,
    tag: u64,
}

impl Drop for WaitGuard<'_> {
    fn drop(&mut self) {
        lock(&self.shared.calls).waiting.remove(&self.tag);
    }
}

fn next_message(queue: &mut mpsc::Receiver<Request>, cx: &mut Context) -> Poll<Option<Requests>> {
    queue.poll_recv(cx).map(|first| {
        let first = first?;
        let mut bytes = first.encoded_len();
        let mut requests = vec![first];
        while bytes < MESSAGE_BYTES {
            let Ok(request) = queue.try_recv() else { break };
            bytes += request.encoded_len();
            requests.push(request);
        }
        Some(Requests { requests })
    })
}

/// The task that hands each response to its caller.
struct Receiver {
    node: Node,
    all_nodes: Arc<[Node]>,
    session: Arc<Session>,
    shared: Arc<Shared>,
    /// Whether the node was chosen for being the master, so that the pipeline retires when it no longer is.
    follows_master: bool,
}

impl Drop for Receiver {
    fn drop(&mut self) {
        self.shared.end(&Status::unavailable("the runtime that received its answers has stopped"));
    }
}

impl Receiver {
    async fn run(self, mut messages: Streaming<Responses>) {
        let end = loop {
            let message = tokio::select! {
                biased;
                message = messages.message() => message,
                status = self.node_is_stuck() => break Status::unavailable(describe(&status)),
            };
            let message = match message {
                Ok(Some(message)) => message,
                Ok(None) => break Status::unavailable("the node is stopping"),
                Err(status) => break status,
            };
            self.session.hear(&message);
            self.shared.hear(&message);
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
        self.shared.end(&end);
    }

    /// Returns once the node owes an answer and is frozen or cut off, while another could serve the call.
    async fn node_is_stuck(&self) -> Status {
        let oldest_tag = || lock(&self.shared.calls).waiting.keys().next().copied();
        loop {
            let before = oldest_tag();
            sleep(STALL).await;
            let is_stalled = before.is_some() && before == oldest_tag();
            if !is_stalled || self.all_nodes.len() == 1 {
                continue;
            }
            if let Some(status) = reason_to_leave(&self.node, &self.all_nodes).await {
                return status;
            }
        }
    }
}

impl Pipeline {
    pub(super) async fn open(
        node: &Node,
        all_nodes: &Arc<[Node]>,
        session: &Arc<Session>,
        need: Need,
    ) -> Result<Response<Self>, Status> {
        let (queue, mut queued) = mpsc::channel(MAX_PIPELINED_REQUESTS);
        let requests = stream::poll_fn(move |cx| next_message(&mut queued, cx));
        let mut messages = node.store().pipeline(requests).await?.into_inner();
        let greeting = messages.message().await?.ok_or_else(|| Status::unavailable("it gave no answer"))?;
        session.hear(&greeting);
        let shared = Arc::<Shared>::default();
        shared.hear(&greeting);
        let receiver = Receiver {
            node: node.clone(),
            all_nodes: all_nodes.clone(),
            session: session.clone(),
            shared: shared.clone(),
            follows_master: need == Need::PreferMaster && greeting.is_master,
        };
        let runtime = Handle::current();
        runtime.spawn(receiver.run(messages));
        Ok(Response::new(Self { node: node.clone().into(), runtime, queue, shared }))
    }

    pub(super) fn is_open(&self) -> bool {
        !self.shared.is_retired.load(Ordering::Relaxed)
    }

    pub(super) fn is_same(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.shared, &other.shared)
    }

    pub(super) fn is_at_master(&self) -> bool {
        self.shared.is_master.load(Ordering::Relaxed)
    }

    /// Records the node's answer to a probe.
    pub(super) fn note_role(&self, is_master: bool) {
        self.shared.is_master.store(is_master, Ordering::Relaxed);
    }

    /// What is known of the node's role. Each message counts for only one call of this.
    pub(super) fn take_role(&self) -> Role {
        let was_heard = self.shared.was_heard.swap(false, Ordering::Relaxed);
        match (self.is_at_master(), was_heard) {
            (true, true) => Role::Master,
            (true, false) => Role::SilentMaster,
            (false, _) => Role::Replica,
        }
    }

    /// Has the next call search for a node. Returns `cause` with the node's address, for an error message.
    pub fn retire(&self, cause: &str) -> String {
        self.shared.is_retired.store(true, Ordering::Relaxed);
        format!("{}: {cause}", self.node.address)
    }

    /// Sends one request, once, and waits for its response.
    pub async fn ask(&self, kind: request::Kind, deadline: Instant) -> Result<response::Kind, Unanswered> {
        let permit = match self.queue.try_reserve() {
            Ok(permit) => Some(permit),
            Err(_) => Box::pin(timeout_at(deadline, self.queue.reserve())).await.ok().and_then(Result::ok),
        };
        let (caller, answer) = oneshot::channel();
        let guard = self.register(caller);
        let (Some(permit), Some(guard)) = (permit, &guard) else { return Err(self.unanswered(false)) };
        permit.send(Request { tag: guard.tag, kind: Some(kind) });
        timeout_at(deadline, answer).await.ok().and_then(Result::ok).ok_or_else(|| self.unanswered(true))
    }

    /// Gives a call its tag. `None` if the stream has ended.
    fn register(&self, caller: oneshot::Sender<response::Kind>) -> Option<WaitGuard<'_>> {
        let mut calls = lock(&self.shared.calls);
        if calls.end.is_some() {
            return None;
        }
        calls.last_tag += 1;
        let tag = calls.last_tag;
        calls.waiting.insert(tag, caller);
        Some(WaitGuard { shared: &self.shared, tag })
    }

    fn unanswered(&self, was_sent: bool) -> Unanswered {
        let calls = lock(&self.shared.calls);
        let cause = calls.end.clone().unwrap_or_else(|| "no answer in time".into());
        Unanswered { may_apply: was_sent && !calls.none_applied, cause }
    }
}
