//! A group of mock nodes: gRPC servers that the client reaches through in-memory connections.
//!
//! They store nothing. A successful write gives the index of the node that answered it as its revision.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use futures_util::{Stream, StreamExt, stream};
use matchpoint_client::v1::failure::Code;
use matchpoint_client::v1::{request, response, step, step_reply};
use matchpoint_client::{Client, etcd, v1};
use tokio::io::DuplexStream;
use tokio::sync::oneshot;
use tokio::time::sleep;
use tonic::body::Body;
use tonic::codegen::http;
use tonic::server::Grpc;
use tonic::transport::Server;
use tonic::{Request, Response, Status, Streaming};
use tonic_prost::ProstCodec;
use tower::service_fn;

#[derive(Clone, Default)]
pub struct Node {
    /// The index of the node that this one takes for the master.
    pub master: usize,
    pub probe_delay: Duration,
    pub refuses_connections: bool,
    /// Whether it runs a release without `Admin.ListMembers`.
    pub is_old: bool,
    /// How many probes have reached it.
    pub probes: usize,
}

/// How a native write or a commit fails.
#[derive(Clone, Copy)]
pub enum Fault {
    Failure(Code),
    BrokenStream,
}

#[derive(Default)]
pub struct State {
    pub nodes: Vec<Node>,
    /// For the next native writes and commits. Later ones succeed.
    pub faults: VecDeque<Fault>,
    /// For the next calls of etcd's `Put` and `Range`. Later ones succeed.
    pub statuses: VecDeque<Status>,
    pub writes: Vec<v1::Write>,
    pub commits: Vec<v1::Commit>,
    /// How many calls of `Put` and `Range` have arrived.
    pub etcd_calls: usize,
    /// What the answer to the next native write or commit waits for.
    pub hold: Option<oneshot::Receiver<()>>,
}

#[derive(Clone)]
pub struct Group(Arc<Mutex<State>>);

impl Group {
    /// Three nodes, which are named `0`, `1` and `2`.
    pub fn with_master(master: usize) -> Self {
        let nodes = vec![Node { master, ..Node::default() }; 3];
        Self(Arc::new(Mutex::new(State { nodes, ..State::default() })))
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    pub fn elect(&self, master: usize) {
        self.state().nodes.iter_mut().for_each(|node| node.master = master);
    }

    pub fn delay_probes(&self, node: usize, delay: Duration) {
        self.state().nodes[node].probe_delay = delay;
    }

    /// Holds back the answer to the next native write or commit, until the result is dropped.
    pub fn hold_next_answer(&self) -> oneshot::Sender<()> {
        let (release, hold) = oneshot::channel();
        self.state().hold = Some(hold);
        release
    }

    pub fn probes(&self) -> usize {
        self.state().nodes.iter().map(|node| node.probes).sum()
    }

    pub fn client(&self, nodes: &[usize]) -> Client {
        let group = self.clone();
        let connect = move |name: String| std::future::ready(group.connect(name.parse().unwrap()));
        Client::with_connector(nodes.iter().map(usize::to_string), connect).unwrap()
    }

    fn connect(&self, index: usize) -> io::Result<DuplexStream> {
        if self.state().nodes[index].refuses_connections {
            return Err(io::ErrorKind::ConnectionRefused.into());
        }
        let (ours, theirs) = tokio::io::duplex(1 << 16);
        let handler = Handler { group: self.clone(), index };
        let service = service_fn(move |request| handler.clone().route(request));
        let incoming = stream::iter([io::Result::Ok(ours)]).chain(stream::pending());
        tokio::spawn(Server::builder().serve_with_incoming(service, incoming));
        Ok(theirs)
    }
}

/// Answers the calls to one node.
#[derive(Clone)]
struct Handler {
    group: Group,
    index: usize,
}

impl Handler {
    async fn route(self, request: http::Request<Body>) -> Result<http::Response<Body>, Infallible> {
        macro_rules! serve {
            ($shape:ident, $method:expr) => {{
                let method = service_fn(move |request: Request<_>| {
                    let answer = $method(self.clone(), request.into_inner());
                    async move { answer.await.map(Response::new) }
                });
                Grpc::new(ProstCodec::default()).$shape(method, request).await
            }};
        }
        Ok(match request.uri().path() {
            "/etcdserverpb.Maintenance/Status" => serve!(unary, Self::status),
            "/etcdserverpb.KV/Put" => serve!(unary, Self::etcd::<etcd::PutRequest, etcd::PutResponse>),
            "/etcdserverpb.KV/Range" => serve!(unary, Self::etcd::<etcd::RangeRequest, etcd::RangeResponse>),
            "/matchpoint.v1.Admin/ListMembers" => serve!(unary, Self::members),
            "/matchpoint.v1.Store/Pipeline" => serve!(streaming, Self::pipeline),
            "/matchpoint.v1.Store/Transact" => serve!(streaming, Self::transact),
            path => panic!("the mock does not serve {path}"),
        })
    }

