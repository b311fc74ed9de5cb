//! Moves the native calls to the master, in the background.
//!
//! A search takes a replica rather than wait for a slow master. The replica forwards each call, so all of them work,
//! and no failure ever starts another search. Without the tracker, the client would pay for that hop for good.
//!
//! Whenever a call takes the pipeline and a check is due, the tracker starts probes in tasks of their own. If one
//! finds the master, it opens a pipeline there, and only then swaps it in. Calls that are under way finish on the
//! old pipeline. So:
//!
//! - No call waits for the tracker, and none is sent twice because of it.
//! - An idle client sends no probes, and neither does one that hears from the master in its responses.
//! - A node has at most one probe under way, so one that hangs delays no other.
//!
//! A call may come from a tokio runtime that soon stops, and a pipeline opened there would stop with it. So the
//! probes run on the runtime of the current pipeline. If that is dropped, they count as finished and can start again.

use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use tokio::task::AbortHandle;
use tokio::time::Instant;

use super::node::{Node, PROBE_TIMEOUT};
use super::pipeline::Pipeline;
use super::rules::{Ask, MAX_CHECK_INTERVAL, Need, confirms_master, plan_check};
use super::selector::Selector;
use crate::session::lock;

/// No call waits for these probes, so they can give a busy master far longer than a search does.
const BACKGROUND_PROBE_TIMEOUT: Duration = Duration::from_secs(30);

struct State {
    next_check: Instant,
    /// How many checks in a row have found the pipeline at a replica.
    misses: u32,
    /// The latest probe of each node.
    probes: Vec<Option<AbortHandle>>,
}

impl Drop for State {
    fn drop(&mut self) {
        self.probes.iter().flatten().for_each(AbortHandle::abort);
    }
}

pub struct MasterTracker(Mutex<State>);

impl MasterTracker {
    pub fn new(nodes: usize) -> Self {
        Self(Mutex::new(State { next_check: Instant::now(), misses: 0, probes: vec![None; nodes] }))
    }

    /// Starts the probes that are due, for a call that is about to use `pipeline`.
    pub fn check(&self, selector: &Arc<Selector>, pipeline: &Pipeline) {
        let now = Instant::now();
        let mut state = lock(&self.0);
        if now < state.next_check {
            return;
        }
        let plan = plan_check(pipeline.take_role(), state.misses);
        state.next_check = now + plan.interval;
        state.misses = plan.misses;
        for (node, task) in selector.nodes().iter().zip(&mut state.probes) {
            let is_asked = match plan.ask {
                Ask::Nobody => false,
                Ask::OwnNode => node.address == pipeline.node.address,
                Ask::Everyone => true,
            };
            if is_asked && task.as_ref().is_none_or(AbortHandle::is_finished) {
                let probe = probe(Arc::downgrade(selector), node.clone());
                *task = Some(pipeline.runtime.spawn(probe).abort_handle());
            }
        }
    }

    /// A master that answers probes but fails calls would draw the client back after each failure. This limits
    /// how often that can happen.
    fn rest(&self) {
        lock(&self.0).next_check = Instant::now() + MAX_CHECK_INTERVAL;
    }
}

/// Asks one node, and moves to it if it is the master. Any failure just leaves the calls where they are.
async fn probe(selector: Weak<Selector>, node: Node) {
    let Ok(answer) = node.probe(Instant::now() + BACKGROUND_PROBE_TIMEOUT).await else { return };
    let Some(selector) = selector.upgrade() else { return };
    // Without an open pipeline, the next call searches anyway.
    let Some(current) = selector.open_pipeline(Need::PreferMaster) else { return };
    if current.node.address == node.address {
        current.note_role(answer.is_master());
        return;
    }
    if !answer.is_master() {
        return;
    }
    let own_answer = current.node.probe(Instant::now() + PROBE_TIMEOUT).await;
    if !own_answer.is_ok_and(|own_answer| confirms_master(own_answer, answer)) {
        return;
    }
    let Ok(at_master) = selector.connect(&node, Need::PreferMaster, Instant::now() + PROBE_TIMEOUT).await
    else {
        return;
    };
    if at_master.is_at_master() {
        selector.tracker.rest();
        selector.swap_pipeline(&current, at_master).await;
    }
}
