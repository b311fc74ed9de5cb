//! The key-value workload: random gets, pages, puts, deletes, swaps and compactions through etcd's API.
//!
//! Every call and its outcome go into one history, which `checks::history` checks for linearizability.

use std::time::Duration;

use bytes::Bytes;
use matchpoint_client::etcd::kv_client::KvClient;
use rand::RngExt;
use rand::seq::IndexedRandom;
use tokio::time::{sleep, timeout};

use super::Client;
use super::grpc::{classify, connect, send};
use crate::checks::{Call, Operation, Outcome, key};
use crate::settings::{Workload, millis};
use crate::trace::{self, SimMark, Source, name};

/// The longest is above the node's own limit, so that clients also see the node time a call out.
const TIMEOUTS_MS: [u64; 8] = [100, 300, 1000, 1000, 1000, 3000, 3000, 12_000];
const VISIT_TIMEOUT: Duration = Duration::from_millis(150);
const PROBE_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_PROBE_TIMEOUT: Duration = Duration::from_secs(8);
const PROBE_RETRY_DELAY: Duration = Duration::from_millis(100);

impl Client {
    pub(super) async fn work(mut self) {
        let mut node = self.number % self.shared.nodes;
        loop {
            // Bursts make calls overlap, so that they share batches and read each other's overlay.
            let most =
                if self.rng.random_ratio(1, 3) { 0 } else { self.shared.workload.max_think_time.as_millis() };
            sleep(millis(self.rng.random_range(1..=most as u64 + 1))).await;
            if self.rng.random_ratio(1, 4) {
                node = self.rng.random_range(0..self.shared.nodes);
            }
            let (call, limit) =
                (self.random_call(), *TIMEOUTS_MS.choose(&mut self.rng).expect("there are choices"));
            if !self.call(node, call, millis(limit)).await {
                sleep(millis(self.rng.random_range(20..200))).await;
            }
        }
    }

    pub(super) async fn visit(mut self, node: usize) {
        for _ in 0..4 {
            let call = self.random_call();
            self.call(node, call, VISIT_TIMEOUT).await;
        }
    }

    pub(super) async fn probe(mut self, node: usize) {
        while !self.call(node, Call::Put { key: 0, value: self.fresh_value(0) }, PROBE_TIMEOUT).await {
            sleep(PROBE_RETRY_DELAY).await;
            self.make_room(node).await;
        }
        let everything = Call::Get { keys: 0..self.shared.workload.keys, revision: 0, serializable: false };
        // With a tiny cache the answer comes in hundreds of chunks, each of which waits for the disk.
        let mut limit = PROBE_TIMEOUT;
        while !self.call(node, everything.clone(), limit).await {
            // A replica with a full disk is restored only once the entries that it lacks are behind the
            // horizon.
            if self.shared.may_fill && self.shared.keeps_history && limit == MAX_PROBE_TIMEOUT {
                self.compact_all(node).await;
            }
            limit = (limit * 2).min(MAX_PROBE_TIMEOUT);
            sleep(PROBE_RETRY_DELAY).await;
        }
        self.shared.state.borrow_mut().open_probes -= 1;
    }

    /// A full group must still accept a delete and a compaction, and must accept writes after them.
    pub(super) async fn make_room(&mut self, node: usize) {
        if self.shared.may_fill
            && self.call(node, Call::Delete { keys: 0..self.shared.workload.keys }, PROBE_TIMEOUT).await
        {
            self.compact_all(node).await;
        }
    }

    pub(super) async fn insist(mut self, node: usize, call: Call) {
        while !self.call(node, call.clone(), MAX_PROBE_TIMEOUT).await {
            sleep(PROBE_RETRY_DELAY).await;
        }
        self.shared.state.borrow_mut().open_probes -= 1;
    }

    async fn compact_all(&mut self, node: usize) {
        let revision = self.shared.state.borrow().newest;
        self.call(node, Call::Compact { revision }, PROBE_TIMEOUT).await;
    }