    fn node(&self) -> Node {
        self.group.state().nodes[self.index].clone()
    }

    async fn status(self, _: etcd::StatusRequest) -> Result<etcd::StatusResponse, Status> {
        self.group.state().nodes[self.index].probes += 1;
        sleep(self.node().probe_delay).await;
        // An id of 0 would mean no node.
        let id = |index: usize| index as u64 + 1;
        let header = etcd::ResponseHeader { member_id: id(self.index), ..Default::default() };
        Ok(etcd::StatusResponse {
            header: Some(header),
            leader: id(self.node().master),
            ..Default::default()
        })
    }

    async fn etcd<Q, R: Default>(self, _: Q) -> Result<R, Status> {
        let mut state = self.group.state();
        state.etcd_calls += 1;
        state.statuses.pop_front().map_or(Ok(R::default()), Err)
    }

    async fn members(self, _: v1::ListMembersRequest) -> Result<v1::Members, Status> {
        if self.node().is_old { Err(Status::unimplemented("too old")) } else { Ok(v1::Members::default()) }
    }

    /// The answer to the next write or commit. The outer error breaks the stream.
    fn outcome(&self) -> Result<Result<v1::Written, v1::Failure>, Status> {
        match self.group.state().faults.pop_front() {
            Some(Fault::BrokenStream) => Err(Status::internal("broken")),
            Some(Fault::Failure(code)) => {
                let message = code.as_str_name().into();
                Ok(Err(v1::Failure { code: code.into(), message, ..Default::default() }))
            }
            None => {
                let token = Some(v1::Token::default());
                Ok(Ok(v1::Written { token, revision: self.index as u64, ..Default::default() }))
            }
        }
    }

    async fn wait_if_held(&self) {
        let hold = self.group.state().hold.take();
        if let Some(hold) = hold {
            _ = hold.await;
        }
    }

    fn responses(&self, responses: Vec<v1::Response>) -> v1::Responses {
        v1::Responses { responses, client: 7, time_ms: 0, is_master: self.node().master == self.index }
    }

    fn respond(&self, request: v1::Request) -> Result<v1::Response, Status> {
        let Some(request::Kind::Write(write)) = request.kind else { panic!("the mock serves only writes") };
        self.group.state().writes.push(write);
        let kind = self.outcome()?.map_or_else(response::Kind::Failure, response::Kind::Written);
        Ok(v1::Response { tag: request.tag, kind: Some(kind) })
    }

    async fn answer_message(self, message: Result<v1::Requests, Status>) -> Result<v1::Responses, Status> {
        let responses = message?.requests.into_iter().map(|request| self.respond(request));
        let responses = responses.collect::<Result<_, _>>()?;
        self.wait_if_held().await;
        Ok(self.responses(responses))
    }

    async fn answer_step(self, step: Result<v1::Step, Status>) -> Result<v1::StepReply, Status> {
        let Some(step::Kind::Commit(commit)) = step?.kind else { return Ok(v1::StepReply::default()) };
        self.group.state().commits.push(commit);
        let kind = self.outcome()?.map_or_else(step_reply::Kind::Failure, step_reply::Kind::Written);
        self.wait_if_held().await;
        Ok(v1::StepReply { kind: Some(kind), is_last: false })
    }

    async fn pipeline(
        self,
        messages: Streaming<v1::Requests>,
    ) -> Result<impl Stream<Item = Result<v1::Responses, Status>>, Status> {
        let greeting = self.responses(Vec::new());
        let answers = messages.map(move |message| self.clone().answer_message(message));
        // An answer that is held back delays no other.
        let answers = answers.buffer_unordered(usize::MAX);
        Ok(stream::iter([Ok(greeting)]).chain(answers))
    }

    async fn transact(
        self,
        steps: Streaming<v1::Step>,
    ) -> Result<impl Stream<Item = Result<v1::StepReply, Status>>, Status> {
        Ok(steps.then(move |step| self.clone().answer_step(step)))
    }
}
