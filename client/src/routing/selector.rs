//! The node selector: every call that needs a node gets it here.
//!
//! A probe before each call would double its round trips, so the selector keeps to a node until that fails, and
//! only then [searches](search) for another. It keeps up to three choices, since calls differ in their needs:
//!
//! | Calls | Keep to |
//! |---|---|
//! | etcd's API, and an operator's calls | The first node that was fit |
//! | Native calls that need a master | A pipeline, which the [tracker](super::tracker) moves to the master |
//! | Native reads that need none | A pipeline of their own, so that they never wait for an election |

use std::sync::{Arc, Mutex};

use futures_util::future::BoxFuture;
use tokio::time::{Instant, timeout_at};

use super::node::{Node, PROBE_TIMEOUT};
use super::pipeline::Pipeline;
use super::rules::Need;
use super::search::search;
use super::tracker::MasterTracker;
use crate::error::Error;
use crate::retry::driver::{Next, retry, until};
use crate::retry::schedule::{Report, Schedule};
use crate::session::{Session, lock};

/// Its lock is held during a search, so that all the calls that wait for a pipeline share one search.
type PipelineSlot = tokio::sync::Mutex<Option<Pipeline>>;

/// The node for calls that use no pipeline, as an index.
#[derive(Clone, Copy, Default)]
struct Choice {
    current: Option<usize>,
    /// The result of the latest search. If there is no current node, this one has failed.
    last_found: Option<usize>,
}

pub struct Selector {
    nodes: Arc<[Node]>,
    session: Arc<Session>,
    choice: Mutex<Choice>,
    master_pipeline: PipelineSlot,
    local_pipeline: PipelineSlot,
    pub(super) tracker: MasterTracker,
}

impl Selector {
    pub fn new(nodes: Arc<[Node]>, session: Arc<Session>) -> Result<Self, Error> {
        if nodes.is_empty() {
            return Err(Error::BadEndpoint(String::new()));
        }
        Ok(Self {
            tracker: MasterTracker::new(nodes.len()),
            nodes,
            session,
            choice: Mutex::default(),
            master_pipeline: PipelineSlot::default(),
            local_pipeline: PipelineSlot::default(),
        })
    }

    pub fn nodes(&self) -> &[Node] {
        &self.nodes
    }

    /// The node for a call that uses no pipeline.
    pub async fn node(&self, need: Need, deadline: Instant) -> Result<&Node, Error> {
        let Choice { current, last_found } = *lock(&self.choice);
        if let Some(index) = current {
            return Ok(&self.nodes[index]);
        }
        let index = Box::pin(search(&self.nodes, need, last_found, deadline)).await?;
        *lock(&self.choice) = Choice { current: Some(index), last_found: Some(index) };
        Ok(&self.nodes[index])
    }

    /// Has the next call of [`node`](Self::node) search. For a pipeline, see [`Pipeline::retire`].
    pub fn leave_node(&self) {
        lock(&self.choice).current = None;
    }

    /// Has [`node`](Self::node) give the node with this index, without a probe.
    pub fn use_node(&self, index: usize) {
        lock(&self.choice).current = Some(index);
    }

    /// The pipeline for a native call.
    pub async fn pipeline(self: &Arc<Self>, need: Need, deadline: Instant) -> Result<Pipeline, Error> {
        let pipeline = match self.open_pipeline(need) {
            Some(pipeline) => pipeline,
            None => self.replace_pipeline(need, deadline).await?,
        };
        if need == Need::PreferMaster && self.nodes.len() > 1 {
            self.tracker.check(self, &pipeline);
        }
        Ok(pipeline)
    }

    /// Gives new calls `new` in place of `old`, unless a search has replaced `old` meanwhile.
    pub(super) async fn swap_pipeline(&self, old: &Pipeline, new: Pipeline) {
        let mut slot = self.master_pipeline.lock().await;
        if slot.as_ref().is_some_and(|current| current.is_same(old)) {
            *slot = Some(new);
        }
    }

    fn slot(&self, need: Need) -> &PipelineSlot {
        if need == Need::AnyNode { &self.local_pipeline } else { &self.master_pipeline }
    }

    /// `None` if the pipeline is retired, or a search is under way.
    pub(super) fn open_pipeline(&self, need: Need) -> Option<Pipeline> {
        self.slot(need).try_lock().ok()?.clone().filter(Pipeline::is_open)
    }

    /// It is boxed, so that a caller's future stays small and its crate need not compile the connection's.
    fn replace_pipeline(&self, need: Need, deadline: Instant) -> BoxFuture<'_, Result<Pipeline, Error>> {
        Box::pin(async move {
            let slot = timeout_at(deadline, self.slot(need).lock()).await;
            let mut slot =
                slot.map_err(|_| Error::Unavailable("no node with a master was found in time".into()))?;
            if let Some(pipeline) = slot.as_ref().filter(|pipeline| pipeline.is_open()) {
                return Ok(pipeline.clone());
            }
            let failed = slot.take().and_then(|retired| self.index_of(&retired.node));
            let schedule = Schedule::Steady { deadline, report: Report::Last };
            let pipeline = retry(schedule, failed, |failed| self.search_and_connect(need, failed, deadline));
            Ok(slot.insert(pipeline.await?).clone())
        })
    }

    async fn search_and_connect(
        &self,
        need: Need,
        failed: Option<usize>,
        deadline: Instant,
    ) -> Result<Next<Pipeline, Option<usize>>, Error> {
        let index = search(&self.nodes, need, failed, deadline).await?;
        match self.connect(&self.nodes[index], need, deadline.min(Instant::now() + PROBE_TIMEOUT)).await {
            Err(error @ Error::Unavailable(_)) => Ok(Next::Retry(Some(index), error)),
            result => result.map(Next::Done),
        }
    }

    pub(super) async fn connect(
        &self,
        node: &Node,
        need: Need,
        deadline: Instant,
    ) -> Result<Pipeline, Error> {
        let opened = until(deadline, Pipeline::open(node, &self.nodes, &self.session, need)).await;
        opened.map_err(|status| Error::from_status(&node.address, &status, false))
    }

    fn index_of(&self, node: &Node) -> Option<usize> {
        self.nodes.iter().position(|known| known.address == node.address)
    }
}
