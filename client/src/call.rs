//! The ways to make a call that carries no request id. Each joins the node selector to the retry driver.
//!
//! Native writes carry an id, and go through `native/write.rs` instead.

use prost::Message;
use tokio::time::Instant;
use tonic::{Code, Response, Status};

use crate::client::Client;
use crate::connection::link::Link;
use crate::error::Error;
use crate::limits::MAX_TRANSACTION_BYTES;
use crate::retry::driver::{Next, retry, until};
use crate::retry::rules::{OnRefusal, after_call};
use crate::retry::schedule::{Report, Schedule};
use crate::routing::node::Node;
use crate::routing::pipeline::Pipeline;
use crate::routing::rules::Need;

/// Decides which node a gRPC call needs, and whether it may be sent twice.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CallKind {
    /// A read that needs no master.
    LocalRead,
    /// A read that needs a master, or a write that does no harm if it takes effect twice.
    Idempotent,
    /// It is sent again only if it is certain that it had no effect.
    Write,
}

pub fn check_size(request: &impl Message) -> Result<(), Error> {
    let bytes = request.encoded_len();
    if bytes > MAX_TRANSACTION_BYTES {
        let message = format!("the request has {bytes} bytes, over the limit of {MAX_TRANSACTION_BYTES}");
        return Err(Error::Refused { code: Code::InvalidArgument, message });
    }
    Ok(())
}

impl Client {
    /// Makes one gRPC call, with retries.
    pub(crate) async fn call<Q: Message + Clone, R, F: Future<Output = Result<Response<R>, Status>>>(
        &self,
        kind: CallKind,
        request: Q,
        send: impl Fn(Link, Q) -> F,
    ) -> Result<R, Error> {
        check_size(&request)?;
        let need = if kind == CallKind::LocalRead { Need::AnyNode } else { Need::NodeWithMaster };
        let (request, send) = (&request, &send);
        let attempt = |Node { address, link }, deadline| async move {
            let answer = until(deadline, send(link, request.clone())).await;
            answer.map_err(|status| Error::from_status(&address, &status, kind == CallKind::Write))
        };
        self.retry_on_node(need, OnRefusal::KeepNode, attempt).await
    }

    /// As [`call`](Self::call), for a call that nodes of an earlier release lack. During a rolling upgrade only
    /// some nodes serve it, so each node gets a turn, with a full timeout.
    pub(crate) async fn call_upgraded<
        Q: Message + Clone,
        R,
        F: Future<Output = Result<Response<R>, Status>>,
    >(
        &self,
        kind: CallKind,
        request: Q,
        send: impl Fn(Link, Q) -> F,
    ) -> Result<R, Error> {
        let (request, send) = (&request, &send);
        let attempt = |next_node| async move {
            match self.call(kind, request.clone(), send).await {
                Err(Error::Refused { code: Code::Unimplemented, .. })
                    if next_node < self.selector.nodes().len() =>
                {
                    self.selector.use_node(next_node);
                    Ok(Next::Again(next_node + 1))
                }
                result => result.map(Next::Done),
            }
        };
        retry(Schedule::Endless, 0, attempt).await
    }

    /// Repeats `attempt` on the selected node for as long as it fails with [`Error::Unavailable`].
    pub(crate) async fn retry_on_node<T, F: Future<Output = Result<T, Error>>>(
        &self,
        need: Need,
        on_refusal: OnRefusal,
        attempt: impl Fn(Node, Instant) -> F,
    ) -> Result<T, Error> {
        let deadline = self.deadline();
        let attempt = &attempt;
        let select_and_attempt = |()| async move {
            let node = self.selector.node(need, deadline).await?;
            let error = match attempt(node.clone(), deadline).await {
                Ok(value) => return Ok(Next::Done(value)),
                Err(error) => error,
            };
            let after = after_call(&error, on_refusal);
            if after.leaves_node {
                self.selector.leave_node();
            }
            if after.retries { Ok(Next::Retry((), error)) } else { Err(error) }
        };
        retry(Schedule::Steady { deadline, report: Report::Last }, (), select_and_attempt).await
    }

    /// The same on the selected pipeline. `attempt` must do no harm if it takes effect twice.
    pub(crate) async fn retry_on_pipeline<T, F: Future<Output = Result<T, Error>>>(
        &self,
        need: Need,
        attempt: impl Fn(Pipeline, Instant) -> F,
    ) -> Result<T, Error> {
        let deadline = self.deadline();
        let attempt = &attempt;
        let select_and_attempt = |()| async move {
            let pipeline = self.selector.pipeline(need, deadline).await?;
            match attempt(pipeline.clone(), deadline).await {
                Err(Error::Unavailable(cause)) => {
                    Ok(Next::Retry((), Error::Unavailable(pipeline.retire(&cause))))
                }
                result => result.map(Next::Done),
            }
        };
        retry(Schedule::Steady { deadline, report: Report::LastComplete }, (), select_and_attempt).await
    }
}