    /// No two writes have the same value.
    pub(super) fn fresh_value(&self, bytes: usize) -> Bytes {
        let label = format!("v{}.{}", self.number, self.shared.state.borrow().moment);
        format!("{label:bytes$}").into()
    }

    fn random_call(&mut self) -> Call {
        let Workload { keys: key_count, max_value_bytes, has_large_values, read_share, .. } =
            self.shared.workload;
        let most_bytes =
            if self.rng.random_ratio(1, 100) && has_large_values { 40_000 } else { max_value_bytes };
        let (key, bytes) = (self.rng.random_range(0..key_count), self.rng.random_range(0..most_bytes));
        let keys = key..key + if self.rng.random() { 1 } else { self.rng.random_range(2..8) };
        let past = (self.shared.state.borrow().newest - self.rng.random_range(0..20)).max(1);
        match (self.rng.random_bool(read_share), self.rng.random_range(0..20)) {
            (true, 0..3) => Call::Get { keys, revision: past, serializable: false },
            (true, kind @ 16..) => Call::Page {
                keys: key / 2..key_count + 1,
                revision: if kind < 18 { past } else { 0 },
                is_descending: kind % 2 == 0,
            },
            (true, kind) => Call::Get { keys, revision: 0, serializable: kind < 7 },
            (false, 0) => Call::Compact { revision: past },
            (false, 1..4) => Call::Delete { keys },
            (false, 4..12) => {
                Call::Swap { key, expected: self.seen[key as usize], value: self.fresh_value(bytes) }
            }
            (false, _) => Call::Put { key, value: self.fresh_value(bytes) },
        }
    }

    /// Returns whether the node gave an answer.
    pub(super) async fn call(&mut self, node: usize, call: Call, limit: Duration) -> bool {
        let source = Source::Client(self.number);
        let state = &self.shared.state;
        // The operation enters the history before it is sent, so that its outcome is unknown if it is
        // abandoned.
        let index = {
            let state = &mut *state.borrow_mut();
            state.moment += 1;
            let (called, floor) = (state.moment, state.newest);
            state.history.push(Operation {
                call: call.clone(),
                called,
                returned: u64::MAX,
                floor,
                outcome: Outcome::Unknown,
            });
            state.history.len() - 1
        };
        trace::record(source, format_args!("#{index} {call}, to {}", name(node)));
        let kv = self.connections[node].get_or_insert_with(|| KvClient::new(connect(node, None)));
        let outcome = match timeout(limit, send(kv, &call)).await {
            Ok(Ok(answer)) => Outcome::Answered(answer),
            Ok(Err(status)) => classify(&status),
            Err(_) => Outcome::Unknown,
        };
        let (mark, noun) = match (&outcome, &call) {
            (Outcome::Answered(_), Call::Get { .. } | Call::Page { .. }) => (Some(SimMark::ReadAnswered), ""),
            (Outcome::Answered(answer), _) if answer.wrote => (Some(SimMark::WriteAcknowledged), ""),
            (Outcome::Unknown, Call::Get { .. } | Call::Page { .. }) => (None, " read"),
            (Outcome::Unknown, _) => (Some(SimMark::WriteOutcomeUnknown), " write"),
            _ => (None, ""),
        };
        trace::record_marked(source, mark, format_args!("#{index} {call} => {outcome}{noun}"));

        let state = &mut *state.borrow_mut();
        match &outcome {
            Outcome::Answered(answer) => {
                if call.is_linearizable() {
                    state.newest = state.newest.max(answer.revision);
                }
                for pair in &answer.pairs {
                    let known = (0..self.shared.workload.keys).position(|number| key(number) == pair.key);
                    known.inspect(|&number| self.seen[number] = pair.mod_revision);
                }
            }
            // The connection may have lost a segment, and then it will never answer again.
            Outcome::Unknown => self.connections[node] = None,
            _ => {}
        }
        state.moment += 1;
        let answered = matches!(outcome, Outcome::Answered(_));
        (state.history[index].returned, state.history[index].outcome) = (state.moment, outcome);
        answered
    }
}
